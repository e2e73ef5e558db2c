"""The largest multiplier of an orbit along which no species harms another.

A disturbance then keeps its sign, as a few infected do. So the slowest to fade is a principal eigenfunction,
which the solvers for R0 find far sooner than a march through several periods would.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_epi.errors import FemEpiError, holding_warnings
from fem_epi.fem.terms import Term
from fem_epi.model.symbols import Density, densities
from fem_epi.solvers.dynamics.background import Background
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.principal import Workspace, principal
from fem_epi.solvers.linear.krylov import SMALL_VALUE

# The nodes, in 1, 2 and 3 dimensions, from which this way pays.
_WORTHWHILE_NODES = (np.inf, 3_000, 2_000)
_MOST_TRIES = 3
_GUIDING_STATES = 12


def cooperative_multiplier(orbit: Orbit, tolerance: float) -> tuple[float, float] | None:
    """With its absolute error. None if this way does not apply, does not pay, or fails."""
    discrete, space = orbit.system.discrete, orbit.system.space
    if space.size < _WORTHWHILE_NODES[space.dimension - 1] or len(orbit.map.conserved):
        return None
    if discrete.equations.pulses or discrete.equations.stages or discrete.floods:
        return None
    if any(one.drifts for one in discrete.equations.species.values()):
        # Those solvers would mostly march too.
        return None
    # The slowest disturbance is much like the orbit itself.
    states = np.array(
        [orbit.at(time) for time in np.arange(_GUIDING_STATES) / _GUIDING_STATES * orbit.period]
    )
    guide = orbit.system.unknowns.named(states.T)
    # The growth rate's error is relative, and most multipliers are a few e-folds below 1.
    goal, workspace = tolerance / 5, Workspace(guide=guide)
    with suppress(FemEpiError), holding_warnings():
        for _ in range(_MOST_TRIES):
            growth = principal(_disturbances_of(orbit, goal), 1.0, workspace)
            if growth.search is None or growth.value > 0:
                return None
            value = float(np.exp(growth.value * orbit.period))
            error = value * float(np.expm1(growth.error * growth.search.projected.unit * orbit.period))
            if error <= (allowed := tolerance * max(value, SMALL_VALUE)):
                return value, error
            goal = growth.error * allowed / error / 2
    return None


def _disturbances_of(orbit: Orbit, tolerance: float) -> Linearised:
    """What one species does to another counts as infection, and raises wherever it is negative."""
    discrete = replace(orbit.system.discrete.around(Background(orbit)), tolerance=tolerance)
    species = discrete.equations.species
    terms = [term for name in species for term in discrete.transport[name]]
    for row, one in species.items():
        for column in sorted(densities(one.rate)):
            rate = one.room * one.rate.diff(Density(column)) * one.capacity / species[column].capacity
            checked = discrete.coefficient(rate, f"species.{row}", "" if row == column else "It does harm.")
            terms.append(Term(row, column, "reaction" if row == column else "infection", checked))
    return Linearised(discrete, tuple(species), terms, {})
