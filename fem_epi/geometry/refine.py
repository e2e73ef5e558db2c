"""Finer meshes of a domain, with the same named parts and the same curved shape.

scikit-fem's Mesh.refined keeps neither, and does not tell where a fine cell lies in its parent.
"""

from dataclasses import dataclass, replace

import numpy as np
import skfem

from fem_epi._util.arrays import Array
from fem_epi.errors import InputError
from fem_epi.geometry import simplices
from fem_epi.geometry.bisection import LevelSet, bisect_longest, cut_along
from fem_epi.geometry.domain import Domain
from fem_epi.geometry.formats.building import as_simplices as as_simplices
from fem_epi.geometry.sizes import check_cell_count

# The children of a cell, by its vertices and then the midpoints of its edges. The octahedron inside
# a tetrahedron can be cut around each of three diagonals.
_CORNER_TETS = [[0, 4, 6, 7], [1, 4, 5, 8], [2, 5, 6, 9], [3, 7, 8, 9]]
_OCTAHEDRON = {(4, 9): (5, 6, 7, 8), (5, 7): (4, 6, 9, 8), (6, 8): (4, 5, 9, 7)}
_CHILDREN = {
    1: np.array([[[0, 2], [1, 2]]]),
    2: np.array([[[0, 3, 5], [1, 3, 4], [2, 4, 5], [3, 4, 5]]]),
    3: np.array(
        [
            _CORNER_TETS + [[*diagonal, ring[side - 1], ring[side]] for side in range(4)]
            for diagonal, ring in _OCTAHEDRON.items()
        ]
    ),
}
# An edge, as a share of its cell's longest.
_VERY_SHORT = 0.05


@dataclass(frozen=True, eq=False)
class Refinement:
    domain: Domain
    # The coarse cell of each fine cell.
    parent: Array
    # (dimension, vertex, fine cell): the vertices of domain.mesh.t in the parent's reference coordinates.
    corners: Array


def refine_uniformly(domain: Domain) -> Refinement:
    """Halve every edge."""
    mesh, dimension = _simplicial_mesh(domain), domain.dimension
    check_cell_count(mesh.nelements * 2**dimension)
    cell_edges = np.arange(mesh.nelements)[None] if dimension == 1 else simplices.edges_of(mesh)[1]
    nodes = np.vstack([mesh.t, mesh.nvertices + cell_edges])
    vertices = np.eye(dimension + 1)
    node_weights = np.hstack([vertices, vertices[:, simplices.EDGES[dimension]].mean(axis=2)])

    choice = _diagonals(mesh, node_weights) if dimension == 3 else np.zeros(mesh.nelements, dtype=int)
    local = _CHILDREN[dimension][choice].reshape(-1, dimension + 1).T
    parent = np.repeat(np.arange(mesh.nelements), 2**dimension)
    return _refinement(domain, nodes[local, parent], parent, node_weights[:, local])


def _diagonals(mesh: skfem.Mesh, node_weights: Array) -> Array:
    """The shortest of each octahedron, which keeps the cells from getting flatter with each round.

    One that starts on a very short edge is passed over. In a thin lake it would cut across the columns of
    cells, and a density that is level in depth could then not use the new nodes.
    """
    corners, ends = mesh.p[:, mesh.t], np.array(list(_OCTAHEDRON))
    diagonals = np.linalg.norm(np.subtract(*node_weights.T[ends.T]) @ corners, axis=0)
    edges = np.linalg.norm(np.diff(corners[:, simplices.EDGES[3]], axis=2)[:, :, 0], axis=0)
    is_on_short_edge = edges[ends - 4].min(axis=1) < _VERY_SHORT * edges.max(axis=0)
    return (diagonals + is_on_short_edge * diagonals.max(axis=0)).argmin(axis=0)


def refine_marked(domain: Domain, cells: Array) -> Refinement:
    """Halve these cells, given by index or as a mask, and as few others as keep the mesh conforming."""
    mesh = _simplicial_mesh(domain)
    marked = np.arange(mesh.nelements)[cells]
    return _refinement(domain, *bisect_longest(mesh.p[:, : mesh.nvertices], mesh.t, marked))


def unrefined(domain: Domain) -> Refinement:
    cells, corners = _simplicial_mesh(domain).nelements, np.eye(domain.dimension + 1)[1:, :, None]
    return Refinement(domain, np.arange(cells), np.broadcast_to(corners, (*corners.shape[:2], cells)))


