"""The periodic eigenproblem within a subspace, for a model with stages of fixed duration."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.fem.schedule import interval_of
from fem_epi.solvers.invasion.cycle import Cycle, halved_gauge
from fem_epi.solvers.invasion.delayed_slabs import Delay, DelayedCycle, DelayedSlabs, Passages, TooCoarse
from fem_epi.solvers.invasion.dense_slabs import fastest_growth
from fem_epi.solvers.invasion.projected import Projected, Stalled
from fem_epi.solvers.invasion.subspace import by_species
from fem_epi.solvers.invasion.time_grid import NODES, TO_HALVES, TimeGrid, lagrange

# The values that the totals of the stages may hold.
_MOST_VALUES = 3e7
_MOST_HALVINGS = 6


@dataclass(eq=False)
class Delayed(Projected):
    _passages: Passages | None = None

    @property
    def snapshots(self) -> Array:
        assert isinstance(self.cycle, DelayedCycle)
        return np.vstack([super().snapshots, self.cycle.late_states, self.cycle.late_adjoints])

    def solve(self, precision: float) -> None:
        for _ in range(_MOST_HALVINGS):
            with suppress(TooCoarse):
                return super().solve(precision)
            if len(self.grid) > self._most_slabs:
                break
            self.grid = self.grid.split()
        raise Stalled("R0 did not converge: other eigenvalues crowd the principal one.")

    def resolve_in_time(self, goal: float, precision: float) -> float:
        try:
            return super().resolve_in_time(goal, precision)
        except SolverError as error:
            raise Stalled(error) from None

    def advance(self, state: Array, start: float, end: float) -> tuple[Array, float]:
        grid, cycle = self.grid, self.cycle
        slab = int(interval_of(grid.edges, (start + end) / 2))
        part, share = TimeGrid(np.array([start, end])), np.array([end - start]) / np.diff(grid.edges)[slab]
        gained = part.weights @ (grid.interpolate(cycle.gauge, part.times) - cycle.growth)
        return lagrange(share)[0] @ cycle.states[NODES * slab : NODES * (slab + 1)], float(gained)

    def _find_cycle(self, matrices: tuple[Array, Array], gauge: Array | None) -> tuple[DelayedCycle, Array]:
        infections = self.lam * matrices[1]
        self.generators = matrices[0] + infections
        guesses = None
        if gauge is None or self._passages is None:
            delays = self._delays(self.grid)
            gauge = fastest_growth(_as_if_exponential(self.generators, delays), False)
            self._passages = self._passages_on(self.grid, delays, gauge)
        elif isinstance(self.cycle, DelayedCycle):
            guesses = self.cycle.guesses
        slabs = DelayedSlabs(self._passages, self.generators, infections)
        cycle = slabs.cycle(self.subspace.constant(), guesses)
        if cycle.slope < 0 and self.finds_r0:
            raise TooCoarse
        return cycle, gauge

    def _passages_on(self, grid: TimeGrid, delays: list[Delay], gauge: Array) -> Passages:
        places = list(by_species(self.subspace.bases).values())
        return Passages(grid, delays, gauge, self.subspace.jumps(self.problem, grid), places)

    def _delays(self, grid: TimeGrid) -> list[Delay]:
        problem, places, delays = self.problem, by_species(self.subspace.bases), []
        entering = [term for term in problem.terms if term.enters]
        inside = self.subspace.matrices(problem, grid, True, entering)[0]
        for name, stage in problem.stages.items():
            place = places[name]
            arrival = np.zeros((self.subspace.size, place.stop - place.start))
            for term, expansion, weights in problem.weighted_events():
                if term.kind == "exit" and term.column == name:
                    arrival[places[term.row]] = weights[0] * self.subspace.project(term, expansion)[0]
            delays.append(Delay(stage.duration, place, arrival, inside[:, place, place]))
        return delays

    def _settled_gauge(self) -> None:
        """The passages are made with the gauge, and anew for each subspace."""

    def _measure_errors(self) -> Array:
        """Each is a product of the errors of the state and the adjoint. A finer solve sizes their sum."""
        try:
            finer = self._finer_cycle()
        except TooCoarse:
            return np.diff(self.grid.edges) * self.scale / self.grid.span
        products = (
            _changes(self.cycle, finer, False) * _changes(self.cycle, finer, True) / self.grid.span + 1e-300
        )
        errors = products * max(1, 2 * abs(finer.growth - self.cycle.growth) / products.sum())
        return np.nan_to_num(errors, nan=1 / self.grid.span)

    def _shape_errors(self) -> Array:
        with suppress(TooCoarse):
            return _changes(self.cycle, self._finer_cycle(), False)
        return np.zeros(len(self.grid))

    def _finer_cycle(self) -> DelayedCycle:
        grid = self.grid.split()
        rest, infection = self.subspace.matrices(self.problem, grid, True)
        passages = self._passages_on(grid, self._delays(grid), halved_gauge(self.cycle))
        slabs = DelayedSlabs(passages, rest + self.lam * infection, self.lam * infection)
        return slabs.cycle(self.subspace.constant(), None)

    @property
    def _most_slabs(self) -> int:
        assert self._passages is not None
        values = sum(passage.totals.size for passage in self._passages.each)
        return min(super()._most_slabs, int(len(self.grid) * (_MOST_VALUES / values) ** 0.5))


def _as_if_exponential(generators: Array, delays: list[Delay]) -> Array:
    """With stages of the same mean duration that as many survive. These grow about as fast."""
    generators = generators.copy()
    for delay in delays:
        loss = np.maximum(-fastest_growth(delay.generators, False) * delay.duration, 0)[:, None, None]
        generators[:, :, delay.place] += np.exp(-loss) * (1 + loss) * delay.arrival / delay.duration
        generators[:, delay.place, delay.place] -= np.eye(delay.arrival.shape[1]) / delay.duration
    return generators


def _changes(cycle: Cycle, finer: Cycle, of_adjoint: bool) -> Array:
    """On each slab, the relative change in the shape of the state or of the adjoint."""
    count = len(cycle.grid)
    old, new = (one.adjoints if of_adjoint else one.states for one in (cycle, finer))
    gains = np.exp(finer.gains[::2] * (-1 if of_adjoint else 1))
    new = new.reshape(count, 2, -1) * np.column_stack([np.ones(count), gains])[..., None]
    old, new = (TO_HALVES @ old.reshape(count, NODES, -1)).reshape(count, -1), new.reshape(count, -1)
    old, new = (one / np.linalg.norm(one, axis=1, keepdims=True) for one in (old, new))
    return np.minimum(np.linalg.norm(old - new, axis=1), np.linalg.norm(old + new, axis=1))
