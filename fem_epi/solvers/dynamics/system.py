"""The model after discretisation in space: M w' = -A(t) w + ∫ rho^n f(w / rho^n) v."""

from collections.abc import Mapping
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.sources import Vector
from fem_epi.model.kinetics import Kinetics
from fem_epi.model.program import Program
from fem_epi.model.pulses import Pulse
from fem_epi.model.symbols import ZERO, MeasuredMap
from fem_epi.solvers.dynamics.jump import Jump
from fem_epi.solvers.dynamics.rough_start import smoothed_where_needed
from fem_epi.solvers.dynamics.stage_solvers import Jacobian
from fem_epi.solvers.dynamics.transport import Transport
from fem_epi.solvers.linear.choice import SpeciesSolvers
from fem_epi.solvers.stepping.norms import relative_norm
from fem_epi.solvers.stepping.radau import Norm, Rates, StageSolver

# The reactions are evaluated at this many points at once, which keeps their arrays in the cache.
_BATCH = 5_000
# A density that is below zero by less than this share of its peak may still grow.
_NOISE = 1e-8

# The derivatives of the rates at the quadrature points, by the indices of two species.
Derivatives = Mapping[tuple[int, int], Array]


def _by_cell(values: Any) -> bool:
    return getattr(values, "ndim", 0) > 1 and values.shape[-2] > 1


