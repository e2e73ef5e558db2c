"""Lakes that are a thousand times wider than deep, and the short cuts that mixing in depth allows."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

import fem_epi
from fem_epi.solvers.invasion import other_modes
from fem_epi.solvers.invasion.mixing import is_mixed_in_depth
from fem_epi.solvers.linear import choice
from fem_epi.solvers.linear.depth_mixed import depth_mixed
from fem_epi.studies.accuracy.remeshing import on_halved_mesh

DEEP = 1e-3
YEAR = fem_epi.Scaling(period=1)
DRY_SHORES = f"{DEEP} * tanh(shore_distance / 0.2)"
PLAIN = {"diffusion": 0.1, "infection": "2*I", "reaction": "-I"}


@pytest.fixture
def lake(tmp_path):
    def problem(terms, depth=DEEP, length=1, size=0.25, layers=2, **given):
        ring = [[0, 0], [length, 0], [length, 1], [0, 1], [0, 0]]
        (file := tmp_path / "lake.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
        basin = {"file": str(file), "crs": "none", "depth": depth, "size": size, "layers": layers}
        return fem_epi.Problem(fem_epi.Model({"I": terms}, ["I"]), basin, YEAR, **given)

    return problem


@pytest.fixture
def by_columns(monkeypatch):
    """Tries that solver on small meshes too, and records whether it took each matrix."""
    taken = []

    def recorded(*given):
        solves = depth_mixed(*given)
        taken.append(solves is not None)
        return solves

    monkeypatch.setattr(choice, "_DEPTH_MIXED_FROM", 0)
    monkeypatch.setattr(choice, "depth_mixed", recorded)
    return taken


@pytest.mark.parametrize("speed", [0, 0.4])
def test_a_mixed_lake_has_the_r0_of_its_plan_with_the_mean_rates(speed, lake, by_columns):
    terms = {
        "diffusion": 0.1,
        "infection": "4*(1 + sin(2*pi*t))*I",
        "reaction": f"-2*(1 + z/{DEEP})*I",
        "advection": [speed, 0, 0],
    }
    walls = {"default": "dirichlet", "surface": "neumann", "bed": "neumann"}
    found = lake(terms, size=0.1, boundary=walls).r0()
    assert found.value == pytest.approx(4 / (1 + 0.2 * np.pi**2 + speed**2 / 0.4), rel=1e-4)
    assert by_columns == [True]


def test_slow_mixing_is_left_to_a_full_factor(lake, by_columns):
    """With a Robin surface the profile is cos(kz) from the bed, where k tan(k) is the Biot number."""
    terms = PLAIN | {"diffusion": [0.1, 0.1, DEEP**2]}
    found = lake(terms, layers=6, boundary={"surface": f"robin({1 / DEEP})"}).r0()
    assert found.value == pytest.approx(2 / (1 + brentq(lambda k: k * np.tan(k) - 1, 0, 1.5) ** 2), rel=1e-5)
    assert by_columns == [False]


def test_an_outbreak_that_starts_at_the_bed_mixes_and_grows_logistically(lake, by_columns):
    terms = PLAIN | {"reaction": "-(1 + I)*I"}
    run = lake(terms, size=0.15, initial={"I": f"-0.2*z/{DEEP}"}).simulate(3, frames=2)
    assert run.fields.at(3)["I"] == pytest.approx(1 / (1 + 9 * np.exp(-3)), rel=3e-6)
    assert any(by_columns)


@pytest.mark.parametrize(("layers", "is_halved"), [(1, False), (5, False), (2, True)])
def test_the_solver_is_good_to_a_few_percent_beside_dry_shores(layers, is_halved, lake):
    discrete = lake(PLAIN, DRY_SHORES, length=1.37, layers=layers)._analysis.discrete
    space = (on_halved_mesh(discrete)[0] if is_halved else discrete).space
    matrix = space.mass + space.assembler.stiffness(0.1) + space.assembler.drift(0.2, 0)
    solves = depth_mixed(matrix, space.columns, space.nodes[2])
    exact = np.random.default_rng(0).uniform(size=space.size)
    for solve, own in zip(solves, (matrix, matrix.T), strict=True):
        error = solve(own @ exact) - exact
        assert error @ own @ error < 0.05**2 * exact @ own @ exact
        assert np.abs(error - solve(own @ error)).max() < 0.05
        assert solve(space.volumes) == pytest.approx(spsolve(own.tocsc(), space.volumes), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "boundary", "is_mixed"),
    [
        ({}, {}, True),
        ({"diffusion": [0.1, 0.1, "where(sin(2*pi*t) > 0.5, 1e-6, 0.1)"]}, {}, False),
        ({"diffusion": [0.1, 0.1, f"where(abs(z/{DEEP} + 0.5) < 1/6, 1e-7, 0.1)"]}, {}, False),
        ({"diffusion": [1e4, 1e4, 1e-6]}, {}, False),
        ({"advection": [0, 0, -30]}, {}, False),
        ({}, {"bed": "dirichlet"}, False),
    ],
    ids=["mixed", "summer", "thermocline", "sideways", "settling", "lethal bed"],
)
def test_a_column_counts_as_one_place_only_if_nothing_divides_it(change, boundary, is_mixed, lake):
    problem = lake(PLAIN | change, layers=3, size=0.5, boundary=boundary)
    assert is_mixed_in_depth(problem._analysis.r0.search.projected) == is_mixed


@pytest.mark.parametrize(("far", "expected", "searches"), [(1.0, 2, 0), (2.04, 2.04, 1)])
def test_a_far_hot_spot_is_judged_by_its_mean_over_the_depth(far, expected, searches, lake, monkeypatch):
    """Transmission b/cosh² gives R0 = b/(1 + √d). The far one is three times its mean at the bed."""
    made, search = [], other_modes._search_elsewhere
    monkeypatch.setattr(other_modes, "_search_elsewhere", lambda *given: made.append(1) or search(*given))
    rate = f"2/cosh(x - 6)^2 + {far}*3*(z/{DEEP})^2/cosh(x - 18)^2"
    terms = {"diffusion": 0.04, "infection": f"({rate})*I", "reaction": "-I"}
    assert lake(terms, length=24, size=0.2, layers=1).r0().value == pytest.approx(expected / 1.2, rel=2e-4)
    assert min(len(made), 1) == searches
