"""A rough solver for a large matrix, drift included: exact on the vertices, then Gauss-Seidel on all nodes.

Its factors are a sixth as large as those of the whole matrix in 2D, and far smaller in 3D.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse
from fem_epi.solvers.linear.direct import Cholesky, Singular, Solve, factorise

# The largest share of an error that one solve may leave.
LEFT_OVER = 0.11
_SWEEPS = (3, 4, 6, 9)
_TRIALS = 9


def two_level(matrix: Sparse, prolong: Sparse, is_symmetric: bool = False) -> tuple[Solve, Solve] | None:
    """Solves with the matrix and with its transpose. None if it leaves too much, as on thin cells."""
    from pyamg.relaxation.relaxation import gauss_seidel

    def solve(rows: Sparse, on_vertices: Solve, sweeps: int, right: Array) -> Array:
        solution = np.asfortranarray(prolong @ on_vertices(prolong.T @ right))
        for column, own in zip(np.atleast_2d(solution.T), np.atleast_2d(right.T), strict=True):
            # The vertices are numbered first, and are relaxed last.
            gauss_seidel(rows, column, np.ascontiguousarray(own), sweeps, "backward")
        return solution

    try:
        forward, backward = (partial(solve, *side) for side in _sides(matrix, prolong, is_symmetric))
    except Singular:
        return None
    for sweeps in _SWEEPS:
        if _left_over(matrix, partial(forward, sweeps)) <= LEFT_OVER:
            return partial(forward, sweeps), partial(backward, sweeps)
    return None


def _sides(matrix: Sparse, prolong: Sparse, is_symmetric: bool) -> list[tuple[Sparse, Solve]]:
    """The matrix and its transpose, each with its solver on the vertices."""
    forward, coarse = for_pyamg(matrix), prolong.T @ (matrix @ prolong)
    if is_symmetric:
        return [(forward, Cholesky(coarse.tocsr()).solver())] * 2
    backward, factors = for_pyamg(matrix.T.tocsr()), factorise(coarse)
    if np.array_equal(forward.indices, backward.indices):
        backward.indices = forward.indices
    return [(forward, factors.solve), (backward, partial(factors.solve, trans="T"))]


def for_pyamg(matrix: Sparse) -> Sparse:
    """It takes only SciPy's older class, with 32-bit indices."""
    indices = (one.astype(np.int32, copy=False) for one in (matrix.indices, matrix.indptr))
    return sp.csr_matrix((matrix.data, *indices), matrix.shape)


def _left_over(matrix: Sparse, solve: Solve) -> float:
    """By the power method."""
    error = np.random.default_rng(0).uniform(-1, 1, matrix.shape[0])
    with np.errstate(all="ignore"):
        for _ in range(_TRIALS):
            error /= np.linalg.norm(error) + 1e-300
            error -= solve(matrix @ error)
        return float(np.linalg.norm(error))
