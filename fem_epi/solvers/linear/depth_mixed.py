"""A rough solver for a thin lake that mixes in depth far faster than anything else happens.

Its unknowns are the level of each column of nodes, and the steps from each node to the next. The levels solve
a plane problem. A step hardly feels them, or any step but a few in its own layer. So most of the matrix can
be dropped, and what is left has a small factor. The error is a few percent in energy.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse, by_label, members
from fem_epi.solvers.linear.direct import Singular, Solve, factorise

# The largest profile in depth, relative to the levels, that those may drive in any column.
_STEEPEST = 0.05
# An entry, as a share of the diagonal.
_NEGLIGIBLE = 1e-3
_ROWS_IN_CACHE = 2_000


def depth_mixed(matrix: Sparse, columns: Array, heights: Array) -> tuple[Solve, Solve] | None:
    """Solves with the matrix and with its transpose. None if the nodes' `columns` are not so well mixed."""
    _, columns, counts = np.unique(columns, return_inverse=True, return_counts=True)
    if 2 * len(counts) > len(columns):
        return None
    levels, diagonal = by_label(columns), matrix.diagonal()
    of_levels = matrix @ levels
    # The slowest profile is weaker than a diagonal entry by about the square of the column's steps.
    if (abs(of_levels).sum(axis=1) * (counts[columns] - 1) ** 2 > _STEEPEST * diagonal).any():
        return None
    steps, ends = _steps(columns, counts, heights)
    blocks = [levels.T.tocsr() @ of_levels, _between_steps(matrix, steps, np.sqrt(diagonal[ends]))]
    try:
        factors = factorise(sp.block_diag(blocks, format="csc"))
    except Singular:
        return None
    to_nodes = sp.hstack([levels, steps], format="csr")
    from_nodes = to_nodes.T.tocsr()

    def solve(trans: str, right: Array) -> Array:
        return to_nodes @ factors.solve(from_nodes @ right, trans)

    return partial(solve, "N"), partial(solve, "T")


def _steps(columns: Array, counts: Array, heights: Array) -> tuple[Sparse, Array]:
    """Which lie between each node and its column's middle: (nodes, steps). With the outer node of each."""
    order = np.lexsort((heights, columns))
    ranks, middles = np.argsort(order), np.cumsum(counts) - (counts + 1) // 2
    rows, places = members(np.abs(ranks - middles[columns]))
    # A step is numbered by its lower node, and each column has one fewer than it has nodes.
    firsts = np.minimum(ranks, middles[columns]) - columns
    entries = np.array([rows, firsts[rows] + places], np.int32)
    ends = np.delete(order, middles)
    return sp.csr_array((np.ones(len(rows)), tuple(entries)), (len(order), len(ends))), ends


def _between_steps(matrix: Sparse, steps: Sparse, sizes: Array) -> Sparse:
    sums, parts = steps.T.tocsr(), []
    for first in range(0, len(sizes), _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        part = sums[rows] @ matrix @ steps
        smallest = np.repeat(_NEGLIGIBLE * sizes[rows], np.diff(part.indptr)) * sizes.take(part.indices)
        part.data *= np.abs(part.data) >= smallest
        part.eliminate_zeros()
        parts.append(part.copy())
    return sp.vstack(parts, format="csr")
