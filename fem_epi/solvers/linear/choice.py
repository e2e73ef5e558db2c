"""Chooses the solver for one species' matrix."""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse
from fem_epi.fem.discretisation import Discretisation
from fem_epi.solvers.linear.depth_mixed import depth_mixed
from fem_epi.solvers.linear.direct import Cholesky, Singular, Solve, lu, padded
from fem_epi.solvers.linear.two_level import two_level

# The sizes from which, in 1, 2 and 3 dimensions, CHOLMOD repays its import and multigrid beats it.
_CHOLESKY_FROM = (np.inf, 6_000, 1_500)
_MULTIGRID_FROM = (np.inf, np.inf, 25_000)
# On a smaller plane mesh the supernodes are too small to repay their overhead in the solves.
_SUPERNODAL_FROM = 60_000
# From this size on, a plane preconditioner is quicker with a factor on the vertices alone.
_TWO_LEVELS_FROM = 250_000
# And a thin lake with a factor on its plan, if it is well mixed in depth.
_DEPTH_MIXED_FROM = 3_000


class Solves(NamedTuple):
    plain: Solve
    transposed: Solve
    # Like the first, but good at every node.
    close: Solve
    is_exact: bool


class SpeciesSolvers:
    """They solve on the species' free nodes, with zeros on the rest. Some solve only roughly."""

    def __init__(self, discrete: Discretisation, name: str) -> None:
        self._space = space = discrete.space
        self._unknowns, self._free = discrete.unknowns.among([name]), discrete.unknowns.free[name]
        self.is_symmetric = discrete.equations.species[name].is_symmetric
        self._may_be_rough = discrete.linear_solver == "auto"
        self._is_thin = self._may_be_rough and space.size >= _DEPTH_MIXED_FROM and space.is_thin
        # A thin lake fills in like a plane problem, and point smoothers fail on it.
        self._uses_multigrid = discrete.linear_solver == "multigrid" or (
            discrete.linear_solver == "auto"
            and space.size >= _MULTIGRID_FROM[space.dimension - 1]
            and not space.is_flat
        )

    def once(self, matrix: Sparse) -> Solve:
        return self._padded(self._on_free_nodes(self._free_part(matrix)))

    def to_precondition(self, matrix: Sparse) -> Solves:
        """For a caller that measures its own residuals."""
        inner = self._free_part(matrix)
        if not (rough := self._on_two_levels(inner) or self._by_columns(inner)):
            solve = self._padded(self._on_free_nodes(inner))
            is_own_adjoint = self.is_symmetric or self._uses_multigrid
            return Solves(
                solve, solve if is_own_adjoint else self.once(matrix.T), solve, not self._uses_multigrid
            )

        def close(right: Array) -> Array:
            first = rough[0](right)
            return first + rough[0](right - inner @ first)

        return Solves(self._padded(rough[0]), self._padded(rough[1]), self._padded(close), False)

    def again(self, matrix: Sparse) -> Solve:
        """For one of many matrices with the same pattern, as in time stepping."""
        if self._is_thin and (rough := self._by_columns(self._free_part(matrix))):
            return self._padded(rough[0])
        if (
            self.is_symmetric
            and (self._space.dimension == 2 or self._space.is_flat)
            and not self._uses_multigrid
        ):
            # A node without room has no entries, and the factor needs one.
            is_empty = ~self._free & (matrix.diagonal() == 0)
            return self._kept.solver(matrix + sp.diags_array(1.0 * is_empty) if is_empty.any() else matrix)
        return self.once(matrix)

    @cached_property
    def _kept(self) -> Cholesky:
        return Cholesky(self._space.mass, self._free, supernodal=False)

    def _free_part(self, matrix: Sparse) -> Sparse:
        return matrix if self._free.all() else matrix[self._free][:, self._free]

    def _padded(self, solve: Solve) -> Solve:
        return solve if self._free.all() else padded(solve, self._free)

    def _on_two_levels(self, matrix: Sparse) -> tuple[Solve, Solve] | None:
        space = self._space
        if (
            not self._may_be_rough
            or space.dimension != 2
            or space.degree < 2
            or space.size < _TWO_LEVELS_FROM
        ):
            return None
        return two_level(matrix, self._unknowns.from_free_vertices(space.from_vertices), self.is_symmetric)

    def _by_columns(self, matrix: Sparse) -> tuple[Solve, Solve] | None:
        if not self._is_thin:
            return None
        return depth_mixed(matrix.tocsr(), self._space.columns[self._free], self._space.nodes[2, self._free])

    def _on_free_nodes(self, matrix: Sparse) -> Solve:
        space = self._space
        if self._uses_multigrid:
            from fem_epi.solvers.linear.multigrid import Multigrid

            return Multigrid(matrix, self._unknowns.from_free_vertices(space.from_vertices))
        if self.is_symmetric and space.size >= _CHOLESKY_FROM[space.dimension - 1]:
            is_supernodal = space.dimension > 2 or space.size > _SUPERNODAL_FROM
            # With supernodes CHOLMOD refuses one that is not positive definite, which is left to SuperLU.
            with suppress(Singular):
                return Cholesky(matrix, supernodal=is_supernodal).solver()
        return lu(matrix)
