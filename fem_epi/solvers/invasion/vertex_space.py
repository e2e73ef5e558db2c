"""The linearised problem on the functions that are linear between the mesh's vertices."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_epi._util.arrays import Array, Sparse
from fem_epi.fem.terms import Term
from fem_epi.fem.unknowns import Unknowns
from fem_epi.model.functions import Switch
from fem_epi.model.symbols import MeasuredMap, Region
from fem_epi.solvers.invasion.full_space import FullSpace


def on_vertices(fine: FullSpace) -> FullSpace:
    formulas = [term.coefficient.expression for term in fine.problem.shifting_terms]
    is_smooth = not any(one.has(Switch, MeasuredMap, Region) for one in formulas)
    return (_Interpolated if is_smooth and not fine.problem.discrete.mass.has_rooms else _Projected)(fine)


class _Projected(FullSpace):
    """Each matrix is the projection of that on all nodes."""

    can_coarsen = False

    def __init__(self, fine: FullSpace) -> None:
        self.problem, self._fine = fine.problem, fine
        self._prolong, self._restrict = fine.from_vertices, fine.from_vertices.T.tocsr()
        self._pattern = self._projected(fine.matrix(np.ones(len(fine.mass_entries)))).sorted_indices()
        self.mass_entries = self._projected_entries(fine.mass_entries)
        self.mass = self._projected(fine.mass)

    def entries(self, matrix: Sparse, row: str, column: str) -> Array:
        return self._projected_entries(self._fine.entries(matrix, row, column))

    @cached_property
    def pulses(self) -> dict[float, Sparse]:
        return {time: self._projected(matrix) for time, matrix in self._fine.pulses.items()}

    def on_nodes(self, vector: Array) -> Array:
        return self._fine.on_nodes(self._prolong @ vector)

    def from_nodes(self, loads: Array) -> Array:
        return self._restrict @ self._fine.from_nodes(loads)

    def _projected(self, matrix: Sparse) -> Sparse:
        return self._restrict @ (matrix @ self._prolong)

    def _projected_entries(self, entries: Array) -> Array:
        return self._projected(self._fine.matrix(entries))[self._pattern.tocoo().coords]


class _Interpolated(_Projected):
    """A rate that shifts is sampled at the vertices alone, which are a twelfth as many points or fewer."""

    def __init__(self, fine: FullSpace) -> None:
        super().__init__(fine)
        space, free = self.problem.discrete.space, self.problem.unknowns.free
        vertices = slice(space.domain.mesh.nvertices)
        self._unknowns = Unknowns({name: nodes[vertices] for name, nodes in free.items()})
        self._plain_mass = space.from_vertices.T.tocsr() @ space.mass @ space.from_vertices
        points = space.nodal_quadrature.subset(vertices)
        self._rates = {
            term: replace(term.coefficient, quadrature=points) for term in self.problem.shifting_terms
        }

    def rate(self, term: Term, time: Array) -> Array:
        return self._rates[term].sample(time)[0, :, 0]

    def product_with_rates(
        self, matrix: Sparse, rates: dict[Term, Array], transposed: bool, vector: Array
    ) -> Array:
        unknowns, mass = self._unknowns, self._plain_mass
        densities, loads = np.zeros((2, unknowns.size))
        densities[unknowns.mask] = vector
        for term, values in rates.items():
            row, column = map(unknowns.place, (term.row, term.column)[:: -1 if transposed else 1])
            # The mean of both orders is its own transpose, as the true matrix is.
            loads[row] += (mass @ (values * densities[column]) + values * (mass @ densities[column])) / 2
        return matrix @ vector + loads[unknowns.mask]
