"""Random formulas, against the same arithmetic done by NumPy."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from model.formulas import evaluate, value_of
from pytest import approx

from fem_epi import InputError
from fem_epi.model.scope import Scope
from fem_epi.model.symbols import Density

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
VALUES = {"x": 0.7310585786, "t": -1.2840254167, "I": 0.4342944819}
SUM, PRODUCT, SIGN, POWER, ATOM = range(5)


def bracketed(formula, level):
    """Brackets only where precedence needs them. A formula is its text, its level and its function."""
    return formula[0] if formula[1] >= level else f"({formula[0]})"


def binary(sign, level, function):
    return lambda a, b: (
        f"{bracketed(a, level)} {sign} {bracketed(b, level + 1)}",
        level,
        lambda v: function(a[2](v), b[2](v)),
    )


def call(name, function):
    return lambda *parts: (
        f"{name}({', '.join(part[0] for part in parts)})",
        ATOM,
        lambda v: function(*[part[2](v) for part in parts]),
    )


def power(a, sign, exponent):
    return f"{bracketed(a, ATOM)}{sign}{exponent}", POWER, lambda v: a[2](v) ** exponent


def negative(a):
    return f"-{bracketed(a, SIGN)}", SIGN, lambda v: -a[2](v)


def positive(a):
    return f"2 + sin({a[0]})", SUM, lambda v: 2 + np.sin(a[2](v))


def smooth(inner):
    return st.one_of(
        st.builds(binary("+", SUM, np.add), inner, inner),
        st.builds(binary("-", SUM, np.subtract), inner, inner),
        st.builds(binary("*", PRODUCT, np.multiply), inner, inner),
        st.builds(binary("/", PRODUCT, np.divide), inner, inner.map(positive)),
        st.builds(power, inner.map(positive), st.sampled_from(["^", "**"]), st.sampled_from([2, -1, 0.5])),
        inner.map(negative),
        inner.map(call("cos", np.cos)),
        inner.map(call("tanh", np.tanh)),
        inner.map(positive).map(call("exp", np.exp)),
        inner.map(positive).map(call("log", np.log)),
        inner.map(positive).map(call("sqrt", np.sqrt)),
    )


def kinked(inner):
    return st.one_of(
        smooth(inner),
        inner.map(call("abs", np.abs)),
        st.builds(call("min", min), inner, inner, inner),
        st.builds(call("max", max), inner, inner),
    )


leaves = st.one_of(
    st.sampled_from(list(VALUES)).map(lambda name: (name, ATOM, lambda v: v[name])),
    st.sampled_from([0, 1, 2, 3, 0.25, 1e-3]).map(lambda number: (str(number), ATOM, lambda _: number + 0.0)),
)


@seeded
@given(st.recursive(leaves, kinked, max_leaves=10))
def test_a_formula_has_the_value_that_numpy_gives(formula):
    text, _, function = formula
    assert value_of(text, **VALUES) == approx(function(VALUES), rel=1e-9, abs=1e-10)


@seeded
@given(st.recursive(leaves, smooth, max_leaves=8))
def test_a_derivative_agrees_with_the_complex_step(formula):
    text, _, function = formula
    slope = Scope({}, ["I"]).read(text, "rate").diff(Density("I"))
    expected = np.imag(function(VALUES | {"I": VALUES["I"] + 1e-30j})) / 1e-30
    assert evaluate(slope, **VALUES) == approx(expected, rel=1e-9, abs=1e-10)


WORDS = [*"xI019+-*/^(()),<\"'²−β.[;\\", "1e308", "**", "==", "exp(", "log(", "where(", "mod(", "region("]


@settings(seeded, max_examples=600)
@given(st.one_of(st.lists(st.sampled_from(WORDS), max_size=9).map("".join), st.text(max_size=12)))
def test_any_text_gives_a_number_or_a_refusal_that_names_its_place(text):
    try:
        expression = Scope({}, ["I"]).read(text, "beta")
    except InputError as error:
        assert str(error).startswith("beta: ")
    else:
        values = {symbol.name: np.float64(0.5) for symbol in expression.free_symbols}
        assert isinstance(evaluate(expression, **values), float)
