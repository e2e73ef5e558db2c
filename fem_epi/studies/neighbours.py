"""R0 of many problems in turn, each started from what the last one left."""

from typing import TYPE_CHECKING

from fem_epi._util import progress
from fem_epi.fem.discretisation import Discretisation
from fem_epi.model.symbols import Density, densities
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.invasion.principal import Workspace
from fem_epi.studies.accuracy.narrow import warn_of_blind_spots

if TYPE_CHECKING:
    from fem_epi.solvers.dynamics.background import Background

# The shared matrices are dropped once there are this many more than one problem needed.
_SPARE_MATRICES = 40
_THINNING = 0.01


class NeighbourSolver:
    def __init__(self) -> None:
        self._last: Analysis | None = None
        self._most_matrices = 0

    def solve(self, discrete: Discretisation) -> dict[str, float]:
        """R0 and its errors, by their JSON keys."""
        warn_of_blind_spots(discrete)
        with progress.listening(None):
            if discrete.accuracy is not None:
                from fem_epi.studies.accuracy.adaptation import refine_to_accuracy

                analysis, mesh_error = refine_to_accuracy(Analysis(discrete), discrete.accuracy)
                return {"r0": analysis.r0.value, "solver_error": analysis.r0.error, "mesh_error": mesh_error}
            last = self._last
            if last is not None and self._can_follow(last, discrete):
                near = (
                    last.background if last.background and _has_one_state(discrete, last.background) else None
                )
                analysis = Analysis(discrete, last.workspace, near)
            else:
                last, analysis = None, Analysis(discrete, Workspace(thinning=_THINNING))
            found = {"r0": analysis.r0.value, "solver_error": analysis.r0.error}
        if last is None:
            self._most_matrices = 2 * _matrices(analysis.workspace) + _SPARE_MATRICES
        self._last = analysis
        return found

    def _can_follow(self, last: Analysis, discrete: Discretisation) -> bool:
        return last.discrete.space is discrete.space and _matrices(last.workspace) <= self._most_matrices


def _has_one_state(discrete: Discretisation, near: "Background") -> bool:
    """Whether every start leads to one disease-free state. If not, only [initial] can say which is meant.

    It is so for linear equations, and for one species that grows logistically on a connected habitat.
    """
    names = near.orbit.system.names
    equations = discrete.equations.without(set(discrete.equations.species) - set(names))
    unknowns = [Density(name) for name in names]
    slopes = [one.diff(unknown) for one in equations.changes.values() for unknown in unknowns]
    if len(names) == 1 and not discrete.space.parts.any() and not equations.pulses:
        slopes = [slopes[0].diff(unknowns[0])]
    is_polynomial = all(one.is_polynomial(*unknowns) for one in equations.changes.values())
    return is_polynomial and not any(densities(slope) for slope in slopes)


def _matrices(workspace: Workspace) -> int:
    return sum(len(expansion.matrices) for expansion in workspace.expansions.values())
