"""Measures a residual without the mesh, where many symmetric problems in a row share most of a subspace.

The residual is a mixture of loads, one for each matrix and direction, so its squared size is a small
quadratic form. This is the split into offline and online work of reduced-basis methods.
"""

import numpy as np

from fem_epi._util.arrays import Array, Sparse
from fem_epi.solvers.invasion.preconditioner import Preconditioner
from fem_epi.solvers.invasion.residual import Residual

# One residual on the mesh costs about as much as this many loads.
_LOADS_OF_ONE_USE = 20
_MOST_ENTRIES = 12_000_000
# The form has lost too many digits where its terms cancel to this share.
_CANCELLED = 1e-12


class Meter:
    """It spends no more on a form than the form would have saved so far."""

    def __init__(self, solve: Preconditioner) -> None:
        self._solve, self._credit = solve, 0
        self._form: _Form | None = None
        self._last_seen: Array | None = None

    def errors(self, residual: Residual) -> dict[str, Array]:
        """As `Residual.errors`."""
        if len(residual.sides) == 1 and self._solve.is_exact:
            if self._form is None or not self._form.serves(residual):
                self._form, self._credit = _Form(residual, self._solve), 0
            form = self._form
            self._credit += _LOADS_OF_ONE_USE * (residual.bases[form.name] is self._last_seen)
            self._last_seen = residual.bases[form.name]
            if self._credit and (cost := form.catch_up(residual, self._credit)) is not None:
                self._credit -= cost
                if error := form(residual):
                    return {form.name: np.array([error])}
        return residual.errors(self._solve)


class _Form:
    def __init__(self, residual: Residual, solve: Preconditioner) -> None:
        (self.name,), self._solve = residual.bases, solve
        self._expansions = [one.expansion for one in residual.sides[0]]
        # The mass comes first. Each of the others has its place by the numbers of its product and itself.
        self._matrices: list[Sparse] = [residual.masses[self.name]]
        self._places: dict[tuple[int, int], int] = {}
        self._basis: Array = np.zeros((0, 0))
        # For each matrix and direction, its load times the basis, and times each preconditioned load.
        self._projected: Array = np.zeros((0, 0, 0))
        self._products: Array = np.zeros((0, 0, 0, 0))

    def serves(self, residual: Residual) -> bool:
        return self._expansions == [one.expansion for one in residual.sides[0]]

    def __call__(self, residual: Residual) -> float | None:
        mixtures = np.zeros((*self._projected.shape[:2], residual.sides[0][0].coordinates.shape[-1]))
        for index, one in enumerate(residual.sides[0]):
            mixtures[[self._places[index, k] for k in range(len(one.coordinates))]] = one.coordinates
        # What lies in the subspace is balanced by the time derivative.
        mixtures[0] = -np.tensordot(self._projected, mixtures, ((0, 1), (0, 1)))
        error = (mixtures * np.tensordot(self._products, mixtures)).sum()
        terms = np.einsum("kjkj,kjc->", self._products, mixtures**2)
        return float(error) if error > _CANCELLED * terms else None

    def catch_up(self, residual: Residual, most: int) -> int | None:
        """Takes on its matrices and directions if `most` new loads suffice, and gives their number."""
        basis = residual.bases[self.name]
        for index, one in enumerate(residual.sides[0]):
            for k in range(len(one.coordinates)):
                if self._places.setdefault((index, k), len(self._matrices)) == len(self._matrices):
                    self._matrices.append(one.matrices[k])
        if basis is self._basis and len(self._projected) == len(self._matrices):
            return 0
        if len(self._matrices) * basis.size > _MOST_ENTRIES:
            return None
        turn = self._turn_to(basis)
        is_new = np.ones((len(self._matrices), basis.shape[1]), bool)
        is_new[: len(self._projected), : turn.shape[1]] = False
        if is_new.sum() > most:
            return None
        self._renew(basis, turn, is_new)
        return int(is_new.sum())

    def _turn_to(self, basis: Array) -> Array:
        """From the last basis to the old directions in this one, or mixtures of them. Those come first."""
        count = self._basis.shape[1]
        if not count or np.array_equal(basis[:, :count], self._basis):
            return np.eye(count)
        turn = self._basis.T @ (self._matrices[0] @ basis)
        return turn[:, np.logical_and.accumulate((turn**2).sum(axis=0) > 1 - 1e-13)]

    def _renew(self, basis: Array, turn: Array, is_new: Array) -> None:
        """The loads are not kept: making them again is quicker than turning and moving them."""
        known, kept = len(self._projected), turn.shape[1]
        products, old = np.empty(is_new.shape * 2), (slice(known), slice(kept))
        products[*old, *old] = np.einsum("ia,kilj,jb->kalb", turn, self._products, turn, optimize=True)
        projected = np.empty((*is_new.shape, basis.shape[1]))
        projected[*old, :kept] = turn.T @ self._projected @ turn
        self._basis, self._products, self._projected = basis, products, projected
        fresh, solved = np.ascontiguousarray(basis[:, kept:]), []
        for index in np.flatnonzero(is_new.any(axis=1)):
            loads = self._matrices[index] @ (fresh if index < known else basis)
            projected[index, is_new[index]] = loads.T @ basis
            solved.append(self._solve({self.name: loads})[self.name].T)
        if solved:
            tests = np.vstack([fresh.T, *solved])
            found = np.array([(tests @ (matrix @ basis)).T for matrix in self._matrices])
            projected[..., kept:], new = np.split(found, [fresh.shape[1]], axis=-1)
            products[..., is_new], products[is_new] = new, np.moveaxis(new, -1, 0)
