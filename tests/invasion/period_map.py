"""R0 by another method: dense scikit-fem matrices, the period map by time marching, and Brent's method.

It solves for the density u with the dilution term, where fem_epi solves for the population w.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import skfem
from scipy.optimize import brentq
from skfem.helpers import dot, grad


@dataclass
class Linear:
    """Coefficients are functions of (x, t), by species number or by (row, column)."""

    basis: skfem.Basis
    rho: object
    period: float
    diffusion: dict
    infection: dict
    reaction: dict
    drift: dict = field(default_factory=dict)
    leak: float = 0
    dirichlet: bool = False

    def generators(self, time):
        basis, rho = self.basis, self.rho(time)
        x, count = rho * np.asarray(basis.global_coordinates()), 1 + max(row for row, _ in self.reaction)

        def form(integrand, coefficient, where=basis, at=x):
            values = coefficient(at, time) + 0 * at[0]
            return skfem.BilinearForm(lambda u, v, _: values * integrand(u, v)).assemble(where).toarray()

        mass = form(lambda u, v: u * v, lambda x, t: 1)
        rest, new = np.zeros((2, count, count, basis.N, basis.N))
        for blocks, terms in ((new, self.infection), (rest, self.reaction)):
            for key, coefficient in terms.items():
                blocks[key] += form(lambda u, v: u * v, coefficient)
        free = np.ones((count, basis.N), bool)
        for i, coefficient in self.diffusion.items():
            rest[i, i] -= form(lambda u, v: dot(grad(u), grad(v)), coefficient) / rho**2
            if self.leak:
                shore = basis.boundary(intorder=6)
                at = rho * np.asarray(shore.global_coordinates())
                rest[i, i] -= self.leak / rho * form(lambda u, v: u * v, coefficient, shore, at)
            free[i, basis.get_dofs()] = not self.dirichlet
        for i, coefficient in self.drift.items():
            rest[i, i] += form(lambda u, v: u * grad(v)[0], coefficient) / rho
        dilution = basis.mesh.dim() * np.log(self.rho(time + 1e-5) / self.rho(time - 1e-5)) / 2e-5
        rest[range(count), range(count)] -= dilution * mass
        kept = np.ix_(free.ravel(), free.ravel())
        masses = np.kron(np.eye(count), mass)[kept]
        return [np.linalg.solve(masses, np.block([list(row) for row in one])[kept]) for one in (rest, new)]

    def r0(self, steps):
        """The midpoint rule's error is a series in the square of the step, so three runs extrapolate."""
        a, b, c = (self._r0(count) for count in (steps, 2 * steps, 4 * steps))
        return (a - 20 * b + 64 * c) / 45

    def growth_rate(self, steps):
        a, b, c = (self._growth(self._frozen(count), 1) for count in (steps, 2 * steps, 4 * steps))
        return (a - 20 * b + 64 * c) / 45

    def _frozen(self, steps):
        return [self.generators((index + 0.5) * self.period / steps) for index in range(steps)]

    def _r0(self, steps):
        frozen = self._frozen(steps)
        return np.exp(brentq(lambda log_r0: self._growth(frozen, np.exp(-log_r0)), -2.5, 2.5, xtol=1e-11))

    def _growth(self, frozen, lam):
        monodromy, log_size = np.eye(len(frozen[0][0])), 0
        for rest, new in frozen:
            monodromy = scipy.linalg.expm((rest + lam * new) * self.period / len(frozen)) @ monodromy
            log_size += np.log(size := np.abs(monodromy).max())
            monodromy /= size
        return (log_size + np.log(np.abs(np.linalg.eigvals(monodromy)).max())) / self.period
