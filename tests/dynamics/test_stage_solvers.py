import numpy as np
import pytest
import skfem
from scipy.integrate import quad

import fem_epi
from fem_epi.solvers.dynamics import leaps, sketch, stage_solvers


def test_iterated_steps_in_3d_reach_the_state_that_factorised_ones_do(monkeypatch):
    model = fem_epi.Model.builtin("sis", d_S=0.1, d_I=0.2, beta="(3 + x)*(1 + sin(2*pi*t)/2)", gamma=1)
    cube = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 3)] * 3)

    def solved():
        given = {"initial": {"S": 1, "I": 0.5}, "tolerance": 1e-4}
        return fem_epi.Problem(model, cube, fem_epi.Scaling(period=1), **given).periodic()

    factorised = solved()
    monkeypatch.setattr(stage_solvers, "_CHEAP", (0, 0, 0))
    monkeypatch.setattr(stage_solvers, "RealStages", None)
    monkeypatch.setattr(sketch, "_WORTHWHILE_NODES", (0, 0, 0))
    iterated = solved()
    assert iterated.totals == pytest.approx(factorised.totals, rel=2e-4)
    assert iterated.multiplier == pytest.approx(factorised.multiplier, rel=2e-3)


@pytest.mark.parametrize("rate", [1.0, 1e-4])
def test_an_earlier_orbit_guides_the_last_leaps_unless_attraction_is_weak(rate, monkeypatch):
    """I' = (a(t) - rate I) I is linear in 1/I, which gives its periodic state in closed form."""
    leap, guided = leaps._leap, []
    monkeypatch.setattr(
        leaps, "_leap", lambda one, guide, *rest: guided.append(guide is not one) or leap(one, guide, *rest)
    )
    terms = {"infection": f"({rate} + 2 + sin(2*pi*t))*I", "reaction": f"-(2 + {rate}*I)*I"}
    problem = fem_epi.Problem(
        fem_epi.Model({"I": terms}, ["I"]), None, fem_epi.Scaling(period=1), initial={"I": 0.3}
    )
    year = quad(lambda s: np.exp(rate * (s - 1) + (1 - np.cos(2 * np.pi * s)) / (2 * np.pi)), 0, 1)[0]
    assert problem.periodic().fields.at(0)["I"] == pytest.approx(-np.expm1(-rate) / (rate * year), rel=2e-6)
    assert any(guided) == (rate == 1)
