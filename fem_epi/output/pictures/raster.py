"""Which triangle each pixel sees: a depth buffer in NumPy, since PyVista cannot draw without OpenGL."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fem_epi._util.arrays import Array, members

# So many pixels are drawn at once, which keeps their arrays in the cache.
_BATCH = 30_000

# Given triangles and barycentric weights (n, 3), which of those points are there to be seen.
Filter = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Raster:
    """An image of triangles, its first row at the bottom."""

    # Left, right, bottom and top, in the coordinates of the screen.
    box: Array
    # (rows, columns): where any triangle lies, even one that the filter removed.
    shadow: Array
    # (rows, columns): where a triangle is seen. The other arrays have an entry for each such pixel.
    seen: Array
    triangle: Array
    weights: Array
    nearness: Array

    def image(self, values: Array, background: float) -> Array:
        image = np.full(self.seen.shape + values.shape[1:], background, dtype=values.dtype)
        image[self.seen] = values
        return image


def rasterise(corners: Array, resolution: int, keep: Filter | None = None) -> Raster:
    """`corners` is (triangles, 3, 3): rightwards, upwards and towards the viewer."""
    low, high = corners[..., :2].min(axis=(0, 1)), corners[..., :2].max(axis=(0, 1))
    step = (high - low).max() / resolution
    # A clear border lets the edge of the shape be smoothed like the rest.
    low = low - 2 * step
    columns, rows = np.ceil((high - low) / step).astype(int) + 2
    shadow = np.zeros(rows * columns, dtype=bool)
    nearness = np.full(rows * columns, -np.inf)
    triangle = np.full(rows * columns, -1)
    weights, heights = np.zeros((rows * columns, 3)), np.ascontiguousarray(corners[..., 2])
    for owner, column, row, barycentric in _fragments((corners[..., :2] - low) / step - 0.5):
        pixel = row * columns + column
        shadow[pixel] = True
        near = np.einsum("ij,ij->i", barycentric, heights.take(owner, axis=0))
        if keep is not None:
            near[~keep(owner, barycentric)] = -np.inf
        np.maximum.at(nearness, pixel, near)
        front = np.flatnonzero((near == nearness[pixel]) & np.isfinite(near))
        triangle[pixel[front]], weights[pixel[front]] = owner[front], barycentric.take(front, axis=0)
    seen = triangle >= 0
    box = np.array([low[0], low[0] + columns * step, low[1], low[1] + rows * step])
    shape = (rows, columns)
    return Raster(
        box, shadow.reshape(shape), seen.reshape(shape), triangle[seen], weights[seen], nearness[seen]
    )


def _fragments(corners: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Batches of (triangle, column, row, weights) for the whole-number points inside each triangle."""
    owners, rows, starts, counts, at_starts, slopes = _runs(corners)
    cuts = 1 + np.flatnonzero(np.diff(np.cumsum(counts) // _BATCH))
    for batch in np.split(np.arange(len(counts)), cuts):
        run, along = members(counts[batch])
        run = batch[run]
        weights = at_starts.take(run, axis=0) + along[:, None] * slopes.take(run, axis=0)
        yield owners[run], starts[run] + along, rows[run], weights


def _runs(corners: Array) -> tuple[Array, ...]:
    """Each row of each triangle: those two, its first column, its length, its first weights, their slopes."""
    # The side that lies opposite each corner.
    sides = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    areas = sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]
    first, last = np.ceil(corners.min(axis=1)), np.floor(corners.max(axis=1))
    owners, above = members(np.where(np.abs(areas) > 1e-9, last[:, 1] - first[:, 1] + 1, 0).astype(int))
    left, rows = first[owners, 0], first[owners, 1] + above
    sides, ends = sides[owners] / areas[owners, None, None], np.roll(corners, -1, axis=1)[owners]
    slopes = -sides[..., 1]
    weights = sides[..., 0] * (rows[:, None] - ends[..., 1]) + slopes * (left[:, None] - ends[..., 0])
    # How far along the row each weight passes through zero.
    zeros = -(weights + 1e-9) / np.where(slopes == 0, 1e-100, slopes)
    start = np.ceil(np.where(slopes >= 0, zeros, 0).max(axis=1).clip(0, 1e9))
    stop = np.floor(np.minimum(np.where(slopes < 0, zeros, np.inf).min(axis=1), last[owners, 0] - left))
    whole = (one.astype(int) for one in (rows, left + start, np.maximum(stop - start + 1, 0)))
    return owners, *whole, weights + start[:, None] * slopes, slopes
