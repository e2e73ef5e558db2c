"""The critical Stefan coefficient. A larger μ gives a larger region at every time, so it can be bisected."""

import numpy as np

from fem_epi import progress
from fem_epi.errors import InputError, SolverError
from fem_epi.solvers.front.medium import Medium
from fem_epi.solvers.front.outbreak import Outbreak, Snapshot
from fem_epi.solvers.front.region import region_r0
from fem_epi.solvers.front.vanishing import can_prove_vanishing

_MOST_STEPS = 5000
_MOST_PERIODS = 500
# How far from the given μ the search goes, as a factor.
_REACH = 1e6
# The width of the last bracket, as a multiple of the tolerance.
_WIDTH = 100


def critical_mu(medium: Medium, guess: float) -> tuple[float, float]:
    """μ* and its relative error: half the last bracket, and the distance from a rough solver's μ*."""
    if not medium.has_r0:
        raise InputError("the coefficients change in time, so the critical mu needs motion.period.")
    if region_r0(medium, *medium.ends) >= 1:
        return 0.0, 0.0
    if not can_prove_vanishing(medium):
        raise SolverError(
            "no critical mu can be found: with a seasonal diffusion or drift, nothing proves vanishing."
        )
    diffusion, _ = medium.transport(medium.setup.space.interior)
    period, width = medium.setup.motion.period, _WIDTH * medium.setup.tolerance
    until = (
        _MOST_PERIODS * period
        if period and not medium.is_steady
        else 1e7 * np.ptp(medium.ends) ** 2 / diffusion.min()
    )
    rough = np.mean(_bracket(Outbreak(medium, until, rough=True), guess, 4, width))
    low, high = _bracket(Outbreak(medium, until), rough * (1 - 0.49 * width), 1 + 0.98 * width, width)
    middle = (low + high) / 2
    return float(middle), float((high - middle + abs(middle - rough)) / middle)


def _bracket(outbreak: Outbreak, guess: float, factor: float, width: float) -> tuple[float, float]:
    """Steps away from `guess` by growing factors until the outcome changes, then bisects."""
    low, high, mu = 0.0, np.inf, guess
    while not high - low <= width * low:
        progress.report("finding the critical mu")
        outcome = _outcome(outbreak, mu) if 1 / _REACH < mu / guess < _REACH else "undecided"
        if outcome == "undecided":
            known = [f"vanishes at mu = {low:.6g}"] * bool(low) + [f"spreads at mu = {high:.6g}"] * (
                high < np.inf
            )
            found = " and ".join(known) or f"stays undecided at mu = {mu:.6g}"
            raise SolverError(f"no critical mu was found. The outbreak {found}, and no more could be proved.")
        low, high = (low, mu) if outcome == "spreading" else (mu, high)
        mu = low * factor if high == np.inf else high / factor if low == 0 else (low * high) ** 0.5
        factor = min(factor**3, 8)
    return low, high


def _outcome(outbreak: Outbreak, mu: float) -> str:
    """Runs until it is certain."""
    next_look = 8
    for count, (system, step) in enumerate(outbreak.steps(outbreak.start(mu), outbreak.until), start=1):
        if count >= next_look:
            outcome, next_look = (
                Snapshot(step.end_time, system, step.end).outcome(),
                count + max(8, count // 4),
            )
            if outcome != "undecided" or count > _MOST_STEPS:
                return outcome
    return "undecided"
