"""The main job: R0 with its errors, its value on the fixed domain, and the endemic state."""

from importlib import import_module

from fem_epi._util.later import Later
from fem_epi.case.case import Case
from fem_epi.case.scaling import measured_scale
from fem_epi.errors import FemEpiError, warn
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.schedule import Schedule
from fem_epi.output import pictures
from fem_epi.results.periodic import PeriodicState
from fem_epi.results.report import Report, verdict_for
from fem_epi.results.result import Origin
from fem_epi.solvers.analysis import Analysis
from fem_epi.studies.periodic import periodic_state
from fem_epi.studies.reproduction import reproduction

# Unknowns, in 1, 2 and 3 dimensions, up to which the endemic state is solved for unasked.
_QUICK_ENOUGH = (200_000, 200_000, 40_000)


def report(case: Case, analysis: Analysis) -> Report:
    r0, analysis = reproduction(case, analysis)
    with r0._mesh_error.under_way("Mesh error"):
        growth_rate, r0_fixed = r0.growth_rate, _r0_at_rest(case, analysis)
        if not r0._mesh_error.is_known:
            _get_ahead(analysis)
    error = r0.solver_error + r0.mesh_error
    verdict = verdict_for(r0.value, error)
    return Report(
        r0=r0,
        growth_rate=growth_rate,
        r0_fixed=r0_fixed,
        mean_inverse_rho_squared=_mean_inverse_rho_squared(analysis.discrete),
        verdict=verdict,
        _origin=Origin("run", case.name, case.record),
        _periodic=Later(lambda: _endemic_state(case, analysis, error) if verdict == "invades" else None),
        _is_at_rest=analysis.discrete.motion.is_at_rest and not _level_moves(analysis.discrete),
        _has_level=analysis.discrete.lake is not None,
        _series=measured_scale(case.scaling, case.scope()),
    )


def _get_ahead(analysis: Analysis) -> None:
    """Uses the wait for the mesh error, on what saving the report will need whatever that error is."""
    layout = analysis.discrete.space.layout
    pictures.prepare(layout)
    if layout.projection is not None:
        import_module("rasterio")
    if analysis.r0.value > 1 and _is_quick(analysis.discrete):
        _ = analysis.sketch


def _is_quick(discrete: Discretisation) -> bool:
    return discrete.unknowns.size <= _QUICK_ENOUGH[discrete.space.dimension - 1]


def _level_moves(discrete: Discretisation) -> bool:
    return discrete.lake is not None and discrete.lake.driver.varies_in_time


def _r0_at_rest(case: Case, analysis: Analysis) -> float | None:
    discrete = analysis.discrete
    if discrete.motion.is_at_rest and not _level_moves(discrete):
        return analysis.r0.value
    try:
        if discrete.lake is None:
            return Analysis(discrete.at_rest(), analysis.workspace.fork()).r0.value
        _, shares, levels = discrete.lake.course(discrete.motion.period or 1.0)
        return Analysis(
            case.changed({"motion.level": float(shares @ levels)}).discretise_like(discrete)
        ).r0.value
    except FemEpiError as error:
        warn(f"there is no R0 on the fixed domain to compare with: {error}")
        return None


def _endemic_state(case: Case, analysis: Analysis, r0_error: float) -> PeriodicState | None:
    discrete = analysis.discrete
    if not _is_quick(discrete):
        warn("the endemic state is left out, as it takes minutes on this mesh. `periodic` finds it.")
        return None
    try:
        # Its error in time need not lie far below the mesh's.
        return periodic_state(case, analysis.loosened(min(max(discrete.tolerance, r0_error / 10), 1e-3)))
    except FemEpiError as error:
        warn(f"R0 stands, but the endemic state is left out: {error}")
        return None


def _mean_inverse_rho_squared(discrete: Discretisation) -> float:
    times, weights = Schedule(discrete.sources, [], discrete.motion.period or 1.0).rule(512, 5)
    return float(weights @ discrete.motion.rho(times) ** -2 / weights.sum())
