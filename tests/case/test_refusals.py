"""Problems that read well and are wrong."""

import re
from pathlib import Path

import pytest
from pytest import approx

from fem_epi import limits


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("motion.rho=1 - 2*sin(pi*t)^2", "motion.rho: must be positive"),
        ("motion.rho=1 + cos(2*pi*t - 1)", r"motion.rho: must be positive.* t = 0\.659"),
        ("motion.rho=abs(sin(pi*(t - 0.3)))", r"motion.rho: must be positive.* t = 0\.3"),
        ("motion.rho=1 + x", "motion.rho: .* not on x"),
        ("motion.rho=1 + 0.1*t", "motion.rho: does not repeat"),
        ("motion.period=0.999", "motion.rho: does not repeat"),
        ("motion.period=0", "motion.period: must be a positive"),
        ("motion.centre=[0, 1]", "motion.centre: has 2 coordinates"),
        ("beta=2 + sin(t)", "parameters.beta: does not repeat"),
        ("beta=2 + (t < 0.5)", r"parameters.beta: does not repeat.*mod\(t, 1\)"),
        ("beta=2 + (300 < t < 300.01)", "parameters.beta: does not repeat"),
        ("beta=2 + exp(-(t - 20)^2)", "parameters.beta: does not repeat"),
        ("d_I=0.1 + 0.01*sin(t)*(x0 > 0.9)", "parameters.d_I: does not repeat"),
        ("d_I=x - 0.1", "d_I.*Diffusion cannot be negative"),
        ("d_S=-1", "d_S.*Diffusion cannot be negative"),
        ("beta=1 + 1.1*sin(2*pi*t)", "beta.*New infections cannot be negative"),
        ("beta=log(x - 0.5)", "parameters.beta: is not finite"),
        ("beta=1/x", "parameters.beta: is not finite at x0 = 0"),
        ("beta=2*beta", "circle: beta -> beta"),
        ("beta=2*region('bay')", 'unknown region "bay"'),
        ("gamma=0", "never recover"),
        ("species.I.reaction=0.01*(x > 0.9) - gamma*I", "no disease-free state"),
        ("species.I.advection=[0, 1]", "no y axis"),
        ("f=S", r"under \[initial\]"),
        ("boundary.lft=dirichlet", 'Did you mean "left"'),
        ("boundary.left=periodic", "unknown condition"),
        ("boundary.left=robin(-1)", "boundary.left: is negative"),
        ("boundary.left.R=dirichlet", 'unknown species "R"'),
        ("domain.size=1e-9", f"limit is {limits.CELLS:,}"),
    ],
)
def test_a_wrong_problem_is_refused_by_name(refusal, setting, message):
    assert re.match(f"error: lake.toml: .*{message}", refusal(f'r0 lake.toml --set "{setting}" --out out'))
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "setting",
    [
        "motion.rho=1.01 + cos(2*pi*t)",
        "motion.rho=where(mod(t, 1) < 0.3, 1, 2)",
        "motion.period=3",
        "beta=where(mod(t, 1) < 0.25, 8, 0)",
        "beta=2/((x0 < 0.5) + (x0 > 0.5))",
        "beta=2*sin(x)/tan(x)/cos(x)",
    ],
)
def test_a_problem_that_only_looks_wrong_is_solved(answer, setting):
    assert answer(f'r0 lake.toml --set "{setting}"')["r0"] == approx(4, rel=2e-6)


def test_no_outbreak_is_simulated_through_a_habitat_of_no_size(refusal):
    line = 'simulate lake.toml --until 2 --set initial.I=1 --set "motion.rho=abs(t - 0.7)"'
    assert re.search(r"must be positive.* t = 0\.7", refusal(line))


def test_too_many_frames_or_points_are_refused(refusal):
    assert "limit of 10,000" in refusal(f"simulate lake.toml --until 1 --frames {limits.FRAMES + 1}")
    assert "limit of 1,000,000" in refusal("sweep lake.toml --vary beta=1:2:1e9")
    assert "limit of 1,000,000" in refusal("sweep lake.toml --vary beta=1:2:1e6 --vary gamma=1:2:1e6")
