"""Reads a case file, with any settings that override it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fem_epi import examples
from fem_epi.case_text import read_case
from fem_epi.definition import Definition
from fem_epi.errors import InputError
from fem_epi.geometry.files import is_domain_file
from fem_epi.habitat import Habitat, changed_domain
from fem_epi.model.model import Model, builtin_definition, from_builtin, parameter_named
from fem_epi.problem import Problem
from fem_epi.scaling import Scaling
from fem_epi.schema import CaseFile, validated
from fem_epi.settings import by_table, changed_boundary, changed_motion, changed_parameters, changed_species


def load(case: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a case file, or in the bundled example of that name.

    In `settings`, a bare key is a parameter that exists, and a dotted key is any setting.
    """
    path = examples.locate(case)
    if is_domain_file(path):
        raise InputError(f"{case}: is a mesh or an outline. Name it as domain.file in a case file.")
    content = read_case(path)
    try:
        _override(content, settings or {})
        definition = replace(_define(validated(CaseFile, content)), name=path.stem)
        definition.check()
    except InputError as error:
        raise InputError(f"{case}: {error}") from None
    return Problem._of(definition)


def _override(content: dict[str, Any], settings: Mapping[str, Any]) -> None:
    """Before the case is checked, so that a setting may supply what the file lacks."""
    tables = by_table(settings)
    bare = tables.pop("", {})
    for key in (bare.keys() & {"model", "infected"}) - _table(content, "parameters").keys():
        content[key] = bare.pop(key)
    builtin = builtin_definition(content["model"]) if isinstance(content.get("model"), str) else {}
    species = [*builtin.get("species", ()), *_table(content, "species")]
    for name, changes in tables.items():
        table = _table(content, name)
        if name == "boundary":
            content[name] = changed_boundary(table, changes, species)
        elif name == "species":
            content[name] = changed_species(table, changes, species)
        else:
            change = {"parameters": changed_parameters, "domain": changed_domain, "motion": changed_motion}
            content[name] = change[name](table, changes) if name in change else table | changes
    parameters = _table(content, "parameters")
    known = [*parameters, *builtin.get("requires", ()), *builtin.get("parameters", ())]
    content["parameters"] = parameters | {parameter_named(key, known): value for key, value in bare.items()}


def _table(content: Mapping[str, Any], name: str) -> dict[str, Any]:
    table = content.get(name, {})
    if not isinstance(table, dict):
        raise InputError(f"{name}: expected a table, not {table!r:.60}.")
    return table


def _define(case: CaseFile) -> Definition:
    for key in ("model", "infected"):
        if key in case.parameters and getattr(case, key) is None and not case.species:
            raise InputError(
                f'parameters.{key}: "{key}" belongs at the top of the file, above the first [table].'
            )
    if case.model is not None:
        model = from_builtin(case.model, case.parameters, case.species, case.infected)
    elif case.species:
        model = Model(case.species, case.infected or [], case.parameters)
    else:
        raise InputError('model: name a built-in model, as in model = "sis", or write [species.NAME] tables.')
    habitat = Habitat.of({key: value for key, value in case.domain if value is not None})
    scaling = Scaling(**dict(case.motion))
    return Definition(model, habitat, scaling, case.boundary, case.initial, case.solver, case.front.mu)
