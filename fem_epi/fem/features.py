"""Finds the narrow features of formulas, such as a village between two nodes or a pulse between two times.

Each nonlinear part of a formula is examined alone, so a feature is found whatever it is added to. A box is
too large for a smooth part that may cover half of its whole range within it. For a comparison, it is too
large if the comparison may switch there, and its two sides move apart by more than they ever do on its
shallower side. Such boxes are halved until none is left.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Literal

import numpy as np
import sympy

from fem_epi._util.arrays import Array
from fem_epi.fem.boxes import COORDINATES, TIME_AXIS, Extent, centres, split
from fem_epi.fem.space import Space
from fem_epi.model import functions as fn
from fem_epi.model.given_functions import Given
from fem_epi.model.symbols import ONE, POSITION, RHO, TIME, symbols_in

# Boxes along each axis at the start, for 1 to 4 axes.
_FIRST_BOXES = (16, 16, 12, 8)
# Live boxes, along one axis and along more.
_MOST_BOXES = (400_000, 40_000)
# What is still too steep at this share of an axis is a singularity, which no mesh resolves.
_FINEST = 1e-10


@dataclass(frozen=True)
class Part:
    """What is examined for one `node` of a formula."""

    node: sympy.Expr
    signal: sympy.Expr
    # The signal is a value, a level whose sign matters, or a count that matters at whole numbers.
    kind: Literal["value", "level", "count"]


@dataclass(frozen=True, eq=False)
class Feature:
    part: Part
    extent: Extent
    # By how much the signal may change within a box.
    allowed: float
    # The halves of the boxes that were too large.
    boxes: Array
    # Along each axis, the size of the smallest. Infinite where none was halved.
    finest: Array

    def outgrows(self, boxes: Array) -> Array:
        """Whether each box is too large for it."""
        return _too_large(self.part, self.extent, boxes, self.allowed)


def features_in(expressions: Iterable[sympy.Expr], extent: Extent, *, along_time: bool) -> list[Feature]:
    """Those that change along time, or else along space."""
    parts = dict.fromkeys(part for expression in expressions for part in _parts(expression))
    wanted = {TIME_AXIS} if along_time else set(range(TIME_AXIS))
    # What ignores the motion is found once for all motions.
    still = replace(extent, rho=ONE, positions=())
    found = (
        _search(one, extent if symbols_in(one.signal) & {RHO, *POSITION} else still)
        for one in [*parts, *_strips(parts)]
        if wanted.intersection(extent.axes_of(one.signal))
    )
    return [feature for feature in found if feature]


def slivers_in(expressions: Iterable[sympy.Expr], extent: Extent, space: Space) -> Iterator[Feature]:
    """The comparisons that are broad within the box round the mesh, but hold only in a sliver of the mesh."""
    for part in dict.fromkeys(part for expression in expressions for part in _parts(expression)):
        if part.kind != "level" or TIME_AXIS in extent.axes_of(part.signal):
            continue
        points = np.pad(space.nodes, ((0, TIME_AXIS + 1 - space.dimension), (0, 0)))
        levels = np.nan_to_num(extent.bounds(part.signal, np.array([points, points]))[0])
        depth, by_cell = min(levels.max(), -levels.min()), levels[space.cell_dofs]
        cut = (by_cell.min(axis=1) < 0) & (by_cell.max(axis=1) > 0)
        if depth > 1e-9 * np.ptp(levels) and cut.any():
            sizes = space.spacing[:, cut].max(axis=0) * space.degree * depth / np.ptp(by_cell[cut], axis=1)
            yield Feature(part, extent, depth, extent.whole, np.repeat(np.median(sizes), TIME_AXIS + 1))


@lru_cache(maxsize=256)
def _parts(expression: sympy.Expr) -> list[Part]:
    parts = []
    for node in dict.fromkeys(sympy.postorder_traversal(expression)):
        is_steep_power = node.is_Pow and node.exp not in (2, 3, 4)
        if not (is_steep_power or isinstance(node, fn.Operation)) or isinstance(node, fn.Where | fn.Angle):
            continue
        # A record tells its own stops, and a coordinate has no features.
        if not symbols_in(node) <= COORDINATES or isinstance(node, Given):
            continue
        if isinstance(node, fn.Floor | fn.Remainder):
            parts.append(Part(node, (node.whole if isinstance(node, fn.Remainder) else node).level, "count"))
        else:
            parts.append(
                Part(node, node.level, "level") if isinstance(node, fn.Switch) else Part(node, node, "value")
            )
    # The schedule stops on every switch in time alone, however close they lie.
    return [part for part in parts if part.kind == "value" or not part.signal.free_symbols <= {TIME, RHO}]


def _strips(parts: Iterable[Part]) -> Iterator[Part]:
    """Two comparisons of one thing, as in 0.3 < x < 0.31, may each be broad and leave a narrow strip."""
    marks: dict[sympy.Expr, dict[float, Part]] = {}
    for part in (part for part in parts if part.kind == "level"):
        constant, rest = part.signal.as_coeff_Add()
        terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(rest)]
        unit = float(min(terms, key=lambda term: str(term[1]))[0])
        measure = sympy.Add(*[fn.number(float(f"{float(k) / unit:.12g}")) * term for k, term in terms])
        marks.setdefault(measure, {})[-float(constant) / unit] = part
    for measure, by_mark in marks.items():
        for low, high in pairwise(sorted(by_mark)):
            if high - low > 1e-12 * max(abs(low), abs(high)):
                yield Part(
                    by_mark[low].node, (high - low) / 2 - fn.Magnitude(measure - (low + high) / 2), "level"
                )


@lru_cache(maxsize=16)
def _first_boxes(lows: tuple[float, ...], highs: tuple[float, ...], axes: tuple[int, ...]) -> Array:
    boxes = np.array([lows, highs])[..., None]
    for axis in axes:
        boxes = split(boxes, axis, _FIRST_BOXES[len(axes) - 1])
    return boxes


@lru_cache(maxsize=512)
def _search(part: Part, extent: Extent) -> Feature | None:
    axes = extent.axes_of(part.signal)
    boxes = _first_boxes(extent.lows, extent.highs, tuple(axes))
    least, most, halved = np.inf, -np.inf, []
    while axes:
        values = extent.bounds(part.signal, centres(boxes))[0]
        values = values[np.isfinite(values)]
        least, most = values.min(initial=least), values.max(initial=most)
        allowed = {"value": (most - least) / 2, "level": min(most, -least), "count": 0.5}[part.kind]
        boxes = boxes[..., _too_large(part, extent, boxes, allowed)]
        if not boxes.size or boxes.shape[-1] > _MOST_BOXES[len(axes) > 1]:
            break
        halved.append((boxes, _steepest_axes(part, extent, boxes, axes)))
        if (np.ptp(boxes, axis=0) < _FINEST * np.ptp(extent.whole, axis=0))[halved[-1][1]].any():
            return None
        boxes = _halves(*halved[-1])
    if not halved or allowed <= 1e-12 * max(abs(least), abs(most)) * (part.kind == "value"):
        return None
    if np.isinf(extent.bounds(part.signal, boxes)).any():
        return None
    # Boxes were also halved only to find the range.
    boxes, chosen = (np.concatenate(one, axis=-1) for one in zip(*halved, strict=True))
    needed = _too_large(part, extent, boxes, allowed)
    finest = np.where(chosen, np.ptp(boxes, axis=0) / 2, np.inf)[:, needed].min(axis=1, initial=np.inf)
    return (
        Feature(part, extent, allowed, _halves(boxes[..., needed], chosen[:, needed]), finest)
        if needed.any()
        else None
    )


def _too_large(part: Part, extent: Extent, boxes: Array, allowed: float) -> Array:
    """A jump within the signal is a feature of its own, so each side of it is examined apart."""
    found = np.zeros(boxes.shape[-1], dtype=bool)
    for side in (0, 1) if _jumps(part.signal) or _jumps(extent.rho) else (None,):
        low, high = extent.bounds(part.signal, boxes, side)
        with np.errstate(invalid="ignore"):
            found |= (high - low > allowed) & ((low < 0) & (high > 0) | (part.kind != "level"))
    for count in _counts(part.signal):
        found |= np.ptp(extent.bounds(count, boxes, 0), axis=0) > 1
    return found


@lru_cache(maxsize=512)
def _jumps(formula: Hashable) -> bool:
    return isinstance(formula, sympy.Expr) and formula.has(fn.Above, fn.Floor, fn.Remainder)


@lru_cache(maxsize=512)
def _counts(signal: sympy.Expr) -> list[sympy.Expr]:
    """A box that spans several teeth of a mod or a floor has more than two sides to it."""
    return [one.level for one in signal.atoms(fn.Floor) | {one.whole for one in signal.atoms(fn.Remainder)}]


def _steepest_axes(part: Part, extent: Extent, boxes: Array, axes: list[int]) -> Array:
    """(axis, box): those along which the signal's innermost sum changes most."""
    chosen = np.zeros(boxes.shape[1:], dtype=bool)
    if len(axes) == 1:
        chosen[axes] = True
        return chosen
    inner = part.signal
    while len(varying := [one for one in inner.args if symbols_in(one)]) == 1:
        inner = varying[0]
    # Each box whole, then along each axis alone, and then along all but that one.
    is_open = np.eye(TIME_AXIS + 1, dtype=bool)[axes]
    is_open = np.vstack([is_open.any(axis=0), is_open, ~is_open]).T
    trials = np.where(is_open[..., None], boxes[:, :, None], centres(boxes)[:, :, None])
    with np.errstate(invalid="ignore"):
        low, high = extent.bounds(inner, trials.reshape(2, TIME_AXIS + 1, -1), 0)
        whole, alone, others = np.split(np.abs(high - low).reshape(trials.shape[2:]), [1, 1 + len(axes)])
        changes = np.nan_to_num(np.fmax(alone, whole - others), nan=np.inf)
    chosen[axes] = changes >= changes.max(axis=0) / 2
    return chosen


def _halves(boxes: Array, chosen: Array) -> Array:
    for axis in range(TIME_AXIS + 1):
        if not (cut := chosen[axis]).any():
            continue
        boxes = np.concatenate([boxes[..., ~cut], split(boxes[..., cut], axis, 2)], axis=-1)
        chosen = np.hstack([chosen[:, ~cut], np.repeat(chosen[:, cut], 2, axis=1)])
    return boxes
