"""In a large 3D body, the way to a periodic state is first followed on the mesh's vertices alone."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import FemEpiError, holding_warnings
from fem_epi.fem import reference
from fem_epi.fem.space import Space
from fem_epi.solvers.dynamics.missing import missing
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.dynamics.shooting import shoot
from fem_epi.solvers.dynamics.system import ReactionDiffusion
from fem_epi.solvers.dynamics.totals import ConservedTotals

_WORTHWHILE_NODES = 5_000
_ROUGH = 2e-3


def orbit_from_vertices(
    system: ReactionDiffusion, start: Array, seeded: Callable[[ReactionDiffusion], Array]
) -> Orbit | None:
    """The periodic orbit that `start` leads to. None if this way does not pay, or fails."""
    discrete, space = system.discrete, system.space
    if space.dimension < 3 or space.degree < 2 or space.is_flat or space.size < _WORTHWHILE_NODES:
        return None
    all_move = all(one.moves for one in discrete.equations.species.values())
    if discrete.equations.stages or discrete.mass.has_rooms or discrete.floods or not all_move:
        return None
    with suppress(FemEpiError):
        with holding_warnings():
            coarse = ReactionDiffusion(
                discrete.on(Space(space.domain, reference.lagrange(space.domain.mesh, 1)))
            )
            orbit = shoot(coarse, seeded(coarse), _ROUGH)
        if not missing(orbit).any():
            fine = (space.from_vertices @ coarse.unknowns.split(orbit.start).T).T.ravel()
            conserved = ConservedTotals(system)
            state = conserved.restore(np.maximum(fine, 0) * system.unknowns.mask, conserved.of(start))
            orbit = shoot(system, state, discrete.tolerance, "near")
            return None if missing(orbit).any() else orbit
    return None
