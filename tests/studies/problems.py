"""Problems whose R0 is known in closed form."""

import numpy as np
from scipy.special import i0

import fem_epi

LINE = {"shape": "interval", "bounds": [0, 1], "size": 0.02}


def lethal_shore(domain=LINE, **solver):
    model = fem_epi.Model.builtin("sis", d_S=1, d_I=0.1, beta=3, gamma=1, k=0.2)
    motion = fem_epi.Scaling("exp(k*(1 - cos(2*pi*t)))", period=1)
    return fem_epi.Problem(model, domain, motion, boundary={"default": "dirichlet"}, **solver)


def exact_r0(eigenvalue=np.pi**2, d_I=0.1, beta=3, gamma=1, k=0.2):
    """Pu & Lin (2019), for a domain with this first Dirichlet eigenvalue."""
    return beta / (gamma + d_I * eigenvalue * np.exp(-2 * k) * i0(2 * k))
