"""One expression at a set of quadrature points. Every value that it hands out has been checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy

from fem_epi._util.arrays import Array, merged
from fem_epi._util.parallel import in_parallel
from fem_epi.errors import InputError
from fem_epi.fem.quadrature import Quadrature
from fem_epi.fem.sources import Sources
from fem_epi.model.functions import Above, Switch
from fem_epi.model.program import Program
from fem_epi.model.symbols import RHO, TIME, densities, symbols_in

# A negative value this small beside the largest is rounding.
_ROUNDING = 1e-12
# A formula is evaluated in blocks of this size, so that its intermediate values stay in the cache.
_VALUES_IN_CACHE = 40_000
_REMEMBERED = 1000
_AVERAGED_TIMES = 13


@lru_cache(maxsize=256)
def _compiled(*expressions: sympy.Expr) -> Program:
    return Program(expressions)


@lru_cache(maxsize=64)
def _scattered(total: int, count: int) -> Array:
    return np.random.default_rng(0).integers(total, size=count)


@dataclass(frozen=True, eq=False)
class Coefficient:
    expression: sympy.Expr
    sources: Sources
    quadrature: Quadrature
    label: str
    # What to say if it is negative. Empty where it may be.
    if_negative: str = ""

    @cached_property
    def program(self) -> Program:
        return _compiled(self.expression)

    @cached_property
    def varies_in_time(self) -> bool:
        return self.sources.varies_in_time(self.expression)

    @cached_property
    def is_uniform(self) -> bool:
        return symbols_in(self.expression) <= {TIME, RHO}

    @property
    def has_moving_switch(self) -> bool:
        return any(
            self.sources.varies_in_time(one) and not symbols_in(one) <= {TIME, RHO}
            for one in self.expression.atoms(Switch)
        )

    @cached_property
    def _is_thread_safe(self) -> bool:
        is_opaque = any(source.is_opaque for source in self.sources.behind(self.expression).values())
        return not (is_opaque or self.program.species)

    def sample(self, times: Array, rows: Array | None = None) -> Array:
        """(times, rows, points of a row)"""
        quadrature = self.quadrature if rows is None else self.quadrature.subset(rows)
        values = np.asarray(self._evaluate(quadrature, times))
        lowest, highest = values.min(), values.max()
        values = np.broadcast_to(values, (len(times), *quadrature.weights.shape))
        if not np.isfinite(lowest + highest):
            raise self._not_finite(
                quadrature, times, np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
            )
        if self.if_negative and lowest < -_ROUNDING * max(highest, 0):
            place = self._place(quadrature, times, np.unravel_index(np.argmin(values), values.shape))
            raise InputError(f"{self.label}: is negative {place}. {self.if_negative}")
        return values

    def probe(self, times: Array, rows: Array) -> Array:
        """At one point of each row: (times, rows)."""
        return self._thinned.sample(times, rows)[..., 0]

    @cached_property
    def _thinned(self) -> "Coefficient":
        """A jump is placed within a cell by all its points."""
        return self if self.expression.has(Above) else replace(self, quadrature=self.quadrature.first_points)

    def _evaluate(self, quadrature: Quadrature, times: Array) -> Array:
        def on(part: Quadrature) -> Array:
            given = self.sources.given(self.program, part, times)
            return self.program.finish(given, self._state(part, times))[0]

        rows = 1 + _VALUES_IN_CACHE // (len(times) * quadrature.weights.shape[1])
        if self.is_uniform or len(quadrature) < 2 * rows or not self._is_thread_safe:
            return on(quadrature)
        values = np.empty((len(times), *quadrature.weights.shape))

        def fill(start: int) -> None:
            values[:, start : start + rows] = on(quadrature.subset(slice(start, start + rows)))

        in_parallel(fill, range(0, len(quadrature), rows), values.size)
        return values

    def telling_rows(self, count: int) -> Array:
        """About `count` rows from all over the mesh, with those where any part of the formula is extreme."""
        total = len(self.quadrature)
        if self.is_uniform:
            return np.zeros(1, dtype=int)
        if total <= count:
            return np.arange(total)
        return merged(_scattered(total, count), self._extreme_rows)

    @cached_property
    def _extreme_rows(self) -> Array:
        """Each is a scan of the whole mesh, so problems on the same points share them."""
        known, motion = self.quadrature.extreme_rows, self.sources.motion
        key = self.expression, motion.placement(0).scale, motion.warp, *motion.centre
        if key not in known or self.sources.by_symbol:
            if len(known) > _REMEMBERED:
                known.clear()
            parts = self.sources.given(self.program, self._thinned.quadrature, np.zeros(1))
            parts = [
                part.reshape(len(self.quadrature), -1)
                for part in parts
                if np.size(part) >= len(self.quadrature)
            ]
            rows = [pick(part) // part.shape[1] for part in parts for pick in (np.argmin, np.argmax)]
            known[key] = np.array(rows, int)
        return known[key]

    def _state(self, quadrature: Quadrature, times: Array) -> dict[str, Array]:
        background = self.sources.background
        return (
            {name: background(name, times, quadrature) for name in self.program.species} if background else {}
        )

    def _not_finite(self, quadrature: Quadrature, times: Array, index: tuple[Any, ...]) -> InputError:
        row, time, label = quadrature.subset(np.array([index[1]])), times[[index[0]]], self.label
        for name, expression in self.sources.parameters.items():
            if not densities(expression) and expression.free_symbols <= self.expression.free_symbols:
                program = Program([expression])
                if not np.isfinite(program.finish(self.sources.given(program, row, time), {})[0]).all():
                    label = f"parameters.{name}"
                    break
        return InputError(f"{label}: is not finite {self._place(quadrature, times, index)}.")

    def _place(self, quadrature: Quadrature, times: Array, index: tuple[Any, ...]) -> str:
        time = float(times[index[0]])
        point = self.sources.motion.placement(time).position(quadrature.points[:, index[1], [index[2]]])[:, 0]
        where = [f"{axis} = {value:.4g}" for axis, value in zip("xyz", point, strict=False)]
        return "at " + ", ".join([*where, f"t = {time:.4g}"])


class Averaged(Coefficient):
    """The mean over the period, from a few times."""

    @classmethod
    def of(cls, given: Coefficient) -> "Averaged":
        return cls(given.expression, given.sources, given.quadrature, given.label, given.if_negative)

    @cached_property
    def varies_in_time(self) -> bool:
        return False

    def sample(self, times: Array, rows: Array | None = None) -> Array:
        spread = self.sources.sample_times(_AVERAGED_TIMES)
        mean = np.sum([Coefficient.sample(self, time[None], rows) for time in spread], axis=0) / len(spread)
        return np.broadcast_to(mean, (len(times), *mean.shape[1:]))


class Together:
    """Several coefficients, with the parts that they share worked out once."""

    def __init__(self, coefficients: Sequence[Coefficient]) -> None:
        self._coefficients = coefficients
        self._joined = [one for one in coefficients if one.quadrature is coefficients[0].quadrature]
        self._program = _compiled(*(one.expression for one in self._joined))

    def sample(self, times: Array) -> list[Array]:
        sources, points, program = self._joined[0].sources, self._joined[0].quadrature, self._program
        state = {
            name: sources.background(name, times, points) for name in program.species if sources.background
        }
        values = program.finish(sources.given(program, points, times), state)
        found = {
            one: np.broadcast_to(value, (len(times), *points.weights.shape))
            for one, value in zip(self._joined, values, strict=True)
            if np.isfinite(np.sum(value)) and not (one.if_negative and np.min(value) < 0)
        }
        # Any other is checked alone, and says what is wrong with it.
        return [found[one] if one in found else one.sample(times) for one in self._coefficients]
