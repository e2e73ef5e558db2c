"""Evaluates expressions on arrays, as a list of NumPy calls. No code is generated."""

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from fem_epi._util.arrays import Array
from fem_epi.model.functions import Above, as_float
from fem_epi.model.symbols import Density

# Takes a level at the quadrature points, and its sharp indicator. Gives the share where it is positive.
Cover = Callable[[Array, Array], Array]
_Step = tuple[int, Callable[..., Any], tuple[int, ...]]


class Program:
    """Several expressions with their shared parts computed once.

    It runs in two stages, because a solver tries many states at the same places and times.
    """

    def __init__(self, expressions: Sequence[sympy.Expr]) -> None:
        self._slots: dict[sympy.Expr, int] = {}
        self._constants: list[Any] = []
        self._given: list[_Step] = []
        self._dynamic: list[_Step] = []
        self._depends_on_state: list[bool] = []
        self._jumps: set[int] = set()
        self._outputs = [self._compile(expression) for expression in expressions]
        symbols = [node for node in self._slots if node.is_Symbol]
        self.inputs = [symbol for symbol in symbols if not isinstance(symbol, Density)]
        self._states = {symbol.name: self._slots[symbol] for symbol in symbols if isinstance(symbol, Density)}
        self.species = tuple(self._states)

    @property
    def steps_with_state(self) -> int:
        """How many values `finish` adds."""
        return len(self._dynamic)

    def intermediates(self, inputs: Mapping[sympy.Symbol, Any], cover: Cover | None = None) -> list[Any]:
        """Every part that does not depend on the species, by slot."""
        values = list(self._constants)
        for symbol in self.inputs:
            values[self._slots[symbol]] = inputs[symbol]
        with np.errstate(all="ignore"):
            for slot, function, arguments in self._given:
                values[slot] = function(*[values[index] for index in arguments])
                if cover is not None and slot in self._jumps:
                    values[slot] = cover(values[arguments[0]], values[slot])
        return values

    def finish(self, intermediates: list[Any], state: Mapping[str, Array]) -> list[Any]:
        """The expressions' values for the densities in `state`."""
        values = list(intermediates)
        for name, slot in self._states.items():
            values[slot] = state[name]
        with np.errstate(all="ignore"):
            for slot, function, arguments in self._dynamic:
                values[slot] = function(*[values[index] for index in arguments])
        return [values[slot] for slot in self._outputs]

    def __call__(self, inputs: Mapping[sympy.Symbol, Any]) -> list[Any]:
        return self.finish(self.intermediates(inputs), {})

    def _compile(self, node: sympy.Expr) -> int:
        if node not in self._slots:
            self._slots[node] = self._translate(node)
        return self._slots[node]

    def _translate(self, node: sympy.Expr) -> int:
        if node.is_Symbol:
            return self._new_slot(None, isinstance(node, Density))
        if not node.args:
            return self._new_slot(np.float64(as_float(node)), False)
        if node.is_Mul:
            return self._product(node.args)
        arguments = [self._compile(argument) for argument in node.args]
        if node.is_Add:
            return self._fold(operator.add, arguments)
        if node.is_Pow:
            return self._emit(operator.pow, *arguments)
        slot = self._emit(type(node).compute, *arguments)
        if isinstance(node, Above):
            self._jumps.add(slot)
        return slot

    def _product(self, factors: Sequence[sympy.Expr]) -> int:
        """A product in which an empty population gives zero, even over 0/0."""
        inverses = [f for f in factors if f.is_Pow and f.exp.is_negative and f.base.has(Density)]
        divisors, plain = [1 / f for f in inverses], [self._compile(f) for f in factors if f not in inverses]
        given = [slot for slot in plain if not self._depends_on_state[slot]]
        dynamic = [slot for slot in plain if self._depends_on_state[slot]]
        if not divisors and all(isinstance(f, Density) or not f.has(Density) for f in factors):
            return self._fold(operator.mul, plain)
        # Dividing before the last factors keeps S*I/(S + I) from underflowing in a trough.
        product = (dynamic or given or [self._compile(sympy.S.One)])[0]
        rest = [slot for slot in plain if slot != product]
        for divisor in divisors:
            product = self._emit(operator.truediv, product, self._compile(divisor))
        product = self._fold(operator.mul, [product, *rest])
        return self._emit(_zero_with_any_factor, product, *dynamic) if dynamic else product

    def _fold(self, function: Callable[..., Any], slots: list[int]) -> int:
        """Combine the cheapest parts first: constants, then what is known before the state."""
        order = sorted(slots, key=lambda slot: (self._depends_on_state[slot], self._constants[slot] is None))
        return functools.reduce(lambda left, right: self._emit(function, left, right), order)

    def _emit(self, function: Callable[..., Any], *arguments: int) -> int:
        dynamic = any(self._depends_on_state[slot] for slot in arguments)
        slot = self._new_slot(None, dynamic)
        (self._dynamic if dynamic else self._given).append((slot, function, arguments))
        return slot

    def _new_slot(self, constant: Any, depends_on_state: bool) -> int:
        self._constants.append(constant)
        self._depends_on_state.append(depends_on_state)
        return len(self._constants) - 1


def _zero_with_any_factor(product: Array, *factors: Array) -> Array:
    if np.isfinite(product).all():
        return product
    return np.where(functools.reduce(operator.or_, [factor == 0 for factor in factors]), 0.0, product)
