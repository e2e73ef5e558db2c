"""A rough solver for a step's matrix, drift included: exact on the vertices, then Gauss-Seidel on all nodes.

Its factors are a sixth as large as those of the whole matrix in 2D, and far smaller in 3D.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse
from fem_epi.solvers.linear.direct import Singular, Solve, factorise

# The largest share of an error that one solve may leave.
LEFT_OVER = 0.11
_SWEEPS = (3, 4, 6, 9)
_TRIALS = 9


def two_level(matrix: Sparse, prolong: Sparse) -> tuple[Solve, Solve] | None:
    """Solves with the matrix and with its transpose. None if it leaves too much, as on thin cells."""
    from pyamg.relaxation.relaxation import gauss_seidel

    try:
        factors = factorise(prolong.T @ (matrix @ prolong))
    except Singular:
        return None

    def solve(rows: Sparse, side: str, sweeps: int, right: Array) -> Array:
        solution = prolong @ factors.solve(prolong.T @ right, side)
        # The vertices are numbered first, and are relaxed last.
        gauss_seidel(rows, solution, right, sweeps, "backward")
        return solution

    forward, backward = for_pyamg(matrix), for_pyamg(matrix.T.tocsr())
    if np.array_equal(forward.indices, backward.indices):
        backward.indices = forward.indices
    for sweeps in _SWEEPS:
        if _left_over(matrix, partial(solve, forward, "N", sweeps)) <= LEFT_OVER:
            return partial(solve, forward, "N", sweeps), partial(solve, backward, "T", sweeps)
    return None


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
