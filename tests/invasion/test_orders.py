"""The rates at which R0 converges in space and in time."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.special import i0, jn_zeros

import fem_epi
from fem_epi.solvers.invasion.time_grid import TimeGrid

MOTION = fem_epi.Scaling("exp(0.2*(1 - cos(2*pi*t)))", period=1)
MEAN_INVERSE_RHO_SQUARED = np.exp(-0.4) * i0(0.4)
# Each with its first Dirichlet eigenvalue.
SHAPES = {
    "interval": ({"bounds": [0, 1]}, np.pi**2),
    "rectangle": ({"bounds": [[0, 1]] * 2}, 2 * np.pi**2),
    "box": ({"bounds": [[0, 1]] * 3}, 3 * np.pi**2),
    "disk": ({"radius": 1}, jn_zeros(0, 1)[0] ** 2),
    "ball": ({"radius": 1}, np.pi**2),
}


@pytest.mark.parametrize(
    ("shape", "order", "sizes", "finest_error"),
    [
        ("interval", 1, (1 / 8, 1 / 16, 1 / 32), 5e-4),
        ("interval", 2, (1 / 4, 1 / 8, 1 / 16), 1e-6),
        ("rectangle", 1, (1 / 8, 1 / 16, 1 / 32), 2e-3),
        ("rectangle", 2, (1 / 4, 1 / 8, 1 / 16), 1e-5),
        ("box", 1, (1 / 8, 1 / 16), 2e-2),
        ("box", 2, (1 / 4, 1 / 8), 1e-3),
        ("disk", 2, (0.2, 0.1, 0.05), 1e-6),
        ("ball", 2, (0.4, 0.2), 2e-4),
    ],
)
def test_the_error_in_space_falls_at_twice_the_element_order(shape, order, sizes, finest_error):
    domain, eigenvalue = SHAPES[shape]
    model = fem_epi.Model.builtin("sis", d_S=1, d_I=0.1, beta="3 + sin(2*pi*t)", gamma=1)
    # Pu & Lin (2019).
    exact = 3 / (1 + 0.1 * eigenvalue * MEAN_INVERSE_RHO_SQUARED)
    points = []
    for size in sizes:
        table = {"shape": shape, "size": size, "order": order, **domain}
        result = fem_epi.Problem(model, table, MOTION, boundary={"default": "dirichlet"}, tolerance=1e-9).r0()
        mesh = result.basis.mesh
        points.append((mesh.nelements ** (-1 / mesh.dim()), abs(result.value / exact - 1)))
    for (coarse, coarse_error), (fine, fine_error) in pairwise(points):
        assert np.log(coarse_error / fine_error) / np.log(coarse / fine) == pytest.approx(2 * order, abs=0.5)
    assert points[-1][1] < finest_error


@pytest.mark.parametrize("shape", ["interval", "rectangle", "box"])
def test_the_error_in_time_falls_at_seventh_order(shape):
    model = fem_epi.Model.builtin("sis", d_S=1, d_I=0.3, beta="4 + 3*cos(pi*x0)*sin(2*pi*t)", gamma=3)
    table = {"shape": shape, "size": 0.5, "order": 1, **SHAPES[shape][0]}
    projected = fem_epi.Problem(model, table, MOTION, tolerance=1e-11)._analysis.r0.search.projected

    def r0_on(slabs):
        projected.grid = TimeGrid(np.linspace(0, 1, slabs + 1))
        projected.solve(1e-9)
        return projected.value

    errors = np.abs(np.array([r0_on(slabs) for slabs in (12, 24)]) / r0_on(192) - 1)
    assert np.log2(errors[0] / errors[1]) > 6.5
    assert errors[1] < 1e-9
