"""R0 or the growth rate of a whole model: the largest over its groups of species that infect each other."""

from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, connected_components

from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError, warn
from fem_epi.fem.expansion import Expansion
from fem_epi.fem.terms import Term
from fem_epi.solvers.invasion.flooded import FloodSearch
from fem_epi.solvers.invasion.linearised import Linearised, factor
from fem_epi.solvers.invasion.mode import Mode
from fem_epi.solvers.invasion.other_modes import best_mode
from fem_epi.solvers.invasion.projected import NeverRecover, NoCycleOfInfection
from fem_epi.solvers.invasion.search import Search
from fem_epi.solvers.invasion.seeds import Guide
from fem_epi.solvers.invasion.still import at_best_point

# The shares of the tolerance for the subspace and for time. The rest is for the separation and rounding.
_SPACE_SHARE, _TIME_SHARE = 0.4, 0.4
_FAINT = 1e12


@dataclass
class Workspace:
    """What one solve leaves for the next on the same mesh and boundary conditions, as in a sweep."""

    expansions: dict[Any, Expansion] = field(default_factory=dict)
    searches: dict[Any, Search] = field(default_factory=dict)
    # As in `Search.branch`.
    thinning: float = 0
    # From this value on, a lower bound will do, so other hot spots need not be searched.
    useless_from: float = np.inf
    guide: Guide = field(default_factory=dict)

    def fork(self) -> "Workspace":
        """For a side question, whose searches must not replace these."""
        return Workspace(self.expansions, dict(self.searches))

    def without(self, terms: list[Term]) -> "Workspace":
        """For a problem in which these terms have other shapes, so that their matrices would only pile up."""
        keys = {term.key for term in terms}
        kept = {key: one for key, one in self.expansions.items() if key not in keys}
        for search in self.searches.values():
            search.projected.subspace.keep_only(list(kept.values()))
        return Workspace(kept, dict(self.searches), self.thinning)


@dataclass(frozen=True, eq=False)
class Principal:
    value: float
    error: float
    problem: Linearised
    # On the group of species that gives the value. None if R0 is zero.
    search: Search | None = None
    # Where no infected species moves: the nodes at which the local R0 is largest.
    support: Array | None = None
    # By its species: the last refined search, from which the next goes on.
    _refined: dict[tuple[str, ...], Search] = field(default_factory=dict, init=False)

    @property
    def is_wiped_out(self) -> bool:
        """Whether no infection outlasts a period, so that there is no eigenfunction."""
        return self.search is None and _is_wiped_out(self.problem)

    def refined(self, goal: float, *, downstream: bool = False) -> Search:
        """A search whose eigenvectors have a squared error of `goal`, or as near as it gets.

        With `downstream`, it also holds the species that the winning group feeds.
        """
        search = self.search
        group = search.projected.problem.species if search else self.problem.species
        reached = _reached(self.problem.roughly, group) if downstream and self.support is None else group
        if search is None or not {*reached} <= {*group}:
            search = _solve(self.problem.among(reached), None if search else 1.0, Workspace())
        species = search.projected.problem.species
        closer = self._refined.get(species, search).branch()
        closer.sharpen(goal)
        self._refined[species] = closer
        return closer.branch()


def principal(problem: Linearised, lam: float | None, workspace: Workspace | None = None) -> Principal:
    """R0 if `lam` is None, and otherwise the growth rate with new infections multiplied by `lam`."""
    workspace = workspace or Workspace()
    best = Principal(0.0 if lam is None else -np.inf, 0.0, problem)
    for group in _groups(problem.roughly):
        block, support = problem.among(group), None
        if _is_wiped_out(block) or _runs_out(block, lam):
            continue
        if not block.discrete.floods and all(
            term.is_local for term, _, _ in block.roughly.weighted(block.first_grid)
        ):
            block, support = at_best_point(block, lam)
        try:
            if lam is None and not _has_cycle(block.roughly):
                raise NoCycleOfInfection
            search = _solve(block, lam, workspace if support is None else Workspace())
        except NoCycleOfInfection:
            if _runs_out(block, 0.0):
                continue
            decay = _solve(block, 0.0, Workspace()).projected
            if decay.value > -1e-3 * decay.scale:
                raise NeverRecover.of(block) from None
            continue
        if search.projected.value > best.value:
            best = Principal(search.projected.value, search.error, problem, search, support)
    return best


