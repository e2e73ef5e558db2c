"""Everything that defines a problem, and how it becomes a solver's setup."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fem_epi.errors import InputError, unknown, warn
from fem_epi.fem.conditions import Conditions, read_conditions
from fem_epi.fem.setting import Setting
from fem_epi.fem.setup import Setup
from fem_epi.fem.space import Space
from fem_epi.habitat import Habitat
from fem_epi.model.equations import Equations
from fem_epi.model.model import Model
from fem_epi.model.scope import Scope, Value
from fem_epi.scaling import Scaling, measured_scale, motion_on, period_of, rho_formula, stated_centre
from fem_epi.schema import FrontTable, MotionTable, SolverTable, validated
from fem_epi.settings import by_table, changed_boundary, changed_motion, changed_parameters, changed_species

# How a record begins its mention of a function, which it cannot hold.
FUNCTION = "Python function"
_TABLES = ("parameters", "species", "domain", "motion", "boundary", "initial", "solver", "front")


@dataclass(frozen=True, eq=False)
class Definition:
    model: Model
    habitat: Habitat
    scaling: Scaling
    boundary: Mapping[Any, Any]
    initial: Mapping[str, Value]
    solver: SolverTable
    mu: float | str | None = None
    # For titles and folders.
    name: str = "problem"
    # Multiplies the named parameters, whatever their form.
    factors: Mapping[str, float] = field(default_factory=dict)

    def scope(self) -> Scope:
        return Scope(self.model.parameters, self.model.species, self.factors)

    def space(self) -> Space:
        return self.habitat.space(self.scope())

    def setup(self, space: Space | None = None) -> Setup:
        space, scope = space or self.space(), self.scope()
        equations, conditions, initial = self._read(scope)
        motion, formula = motion_on(space, self.scaling, scope), rho_formula(self.scaling, scope)
        parameters = {name: scope.parameter(name) for name in self.model.parameters if name in scope.used}
        setting = Setting(space, motion, scope.externals, formula, parameters)
        solver = self.solver
        return Setup(
            equations, setting, conditions, initial, solver.tolerance, solver.linear, solver.accuracy
        )

    def _read(self, scope: Scope) -> tuple[Equations, Conditions, dict[str, sympy.Expr]]:
        model = self.model
        for name in self.initial:
            if name not in model.species:
                raise InputError(f"initial: {unknown('species', name, model.species)}")
        return (
            Equations.read(model.species, model.infected, scope),
            read_conditions(self.boundary, model.species, scope),
            {name: scope.read_given(value, f"initial.{name}") for name, value in self.initial.items()},
        )

    def check(self) -> None:
        """Read every formula, so that a mistake shows before any meshing."""
        scope = self.scope()
        self._read(scope)
        self.habitat.settings(scope)
        for read in (rho_formula, period_of, stated_centre):
            read(self.scaling, scope)
        if self.mu is not None:
            scope.constant(self.mu, "front.mu")
        for name in [name for name in self.model.parameters if name not in scope.used]:
            scope.parameter(name)
            warn(f"parameters.{name}: is not used by any formula.")

    def changed(self, settings: Mapping[str, Any]) -> "Definition":
        """A copy with other values. A bare key is a parameter, and a dotted key any setting."""
        changed = self
        for table, changes in by_table(settings).items():
            changed = changed._with_changes(table, changes)
        return changed

    def _with_changes(self, table: str, changes: Mapping[str, Any]) -> "Definition":
        model = self.model
        if table == "":
            return replace(self, model=model.with_parameters(**changes))
        if table == "parameters":
            parameters = changed_parameters(model.parameters, changes)
            return replace(self, model=Model(model.species, model.infected, parameters))
        if table == "species":
            species = changed_species(model.species, changes, model.species)
            return replace(self, model=Model(species, model.infected, model.parameters))
        if table == "domain":
            return replace(self, habitat=self.habitat.changed(changes))
        if table == "motion":
            for key in sorted(changes.keys() - MotionTable.model_fields.keys()):
                raise InputError(f"motion: {unknown('key', key, MotionTable.model_fields)}")
            return replace(self, scaling=Scaling(**changed_motion(vars(self.scaling), changes)))
        if table == "solver":
            return replace(self, solver=validated(SolverTable, {**dict(self.solver), **changes}, "solver"))
        if table == "initial":
            return replace(self, initial={**self.initial, **changes})
        if table == "boundary":
            return replace(self, boundary=changed_boundary(self.boundary, changes, model.species))
        if table == "front":
            return replace(self, mu=validated(FrontTable, changes, "front").mu)
        raise InputError(f"{table}.{min(changes)}: {unknown('table', table, _TABLES)}")

    def portable(self) -> "Definition":
        """A copy that reads no file, once it is given a space."""
        measured_scale(self.scaling, self.scope())
        return replace(self, habitat=Habitat({}))

    def record(self) -> dict[str, Any]:
        """The resolved case, as plain data, with a digest of each file and vector that it uses."""
        scaling, model, ready = self.scaling, self.model, self.habitat.ready
        motion = {key.name: getattr(scaling, key.name) for key in fields(scaling) if key.repr}
        domain = dict(self.habitat.table)
        if ready is not None:
            mesh = ready.domain.mesh
            domain = {"points": mesh.p, "cells": mesh.t, "element": type(ready.element).__name__}
            domain |= {"boundaries": ready.domain.boundaries, "regions": ready.domain.regions}
        files = [Path(name) for name in (domain.get("file"), scaling.series) if name is not None]
        record = {
            "infected": model.infected,
            "species": model.species,
            "parameters": model.parameters,
            "domain": domain,
            "motion": motion,
            "boundary": self.boundary,
            "initial": self.initial,
            "solver": dict(self.solver),
            "front": {"mu": self.mu},
            "sha256": {file.name: _digest(file.read_bytes()) for file in files if file.is_file()},
        }
        return _plain(record)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items() if part is not None}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, np.ndarray):
        return f"array with SHA-256 {_digest(value.tobytes())}"
    if isinstance(value, np.generic):
        return value.item()
    if callable(value):
        return f"{FUNCTION} {getattr(value, '__qualname__', type(value).__name__)}"
    return value if isinstance(value, str | int | float) else str(value)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
