"""The ways to a periodic state and its multiplier that large meshes take, switched on for small ones."""

import numpy as np
import pytest
from scipy.integrate import quad

import fem_epi
from fem_epi.solvers.dynamics import cooperative, floquet, periodic, sketch

POND = {"shape": "disk", "radius": 1, "size": 0.35}
WATER = {
    "u": {"diffusion": 0.3, "reaction": "-2*(2 + x)*u + 4*v", "capacity": "1 + 0.2*sin(2*pi*t)"},
    "v": {"diffusion": 0.1, "infection": "14*(1 + y/2)*(1 + sin(2*pi*t)/2)*u/(1 + u)", "reaction": "-5*v"},
}


@pytest.fixture
def as_if_large(monkeypatch):
    """Returns a switch, which returns a record of the ways taken."""

    def switch():
        used = set()
        monkeypatch.setattr(sketch, "_WORTHWHILE_NODES", (0, 0, 0))
        monkeypatch.setattr(cooperative, "_WORTHWHILE_NODES", (0, 0, 0))
        for module, name in ((periodic, "repeated"), (periodic, "shoot"), (floquet, "_by_arnoldi")):
            way = getattr(module, name)
            monkeypatch.setattr(module, name, lambda *given, f=way: used.add(f.__name__) or f(*given))
        return used

    return switch


def solved(species, infected, rho=1, **given):
    model = fem_epi.Model(species, infected)
    return fem_epi.Problem(model, POND, fem_epi.Scaling(rho, period=1), tolerance=1e-5, **given).periodic()


def logistic(name, rate):
    return {
        "diffusion": 0.1,
        "infection": f"({rate} + 2 + sin(2*pi*t))*{name}",
        "reaction": f"-(2 + {rate}*{name})*{name}",
    }


def logistic_state(rate):
    """The equation is linear in the inverse of the density."""
    year = quad(lambda s: np.exp(rate * (s - 1) + (1 - np.cos(2 * np.pi * s)) / (2 * np.pi)), 0, 1)[0]
    return -np.expm1(-rate) / (rate * year)


@pytest.mark.parametrize(("rate", "ways"), [(4, {"repeated"}), (30, {"repeated"}), (0.3, {"shoot"})])
def test_a_logistic_state_and_its_multiplier_have_their_closed_forms(rate, ways, as_if_large):
    used = as_if_large()
    state = solved({"I": logistic("I", rate)}, ["I"], initial={"I": "0.3 + 0.1*x"})
    assert state.fields.at(0)["I"] == pytest.approx(logistic_state(rate), rel=2e-5)
    assert state.multiplier == pytest.approx(np.exp(-rate), rel=1e-3)
    assert used == ways


def test_a_slow_species_does_not_hide_in_a_small_mismatch(as_if_large):
    """J starts 0.1% from its state, and a period moves it by a fifth of the tolerance."""
    used, slow = as_if_large(), 2e-3
    still = {"diffusion": 0.1, "infection": f"(2 + {slow})*J", "reaction": f"-(2 + {slow}*J)*J"}
    state = solved({"I": logistic("I", 6), "J": still}, ["I", "J"], initial={"I": 0.3, "J": 1.001})
    assert used == {"repeated", "shoot"}
    assert state.fields.at(0)["J"] == pytest.approx(1, rel=2e-5)
    assert state.multiplier == pytest.approx(np.exp(-slow), rel=1e-5)


@pytest.mark.parametrize("shore", ["neumann", "dirichlet"])
def test_two_species_that_help_each_other_get_the_multiplier_of_arnoldis_method(shore, as_if_large):
    def solve():
        return solved(WATER, ["u", "v"], "1 + 0.2*cos(2*pi*t)", boundary={"default": shore})

    expected, used = solve(), as_if_large()
    state = solve()
    assert "_by_arnoldi" not in used
    assert state.totals == pytest.approx(expected.totals, rel=3e-5)
    assert state.multiplier == pytest.approx(expected.multiplier, rel=3e-4)


def test_a_disease_that_uses_up_its_hosts_is_left_to_arnoldis_method(as_if_large):
    """At S = I = 1, the Jacobian has the trace -2 and complex eigenvalues."""
    species = {
        "S": {"diffusion": 0.5, "reaction": "2 - 0.5*S - 1.5*S*I"},
        "I": {"diffusion": 0.5, "infection": "1.5*S*I", "reaction": "-1.5*I"},
    }
    used = as_if_large()
    state = solved(species, ["I"], initial={"S": 2})
    assert "_by_arnoldi" in used
    assert state.fields.at(0)["I"] == pytest.approx(1, rel=3e-5)
    assert state.multiplier == pytest.approx(np.exp(-1), rel=3e-4)
