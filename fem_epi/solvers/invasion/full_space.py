"""The linearised problem on all its free unknowns."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import iadd, mul
from typing import Any

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse
from fem_epi.fem.coefficient import Together
from fem_epi.fem.terms import Term, assembled
from fem_epi.solvers.invasion.linearised import Linearised, factor
from fem_epi.solvers.linear.direct import Cholesky, Solve, factorise
from fem_epi.solvers.linear.two_level import LEFT_OVER, two_level

_VALUES_AT_ONCE = 3_000_000
# The unknowns, in 1, 2 and 3 dimensions, from which two levels beat a factorisation.
_TWO_LEVELS_FROM = (np.inf, 50_000, 5_000)
_TWO_LEVEL_BULK = 0.6


@dataclass(frozen=True, eq=False)
class Factors:
    # With a matrix, and with its transpose.
    solves: tuple[Solve, Solve]
    # The share of an error that a solve may leave.
    left_over: float
    # Their memory, as the unknowns of a factorisation that takes as much.
    bulk: float


class FullSpace:
    """Stands in for a subspace. Its coordinates are the free nodes of each species in turn.

    All its matrices share one pattern, so each is kept as a row of entries.
    """

    # The term of each row of the last stack, and that stack.
    _stacked: tuple[list[Term] | None, Array] = None, np.zeros(0)

    def __init__(self, problem: Linearised) -> None:
        self.problem, space = problem, problem.discrete.space
        identity = sp.eye_array(space.size, format="csr")
        self.bases = {name: identity[:, free] for name, free in problem.unknowns.free.items()}
        mask, coupled = problem.unknowns.mask, space.mass.tocoo().coords
        numbers = problem.unknowns.named(np.where(mask, np.cumsum(mask) - 1, -1).astype(np.int32))
        pairs = {(term.row, term.column) for term in problem.terms} | {(name, name) for name in self.bases}
        rows, columns = (
            np.concatenate([numbers[pair[side]][coupled[side]] for pair in pairs]) for side in (0, 1)
        )
        kept = np.flatnonzero(np.minimum(rows, columns) >= 0)
        self._pattern = sp.csr_array((kept, (rows[kept], columns[kept])))
        places = np.full(len(rows), len(kept))
        places[self._pattern.data] = np.arange(len(kept))
        # For each pair of species: where each entry of a matrix on the mesh goes, if not past the end.
        self._places = dict(zip(pairs, np.split(places, len(pairs)), strict=True))
        masses = problem.discrete.mass.matrices
        self.mass_entries = np.sum([self.entries(masses[name], name, name) for name in self.bases], axis=0)
        self.mass = self.matrix(self.mass_entries).copy()
        self.mass.eliminate_zeros()

    @property
    def size(self) -> int:
        return int(self.mass.shape[0])

    def matrix(self, entries: Array) -> Sparse:
        return sp.csr_array((entries, self._pattern.indices, self._pattern.indptr), self._pattern.shape)

    def entries(self, matrix: Sparse, row: str, column: str) -> Array:
        """Of a matrix on the mesh, placed where the species `column` acts on `row`."""
        entries, places = np.zeros(self._pattern.nnz + 1), self._places[row, column]
        if matrix.nnz < len(places) or not matrix.has_sorted_indices:
            places = places[self._numbered[matrix.tocoo().coords]] if matrix.nnz else places[:0]
        entries[places] = matrix.data
        return entries[:-1]

    @cached_property
    def _numbered(self) -> Sparse:
        mass = self.problem.discrete.space.mass
        return sp.csr_array((np.arange(mass.nnz), mass.indices, mass.indptr), mass.shape)

    @cached_property
    def expanded(self) -> list[Term]:
        """New infections are often wanted without the rest, so they come together."""
        terms = [term for term in self.problem.terms if term not in self.problem.shifting_terms]
        return sorted(terms, key=lambda term: term.kind == "infection")

    def stack(self) -> Array:
        """A row of entries for each matrix that the expansions of those terms have so far."""
        matrices = [(term, one) for term in self.expanded for one in self.problem.expansion(term).matrices]
        if (key := [term for term, _ in matrices]) != self._stacked[0]:
            rows = (self.entries(one, term.row, term.column) for term, one in matrices)
            self._stacked = key, np.fromiter(rows, (float, self._pattern.nnz), len(key))
        return self._stacked[1]

    @cached_property
    def pulses(self) -> dict[float, Sparse]:
        """By its time, the matrix P of each pulse: M after = P before."""
        problem, found = self.problem, dict[float, Any]()
        whole = sp.block_diag(list(self.bases.values()), format="csr")
        for term, expansion, weights in problem.weighted_events():
            if term.kind == "pulse":
                test, trial = (whole[problem.unknowns.place(name)] for name in (term.row, term.column))
                matrix = sum(map(mul, weights, expansion.matrices))
                found[term.time] = found.get(term.time, 0) + test.T @ matrix @ trial
        return found

    @cached_property
    def mass_solve(self) -> Solve:
        """Direct, so that small values keep their digits."""
        return factorise(self.mass).solve

    def on_nodes(self, vector: Array) -> Array:
        """(species, nodes)"""
        whole = np.zeros(self.problem.unknowns.size)
        whole[self.problem.unknowns.mask] = vector
        return self.problem.unknowns.split(whole)

    def from_nodes(self, loads: Array) -> Array:
        """The transpose of `on_nodes`."""
        return loads.ravel()[self.problem.unknowns.mask]

    def rate(self, term: Term, time: Array) -> Array:
        """A local term's values, as `product_with_rates` takes them."""
        return term.coefficient.sample(time)[0]

    def product_with_rates(
        self, matrix: Sparse, rates: dict[Term, Array], transposed: bool, vector: Array
    ) -> Array:
        """With `matrix`, plus the local terms that have these values at the quadrature points."""
        space, unknowns, densities = self.problem.discrete.space, self.problem.unknowns, self.on_nodes(vector)
        loads = np.zeros_like(densities)
        for term, values in rates.items():
            row, column = map(unknowns.names.index, (term.row, term.column)[:: -1 if transposed else 1])
            loads[row] += space.assembler.load(values * space.quadrature.values(densities[column]))
        return matrix @ vector + self.from_nodes(loads)

    def factorised(self, entries: Array) -> Factors:
        matrix = self.matrix(entries)
        if self._has_two_levels and (solves := two_level(matrix, self.from_vertices)):
            return Factors(solves, LEFT_OVER, _TWO_LEVEL_BULK * self.size)
        if self.problem.is_symmetric and self.problem.discrete.space.dimension > 1:
            solve = self._cholesky.solver(matrix)
            return Factors((solve, solve), 0, self.size)
        factors = factorise(matrix)
        return Factors((factors.solve, lambda right: factors.solve(right, "T")), 0, self.size)

    @cached_property
    def from_vertices(self) -> Sparse:
        return self.problem.unknowns.from_free_vertices(self.problem.discrete.space.from_vertices)

    @property
    def can_coarsen(self) -> bool:
        """Whether the vertices alone make a smaller space for each species."""
        space = self.problem.discrete.space
        return space.degree > 1 and self.problem.unknowns.all_have_vertices(space.domain.mesh.nvertices)

    @property
    def _has_two_levels(self) -> bool:
        space = self.problem.discrete.space
        # In a plane, a Cholesky factor is as quick.
        if not self.can_coarsen or space.is_flat or (space.dimension == 2 and self.problem.is_symmetric):
            return False
        return (
            self.size >= _TWO_LEVELS_FROM[space.dimension - 1]
            and self.problem.discrete.linear_solver != "direct"
        )

    @cached_property
    def _cholesky(self) -> Cholesky:
        return Cholesky(self.matrix(self.mass_entries), supernodal=self.problem.discrete.space.dimension == 3)


