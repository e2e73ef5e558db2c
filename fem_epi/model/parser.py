"""Reads a formula into a SymPy expression. Only the grammar below is accepted, and nothing is run."""

import math
import operator
import re
import unicodedata
from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import lru_cache

import sympy

from fem_epi import limits
from fem_epi.model import functions as fn
from fem_epi.model.symbols import ONE, Region, spelled_out
from fem_epi.model.vocabulary import COMPARISONS, FUNCTIONS, RESERVED, is_condition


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
# What stands before a function in code that was pasted in.
_LIBRARY = r"(?:np|numpy|math|sp|sym|sympy|scipy\.special|special)\."
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"""
    rf"""|(?P<name>(?:{_LIBRARY})?[^\W\d]\w*)|(?P<text>"[^"]*")|(?P<sign>\*\*|[<>=!]=|&&|\|\||%%|\S))"""
)


def parse(text: str, resolve: Callable[[str, int], Parsed], names: Container[str], depth: int = 0) -> Parsed:
    """Read `text`. `resolve(name, depth)` gives the meaning of each name in it, and `names` are the
    user's.
    """
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(f"the formula is longer than the limit of {limits.FORMULA_LENGTH:,} characters.")
    parser = _Parser(_plain(text), resolve, names, depth)
    expression = parser.either()
    parser.expect("")
    if expression.has(sympy.nan, sympy.zoo):
        raise FormulaError(f'"{text[:80]}" has no finite value.')
    return Parsed(expression, parser.terms, parser.deepest - depth)


