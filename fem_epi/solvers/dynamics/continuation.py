"""Finds a periodic state without living through the outbreaks that lead to it.

Individuals are exchanged at a rate k with a reservoir that stays in the starting state:

    w' = (the model) + k (start - w).

For a large k the periodic state is the start itself, and it is followed as k falls to zero. The imported
cases fill the troughs and damp the outbreaks, and keep the path from any state that a missing species could
invade. The exchange leaves conserved totals as they are.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice, pairwise

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.dynamics.shooting import EXTINCT, shoot
from fem_epi.solvers.dynamics.system import Derivatives, ReactionDiffusion
from fem_epi.solvers.stepping.radau import Rates

# The exchange slows by the first factor at each stage, or by less where the path bends. At the second, it has
# turned back, and the dynamics show where it goes on.
_SLOWING, _LEAST_SLOWING = 6, 1.2
_MOST_STAGES, _MOST_TRIES = 60, 4
# The tolerance of a stage.
_ROUGH = 0.01
# Once a stage changes each species' peak by less than this, the exchange is stopped.
_SETTLED = 0.03


class _Exchanging(ReactionDiffusion):
    def __init__(self, system: ReactionDiffusion, reservoir: Array) -> None:
        super().__init__(system.discrete)
        self._reservoir, self.exchange = reservoir, 0.0

    def rates_at(self, times: Array) -> Rates:
        rates = super().rates_at(times)
        return lambda states: rates(states) + self.exchange * self.mass(self._reservoir - states)

    def derivatives(self, times: Array, states: Array) -> Derivatives:
        found = dict(super().derivatives(times, states))
        for row in range(len(self.names)):
            found[row, row] = found.get((row, row), np.zeros(())) - self.exchange
        return found


def continued(system: ReactionDiffusion, start: Array) -> Orbit:
    """A periodic orbit, stable or not. No species of `start` should be rare."""
    for state in islice(_settled_states(system, start), _MOST_TRIES):
        with suppress(SolverError):
            return shoot(system, state, system.discrete.tolerance, "there", may_repel=True)
    raise SolverError("no periodic state was found: the solution does not settle. Simulate it to see.")


def _settled_states(system: ReactionDiffusion, start: Array) -> Iterator[Array]:
    """Those that a slower exchange hardly changes, without the species that only the reservoir keeps up."""
    highest = np.zeros(len(system.names))
    for (_, before), (exchange, orbit) in pairwise(islice(_stages(system, start), _MOST_STAGES)):
        highest, conserved = np.maximum(highest, before.peaks), orbit.map.conserved
        alive = orbit.peaks > EXTINCT * highest
        # The peaks are compared, since a deep trough goes on falling with the exchange.
        is_settled = np.allclose(alive * orbit.peaks, alive * before.peaks, rtol=_SETTLED, atol=0)
        if is_settled and exchange * orbit.period < 1:
            yield conserved.restore(system.unknowns.spread(alive) * orbit.start, conserved.of(start))


def _stages(system: ReactionDiffusion, start: Array) -> Iterator[tuple[float, Orbit]]:
    """Ever slower exchanges, each with its periodic orbit."""
    exchanging, state = _Exchanging(system, start), start
    exchange, slowing = _SLOWING * system.fastest_rate(start), float(_SLOWING)
    while True:
        exchanging.exchange, is_smooth = exchange / slowing, slowing > _LEAST_SLOWING
        try:
            orbit = shoot(exchanging, state, _ROUGH, "there" if is_smooth else "far", may_repel=is_smooth)
        except SolverError:
            if not is_smooth:
                raise
            slowing **= 0.4
            continue
        exchange, state, slowing = exchanging.exchange, orbit.start, min(slowing**1.6, _SLOWING)
        yield exchange, orbit
