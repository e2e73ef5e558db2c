"""Solves the periodic eigenproblem within a given space, to a given accuracy in time."""

from dataclasses import dataclass, field

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import InputError, SolverError
from fem_epi.solvers.invasion.cycle import (
    Cycle,
    Slabs,
    find_cycle,
    halved_gauge,
    shape_errors,
    slab_errors,
    steady_cycle,
)
from fem_epi.solvers.invasion.dense_slabs import DenseSlabs, fastest_growth
from fem_epi.solvers.invasion.full_space import FullSpace
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.steady import SteadyState
from fem_epi.solvers.invasion.subspace import Subspace
from fem_epi.solvers.invasion.time_grid import AT_END, TimeGrid

_MOST_SLABS = 4096
_MOST_NEWTON_STEPS = 80
_LARGEST_FACTOR = 20.0
# The range of R0 outside which it counts as infinite, or as zero.
_R0_RANGE = 1e13
# For each share by which the value has changed, an old estimate of error may be so many times too low.
_MARGIN = 1e4
# The e-folds by which a gauge may be off.
_GAUGE_ERROR = 0.05


class Stalled(SolverError):
    """The subspace iteration has not converged, and a solve on all unknowns may."""


class NoCycleOfInfection(Exception):
    """New infections never lead to further ones, so R0 is zero."""


class NeverRecover(InputError):
    @classmethod
    def of(cls, problem: Linearised) -> "NeverRecover":
        names, equations = ", ".join(problem.species), problem.discrete.equations
        if all(one.infection == 0 for one in equations.species.values()):
            return cls(
                f"no species has an `infection`, and {names} does not decay under its reaction. R0 counts "
                "only `infection`, so move the new infections there, and leave the losses in reaction."
            )
        return cls(
            f"the infected ({names}) never recover, die or leave: they do not decay even with no new "
            "infections, so R0 is infinite. Write their losses under `reaction`, and all new infections, and "
            "nothing else, under `infection`."
        )


