"""Short names for the array types in signatures, and a few operations on arrays."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# SciPy ships no types for its sparse arrays.
Sparse: TypeAlias = Any


def merged(*indices: Array) -> Array:
    """Their union, in order. For whole numbers, `np.union1d` takes a hash table, which is far slower."""
    every = np.sort(np.concatenate(indices))
    return every[np.diff(every, prepend=-1) > 0]


def members(counts: Array) -> tuple[Array, Array]:
    """For groups of these sizes: each member's group, and its number in that."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - np.repeat(np.cumsum(counts) - counts, counts)


def places_in(table: Array, count: int) -> tuple[Array, Array]:
    """A row and a column of `table` that hold each whole number below `count`."""
    places = np.empty(count, dtype=np.intp)
    places[table.ravel()] = np.arange(table.size)
    return np.divmod(places, table.shape[1])


def by_label(labels: Array) -> Sparse:
    """The matrix that gives each item the value of its label."""
    starts = np.arange(len(labels) + 1, dtype=np.int32)
    return sp.csr_array((np.ones(len(labels)), labels.astype(np.int32), starts))


def weighted_sum(parts: Iterable[tuple[complex, Sparse]]) -> Sparse:
    """Of weights times matrices. Most share the first one's pattern, which SciPy would work out again."""
    (weight, first), *others = parts
    total, rest = sp.csr_array((weight * first.data, first.indices, first.indptr), first.shape), []
    for weight, matrix in others:
        if np.array_equal(matrix.indptr, first.indptr) and np.array_equal(matrix.indices, first.indices):
            total.data += weight * matrix.data
        else:
            rest.append(weight * matrix)
    return sum(rest, total)


def kept_within(values: Array, means: Array, low: Array | float, high: Array | float) -> Array:
    """Each row along the last axis, shrunk towards its mean just enough to lie within the bounds."""
    means = np.clip(means, low, high)
    with np.errstate(divide="ignore", invalid="ignore"):
        below = (means - low) / np.maximum(means - values.min(axis=-1), 0)
        above = (high - means) / np.maximum(values.max(axis=-1) - means, 0)
    shares = np.fmin(np.fmin(np.abs(below), np.abs(above)), 1)[..., None]
    shrunk = means[..., None] + shares * (values - means[..., None])
    return np.clip(shrunk, np.expand_dims(low, -1), np.expand_dims(high, -1))
