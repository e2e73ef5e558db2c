import math
import pickle

import pytest
import skfem
from pytest import approx

from fem_epi import InputError, Model, Problem, limits

SIS = {"d_S": 1, "d_I": 0.1, "beta": 3, "gamma": 2}
LOSS = 0.1 * math.pi**2
WEST_NILE = {"D_b": 0.1, "alpha_b": 1, "alpha_m": 2, "beta_b": 3, "gamma_b": 2, "d_m": 5, "N_b": 1, "A_m": 7}
FECAL_ORAL = {"d_1": 0.1, "d_2": 0.2, "a_11": 2, "a_12": 3, "a_22": 5, "g": "7*u/(1 + u)"}


@pytest.mark.parametrize(
    ("name", "parameters", "expected"),
    [
        ("sis", SIS, 3 / (2 + LOSS)),
        ("sis-logistic", SIS | {"a": 20, "b": 1}, 3 / (2 + LOSS)),
        ("sis-recruitment", SIS | {"Lambda": 1}, 3 / (2 + LOSS)),
        ("west-nile", WEST_NILE, math.sqrt(3 * 42 / (5 * (2 + LOSS)))),
        ("fecal-oral", FECAL_ORAL, math.sqrt(21 / ((2 + LOSS) * (5 + 2 * LOSS)))),
        ("sis-advection", {"d_I": 0.1, "alpha": 0.2, "beta": 3, "gamma": 2, "N": 1}, 3 / (2.1 + LOSS)),
    ],
)
def test_each_built_in_model_has_the_r0_of_its_sine_mode(name, parameters, expected):
    mesh = skfem.MeshLine().refined(6)
    problem = Problem(Model.builtin(name, **parameters), mesh, boundary={"default": "dirichlet"})
    assert problem.r0().value == approx(expected, rel=1e-6)


def test_changing_a_parameter_leaves_the_first_model_alone():
    model = Model.builtin("sis", **SIS)
    assert model.with_parameters(β=9).parameters["beta"] == 9
    assert pickle.loads(pickle.dumps(model)).parameters["beta"] == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model.builtin("west_nile"), 'Did you mean "west-nile"'),
        (lambda: Model.builtin("sis", d_S=1, d_I=1, beta=1, gama=1), "value for gamma.*: gama"),
        (lambda: Model.builtin("sis", **SIS).with_parameters(betta=1), 'Did you mean "beta"'),
        (lambda: Model.builtin("sis", **SIS, t=1), "fixed meaning"),
        (lambda: Model.builtin("sis", **SIS, I=1), "already defined"),
        (lambda: Model.builtin("sis", **SIS, β=1), "already defined"),
        (lambda: Model({"I": {}}, []), "list the species"),
        (lambda: Model({"I": {}}, ["i"]), 'Did you mean "I"'),
        (lambda: Model({"I": "-I"}, ["I"]), "the terms of each"),
        (lambda: Model({"I": {"difusion": 1}}, ["I"]), 'Did you mean "diffusion"'),
        (lambda: Model({"I": {"diffusion": "I"}}, ["I"]), "depends on the species I"),
        (lambda: Model({"I": {"advection": [1, 2, 3, 4]}}, ["I"]), "at most 3"),
        (lambda: Model({"S": {"infection": "I"}, "I": {}}, ["I"]), "S is not in the list"),
        (lambda: Model({"my birds": {}}, ["my birds"]), "cannot stand in a formula"),
        (lambda: Model({f"I{k}": {} for k in range(limits.SPECIES + 1)}, ["I0"]), "past the limit"),
    ],
)
def test_a_wrong_model_is_refused_where_it_is_made(build, message):
    with pytest.raises(InputError, match=message):
        build()
