import numpy as np
import pytest

import fem_epi
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.invasion.other_modes import best_mode
from fem_epi.solvers.invasion.search import Search
from fem_epi.solvers.invasion.subspace import Subspace


def test_noise_on_a_far_hot_spot_does_not_hide_it():
    # With transmission b/cosh² and diffusion d, the eigenfunction is cosh^(-1/√d), and R0 = b / (1 + √d).
    terms = {"diffusion": 0.04, "infection": "(2/cosh(x - 8)^2 + 2.04/cosh(x - 22)^2)*I", "reaction": "-I"}
    domain = {"shape": "interval", "bounds": [0, 30], "size": 0.1}
    discrete = fem_epi.Problem(fem_epi.Model({"I": terms}, ["I"]), domain)._case.discretise()
    search, x = Search.start(Analysis(discrete).linearised, None), discrete.space.nodes[0]
    search.projected.subspace = Subspace(discrete.mass.matrices)
    search.projected.subspace.extend("I", (np.cosh(x - 8) ** -5 + 0.02 * np.cosh(x - 22) ** -5)[:, None], 0)
    search.projected.solve(1e-4)
    assert search.projected.value == pytest.approx(2 / 1.2, rel=1e-3)
    assert best_mode(search, 4e-4, 4e-4).projected.value == pytest.approx(2.04 / 1.2, rel=1e-3)
