"""The monotone iteration from upper and lower solutions (Tarboush & Zhang 2020; Zhou, Zhang & Ling).

Each iterate solves the linear problem w' + A w + K w = K v + f(v) from w(0) = v(T), where v is the one before.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fem_epi import progress
from fem_epi.arrays import Array
from fem_epi.errors import InputError, SolverError
from fem_epi.solvers.dynamics.orbit import Orbit
from fem_epi.solvers.dynamics.radau import collocate
from fem_epi.solvers.dynamics.stage_solvers import Jacobian
from fem_epi.solvers.dynamics.system import ReactionDiffusion

_MOST_ITERATIONS = 20_000
_FEWEST_STEPS = 12
_LOWER_START = 0.01


@dataclass(frozen=True)
class Bracket:
    # After each iteration: the largest distance between the iterates, over the size of the state.
    gaps: Array
    # At t = 0.
    lower: Array
    upper: Array


def require_cooperative(system: ReactionDiffusion, times: Array, states: Array) -> None:
    """No species may slow another's growth, anywhere between zero and `states`."""
    for shares in product((0.02, 1.0), repeat=min(len(system.names), 4)):
        scaled = system.split(states) * np.resize(shares, len(system.names))[:, None]
        for (row, column), slope in system.slopes(times, scaled.reshape(states.shape)).items():
            if row != column and np.min(slope) < -1e-9 * np.abs(slope).max():
                raise InputError(
                    f"the monotone iteration needs a cooperative model, and here more {system.names[column]} lowers "
                    f"the growth of {system.names[row]}, so upper and lower solutions would not stay in order. "
                    "The periodic state can be found without the bracket."
                )


def close_bracket(orbit: Orbit, tolerance: float) -> Bracket:
    """Squeeze the periodic `orbit` between a small multiple of itself and a constant upper solution."""
    orbit = orbit.with_stops(np.linspace(0, orbit.period, _FEWEST_STEPS + 1))
    system = orbit.system
    state = np.array([step.stages for step in orbit.steps])
    for step in orbit.steps:
        require_cooperative(system, step.stage_times, step.stages)
    if len(orbit.conserved):
        raise InputError(
            "the monotone iteration does not apply: each total population has its own periodic state."
        )
    iteration = _Iteration(orbit, 1e-3 * tolerance)
    lower, upper = _LOWER_START * state, iteration.upper_solution(state)
    sizes = np.repeat(
        np.where(orbit.peaks > 0, orbit.peaks, system.split(upper).max(axis=(0, 1, 3))), system.space.size
    )
    gaps = [float(((upper - lower) / sizes).max())]
    while gaps[-1] > tolerance:
        if len(gaps) > _MOST_ITERATIONS or (len(gaps) > 400 and gaps[-1] > 0.999 * gaps[-200]):
            raise SolverError(
                f"the bracket did not close: its gap is still {gaps[-1]:.2g} after {len(gaps) - 1} iterations. "
                "There may be more than one periodic state."
            )
        if len(gaps) % 10 == 1:
            iteration.choose_shifts(lower, upper)
        lower, upper = (
            iteration.advance(lower, upper, np.minimum),
            iteration.advance(upper, lower, np.maximum),
        )
        gaps.append(float((np.abs(upper - lower) / sizes).max()))
        progress.report("closing the bracket", np.log(gaps[0] / gaps[-1]) / np.log(gaps[0] / tolerance))
    if (np.abs(upper - state) / sizes).max() > 10 * tolerance:
        raise SolverError(
            "the bracket closed on another state than the periodic one found: there is more than one."
        )
    return Bracket(np.array(gaps), lower[-1, -1], upper[-1, -1])


