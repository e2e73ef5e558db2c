"""Features of the coefficients that are narrower than the cells, and meshes that resolve them.

Two meshes that both miss a feature agree with each other, so no comparison of them can show it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError, warn
from fem_epi.fem.boxes import TIME_AXIS, Extent
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.features import Feature, features_in, slivers_in
from fem_epi.fem.rooms import formula_of
from fem_epi.fem.sources import Function
from fem_epi.fem.space import Space
from fem_epi.geometry.refine import refine_marked
from fem_epi.model.symbols import POSITION, REST_POSITION, RHO, TIME, ZERO
from fem_epi.studies.accuracy.detail import Detail
from fem_epi.studies.accuracy.remeshing import on_simplices

# Cells up to these multiples of a feature's finest box resolve it, and sample it.
_RESOLVED, _SAMPLED = 2, 6
# The share of a coefficient's size from which a feature counts, for an error and for a warning.
_MATTERS, _WORTH_A_WARNING = 1e-7, 1e-3
# A feature that moves is looked for at so many times in each round.
_TIMES = 24
# In 1, 2 and 3 dimensions.
_MOST_CELLS = (200_000, 100_000, 30_000)


class Unresolvable(SolverError):
    """The narrow features need too many cells."""


@dataclass(frozen=True, eq=False)
class _Found:
    feature: Feature
    label: str
    # The terms of the coefficient that hold the feature, and the size of the whole.
    holder: sympy.Expr
    size: float


class Survey:
    """With `end`, it is of a run from the initial densities to that time."""

    def __init__(self, discrete: Discretisation, end: float | None = None) -> None:
        self._discrete, self._formulas = discrete, list(_formulas(discrete, end is not None))
        self._extent = Extent.of(discrete.sources, end or discrete.motion.period or 0.0)
        formulas = [formula for _, formula in self._formulas]
        self.detail = detail_of(discrete, end)
        features = features_in(formulas, self._extent, along_time=False)
        features += slivers_in(formulas, self._extent, discrete.space)
        self._found = [
            _Found(feature, label, _terms_with(formula, feature.part.node), self._size(formula))
            for feature in features
            if (discrete.space.largest_cell > _RESOLVED * feature.finest[: discrete.space.dimension]).any()
            for label, formula in self._formulas
            if formula.has(feature.part.node)
        ]

    def warn_if_unsampled(self, cure: str) -> None:
        self.detail.warn_if_it_matters(cure)
        space = self._discrete.space
        for found in self._found:
            if len(cells := self._too_large(found, space, _SAMPLED, _WORTH_A_WARNING, 0)):
                centre = space.cell_bounds[..., cells[len(cells) // 2]].mean(axis=0)
                place = ", ".join(
                    f"{axis}0 = {value:.4g}" for axis, value in zip("xyz", centre, strict=False)
                )
                warn(
                    f"{found.label}: has a feature near {place} that is far narrower than the cells, so the "
                    f"result may be far off. {cure}"
                )
                return

    def warn_if_unreadable(self, *, functions: bool, forms: bool) -> None:
        sources = self._discrete.sources.behind(*(formula for _, formula in self._formulas))
        opaque = {symbol.name: isinstance(one, Function) for symbol, one in sources.items() if one.is_opaque}
        names = [name for name, is_function in opaque.items() if (functions if is_function else forms)]
        if names:
            warn(
                f"{names[0]}: Python code can only be sampled, so the errors "
                "leave out any feature of it that lies between the nodes or between the sampled times. A "
                "formula is searched for these."
            )

    def resolved(self) -> Discretisation:
        """The problem on a mesh that is finer around each feature. It is the same one if there is no need."""
        discrete, seed = self._discrete, 0
        space = discrete.space
        while self._found:
            marked = [
                self._too_large(one, space, _RESOLVED, _MATTERS, seed := seed + 1) for one in self._found
            ]
            if not any(map(len, marked)):
                break
            if (simplicial := on_simplices(discrete)) is not discrete:
                discrete, space = simplicial, simplicial.space
                continue
            if len(space.quadrature) > len(discrete.space.quadrature) + _MOST_CELLS[space.dimension - 1]:
                label = self._found[int(np.argmax(list(map(len, marked))))].label
                raise Unresolvable(f"{label}: has features too narrow for any mesh that can be checked.")
            space = Space(refine_marked(space.domain, np.concatenate(marked)).domain, space.element)
        return self.detail.resolved(discrete if space is discrete.space else discrete.on(space))

    def _too_large(self, found: _Found, space: Space, multiple: float, share: float, seed: int) -> Array:
        feature, (low, high) = found.feature, space.cell_bounds
        cells = np.flatnonzero((high - low > multiple * feature.finest[: space.dimension, None]).any(axis=0))
        # The cells beside a feature count too, since the solution falls off steeply around it.
        margin = (high - low)[:, cells] / 2 * (multiple == _RESOLVED)
        boxes = np.repeat(self._extent.whole, len(cells), axis=-1)
        boxes[:, : space.dimension] = np.clip(
            [low[:, cells] - margin, high[:, cells] + margin], *space.bounds[..., None]
        )
        narrow = np.zeros(len(cells), dtype=bool)
        for time in self._times(feature, seed):
            now = boxes.copy()
            now[:, TIME_AXIS] = time
            narrow |= feature.outgrows(now)
        return cells[narrow][~(self._effect(found, boxes[..., narrow]) <= share * found.size)]

    def _times(self, feature: Feature, seed: int) -> Array:
        if TIME_AXIS not in self._extent.axes_of(feature.part.signal):
            return np.zeros(1)
        early, late = feature.boxes[:, TIME_AXIS]
        random = np.random.default_rng(seed)
        chosen = random.integers(len(early), size=_TIMES)
        return random.uniform(early[chosen], late[chosen])

    def _effect(self, found: _Found, boxes: Array) -> Array:
        """How much the feature can change its coefficient in each box. Another factor may be zero there."""
        node = found.feature.part.node
        first, last = (
            self._extent.bounds(found.holder, boxes, held={node: (end, end)})
            for end in self._extent.bounds(node, boxes)
        )
        with np.errstate(invalid="ignore"):
            return np.abs(last - first).max(axis=0)

    def _size(self, formula: sympy.Expr) -> float:
        """Its typical size, which a narrow feature does not raise."""
        low, high = self._extent.whole
        points = np.random.default_rng(0).uniform(low, high, (TIME_AXIS + 1, 64))
        return float(
            np.median(np.nan_to_num(np.abs(self._extent.bounds(formula, np.array([points, points])))))
        )


def detail_of(discrete: Discretisation, end: float | None = None) -> Detail:
    formulas = [formula for _, formula in _formulas(discrete, end is not None)]
    return Detail(discrete, formulas, end or discrete.motion.period or 0.0)


def warn_of_blind_spots(discrete: Discretisation) -> None:
    """What R0 on this mesh may miss, unless `accuracy` is set to find it."""
    survey = Survey(discrete)
    survey.warn_if_unreadable(functions=True, forms=discrete.accuracy is not None)
    if discrete.accuracy is None:
        survey.warn_if_unsampled("Set solver.accuracy, which refines the mesh there.")


def _formulas(discrete: Discretisation, with_initial: bool) -> Iterator[tuple[str, sympy.Expr]]:
    for name, species in discrete.equations.species.items():
        yield species.label("diffusion"), species.diffusion
        yield from (
            (species.label(f"advection[{axis}]"), speed) for axis, speed in enumerate(species.advection)
        )
        yield from (
            (species.label(species.directed), one)
            for one in (*species.convection.values(), *species.tensor.values())
        )
        yield species.label("capacity"), formula_of(discrete.sources, species.room)
        for group, condition in discrete.conditions[name].items():
            yield f"boundary.{group}.{name}", condition.robin + condition.source
    yield from discrete.equations.local_formulas.items()
    if discrete.lake:
        yield "domain.bed", discrete.lake.water.bed
    if not with_initial:
        return
    start = discrete.motion.placement(0)
    now = {
        x: offset + start.scale * x0
        for x, x0, offset in zip(POSITION, REST_POSITION, start.offset, strict=False)
    }
    if warp := discrete.motion.warp:
        now = {x: moved.xreplace({TIME: ZERO}) for x, moved in zip(POSITION, warp.positions, strict=False)}
    for name, density in discrete.initial.items():
        yield f"initial.{name}", density.xreplace(now | {TIME: ZERO, RHO: sympy.Float(start.scale)})


def _terms_with(formula: sympy.Expr, node: sympy.Expr) -> sympy.Expr:
    if formula.is_Add:
        return sympy.Add(*[_terms_with(term, node) for term in formula.args if term.has(node)])
    if formula.is_Mul:
        return sympy.Mul(
            *[_terms_with(factor, node) if factor.has(node) else factor for factor in formula.args]
        )
    return formula