@dataclass
class Root:
    """Newton's method within a bracket. The growth rate rises with λ, and almost in a straight line."""

    low: float = 0.0
    high: float = np.inf
    # The last λ and its growth rate.
    last: tuple[float, float] | None = None

    def after(self, lam: float, growth: float, slope: float) -> float:
        """The next λ to try. `slope` is the derivative with respect to log λ."""
        step = -growth / slope if slope > 0 else -np.sign(growth or 1) * np.inf
        self.low, self.high = (lam, self.high) if step > 0 else (self.low, lam)
        if self.last is not None and abs(growth) > 0.3 * abs(self.last[1]) and growth != self.last[1]:
            # On a coarse grid the slope misses how the error in time changes with λ. A secant does not.
            secant = growth * (self.last[0] / lam - 1) / (growth - self.last[1])
            step = secant if secant * step > 0 else step
        self.last = lam, growth
        lam *= np.clip(1 + step, 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        return float(lam if self.low < lam < self.high else np.sqrt(self.low * self.high))


@dataclass(eq=False)
class Projected:
    """With `finds_r0`, λ = 1/R0 is sought at which the growth rate is zero. Otherwise λ stays as it is."""

    problem: Linearised
    subspace: Subspace
    grid: TimeGrid
    lam: float
    finds_r0: bool
    # If set, the problem is solved on all unknowns, and the subspace only supplies the gauge.
    full: FullSpace | None = None
    cycle: Cycle = field(init=False)
    generators: Array = field(init=False)
    # The last grid on which the errors were measured, the value then, and those errors.
    _measured: tuple[TimeGrid, float, Array] | None = field(init=False, default=None)
    # The values of the last two solves.
    _values: tuple[float, float] = field(init=False, default=(np.nan, np.nan))

    @property
    def value(self) -> float:
        """R0, with Newton's last correction, or the growth rate."""
        cycle = self.cycle
        if not self.finds_r0:
            return cycle.growth
        return float(np.exp(cycle.growth / cycle.slope if self.newton_error < 1 else 0) / self.lam)

    @property
    def scale(self) -> float:
        """The error in the growth rate that makes a relative error of 1."""
        cycle = self.cycle
        if self.finds_r0:
            return abs(cycle.slope)
        return max(abs(cycle.growth), 0.1 * cycle.slope, 1e10 * self._rounding_rate(), 1e-300)

    @property
    def unit(self) -> float:
        """The same for the value."""
        return self.value if self.finds_r0 else self.scale

    @property
    def newton_error(self) -> float:
        """What the last correction leaves. Only a spurious solution grows less with more transmission."""
        cycle = self.cycle
        if not self.finds_r0:
            return 0.0
        return min(abs(cycle.growth / cycle.slope), 1) ** 2 if cycle.slope > 0 else 1.0

    @property
    def snapshots(self) -> Array:
        """Coordinates that span the solution and its adjoint."""
        return np.vstack([self.cycle.states, self.cycle.adjoints])

    @property
    def rounding(self) -> float:
        return self._rounding_rate() / self.scale

    def _rounding_rate(self) -> float:
        cycle = self.cycle
        sizes = 0.0
        if self.full is None:
            sizes = (
                np.abs(cycle.adjoints[:, None]) @ np.abs(self.generators) @ np.abs(cycle.states[..., None])
            )
        return 4e-16 * float(np.mean(sizes) + (0 if self.grid.steady else len(self.grid) / self.grid.span))

    def slabs(self, grid: TimeGrid, gauge: Array | None = None, *, fit: bool = True) -> Slabs:
        return self._slabs(grid, self.subspace.matrices(self.problem, grid, fit), gauge, fit)[0]

    def advance(self, state: Array, start: float, end: float) -> tuple[Array, float]:
        """The periodic solution within one slab: its shape at `end`, and the log of the factor gained."""
        # A slab of its own is of order 7 at its end. The cubic inside the whole slab is of order 4.
        part = TimeGrid(np.array([start, end]))
        slabs = self.slabs(part, self.grid.interpolate(self.cycle.gauge, part.times), fit=False)
        return AT_END @ slabs.forward(0, state), float(part.weights @ (slabs.gauge - self.cycle.growth))

    def _slabs(
        self, grid: TimeGrid, matrices: tuple[Array, Array], gauge: Array | None, fit: bool
    ) -> tuple[Slabs, Array]:
        infections = self.lam * matrices[1]
        generators = matrices[0] + infections
        if gauge is None:
            gauge = fastest_growth(generators, self.problem.is_symmetric)
        jumps = self.subspace.jumps(self.problem, grid)
        return DenseSlabs(grid, generators, infections, gauge, self.subspace.constant, jumps), generators

    def _find_cycle(self, matrices: tuple[Array, Array], gauge: Array | None) -> tuple[Cycle, Array]:
        """With the gauge that it took, which is a new one if none is given."""
        slabs, self.generators = self._slabs(self.grid, matrices, gauge, True)
        steady = self.full and SteadyState(self.full, self.lam, slabs.gauge)
        return steady_cycle(steady) if steady else find_cycle(slabs), slabs.gauge

    def solve(self, precision: float) -> None:
        """On the present grid and subspace, until λ would change by less than the share `precision`."""
        matrices = self.subspace.matrices(self.problem, self.grid, True)
        root, gauge, gauged_at = Root(), self._settled_gauge(), self.lam
        for _ in range(_MOST_NEWTON_STEPS):
            with np.errstate(all="ignore"):
                cycle, used = self._find_cycle(matrices, gauge)
            self.cycle = cycle
            if not np.isfinite(cycle.growth + cycle.slope):
                raise Stalled("R0 did not converge: the rates are too far apart in size to compute with.")
            slope = abs(cycle.slope)
            enough = max(precision * slope, min(1e-3 * slope, 10 * self._rounding_rate()))
            if not self.finds_r0 or (slope > 0 and abs(cycle.growth) <= enough):
                self._values = self._values[1], self.value
                return
            gauged_at = self.lam if gauge is None else gauged_at
            self.lam = root.after(self.lam, cycle.growth, cycle.slope)
            # The gauge need only be right to within a fraction of an e-fold on each slab.
            e_folds = max(slope * np.diff(self.grid.edges).max(), 1)
            is_near = abs(np.log(self.lam / gauged_at)) * e_folds < _GAUGE_ERROR
            gauge = used if is_near and not self.grid.steady else None
            self.require_in_range()
            if root.high < root.low * (1 + 1e-9):
                # Too coarse a grid can make the growth rate jump. The caller's error estimates will show it.
                return
        raise Stalled("R0 did not converge: Newton's method found no value at which the growth rate is zero.")

    def _settled_gauge(self) -> Array | None:
        """The last one, if more directions have ceased to matter to it."""
        change = abs(self._values[1] - self._values[0])
        if np.isnan(change) or self.grid.steady or self.cycle.grid is not self.grid:
            return None
        return self.cycle.gauge if change / self.unit * self.scale * self.grid.span < _GAUGE_ERROR else None

    def require_in_range(self) -> None:
        if self.lam < 1 / _R0_RANGE:
            raise NeverRecover.of(self.problem)
        if self.lam > _R0_RANGE**2:
            if self.full is None and not all(term.is_local for term in self.problem.terms):
                # A cycle may run through places that the subspace lacks.
                raise Stalled("R0 did not converge: it seems to be zero, but that is not certain.")
            raise NoCycleOfInfection

    def resolve_in_time(self, goal: float, precision: float) -> float:
        """Solve, and halve slabs until the relative error in time is below `goal`. Returns that error."""
        while True:
            self.solve(precision)
            if self.grid.steady:
                return 0.0
            with np.errstate(all="ignore"):
                errors = self._slab_errors(goal)
            errors = errors / max(self.scale, 1e-300)
            if errors.sum() <= max(goal, 30 * self.rounding):
                return float(errors.sum())
            if len(self.grid) > self._most_slabs:
                raise SolverError(
                    f"R0 did not converge in time: the error is still {errors.sum():.1e} with "
                    f"{len(self.grid)} time slabs. Smooth the coefficients' jumps, or raise solver.tolerance."
                )
            order = np.argsort(errors)
            self.grid = self.grid.split(order[np.cumsum(errors[order]) > max(goal / 2, errors.sum() / 100)])

    def resolve_shape(self, goal: float) -> None:
        """Halve slabs until the eigenfunction itself is right, which R0 alone may not need."""
        while not self.grid.steady and len(self.grid) <= self._most_slabs:
            coarse = self._shape_errors() > goal
            if not coarse.any():
                return
            self.grid = self.grid.split(coarse)
            self.solve(goal)

    @property
    def _most_slabs(self) -> int:
        return _MOST_SLABS + 4 * len(self.problem.first_grid)

    def _slab_errors(self, goal: float) -> Array:
        """They hardly depend on the subspace, so the last ones serve while they are well below the goal."""
        if self._measured is not None:
            grid, value, errors = self._measured
            margin = 1.2 + _MARGIN * abs(self.value - value) / self.unit
            if grid is self.grid and margin * errors.sum() < goal * self.scale:
                return errors
        self._measured = self.grid, self.value, self._measure_errors()
        return self._measured[2]

    def _measure_errors(self) -> Array:
        return slab_errors(self.cycle, self._halved())

    def _shape_errors(self) -> Array:
        return shape_errors(self.cycle, self._halved())

    def _halved(self) -> Slabs:
        return self.slabs(self.grid.split(), halved_gauge(self.cycle))
