"""The disease-free and the endemic periodic states."""

from dataclasses import dataclass, replace

import numpy as np

from fem_epi.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.fem.setup import Setup
from fem_epi.fem.sites import Sites
from fem_epi.solvers.dynamics.floquet import largest_multiplier
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.dynamics.shooting import shoot
from fem_epi.solvers.dynamics.system import ReactionDiffusion
from fem_epi.solvers.dynamics.totals import ConservedTotals

# An infected species with no initial density starts at this share of the others.
_SEED = 0.01


@dataclass(frozen=True, eq=False)
class Background:
    """The disease-free state, as the densities that the linearisation needs."""

    orbit: Orbit

    def __call__(self, name: str, times: Array, sites: Sites) -> Array:
        orbit, system = self.orbit, self.orbit.system
        phases = times % orbit.period
        indices, values = orbit.step_index(phases), np.empty((len(times), *sites.weights.shape))
        for index in np.unique(indices):
            step, chosen = orbit.steps[index], indices == index
            polynomial = sites.values(system.split(step.polynomial)[:, system.names.index(name)])
            shares = (phases[chosen] - step.time) / step.size
            values[chosen] = np.tensordot(np.vander(shares, 4, increasing=True), polynomial, axes=1)
        return np.maximum(values, 0) / system.volume_factor(times)[:, None, None]


def disease_free_orbit(
    setup: Setup, absent: frozenset[str], tolerance: float, near: Orbit | None = None
) -> Orbit:
    """What the species other than the infected and the `absent` settle to. `near` is a close guess."""
    system = ReactionDiffusion(
        replace(setup, equations=setup.equations.without({*setup.equations.infected, *absent}))
    )
    state, leap = system.initial_state(), 1.0
    if near is not None and near.system.names == system.names:
        conserved = ConservedTotals(system)
        state, leap = conserved.restore(near.start * system.setup.free_nodes, conserved.of(state)), 1e4
    try:
        return shoot(system, state, tolerance, leap)
    except SolverError as error:
        raise SolverError(f"without the disease, {error}") from None


def background(setup: Setup, absent: frozenset[str], near: Background | None = None) -> Background:
    orbit = disease_free_orbit(setup, absent, setup.tolerance / 10, near.orbit if near else None)
    # Between the ends of a step the state is less accurate, and R0 samples it there.
    closer = min(orbit.tolerance, max(setup.tolerance / 1000, 1e-12))
    return Background(Orbit(orbit.system, orbit.conserved, orbit.schedule, orbit.start, closer))


def endemic_orbit(setup: Setup) -> tuple[Orbit, float, float]:
    """The stable periodic state with the disease, its largest multiplier, and that multiplier's error."""
    system = ReactionDiffusion(setup)
    orbit = shoot(system, _seeded(system), setup.tolerance)
    if not any(
        peak for name, peak in zip(system.names, orbit.peaks, strict=True) if name in setup.equations.infected
    ):
        raise SolverError(
            "there is no endemic periodic state: the infected die out with the population that hosts them."
        )
    multiplier, error = largest_multiplier(orbit, 10 * setup.tolerance)
    if multiplier - error > 1:
        raise SolverError(
            f"there is no stable periodic state: the one found has a Floquet multiplier of {multiplier:.4g}. "
            "Outbreaks may repeat only every few periods, or never. Simulate to see."
        )
    return orbit, multiplier, error


def _seeded(system: ReactionDiffusion) -> Array:
    """The initial state, with a little of every infected species that it lacks, and the same totals."""
    setup, conserved, initial = system.setup, ConservedTotals(system), system.initial_state()
    level = _SEED * (np.abs(initial).max() or 1.0)
    parts = [
        level * setup.free[name] if name in setup.equations.infected and not w.any() else w
        for name, w in system.named(initial).items()
    ]
    if len(conserved) and not conserved.of(initial).any():
        raise SolverError(
            "the periodic state depends on the size of the population. Give it under [initial]."
        )
    return conserved.restore(np.concatenate(parts), conserved.of(initial))
