"""A(t): how one species diffuses, drifts and leaves through the boundary."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fem_epi._util.arrays import Array, Sparse
from fem_epi.fem.coefficient import Coefficient
from fem_epi.fem.discretisation import Discretisation
from fem_epi.fem.terms import Term, assembled
from fem_epi.model.symbols import RHO, TIME


class Transport:
    """Most terms are a function of time times a fixed matrix. The others are assembled for each time."""

    def __init__(self, discrete: Discretisation, name: str) -> None:
        self._space, self._nothing = discrete.space, sp.csr_array((discrete.space.size,) * 2)
        # Terms of a kind that share their function of time share a matrix too.
        separated: dict[object, tuple[Coefficient, Sparse, Term]] = {}
        self._others: list[Term] = []
        for term in discrete.transport[name]:
            whole = term.coefficient
            whole.sample(np.zeros(1))
            of_space, of_time = whole.expression.as_independent(TIME, RHO, as_Add=False)
            factor = replace(
                whole, expression=of_time, quadrature=whole.quadrature.subset(np.zeros(1, dtype=int))
            )
            shape = replace(whole, expression=of_space, if_negative="")
            values = None if shape.varies_in_time or not factor.is_uniform else shape.sample(np.zeros(1))[0]
            if values is None or (whole.if_negative and values.min() < 0):
                self._others.append(term)
            else:
                key, matrix = (of_time, term.kind, whole.if_negative), term.assemble(values)
                if key in separated:
                    matrix = separated[key][1] + matrix
                separated[key] = factor, matrix, term
        self._separated = list(separated.values())

    @property
    def values_per_time(self) -> int:
        """How many numbers `at` holds for each time."""
        return self._space.mass.nnz if self._others else 0

    def at(self, times: Array, transposed: bool = False) -> Callable[[Array], Array]:
        """From w (times, nodes) to A w."""
        weighted = [
            (factor.sample(times)[:, 0, :1], matrix.T if transposed else matrix, term.kind == "diffusion")
            for factor, matrix, term in self._separated
        ]
        assembled = [self._assemble(time[None], np.ones(1)) for time in times] if self._others else []

        def transport(states: Array) -> Array:
            out = np.zeros_like(states)
            for weights, matrix, is_diffusion in weighted:
                # Diffusion ignores a constant. Where it is very fast, rounding in that constant would add up.
                base = np.clip(0, states.min(axis=1), states.max(axis=1))[:, None] if is_diffusion else 0
                out += weights * [matrix @ state for state in states - base]
            for result, matrix, state in zip(out, assembled, states, strict=False):
                result += (matrix.T if transposed else matrix) @ state
            return out

        return transport

    def mean(self, times: Array, shares: Array) -> Sparse:
        parts = [shares @ factor.sample(times)[:, 0, 0] * matrix for factor, matrix, _ in self._separated]
        return sum(parts, self._assemble(times, shares))

    def links(self) -> Sparse:
        """Not zero between two nodes that exchange individuals at some time."""
        return sum((pattern for pattern, _ in self._patterns()), self._nothing)

    def exits(self) -> Array:
        """The nodes at which individuals may enter or leave the habitat."""
        leaks = sum((pattern for pattern, term in self._patterns() if not term.keeps_total), self._nothing)
        return leaks.sum(axis=0) > 0

    def _patterns(self) -> Iterator[tuple[Sparse, Term]]:
        for _, matrix, term in self._separated:
            yield abs(matrix), term
        # No sample of times can show that such a term is always zero somewhere.
        for term in self._others:
            yield abs(term.assemble(1.0)), term

    def _assemble(self, times: Array, shares: Array) -> Sparse:
        values = {
            term: sum(map(np.multiply, shares, (term.coefficient.sample(time[None])[0] for time in times)))
            for term in self._others
        }
        return sum((matrix for _, _, matrix in assembled(self._space.assembler, values)), self._nothing)
