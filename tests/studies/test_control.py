import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import brentq, linprog
from studies.problems import LINE

import fem_epi
from fem_epi.cli import main
from fem_epi.fem.effort import vertices
from fem_epi.studies.control.bound import lower_bound
from fem_epi.studies.control.descent import Trial
from fem_epi.studies.control.objective import Objective
from fem_epi.studies.control.search import Limits, Search
from fem_epi.studies.control.setting import Setting

YEAR, LETHAL = fem_epi.Scaling(period=1), {"default": "dirichlet"}
SEASON = "(1 + 0.8*cos(2*pi*t))"


def lone(domain=LINE, motion=None, boundary=None, **terms):
    species = {"I": {"diffusion": 0.02, "infection": "2*I", "reaction": "-(1 + c)*I"} | terms}
    return fem_epi.Problem(fem_epi.Model(species, ["I"], {"c": 0}), domain, motion, boundary=boundary)


def well_mixed(**terms):
    return lone(None, YEAR, diffusion=0, **terms)


def reserve_optimum(budget):
    """The eigenfunction is flat under the effort, and a quarter sine on each side of it."""
    level = brentq(lambda c: c * (1 - np.pi * np.sqrt(0.02 / c)) - budget, 0.1, 5)
    return 2 / (1 + level), level


def test_the_best_effort_is_a_plateau_and_the_gap_covers_the_optimum():
    result = lone(boundary=LETHAL).control("c", 0, 5, budget=0.3)
    best, level = reserve_optimum(0.3)
    assert result.r0 - result.gap <= best <= result.r0 < best + 3e-4
    assert (result.budget, result.r0_even) == pytest.approx((0.3, 2 / (1.3 + 0.02 * np.pi**2)), rel=1e-5)
    effort, x = result.effort.at(0)["c"], result.effort.points(0)[0]
    assert effort[abs(x - 0.5) < 0.1] == pytest.approx(level, rel=0.1)
    assert effort[abs(x - 0.5) > 0.35].max() < 0.01


def test_the_least_budget_for_a_target():
    result = lone(boundary=LETHAL).control("c", 0, 5, target=1)
    assert result.budget == pytest.approx(1 - np.pi * np.sqrt(0.02), rel=1e-3)
    assert 0.9999 < result.r0 <= 1


def test_a_campaign_takes_the_peak_of_the_season():
    result = well_mixed(infection=f"1.5*(1 - c)*{SEASON}*I", reaction="-I").control(
        "c", 0, 1, budget=0.25, windows=8
    )
    assert result.r0 == pytest.approx(1.5 * (0.75 - 0.8 * np.sin(np.pi / 4) / np.pi), rel=1e-5)
    assert result.calendar == pytest.approx([1, 0, 0, 0, 0, 0, 0, 1], abs=1e-6)
    assert result.gap < 1e-4


def test_windows_are_split_where_a_campaign_ends():
    result = lone(LINE | {"size": 0.5}, YEAR, infection=f"1.5*(1 - c)*{SEASON}*I", reaction="-I").control(
        "c", 0, 1, budget=0.2
    )
    assert result.r0 == pytest.approx(1.5 * (0.8 - 0.8 * np.sin(np.pi / 5) / np.pi), rel=2e-4)


def test_nothing_is_spent_on_what_raises_r0():
    with pytest.warns(fem_epi.FemEpiWarning, match="spend nothing"):
        result = lone(boundary=LETHAL, infection="(2 + 3*c)*I").control("c", 0, 1, budget=0.2)
    assert (result.budget, result.r0) == pytest.approx((0, 2 / (1 + 0.02 * np.pi**2)))


def test_diminishing_returns_spread_the_campaign():
    """With exp(-c), the best effort levels the transmission of the windows that it reaches."""
    result = well_mixed(infection="exp(-c)*where(mod(t, 1) < 0.5, 4, 2)*I", reaction="-I").control(
        "c", 0, 3, budget=1, windows=2
    )
    assert result.r0 == pytest.approx(np.sqrt(8) / np.e, rel=2e-4)


def test_where_nobody_moves_the_local_r0_is_cut_to_one_level():
    result = lone(diffusion=0, infection="(1 + 2*x)*I").control("c", 0, 2, budget=0.2)
    best = brentq(lambda r: (3 - r) ** 2 / (4 * r) - 0.2, 1, 3)
    assert result.r0 == pytest.approx(best, rel=1e-3)


def test_an_effort_that_acts_through_the_disease_free_state():
    """S = 1/(1 + c) in each place. With fast mixing, R0 is the mean of beta S."""
    species = {
        "S": {"reaction": "1 - (1 + c)*S"},
        "I": {"diffusion": 1000, "infection": "(1 + x)^2*S*I", "reaction": "-I"},
    }
    problem = fem_epi.Problem(
        fem_epi.Model(species, ["I"], {"c": 0}), LINE | {"size": 0.25}, initial={"S": 1}
    )
    result = problem.control("c", 0, 3, budget=1)
    assert result.r0 == pytest.approx(1.5**2 / 2, rel=5e-4)
    assert result.to_dict() | {"gap": None, "optimum": "local"} == result.to_dict()
    assert "local" in repr(result)


