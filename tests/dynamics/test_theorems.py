"""The theorems of Tong & Lin (2021), on seeded problems whose beta rises and gamma falls along x."""

from dataclasses import dataclass

import numpy as np
import pytest
from dynamics.habitats import interval

from fem_epi import Model, Problem, Scaling

pytestmark = pytest.mark.parametrize("seed", range(2))
TIMES = np.arange(256) / 256


@dataclass
class Random:
    seed: int

    def __post_init__(self):
        random = np.random.default_rng(self.seed)
        self.swing, self.season = random.uniform(0.1, 0.4), random.uniform(0, 0.8)
        self.low, self.rise, self.fall = random.uniform(0.5, 2, 3)
        self.rho = np.exp(self.swing * (1 - np.cos(2 * np.pi * TIMES)))

    def beta(self, x):
        return (self.low + self.rise * np.tanh(x)) * (1 + self.season * np.sin(2 * np.pi * TIMES))

    def gamma(self, x):
        return 1 + self.fall * np.exp(-x)

    def problem(self, d_I=0.1, length=1, scale=1, cells=16, tolerance=1e-6):
        beta = f"{scale} * ({self.low} + {self.rise}*tanh(x)) * (1 + {self.season}*sin(2*pi*t))"
        gamma = f"1 + {self.fall}*exp(-x)"
        model = Model.builtin("sis-logistic", d_S=0.1, d_I=d_I, beta=beta, gamma=gamma, a=1, b=1)
        motion = Scaling(f"exp({self.swing} * (1 - cos(2*pi*t)))", period=1)
        domain = interval(length / cells, length)
        return Problem(model, domain, motion, initial={"S": 1, "I": 1e-3}, tolerance=tolerance)

    def r0(self, **settings):
        return self.problem(**settings).r0().value

    def ratio_at(self, y):
        return self.beta(self.rho * y).mean() / self.gamma(self.rho * y).mean()


def test_r0_lies_between_the_ratios_at_the_safest_and_the_riskiest_place(seed):
    """Inequality (3.8)."""
    case = Random(seed)
    assert case.ratio_at(0) < case.r0() < case.ratio_at(1)


def test_r0_falls_with_diffusion_between_its_two_limits(seed):
    """Theorems 4.2 (i) and 4.3."""
    case = Random(seed)
    values = [case.r0(d_I=1e-7, cells=400), *(case.r0(d_I=d_I) for d_I in (0.01, 0.1, 1, 1e4))]
    x = case.rho * (np.arange(2000)[:, None] + 0.5) / 2000
    assert (np.diff(values) < 0).all()
    assert values[0] == pytest.approx(case.ratio_at(1), rel=0.005)
    assert values[-1] == pytest.approx(case.beta(x).mean() / case.gamma(x).mean(), rel=1e-4)


def test_r0_rises_with_length_between_its_two_limits(seed):
    """Theorems 4.2 (ii) and 4.4."""
    case = Random(seed)
    values = [*(case.r0(length=length) for length in (1e-4, 0.3, 1, 3)), case.r0(length=60, cells=120)]
    assert (np.diff(values) > 0).all()
    assert values[0] == pytest.approx(case.ratio_at(0), rel=1e-3)
    assert values[-1] == pytest.approx(case.low + case.rise, rel=1e-3)


@pytest.mark.parametrize("r0", [0.8, 0.999, 1.001, 1.3])
def test_the_growth_rate_has_the_sign_of_r0_minus_one(seed, r0):
    case = Random(seed)
    result = case.problem(scale=r0 / case.r0()).r0()
    assert result.value == pytest.approx(r0, rel=1e-5)
    assert np.sign(result.growth_rate) == np.sign(r0 - 1)


def test_below_threshold_an_outbreak_dies_out_at_the_growth_rate(seed):
    case = Random(seed)
    problem = case.problem(scale=0.6 / case.r0(), d_I=0.5, tolerance=1e-4)
    infected = problem.simulate(12, frames=13).totals["I"]
    assert infected[-1] < 0.01 * infected[0]
    assert np.log(infected[-1] / infected[-2]) == pytest.approx(problem.r0().growth_rate, rel=1e-3)


def test_above_threshold_an_outbreak_persists(seed):
    case = Random(seed)
    infected = case.problem(scale=1.6 / case.r0(), tolerance=1e-2).simulate(15, frames=16).totals["I"]
    assert infected[-3:].min() > 100 * infected[0]
