"""The periodic eigenproblem by marching through the period, for an eigenfunction that travels.

Such a one has hundreds of shapes, and may come back from tails that no subspace keeps. Each round marches the
state forward and the adjoint back, which is a step of the power method and gives one of Newton's for λ. The
rounds begin with few steps, and take more until the value stops changing.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.fem.schedule import interval_of
from fem_epi.solvers.invasion.dense_slabs import fastest_growth
from fem_epi.solvers.invasion.full_space import FullSpace
from fem_epi.solvers.invasion.growth_bound import fastest_at_rest
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.period_map import PeriodMap, Round, spans_of
from fem_epi.solvers.invasion.projected import Projected, Root, Stalled
from fem_epi.solvers.invasion.time_grid import NODES, TimeGrid, lagrange
from fem_epi.solvers.linear.direct import Singular
from fem_epi.solvers.linear.krylov import dominant

_MOST_ROUNDS, _MOST_PRODUCTS, _MOST_FALSE_STARTS = 30, 40, 6
_MOST_SLABS, _MOST_VALUES_KEPT = 20_000, 600_000_000
# How closely λ is found on the first steps.
_ROUGHLY = 5e-3
# The e-folds in a slab by which any place may outgrow the gauge.
_LEAD = 2.6
# Those by which a slab may misjudge an eigenfunction that the gauge does not follow.
_WORST_SLAB = 0.02
# The factorisations are made again when λ has changed by this share.
_THAW = 0.2
# Past this error in the vectors, the steps are too long to say anything. Fast growth still shows its sign.
_MEANINGLESS = 0.2
# From such steps, λ is raised by this factor at most.
_LONGEST_GUESS = 4
# About what a search for a faster place costs. A change that is on its way to the far tails looks like one,
# so it starts only after a few periods at whose pace plain marching would take longer.
_ARNOLDI_PERIODS, _SLOW_PERIODS = 14, 3


class Period(Protocol):
    """One period on given steps. period_map.py explains each part."""

    grid: TimeGrid
    lam: float
    frozen_at: float

    def freeze(self, lam: float, gauge: Array) -> None: ...
    def __call__(self, state: Array, backward: bool = False) -> tuple[Array, float]: ...
    def round(self, start: Array, end: Array) -> Round: ...


@dataclass(eq=False)
class Marched(Projected):
    """Its subspace only tells how fast the infected can grow, and its grid is that of the last march."""

    full: FullSpace = field(kw_only=True)
    # The slabs, as a multiple of those of the first rounds.
    level: float = 1.0
    # The last state and adjoint at t = 0, from which the next round starts.
    guesses: tuple[Array, Array] | None = None
    # The error of the vectors, relative to `scale`.
    drift: float = np.inf
    _roughness: float = np.inf
    # By the state alone, the share by which λ is too low.
    _shortfall: float = 0.0
    # Times, and the rates of new infection and of the rest where state and adjoint meet at those times.
    _path: tuple[Array, Array] | None = None
    # Times, and the fastest growth at them with the λ that was first given.
    _fastest: tuple[Array, Array, float] | None = None
    # The periods in which the next eigenfunction fades.
    _lag: float = 1.0

    @classmethod
    def after(cls, projected: Projected, problem: Linearised, lam: float) -> "Marched":
        """To go on from a subspace, or from a march on a neighbouring problem."""
        if isinstance(projected, Marched):
            level = max(projected.level / 4, 1)
            return replace(projected, problem=problem, full=FullSpace(problem), level=level, _fastest=None)
        return cls(
            problem, projected.subspace, projected.grid, lam, projected.finds_r0, full=FullSpace(problem)
        )

    def resolve_in_time(self, goal: float, precision: float) -> float:
        (error, has_rival), ratio = self._first_steps(goal, precision), 1.5
        while error > goal:
            before, drift_before, self.level = self.value, self.drift, self.level * ratio
            self.lam = 1 / before if self.finds_r0 else self.lam
            period_map = self._plan(f"its error is still {min(error, 1):.1e}")
            expected = max(goal, min(error, self.drift) / 1e4)
            self._settle(period_map, precision * (expected / goal) ** 0.5, expected)
            if has_rival:
                self._require_dominant(period_map, precision * (expected / goal) ** 0.5, expected)
            change = abs(self.value - before) / self.unit
            error = _error_after(change, ratio, self.drift, drift_before) + self.newton_error
            progress.report("R0 by marching", float(np.clip(np.log(error + 1e-300) / np.log(goal), 0, 1)))
            ratio = float(np.clip(1.1 * (error / goal) ** (1 / 6), 1.3, 2.0))
        return error

    def resolve_shape(self, goal: float) -> None:
        """R0 needs the vectors only roughly, and only where they have a future."""
        shape_goal = max(goal, 0.01 * self.problem.discrete.tolerance**0.5)
        # A small problem can afford more digits, which a weak sensitivity needs.
        goal = shape_goal * float(np.clip(self.full.size / 10_000, 0.01, 1))
        for _ in range(3):
            excess = max(self.drift / goal, self._roughness / (10 * shape_goal))
            level = self.level * (float(np.clip(1.2 * excess**0.25, 1.3, 3)) if excess > 1 else 1)
            if not self._can_afford(level):
                return
            self.level = level
            self._settle(self._plan(""), goal, goal**2)
            if self.drift <= goal and self._roughness <= 10 * shape_goal:
                return

    def advance(self, state: Array, start: float, end: float) -> tuple[Array, float]:
        slab, cycle = int(interval_of(self.grid.edges, (start + end) / 2)), self.cycle
        share = np.array([(end - start) / np.diff(self.grid.edges)[slab]])
        reached = lagrange(share)[0] @ cycle.states[NODES * slab : NODES * (slab + 1)]
        return reached, float((cycle.gauge[NODES * slab] - cycle.growth) * (end - start))

    def _first_steps(self, goal: float, precision: float) -> tuple[float, bool]:
        """Returns the error on them, if it is known, and whether shorter ones might change the winner."""
        return np.inf, self._first_rounds(goal)

    def _first_rounds(self, goal: float) -> bool:
        """On the fewest steps that lead anywhere. Returns whether shorter ones might change the winner."""
        lam = self.lam
        for _ in range(_MOST_FALSE_STARTS):
            period_map = self._plan("its rates change too fast")
            try:
                self._settle(period_map, _ROUGHLY, 1e-2)
                lead = -np.log(self._require_dominant(period_map, 1.0, goal) + 1e-300)
                return bool(lead < 1 + _WORST_SLAB * len(self.grid))
            except (Stalled, Singular) as error:
                failure = str(error)
                # What long steps get wrong fades too slowly, so if even that fades, λ must rise.
                if self.finds_r0 and self.lam == lam and self._shortfall > 0:
                    lam *= min(1 + self._shortfall, _LONGEST_GUESS)
                self.lam, self.level, self.guesses, self._path = lam, 2.5 * self.level, None, None
                self._shortfall = 0.0
        raise Stalled(failure)

    def _can_afford(self, level: float) -> bool:
        slabs = sum(map(len, spans_of(self.problem, level)))
        return slabs <= _MOST_SLABS and 2 * NODES * slabs * self.full.size <= _MOST_VALUES_KEPT

    def _plan(self, state: str) -> Period:
        if not self._can_afford(self.level):
            raise Stalled(f"R0 did not converge in time: {state}, and shorter steps would be too many.")
        return self._period_map()

    def _period_map(self) -> Period:
        return PeriodMap(self.full, self.level)

    def _settle(self, period_map: Period, precision: float, goal: float) -> None:
        """Rounds on these steps, until λ would change by less than `precision`."""
        root, before = Root(), np.inf
        for count in range(_MOST_ROUNDS):
            if not abs(self.lam - period_map.frozen_at) <= _THAW * self.lam:
                period_map.freeze(self.lam, self._gauge(period_map))
            period_map.lam = self.lam
            with np.errstate(all="ignore"):
                doubt = self._round(period_map)
            growth, slope = self.cycle.growth, self.cycle.slope
            is_meaningless = self.drift > _MEANINGLESS * max(growth / (self.scale + 1e-300), 1)
            if not np.isfinite(growth + slope + doubt) or slope < 0 or is_meaningless:
                break
            is_slow, is_near = doubt > 0.1 * before, not self.finds_r0 or abs(growth) <= precision * slope
            self._lag = max(self._lag, min(1 / abs(1 - (doubt / before) ** 0.5 + 1e-9), 100))
            doubt, before, allowed = self._lag * doubt, doubt + 1e-300, 0.1 * goal * self.scale
            if is_near and doubt <= allowed + 10 * self._rounding_rate():
                return
            # A first round doubts where it started from, far more than what it has found.
            if not is_near and (doubt < 0.5 * abs(growth) or (not count and abs(growth) < _THAW * slope)):
                self.lam, before = root.after(self.lam, growth, slope), np.inf
                root.low, root.high = 0, np.inf
                self.require_in_range()
            elif is_slow:
                wanted = (allowed if is_near else 0.1 * abs(growth)) * self.grid.span / self._lag
                self._accelerate(period_map, 0.1 * wanted**0.5)
        raise Stalled(
            "R0 did not converge: marching through the period does not settle on one eigenfunction."
        )

    def _round(self, period_map: Period) -> float:
        """Sets the cycle. Returns how far the next round would move its growth rate."""
        mass, (start, end) = self.full.mass, self.guesses or (np.ones(self.full.size),) * 2
        # The last cycle is large, and need not outlive this one's making.
        vars(self).pop("cycle", None)
        found = period_map.round(start, end)
        self.cycle, self.grid, self.guesses = found.cycle, period_map.grid, (found.reached, found.returned)
        self._path = self.grid.times.reshape(-1, NODES).mean(axis=1), found.path
        self._shortfall = (found.correction - self.cycle.growth) / (self.scale + 1e-300)
        self.drift, self._roughness = found.drift / (self.scale + 1e-300), found.roughness
        weights, loads = mass @ found.returned, mass @ found.reached
        moved = mass @ (found.reached / (weights @ found.reached) - start / (weights @ start))
        turned = found.returned - end * (found.returned @ loads) / (end @ loads)
        return float(np.abs(turned) @ np.abs(moved)) / self.grid.span

    def _accelerate(self, period_map: Period, tolerance: float) -> None:
        """Arnoldi's method, where the power method is slow."""
        assert self.guesses is not None

        def leading(start: Array, backward: bool) -> Array:
            log_sizes: list[float] = []

            def product(vector: Array) -> Array:
                image, gained = period_map(vector, backward)
                log_sizes.append(gained)
                return image * np.exp(gained - log_sizes[0])

            vector = dominant(product, start, max(tolerance, 1e-13), min(_MOST_PRODUCTS, len(start)))[1]
            return (vector / vector[np.abs(vector).argmax()]).real

        self.guesses = leading(self.guesses[0], False), leading(self.guesses[1], True)

    def _require_dominant(self, period_map: Period, precision: float, goal: float) -> float:
        """A place that grows faster than the whole would take over in the end, however little it holds.

        Returns the factor by which the next eigenfunction fades in a period.
        """
        best, fading = -np.inf, 0.0
        for _ in range(_MOST_ROUNDS):
            allowed, excess, slow = goal * self.scale * self.grid.span, self._excess(period_map), 0
            while excess.max() > allowed and slow < _SLOW_PERIODS:
                before, excess = excess.max(), self._excess(period_map)
                ratio = excess.max() / before
                fading = max(fading, ratio)
                slow += ratio > (allowed / max(excess.max(), allowed)) ** (1 / _ARNOLDI_PERIODS)
            if excess.max() <= allowed or abs(self.value - best) <= goal * self.unit:
                return fading
            if self.value < best:
                break
            assert self.guesses is not None
            rising = (excess > excess.max() / 2) @ self.problem.discrete.space.from_vertices.T
            state, adjoint = (one / np.abs(one).max() + self.full.from_nodes(rising) for one in self.guesses)
            best, self.guesses = self.value, (state, adjoint)
            self._accelerate(period_map, 0.01 * allowed**0.5)
            self._settle(period_map, min(precision, _ROUGHLY), goal)
        raise Stalled("R0 did not converge: other eigenvalues crowd the principal one.")

    def _excess(self, period_map: Period) -> Array:
        """Marches the state once more, and returns what `_outgrowth` says of it."""
        assert self.guesses is not None
        before, adjoint = self.guesses
        self.guesses = period_map(before)[0], adjoint
        return self._outgrowth(before)

    def _outgrowth(self, before: Array) -> Array:
        """Around each vertex: the e-folds by which the state has outgrown the whole since it was `before`."""
        assert self.guesses is not None
        (state, adjoint), space = self.guesses, self.problem.discrete.space
        now, then = (
            np.abs(self.full.on_nodes(one)) @ space.from_vertices + 1e-250 for one in (state, before)
        )
        weights = self.full.mass @ adjoint
        return np.log(now / then * abs((weights @ before) / (weights @ state)))

    def _gauge(self, period_map: Period) -> Array:
        """The steps are most accurate for what grows at the gauge, so it follows what matters for R0."""
        if self._fastest is None or abs(self.lam - self._fastest[2]) > 0.1 * self.lam:
            self._fastest = *self._fastest_rates(period_map), self.lam
        grid = period_map.grid
        fastest = np.interp(grid.times, *self._fastest[:2]).reshape(-1, NODES).mean(axis=1)
        lengths = np.diff(grid.edges)
        if self._path is None:
            return fastest - np.minimum(_LEAD / lengths, np.ptp(fastest) + abs(fastest.mean()))
        times, (infection, rest) = self._path
        path = np.interp(grid.edges[:-1] + lengths / 2, times, self.lam * infection + rest)
        return np.maximum(path, fastest - _LEAD / lengths)

    def _fastest_rates(self, period_map: Period) -> tuple[Array, Array]:
        rough = self.problem.roughly
        grid = period_map.grid if len(period_map.grid) < 50 else rough.first_grid.split().split()
        rest, infection = self.subspace.matrices(rough, grid, True)
        fastest = fastest_growth(rest + self.lam * infection, rough.is_symmetric)
        if rough.has_symmetric_terms or rough.discrete.equations.stage_of:
            return grid.times, fastest
        # Under a drift, a few directions may grow far faster than anything can.
        return grid.times, np.minimum(fastest, fastest_at_rest(rough, grid, self.lam))


def _error_after(change: float, ratio: float, drift: float, drift_before: float) -> float:
    """The value's error falls as the square of the vectors' at best. This counts on the power 1.25.

    The last term guards against two values that agree by chance.
    """
    fall = min((drift / (drift_before + 1e-300)) ** 1.25, ratio**-2)
    return max(2 * change * fall / (1 - fall), drift / 30)
