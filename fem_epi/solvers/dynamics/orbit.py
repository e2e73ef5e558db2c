"""One period of the dynamics from a given state, and its response to a small change in that state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.fem.quadrature import Quadrature
from fem_epi.fem.schedule import SAME_TIME, Schedule, interval_of
from fem_epi.solvers.dynamics.stage_solvers import Jacobian, RowSolve
from fem_epi.solvers.dynamics.system import Derivatives, ReactionDiffusion
from fem_epi.solvers.dynamics.totals import ConservedTotals
from fem_epi.solvers.stepping.norms import SMALLEST
from fem_epi.solvers.stepping.radau import WEIGHTS, Norm, Rates, Step, collocate, share_factors
from fem_epi.solvers.stepping.stepper import Stepper, extrapolated

# The linearised rates of the steps are kept until they hold this many values.
_CACHED_VALUES = 60_000_000
_SLOW_ITERATIONS = 8
# A disturbance is followed no further than this, since its square must fit a float.
_OVERFLOWING = 1e120


@dataclass(frozen=True, eq=False)
class PeriodMap:
    """Takes a state through one period, with the errors allowed at the ends of the steps and between them."""

    system: ReactionDiffusion
    conserved: ConservedTotals
    schedule: Schedule
    tolerance: float
    between: float = np.inf

    @property
    def period(self) -> float:
        return self.schedule.end

    def orbit(self, start: Array, like: "Orbit | None" = None, after: "Orbit | None" = None) -> "Orbit":
        """An orbit `like` a close one takes the same steps, which is cheaper and makes the map smooth.

        `start` holds the species, or is laid out as the start of the orbit that this one comes `after`.
        """
        return Orbit(self, self._steps(Stepper(self.system, *self._settings(start)), start, like))

    def require_a_state(self, start: Array) -> None:
        """Raises if it is plain that there is no periodic state to find from there."""

    def _settings(self, start: Array) -> tuple[float, Callable[[Array], Array], float, Array | None]:
        """Those of a stepper."""
        settle = partial(self.conserved.restore, totals=self.conserved.of(start))
        return self.tolerance, settle, self.between, np.zeros(0) if self.between == np.inf else None

    def _steps(self, stepper: Stepper, start: Array, like: "Orbit | None") -> list[Step]:
        steps = list(stepper.retrace(start, like.steps)) if like else []
        if not like or len(steps) < len(like.steps):
            state, time = (steps[-1].end, steps[-1].end_time) if steps else (start, 0)
            steps += stepper.march(state, self.schedule, time, self.period)
        return steps


class Orbit:
    # Whether its response can stand in for that of a close orbit on other steps.
    can_guide = True

    def __init__(self, period_map: PeriodMap, steps: list[Step]) -> None:
        self.map, self.system, self.period = period_map, period_map.system, period_map.period
        self.steps, self.start, self.end = steps, steps[0].arrival, steps[-1].end
        self.edges = np.array([*[step.time for step in steps], self.period])
        self._linearised: dict[int, Rates] = {}
        self._known_derivatives: dict[int, Derivatives] = {}

    @cached_property
    def size_of(self) -> Norm:
        """The size of a change to the start, relative to the orbit's ends."""
        return self.system.norm(self.start, self.end)

    @cached_property
    def mismatch(self) -> float:
        return self.size_of(self.end - self.start)

    def refined(self, longest: Array | float) -> "Orbit":
        """The same states on steps that are split until none is longer than `longest`."""
        steps: list[Step] = []
        counts = np.ceil(np.array([step.size for step in self.steps]) / longest - 1e-9).astype(int)
        for before, step, count in zip([None, *self.steps], self.steps, counts, strict=False):
            # Where one factorisation has served two steps, another will serve the parts of both.
            spare = steps[-1].solver if before and share_factors(before.solver, step.solver) else None
            steps += step.split(count, self.system, spare) if count > 1 else [step]
        return self if len(steps) == len(self.steps) else Orbit(self.map, steps)

    def coarsened(self, longest: float) -> "Orbit":
        """The same states on steps that are joined in pairs, where the schedule and `longest` allow it."""
        steps, pending, schedule, slack = [], self.steps[::-1], self.map.schedule, 1e-9 * self.period
        while pending:
            step = pending.pop()
            limit = min(step.time + longest, schedule.reach(step.time + slack))
            limit = min(limit, schedule.stops[interval_of(schedule.stops, step.stage_times[0]) + 1])
            if pending and pending[-1].end_time <= limit + slack:
                step = step.joined(pending.pop(), self.system)
            steps.append(step)
        return Orbit(self.map, steps)

    def at(self, time: float) -> Array:
        step = self.steps[int(interval_of(self.edges, time + SAME_TIME * self.period))]
        return step.arrival if time <= step.time + SAME_TIME * self.period else step.at(time)

    def densities(self, name: str, times: Array, quadrature: Quadrature) -> Array:
        system, indices = self.system, interval_of(self.edges, times)
        values = np.empty((len(times), *quadrature.weights.shape))
        for index in np.unique(indices):
            step, chosen = self.steps[index], indices == index
            polynomial = quadrature.values(
                system.unknowns.split(step.polynomial)[:, system.names.index(name)]
            )
            shares = (times[chosen] - step.time) / step.size
            values[chosen] = np.tensordot(np.vander(shares, 4, increasing=True), polynomial, axes=1)
        return values / system.mass.factor(name, times)[:, None, None]

    @property
    def lost(self) -> dict[str, float]:
        """Each species' load in the pools that dry out."""
        return {}

    @cached_property
    def _sizes(self) -> Array:
        """Each species' largest value at each edge."""
        states = [*[np.maximum(abs(step.arrival), abs(step.start)) for step in self.steps], self.end]
        return np.array([np.abs(self.system.unknowns.split(state)).max(axis=1) for state in states])

    @property
    def peaks(self) -> Array:
        """Each species' largest value over the period."""
        return self._sizes.max(axis=0)

    @property
    def troughs(self) -> Array:
        """Each species' largest value at the time when that is least."""
        return self._sizes.min(axis=0)

    @cached_property
    def scales(self) -> Array:
        """For each unknown, the size of its species at the ends of the period."""
        return self.spread(self._units([0, -1]))

    def _units(self, edges: list[int]) -> Array:
        sizes = self._sizes[edges].max(axis=0)
        return np.where(sizes > SMALLEST, sizes, max(sizes.max(), SMALLEST) if sizes.any() else 1.0)

    def keep_totals(self, change: Array) -> Array:
        return self.map.conserved.restore(change, 0, along=self.occupied)

    @cached_property
    def occupied(self) -> Array:
        """The start, with a few of each species in any empty place, whose total a change must keep too."""
        return np.abs(self.start) + 1e-9 * self.spread(self._sizes[0])

    def spread(self, values: Array) -> Array:
        """From a value for each species to that value at each of its entries in `start`."""
        return self.system.unknowns.spread(values)

    def smoothed(self, solve: RowSolve, change: Array) -> Array:
        """What `solve` makes of the mass matrix times `change`."""
        return solve(self.system.mass(change[None]))[0]

    def response(self, change: Array, accuracy: float) -> Array:
        """The derivative of the period map, applied to `change`."""
        last = None
        for index in range(len(self.steps)):
            last = self._step_response(index, change, last, accuracy)
            change = last.end
            if self._overflows(change):
                break
        return self.keep_totals(change)

    def _overflows(self, change: Array) -> bool:
        return bool(np.abs(change / self.scales[: len(change)]).max() > _OVERFLOWING)

    def _step_response(
        self, index: int, change: Array, last: Step | None, accuracy: float, forcing: Rates | None = None
    ) -> Step:
        system, step, norm = self.system, self.steps[index], self._norm(index)
        own = self._linearised.get(index) or self._linearise(index)
        rates = own if forcing is None else lambda changes: own(changes) + forcing(changes)
        if step.pulse:
            change, last = system.jump(step.pulse).response(step.arrival, change), None
        guess, allowed = extrapolated(last, step.size, len(change)), accuracy * norm(change)
        for is_fresh in (False, True):
            with np.errstate(all="ignore"):
                increments, iterations = collocate(
                    system, rates, step.solver, change, step.size, guess, allowed, norm
                )
            # A factorisation can be too old for a disturbance, though it still serves a calm orbit.
            if not is_fresh and (increments is None or iterations > _SLOW_ITERATIONS):
                solver = system.stage_solver(step.stage_times[1], step.stages[1], step.size)
                step = self.steps[index] = replace(step, solver=solver)
            if increments is not None:
                return replace(step, start=change, increments=increments)
        raise TooCoarse(f"the linearised equations did not converge at t = {step.time:.6g}.")

    @cached_property
    def mean_jacobian(self) -> Jacobian:
        system, shape = self.system, (3, *self.system.space.quadrature.weights.shape)
        local: dict[tuple[int, int], Array] = {}
        shares = np.diff(self.edges)[:, None] * WEIGHTS / self.period
        for index, share in enumerate(shares):
            for pair, derivative in self._derivatives(index).items():
                local[pair] = local.get(pair, 0) + np.tensordot(
                    share, np.broadcast_to(derivative, shape), axes=1
                )
        times = np.concatenate([step.stage_times for step in self.steps])
        return system.jacobian(times, shares.ravel(), local)

    def _norm(self, index: int) -> Norm:
        """A disturbance counts in proportion to its species' size at that time."""
        system, units = self.system, self._units([index, index + 1])[:, None]

        def norm(change: Array) -> float:
            relative = system.unknowns.split(change) / units
            peak = np.abs(relative).max() or 1.0
            return float(peak * np.sqrt(((relative / peak) ** 2 @ system.mass.shares).max()))

        return norm

    def _derivatives(self, index: int) -> Derivatives:
        step = self.steps[index]
        found = self._known_derivatives.get(index) or self.system.derivatives(step.stage_times, step.stages)
        if index * sum(map(np.size, found.values())) < _CACHED_VALUES:
            self._known_derivatives[index] = found
        return found

    def _linearise(self, index: int) -> Rates:
        system, step, derivatives = self.system, self.steps[index], self._derivatives(index)
        rates = system.linear_rates_at(step.stage_times, derivatives)
        values = sum(map(np.size, derivatives.values())) + 3 * sum(
            one.values_per_time for one in system.transport
        )
        if index * values < _CACHED_VALUES:
            self._linearised[index] = rates
        return rates


class TooCoarse(SolverError):
    """The steps suit the orbit, but are too long for a disturbance to it."""
