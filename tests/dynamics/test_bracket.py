"""The monotone iteration from upper and lower solutions."""

import numpy as np
import pytest
from dynamics.habitats import BREATHING, interval

from fem_epi import InputError, Model, Problem


def fecal_oral(g, motion=None):
    model = Model.builtin("fecal-oral", d_1=0.2, d_2=0.4, a_11=2, a_12=2, a_22=2, g=g)
    return Problem(model, interval(0.25), motion, tolerance=1e-5)


def assert_closes_in_order(problem, totals):
    gaps, bracket = problem.periodic(bracket=True).gaps, problem._analysis.bracket
    assert (np.diff(gaps) < 0).all()
    assert gaps[0] > 0.2 > 1e-3 > gaps[-1]
    # In order, to within the problem's tolerance.
    assert (np.diff(bracket.lower, axis=0) > -1e-5).all()
    assert (np.diff(bracket.upper, axis=0) < 1e-5).all()
    assert (bracket.lower <= totals).all()
    assert (bracket.upper >= totals).all()


@pytest.mark.parametrize(("g", "level"), [("8*u/(1 + u)", 3), ("u/(1 + u)", 0)], ids=["endemic", "dies out"])
def test_the_iterates_squeeze_the_closed_form_state_from_both_sides(g, level):
    assert_closes_in_order(fecal_oral(g), level)


def test_the_bracket_closes_with_drift_on_a_moving_habitat():
    model = Model.builtin("sis-advection", d_I=0.2, alpha=0.5, beta=4, gamma=1, N=1)
    problem = Problem(model, interval(), BREATHING, initial={"I": 0.5}, tolerance=1e-5)
    assert_closes_in_order(problem, problem.simulate(10, frames=1).totals["I"][-1])


def test_a_model_that_is_not_cooperative_is_told_why():
    model = Model.builtin("sis-logistic", d_S=0.1, d_I=0.1, beta=3, gamma=1, a=1, b=1)
    with pytest.raises(InputError, match="cooperative model, and here more I lowers the growth of S"):
        Problem(model, interval(0.5), initial={"S": 1}).periodic(bracket=True)
