"""Checks that a problem on a disk or ball looks the same in every direction."""

from dataclasses import replace

import numpy as np
import sympy

from fem_epi.arrays import Array
from fem_epi.errors import InputError
from fem_epi.fem.checks import all_coefficients, culprit
from fem_epi.fem.coefficient import Coefficient
from fem_epi.fem.setup import Setup
from fem_epi.fem.sites import Sites
from fem_epi.model.symbols import ZERO


def require_radial(setup: Setup, advection: tuple[sympy.Expr, ...]) -> None:
    """The terms are checked far beyond the starting radius too, since the front may get there."""
    (species,) = setup.equations.species.values()
    dimension, radius = setup.space.radial + 1, setup.space.nodes.max()
    directions = np.random.default_rng(0).standard_normal((dimension, 48))
    directions[:, 0] = np.eye(dimension)[0]
    directions /= np.linalg.norm(directions, axis=0)
    inside = radius * (np.arange(64) + 0.4321) / 64
    everywhere = np.concatenate([inside, radius * np.geomspace(1.0123, 300, 400)])
    times = np.concatenate([[0, 0.37, 1.9], setup.sample_times(3)])

    def around(coefficient: Coefficient, radii: Array = everywhere) -> Array:
        return replace(coefficient, sites=Sites.bare(directions[:, None] * radii[:, None])).sample(times)

    def turns(coefficient: Coefficient, radii: Array = everywhere) -> bool:
        values = around(coefficient, radii)
        return _differ(values, values[..., :1])

    label = f"species.{species.name}.advection = {species.written.get('advection')}"
    speeds = np.array(
        [around(setup.coefficient(v, label)) for v in (*advection, ZERO, ZERO, ZERO)[:dimension]]
    )
    if _differ(speeds, speeds[0, ..., :1] * directions[:, None, None]):
        raise _not_radial(label)
    still = replace(setup.equations, species={species.name: replace(species, advection=())})
    for coefficient in filter(turns, all_coefficients(replace(setup, equations=still))):
        raise _not_radial(culprit(coefficient, turns))
    initial = setup.coefficient(setup.initial.get(species.name, ZERO), f"initial.{species.name}")
    if turns(initial, inside):
        raise _not_radial(initial.label)


def _differ(values: Array, expected: Array) -> bool:
    return bool(np.abs(values - expected).max() > 1e-9 * np.abs(values).max())


def _not_radial(label: str) -> InputError:
    return InputError(
        f"{label}: is not radial. On a disk or ball, a front needs data that depend only on the distance "
        "from the centre, and any drift must point along the radius."
    )
