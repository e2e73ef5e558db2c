"""One period of a model with stages of fixed duration.

Its start and end hold the species, and then each stage's cohorts. A stage's own entry is what counts as its
total, and the cohorts tell how that is shared among the ages.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel

from fem_epi._util.arrays import Array
from fem_epi.solvers.dynamics.orbit import Orbit, PeriodMap
from fem_epi.solvers.dynamics.stage_solvers import Jacobian, RowSolve
from fem_epi.solvers.dynamics.stages.ageing import Ageing
from fem_epi.solvers.dynamics.stages.cohorts import TERMS, Cohorts
from fem_epi.solvers.dynamics.stages.stepper import StagedStepper, even_ages
from fem_epi.solvers.dynamics.stages.transit import Ages, LinearTransit, Transit, regrouped, with_totals
from fem_epi.solvers.stepping.radau import Step


@dataclass(frozen=True, eq=False)
class Layout:
    """The edges of each stage's batches at t = 0."""

    edges: dict[Ageing, Array]

    @classmethod
    def of(cls, stages: list[Ageing], steps: list[Step], period: float) -> "Layout":
        """The batches that these steps open, in as many earlier periods as each stage lasts."""
        edges = {}
        for stage in stages:
            cycles = np.arange(-np.ceil(stage.duration / period), 0) * period
            times = np.add.outer(cycles, [step.time for step in steps if stage.name in step.opens]).ravel()
            edges[stage] = np.array([-stage.duration, *times[times > -stage.duration * (1 - 1e-9)], 0])
        return cls(edges)

    def packed(self, state: Array, ages: Ages, time: float = 0.0) -> Array:
        """The cohorts are scaled to the size of their total."""
        parts = [one.duration * ages[one].on(edges + time).rows.ravel() for one, edges in self.edges.items()]
        return np.concatenate([state, *parts])

    def unpacked(self, vector: Array) -> tuple[Array, Ages]:
        """Where `vector` holds only the species, the ages are even."""
        size = next(iter(self.edges)).system.unknowns.size
        state, rest, ages = vector[:size], vector[size:], {}
        for stage, edges in self.edges.items():
            cohorts = Cohorts.even(state[stage.place], edges)
            if len(rest):
                own, rest = np.split(rest, [cohorts.values.size])
                cohorts = cohorts.with_rows(own / stage.duration * np.resize(stage.free, len(own)))
            ages[stage] = cohorts.with_total(state[stage.place])
        return state, ages


class StagedPeriodMap(PeriodMap):
    def orbit(self, start: Array, like: Orbit | None = None, after: Orbit | None = None) -> Orbit:
        old = after.layout if isinstance(after, StagedOrbit) else None
        state, ages = old.unpacked(start) if old else (start, even_ages(self.system, start))
        stepper = StagedStepper(ages, self.system, *self._settings(state))
        steps = self._steps(stepper, state, like)
        layout = Layout.of(list(ages), steps, self.period)
        ends = layout.packed(state, ages), layout.packed(steps[-1].end, stepper.ages, self.period)
        return StagedOrbit(self, steps, layout, *ends)


class StagedOrbit(Orbit):
    can_guide = False

    def __init__(self, period_map: PeriodMap, steps: list[Step], layout: Layout, start: Array, end: Array):
        super().__init__(period_map, steps)
        self.layout, self.start, self.end = layout, start, end

    def refined(self, longest: Array | float) -> Orbit:
        return StagedOrbit(self.map, super().refined(longest).steps, self.layout, self.start, self.end)

    def coarsened(self, longest: float) -> Orbit:
        """No step may outlast a stage."""
        return self

    def spread(self, values: Array) -> Array:
        parts = [
            np.full((len(edges) - 1) * TERMS * len(stage.free), values[self.system.names.index(stage.name)])
            for stage, edges in self.layout.edges.items()
        ]
        return np.concatenate([super().spread(values), *parts])

    def smoothed(self, solve: RowSolve, change: Array) -> Array:
        return self.layout.packed(
            *self.layout.unpacked(super().smoothed(solve, change[: self.system.unknowns.size]))
        )

    @cached_property
    def mean_jacobian(self) -> Jacobian:
        """With each stage left at the steady rate that lets as many complete it."""
        jacobian, names = super().mean_jacobian, self.system.names
        local, middle = dict(jacobian.local), self.steps[len(self.steps) // 2]
        for stage in self.layout.edges:
            loss = -stage.rate.at(middle.stage_times, middle.stages).mean(axis=0) * stage.duration
            rate, own = 1 / (stage.duration * exprel(np.minimum(loss, 500))), names.index(stage.name)
            local[own, own] = local.get((own, own), 0) - rate
            if stage.becomes:
                pair = names.index(stage.becomes), own
                local[pair] = local.get(pair, 0) + rate
        return replace(jacobian, local=local)

    def response(self, change: Array, accuracy: float) -> Array:
        (change, ages), last = self.layout.unpacked(change), None
        # Where losses depend on the densities, a change in those acts on the orbit's own cohorts.
        own = self.layout.unpacked(self.start)[1] if any(stage.is_crowded for stage in ages) else {}
        for index, step in enumerate(self.steps):
            if step.pulse:
                own, ages = ({one: one.pulsed(some[one], step.pulse) for one in some} for some in (own, ages))
            base = Transit(own, step.time, step.size, step.stage_times, accuracy) if own else None
            if base:
                base.forcing(step.stages)
                own = regrouped(base.finish(step.stages), step.opens)
            transit = LinearTransit(ages, step, 0.1 * accuracy, base)
            last = self._step_response(index, change, last, accuracy, transit.forcing)
            ages = regrouped(transit.finish(last.stages), step.opens)
            change = with_totals(last.end, ages)
            if self._overflows(change):
                break
        return self.keep_totals(self.layout.packed(change, ages, step.end_time))
