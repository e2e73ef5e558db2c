"""Follows the fronts through time, and decides between spreading and vanishing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from fem_epi import progress
from fem_epi.arrays import Array
from fem_epi.errors import InputError, SolverError
from fem_epi.solvers.dynamics.radau import Step
from fem_epi.solvers.dynamics.stepper import Schedule, Stepper
from fem_epi.solvers.dynamics.system import schedule_for
from fem_epi.solvers.front.line import Line
from fem_epi.solvers.front.medium import Medium
from fem_epi.solvers.front.region import region_r0
from fem_epi.solvers.front.stefan import Stefan
from fem_epi.solvers.front.vanishing import can_prove_vanishing, must_vanish

# Cells may stretch to this multiple of the size wanted before they are halved.
_STRETCH = 2.0


@dataclass(frozen=True, eq=False)
class Snapshot:
    time: float
    system: Stefan
    state: Array

    @property
    def ends(self) -> tuple[float, float]:
        left, right = self.system.ends(self.state)
        return float(left), float(right)

    @property
    def density(self) -> Array:
        return self.system.density(self.state)

    @property
    def peak(self) -> float:
        return self.system.line.peak(self.density)

    def outcome(self) -> str:
        medium = self.system.medium
        if region_r0(medium, *self.ends) >= 1:
            return "spreading"
        with np.errstate(over="ignore"):
            return (
                "vanishing"
                if can_prove_vanishing(medium) and must_vanish(self.system, self.state)
                else "undecided"
            )


class Outbreak:
    """A `rough` one has half the cells and ten times the tolerance. It shows the error of the other."""

    def __init__(self, medium: Medium, until: float, rough: bool = False) -> None:
        self.medium, self.until = medium, until
        self._coarsening, self._tolerance = 1 + rough, medium.setup.tolerance * (10 if rough else 1)
        longest = medium.longest_cell(medium.setup.space.interior, medium.setup.sample_times(32))
        self._cells = max(medium.starting_cells, int(np.ceil(np.ptp(medium.ends) / longest)))
        whole = np.array([0, until])
        self._schedule = (
            Schedule(whole, whole)
            if medium.is_steady
            else schedule_for(
                medium.setup_on(Line(*medium.ends, self._cells, medium.order, medium.radial)), until
            )
        )

    def start(self, mu: float) -> Snapshot:
        system = Stefan(self.medium, mu, self._cells // self._coarsening)
        state = system.initial_state()
        if not system.populations(state).any():
            raise InputError(
                f"initial.{self.medium.species.name}: a front needs some infected to start from. "
                "Give them under [initial]."
            )
        return Snapshot(0.0, system, state)

    def steps(self, start: Snapshot, end: float) -> Iterator[tuple[Stefan, Step]]:
        time, system, state = start.time, start.system, start.state
        size = system.cell_time(time, state)
        while True:
            state = system.with_consistent_speeds(time, state)
            try:
                for step in Stepper(system, self._tolerance).march(state, self._schedule, time, end, size):
                    yield system, step
                    time, state, size = step.end_time, step.end, step.size
                    if self._is_stretched(system, step) and time < end * (1 - 1e-9):
                        break
                else:
                    return
            except SolverError:
                self._check_ahead(Snapshot(time, system, state))
                raise
            system, state = system.doubled(state)

    def advance(self, snapshot: Snapshot, time: float) -> Snapshot:
        for system, step in self.steps(snapshot, time):
            snapshot = Snapshot(time, system, step.end)
        return snapshot

    def _is_stretched(self, system: Stefan, step: Step) -> bool:
        medium, (left, right) = self.medium, system.ends(step.end)
        longest = min(
            _STRETCH * medium.spacing, medium.longest_cell(system.sites(step.end), step.stage_times[-1:])
        )
        return bool(right - left > self._coarsening * longest * system.line.cells)

    def _check_ahead(self, snapshot: Snapshot) -> None:
        """Names a coefficient that is not valid just beyond the fronts."""
        left, right = snapshot.ends
        sites = self.medium.line(left - 0.01 * (right - left), right + 0.01 * (right - left)).interior
        times = np.array([1.001 * snapshot.time])
        self.medium.transport(sites, times)
        self.medium.slopes_at_zero(sites, times)


class Course:
    """One run. `snapshots` fills as `run` goes, so that a run that stops keeps what it had."""

    def __init__(self, outbreak: Outbreak, mu: float) -> None:
        self._outbreak, self._start = outbreak, outbreak.start(mu)
        self.snapshots: list[Snapshot] = []
        # For each step: its start, its size, and the polynomial of the fronts.
        self._path: list[tuple[float, float, Array]] = []

    def run(self, times: Array, task: str) -> None:
        pending = list(times[::-1])
        for system, step in self._outbreak.steps(self._start, times[-1]):
            progress.report(task, step.end_time / times[-1])
            self._path.append((step.time, step.size, np.array(system.ends(step.polynomial)).T))
            while pending and pending[-1] <= step.end_time + 1e-10 * times[-1]:
                self.snapshots.append(Snapshot(float(pending[-1]), system, step.at(pending.pop())))

    def at(self, time: float) -> Snapshot:
        """Between two snapshots, the solver steps on from the earlier one."""
        slack = 1e-9 * self._outbreak.until
        earlier = next((one for one in reversed(self.snapshots) if one.time <= time + slack), self._start)
        return (
            self._outbreak.advance(earlier, time)
            if time > earlier.time + slack
            else replace(earlier, time=time)
        )

    def crossing_time(self) -> float | None:
        """When R0 reaches 1. It only rises, since the region only grows."""
        starts = [step[0] for step in self._path]

        def excess(time: float) -> float:
            start, size, polynomial = self._path[int(np.searchsorted(starts, time, side="right")) - 1]
            ends = ((time - start) / size) ** np.arange(4) @ polynomial
            return min(region_r0(self._outbreak.medium, *ends), 2) - 1

        if excess(0) >= 0:
            return 0.0
        end = self.snapshots[-1].time
        return float(brentq(excess, 0, end, xtol=1e-300, rtol=1e-7)) if excess(end) >= 0 else None
