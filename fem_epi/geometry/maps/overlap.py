"""Exact integrals of a raster over polygons.

By Green's theorem ∫∫ f du dv = ∮ F dv, where F is the running integral of f along a row. So the work grows
with a polygon's perimeter and not with its area, and what one polygon leaves out, its neighbour takes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_epi._util.arrays import Array, members
from fem_epi.geometry.maps.field import Polygons

_VALUES_AT_ONCE = 200_000
_GAUSS = (1 + np.array([[-1], [1]]) / np.sqrt(3)) / 2
# A box is looked up in a pyramid at the level where it spans at most so many blocks along each axis.
_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Pixels:
    """Values (layers, rows, columns) on unit cells. The rim must equal its neighbours, and has no end."""

    values: Array
    # Between the cells' centres, or else constant on each cell.
    is_bilinear: bool

    def at(self, points: Array) -> Array:
        """From (column or row, ...) to (layers, ...)."""
        points = points - 0.5 * self.is_bilinear
        column, row = (
            np.clip(one, 0, size - 1).astype(int) for one, size in zip(points, self._sizes, strict=True)
        )
        first, width = row * self.values.shape[2] + column, self.values.shape[2]
        if not self.is_bilinear:
            return self._flat.take(first, axis=1)
        a, b = np.clip(points[0] - column, 0, 1), np.clip(points[1] - row, 0, 1)
        corners = [self._flat.take(first + offset, axis=1) for offset in (0, 1, width, width + 1)]
        near, far = (left + a * (right - left) for left, right in (corners[:2], corners[2:]))
        return near + b * (far - near)

    def integrals(self, polygons: Polygons) -> Array:
        """(layers, groups, polygons). They have the sign of each polygon's area."""
        sides = np.stack([polygons.corners, np.roll(polygons.corners, -1, axis=1)], axis=-1)
        edges, numbers = np.unique(np.sort(sides).reshape(-1, 2), axis=0, return_inverse=True)
        signs = np.zeros((len(edges), len(sides)))
        signs[numbers.reshape(sides.shape[:2]), np.arange(len(sides))[:, None]] = np.sign(
            np.diff(sides)[..., 0]
        )
        starts, ends = (polygons.points[:, :, one].reshape(2, -1) - 0.5 * self.is_bilinear for one in edges.T)
        work = np.cumsum(np.minimum(np.abs(ends - starts).sum(axis=0), sum(self._sizes)) + 1)
        cuts = np.flatnonzero(np.diff(work * np.sqrt(len(self.values)) // _VALUES_AT_ONCE)) + 1
        parts = zip(np.split(starts, cuts, axis=1), np.split(ends, cuts, axis=1), strict=True)
        along = np.hstack([self._along(*part) for part in parts])
        return along.reshape(len(self.values), -1, len(edges)) @ signs

    def bounds(self, boxes: Array) -> Array:
        """In and around boxes (low or high, column or row, n): (low or high, layers, n)."""
        reach = 0.5 * self.is_bilinear * np.array([-1, 1])[:, None, None]
        first, last = np.clip(boxes + reach, 0, np.array(self.values.shape[:0:-1])[:, None] - 1).astype(int)
        levels = np.ceil(np.log2(np.maximum((last - first).max(axis=0) / (_BLOCKS - 1), 1))).astype(int)
        found = np.empty((2, len(self.values), len(levels)))
        for level in np.unique(levels):
            own = levels == level
            columns, rows = np.minimum(
                (first[:, None, own] >> level) + np.arange(_BLOCKS)[:, None], last[:, None, own] >> level
            )
            low, high = (one[:, rows[:, None], columns] for one in self._pyramid[level])
            found[0][:, own], found[1][:, own] = low.min(axis=(1, 2)), high.max(axis=(1, 2))
        return found

    @property
    def _sizes(self) -> tuple[int, int]:
        """The numbers of patches along a row and a column, on each of which f is one polynomial."""
        return self.values.shape[2] - self.is_bilinear, self.values.shape[1] - self.is_bilinear

    @cached_property
    def _flat(self) -> Array:
        return self.values.reshape(len(self.values), -1)

    @cached_property
    def _running(self) -> Array:
        """F where each patch begins, up to a constant for each row."""
        running = np.cumsum(self.values, axis=2, dtype=float)
        running -= self.values / (1 + self.is_bilinear)
        return running.reshape(len(self.values), -1)

    @cached_property
    def _pyramid(self) -> list[tuple[Array, Array]]:
        levels = [(self.values, self.values)]
        while max(levels[-1][0].shape[1:]) > 1:
            levels.append((_halved(levels[-1][0], np.minimum), _halved(levels[-1][1], np.maximum)))
        return levels

    def _along(self, starts: Array, ends: Array) -> Array:
        """∫ F dv along each edge: (layers, edges)."""
        edges, rows, starts, steps = _cut(starts, ends - starts, 1, self._sizes[1])
        parents, columns, starts, steps = _cut(starts, steps, 0, self._sizes[0])
        edges, rows = edges[parents], rows[parents]
        first, across = rows * self.values.shape[2] + columns, starts[0] - columns
        if self.is_bilinear:
            a, b = across + _GAUSS * steps[0], starts[1] - rows + _GAUSS * steps[1]
            means: Array = np.zeros(1)
            for index, share in ((first, (1 - b) / 2), (first + self.values.shape[2], b / 2)):
                rise = (share * a**2).sum(axis=0) / 2
                means = means + self._running.take(index, axis=1) * share.sum(axis=0)
                means += self._flat.take(index, axis=1) * ((share * a).sum(axis=0) - rise)
                means += self._flat.take(index + 1, axis=1) * rise
        else:
            means = self._running.take(first, axis=1) + self._flat.take(first, axis=1) * (
                across + steps[0] / 2
            )
        return np.add.reduceat(means * steps[1], np.flatnonzero(np.diff(edges, prepend=-1)), axis=1)


def _cut(starts: Array, steps: Array, axis: int, size: int) -> tuple[Array, Array, Array, Array]:
    """Segments cut at whole numbers along an axis. For each part: its segment, patch, start and step."""
    low, high = (
        np.clip(starts[axis] + pick(steps[axis], 0), 0, size - 1).astype(int)
        for pick in (np.minimum, np.maximum)
    )
    counts = high - low + 1
    parents, ranks = members(counts)
    starts, steps = starts.take(parents, axis=1), steps.take(parents, axis=1)
    is_back = steps[axis] < 0
    patches = np.where(is_back, high[parents] - ranks, low[parents] + ranks)
    with np.errstate(divide="ignore", invalid="ignore"):
        entry = np.where(ranks == 0, 0, (patches + is_back - starts[axis]) / steps[axis])
    leave = np.append(entry[1:], 1)
    leave[np.cumsum(counts) - 1] = 1
    return parents, patches, starts + entry * steps, (leave - entry) * steps


def _halved(values: Array, pick: np.ufunc) -> Array:
    for _ in range(2):
        even, odd = values[:, ::2].copy(), values[:, 1::2]
        pick(even[:, : odd.shape[1]], odd, out=even[:, : odd.shape[1]])
        values = even.swapaxes(1, 2)
    return values