class ReactionDiffusion:
    """A state holds the amounts w, laid out as `unknowns` says."""

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete, self.space = discrete, discrete.space
        self.unknowns, self.mass, self.names = discrete.unknowns, discrete.mass, discrete.unknowns.names
        self.kinetics = Kinetics(discrete.equations)
        self._free = discrete.unknowns.mask.astype(float)
        self._boundaries = [discrete.boundary_sources[name] for name in self.names]
        self._solvers = [SpeciesSolvers(discrete, name) for name in self.names]
        quadrature = self.space.quadrature
        cells = max(1, _BATCH // quadrature.weights.shape[1])
        rows = [slice(first, first + cells) for first in range(0, len(quadrature), cells)]
        self._batches = [(part, quadrature.subset(part)) for part in rows]

    @cached_property
    def transport(self) -> list[Transport]:
        return [Transport(self.discrete, name) for name in self.names]

    def initial_state(self) -> Array:
        """The projection of the initial densities, which keeps their totals."""
        discrete, space, parts = self.discrete, self.space, {}
        for name, free in self.unknowns.free.items():
            expression = discrete.initial.get(name, ZERO)
            if isinstance(source := discrete.sources.by_symbol.get(expression), Vector):
                density = source.at_nodes(space) - discrete.boundary_sources[name].lift(np.zeros(1))[0]
                parts[name] = free * self.mass.factor(name, np.zeros(1))[0] * density
                continue
            rule = "A density cannot be negative."
            density = discrete.coefficient(expression, f"initial.{name}", rule).sample(np.zeros(1))[0]
            if expression.has(MeasuredMap) and density.any() and not space.has_boxes:
                density = density.max() * smoothed_where_needed(space, density / density.max())
            parts[name] = self.mass.projected(name, 0, density)
        return self.unknowns.join(parts)

    def jump(self, pulse: Pulse) -> Jump:
        return Jump(self.discrete, pulse)

    def norm(self, start: Array, end: Array) -> Norm:
        norm = relative_norm(self.unknowns.split(start), self.unknowns.split(end), self.mass.shares)
        return lambda change: norm(change[..., : self.unknowns.size])

    def densities(self, times: Array, states: Array) -> Array:
        """u at the quadrature points: (species, times, cells, points)."""
        return self.space.quadrature.values(
            self._by_species((states + self._lift(times)) / self.mass.factors(times))
        )

    def lifted(self, time: float, state: Array) -> Array:
        """The amounts themselves, with those that a boundary holds."""
        return (state[None] + self._lift(np.array([time])))[0]

    def _lift(self, times: Array) -> Array | float:
        """What the held densities add to the states."""
        if not any(one.holds for one in self._boundaries):
            return 0.0
        return self.mass.factors(times) * np.hstack([one.lift(times) for one in self._boundaries])

    def _inflow(self, times: Array) -> Array | float:
        if not any(one.coefficients for one in self._boundaries):
            return 0.0
        return self._free * np.hstack([one.inflow(times) for one in self._boundaries])

    def rates_at(self, times: Array) -> Rates:
        kinetics = self.kinetics
        given = self._given_in_batches(kinetics.rate_program, times)
        losses = cache(partial(self._given_in_batches, kinetics.loss_program, times))
        transport, factors = self.transport_at(times), self.mass.factors(times)
        lift, inflow = self._lift(times), self._inflow(times)

        def rates(states: Array) -> Array:
            states = states + lift
            nodal = self._by_species(states / factors)
            parts = np.empty((*nodal.shape[:2], *self.space.cell_dofs.shape))
            for batch, (rows, quadrature) in enumerate(self._batches):
                values = quadrature.values(nodal)
                local = np.empty_like(values)
                for out, rate in zip(local, kinetics.rates(given[batch], values), strict=True):
                    out[:] = rate
                if values.min() < 0:
                    local += kinetics.undershoot_rates(losses()[batch], values)
                parts[:, :, rows] = self._in_cells(local, rows)
            return factors * (self._gathered(parts) + inflow) - transport(states)

        return rates

    def linear_rates_at(self, times: Array, derivatives: Derivatives, transposed: bool = False) -> Rates:
        """The derivative of `rates_at`, at the states that have these derivatives."""
        transport = self.transport_at(times, transposed)
        shape = (len(times), *self.space.quadrature.weights.shape)
        derivatives = {
            pair[::-1] if transposed else pair: np.broadcast_to(one, shape)
            for pair, one in derivatives.items()
        }

        def rates(changes: Array) -> Array:
            nodal = self._by_species(changes)
            parts = np.empty((*nodal.shape[:2], *self.space.cell_dofs.shape))
            for rows, quadrature in self._batches:
                values = quadrature.values(nodal)
                local = np.zeros_like(values)
                for (row, column), derivative in derivatives.items():
                    local[row] += derivative[:, rows] * values[column]
                parts[:, :, rows] = self._in_cells(local, rows)
            return self._gathered(parts) - transport(changes)

        return rates

    def load(self, local: Array) -> Array:
        """From values (species, times, cells, points) to their integrals against the basis (times, n)."""
        return self._gathered(self._in_cells(local, slice(None)))

    def _in_cells(self, local: Array, rows: Array | slice) -> Array:
        """The first half of `load`, for some cells: (species, times, cells, functions)."""
        return (local * self._weights[:, None, rows]) @ self.space.quadrature.shape

    def _gathered(self, parts: Array) -> Array:
        return self.space.assembler.gather(parts).swapaxes(0, 1).reshape(parts.shape[1], -1) * self._free

    @cached_property
    def _weights(self) -> Array:
        """Of the quadrature points, with each species' room."""
        weights = self.space.quadrature.weights
        return (
            np.array([self.mass.weighed(name, weights) for name in self.names])
            if self.mass.has_rooms
            else weights[None]
        )

    def _given_in_batches(self, program: Program, times: Array) -> list[list[Any]]:
        whole = self.discrete.sources.given(program, self.space.quadrature, times)
        return [
            [values[..., rows, :] if _by_cell(values) else values for values in whole]
            for rows, _ in self._batches
        ]

    def transport_at(self, times: Array, transposed: bool = False) -> Rates:
        """A(t) w."""
        parts = [one.at(times, transposed) for one in self.transport]
        return lambda states: (
            np.hstack(
                [part(w) for part, w in zip(parts, self.unknowns.split(states).swapaxes(0, 1), strict=True)]
            )
            * self._free
        )

    def derivatives(self, times: Array, states: Array) -> Derivatives:
        """Of the rates of the amounts, with respect to the amounts."""
        given = self._given_in_batches(self.kinetics.derivative_program, times)
        densities = self.densities(times, states)
        batches = [
            self.kinetics.derivatives(known, densities[:, :, rows])
            for (rows, _), known in zip(self._batches, given, strict=True)
        ]
        joined = {
            pair: np.concatenate([batch[pair] for batch in batches], axis=-2) if _by_cell(first) else first
            for pair, first in batches[0].items()
        }
        found = self._with_undershoot(joined, times, densities)
        return {pair: self.mass.between(*pair, times, values) for pair, values in found.items()}

    def _with_undershoot(self, derivatives: Derivatives, times: Array, densities: Array) -> Derivatives:
        """The reactions do not see an undershoot, which only fades.

        One that does not fade keeps the derivatives at zero, which show whether its species could return.
        """
        below = densities < -_NOISE * densities.max(axis=(2, 3), keepdims=True)
        if not below.any():
            return derivatives
        given = self.discrete.sources.given(self.kinetics.loss_program, self.space.quadrature, times)
        own = np.array(self.kinetics.undershoot_rates(given, densities)) / np.where(below, densities, np.inf)
        return {
            (row, column): np.where(own[column] < 0, own[row] if row == column else 0, values)
            for (row, column), values in derivatives.items()
        }

    def fastest_rate(self, state: Array) -> float:
        """Of the reactions at t = 0, as a mean over the habitat."""
        derivatives = self.derivatives(np.zeros(1), state[None]).values()
        return max((float(np.abs(derivative).mean()) for derivative in derivatives), default=0)

    def jacobian(self, times: Array, shares: Array, local: Derivatives) -> Jacobian:
        """With the transport averaged over `times`."""
        return Jacobian(
            self.discrete, self._solvers, [one.mean(times, shares) for one in self.transport], local
        )

    def stage_solver(self, time: float, state: Array, size: float) -> StageSolver:
        return self.jacobian_at(time, state).stage_solver(size)

    def jacobian_at(self, time: float, state: Array) -> Jacobian:
        times, shape = np.array([time]), (1, *self.space.quadrature.weights.shape)
        derivatives = self.derivatives(times, state[None])
        local = {pair: np.broadcast_to(derivative, shape)[0] for pair, derivative in derivatives.items()}
        return self.jacobian(times, np.ones(1), local)

    def _by_species(self, states: Array) -> Array:
        return np.ascontiguousarray(self.unknowns.split(states).swapaxes(0, 1))
