"""Marching where the rooms come and go. The rounds are those of marching.py, on the steps for boxes."""

import copy
from dataclasses import dataclass, field, replace

import numpy as np

from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.fem.schedule import interval_of
from fem_epi.solvers.invasion.box_steps import error_of
from fem_epi.solvers.invasion.flooded_map import FloodedMap, between_marks
from fem_epi.solvers.invasion.full_space import FullSpace
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.marching import Marched, Period
from fem_epi.solvers.invasion.period_map import grid_of, spans_of
from fem_epi.solvers.invasion.search import Search
from fem_epi.solvers.invasion.seeds import Guide
from fem_epi.solvers.invasion.subspace import Subspace
from fem_epi.solvers.invasion.time_grid import NODES, TimeGrid

# A stage is solved to this share of the tolerance, over the factor by which its errors can grow.
_STAGE_SHARE = 0.1
# How closely the first steps tell rivals apart.
_RIVALS = 2e-3
# Halving that adds more e-folds than this changes the vectors, so the errors are judged again.
_SETTLED = 0.3
# The share by which a density between two marks may lie outside their range.
_SWING = 0.1
_SEED = 1e-2


@dataclass(eq=False)
class Flooded(Marched):
    # Of the last march: the ends of its steps, and the gauge of each slab.
    times: Array = field(default_factory=lambda: np.zeros(0))
    gauge: Array = field(default_factory=lambda: np.zeros(0))
    _densities: Array = field(default_factory=lambda: np.zeros(0))
    _log_sizes: Array = field(default_factory=lambda: np.zeros(0))
    _condition: float = 3.0
    _is_sharp: bool = False
    # While it is being solved. It is large.
    _map: FloodedMap | None = None

    @property
    def scale(self) -> float:
        """A growth rate is judged beside the rate of new infections. Its own digits would cost far more."""
        return max(super().scale, self.cycle.slope)

    def resolve_in_time(self, goal: float, precision: float) -> float:
        self._is_sharp, self.times = False, np.zeros(0)
        try:
            has_rival = self._first_rounds(max(goal, _RIVALS))
            assert self._map is not None
            return self._refine(self._map, goal, precision, has_rival)
        finally:
            self._map = None

    def _refine(self, period_map: FloodedMap, goal: float, precision: float, has_rival: bool) -> float:
        moved, before = np.inf, self.value
        while moved > _SETTLED:
            progress.report("R0 by marching")
            period_map.freeze(1 / self.value if self.finds_r0 else self.lam, self._gauge(period_map))
            for piece in period_map.pieces:
                piece.change = np.nan
            allowed, self.lam = self.scale * self.grid.span, period_map.lam
            period_map.pieces = period_map.steps.refined(period_map.ends, 0.8 * goal * allowed)
            self._settle(period_map, precision, goal)
            if has_rival:
                self._require_dominant(period_map, precision, max(goal, _RIVALS / 10))
            moved, before = abs(self.value - before) / self.unit * allowed, self.value
        self.times, self.gauge = np.array([piece.time for piece in period_map.pieces]), period_map.gauge
        change = sum(piece.change for piece in period_map.pieces) / self.grid.span
        self.cycle = replace(self.cycle, growth=self.cycle.growth + change)
        return float(error_of(period_map.pieces) / self.scale / self.grid.span + self.newton_error)

    def resolve_shape(self, goal: float) -> None:
        """The steps stay as they are. The shore's passing leaves the vectors few more digits to gain."""
        if not self._is_sharp:
            period_map, goal = self.on(self.problem), max(goal, 10 * self.problem.discrete.tolerance)
            self._settle(period_map, goal, goal**2)
            self._is_sharp = True

    def on(self, problem: Linearised) -> FloodedMap:
        """The same steps for a problem close by, stretched to its stops."""
        stops, own = problem.schedule.stops, self.problem.schedule.stops
        if len(stops) == len(own):
            edges, times = (np.interp(one, own, stops) for one in (self.grid.edges, self.times))
        else:
            edges, times = grid_of(spans_of(problem, self.level)).edges, self.times * stops[-1] / own[-1]
        period_map = FloodedMap(problem, TimeGrid(edges), times, self._accuracy / 100)
        middles = (edges[1:] + edges[:-1]) / 2 * own[-1] / stops[-1]
        period_map.freeze(self.lam, self.gauge[interval_of(self.grid.edges, middles)])
        return period_map

    def growth_of(self, problem: Linearised) -> float:
        """The growth rate of a problem close by, at this λ, to first order."""
        assert self.guesses is not None
        (state, adjoint), period_map = self.guesses, self.on(problem)
        reached, gained = period_map(state)
        weights = self.full.mass @ adjoint
        return float(gained + np.log((weights @ reached) / (weights @ state))) / period_map.grid.span

    def _period_map(self) -> FloodedMap:
        grid = grid_of(spans_of(self.problem, self.level))
        self._map = FloodedMap(self.problem, grid, np.zeros(0), self._accuracy)
        if self.finds_r0 and self.guesses is None:
            self.lam = _least_lam(self._map)
        return self._map

    @property
    def _accuracy(self) -> float:
        return _STAGE_SHARE * min(self.problem.discrete.tolerance, 1e-4) / self._condition

    def _round(self, period_map: Period) -> float:
        """A stage's error seeds every place, so it must be smaller where the disease returns from afar."""
        assert isinstance(period_map, FloodedMap)
        while True:
            doubt = super()._round(period_map)
            self._densities, self._log_sizes = period_map.densities, period_map.log_sizes
            if np.isnan(period_map.pieces[0].change) and not self.times.size:
                # Long steps are only good with a gauge that follows the latest round.
                period_map.frozen_at = np.nan
            if not self.cycle.condition > 5 * self._condition or self._condition > 1e13:
                return doubt
            self._condition = 10 * self.cycle.condition
            period_map.steps.accuracy = self._accuracy

    def _fastest_rates(self, period_map: Period) -> tuple[Array, Array]:
        assert isinstance(period_map, FloodedMap)
        return period_map.grid.edges[1:], period_map.fastest(self.lam)

    def advance(self, state: Array, start: float, end: float) -> tuple[Array, float]:
        slab, mass = int(interval_of(self.grid.edges, (start + end) / 2)), self.problem.discrete.mass
        share, times = np.array([(end - start) / np.diff(self.grid.edges)[slab]]), np.array([end])
        rooms = np.hstack([mass.factor(name, times)[0] for name in self.problem.species])
        densities = _within_marks(self._densities[slab], share)
        amounts = densities * rooms[self.problem.unknowns.mask]
        gained = between_marks(share)[0] @ self._log_sizes[slab] - self.cycle.growth * (end - start)
        return amounts / np.linalg.norm(amounts), float(gained)


