"""An approximate inverse of the time-averaged operator, shifted to just past its principal eigenvalue."""

from collections.abc import Callable, Mapping

import numpy as np

from fem_epi._util.arrays import Array, Sparse, weighted_sum
from fem_epi.solvers.invasion.linearised import Linearised, factor
from fem_epi.solvers.invasion.time_grid import TimeGrid
from fem_epi.solvers.linear.choice import Solves, SpeciesSolvers
from fem_epi.solvers.linear.direct import Solve
from fem_epi.solvers.linear.krylov import mass_solver

_Entries = dict[tuple[int, int], Array]
# How far the shift stays from the local rates. Uniform rates with slow diffusion need it to be small.
_MARGIN = 1e-5


class MeanRates:
    """The local terms, averaged over the period and over each cell."""

    def __init__(self, problem: Linearised, grid: TimeGrid) -> None:
        # Species that do not move are eliminated first, which is exact for them.
        self.order = sorted(problem.species, key=lambda name: bool(problem.discrete.transport[name]))
        self._cells = len(problem.discrete.space.quadrature)
        self._terms = [
            (term, grid.mean(weights) @ cells) for term, weights, cells in problem.cell_rates(grid)
        ]
        sizes = [float(np.abs(values).mean()) for term, values in self._terms if term.row == term.column]
        sizes = sizes or [float(np.abs(values).mean()) for _, values in self._terms]
        self.typical = min((size for size in sizes if size > 0), default=1 / grid.span)

    def eliminated(self, lam: float, shift: float) -> _Entries:
        """The LU factors, in each cell, of the small matrix shift + V - λF."""
        count = len(self.order)
        entries = {(i, i): np.full(self._cells, shift) for i in range(count)}
        for term, values in self._terms:
            key = self.order.index(term.row), self.order.index(term.column)
            entries[key] = entries.get(key, 0) - factor(term, lam) * values
        for k in range(count - 1):
            entries[k, k] = np.maximum(entries[k, k], 1e-9 * self.typical)
            for i in [i for i in range(k + 1, count) if (i, k) in entries]:
                for j in [j for j in range(k + 1, count) if (k, j) in entries]:
                    entries[i, j] = entries.get((i, j), 0) - entries[i, k] * entries[k, j] / entries[k, k]
        return entries

    def decays(self, lam: float, shift: float) -> bool:
        """Whether the infected would decay in every cell, if nothing moved."""
        entries = self.eliminated(lam, shift)
        return all(entries[i, i].min() > 1e-9 * self.typical for i in range(len(self.order)))

    def safe_shift(self, lam: float | None) -> tuple[float, float]:
        """A λ and a shift at which the infected only just decay everywhere. None leaves λ free."""
        margin = _MARGIN * self.typical
        shift = margin
        if not self.decays(lam or 0, margin):
            shift += margin * _boundary(lambda size: not self.decays(lam or 0, margin * size))[1]
        if lam is None:
            lam = (1 - _MARGIN) * _boundary(lambda size: self.decays(size, shift))[0]
        return lam, shift


def _boundary(holds: Callable[[float], bool]) -> tuple[float, float]:
    """Two close positive numbers: `holds` is true at the first and false at the second."""
    low, high = 1e-30, 1e30
    while high > (1 + _MARGIN) * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low, high


class Preconditioner:
    """Block LU over the species, with the local Schur complements. It is exact where nothing moves."""

    def __init__(
        self, problem: Linearised, grid: TimeGrid, rates: MeanRates, lam: float, shift: float
    ) -> None:
        self._discrete = discrete = problem.discrete
        self._order = rates.order
        self._free = [discrete.unknowns.free[name][:, None] for name in self._order]
        entries = rates.eliminated(lam, shift).items()
        self._blocks: dict[tuple[int, ...], Sparse] = {
            key: discrete.space.assembler.mass(discrete.mass.weighed(self._order[key[0]], values[:, None]))
            for key, values in entries
        }
        self._solves: list[Solves] = []
        for index, name in enumerate(self._order):
            moving = [
                part
                for term, expansion, weights in problem.weighted(grid)
                if term.row == name and not term.is_local
                for part in zip(grid.mean(weights), expansion.matrices, strict=False)
            ]
            matrix = weighted_sum([(1, self._blocks.pop((index, index))), *moving])
            free = discrete.unknowns.free[name]
            if not moving and matrix.diagonal().min() > 0:
                solve = mass_solver(matrix, free, 1e-2)
                self._solves.append(Solves(solve, solve, solve, False))
            else:
                self._solves.append(SpeciesSolvers(discrete, name).to_precondition(matrix))
        # Whether no solve is an iteration that stops early.
        self.is_exact = all(one.is_exact for one in self._solves)

    def even_response(self) -> dict[str, Array]:
        """The densities that an even source of the moving species keeps up."""
        moving = [name for name in self._order if self._discrete.transport[name]] or self._order
        space, masses = self._discrete.space, self._discrete.mass.matrices
        source = {name: masses[name].sum(axis=1)[:, None] * (name in moving) for name in self._order}
        solved = self._solved(source, self._blocks, [one.close for one in self._solves])
        response = {name: column[:, 0] for name, column in solved.items()}
        for name in set(self._order) - set(moving):
            # On a Dirichlet shore these are fed by nothing, and their sign is noise.
            sizes = np.abs(response[name])
            response[name] = sizes + 0.1 * sizes[space.cell_dofs].max(axis=1)[space.node_places[0]]
        return response

    def __call__(self, right: Mapping[str, Array], transposed: bool = False) -> dict[str, Array]:
        blocks = {key[::-1]: block for key, block in self._blocks.items()} if transposed else self._blocks
        return self._solved(
            right, blocks, [one.transposed if transposed else one.plain for one in self._solves]
        )

    def _solved(
        self, right: Mapping[str, Array], blocks: Mapping[tuple[int, ...], Sparse], solves: list[Solve]
    ) -> dict[str, Array]:
        count = len(self._order)
        parts: list[Array] = []
        for i, name in enumerate(self._order):
            coupled = sum(blocks[i, k] @ parts[k] for k in range(i) if (i, k) in blocks)
            parts.append(solves[i](self._free[i] * (right[name] - coupled)))
        for i in reversed(range(count)):
            if later := [blocks[i, k] @ parts[k] for k in range(i + 1, count) if (i, k) in blocks]:
                parts[i] = parts[i] - solves[i](self._free[i] * sum(later))
        return dict(zip(self._order, parts, strict=True))
