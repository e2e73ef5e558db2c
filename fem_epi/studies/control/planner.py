"""Sets a search up, and sees it through to a budget or a target."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from fem_epi._util.arrays import Array
from fem_epi.errors import InputError, holding_warnings, warn
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.invasion.projected import NeverRecover
from fem_epi.studies.control.bound import is_convex
from fem_epi.studies.control.descent import Trial, nearest
from fem_epi.studies.control.freedom import axes, default_windows, is_small, sharper_edges
from fem_epi.studies.control.levelling import Levelling
from fem_epi.studies.control.objective import Objective, has_adjoint
from fem_epi.studies.control.search import Limits, Search
from fem_epi.studies.control.setting import Setting

# A relative gap from which the user is told.
_NOTABLE = 0.01


class Planner:
    def __init__(self, setting: Setting, over: str, windows: int | None, trials: int | None) -> None:
        self._setting, self._name = setting, setting.dial.name
        is_cheap, floods = is_small(setting), setting.discrete.floods
        self._tolerance = max(setting.discrete.tolerance, 1e-5 if is_cheap else 1e-3 if floods else 1e-4)
        self._evenly = Objective(setting, setting.edges(1), False, self._tolerance)
        with holding_warnings():
            self._sample = self._evenly.solved(np.full((1, 1), 0.5), self._tolerance)
        in_space, in_time = axes(setting, self._sample, over)
        self._is_still = in_space and self._sample.r0.support is not None
        self._may_split = in_time and not windows and has_adjoint(setting, self._sample)
        windows = windows or default_windows(setting, self._sample, in_space)
        # A field with many shapes makes a trial dear.
        self._slack = max(self._tolerance, 1e-3 * (in_space and in_time and not is_cheap))
        self.objective = Objective(setting, setting.edges(windows if in_time else 1), in_space, self._slack)
        self._is_convex = not self._is_still and is_convex(setting, self._sample)
        trials = trials or (200 if is_cheap else 18 if in_time else 44)
        self._search = Search(
            self.objective, self._is_convex, Limits(trials, max(2 * self._slack, 2e-4 if is_cheap else 1e-3))
        )
        self._best: Trial | None = None

    def cost(self, shares: Array) -> float:
        return float(np.vdot(self.objective.costs, shares))

    def even(self, share: float, tolerance: float | None = None) -> float:
        with holding_warnings():
            try:
                return self._evenly.solved(np.full((1, 1), share), tolerance or self._tolerance).r0.value
            except NeverRecover:
                return math.inf

    def confirmed(self, shares: Array, budget: float) -> Analysis:
        """Its error need not lie very far below the gap."""
        doubt = 1 - self._bound(budget) / self._best.value if self._best and self._best.value else 0
        tolerance = min(doubt / 300, self._tolerance) * (self._slack > self._tolerance)
        return self.objective.solved(shares, max(tolerance, self._setting.discrete.tolerance))

    def within(self, budget: float) -> Array:
        if self._is_still:
            return self._levelled()(budget)
        self._best = self._search.within(self._start(budget), budget)
        if not self._is_convex and self.even(budget) < self._best.value:
            self._best = self._search.within(self._search.tried(self._spread(budget)), budget)
        if budget and self._best.gradient.min() >= 0 and self.even(0) <= self._best.value * (1 + self._slack):
            warn(f"raising {self._name} does not lower R0, so the best is to spend nothing.")
            self._best = self._search.tried(self._spread(0))
        elif sharper := self._sharpened(self._best):
            self._best = self._search.within(sharper, budget)
        return self._best.shares

    def reaching(self, target: float) -> Array:
        if self.even(0) <= target:
            return self._spread(0)
        if self._is_still:
            return self._just_enough(self._levelled(), target, 0.5)
        if self.even(1) <= target:
            start = self._start(self.cost(self._just_enough(self._spread, target, 0.5, self._evenly)))
        else:
            start = self._search.within(self._start(0.9), 1)
            if start.value > target:
                raise self._out_of_reach(min(start.value, self.even(1)), target)
        # What is missing at the end comes from a plan that is known to have enough.
        enough = self.objective.effort(self._spread(1) if self.even(1) <= target else start.shares)
        best = self._search.reaching(start, target)
        if sharper := self._sharpened(best):
            best = self._search.reaching(sharper, target)
        self._best, ample = best, self.objective.shares_of(enough)

        def scaled(size: float) -> Array:
            return best.shares + (2 * size - 1) * (best.shares if size <= 0.5 else ample - best.shares)

        return self._just_enough(scaled, target, 0.5)

    def gap(self, r0: float, budget: float) -> float | None:
        """It also tells the user of a search that was cut short."""
        search, more = self._search, "Allow more trials, or use a larger domain.size."
        if r0 == 0 or budget == 0:
            return 0.0
        if self._best is None or not self._is_convex:
            if self._best is not None and not search.is_settled:
                warn(f"R0 was still falling after {search.count} trials. {more}")
            return None
        gap = max(r0 - self._bound(budget), 0)
        if gap > _NOTABLE * r0:
            warn(f"after {search.count} trials, the best R0 may still be {gap / r0:.1%} lower. {more}")
        return gap

    def _sharpened(self, best: Trial) -> Trial | None:
        """The same effort on sharper windows, to which the search then moves, if it has trials left."""
        old, effort = self._search, self.objective.effort(best.shares)
        edges = sharper_edges(effort.edges, best.shares, self.objective.costs)
        if not self._may_split or len(edges) == len(effort.edges) or old.count > old.limits.trials / 2:
            return None
        self.objective = Objective(self._setting, edges, effort.levels.shape[1] > 1, self._slack)
        self._search = Search(self.objective, self._is_convex, old.limits, old.count)
        return self._search.tried(self.objective.shares_of(effort))

    def _bound(self, budget: float) -> float:
        assert self._best is not None
        return (1 - self._slack) * self._search.bound(self._best, budget)

    def _spread(self, share: float) -> Array:
        return np.full(self.objective.costs.shape, share)

    def _start(self, budget: float) -> Trial:
        """An even spread. Where R0 is not convex that may be a saddle, so it is tilted."""
        costs, tilt = self.objective.costs, np.zeros(())
        if not self._is_convex:
            effort = self.objective.effort(self._spread(budget))
            places = np.array([1, 0.6, 0.3])[: len(effort.points)] @ effort.points
            ramp = (places - places.min()) / (np.ptp(places) or 1)
            tilt = np.sin(2 * np.pi * effort.edges[:-1, None] / effort.edges[-1] + 1) + ramp
            tilt = 0.2 * min(budget, 1 - budget) * (tilt - np.vdot(costs, tilt))
        return self._search.tried(nearest(self._spread(budget) + tilt, costs, budget))

    def _levelled(self) -> Callable[[float], Array]:
        levelling = Levelling(self._setting, self._sample)
        return lambda budget: levelling.shares(self.objective.costs, budget)

    def _just_enough(
        self, shares: Callable[[float], Array], target: float, guess: float, evenly: Objective | None = None
    ) -> Array:
        """Along a path from 0 to 1 on which R0 falls: where it is at the target, and surely not above it."""
        aim = target * (1 - 2 * self._tolerance)

        @cache
        def excess(place: float) -> float:
            with holding_warnings():
                try:
                    r0 = (
                        self.even(place)
                        if evenly
                        else self.objective.solved(shares(place), self._tolerance).r0.value
                    )
                except NeverRecover:
                    return 1.0
            return 0.0 if abs(r0 - aim) <= self._tolerance * aim else (r0 - aim) / (r0 + aim)

        near, step = guess, math.copysign(0.25 if evenly else 0.02, excess(guess))
        while excess(far := min(max(near + step, 0), 1) if excess(near) else near) * excess(near) > 0:
            if far == 1 and (r0 := aim * (1 + excess(1)) / (1 - excess(1) + 1e-300)) > target * (1 + 1e-9):
                raise self._out_of_reach(r0, target)
            if far in (0, 1):
                return shares(far)
            near, step = far, 4 * step
        return shares(brentq(excess, near, far, xtol=1e-12) if far != near else near)

    def _out_of_reach(self, r0: float, target: float) -> InputError:
        span = f"{self._name} from {self._setting.low:g} to {self._setting.high:g}"
        return InputError(
            f"target: R0 cannot reach {target:g} with {span}. Even with no limit on the budget, the best "
            f"is {r0:.5g}."
        )