def _within_marks(marks: Array, share: Array) -> Array:
    """A slab's polynomial, held near the marks on either side. A drying pool makes it swing far past them."""
    before = min(int(share[0] * (NODES - 1)), NODES - 2)
    low, high = np.sort(marks[before : before + 2], axis=0)
    return np.clip(between_marks(share)[0] @ marks, low - _SWING * np.abs(low), high + _SWING * np.abs(high))


def _least_lam(period_map: FloodedMap) -> float:
    """About that at which the best nodes of each season would just keep the disease."""
    low, high, lengths = -6.0, 6.0, np.diff(period_map.grid.edges)
    for _ in range(8):
        middle = (low + high) / 2
        low, high = (low, middle) if period_map.fastest(10**middle) @ lengths > 0 else (middle, high)
    return 10**high if abs(high) < 5.9 else 1.0


class FloodSearch(Search):
    """No subspace holds a moving shore, so it marches from the start."""

    def __init__(self, projected: Flooded) -> None:
        self.projected, self.space_error, self.time_error = projected, 0.0, np.inf

    @classmethod
    def start(
        cls, problem: Linearised, lam: float | None, source: Array | float = 1.0, guide: Guide | None = None
    ) -> "FloodSearch":
        first = 1.0 if lam is None else lam
        return cls(
            Flooded(problem, Subspace({}), problem.first_grid, first, lam is None, full=FullSpace(problem))
        )

    def branch(self, problem: Linearised | None = None, *, thinning: float = 0) -> "FloodSearch":
        twin = copy.copy(self)
        if problem is None:
            twin.projected = copy.copy(self.projected)
            return twin
        twin.projected = marched = Marched.after(self.projected, problem, np.nan)
        assert marched.guesses is not None
        # Another level may keep water in a pool where these have nothing.
        state, adjoint = (np.abs(one) + _SEED * np.abs(one).mean() for one in marched.guesses)
        marched.guesses = state, adjoint
        return twin

    def converge(self, space_goal: float, time_goal: float, enough_below: float = -np.inf) -> None:
        goal = space_goal + time_goal
        self.time_error = self.projected.resolve_in_time(0.9 * goal, 0.3 * goal**0.5)
        self.space_error = 0.1 * goal
