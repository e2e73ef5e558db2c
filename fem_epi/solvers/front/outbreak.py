"""Follows the fronts through time, and decides between spreading and vanishing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from fem_epi import progress
from fem_epi.arrays import Array
from fem_epi.errors import InputError, SolverError, warn
from fem_epi.fem.checks import require_disease_free_state, require_positive_infection
from fem_epi.fem.conditions import Condition
from fem_epi.solvers.dynamics.radau import Step
from fem_epi.solvers.dynamics.stepper import Schedule, Stepper
from fem_epi.solvers.dynamics.system import ReactionDiffusion, schedule_for
from fem_epi.solvers.front.medium import Medium
from fem_epi.solvers.front.region import region_r0
from fem_epi.solvers.front.stefan import Stefan
from fem_epi.solvers.front.vanishing import must_vanish

# Cells may stretch to this multiple of their starting size before they are halved.
_STRETCH = 2.0
_STEPS_BETWEEN_VERDICTS = 8
_MOST_STEPS_TO_VERDICT = 4000
_MU_DOUBLINGS = 14


@dataclass(frozen=True, eq=False)
class Snapshot:
    time: float
    system: Stefan
    state: Array

    @property
    def ends(self) -> tuple[float, float]:
        left, right = self.system.ends(self.state)
        return float(left), float(right)


class Outbreak:
    def __init__(self, medium: Medium) -> None:
        self.medium = medium
        setup, name = medium.setup, medium.species.name
        require_disease_free_state(setup)
        require_positive_infection(setup, setup.sample_times(16))
        diffusion = medium.sample(medium.species.diffusion, setup.space.interior, np.zeros(1), "diffusion")
        if not diffusion.min() > 0:
            raise InputError(
                f"{medium.species.label('diffusion')}: must be positive, since it drives the fronts."
            )
        held = replace(setup, conditions={name: {"front": Condition(held=True)}})
        self._density = ReactionDiffusion(held).initial_state()
        if not self._density.any():
            raise InputError(
                f"initial.{name}: a front needs some infected to start from. Give them under [initial]."
            )
        self._ends = float(setup.space.nodes.min()), float(setup.space.nodes.max())
        self._diffusion_time = float(np.ptp(self._ends) ** 2 / diffusion.max())

    def steps(self, mu: float, until: float) -> Iterator[tuple[Stefan, Step]]:
        medium, (left, right) = self.medium, self._ends
        schedule = Schedule(np.array([0, until]), np.array([0, until]))
        schedule = schedule if medium.is_steady else schedule_for(medium.setup, until)
        system = Stefan(medium, mu, len(medium.setup.space.interior))
        state = system.pack(self._density * (right - left) ** (medium.radial + 1), left, right)
        time, size = 0.0, min(until, 1e-5 * self._diffusion_time)
        while True:
            state = system.with_consistent_speeds(time, state)
            for step in Stepper(system, medium.setup.tolerance).march(state, schedule, time, until, size):
                yield system, step
                left, right = system.ends(step.end)
                if right - left > _STRETCH * medium.spacing * system.cells and step.end_time < until * (
                    1 - 1e-9
                ):
                    (system, state), time, size = system.doubled(step.end), step.end_time, step.size
                    break
            else:
                return

    def follow(self, mu: float, times: Array) -> tuple[list[Snapshot], Array, float | None]:
        """The state and R0 at each of `times`, and the time at which R0 passes 1."""
        pending, snapshots, steps = list(times[::-1]), [], []
        for system, step in self.steps(mu, times[-1]):
            progress.report("moving the fronts", step.end_time / times[-1])
            steps.append((step.time, step.size, np.array(system.ends(step.polynomial)).T))
            while pending and pending[-1] <= step.end_time + 1e-10 * times[-1]:
                snapshots.append(Snapshot(pending[-1], system, step.at(pending.pop())))
        r0 = np.array([region_r0(self.medium, *snapshot.ends) for snapshot in snapshots])
        last = snapshots[-1].system.density(snapshots[-1].state)
        if last.min() < -0.01 * last.max():
            warn(
                "the density oscillates below zero: the mesh is too coarse for the fronts. Lower domain.size."
            )
        return snapshots, r0, self._crossing(steps, times[-1]) if r0[-1] >= 1 else None

    def _crossing(self, steps: list[tuple[float, float, Array]], until: float) -> float:
        starts = [step[0] for step in steps]

        def excess(time: float) -> float:
            start, size, polynomial = steps[int(np.searchsorted(starts, time, side="right")) - 1]
            return region_r0(self.medium, *((time - start) / size) ** np.arange(4) @ polynomial) - 1

        return 0.0 if excess(0) >= 0 else float(brentq(excess, 0, until, xtol=1e-300, rtol=1e-7))

    def spreads(self, mu: float) -> bool | None:
        """Runs until the outcome is certain. None if it stays undecided."""
        period = self.medium.setup.motion.period
        until = 1e6 * self._diffusion_time if self.medium.is_steady or not period else 200 * period
        for count, (system, step) in enumerate(self.steps(mu, until), start=1):
            if count % _STEPS_BETWEEN_VERDICTS == 0:
                if region_r0(self.medium, *map(float, system.ends(step.end))) >= 1:
                    return True
                if must_vanish(system, step.end):
                    return False
            if count > _MOST_STEPS_TO_VERDICT:
                break
        return None

    def critical_mu(self, guess: float) -> tuple[float, float]:
        """μ*, and the half-width of the interval known to hold it. The outcome is monotone in μ."""
        start = region_r0(self.medium, *self._ends)
        if np.isnan(start):
            raise InputError("the coefficients change in time, so the critical mu needs motion.period.")
        if start >= 1:
            return 0.0, 0.0
        low, high, mu = 0.0, np.inf, guess
        while not high - low <= 100 * self.medium.setup.tolerance * low:
            progress.report("critical mu")
            outcome = self.spreads(mu)
            if outcome is None or not 2.0**-_MU_DOUBLINGS < mu / guess < 2.0**_MU_DOUBLINGS:
                known = [f"vanishes at mu = {low:.6g}"] * bool(low) + [f"spreads at mu = {high:.6g}"] * (
                    high < np.inf
                )
                raise SolverError(
                    f"no critical mu was found: the outbreak {' and '.join(known) or 'stays undecided'}."
                )
            low, high = (low, mu) if outcome else (mu, high)
            mu = 4 * low if high == np.inf else high / 4 if low == 0 else (low * high) ** 0.5
        return (low + high) / 2, (high - low) / 2
