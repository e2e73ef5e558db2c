"""Problems on which a plain method is silently wrong. Expected values are closed forms unless stated."""

import numpy as np
import pytest
import skfem

import fem_epi
from fem_epi.solvers.invasion import marching, search
from fem_epi.solvers.linear import choice

LINE = {"shape": "interval", "bounds": [0, 1], "size": 0.02}
DIRICHLET = {"default": "dirichlet"}


def sis(domain=LINE, motion=None, boundary=None, d_I=0.01, gamma=1, **more):
    solver = {key: more.pop(key) for key in ("tolerance", "linear") if key in more}
    model = fem_epi.Model.builtin("sis", d_S=1, d_I=d_I, gamma=gamma, **more)
    return fem_epi.Problem(model, domain, motion, boundary=boundary, **solver)


def test_a_year_of_day_long_infections():
    year = fem_epi.Scaling(period=365)
    result = sis(motion=year, boundary=DIRICHLET, beta="1.5*(1 + 0.9*cos(2*pi*t/365))").r0()
    assert result.value == pytest.approx(1.5 / (1 + 0.01 * np.pi**2), rel=1e-6)
    peaks = [result.eigenfunction.at(time)["I"].max() for time in (91.25, 273.75)]
    swing = 2 * 0.9 * (1 + 0.01 * np.pi**2) * 365 / (2 * np.pi)
    assert np.log(peaks[0] / peaks[1]) == pytest.approx(swing, rel=1e-5)


@pytest.mark.parametrize("days", [120, 1, 0.01])
def test_a_season_that_switches_on_and_off(days):
    beta = f"where(mod(t - 100, 365) < {days}, {500 / days}, 0)"
    assert sis(motion=fem_epi.Scaling(period=365), beta=beta).r0().value == pytest.approx(500 / 365, rel=1e-6)


def test_a_short_season_inside_a_python_function():
    result = sis(motion=fem_epi.Scaling(period=1), beta=lambda x, t: 1 + 100.0 * (0.3 < t % 1 < 0.302)).r0()
    assert result.value == pytest.approx(1.2, rel=1e-6)


def test_a_smooth_pulse_between_the_first_samples_is_found():
    result = sis(motion=fem_epi.Scaling(period=365), beta="1 + 300*exp(-(mod(t, 365) - 123.4)^2)").r0()
    assert result.value == pytest.approx(1 + 300 * np.sqrt(np.pi) / 365, rel=1e-6)


def test_a_small_far_hot_spot_beats_a_broad_one():
    beta = "0.5 + 1.5*(abs(x - 20) < 15) + 2*exp(-(x - 90)^2/0.5)"
    whole = sis({"shape": "interval", "bounds": [0, 100], "size": 0.05}, beta=beta).r0()
    alone = sis({"shape": "interval", "bounds": [85, 95], "size": 0.05}, beta=beta).r0()
    assert whole.value == pytest.approx(alone.value, rel=2e-6)
    assert whole.value > 2.2


def test_the_better_of_two_separate_ponds_gives_r0():
    ponds = skfem.MeshTri().refined(3) + skfem.MeshTri().refined(3).scaled(0.1).translated((5, 0))
    assert sis(ponds, beta="2 + 0.001*(x > 3)").r0().value == pytest.approx(2.001, rel=1e-6)


def test_a_short_season_elsewhere_can_win():
    """On average the left pond's rates are better, but the right one's two hosts peak together."""
    ponds = skfem.MeshTri().refined(2) + skfem.MeshTri().refined(2).translated((5, 0))
    bite = "where(x < 3, 1.2, where(mod(t, 100) < 50, 1.9, 0.1))"
    hosts = {"alpha_b": 1, "alpha_m": 1, "D_b": 0.1, "N_b": 1, "A_m": 1}
    loss = "where(x < 3, 1, 0.7)"
    model = fem_epi.Model.builtin("west-nile", **hosts, beta_b=bite, gamma_b=loss, d_m=loss)
    assert fem_epi.Problem(model, ponds, fem_epi.Scaling(period=100)).r0().value == pytest.approx(
        1 / 0.7, rel=1e-6
    )


