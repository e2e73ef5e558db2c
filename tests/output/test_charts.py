from itertools import product

import numpy as np
import pytest
from output.looking import ODD, is_drawn, texts

from fem_epi.output import pictures
from fem_epi.output.pictures.scales import Scale, log_ticks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.mark.parametrize(
    ("low", "high"), [(-0.01, 0.02), (-0.4, 0.4), (-1, 1), (-3, 4), (-320, 0), (-9.3, -9)]
)
def test_log_ticks_say_their_own_value(low, high):
    places, labels = log_ticks(low, high)
    assert len(places) >= 2
    for place, label in zip(places, labels, strict=True):
        number = label.translate(str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789"))
        if number != label:
            number = number.replace("×10", "e") if "×" in label else "1e" + number[2:]
        assert np.log10(float(number)) == pytest.approx(place, abs=1e-3)


def test_tiny_values_are_shown_in_a_stated_unit():
    scale = Scale.of([0, 3e-200, np.nan])
    assert (scale.low, scale.high, scale.label("I")) == (0, pytest.approx(3), "I  (×10⁻²⁰⁰)")


def test_rounding_noise_is_not_painted_as_a_pattern():
    scale = Scale.of([5, 5 + 1e-12])
    assert scale.high - scale.low >= 5


def test_elasticities_are_ranked_by_size():
    figure = pictures.draw_elasticities({"d": -0.1, "gamma": -0.9, ODD: 0.5, "k": np.nan}, ODD)
    assert [bar.get_width() for bar in figure.axes[0].patches] == [-0.9, 0.5, -0.1]
    assert figure.axes[0].get_yticklabels()[0].get_text() == "gamma"
    assert "1 more" in texts(figure)
    assert is_drawn(figure)


@pytest.mark.parametrize(("rate", "logarithmic"), [(1, False), (700, True)])
def test_totals_take_a_log_axis_when_their_range_asks(rate, logarithmic):
    times = np.linspace(0, 1, 9)
    figure = pictures.draw_totals(times, {"I": np.exp(-rate * times), ODD: 0 * times}, "totals")
    expected = -rate * times / np.log(10) if logarithmic else np.exp(-rate * times)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), expected, atol=1e-12)
    assert ("log scale" in texts(figure)) == logarithmic
    assert is_drawn(figure)


@pytest.mark.parametrize(
    "points",
    [list(product([0.5, 1, 2], [0.7, 1.1, 1.5, 1.9])), np.random.default_rng(0).uniform(0.5, 2, (30, 2))],
    ids=["grid", "scattered"],
)
def test_sweep_contour_is_where_r0_is_one(points):
    rows = [{"a": a, ODD: b, "r0": (a + b) / 2.4} for a, b in points]
    rows[0]["r0"] = None
    figure = pictures.draw_sweep(["a", ODD], rows, "sweep")
    vertices = figure.axes[0].collections[-1].get_paths()[0].vertices
    assert len(vertices) > 2
    assert vertices.sum(axis=1) == pytest.approx(2.4)
    assert f"1 of {len(rows)} points failed" in texts(figure)
    assert is_drawn(figure)


@pytest.mark.parametrize(
    ("names", "table"),
    [
        ("a", []),
        ("a", [(1, None), (2, None)]),
        ("a", [("S/N", 0), (ODD, 2)]),
        ("ab", [(1, 1, 1)]),
        ("ab", [(1, 1, 0.5), (2, 2, 2), (3, 3, np.inf), (4, 4, 3)]),
        ("ab", [(1, "x", None), (2, "x", None), (1, "y", None), (2, "y", None)]),
        ("abc", [(1, 1, [0, 1], 1e-9), (2, 2, [0, 2], 2)]),
    ],
)
def test_awkward_sweeps(names, table):
    rows = [dict(zip([*names, "r0"], row, strict=True)) for row in table]
    assert is_drawn(pictures.draw_sweep(list(names), rows, "sweep"))


def test_threshold_marks_its_roots():
    figure = pictures.draw_threshold(ODD, [2, 0, 1], [2.5, 0, 1.25], [0.8], "threshold")
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), [[0, 0], [0.8, 1], [1, 1.25], [2, 2.5]])
    assert [text.get_text() for text in figure.axes[0].texts] == ["0.8"]
    assert is_drawn(figure)


@pytest.mark.parametrize("fitted", [[0, 365, 730], lambda times: 2 * times])
def test_fit_spans_the_period(fitted):
    figure = pictures.draw_series_fit([10, 200], [21, 399], fitted, 365, ODD)
    times, values = figure.axes[0].lines[1].get_data()
    assert (times[0], times[-1]) == (0, 365)
    np.testing.assert_allclose(values, 2 * times)
    assert is_drawn(figure)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("draw_bracket", ([],)),
        ("draw_bracket", ([1, 1e-300, 0],)),
        ("draw_elasticities", ({},)),
        ("draw_elasticities", ({"a": 0.0},)),
        ("draw_threshold", ("a", [1, 2], [0.5, np.nan], [])),
        ("draw_totals", ([0], {f"{ODD}{k}": [0] for k in range(40)})),
    ],
)
def test_charts_of_next_to_nothing(name, arguments):
    assert is_drawn(getattr(pictures, name)(*arguments, "title"))