def _solve(problem: Linearised, lam: float | None, workspace: Workspace) -> Search:
    tolerance = problem.discrete.tolerance
    goals = _SPACE_SHARE * tolerance, _TIME_SHARE * tolerance
    key = problem.species, lam
    search = _resumed(workspace.searches.pop(key, None), problem, goals, workspace.thinning)
    if search is None:
        search = (FloodSearch if problem.discrete.floods else Search).start(
            problem, lam, guide=workspace.guide
        )
        search.converge(*goals)
    if search.projected.rounding > 1e-2:
        raise NeverRecover.of(problem)
    if search.projected.value < workspace.useless_from:
        search = best_mode(search, *goals)
    Mode(search.projected).require_positive()
    if search.projected.cycle.condition > _FAINT:
        warn(
            "R0 depends on places where the disease is over 1e12 times rarer than at its peak. The mesh is "
            "least accurate there, so check the mesh error."
        )
    if search.error > tolerance:
        raise SolverError(
            f"R0 did not converge: its relative error is still {search.error:.1e}. "
            + (
                "Raise solver.tolerance."
                if search.error < 1e-2
                else "It may be zero, or the mesh too coarse."
            )
        )
    workspace.searches[key] = search
    return search


def _resumed(
    earlier: Search | None, problem: Linearised, goals: tuple[float, float], thinning: float
) -> Search | None:
    if earlier is None or not _is_alike(problem, earlier.projected.problem):
        return None
    search = earlier.branch(problem, thinning=thinning)
    try:
        search.converge(*goals)
    except SolverError:
        return None
    return search


def _is_wiped_out(problem: Linearised) -> bool:
    """Whether some pulse or drought leaves none of these species, so that no infection outlasts a period."""
    if problem.discrete.floods:
        # The level is lowest at a stop, on one side of it or the other.
        stops = problem.schedule.stops
        for time in np.concatenate([stops[1:] * (1 - 1e-12), stops[:-1] + 1e-12 * stops[-1]]):
            if not any(problem.discrete.mass.has_room(name, time) for name in problem.species):
                return True
    surviving = {term.time for term, _, _ in problem.weighted_events() if term.kind == "pulse"}
    return not surviving.issuperset(problem.pulse_times)


def _runs_out(problem: Linearised, lam: float | None) -> bool:
    """Whether these are all stages of fixed duration that nobody enters, so that they are soon empty."""
    if len(problem.stages) < len(problem.species):
        return False
    terms = [term for term, _, _ in problem.roughly.weighted(problem.first_grid)]
    return not any(term.enters and factor(term, 1 if lam is None else lam) for term in terms)


def _is_alike(first: Linearised, second: Linearised) -> bool:
    """Whether they have the same unknowns and the same mass."""
    masses = [[one.discrete.mass.matrices[name] for name in one.species] for one in (first, second)]
    return (
        first.unknowns.is_same_as(second.unknowns)
        and first.discrete.floods == second.discrete.floods
        and all(one is other or not (one != other).nnz for one, other in zip(*masses, strict=True))
    )


def _links(species: tuple[str, ...], terms: list[Term]) -> Array:
    """Which species feeds which."""
    links = np.zeros((len(species),) * 2)
    for term in terms:
        links[species.index(term.column), species.index(term.row)] = 1
    return links


def _all_links(problem: Linearised) -> Array:
    acting = chain(problem.weighted(problem.first_grid), problem.weighted_events())
    return _links(problem.species, [term for term, _, _ in acting])


def _has_cycle(problem: Linearised) -> bool:
    """Whether new infections lead to further ones within some connected part of the mesh."""
    rates, space = list(problem.cell_rates(problem.first_grid)), problem.discrete.space
    if len(problem.species) == 1 or not rates:
        return any(term.kind == "infection" for term, _, _ in rates)
    parts = space.parts[space.cell_dofs[:, 0]]
    acts = [
        np.bincount(parts, np.abs(weights).max(axis=0) @ np.abs(cells)) > 0 for _, weights, cells in rates
    ]
    for pattern in np.unique(acts, axis=1).T:
        terms = [term for (term, _, _), is_there in zip(rates, pattern, strict=True) if is_there]
        labels = connected_components(_links(problem.species, terms), connection="strong")[1]
        group = dict(zip(problem.species, labels, strict=True))
        if any(term.kind == "infection" and group[term.row] == group[term.column] for term in terms):
            return True
    return False


def _groups(problem: Linearised) -> list[tuple[str, ...]]:
    if (links := _all_links(problem)).all():
        return [problem.species]
    count, labels = connected_components(links, connection="strong")
    return [tuple(np.array(problem.species, object)[labels == label]) for label in range(count)]


def _reached(problem: Linearised, group: tuple[str, ...]) -> tuple[str, ...]:
    found = breadth_first_order(
        _all_links(problem), problem.species.index(group[0]), return_predecessors=False
    )
    return tuple(name for index, name in enumerate(problem.species) if index in found or name in group)
