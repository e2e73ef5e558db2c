"""The search for the best shares: within a budget, or for the least budget that reaches a target."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.studies.control.bound import cheapest, lower_bound
from fem_epi.studies.control.descent import Descent, Trial
from fem_epi.studies.control.objective import Objective

_PLANES, _BOUND_EVERY = 40, 4
# A search that is not convex ends once so many trials have gained less than a tenth of its goal.
_PATIENCE = 12
_FIRST_ROUNDS, _MOST_ROUNDS = (2, 2, 2, 4), 20


@dataclass(frozen=True)
class Limits:
    trials: int
    # The relative gap at which the search ends.
    goal: float


class Search:
    def __init__(self, objective: Objective, is_convex: bool, limits: Limits, count: int = 0) -> None:
        self._descent, self._costs = Descent(objective, objective.costs), objective.costs
        self._is_convex, self.limits, self.count = is_convex, limits, count
        # The planes of a convex R0 hold at every budget.
        self._trials: deque[Trial] = deque(maxlen=_PLANES)
        self.is_settled = False

    def tried(self, shares: Array) -> Trial:
        return self._counted(self._descent.trial(shares))

    def bound(self, best: Trial, budget: float) -> float:
        """Below R0 at this budget if that is convex. If not, it only tells how steep it is at `best`."""
        others = [one for one in self._trials if one is not best and self._is_convex]
        return lower_bound([best, *others], self._costs, budget)

    def within(self, start: Trial, budget: float, most: int | None = None) -> Trial:
        """The best trial, after at most so many more."""
        goal, values = self.limits.goal, list[float]()
        best = start if self._cost(start) <= budget * (1 + 1e-9) else None
        self.is_settled = best is not None and self.bound(best, budget) >= (1 - goal) * best.value
        for trial in () if self.is_settled else map(self._counted, self._descent.trials(start, budget)):
            if best is not None and self._refutes(trial, best) and self.count < self.limits.trials - 1:
                return self.within(self.tried(best.shares), budget, most)
            best = trial if best is None or trial.value < best.value else best
            values.append(best.value)
            has_stalled = len(values) > _PATIENCE and values[-_PATIENCE] - values[-1] < goal / 10 * best.value
            self.is_settled = (has_stalled and not self._is_convex) or (
                len(values) % _BOUND_EVERY == 0 and self.bound(best, budget) >= (1 - goal) * best.value
            )
            if self.is_settled or len(values) == most or self.count >= self.limits.trials:
                break
        else:
            self.is_settled = True
        assert best is not None
        return best

    def reaching(self, start: Trial, target: float) -> Trial:
        """Newton's method on the budget, whose slope is the price of effort. Its R0 is near the target."""
        best, budget = start, self._cost(start)
        for most in (*_FIRST_ROUNDS, *[8] * _MOST_ROUNDS):
            best = self.within(best, budget, most)
            is_near = abs(best.value - target) <= self.limits.goal * target
            if (is_near and self.is_settled) or self.count >= self.limits.trials - 1:
                break
            budget = self._cost(best)
            price = cheapest(best.gradient.ravel(), self._costs.ravel(), budget * (1 - 1e-9))[1]
            change = (best.value - target) / (price + 1e-300)
            budget = float(np.clip(budget + change, budget / 3, min(2 * budget + 1e-3, 1)))
        return best

    def _refutes(self, trial: Trial, best: Trial) -> bool:
        """Whether its plane shows that the solve of `best` missed a hot spot, which is now in view."""
        plane = trial.value + float(np.vdot(trial.gradient, best.shares - trial.shares))
        return self._is_convex and plane > (1 + 5 * self.limits.goal) * best.value

    def _cost(self, trial: Trial) -> float:
        return float(np.vdot(self._costs, trial.shares))

    def _counted(self, trial: Trial) -> Trial:
        self.count += 1
        self._trials.append(trial)
        progress.report("Control", self.count / self.limits.trials)
        return trial
