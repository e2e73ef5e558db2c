"""The questions that one problem answers, each solved once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.errors import warn
from fem_epi.fem.ages import error_of_ages, with_more_ages
from fem_epi.fem.checks import imported_infection, require_disease_free_state, require_periodic
from fem_epi.fem.discretisation import Discretisation
from fem_epi.model.linearisation import Entry, linearise, needed_densities, stay_empty
from fem_epi.model.symbols import densities
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.principal import Principal, Workspace, principal

if TYPE_CHECKING:
    from fem_epi.solvers.dynamics.background import Background
    from fem_epi.solvers.dynamics.bracket import Bracket
    from fem_epi.solvers.dynamics.orbit import Orbit
    from fem_epi.solvers.dynamics.sketch import Sketch

# The share of the tolerance that goes to the disease-free state, where R0 depends on it.
_BACKGROUND_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class PeriodicSolution:
    endemic: bool
    # Of the species that are not zero. None if all are.
    orbit: "Orbit | None"
    multiplier: float
    multiplier_error: float

    def amounts(self, discrete: Discretisation, time: float) -> dict[str, Array]:
        found = self.orbit.system.unknowns.named(self.orbit.at(time)) if self.orbit else {}
        return {name: found.get(name, np.zeros(discrete.space.size)) for name in discrete.equations.species}


class Analysis:
    def __init__(
        self, discrete: Discretisation, workspace: Workspace | None = None, near: "Background | None" = None
    ) -> None:
        """`workspace` and `near` come from a neighbouring problem on the same mesh."""
        self.discrete, self.workspace, self._near = discrete, workspace or Workspace(), near

    def loosened(self, tolerance: float) -> "Analysis":
        """The same R0 and sketch, with a wider tolerance for whatever is asked next."""
        twin = Analysis(replace(self.discrete, tolerance=tolerance), self.workspace.fork(), self.background)
        twin.r0, twin.sketch = self.r0, self.sketch
        return twin

    @cached_property
    def _entries(self) -> list[Entry]:
        require_periodic(self.discrete)
        require_disease_free_state(self.discrete)
        return linearise(self.discrete.equations, self.discrete.present)

    @cached_property
    def background(self) -> "Background | None":
        """The disease-free state, if the linearisation depends on it."""
        discrete = self.discrete
        needed = needed_densities(self._entries)
        if not needed:
            return None
        from fem_epi.solvers.dynamics.periodic import background

        irrelevant = frozenset(discrete.equations.uninfected) - self.hosts
        found = background(discrete, irrelevant, discrete.tolerance * _BACKGROUND_SHARE, self._near)
        names = found.orbit.system.names
        if not any(found.orbit.peaks[names.index(name)] for name in needed):
            warn(
                f"R0 depends on the disease-free state of {', '.join(sorted(needed))}, which dies out even "
                "without the disease. If it should not, check its births and its boundary conditions."
            )
        return found

    @cached_property
    def hosts(self) -> set[str]:
        """The uninfected species that R0 depends on. A count of deaths is not among them."""
        equations, needed = self.discrete.equations, needed_densities(self._entries)
        empty = stay_empty(equations, self.discrete.present)
        changes = equations.without({*equations.infected, *empty}).changes
        while more := {name for one in needed for name in densities(changes[one])} - needed:
            needed = needed | more
        return needed

    @cached_property
    def linearised(self) -> Linearised:
        discrete = self.discrete
        if self.background is not None:
            discrete = replace(
                discrete.around(self.background), tolerance=(1 - _BACKGROUND_SHARE) * discrete.tolerance
            )
        return Linearised.of(discrete, self._entries, self.workspace.expansions)

    @cached_property
    def r0(self) -> Principal:
        found = self._principal(None)
        if not any("infection" in one.written for one in self.discrete.equations.species.values()):
            warn("R0 is 0 because no species has an `infection`. Move the new infections there.")
        share = 0 if self.background is None else _BACKGROUND_SHARE
        return replace(found, error=found.error + share * self.discrete.tolerance)

    def _principal(self, lam: float | None) -> Principal:
        """Where the stages are kept as moments, a second solve with more of them tells the error."""
        discrete, found = self.discrete, principal(self.linearised, lam, self.workspace)
        if not discrete.equations.stage_of or found.search is None:
            return found
        closer = principal(Analysis(with_more_ages(discrete)).linearised, lam)
        change = abs(closer.value - found.value) / found.search.projected.unit - found.error - closer.error
        what = "R0" if lam is None else "the growth rate"
        return replace(found, error=found.error + error_of_ages(discrete, max(change, 0), what))

    @cached_property
    def growth(self) -> Principal:
        return self._principal(1.0)

    @cached_property
    def periodic(self) -> PeriodicSolution:
        from fem_epi.solvers.dynamics.periodic import recovered_orbit, stable

        discrete, period = self.discrete, self.discrete.motion.period or 1
        if imported_infection(discrete):
            require_periodic(discrete)
            return self._endemic()
        if abs(self.r0.value - 1) <= self.r0.error:
            warn("R0 is within its error of 1, so an endemic state cannot be told from the disease-free one.")
        elif self.r0.value > 1:
            return self._endemic()
        if not discrete.equations.uninfected:
            return PeriodicSolution(False, None, *_multiplier(self.growth, period))
        # Species that stay empty are kept: a disturbance to them may be the slowest to fade.
        orbit, multiplier = stable(recovered_orbit(discrete))
        if not (discrete.present or orbit.peaks.any()):
            warn("the disease-free state is empty. Give the starting population under [initial].")
        growth = self._growth_around(orbit)
        if growth.value > 0 > self.growth.value:
            warn("R0 is below 1 only because it leaves the infected of [initial] out of the population.")
            return self._endemic()
        own = multiplier.modulus_over(period / orbit.period)
        return PeriodicSolution(False, orbit, *max(_multiplier(growth, period), own))

    @cached_property
    def sketch(self) -> "Sketch | None":
        """Of the endemic state. It does not depend on the tolerance."""
        from fem_epi.solvers.dynamics.periodic import endemic_sketch

        return endemic_sketch(self.discrete)

    def _endemic(self) -> PeriodicSolution:
        from fem_epi.solvers.dynamics.periodic import endemic_orbit

        orbit, multiplier = endemic_orbit(self.discrete, self.sketch)
        period = self.discrete.motion.period or 1
        return PeriodicSolution(True, orbit, *multiplier.modulus_over(period / orbit.period))

    def _growth_around(self, orbit: "Orbit") -> Principal:
        """A closed population has more hosts in `orbit` than R0 counts, by the infected of [initial]."""
        from fem_epi.solvers.dynamics.background import Background

        infected = self.discrete.equations.infected
        if self.background is None or not orbit.map.conserved or not {*infected} & {*self.discrete.present}:
            return self.growth
        discrete = self.discrete.around(Background(orbit))
        return principal(Linearised.of(discrete, self._entries, {}), 1.0)

    @cached_property
    def bracket(self) -> "Bracket":
        from fem_epi.solvers.dynamics.bracket import close_bracket

        return close_bracket(
            self.discrete, self.discrete.unknowns.join(self.periodic.amounts(self.discrete, 0))
        )


def _multiplier(growth: Principal, period: float) -> tuple[float, float]:
    """The factor by which a few infected change in a period, and its error."""
    exponent = growth.value * period
    return float(np.exp(exponent)), float(np.exp(exponent) * abs(exponent) * growth.error)
