"""Marching through the period, against the slabs of order 7, which share no time stepping with it."""

import numpy as np
import pytest
import skfem

import fem_epi
from fem_epi.solvers.invasion import full_space, linearised, nested, search
from fem_epi.solvers.invasion.marching import Marched

LINE = {"shape": "interval", "bounds": [0, 1], "size": 0.05}
WAVE = "(1 + cos(2*pi*(t/20 - x0)))"
CASES = {
    "a travelling hot spot": ({"I": {"diffusion": 0.01, "infection": f"k*{WAVE}*I", "reaction": "-I"}}, 1),
    "a current that reverses, on a habitat that swells": (
        {
            "I": {
                "diffusion": 0.02,
                "advection": "0.2*sin(pi*t/10)",
                "infection": "k*(1 + x)*I",
                "reaction": "-I",
            }
        },
        "1 + 0.3*cos(pi*t/10)",
    ),
    "two hosts, a fast stage and a season that jumps": (
        {
            "H": {
                "diffusion": 0.01,
                "infection": "k*where(mod(t, 20) < 7, 2*x, 1 - x)*V",
                "reaction": "-0.5*H",
            },
            "E": {"infection": "1e6*H", "reaction": "-50*E"},
            "V": {"diffusion": 0.003, "reaction": "50e-6*E - V"},
        },
        1,
    ),
}
CASES["pulses"] = CASES["a current that reverses, on a habitat that swells"]
PULSES = [{"at": [0, 11], "set": {"I": "(0.1 + x^2/2)*I"}}]


@pytest.fixture
def march(monkeypatch):
    def switch():
        monkeypatch.setattr(search, "_MOST_ITERATIONS", 1)

    return switch


@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_the_slabs_and_knows_its_error(name, march):
    (species, rho), pulses = CASES[name], PULSES * (name == "pulses")

    def answers(tolerance):
        model, motion = (
            fem_epi.Model(species, list(species), {"k": 1.5}, pulses=pulses),
            fem_epi.Scaling(rho, 20),
        )
        problem = fem_epi.Problem(model, LINE, motion, boundary={"left": "dirichlet"}, tolerance=tolerance)
        result = problem.r0()
        shape = result.eigenfunction.at(13.3)[next(iter(species))]
        others = [result.growth_rate, result.elasticity["k"], *result.risk.leverage]
        return problem._analysis.r0.search.projected, result, shape, others

    _, expected, shape, others = answers(1e-8)
    march()
    projected, result, marched_shape, marched_others = answers(1e-5)
    assert isinstance(projected, Marched)
    assert abs(result.value / expected.value - 1) <= result.solver_error <= 1e-5
    assert marched_shape == pytest.approx(shape, abs=2e-3 * shape.max())
    assert marched_others == pytest.approx(others, rel=2e-3, abs=1e-3)


def test_terms_with_too_many_shapes_to_keep_give_the_same_r0(march, monkeypatch):
    spot = "exp(-(x - 0.5 - 0.3*sin(pi*t/10))^2/0.05)"
    species = {
        "H": {
            "diffusion": f"0.01*(1 + {spot})",
            "infection": f"3*{spot}*V",
            "reaction": f"-(1 - {spot}/2)*H",
        },
        "V": {"diffusion": 0.02, "infection": "(1 + x)*H", "reaction": "-V"},
    }
    model, shore = fem_epi.Model(species, ["H", "V"]), {"left": {"H": "dirichlet"}}
    problem = fem_epi.Problem(model, LINE, fem_epi.Scaling(period=20), boundary=shore, tolerance=1e-8)
    expected = problem.r0().value
    march()
    monkeypatch.setattr(linearised, "_SHAPES_MATTER_FROM", (0, 0, 0))
    monkeypatch.setattr(linearised, "_MANY_SHAPES", 3)
    sampled = problem.with_settings({"solver.tolerance": 1e-5})
    result = sampled.r0()
    kinds = {term.kind for term in sampled._analysis.r0.search.projected.problem.shifting_terms}
    assert kinds == {"diffusion", "infection", "reaction"}
    assert abs(result.value / expected - 1) <= result.solver_error <= 1e-5


