"""Finds a state that one period of the dynamics brings back to itself.

It leaps some periods ahead at a time. Lengthening the leaps gradually keeps to the state that the dynamics
would reach, and away from the disease-free one, which also solves the equations.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError, warn
from fem_epi.solvers.dynamics.leaps import Leaps
from fem_epi.solvers.dynamics.methods import kind_of_map
from fem_epi.solvers.dynamics.orbit import Orbit, PeriodMap
from fem_epi.solvers.dynamics.system import ReactionDiffusion
from fem_epi.solvers.dynamics.totals import ConservedTotals
from fem_epi.solvers.dynamics.watchdog import Watchdog
from fem_epi.solvers.stepping.norms import FLOOR

# A leap of so many periods is about Newton's step.
_NEWTON, _LONGEST_LEAP = 1e4, 1e10
# A species whose peak falls to this share of its highest has died out.
EXTINCT = 1e-10
# One whose total changes by less than this in a period has settled.
_SETTLED = 1e-5
# The tolerance of the time steps in the first period, and then while the state is still far off.
ROUGHEST, _ROUGH = 0.03, 1e-3
# An orbit takes the steps of an earlier one that started this close to it.
_CLOSE = 0.05
_NEARBY_STEPS = 8
# A mismatch this small is rounding.
_ROUNDING = 1e-13

# How far a start is from the orbit: unknown, within a few percent, or all but on it.
Distance = Literal["far", "near", "there"]


def period_map_for(system: ReactionDiffusion, state: Array, tolerance: float) -> PeriodMap:
    schedule = system.discrete.schedule(
        system.discrete.motion.period or _time_scale(system, state), is_cycle=True
    )
    return kind_of_map(system.discrete)(
        system, ConservedTotals(system), schedule, tolerance, between=tolerance
    )


def shoot(
    system: ReactionDiffusion,
    state: Array,
    tolerance: float,
    distance: Distance = "far",
    may_repel: bool = False,
) -> Orbit:
    """The periodic orbit that `state` leads to.

    With `may_repel`, it is the one nearby, stable or not, and the search soon gives up if there is none.
    """
    state, orbit = state[: system.unknowns.size], None
    final = period_map_for(system, state, tolerance)
    final.require_a_state(state)
    conserved, watchdog = final.conserved, Watchdog(system.names, _NEARBY_STEPS if may_repel else None)
    rough = replace(final, tolerance=_ROUGH, between=np.inf) if tolerance < _ROUGH / 30 else final
    roughest = replace(final, tolerance=ROUGHEST, between=np.inf)
    period_map = {"far": roughest, "near": rough, "there": final}[distance]
    totals, highest, leaps = conserved.of(state), np.zeros(len(system.names)), Leaps(may_repel)
    wanted, like, moved = 1.0 if distance == "far" else _NEWTON, None, 0.0
    while True:
        progress.report("periodic state")
        orbit = period_map.orbit(state, like, orbit)
        state = orbit.start
        if period_map.tolerance > final.tolerance and ends_below_zero(orbit):
            period_map = rough = final
            like = None
            continue
        norm, mismatch = orbit.size_of, orbit.mismatch
        # An orbit that has all but closed may be the last, which only a long leap can show.
        wanted = max(wanted, _NEWTON) if like and mismatch < tolerance else wanted
        change, leap, solved = leaps.from_orbit(orbit, wanted)
        size = norm(change)
        # An error in one period's stepping grows by the same factor as the mismatch does.
        amplification = max(size / (mismatch + 1e-300), 1)
        # The stepper's tolerance is for a state that changes by about its own size within a few steps.
        swing = max(
            norm(step.end - orbit.steps[0].arrival) for step in orbit.steps[:: 1 + len(orbit.steps) // 8]
        )
        slowness = np.clip(max(10 * swing, 1 / amplification), 0, 1) ** 0.5
        needed = max(tolerance * slowness / amplification, _ROUNDING)
        is_fine = period_map.between <= tolerance and period_map.tolerance <= 3 * needed
        highest = np.maximum(highest, orbit.peaks)
        state = (state + change) * orbit.spread(~_extinct(orbit, highest))
        state = conserved.restore(state, totals)
        if is_fine and solved and leap >= min(300 * amplification, _LONGEST_LEAP):
            if size <= tolerance:
                return _closed(
                    orbit if size <= tolerance / 2 else period_map.orbit(state, orbit, orbit), tolerance
                )
            if mismatch < _ROUNDING and size < _CLOSE:
                warn(
                    f"the periodic state attracts so weakly that rounding limits its accuracy to {size:.0e}."
                )
                return orbit
        watchdog.follow(np.abs(system.mass.totals(state)), leap)
        moved = size + (moved if like else 0)
        like = orbit if moved < _CLOSE else None
        if period_map.tolerance == ROUGHEST and size >= _CLOSE:
            period_map = rough
        elif size < _CLOSE and not is_fine:
            period_map, like = replace(final, tolerance=min(needed, period_map.tolerance)), None
        growth = np.clip(1 / (size + 1e-300), 2, 1e4 if leap == wanted or wanted <= 3 else 2.5)
        wanted = min(leap * growth, _NEWTON * amplification, _LONGEST_LEAP)


def ends_below_zero(orbit: Orbit) -> bool:
    """A rough step through fast growth can land there, and then nothing brings it back."""
    totals = orbit.system.mass.totals
    return bool((totals(orbit.end) < -1e-3 * np.abs(totals(orbit.start))).any())


def _closed(orbit: Orbit, tolerance: float) -> Orbit:
    """Newton's change is tiny also where a trace sets off an outbreak, but that orbit does not close."""
    if orbit.mismatch > tolerance**0.5:
        raise SolverError("no periodic state was found: outbreaks keep flaring up. Simulate to see.")
    return orbit


def _time_scale(system: ReactionDiffusion, state: Array) -> float:
    """Any span serves as the period of a steady problem, if something happens in it."""
    fastest = system.fastest_rate(state)
    span = float(np.clip(0.1 / fastest, 1, 1e12)) if fastest else 1.0
    return max([span, *(stage.duration for stage in system.discrete.equations.stages.values())])


def _extinct(orbit: Orbit, highest: Array) -> Array:
    """A disease may skip years while its hosts recover. It is gone only once they have stopped changing."""
    system, extinct = orbit.system, orbit.peaks < EXTINCT * highest
    infected = np.isin(system.names, system.discrete.equations.infected)
    start, end = system.mass.totals(orbit.start), system.mass.totals(orbit.end)
    is_over = np.where(infected, end <= start, extinct | (np.abs(end - start) <= _SETTLED * start)).all()
    is_waiting = extinct[infected].all() and not is_over
    return extinct & ~(infected & is_waiting) | (orbit.peaks < FLOOR)
