"""Minimises over shares between 0 and 1 whose cost is within a budget.

This is the projected quasi-Newton method (Schmidt, van den Berg, Friedlander & Murphy 2009). SciPy's L-BFGS-B
takes no budget, and its SLSQP holds a dense matrix with a row for each share.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import FemEpiError

_MEMORY, _MODEL_STEPS = 30, 30
# The weight that earlier gradients keep with each new one.
_FADING = 0.7
# As shares: of its range by which the first step changes a share, and of a model's step that is still tried.
_FIRST_STEP, _SHORTEST = 0.7, 0.01


@dataclass(frozen=True, eq=False)
class Trial:
    shares: Array
    value: float
    gradient: Array


def nearest(shares: Array, costs: Array, budget: float, pull: Array | float = 1.0) -> Array:
    """The closest affordable shares: each is lowered by the same multiple of `pull`, within its range."""
    low, high, price = 0.0, float(np.max(shares / pull)), 0.0
    for _ in range(100):
        found = np.clip(shares - price * pull, 0, 1)
        excess = np.vdot(costs, found) - budget
        if abs(excess) <= 1e-12 * budget or (excess < 0 and price == 0):
            break
        low, high = (price, high) if excess > 0 else (low, price)
        slope = np.vdot(costs * pull, (found > 0) & (found < 1))
        price += excess / slope if slope else np.inf
        price = price if low < price < high else (low + high) / 2
    return found


class Descent:
    """What it has learnt of the curvature carries over to another budget."""

    def __init__(self, objective: Callable[[Array, float], tuple[float, Array]], costs: Array) -> None:
        self._objective, self._costs = objective, costs
        # Steps, each with the change in the gradient, scaled so that their product is 1.
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        # How much each share has lately acted for its cost. Places that tie take turns in the gradient.
        self._leverage = np.zeros(costs.size)

    def trial(self, shares: Array, to_beat: float = np.inf) -> Trial:
        found = Trial(shares, *self._objective(shares, to_beat))
        self._leverage = (
            _FADING * self._leverage + (1 - _FADING) * np.abs(found.gradient / self._costs).ravel()
        )
        return found

    def trials(self, at: Trial, budget: float) -> Iterator[Trial]:
        """Each affordable trial from `at` on, until no step lowers the value."""
        if np.vdot(self._costs, at.shares) > budget * (1 + 1e-9):
            at = self.trial(nearest(at.shares + self._step(at, budget), self._costs, budget))
            yield at
        reach = 1.0
        while at.gradient.any():
            step = reach * self._step(at, budget)
            if reach < _SHORTEST or np.vdot(at.gradient, step) > -1e-10 * at.value:
                if len(self._pairs) < 10:
                    return
                # Old creases have stiffened the model.
                self._pairs, reach = deque(list(self._pairs)[-2:], maxlen=_MEMORY), 1.0
                continue
            try:
                tried = self.trial(np.clip(at.shares + step, 0, 1), at.value)
            except FemEpiError:
                # As where no effort means no recovery.
                reach /= 3
                if reach < _SHORTEST:
                    raise
                continue
            self._learn(tried.shares - at.shares, tried.gradient - at.gradient)
            yield tried
            at, reach = (tried, min(3 * reach, 1)) if tried.value < at.value else (at, 0.4 * reach)

    def _learn(self, step: Array, turn: Array) -> None:
        """Only from a step along which the value bends up."""
        sizes = np.vdot(step, self._costs * step) * np.vdot(turn, turn / self._costs)
        if (bend := np.vdot(step, turn)) > 1e-6 * np.sqrt(sizes):
            self._pairs.append((step.ravel() / bend**0.5, turn.ravel() / bend**0.5))

    def _step(self, at: Trial, budget: float) -> Array:
        costs, start, gradient = self._costs.ravel(), at.shares.ravel(), at.gradient.ravel()
        # R0 bends most where the effort acts most.
        diagonal = costs * (self._leverage + 2 * costs @ self._leverage + 1e-100)
        if self._pairs:
            end = _least_of_model(start, gradient, diagonal, self._pairs, costs, budget)
        else:
            density = np.abs(gradient) / costs
            pull, is_scarce = costs / diagonal, costs @ start > 0.999 * budget and gradient.max() <= 0
            length = _FIRST_STEP / (np.abs((density - is_scarce * costs @ density) * pull).max() + 1e-3)
            end = nearest(start - length * gradient / diagonal, costs, budget, pull)
        return (end - start).reshape(at.shares.shape)


def _least_of_model(
    start: Array,
    gradient: Array,
    diagonal: Array,
    pairs: deque[tuple[Array, Array]],
    costs: Array,
    budget: float,
) -> Array:
    """Of the quadratic model, by projected gradients with Barzilai and Borwein's step lengths."""
    steps, turns = zip(*pairs, strict=True)
    diagonal = diagonal * np.sqrt(turns[-1] @ (turns[-1] / diagonal) / (steps[-1] @ (diagonal * steps[-1])))
    # The compact form of Byrd, Nocedal & Schnabel (1994).
    rows, count = np.array([*steps, *turns]), len(pairs)
    rows[:count] *= diagonal
    bends, crossed = np.hsplit(np.array(steps) @ rows.T, 2)
    lower = np.tril(crossed, -1)
    middle = np.linalg.pinv(np.block([[bends, lower], [lower.T, -np.eye(count)]]))

    def hessian(step: Array) -> Array:
        return diagonal * step - (middle @ (rows @ step)) @ rows

    shares, length, pull = nearest(start, costs, budget), 1.0, costs / diagonal
    slope = gradient + hessian(shares - start)
    for _ in range(_MODEL_STEPS):
        step = nearest(shares - length * slope / diagonal, costs, budget, pull) - shares
        turn = hessian(step)
        fall, bend = -slope @ step, step @ turn
        if fall <= max(-1e-4 * gradient @ (shares - start), 0) or bend <= 0:
            break
        part = min(1, 1.9 * fall / bend)
        shares, slope = shares + part * step, slope + part * turn
        length = float(np.clip(step @ (diagonal * step) / bend, 1e-6, 1e6))
    return shares
