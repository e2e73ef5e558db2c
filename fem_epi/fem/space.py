"""A scikit-fem element on a domain, with its quadrature points."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import skfem

from fem_epi._util.arrays import Array, Sparse, merged, places_in
from fem_epi.errors import InputError, unknown
from fem_epi.fem import reference
from fem_epi.fem.assembly import Assembler
from fem_epi.fem.cut_cells import CutCells
from fem_epi.fem.history import Frame, Layout
from fem_epi.fem.quadrature import Quadrature
from fem_epi.geometry.domain import Domain
from fem_epi.geometry.refine import as_simplices, refine_uniformly


class Space:
    """Vectors here are vectors for `basis`, whose tables are too large to build unless asked for."""

    def __init__(self, domain: Domain, element: skfem.Element, radial: int = 0) -> None:
        """With `radial` = n - 1, the mesh is the radius of a ball in n dimensions."""
        reference.require_nodal(element)
        # Once it has freed a block this large, glibc stops unmapping temporary arrays, which is slow.
        np.empty(30_000_000, dtype=np.uint8)
        mesh = domain.mesh
        self.domain, self.element, self.radial = domain, element, radial
        self.dimension = domain.dimension
        self.degree = reference.degree(element)
        self.dofs = mesh.dofs if isinstance(element, mesh.elem) else skfem.assembly.Dofs(mesh, element)
        # Of boxes: the mesh whose edges were halved to make them.
        self.coarser: Domain | None = None
        self._regions: dict[str, Array] = {}
        self._facet_dofs: dict[bytes, Array] = {}
        self.size = int(self.dofs.N)
        self.cell_dofs = np.ascontiguousarray(self.dofs.element_dofs.T, dtype=np.intp)
        self._corners = mesh.doflocs[:, (mesh.t if mesh.affine else mesh.dofs.element_dofs).T]

        points, weights = reference.quadrature(element)
        shape, self.gradients = reference.tabulate(element, points)
        self.has_boxes = isinstance(element, reference.BOXES)
        shape = np.eye(len(shape)) if self.has_boxes else shape
        geometry, geometry_gradients = reference.tabulate(mesh.elem(), points)
        geometry_gradients = geometry_gradients[:, :1] if mesh.affine else geometry_gradients
        # (reference axis, axis, cells, 1 or points)
        self.inverse_jacobian, volume = reference.invert(self._corners[:, None] @ geometry_gradients.mT)
        places = self._corners @ geometry.T
        self.quadrature = Quadrature(
            places,
            np.arange(mesh.nelements),
            self.cell_dofs,
            shape,
            np.abs(volume) * weights * (places[0] ** radial if radial else 1),
            CutCells(points, weights) if reference.is_simplex(element) else None,
        )

    @cached_property
    def basis(self) -> skfem.Basis:
        return skfem.Basis(self.domain.mesh, self.element)

    @cached_property
    def boxes(self) -> "Space":
        """Finite volumes around the same nodes. A line, which is cheap, gets four times as many."""
        if self.has_boxes:
            return self
        domain, coarser = (
            self.domain if reference.is_simplex(self.element) else as_simplices(self.domain),
            None,
        )
        for _ in range(0 if domain.is_well_mixed else (self.degree > 1) + 2 * (self.dimension == 1)):
            domain, coarser = refine_uniformly(domain).domain, domain
        boxes = Space(domain, reference.BOXES[self.dimension - 1]())
        boxes.coarser = coarser
        return boxes

    def linear(self) -> "Space":
        """The lowest order on the same mesh."""
        return Space(self.domain, reference.lagrange(self.domain.mesh, 1))

    @cached_property
    def assembler(self) -> Assembler:
        return Assembler(self.quadrature, self.gradients, self.inverse_jacobian, self.size)

    @cached_property
    def mass(self) -> Sparse:
        return self.assembler.mass(1.0)

    @cached_property
    def volumes(self) -> Array:
        """The integral of each basis function."""
        return self.assembler.load(np.ones(self.quadrature.weights.shape))

    @cached_property
    def measure(self) -> float:
        return float(self.quadrature.weights.sum())

    @cached_property
    def nodes(self) -> Array:
        geometry, _ = reference.tabulate(self.domain.mesh.elem(), self.element.doflocs.T)
        nodes = np.empty((self.dimension, self.size))
        nodes[:, self.cell_dofs] = self._corners @ geometry.T
        return nodes

    @cached_property
    def node_places(self) -> tuple[Array, Array]:
        """For each node, a cell that holds it, and its number within that cell."""
        return places_in(self.cell_dofs, self.size)

    @cached_property
    def nodal_quadrature(self) -> Quadrature:
        cells, dofs = self.node_places[0], np.arange(self.size)[:, None]
        return Quadrature(self.nodes[..., None], cells, dofs, np.ones((1, 1)), np.ones((self.size, 1)))

    @cached_property
    def bounds(self) -> Array:
        """(low or high, axis)"""
        points = self.domain.mesh.doflocs
        return np.array([points.min(axis=1), points.max(axis=1)])

    @property
    def cell_bounds(self) -> Array:
        """(low or high, axis, cell)"""
        return np.array([self._corners.min(axis=-1), self._corners.max(axis=-1)])

    @cached_property
    def spacing(self) -> Array:
        """The distance between nodes along each axis: (dimension, cells)."""
        return np.ptp(self._corners, axis=-1) / self.degree

    @cached_property
    def largest_cell(self) -> Array:
        """Along each axis."""
        return self.spacing.max(axis=1) * self.degree

    @cached_property
    def layout(self) -> Layout:
        return Layout(
            self.domain.mesh,
            self.element,
            self.dofs.element_dofs,
            self.nodes,
            self.domain.unit,
            self.domain.is_well_mixed,
            self.domain.projection,
        )

    @cached_property
    def parts(self) -> Array:
        """For each node, the number of the connected part of the mesh that holds it."""
        return sp.csgraph.connected_components(self.mass, directed=False)[1]

    @cached_property
    def is_flat(self) -> bool:
        """Whether the cells are far wider than they are thick, as in a lake meshed in layers."""
        steepest = np.abs(self.inverse_jacobian[..., 0]).max(axis=(0, 1))
        return bool(np.median(steepest * self.spacing.max(axis=0) * self.degree) > 6)

    @property
    def is_thin(self) -> bool:
        """Whether it is a solid that may have columns of nodes, far closer than their neighbours."""
        return self.dimension == 3 and self.is_flat

    @cached_property
    def columns(self) -> Array:
        """For each node of a 3D mesh, the number of the upright line on which it lies."""
        steps = (self.nodes[:2].T - self.bounds[0, :2]) / (1e-8 * np.ptp(self.bounds, axis=0).max())
        # The offset keeps round coordinates from the places where rounding could part them.
        return np.unique(np.floor(steps + 1 / np.pi) @ [1, 1j], return_inverse=True)[1]

    @cached_property
    def from_vertices(self) -> Sparse:
        """The matrix that takes values at the mesh's vertices to the nodes, by linear interpolation."""
        mesh = self.domain.mesh
        weights, _ = reference.tabulate(reference.lagrange(mesh, 1), self.element.doflocs.T)
        cells, local = self.node_places
        rows = np.repeat(np.arange(self.size), weights.shape[1])
        matrix = sp.csr_array((weights[local].ravel(), (rows, mesh.t.T[cells].ravel())))
        matrix.eliminate_zeros()
        return matrix

    def totals(self, frame: Frame) -> dict[str, float]:
        """Each field's integral over the habitat as it is in `frame`."""
        # The measure of the unit sphere, where the mesh is a radius.
        sphere = (1, 2 * np.pi, 4 * np.pi)[self.radial]
        placement = frame.placement
        growth = (
            placement.swelling(self.nodes)
            if placement.swelling
            else placement.volume_factor(self.dimension + self.radial)
        )
        weights = {name: room.weights for name, room in frame.rooms.items()}
        return {
            name: float(sphere * (weights.get(name, self.volumes) @ (growth * u)))
            for name, u in frame.fields.items()
        }

    def quadrature_at(self, cells: Array, local: Array) -> Quadrature:
        """One point in each of `cells`, by its reference coordinates (dimension, cells)."""
        geometry, shape = (
            reference.tabulate(one, local)[0] for one in (self.domain.mesh.elem(), self.element)
        )
        points = (self._corners[:, cells] * geometry).sum(axis=-1, keepdims=True)
        return Quadrature(points, cells, self.cell_dofs[cells], shape[:, None], np.ones((len(cells), 1)))

    def places(self, local: Array, cells: Array) -> Array:
        """The points with these reference coordinates (dimension, n) in each cell: (dimension, cells, n)."""
        return self._corners[:, cells] @ reference.tabulate(self.domain.mesh.elem(), local)[0].T

    def facet_dofs(self, facets: Array) -> Array:
        if (key := facets.tobytes()) not in self._facet_dofs:
            mesh = self.domain.mesh
            cells, sides = self._beside(facets)
            corner_weights, _ = reference.tabulate(reference.lagrange(mesh, 1), self.element.doflocs.T)
            on_facet = np.array(
                [corner_weights[:, corners].sum(axis=1) > 1 - 1e-9 for corners in mesh.refdom.facets]
            )
            self._facet_dofs[key] = merged(self.cell_dofs[cells][on_facet[sides]])
        return self._facet_dofs[key]

    def _beside(self, facets: Array) -> tuple[Array, Array]:
        """A cell for each facet, and which of its sides that is."""
        mesh = self.domain.mesh
        sides, cells = places_in(mesh.t2f, mesh.nfacets)
        return cells[facets], sides[facets]

    def facet_quadrature(self, facets: Array) -> Quadrature:
        """scikit-fem's FacetBasis inverts each cell's map, which fails on a thin curved cell."""
        mesh = self.domain.mesh
        cells, sides = self._beside(facets)
        points, weights = skfem.quadrature.get_quadrature(mesh.brefdom, 2 * self.degree + 2)
        tables = []
        for corners in mesh.refdom.facets:
            origin, *others = mesh.refdom.p[:, corners].T
            # The shortest sides from a corner span the facet, which leaves out a square's diagonal.
            axes = sorted((one - origin for one in others), key=np.linalg.norm)[: self.dimension - 1]
            spans = np.reshape(axes, (-1, self.dimension))
            local = origin[:, None] + spans.T @ points
            geometry, gradients = reference.tabulate(mesh.elem(), local)
            tables.append(
                (reference.tabulate(self.element, local)[0], geometry, np.tensordot(spans, gradients, 1))
            )
        shape, geometry, gradients = (np.array(table)[sides] for table in zip(*tables, strict=True))
        tangents = np.einsum("afk,fspk->fpsa", self._corners[:, cells], gradients)
        areas = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT)))
        places = np.einsum("afk,fpk->afp", self._corners[:, cells], geometry)
        normals = np.linalg.eigh(tangents.mT @ tangents)[1][..., 0].transpose(2, 0, 1)
        # From the cell's centre to the facet's, which no cell is so bent as to turn inwards.
        outwards = places.mean(axis=2) - self.quadrature.points[:, cells].mean(axis=2)
        normals *= np.where(np.einsum("afp,af->fp", normals, outwards) < 0, -1, 1)
        return Quadrature(places, cells, self.cell_dofs[cells], shape, areas * weights, normals=normals)

    def region(self, name: str) -> Array:
        """1 on the cells of the named region, and 0 elsewhere."""
        regions, aliases = self.domain.regions, self.domain.region_aliases
        key = name if name in regions else aliases.get(name, name)
        if key not in regions:
            raise InputError(f'region("{name}"): {unknown("region", name, [*regions, *aliases])}')
        if key not in self._regions:
            self._regions[key] = np.isin(self.quadrature.cells, regions[key]).astype(float)
        return self._regions[key]
