"""A converged eigenfunction and its adjoint, back on the mesh."""

from dataclasses import dataclass

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError, warn
from fem_epi.fem.expansion import Expansion
from fem_epi.fem.schedule import interval_of
from fem_epi.fem.terms import Term
from fem_epi.solvers.invasion.projected import Projected
from fem_epi.solvers.invasion.subspace import by_species
from fem_epi.solvers.invasion.time_grid import AT_START, NODES

_KEPT_STATES = 64


@dataclass(frozen=True)
class Factored:
    """A field at the grid's times: `time @ space.T`."""

    # (nodes, k) and (times, k)
    space: Array
    time: Array


class Mode:
    def __init__(self, projected: Projected) -> None:
        self.projected = projected
        self._bases = (projected.full or projected.subspace).bases
        self._places = by_species(self._bases)
        volumes = projected.problem.discrete.space.volumes
        totals = np.concatenate([volumes @ basis for basis in self._bases.values()])
        self._sign = 1.0 if (projected.cycle.states @ totals).sum() >= 0 else -1.0
        # Each picture, film and file asks for the same times. An lru_cache could not be pickled.
        self._states: dict[float, tuple[Array, float]] = {}

    def factored(self, name: str, adjoint: bool = False) -> Factored:
        """The state or the adjoint, scaled so that the integral of their product is always 1."""
        cycle = self.projected.cycle
        unit = self.projected.problem.units[name]
        time = self._sign * (cycle.adjoints / unit if adjoint else cycle.states * unit)[:, self._places[name]]
        if self.projected.full is None:
            return Factored(self._bases[name], time)
        return Factored(self._bases[name] @ time.T, np.eye(len(time)))

    def at_times(self, name: str, chosen: Array | slice, adjoint: bool = False) -> Array:
        """The same at some of the grid's times: (times, nodes)."""
        cycle, unit = self.projected.cycle, self.projected.problem.units[name]
        coordinates = (cycle.adjoints if adjoint else cycle.states)[chosen, self._places[name]]
        return self._sign * (1 / unit if adjoint else unit) * coordinates @ self._bases[name].T

    def across_pulse(self, term: Term) -> tuple[Array, Array]:
        """The adjoint just after a pulse's term, and the state just before it: (1, nodes) each."""
        problem, cycle = self.projected.problem, self.projected.cycle
        slab = next(slab for slab, time in problem.pulsed_slabs(cycle.grid).items() if time == term.time)
        after = AT_START[None] @ self.at_times(
            term.row, slice(NODES * slab, NODES * (slab + 1)), adjoint=True
        )
        before, mass = self._lift(cycle.starts[slab])[term.column][None], problem.discrete.mass
        if problem.discrete.floods:
            # There the terms hold the rooms, and act on densities.
            before = mass.densities(term.time, {term.column: before})[term.column]
        return after, problem.units[term.column] * before

    def pairings(self, term: Term, expansion: Expansion) -> Array:
        """⟨adjoint, matrix state⟩ for each of the term's matrices: (times, matrices)."""
        state, adjoint = self.factored(term.column), self.factored(term.row, adjoint=True)
        if self.projected.full is None:
            blocks = self.projected.subspace.project(term, expansion)
            return ((adjoint.time @ blocks) * state.time).sum(axis=-1).T
        return np.array([(adjoint.space * (one @ state.space)).sum(axis=0) for one in expansion.matrices]).T

    def density(self) -> Array:
        """At the nodes: state times adjoint, averaged over the period and summed over species."""
        grid, total = self.projected.grid, np.zeros(())
        for name in self._bases:
            state, adjoint = self.factored(name), self.factored(name, adjoint=True)
            overlap = (state.time.T * grid.weights) @ adjoint.time / grid.span
            # It has far fewer shapes than the subspace has directions.
            left, sizes, right = np.linalg.svd(overlap)
            kept = sizes >= 1e-7 * sizes[0]
            total = total + sizes[kept] @ ((left.T[kept] @ state.space.T) * (right[kept] @ adjoint.space.T))
        return total

    def at(self, time: float) -> tuple[dict[str, Array], float]:
        """w at a time within the period: its shape, and the log of the factor that multiplies it."""
        if time not in self._states:
            if len(self._states) >= _KEPT_STATES:
                del self._states[next(iter(self._states))]
            self._states[time] = _state_at(self.projected, time)
        state, log_size = self._states[time]
        units = self.projected.problem.units
        return {name: units[name] * w for name, w in self._lift(state).items()}, log_size

    def _lift(self, state: Array) -> dict[str, Array]:
        """Coordinates (..., directions) at the nodes."""
        return {
            name: self._sign * state[..., self._places[name]] @ basis.T for name, basis in self._bases.items()
        }

    def require_positive(self) -> None:
        """Only the principal eigenfunction has one sign. Only where the adjoint is large is it accurate."""
        cycle = self.projected.cycle
        edges = slice(None, None, 1 + len(cycle.starts) // 4)
        lifted = self._lift(np.vstack([cycle.starts[edges], cycle.costarts[edges]]))
        states, adjoints = np.split(np.hstack([*lifted.values()]), 2)
        weights = np.abs(adjoints * states)
        # An edge at which the two do not overlap gives nan, and must not hide the others.
        worst = np.sqrt(np.fmax.reduce(weights.sum(axis=1, where=states < 0) / weights.sum(axis=1)))
        if worst > 0.5:
            raise SolverError(
                "R0 did not converge: the eigenfunction changes sign, so the mesh is too coarse for it. "
                "Use a smaller domain.size."
            )
        if worst > 0.05:
            warn("the eigenfunction is narrower than the mesh resolves. Check R0 with a smaller domain.size.")


def _state_at(projected: Projected, time: float) -> tuple[Array, float]:
    cycle, grid = projected.cycle, projected.grid
    slab = int(interval_of(grid.edges, time))
    state, gained = cycle.starts[slab], 0.0
    if not grid.steady and time - grid.edges[slab] > 1e-12 * grid.span:
        state, gained = projected.advance(state, grid.edges[slab], time)
    return state, float(cycle.log_sizes[slab] + gained)
