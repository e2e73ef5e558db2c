"""What a small change in any coefficient, at any point and time, does to R0.

In a term of the infected, it counts with the eigenfunction times its adjoint. In a term of the disease-free
state, it counts with that state times an adjoint of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.fem.coefficient import Coefficient
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.schedule import SAME_TIME
from fem_epi.fem.terms import Term
from fem_epi.model.pulses import Pulse
from fem_epi.model.symbols import Density, densities
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.dynamics.adjoint import Adjoint, adjoint_of
from fem_epi.solvers.dynamics.system import ReactionDiffusion
from fem_epi.solvers.invasion.linearised import Linearised, factor
from fem_epi.solvers.invasion.mode import Mode
from fem_epi.solvers.stepping.radau import Step

_VALUES_AT_ONCE = 160_000
# A calm disease-free state takes long steps, and a change to it may be less calm.
_FEWEST_STEPS = 16
_SHALLOW = 1e-3


@dataclass(frozen=True, eq=False)
class Lever:
    """R0 changes by Σ weights × (the change in the coefficient), over some times and all its points."""

    coefficient: Coefficient
    times: Array
    weights: Callable[[], Array]


class Influence:
    def __init__(self, analysis: Analysis, mode: Mode, tolerance: float) -> None:
        self._analysis, self._mode, self._tolerance = analysis, mode, tolerance
        self._grid, self._group = mode.projected.grid, mode.projected.problem.species

    def of_infected(self, problem: Linearised) -> Iterator[Lever]:
        """For the terms of this problem, or of one that has the same values."""
        times, size = self._grid.times, self._analysis.discrete.space.quadrature.weights.size
        groups = np.array_split(
            np.arange(len(times)), min(len(times), 1 + len(times) * size // _VALUES_AT_ONCE)
        )
        problem = problem.among(self._group)
        for term in problem.events:
            yield Lever(term.coefficient, np.array([term.time]), partial(self._pulse_weights, term))
        for term in problem.terms:
            for chosen in groups:
                yield Lever(term.coefficient, times[chosen], partial(self._weights, term, chosen))

    def of_hosts(self, discrete: Discretisation, matters: Callable[[Coefficient], bool]) -> Iterator[Lever]:
        """For those coefficients of the disease-free state in `discrete` for which `matters` holds."""
        background = self._analysis.background
        if background is None:
            return
        hosts = self.hosts_in(discrete).around(background)
        for name, species in hosts.equations.species.items():
            rate = Term(
                name,
                name,
                "reaction",
                hosts.coefficient(species.room * species.rate, species.label("reaction")),
            )
            for term in (one for one in (rate, *hosts.transport[name]) if matters(one.coefficient)):
                for step, worth in zip(self._adjoint.orbit.steps, self._adjoint.rates, strict=True):
                    yield Lever(
                        term.coefficient, step.stage_times, partial(self._host_weights, term, step, worth)
                    )

        for pulse in hosts.equations.pulses:
            for name, formula in pulse.changes.items():
                if matters(coefficient := hosts.coefficient(formula, pulse.label(name))):
                    yield Lever(
                        coefficient,
                        np.array([pulse.time]),
                        partial(self._host_pulse_weights, pulse.time, name),
                    )

    def hosts_in(self, discrete: Discretisation) -> Discretisation:
        """The equations of the species that make up the disease-free state."""
        absent = {*discrete.equations.species} - {*self._system.names}
        return replace(discrete, equations=discrete.equations.without(absent))

    def through_hosts(self, first: ReactionDiffusion, last: ReactionDiffusion) -> float:
        """The change in R0 by way of the disease-free state, between two systems close to its own."""
        adjoint, change = self._adjoint, 0.0
        for step, worth in zip(adjoint.orbit.steps, adjoint.rates, strict=True):
            before, after = (one.rates_at(step.stage_times)(step.stages) for one in (first, last))
            change += np.vdot(worth, after - before)
        for step, worth in adjoint.pulsed.items():
            before, after = (one.jump(_pulse_at(one, step))(step.arrival) for one in (first, last))
            change += worth @ (after - before)
        if len(adjoint.orbit.map.conserved):
            change += adjoint.initial @ (last.initial_state() - first.initial_state())
        return float(change)

    def _weights(self, term: Term, chosen: Array) -> Array:
        projected, grid = self._mode.projected, self._grid
        test, trial = (
            self._mode.at_times(term.row, chosen, adjoint=True),
            self._mode.at_times(term.column, chosen),
        )
        scale = self._analysis.r0.value / projected.cycle.slope * factor(term, projected.lam) / grid.span
        return term.integrand(scale * grid.weights[chosen, None] * test, trial)

    def _pulse_weights(self, term: Term) -> Array:
        scale = self._analysis.r0.value / self._mode.projected.cycle.slope / self._grid.span
        # Across the whole pulse, the adjoint and the state pair to 1.
        whole = sum(
            np.vdot(
                one.integrand(*self._mode.across_pulse(one)), one.coefficient.sample(np.array([one.time]))
            )
            for one in self._mode.projected.problem.events
            if one.kind == "pulse" and one.time == term.time
        )
        return scale / whole * term.integrand(*self._mode.across_pulse(term))

    def _host_pulse_weights(self, time: float, name: str) -> Array:
        step, worth = next(pair for pair in self._adjoint.pulsed.items() if pair[0].pulse.time == time)
        tests = self._system.jump(step.pulse).pulled_back(step.arrival, worth)[1]
        return tests[name][None] * self._system.space.quadrature.weights

    def _host_weights(self, term: Term, step: Step, worth: Array) -> Array:
        system, times = self._system, step.stage_times
        test = system.unknowns.split(worth)[:, system.names.index(term.row)]
        points, factors = term.coefficient.quadrature, system.mass.even_factor(term.row, times)[:, None]
        if term.is_local:
            return points.values(test * factors) * points.weights
        if system.discrete.floods:
            densities = self._adjoint.orbit.densities(term.row, times, system.space.nodal_quadrature)
            return -term.integrand(test, factors * densities[..., 0])
        amounts = [
            system.unknowns.named(system.lifted(*pair))[term.row]
            for pair in zip(times, step.stages, strict=True)
        ]
        return -term.integrand(test, np.array(amounts))

    @property
    def _system(self) -> ReactionDiffusion:
        assert self._analysis.background is not None
        return self._analysis.background.orbit.system

    @cached_property
    def _adjoint(self) -> Adjoint:
        assert self._analysis.background is not None
        orbit = self._analysis.background.orbit
        if not self._grid.steady:
            orbit = orbit.refined(orbit.period / _FEWEST_STEPS)
        return adjoint_of(orbit, self._loads, self._tolerance)

    def _loads(self, step: Step) -> tuple[Array, Array]:
        """Times within the step, and R0's derivative by the amounts of the disease-free state at each."""
        system, grid = self._system, self._grid
        chosen = np.flatnonzero((grid.times >= step.time) & (grid.times < step.end_time))
        times, loads = [np.zeros(0)], [np.zeros((0, system.unknowns.size))]
        for term, name, slope in self._slopes:
            if term.kind != "pulse" and len(chosen):
                times.append(grid.times[chosen])
                loads.append(self._load(name, slope, times[-1], self._weights(term, chosen)))
            # A pulse sees the state at the end of the step before it.
            elif (
                term.kind == "pulse"
                and step.time <= (term.time - SAME_TIME * grid.span) % grid.span < step.end_time
            ):
                times.append(np.array([step.end_time]))
                loads.append(self._load(name, slope, np.array([term.time]), self._pulse_weights(term)))
        return np.concatenate(times), np.vstack(loads)

    def _load(self, name: str, slope: Coefficient, times: Array, weights: Array) -> Array:
        system = self._system
        load = np.zeros((len(times), len(system.names), system.space.size))
        values = weights * slope.sample(times) / slope.quadrature.weights
        factors = system.mass.factor(name, times).reshape(len(times), -1)
        # On ground that is all but dry, the amounts do not tell the density.
        is_wet = factors > _SHALLOW * factors.max(axis=1, keepdims=True)
        load[:, system.names.index(name)] = system.space.assembler.load(values) / np.where(
            is_wet, factors, np.inf
        )
        return load.reshape(len(times), -1)

    @cached_property
    def _slopes(self) -> list[tuple[Term, str, Coefficient]]:
        """Each term's derivative by each species of the disease-free state."""
        problem = self._mode.projected.problem
        return [
            (term, name, replace(one, expression=one.expression.diff(Density(name)), if_negative=""))
            for term in [*problem.terms, *problem.events]
            for one in [term.coefficient]
            for name in sorted(densities(one.expression))
        ]


def _pulse_at(system: ReactionDiffusion, step: Step) -> Pulse:
    return next(pulse for pulse in system.discrete.equations.pulses if pulse.time == step.pulse.time)
