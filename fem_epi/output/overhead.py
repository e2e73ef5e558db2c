"""A mesh seen from straight above, as square pixels. Of a 3D mesh, that is its upper surface."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse
from fem_epi.fem import reference
from fem_epi.fem.history import Layout
from fem_epi.output.cells import facet_simplices, simplices
from fem_epi.output.pictures.raster import Raster, rasterise


@dataclass(frozen=True, eq=False)
class Overhead:
    raster: Raster
    # For each pixel seen: its cell, and that cell's basis functions at its centre.
    cells: Array
    shape: Array

    @classmethod
    def of(cls, layout: Layout, nodes: Array, box: Array, resolution: int) -> "Overhead":
        """With the nodes at these places, in a `box` (low or high, x or y) so many pixels long."""
        triangles, owners = _triangles(layout)
        corners = np.pad(nodes, ((0, 3 - len(nodes)), (0, 0))).T[triangles]
        # Triangles of no size are not drawn, but they hold the picture to the box.
        pins = np.repeat(np.pad(box, ((0, 0), (0, 1)))[:, None], 3, axis=1)
        raster = rasterise(np.concatenate([corners, pins]), resolution)
        within = (triangles[..., None] == layout.cells.T[owners, None]).argmax(axis=-1)
        element: Any = layout.element
        local = np.einsum("pc,pca->ap", raster.weights, element.doflocs[within[raster.triangle]])
        return cls(raster, owners[raster.triangle], reference.tabulate(element, local)[0])

    def values(self, by_cell: Array) -> Array:
        """From (cells, nodes of a cell) to the pixels seen."""
        with np.errstate(invalid="ignore"):
            return np.einsum("pf,pf->p", self.shape, by_cell[self.cells])

    def image(self, values: Array) -> Array:
        """North is at the top, and what lies outside the mesh is nan."""
        return self.raster.image(values, np.nan)[::-1]


def box_round(*node_sets: Array) -> Array:
    points = np.hstack([nodes[:2] for nodes in node_sets])
    return np.array([points.min(axis=1), points.max(axis=1)])


def _triangles(layout: Layout) -> tuple[Array, Array]:
    """By their nodes, with the cell of each."""
    mesh = layout.mesh
    if len(layout.nodes) == 2:
        triangles, cells = simplices(layout), np.arange(mesh.nelements)
        return triangles, np.repeat(cells, len(triangles) // len(cells))
    triangles = facet_simplices(layout, mesh.boundary_facets())
    shared = (
        _membership(triangles, layout.nodes.shape[1]) @ _membership(layout.cells.T, layout.nodes.shape[1]).T
    )
    # One cell holds all three nodes of a boundary triangle.
    return triangles, shared.indices[shared.data == 3]


def _membership(groups: Array, size: int) -> Sparse:
    starts = groups.shape[1] * np.arange(len(groups) + 1)
    return sp.csr_array((np.ones(groups.size), groups.ravel(), starts), shape=(len(groups), size))
