"""A test that proves an outbreak will vanish.

Take a wider region on which the infected decay, and z > 0 with L*z ≤ 0 there. While the fronts stay inside it,
∫ z u plus the integral of z D / μ over the ground that they have gained cannot rise. So if ∫ z u is smaller
now than that integral over either margin, the fronts never leave, and the infected die out.
"""

import numpy as np

from fem_epi.arrays import Array
from fem_epi.fem.sites import Sites
from fem_epi.solvers.front.medium import Medium
from fem_epi.solvers.front.region import FixedRegion
from fem_epi.solvers.front.stefan import Stefan

# The margins tried, as shares of the region's length.
_MARGINS = 2.0 ** np.arange(2, -14, -1)
_MOST_CELLS = 2000
# The share of the bound that may be used. The rest covers the discretisation.
_SAFETY = 0.9


def must_vanish(system: Stefan, state: Array) -> bool:
    medium = system.medium
    if medium.varies([medium.species.diffusion, medium.drift]) or not (
        medium.is_steady or medium.setup.motion.period
    ):
        return False
    left, right = (float(end) for end in system.ends(state))

    def weight(margin: float, nonlinear: bool) -> tuple[FixedRegion, Array | None]:
        region = FixedRegion(medium, 0 if medium.radial else left - margin, right + margin, _MOST_CELLS)
        return region, region.shrinking_weight(_growth_bound(medium, region.space.interior, nonlinear))

    def is_proved(margin: float, nonlinear: bool) -> bool:
        region, z = weight(margin, nonlinear)
        return z is not None and _is_trapped(system, state, region, z, margin)

    # Bisect for the widest margin on which the infected still decay.
    margins, wide, narrow = (right - left) * _MARGINS, -1, len(_MARGINS)
    while narrow - wide > 1:
        middle = (wide + narrow) // 2
        wide, narrow = (middle, narrow) if weight(margins[middle], False)[1] is None else (wide, middle)
    # The bound for all densities costs more, so the one for small densities goes first.
    return any(
        is_proved(margin, False) and is_proved(margin, True) for margin in margins[narrow : narrow + 6 : 2]
    )


def _growth_bound(medium: Medium, sites: Sites, nonlinear: bool) -> Array:
    """The largest f/u over the seasons, and if `nonlinear` over all densities."""
    times = np.zeros(1) if medium.is_steady else np.linspace(0, medium.setup.motion.period or 0, 129)
    bound = medium.sample(sum(medium.linear_rates), sites, times, "infection").max(axis=0)
    densities = np.geomspace(1e-12, 1e12, 193)[:, None, None]
    for time in times[::8] if nonlinear else ():
        bound = np.maximum(bound, np.nanmax(medium.rate(sites, densities, time) / densities, axis=0))
    return bound


def _is_trapped(system: Stefan, state: Array, region: FixedRegion, z: Array, margin: float) -> bool:
    left, right = system.ends(state)
    own, wide, radial = system.space.interior, region.space.interior, system.medium.radial
    start = 0 if radial else left - margin
    x = np.concatenate([[start], wide.points[0].ravel(), [right + margin]])
    weight = np.concatenate([[z.flat[0] if radial else 0], z.ravel(), [0]])
    populations = np.maximum(own.values(system.populations(state)), 0)
    load = (own.weights * populations * np.interp(left + (right - left) * own.points[0], x, weight)).sum()
    shares = (np.arange(64) + 0.5) / 64
    for ground in [right + margin * shares] + ([] if radial else [left - margin * shares]):
        diffusion = np.interp(ground, x[1:-1], region.diffusion.ravel())
        cost = margin * np.mean(np.interp(ground, x, weight) * diffusion * ground**radial) / system.mu
        if not load < _SAFETY * cost:
            return False
    return True
