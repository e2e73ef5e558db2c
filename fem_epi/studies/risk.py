"""Where and when cutting transmission lowers R0 most: the new infections, weighted by the adjoint."""

from dataclasses import replace

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.fem.history import Frame, History, period_times
from fem_epi.fem.schedule import interval_of
from fem_epi.results.fields import Fields
from fem_epi.results.risk import Risk
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.invasion.local import local_values
from fem_epi.solvers.invasion.mode import Mode
from fem_epi.solvers.invasion.principal import Principal
from fem_epi.solvers.invasion.time_grid import TimeGrid

_VALUES_AT_ONCE = 2_000_000
# Enough for a smooth curve.
_FEWEST_TIMES = 64


def risk_of(analysis: Analysis, name: str, tolerance: float) -> Risk:
    discrete, leverage = analysis.discrete, _Leverage(analysis.r0, max(tolerance**2, 1e-9))
    local_r0, period = np.full(discrete.space.size, analysis.r0.value), discrete.motion.period
    if not discrete.space.domain.is_well_mixed:
        local_r0 = local_values(analysis.linearised, discrete.space.nodal_quadrature)

    def frame(time: float) -> Frame:
        return replace(
            discrete.bare_frame(time), fields={"local_r0": local_r0, "leverage": leverage.at(time)}
        )

    history = History(
        discrete.space.layout, ("local_r0", "leverage"), period_times(period), frame, bool(period)
    )
    fields = Fields(discrete.space, history, f"{name}: risk through the seasons")
    return Risk(local_r0, leverage.by_place, leverage.times, leverage.by_season, fields, name)


class _Leverage:
    """Its mean over the habitat and the period is 1, or 0 if R0 is."""

    def __init__(self, principal: Principal, goal: float) -> None:
        """`goal` is for the squared errors of the eigenvectors."""
        self._principal, self._space = principal, principal.problem.discrete.space
        self._mode = Mode(principal.refined(goal).projected) if principal.search else None
        grid = self._mode.projected.grid if self._mode else principal.problem.first_grid
        grid = grid if principal.problem.discrete.motion.period else TimeGrid.single()
        while not grid.steady and len(grid.times) < _FEWEST_TIMES:
            grid = grid.split()
        self.times = grid.times
        self.by_place, self.by_season = np.zeros(self._space.size), np.zeros(len(grid.times))
        groups = 1 + len(grid.times) * self._space.size // _VALUES_AT_ONCE
        for chosen in np.array_split(np.arange(len(grid.times)), min(groups, len(grid.times))):
            values = self._at(grid.times[chosen])
            self.by_place += grid.weights[chosen] @ values / grid.span
            self.by_season[chosen] = values @ self._space.volumes / self._space.measure
        if principal.support is not None:
            self.by_place *= principal.support / principal.support.mean()

    def at(self, time: float) -> Array:
        """At the nodes."""
        period, support = self._principal.problem.discrete.motion.period, self._principal.support
        times, shares = np.array([time % period if period else 0.0]), np.ones(1)
        if self._principal.problem.discrete.floods:
            # A polynomial through a drying pool's densities swings, so the two nearest times are blended.
            near = interval_of(self.times, times[0]) + np.arange(2)
            share = np.interp(times[0], self.times[near], [0, 1])
            times, shares = self.times[near], np.array([1 - share, share])
        values = shares @ self._at(times)
        return values if support is None else values * support / support.mean()

    def _at(self, times: Array) -> Array:
        total = np.zeros((len(times), self._space.size))
        if self._mode is None:
            return total
        projected, nodes = self._mode.projected, self._space.nodal_quadrature
        for term in filter(lambda term: term.kind == "infection", projected.problem.terms):
            if self._principal.support is None and self._space.has_boxes:
                product = self._space.assembler.load(term.coefficient.sample(times)) / self._space.volumes
            elif self._principal.support is None:
                product = replace(term.coefficient, quadrature=nodes).sample(times)[..., 0]
            else:
                # Where nothing moves, every row holds the best node's rates.
                product = term.coefficient.sample(times, np.zeros(1, dtype=int))[..., 0]
            for field in (self._mode.factored(term.column), self._mode.factored(term.row, adjoint=True)):
                product = product * (projected.grid.interpolate(field.time, times) @ field.space.T)
            total += product
        return np.maximum(total, 0) * self._space.measure * projected.lam / projected.cycle.slope
