"""R0's error from the mesh, estimated by solving again with every edge halved."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.errors import SolverError, holding_warnings, warn
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.space import Space
from fem_epi.geometry.refine import Refinement, refine_uniformly
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.invasion.principal import Workspace
from fem_epi.studies.accuracy.energy import energy_errors
from fem_epi.studies.accuracy.narrow import Survey, Unresolvable, detail_of
from fem_epi.studies.accuracy.remeshing import on_halved_mesh, on_simplices, prolongation

# The error left on the finer mesh, over the change that halving made. It is 1 at first order, as at the tip
# of a slit, and less at every higher order.
REMAINDER = 1.5
# Errors of opposite sign may cancel in the change, so this share of the elements' part is added to it.
_UNCANCELLED = 0.15
# The finer mesh is first solved only this closely, which is enough to measure most changes.
_FIRST_TOLERANCE, _FIRST_FLOODED = 1e-5, 1e-3
# Unknowns of the finer mesh, in 1, 2 and 3 dimensions, past which a lower order is the comparison.
_AFFORDABLE = (4_000_000, 1_500_000, 400_000)
# The same where a shore moves. The comparison is then with the mesh of which the boxes are the halves.
_AFFORDABLE_BOXES = 20_000
# A mesh with this many nodes is solved in a moment, to this tolerance or better.
_CHEAP_NODES, _CLOSER_TOLERANCE = (1_000, 6_000, 6_000), 1e-3


@dataclass(frozen=True, eq=False)
class Halving:
    refinement: Refinement
    fine: Analysis
    # Relative, with the solvers' own errors added.
    change: float
    energy_errors: Array

    @property
    def coarse_error(self) -> float:
        # Where a jump cuts a cell, the energy is far larger than the error.
        uncut = np.bincount(self.refinement.parent) == 2**self.refinement.domain.dimension
        return (1 + REMAINDER) * (self.change + _UNCANCELLED * float(self.energy_errors[uncut].sum()))


def estimate_mesh_error(analysis: Analysis) -> float:
    if analysis.discrete.space.domain.is_well_mixed:
        return 0.0
    progress.report("Mesh error")
    survey = Survey(analysis.discrete)
    survey.warn_if_unreadable(functions=False, forms=True)
    try:
        resolved = survey.resolved()
    except Unresolvable as reason:
        warn(f"{reason} So the mesh error is unknown, and is given as 100%.")
        return 1.0
    with holding_warnings(), progress.listening(None):
        if resolved is analysis.discrete:
            return _by_comparison(analysis)
        change, closer = _change(analysis, Analysis(resolved))
        return change + (1 + change) * _by_comparison(closer)


def _by_comparison(analysis: Analysis) -> float:
    discrete, space = analysis.discrete, analysis.discrete.space
    unknowns = space.size * 2**space.dimension * len(discrete.equations.infected)
    if unknowns > _AFFORDABLE[space.dimension - 1] and space.degree > 1:
        change = _change(analysis, Analysis(discrete.on(space.linear())))[0]
        return (1 + REMAINDER) * (change + _of_detail(analysis, change))
    if discrete.floods and space.coarser and unknowns > _AFFORDABLE_BOXES:
        coarser = replace(
            discrete.on(Space(space.coarser, space.element)), tolerance=_first_tolerance(discrete)
        )
        change = _change(analysis, Analysis(coarser))[0]
        return REMAINDER * change + _of_detail(analysis, change)
    simplicial = on_simplices(discrete)
    if simplicial is discrete:
        return halve(analysis).coarse_error
    halving = halve(Analysis(simplicial))
    return _change(analysis, halving.fine)[0] + REMAINDER * halving.change


def _first_tolerance(discrete: Discretisation) -> float:
    return max(
        discrete.tolerance,
        _FIRST_FLOODED if discrete.floods and discrete.space.dimension > 1 else _FIRST_TOLERANCE,
    )


def halve(coarse: Analysis) -> Halving:
    discrete, refinement = on_halved_mesh(coarse.discrete)
    lift = prolongation(coarse.discrete.space, discrete.space, refinement)
    tolerance = _first_tolerance(discrete)
    directions = coarse.r0.search.leading_directions(tolerance) if coarse.r0.search else {}
    workspace = Workspace(guide={name: lift @ basis for name, basis in directions.items()})
    change, fine = _change(coarse, Analysis(replace(discrete, tolerance=tolerance), workspace))
    energy = energy_errors(lift, refinement, fine.r0)
    change = max(change, _closer_look(coarse, discrete, change) / 2)
    return Halving(refinement, fine, change + _of_detail(coarse, change), energy)


def _of_detail(analysis: Analysis, beside: float) -> float:
    """What a map's detail within the cells may change. It is to be added to the change `beside`."""
    rough = detail_of(analysis.discrete).roughened(analysis.discrete)
    if rough is None:
        return 0.0
    tolerance = max(rough.tolerance, min(beside / 10, _CLOSER_TOLERANCE))
    return _change(analysis, Analysis(replace(rough, tolerance=tolerance)), beside)[0]


def _closer_look(coarse: Analysis, fine: Discretisation, change: float) -> float:
    """The change on a far finer mesh, if that is cheap. Two coarse meshes may both miss a hot spot."""
    space, domain = fine.space, fine.space.domain
    halvings = int(np.log2(_CHEAP_NODES[space.dimension - 1] / space.size) / space.dimension)
    if halvings < 1 or fine.floods:
        return 0.0
    for _ in range(halvings):
        domain = refine_uniformly(domain).domain
    tolerance = float(np.clip(change / 10, min(fine.tolerance, _CLOSER_TOLERANCE), _CLOSER_TOLERANCE))
    discrete = replace(fine.on(Space(domain, space.element)), tolerance=tolerance)
    with suppress(SolverError):
        first, second = coarse.r0, Analysis(discrete).r0
        return _difference(first.value, second.value) - first.error - second.error
    return 0.0


def _change(first: Analysis, second: Analysis, beside: float = 0) -> tuple[float, Analysis]:
    """A bound on the relative difference in R0. Both are solved more closely while their errors hide it."""
    is_dear = first.background or first.discrete.floods
    finest = first.discrete.tolerance if is_dear else max(first.discrete.tolerance / 1e4, 1e-11)
    while True:
        change = _difference(first.r0.value, second.r0.value)
        noise = first.r0.error + second.r0.error
        loosest = max(first.discrete.tolerance, second.discrete.tolerance)
        if noise <= (change + beside) / 3 or loosest <= finest:
            return change + noise, second
        tolerance = max(min(change, loosest) / 10, finest)
        closer = [one if one.r0.error <= tolerance else _tightened(one, tolerance) for one in (first, second)]
        if closer == [first, second]:
            return change + noise, second
        first, second = closer


def _difference(first: float, second: float) -> float:
    """Relative to the smaller, so that it covers the way from either to the other."""
    return abs(first - second) / (min(first, second) or max(first, second) or 1)


def _tightened(analysis: Analysis, tolerance: float) -> Analysis:
    """The analysis itself, if rounding keeps it from that tolerance."""
    with suppress(SolverError):
        closer = Analysis(
            replace(analysis.discrete, tolerance=tolerance), analysis.workspace.fork(), analysis.background
        )
        if closer.r0.error < analysis.r0.error / 2:
            return closer
    return analysis
