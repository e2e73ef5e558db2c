"""Reads a case file, with any settings that override it."""

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_epi import examples
from fem_epi.definition import Definition, with_condition
from fem_epi.errors import InputError
from fem_epi.geometry.files import is_domain_file
from fem_epi.habitat import Habitat
from fem_epi.model.model import Model, builtin_definition, from_builtin, parameter_named
from fem_epi.model.symbols import spelled_out
from fem_epi.problem import Problem
from fem_epi.scaling import Scaling
from fem_epi.schema import CaseFile, validated
from fem_epi.text import read_text

_PATHS = (("domain", "file"), ("motion", "series"))
# Setting one of these from outside drops the file's keys that it stands in for.
_REPLACES = {
    "domain.file": ("shape", "bounds", "radius", "points", "holes"),
    "domain.shape": ("file", "feature", "crs", "simplify", "depth", "layers"),
    "motion.rho": ("series", "measure", "column", "time_column"),
    "motion.series": ("rho",),
}
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "„": '"', "−": "-", "\u00a0": " "})
_LARGEST_FILE = 20_000_000


def load(case: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> Problem:
    """The problem in a case file, or in the bundled example of that name.

    In `settings`, a bare key is a parameter that exists, and a dotted key is any setting.
    """
    path = examples.locate(case)
    if is_domain_file(path):
        raise InputError(f"{case}: is a mesh or an outline. Name it as domain.file in a case file.")
    content = _read(path)
    try:
        _override(content, settings or {})
        definition = replace(_define(validated(CaseFile, content)), name=path.stem)
        definition.check()
    except InputError as error:
        raise InputError(f"{case}: {error}") from None
    return Problem._of(definition)


def _read(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if len(text) > _LARGEST_FILE:
        raise InputError(f"{path}: is longer than the limit of {_LARGEST_FILE:,} characters for a case file.")
    content = _parse(text, path)
    for table, key in _PATHS:
        if isinstance(content.get(table), dict) and isinstance(name := content[table].get(key), str):
            # A case written on Windows should open anywhere.
            found = path.parent / name
            content[table][key] = str(
                found if os.path.lexists(found) else path.parent / name.replace("\\", "/")
            )
    return content


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets nest past the limit.") from None
    except ValueError as error:
        if text != text.translate(_TYPOGRAPHY):
            return _parse(text.translate(_TYPOGRAPHY), path)
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        raise InputError(f"{path}: is not valid TOML: {error}. {_hint(line)}".strip()) from None


def _hint(line: str) -> str:
    if "\\" in line:
        return f"In {line:.80}, write / for \\."
    if re.search(r"=\s*-?\d+,\d", line):
        return f"In {line:.80}, write decimals with a point."
    if not line.partition("=")[0].isascii():
        return f"In {line:.80}, put the name in quotes, or spell it in Latin letters."
    if re.search(r"=\s*[^\"'\[{\s]", line):
        return f"In {line:.80}, a formula or a word needs quotes, and a key may stand only once."
    return f"The line reads: {line:.80}" if line else ""


def _override(content: dict[str, Any], settings: Mapping[str, Any]) -> None:
    for key in settings.keys() & _REPLACES.keys():
        for dropped in _REPLACES[key]:
            _table(content, key.split(".")[:1]).pop(dropped, None)
    for key, value in settings.items():
        *tables, last = key.split(".")
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if not tables:
            parameters = _table(content, ["parameters"])
            parameters[parameter_named(key, _builtin(content, "parameters") | parameters)] = value
        elif tables[0] == "boundary":
            species = list(_builtin(content, "species") | _table(content, ["species"]))
            content["boundary"] = with_condition(
                _table(content, tables[:1]), key.split(".", 1)[1], value, species
            )
        else:
            _table(content, tables)[last] = value


def _table(content: dict[str, Any], keys: list[str]) -> dict[str, Any]:
    for depth, key in enumerate(keys, start=1):
        content = content.setdefault(key, {})
        if not isinstance(content, dict):
            raise InputError(f"{'.'.join(keys[:depth])}: is a single value, so it has no keys to set.")
    return content


def _builtin(content: Mapping[str, Any], table: str) -> dict[str, Any]:
    """A table of the case's built-in model, if it has one. The parameters include those with no default."""
    if not isinstance(content.get("model"), str):
        return {}
    definition = builtin_definition(content["model"])
    if table == "species":
        return definition["species"]
    given = content.get("parameters", {})
    names = [*definition["requires"], *definition.get("parameters", {})]
    return dict.fromkeys(name for name in names if name not in map(spelled_out, given))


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
