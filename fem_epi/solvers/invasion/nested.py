"""Marching on a large mesh. The steps, λ and the vectors are first found on its vertices alone."""

from typing import NamedTuple

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.solvers.invasion.marching import Marched, Period
from fem_epi.solvers.invasion.projected import NeverRecover, NoCycleOfInfection, Root, Stalled
from fem_epi.solvers.invasion.vertex_space import on_vertices

# The nodes, in 1, 2 and 3 dimensions, from which that pays.
_WORTHWHILE_NODES = (np.inf, 25_000, 3_000)
# If the value on all nodes differs by more, the error on the vertices says nothing about its own.
_SAME_MODE = 0.02


class _OnVertices(NamedTuple):
    value: float
    error: float
    drift: float
    # Of the growth rate, in log λ.
    slope: float


class Nested(Marched):
    def _first_steps(self, goal: float, precision: float) -> tuple[float, bool]:
        """The same steps leave the same error on all nodes, unless the vectors' own error says otherwise."""
        if self.guesses is not None or not self._is_worthwhile:
            return super()._first_steps(goal, precision)
        before = dict(vars(self))
        try:
            coarse = self._from_vertices(goal, precision)
            period_map = self._plan("its rates change too fast")
            start = self._half_round(period_map, coarse.slope, precision)
            self._settle(period_map, precision, goal)
            # A hot spot may be too narrow for the vertices.
            if self._outgrowth(start).max() > goal * self.scale * self.grid.span:
                self._require_dominant(period_map, precision, goal)
        except (SolverError, NeverRecover, NoCycleOfInfection):
            vars(self).update(before)
            return super()._first_steps(goal, precision)
        if abs(self.value - coarse.value) > _SAME_MODE * self.unit:
            return np.inf, True
        return coarse.error * max(self.drift / (coarse.drift + 1e-300), 1) ** 2 + self.newton_error, True

    @property
    def _is_worthwhile(self) -> bool:
        space = self.problem.discrete.space
        # Any other shifting term would be assembled on all nodes at each step.
        is_cheap = all(term.is_local for term in self.problem.shifting_terms)
        return is_cheap and self.full.can_coarsen and space.size >= _WORTHWHILE_NODES[space.dimension - 1]

    def _from_vertices(self, goal: float, precision: float) -> _OnVertices:
        """Solves there, and takes over the steps and the solution."""
        coarse = Marched(
            self.problem, self.subspace, self.grid, self.lam, self.finds_r0, full=on_vertices(self.full)
        )
        error = coarse.resolve_in_time(goal, precision)
        assert coarse.guesses is not None
        state, adjoint = (self.full.from_vertices @ one for one in coarse.guesses)
        self.guesses, self.lam = (state, adjoint), 1 / coarse.value if self.finds_r0 else self.lam
        self.level, self._path, self._lag = coarse.level, coarse._path, coarse._lag
        return _OnVertices(coarse.value, error, coarse.drift, coarse.cycle.slope)

    def _half_round(self, period_map: Period, slope: float, precision: float) -> Array:
        """Mends the state and λ well enough for one round to suffice. Returns that state."""
        assert self.guesses is not None
        (start, adjoint), span = self.guesses, period_map.grid.span
        period_map.freeze(self.lam, self._gauge(period_map))
        start, weights = start / np.linalg.norm(start), self.full.mass @ adjoint
        with np.errstate(all="ignore"):
            state, gained = period_map(start)
            growth = (gained + np.log((weights @ state) / (weights @ start))) / span
        if not np.isfinite(growth):
            raise Stalled("the vertices' eigenfunction is not that of all nodes.")
        if self.finds_r0 and abs(growth) > precision * slope / 2:
            self.lam = Root().after(self.lam, growth, slope)
        self.guesses = state, adjoint
        return state
