"""How an expression behaves as some species fall to zero."""

from functools import lru_cache

import sympy

from fem_epi.model import functions as fn
from fem_epi.model.symbols import ONE, ZERO, Density, densities

_NOT_FINITE = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo)


@lru_cache(maxsize=4096)
def at_zero(expression: sympy.Expr, absent: frozenset[str]) -> sympy.Expr:
    """The limit as the species in `absent` fall to zero from above. It is nan where there is none."""
    if not densities(expression) & absent:
        return expression
    if isinstance(expression, Density):
        return ZERO
    arguments = [at_zero(argument, absent) for argument in expression.args]
    if isinstance(expression, fn.Above) and arguments[0] == ZERO:
        # A switch that sits at zero, as in max(I, 0), takes the side on which the species are positive.
        slope = sympy.Add(*[expression.level.diff(Density(name)) for name in absent])
        return expression.func(at_zero(slope, absent))
    if expression.is_Mul and ZERO in arguments and not sympy.Tuple(*arguments).has(*_NOT_FINITE):
        # SymPy would ask whether each sum is finite, at a cost that grows as the square of its terms.
        return ZERO
    value = fn.power(*arguments) if expression.is_Pow else expression.func(*arguments)
    return fn.number(fn.as_float(value)) if value.is_Number else value


def without_cancellation(expression: sympy.Expr, small: frozenset[str]) -> sympy.Expr:
    """The same function, rewritten so that terms like 1 - exp(-I) keep their digits when I is tiny."""
    if not expression.args or not densities(expression) & small:
        return expression
    cancels = expression.is_Add and any(at_zero(term, small) != ZERO for term in expression.args)
    if (cancels or isinstance(expression, fn.Log)) and at_zero(expression, small) == ZERO:
        return _increment(expression, small)
    return expression.func(*[without_cancellation(argument, small) for argument in expression.args])


def _increment(expression: sympy.Expr, small: frozenset[str]) -> sympy.Expr:
    """The expression minus its value at zero."""
    if not densities(expression) & small:
        return ZERO
    if expression.is_Add:
        return sympy.Add(*[_increment(term, small) for term in expression.args])
    start = at_zero(expression, small)
    if isinstance(expression, fn.Log):
        return fn.Log1p(_relative_increment(expression.args[0], small))
    if start == ZERO:
        return without_cancellation(expression, small)
    if expression.is_Mul:
        first, rest = expression.as_two_terms()
        return _increment(first, small) * rest + at_zero(first, small) * _increment(rest, small)
    if isinstance(expression, fn.Exp):
        return start * fn.Expm1(_increment(expression.args[0], small))
    if isinstance(expression, fn.Erfc) and at_zero(expression.args[0], small) == ZERO:
        return -fn.Erf(expression.args[0])
    if expression.is_Pow and expression.exp == -ONE:
        return -start * expression * _increment(expression.base, small)
    if expression.is_Pow and expression.exp.is_Integer and 1 < expression.exp < 5:
        lower = expression.base ** (expression.exp - 1)
        return _increment(expression.base, small) * lower + at_zero(expression.base, small) * _increment(
            lower, small
        )
    if expression.is_Pow and not expression.exp.is_Integer and at_zero(expression.base, small).is_Number:
        return start * fn.Expm1(expression.exp * fn.Log1p(_relative_increment(expression.base, small)))
    return expression - start


def _relative_increment(expression: sympy.Expr, small: frozenset[str]) -> sympy.Expr:
    return _increment(expression, small) / at_zero(expression, small)
