"""R0, with everything that may be asked of it later."""

from dataclasses import replace
from functools import partial

import numpy as np

from fem_epi._util.later import Later
from fem_epi.case.case import Case
from fem_epi.errors import warn
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.history import Frame, History, period_times
from fem_epi.results.fields import Fields
from fem_epi.results.reproduction import Growth, Reproduction
from fem_epi.results.result import Origin, supported
from fem_epi.solvers.analysis import Analysis
from fem_epi.solvers.invasion.mode import Mode
from fem_epi.solvers.invasion.principal import Principal
from fem_epi.studies.accuracy.adaptation import refine_to_accuracy
from fem_epi.studies.accuracy.mesh_error import estimate_mesh_error
from fem_epi.studies.accuracy.narrow import warn_of_blind_spots
from fem_epi.studies.risk import risk_of
from fem_epi.studies.sensitivity.parameters import sensitivities

# A size below this log is kept at it, so that the shape survives where the numbers would underflow.
_LOWEST_LOG = -660.0
# The error that a map may have, however large the mesh's is.
_ROUGHEST_MAP = 3e-4


def reproduction(case: Case, analysis: Analysis) -> tuple[Reproduction, Analysis]:
    """With the analysis behind it, which is on another mesh if `accuracy` is set."""
    warn_of_blind_spots(analysis.discrete)
    mesh_error = Later(lambda: estimate_mesh_error(analysis))
    if analysis.discrete.accuracy is not None:
        analysis, reached = refine_to_accuracy(analysis, analysis.discrete.accuracy)
        mesh_error = Later.known(reached)
    space = analysis.discrete.space

    def known_error() -> float:
        return analysis.r0.error + (mesh_error() if mesh_error.is_known else 0)

    def map_tolerance() -> float:
        """A map's own error need not lie far below the mesh's."""
        return max(analysis.discrete.tolerance, min(known_error() / 30, _ROUGHEST_MAP))

    def eigenfunction() -> Fields:
        digits = supported(analysis.r0.value, max(known_error(), 1e-4))
        title = f"{case.name}: the shape of an invasion (R0 = {digits})"
        history = _eigenfunction(analysis.discrete, analysis.r0, map_tolerance())
        return Fields(space, history, title, shape_only=True)

    result = Reproduction(
        value=analysis.r0.value,
        solver_error=analysis.r0.error,
        dofs=space.size,
        measure=space.measure,
        _origin=Origin("r0", case.name, case.record),
        _space=space,
        _growth=Later(lambda: _growth(analysis.growth)),
        _mesh_error=mesh_error,
        _eigenfunction=Later(eigenfunction),
        _sensitivities=Later(lambda: sensitivities(case, analysis)),
        _risk=Later(lambda: risk_of(analysis, case.name, min(map_tolerance(), _ROUGHEST_MAP))),
    )
    return result, analysis


def _growth(found: Principal) -> Growth:
    return Growth(
        found.value, max(found.search.projected.cycle.slope, abs(found.value)) if found.search else 0
    )


def _eigenfunction(discrete: Discretisation, principal: Principal, tolerance: float) -> History:
    """Scaled so that its largest value over the frames is 1."""
    names, period = discrete.equations.given.infected, discrete.motion.period
    if principal.is_wiped_out:
        warn("a pulse or a drought removes all the infected, so an invasion has no shape. It is given as 0.")
        nobody = dict.fromkeys(names, np.zeros(discrete.space.size))
        return History(
            discrete.space.layout, names, period_times(period), partial(discrete.frame, amounts=nobody), True
        )
    projected = principal.refined(max(tolerance**2, 1e-11), downstream=True).projected
    projected.resolve_shape(max(tolerance, 1e-5))
    mode = Mode(projected)
    support = 1 if principal.support is None else principal.support

    def shape_at(time: float) -> tuple[Frame, float]:
        amounts, log_size = mode.at(time % period if period else 0.0)
        everyone = {name: support * amounts.get(name, np.zeros(discrete.space.size)) for name in names}
        return discrete.frame(time, everyone), log_size

    times = period_times(period)
    log_peak = max(log_size + np.log(shape.peak) for shape, log_size in map(shape_at, times))

    def frame(time: float) -> Frame:
        shape, log_size = shape_at(time)
        size = np.exp(max(log_size - log_peak, _LOWEST_LOG))
        return replace(shape, fields={name: size * u for name, u in shape.fields.items()})

    return History(discrete.space.layout, names, times, frame, periodic=period is not None)
