"""Where each species' values sit in a vector of all of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A state holds every node of each species in turn, with zeros on its Dirichlet nodes."""

    # For each species, which of its nodes are not on a Dirichlet boundary.
    free: Mapping[str, Array]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.free)

    @cached_property
    def mask(self) -> Array:
        """Which entries of a state are free."""
        return self.join(self.free)

    @property
    def size(self) -> int:
        return len(self.mask)

    def among(self, names: Iterable[str]) -> "Unknowns":
        return Unknowns({name: self.free[name] for name in names})

    def is_same_as(self, other: "Unknowns") -> bool:
        return self.names == other.names and np.array_equal(self.mask, other.mask)

    def place(self, name: str) -> slice:
        nodes, index = len(self.free[name]), self.names.index(name)
        return slice(index * nodes, (index + 1) * nodes)

    def split(self, states: Array) -> Array:
        """From (..., size) to (..., species, nodes), without a copy. What follows the species is left out."""
        return states[..., : self.size].reshape(*states.shape[:-1], len(self.names), -1)

    def named(self, state: Array) -> dict[str, Array]:
        """The parts along the first axis."""
        return {name: state[self.place(name)] for name in self.names}

    def join(self, parts: Mapping[str, Array]) -> Array:
        return np.concatenate([parts[name] for name in self.names])

    def all_have_vertices(self, count: int) -> bool:
        """Whether each species is free on some of the vertices, which are the first `count` nodes."""
        return all(free[:count].any() for free in self.free.values())

    def from_free_vertices(self, from_vertices: Sparse) -> Sparse:
        """`from_vertices` for all species at once, from their free vertices to their free nodes."""
        parts = [from_vertices[free][:, free[: from_vertices.shape[1]]] for free in self.free.values()]
        return sp.block_diag(parts, format="csr")

    def spread(self, values: Array) -> Array:
        """From a value for each species, (..., species), to that value at each of its nodes."""
        return np.repeat(values, self.size // len(self.names), axis=-1)
