"""R0's derivative and elasticity for every parameter."""

from dataclasses import dataclass, replace

from fem_epi.definition import Definition
from fem_epi.errors import warn
from fem_epi.fem.setup import Setup
from fem_epi.model.functions import as_float
from fem_epi.model.symbols import NodalVector
from fem_epi.solvers.analysis import Analysis
from fem_epi.studies.changes import NoDerivative
from fem_epi.studies.derivatives import Path, derivatives


@dataclass(frozen=True)
class Sensitivities:
    derivatives: dict[str, float | None]
    elasticities: dict[str, float | None]


def sensitivities(definition: Definition, analysis: Analysis) -> Sensitivities:
    scope, r0 = definition.scope(), analysis.r0.value
    expressions = {name: scope.parameter(name) for name in definition.model.parameters}
    numbers = {name: as_float(one) for name, one in expressions.items() if not one.free_symbols}
    paths = {name: _path(definition, analysis.setup, name, numbers.get(name) == 0) for name in expressions}
    found = Sensitivities({}, {})
    for name, slope in derivatives(analysis, paths).items():
        if isinstance(slope, NoDerivative):
            warn(f"parameters.{name}: has no sensitivity, because {slope}.")
        known = None if isinstance(slope, NoDerivative) else float(slope)
        if name in numbers:
            found.derivatives[name] = known and known / (numbers[name] or 1)
        found.elasticities[name] = (
            0.0 if numbers.get(name) == 0 else known and (known / float(r0) if r0 else None)
        )
    return found


def _path(definition: Definition, setup: Setup, name: str, from_zero: bool) -> Path:
    """The problem with the parameter multiplied by 1 + step, or set to step if it is zero."""
    domain = definition.habitat.settings(definition.scope())
    # These may have moved to a refined mesh.
    vectors = {key: value for key, value in setup.setting.externals.items() if isinstance(key, NodalVector)}

    def moved(step: float) -> Setup:
        other = (
            definition.changed({name: step}) if from_zero else replace(definition, factors={name: 1 + step})
        )
        if other.habitat.settings(other.scope()) != domain:
            raise NoDerivative("it shapes the mesh. Sweep it instead")
        near = other.setup(setup.space)
        setting = replace(near.setting, externals={**near.setting.externals, **vectors})
        return replace(near, setting=setting, tolerance=setup.tolerance)

    return Path(moved, from_zero)
