"""Carries M y' = G(t) y, or its adjoint, across a span in which G is smooth.

The steps are even, by the backward differentiation formula of order 4. Each extrapolates a guess and
corrects it with a frozen matrix. The first three are by a diagonally implicit method of order 3.
On each slab a constant rate, the gauge, is taken out exactly.
"""

from collections.abc import Iterator

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.fem.schedule import CLEARANCE
from fem_epi.solvers.invasion.freezing import Frozen
from fem_epi.solvers.invasion.full_space import FullSpace, Rates
from fem_epi.solvers.linear.direct import Solve
from fem_epi.solvers.stepping.schemes import THIRD_ORDER

STEPS_PER_SLAB = 6
# For the last four states, the oldest first: the formula's weights, and the extrapolation's.
_LEADING, _WEIGHTS = 25 / 12, np.array([[-3 / 25, 16 / 25, -36 / 25, 48 / 25], [-1, 4, -6, 4]])
_FIRST_STEPS = 3


class Span:
    def __init__(self, full: FullSpace, edges: Array, share: float) -> None:
        """`edges` are those of its slabs, and `share` is its part of the memory for factorisations."""
        self._full, self._steps = full, STEPS_PER_SLAB * (len(edges) - 1)
        self._size = (edges[-1] - edges[0]) / self._steps
        # The ends of the steps, and then the first stages in each direction. They keep clear of any jump.
        first = (np.arange(_FIRST_STEPS)[:, None] + THIRD_ORDER.shares).ravel()
        places = np.concatenate([np.arange(self._steps + 1), first, self._steps - first])
        margin = min(CLEARANCE * edges[-1], self._size / 100)
        self._rates = Rates(
            full, np.clip(edges[0] + places * self._size, edges[0] + margin, edges[-1] - margin)
        )
        self._stages = self._steps + 1 + np.arange(2 * len(first)).reshape(2, _FIRST_STEPS, -1)
        self._share = share

    def freeze(self, lam: float, gauge: Array) -> None:
        """Later marches take this gauge, one rate for each slab, and must have a λ near this one."""
        full, rates, shift, self._gauge = self._full, self._rates, _LEADING / self._size, gauge
        shifts = shift + np.repeat(gauge, STEPS_PER_SLAB).take(np.arange(self._steps + 1), mode="clip")

        def matrices(steps: Array) -> Iterator[Array]:
            for step, entries in zip(steps, rates.entries(steps, lam), strict=True):
                yield shifts[step] * full.mass_entries - entries

        self._frozen = Frozen(full, matrices, self._steps + 1, shift, self._share)

    def carry(self, state: Array, lam: float, *, backward: bool) -> Iterator[tuple[Array, float]]:
        """For each slab in turn: the gauged values at its steps, and the log of the factor gained.

        Each slab starts from a state of unit length, which is the last value of the one before over its norm.
        """
        order = np.arange(self._steps + 1)[:: -1 if backward else 1]
        products = self._rates.products(order[_FIRST_STEPS + 1 :], lam, transposed=backward)
        values, before = np.tile(state, (4, 1)), 0.0
        for slab, rate in enumerate(self._gauge[:: -1 if backward else 1]):
            past, values = values[-4:], np.empty((4 + STEPS_PER_SLAB, len(state)))
            factors = np.exp((rate - before) * self._size * np.arange(3, -1, -1) * (slab > 0))
            values[:4], before = (factors / np.linalg.norm(past[-1]))[:, None] * past, rate
            for row in range(4, len(values)):
                count = slab * STEPS_PER_SLAB + row - 3
                solve, corrections = self._frozen.at(order[count], transposed=backward)
                if count <= _FIRST_STEPS:
                    stages = self._rates.products(
                        self._stages[int(backward), count - 1], lam, transposed=backward
                    )
                    values[row] = self._first_step(values[row - 1], stages, rate, solve, corrections + 1)
                else:
                    (base, values[row]), product = _WEIGHTS @ values[row - 4 : row], next(products)
                    for _ in range(corrections):
                        values[row] += solve(self._residual(values[row], base, product, rate, _LEADING))
            yield values[3:], float(np.log(np.linalg.norm(values[-1])) + rate * STEPS_PER_SLAB * self._size)

    def _first_step(
        self, state: Array, products: Iterator[Solve], gauge: float, solve: Solve, corrections: int
    ) -> Array:
        """The frozen matrix has nearly the right shift, and a factor makes it exact for the slow modes."""
        changes, diagonal = list[Array](), THIRD_ORDER.diagonal
        for row, product in zip(THIRD_ORDER.earlier, products, strict=True):
            stage = base = state + sum(map(np.multiply, row, changes))
            for _ in range(corrections):
                residual = self._residual(stage, base, product, gauge, 1 / diagonal)
                stage = stage + _LEADING * diagonal * solve(residual)
            changes.append((stage - base) / diagonal)
        return stage

    def _residual(self, guess: Array, base: Array, product: Solve, gauge: float, leading: float) -> Array:
        """Of leading M (y - base) / size = (G - gauge M) y."""
        shift = leading / self._size
        return product(guess) - self._full.mass @ ((shift + gauge) * guess - shift * base)
