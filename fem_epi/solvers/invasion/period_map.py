"""One period of the linearised problem on all unknowns, forward for the state and back for the adjoint."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.solvers.invasion.bdf import STEPS_PER_SLAB, Span
from fem_epi.solvers.invasion.cycle import Cycle
from fem_epi.solvers.invasion.full_space import FullSpace, Rates
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.time_grid import AT_END, AT_START, DERIVATIVE, NODES, POINTS, TimeGrid

_FIRST_SLABS = 16
# A span with even steps holds slabs of the first grid that differ by no more than this factor.
_ALIKE = 4.1
_TO_NODES = np.vander(POINTS, STEPS_PER_SLAB + 1) @ np.linalg.inv(
    np.vander(np.linspace(0, 1, STEPS_PER_SLAB + 1))
)
_FIFTH_DIFFERENCE = np.diff(np.eye(STEPS_PER_SLAB + 1), 5, axis=0)[-1]


def spans_of(problem: Linearised, level: float) -> list[Array]:
    """The edges of the slabs of each span. `level` multiplies their number."""
    edges, stops = problem.first_grid.edges, problem.schedule.stops
    lengths, cuts = np.diff(edges), [0]
    for slab in range(1, len(lengths)):
        run = lengths[cuts[-1] : slab + 1]
        if edges[slab] in stops or run.max() > _ALIKE * run.min():
            cuts.append(slab)
    spans = []
    for first, last in pairwise([*cuts, len(lengths)]):
        longest = min(2 * lengths[first:last].min(), edges[-1] / _FIRST_SLABS)
        count = np.ceil(level * max((edges[last] - edges[first]) / longest, 1) - 1e-9)
        spans.append(np.linspace(edges[first], edges[last], int(count) + 1))
    return spans


def grid_of(spans: list[Array]) -> TimeGrid:
    return TimeGrid(np.unique(np.concatenate(spans)))


@dataclass(frozen=True, eq=False)
class Round:
    """What a march in each direction gives."""

    cycle: Cycle
    # The state and the adjoint at the far ends.
    reached: Array
    returned: Array
    # The error in the growth rate without the adjoint's correction, which measures that of the vectors.
    drift: float
    # The state's fifth difference over its size, in the worst slab.
    roughness: float
    # On each slab, where state and adjoint meet: the rate of new infections at λ = 1, and that of the rest.
    path: Array
    # The adjoint's correction to the growth rate. On steps that are too long, only the rest means anything.
    correction: float = 0.0


class PeriodMap:
    def __init__(self, full: FullSpace, level: float) -> None:
        self._full, spans = full, spans_of(full.problem, level)
        self.grid = grid_of(spans)
        self._spans = [Span(full, edges, 1 / len(spans)) for edges in spans]
        self._splits = np.cumsum([len(edges) - 1 for edges in spans])[:-1]
        self._at_nodes = Rates(full, self.grid.times)
        # By the slab that each starts, which is the first of a span.
        self._pulses = {slab: full.pulses[t] for slab, t in full.problem.pulsed_slabs(self.grid).items()}
        self.lam = self.frozen_at = np.nan

    def freeze(self, lam: float, gauge: Array) -> None:
        """With the gauge of each slab. After this, `lam` may be changed a little."""
        self.lam, self.frozen_at, self._gauge = lam, lam, gauge
        for span, own in zip(self._spans, np.split(gauge, self._splits), strict=True):
            span.freeze(lam, own)

    def __call__(self, state: Array, backward: bool = False) -> tuple[Array, float]:
        """The state after a period, at unit length, and the log of the factor gained."""
        gained = 0.0
        for _, reached, gain in self._slabs(state, backward):
            state, gained = reached, gained + gain
        return state / np.linalg.norm(state), gained

    def round(self, start: Array, end: Array) -> Round:
        """The growth rate is the quotient of the slabs' own equations, in which both marches' errors
        enter only as their product.
        """
        states, adjoints = np.empty((2, len(self.grid), NODES, len(start)))
        roughness = np.zeros(len(self.grid))
        for slab, (values, reached, _) in enumerate(self._slabs(start, False)):
            states[slab] = _TO_NODES @ values
            roughness[slab] = np.linalg.norm(_FIFTH_DIFFERENCE @ values) / np.linalg.norm(reached)
        # A jump may leave a layer that no step resolves.
        roughness[[0, *self._splits]] = 0
        for slab, (values, last, _) in enumerate(self._slabs(end, True)):
            adjoints[-1 - slab], returned = _TO_NODES[:, ::-1] @ values, last
        cycle, defects, path = self._quotient(states, adjoints)
        return Round(
            cycle,
            reached / np.linalg.norm(reached),
            returned / np.linalg.norm(returned),
            float(np.abs(defects).sum() / self.grid.span),
            roughness.max(),
            path,
            float(defects.sum() / self.grid.span),
        )

    def _slabs(self, state: Array, backward: bool) -> Iterator[tuple[Array, Array, float]]:
        """For each slab in turn: its values, the state that it hands on, and the log of the factor gained."""
        slabs = iter(range(len(self.grid))[:: -1 if backward else 1])
        for span, first in list(zip(self._spans, [0, *self._splits], strict=True))[:: -1 if backward else 1]:
            state, jumped = (state, 0.0) if backward else self._pulsed(first, state, backward)
            for (values, gain), slab in zip(
                span.carry(state, self.lam, backward=backward), slabs, strict=False
            ):
                state, jumped = self._pulsed(slab, values[-1], backward) if backward else (values[-1], jumped)
                yield values, state, gain + jumped * (slab == first)

    def _pulsed(self, slab: int, state: Array, backward: bool) -> tuple[Array, float]:
        """Across the start of the slab, with the log of the factor gained."""
        if slab not in self._pulses:
            return state, 0.0
        after = self._full.mass_solve((self._pulses[slab].T if backward else self._pulses[slab]) @ state)
        return after, float(np.log(np.linalg.norm(after) / np.linalg.norm(state)))

    def _quotient(self, states: Array, adjoints: Array) -> tuple[Cycle, Array, Array]:
        """It rescales its arguments, slab by slab."""
        grid, mass, every = self.grid, self._full.mass, np.arange(len(self.grid.times))
        ends = AT_END @ states
        starts = np.vstack([ends[-1], ends]) / np.linalg.norm(ends, axis=1)[np.arange(-1, len(grid)), None]
        costarts, weights = np.empty_like(starts), grid.weights.reshape(-1, NODES)
        infections, losses = self._at_nodes.products(every, self.lam, 0), self._at_nodes.products(every, 0)
        gains, defects, rates = np.zeros(len(grid)), np.zeros(len(grid)), np.zeros((2, len(grid), NODES))
        for slab, (state, adjoint) in enumerate(zip(states, adjoints, strict=True)):
            weighted = np.array([mass @ z for z in adjoint])
            inner = AT_START @ weighted
            costart = AT_START @ adjoint @ self._pulses[slab] if slab in self._pulses else inner
            scale = (costart @ starts[slab]) / (inner @ (AT_START @ state))
            state *= scale
            overlaps = weighted @ state.T
            unit = np.trace(overlaps) / NODES
            adjoint /= unit
            for node, (y, z) in enumerate(zip(state, adjoint, strict=True)):
                rates[:, slab, node] = z @ next(infections)(y), z @ next(losses)(y)
            inside = ((DERIVATIVE - np.outer(AT_START, AT_START)) * overlaps).sum() / unit
            net = rates[:, slab].sum(axis=0) - self._gauge[slab] * np.diag(overlaps) / unit
            defects[slab] = weights[slab] @ net - inside
            gains[slab], costarts[slab] = np.log(abs(scale) * np.linalg.norm(ends[slab])), costart / unit
        costarts[-1], gauge = costarts[0], np.repeat(self._gauge, NODES)
        path = rates.mean(axis=2) / [[self.lam or 1], [1]]
        growth = float((gains + defects).sum() / grid.span + grid.mean(gauge))
        slope, flat = float(grid.mean(rates[0].ravel())), (-1, states.shape[-1])
        cycle = Cycle(
            grid,
            growth,
            slope,
            states.reshape(flat),
            adjoints.reshape(flat),
            gauge,
            starts,
            costarts,
            gains + defects,
        )
        return cycle, defects, path
