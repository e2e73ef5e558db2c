"""Chooses the solver for one species' matrix."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Sparse
from fem_epi.fem.discretisation import Discretisation
from fem_epi.solvers.linear.direct import Cholesky, Singular, Solve, lu, padded

# The sizes from which, in 1, 2 and 3 dimensions, CHOLMOD repays its import and multigrid beats it.
_CHOLESKY_FROM = (np.inf, 6_000, 1_500)
_MULTIGRID_FROM = (np.inf, np.inf, 25_000)
# On a smaller plane mesh the supernodes are too small to repay their overhead in the solves.
_SUPERNODAL_FROM = 60_000


class SpeciesSolvers:
    """They solve on the species' free nodes, with zeros on the rest. Multigrid solves only roughly."""

    def __init__(self, discrete: Discretisation, name: str) -> None:
        self._space = space = discrete.space
        self._unknowns, self._free = discrete.unknowns.among([name]), discrete.unknowns.free[name]
        self.is_symmetric = discrete.equations.species[name].is_symmetric
        # A thin lake fills in like a plane problem, and point smoothers fail on it.
        self.uses_multigrid = discrete.linear_solver == "multigrid" or (
            discrete.linear_solver == "auto"
            and space.size >= _MULTIGRID_FROM[space.dimension - 1]
            and not space.is_flat
        )

    def once(self, matrix: Sparse) -> Solve:
        solve = self._on_free_nodes(matrix if self._free.all() else matrix[self._free][:, self._free])
        return solve if self._free.all() else padded(solve, self._free)

    def again(self, matrix: Sparse) -> Solve:
        """For one of many matrices with the same pattern, as in time stepping."""
        if (
            self.is_symmetric
            and (self._space.dimension == 2 or self._space.is_flat)
            and not self.uses_multigrid
        ):
            # A node without room has no entries, and the factor needs one.
            is_empty = ~self._free & (matrix.diagonal() == 0)
            return self._kept.solver(matrix + sp.diags_array(1.0 * is_empty) if is_empty.any() else matrix)
        return self.once(matrix)

    @cached_property
    def _kept(self) -> Cholesky:
        return Cholesky(self._space.mass, self._free, supernodal=False)

    def _on_free_nodes(self, matrix: Sparse) -> Solve:
        space = self._space
        if self.uses_multigrid:
            from fem_epi.solvers.linear.multigrid import Multigrid

            return Multigrid(matrix, self._unknowns.from_free_vertices(space.from_vertices))
        if self.is_symmetric and space.size >= _CHOLESKY_FROM[space.dimension - 1]:
            is_supernodal = space.dimension > 2 or space.size > _SUPERNODAL_FROM
            # With supernodes CHOLMOD refuses one that is not positive definite, which is left to SuperLU.
            with suppress(Singular):
                return Cholesky(matrix, supernodal=is_supernodal).solver()
        return lu(matrix)
