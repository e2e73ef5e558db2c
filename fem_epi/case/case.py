"""A problem as the user gave it, and how it is put on a mesh."""

import hashlib
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from fem_epi.case.changes import changed_tables
from fem_epi.case.data_sets import DataSet, Loaded, Store
from fem_epi.case.flooding import read_water, water_names
from fem_epi.case.habitat import Habitat
from fem_epi.case.scaling import Scaling, measured_scale, motion_on, period_of, rho_formula, stated_centre
from fem_epi.case.schema import CaseFile, SolverTable, validated
from fem_epi.case.well_mixed import require_no_space, without_movement
from fem_epi.data.given import InMemory, as_data_set, as_file
from fem_epi.errors import InputError, holding_warnings, unknown, warn
from fem_epi.fem.ages import with_stages
from fem_epi.fem.boundary import Conditions, read_conditions
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.forms import with_form
from fem_epi.fem.map_formula import with_map_formulas
from fem_epi.fem.measured import Measured
from fem_epi.fem.rooms import floods, with_rooms
from fem_epi.fem.sources import Source, Sources, Vector, source_for
from fem_epi.fem.space import Space
from fem_epi.fem.swelling import per_unit_at_rest
from fem_epi.geometry.files import companions
from fem_epi.geometry.maps.field import DataMap
from fem_epi.geometry.projection import Projection
from fem_epi.model.equations import Equations
from fem_epi.model.given_functions import coordinate, recorded
from fem_epi.model.model import Model, from_builtin
from fem_epi.model.parser import FormulaError
from fem_epi.model.presence import on_either_side
from fem_epi.model.pulses import require_within
from fem_epi.model.scope import Scope, Value
from fem_epi.model.symbols import POSITION, TIME

if TYPE_CHECKING:
    from fem_epi.data.course import Clock

# How a record begins its mention of a function, which it cannot hold.
FUNCTION = "Python function"
_TOLERANCE, _FLOODED_TOLERANCE = 1e-6, 1e-4


