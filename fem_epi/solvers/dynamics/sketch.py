"""On a large mesh, the way to a periodic state is first followed on the vertices alone."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import FemEpiError, holding_warnings
from fem_epi.fem.discretisation import Discretisation
from fem_epi.solvers.dynamics.missing import missing
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.dynamics.shooting import ROUGHEST, ends_below_zero, period_map_for, shoot
from fem_epi.solvers.dynamics.system import ReactionDiffusion

# The nodes, in 1, 2 and 3 dimensions, from which a sketch pays.
_WORTHWHILE_NODES = (np.inf, 5_000, 5_000)
_ROUGH = 2e-3
# Dynamics forget their start if a period leaves at most this share of a disturbance.
_FORGETFUL = 0.1
_FIRST_PERIODS = 3


@dataclass(frozen=True, eq=False)
class Sketch:
    # Within a few percent of the periodic state.
    state: Array
    # Whether plain repetition seems the quickest way on.
    forgets: bool


def sketch_of(discrete: Discretisation, seeded: Callable[[ReactionDiffusion], Array]) -> Sketch | None:
    """Of the periodic state that the `seeded` start leads to. None if it does not pay, or fails."""
    space = discrete.space
    if space.degree < 2 or space.size < _WORTHWHILE_NODES[space.dimension - 1]:
        return None
    all_move = all(one.moves for one in discrete.equations.species.values())
    if discrete.equations.stages or discrete.mass.has_rooms or discrete.floods or not all_move:
        return None
    with suppress(FemEpiError), holding_warnings():
        coarse = ReactionDiffusion(discrete.on(space.linear()))
        orbit, forgets = _rough_orbit(coarse, seeded(coarse))
        if not missing(orbit).any():
            return Sketch(_on_all_nodes(ReactionDiffusion(discrete), orbit), forgets)
    return None


def _on_all_nodes(system: ReactionDiffusion, coarse: Orbit) -> Array:
    """The orbit's end, with what settles between the vertices within a step. That spares short steps."""
    step, mask = coarse.steps[-1], system.unknowns.mask
    state, slope = (
        mask * (system.space.from_vertices @ coarse.system.unknowns.split(one).T).T.ravel()
        for one in (step.end, step.end_slope)
    )
    times = step.stage_times[-1:]
    defect = system.rates_at(times)(state[None]) - system.mass(slope[None])
    return np.maximum(state + system.stage_solver(times[0], state, step.size).real(defect[0]), 0)


def _rough_orbit(system: ReactionDiffusion, state: Array) -> tuple[Orbit, bool]:
    """With whether a few periods sufficed."""
    period_map, before = replace(period_map_for(system, state, ROUGHEST), between=np.inf), 0.0
    for _ in range(_FIRST_PERIODS):
        orbit = period_map.orbit(state)
        if ends_below_zero(orbit):
            break
        if orbit.mismatch < _FORGETFUL * before:
            return orbit, True
        state, before = orbit.end, orbit.mismatch
    return shoot(system, state, _ROUGH), False


def repeated(system: ReactionDiffusion, state: Array, tolerance: float) -> Orbit:
    """Period after period, until one closes to half the tolerance or has not forgotten the one before."""
    period_map = period_map_for(system, state, tolerance)
    orbit, before = period_map.orbit(state), np.inf
    while tolerance / 2 < orbit.mismatch < _FORGETFUL * before:
        orbit, before = period_map.orbit(orbit.end, orbit, orbit), orbit.mismatch
    return orbit
