"""The linear algebra of one implicit step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse, weighted_sum
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.unknowns import Unknowns
from fem_epi.solvers.linear.choice import SpeciesSolvers
from fem_epi.solvers.linear.direct import Solve, lu, padded
from fem_epi.solvers.linear.krylov import diagonal_solver
from fem_epi.solvers.stepping.radau import COMPLEX_SHIFT, REAL_SHIFT, Rates, StageSolver

# Unknowns, in 1, 2 and 3 dimensions, up to which one factorisation of all species is cheap, and is possible.
_CHEAP = (np.inf, 1_500, 800)
_POSSIBLE = (np.inf, 600_000, 30_000)
# The strongest coupling at which a sweep through the species beats one factorisation of all: as a solver of
# its own, and within a step, whose iteration makes up for it.
_WEAK_COUPLING, _BEARABLE_COUPLING = (0.25, 0.25, 0.6), (0.8, 0.8, 1.5)
# In 3D, plain iteration beats a factor or multigrid while transport adds at most this multiple to a diagonal.
_MILD_TRANSPORT = 150
_STAGE_REDUCTION = 0.03
# What changes within a cell is no slow mode, if it fades by this many e-folds in a period.
_FADED = 10

# Takes right-hand sides as rows, with zeros on the Dirichlet nodes.
RowSolve = Callable[[Array], Array]


def _by_rows(solve: Solve) -> RowSolve:
    return lambda rows: solve(rows.T).T


class ExactStages:
    def __init__(self, mass: Sparse, jacobian: Sparse, size: float, free: Array | None = None) -> None:
        self.size = size
        solves = [lu(shift / size * mass - jacobian) for shift in (REAL_SHIFT, COMPLEX_SHIFT)]
        self._real, self._complex = solves if free is None else [padded(solve, free) for solve in solves]

    def real(self, right: Array) -> Array:
        return self._real(right)

    def both(self, real: Array, other: Array) -> tuple[Array, Array]:
        return self._real(real), self._complex(other)


@dataclass(frozen=True, eq=False)
class RealStages:
    """Serves any shift s near its own, real or complex, with two real solves by P = shift * M - J.

    The inverse of s M - J is taken as P⁻¹ + (shift / s - 1) shift P⁻¹ M P⁻¹. That is exact for the slowest
    and the stiffest modes, and off by at most a quarter in between, which Newton's iteration absorbs. So one
    Cholesky factor or multigrid hierarchy does all the work, for steps that differ by a factor of 2.6.
    """

    mass: Rates
    solve: RowSolve
    shift: float
    size: float

    def resized(self, size: float) -> StageSolver | None:
        return replace(self, size=size) if 0.55 < REAL_SHIFT / size / self.shift < 1.45 else None

    def real(self, right: Array) -> Array:
        first = self.solve(right[None])
        return (first + self._weight(REAL_SHIFT) * self.solve(self.mass(first)))[0]

    def both(self, real: Array, other: Array) -> tuple[Array, Array]:
        first = self.solve(np.array([real, other.real, other.imag]))
        turned = self._weight(COMPLEX_SHIFT) * (first[1] + 1j * first[2])
        first += self.solve(
            self.mass(np.array([self._weight(REAL_SHIFT) * first[0], turned.real, turned.imag]))
        )
        return first[0], first[1] + 1j * first[2]

    def _weight(self, wanted: complex) -> complex:
        return (self.shift * self.size / wanted - 1) * self.shift


@dataclass(frozen=True, eq=False)
class Sweep:
    """Solves for one species after another, each fed by those before it."""

    unknowns: Unknowns
    # The Jacobian's blocks below its diagonal.
    feeds: Mapping[tuple[int, int], Sparse]

    def __call__(self, solves: Sequence[RowSolve], right: Array) -> Array:
        parts, free = self.unknowns.split(right).copy(), list(self.unknowns.free.values())
        for row, solve in enumerate(solves):
            for (fed, column), block in self.feeds.items():
                if fed == row:
                    parts[:, row] += [free[row] * _times(block, vector) for vector in parts[:, column]]
            parts[:, row] = solve(parts[:, row])
        return parts.reshape(right.shape)


def _times(matrix: Sparse, vector: Array) -> Array:
    """SciPy would make a complex copy of the matrix."""
    return matrix @ vector.real + 1j * (matrix @ vector.imag) if np.iscomplexobj(vector) else matrix @ vector


@dataclass(frozen=True, eq=False)
class IteratedStages:
    """Conjugate gradients, with nothing to set up. In a short step the mass dominates, and a few suffice."""

    sweep: Sweep
    # For each species: its mass matrix, and its own block of the Jacobian.
    blocks: Sequence[tuple[Sparse, Sparse]]
    longest: float
    size: float

    def resized(self, size: float) -> StageSolver | None:
        if size == self.size:
            return self
        return replace(self, size=size) if size < self.longest else None

    def real(self, right: Array) -> Array:
        return self.sweep(self._solves[0], right[None])[0]

    def both(self, real: Array, other: Array) -> tuple[Array, Array]:
        return self.real(real), self.sweep(self._solves[1], other[None])[0]

    @cached_property
    def _solves(self) -> list[list[RowSolve]]:
        species = list(zip(self.blocks, self.sweep.unknowns.free.values(), strict=True))
        return [
            [
                diagonal_solver(weighted_sum([(shift, mass), (-1, own)]), free, _STAGE_REDUCTION)
                for (mass, own), free in species
            ]
            for shift in (REAL_SHIFT / self.size, COMPLEX_SHIFT / self.size)
        ]


@dataclass(frozen=True, eq=False)
class Jacobian:
    discrete: Discretisation
    solvers: Sequence[SpeciesSolvers]
    # For each species, the matrix of its transport out.
    transport: Sequence[Sparse]
    # The derivatives of the rates at the quadrature points, by the indices of two species.
    local: Mapping[tuple[int, int], Array]

    def transposed(self) -> "Jacobian":
        local = {pair[::-1]: values for pair, values in self.local.items()}
        return replace(self, transport=[one.T.tocsr() for one in self.transport], local=local)

    def stage_solver(self, size: float) -> StageSolver:
        if self._fits(_CHEAP):
            return ExactStages(
                self.discrete.mass.free_block, self._coupled(), size, self.discrete.unknowns.mask
            )
        if self._is_mild(REAL_SHIFT / size):
            masses = self.discrete.mass.matrices.values()
            blocks = [(mass, self._own(row)) for row, mass in enumerate(masses)]
            return IteratedStages(self._sweep(), blocks, 1.5 * size, size)
        # Steps grow more often than they shrink.
        shift = REAL_SHIFT / size / 1.2
        return RealStages(self.discrete.mass, self._solver(shift, _BEARABLE_COUPLING), shift, size)

    def _solver(self, shift: float, limits: tuple[float, ...] = _WEAK_COUPLING) -> RowSolve:
        """Solves with shift * M - J: at once if that is cheap or needed, else species by species, roughly."""
        if self._fits(_CHEAP if self._is_weakly_coupled(shift, limits) else _POSSIBLE):
            return _by_rows(
                padded(
                    lu(shift * self.discrete.mass.free_block - self._coupled()), self.discrete.unknowns.mask
                )
            )
        solves = [
            _by_rows(one.again(-self._own(row, shift - self._fed_back(row, shift))))
            for row, one in enumerate(self.solvers)
        ]
        return partial(self._sweep(), solves)

    def slow_solver(self, shift: float, period: float) -> RowSolve:
        """The same, for the modes that outlast `period`. In 3D the mesh's vertices are enough for those."""
        discrete, space = self.discrete, self.discrete.space
        corners = space.from_vertices if space.dimension == 3 and space.degree > 1 else None
        fading = min(np.quantile(one.diagonal() / space.mass.diagonal(), 0.1) for one in self.transport)
        if corners is None or self._fits(_CHEAP) or fading * period < _FADED:
            return self._solver(shift)
        prolong = discrete.unknowns.from_free_vertices(corners)
        if prolong.shape[1] > _POSSIBLE[2] or not discrete.unknowns.all_have_vertices(corners.shape[1]):
            return self._solver(shift)
        solve = lu(prolong.T @ (shift * discrete.mass.free_block - self._coupled()) @ prolong)
        return _by_rows(padded(lambda right: prolong @ solve(prolong.T @ right), discrete.unknowns.mask))

    def _is_mild(self, shift: float) -> bool:
        space = self.discrete.space
        if space.dimension < 3 or space.is_flat or self.discrete.linear_solver == "direct":
            return False
        mass = shift * space.mass.diagonal()
        return (
            all(one.is_symmetric for one in self.solvers)
            and all(np.quantile(one.diagonal() / mass, 0.9) < _MILD_TRANSPORT for one in self.transport)
            and self._is_weakly_coupled(shift, _WEAK_COUPLING)
        )

    def _fits(self, limits: tuple[float, ...]) -> bool:
        discrete = self.discrete
        return (
            discrete.unknowns.size <= limits[discrete.space.dimension - 1]
            and discrete.linear_solver != "multigrid"
        )

    def _fed_back(self, row: int, shift: float) -> Array:
        """What returns to a species through those before it in a sweep, where nothing moves."""
        local = self.local
        returns = sum(
            local[row, other] * local[other, row] / (shift + np.abs(local.get((other, other), 0)))
            for other in range(row)
            if (row, other) in local and (other, row) in local
        )
        # Its matrix must stay definite.
        return np.minimum(returns, 0.75 * np.maximum(shift - local.get((row, row), 0), 0))

    def _own(self, row: int, shift: Array | float = 0) -> Sparse:
        return self._weighted(row, self.local.get((row, row), 0.0) - shift) - self.transport[row]

    def _block(self, row: int, column: int) -> Sparse | None:
        if row == column:
            return self._own(row)
        return self._weighted(row, self.local[row, column]) if (row, column) in self.local else None

    def _weighted(self, row: int, values: Array | float) -> Sparse:
        discrete = self.discrete
        return discrete.space.assembler.mass(discrete.mass.weighed(discrete.unknowns.names[row], values))

    def _coupled(self) -> Sparse:
        species, free = range(len(self.transport)), self.discrete.unknowns.mask
        matrix = sp.block_array([[self._block(i, j) for j in species] for i in species], format="csr")
        return matrix if free.all() else matrix[free][:, free]

    def _is_weakly_coupled(self, shift: float, limits: tuple[float, ...]) -> bool:
        gains = np.zeros((len(self.transport),) * 2)
        for (row, column), values in self.local.items():
            if row != column:
                gains[row, column] = np.max(np.abs(values) / (shift + np.abs(self.local.get((row, row), 0))))
        rate = np.abs(np.linalg.eigvals(np.minimum(gains, 1e100))).max() ** 2
        return bool(rate <= limits[self.discrete.space.dimension - 1])

    def _sweep(self) -> Sweep:
        feeds = {(row, column): self._block(row, column) for row, column in self.local if column < row}
        return Sweep(self.discrete.unknowns, feeds)