class Rates:
    """A and F at given times. A term whose shape changes too much to be expanded is sampled each time."""

    def __init__(self, full: FullSpace, times: Array) -> None:
        self._full, self._times, problem = full, times, full.problem
        self._shifting = problem.shifting_terms
        expanded = problem.without(self._shifting).weighted_at(times, True)
        self._weights = {term: weights for term, _, weights in expanded}

    def entries(self, indices: Array, lam: float, rest: float = 1.0) -> Iterator[Array]:
        """Of λF - rest A, at each of these times."""
        return self._entries(indices, self._multiples(lam, rest))

    def products(
        self, indices: Array, lam: float, rest: float = 1.0, *, transposed: bool = False
    ) -> Iterator[Solve]:
        """With those matrices. Each lasts until the next is asked for."""
        full, multiples = self._full, self._multiples(lam, rest)
        # Assembly would cost as much as several products with such a rate.
        unassembled = {
            term: multiples.pop(term) for term in self._shifting if term.is_local and term in multiples
        }
        matrix = full.matrix(full.mass_entries)
        matrix = matrix.T if transposed else matrix
        for index, matrix.data in zip(indices, self._entries(indices, multiples), strict=True):
            rates = {term: self._sampled(term, index, multiple) for term, multiple in unassembled.items()}
            yield partial(full.product_with_rates, matrix, rates, transposed) if rates else matrix.__matmul__

    def _multiples(self, lam: float, rest: float) -> dict[Term, float]:
        terms = [*self._weights, *self._shifting]
        found = {term: lam if term.kind == "infection" else rest * factor(term, lam) for term in terms}
        return {term: multiple for term, multiple in found.items() if multiple}

    def _sampled(self, term: Term, index: int, multiple: float) -> Array:
        return multiple * self._full.problem.conversion(term) * self._full.rate(term, self._times[[index]])

    def _entries(self, indices: Array, multiples: dict[Term, float]) -> Iterator[Array]:
        stack, weights = self._full.stack(), self._in_stack(indices, multiples)
        used = np.flatnonzero(weights.any(axis=0))
        rows = slice(used[0], used[-1] + 1) if len(used) else slice(0)
        shifting = self._assembled(
            indices, {term: multiples[term] for term in self._shifting if term in multiples}
        )
        batch = 1 + min(_VALUES_AT_ONCE // stack.shape[1], len(used))
        for first in range(0, len(indices), batch):
            for entries in np.dot(weights[first : first + batch, rows], stack[rows]):
                yield reduce(iadd, next(shifting, []), entries)

    def _in_stack(self, indices: Array, multiples: dict[Term, float]) -> Array:
        """The weights (times, rows of the stack)."""
        parts = [np.zeros((len(indices), 0))]
        for term in self._full.expanded:
            parts.append(np.zeros((len(indices), len(self._full.problem.expansion(term).matrices))))
            if term in multiples:
                weights = self._weights[term][indices]
                parts[-1][:, : weights.shape[1]] = multiples[term] * weights
        return np.hstack(parts)

    def _assembled(self, indices: Array, multiples: dict[Term, float]) -> Iterator[list[Array]]:
        """At each time, rows of entries that add up to these multiples of shifting terms."""
        full, together = self._full, Together([term.coefficient for term in multiples])
        for index in indices if multiples else ():
            samples = zip(multiples.items(), together.sample(self._times[[index]]), strict=True)
            values = {
                term: multiple * full.problem.conversion(term) * one[0] for (term, multiple), one in samples
            }
            matrices = assembled(full.problem.discrete.space.assembler, values)
            yield [full.entries(matrix, row, column) for row, column, matrix in matrices]
