"""One step of Radau IIA, of order 5, for M y' = f(t, y) (Hairer & Wanner 1996, section IV.8)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from fem_epi._util.arrays import Array

NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])
_POWERS = np.arange(1, 4)
# From the increments at the nodes to the collocation polynomial's coefficients, and to its slopes there.
_TO_POLYNOMIAL = np.linalg.inv(NODES[:, None] ** _POWERS)
_TO_SLOPES = _POWERS * NODES[:, None] ** (_POWERS - 1) @ _TO_POLYNOMIAL
# In its eigenvectors, the three coupled stages become one real system and one complex one.
_shifts, _vectors = np.linalg.eig(_TO_SLOPES)
_REAL, _COMPLEX = int(np.argmin(np.abs(_shifts.imag))), int(np.argmax(_shifts.imag))
REAL_SHIFT, COMPLEX_SHIFT = float(_shifts[_REAL].real), complex(_shifts[_COMPLEX])
_JOIN = np.column_stack([_vectors[:, _REAL].real, _vectors[:, _COMPLEX].real, -_vectors[:, _COMPLEX].imag])
_SPLIT = np.linalg.inv(_JOIN)
_MOST_ITERATIONS = 14
# The share of a step at which its polynomial strays furthest, and what puts the defect there on the scale of
# the defect at the start.
_PROBE = 0.86
_PROBE_WEIGHT = float(np.prod(NODES) / np.prod(np.abs(_PROBE - NODES)))

# From states (k, n) at k given times to their rates (k, n).
Rates = Callable[[Array], Array]
# The relative size of a change (..., n).
Norm = Callable[[Array], float]


class StageSolver(Protocol):
    """Solves with shift * M / size - J, perhaps roughly."""

    @property
    def size(self) -> float: ...
    def real(self, right: Array) -> Array: ...
    def both(self, real: Array, other: Array) -> tuple[Array, Array]: ...


def resized(solver: StageSolver, size: float) -> StageSolver | None:
    """The same factorisation for a step of another size, if it serves. Some solvers can adapt to it."""
    if hasattr(solver, "resized"):
        return solver.resized(size)
    return solver if abs(size / solver.size - 1) < 0.1 else None


def share_factors(first: StageSolver, second: StageSolver) -> bool:
    return getattr(first, "solve", first) is getattr(second, "solve", second)


class Measured(Protocol):
    @property
    def mass(self) -> Rates: ...
    def norm(self, start: Array, end: Array) -> Norm: ...


class System(Measured, Protocol):
    def rates_at(self, times: Array) -> Rates: ...
    def stage_solver(self, time: float, state: Array, size: float) -> StageSolver: ...


@dataclass(frozen=True, eq=False)
class Step:
    time: float
    size: float
    # The times of the stages, kept clear of any jump in the coefficients.
    stage_times: Array
    start: Array
    increments: Array
    solver: StageSolver
    # If a pulse has led to its start: that, and the state before it.
    pulse: Any = None
    before: Array | None = None
    # The stages of fixed duration in which its entrants start a batch of their own.
    opens: frozenset[str] = frozenset()

    # Only a step on boxes loses loads in drying pools, and counts its own new infections.
    lost: ClassVar[float] = 0.0
    infections: ClassVar[Array | None] = None

    @property
    def arrival(self) -> Array:
        """The state at its time. That is from before any pulse."""
        return self.start if self.before is None else self.before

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
        return self.start + self.parts_at(times) @ self.increments

    def parts_at(self, times: Array | float) -> Array:
        """How much of each increment the state holds."""
        return ((np.asarray(times)[..., None] - self.time) / self.size) ** _POWERS @ _TO_POLYNOMIAL

    def joined(self, later: "Step", system: System) -> "Step":
        """One step through the states of this and the next."""
        size = later.end_time - self.time
        times = np.clip(self.time + size * NODES, self.stage_times[0], later.stage_times[-1])
        stages = np.array([(self if time < later.time else later).at(time) for time in times])
        solver = resized(self.solver, size) or system.stage_solver(times[1], stages[1], size)
        return replace(self, size=size, stage_times=times, increments=stages - self.start, solver=solver)

    def split(self, count: int, system: System, spare: StageSolver | None = None) -> list["Step"]:
        """The same polynomial as `count` equal steps. A `spare` solver may save making one."""
        size, steps = self.size / count, []
        solver = resized(self.solver, size) or (spare and resized(spare, size))
        solver = solver or system.stage_solver(self.stage_times[1], self.stages[1], size)
        for time in self.time + size * np.arange(count):
            start, times = self.at(time), np.minimum(time + size * NODES, self.stage_times[-1])
            steps.append(Step(time, size, times, start, self.at(time + size * NODES) - start, solver))
        return [replace(steps[0], pulse=self.pulse, before=self.before, opens=self.opens), *steps[1:]]


def collocate(
    system: Measured,
    rates: Rates,
    solver: StageSolver,
    start: Array,
    size: float,
    guess: Array,
    tolerance: float,
    norm: Norm | None = None,
) -> tuple[Array | None, int]:
    """The increments at the stages, or None if the iteration fails; and how many iterations it took.

    A caller that brings its own `norm` cannot shorten the step, so the iteration is more patient.
    """
    increments, before, patient = guess.copy(), np.inf, norm is not None
    for iteration in range(1, (4 if patient else 1) * _MOST_ITERATIONS + 1):
        residual = rates(start + increments) - system.mass(_TO_SLOPES / size @ increments)
        parts = _SPLIT @ residual
        real, other = solver.both(parts[0], parts[1] + 1j * parts[2])
        change = _JOIN @ [real, other.real, other.imag]
        increments += change
        # A species that starts from zero has no size until the iteration has reached it.
        if norm is None or (before > 0.1 and not patient):
            norm = system.norm(start, start + increments[-1])
        length = norm(change)
        contraction = length / before if iteration > 1 else 0.5
        stalled = contraction > 0.9 and iteration > (12 if patient else 3) and length > tolerance
        if stalled or not np.isfinite(length):
            break
        if length * min(1.0, contraction / max(1 - contraction, 0.1)) <= tolerance:
            return increments, iteration
        before = length
    return None, iteration


def collocate_adjoint(
    mass: Rates,
    rates: Rates,
    solver: StageSolver,
    loads: Array,
    guess: Array,
    is_small: Callable[[Array], bool],
) -> tuple[Array, Array] | None:
    """The transpose of a linear step, whose `rates` and `solver` are transposed already.

    `loads` is what a unit of each increment is worth. Returns what a unit of each stage's rate is then worth,
    and a unit of the state at the start, through the increments. None if the iteration fails.
    """
    slopes, worth = _TO_SLOPES.T / solver.size, guess.copy()
    for _ in range(6 * _MOST_ITERATIONS):
        parts = _JOIN.T @ (loads + rates(worth) - mass(slopes @ worth))
        real, other = solver.both(parts[0], parts[1] - 1j * parts[2])
        change = _SPLIT.T @ [real, other.real, -other.imag]
        worth += change
        if is_small(change):
            return worth, mass(slopes.sum(axis=0)[None] @ worth)[0] - loads.sum(axis=0)
    return None


def end_error(system: System, step: Step, start_rate: Array) -> Array:
    """The gap between the rate and the polynomial's slope at the start, with stiff parts filtered out."""
    return step.solver.real(_defect(system, step, 0, start_rate))


def inner_error(system: System, step: Step, rates_at: Callable[[Array], Rates]) -> Array:
    """The same gap inside. Stiff species end a step of any size in the right place, but may stray before."""
    time = step.time + _PROBE * step.size
    rate = rates_at(np.clip([time], *step.stage_times[::2]))(step.at(time)[None])[0]
    return _PROBE_WEIGHT * step.solver.real(_defect(system, step, _PROBE, rate))


def _defect(system: System, step: Step, share: float, rate: Array) -> Array:
    slope = _POWERS * share ** (_POWERS - 1) @ _TO_POLYNOMIAL / step.size @ step.increments
    return rate - system.mass(slope[None])[0]
