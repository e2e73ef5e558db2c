"""Reads a formula into a SymPy expression. Only the grammar below is accepted, and nothing is run."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import sympy

from fem_epi import limits
from fem_epi.errors import unknown
from fem_epi.model import functions as fn
from fem_epi.model.symbols import ONE, Region


class FormulaError(Exception):
    """A fault in one formula. The caller adds where the formula stands."""


@dataclass(frozen=True)
class Parsed:
    """An expression, with its size and depth once the parameters in it are written out."""

    expression: sympy.Expr
    terms: int = 1
    depth: int = 0


_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("“”‘’'", '"')
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_OTHER_SPELLINGS = {"ln": "log", "if": "where", "ifelse": "where"}
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)"""
    r"""|(?P<text>"[^"]*")|(?P<sign>\*\*|[<>=!]=|\S))"""
)
_COMPARISONS: dict[str, Callable[[sympy.Expr], sympy.Expr]] = {
    ">": fn.Above,
    ">=": fn.AtLeast,
    "<": lambda gap: fn.Above(-gap),
    "<=": lambda gap: fn.AtLeast(-gap),
    "==": lambda gap: fn.AtLeast(-fn.Magnitude(gap)),
    "!=": lambda gap: fn.Above(fn.Magnitude(gap)),
}


def _is_indicator(expression: sympy.Expr) -> bool:
    if expression.is_Mul:
        return all(map(_is_indicator, expression.args))
    return isinstance(expression, fn.Above | Region)


def _where(condition: sympy.Expr, chosen: sympy.Expr, otherwise: sympy.Expr) -> sympy.Expr:
    holds = condition if _is_indicator(condition) else _COMPARISONS["!="](condition)
    return fn.Where(holds, chosen, otherwise)


# Each function with its number of arguments; None is two or more.
FUNCTIONS: dict[str, tuple[Callable[..., sympy.Expr], int | None]] = {
    "exp": (fn.Exp, 1),
    "log": (fn.Log, 1),
    "sqrt": (lambda a: fn.power(a, sympy.S.Half), 1),
    "sin": (fn.Sin, 1),
    "cos": (fn.Cos, 1),
    "tan": (fn.Tan, 1),
    "tanh": (fn.Tanh, 1),
    "abs": (fn.Magnitude, 1),
    "min": (lambda *values: functools.reduce(fn.Least, values), None),
    "max": (lambda *values: functools.reduce(fn.Greatest, values), None),
    "mod": (fn.Remainder, 2),
    "where": (_where, 3),
}


def parse(text: str, resolve: Callable[[str, int], Parsed], depth: int = 0) -> Parsed:
    """Read `text`. `resolve(name, depth)` gives the meaning of each name in it."""
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(f"the formula is longer than the limit of {limits.FORMULA_LENGTH:,} characters.")
    parser = _Parser(_plain(text), resolve, depth)
    expression = parser.comparison()
    parser.expect("")
    if expression.has(sympy.nan, sympy.zoo):
        raise FormulaError(f'"{text[:80]}" has no finite value.')
    return Parsed(expression, parser.terms, parser.deepest - depth)


