"""An orbit as the background of a linear problem."""

from dataclasses import dataclass

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.fem.quadrature import Quadrature
from fem_epi.solvers.dynamics.orbit import Orbit


@dataclass(frozen=True, eq=False)
class Background:
    """A periodic state, as the densities that a linearised rate needs."""

    orbit: Orbit

    def __call__(self, name: str, times: Array, quadrature: Quadrature) -> Array:
        orbit, system = self.orbit, self.orbit.system
        # At the time of a pulse, it is the state before.
        values = orbit.densities(name, (times - 1e-13 * orbit.period) % orbit.period, quadrature)
        if (boundary := system.discrete.boundary_sources[name]).holds:
            values += quadrature.values(boundary.lift(times))
        return np.maximum(values, 0)
