"""Refuses problems that are not what they claim to be."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from fem_epi.arrays import Array
from fem_epi.errors import InputError
from fem_epi.fem.coefficient import Coefficient
from fem_epi.fem.setup import Setup
from fem_epi.fem.sites import Sites
from fem_epi.fem.timeline import jumps
from fem_epi.model.linearisation import sources
from fem_epi.model.symbols import TIME, densities

NEGATIVE_INFECTION = "New infections cannot be negative."
# The relative change over one period that passes for none.
_PERIODIC = 2e-6
_UNRELATED_TIMES = np.array([0, 1.3e-3, 0.037, 0.41, 1.9, 7.7, 41.3, 233.7, 977.1, 10007.3])


def require_periodic(setup: Setup) -> None:
    """Rho and every term must have the stated period, or be constant in time if none is stated."""
    coefficients, period = list(all_coefficients(setup)), setup.motion.period
    if period is None:
        _require_steady(setup, coefficients)
        return
    edges = jumps(setup.setting, [one.expression for one in coefficients], period)
    times = np.concatenate([setup.sample_times(24), (edges[:-1] + 0.4321 * np.diff(edges))[:200]])
    setup.motion.rho(np.linspace(0, period, 4097))
    # The second shift finds a change that comes years later. Rounding of the period grows with it.
    for cycles in (1, 50):
        later = times + cycles * period
        if _differ(setup.motion.rho(times), setup.motion.rho(later), cycles):
            raise _aperiodic("motion.rho", period)

        def drifts(one: Coefficient, later: Array = later, cycles: int = cycles) -> bool:
            rows = one.telling_rows(64) if one.varies_in_time else np.zeros(1, dtype=int)
            values = one.sample(np.concatenate([times, later]), rows)
            return _differ(values[: len(times)], values[len(times) :], cycles)

        for one in filter(drifts, coefficients):
            raise _aperiodic(culprit(one, drifts), period)


def require_disease_free_state(setup: Setup) -> None:
    for name, source in sources(setup.equations).items():
        label = f"species.{name}"
        feed = replace(
            setup.coefficient(source, label), setting=replace(setup.setting, background=_any_state)
        )
        if source.is_Number or feed.sample(setup.sample_times(32), feed.telling_rows(512)).any():
            raise InputError(
                f"{label}: its infection and reaction are not zero when nobody is infected, so there is no "
                "disease-free state, and R0 is not defined. Remove that source, or only simulate."
            )


def require_positive_infection(setup: Setup, times: Array) -> None:
    def rare_disease(name: str, times: Array, sites: Sites) -> Array:
        return _any_state(name, times, sites) * (1e-30 if name in setup.equations.infected else 1)

    setting = replace(setup.setting, background=rare_disease)
    for species in setup.equations.species.values():
        label = species.label("infection")
        one = Coefficient(species.infection, setting, setup.space.interior, label, NEGATIVE_INFECTION)
        one.sample(times, one.telling_rows(256))


def all_coefficients(setup: Setup) -> Iterator[Coefficient]:
    """Every transport coefficient, and every rate at an arbitrary positive state."""
    setting = replace(setup.setting, background=_any_state)
    for name, species in setup.equations.species.items():
        yield from (term.coefficient for term in setup.transport[name])
        for term, expression in (("infection", species.infection), ("reaction", species.reaction)):
            yield Coefficient(expression, setting, setup.space.interior, species.label(term))


def _any_state(name: str, times: Array, sites: Sites) -> Array:
    """Small, so that it lies within any capacity, and unlike the other species', so that nothing cancels."""
    return np.full((1, 1, 1), np.random.default_rng(list(name.encode())).uniform(1e-3, 2e-3))


def _differ(first: Array, second: Array, cycles: int = 1) -> bool:
    return bool(np.abs(first - second).max() > _PERIODIC * cycles * np.abs(first).max())


def culprit(coefficient: Coefficient, is_faulty: Callable[[Coefficient], bool]) -> str:
    """The label of the largest parameter in `coefficient` that has its fault, or else its own."""
    parameters = coefficient.setting.parameters.items()
    for name, expression in sorted(parameters, key=lambda item: -len(str(item[1]))):
        inside = expression.free_symbols and expression.free_symbols <= coefficient.expression.free_symbols
        if (
            inside
            and not densities(expression)
            and is_faulty(replace(coefficient, expression=expression, if_negative=""))
        ):
            return f"parameters.{name}"
    return coefficient.label


def _aperiodic(label: str, period: float) -> InputError:
    return InputError(
        f"{label}: does not repeat with motion.period = {period:.10g}. Give a period that rho and every "
        'coefficient share, exactly: write "2*pi", not 6.28.'
    )


def _require_steady(setup: Setup, coefficients: list[Coefficient]) -> None:
    varying = ["motion.rho"] if setup.motion.moves else []
    for one in coefficients:
        if TIME in one.expression.free_symbols:
            varying.append(one.label)
            continue
        values = one.sample(_UNRELATED_TIMES, one.telling_rows(64)) if not varying else np.zeros(1)
        if _differ(values, values[:1]):
            varying.append(one.label)
    if varying:
        raise InputError(f"{varying[0]}: changes in time, so motion.period is needed.")
