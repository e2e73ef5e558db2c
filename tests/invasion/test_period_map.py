"""R0 against the period map, on the same mesh."""

import numpy as np
import pytest
import skfem
from invasion.period_map import Linear

import fem_epi

BASES = {
    1: lambda: skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2(), intorder=7),
    2: lambda: skfem.Basis(skfem.MeshTri().refined(1), skfem.ElementTriP2(), intorder=6),
    3: lambda: skfem.Basis(skfem.MeshTet().refined(1), skfem.ElementTetP1(), intorder=4),
}
MOTION = fem_epi.Scaling("1 + 0.3*sin(2*pi*t)", period=1)


def rho(t):
    return 1 + 0.3 * np.sin(2 * np.pi * t)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_seasonal_diffusion_drift_and_a_leaky_shore(dimension):
    species = {
        "diffusion": "0.1*(1 + 0.5*cos(2*pi*t))",
        "advection": ["0.1*sin(2*pi*t)"],
        "infection": "(2 + cos(2*pi*t))*I",
        "reaction": "-(1 + 0.5*sin(4*pi*t))*I",
    }
    basis = BASES[dimension]()
    problem = fem_epi.Problem(
        fem_epi.Model({"I": species}, ["I"]), basis, MOTION, boundary={"default": "robin(0.7)"}
    )
    reference = Linear(
        basis,
        rho,
        1,
        {0: lambda x, t: 0.1 * (1 + 0.5 * np.cos(2 * np.pi * t))},
        {(0, 0): lambda x, t: 2 + np.cos(2 * np.pi * t)},
        {(0, 0): lambda x, t: -1 - 0.5 * np.sin(4 * np.pi * t)},
        {0: lambda x, t: 0.1 * np.sin(2 * np.pi * t)},
        leak=0.7,
    )
    result = problem.r0()
    assert result.value == pytest.approx(reference.r0(16), rel=1e-6)
    assert result.growth_rate == pytest.approx(reference.growth_rate(16), rel=1e-6)


@pytest.mark.parametrize("dimension", [1, 2])
def test_vectors_that_do_not_move_in_habitat_fixed_in_space(dimension):
    bites = {"alpha_b": 1, "alpha_m": 0.5, "beta_b": "1 + 0.6*sin(2*pi*t)"}
    model = fem_epi.Model.builtin("west-nile", **bites, D_b=0.05, gamma_b=0.2, d_m=2, N_b=1, A_m="4 + 6*x^2")
    basis = BASES[dimension]()

    def bite(t):
        return 1 + 0.6 * np.sin(2 * np.pi * t)

    reference = Linear(
        basis,
        rho,
        1,
        {0: lambda x, t: 0.05},
        {(0, 1): lambda x, t: bite(t), (1, 0): lambda x, t: 0.5 * bite(t) * (4 + 6 * x[0] ** 2)},
        {(0, 0): lambda x, t: -0.2, (1, 1): lambda x, t: -2},
        dirichlet=True,
    )
    result = fem_epi.Problem(model, basis, MOTION, boundary={"default": "dirichlet"}).r0()
    # In 2D the two quadrature rules differ on the term of degree 6.
    assert result.value == pytest.approx(reference.r0(8), rel=(1e-6, 2e-4)[dimension - 1])


def test_a_latent_stage_does_not_count_as_a_new_infection():
    species = {
        "E": {"diffusion": 0.1, "infection": "(3 + 2*x*cos(2*pi*t))*I", "reaction": "-2.5*E"},
        "I": {"diffusion": 0.02, "reaction": "2*E - I"},
    }
    basis = BASES[1]()
    reference = Linear(
        basis,
        rho,
        1,
        {0: lambda x, t: 0.1, 1: lambda x, t: 0.02},
        {(0, 1): lambda x, t: 3 + 2 * x[0] * np.cos(2 * np.pi * t)},
        {(0, 0): lambda x, t: -2.5, (1, 0): lambda x, t: 2, (1, 1): lambda x, t: -1},
    )
    result = fem_epi.Problem(fem_epi.Model(species, ["E", "I"]), basis, MOTION).r0()
    assert result.value == pytest.approx(reference.r0(16), rel=1e-6)


@pytest.mark.filterwarnings("ignore:the eigenfunction is narrower")
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
def test_the_error_estimate_holds_when_the_hot_spot_migrates(tolerance, migrating):
    problem, expected = migrating
    result = problem.with_settings({"solver.tolerance": tolerance}).r0()
    assert abs(result.value / expected - 1) <= result.solver_error <= tolerance


@pytest.fixture(scope="module")
def migrating():
    basis = BASES[1]()
    model = fem_epi.Model.builtin("sis", d_S=1, d_I=0.005, beta="1 + cos(2*pi*(t/20 - x0))", gamma=1)
    reference = Linear(
        basis,
        lambda t: 1,
        20,
        {0: lambda x, t: 0.005},
        {(0, 0): lambda x, t: 1 + np.cos(2 * np.pi * (t / 20 - x[0]))},
        {(0, 0): lambda x, t: -1},
    )
    return fem_epi.Problem(model, basis, fem_epi.Scaling(period=20)), reference.r0(64)