@dataclass(frozen=True, eq=False)
class Case:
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
    store: Store = field(default_factory=Store)
    # Factors that stay symbols in the coefficients. Whoever sets these supplies their sources.
    dials: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, tables: Mapping[str, Any], name: str, earlier: "Case | None" = None) -> "Case":
        """From the tables of a case file. It shares the mesh and the data of an `earlier` case."""
        file = validated(CaseFile, tables)
        table = file.domain
        domain = None if table is None else {key: getattr(table, key) for key in table.model_fields_set}
        habitat = earlier.habitat.with_table(domain) if earlier else Habitat.of(domain)
        scaling = Scaling(**file.motion.given(), _fits=earlier.scaling._fits if earlier else {})
        case = cls(
            _model_in(file), habitat, scaling, file.boundary, file.initial, file.solver, file.front.mu, name
        )
        return replace(case, store=earlier.store) if earlier else case

    def tables(self) -> dict[str, Any]:
        """What `of` makes this case from."""
        motion = {key.name: getattr(self.scaling, key.name) for key in fields(self.scaling) if key.repr}
        return self.model._tables() | {
            **({"domain": self.habitat.table} if self.habitat.table else {}),
            **({"data": self.model.data} if self.model.data else {}),
            "motion": {key: value for key, value in motion.items() if value is not None},
            "boundary": self.boundary,
            "initial": self.initial,
            "solver": dict(self.solver),
            "front": {} if self.mu is None else {"mu": self.mu},
        }

    def changed(self, settings: Mapping[str, Any]) -> "Case":
        return Case.of(changed_tables(self.tables(), settings), self.name, self)

    def scope(self, space: Space | None = None) -> Scope:
        """It reads each data set that a formula comes to. With the `space`, it knows lon and lat."""
        scope = self._bare_scope()
        scope.read_data = self._measurement
        scope.finish = partial(with_map_formulas, behind=scope.externals, space=space)
        if space is not None:
            scope.built_in |= {
                name: partial(_degrees, name, space.domain.projection) for name in ("lon", "lat")
            }
        return scope

    def _bare_scope(self) -> Scope:
        scope = Scope(self.model.parameters, self.model.species, self.factors, self.model.data)
        scope.dials = self.dials
        scope.built_in |= water_names(self.habitat, self.scaling, scope)
        return scope

    def fixed_dials(self) -> dict[str, str]:
        """Those that are needed outside the coefficients, each with such a place."""
        scope = self.scope()
        with holding_warnings():
            self._read_all(scope)
        return scope.fixed_dials

    def _measurement(self, place: str, keys: Mapping[str, Any]) -> sympy.Expr | Source:
        loaded = self.loaded(DataSet.of(place, keys))
        if isinstance(loaded, Source):
            return loaded
        return Measured(loaded) if isinstance(loaded, DataMap) else recorded(place, loaded)(TIME)

    def loaded(self, data: DataSet) -> Loaded:
        return self.store.sent.get(data.place) or self.store.loaded(data, self._clock)

    def data_sets(self, unused: bool = True) -> list[DataSet]:
        scope = self._bare_scope()
        with holding_warnings():
            self._read_all(scope)
        declared = {f"data.{name}": keys for name, keys in self.model.data.items()} if unused else {}
        return [DataSet.of(place, keys) for place, keys in (declared | scope.data_sets).items()]

    @cached_property
    def _clock(self) -> "Clock":
        from fem_epi.data.course import Clock

        period = period_of(self.scaling, self._bare_scope())
        return Clock(period, None if period else self.store.start(self.data_sets(unused=False)))

    def space(self) -> Space:
        space = self.habitat.space(self.scope())
        return space.boxes if self.scaling._floods and not self.habitat.ready else space

    @property
    def tolerance(self) -> float:
        """The shore's passing keeps the steps in time to a low order."""
        return self.solver.tolerance or (_FLOODED_TOLERANCE if self.scaling._floods else _TOLERANCE)

    def discretise(
        self, space: Space | None = None, known: Mapping[sympy.Symbol, Source] | None = None
    ) -> Discretisation:
        space = space or self.space()
        scope = self.scope(space)
        equations, conditions, initial = self._read(scope)
        if self.habitat.is_well_mixed:
            equations = without_movement(equations)
        motion = motion_on(space, self.scaling, scope)
        require_within(equations.pulses, motion.period)
        forms = {
            name: scope.externals.pop(one.form)
            for name, one in equations.species.items()
            if one.form is not None
        }
        water = read_water(self.habitat, self.scaling, scope)
        by_symbol = {symbol: source_for(symbol, given) for symbol, given in scope.externals.items()}
        parameters = scope.expressions(filter(scope.used.__contains__, self.model.parameters))
        sources = Sources(space, motion, {**by_symbol, **(known or {})}, parameters)
        for name, form in forms.items():
            species, sources = with_form(equations.species[name], form, sources)
            equations = equations.replacing(species)
        equations, sources = with_rooms(equations, sources, water)
        tolerance = self.solver.tolerance or (_FLOODED_TOLERANCE if floods(sources) else self.tolerance)
        initial = {name: on_either_side(one) for name, one in initial.items()}
        discrete = Discretisation(
            equations,
            sources,
            conditions,
            initial,
            tolerance,
            self.solver.linear,
            self.solver.accuracy,
            self.solver.ages,
        )
        if not space.has_boxes and (water or discrete.floods):
            discrete = discrete.on(space.boxes)
        if discrete.lake and (motion.period or not discrete.floods):
            discrete.lake.require_wet(motion.period or 1.0)
        return with_stages(per_unit_at_rest(discrete))

    def discretise_like(self, other: Discretisation) -> Discretisation:
        """On the mesh of `other`, which may have been refined, and with the vectors that moved there."""
        known = other.sources.by_symbol.items()
        moved = {symbol: one for symbol, one in known if isinstance(one, Vector | Measured)}
        return replace(self.discretise(other.space, moved), tolerance=other.tolerance)

    def _read(self, scope: Scope) -> tuple[Equations, Conditions, dict[str, sympy.Expr]]:
        model = self.model
        for name in self.initial:
            if name not in model.species:
                raise InputError(f"initial: {unknown('species', name, model.species)}")
        return (
            Equations.read(model.species, model.infected, scope, model.pulses),
            read_conditions(self.boundary, model.species, scope),
            {name: scope.read_given(value, f"initial.{name}") for name, value in self.initial.items()},
        )

    def check(self) -> None:
        """Read every formula, so that a mistake shows before any meshing."""
        scope = self._bare_scope()
        self._read_all(scope)
        for table, names in (("parameters", self.model.parameters), ("data", self.model.data)):
            for name in [name for name in names if name not in scope.used]:
                scope.expressions([name])
                warn(f"{table}.{name}: is not used by any formula.")
        for place, keys in scope.data_sets.items():
            DataSet.of(place, keys)

    def _read_all(self, scope: Scope) -> None:
        equations, _, initial = self._read(scope)
        if self.habitat.is_well_mixed:
            require_no_space(equations, initial, self.boundary, self.scaling)
        self.habitat.settings(scope)
        read_water(self.habitat, self.scaling, scope)
        for read in (rho_formula, period_of, stated_centre):
            read(self.scaling, scope)
        require_within(equations.pulses, period_of(self.scaling, scope))
        if self.mu is not None:
            scope.constant(self.mu, "front.mu")

    def portable(self) -> "Case":
        """A copy that reads no file, once it is given a space."""
        measured_scale(self.scaling, self.scope())
        sent = {one.place: self.loaded(one) for one in self.data_sets(unused=False)}
        if any(isinstance(one, DataMap) for one in sent.values()):
            sources = self.discretise().sources
            for source in sources.by_symbol.values():
                if isinstance(source, Measured):
                    source.read(sources)
        sent |= {place: one.portable() for place, one in sent.items() if isinstance(one, DataMap)}
        model, habitat = copy(self.model), Habitat(self.habitat.bed, is_well_mixed=self.habitat.is_well_mixed)
        # An object in place of a file may be far larger than the part that is needed.
        model.data, model.parameters = _without_data(model.data), _without_data(model.parameters)
        return replace(self, model=model, habitat=habitat, store=Store(sent=sent))

    def reread(self) -> "Case":
        """A copy that reads its files again, so that it is the case that `record` now describes."""
        files = self._files().values()
        if not files:
            return replace(self, store=Store())
        if not all(file.is_file() for file in files):
            return self
        return replace(
            self,
            habitat=replace(self.habitat, _built={}),
            scaling=replace(self.scaling, _fits={}),
            store=Store(),
        )

    def record(self) -> dict[str, Any]:
        """The resolved case, as plain data, with a digest of each file and vector that it uses."""
        model, ready = self.model, self.habitat.ready
        domain = dict(self.habitat.table)
        if ready is not None:
            mesh = ready.domain.mesh
            domain = {"points": mesh.p, "cells": mesh.t, "element": type(ready.element).__name__, **domain}
            domain |= {"boundaries": ready.domain.boundaries, "regions": ready.domain.regions}
        resolved = {"infected": model.infected, "species": model.species, "parameters": model.parameters}
        solver = dict(self.solver) | {"tolerance": self.tolerance}
        record = self.tables() | resolved | {"model": None, "domain": domain, "solver": solver}
        files = self._files().items()
        digests = {name: _file_digest(file) for name, file in files if file.is_file()}
        return _plain(record | {"sha256": digests})

    def _files(self) -> dict[str, Path]:
        """Every file that the case reads, under a name that no other has."""
        given = [as_file(self.scaling.series), self.habitat.table.get("file")]
        given += [one.keys.file for one in self.data_sets()]
        paths = [Path(one) for one in given if isinstance(one, str)]
        files = list(dict.fromkeys(file for path in paths for file in (path, *companions(path))))
        names = [file.name for file in files]
        return {file.name if names.count(file.name) == 1 else str(file): file for file in files}


