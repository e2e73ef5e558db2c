"""The weak forms, on scikit-fem's elements and numbering.

A seasonal problem needs the same form with many weights. So the sparsity pattern is found once, and each
matrix is one dense product and one scatter.
"""

from collections.abc import Mapping
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse
from fem_epi.fem.quadrature import Quadrature

Weight = Array | float
# The cells' matrices are made and scattered in blocks of this size.
_ENTRIES_IN_CACHE = 40_000


class Assembler:
    """u is the trial function, v the test function, and c a weight at the quadrature points."""

    def __init__(self, quadrature: Quadrature, gradients: Array, inverse_jacobian: Array, size: int) -> None:
        self._quadrature, self._size = quadrature, size
        self._gradients, self._inverse = gradients, inverse_jacobian
        self._axes = range(len(gradients))
        self._is_nodal = np.array_equal(quadrature.shape, np.eye(len(quadrature.shape)))

    def mass(self, c: Weight) -> Sparse:
        """∫ c u v"""
        shape = self._quadrature.shape
        return self._combine([c * self._quadrature.weights], [_pairs(shape, shape)])

    def drift(self, c: Weight, axis: int) -> Sparse:
        """-∫ c u ∂v/∂x_axis. Integrating by parts makes a closed boundary stop the drift too."""
        weights = c * self._quadrature.weights
        factors = [-weights * self._inverse[a, axis] for a in self._axes]
        return self._combine(
            factors, [_pairs(gradient, self._quadrature.shape) for gradient in self._gradients]
        )

    def stiffness(self, c: Weight) -> Sparse:
        """∫ c ∇u·∇v"""
        weights = c * self._quadrature.weights
        if self._unit_stiffness is not None:
            pattern, data = self._pattern[0], self._unit_stiffness @ (weights @ np.ones(weights.shape[1]))
            return sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)
        factors, tables = [], []
        for a, b in combinations_with_replacement(self._axes, 2):
            table = _pairs(self._gradients[a], self._gradients[b])
            factors.append(weights * (self._inverse[a] * self._inverse[b]).sum(axis=0))
            tables.append(table if a == b else table + _pairs(self._gradients[b], self._gradients[a]))
        return self._combine(factors, tables)

    def tensor_stiffness(self, tensor: Mapping[tuple[int, ...], Weight]) -> Sparse:
        """∫ Σ c_ij ∂v/∂x_i ∂u/∂x_j, for the entries c_ij that are given."""
        weights = np.array([c * self._quadrature.weights for c in tensor.values()])
        # What is added along a strong drift is zero on most cells.
        cells = np.flatnonzero(np.abs(weights).sum(axis=0) @ np.ones(weights.shape[-1]))
        weights, inverse = weights.take(cells, axis=1), self._inverse.take(cells, axis=2)
        pairs = list(product(self._axes, repeat=2))
        factors = [
            reduce(
                np.add,
                (one * (inverse[a, i] * inverse[b, j]) for (i, j), one in zip(tensor, weights, strict=True)),
            )
            for a, b in pairs
        ]
        return self._combine(
            factors, [_pairs(self._gradients[a], self._gradients[b]) for a, b in pairs], cells
        )

    @cached_property
    def _unit_stiffness(self) -> Sparse | None:
        """From a weight for each cell to the entries, if the gradients are constant on the cells."""
        if (
            np.ptp(self._gradients, axis=1).any()
            or np.ptp(self._inverse, axis=-1).max() > 1e-9 * np.abs(self._inverse).max()
        ):
            return None
        gradients, (pattern, places) = (
            np.einsum("axc,af->cxf", self._inverse[..., 0], self._gradients[:, 0]),
            self._pattern,
        )
        cells = np.repeat(np.arange(len(gradients)), gradients.shape[-1] ** 2)
        return sp.csr_array(
            ((gradients.mT @ gradients).ravel(), (places, cells)), (pattern.nnz, len(gradients))
        )

    def boundary_mass(self, c: Weight, quadrature: Quadrature) -> Sparse:
        """∫ c u v over the facets of `quadrature`."""
        local = np.einsum("rp,rpi,rpj->rij", c * quadrature.weights, quadrature.shape, quadrature.shape)
        rows, columns = np.broadcast_arrays(quadrature.dofs[:, :, None], quadrature.dofs[:, None, :])
        return sp.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(self._size, self._size))

    def load(self, c: Array) -> Array:
        """∫ c v, for c of shape (..., cells, points)."""
        weighted = c * self._quadrature.weights
        return self.gather(weighted if self._is_nodal else weighted @ self._quadrature.shape)

    def flux_load(self, c: Array, axis: int) -> Array:
        """∫ c ∂v/∂x_axis"""
        weighted = c * self._quadrature.weights
        parts = ((weighted * self._inverse[a, axis]) @ self._gradients[a] for a in self._axes)
        return self.gather(reduce(np.add, parts))

    def gradient(self, vectors: Array, axis: int) -> Array:
        """∂u/∂x_axis at the quadrature points."""
        local = vectors.take(self._quadrature.dofs, axis=-1)
        return reduce(np.add, ((local @ self._gradients[a].T) * self._inverse[a, axis] for a in self._axes))

    def gather(self, local: Array) -> Array:
        """Adds up what each cell gives to each of its nodes: from (..., cells, functions) to (..., nodes)."""
        dofs = self._quadrature.dofs.ravel()
        sums = [np.bincount(dofs, row, self._size) for row in local.reshape(-1, len(dofs))]
        return np.array(sums).reshape(*local.shape[:-2], self._size)

    def _combine(
        self, factors: list[Array], tables: list[Array], cells: Array | slice = slice(None)
    ) -> Sparse:
        """`factors` have a row for each of the `cells`."""
        (pattern, places), table = self._pattern, np.vstack(tables)
        data, places = np.zeros(pattern.nnz), places.reshape(-1, table.shape[1])[cells]
        count = 1 + _ENTRIES_IN_CACHE // table.shape[1]
        for first in range(0, len(places), count):
            local = np.hstack([one[first : first + count] for one in factors]) @ table
            np.add.at(data, places[first : first + count].ravel(), local.ravel())
        return sp.csr_array((data, pattern.indices, pattern.indptr), shape=pattern.shape)

    @cached_property
    def _pattern(self) -> tuple[Sparse, Array]:
        """The shared pattern, and the place in it of each entry of each cell's matrix."""
        dofs = self._quadrature.dofs.astype(np.int32)
        cells, width = dofs.shape
        starts = np.arange(cells + 1, dtype=np.int32) * width
        incidence = sp.csr_array((np.ones(dofs.size, bool), dofs.ravel(), starts), shape=(cells, self._size))
        pattern = (incidence.T @ incidence).tocsr()
        pattern.sort_indices()
        pattern.data = np.arange(pattern.nnz)
        return pattern, pattern[np.repeat(dofs, width, axis=1).ravel(), np.tile(dofs, width).ravel()]


def _pairs(test: Array, trial: Array) -> Array:
    return (test[:, :, None] * trial[:, None, :]).reshape(len(test), -1)
