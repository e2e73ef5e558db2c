"""The model after discretisation in space: M w' = -A(t) w + ∫ rho^n f(w / rho^n) v."""

from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from fem_epi.arrays import Array, Sparse
from fem_epi.fem.checks import all_coefficients
from fem_epi.fem.expansion import Expansion
from fem_epi.fem.setup import Setup
from fem_epi.fem.timeline import jumps, resolving_edges
from fem_epi.model.symbols import ZERO, NodalVector
from fem_epi.solvers.dynamics.kinetics import Kinetics
from fem_epi.solvers.dynamics.radau import Norm, Rates, StageSolver
from fem_epi.solvers.dynamics.stage_solvers import Jacobian
from fem_epi.solvers.dynamics.stepper import Schedule
from fem_epi.solvers.linear import mass_solver

# Below this a species' error is no longer measured against its own size.
SMALLEST = 1e-280
# A species that is still zero is measured against this share of the largest.
_FROM_ZERO = 1e-9
_Weighted = list[list[tuple[Array, Sparse]]]


def schedule_for(setup: Setup, end: float) -> Schedule:
    coefficients = list(all_coefficients(setup))
    stops = jumps(setup.setting, [one.expression for one in coefficients], end)
    return Schedule(stops, resolving_edges(setup.setting, coefficients, stops))


def relative_norm(start: Array, end: Array, shares: Array) -> Norm:
    """The largest, over the rows of the states, of a change's root mean square over the row's own."""
    largest = np.maximum(np.abs(start), np.abs(end))
    peaks = largest.max(axis=1)
    fresh = ~start.any(axis=1)
    peaks = np.maximum(peaks, np.where(fresh, max(_FROM_ZERO * peaks.max(), 1e-30), SMALLEST))[:, None]
    scales = peaks * np.sqrt(np.maximum((largest / peaks) ** 2 @ shares, shares.min()))[:, None]
    return lambda change: float(np.sqrt(((change.reshape(-1, *start.shape) / scales) ** 2 @ shares).max()))


class ReactionDiffusion:
    """A state holds w for each species in turn, with zeros on the nodes that are held."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.space = setup, setup.space
        self.names = tuple(setup.equations.species)
        self.kinetics = Kinetics(setup.equations)
        self._free = setup.free_nodes
        self._transport = [
            [
                (term, Expansion(term.assemble, term.coefficient.sites.weights.shape))
                for term in setup.transport[name]
            ]
            for name in self.names
        ]

    @cached_property
    def _shares(self) -> Array:
        return self.space.mass.diagonal() / self.space.mass.diagonal().sum()

    def split(self, states: Array) -> Array:
        """(..., n) to (..., species, nodes)."""
        return states.reshape(*states.shape[:-1], len(self.names), self.space.size)

    def named(self, state: Array) -> dict[str, Array]:
        return dict(zip(self.names, self.split(state), strict=True))

    def totals(self, states: Array) -> Array:
        return self.split(states) @ self.space.volumes

    def initial_state(self) -> Array:
        """The projection of the initial densities, which keeps their totals."""
        setup, space, parts = self.setup, self.space, []
        for name in self.names:
            expression, free = setup.initial.get(name, ZERO), setup.free[name]
            if isinstance(expression, NodalVector):
                parts.append(free * setup.setting.vector(expression))
                continue
            rule = "A density cannot be negative."
            density = setup.coefficient(expression, f"initial.{name}", rule).sample(np.zeros(1))[0]
            peak = density.max() or 1.0
            load = space.assembler.load(density / peak)[:, None]
            parts.append(peak * mass_solver(space.mass, free, 1e-14)(load)[:, 0])
        return np.concatenate(parts) * self.volume_factor(np.zeros(1))[0]

    def volume_factor(self, times: Array) -> Array:
        return self.setup.motion.rho(times) ** self.space.dimension

    def mass(self, states: Array) -> Array:
        return (self.space.mass @ states.reshape(-1, self.space.size).T).T.reshape(states.shape) * self._free

    def norm(self, start: Array, end: Array) -> Norm:
        return relative_norm(self.split(start), self.split(end), self._shares)

    def densities(self, times: Array, states: Array) -> Array:
        """u at the quadrature points: (species, times, cells, points)."""
        return self.space.interior.values(
            self.split(states / self.volume_factor(times)[:, None]).swapaxes(0, 1)
        )

    def rates_at(self, times: Array) -> Rates:
        setting, sites, kinetics = self.setup.setting, self.space.interior, self.kinetics
        given, transport = setting.given(kinetics.rate_program, sites, times), self.transport_at(times)
        given_losses = cache(lambda: setting.given(kinetics.loss_program, sites, times))
        volume = self.volume_factor(times)[:, None]

        def rates(states: Array) -> Array:
            values = sites.values(self.split(states / volume).swapaxes(0, 1))
            local = np.array(
                [np.broadcast_to(rate, values.shape[1:]) for rate in kinetics.rates(given, values)]
            )
            if values.min() < 0:
                local += kinetics.undershoot_rates(given_losses(), values)
            return volume * self.load(local) - transport(states)

        return rates

    def load(self, local: Array) -> Array:
        """From values (species, times, cells, points) to their integrals against the basis (times, n)."""
        return self.space.assembler.load(local).swapaxes(0, 1).reshape(local.shape[1], -1) * self._free

    def transport_at(self, times: Array) -> Rates:
        """A(t) w."""
        weighted = self._weighted(times)

        def transport(states: Array) -> Array:
            out = np.zeros_like(states)
            for own, result, parts in zip(
                self.split(states).swapaxes(0, 1), self.split(out).swapaxes(0, 1), weighted, strict=True
            ):
                for weights, matrix in parts:
                    result += (weights * (matrix @ own.T)).T
            return out * self._free

        return transport

    def slopes(self, times: Array, states: Array) -> dict[tuple[int, int], Array]:
        given = self.setup.setting.given(self.kinetics.slope_program, self.space.interior, times)
        return self.kinetics.slopes(given, self.densities(times, states))

    def mean_transport(self, times: Array, shares: Array) -> list[Sparse]:
        nothing = sp.csr_array((self.space.size,) * 2)
        return [sum((shares @ w * matrix for w, matrix in parts), nothing) for parts in self._weighted(times)]

    def stage_solver(self, time: float, state: Array, size: float) -> StageSolver:
        times = np.array([time])
        shape = (1, *self.space.interior.weights.shape)
        local = {
            pair: np.broadcast_to(slope, shape)[0] for pair, slope in self.slopes(times, state[None]).items()
        }
        return Jacobian(self.setup, self.mean_transport(times, np.ones(1)), local).stage_solver(size)

    def _weighted(self, times: Array) -> _Weighted:
        tolerance = max(1e-3 * self.setup.tolerance, 1e-12)
        weighted: _Weighted = [[] for _ in self.names]
        for parts, terms in zip(weighted, self._transport, strict=True):
            for term, expansion in terms:
                weights = expansion.fit(term.coefficient, times, tolerance)
                parts += zip(weights.T, expansion.matrices, strict=False)
        return weighted
