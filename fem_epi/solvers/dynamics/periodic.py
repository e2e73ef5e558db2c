"""The disease-free and the endemic periodic states."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import FemEpiError, SolverError, warn
from fem_epi.fem.discretisation import Discretisation
from fem_epi.solvers.dynamics.background import Background
from fem_epi.solvers.dynamics.continuation import continued
from fem_epi.solvers.dynamics.floquet import Multiplier, stability
from fem_epi.solvers.dynamics.methods import system_of
from fem_epi.solvers.dynamics.missing import missing, require_none_lost
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.dynamics.shooting import shoot
from fem_epi.solvers.dynamics.sketch import Sketch, repeated, sketch_of
from fem_epi.solvers.dynamics.system import ReactionDiffusion
from fem_epi.solvers.dynamics.totals import ConservedTotals
from fem_epi.solvers.dynamics.watchdog import LongerCycle, Unbounded

# An infected species with no initial density starts at this share of the others.
_SEED = 0.01
# How far, and how often, the search is pushed off an unstable state.
_PUSH, _MOST_PUSHES = 0.1, 3
# A multiplier this near 1 belongs to a disturbance that never fades.
_NEUTRAL = 1e-5
# Up to this multiplier, an orbit's mismatch is at least two thirds of its distance from the periodic state.
_QUICK_TO_FADE = 1 / 3


class _Oscillating(SolverError):
    """The state with this period exists, but an oscillation about it grows."""


def disease_free_orbit(
    discrete: Discretisation, absent: frozenset[str], tolerance: float, near: Orbit | None = None
) -> Orbit:
    """What the species other than the infected and the `absent` settle to. `near` is a close guess."""
    system = _without_disease(discrete, absent)
    state, conserved = system.initial_state(), ConservedTotals(system)
    with _blaming_the_hosts():
        if near is not None and near.system.names == system.names and _may_start_from(near, system):
            start = conserved.restore(near.steps[0].arrival * system.unknowns.mask, conserved.of(state))
            return shoot(system, start, tolerance, "there")
        return shoot(system, state, tolerance)


def recovered_orbit(discrete: Discretisation) -> Orbit:
    """The disease-free orbit once the infected of [initial] have rejoined any closed population."""
    whole, system = system_of(discrete), _without_disease(discrete, frozenset())
    conserved, state = ConservedTotals(whole), whole.initial_state()
    hosts = whole.unknowns.spread(np.isin(whole.names, system.names))
    start, totals = state * hosts, conserved.of(state)
    if not np.array_equal(conserved.of(start), totals):
        start = conserved.restore(start, totals, along=hosts * (np.abs(start) + 1e-9 * np.abs(state).max()))
        if len(ConservedTotals(system)) > len(conserved):
            warn(
                "the disease-free state depends on the course of the last outbreak. Here the infected of "
                "[initial] are shared out among the other species. Simulate to see where they end up."
            )
    with _blaming_the_hosts():
        return shoot(system, start[hosts], discrete.tolerance)


def _without_disease(discrete: Discretisation, absent: frozenset[str]) -> ReactionDiffusion:
    equations = discrete.equations.without({*discrete.equations.infected, *absent})
    return system_of(replace(discrete, equations=equations))


@contextmanager
def _blaming_the_hosts() -> Iterator[None]:
    try:
        yield
    except SolverError as error:
        raise SolverError(f"without the disease, {error}") from None


def _may_start_from(near: Orbit, system: ReactionDiffusion) -> bool:
    """A species that died out there would never come back here, and one that never moves keeps its start."""
    species = system.discrete.equations.species.values()
    return (
        bool(near.peaks.all())
        and near.system.unknowns.size == system.unknowns.size
        and near.system.discrete.rooms_key == system.discrete.rooms_key
        and all(one.moves for one in species)
    )


def background(
    discrete: Discretisation, absent: frozenset[str], tolerance: float, near: Background | None
) -> Background:
    return Background(disease_free_orbit(discrete, absent, tolerance, near.orbit if near else None))


def endemic_sketch(discrete: Discretisation) -> Sketch | None:
    return sketch_of(discrete, _seeded)


def endemic_orbit(discrete: Discretisation, sketch: Sketch | None) -> tuple[Orbit, Multiplier]:
    """The stable periodic state with the disease: the one that [initial] leads to, if that is known."""
    system = system_of(discrete)
    start = _seeded(system)
    try:
        found = _by_a_sketch(system, start, sketch) if sketch else None
        orbit, multiplier = found or stable(shoot(system, start, discrete.tolerance))
    except (_Oscillating, Unbounded):
        raise
    except SolverError as failure:
        orbit, multiplier = _without_the_transient(system, start, failure)
    if missing(orbit)[np.isin(system.names, discrete.equations.infected)].all():
        raise SolverError(f"[initial] leads to no endemic periodic state: {_why_none(orbit, multiplier)}.")
    return orbit, multiplier


def _by_a_sketch(system: ReactionDiffusion, start: Array, sketch: Sketch) -> tuple[Orbit, Multiplier] | None:
    """None if it leads nowhere."""
    conserved, tolerance = ConservedTotals(system), system.discrete.tolerance
    try:
        state = conserved.restore(sketch.state, conserved.of(start))
        if sketch.forgets:
            orbit = repeated(system, state, tolerance)
            if orbit.mismatch <= tolerance / 2 and not missing(orbit).any():
                # A slow mode can hide in a small mismatch. Only the multiplier shows that there is none.
                orbit, multiplier = stable(orbit)
                if abs(multiplier.value) + multiplier.error <= _QUICK_TO_FADE:
                    return orbit, multiplier
            state = orbit.end
        orbit = shoot(system, state, tolerance, "near")
    except FemEpiError:
        return None
    return None if missing(orbit).any() else stable(orbit)


def _without_the_transient(
    system: ReactionDiffusion, start: Array, failure: SolverError
) -> tuple[Orbit, Multiplier]:
    """By continuation, once the search from `start` has ended in `failure`."""
    if system.discrete.equations.stages or system.discrete.floods:
        raise failure
    try:
        found = stable(continued(system, _reservoir(system, start)))
    except SolverError as error:
        is_news = isinstance(error, _Oscillating) and not isinstance(failure, LongerCycle)
        raise (error if is_news else failure) from None
    if isinstance(failure, LongerCycle):
        warn("this state is stable, but [initial] seems to lead to a longer cycle. Simulate to see.")
    return found


def _why_none(orbit: Orbit, multiplier: Multiplier) -> str:
    """For a state without the disease, which the disease cannot invade."""
    if missing(orbit).all():
        return "the infected die out with the population that hosts them"
    if abs(multiplier.value) + multiplier.error > 1 - _NEUTRAL:
        return "the outbreak burns out, since nothing replaces its hosts"
    return "the outbreak leaves its hosts in another stable state, in which the disease cannot spread"


def stable(orbit: Orbit) -> tuple[Orbit, Multiplier]:
    """`orbit`, or the one that a disturbance leads to from it, as when a uniform state turns patchy."""
    system, tolerance = orbit.system, orbit.system.discrete.tolerance
    for pushes in range(_MOST_PUSHES + 1):
        if system.discrete.equations.infected:
            require_none_lost(orbit)
        orbit, multiplier = stability(orbit, min(10 * tolerance, 0.01))
        if not multiplier.is_unstable:
            return orbit, multiplier
        if multiplier.value.imag or multiplier.value.real < 0:
            raise _oscillating(multiplier, orbit)
        if pushes < _MOST_PUSHES:
            conserved, pushed = orbit.map.conserved, np.abs(orbit.start + _PUSH * multiplier.disturbance)
            orbit = shoot(system, conserved.restore(pushed, conserved.of(orbit.start)), tolerance)
    raise SolverError(
        "no stable periodic state was found: the search keeps returning to an unstable one. Simulate to see."
    )


def _oscillating(multiplier: Multiplier, orbit: Orbit) -> _Oscillating:
    period, value = orbit.system.discrete.motion.period, multiplier.value
    if period and not value.imag:
        size, advice = f"{value.real:.4g}", "repeat every second period: double motion.period"
    else:
        modulus = abs(value) ** (1 if period else 1 / orbit.period)
        size = f"modulus {modulus:.4g}" if modulus > 1.01 else f"modulus 1 + {modulus - 1:.2g}"
        advice = "keep a rhythm of their own. Simulate to see"
    return _Oscillating(
        f"no stable periodic state was found: the one with this period has a Floquet multiplier of {size}. "
        f"Outbreaks may {advice}."
    )


def _reservoir(system: ReactionDiffusion, start: Array) -> Array:
    """`start` with some of every species everywhere, and the same totals."""
    conserved, peaks = ConservedTotals(system), np.abs(system.unknowns.split(start)).max(axis=1)
    hosts = peaks[~np.isin(system.names, system.discrete.equations.infected) & (peaks > 0)]
    level = _SEED * (hosts.min() if len(hosts) else peaks.max())
    return conserved.restore(np.abs(start) + level * system.unknowns.mask, conserved.of(start))


def _seeded(system: ReactionDiffusion) -> Array:
    """The initial state, with a little of every infected species that it lacks, and the same totals."""
    discrete, conserved, initial = system.discrete, ConservedTotals(system), system.initial_state()
    level = _SEED * (np.abs(initial).max() or 1.0)
    rooms = system.unknowns.named(np.broadcast_to(system.mass.factors(np.zeros(1))[0], len(initial)))
    parts = {
        name: level * discrete.unknowns.free[name] * (rooms[name] / rooms[name].max())
        if name in discrete.equations.infected and not w.any()
        else w
        for name, w in system.unknowns.named(initial).items()
    }
    if len(conserved) and not conserved.of(initial).any():
        raise SolverError(
            "the periodic state depends on the size of the population. Give it under [initial]."
        )
    return conserved.restore(system.unknowns.join(parts), conserved.of(initial))
