"""An upper bound on how fast anything can grow in a part of the habitat.

For any positive profile ψ, nothing outgrows the largest value of (λF - A)ψ / ψ (Collatz and Wielandt). Both
sides are averaged around each vertex, since the values at single nodes mean nothing for P2.
"""

from collections.abc import Mapping

import numpy as np

from fem_epi.arrays import Array
from fem_epi.solvers.invasion.linearised import factor
from fem_epi.solvers.invasion.projected import Projected

_VALUES_AT_ONCE = 2_000_000
_POLICY_STEPS = 4

# A term's species, its weights (times, k), and the rates (k, vertices) that they multiply.
_Part = tuple[int, Array, Array]


def growth_ceiling(projected: Projected, profiles: Mapping[str, Array], inside: Array) -> Array:
    """At each time, the bound on the vertices marked `inside`. Infinite if a profile is not positive."""
    problem, grid = projected.problem, projected.grid
    space, count = problem.setup.space, len(problem.species)
    rows: list[list[_Part]] = []
    for name in problem.species:
        free = problem.setup.free[name].astype(float)
        around = space.from_vertices.T
        vertices = np.flatnonzero(inside & (around @ free > 0))
        amounts = (around @ (free * (space.mass @ profiles[name])))[vertices]
        if not len(vertices):
            return np.full(len(grid.times), -np.inf)
        if amounts.min() <= 0:
            return np.full(len(grid.times), np.inf)
        rows.append([])
        for term, expansion, weights in problem.weighted(grid):
            if term.row == name:
                matrices = expansion.matrices[: weights.shape[1]]
                flows = [(around @ (free * (one @ profiles[term.column])))[vertices] for one in matrices]
                weights = factor(term, projected.lam) * weights
                rows[-1].append((problem.species.index(term.column), weights, np.array(flows) / amounts))

    # Each species may sit at its own best vertex. Which that is depends on the mix of species.
    mix = np.ones((len(grid.times), count))
    for _ in range(1 if count == 1 else _POLICY_STEPS):
        rates = np.stack([_best_row(parts, mix) for parts in rows], axis=1)
        values, vectors = np.linalg.eig(rates)
        mix = np.abs(vectors[np.arange(len(rates)), :, values.real.argmax(axis=1)]) + 1e-12
    return values.real.max(axis=1)


def _best_row(parts: list[_Part], mix: Array) -> Array:
    """One species' rates (times, species), each at the vertex where it then gains most."""
    row = np.zeros(mix.shape)
    if not parts:
        return row
    mixed = np.hstack([weights * mix[:, [column]] for column, weights, _ in parts])
    rates = np.vstack([rates for _, _, rates in parts])
    groups = np.array_split(mixed, 1 + len(mixed) * rates.shape[1] // _VALUES_AT_ONCE)
    best = np.concatenate([(group @ rates).argmax(axis=1) for group in groups])
    for column, weights, own in parts:
        row[:, column] += np.einsum("tk,kt->t", weights, own[:, best])
    return row
