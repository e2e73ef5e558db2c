"""The free-boundary problem on the fixed interval [0, 1], as a system for the time stepper.

With x = left + L y and w = L^n u, the mesh's own velocity enters as a drift. The slope in the Stefan condition
comes from the weak form's row at the front, which converges at twice the element's order.
"""

import numpy as np
import scipy.sparse as sp

from fem_epi.arrays import Array
from fem_epi.fem.locate import sampling_matrix
from fem_epi.solvers.dynamics.radau import Norm, Rates, StageSolver
from fem_epi.solvers.dynamics.stage_solvers import ExactStages
from fem_epi.solvers.dynamics.system import relative_norm
from fem_epi.solvers.front.medium import Medium, line_space


class Stefan:
    """A state holds w on the free nodes, then the fronts' positions, then their speeds."""

    def __init__(self, medium: Medium, mu: float, cells: int) -> None:
        self.medium, self.mu, self.cells = medium, mu, cells
        self.space = space = line_space(0, 1, cells, medium.order, medium.radial)
        self._fronts = np.array([cells] if medium.radial else [0, cells])
        self._outward = np.where(self._fronts > 0, 1.0, -1.0)
        self._free = np.setdiff1d(np.arange(space.size), self._fronts)
        self._size, self._count = len(self._free), len(self._fronts)
        self._shares = space.mass.diagonal()[self._free] / space.mass.diagonal().sum()
        self._y = space.interior.points[0]
        # Extrapolates from the first and the last cell's quadrature points to the ends.
        within = self._y[0] * cells
        self._to_ends = np.vander([0.0, 1.0], len(within)) @ np.linalg.inv(np.vander(within))
        identity, nothing = sp.eye_array(self._count), sp.csr_array((self._count, self._count))
        self._mass = sp.block_array(
            [
                [space.mass[self._free][:, self._free], None, None],
                [None, identity, None],
                [space.mass[self._fronts][:, self._free], None, nothing],
            ],
            format="csr",
        )

    def pack(self, w: Array, left: float, right: float, speeds: Array | None = None) -> Array:
        ends = [left, right][-self._count :]
        return np.concatenate([w[self._free], ends, np.zeros(self._count) if speeds is None else speeds])

    def ends(self, states: Array) -> tuple[Array, Array]:
        return self._pair(states[..., self._size : -self._count])

    def populations(self, states: Array) -> Array:
        w = np.zeros((*states.shape[:-1], self.space.size))
        w[..., self._free] = states[..., : self._size]
        return w

    def density(self, state: Array) -> Array:
        left, right = self.ends(state)
        return self.populations(state) / (right - left) ** (self.space.radial + 1)

    def doubled(self, state: Array) -> tuple["Stefan", Array]:
        finer = Stefan(self.medium, self.mu, 2 * self.cells)
        w = sampling_matrix(self.space, finer.space.nodes)[0] @ self.populations(state)
        return finer, np.concatenate([w[finer._free], state[self._size :]])

    def with_consistent_speeds(self, time: float, state: Array) -> Array:
        """The speeds that the Stefan condition gives for this w: Newton's method on a vanishing step."""
        left, right = self.ends(state)
        diffusion = self._terms(np.array([time]), state[None])[2].max()
        solver = self.stage_solver(time, state, 1e-9 * ((right - left) / self.cells) ** 2 / diffusion)
        state = state.copy()
        for _ in range(2):
            state[-self._count :] += solver.real(self.rates_at(np.array([time]))(state[None])[0])[
                -self._count :
            ]
        return state

    def mass(self, states: Array) -> Array:
        return (self._mass @ states.T).T

    def norm(self, start: Array, end: Array) -> Norm:
        size, (left, right) = self._size, self.ends(start)
        of_density = relative_norm(start[None, :size], end[None, :size], self._shares)
        return lambda change: max(
            of_density(change[..., :size]),
            float(np.abs(change[..., size : -self._count]).max() / (right - left)),
        )

    def rates_at(self, times: Array) -> Rates:
        return lambda states: self._rates(times, states)

    def _rates(self, times: Array, states: Array) -> Array:
        assembler, w, speeds = self.space.assembler, self.populations(states), states[:, -self._count :]
        values, rate, diffusion, drift, length = self._terms(times, states)
        volume = length ** (self.space.radial + 1)
        flux = diffusion / length**2 * assembler.slope(w, 0) - drift / length * values
        rows = assembler.load(volume * rate) - assembler.flux_load(flux, 0)
        at_ends = np.column_stack([diffusion[:, 0] @ self._to_ends[0], diffusion[:, -1] @ self._to_ends[1]])
        outflow = self._outward * at_ends[:, -self._count :] * (volume / length)[:, 0] * speeds / self.mu
        return np.hstack([rows[:, self._free], speeds, rows[:, self._fronts] - outflow])

    def _terms(self, times: Array, states: Array) -> tuple[Array, Array, Array, Array, Array]:
        """At the quadrature points: w, f, the diffusion, and the drift relative to the mesh. Then the length."""
        sites, kinetics = self.space.interior, self.medium.kinetics
        positions, length = self._positions(states)
        values = sites.values(self.populations(states))
        given = self.medium.given(kinetics.rate_program, sites, positions, times)
        rate, diffusion, drift = kinetics.rates(given, [values / length ** (self.space.radial + 1)])
        slow, fast = (speed[:, None, None] for speed in self._pair(states[:, -self._count :]))
        zero = np.zeros(values.shape)
        return values, rate + zero, diffusion + zero, drift - slow - (fast - slow) * self._y, length

    def stage_solver(self, time: float, state: Array, size: float) -> StageSolver:
        assembler, kinetics, times = self.space.assembler, self.medium.kinetics, np.array([time])
        values, _, diffusion, drift, length = (term[0] for term in self._terms(times, state[None]))
        given = self.medium.given(
            kinetics.slope_program, self.space.interior, self._positions(state[None])[0], times
        )
        slopes = kinetics.slopes(given, [values[None] / length ** (self.space.radial + 1)])
        slope = np.broadcast_to(slopes.get((0, 0), 0.0), (1, *values.shape))[0]
        matrix = (
            assembler.mass(slope)
            - assembler.stiffness(diffusion / length**2)
            - assembler.drift(drift / length, 0)
        )
        matrix = matrix[:, self._free]
        on_density = sp.vstack(
            [matrix[self._free], sp.csr_array((self._count, self._size)), matrix[self._fronts]]
        )
        # The few columns for the fronts come from differences. The rates are linear in the speeds.
        nudges = np.repeat([1e-7 * length.item(), np.abs(state[-self._count :]).max() + 1e-100], self._count)
        nudged = np.tile(state, (len(nudges) + 1, 1))
        nudges[self._count :] += self.mu * values.max() / length.item() ** (self.space.radial + 2)
        nudged[1:, self._size :] += np.diag(nudges)
        rates = self._rates(np.repeat(times, len(nudged)), nudged)
        on_fronts = sp.csr_array(((rates[1:] - rates[0]) / nudges[:, None]).T)
        return ExactStages(self._mass, sp.hstack([on_density, on_fronts]), size)

    def _positions(self, states: Array) -> tuple[Array, Array]:
        left, right = (end[:, None, None] for end in self.ends(states))
        return left + (right - left) * self._y, right - left

    def _pair(self, values: Array) -> tuple[Array, Array]:
        """The left and right values. A radial problem's left end is the centre, at rest."""
        return values[..., 0] * (self._count - 1), values[..., -1]
