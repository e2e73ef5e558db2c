"""R0's derivatives, from one eigenfunction and its adjoint.

A change in the terms changes the growth rate by the period mean of ⟨adjoint, change · state⟩. So each
parameter costs a difference of coefficients, and no further solve. The disease-free state has an adjoint too.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from fem_epi._util import progress
from fem_epi.errors import FemEpiError, holding_warnings
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.terms import Term
from fem_epi.model.linearisation import linearise
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.dynamics.background import Background
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.dynamics.system import ReactionDiffusion
from fem_epi.solvers.invasion.flooded import Flooded
from fem_epi.solvers.invasion.linearised import Linearised, factor
from fem_epi.solvers.invasion.mode import Mode
from fem_epi.solvers.invasion.search import Search
from fem_epi.solvers.invasion.time_grid import TimeGrid
from fem_epi.studies.accuracy.remeshing import on_fitted_mesh
from fem_epi.studies.sensitivity.changes import (
    SLOPE_SHARE,
    Extrapolated,
    NoDerivative,
    changes_smoothly,
    moves_events,
    same_disease_free_state,
)
from fem_epi.studies.sensitivity.flooding import by_marching
from fem_epi.studies.sensitivity.influence import Influence

# For the squared error of the eigenvectors.
_GOAL, _GOOD_ENOUGH = 1e-10, 1e-7
# Steps for a difference of formulas, and for one of computed things, which have errors of their own.
_FORMULA_STEP, _SOLVED_STEP = 1e-5, 1e-3
_SOLVED_TOLERANCE, _HOSTS_TOLERANCE = 1e-8, 1e-6
# A jump in space is moved until R0 changes by about this share.
_JUMP_CHANGE, _LONGEST_STEP, _MOST_STEPS = 2e-3, 1e-2, 5
# A step from zero has no scale, so it is shortened by each of these until a longer one agrees with it.
_FROM_ZERO = (1e-2, 1e-3, 1e-4)


@dataclass(frozen=True)
class Path:
    """The problem after a step in one parameter."""

    moved: Callable[[float], Discretisation]
    # If set, the step cannot be negative.
    one_sided: bool


def _on_fitted_meshes(path: Path) -> float:
    """A place has no natural scale, so the step is set by how much it changes R0."""
    wanted = _SOLVED_STEP
    for _ in range(_MOST_STEPS):
        step = wanted
        first, last = (
            Analysis(_closer(on_fitted_mesh(path.moved(one))[0])).r0.value for one in (-step, step)
        )
        change = abs(last - first) / (max(first, last) or 1)
        wanted = min(step * _JUMP_CHANGE / (change + 1e-300), _LONGEST_STEP)
        if step / 3 < wanted < 3 * step:
            break
    return (last - first) / (2 * step)


def _closer(discrete: Discretisation) -> Discretisation:
    return replace(discrete, tolerance=min(discrete.tolerance, _SOLVED_TOLERANCE))


class _NeedsSolves(Exception):
    """The change is not a small one in the terms, as when it moves a jump in time."""


class _NeedsFittedMeshes(Exception):
    """The change moves a jump in space, and R0 on one mesh follows that only in jerks."""


class Differentiator:
    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis

    def along(self, path: Path) -> float | NoDerivative:
        """dR0/dstep, or the reason why there is none."""
        try:
            with holding_warnings(), progress.listening(None):
                return self._along(path)
        except NoDerivative as reason:
            return reason
        except FemEpiError as error:
            return NoDerivative(f"a small change in it is refused: {str(error).rstrip('.')}")

    def without_solving(self, path: Path) -> float | None:
        """The same, if the adjoints give it."""
        refusals = _NeedsSolves, _NeedsFittedMeshes, NoDerivative, FemEpiError
        with suppress(*refusals), holding_warnings(), progress.listening(None):
            return self._checked(self._by_adjoint, path)
        return None

    @cached_property
    def influence(self) -> Influence | None:
        """None if R0 has no adjoint that is good enough."""
        r0 = self._analysis.r0
        if r0.search is None or r0.support is not None or self._analysis.discrete.equations.stages:
            return None
        if self._search.space_error > _GOOD_ENOUGH:
            return None
        return Influence(self._analysis, self._mode, _HOSTS_TOLERANCE)

    def _along(self, path: Path) -> float:
        if self._analysis.discrete.floods:
            if self._analysis.r0.search is None:
                return 0.0
            marched = cast(Flooded, self._search.projected)
            return by_marching(self._analysis, marched, path.moved, path.one_sided)
        try:
            with suppress(_NeedsSolves):
                return self._checked(self._by_adjoint, path)
            return self._checked(self._by_solving, path)
        except _NeedsFittedMeshes:
            return _on_fitted_meshes(path)

    def _checked(self, slope: Callable[[Path, float], float], path: Path) -> float:
        if not path.one_sided:
            return slope(path, 1)
        for shortening in _FROM_ZERO:
            near, far = slope(path, shortening), slope(path, 4 * shortening)
            if abs(near - far) <= 0.01 * abs(near) + 1e-3 * self._analysis.r0.value:
                return (4 * near - far) / 3
        raise NoDerivative("R0 is not smooth where it is zero")

    def _by_solving(self, path: Path, shortening: float) -> float:
        step = shortening * _SOLVED_STEP
        low = 0 if path.one_sided else -step
        first, last = (self._neighbour(path.moved(one)) for one in (low, step))
        # Only for its checks, which refuse a change that has no derivative.
        list(self._changes(first.linearised, last.linearised, low, step))
        return (last.r0.value - first.r0.value) / (step - low)

    def _by_adjoint(self, path: Path, shortening: float) -> float:
        analysis, step = self._analysis, shortening * _FORMULA_STEP
        if (influence := self.influence) is None:
            raise _NeedsSolves
        ahead = path.moved(step)
        if ahead.rooms_key != analysis.discrete.rooms_key or (
            path.one_sided and self._brings_in_hosts(ahead)
        ):
            raise _NeedsSolves
        low = 0 if path.one_sided else -step
        ends = path.moved(low), ahead
        hosts = self._changed_hosts(influence, ends)
        first, last = map(self._at_same_state, ends, hosts or (None, None))
        if moves_events(first, last):
            raise _NeedsSolves
        changes = list(self._changes(first, last, low, step))
        grid = self._grid_for(changes, last, path.one_sided)
        tolerance = max(analysis.linearised.separation_error, 1e-8)
        growth = sum(self._growth_change(term, change, grid, tolerance) for term, change in changes)
        indirect = influence.through_hosts(*hosts) / (step - low) if hosts else 0
        return analysis.r0.value * growth / self._mode.projected.cycle.slope + indirect

    def _brings_in_hosts(self, ahead: Discretisation) -> bool:
        """A step from zero may bring in a species that R0 did not depend on, as the vaccinated."""
        return bool({*Analysis(ahead).hosts} - {*self._analysis.hosts})

    def _changed_hosts(
        self, influence: Influence, ends: tuple[Discretisation, Discretisation]
    ) -> list[ReactionDiffusion]:
        """The equations of the disease-free state at both ends of the step, if it changes them."""
        background = self._analysis.background
        if background is None or same_disease_free_state(self._analysis.discrete, ends[1]):
            return []
        systems = [ReactionDiffusion(influence.hosts_in(one)) for one in ends]
        if not changes_smoothly(background.orbit, systems[1]):
            raise _NeedsSolves
        return systems

    @cached_property
    def _mode(self) -> Mode:
        return Mode(self._search.projected)

    @cached_property
    def _search(self) -> Search:
        return self._analysis.r0.refined(_GOAL)

    def _neighbour(self, discrete: Discretisation) -> Analysis:
        return Analysis(_closer(discrete), self._analysis.workspace.fork(), self._analysis.background)

    def _at_same_state(self, discrete: Discretisation, hosts: ReactionDiffusion | None) -> Linearised:
        """Linearised at the known amounts of the disease-free state. Other `hosts` make other densities."""
        background = self._analysis.background
        if background is not None and hosts is not None:
            background = Background(
                Orbit(replace(background.orbit.map, system=hosts), background.orbit.steps)
            )
        discrete = discrete.around(background)
        return Linearised.of(discrete, linearise(discrete.equations, discrete.present), {})

    def _changes(
        self, first: Linearised, last: Linearised, low: float, high: float
    ) -> Iterator[tuple[Term, Extrapolated]]:
        """Each term that differs between the steps `low` and `high`."""
        before = {term.key: term.coefficient for term in first.terms}
        old, new = first.discrete.sources, last.discrete.sources
        alike = old.motion.is_same_as(new.motion) and old.background is new.background
        for term in last.terms:
            earlier = before.get(term.key)
            if earlier is None or earlier.expression != term.coefficient.expression or not alike:
                change = Extrapolated(earlier, term.coefficient, low, high)
                change.require_smooth()
                if change.shifts_fixed_jump:
                    # In 3D, so short a step would cut off needles.
                    if low < 0 and last.discrete.space.dimension < 3:
                        raise _NeedsFittedMeshes
                    if not term.is_local:
                        raise NoDerivative("it moves a jump in the movement. Smooth the jump with tanh")
                yield term, change

    def _grid_for(
        self, changes: list[tuple[Term, Extrapolated]], last: Linearised, from_zero: bool
    ) -> TimeGrid:
        """A grid that resolves the changes, if the adjoint can be used at all."""
        projected = self._mode.projected
        problem, grid, period = self._analysis.linearised, projected.grid, last.discrete.motion.period
        if period != problem.discrete.motion.period and not grid.steady:
            raise _NeedsSolves
        if (
            np.abs(problem.schedule.stops[:, None] - last.schedule.stops).min(axis=1).max()
            > 1e-10 * grid.span
            and not grid.steady
        ):
            raise _NeedsSolves
        if not from_zero:
            return grid
        if projected.problem.species != problem.species:
            # A new link may bring other species into the cycle of infection.
            raise _NeedsSolves
        self._require_no_new_wall(last.discrete)
        if period is None:
            return grid
        edges = np.union1d(last.schedule.stops, np.linspace(0, period, 9) if grid.steady else grid.edges)
        return TimeGrid(last.schedule.resolving([change for _, change in changes], edges))

    def _require_no_new_wall(self, discrete: Discretisation) -> None:
        for name in self._mode.projected.problem.species:
            walled = self._analysis.discrete.unknowns.free[name] & ~discrete.unknowns.free[name]
            if walled.any():
                field = self._mode.factored(name)
                sizes = np.abs(field.space @ field.time.mean(axis=0))
                if sizes[walled].max() > 0.02 * sizes.max():
                    raise NoDerivative(f"once {name} moves at all, it feels the Dirichlet boundary")

    def _growth_change(self, term: Term, change: Extrapolated, grid: TimeGrid, tolerance: float) -> float:
        projected = self._mode.projected
        problem = projected.problem
        if term.row not in problem.species or term.column not in problem.species:
            return 0.0
        expansion = problem.expansion(term)
        weights = expansion.fit(change, grid.times, tolerance)
        for present in (one for one in problem.terms if one.key == term.key):
            weights = weights - expansion.weights(present.coefficient, grid.times)
        if not weights.size:
            return 0.0
        pairings = projected.grid.interpolate(self._mode.pairings(term, expansion), grid.times)
        return factor(term, projected.lam) * float(grid.mean(weights * pairings).sum()) / SLOPE_SHARE