def refine_along(first: Refinement, level: LevelSet) -> Refinement:
    """Go on from `first`, and cut the cells in which `level`, a function of points, changes sign."""
    mesh = first.domain.mesh
    fine, parent, weights = cut_along(mesh.p[:, : mesh.nvertices], mesh.t, level)
    if len(parent) == mesh.nelements:
        return first
    second = _refinement(first.domain, fine, parent, weights)
    weights = np.concatenate([1 - second.corners.sum(axis=0, keepdims=True), second.corners])
    corners = np.einsum("apc,pvc->avc", first.corners[:, :, second.parent], weights)
    return Refinement(second.domain, first.parent[second.parent], corners)


def _simplicial_mesh(domain: Domain) -> skfem.Mesh:
    if not simplices.is_simplicial(domain.mesh):
        raise InputError("only lines, triangles and tetrahedra can be refined. Call as_simplices first.")
    return domain.mesh


def _refinement(domain: Domain, fine: Array, parent: Array, weights: Array) -> Refinement:
    """Build the fine domain from cells whose vertices are `weights` of their parent's vertices."""
    coarse, dimension = domain.mesh, domain.dimension
    points = np.empty((dimension, fine.max() + 1))
    for vertex, numbers in enumerate(fine):
        points[:, numbers] = _mapped(coarse, parent, weights[:, vertex])
    if domain.bed is not None:
        depths = np.empty(points.shape[1])
        depths[fine] = np.einsum("cf,cvf->vf", domain.bed.depths(coarse.p)[coarse.t[:, parent]], weights)
        points = domain.bed.followed(points, fine, depths)
    points, fine, _, cell_order = simplices.renumbered(points, fine)
    parent = parent[cell_order]
    weights = np.take_along_axis(weights[:, :, cell_order], np.argsort(fine, axis=0)[None], axis=1)
    mesh = simplices.straight_mesh(points, fine)

    if domain.snap is not None:
        on_boundary = np.unique(mesh.facets[:, simplices.outer_facets(mesh)])
        mesh.p[:, on_boundary] = domain.snap(mesh.p[:, on_boundary])
    if simplices.is_curved(coarse):
        edges, cell_edges = simplices.edges_of(mesh)
        midpoints = np.empty((dimension, edges.shape[1]))
        for ends, numbers in zip(simplices.EDGES[dimension], cell_edges, strict=True):
            midpoints[:, numbers] = _mapped(coarse, parent, weights[:, ends].mean(axis=1))
        if domain.snap is not None:
            on_boundary = simplices.outer_edges(mesh)
            midpoints[:, on_boundary] = domain.snap(midpoints[:, on_boundary])
        mesh = simplices.curved_mesh(mesh, midpoints)

    parent_facet = _parent_facets(coarse, mesh, parent, weights)
    finer = replace(
        domain,
        mesh=mesh,
        boundaries={name: np.flatnonzero(np.isin(parent_facet, f)) for name, f in domain.boundaries.items()},
        regions={name: np.flatnonzero(np.isin(parent, members)) for name, members in domain.regions.items()},
    )
    return Refinement(finer, parent, weights[1:])


def _mapped(mesh: skfem.Mesh, cell: Array, weights: Array) -> Array:
    """One point in each of the cells, from its barycentric coordinates (vertex, point)."""
    if not simplices.is_curved(mesh):
        return (mesh.p[:, mesh.t[:, cell]] * weights).sum(axis=1)
    start, end = simplices.EDGES[mesh.dim()].T
    shape_functions = np.vstack([weights * (2 * weights - 1), 4 * weights[start] * weights[end]])
    return (mesh.p[:, mesh.dofs.element_dofs[:, cell]] * shape_functions).sum(axis=1)


def _parent_facets(coarse: skfem.Mesh, fine: skfem.Mesh, parent: Array, weights: Array) -> Array:
    """The coarse facet that each fine facet lies in, or -1."""
    found = np.full(fine.nfacets, -1)
    for own, facets in zip(simplices.FACETS[fine.dim()], fine.t2f, strict=True):
        for opposite, coarse_facets in zip(simplices.OPPOSITE[fine.dim()], coarse.t2f, strict=True):
            # The weights are means of zeros and ones, so a zero is exact.
            inside = ~weights[opposite, own].any(axis=0)
            found[facets[inside]] = coarse_facets[parent[inside]]
    return found
