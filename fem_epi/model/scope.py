"""Gives each name in a formula its meaning."""

import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import sympy

from fem_epi._util.arrays import Array
from fem_epi.data.given import as_data_set
from fem_epi.errors import InputError, unknown
from fem_epi.model.functions import as_float, number
from fem_epi.model.parser import FormulaError, Parsed, parse
from fem_epi.model.symbols import (
    BY_NAME,
    DEGREES,
    TIME,
    WATER,
    Density,
    Dial,
    MeasuredMap,
    NodalVector,
    PythonFunction,
    WeakForm,
    densities,
    spelled_out,
)

# A number, a formula, a function of (x, t), or a vector on the basis. Data count too; see `as_data_set`.
Value: TypeAlias = float | str | Callable[[Array, float], Any] | Array

_FIXED = {**BY_NAME, "pi": number(math.pi)}
# The formulas that are coefficients of weak forms.
_COEFFICIENT = re.compile(
    r"species\.\w+\.(diffusion|advection|infection|entry|reaction)\b|boundary\.|pulse.*\.set\."
)


class Scope:
    """Parameters and species. Parameters are written out, so expressions hold only their values."""

    def __init__(
        self,
        parameters: Mapping[str, Value],
        species: Iterable[str] = (),
        factors: Mapping[str, float] | None = None,
        data: Mapping[str, Any] | None = None,
    ) -> None:
        """`factors` multiplies the named parameters, whatever their form."""
        self.parameters = parameters
        # The functions, vectors and forms behind the symbols that stand for them.
        self.externals: dict[sympy.Symbol, Any] = {}
        self.used: set[str] = set()
        # The keys of each data set that a formula has used, by its place.
        self.data_sets: dict[str, dict[str, Any]] = {}
        # From a place and its keys to an expression, or to what is behind a map. This one reads no file.
        self.read_data: Callable[[str, dict[str, Any]], Any] = lambda place, _: sympy.Function(place)(TIME)
        # What is done to each whole formula once it is read.
        self.finish: Callable[[sympy.Expr], sympy.Expr] = lambda expression: expression
        # Names that give way to the user's own. These stand-ins serve until the habitat is known.
        self.built_in: dict[str, Callable[[], sympy.Expr]] = {
            one.name: partial(sympy.S, one) for one in (*DEGREES, *WATER)
        }
        # The parameters that have a dial, each with its setting. It is left open in coefficients only.
        self.dials: Mapping[str, float] = {}
        # For a dial that was needed elsewhere too, such a place.
        self.fixed_dials: dict[str, str] = {}
        self._data = data or {}
        self._factors = factors or {}
        self._species = tuple(species)
        self._resolved: dict[str, Parsed] = {}
        self._extra: dict[str, sympy.Symbol] = {}
        self._resolving: list[str] = []
        self._names: dict[str, str] = {}
        for kind, names in (("species", self._species), ("parameters", parameters), ("data", self._data)):
            for name in names:
                self._declare(kind, name)

    def _declare(self, kind: str, name: str) -> None:
        key = spelled_out(name)
        if not name.isidentifier():
            raise InputError(f'{kind}: "{name}" cannot stand in a formula. Use letters, digits and _ only.')
        if key in _FIXED:
            raise InputError(f'{kind}.{name}: "{key}" has a fixed meaning in formulas. Choose another name.')
        if key in self._names:
            raise InputError(f'{kind}.{name}: "{self._names[key]}" is already defined. Rename one of them.')
        self._names[key] = name

    def read(self, value: Value, place: str) -> sympy.Expr:
        """The expression for `value`. `place` names it in errors."""
        expression = self._read(value, place, 0).expression
        if not self.dials:
            return self.finish(expression)
        dials = expression.atoms(Dial)
        is_open = _COEFFICIENT.match(place)
        if is_open and not expression.has(MeasuredMap):
            return expression
        settled = expression.xreplace({dial: number(self.dials[dial.name]) for dial in dials})
        finished = self.finish(settled)
        # A formula of maps that is averaged as a whole has no dial left in it.
        if is_open and finished == settled:
            return expression
        self.fixed_dials |= {dial.name: place for dial in dials}
        return finished

    def read_given(self, value: Value, place: str) -> sympy.Expr:
        """The same, for a value that may not depend on the species."""
        expression = self.read(value, place)
        if names := densities(expression):
            raise InputError(
                f"{place}: depends on the species {min(names)}. Only infection and reaction may."
            )
        return expression

    def read_with(self, value: Value, place: str, extra: sympy.Symbol) -> sympy.Expr:
        """The same, where `extra` has a meaning too, unless the user has given its name another."""
        self._extra = {} if extra.name in self._names else {extra.name: extra}
        try:
            return self.read_given(value, place)
        finally:
            self._extra = {}

    def read_form(self, form: Any, place: str) -> WeakForm:
        """For a scikit-fem BilinearForm, or the function of (u, v, w) inside one."""
        integrand = getattr(form, "form", form)
        if not callable(integrand) or not _takes(integrand, 3):
            raise InputError(
                f"{place}: expected a skfem.BilinearForm of (u, v, w), given from Python, not {form!r:.60}."
            )
        self.externals[WeakForm(place)] = integrand
        return WeakForm(place)

    def constant(self, value: Value, place: str) -> float:
        expression = self.read(value, place)
        if expression.free_symbols:
            raise InputError(
                f"{place}: must be a constant, but depends on {min(map(str, expression.free_symbols))}."
            )
        return as_float(expression)

    def expressions(self, names: Iterable[str]) -> dict[str, sympy.Expr]:
        """Those of these parameters, which does not count as a use of them."""
        used = set(self.used)
        found = {name: self._resolve(name, 0).expression for name in names}
        self.used = used
        return found

    def _read(self, value: Value, place: str, depth: int) -> Parsed:
        if isinstance(value, str):
            try:
                return parse(value, self._resolve, self._names, depth)
            except FormulaError as error:
                raise InputError(f"{place}: {error}") from None
        if isinstance(value, Real) and not isinstance(value, bool):
            if not abs(value) < 1e308:
                raise InputError(f"{place}: {value} is not finite.")
            return Parsed(number(float(value)))
        if (keys := as_data_set(value)) is not None:
            self.data_sets[place] = keys
            if isinstance(value := self.read_data(place, keys), sympy.Expr):
                return Parsed(value)
            symbol = MeasuredMap(place)
        elif callable(value):
            if hasattr(value, "assemble"):
                raise InputError(f'{place}: is a scikit-fem form. Give it as a species\' "form".')
            if not _takes(value, 2):
                raise InputError(f"{place}: a function must take (x, t), as in lambda x, t: 2 + x[0].")
            symbol = PythonFunction(place)
        elif isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "biuf":
            symbol = NodalVector(place)
        else:
            raise InputError(f"{place}: expected a number or a formula, not {value!r:.60}.")
        self.externals[symbol] = value
        return Parsed(symbol)

    def _resolve(self, written: str, depth: int) -> Parsed:
        key = spelled_out(written)
        if key in _FIXED or key in self._extra:
            return Parsed((_FIXED | self._extra)[key])
        if key not in self._names:
            if key in self.built_in:
                return Parsed(self.built_in[key]())
            if key == "e":
                raise FormulaError('unknown name "e". For a power of Euler\'s number, write exp(...).')
            raise FormulaError(unknown("name", written, [*self._names.values(), *_FIXED, *self._extra]))
        name = self._names[key]
        if name in self._species:
            return Parsed(Density(name))
        if name not in self.used or name not in self._resolved:
            self._resolved[name] = self._define(name, depth)
            self.used.add(name)
        return self._resolved[name]

    def _define(self, name: str, depth: int) -> Parsed:
        if name in self._resolving:
            loop = " -> ".join([*self._resolving[self._resolving.index(name) :], name])
            raise FormulaError(f"the definitions go round in a circle: {loop}. Give one of them a value.")
        self._resolving.append(name)
        try:
            table, values = ("data", self._data) if name in self._data else ("parameters", self.parameters)
            parsed = self._read(values[name], f"{table}.{name}", depth)
        finally:
            self._resolving.pop()
        factor = Dial(name) if name in self.dials else number(self._factors.get(name, 1))
        return Parsed(factor * parsed.expression, parsed.terms, parsed.depth)


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except ValueError:
        # A compiled function may not tell what it takes.
        return True
    except TypeError:
        return False
    return True
