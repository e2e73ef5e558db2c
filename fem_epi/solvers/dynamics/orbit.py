"""One period of the dynamics from a given state, and its response to a small change in that state."""

from functools import cached_property

import numpy as np

from fem_epi.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.solvers.dynamics.radau import Rates, Step, collocate
from fem_epi.solvers.dynamics.stage_solvers import Jacobian
from fem_epi.solvers.dynamics.stepper import Schedule, Stepper
from fem_epi.solvers.dynamics.system import ReactionDiffusion
from fem_epi.solvers.dynamics.totals import ConservedTotals

# The linearised rates of all steps are kept while they hold fewer values than this.
_CACHED_VALUES = 100_000_000
# The quadrature weights of the three stages.
_STAGE_WEIGHTS = np.array([(16 - 6**0.5) / 36, (16 + 6**0.5) / 36, 1 / 9])


class Orbit:
    def __init__(
        self,
        system: ReactionDiffusion,
        conserved: ConservedTotals,
        schedule: Schedule,
        start: Array,
        tolerance: float,
    ) -> None:
        self.system, self.conserved, self.schedule = system, conserved, schedule
        self.start, self.tolerance, self.period = start, tolerance, float(schedule.stops[-1])
        totals = conserved.of(start)
        stepper = Stepper(system, tolerance, lambda state: conserved.restore(state, totals))
        self.steps = list(stepper.march(start, schedule, 0, self.period))
        self.end = self.steps[-1].end
        self.edges = np.array([*[step.time for step in self.steps], self.period])
        self._linearised: dict[Step, Rates] = {}

    def with_stops(self, times: Array) -> "Orbit":
        return Orbit(
            self.system, self.conserved, self.schedule.stopping_at(times), self.start, self.tolerance
        )

    def step_index(self, times: Array | float) -> Array:
        return np.clip(np.searchsorted(self.edges, times, side="right") - 1, 0, len(self.steps) - 1)

    def at(self, time: float) -> Array:
        return self.steps[int(self.step_index(time))].at(time)

    @cached_property
    def peaks(self) -> Array:
        """Each species' largest value over the period."""
        return np.max([np.abs(self.system.split(step.start)).max(axis=1) for step in self.steps], axis=0)

    @cached_property
    def scales(self) -> Array:
        """For each unknown, the size of its species at the ends of the period."""
        sizes = np.abs(self.system.split(np.array([self.start, self.end]))).max(axis=(0, 2))
        return np.repeat(np.where(sizes > 0, sizes, sizes.max() or 1.0), self.system.space.size)

    def keep_totals(self, change: Array) -> Array:
        return self.conserved.restore(change, 0, along=self.start)

    def response(self, change: Array, accuracy: float) -> Array:
        """The derivative of the period map, applied to `change`."""
        system, last = self.system, None
        for step in self.steps:
            rates = self._linearised.get(step) or self._linearise(step)
            guess = np.zeros((3, len(change)))
            if last is not None and step.size < 2 * last.size:
                guess = last.at(step.stage_times) - change
            increments, _ = collocate(
                system, rates, step.solver, change, step.size, guess, accuracy, patient=True
            )
            if increments is None:
                raise SolverError(f"the linearised equations did not converge at t = {step.time:.6g}.")
            last = Step(step.time, step.size, step.stage_times, change, increments, step.solver)
            change = last.end
        return self.keep_totals(change)

    @cached_property
    def mean_jacobian(self) -> Jacobian:
        system, shape = self.system, (3, *self.system.space.interior.weights.shape)
        local: dict[tuple[int, int], Array] = {}
        shares = np.diff(self.edges)[:, None] * _STAGE_WEIGHTS / self.period
        for step, share in zip(self.steps, shares, strict=True):
            for pair, slope in system.slopes(step.stage_times, step.stages).items():
                local[pair] = local.get(pair, 0) + np.tensordot(share, np.broadcast_to(slope, shape), axes=1)
        times = np.concatenate([step.stage_times for step in self.steps])
        return Jacobian(system.setup, system.mean_transport(times, shares.ravel()), local)

    def _linearise(self, step: Step) -> Rates:
        system = self.system
        slopes, transport = (
            system.slopes(step.stage_times, step.stages),
            system.transport_at(step.stage_times),
        )

        def rates(changes: Array) -> Array:
            values = system.space.interior.values(system.split(changes).swapaxes(0, 1))
            local = np.zeros_like(values)
            for (row, column), slope in slopes.items():
                local[row] += slope * values[column]
            return system.load(local) - transport(changes)

        if len(self.steps) * sum(np.size(slope) for slope in slopes.values()) < _CACHED_VALUES:
            self._linearised[step] = rates
        return rates
