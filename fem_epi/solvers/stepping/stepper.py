"""Chooses the steps: error control, reuse of factorisations, and landing on jumps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Protocol, cast

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.fem.schedule import CLEARANCE, SAME_TIME, Schedule
from fem_epi.model.pulses import Pulse
from fem_epi.solvers.linear.direct import Singular
from fem_epi.solvers.stepping.radau import (
    NODES,
    Rates,
    StageSolver,
    Step,
    System,
    collocate,
    end_error,
    inner_error,
    resized,
)

# A step may grow by this factor before a new factorisation is worth it.
_WORTH_GROWING = 1.3
_SAFETY = 0.87
# A step is lengthened by up to this factor to land on a stop.
STRETCH = 1.05
_SLOW_ITERATIONS = 6
# Extrapolation magnifies what the iteration leaves over by about this much.
_NOISE = 30
_HUGE = 1e150
# After a jump, a layer may fade faster than time can be resolved, as at robin(1e20). So many of the shortest
# steps are taken whatever their error, and they damp it.
_FORCED_STEPS = 100
# The pace is judged over this many steps.
_PACE_STEPS = 200
_MOST_STEPS = 2_000_000


class Pulsed(Protocol):
    """What a system must offer too, if its schedule has pulses."""

    def jump(self, pulse: Pulse) -> Callable[[Array], Array]: ...


class Stepper:
    def __init__(
        self,
        system: System,
        tolerance: float,
        settle: Callable[[Array], Array] | None = None,
        between: float = np.inf,
        sampled: Array | None = None,
    ) -> None:
        """`settle` corrects the state after each step.

        `between` is the error allowed inside a step. If only some times will be `sampled`, only their steps
        are checked inside.
        """
        self._system, self._settle, self._sampled = system, settle, sampled
        # The estimate is of order 3 and the step's end of order 5, so the estimate may be the larger. Inside
        # a step the error is a quarter of the estimate.
        self._allowed = min(0.1 * tolerance ** (2 / 3), 4 * between)
        self._tolerance, self._count, self._rejected = tolerance, 0, 0
        self._solver: StageSolver | None = None
        self._longest = np.inf

    @property
    def _newton_tolerance(self) -> float:
        """What the iteration leaves over adds up, so each step of a long run gets a smaller share."""
        return max(self._tolerance * np.clip(5 / (self._count + 1), 0.003, 0.1), 1e-14)

    def march(
        self, state: Array, schedule: Schedule, start: float, end: float, size: float = 0
    ) -> Iterator[Step]:
        """The steps from `start` to `end`. The first tries `size`, if one is given."""
        slack = SAME_TIME * schedule.end
        inner = schedule.stops[(schedule.stops > start + slack / 4) & (schedule.stops < end - slack / 4)]
        first_size, mark = float(np.abs(state).max()), start
        for begin, finish in zip([start, *inner], [*inner, end], strict=True):
            self._solver = None
            pulse, before = schedule.pulse_at(begin), state
            state = self._pulsed(pulse, state)
            for step in self._smooth_piece(state, schedule, begin, finish, size, first_size):
                yield replace(step, pulse=pulse, before=before) if pulse and step.time == begin else step
                state, size = step.end, 2 * step.size
                if self._count % _PACE_STEPS == 0:
                    self._require_progress(step.end_time - mark, step.end_time, end)
                    mark, self._rejected = step.end_time, 0

    def _pulsed(self, pulse: Pulse | None, state: Array) -> Array:
        return state if pulse is None else cast(Pulsed, self._system).jump(pulse)(state)

    def _require_progress(self, covered: float, time: float, end: float) -> None:
        """Steps that keep failing mean that the solution chatters about a switch."""
        chatters = self._rejected > _PACE_STEPS / 3 and covered * _MOST_STEPS / 20 < _PACE_STEPS * (
            end - time
        )
        if chatters:
            raise _cannot_go_on(time, blown_up=False)
        if self._count >= _MOST_STEPS:
            raise SolverError(
                f"stopped at t = {time:.6g} after {self._count:,} steps. Raise solver.tolerance."
            )

    def retrace(self, state: Array, steps: Iterable[Step]) -> Iterator[Step]:
        """The same steps from a nearby state, with their factorisations, for as long as they converge."""
        drift: Step | None = None
        for old in steps:
            if old.pulse:
                old, state, drift = replace(old, before=state), self._pulsed(old.pulse, state), None
            guess = old.increments + extrapolated(drift, old.size, len(state))
            with np.errstate(all="ignore"):
                rates = self._during(old.time, old.size, old.stage_times)(old.stage_times)
                increments, _ = collocate(
                    self._system, rates, old.solver, state, old.size, guess, self._newton_tolerance
                )
            if increments is None:
                return
            step = self._accept(replace(old, start=state, increments=increments))
            moved = step.increments - old.increments
            is_noise = self._system.norm(state, step.end)(moved) < _NOISE * self._newton_tolerance
            drift = None if is_noise else replace(step, increments=moved)
            yield step
            state = step.end

    def _smooth_piece(
        self, state: Array, schedule: Schedule, time: float, end: float, size: float, first_size: float
    ) -> Iterator[Step]:
        system, ninth = self._system, (end - time) / 9
        window = time + min(CLEARANCE * (time or min(end, 1)), ninth), end - min(CLEARANCE * end, ninth)
        rate = self._rate_at_start(window[0], state)
        size = size or self._first_size(state, rate, window)
        last: Step | None = None
        fitting, begin = size, time
        while time < window[1]:
            shortest = max(1e-14 * time, 1e-40 * end)
            is_forced = size < shortest
            size = min(max(size, shortest), schedule.reach(time * (1 + CLEARANCE)) - time, self._longest)
            if end - time < 2.01 * size:
                size = (end - time) / (1 if end - time < STRETCH * size else 2)
            stage_times = np.clip(time + size * NODES, *window)
            with np.errstate(all="ignore"):
                step, error = self._attempt(state, rate, time, size, stage_times, last)
            factor = (
                float(np.clip(max(error, 1e-10) ** -0.25, 0.1, 9)) * _SAFETY if np.isfinite(error) else 0.4
            )
            if is_forced and (step is None or time - begin > _FORCED_STEPS * shortest):
                raise _cannot_go_on(time, float(np.abs(state).max()) > 1e4 * first_size)
            if step is None or not (error <= 1 or is_forced):
                self._rejected += 1
                # Rough data make the error fall far more slowly than the step.
                size *= factor if last else min(factor, 0.3)
                continue
            # The size that would just have passed tends to go on rising or falling (Gustafsson 1994).
            trend, fitting = np.clip(size * factor / fitting, 0.6, 1.5) ** 0.7 if last else 1, size * factor
            factor *= trend
            rate = system.mass(step.end_slope[None])[0]
            yield self._accept(step, is_first=last is None)
            state, time, last = step.end, step.end_time, step
            if not 0.93 <= factor <= _WORTH_GROWING or resized(step.solver, size * factor):
                size *= factor
            if np.abs(state).max() > _HUGE:
                raise SolverError(f"the solution blows up: by t = {time:.6g} it has grown past {_HUGE:g}.")

    def _rate_at_start(self, time: float, state: Array) -> Array:
        return self._system.rates_at(np.array([time]))(state[None])[0]

    def _during(self, time: float, size: float, stage_times: Array) -> Callable[[Array], Rates]:
        """The rates at any times of a step that is about to be tried."""
        return self._system.rates_at

    def _accept(self, step: Step, is_first: bool | None = None) -> Step:
        """`is_first` tells whether it follows a jump. It is None for a step that is retraced."""
        self._count += 1
        if self._settle is not None:
            step.increments[-1] = self._settle(step.end) - step.start
        return step

    def _first_size(self, state: Array, rate: Array, window: tuple[float, float]) -> float:
        """A twentieth of the time in which the state would change by its own size."""
        span = window[1] - window[0]
        weights = np.abs(self._system.mass(np.ones((1, len(state))))[0])
        with np.errstate(over="ignore"):
            speed = self._system.norm(state, state)(rate / (weights + weights.mean()))
        return (
            float(np.clip(0.05 / (speed + 1e-300), 1e-9 * span, span / 8)) if np.isfinite(speed) else span / 8
        )

    def _attempt(
        self, state: Array, rate: Array, time: float, size: float, stage_times: Array, last: Step | None
    ) -> tuple[Step | None, float]:
        """A step with its error over the error allowed."""
        system, rates_at = self._system, self._during(time, size, stage_times)
        rates = rates_at(stage_times)
        guess = extrapolated(last, size, len(state))
        old = self._solver and resized(self._solver, size)
        self._solver = None
        for reused in (old, None) if old else (None,):
            try:
                solver = reused or system.stage_solver(stage_times[1], state + guess[1], size)
            except Singular:
                break
            increments, iterations = collocate(
                system, rates, solver, state, size, guess, self._newton_tolerance
            )
            if increments is not None:
                self._solver = solver if iterations < _SLOW_ITERATIONS else None
                step = Step(time, size, stage_times, state, increments, solver)
                return step, self._error(step, rate, rates_at)
        return None, np.inf

    def _error(self, step: Step, rate: Array, rates_at: Callable[[Array], Rates]) -> float:
        norm = self._system.norm(step.start, step.end)
        error = norm(end_error(self._system, step, rate)) / self._allowed
        if error <= 1 and self._is_sampled(step):
            return max(norm(inner_error(self._system, step, rates_at)) / self._allowed, error)
        return error

    def _is_sampled(self, step: Step) -> bool:
        if self._sampled is None:
            return True
        first, last = np.searchsorted(self._sampled, step.time + step.size * np.array([1e-9, 1 - 1e-9]))
        return bool(first < last)


def extrapolated(last: Step | None, size: float, unknowns: int) -> Array:
    """A guess at the increments of the step after `last`."""
    if last is None or size > 3 * last.size:
        return np.zeros((3, unknowns))
    return last.at(last.end_time + size * NODES) - last.end


def _cannot_go_on(time: float, blown_up: bool) -> SolverError:
    if blown_up:
        return SolverError(f"the solution blows up at t = {time:.6g}. Check the signs in the reaction terms.")
    return SolverError(
        f"the time stepper did not converge at t = {time:.6g}. A rate may be undefined or jump with the "
        "state there: smooth it, or raise solver.tolerance."
    )
