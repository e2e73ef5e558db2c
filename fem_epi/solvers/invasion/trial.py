"""Tells when a subspace does not suit a problem, which is then solved on all its unknowns."""

from dataclasses import dataclass

import numpy as np

from fem_epi.fem.expansion import shape_count
from fem_epi.solvers.invasion.linearised import Linearised
from fem_epi.solvers.invasion.projected import Projected, Stalled

# The unknowns, in 1, 2 and 3 dimensions, from which marching is quickest, and up to which it is possible.
_MARCH_FROM, FACTORABLE = (np.inf, 1_000, 500), (5_000_000, 1_500_000, 100_000)
# An eigenfunction that travels gets so many iterations, unless it grows from where it is this much rarer.
_SHORT_TRIAL, LONG_TRIAL, _RARE = 4, 12, 15
# Marching costs about as much for each unknown as this many slabs times directions cubed.
_MARCH_WORK = 30_000
_WIDEST_ROBIN, _MOST_SHAPES = 100, 100


@dataclass
class Trial:
    iterations: int = _SHORT_TRIAL
    _work: int = 0

    def has_failed(self, projected: Projected, iteration: int, error: float, goal: float) -> bool:
        """Whether marching would be quicker than more iterations."""
        problem, cycle = projected.problem, projected.cycle
        unknowns, axis = problem.unknowns.size, problem.discrete.space.dimension - 1
        if cycle.grid.steady or not iteration or unknowns > FACTORABLE[axis]:
            return False
        self._work += len(cycle.grid) * projected.subspace.size**3
        if not problem.stages and self._work > _MARCH_WORK * (unknowns + 5_000) and error > 100 * goal:
            return True
        # The infected are in quite other places at two times. On a small mesh that still takes few shapes.
        travels = np.abs(cycle.starts @ cycle.starts.T).min() < 0.1 and error > 1e-3
        if problem.stages:
            # Moments are dear and less exact, so they wait until the tails are surely out of reach.
            return bool(travels and cycle.condition > _RARE**2)
        if unknowns < _MARCH_FROM[axis]:
            return bool(travels and cycle.condition > _RARE and iteration >= LONG_TRIAL)
        return bool(travels and (cycle.condition > _RARE or iteration >= self.iterations))


def has_too_many_shapes(problem: Linearised) -> bool:
    """What is added along a strong current may need hundreds of matrices, though nothing travels."""
    discrete, times = problem.discrete, problem.discrete.sources.sample_times(2 * _MOST_SHAPES)
    if problem.stages or problem.unknowns.size > FACTORABLE[discrete.space.dimension - 1]:
        return False
    spreading = [term.coefficient for term in problem.shifting_terms if term.kind == "diffusion"]
    return sum(shape_count(one, times, problem.separation_error) for one in spreading) > _MOST_SHAPES


def require_steady_walls(problem: Linearised) -> None:
    """The preconditioner sees the mean over the period, and would take such a boundary as always lethal."""
    for least, most in map(problem.robin_strengths, problem.species):
        if (most > _WIDEST_ROBIN * (1 + least)).any():
            raise Stalled("R0 did not converge: a Robin k is huge for only a part of the period.")


def may_only_seem_to_grow(problem: Linearised) -> bool:
    """Under a drift, a few directions may grow by themselves although the whole loses its infected."""
    grid = problem.first_grid
    loses = any(
        term.row == term.column and (grid.mean(weights) @ cells).min() < 0
        for term, weights, cells in problem.cell_rates(grid)
    )
    leaks = not problem.unknowns.mask.all() or any(term.kind == "robin" for term in problem.terms)
    return (loses or leaks) and not problem.has_symmetric_terms
