"""R0's derivative and elasticity for every parameter."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fem_epi._util import progress
from fem_epi.case.case import Case
from fem_epi.errors import warn
from fem_epi.fem.discretisation import Discretisation
from fem_epi.model.functions import as_float
from fem_epi.results.reproduction import Sensitivities
from fem_epi.solvers.analysis import Analysis
from fem_epi.studies.sensitivity.changes import NoDerivative
from fem_epi.studies.sensitivity.derivatives import Differentiator, Path
from fem_epi.studies.sensitivity.together import all_at_once

# From this many parameters, one pass for all is quicker than a pass for each.
_MANY = 20


def sensitivities(case: Case, analysis: Analysis) -> Sensitivities:
    scope, r0 = case.scope(), float(analysis.r0.value)
    expressions = scope.expressions(case.model.parameters)
    numbers = {name: as_float(one) for name, one in expressions.items() if not one.free_symbols}
    slopes: dict[str, float] = {}
    for name, slope in _derivatives(case, analysis, {name for name in numbers if numbers[name] == 0}):
        if isinstance(slope, NoDerivative):
            warn(f"parameters.{name}: has no sensitivity, because {slope}.")
        else:
            slopes[name] = float(slope)

    def elasticity(name: str) -> float | None:
        if numbers.get(name) == 0 or slopes.get(name) == 0:
            return 0.0
        return slopes[name] / r0 if name in slopes and r0 else None

    return Sensitivities(
        {name: slopes[name] / (value or 1) if name in slopes else None for name, value in numbers.items()},
        {name: elasticity(name) for name in expressions},
    )


def _derivatives(
    case: Case, analysis: Analysis, zeros: set[str]
) -> Iterator[tuple[str, float | NoDerivative]]:
    """dR0/dstep for each parameter, along its `_path`."""
    differentiator, names, known = Differentiator(analysis), list(case.model.parameters), dict[str, float]()

    def confirmed(group: list[str], found: Mapping[str, float]) -> list[str]:
        """One step in the whole group checks them all. If it fails, each half is checked."""
        if len(group) < 2:
            return []
        shares = dict(zip(group, np.random.default_rng(0).uniform(0.5, 1, len(group)).tolist(), strict=True))
        parts = np.array([found[name] * shares[name] for name in group])
        whole = differentiator.without_solving(_path(case, analysis.discrete, shares, group[0] in zeros))
        if (
            whole is not None
            and abs(whole - parts.sum()) <= 1e-5 * np.abs(parts).sum() + 1e-9 * analysis.r0.value
        ):
            return group
        return confirmed(group[: len(group) // 2], found) + confirmed(group[len(group) // 2 :], found)

    has_rooms = analysis.discrete.mass.has_rooms or analysis.discrete.lake
    if len(names) >= _MANY and not has_rooms and differentiator.influence is not None:
        progress.report("Sensitivities")
        found = all_at_once(case, analysis, differentiator.influence, zeros)
        for is_zero in (False, True):
            group = [name for name in found if (name in zeros) == is_zero]
            known |= {name: found[name] for name in confirmed(group, found)}
    for count, name in enumerate(names):
        if name in known:
            yield name, known[name]
        else:
            progress.report("Sensitivities", count / len(names))
            yield name, differentiator.along(_path(case, analysis.discrete, {name: 1}, name in zeros))


def _path(case: Case, discrete: Discretisation, shares: Mapping[str, float], from_zero: bool) -> Path:
    """The problem with each parameter multiplied by 1 + share × step, or from zero set to share × step."""
    domain = case.habitat.settings(case.scope())

    def moved(step: float) -> Discretisation:
        steps = {name: share * step for name, share in shares.items()}
        other = case.changed(steps) if from_zero else replace(case, factors={n: 1 + steps[n] for n in steps})
        if other.habitat.settings(other.scope()) != domain:
            raise NoDerivative("it shapes the mesh. Sweep it instead")
        return other.discretise_like(discrete)

    return Path(moved, from_zero)