def test_the_gradient_covers_every_kind_of_term():
    species = {
        "S": {"diffusion": "0.1 + c/5", "reaction": "2 - (1 + c*x)*S"},
        "I": {
            "diffusion": "0.1 + c/10",
            "advection": ["c/10"],
            "infection": f"3*{SEASON}*S*I/(1 + c)",
            "reaction": "-I",
        },
    }
    pulses = [{"at": 0.4, "set": {"S": "S*exp(-c)", "I": "I/(1 + c*S)"}}]
    model, motion = (
        fem_epi.Model(species, ["I"], {"c": 0}, pulses=pulses),
        fem_epi.Scaling("1 + sin(2*pi*t)/5", 1),
    )
    boundary = {"left": {"I": "robin(1 + c)"}}
    problem = fem_epi.Problem(model, LINE | {"size": 0.25}, motion, boundary=boundary, initial={"S": 1})
    objective = Objective(Setting.of(problem._case, "c", 0, 1), np.array([0, 0.3, 1]), True, 1e-6)
    shares, step = np.random.default_rng(0).uniform(0.3, 0.7, (2, 2, 5))
    first, last = (objective.solved(shares + size * step, 1e-6).r0.value for size in (-0.02, 0.02))
    assert np.vdot(objective(shares)[1], step) == pytest.approx((last - first) / 0.04, rel=1e-3)


def test_a_trial_finds_a_far_hot_spot_if_it_may_be_the_best_and_its_plane_is_a_bound_if_not():
    spots = "2*(exp(-(x - 5)^2) + exp(-(x - 25)^2))"
    problem = lone(
        {"shape": "interval", "bounds": [0, 30], "size": 0.1}, None, LETHAL, infection=f"{spots}*I"
    )
    setting = Setting.of(problem._case, "c", 0, 1)
    right = 1.0 * (vertices(setting.discrete.space) > 15)
    # The untreated spot is alone, and has the R0 that each has with no effort.
    alone = problem.r0().value

    def after_the_effort_has_moved(to_beat):
        objective = Objective(setting, np.array([0, 1.0]), True, 1e-6)
        objective(right)
        return objective(0.3 * (1 - right), to_beat)

    assert after_the_effort_has_moved(1.01 * alone)[0] == pytest.approx(alone, rel=1e-5)
    lesser, gradient = after_the_effort_has_moved(1)
    evenly = {share: problem.with_settings(c=share).r0().value for share in (0, 0.3, 1)}
    assert min(abs(lesser / evenly[share] - 1) for share in (0, 0.3)) < 1e-5
    for share, r0 in evenly.items():
        assert lesser + np.vdot(gradient, share - 0.3 * (1 - right)) <= r0 + 1e-5


def test_a_search_recovers_from_a_trial_that_missed_a_hot_spot():
    class TwoPonds:
        costs, calls = np.full((1, 2), 0.5), 0

        def __call__(self, shares, to_beat):
            self.calls += 1
            values = np.array([[2, 1.5]]) * np.exp(-shares)
            seen = 0 if self.calls == 2 else values.argmax()
            return values[0, seen], -values * (np.arange(2) == seen)

    search = Search(TwoPonds(), True, Limits(60, 1e-4))
    best = search.within(search.tried(np.full((1, 2), 0.5)), 0.5)
    # The two ponds tie.
    assert best.value == pytest.approx(np.sqrt(3 / np.e), rel=1e-3)


def test_a_stage_of_fixed_duration_only_delays_the_reserve():
    species = {
        "E": {"infection": "2*I", "duration": 0.7, "becomes": "I"},
        "I": {"diffusion": 0.02, "reaction": "-(1 + c)*I"},
    }
    model = fem_epi.Model(species, ["E", "I"], {"c": 0})
    result = fem_epi.Problem(model, LINE | {"size": 0.04}, boundary=LETHAL).control("c", 0, 5, budget=0.3)
    assert result.r0 == pytest.approx(reserve_optimum(0.3)[0], rel=1e-3)


