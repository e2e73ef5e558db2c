"""The one-species model of a front, at any points in physical space."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import skfem
import sympy

from fem_epi import limits
from fem_epi.arrays import Array
from fem_epi.errors import InputError, SolverError
from fem_epi.fem import reference
from fem_epi.fem.coefficient import Coefficient
from fem_epi.fem.setup import Setup
from fem_epi.fem.sites import Sites
from fem_epi.fem.space import Space
from fem_epi.geometry.domain import Domain
from fem_epi.model.limits_at_zero import at_zero
from fem_epi.model.program import Program
from fem_epi.model.symbols import TIME, ZERO, Density, NodalVector, PythonFunction, Region
from fem_epi.solvers.dynamics.kinetics import Kinetics
from fem_epi.solvers.front.symmetry import require_radial


def line_space(left: float, right: float, cells: int, order: int, radial: int) -> Space:
    if cells > limits.CELLS:
        raise SolverError(
            f"the region needs more than the limit of {limits.CELLS:,} cells. Raise domain.size."
        )
    mesh = skfem.MeshLine(np.linspace(left, right, cells + 1))
    # On a line, facets are numbered as the vertices are.
    fronts = np.array([cells] if radial else [0, cells])
    return Space(Domain(mesh, {"front": fronts}), reference.lagrange(mesh, order), radial)


class Medium:
    """`setup` is on the starting interval, or on the starting radius of a disk or ball."""

    def __init__(self, setup: Setup) -> None:
        if len(setup.equations.species) != 1:
            names = ", ".join(setup.equations.species)
            raise InputError(
                f"a front needs a model of one species, such as sis-advection. This one has {names}."
            )
        if setup.motion.scale != 1:
            raise InputError("motion.rho: a front moves by itself, through a habitat at rest. Remove rho.")
        (written,) = setup.equations.species.values()
        self.radial = setup.space.radial
        if not self.radial and any(speed != ZERO for speed in written.advection[1:]):
            raise InputError(f"species.{written.name}.advection: on an interval it has only an x component.")
        self.drift = written.advection[0] if written.advection else ZERO
        self.species = replace(written, advection=(self.drift,))
        self.setup = replace(setup, equations=replace(setup.equations, species={written.name: self.species}))
        self._terms = [self.species.diffusion, self.drift, self.species.infection, self.species.reaction]
        for symbol in sympy.Tuple(*self._terms).free_symbols:
            if isinstance(symbol, Region | NodalVector):
                raise InputError(
                    f"{symbol.name}: is known only on the mesh, which a front leaves. Use a formula in x."
                )
        if self.radial:
            require_radial(self.setup, written.advection)
        self.kinetics = Kinetics(self.setup.equations, [self.species.diffusion, self.drift])
        self.order, self.spacing = setup.space.degree, float(setup.space.spacing.max()) * setup.space.degree

    @cached_property
    def is_steady(self) -> bool:
        return not self.varies(self._terms)

    def varies(self, expressions: list[sympy.Expr]) -> bool:
        symbols = sympy.Tuple(*expressions).free_symbols
        sites, times = self.setup.space.interior, np.array([0, 0.013, 0.37, 1.9, 41.3, 977.1])
        functions = [symbol for symbol in symbols if isinstance(symbol, PythonFunction)]
        values = self.setup.setting.inputs(functions, sites, times).values()
        return TIME in symbols or any((value != value[0]).any() for value in values)

    @cached_property
    def linear_rates(self) -> tuple[sympy.Expr, sympy.Expr]:
        """The slopes of infection and of reaction at zero."""
        name = self.species.name
        infection, reaction = (
            at_zero(term.diff(Density(name)), frozenset([name])) for term in self._terms[2:]
        )
        return infection, reaction

    def given(self, program: Program, sites: Sites, positions: Array, times: Array) -> list[Any]:
        """What `program` knows beforehand, with the sites at `positions[k]` at `times[k]`."""
        inputs = self.setup.setting.inputs(program.inputs, replace(sites, points=positions[None]), times)
        return program.intermediates(inputs, sites.cover)

    def sample(
        self, expression: sympy.Expr, sites: Sites, times: Array, term: str, if_negative: str = ""
    ) -> Array:
        return Coefficient(
            expression, self.setup.setting, sites, self.species.label(term), if_negative
        ).sample(times)

    def rate(self, sites: Sites, densities: Array, time: float = 0) -> Array:
        """f for `densities` that broadcast against the sites."""
        given = self.setup.setting.given(self.kinetics.rate_program, sites, np.array([time]))
        return self.kinetics.rates(given, [densities])[0] + np.zeros(
            np.broadcast_shapes(densities.shape, sites.weights.shape)
        )

    def space_on(self, left: float, right: float, most: int = limits.CELLS) -> Space:
        cells = int(np.clip(np.ceil((right - left) / self.spacing - 1e-9), 8, most))
        return line_space(left, right, cells, self.order, self.radial)
