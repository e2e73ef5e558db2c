"""Finds a state that one period of the dynamics brings back to itself.

With Φ the period map, each step solves (1 - θΦ') δ = Φ(w) - w. That is one period of simulation at θ = 0 and
Newton's method at θ = 1, and in between it leaps about 1/(1 - θ) periods ahead. Lengthening the leaps gradually
keeps to the state that the dynamics would reach, and away from the disease-free one, which also solves the
equations.
"""

import numpy as np

from fem_epi import progress
from fem_epi.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.solvers.dynamics.krylov import gmres
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.dynamics.system import ReactionDiffusion, schedule_for
from fem_epi.solvers.dynamics.totals import ConservedTotals
from fem_epi.solvers.linear import Singular

_MOST_STEPS = 120
_LONGEST_LEAP = 1e8
# A species whose peak falls to this share of its highest has died out.
_EXTINCT = 1e-10
_ROUGH = 1e-4


def shoot(system: ReactionDiffusion, state: Array, tolerance: float, leap: float = 1) -> Orbit:
    """The periodic orbit that `state` leads to. A state that is close to it may start with a long `leap`."""
    conserved, schedule = (
        ConservedTotals(system),
        schedule_for(system.setup, system.setup.motion.period or 1.0),
    )
    totals, highest, history = conserved.of(state), np.zeros(len(system.names)), []
    stepping = max(tolerance, _ROUGH) if leap == 1 else tolerance
    for _ in range(_MOST_STEPS):
        progress.report("periodic state")
        orbit = Orbit(system, conserved, schedule, state, stepping)
        highest = np.maximum(highest, orbit.peaks)
        history.append(np.abs(system.totals(state)))
        norm = system.norm(state, orbit.end)
        change, leap, solved = _leap(orbit, leap)
        size, mismatch = norm(change), norm(orbit.end - state)
        state = conserved.restore(
            _without_extinct(system, state + change, orbit.peaks < _EXTINCT * highest), totals
        )
        # An error in one period's stepping grows by the same factor as the mismatch does.
        amplification = float(np.clip(size / (mismatch + 1e-300), 1, 1e4))
        needed = max(tolerance / amplification, 1e-12)
        if size <= tolerance and solved and leap >= 1e3 * amplification and stepping <= 3 * needed:
            return Orbit(system, conserved, schedule, state, stepping)
        if (leap == _LONGEST_LEAP and size > 0.3) or highest.max() > 1e60:
            break
        if size < 0.1:
            stepping = min(stepping, max(needed, 0.01 * size**2 / amplification))
        leap = min(leap * np.clip(1 / (size + 1e-300), 2, 1e4), _LONGEST_LEAP)
    raise _no_periodic_state(system, np.array(history))


def _leap(orbit: Orbit, leap: float) -> tuple[Array, float, bool]:
    """The change for the longest leap up to `leap` that is plausible, that leap, and whether GMRES converged."""
    mismatch = orbit.end - orbit.start
    while leap > 1.5 and _is_plausible(orbit, mismatch):
        try:
            change, solved = _solve_leap(orbit, mismatch, 1 - 1 / leap)
        except Singular:
            change, solved = np.full_like(mismatch, np.inf), False
        if _is_plausible(orbit, change):
            return change, leap, solved
        leap = min(leap / 4, leap**0.7)
    return mismatch, 1, True


def _solve_leap(orbit: Orbit, mismatch: Array, theta: float) -> tuple[Array, bool]:
    system, scales, period = orbit.system, orbit.scales, orbit.period
    solve = orbit.mean_jacobian.shifted_solver((1 - theta) / period)
    size = system.norm(orbit.start, orbit.end)(mismatch)
    accuracy = 1e-4 * max(1 - theta, 1e-3)

    def precondition(vector: Array) -> Array:
        """For a mode that decays by exp(-z), 1/(1 - θ exp(-z)) is close to 1 + θ/(1 - θ + z)."""
        vector = orbit.keep_totals(vector)
        return orbit.keep_totals(vector + theta / period * solve(system.mass(vector[None])[0]))

    def operator(scaled: Array) -> Array:
        change = scaled * scales
        return precondition(change - theta * orbit.response(change, accuracy)) / scales

    scaled, solved = gmres(operator, precondition(mismatch) / scales, 0.05 if size > 1e-3 else 0.005, 40)
    return scaled * scales, solved


def _is_plausible(orbit: Orbit, change: Array) -> bool:
    """No species triples, and none collapses unless the dynamics agree that it is falling."""
    system = orbit.system
    weights = system.space.mass.diagonal()
    start, end, moved = (np.abs(system.split(one)) @ weights for one in (orbit.start, orbit.end, change))
    after = system.split(orbit.start + change) @ weights
    fall = np.where(end < start, 0.02, 0.5)
    return bool(((moved <= 2 * start) & (after >= fall * start) | (moved == 0)).all())


def _without_extinct(system: ReactionDiffusion, state: Array, extinct: Array) -> Array:
    return (system.split(state) * ~extinct[:, None]).ravel()


def _no_periodic_state(system: ReactionDiffusion, totals: Array) -> SolverError:
    middle, last = totals[len(totals) // 2], totals[-1]
    growing = (last > 10 * middle) & (last >= totals.max(axis=0))
    if growing.any():
        name = system.names[int(np.argmax(growing))]
        return SolverError(
            f"there is no periodic state: the total of {name} keeps growing (it reached "
            f"{last[system.names.index(name)]:.3g}). Nothing in the model limits it."
        )
    return SolverError(
        "no periodic state was found: the solution does not settle. It may repeat only every few periods, or "
        "never. Simulate it to see."
    )
