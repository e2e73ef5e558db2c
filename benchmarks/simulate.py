"""One year on Poyang Lake: `simulate` against fixed-step loops written with scikit-fem and SciPy.

Every method gets the loosest setting on its ladder that brings both species within 1e-4 of a reference at
the end of the year, in the relative L2 norm. Only that run is timed, in CPU seconds on one core.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import time

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models.poisson import laplace, mass

import fem_epi

YEAR, TARGET = 365, 1e-4
SETTINGS = {"domain.size": 0.84}
DIFFUSION, RECRUITMENT, RECOVERY = 0.5, 0.1, 0.1


def rho(t):
    return np.sqrt(1 - 0.304 * np.sin(np.pi * t / YEAR) ** 2)


@skfem.LinearForm
def load(v, w):
    return w.density * v


def second_order_loop(basis, steps, refactorise):
    """BDF2 for diffusion with extrapolated reactions, in the populations w = rho² u.

    The matrix changes with rho. Without `refactorise` it is frozen, and the change is extrapolated too.
    """
    free = basis.complement_dofs(basis.get_dofs())
    M, K = (form.assemble(basis)[free][:, free] for form in (mass, laplace))
    x, y = np.asarray(basis.global_coordinates())
    step, frozen = YEAR / steps, DIFFUSION / rho(YEAR / 2) ** 2

    def solver(matrix):
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve

    def padded(w):
        full = np.zeros((basis.N, 2))
        full[free] = w
        return full

    def reactions(t, w):
        S, I = (np.maximum(np.asarray(basis.interpolate(one)), 0) for one in padded(w).T)
        hot_spot = np.exp(-((rho(t) * x - 5) ** 2 + (rho(t) * y + 15) ** 2) / 200)
        beta = 0.1 * (1 + 0.4 * np.cos(2 * np.pi * t / YEAR)) * (1 + hot_spot)
        net = load.assemble(basis, density=beta * S * I / (S + I + 1e-300) - RECOVERY * I)[free]
        return np.column_stack([RECRUITMENT * rho(t) ** 2 * volumes - net, net])

    volumes = load.assemble(basis, density=1.0)[free]
    before = solver(M)(np.outer(volumes, [1, 0.01]))
    earlier = reactions(0, before)
    now = solver(M + step * DIFFUSION / rho(step) ** 2 * K)(M @ before + step * earlier)
    solve = solver(1.5 * M + step * frozen * K)
    for t in step * np.arange(1, steps):
        latest, diffusion = reactions(t, now), DIFFUSION / rho(t + step) ** 2
        right = M @ (2 * now - before / 2) + step * (2 * latest - earlier)
        if refactorise:
            solve = solver(1.5 * M + step * diffusion * K)
        else:
            right += step * (frozen - diffusion) * (K @ (2 * now - before))
        before, now, earlier = now, solve(right), latest
    return padded(now)


def simulate(problem, tolerance):
    end = problem.with_settings({"solver.tolerance": tolerance}).simulate(YEAR, frames=1).fields.at(YEAR)
    return np.column_stack([end["S"], end["I"]])


def main():
    problem = fem_epi.load("poyang").with_settings(SETTINGS)
    basis = problem.basis
    reference, M = simulate(problem, 1e-6), mass.assemble(basis)

    def norms(fields):
        return np.sqrt((fields * (M @ fields)).sum(axis=0))

    def timed(label, solve, settings):
        for setting in settings:
            start = time.process_time()
            fields = solve(setting)
            seconds, error = time.process_time() - start, (norms(fields - reference) / norms(reference)).max()
            if error <= TARGET:
                print(f"{label.format(setting):58} error {error:.1e} {seconds:7.2f} s", flush=True)
                return setting, seconds
        raise SystemExit(f"{label.format(setting)} did not reach {TARGET}")

    print(f"{basis.N:,} unknowns a species")
    _, ours = timed("fem_epi, tolerance {:g}", lambda one: simulate(problem, one), [1e-2, 3e-3, 1e-3, 1e-4])
    _, cautious = timed("fem_epi, tolerance {:g}", lambda one: simulate(problem, one), [TARGET])
    ladder = [round(90 * 1.15**k) for k in range(20)]
    steps, frozen = timed(
        "loop of {} steps, one factorisation", lambda one: second_order_loop(basis, one, False), ladder
    )
    _, plain = timed(
        "loop of {} steps, a factorisation each",
        lambda one: second_order_loop(basis, one, True),
        ladder[max(ladder.index(steps) - 2, 0) :],
    )
    for label, seconds in (("a factorisation each step", plain), ("one factorisation", frozen)):
        print(f"against {label}: {seconds / ours:.1f} times faster ({seconds / cautious:.1f} at {TARGET:g})")


if __name__ == "__main__":
    main()
