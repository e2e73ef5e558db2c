"""The largest Floquet multiplier of a periodic orbit. The 1s that conserved totals add are left out."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.solvers.dynamics.cooperative import cooperative_multiplier
from fem_epi.solvers.dynamics.orbit import Orbit, TooCoarse
from fem_epi.solvers.linear.krylov import SMALL_VALUE, dominant

_MOST_PRODUCTS = 60
_MOST_HALVINGS = 8
_FEWEST_STEPS, _MOST_STEADY_STEPS = 8, 32
# Radau's method damps what it does not resolve. So a step spans at most so many radians, and e-foldings.
_MOST_RADIANS, _MOST_FOLDINGS = 1.5, 8
# An oscillation that fades by more e-foldings in a period is left to the check on halved steps.
_FADED = 7
_SAMPLED_POINTS = 500
# The nodes, in 1, 2 and 3 dimensions, past which a product is dear.
_DEAR_NODES = (np.inf, 3_000, 0)
# Past this a multiplier shows only that the state is unstable. Its digits and its sign are not sought.
_EXPLOSIVE = 1e6


@dataclass(frozen=True, eq=False)
class Multiplier:
    value: complex
    # Absolute.
    error: float
    # The disturbance at t = 0 that it multiplies, of about the state's size. A stable orbit's may be zero.
    disturbance: Array

    def modulus_over(self, periods: float) -> tuple[float, float]:
        """The factor over that many periods, and its error."""
        modulus = abs(self.value) ** periods
        return modulus, (abs(self.value) + self.error) ** periods - modulus

    @property
    def is_unstable(self) -> bool:
        return abs(self.value) - self.error > 1 + 1e-6


def stability(orbit: Orbit, tolerance: float) -> tuple[Orbit, Multiplier]:
    """`orbit` with its multiplier. A steady one is lengthened if its span is too short to show a trend."""
    found = largest_multiplier(orbit, tolerance)
    trend = abs(abs(found.value) - 1) + found.error
    if orbit.system.discrete.motion.period or trend > min(100 * tolerance, 0.01):
        return orbit, found
    span = orbit.period * 0.1 / max(trend, 1e-5)
    while _steps_over(orbit, span) > _MOST_STEADY_STEPS and span > orbit.period:
        span /= 2
    if span < 3 * orbit.period:
        return orbit, found
    orbit = replace(orbit.map, schedule=orbit.system.discrete.schedule(span)).orbit(orbit.start, None, orbit)
    return orbit, largest_multiplier(orbit, tolerance)


def largest_multiplier(orbit: Orbit, tolerance: float) -> Multiplier:
    if len(orbit.map.conserved) >= orbit.system.unknowns.mask.sum():
        # Every disturbance would change a total.
        return Multiplier(0, 0.0, 0 * orbit.start)
    if known := cooperative_multiplier(orbit, tolerance):
        return Multiplier(*known, 0 * orbit.start)
    return _by_arnoldi(orbit, tolerance)


def _by_arnoldi(orbit: Orbit, tolerance: float) -> Multiplier:
    scales, vector = orbit.scales, _first_disturbance(orbit)
    longest, found = orbit.period / _steps_over(orbit, orbit.period), None
    orbit = orbit.refined(longest)
    # The multiplier needs fewer digits than the state. Where products are dear and many, that is worth a try.
    is_dear = orbit.system.space.size > _DEAR_NODES[orbit.system.space.dimension - 1] and tolerance < 1e-3
    pair = _longer_steps(orbit, longest) if is_dear else None
    gains, slacks = list[float](), list[float]()

    def response(of: Orbit, scaled: Array) -> Array:
        progress.report("Floquet multiplier")
        if np.iscomplexobj(scaled):
            return response(of, scaled.real) + (1j * response(of, scaled.imag) if scaled.imag.any() else 0)
        # A small multiplier needs fewer digits.
        slack = max(SMALL_VALUE / max(gains, default=1), 1) * max(slacks, default=1)
        image = of.response(scaled * scales, min(0.1 * tolerance * slack, 0.003)) / scales
        gains.append(float(np.linalg.norm(image) / np.linalg.norm(scaled)) + 1e-300)
        return image

    for _ in range(_MOST_HALVINGS):
        # The steps were chosen for the orbit, and a disturbance may change faster than it does.
        coarse, orbit = pair or (orbit, orbit.refined(np.diff(orbit.edges) / 2))
        pair = None
        slacks.clear()
        try:
            start = vector.real + vector.imag
            value, vector, residual = dominant(
                partial(response, coarse), start, tolerance, _MOST_PRODUCTS, slacks
            )
            slacks.clear()
            finer = complex(np.vdot(vector, response(orbit, vector)))
        except TooCoarse:
            continue
        shape = (vector / vector[np.argmax(np.abs(vector))]).real
        if min(abs(value), abs(finer)) > _EXPLOSIVE:
            return Multiplier(_EXPLOSIVE, 0.0, shape * scales)
        halving = abs(finer - value)
        found = Multiplier(value, float(residual + 2 * halving), shape * scales)
        if halving <= max(tolerance * max(abs(value), SMALL_VALUE), residual):
            break
    if found is None:
        raise SolverError("the Floquet multiplier did not converge. Lower solver.tolerance.")
    return found


def _longer_steps(orbit: Orbit, longest: float) -> tuple[Orbit, Orbit] | None:
    """The orbit on about half as many steps, and on two for each of those."""
    longer, sizes = orbit.coarsened(longest), np.diff(orbit.edges)
    if len(longer.steps) > 0.7 * len(orbit.steps):
        return None
    return longer, orbit.refined(np.where([step in longer.steps for step in orbit.steps], sizes / 2, sizes))


def _steps_over(orbit: Orbit, span: float) -> float:
    """A calm orbit takes long steps, on which a fast oscillation or fast growth would pass unseen."""
    radians, foldings = _local_change(orbit, span)
    return max(_FEWEST_STEPS, radians / _MOST_RADIANS, foldings / _MOST_FOLDINGS)


def _local_change(orbit: Orbit, span: float) -> tuple[float, float]:
    """How far the reactions alone could turn a lasting disturbance in `span`, and how far grow it."""
    count, weights = len(orbit.system.names), orbit.system.space.quadrature.weights
    points = np.random.default_rng(0).permutation(weights.size)[:_SAMPLED_POINTS]
    local = np.zeros((len(points), count, count))
    for (row, column), values in orbit.mean_jacobian.local.items():
        local[:, row, column] = span * values.ravel()[points]
    exponents = np.linalg.eigvals(local)
    radians = np.abs(exponents.imag[exponents.real > -_FADED]).max(initial=0)
    # Diffusion can set free a species that only the others hold back, as in a Turing pattern.
    return float(radians), float(max(exponents.real.max(), np.einsum("pii->pi", local).max()))


def _first_disturbance(orbit: Orbit) -> Array:
    """It leans towards the slowest modes, but holds any that are fast without fading."""
    slow, fastest = _smooth_noise(orbit, 0.05), max(_local_change(orbit, orbit.period))
    return slow + 0.03 * _smooth_noise(orbit, 2 * fastest) if fastest > 1 else slow


def _smooth_noise(orbit: Orbit, cutoff: float) -> Array:
    """A scaled disturbance with no symmetry, and little of the modes whose exponents are past `cutoff`."""
    scales = orbit.scales
    solve = orbit.mean_jacobian.slow_solver(cutoff / orbit.period, orbit.period / max(cutoff, 1))
    noise = np.random.default_rng(0).standard_normal(len(scales))
    for _ in range(3):
        noise = orbit.keep_totals(orbit.smoothed(solve, noise * scales)) / scales
        noise /= np.abs(noise).max()
    return noise
