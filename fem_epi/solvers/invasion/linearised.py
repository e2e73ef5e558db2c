"""The linearised problem M φ' = (λ F(t) - A(t)) φ, as a few matrices with weights that vary in time."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

from fem_epi._util.arrays import Array
from fem_epi.fem.ages import as_moments
from fem_epi.fem.checks import NEGATIVE_INFECTION
from fem_epi.fem.coefficient import Averaged
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.expansion import Expansion, has_endless_shapes, shape_count
from fem_epi.fem.schedule import SAME_TIME, Schedule
from fem_epi.fem.terms import ENTRY, Term
from fem_epi.fem.unknowns import Unknowns
from fem_epi.model.linearisation import Entry, linearise
from fem_epi.model.stages import Stage
from fem_epi.model.symbols import ONE
from fem_epi.solvers.invasion.time_grid import TimeGrid

_FEWEST_SLABS = 4
# A term may have as many matrices as hold so many entries, within these bounds.
_MOST_ENTRIES, _FEW_SHAPES, _MANY_SHAPES = 20_000_000, 16, 100
# On fewer nodes, in 1, 2 and 3 dimensions, it may have any number.
_SHAPES_MATTER_FROM = (5_000, 1_000, 500)
# The error of a shifting term's expansion, for first questions.
_ROUGH = 0.2
_RULES = {
    "infection": NEGATIVE_INFECTION,
    "reaction": "R0 is defined only where one infected species does not remove another.",
    "entry": "What enters a stage cannot be negative.",
    "pulse": "A pulse cannot remove more than there is: that would make the density negative.",
}
# As a rate, a pulse counts as leaving at least this share.
_FEWEST_LEFT = 1e-12


def _term(discrete: Discretisation, entry: Entry) -> Term:
    row, column = (discrete.equations.species[name] for name in (entry.row, entry.column))
    rule = "" if entry.term == "reaction" and entry.row == entry.column else _RULES[entry.term]
    rule = "" if entry.column in discrete.equations.stage_of and entry.term in ("entry", "reaction") else rule
    rate = discrete.coefficient(
        row.room * entry.expression * row.capacity / column.capacity, entry.label, rule
    )
    if entry.term == "pulse":
        time = discrete.equations.pulses[entry.number].time
        return Term(entry.row, entry.column, "pulse", rate, boundary=str(entry.number), time=time)
    if entry.term == "entry":
        return Term(entry.row, entry.column, "reaction", rate, boundary=ENTRY)
    return Term(entry.row, entry.column, entry.term, rate)


def _exits(discrete: Discretisation) -> Iterator[Term]:
    """From each infected stage to the infected species that it becomes."""
    equations = discrete.equations
    for name, stage in equations.stages.items():
        if stage.becomes in equations.infected:
            room = discrete.coefficient(equations.species[name].room, f"species.{name}.becomes")
            yield Term(stage.becomes, name, "exit", room)


def factor(term: Term, lam: float) -> float:
    """The term's multiple in λF - A."""
    return {"infection": lam, "reaction": 1.0, "pulse": 1.0, "exit": 1.0}.get(term.kind, -1.0)


