"""The floor: one steady eigenproblem with scikit-fem and tuned SciPy, assembly included."""

from collections.abc import Callable

import numpy as np
import skfem
from cases import BareMesh
from scipy.sparse.linalg import LinearOperator, eigsh, splu
from skfem.helpers import dot, grad

# This residual leaves about 1e-8 in the eigenvalue.
_RESIDUAL = 1e-4


def poyang(mesh: BareMesh, residual: float = _RESIDUAL) -> float:
    def beta(x: np.ndarray) -> np.ndarray:
        return 0.1 * (1 + np.exp(-((x[0] - 5) ** 2 + (x[1] + 15) ** 2) / 200))

    return _steady_r0(mesh, 0.5, 0.1, beta, residual)


def ball(mesh: BareMesh, residual: float = _RESIDUAL) -> float:
    return _steady_r0(mesh, 0.05, 1, lambda x: 1 + 1.5 * np.exp(-(x**2).sum(axis=0) / 0.4), residual)


def _steady_r0(
    mesh: BareMesh, diffusion: float, gamma: float, beta: Callable[[np.ndarray], np.ndarray], residual: float
) -> float:
    element = skfem.ElementTriP2() if len(mesh.points) == 2 else skfem.ElementTetP2()
    basis = skfem.Basis(mesh.build(), element)
    loss = skfem.BilinearForm(lambda u, v, _: diffusion * dot(grad(u), grad(v)) + gamma * u * v).assemble(
        basis
    )
    rate = beta(np.asarray(basis.global_coordinates()))
    gain = skfem.BilinearForm(lambda u, v, _: rate * u * v).assemble(basis)
    loss, gain = skfem.condense(loss, gain, D=basis.get_dofs(), expand=False)
    factors = splu(loss.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    inverse = LinearOperator(loss.shape, factors.solve, dtype=float)
    start = np.ones(loss.shape[0])
    return float(1 / eigsh(loss, 1, gain, sigma=0, OPinv=inverse, v0=start, ncv=12, tol=residual)[0][0])
