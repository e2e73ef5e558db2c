"""The linear algebra of one implicit step."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fem_epi.arrays import Array, Sparse
from fem_epi.fem.setup import Setup
from fem_epi.solvers.dynamics.radau import COMPLEX_SHIFT, REAL_SHIFT, StageSolver
from fem_epi.solvers.linear import Solve, lu, padded, solver_on

# Unknowns, in 1, 2 and 3 dimensions, up to which one factorisation of all species is cheap, and is possible.
_CHEAP = (np.inf, 8_000, 2_000)
_POSSIBLE = (np.inf, 600_000, 30_000)
# Sweeping through the species converges at about this rate or better, or is not used.
_WEAK_COUPLING = 0.25


class ExactStages:
    def __init__(self, mass: Sparse, jacobian: Sparse, size: float, free: Array | None = None) -> None:
        self.size = size
        solves = [lu(shift / size * mass - jacobian) for shift in (REAL_SHIFT, COMPLEX_SHIFT)]
        self._real, self._complex = solves if free is None else [padded(solve, free) for solve in solves]

    def real(self, right: Array) -> Array:
        return self._real(right)

    def both(self, real: Array, other: Array) -> tuple[Array, Array]:
        return self._real(real), self._complex(other)


class RealStages:
    """Serves the complex system with two real solves, which is exact for the slowest and the stiffest modes.

    In between it is off by at most 18%. Newton's iteration absorbs that, and a Cholesky factor or a multigrid
    cycle can do all the work.
    """

    def __init__(self, mass: Sparse, solve: Solve, size: float) -> None:
        self.size, self._mass, self._solve = size, mass, solve

    def real(self, right: Array) -> Array:
        return self._solve(right[:, None])[:, 0]

    def both(self, real: Array, other: Array) -> tuple[Array, Array]:
        first = self._solve(np.column_stack([real, other.real, other.imag]))
        species = first[:, 1:].reshape(-1, self._mass.shape[0], 2)
        second = self._solve(np.vstack([self._mass @ one for one in species]))
        weight = (REAL_SHIFT / COMPLEX_SHIFT - 1) * REAL_SHIFT / self.size
        return first[:, 0], first[:, 1] + 1j * first[:, 2] + weight * (second[:, 0] + 1j * second[:, 1])


@dataclass(frozen=True, eq=False)
class Jacobian:
    setup: Setup
    # For each species, the matrix of its transport out.
    transport: list[Sparse]
    # The derivatives of the rates at the quadrature points, by the indices of two species.
    local: Mapping[tuple[int, int], Array]

    def stage_solver(self, size: float) -> StageSolver:
        space = self.setup.space
        if self._unknowns <= _CHEAP[space.dimension - 1] and self.setup.linear_solver != "multigrid":
            return ExactStages(self.setup.free_mass, self._coupled(), size, self.setup.free_nodes)
        return RealStages(space.mass, self.shifted_solver(REAL_SHIFT / size), size)

    def shifted_solver(self, shift: float) -> Solve:
        """Solves with shift * M - J: at once if that is cheap or needed, else roughly, species by species."""
        limits = _POSSIBLE if self._coupling(shift) > _WEAK_COUPLING else _CHEAP
        together = self._unknowns <= limits[self.setup.space.dimension - 1] and len(self.transport) > 1
        if together and self.setup.linear_solver != "multigrid":
            return padded(lu(shift * self.setup.free_mass - self._coupled()), self.setup.free_nodes)
        return self._sweep(shift)

    @property
    def _unknowns(self) -> int:
        return len(self.transport) * self.setup.space.size

    def _block(self, row: int, column: int) -> Sparse | None:
        assembler = self.setup.space.assembler
        if row == column:
            return assembler.mass(self.local.get((row, row), 0.0)) - self.transport[row]
        return assembler.mass(self.local[row, column]) if (row, column) in self.local else None

    def _coupled(self) -> Sparse:
        species, free = range(len(self.transport)), self.setup.free_nodes
        matrix = sp.block_array([[self._block(i, j) for j in species] for i in species], format="csr")
        return matrix if free.all() else matrix[free][:, free]

    def _coupling(self, shift: float) -> float:
        gains = np.zeros((len(self.transport),) * 2)
        for (row, column), values in self.local.items():
            if row != column:
                gains[row, column] = np.max(np.abs(values) / (shift + np.abs(self.local.get((row, row), 0))))
        return float(np.abs(np.linalg.eigvals(np.minimum(gains, 1e100))).max() ** 2)

    def _sweep(self, shift: float) -> Solve:
        setup, space, solves = self.setup, self.setup.space, []
        for index, (name, species) in enumerate(setup.equations.species.items()):
            matrix = shift * space.mass - self._block(index, index)
            solves.append(solver_on(setup.free[name], matrix, space, setup.linear_solver, not species.drifts))
        feeds = {(row, column): self._block(row, column) for row, column in self.local if column < row}

        def solve(right: Array) -> Array:
            parts: list[Array] = []
            for row, own in enumerate(right.reshape(len(solves), space.size, -1)):
                fed = sum(block @ parts[column] for (index, column), block in feeds.items() if index == row)
                parts.append(solves[row](own + fed))
            return np.vstack(parts).reshape(right.shape)

        return solve
