"""The benchmarks' meshes, and fem_epi's side of each comparison. All use P2 elements."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import skfem

import fem_epi

SEASON = "(1 + 0.4*cos(2*pi*t/365))"
HOT_SPOT = "(1 + exp(-((x - 5)^2 + (y + 15)^2) / 200))"
MOTION = fem_epi.Scaling("sqrt(1 - drawdown*sin(pi*t/365)^2)", period=365)


@dataclass(frozen=True, eq=False)
class BareMesh:
    """Points and cells alone, so that each side pays for its own edges and numbering."""

    points: np.ndarray
    cells: np.ndarray
    unknowns: int

    def build(self) -> skfem.Mesh:
        return (skfem.MeshTri if len(self.points) == 2 else skfem.MeshTet)(self.points, self.cells)


def _bare(problem: fem_epi.Problem) -> BareMesh:
    basis = problem.basis
    return BareMesh(np.ascontiguousarray(basis.mesh.p[:, : basis.mesh.nvertices]), basis.mesh.t, basis.N)


@cache
def poyang_mesh(size: float) -> BareMesh:
    return _bare(fem_epi.load("poyang", {"domain.size": size}))


@cache
def ball_mesh(size: float) -> BareMesh:
    return _bare(fem_epi.Problem(_ball_model(), {"shape": "ball", "radius": 1, "size": size}))


def thin_lake_mesh(size: float) -> BareMesh:
    """Poyang, 8 m deep in the open and shoaling to 2 m at the shore."""
    depth = "0.002 + 0.006*tanh(shore_distance)"
    return _bare(fem_epi.load("poyang", {"domain.size": size, "domain.depth": depth, "domain.layers": 3}))


def poyang(mesh: BareMesh, **solver: Any) -> fem_epi.Problem:
    return fem_epi.Problem(_lake_model(), mesh.build(), MOTION, boundary={"default": "dirichlet"}, **solver)


def west_nile(mesh: BareMesh, **solver: Any) -> fem_epi.Problem:
    bites = {"alpha_b": 0.88, "alpha_m": 0.16, "beta_b": f"0.09*{SEASON}"}
    hosts = {"D_b": 0.5, "gamma_b": 0.1, "d_m": 0.029, "N_b": 1, "A_m": f"3*{HOT_SPOT}"}
    model = fem_epi.Model.builtin("west-nile", **bites, **hosts, drawdown=0.304)
    return fem_epi.Problem(model, mesh.build(), MOTION, boundary={"default": "dirichlet"}, **solver)


def thin_lake(mesh: BareMesh, **solver: Any) -> fem_epi.Problem:
    return fem_epi.Problem(_lake_model(), mesh.build(), MOTION, **solver)


@cache
def _lake_model() -> fem_epi.Model:
    return fem_epi.load("poyang").model


def _ball_model() -> fem_epi.Model:
    beta = "(1 + 1.5*exp(-(x^2 + y^2 + z^2) / 0.4)) * (1 + 0.3*sin(2*pi*t))"
    return fem_epi.Model.builtin("sis", d_S=0.05, d_I=0.05, beta=beta, gamma=1)


def ball(mesh: BareMesh, **solver: Any) -> fem_epi.Problem:
    motion = fem_epi.Scaling("exp(0.2 * (1 - cos(2*pi*t)))", period=1)
    return fem_epi.Problem(_ball_model(), mesh.build(), motion, boundary={"default": "dirichlet"}, **solver)
