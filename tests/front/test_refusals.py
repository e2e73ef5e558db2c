"""What a front cannot mean is refused by name."""

import pytest
from front.outbreaks import LOGISTIC, ge, own

import fem_epi


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"front.mu": 0}, "front.mu"),
        ({"front.mu": -1}, "front.mu"),
        ({"boundary.left": "neumann"}, "boundary.left"),
        ({"boundary.default": "robin(1)"}, "boundary.default"),
        ({"boundary.rigth": "dirichlet"}, 'Did you mean "right"'),
        ({"motion.rho": "1 + t"}, "motion.rho"),
        ({"initial.I": 0}, "initial.I"),
        ({"initial.I": "x"}, "initial.I"),
        ({"d_I": 0}, "diffusion"),
        ({"domain.shape": "rectangle", "domain.bounds": [[0, 1], [0, 1]]}, "interval"),
        ({"species.I.reaction": "1 - gamma*I"}, "disease-free"),
        ({"beta": "4 + sin(t)", "motion.period": 1}, "does not repeat"),
        ({"beta": "4 + sqrt(2 - x)"}, r"beta: is not finite at x = 2\.0"),
    ],
)
def test_bad_input_names_its_cause(settings, message):
    with pytest.raises(fem_epi.InputError, match=message):
        ge(settings).front(1)


def test_a_front_needs_mu():
    with pytest.raises(fem_epi.InputError, match=r"front\.mu"):
        own(LOGISTIC, None).front(1)


def test_a_front_needs_one_species():
    with pytest.raises(fem_epi.InputError, match="one species"):
        fem_epi.load("pu-lin", {"front.mu": 1, "k": 0}).front(1)


@pytest.mark.parametrize(
    ("terms", "initial", "culprit"),
    [
        ({"advection": [1]}, 1, "advection"),
        ({"advection": ["-y", "x"]}, 1, "advection"),
        ({"diffusion": "4 + tanh(y)"}, 1, "diffusion"),
        ({"reaction": "-u * where(x > 20, 2, 1)"}, 1, "reaction"),
        ({"reaction": "-u * where((x - 9)^2 + (y - 50)^2 + z^2 < 0.01, 2, 1)"}, 1, "reaction"),
        ({"diffusion": "1 + exp(-(x - 9)^2 - (y - 9)^2 - z^2)"}, 1, "diffusion"),
        ({}, "1 - x^2", "initial.u"),
    ],
)
@pytest.mark.parametrize("shape", ["disk", "ball"])
def test_data_that_are_not_radial_are_refused(shape, terms, initial, culprit):
    with pytest.raises(fem_epi.InputError, match=f"{culprit}.*not radial"):
        own(LOGISTIC | terms, 1, shape, initial).front(1)


def test_a_cylinder_is_not_radial_in_a_ball():
    with pytest.raises(fem_epi.InputError, match="not radial"):
        own(LOGISTIC, 1, "ball", "1 - x^2 - y^2").front(1)
