"""Chooses the steps: error control, reuse of factorisations, and landing on jumps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_epi.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.solvers.dynamics.radau import NODES, StageSolver, Step, System, collocate, local_error
from fem_epi.solvers.linear import Singular

# A step may grow by this factor before a new factorisation is worth it.
_WORTH_GROWING = 1.3
_SLOW_ITERATIONS = 7
_HUGE = 1e150
_MOST_STEPS = 2_000_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """What the coefficients demand of the steps. Both arrays run from 0 to the end."""

    # Steps end on these.
    stops: Array
    # A step reaches no further than the second of these that lies ahead, so that it misses no pulse.
    edges: Array

    def reach(self, time: float) -> float:
        return float(
            self.edges[min(np.searchsorted(self.edges, time, side="right") + 1, len(self.edges) - 1)]
        )

    def stopping_at(self, times: Array) -> "Schedule":
        gaps = np.abs(times[:, None] - self.stops).min(axis=1)
        return replace(self, stops=np.union1d(self.stops, times[gaps > 1e-9 * self.stops[-1]]))


class Stepper:
    def __init__(
        self, system: System, tolerance: float, settle: Callable[[Array], Array] | None = None
    ) -> None:
        """`settle` corrects the state after each step."""
        self._system, self._settle = system, settle
        # The estimate is of order 3 and the method of order 5, so the estimate may be the larger.
        self._allowed = 0.1 * tolerance ** (2 / 3)
        self._newton_tolerance = max(0.02 * tolerance, 1e-14)
        self._solver: StageSolver | None = None

    def march(
        self, state: Array, schedule: Schedule, start: float, end: float, size: float = 0
    ) -> Iterator[Step]:
        """The steps from `start` to `end`. The first tries `size`, if one is given."""
        inner = schedule.stops[(schedule.stops > start) & (schedule.stops < end)]
        first_size, count = float(np.abs(state).max()), 0
        for begin, finish in zip([start, *inner], [*inner, end], strict=True):
            for step in self._smooth_piece(state, schedule, begin, finish, size, first_size):
                yield step
                count += 1
                if count > _MOST_STEPS:
                    raise SolverError(
                        f"stopped at t = {step.time:.6g} after {count:,} steps. Raise solver.tolerance."
                    )
            state, size = step.end, 2 * step.size

    def _smooth_piece(
        self, state: Array, schedule: Schedule, time: float, end: float, size: float, first_size: float
    ) -> Iterator[Step]:
        system = self._system
        margin = min(2e-11 * schedule.stops[-1], (end - time) / 9)
        window = time + margin, end - margin
        rate = system.rates_at(np.array(window[:1]))(state[None])[0]
        size = size or self._first_size(state, rate, window)
        last: Step | None = None
        while end - time > margin:
            size = min(size, schedule.reach(time + margin) - time)
            if end - time < 2.01 * size:
                size = (end - time) / (1 if end - time < 1.05 * size else 2)
            stage_times = np.clip(time + size * NODES, *window)
            with np.errstate(all="ignore"):
                step, error = self._attempt(state, rate, time, size, stage_times, last)
            factor = float(np.clip(0.9 * max(error, 1e-10) ** -0.25, 0.1, 8)) if np.isfinite(error) else 0.4
            if step is None or error > 1:
                size *= factor
                if size < max(1e-14 * time, 1e-40 * end):
                    raise _cannot_go_on(time, float(np.abs(state).max()) > 1e4 * first_size)
                continue
            if self._settle is not None:
                step.increments[-1] = self._settle(step.end) - state
            yield step
            state, time, last = step.end, step.end_time, step
            rate = system.mass(step.end_slope[None])[0]
            size *= 1 if 0.93 <= factor <= _WORTH_GROWING else factor
            if np.abs(state).max() > _HUGE:
                raise _cannot_go_on(time, blown_up=True)

    def _first_size(self, state: Array, rate: Array, window: tuple[float, float]) -> float:
        """A twentieth of the time in which the state would change by its own size."""
        span = window[1] - window[0]
        weights = np.abs(self._system.mass(np.ones((1, len(state))))[0])
        speed = self._system.norm(state, state)(rate / (weights + weights.mean()))
        return (
            float(np.clip(0.05 / (speed + 1e-300), 1e-9 * span, span / 8)) if np.isfinite(speed) else span / 8
        )

    def _attempt(
        self, state: Array, rate: Array, time: float, size: float, stage_times: Array, last: Step | None
    ) -> tuple[Step | None, float]:
        """A step with its error over the error allowed."""
        system = self._system
        rates = system.rates_at(stage_times)
        extrapolate = last is not None and size < 3 * last.size
        guess = last.at(time + size * NODES) - state if last and extrapolate else np.zeros((3, len(state)))
        reusable = self._solver is not None and abs(size / self._solver.size - 1) < 0.1
        for fresh in (False, True) if reusable else (True,):
            try:
                if fresh or self._solver is None:
                    self._solver = system.stage_solver(stage_times[1], state + guess[1], size)
            except Singular:
                break
            solver = self._solver
            increments, iterations = collocate(
                system, rates, solver, state, size, guess, self._newton_tolerance
            )
            if increments is not None:
                if iterations >= _SLOW_ITERATIONS:
                    self._solver = None
                step = Step(time, size, stage_times, state, increments, solver)
                return step, self._error(step, rate, first=last is None)
        self._solver = None
        return None, np.inf

    def _error(self, step: Step, rate: Array, first: bool) -> float:
        system = self._system
        norm, estimate = system.norm(step.start, step.end), local_error(system, step, rate)
        if first and norm(estimate) > self._allowed:
            # Rough data decay within the step, and one filter leaves them in the estimate.
            rate = system.rates_at(step.stage_times[:1] - NODES[0] * step.size * 0.999)(
                (step.start + estimate)[None]
            )
            estimate = local_error(system, step, rate[0])
        return norm(estimate) / self._allowed


def _cannot_go_on(time: float, blown_up: bool) -> SolverError:
    if blown_up:
        return SolverError(f"the solution blows up at t = {time:.6g}. Check the signs in the reaction terms.")
    return SolverError(
        f"the time stepper did not converge at t = {time:.6g}. A rate may be undefined or jump with the state "
        "there: smooth it, or raise solver.tolerance."
    )
