"""The largest Floquet multiplier of a periodic orbit. Those of exactly 1 from conserved totals are left out."""

import numpy as np

from fem_epi import progress
from fem_epi.arrays import Array
from fem_epi.solvers.dynamics.krylov import dominant
from fem_epi.solvers.dynamics.orbit import Orbit

_MOST_PRODUCTS = 60
_MOST_HALVINGS = 5
_FEWEST_STEPS = 8


def largest_multiplier(orbit: Orbit, tolerance: float) -> tuple[float, float]:
    """Its modulus, and an estimate of its absolute error."""
    if np.diff(orbit.edges).max() > orbit.period / _FEWEST_STEPS:
        orbit = orbit.with_stops(np.linspace(0, orbit.period, _FEWEST_STEPS + 1))
    scales, accuracy = orbit.scales, 0.03 * tolerance
    vector = _smooth_noise(orbit) / scales

    def response(of: Orbit, scaled: Array) -> Array:
        progress.report("Floquet multiplier")
        if np.iscomplexobj(scaled):
            return response(of, scaled.real) + (1j * response(of, scaled.imag) if scaled.imag.any() else 0)
        return of.response(scaled * scales, accuracy) / scales

    for _ in range(_MOST_HALVINGS):
        value, vector, residual = dominant(
            lambda scaled, of=orbit: response(of, scaled),  # type: ignore[misc]
            vector.real + vector.imag,
            tolerance,
            _MOST_PRODUCTS,
        )
        # The steps were chosen for the orbit, and a disturbance may change faster than it does.
        orbit = orbit.with_stops(np.concatenate([orbit.edges, (orbit.edges[:-1] + orbit.edges[1:]) / 2]))
        halving = abs(np.vdot(vector, response(orbit, vector)) - value)
        if halving <= max(tolerance * max(abs(value), 1e-3), residual):
            break
    return abs(value), float(residual + 2 * halving)


def _smooth_noise(orbit: Orbit) -> Array:
    """A disturbance with no symmetry, which leans towards the slowest modes."""
    system = orbit.system
    solve = orbit.mean_jacobian.shifted_solver(0.05 / orbit.period)
    noise = np.random.default_rng(0).standard_normal(len(orbit.start)) * orbit.scales
    for _ in range(3):
        noise = orbit.keep_totals(solve(system.mass(noise[None])[0]))
        noise /= np.abs(noise / orbit.scales).max()
    return noise