def _without_data(table: Mapping[str, Any]) -> dict[str, Any]:
    return {name: {"file": "sent"} if as_data_set(value) else value for name, value in table.items()}


def _degrees(name: str, projection: Projection | None) -> sympy.Expr:
    if projection is None:
        raise FormulaError(f'"{name}" has a meaning only on a domain that came from a map. Use x and y.')
    return coordinate(name, projection.longitude if name == "lon" else projection.latitude)(*POSITION[:2])


def _model_in(file: CaseFile) -> Model:
    for key in ("model", "infected"):
        if key in file.parameters and getattr(file, key) is None and not file.species:
            raise InputError(
                f'parameters.{key}: "{key}" belongs at the top of the file, above the first [table].'
            )
    if file.model is not None:
        return from_builtin(
            file.model, file.parameters, file.species, file.infected, data=file.data, pulses=file.pulse
        )
    if not file.species:
        raise InputError('model: name a built-in model, as in model = "sis", or write [species.NAME] tables.')
    return Model(file.species, file.infected or [], file.parameters, data=file.data, pulses=file.pulse)


def _plain(value: Any) -> Any:
    if isinstance(file := as_file(value), InMemory):
        return repr(InMemory(file.content))
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items() if part is not None}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, np.ndarray):
        return f"array with SHA-256 {_digest(value.tobytes())}"
    if isinstance(value, np.generic):
        return value.item()
    if callable(value):
        value = getattr(value, "form", value)
        return f"{FUNCTION} {getattr(value, '__qualname__', type(value).__name__)}"
    return value if isinstance(value, str | int | float) else str(value)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
