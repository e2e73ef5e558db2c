"""Whether each column of a thin lake acts as one place, since it mixes far faster than all else."""

import numpy as np

from fem_epi._util.arrays import Array, by_label
from fem_epi.solvers.invasion.linearised import factor
from fem_epi.solvers.invasion.projected import Projected

# What a column may gain on its mean by being uneven, as a share of its rates.
_UNEVENNESS = 1e-3
# Up to so many times its effect on a level density, a diagonal entry may be from diffusion sideways.
_SIDEWAYS = 10


def is_mixed_in_depth(projected: Projected) -> bool:
    """For every species, at every node and time, so that a summer's thermocline counts."""
    space = projected.problem.discrete.space
    return space.is_thin and all(_is_mixed(projected, name) for name in projected.problem.species)


def _is_mixed(projected: Projected, name: str) -> bool:
    problem, columns = projected.problem, projected.problem.discrete.space.columns
    counts, free, levels = np.bincount(columns), problem.unknowns.free[name], by_label(columns)
    if 2 * len(counts) > len(columns) or (np.bincount(columns, free) % counts).any():
        return False
    # The slowest profile is weaker than a diagonal entry by about the square of the column's steps.
    slowness, weights, parts = (counts[columns] - 1) ** 2 / _UNEVENNESS, [], list[Array]()
    for term, expansion, own in problem.weighted(projected.grid):
        for weight, matrix in zip(own.T, expansion.matrices, strict=False) if term.row == name else ():
            if term.kind == "diffusion":
                weights += [weight, np.abs(weight)]
                parts += [matrix.diagonal(), -_SIDEWAYS * abs(matrix @ levels).sum(axis=1)]
            else:
                weights.append(np.abs(factor(term, projected.lam) * weight))
                parts.append(-slowness * abs(matrix).sum(axis=1))
    margins = np.array(parts)[:, free & (slowness > 0)]
    return all((row @ margins > 0).all() for row in np.transpose(weights))