@dataclass(frozen=True, eq=False)
class Linearised:
    discrete: Discretisation
    species: tuple[str, ...]
    terms: list[Term]
    # By the key of a term. Problems on one mesh may share these.
    expansions: dict[Any, Expansion]
    _fitted: dict[Any, Array] = field(default_factory=dict)
    # Whether every place is alike and nothing moves, so that the eigenfunction is a constant.
    is_well_mixed: bool = False
    # The terms that act at an instant: each pulse's matrix, and the exits from stages.
    events: list[Term] = field(default_factory=list)
    _rough_terms: tuple[Term, ...] = ()

    @classmethod
    def of(
        cls, discrete: Discretisation, entries: list[Entry], expansions: dict[Any, Expansion]
    ) -> "Linearised":
        infected, local = discrete.equations.infected, [_term(discrete, entry) for entry in entries]
        terms = [term for name in infected for term in discrete.transport[name]]
        terms += [term for term in local if term.is_local]
        changing = {pulse.time for pulse in discrete.equations.pulses_on(infected)}
        pulses = [term for term in local if term.kind == "pulse" and term.time in changing]
        return cls(discrete, infected, terms, expansions, events=[*pulses, *_exits(discrete)])

    @cached_property
    def stages(self) -> dict[str, Stage]:
        return {name: stage for name, stage in self.discrete.equations.stages.items() if name in self.species}

    @cached_property
    def pulse_times(self) -> list[float]:
        """Of the pulses that change the infected."""
        equations = self.discrete.equations
        return [pulse.time for pulse in equations.pulses_on(equations.infected)]

    def pulsed_slabs(self, grid: TimeGrid) -> dict[int, float]:
        """The slabs that start with a pulse, each with its time."""
        period, found = self.schedule.end, {}
        for time in self.pulse_times:
            gaps = np.abs((grid.edges[:-1] - time + period / 2) % period - period / 2)
            if gaps.min() <= SAME_TIME * period:
                found[int(gaps.argmin())] = time
        return found

    def weighted_events(self) -> Iterator[tuple[Term, Expansion, Array]]:
        """As `weighted`, with the weights (matrices,) at each one's own time."""
        for term, expansion, weights in self._unscaled_events():
            yield term, expansion, self.conversion(term) * weights

    def exit_rates(self, grid: TimeGrid) -> Iterator[tuple[Term, Expansion, Array]]:
        """As `weighted`, for each exit from a stage as the steady rate 1/duration."""
        for term, expansion, weights in self.weighted_events():
            if term.kind == "exit":
                yield (
                    term,
                    expansion,
                    np.tile(weights / self.stages[term.column].duration, (len(grid.times), 1)),
                )

    def _unscaled_events(self) -> Iterator[tuple[Term, Expansion, Array]]:
        for term in self.events:
            if term not in self._fitted:
                # A pulse's errors are not spread over the period, and a strong one leaves few digits.
                times, tolerance = np.array([term.time]), max(self.separation_error / 100, 1e-13)
                self._fitted[term] = self.expansion(term).fit(term.coefficient, times, tolerance)[0]
            if self._fitted[term].any():
                yield term, self.expansion(term), self._fitted[term]

    def _events_as_rates(self) -> Iterator[tuple[Term, Array]]:
        """Steady rates in each cell that have about the effect of the events. They only guide a search."""
        for term, expansion, weights in self._unscaled_events():
            rates = self._per_room(term, weights @ expansion.row_means[: len(weights)])
            if term.kind == "pulse" and term.row == term.column:
                rates = np.log(np.maximum(rates, _FEWEST_LEFT))
            span = self.schedule.end if term.kind == "pulse" else self.stages[term.column].duration
            yield term, rates / span
        for name, stage in self.stages.items():
            leaving = Term(name, name, "exit", self.discrete.coefficient(ONE, name))
            yield leaving, np.full(len(self.discrete.space.quadrature), -1 / stage.duration)

    @property
    def separation_error(self) -> float:
        return max(self.discrete.tolerance / 20, 1e-12)

    @cached_property
    def shifting_terms(self) -> list[Term]:
        """Those that take so many shapes in a period that a matrix for each would fill too much memory."""
        space = self.discrete.space
        most = min(max(_MOST_ENTRIES // space.mass.nnz, _FEW_SHAPES), _MANY_SHAPES)
        if self.first_grid.steady or space.size < _SHAPES_MATTER_FROM[space.dimension - 1]:
            return []
        times, tolerance = self.discrete.sources.sample_times(2 * _MANY_SHAPES), self.separation_error
        return [
            term
            for term in self.terms
            if shape_count(term.coefficient, times[: 2 * most], tolerance) > most
            or (term.coefficient.has_moving_switch and has_endless_shapes(term.coefficient, times, tolerance))
        ]

    @cached_property
    def _rough_twin(self) -> "Linearised":
        """A rough diffusion could be negative somewhere, and would then seem to grow. Its mean cannot."""
        means = {
            term: replace(term, coefficient=Averaged.of(term.coefficient), boundary="(mean)")
            for term in self.shifting_terms
            if term.kind == "diffusion"
        }
        terms = [means.get(term, term) for term in self.terms]
        twin = replace(self, terms=terms, _fitted={}, _rough_terms=tuple(self.shifting_terms))
        vars(twin).update(shifting_terms=[], schedule=self.schedule)
        return twin

    @property
    def roughly(self) -> "Linearised":
        """For first questions, without the cost of expanding the shifting terms in full."""
        return self._rough_twin if self.shifting_terms else self

    @cached_property
    def is_symmetric(self) -> bool:
        return (
            len(self.species) == 1
            and not self.stages
            and self.discrete.equations.species[self.species[0]].is_symmetric
        )

    @property
    def has_symmetric_terms(self) -> bool:
        """Unlike `is_symmetric`, it allows species that feed each other."""
        return all(term.is_symmetric for term in self.terms)

    @cached_property
    def unknowns(self) -> Unknowns:
        return self.discrete.unknowns.among(self.species)

    @cached_property
    def schedule(self) -> Schedule:
        discrete, coefficients = self.discrete, [term.coefficient for term in self.terms]
        coefficients += discrete.mass.changing_rooms(self.species)
        span = discrete.motion.period or (self._natural_span() if self.stages else 1.0)
        return discrete.schedule(span, is_cycle=True, coefficients=coefficients)

    def _natural_span(self) -> float:
        """Any serves as the period of a steady problem, if the stages end and something happens in it."""
        own = [term.coefficient for term in self.terms if term.is_local]
        rates = [float(np.abs(one.sample(np.zeros(1), one.telling_rows(64))).mean()) for one in own]
        return max(1 / (max(rates, default=0) or np.inf), *(stage.duration for stage in self.stages.values()))

    @cached_property
    def first_grid(self) -> TimeGrid:
        varies = self.discrete.floods or (
            self.discrete.motion.period and any(one.varies_in_time for one in self.schedule.coefficients)
        )
        if not (varies or self.pulse_times or self.stages):
            return TimeGrid.single()
        grid = TimeGrid(self.schedule.around_jumps([stage.duration for stage in self.stages.values()]))
        while (long := np.diff(grid.edges) > 1.001 * grid.span / _FEWEST_SLABS).any():
            grid = grid.split(long)
        return grid

    def in_moments(self, count: int) -> "Linearised":
        """With each stage as that many ordinary species."""
        discrete = as_moments(replace(self.discrete, ages=count), "an eigenfunction that travels")
        whole = Linearised.of(discrete, linearise(discrete.equations, discrete.present), {})
        stage_of = discrete.equations.stage_of
        return whole.among(tuple(name for name in whole.species if stage_of.get(name, name) in self.species))

    def among(self, species: tuple[str, ...], *extra: Term) -> "Linearised":
        """The problem for some of the species alone."""
        if species == self.species and not extra:
            return self
        terms = [term for term in self.terms if term.row in species and term.column in species]
        events = [term for term in self.events if term.row in species and term.column in species]
        return replace(self, species=species, terms=[*terms, *extra], events=events)

    def without(self, terms: list[Term]) -> "Linearised":
        """The other terms, in the same units."""
        if not terms:
            return self
        rest = replace(self, terms=[term for term in self.terms if term not in terms])
        vars(rest).update(units=self.units)
        return rest

    def expansion(self, term: Term) -> Expansion:
        if term.key not in self.expansions:
            self.expansions[term.key] = Expansion(term.assemble, term.coefficient.quadrature.weights.shape)
        return self.expansions[term.key]

    @cached_property
    def units(self) -> dict[str, float]:
        """What counts as 1 of each species. Bacteria may outnumber their hosts by a factor of 1e12."""
        rates = np.zeros((len(self.species),) * 2)
        terms = self.roughly._unscaled(self.first_grid.times, True) if len(rates) > 1 else ()
        for term, expansion, weights in terms:
            if term.is_local:
                means = self.first_grid.mean(weights) @ expansion.row_means[: weights.shape[1]]
                rates[self.species.index(term.row), self.species.index(term.column)] += np.abs(means).max()
        for term, means in self._events_as_rates():
            rates[self.species.index(term.row), self.species.index(term.column)] += np.abs(means).max()
        # The second pass reaches the species that lie on no cycle.
        first = matrix_balance(rates - np.diag(np.diag(rates)), permute=False, separate=True)[1][0]
        second = matrix_balance(rates * first / first[:, None], permute=False, separate=True)[1][0]
        return dict(zip(self.species, first * second, strict=True))

    def conversion(self, term: Term) -> float:
        """The factor that puts the term in those units."""
        return self.units[term.column] / self.units[term.row]

    def weighted(self, grid: TimeGrid, *, fit: bool = True) -> Iterator[tuple[Term, Expansion, Array]]:
        """Each term with its matrices and their weights (times, matrices), in the species' units."""
        return self.weighted_at(grid.times, fit)

    def weighted_at(self, times: Array, fit: bool) -> Iterator[tuple[Term, Expansion, Array]]:
        for term, expansion, weights in self._unscaled(times, fit):
            yield term, expansion, self.conversion(term) * weights

    def _unscaled(self, times: Array, fit: bool) -> Iterator[tuple[Term, Expansion, Array]]:
        for term in self.terms:
            expansion, key = self.expansion(term), (term, times.tobytes())
            if fit and key not in self._fitted:
                tolerance = _ROUGH if term in self._rough_terms else self.separation_error
                self._fitted[key] = expansion.fit(term.coefficient, times, tolerance)
            weights = self._fitted[key] if fit else expansion.weights(term.coefficient, times)
            if weights.any():
                yield term, expansion, weights

    def robin_strengths(self, name: str) -> tuple[Array, Array]:
        """At each node, about k times the cell's size: its least and its greatest over the period."""
        space, grid = self.discrete.space, self.first_grid
        least, most = np.zeros((2, space.size))
        own = [entry for entry in self.weighted(grid) if entry[0].row == name]
        if any(term.kind == "robin" for term, _, _ in own):
            nodes = np.unique(
                np.concatenate(
                    [term.coefficient.quadrature.dofs for term, _, _ in own if term.kind == "robin"]
                )
            )
            sums = {kind: np.zeros((len(grid.times), len(nodes))) for kind in ("robin", "diffusion")}
            for term, expansion, weights in own:
                if term.kind in sums:
                    sums[term.kind] += weights @ [
                        one.diagonal()[nodes] for one in expansion.matrices[: weights.shape[1]]
                    ]
            ratios = sums["robin"] / (grid.mean(sums["diffusion"]) + 1e-300)
            least[nodes], most[nodes] = ratios.min(axis=0), ratios.max(axis=0)
        return least, most

    def _per_room(self, term: Term, means: Array) -> Array:
        rooms = np.mean(np.atleast_1d(self.discrete.mass.weighed(term.row, 1.0)), axis=-1)
        return means / np.where(rooms > 0, rooms, np.inf)

    def cell_rates(self, grid: TimeGrid) -> Iterator[tuple[Term, Array, Array]]:
        """Each local term with its weights (times, k) and the cell averages (k, cells) that they multiply."""
        for term, expansion, weights in self.weighted(grid):
            if term.is_local:
                yield term, weights, self._per_room(term, np.array(expansion.row_means[: weights.shape[1]]))
        for term, means in self._events_as_rates():
            yield term, np.full((len(grid.times), 1), self.conversion(term)), means[None]
