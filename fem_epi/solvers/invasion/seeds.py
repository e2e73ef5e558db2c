"""The directions from which a search starts."""

from collections.abc import Mapping

import numpy as np

from fem_epi._util.arrays import Array
from fem_epi.solvers.invasion.linearised import Linearised, factor
from fem_epi.solvers.invasion.preconditioner import Preconditioner
from fem_epi.solvers.invasion.subspace import Subspace
from fem_epi.solvers.invasion.time_grid import TimeGrid

_ARNOLDI_STEPS = 8
_MEAN_MODES = 3
_SEASONS = 8
_PINNING = 1e3
# From this many e-folds of difference between places within a period, the infection can migrate.
_STRONG_CONTRAST = 15

# For some species, directions that are likely to serve, such as those from a coarser mesh.
Guide = Mapping[str, Array]


def seed_subspace(
    problem: Linearised, grid: TimeGrid, lam: float, solve: Preconditioner, source: Array, guide: Guide
) -> Subspace:
    """The constant, the mean problem's modes reached from `source`, the guide, and the seasons' hot spots."""
    discrete = problem.discrete
    masses = {name: discrete.mass.matrices[name] for name in problem.species}
    subspace = Subspace(masses)
    if problem.is_well_mixed:
        # Any other direction would have the same eigenvalue, and mix with the constant.
        for name in problem.species:
            subspace.extend(name, np.ones((discrete.space.size, 1)), 0)
        return subspace
    modes = _mean_modes(problem, solve, source)
    spots = _hot_spots(problem, grid, lam)
    smoothed = solve({name: mass @ spots for name, mass in masses.items()}) if spots.size else {}
    for name in problem.species:
        # A direction that is not small where a huge Robin k acts would cost digits.
        free = (discrete.unknowns.free[name] & (problem.robin_strengths(name)[0] < _PINNING))[:, None]
        if free.all():
            subspace.extend(name, free.astype(float), 0)
        subspace.extend(name, modes[name], 1e-6)
        if name in guide:
            subspace.extend(name, discrete.unknowns.free[name][:, None] * guide[name], 1e-3)
        for vectors in (free * spots, smoothed[name]) if spots.size else ():
            subspace.extend(name, vectors, 0.03)
        if not subspace.bases[name].size:
            subspace.extend(name, free.astype(float), 0)
    return subspace


def _mean_modes(problem: Linearised, solve: Preconditioner, source: Array) -> dict[str, Array]:
    """Shift-invert Arnoldi on the time-averaged problem."""
    unknowns, masses = problem.unknowns, problem.discrete.mass.matrices
    start = unknowns.join({name: source * free for name, free in unknowns.free.items()})
    basis = np.zeros((_ARNOLDI_STEPS + 1, len(start)))
    basis[0] = start / (np.linalg.norm(start) + 1e-300)
    hessenberg = np.zeros((_ARNOLDI_STEPS + 1, _ARNOLDI_STEPS))
    for step in range(_ARNOLDI_STEPS):
        parts = unknowns.named(basis[step, :, None])
        vector = unknowns.join(solve({name: masses[name] @ part for name, part in parts.items()}))[:, 0]
        for _ in range(2):
            overlaps = basis[: step + 1] @ vector
            vector -= overlaps @ basis[: step + 1]
            hessenberg[: step + 1, step] += overlaps
        hessenberg[step + 1, step] = np.linalg.norm(vector)
        if hessenberg[step + 1, step] <= 1e-9 * abs(hessenberg[0, 0]):
            break
        basis[step + 1] = vector / hessenberg[step + 1, step]
    values, vectors = np.linalg.eig(hessenberg[: step + 1, : step + 1])
    leading = vectors[:, np.argsort(-values.real)[:_MEAN_MODES]].real
    # One more application, which the Arnoldi relation gives for free, smooths the start vector away.
    modes = basis[: step + 2].T @ (hessenberg[: step + 2, : step + 1] @ leading)
    return unknowns.named(modes)


def _hot_spots(problem: Linearised, grid: TimeGrid, lam: float) -> Array:
    """Where the local rates are highest at several times, if that changes enough to matter."""
    space = problem.discrete.space
    chosen = np.searchsorted(grid.times, (np.arange(_SEASONS) + 0.5) / _SEASONS * grid.times[-1])
    rates = np.zeros((_SEASONS, len(space.quadrature)))
    for term, weights, cells in problem.cell_rates(grid):
        rates += factor(term, lam) * weights[chosen] @ cells
    swing = rates - rates.mean(axis=0)
    if np.ptp(swing, axis=1).mean() * grid.span < _STRONG_CONTRAST:
        return np.zeros((space.size, 0))
    above = np.maximum(rates - (rates.max(axis=1) + np.median(rates, axis=1))[:, None] / 2, 0)
    spots = np.zeros((space.size, _SEASONS))
    np.add.at(spots, space.cell_dofs, above.T[:, None])
    return spots / np.bincount(space.cell_dofs.ravel())[:, None]