def _plain(text: str) -> str:
    text = _RAISED.sub(lambda power: f"^({unicodedata.normalize('NFKC', power[0])})", text)
    return text.translate(_TYPOGRAPHY).replace("√(", "sqrt(")


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(
        self, text: str, resolve: Callable[[str, int], Parsed], names: Container[str], depth: int
    ) -> None:
        self._tokens = [(str(m.lastgroup), m.group().strip(), m.end()) for m in _TOKEN.finditer(text)]
        self._tokens.append(("end", "", len(text)))
        self._tokens.reverse()
        self._resolve, self._names = resolve, names
        self._depth = self.deepest = depth
        self.terms = len(self._tokens)
        # Where each bracket, call or name starts and ends, as the number of tokens left.
        self._operand_ends: dict[int, int] = {}

    def either(self) -> sympy.Expr:
        left = self._both()
        while sign := self._take("|", "||", "or"):
            left = 1 - (1 - _condition(left, sign)) * (1 - _condition(self._both(), sign))
        return left

    def _both(self) -> sympy.Expr:
        left = self._negated()
        while sign := self._take("&", "&&", "and"):
            left = _condition(left, sign) * _condition(self._negated(), sign)
        return left

    def _negated(self) -> sympy.Expr:
        signs = []
        while sign := self._take("!", "~", *["not"] * ("not" not in self._names)):
            signs.append(sign)
        start, value = len(self._tokens), self._comparison()
        # Languages disagree on whether it takes the whole of !a*b.
        if signs and signs[-1] != "not" and self._operand_ends.get(start) != len(self._tokens):
            raise FormulaError(
                f'put brackets round all that "{signs[-1]}" applies to, and round "{signs[-1]}(...)".'
            )
        for sign in signs:
            value = 1 - _condition(value, sign)
        return value

    def _comparison(self) -> sympy.Expr:
        left, holds = self._sum(), []
        while sign := self._take(*COMPARISONS):
            right = self._sum()
            holds.append(COMPARISONS[sign](left - right))
            left = right
        return sympy.Mul(*holds) if holds else left

    def _sum(self) -> sympy.Expr:
        terms = [self._product()]
        while sign := self._take("+", "-"):
            terms.append(self._product() if sign == "+" else _built(operator.neg, self._product()))
        return _tidy(_built(sympy.Add, *terms))

    def _product(self) -> sympy.Expr:
        factors = [self._signed()]
        while sign := self._take("*", "/", "%", "%%"):
            if sign == "%%" and len(factors) > 1:
                raise FormulaError('languages disagree on what "%%" takes here. Write mod(a, b).')
            if "%" in sign:
                factors = [fn.Remainder(sympy.Mul(*factors), self._signed())]
            else:
                factors.append(self._signed() if sign == "*" else fn.power(self._signed(), -ONE))
        return _tidy(_built(sympy.Mul, *factors))

    def _signed(self) -> sympy.Expr:
        self._depth += 1
        self._reach(self._depth)
        if sign := self._take("+", "-"):
            value = self._signed() if sign == "+" else _built(operator.neg, self._signed())
        else:
            value = self._power()
        self._depth -= 1
        return value

    def _power(self) -> sympy.Expr:
        start, base = len(self._tokens), self._atom()
        self._operand_ends[start] = len(self._tokens)
        if not self._take("^", "**"):
            return base
        exponent = self._signed()
        _limit_power(exponent)
        value = _built(fn.power, base, exponent)
        for factor in sympy.Mul.make_args(value):
            _limit_power(factor.as_base_exp()[1])
        return value

    def _atom(self) -> sympy.Expr:
        if self._take("("):
            inner = self.either()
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
        if (constant := text.rpartition(".")[2]) != text and constant in ("pi", "e"):
            return fn.number(getattr(math, constant))
        meaning = self._resolve(text, self._depth)
        self._reach(self._depth + meaning.depth)
        self.terms += meaning.terms
        if self.terms > limits.FORMULA_TERMS:
            raise FormulaError(
                f"written out, the formula passes the limit of {limits.FORMULA_TERMS:,} terms."
            )
        return meaning.expression

    def _call(self, written: str) -> sympy.Expr:
        name = written.rpartition(".")[2]
        if spelled_out(written) in self._names and name not in RESERVED:
            raise FormulaError(
                f'"{name}" is your own name, not a function. For a product, write {name}*(...).'
            )
        if name not in FUNCTIONS:
            # The nearest name would be another function, as log is to log3.
            known = ", ".join(sorted(one for one in [*FUNCTIONS, "region"] if one.islower()))
            raise FormulaError(
                f'unknown function "{name}". For a product, write {name}*(...). Known: {known}.'
            )
        arguments = [self.either()]
        while self._take(","):
            arguments.append(self.either())
        self.expect(")")
        function, counts = FUNCTIONS[name]
        if len(arguments) not in counts:
            wanted = " or ".join(map(str, counts)) if len(counts) < 3 else "2 or more"
            raise FormulaError(f"{name} takes {wanted} argument(s), not {len(arguments)}.")
        self._reach(self._depth + len(arguments) - 1)
        value = _built(function, *arguments)
        _limit_power(value.as_base_exp()[1])
        return _tidy(value)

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


@lru_cache(maxsize=limits.FORMULA_TERMS, typed=True)
def _built(function: Callable[..., sympy.Expr], *arguments: sympy.Expr) -> sympy.Expr:
    """A study reads a formula many times, and a long one overflows SymPy's own cache."""
    return function(*arguments)


def _condition(value: sympy.Expr, sign: str) -> sympy.Expr:
    if not is_condition(value):
        raise FormulaError(
            f'"{sign}" takes conditions, such as x > 1. To compute with the result, bracket it, as in '
            "2*((x > 1) & (x < 2))."
        )
    return value


def _limit_power(exponent: sympy.Expr) -> None:
    value = fn.as_float(exponent) if exponent.is_Number else 0
    if math.isfinite(value) and abs(value) > limits.POWER:
        raise FormulaError(f"the power {value:g} is past the limit of {limits.POWER:,}.")


def _tidy(value: sympy.Expr) -> sympy.Expr:
    return fn.number(fn.as_float(value)) if value.is_Number else value
