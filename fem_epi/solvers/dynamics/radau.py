"""One step of Radau IIA, of order 5, for M y' = f(t, y) (Hairer & Wanner 1996, section IV.8)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fem_epi.arrays import Array

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = np.arange(1, 4)
# From the increments at the nodes to the collocation polynomial's coefficients, and to its slopes there.
_TO_POLYNOMIAL = np.linalg.inv(NODES[:, None] ** _POWERS)
_TO_SLOPES = _POWERS * NODES[:, None] ** (_POWERS - 1) @ _TO_POLYNOMIAL
# In its eigenvectors, the three coupled stages become one real system and one complex one.
_shifts, _vectors = np.linalg.eig(_TO_SLOPES)
_REAL, _COMPLEX = int(np.argmin(np.abs(_shifts.imag))), int(np.argmax(_shifts.imag))
REAL_SHIFT, COMPLEX_SHIFT = float(_shifts[_REAL].real), complex(_shifts[_COMPLEX])
_SPLIT = np.linalg.inv(_vectors)
_MOST_ITERATIONS = 14

# From states (k, n) at k given times to their rates (k, n).
Rates = Callable[[Array], Array]
# The relative size of a change (..., n).
Norm = Callable[[Array], float]


class StageSolver(Protocol):
    """Solves with shift * M / size - J, perhaps roughly."""

    size: float

    def real(self, right: Array) -> Array: ...
    def both(self, real: Array, other: Array) -> tuple[Array, Array]: ...


class System(Protocol):
    def mass(self, states: Array) -> Array: ...
    def rates_at(self, times: Array) -> Rates: ...
    def stage_solver(self, time: float, state: Array, size: float) -> StageSolver: ...
    def norm(self, start: Array, end: Array) -> Norm: ...


@dataclass(frozen=True, eq=False)
class Step:
    time: float
    size: float
    # The times of the stages, kept clear of any jump in the coefficients.
    stage_times: Array
    start: Array
    increments: Array
    solver: StageSolver

    @property
    def end_time(self) -> float:
        return self.time + self.size

    @property
    def stages(self) -> Array:
        return self.start + self.increments

    @property
    def end(self) -> Array:
        return self.start + self.increments[-1]

    @property
    def end_slope(self) -> Array:
        return _TO_SLOPES[-1] @ self.increments / self.size

    @property
    def polynomial(self) -> Array:
        """The coefficients (4, n) of the state, in powers of the share of the step."""
        return np.vstack([self.start, _TO_POLYNOMIAL @ self.increments])

    def at(self, times: Array | float) -> Array:
        shares = (np.asarray(times)[..., None] - self.time) / self.size
        return self.start + (shares**_POWERS @ _TO_POLYNOMIAL) @ self.increments


def collocate(
    system: System,
    rates: Rates,
    solver: StageSolver,
    start: Array,
    size: float,
    guess: Array,
    tolerance: float,
    patient: bool = False,
) -> tuple[Array | None, int]:
    """The increments at the stages, or None if the iteration fails; and how many iterations it took.

    A caller that cannot shorten the step asks it to be `patient`.
    """
    increments, before, norm = guess.copy(), np.inf, None
    for iteration in range(1, 200 if patient else _MOST_ITERATIONS + 1):
        residual = rates(start + increments) - system.mass(_TO_SLOPES @ increments / size)
        real, other = solver.both(_SPLIT[_REAL].real @ residual, _SPLIT[_COMPLEX] @ residual)
        change = _vectors[:, _REAL, None].real * real + 2 * (_vectors[:, _COMPLEX, None] * other).real
        increments += change
        # A species that starts from zero has no size until the iteration has reached it.
        norm = system.norm(start, start + increments[-1]) if norm is None or iteration < 4 else norm
        length = norm(change)
        contraction = length / before if iteration > 1 else 0.5
        stalled = contraction > 0.9 and iteration > 3 and length > tolerance and not patient
        if stalled or not np.isfinite(length):
            break
        if length * min(1.0, contraction / max(1 - contraction, 0.1)) <= tolerance:
            return increments, iteration
        before = length
    return None, iteration


def local_error(system: System, step: Step, start_rate: Array) -> Array:
    """The gap between the rate and the polynomial's slope at the start, with stiff parts filtered out."""
    return step.solver.real(start_rate - system.mass(_TO_POLYNOMIAL[:1] @ step.increments / step.size)[0])