class _Iteration:
    """An iterate holds the stages of every step: (steps, 3, n)."""

    def __init__(self, orbit: Orbit, accuracy: float) -> None:
        self._system = system = orbit.system
        self._steps, self._accuracy = orbit.steps, accuracy
        program, sites = system.kinetics.rate_program, system.space.interior
        self._given = [system.setup.setting.given(program, sites, step.stage_times) for step in self._steps]
        self._transport = [system.transport_at(step.stage_times) for step in self._steps]
        self._shifts = np.full(len(system.names), np.inf)

    def upper_solution(self, state: Array) -> Array:
        """Constants in w at which nothing grows. Drift piles a constant up, so there a multiple of `state` serves."""
        system = self._system
        if state.any() and any(species.drifts for species in system.setup.equations.species.values()):
            return 2 * state
        levels = np.where(state.any(), system.split(state).max(axis=(0, 1, 3)), 1.0)
        for _ in range(200):
            constant = np.broadcast_to(np.repeat(levels, system.space.size), state.shape)
            rates = [self._rates(k, stages, 0 * stages, np.maximum) for k, stages in enumerate(constant)]
            growing = np.max(rates, axis=(0, 2, 3, 4)) > 0
            if not growing.any():
                return constant * system.setup.free_nodes
            levels = np.where(growing, 1.2 * levels, levels)
        return 2 * state if state.any() else constant * system.setup.free_nodes

    def choose_shifts(self, lower: Array, upper: Array) -> None:
        """K must make K v + f(v) rise with v inside the bracket. The smaller it is, the faster the gap closes."""
        system, shifts = self._system, np.zeros(len(self._shifts))
        for step, low, high in zip(self._steps, lower, upper, strict=True):
            for stages in (low, high):
                for (row, column), slope in system.slopes(step.stage_times, stages).items():
                    shifts[row] = max(shifts[row], -np.min(slope)) if row == column else shifts[row]
        if (shifts > 0.8 * self._shifts).all() and (shifts <= self._shifts).all():
            return
        self._shifts = 1.02 * shifts
        local = {(index, index): np.array(-shift) for index, shift in enumerate(self._shifts)}
        self._solvers = [
            Jacobian(
                system.setup, system.mean_transport(step.stage_times, np.full(3, 1 / 3)), local
            ).stage_solver(step.size)
            for step in self._steps
        ]

    def advance(self, iterate: Array, opposite: Array, extreme: np.ufunc) -> Array:
        system, start, following = self._system, iterate[-1, -1], np.empty_like(iterate)
        shifts = np.repeat(self._shifts, system.space.size)
        for k, step in enumerate(self._steps):
            volume = system.volume_factor(step.stage_times)[:, None]
            reactions = volume * system.load(self._rates(k, iterate[k], opposite[k], extreme))

            def rates(stages: Array, k: int = k, reactions: Array = reactions) -> Array:
                return reactions + system.mass(shifts * (iterate[k] - stages)) - self._transport[k](stages)

            guess = iterate[k] - start
            increments, _ = collocate(
                system, rates, self._solvers[k], start, step.size, guess, self._accuracy, True
            )
            if increments is None:
                raise SolverError(f"the monotone iteration did not converge at t = {step.time:.6g}.")
            following[k] = start + increments
            start = following[k, -1]
        return following

    def _rates(self, k: int, stages: Array, opposite: Array, extreme: np.ufunc) -> Array:
        """Each species' rate with the others at whichever bound is the more extreme.

        Where the model is cooperative this is just its rate. An upper solution may lie past a capacity, where
        it is not.
        """
        system, times = self._system, self._steps[k].stage_times
        own, other = system.densities(times, stages), system.densities(times, opposite)
        rates = np.array(
            [np.broadcast_to(rate, own.shape[1:]) for rate in system.kinetics.rates(self._given[k], own)]
        )
        for index in range(len(own)) if len(own) > 1 else ():
            mixed = [*other[:index], own[index], *other[index + 1 :]]
            rates[index] = extreme(rates[index], system.kinetics.rates(self._given[k], mixed)[index])
        return rates