@pytest.mark.parametrize("through_hosts", [False, True])
def test_the_gradient_on_flooding_ground(through_hosts):
    species = {"B": {"diffusion": "0.1*(1 + c)", "infection": "(1 + x/2)*(1 - c/2)*B", "reaction": "-B"}}
    pulses = [{"at": 3, "set": {"B": "B*exp(-2*c)"}}]
    if through_hosts:
        species, pulses = (
            {
                "H": {"capacity": 1, "diffusion": 0.02, "reaction": "(wet + 0.2)*(1 - c) - H/2"},
                "B": {"diffusion": 0.1, "infection": "(1 + x/2)*H*B", "reaction": "-B"},
            },
            [],
        )
    shore = LINE | {"bounds": [0, 4], "size": 0.8, "bed": "x/2 - 1.5"}
    tide = fem_epi.Scaling(level="0.4*sin(2*pi*t/10)", period=10)
    model = fem_epi.Model(species, ["B"], {"c": 0}, pulses=pulses)
    problem = fem_epi.Problem(model, shore, tide, initial=dict.fromkeys(species, 1))
    objective = Objective(Setting.of(problem._case, "c", 0, 1), np.array([0, 5, 10]), True, 1e-3)
    shares, step = np.random.default_rng(0).uniform(0.3, 0.7, (2, *objective.costs.shape))
    step[1] = 0
    first, last = (objective.solved(shares + size * step, 1e-3).r0.value for size in (-0.2, 0.2))
    assert np.vdot(objective(shares)[1], step) == pytest.approx((last - first) / 0.4, rel=0.01)


def test_the_saved_field_gives_the_same_r0_in_a_case(tmp_path):
    case = ["poyang", "--set", "domain.size=8", "--set", "domain.simplify=2", "--json"]
    asked = [
        "--vary",
        "gamma=0.1:0.3",
        "--budget",
        "0.12",
        "--windows",
        "2",
        "--trials",
        "3",
        "--out",
        str(tmp_path),
    ]
    done = CliRunner().invoke(main, ["control", *case, *asked])
    found = json.loads(done.stdout)
    assert "may still be" in done.stderr
    assert {f"effort.{kind}" for kind in ("pvd", "tif", "png", "npz")} < {
        file.name for file in tmp_path.iterdir()
    }
    plan = ["--set", f"data.plan.file={tmp_path / 'effort.npz'}", "--set", "gamma=plan"]
    again = json.loads(CliRunner().invoke(main, ["r0", *case, *plan]).stdout)
    assert again["r0"] == pytest.approx(found["r0"], rel=2e-6)
    assert found["r0"] < 0.9 * found["r0_even"]


def test_a_saved_field_is_refused_if_it_is_damaged_or_from_elsewhere(tmp_path):
    lone(boundary=LETHAL).control("c", 0, 5, budget=0.3).save(tmp_path)
    file, plan = tmp_path / "effort.npz", {"data.plan.file": tmp_path / "effort.npz", "c": "plan"}
    finer = lone(LINE | {"size": 0.007}, boundary=LETHAL).with_settings(plan).r0()
    assert finer.value == pytest.approx(reserve_optimum(0.3)[0], rel=2e-3)
    with pytest.raises(fem_epi.InputError, match="made for another"):
        lone(LINE | {"bounds": [0, 2]}).with_settings(plan).r0()
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(fem_epi.InputError, match="damaged"):
        lone().with_settings(plan).r0()


@pytest.mark.parametrize(
    ("problem", "asked", "message"),
    [
        (lone, {"target": 0.5}, "cannot reach 0.5.*the best is 1"),
        (lone, {}, "either a budget or a target"),
        (lone, {"budget": -1}, "at least the low end"),
        (lone, {"budget": 0.5, "over": "time"}, "no motion.period"),
        (well_mixed, {"budget": 0.5, "over": "space"}, "no places"),
        (lambda: lone(motion=fem_epi.Scaling("1 + c", 1)), {"budget": 0.5}, "enters motion.rho"),
        (lambda: lone(reaction="-(1 + (c > 0.5))*I"), {"budget": 0.5}, "moves a jump"),
    ],
)
def test_what_cannot_be_done_is_refused(problem, asked, message):
    with pytest.raises(fem_epi.InputError, match=message):
        problem().control("c", 0, 1, **asked)


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_that_of_the_linear_programme_though_each_plane_is_steep_in_a_few_places_only(seed):
    random, places, budget = np.random.default_rng(seed), np.linspace(0, 1, 600), 0.15
    costs, trials = np.full(len(places), 1 / len(places)), []
    for centre, width in zip(random.random(20), np.geomspace(0.003, 0.2, 20), strict=True):
        peak = np.exp(-(((places - centre) / width) ** 2))
        trials.append(Trial(0.9 * peak, 0.5 + width, -0.5 * peak / peak.sum()))
    rows = [[*one.gradient, -1] for one in trials] + [[*costs, 0]]
    limits = [one.gradient @ one.shares - one.value for one in trials] + [budget]
    exact = linprog(
        np.eye(len(places) + 1)[-1], rows, limits, bounds=[(0, 1)] * len(places) + [(None, None)]
    ).fun
    assert exact * (1 - 2e-3) <= lower_bound(trials, costs, budget) <= exact * (1 + 1e-7)
