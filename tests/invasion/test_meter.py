"""A sweep measures most of its errors without the mesh."""

import numpy as np
import pytest

import fem_epi
from fem_epi.solvers.invasion import meter


@pytest.fixture
def measured(monkeypatch):
    """Each error by the small form and on the mesh, with the numbers of matrices and of directions."""
    records, by_form = [], meter._Form.__call__

    def compared(form, residual):
        error = by_form(form, residual)
        records.append((error, residual.errors(form._solve)["I"][0], *form._projected.shape[:2]))
        return error

    monkeypatch.setattr(meter._Form, "__call__", compared)
    return records


def test_it_is_right_though_the_subspace_grows_and_shrinks(measured):
    beta = "(1 + 2*exp(-(x - place)^2/0.1)) * (1 + 0.5*sin(2*pi*t))"
    model = fem_epi.Model.builtin("sis", d_S=0.1, d_I=0.1, gamma=1, beta=beta, place=0)
    motion = fem_epi.Scaling("1 + 0.1*sin(2*pi*t)", period=1)
    problem = fem_epi.Problem(model, {"shape": "interval", "bounds": [0, 2]}, motion)
    rows = problem.sweep({"place": [0.3 + 0.004 * k for k in range(120)]}).rows

    offline, on_mesh, _, sizes = zip(*measured, strict=True)
    assert offline == pytest.approx(on_mesh, rel=1e-2, abs=0)
    assert min(np.diff(sizes)) < 0 < max(np.diff(sizes))
    for row in rows[::17]:
        alone = problem.with_settings({"place": row["place"], "solver.tolerance": 1e-9}).r0().value
        assert row["r0"] == pytest.approx(alone, rel=row["solver_error"])


def test_it_is_right_with_new_matrices_and_with_some_that_are_not_symmetric(measured):
    tensor = [["d", "0.02*x"], ["0.02*x", "2*d"]]
    terms = {"diffusion": tensor, "infection": "(2 + sin(2*pi*t))*(1 + exp(-4*x^2))*I", "reaction": "-I"}
    model = fem_epi.Model({"I": terms}, ["I"], {"d": 0.1, "swell": 0.1})
    motion = fem_epi.Scaling("1 + swell*sin(2*pi*t)", period=1)
    problem = fem_epi.Problem(model, {"shape": "disk", "radius": 1, "size": 0.2}, motion)
    problem.sweep({"swell": np.linspace(0.05, 0.3, 5), "d": np.linspace(0.05, 0.3, 14)})

    offline, on_mesh, matrices, sizes = zip(*measured, strict=True)
    assert offline == pytest.approx(on_mesh, rel=1e-3, abs=0)
    assert len(set(matrices)) > 1 and len(set(sizes)) > 1
