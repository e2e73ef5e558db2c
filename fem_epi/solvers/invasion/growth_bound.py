"""An upper bound on how fast anything can grow in a part of the habitat.

For any positive profile ψ, nothing outgrows the largest value of (λF - A)ψ / ψ (Collatz and Wielandt). Both
sides are averaged around each vertex, since the values at single nodes mean nothing for P2.
"""

from collections.abc import Callable, Mapping
from itertools import chain

import numpy as np

from fem_epi._util.arrays import Array, by_label
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.expansion import Expansion
from fem_epi.fem.terms import Term
from fem_epi.solvers.invasion.dense_slabs import fastest_growth
from fem_epi.solvers.invasion.linearised import Linearised, factor
from fem_epi.solvers.invasion.projected import Projected
from fem_epi.solvers.invasion.time_grid import TimeGrid

_VALUES_AT_ONCE = 2_000_000
_POLICY_STEPS = 4
_BRIEF_STAGE = 1 / 12

# A term's species, its weights (times, k), and the rates (k, vertices) that they multiply.
_Part = tuple[int, Array, Array]


class Profile:
    """A ψ for each species. Problems with the same matrices and boundary conditions can share it."""

    def __init__(self, densities: Mapping[str, Array]) -> None:
        self._densities = densities
        self._flows: dict[Expansion, list[Array]] = {}
        self._amounts: dict[str, tuple[Array, Array]] = {}

    def amounts(self, discrete: Discretisation, name: str) -> tuple[Array, Array]:
        """Around each vertex, and whether any node there is free."""
        if name not in self._amounts:
            amounts = _around_vertices(discrete, name, discrete.mass.matrices[name] @ self._densities[name])
            self._amounts[name] = amounts, _around_vertices(discrete, name, np.ones(discrete.space.size)) > 0
        return self._amounts[name]

    def flows(self, discrete: Discretisation, term: Term, expansion: Expansion) -> Array:
        """(matrices, vertices)"""
        known = self._flows.setdefault(expansion, [])
        for matrix in expansion.matrices[len(known) :]:
            known.append(_around_vertices(discrete, term.row, matrix @ self._densities[term.column]))
        return np.array(known)


def _around_vertices(discrete: Discretisation, name: str, values: Array) -> Array:
    return discrete.space.from_vertices.T @ (discrete.unknowns.free[name] * values)


def rates_give_a_bound(problem: Linearised) -> bool:
    """A stage left at the rate 1/duration lets more through than the true one, and sooner.

    That bounds nothing if its members infect, or if it lasts long enough to join two seasons.
    """
    period = problem.discrete.motion.period or np.inf
    infect = any(
        one.column in problem.stages and (one.enters or one.row != one.column) for one in problem.terms
    )
    is_long = any(stage.duration > _BRIEF_STAGE * period for stage in problem.stages.values())
    return not (problem.pulse_times or infect or is_long)


def growth_bound(projected: Projected, profile: Profile, inside: Array, places: Array | None = None) -> Array:
    """At each time, the bound on the vertices marked `inside`. Infinite if a profile is not positive.

    Vertices that `places` gives the same label are taken together.
    """
    problem, grid = projected.problem, projected.grid
    discrete, count = problem.discrete, len(problem.species)
    rows: list[list[_Part]] = []
    for name in problem.species:
        amounts, is_free = profile.amounts(discrete, name)
        together = _together(inside & is_free, places)
        amounts = together(amounts)
        if not len(amounts):
            return np.full(len(grid.times), -np.inf)
        if amounts.min() <= 0:
            return np.full(len(grid.times), np.inf)
        rows.append([])
        if name in problem.stages:
            leaving = np.full((len(grid.times), 1), -1 / problem.stages[name].duration)
            rows[-1].append((problem.species.index(name), leaving, np.ones((1, len(amounts)))))
        for term, expansion, weights in chain(problem.weighted(grid), problem.exit_rates(grid)):
            if term.row == name:
                rates = together(profile.flows(discrete, term, expansion)[: weights.shape[1]]) / amounts
                column = problem.species.index(term.column)
                rows[-1].append((column, factor(term, projected.lam) * weights, rates))

    # Each species may sit at its own best vertex. Which that is depends on the mix of species.
    mix = np.ones((len(grid.times), count))
    for _ in range(1 if count == 1 else _POLICY_STEPS):
        rates = np.stack([_best_row(parts, mix) for parts in rows], axis=1)
        values, vectors = np.linalg.eig(rates)
        mix = np.abs(vectors[np.arange(len(rates)), :, values.real.argmax(axis=1)]) + 1e-12
    return values.real.max(axis=1)


def _together(chosen: Array, places: Array | None) -> Callable[[Array], Array]:
    """From values (..., vertices) to their sums over each place that has a chosen vertex."""
    if places is None:
        return lambda values: values[..., chosen]
    sums = by_label(places)[:, np.unique(places[chosen])]
    return lambda values: values @ sums


def fastest_at_rest(problem: Linearised, grid: TimeGrid, lam: float, stride: int = 1) -> Array:
    """At every `stride`-th time, no place grows faster if nothing moves. Nor does movement add to it."""
    largest = np.zeros((len(grid.times[::stride]), len(problem.species), len(problem.species)))
    for term, weights, means in problem.cell_rates(grid):
        key = problem.species.index(term.row), problem.species.index(term.column)
        largest[:, *key] += [(row @ means).max() for row in factor(term, lam) * weights[::stride]]
    return fastest_growth(largest, False)


def _best_row(parts: list[_Part], mix: Array) -> Array:
    """One species' rates (times, species), each at the vertex where it then gains most."""
    row = np.zeros(mix.shape)
    if not parts:
        return row
    mixed = np.hstack([weights * mix[:, [column]] for column, weights, _ in parts])
    rates = np.vstack([rates for _, _, rates in parts])
    groups = np.array_split(mixed, 1 + len(mixed) * rates.shape[1] // _VALUES_AT_ONCE)
    best = np.concatenate([(group @ rates).argmax(axis=1) for group in groups])
    for column, weights, own in parts:
        row[:, column] += np.einsum("tk,kt->t", weights, own[:, best])
    return row
