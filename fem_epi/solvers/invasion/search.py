"""Grows a subspace until the projected problem has the right eigenvalue: a Davidson iteration."""

import copy
from functools import cached_property

import numpy as np

from fem_epi import limits
from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError
from fem_epi.solvers.invasion.delayed import Delayed
from fem_epi.solvers.invasion.full_space import FullSpace
from fem_epi.solvers.invasion.growth_bound import Profile
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.marching import Marched
from fem_epi.solvers.invasion.meter import Meter
from fem_epi.solvers.invasion.nested import Nested
from fem_epi.solvers.invasion.preconditioner import MeanRates, Preconditioner
from fem_epi.solvers.invasion.projected import NeverRecover, Projected, Stalled
from fem_epi.solvers.invasion.residual import Residual, sketch_residual
from fem_epi.solvers.invasion.seeds import Guide, seed_subspace
from fem_epi.solvers.invasion.subspace import Subspace
from fem_epi.solvers.invasion.trial import (
    FACTORABLE,
    LONG_TRIAL,
    Trial,
    has_too_many_shapes,
    may_only_seem_to_grow,
    require_steady_walls,
)

_MOST_ITERATIONS = 60
_SLOW_FROM = 7
# The iterations within which the error must halve.
_PATIENCE = 12
_NEW_DIRECTIONS = 6
_COMPRESS_FROM = 48
_WORTH_THINNING = 0.87
_MOST_DIRECTIONS = 150
# The residual's size is sampled, and the preconditioner only approximates the inverse.
_SAFETY = 4.0
# What the ratio of the true error to its estimate is taken to be, until an iteration has measured it.
_UNMEASURED_RATIO = 1000.0
# Rounding in the basis seeds every place at 1e-16. Past this condition number, such seeds could matter.
_WORST_CONDITION = 1e7


