"""Separates a coefficient into a few products of a function of space and a function of time.

Then that many matrices give the term at every time. This is empirical interpolation (Barrault, Maday,
Nguyen & Patera 2004): the functions of time come from the coefficient's values at a few pivots.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from fem_epi._util.arrays import Array, Sparse, merged
from fem_epi.errors import SolverError

_SAMPLE_VALUES = 250_000
_CHECKS = 3
_GLANCE = 32
_MEMORY = 4e9
# On a regular mesh a kink has few places to be, and a sample of it shows only a part of its shapes.
_MOST_SEEN = 12


class Sampled(Protocol):
    @property
    def label(self) -> str: ...
    @property
    def varies_in_time(self) -> bool: ...
    @property
    def is_uniform(self) -> bool: ...
    def sample(self, times: Array, rows: Array | None = None) -> Array: ...
    def probe(self, times: Array, rows: Array) -> Array: ...
    def telling_rows(self, count: int) -> Array: ...


class Expansion:
    """A growing set of functions of space. It can serve many coefficients, as in a sweep."""

    def __init__(self, assemble: Callable[[Array], Sparse], shape: tuple[int, ...]) -> None:
        self._assemble, self._shape = assemble, shape
        # The functions, and room for more.
        self._store = np.empty((1, *shape))
        self.row_means: list[Array] = []
        self.matrices: list[Sparse] = []
        self._pivots: list[int] = []
        self._is_uniform = True
        # Rows that a sample once missed.
        self._watched = np.zeros(0, dtype=int)
        # Once it has held on the whole mesh, it is checked less for as long as its functions suffice.
        self._is_checked = False
        self._random = np.random.default_rng(0)

    @property
    def _columns(self) -> Array:
        return self._store[: len(self.matrices)]

    def fit(self, coefficient: Sampled, times: Array, tolerance: float) -> Array:
        """The weights (times, matrices) of `coefficient`, after adding any function that it needs."""
        if coefficient.is_uniform and self._is_uniform and self.matrices:
            return coefficient.sample(times)[:, 0, :1].copy()
        if not coefficient.varies_in_time and len(times) > 1:
            return np.repeat(self.fit(coefficient, times[:1], tolerance), len(times), axis=0)
        count = len(self.matrices)
        is_known = coefficient.is_uniform or self._is_checked
        budget = min(_SAMPLE_VALUES, self._shape[0] * self._shape[1]) // (4 if is_known else 1)
        telling = coefficient.telling_rows(
            max(64 if is_known else 256, budget // (len(times) * self._shape[1]))
        )
        while True:
            rows = merged(telling, self._watched)
            weights, floor = self._fit_rows(coefficient, times, rows, tolerance)
            if len(rows) == self._shape[0] or (coefficient.is_uniform and self._is_uniform):
                return weights
            is_proven = is_known and len(self.matrices) == count
            checks = self._random.permutation(len(times))[: 1 if is_proven else _CHECKS]
            values = coefficient.sample(times[checks])
            misfit = _misfit(values, self.combine(weights[checks]), floor)
            misfit[:, rows] = 0
            if misfit.max() <= 2 * tolerance:
                self._is_checked = True
                return weights
            misfit = misfit.max(axis=(0, 2))
            worst = np.argsort(-misfit)[:32]
            self._watched = np.union1d(self._watched, worst[misfit[worst] > tolerance])

    def weights(self, coefficient: Sampled, times: Array) -> Array:
        """The weights at further times, taking the functions of space to be enough."""
        if not self._pivots:
            return np.zeros((len(times), 0))
        rows, points = np.unravel_index(self._pivots, self._shape)
        at_pivots = self._columns[:, rows, points].T
        values = coefficient.sample(times, rows)[:, np.arange(len(rows)), points]
        return solve_triangular(at_pivots, values.T, lower=True, check_finite=False).T

    def combine(self, weights: Array, rows: Array | slice = slice(None)) -> Array:
        """The coefficient (times, rows, points of a row) with these weights."""
        return np.tensordot(weights, self._store[: weights.shape[1], rows], axes=1)

    def _fit_rows(
        self, coefficient: Sampled, times: Array, rows: Array, tolerance: float
    ) -> tuple[Array, float]:
        values = coefficient.sample(times, rows)
        sizes = np.abs(values)
        # Errors count relative to the value, but not below the coefficient's typical size.
        floor = max(float(np.median(sizes[..., 0])), 1e-4 * sizes.max(), 1e-300)
        sizes += floor
        weights = self.weights(coefficient, times)
        residual = values - self.combine(weights, rows)
        while True:
            misfit = (np.abs(residual) / sizes).reshape(len(times), -1).max(axis=1)
            worst = int(np.argmax(misfit))
            if misfit[worst] <= tolerance:
                return weights, floor
            column = coefficient.sample(times[[worst]])[0] - self.combine(weights[[worst]])[0]
            self._add(np.where(np.abs(column) > 1e-3 * tolerance * floor, column, 0), coefficient.label)
            row, point = np.unravel_index(self._pivots[-1], self._shape)
            new = coefficient.sample(times, np.array([row]))[:, 0, point]
            new = new - weights @ self._columns[:-1, row, point]
            weights = np.column_stack([weights, new])
            residual -= new[:, None, None] * self._columns[-1, rows]

    def _add(self, column: Array, label: str) -> None:
        pivot = int(np.argmax(np.abs(column)))
        if len(self.matrices) == len(self._store):
            known, self._store = self._store, np.empty((4 * len(self._store), *self._shape))
            self._store[: len(known)] = known
        column = np.divide(column, column.flat[pivot], out=self._store[len(self.matrices)])
        matrix = self._assemble(column)
        if np.count_nonzero(column) < column.size / 2:
            matrix = matrix.copy()
            matrix.eliminate_zeros()
        self._is_uniform &= bool(column.min() == 1)
        self._pivots.append(pivot)
        self.row_means.append(column @ np.full(self._shape[1], 1 / self._shape[1]))
        self.matrices.append(matrix)
        if 8 * sum(column.size + one.nnz for one in self.matrices) > _MEMORY:
            raise SolverError(
                f"{label}: changes shape too much over the period for a mesh this fine. Smooth its moving "
                "jumps (tanh in place of where), or raise solver.tolerance or domain.size."
            )


def shape_count(coefficient: Sampled, times: Array, tolerance: float) -> int:
    """About how many functions of space an expansion would need for these times."""
    if coefficient.is_uniform or not coefficient.varies_in_time:
        return 1
    # Most have so few that the first times show them all.
    for chosen in (times[:_GLANCE], times):
        values = coefficient.probe(chosen, coefficient.telling_rows(3 * len(chosen)))
        if (count := _rank(values, tolerance)) <= len(chosen) / 2:
            break
    return count


def has_endless_shapes(coefficient: Sampled, times: Array, tolerance: float) -> bool:
    """Whether it has many, or more times keep bringing more, as where a kink moves for a short season."""
    values = coefficient.probe(times, coefficient.telling_rows(8 * len(times)))
    half, whole = _rank(values[: len(times) // 2], tolerance), _rank(values, tolerance)
    return whole > min(1.5 * half + 2, _MOST_SEEN)


def _rank(values: Array, tolerance: float) -> int:
    sizes = np.linalg.svd(values, compute_uv=False)
    return int((sizes > tolerance * sizes[0]).sum())


def _misfit(values: Array, fitted: Array, floor: float) -> Array:
    """It overwrites `fitted`."""
    fitted -= values
    fitted /= np.abs(values) + floor
    return np.abs(fitted, out=fitted)