@pytest.mark.parametrize(("d_I", "expected"), [(0, 3), (1e7, 2.5)])
def test_the_limits_of_no_and_of_fast_movement(d_I, expected):
    assert sis(beta="2 + x", d_I=d_I).r0().value == pytest.approx(expected, rel=1e-6)


def test_drift_against_lethal_ends():
    model = fem_epi.Model.builtin("sis-advection", d_I=0.02, alpha=0.6, beta=8, gamma=1, N=1)
    result = fem_epi.Problem(model, LINE | {"size": 0.002}, boundary=DIRICHLET).r0()
    assert result.value == pytest.approx(8 / (1 + 0.02 * np.pi**2 + 0.6**2 / 0.08), rel=1e-6)


def test_uniform_rates_with_slow_diffusion_have_crowded_eigenvalues():
    square = {"shape": "rectangle", "bounds": [[0, 10]] * 2, "size": 0.5}
    result = sis(square, fem_epi.Scaling(period=365), DIRICHLET, d_I=1e-4, beta="2 + sin(2*pi*t/365)").r0()
    assert result.value == pytest.approx(2 / (1 + 1e-4 * 2 * np.pi**2 / 100), rel=1e-6)


@pytest.mark.filterwarnings("ignore:R0 depends on places")
def test_strong_drift_in_the_plane_is_solved_on_all_unknowns():
    model = fem_epi.Model.builtin("sis-advection", d_I=0.02, alpha=1, beta=14, gamma=1, N=1)
    strip = {"shape": "rectangle", "bounds": [[0, 1], [0, 0.02]], "size": 0.01}
    result = fem_epi.Problem(model, strip, boundary={"left": "dirichlet", "right": "dirichlet"}).r0()
    assert result.value == pytest.approx(14 / (1 + 0.02 * np.pi**2 + 1 / 0.08), rel=1e-4)


def test_a_stage_that_infects_nobody_has_the_right_shape():
    """With I = sin(pi x), the stage B is fed by sin(pi x) cos(pi x)^2, which is two modes."""
    species = {
        "I": {"diffusion": 0.1, "infection": "3*I", "reaction": "-I"},
        "B": {"diffusion": 0.01, "reaction": "4*cos(pi*x)^2*I - B"},
    }
    result = fem_epi.Problem(fem_epi.Model(species, ["I", "B"]), LINE, boundary=DIRICHLET).r0()
    fields, x = result.eigenfunction.at(0), result.basis.doflocs[0]
    expected = sum(np.sin(k * np.pi * x) / (1 + 0.01 * (k * np.pi) ** 2) for k in (1, 3))
    assert fields["B"] / fields["I"].max() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("dose", [1e-9, 1e12])
def test_species_in_very_different_units(dose):
    species = {
        "I": {"diffusion": 0.1, "infection": f"{4 / dose}*(1 + 0.5*sin(2*pi*t))*B", "reaction": "-I"},
        "B": {"infection": f"{dose}*(1 + 0.5*sin(2*pi*t))*I", "reaction": "-B"},
        "D": {"reaction": f"{dose}*I - D"},
    }
    result = fem_epi.Problem(fem_epi.Model(species, list(species)), LINE, fem_epi.Scaling(period=1)).r0()
    assert [result.value, result.growth_rate] == pytest.approx([2, 1], rel=1e-6)
    assert result.risk.local_r0 == pytest.approx(2, rel=1e-3)
    fields = result.eigenfunction.at(0.3)
    assert fields["B"] / fields["I"] == pytest.approx(dose / 2, rel=1e-5)


def test_no_transmission_gives_zero():
    assert sis(beta=0).r0().value == 0


def test_hosts_that_never_meet_give_zero():
    ponds = skfem.MeshTri().refined(2) + skfem.MeshTri().refined(2).translated((5, 0))
    rates = {"alpha_b": "x < 3", "alpha_m": "x > 3", "beta_b": 1, "gamma_b": 1, "d_m": 1}
    model = fem_epi.Model.builtin("west-nile", **rates, D_b=0.1, N_b=1, A_m=1)
    assert fem_epi.Problem(model, ponds).r0().value == 0