def _plain(text: str) -> str:
    text = _RAISED.sub(lambda power: f"^({unicodedata.normalize('NFKC', power[0])})", text)
    return text.translate(_TYPOGRAPHY).replace("√(", "sqrt(")


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, resolve: Callable[[str, int], Parsed], depth: int) -> None:
        self._tokens = [(str(m.lastgroup), m.group().strip(), m.end()) for m in _TOKEN.finditer(text)]
        self._tokens.append(("end", "", len(text)))
        self._tokens.reverse()
        self._resolve = resolve
        self._depth = self.deepest = depth
        self.terms = len(self._tokens)

    def comparison(self) -> sympy.Expr:
        left, holds = self._sum(), []
        while sign := self._take(*_COMPARISONS):
            right = self._sum()
            holds.append(_COMPARISONS[sign](left - right))
            left = right
        return sympy.Mul(*holds) if holds else left

    def _sum(self) -> sympy.Expr:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else -self._product())
        return _tidy(sympy.Add(*terms))

    def _product(self) -> sympy.Expr:
        factors = [self._signed()]
        while sign := self._take("*", "/"):
            factors.append(self._signed() if sign == "*" else fn.power(self._signed(), -ONE))
        return _tidy(sympy.Mul(*factors))

    def _signed(self) -> sympy.Expr:
        self._depth += 1
        self._reach(self._depth)
        if sign := self._take("+", "-"):
            value = self._signed() if sign == "+" else -self._signed()
        else:
            value = self._power()
        self._depth -= 1
        return value

    def _power(self) -> sympy.Expr:
        base = self._atom()
        if not self._take("^", "**"):
            return base
        exponent = self._signed()
        _limit_power(exponent)
        value = fn.power(base, exponent)
        for factor in sympy.Mul.make_args(value):
            _limit_power(factor.as_base_exp()[1])
        return value

    def _atom(self) -> sympy.Expr:
        if self._take("("):
            inner = self.comparison()
            self.expect(")")
            return inner
        kind, text, _ = self._tokens[-1]
        if kind not in ("number", "name"):
            raise self._unexpected("a number, a name or a bracket")
        self._tokens.pop()
        if kind == "number":
            return fn.number(float(text))
        if self._take("("):
            return self._region() if text == "region" else self._call(text)
        meaning = self._resolve(text, self._depth)
        self._reach(self._depth + meaning.depth)
        self.terms += meaning.terms
        if self.terms > limits.FORMULA_TERMS:
            raise FormulaError(
                f"written out, the formula passes the limit of {limits.FORMULA_TERMS:,} terms."
            )
        return meaning.expression

    def _call(self, name: str) -> sympy.Expr:
        if name not in FUNCTIONS:
            if name in _OTHER_SPELLINGS:
                raise FormulaError(f'unknown function "{name}". Did you mean "{_OTHER_SPELLINGS[name]}"?')
            complaint = unknown("function", name, [*FUNCTIONS, "region"])
            raise FormulaError(f"{complaint} For a product, write {name}*(...).")
        arguments = [self.comparison()]
        while self._take(","):
            arguments.append(self.comparison())
        self.expect(")")
        function, count = FUNCTIONS[name]
        if len(arguments) != (count or max(2, len(arguments))):
            raise FormulaError(f"{name} takes {count or '2 or more'} argument(s), not {len(arguments)}.")
        self._reach(self._depth + len(arguments) - 1)
        return function(*arguments)

    def _region(self) -> sympy.Expr:
        kind, text, _ = self._tokens[-1]
        if kind not in ("text", "number"):
            raise self._unexpected('a name in quotes, as in region("bay")')
        self._tokens.pop()
        self.expect(")")
        return Region(text.strip('"'))

    def _take(self, *signs: str) -> str | None:
        return self._tokens.pop()[1] if self._tokens[-1][1] in signs else None

    def expect(self, sign: str) -> None:
        if self._take(sign) is None:
            raise self._unexpected(f'"{sign}"' if sign else "an operator such as *")

    def _unexpected(self, wanted: str) -> FormulaError:
        kind, text, end = self._tokens[-1]
        found = f'"{text}" at character {end - len(text) + 1}' if text else "the end of the formula"
        hint = " Write decimals with a point." if text == "," else ""
        if wanted == '")"' and (kind in ("name", "number") or text == "("):
            hint = " Write * between factors."
        return FormulaError(f"expected {wanted}, but found {found}.{hint}")

    def _reach(self, depth: int) -> None:
        self.deepest = max(self.deepest, depth)
        if depth > limits.FORMULA_NESTING:
            raise FormulaError(f"the formula nests deeper than the limit of {limits.FORMULA_NESTING} levels.")


def _limit_power(exponent: sympy.Expr) -> None:
    value = fn.as_float(exponent) if exponent.is_Number else 0
    if math.isfinite(value) and abs(value) > limits.POWER:
        raise FormulaError(f"the power {value:g} is past the limit of {limits.POWER:,}.")


def _tidy(value: sympy.Expr) -> sympy.Expr:
    return fn.number(fn.as_float(value)) if value.is_Number else value
