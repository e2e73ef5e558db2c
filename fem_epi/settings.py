"""How settings from outside, such as those of --set, change the tables of a case."""

import os
from collections.abc import Collection, Mapping
from typing import Any

from fem_epi.errors import InputError, unknown
from fem_epi.model.symbols import spelled_out

Table = Mapping[str, Any]


def by_table(settings: Table) -> dict[str, dict[str, Any]]:
    """The settings under the first part of their keys. Bare keys come last, under ""."""
    tables: dict[str, dict[str, Any]] = {}
    for key in sorted(settings, key=lambda key: "." not in key):
        table, rest = key.split(".", 1) if "." in key else ("", key)
        if not all(key.split(".")[:2]):
            raise InputError(f'"{key}" is not a setting. Give a parameter, or a key such as domain.size.')
        value = settings[key]
        tables.setdefault(table, {})[rest] = os.fspath(value) if isinstance(value, os.PathLike) else value
    return tables


def changed_parameters(parameters: Table, changes: Table) -> dict[str, Any]:
    """A name may be new, and may be in Greek where the table has it in Latin."""
    written = {spelled_out(name): name for name in parameters}
    return {**parameters, **{written.get(spelled_out(name), name): value for name, value in changes.items()}}


def changed_species(species: Table, changes: Table, known: Collection[str]) -> dict[str, Any]:
    """Each key is SPECIES.TERM."""
    changed = dict(species)
    for key, value in changes.items():
        name, _, term = key.partition(".")
        if name not in known:
            raise InputError(f"species: {unknown('species', name, known)}")
        if not term or not isinstance(changed.setdefault(name, {}), Mapping):
            raise InputError(f"species.{name}: is a table of terms, such as species.{name}.diffusion.")
        changed[name] = {**changed[name], term: value}
    return changed


def changed_boundary(boundary: Mapping[Any, Any], changes: Table, species: Collection[str]) -> dict[str, Any]:
    """Each key is a boundary, or BOUNDARY.SPECIES, which leaves the other species' conditions as they are."""
    changed = {str(group): entry for group, entry in boundary.items()}
    for key, value in changes.items():
        group, _, name = key.rpartition(".")
        if not group or key in changed:
            changed[key] = value
            continue
        earlier = changed.get(group, {})
        by_species = earlier if isinstance(earlier, Mapping) else dict.fromkeys(species, earlier)
        changed[group] = {**by_species, name: value}
    return changed


def changed_motion(motion: Table, changes: Table) -> dict[str, Any]:
    """A new formula drops the series, and a new series the formula."""
    dropped = ("series", "measure", "column", "time_column") * ("rho" in changes)
    dropped += ("rho",) * ("series" in changes)
    return {key: value for key, value in motion.items() if key not in dropped} | dict(changes)
