"""What the projected solution leaves unsatisfied on the full mesh.

The residual has one column for each time. A few random combinations of them find its leading directions
and its size, at the cost of a few sparse products.
"""

from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Array
from fem_epi.parallel import in_parallel
from fem_epi.solvers.invasion.cycle import Cycle
from fem_epi.solvers.invasion.linearised import Linearised, factor
from fem_epi.solvers.invasion.preconditioner import Preconditioner
from fem_epi.solvers.invasion.subspace import Subspace, by_species

_SKETCHES = 3


@dataclass(frozen=True)
class Residual:
    """For each species, columns for the state and for the adjoint."""

    primal: dict[str, Array]
    dual: dict[str, Array]

    def corrections(self, solve: Preconditioner) -> tuple[dict[str, Array], dict[str, float]]:
        """New directions, and each species' part of the error in the growth rate.

        That error is of second order: the product of the state's residual and the adjoint's.
        """
        primal, dual = solve(self.primal), solve(self.dual, transposed=True)
        directions, errors = {}, {}
        for name in primal:
            pairs = ((primal[name], self.primal[name]), (dual[name], self.dual[name]))
            sizes = [
                np.abs(np.einsum("ij,ij->j", correction, residual)).sum() for correction, residual in pairs
            ]
            errors[name] = float(np.sqrt(sizes[0] * sizes[1]))
            directions[name] = np.hstack([one / (np.abs(one).max() + 1e-300) for one, _ in pairs])
        return directions, errors


def sketch_residual(
    problem: Linearised, subspace: Subspace, cycle: Cycle, lam: float, generators: Array, seed: int
) -> Residual:
    grid, places, bases = cycle.grid, by_species(subspace.bases), subspace.bases
    mix = _time_mixtures(grid.weights / grid.span, seed)
    # Giving the state and the adjoint equal lengths at each time leaves their product as it is.
    balance = np.sqrt(np.linalg.norm(cycle.adjoints, axis=1) / np.linalg.norm(cycle.states, axis=1))[:, None]
    states, adjoints = cycle.states * balance, cycle.adjoints / balance
    rates = (generators @ states[..., None])[..., 0]
    corates = (adjoints[:, None] @ generators)[:, 0]
    mass, count = problem.setup.space.mass, mix.shape[1]
    sums = {
        name: -(
            mass @ (basis @ np.hstack([rates[:, places[name]].T @ mix, corates[:, places[name]].T @ mix]))
        )
        for name, basis in bases.items()
    }
    for term, expansion, weights in problem.weighted(grid):
        trial, test = states[:, places[term.column]].T, adjoints[:, places[term.row]].T
        mixes = [factor(term, lam) * weight[:, None] * mix for weight in weights.T]
        jobs = list(zip(expansion.matrices, mixes, strict=False))
        if term.row == term.column and term.is_symmetric:
            both = [(matrix, np.hstack([trial @ one, test @ one])) for matrix, one in jobs]
            sums[term.row] += _sum_of_products(both, bases[term.row])
        else:
            sums[term.row][:, :count] += _sum_of_products(
                [(m, trial @ c) for m, c in jobs], bases[term.column]
            )
            sums[term.column][:, count:] += _sum_of_products(
                [(m.T, test @ c) for m, c in jobs], bases[term.row]
            )
    return Residual(
        {name: s[:, :count] for name, s in sums.items()}, {name: s[:, count:] for name, s in sums.items()}
    )


def _sum_of_products(jobs: list[tuple[Array, Array]], basis: Array) -> Array:
    def partial_sum(group: list[tuple[Array, Array]]) -> Array:
        return sum((matrix @ (basis @ coordinates) for matrix, coordinates in group), np.zeros(()))

    even, odd = in_parallel(partial_sum, [jobs[::2], jobs[1::2]], 10 * len(basis))
    return even + odd


def _time_mixtures(shares: Array, seed: int) -> Array:
    """The mean, and random combinations of the rest, whose squares add up to the mean square on average."""
    if len(shares) == 1:
        return np.ones((1, 1))
    root = np.sqrt(shares)
    random = np.random.default_rng(seed).standard_normal((len(shares), _SKETCHES)) / np.sqrt(_SKETCHES)
    return root[:, None] * np.column_stack([root, random - np.outer(root, root @ random)])