@pytest.mark.filterwarnings("ignore:the eigenfunction is narrower")
def test_the_eigenfunction_stays_positive_while_one_hot_spot_hands_over_to_another():
    habitat = "(0.5 + 1.99*exp(-(x0 - 0.006)^2/0.00517) + 1.971*exp(-(x - 0.661)^2/0.0107))"
    loss = "(1 + 0.5*cos(2*pi*t/365 + 3*x0))"
    bites = "1.76*(1 + 0.86*sin(4*pi*t/365)*cos(3*x))"
    species = {
        "A": {"diffusion": 2.67e-4, "infection": "0.77*(1 - 0.405*x0)*B", "reaction": f"-0.513*{loss}*A"},
        "B": {"infection": f"{bites}*{habitat}*A", "reaction": f"-1.18*{loss}*B"},
    }
    motion = fem_epi.Scaling("1 + 0.1*sin(2*pi*t/365)", 365)
    model = fem_epi.Model(species, ["A", "B"])
    mode = fem_epi.Problem(model, LINE, motion, boundary=DIRICHLET, tolerance=1e-3).r0().eigenfunction
    for time in mode.times:
        hosts = mode.at(time)["A"]
        assert hosts.min() > -0.01 * hosts.max()


def test_multigrid_agrees_with_the_direct_solver():
    box = {"shape": "box", "bounds": [[0, 1]] * 3, "size": 1 / 6}
    motion, beta = fem_epi.Scaling("1 + 0.2*sin(2*pi*t)", 1), "2 + x*y"
    direct, multigrid = (
        sis(box, motion, DIRICHLET, beta=beta, linear=one).r0() for one in ("direct", "multigrid")
    )
    assert multigrid.value == pytest.approx(direct.value, rel=direct.solver_error + multigrid.solver_error)


@pytest.mark.parametrize("speed", [0, 0.4])
def test_two_levels_give_the_closed_form_without_a_search_elsewhere(speed, monkeypatch):
    """A current along x adds speed²/4d to the loss through the shore."""
    solves, two_level = [], choice.two_level
    monkeypatch.setattr(choice, "_TWO_LEVELS_FROM", 0)
    monkeypatch.setattr(choice, "two_level", lambda *given: solves.append(two_level(*given)) or solves[-1])
    terms = {"diffusion": 0.1, "infection": "4*(1 + sin(2*pi*t))*I", "reaction": "-I"}
    model = fem_epi.Model({"I": terms | ({"advection": [speed, 0]} if speed else {})}, ["I"])
    square = {"shape": "rectangle", "bounds": [[0, 1]] * 2, "size": 0.03}
    result = fem_epi.Problem(model, square, fem_epi.Scaling(period=1), boundary=DIRICHLET).r0()
    assert result.value == pytest.approx(4 / (1 + 0.2 * np.pi**2 + speed**2 / 0.4), rel=3e-6)
    assert [one is not None for one in solves] == [True]


def test_a_search_that_cannot_converge_raises(monkeypatch):
    monkeypatch.setattr(search, "_MOST_ITERATIONS", 1)
    monkeypatch.setattr(marching, "_MOST_ROUNDS", 1)
    with pytest.raises(fem_epi.SolverError, match="did not converge"):
        sis(motion=fem_epi.Scaling(period=20), beta="1 + cos(2*pi*(t/20 - x))").r0()


def test_the_solve_on_all_unknowns_agrees_with_the_subspace(monkeypatch):
    def solve():
        return sis(motion=fem_epi.Scaling(period=20), beta="1 + cos(2*pi*(t/20 - x))").r0()

    expected = solve()
    monkeypatch.setattr(search, "_MOST_ITERATIONS", 1)
    result = solve()
    assert result.value == pytest.approx(expected.value, rel=2e-6)
    assert result.sensitivity["d_I"] == pytest.approx(expected.sensitivity["d_I"], rel=1e-4)
