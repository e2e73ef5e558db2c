"""R0 and its gradient, as functions of the effort. That is a share of its range at each window and place."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.errors import holding_warnings
from fem_epi.fem.coefficient import Coefficient
from fem_epi.fem.effort import Effort, vertices
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.invasion.mode import Mode
from fem_epi.solvers.invasion.principal import Workspace
from fem_epi.studies.control.setting import Setting
from fem_epi.studies.sensitivity.flooding import influence_of
from fem_epi.studies.sensitivity.influence import Lever

# Derivatives are taken this far inside the range, since sqrt(c) has none at its end.
_INSIDE = 1e-6
_STEP = 2e-3
# Each effort has new matrices, so a direction that is kept must be projected anew.
_THINNING = 0.1


def has_adjoint(setting: Setting, sample: Analysis) -> bool:
    """Whether levers cover all that the effort acts on. If not, each share needs a solve of its own."""
    supplies = [one for sources in sample.discrete.boundary_sources.values() for one in sources.coefficients]
    if any(one.expression.has(setting.dial) for one in supplies):
        return False
    if stages := sample.discrete.equations.stages:
        # The adjoint of a stage's total does not know the ages within it.
        inside = [one for one in sample.linearised.terms if one.row in stages and not one.enters]
        acts_inside = any(one.coefficient.expression.has(setting.dial) for one in inside)
        return not (acts_inside or setting.pulse_times or setting.acts_on_hosts(sample))
    if sample.discrete.floods and sample.discrete.equations.pulses and setting.acts_on_hosts(sample):
        return False
    is_at_a_point = sample.r0.support is not None and not sample.discrete.space.domain.is_well_mixed
    return not (is_at_a_point and setting.acts_on_hosts(sample))


class Objective:
    def __init__(self, setting: Setting, edges: Array, in_space: bool, tolerance: float) -> None:
        space = setting.discrete.space
        self._setting, self._edges, self._tolerance = setting, edges, tolerance
        self._points = vertices(space)[:, : None if in_space else 1]
        volumes = space.volumes @ space.from_vertices if in_space else np.ones(1)
        # What each entry adds to the mean.
        self.costs = np.outer(np.diff(edges) / edges[-1], volumes / volumes.sum())
        self._last: Analysis | None = None

    def effort(self, shares: Array) -> Effort:
        return Effort(self._points, self._edges, self._setting.level(shares))

    def shares_of(self, effort: Effort) -> Array:
        """For an effort at the same places, whose windows are no shorter than these."""
        levels = effort.levels[effort.windows((self._edges[:-1] + self._edges[1:]) / 2)]
        return (levels - self._setting.low) / (self._setting.high - self._setting.low)

    def solved(self, shares: Array, tolerance: float, to_beat: float = np.inf) -> Analysis:
        """It starts from what the last solve left."""
        discrete, last = (
            replace(self._setting.with_effort(self.effort(shares)), tolerance=tolerance),
            self._last,
        )
        if last is None:
            analysis = Analysis(discrete, Workspace(thinning=_THINNING))
        else:
            changing = [
                term
                for term in last.linearised.terms + last.linearised.events
                if self._changes(term.coefficient)
            ]
            analysis = Analysis(discrete, last.workspace.without(changing), last.background)
            if not self._setting.acts_on_hosts(last) and last.discrete.tolerance <= tolerance:
                analysis.background = last.background
        analysis.workspace.useless_from = to_beat
        with progress.listening(None):
            _ = analysis.r0
        self._last = analysis
        return analysis

    def __call__(self, shares: Array, to_beat: float = np.inf) -> tuple[float, Array]:
        """Unless R0 is below `to_beat`, both may be a lesser hot spot's. Its plane lies below R0 too."""
        with holding_warnings(), progress.listening(None):
            analysis, gradient = self.solved(shares, self._tolerance, to_beat), np.zeros(shares.shape)
            if analysis.r0.search is None:
                return 0.0, gradient
            if not has_adjoint(self._setting, analysis):
                return analysis.r0.value, self._differences(shares)
            mode = Mode(analysis.r0.search.projected)
            influence = influence_of(analysis, mode, self._tolerance)
            inner = self.effort(np.clip(shares, _INSIDE, 1 - _INSIDE))
            levers = (
                influence.of_infected(mode.projected.problem),
                influence.of_hosts(analysis.discrete, self._holds_dial),
            )
            for lever in filter(lambda one: self._holds_dial(one.coefficient), chain(*levers)):
                for window, part in self._by_window(lever, inner):
                    gradient[window] += part
        return analysis.r0.value, gradient * (self._setting.high - self._setting.low)

    def _differences(self, shares: Array) -> Array:
        tolerance, steps = min(self._tolerance, _STEP**2 / 10), np.where(shares < 0.5, _STEP, -_STEP)
        here = self.solved(shares, tolerance).r0.value
        moved = (shares + steps * one.reshape(shares.shape) for one in np.eye(shares.size))
        return (
            np.reshape([self.solved(one, tolerance).r0.value - here for one in moved], shares.shape) / steps
        )

    def _holds_dial(self, coefficient: Coefficient) -> bool:
        return self._setting.dial in coefficient.expression.free_symbols

    def _changes(self, coefficient: Coefficient) -> bool:
        return self._holds_dial(coefficient) or bool(coefficient.program.species)

    def _by_window(self, lever: Lever, effort: Effort) -> Iterator[tuple[int, Array]]:
        coefficient, dial, space = lever.coefficient, self._setting.dial, self._setting.discrete.space
        sources = coefficient.sources.adding({dial: effort})
        slope = replace(
            coefficient, expression=coefficient.expression.diff(dial), sources=sources, if_negative=""
        )
        changes, windows = lever.weights() * slope.sample(lever.times), effort.windows(lever.times)
        for window in np.unique(windows):
            change = changes[windows == window].sum(axis=0)
            is_even = self._points.shape[1] == 1
            yield (
                window,
                change.sum()
                if is_even
                else coefficient.quadrature.to_nodes(change, space.size) @ space.from_vertices,
            )