@pytest.mark.parametrize(("spot", "space"), [("{}", "_Interpolated"), ("min({}, 2)", "_Projected")])
def test_shifting_rates_on_the_vertices_lead_to_the_r0_of_all_nodes(
    spot, space, march, as_if_large, monkeypatch
):
    spot = spot.format("exp(-(x - 0.5 - 0.3*sin(pi*t/10))^2/0.05)")
    species = {
        "H": {"diffusion": 0.01, "infection": f"3*{spot}*V", "reaction": f"-(1 - {spot}/2)*H"},
        "V": {"diffusion": 0.02, "infection": "(1 + x)*H", "reaction": "-V"},
    }
    model, shore = fem_epi.Model(species, ["H", "V"]), {"left": {"H": "dirichlet"}}
    problem = fem_epi.Problem(model, LINE, fem_epi.Scaling(period=20), boundary=shore, tolerance=1e-8)
    expected, found, from_vertices = problem.r0().value, [], nested.Nested._from_vertices
    march()
    monkeypatch.setattr(linearised, "_SHAPES_MATTER_FROM", (0, 0, 0))
    monkeypatch.setattr(linearised, "_MANY_SHAPES", 3)
    monkeypatch.setattr(
        nested.Nested, "_from_vertices", lambda *given: found.append(from_vertices(*given)) or found[0]
    )
    sampled = problem.with_settings({"solver.tolerance": 1e-5})
    result = sampled.r0()
    assert type(nested.on_vertices(sampled._analysis.r0.search.projected.full)).__name__ == space
    assert found[0].value == pytest.approx(expected, rel=0.01)
    assert abs(result.value / expected - 1) <= result.solver_error <= 1e-5


def test_a_pond_that_wins_narrowly_is_not_hidden_by_one_that_swings(march):
    """The left half's infected migrate. The right half is uniform and cut off, and has the larger R0."""

    def solve(right):
        beta = f"where(x < 0.5, 1 + cos(2*pi*(t/20 - 2*x)), {right})"
        terms = {
            "diffusion": "0.002*(x < 0.45 | x > 0.55)",
            "infection": f"{beta}*(x < 0.45 | x > 0.55)*I",
            "reaction": "-I",
        }
        return (
            fem_epi.Problem(fem_epi.Model({"I": terms}, ["I"]), LINE, fem_epi.Scaling(period=20)).r0().value
        )

    left = solve(0)
    expected = solve(1.05 * left)
    march()
    assert solve(1.05 * left) == pytest.approx(expected, rel=2e-6)
    assert left < expected < 1.05 * left


@pytest.fixture
def as_if_large(monkeypatch):
    """Switches on the start from the vertices and the solves on two levels. Returns a record of their use."""
    used, two_level, half_round = set(), full_space.two_level, nested.Nested._half_round

    def solves(*arguments):
        found = two_level(*arguments)
        used.add("two levels" if found else "direct")
        return found

    monkeypatch.setattr(nested, "_WORTHWHILE_NODES", (0, 0, 0))
    monkeypatch.setattr(full_space, "_TWO_LEVELS_FROM", (0, 0, 0))
    monkeypatch.setattr(full_space, "two_level", solves)
    monkeypatch.setattr(
        nested.Nested, "_half_round", lambda *given: used.add("vertices") or half_round(*given)
    )
    return used


