"""One leap towards a periodic state.

With Φ the period map, it solves (1 - θΦ') δ = Φ(w) - w. That is one period of simulation at θ = 0 and
Newton's method at θ = 1, and in between it leaps about 1/(1 - θ) periods ahead.
"""

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.solvers.dynamics.orbit import Orbit, TooCoarse
from fem_epi.solvers.linear.direct import Singular
from fem_epi.solvers.linear.krylov import gmres

# The share of a leap by which the Φ' of an earlier orbit may be expected to miss.
_GUIDE_ERROR = 0.03
# It serves for as long as each leap is at most this share of the one before.
_GUIDED_FALL = 0.25


class Leaps:
    """Near the end, Φ' is taken from an earlier orbit, the guide, which has fewer steps and is linearised."""

    def __init__(self, may_repel: bool) -> None:
        self._may_repel = may_repel
        self._guide: Orbit | None = None
        # The last leap's size, and the most by which any has exceeded its mismatch.
        self._size, self._amplification = np.inf, 1.0

    def from_orbit(self, orbit: Orbit, leap: float) -> tuple[Array, float, bool]:
        """The change for the longest plausible leap up to `leap`, that leap, and whether GMRES converged."""
        mismatch, before = orbit.mismatch, self._size

        def guided_by(guide: Orbit) -> tuple[Array, float, bool]:
            found = _leap(orbit, guide, leap, self._may_repel)
            self._size = orbit.size_of(found[0])
            self._amplification = max(self._amplification, self._size / (mismatch + 1e-300))
            return found

        if self._guide and mismatch <= _GUIDED_FALL * before and self._is_alike(self._guide, orbit):
            found = guided_by(self._guide)
            if (
                found[1:] == (leap, True)
                and self._size <= _GUIDED_FALL * before
                and self._is_alike(self._guide, orbit)
            ):
                return found
        self._guide = orbit
        return guided_by(orbit)

    def _is_alike(self, guide: Orbit, orbit: Orbit) -> bool:
        """Where the state attracts weakly, a small error in Φ' changes the leap by much more."""
        if not guide.can_guide:
            return False
        error = guide.map.tolerance + orbit.size_of(orbit.start - guide.start)
        return error * self._amplification <= _GUIDE_ERROR


def _leap(orbit: Orbit, guide: Orbit, leap: float, may_repel: bool) -> tuple[Array, float, bool]:
    mismatch, cut = orbit.end - orbit.start, 3
    while leap > 3 and _is_plausible(orbit, mismatch):
        try:
            change, solved = _solve_leap(orbit, guide, mismatch, 1 - 1 / leap)
            if _is_plausible(orbit, change) and (may_repel or not _runs_backwards(orbit, change)):
                return change, leap, solved
        except Singular:
            pass
        except TooCoarse:
            guide = guide.refined(np.diff(guide.edges).max() / 4)
        leap, cut = leap / cut, min(2 * cut, 12)
    return mismatch, float(np.clip(leap, 1, 2)), True


def _solve_leap(orbit: Orbit, guide: Orbit, mismatch: Array, theta: float) -> tuple[Array, bool]:
    scales, period = orbit.scales, orbit.period
    solve = guide.mean_jacobian.slow_solver((1 - theta) / period, period)

    def precondition(vector: Array) -> Array:
        """For a mode that decays by exp(-z), 1/(1 - θ exp(-z)) is close to 1 + θ/(1 - θ + z)."""
        vector = orbit.keep_totals(vector)
        return orbit.keep_totals(vector + theta / period * orbit.smoothed(solve, vector))

    right = precondition(mismatch)
    size = orbit.size_of(right)
    # The preconditioner magnifies the response's error as it does the mismatch.
    accuracy = 1e-3 * float(np.clip(orbit.mismatch / (size + 1e-300), 1e-5, 1))

    def operator(scaled: Array) -> Array:
        change = scaled * scales
        return precondition(change - theta * guide.response(change, accuracy)) / scales

    reduction = np.clip(max(size, 0.1 * orbit.map.tolerance / (size + 1e-300)), 0.003, 0.05)
    scaled, solved = gmres(operator, right / scales, reduction, 40)
    return scaled * scales, solved


def _is_plausible(orbit: Orbit, change: Array) -> bool:
    """No species triples, and none collapses unless it is falling anyway."""
    system = orbit.system
    start, end, moved = (
        np.abs(system.unknowns.split(one)) @ system.mass.shares for one in (orbit.start, orbit.end, change)
    )
    after = system.unknowns.split(orbit.start + change) @ system.mass.shares
    fall = np.where(end < start, 0.02, 0.5)
    return bool(((moved <= 2 * start) & (after >= fall * start) | (start == 0) & (end == 0)).all())


def _runs_backwards(orbit: Orbit, change: Array) -> bool:
    """A long leap goes against the dynamics when it heads for an unstable state."""
    first, second = change / orbit.scales, (orbit.end - orbit.start) / orbit.scales
    is_opposed = first @ second < -0.7 * np.linalg.norm(first) * np.linalg.norm(second)
    return bool(is_opposed and np.abs(first).max() > 1e-3)
