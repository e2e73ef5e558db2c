"""F and V: the Jacobians of infection and of reaction at the disease-free state."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

import sympy

from fem_epi.errors import InputError
from fem_epi.model.equations import RATES, Equations, Rate
from fem_epi.model.limits_at_zero import at_zero
from fem_epi.model.symbols import ZERO, Density, densities


@dataclass(frozen=True)
class Entry:
    """How the infected species `column` feeds `row`, through `term`."""

    row: str
    column: str
    term: Rate | Literal["pulse"]
    expression: sympy.Expr
    label: str
    # Of a pulse, its place among them.
    number: int = 0


def linearise(equations: Equations, present: Collection[str]) -> list[Entry]:
    """The entries that are not zero. `present` names the species whose initial density is not zero.

    An entry holds uninfected species only where the disease-free state really matters.
    """
    infected = frozenset(equations.infected)
    empty = stay_empty(equations, present)
    entries = []
    for row in equations.infected:
        species = equations.species[row]
        whole = [Entry(row, row, term, getattr(species, term), species.label(term)) for term in RATES]
        for number, pulse in enumerate(equations.pulses):
            whole.append(Entry(row, row, "pulse", pulse.after(row), pulse.label(row), number))
        for entry in whole:
            expression = entry.expression
            for column in sorted(densities(expression) & infected):
                slope = at_zero(_derivative(expression, Density(column)), infected)
                if slope.has(sympy.nan, sympy.zoo):
                    raise InputError(
                        f"{entry.label}: has no finite derivative with respect to {column} at the "
                        "disease-free state, so R0 is not defined."
                    )
                slope = _without_empty(slope, empty, present, entry.label)
                if slope != ZERO:
                    entries.append(replace(entry, column=column, expression=slope))
    return entries


def _derivative(expression: sympy.Expr, density: Density) -> sympy.Expr:
    """Factors without the density stay outside. SymPy's product rule is slow where one is a long sum."""
    terms = (term.as_independent(density, as_Add=False) for term in sympy.Add.make_args(expression))
    return sympy.Add(*[outside * inside.diff(density) for outside, inside in terms if inside != 1])


def needed_densities(entries: list[Entry]) -> set[str]:
    """The uninfected species whose disease-free state the entries hold."""
    return {name for entry in entries for name in densities(entry.expression)}


def stay_empty(equations: Equations, present: Collection[str]) -> frozenset[str]:
    """The uninfected species that start at zero and, without the disease, stay there."""
    empty = frozenset(equations.uninfected) - frozenset(present)
    infected = frozenset(equations.infected)
    while True:
        still = {n for n in empty if at_zero(at_zero(equations.changes[n], infected), empty) == ZERO}
        if still == empty:
            return empty
        empty = frozenset(still)


def _without_empty(
    slope: sympy.Expr, empty: frozenset[str], present: Collection[str], label: str
) -> sympy.Expr:
    reduced = at_zero(slope, empty)
    if reduced.has(sympy.nan, sympy.zoo) or (reduced == ZERO != slope and not present):
        names = ", ".join(sorted(densities(slope) & empty))
        raise InputError(
            f"{label}: R0 depends on the disease-free state of {names}, which is zero everywhere. "
            "Give the starting population under [initial]."
        )
    return reduced


def sources_of_infection(equations: Equations) -> dict[str, sympy.Expr]:
    """What feeds each infected species when nobody is infected. All must be zero for R0 to exist."""
    infected = frozenset(equations.infected)
    rates = {name: at_zero(equations.species[name].rate, infected) for name in equations.infected}
    return {name: rate for name, rate in rates.items() if rate != ZERO}


def unlisted_carriers(equations: Equations, fed: str) -> list[str]:
    """The species outside `infected` that feed `fed`, and that arise only from other species."""

    def arises_from_others(name: str) -> bool:
        from_nothing = at_zero(equations.species[name].rate, frozenset([name]))
        return from_nothing != ZERO and at_zero(from_nothing, frozenset(equations.species)) == ZERO

    return sorted(filter(arises_from_others, densities(sources_of_infection(equations)[fed])))
