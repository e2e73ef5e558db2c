"""The critical Stefan coefficient. A larger μ gives a larger region at every time, so it can be bisected."""

import math

import numpy as np

from fem_epi import progress
from fem_epi.errors import InputError, SolverError
from fem_epi.solvers.front.medium import Medium
from fem_epi.solvers.front.outbreak import Outbreak, Snapshot
from fem_epi.solvers.front.region import region_r0
from fem_epi.solvers.front.vanishing import can_prove_vanishing

_MOST_STEPS = 2500
_MOST_UNDECIDED = 3
# In the number of cells. A drift can stretch the region for ever while R0 stays below 1.
_MOST_GROWTH = 50
_MOST_PERIODS = 200
# How far from the given μ the search goes, as a factor.
_REACH = 1e6
# The width of the last bracket over the tolerance. Through seasons, a close call takes far more steps.
_STEADY_WIDTH, _SEASONAL_WIDTH = 100, 4000


def critical_mu(medium: Medium, guess: float) -> tuple[float, float]:
    """μ* and its relative error: half the last bracket, and the distance from a rough solver's μ*."""
    if not medium.has_r0:
        raise InputError("the coefficients change in time, so the critical mu needs motion.period.")
    if region_r0(medium, *medium.ends, medium.starting_cells) >= 1:
        return 0.0, 0.0
    if not can_prove_vanishing(medium):
        raise SolverError(
            "there is no critical mu: nothing proves vanishing if diffusion or drift varies in time."
        )
    if medium.is_steady:
        diffusion, _ = medium.transport(medium.setup.space.interior)
        until, width = 1e7 * np.ptp(medium.ends) ** 2 / diffusion.min(), _STEADY_WIDTH
    else:
        until, width = _MOST_PERIODS * (medium.setup.motion.period or 0), _SEASONAL_WIDTH
    share = min(width * medium.setup.tolerance, 0.02)
    low, high = _bracket(Outbreak(medium, until, True, width / _STEADY_WIDTH), guess, 4, share)
    rough, share = (low + high) / 2, max(share, high / low - 1)
    low, high = _bracket(Outbreak(medium, until, False, width / _STEADY_WIDTH), low, high / low, share)
    middle = (low + high) / 2
    return float(middle), float((high - middle + abs(middle - rough)) / middle)


def _bracket(outbreak: Outbreak, guess: float, factor: float, width: float) -> tuple[float, float]:
    """A μ that vanishes and one that spreads. Steps from `guess` grow until both are known."""
    low, high, mu, undecided = 0.0, np.inf, guess, list[float]()
    while 1 / _REACH < mu / guess < _REACH and len(undecided) < _MOST_UNDECIDED:
        progress.report("finding the critical mu")
        outcome = _outcome(outbreak, mu)
        if outcome == "undecided":
            undecided.append(mu)
        else:
            low, high = (low, mu) if outcome == "spreading" else (mu, high)
        if high <= low * (1 + 1.001 * width):
            break
        undecided = [one for one in undecided if low < one < high]
        # The wider of the two gaps beside any undecided values is narrowed.
        below, above = (low, min(undecided, default=high)), (max(undecided, default=low), high)
        if low == 0 and below[1] < np.inf:
            mu = below[1] / factor
        elif high == np.inf:
            mu = above[0] * factor
        else:
            mu = math.prod(max(below, above, key=lambda gap: gap[1] / gap[0])) ** 0.5
        factor = min(factor**3, 8)
    if not high < 2 * low:
        found = [f"vanishes at mu = {low:.6g}"] * bool(low) + [f"spreads at mu = {high:.6g}"] * (
            high < np.inf
        )
        found += [f"stays undecided at mu = {one:.6g}" for one in undecided[:1]]
        raise SolverError(f"no critical mu was found: the outbreak {' and '.join(found)}.")
    return low, high


def _outcome(outbreak: Outbreak, mu: float) -> str:
    """Runs until it is certain, or until it has cost too much."""
    next_look = 24
    for count, (system, step) in enumerate(outbreak.steps(outbreak.start(mu), outbreak.until), start=1):
        is_last = count > _MOST_STEPS or system.line.cells > _MOST_GROWTH * outbreak.medium.starting_cells
        if count >= next_look or is_last:
            outcome = Snapshot(step.end_time, system, step.end).outcome()
            if outcome != "undecided" or is_last:
                return outcome
            next_look = count + max(12, count // 4)
    return "undecided"
