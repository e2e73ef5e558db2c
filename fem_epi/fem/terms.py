"""Each species' equation as weak forms on the mesh at rest. For the amounts w of mass.py it reads

w_t = div(D grad w) / rho^2 - div(v w) / rho + rho^n f(w / rho^n).
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, Literal

import sympy

from fem_epi._util.arrays import Array, Sparse
from fem_epi.errors import InputError, warn
from fem_epi.fem.assembly import Assembler
from fem_epi.fem.boundary import Condition
from fem_epi.fem.coefficient import Coefficient
from fem_epi.fem.sources import Sources
from fem_epi.model.equations import Species
from fem_epi.model.functions import Greatest, Magnitude
from fem_epi.model.symbols import NORMAL, SPACING, ZERO

# Four kinds of transport, two linearised rates, and two that act at an instant.
Kind = Literal["diffusion", "drift", "convection", "robin", "infection", "reaction", "pulse", "exit"]

# Marks the linearised `entry` of a stage.
ENTRY = "(entry)"

_TINY = sympy.Float(1e-300)
# Past this, k times the size of a cell holds the density at zero, and more would only cost digits.
_LETHAL = 1e13


@dataclass(frozen=True, eq=False)
class Term:
    """A weak form with its coefficient. It acts on the species `column` in the equation of `row`."""

    row: str
    column: str
    kind: Kind
    coefficient: Coefficient
    axes: tuple[int, ...] = ()
    # That of a Robin term. For any other, it tells apart two terms that are otherwise alike.
    boundary: str = ""
    # Of a pulse.
    time: float = 0.0

    @property
    def key(self) -> tuple[Any, ...]:
        return self.row, self.column, self.kind, self.axes, self.boundary

    @property
    def is_local(self) -> bool:
        return self.kind in ("infection", "reaction")

    @property
    def enters(self) -> bool:
        """Whether those whom it adds to a stage of fixed duration start at its beginning."""
        return self.kind == "infection" or self.boundary == ENTRY

    @property
    def is_symmetric(self) -> bool:
        return self.kind not in ("drift", "convection") and len(set(self.axes)) < 2

    @property
    def keeps_total(self) -> bool:
        return self.kind in ("diffusion", "drift")

    def assemble(self, values: Array | float) -> Sparse:
        assembler = self.coefficient.sources.space.assembler
        if self.kind == "diffusion":
            return (
                assembler.tensor_stiffness({self.axes: values}) if self.axes else assembler.stiffness(values)
            )
        if self.kind == "drift":
            return assembler.drift(values, *self.axes)
        if self.kind == "convection":
            return assembler.drift(-values, *self.axes).T.tocsr()
        if self.kind == "robin":
            return assembler.boundary_mass(values, self.coefficient.quadrature)
        return assembler.mass(values)

    def integrand(self, test: Array, trial: Array) -> Array:
        """What multiplies each value of the coefficient in test · matrix trial, for vectors (..., nodes)."""
        space, quadrature = self.coefficient.sources.space, self.coefficient.quadrature
        gradient, values = space.assembler.gradient, quadrature.values
        if self.kind == "diffusion":
            pairs = [self.axes] if self.axes else [(axis, axis) for axis in range(space.dimension)]
            product = sum(gradient(test, i) * gradient(trial, j) for i, j in pairs)
        elif self.kind == "drift":
            product = -gradient(test, *self.axes) * values(trial)
        elif self.kind == "convection":
            product = values(test) * gradient(trial, *self.axes)
        else:
            product = values(test) * values(trial)
        return product * quadrature.weights


def assembled(
    assembler: Assembler, values: Mapping[Term, Array | float]
) -> Iterator[tuple[str, str, Sparse]]:
    """Matrices, with their rows and columns, that add up to these terms. A tensor is assembled at once."""
    tensors: dict[str, dict[tuple[int, ...], Array | float]] = {}
    for term, own in values.items():
        if term.kind == "diffusion" and term.axes:
            tensors.setdefault(term.row, {})[term.axes] = own
        else:
            yield term.row, term.column, term.assemble(own)
    for name, tensor in tensors.items():
        yield name, name, assembler.tensor_stiffness(tensor)


def transport_terms(species: Species, sources: Sources) -> list[Term]:
    """Diffusion and drift inside the habitat."""
    name, terms = species.name, []
    _require_axes(species, sources.space.dimension)
    species = _on_mesh_at_rest(species, sources)

    def add(kind: Kind, expression: sympy.Expr, axes: tuple[int, ...], label: str, rule: str = "") -> None:
        if expression != ZERO:
            coefficient = Coefficient(
                species.room * expression, sources, sources.space.quadrature, label, rule
            )
            terms.append(Term(name, name, kind, coefficient, axes))

    negative = "Diffusion cannot be negative."
    add("diffusion", species.diffusion, (), species.label("diffusion"), negative)
    for axis, speed in enumerate(species.advection):
        add("drift", speed, (axis,), species.label(f"advection[{axis}]"))
    for axis, speed in species.convection.items():
        add("convection", speed, (axis,), species.label("form"))
    added = _stabilisation(species, sources) if species.drifts else {}
    for axes in {**species.tensor, **added}:
        label = species.label(species.directed if axes in species.tensor else "advection")
        rule = negative if axes[0] == axes[1] and species.directed != "form" else ""
        add("diffusion", species.tensor.get(axes, ZERO) + added.get(axes, ZERO), axes, label, rule)
    return terms


def _require_axes(species: Species, dimension: int) -> None:
    for axis, speed in enumerate(species.advection):
        if axis >= dimension and speed != ZERO:
            label = species.label(f"advection[{axis}]")
            raise InputError(f"{label}: is not zero, but the domain has no {'xyz'[axis]} axis.")
    rows = species.written.get("diffusion")
    if isinstance(rows, list | tuple) and len(rows) != dimension:
        raise InputError(
            f"{species.label('diffusion')}: is a tensor in {len(rows)} dimension(s), but the domain has "
            f"{dimension}. Give an entry for each axis."
        )


def _on_mesh_at_rest(species: Species, sources: Sources) -> Species:
    """The species with the movement that it has in the coordinates of the mesh."""
    motion, axes = sources.motion, range(sources.space.dimension)
    if motion.warp is None:
        return replace(
            species,
            diffusion=motion.metric(species.diffusion, 2),
            tensor={key: motion.metric(one, 2) for key, one in species.tensor.items()},
            advection=tuple(motion.metric(one, 1) for one in species.advection),
            convection={axis: motion.metric(one, 1) for axis, one in species.convection.items()},
        )
    diagonal = {(axis, axis): species.diffusion + species.tensor.get((axis, axis), ZERO) for axis in axes}
    drift = motion.warp.velocity(
        dict(enumerate(map(sum, zip_longest(species.advection, species.swelling, fillvalue=ZERO))))
    )
    return replace(
        species,
        diffusion=ZERO,
        tensor=motion.warp.diffusion({**species.tensor, **diagonal}),
        advection=tuple(drift.get(axis, ZERO) for axis in axes),
        convection=motion.warp.velocity(species.convection),
    )


def boundary_terms(
    species: Species, sources: Sources, boundary: str, condition: Condition, facets: Array
) -> list[Term]:
    """The flux out through `facets`: k u times the diffusion across them, or what the drift carries out."""
    normal, growth = sources.motion.facing(NORMAL)
    k = condition.robin
    k = min(k, sympy.Float(_LETHAL / sources.space.largest_cell.max())) if k.is_Number else k
    flux = species.diffusion_along(dict(enumerate(normal))) * k
    if condition.outflow:
        flux = Greatest(sympy.Add(*[v * n for v, n in zip(species.advection, normal, strict=False)]), ZERO)
    if flux == ZERO or not len(facets):
        return []
    rule = "The k of robin(k) cannot be negative, nor can diffusion."
    quadrature = sources.space.facet_quadrature(facets)
    coefficient = Coefficient(species.room * flux * growth, sources, quadrature, f"boundary.{boundary}", rule)
    return [Term(species.name, species.name, "robin", coefficient, boundary=boundary)]


def _stabilisation(species: Species, sources: Sources) -> Mapping[tuple[int, int], sympy.Expr]:
    """Diffusion along the streamlines, just enough to bring the cell Péclet number down to 1."""
    speeds = {axis: speed for axis, speed in enumerate(species.advection) if speed != ZERO}
    speeds |= {axis: speeds.get(axis, ZERO) + speed for axis, speed in species.convection.items()}
    squared_speed = sympy.Add(*[speed**2 for speed in speeds.values()], _TINY)
    present = species.diffusion_along(
        {axis: speed / sympy.sqrt(squared_speed) for axis, speed in speeds.items()}
    )
    needed = sympy.Add(*[Magnitude(speed) * SPACING[axis] for axis, speed in speeds.items()]) / 2
    ratio, label = needed / Greatest(present, needed * 1e-12 + _TINY), f"species.{species.name}.advection"
    peclet = Coefficient(ratio, sources, sources.space.quadrature, label)
    largest = peclet.sample(sources.sample_times(32), peclet.telling_rows(512)).max()
    if largest <= 1:
        return {}
    cure = (
        f"Cells {largest:.2g} times smaller would avoid that." if largest < 1e6 else "Check its mesh error."
    )
    warn(
        f"the drift of {species.name} is too strong for this mesh (cell Péclet number above 1), so "
        f"diffusion is added along it, and the result is only first-order accurate. {cure}"
    )
    extra = Greatest(needed - present, ZERO) / squared_speed
    return {(i, j): extra * first * second for i, first in speeds.items() for j, second in speeds.items()}
