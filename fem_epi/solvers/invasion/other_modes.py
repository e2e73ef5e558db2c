"""Looks for a better eigenfunction in the places that the present one does not reach.

A far hot spot, or another part of the mesh, leaves no trace in the residual. So the places already explored
are made lethal, and the rest is searched.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.fem.coefficient import Coefficient
from fem_epi.fem.sources import Vector
from fem_epi.fem.terms import Term
from fem_epi.model.symbols import NodalVector
from fem_epi.solvers.invasion.growth_bound import Profile, fastest_at_rest, growth_bound, rates_give_a_bound
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.mixing import is_mixed_in_depth
from fem_epi.solvers.invasion.mode import Mode
from fem_epi.solvers.invasion.projected import NoCycleOfInfection, Projected, Stalled
from fem_epi.solvers.invasion.search import Search

_ROUNDS = 12
# A place counts as explored from this share of the largest density, and the rest is solved to this error.
_ROUGH = 1e-3
# A loose solve has so many times its goal as noise in its density, which is then the share instead.
_NOISE = 25
# Another mode is solved in full if its R0 may be within this share of the best.
_CLOSE = 0.05
# The e-folds by which another mode must outgrow the best within a season, to host the infection for that
# season.
_SEASONAL_LEAD = 3.0


def best_mode(search: Search, space_goal: float, time_goal: float) -> Search:
    """The search with the largest eigenvalue."""
    explored = np.zeros(())
    latest, rough = search, max(_ROUGH, _NOISE * space_goal)
    for _ in range(_ROUNDS):
        if search.projected.full is not None or search.projected.problem.is_well_mixed:
            break
        density = Mode(latest.projected).density()
        # Death is so fast that even a small share of it would hide a hot spot on which some noise lies.
        explored = np.maximum(explored, np.clip(density / (rough * density.max()), 0, 1) ** 3)
        if not all(_may_lead(search.projected, bound) for bound in _growth_bounds(search, explored)):
            break
        latest = _search_elsewhere(search, explored, rough)
        best, other = search.projected, latest.projected
        seasonal = _lead(best, _instant_growth(best, other)) > _SEASONAL_LEAD
        close = other.cycle.growth > best.cycle.growth - _CLOSE * best.scale
        if not (close or seasonal):
            break
        candidates = [_merged(search, latest)] if seasonal else []
        candidates += [_revived(search, latest)] if close else []
        previous = search
        for candidate in candidates:
            try:
                candidate.converge(space_goal, time_goal, best.value)
            except NoCycleOfInfection:
                continue
            margin = space_goal * best.unit
            search = candidate if candidate.projected.value > search.projected.value + margin else search
        if search is previous and not seasonal:
            break
    return search


def _growth_bounds(search: Search, explored: Array) -> Iterator[Array]:
    """Bounds on the growth rate in the unexplored places."""
    problem = search.projected.problem
    space = problem.discrete.space
    inside = space.from_vertices.T @ (explored >= 1) == 0
    if not rates_give_a_bound(problem):
        yield np.full(1, np.inf if inside.any() else -np.inf)
        return
    even = Profile(dict.fromkeys(problem.species, np.ones(space.size)))
    if is_mixed_in_depth(search.projected):
        yield growth_bound(search.projected, even, inside, space.columns[: len(inside)])
    # This one knows the loss to nearby shores.
    yield growth_bound(search.projected, search.profile, inside)
    yield growth_bound(search.projected, even, inside)


def _may_lead(best: Projected, growth: Array) -> bool:
    if np.isinf(growth).all():
        return bool(growth[0] > 0)
    close = best.grid.mean(growth) > best.cycle.growth - _CLOSE * best.scale
    return bool(close or _lead(best, growth) > _SEASONAL_LEAD)


def _lead(best: Projected, growth: Array) -> float:
    """The e-folds gained on `best` over the times at which `growth` is the faster."""
    return 0.0 if best.grid.steady else float(best.grid.weights @ np.maximum(growth - best.cycle.gauge, 0))


def _instant_growth(best: Projected, other: Projected) -> Array:
    return np.interp(best.grid.times, other.grid.times, other.cycle.gauge)


def _search_elsewhere(search: Search, explored: Array, goal: float) -> Search:
    best = search.projected
    problem, discrete = best.problem, best.problem.discrete
    death = NodalVector("death where explored")
    fastest = fastest_at_rest(problem, best.grid, best.lam, 1 + len(best.grid.times) // 32).max()
    rate = 2 * (max(fastest - best.cycle.growth, 0) + best.scale) + np.ptp(best.cycle.gauge)
    sources = discrete.sources.adding({death: Vector(death.name, -rate * explored)})
    rates = {name: death * discrete.equations.species[name].room for name in problem.species}
    deaths = [
        Term(
            name,
            name,
            "reaction",
            Coefficient(rate, sources, discrete.space.quadrature, death.name),
            boundary=death.name,
        )
        for name, rate in rates.items()
    ]
    lethal: Linearised = replace(problem.among(problem.species, *deaths), expansions=dict(problem.expansions))
    other = Search.start(lethal, best.lam, 1 - explored)
    try:
        other.iterate(goal, goal, enough_below=best.cycle.growth - _CLOSE * best.scale)
    except Stalled:
        # Its basis is still a fair start, and whatever is built on it must converge in full.
        other.projected.solve(1)
    return other


def _revived(search: Search, other: Search) -> Search:
    """The true problem, started from the other mode's directions alone."""
    projected = replace(search.projected, subspace=other.projected.subspace.copy())
    return Search(projected, search.preconditioner)


def _merged(search: Search, other: Search) -> Search:
    merged = search.branch()
    for name, basis in other.projected.subspace.bases.items():
        merged.projected.subspace.extend(name, basis, 1e-6)
    return merged
