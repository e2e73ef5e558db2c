"""The part of R0's mesh error that comes from the elements, cell by cell.

An eigenvalue's error is the product of the errors of its eigenfunction and of the adjoint. Each is taken
to be what the coarse mesh cannot represent of the solution on the halved mesh. No part of it is negative, so
nothing can cancel it.
"""

import numpy as np

from fem_epi._util.arrays import Array, Sparse
from fem_epi.fem.space import Space
from fem_epi.geometry.refine import Refinement
from fem_epi.solvers.invasion.linearised import factor
from fem_epi.solvers.invasion.mode import Factored, Mode
from fem_epi.solvers.invasion.principal import Principal

_DIRECTIONS = 4


def energy_errors(lift: Sparse, refinement: Refinement, finer: Principal) -> Array:
    """Relative, for each coarse cell. `finer` is on the refinement, to which `lift` takes a vector."""
    # A mean over the period says nothing at a moving shore, where the rates and the state change together.
    if finer.search is None or finer.support is not None or finer.problem.discrete.floods:
        return np.zeros(refinement.parent.max() + 1)
    projected, fine = finer.search.projected, finer.problem.discrete.space
    mode, grid = Mode(projected), projected.grid
    entries = lift.tocoo()
    shared = np.abs(entries.data - 1) < 1e-9
    coarse_nodes = entries.row[shared][np.argsort(entries.col[shared])]

    def detail(field: Factored) -> Array:
        vectors = _leading(field, grid.weights / grid.span)
        return (vectors - lift @ vectors[coarse_nodes]).T

    errors: Array = np.zeros(len(fine.quadrature))
    for name in projected.problem.species:
        rates = {"diffusion": np.zeros((fine.dimension, 1)), "local": np.zeros(1)}
        for term, expansion, weights in projected.problem.roughly.weighted(grid):
            if term.row == term.column == name and (term.is_local or term.kind == "diffusion"):
                means = (
                    factor(term, projected.lam) * grid.mean(weights) @ expansion.row_means[: weights.shape[1]]
                )
                if term.axes:
                    # Of a tensor, the diagonal tells the size.
                    means = means * np.all(np.equal.outer(range(fine.dimension), term.axes), axis=1)[:, None]
                kind = "local" if term.is_local else "diffusion"
                rates[kind] = rates[kind] + means
        rates = {kind: np.abs(values) for kind, values in rates.items()}
        state, adjoint = (
            _energies(fine, detail(mode.factored(name, dual)), **rates) for dual in (False, True)
        )
        errors += np.sqrt(state * adjoint) / projected.cycle.slope
    return np.bincount(refinement.parent, errors)


def _leading(field: Factored, shares: Array) -> Array:
    """A few vectors whose squares add up to about the field's mean square over the period."""
    time = np.asarray(np.linalg.qr(np.sqrt(shares)[:, None] * field.time, mode="r"))
    directions = np.linalg.eigh(time @ (field.space.T @ field.space) @ time.T)[1]
    return field.space @ (time.T @ directions[:, -_DIRECTIONS:])


def _energies(space: Space, vectors: Array, diffusion: Array, local: Array) -> Array:
    """On each cell, the integral of diffusion |∇u|² + local u², summed over the vectors and the axes."""
    total, quadrature = np.zeros(len(space.quadrature)), space.quadrature
    for vector in vectors:
        for axis, along in enumerate(diffusion):
            total += along * (quadrature.weights * space.assembler.gradient(vector, axis) ** 2).sum(axis=1)
        total += local * (quadrature.weights * quadrature.values(vector) ** 2).sum(axis=1)
    return total
