"""Small problems that the tests of the dynamics share."""

import numpy as np

from fem_epi import Model, Problem, Scaling

BREATHING = Scaling("1 + 0.2*sin(2*pi*t)", period=1)
DIRICHLET = {"default": "dirichlet"}


def interval(size=0.1, length=1):
    return {"shape": "interval", "bounds": [0, length], "size": size}


def lone_species(reaction, initial=1, motion=None, *, diffusion=0.1, size=0.1, **options):
    model = Model({"I": {"diffusion": diffusion, "reaction": reaction}}, ["I"])
    return Problem(model, interval(size), motion, initial={"I": initial}, **options)


def final_total(problem, until, name="I"):
    return problem.simulate(until, frames=1).totals[name][-1]


def hosts_and_disease(susceptible, infection, removal, parameters=None):
    species = {
        "S": {"diffusion": 0.1, "reaction": susceptible},
        "I": {"diffusion": 0.1, "infection": infection, "reaction": removal},
    }
    return Model(species, ["I"], parameters)


def rho(t):
    return 1 + 0.2 * np.sin(2 * np.pi * t)
