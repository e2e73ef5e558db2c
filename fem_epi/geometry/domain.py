"""A mesh with its named parts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import skfem

from fem_epi.arrays import Array


@dataclass(frozen=True, eq=False)
class Domain:
    """The habitat at rest."""

    mesh: skfem.Mesh
    # Indices into mesh.facets. Groups may overlap, and may leave part of the boundary unnamed.
    boundaries: Mapping[str, Array] = field(default_factory=dict)
    # Indices into mesh.t.
    regions: Mapping[str, Array] = field(default_factory=dict)
    # The gmsh number of each named group, as text, to its name.
    boundary_aliases: Mapping[str, str] = field(default_factory=dict)
    region_aliases: Mapping[str, str] = field(default_factory=dict)
    # Moves points (dimension, n) onto a curved boundary, so that refinement improves the shape too.
    snap: Callable[[Array], Array] | None = None
    # The unit of length where it is known, for the axes of pictures.
    unit: str = ""

    @property
    def dimension(self) -> int:
        return int(self.mesh.p.shape[0])
