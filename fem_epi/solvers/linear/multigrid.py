"""A multigrid solver for large 3D problems: smoothing on all nodes, then PyAMG on the vertices."""

import numpy as np
import pyamg
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse
from fem_epi._util.parallel import in_parallel, thread_count
from fem_epi.solvers.linear.krylov import conjugate_gradients
from fem_epi.solvers.linear.two_level import for_pyamg

_REDUCTION = 0.03
_MOST_CYCLES = 30
_SMOOTHING_STEPS = 2


class _Level:
    """Chebyshev smoothing, which unlike Gauss-Seidel treats many columns in one sparse product."""

    def __init__(self, matrix: Sparse, prolong: Sparse) -> None:
        self.matrix, self.prolong = sp.csr_array(matrix), sp.csr_array(prolong)
        self.restrict = self.prolong.T.tocsr()
        scale = 1 / np.abs(matrix.diagonal())[:, None]
        vector = np.random.default_rng(0).standard_normal(scale.shape)
        for _ in range(10):
            vector = scale * (self.matrix @ (vector / np.linalg.norm(vector)))
        top = 1.2 * np.linalg.norm(vector)
        angles = np.pi * (np.arange(_SMOOTHING_STEPS) + 0.5) / _SMOOTHING_STEPS
        self.steps = [scale / (top * (0.56 + 0.44 * np.cos(angle))) for angle in angles]


class Multigrid:
    """Solves roughly. Its callers use it as a preconditioner and measure their own residuals."""

    def __init__(self, matrix: Sparse, from_vertices: Sparse) -> None:
        # Drift is left to the caller's iteration.
        matrix = sp.csr_array((matrix + matrix.T) / 2)
        self._matrix, self._levels = matrix, []
        if 0 < from_vertices.shape[1] < from_vertices.shape[0]:
            self._levels.append(_Level(matrix, from_vertices))
            matrix = self._levels[0].restrict @ matrix @ from_vertices
        matrix = for_pyamg(matrix)
        hierarchy = pyamg.smoothed_aggregation_solver(
            matrix, max_coarse=400, smooth=("jacobi", {"weighting": "local"}), improve_candidates=None
        )
        self._levels += [_Level(level.A, level.P) for level in hierarchy.levels[:-1]]
        self._coarsest = np.linalg.pinv(hierarchy.levels[-1].A.toarray(), hermitian=True)

    def __call__(self, right: Array) -> Array:
        columns = right.reshape(len(right), -1)
        groups = np.array_split(columns, min(thread_count(), columns.shape[1]), axis=1)
        return np.hstack(in_parallel(self._solve, groups, self._matrix.nnz)).reshape(right.shape)

    def _solve(self, right: Array) -> Array:
        right = np.ascontiguousarray(right)
        return conjugate_gradients(self._matrix, self._cycle, right, _REDUCTION, _MOST_CYCLES)

    def _cycle(self, right: Array, depth: int = 0) -> Array:
        if depth == len(self._levels):
            return self._coarsest @ right
        level = self._levels[depth]
        solution = level.steps[0] * right
        for step in level.steps[1:]:
            solution += step * (right - level.matrix @ solution)
        solution += level.prolong @ self._cycle(level.restrict @ (right - level.matrix @ solution), depth + 1)
        for step in level.steps:
            solution += step * (right - level.matrix @ solution)
        return solution