@pytest.mark.parametrize("name", CASES)
def test_the_ways_for_large_meshes_agree_with_the_slabs(name, march, as_if_large):
    (species, rho), pulses = CASES[name], PULSES * (name == "pulses")
    model = fem_epi.Model(species, list(species), {"k": 1.5}, pulses=pulses)
    problem = fem_epi.Problem(model, LINE, fem_epi.Scaling(rho, 20), boundary={"left": "dirichlet"})
    expected = problem.with_settings({"solver.tolerance": 1e-8}).r0()
    growth = expected.growth_rate
    assert not as_if_large
    march()
    result = problem.with_settings({"solver.tolerance": 1e-5}).r0()
    assert {"vertices", "two levels"} <= as_if_large
    assert abs(result.value / expected.value - 1) <= result.solver_error <= 1e-5
    assert result.growth_rate == pytest.approx(growth, rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*narrower than the")
def test_a_village_that_loses_on_the_vertices_but_wins_on_all_nodes_is_found(march, as_if_large):
    def solve(village, order=2):
        beta = f"(x < 0.5)*(1 + cos(2*pi*(t/20 - 2*x))) + {village}*exp(-(x - 0.825)^2/2e-4)"
        model = fem_epi.Model({"I": {"diffusion": 2e-4, "infection": f"({beta})*I", "reaction": "-I"}}, ["I"])
        problem = fem_epi.Problem(model, LINE, fem_epi.Scaling(period=20))
        return problem.with_settings({"domain.order": order}).r0().value

    expected = solve(3)
    assert solve(3, 1) == pytest.approx(solve(0, 1), rel=1e-4)
    assert expected > 1.1 * solve(0)
    march()
    assert solve(3) == pytest.approx(expected, rel=2e-6)


@pytest.mark.filterwarnings("ignore:the drift of I is too strong")
def test_a_strong_current_that_turns_keeps_the_r0_of_uniform_rates(monkeypatch):
    """The diffusion added along it has a new shape at every time. A closed pond still has R0 = β/γ."""
    monkeypatch.setattr(linearised, "_SHAPES_MATTER_FROM", (0, 0, 0))
    current = ["0.3*cos(2*pi*t)", "0.3*sin(2*pi*t)"]
    terms = {"diffusion": 0.016, "advection": current, "infection": "3*I", "reaction": "-2*I"}
    pond = {"shape": "disk", "radius": 1, "size": 0.2}
    problem = fem_epi.Problem(fem_epi.Model({"I": terms}, ["I"]), pond, fem_epi.Scaling(period=1))
    assert problem.r0().value == pytest.approx(1.5, rel=1e-6)
    linear = problem._analysis.linearised
    assert {term.axes for term in linear.shifting_terms} == {(0, 0), (0, 1), (1, 0), (1, 1)}
    rough = linear.roughly.weighted(linear.first_grid)
    diffusion = sum(
        weight * matrix
        for term, expansion, weights in rough
        if term.kind == "diffusion"
        for weight, matrix in zip(weights[0], expansion.matrices, strict=False)
    )
    assert np.linalg.eigvalsh(diffusion.toarray())[0] > -1e-12


@pytest.mark.filterwarnings("ignore:the drift of I is too strong", "ignore:.*narrower than the")
def test_a_few_shapes_that_grow_under_a_strong_current_do_not_mean_that_nobody_recovers(monkeypatch):
    current = ["3*sin(pi*t/10)*(1 + x/9)"]
    terms = {"diffusion": 0.005, "advection": current, "infection": "3*(1 + x/2)*I", "reaction": "-0.1*I"}
    pond = {"shape": "disk", "radius": 1, "size": 0.25}

    def solve():
        model = fem_epi.Model({"I": terms}, ["I"])
        return fem_epi.Problem(model, pond, fem_epi.Scaling(period=20), tolerance=1e-4).r0().value

    expected = solve()
    monkeypatch.setattr(linearised, "_SHAPES_MATTER_FROM", (0, 0, 0))
    assert solve() == pytest.approx(expected, rel=2e-4)


@pytest.mark.parametrize("growth", ["0.1", "(x - 0.1)"])
def test_a_current_does_not_hide_that_nobody_recovers(growth):
    terms = {
        "diffusion": 0.1,
        "advection": "sin(2*pi*t)",
        "infection": "(1 + x)*I",
        "reaction": f"{growth}*I",
    }
    with pytest.raises(fem_epi.InputError, match="never recover"):
        fem_epi.Problem(fem_epi.Model({"I": terms}, ["I"]), LINE, fem_epi.Scaling(period=1)).r0()


def test_a_mesh_whose_vertices_are_all_lethal_is_marched_on_its_other_nodes(march, as_if_large):
    """One quadratic cell between lethal ends loses 10 times its diffusion."""
    terms = {"diffusion": 0.1, "infection": "(3 + sin(2*pi*t))*I", "reaction": "-I"}
    cell, shore = skfem.MeshLine(np.array([0.0, 1.0])), {"default": "dirichlet"}
    problem = fem_epi.Problem(
        fem_epi.Model({"I": terms}, ["I"]), cell, fem_epi.Scaling(period=1), boundary=shore
    )
    march()
    assert problem.r0().value == pytest.approx(3 / (1 + 10 * 0.1), rel=1e-6)
    assert not as_if_large
