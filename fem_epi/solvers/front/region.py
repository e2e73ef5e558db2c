"""The linear problem on a fixed region, with the infected held at zero on its edge."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from fem_epi.arrays import Array, Sparse
from fem_epi.fem.checks import NEGATIVE_INFECTION
from fem_epi.fem.conditions import Condition
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.front.medium import Medium
from fem_epi.solvers.invasion.projected import never_recover

_NOW = np.zeros(1)


class FixedRegion:
    """With steady coefficients. Writing u = exp(∫ v / 2D) z takes the drift out and leaves a symmetric problem.

    That factor spans hundreds of powers of ten on a long region, which no general eigensolver survives.
    """

    def __init__(self, medium: Medium, left: float, right: float, most_cells: int = 10**9) -> None:
        self.medium = medium
        self.space = space = medium.space_on(left, right, most_cells)
        sites, assembler = space.interior, space.assembler
        self.diffusion = medium.sample(
            medium.species.diffusion, sites, _NOW, "diffusion", "It must be positive."
        )[0]
        self.drift = medium.sample(medium.drift, sites, _NOW, "advection")[0]
        convection = assembler.drift(self.drift, 0)
        self._transport = (
            assembler.stiffness(self.diffusion)
            + assembler.mass(self.drift**2 / (4 * self.diffusion))
            + (convection + convection.T) / 2
        )
        self._free = np.argsort(space.nodes[0])[0 if medium.radial else 1 : -1]

    def r0(self) -> float:
        """1/λ for the largest λ at which A - λF is positive definite."""
        medium, mass = self.medium, self.space.assembler.mass
        infection = medium.sample(
            medium.linear_rates[0], self.space.interior, _NOW, "infection", NEGATIVE_INFECTION
        )
        reaction = medium.sample(medium.linear_rates[1], self.space.interior, _NOW, "reaction")
        rest, new = self._banded(self._transport - mass(reaction[0])), self._banded(mass(infection[0]))
        if _cholesky(rest) is None:
            raise never_recover((medium.species.name,))
        if not infection.any():
            return 0.0
        low, high = 1e-20, 1e20
        while high > low * (1 + 1e-11):
            middle = (low * high) ** 0.5
            low, high = (low, middle) if _cholesky(rest - middle * new) is None else (middle, high)
        return 1 / low

    def shrinking_weight(self, growth: Array) -> Array | None:
        """A positive z for which ∫ z u never rises while f ≤ growth * u. None if there is none."""
        space = self.space
        factor = _cholesky(self._banded(self._transport - space.assembler.mass(growth)))
        if factor is None:
            return None
        z = np.ones(space.size)
        for _ in range(2):
            load, z = (space.mass @ z)[self._free], np.zeros(space.size)
            z[self._free] = scipy.linalg.cho_solve_banded((factor, False), load)
        lengths = space.interior.weights / space.interior.points[0] ** space.radial
        gains = (lengths * self.drift / (2 * self.diffusion)).ravel()
        exponent = -(np.cumsum(gains) - gains / 2).reshape(lengths.shape)
        return space.interior.values(z) * np.exp(exponent - exponent.max())

    def _banded(self, matrix: Sparse) -> Array:
        inner = matrix[self._free][:, self._free]
        return np.array([np.pad(inner.diagonal(k), (k, 0)) for k in range(self.space.degree, -1, -1)])


def _cholesky(banded: Array) -> Array | None:
    try:
        return scipy.linalg.cholesky_banded(banded, check_finite=False)
    except scipy.linalg.LinAlgError:
        return None


def region_r0(medium: Medium, left: float, right: float) -> float:
    """R0 if the fronts stood still. It is nan for coefficients that vary in time with no period."""
    if medium.is_steady:
        return FixedRegion(medium, left, right).r0()
    setup = medium.setup
    if setup.motion.period is None:
        return np.nan
    setting = replace(setup.setting, space=medium.space_on(left, right))
    conditions = {medium.species.name: {"front": Condition(held=True)}}
    return Analysis(replace(setup, setting=setting, conditions=conditions)).r0.value
