"""Boundary conditions, by boundary and by species."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from fem_epi._util.arrays import Array
from fem_epi.errors import InputError, unknown
from fem_epi.geometry.domain import Domain
from fem_epi.geometry.simplices import outer_facets
from fem_epi.model.scope import Scope
from fem_epi.model.symbols import ZERO

DEFAULT = "default"
_WITH_FORMULA = re.compile(r"(robin|dirichlet|inflow)\s*\((.*)\)", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True)
class Condition:
    """With none of these, nothing crosses the boundary."""

    # Whether the density is held at `value`.
    dirichlet: bool = False
    value: sympy.Expr = ZERO
    # The flux out is diffusion * robin * u.
    robin: sympy.Expr = ZERO
    # The flux in.
    inflow: sympy.Expr = ZERO
    # Whether the drift carries individuals out.
    outflow: bool = False

    @property
    def source(self) -> sympy.Expr:
        """Zero unless it supplies individuals."""
        return self.value + self.inflow


# For each species, the condition on each boundary that has one.
Conditions = Mapping[str, Mapping[str, Condition]]


def read_conditions(boundary: Mapping[Any, Any], species: Iterable[str], scope: Scope) -> Conditions:
    conditions: dict[str, dict[str, Condition]] = {name: {} for name in species}
    for group, entry in boundary.items():
        by_species = entry if isinstance(entry, Mapping) else dict.fromkeys(conditions, entry)
        for name, text in by_species.items():
            if name not in conditions:
                raise InputError(f"boundary.{group}: {unknown('species', name, conditions)}")
            conditions[name][str(group)] = _read_condition(text, f"boundary.{group}", scope)
    return conditions


def _read_condition(text: object, place: str, scope: Scope) -> Condition:
    word = str(text).strip()
    if word.lower() in ("neumann", "dirichlet", "outflow"):
        return Condition(dirichlet=word.lower() == "dirichlet", outflow=word.lower() == "outflow")
    if call := _WITH_FORMULA.fullmatch(word):
        kind, formula = call[1].lower(), scope.read_given(call[2], place)
        return (
            Condition(dirichlet=True, value=formula) if kind == "dirichlet" else Condition(**{kind: formula})
        )
    known = ["neumann", "dirichlet", "dirichlet(value)", "robin(k)", "inflow(q)", "outflow"]
    raise InputError(f"{place}: {unknown('condition', word, known)}")


def assign_facets(conditions: Mapping[str, Condition], domain: Domain) -> dict[str, Array]:
    """The facets that each named condition governs. Groups may overlap only where they agree."""
    if conditions.keys() <= {DEFAULT} and conditions.get(DEFAULT, Condition()) == Condition():
        return {}
    unclaimed = outer_facets(domain.mesh)
    assigned: dict[str, Array] = {}
    for group, condition in conditions.items():
        if group == DEFAULT:
            continue
        facets = _facets(group, domain)
        for other, claimed in assigned.items():
            if conditions[other] != condition and np.isin(facets, claimed).any():
                raise InputError(
                    f'boundary.{group}: overlaps "{other}", which has another condition. Name only one.'
                )
        assigned[group] = np.intersect1d(facets, unclaimed)
        unclaimed = np.setdiff1d(unclaimed, facets)
    if DEFAULT in conditions:
        assigned[DEFAULT] = unclaimed
    return assigned


def _facets(group: str, domain: Domain) -> Array:
    key = group if group in domain.boundaries else domain.boundary_aliases.get(group, group)
    if key not in domain.boundaries:
        known = [*domain.boundaries, *domain.boundary_aliases, DEFAULT]
        raise InputError(f"boundary: {unknown('boundary', group, known)}")
    facets = np.asarray(domain.boundaries[key], dtype=int)
    if (domain.mesh.f2t[1, facets] >= 0).any():
        raise InputError(
            f"boundary.{group}: this group runs through the inside of the mesh, not along its edge."
        )
    return facets
