"""A layout's cells as VTK knows them, and as straight simplices through every node."""

from itertools import product

import numpy as np

from fem_epi.arrays import Array
from fem_epi.errors import InputError
from fem_epi.fem.history import Layout

# VTK's cell types, each with the reference coordinates of its nodes in halves, in VTK's order.
# The quadratic edge is left out: VTK's integration skips it, and two straight lines hold the same nodes.
_QUAD = "00 20 22 02"
_TETRAHEDRON = "000 200 020 002"
_HEXAHEDRON = "000 200 220 020 002 202 222 022"
_HEXAHEDRON_EDGES = "100 210 120 010 102 212 122 012 001 201 221 021"
_VTK_NODES = {
    3: "0 2",
    5: "00 20 02",
    22: "00 20 02 10 11 01",
    9: _QUAD,
    23: f"{_QUAD} 10 21 12 01",
    28: f"{_QUAD} 10 21 12 01 11",
    10: _TETRAHEDRON,
    24: f"{_TETRAHEDRON} 100 110 010 001 101 011",
    12: _HEXAHEDRON,
    25: f"{_HEXAHEDRON} {_HEXAHEDRON_EDGES}",
    29: f"{_HEXAHEDRON} {_HEXAHEDRON_EDGES} 011 211 101 121 110 112 111",
}
_VTK_SIMPLEX = {1: 3, 2: 5, 3: 10}


def vtk_cells(layout: Layout) -> tuple[int, Array]:
    """The VTK cell type, and (cells, nodes of a cell) in VTK's order with positive orientation.

    An element that VTK lacks is split into straight simplices.
    """
    reference = _reference_nodes(layout)
    dimension = reference.shape[1]
    for cell_type, halves in _VTK_NODES.items():
        wanted = np.array([[int(digit) / 2 for digit in node] for node in halves.split()])
        if wanted.shape == reference.shape and (order := _find(wanted, reference)) is not None:
            mirrored = _find(1 - wanted if dimension == 1 else wanted[:, [1, 0, 2][:dimension]], reference)
            corner = _find(np.vstack([np.zeros(dimension), np.eye(dimension)]), reference)
            inverted = _signed_sizes(layout.nodes, layout.cells[corner].T) < 0
            return cell_type, np.where(inverted[:, None], layout.cells[mirrored].T, layout.cells[order].T)
    return _VTK_SIMPLEX[dimension], simplices(layout)


def simplices(layout: Layout) -> Array:
    """(simplices, dimension + 1) positively oriented pieces that fill the cells."""
    pattern = split(_reference_nodes(layout))
    pieces = layout.cells.T[:, pattern].reshape(-1, pattern.shape[1])
    inverted = _signed_sizes(layout.nodes, pieces) < 0
    pieces[inverted, :2] = pieces[inverted, 1::-1]
    return pieces


def split(points: Array) -> Array:
    """Simplices that fill the convex hull of a few `points` (n, dimension) and use them all."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    if len(points) == points.shape[1] + 1:
        return np.arange(len(points))[None]
    from scipy.spatial import Delaunay

    # Lattice points share spheres, which makes Delaunay ambiguous. A slight shear settles the ties.
    dimension = points.shape[1]
    shear = np.eye(dimension)
    for row, column in product(range(dimension), repeat=2):
        shear[row, column] += 0.01 * (row < column) * (1 + row + 2 * column)
    pieces = Delaunay(points @ shear).simplices
    return pieces[np.abs(_signed_sizes(points.T, pieces)) > 1e-9]


def _reference_nodes(layout: Layout) -> Array:
    element = layout.element
    reference = np.asarray(getattr(element, "doflocs", np.nan), dtype=float)
    if not np.isfinite(reference).all() or _find(element.refdom.p.T, reference) is None:
        raise InputError(
            f"cannot write or draw fields of {type(element).__name__}, whose unknowns are not values at "
            "the corners and other nodes of a cell. Use a Lagrange element, such as ElementTriP2."
        )
    return reference


def _find(wanted: Array, points: Array) -> Array | None:
    """The row of `points` that equals each row of `wanted`, or None if one is missing."""
    equal = np.abs(wanted[:, None] - points[None]).max(axis=2) < 1e-9
    return equal.argmax(axis=1) if equal.any(axis=1).all() else None


def _signed_sizes(nodes: Array, corners: Array) -> Array:
    edges = nodes.T[corners[:, 1:]] - nodes.T[corners[:, :1]]
    return np.linalg.det(edges)