class Search:
    """The state of one eigenproblem. It can go on to a smaller error, or start a neighbouring problem."""

    def __init__(self, projected: Projected, preconditioner: Preconditioner) -> None:
        self.projected, self.preconditioner = projected, preconditioner
        self.space_error = self.time_error = np.inf
        self._ratio = _UNMEASURED_RATIO
        self._meter = Meter(preconditioner)
        self._helpers: list[Preconditioner] = []
        # The λ of each iteration. When they do not settle, the last may be wild.
        self._tried: list[float] = []
        self._trial = Trial()

    @classmethod
    def start(
        cls, problem: Linearised, lam: float | None, source: Array | float = 1.0, guide: Guide | None = None
    ) -> "Search":
        """For R0 if `lam` is None, else for the growth rate at that λ. It spreads out from `source`."""
        grid, rough = problem.first_grid, problem.roughly
        rates = MeanRates(rough, grid)
        safe_lam, shift = rates.safe_shift(lam)
        preconditioner = Preconditioner(rough, grid, rates, safe_lam, shift)
        seeded = source * np.ones(problem.discrete.space.size)
        subspace = seed_subspace(rough, grid, safe_lam, preconditioner, seeded, guide or {})
        first = float(np.clip(safe_lam, 1e-6, 1e12)) if lam is None else lam
        return cls(
            (Delayed if problem.stages else Projected)(problem, subspace, grid, first, lam is None),
            preconditioner,
        )

    def branch(self, problem: Linearised | None = None, *, thinning: float = 0) -> "Search":
        """A copy that can go on without changing this one, perhaps on a neighbouring problem.

        For that, it drops the directions that recent problems needed less than `thinning` times their error.
        """
        twin, projected = copy.copy(self), self.projected
        twin.projected, twin._trial = copy.copy(projected), Trial(self._trial.iterations)
        twin.projected.subspace, twin._helpers = projected.subspace.copy(), list(self._helpers)
        if problem is not None and isinstance(projected, Marched) and not problem.first_grid.steady:
            twin.projected.problem = problem
        elif problem is not None:
            if thinning:
                twin._thin_out(thinning)
            grid = problem.first_grid
            if grid.steady == projected.grid.steady and np.isin(grid.edges, projected.grid.edges).all():
                grid = projected.grid
            twin.projected = (Delayed if problem.stages else Projected)(
                problem, twin.projected.subspace, grid, projected.lam, projected.finds_r0
            )
            # A subspace served the last problem, so it deserves a longer trial.
            twin._helpers, twin._trial = [], Trial(LONG_TRIAL)
        return twin

    def _thin_out(self, share: float) -> None:
        """Each problem in a long series adds directions, of which the next ones need only some mixtures."""
        projected = self.projected
        if projected.full is None:
            snapshots, error = projected.snapshots, self._error_in_shape(projected.problem.discrete.tolerance)
            projected.subspace.remember(snapshots)
            projected.subspace.compress(snapshots, share * error, _WORTH_THINNING)

    def leading_directions(self, goal: float) -> Guide:
        """The few that give the value to well within `goal`. A solve on all unknowns has none."""
        if self.projected.full is not None:
            return {}
        subspace = self.projected.subspace.copy()
        subspace.keep_only([])
        subspace.compress(self.projected.snapshots, self._error_in_shape(goal) / 3)
        return subspace.bases

    def _error_in_shape(self, goal: float) -> float:
        """The size of a part of the eigenfunction that changes the value by `goal`."""
        return goal**0.5 / self.projected.cycle.condition

    @property
    def error(self) -> float:
        """The relative error of the value, from all causes but the mesh."""
        projected = self.projected
        return (
            self.space_error + self.time_error + 2 * projected.problem.separation_error + projected.rounding
        )

    @cached_property
    def profile(self) -> Profile:
        """For bounds on the growth rate. Branches inherit it."""
        return Profile(self.preconditioner.even_response())

    def converge(self, space_goal: float, time_goal: float, enough_below: float = -np.inf) -> None:
        """Bring the relative errors below these goals, or raise."""
        problem, first = self.projected.problem, self.projected.lam
        try:
            if self._converges_in_subspace(space_goal, time_goal, enough_below):
                return
        except NeverRecover:
            if not may_only_seem_to_grow(problem.roughly):
                raise
            self.projected.lam = first
        self._on_all_unknowns(problem, space_goal + time_goal)

    def _converges_in_subspace(self, space_goal: float, time_goal: float, enough_below: float) -> bool:
        if isinstance(self.projected, Marched):
            return False
        try:
            require_steady_walls(self.projected.problem.roughly)
            if self.projected.problem.shifting_terms:
                self._scout()
                if has_too_many_shapes(self.projected.problem):
                    return False
            self.iterate(space_goal, time_goal, enough_below=enough_below, may_march=True)
        except Stalled:
            return False
        return self.projected.cycle.condition <= _WORST_CONDITION

    def _scout(self) -> None:
        """Stalls if the eigenfunction travels, before the problem's matrices have been made in full."""
        projected, problem = self.projected, self.projected.problem
        projected.problem = problem.roughly
        try:
            self.iterate(1e-2, 1e-2, may_march=True)
        finally:
            projected.problem = problem

    def _on_all_unknowns(self, problem: Linearised, goal: float) -> None:
        projected, dimension = self.projected, problem.discrete.space.dimension
        if problem.stages:
            self._with_moments(problem, goal)
            return
        if problem.unknowns.size > FACTORABLE[dimension - 1]:
            raise SolverError(
                f"R0 did not converge. On a mesh with under {FACTORABLE[dimension - 1]:,} unknowns (see "
                "domain.size) a slower, safer method takes over."
            )
        progress.report("R0 on all unknowns")
        if projected.grid.steady:
            projected.full = FullSpace(problem)
        else:
            self.projected = Nested.after(
                projected, problem, float(np.median(self._tried or [projected.lam]))
            )
        self.time_error = self.projected.resolve_in_time(0.9 * goal, 0.3 * goal**0.5)
        self.space_error = 0.1 * goal if not projected.grid.steady else 0.01 * goal + projected.newton_error

    def _with_moments(self, problem: Linearised, goal: float) -> None:
        """Marching takes a stage as a few moments of its ages. It gets more until the value settles."""
        if problem.is_well_mixed:
            raise Stalled("R0 did not converge: the seasons are too extreme for a stage this long.")
        bases, finds_r0, before = self.projected.subspace.bases, self.projected.finds_r0, np.inf
        for count in range(problem.discrete.ages, limits.AGES + 1, 2):
            aged = problem.in_moments(count)
            stage_of = aged.discrete.equations.stage_of
            subspace = Subspace({name: aged.discrete.mass.matrices[name] for name in aged.species})
            subspace.bases = {name: bases[stage_of.get(name, name)] for name in aged.species}
            self.projected = Projected(aged, subspace, aged.first_grid, self.projected.lam, finds_r0)
            self._on_all_unknowns(aged, goal / 2)
            change, before, self._tried = (
                abs(self.projected.value - before) / self.projected.unit,
                self.projected.value,
                [],
            )
            if change <= goal:
                self.space_error += change / 2
                return
        raise Stalled(f"R0 did not converge in the ages of its stages: its error is still {change:.1e}.")

    def sharpen(self, goal: float) -> None:
        """Bring the squared errors of the eigenvectors to `goal`, or as near as they get."""
        projected = self.projected
        if projected.full is not None:
            projected.resolve_shape(goal**0.5)
            return
        try:
            self._compress(goal)
            self.iterate(goal, projected.problem.discrete.tolerance / 10, vectors=True)
        except Stalled:
            projected.solve(goal**0.5)

    def iterate(
        self,
        space_goal: float,
        time_goal: float,
        *,
        vectors: bool = False,
        enough_below: float = -np.inf,
        may_march: bool = False,
    ) -> None:
        """The subspace iteration. With `vectors`, the goal is for the squared errors of the eigenvectors.

        It may stop as soon as the value is surely under `enough_below`.
        """
        projected, precision = self.projected, 0.3 * space_goal**0.5
        estimate, value, history = np.inf, np.nan, list[float]()
        for iteration in range(_MOST_ITERATIONS):
            self.time_error = projected.resolve_in_time(max(time_goal, min(1e-2, 1e-3 * estimate)), precision)
            residual = self._residual(iteration)
            squares = self._meter.errors(residual)
            errors = residual.in_vectors(squares) if vectors else residual.in_value(squares)
            before, estimate = estimate, sum(errors.values()) / max(projected.scale, 1e-300)
            self._measure_ratio(value, before, estimate, 2 * max(time_goal - space_goal, 0))
            value, self._tried = projected.value, [*self._tried[-20:], projected.lam]
            self.space_error = _SAFETY * self._ratio * estimate + projected.newton_error
            if self.space_error <= space_goal + 100 * projected.rounding:
                grid = projected.grid
                if self.time_error > time_goal:
                    self.time_error = projected.resolve_in_time(time_goal, precision)
                if grid is projected.grid or self.space_error < space_goal / 5:
                    return
                value = np.nan
                continue
            if iteration and value + (self.space_error + self.time_error) * projected.unit < enough_below:
                return
            if may_march and self._trial.has_failed(projected, iteration, self.space_error, space_goal):
                break
            # A leap in the estimate means that a better eigenfunction has come into view.
            history = [*history, estimate] if estimate < 100 * min(history, default=np.inf) else [estimate]
            if self._is_hopeless(history, _PATIENCE // (1 + 2 * vectors)):
                break
            progress.report(
                "R0",
                float(np.clip(np.log(history[0] / estimate) / np.log(1 + history[0] / space_goal), 0, 1)),
            )
            if iteration == _SLOW_FROM:
                self._add_helpers()
            if not self._extend(residual, errors, space_goal):
                break
        raise Stalled(f"R0 did not converge: its error is still about {min(self.space_error, 1):.1e}.")

    def _is_hopeless(self, estimates: list[float], patience: int) -> bool:
        if len(estimates) > 3 and self.projected.cycle.condition > _WORST_CONDITION:
            return True
        return (
            len(estimates) > _SLOW_FROM + 1
            and min(estimates[-patience:]) > min(estimates[:-patience], default=np.inf) / 2
        )

    def _residual(self, seed: int) -> Residual:
        p = self.projected
        return sketch_residual(p.problem, p.subspace, p.cycle, p.lam, seed)

    def _measure_ratio(self, value: float, before: float, estimate: float, noise: float) -> None:
        """Compare the last estimate with the change that followed it, allowing for slow convergence."""
        projected = self.projected
        if np.isfinite(value) and before > 0:
            change = abs(projected.value - value) / projected.unit
            change = max(change - noise - 10 * projected.rounding, 0)
            measured = max(1.0, change / before) / (1 - min(estimate / before, 0.9))
            self._ratio = min(measured, _UNMEASURED_RATIO)

    def _add_helpers(self) -> None:
        """Two more shifts: one close to the eigenvalue found, and one for what oscillates in time."""
        projected = self.projected
        problem, grid, cycle = projected.problem, projected.grid, projected.cycle
        rates = MeanRates(problem, grid)
        shifts = [cycle.growth + 1e-3 * projected.scale]
        if not grid.steady:
            shifts.append(cycle.growth + 2 * np.pi / grid.span + np.ptp(cycle.gauge) + cycle.slope)
        self._helpers = [Preconditioner(problem, grid, rates, projected.lam, shift) for shift in shifts]

    def _compress(self, goal: float) -> None:
        if not self.projected.grid.steady:
            self.projected.subspace.compress(self.projected.snapshots, 1e-2 * self._error_in_shape(goal))

    def _extend(self, residual: Residual, errors: dict[str, float], goal: float) -> bool:
        subspace = self.projected.subspace
        if subspace.size > _COMPRESS_FROM * len(subspace.bases):
            self._compress(goal)
        size = subspace.size
        for solve in (self.preconditioner, *self._helpers):
            for name, vectors in residual.directions(solve).items():
                if errors[name] > 1e-4 * sum(errors.values()):
                    subspace.extend(name, vectors, 1e-2, _NEW_DIRECTIONS // (1 + len(self._helpers)) + 1)
        return size < subspace.size <= _MOST_DIRECTIONS * len(subspace.bases)
