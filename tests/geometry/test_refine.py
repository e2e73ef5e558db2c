from dataclasses import replace
from math import pi
from pathlib import Path

import numpy as np
import pytest
import skfem
from pytest import approx

from fem_epi.geometry import shapes, simplices, validity
from fem_epi.geometry.domain import Domain
from fem_epi.geometry.files import read_domain
from fem_epi.geometry.measures import describe
from fem_epi.geometry.refine import as_simplices, refine_marked, refine_uniformly
from fem_epi.geometry.shapes import OntoSphere

MESHES = Path(__file__).parents[2] / "meshes"


def quality(mesh):
    """The worst cell's volume over that of a cube on its longest edge."""
    ends = mesh.p[:, mesh.t[simplices.EDGES[mesh.dim()]]]
    longest = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=0).max(axis=0)
    return (np.abs(simplices.signed_volumes(mesh.p, mesh.t)) / longest ** mesh.dim()).min()


def assert_same_parts(fine, coarse, rel):
    for key in ("measure", "boundaries", "regions"):
        assert describe(fine)[key] == approx(describe(coarse)[key], rel=rel)
    named = np.unique(np.hstack(list(fine.boundaries.values())))
    # A hanging vertex would leave facets inside that belong to one cell only.
    assert np.array_equal(named, fine.mesh.boundary_facets())


@pytest.mark.parametrize("name", ["river", "pond", "bowl"])
def test_uniform_refinement_says_where_each_vertex_lies_in_its_parent(name):
    coarse = read_domain(MESHES / f"{name}.msh")
    refined = refine_uniformly(coarse)
    fine = refined.domain.mesh
    assert fine.nelements == coarse.mesh.nelements * 2**coarse.dimension
    mapped = coarse.mesh.mapping().F(refined.corners.transpose(0, 2, 1), tind=refined.parent)
    assert np.abs(mapped - fine.p[:, fine.t.T]).max() < 1e-12
    assert_same_parts(refined.domain, coarse, 1e-8)


@pytest.mark.parametrize("name", ["river", "pond", "bowl"])
def test_bisection_towards_a_point_stays_conforming_and_well_shaped(name):
    coarse = domain = read_domain(MESHES / f"{name}.msh")
    target = coarse.mesh.p[:, coarse.mesh.facets[0, next(iter(coarse.boundaries.values()))[0]], None]

    def cells_at_target(mesh):
        return np.linalg.norm(mesh.p - target, axis=0)[mesh.t].min(axis=0) < 1e-13

    def volume_at_target(mesh):
        return np.abs(simplices.signed_volumes(mesh.p, mesh.t[:, cells_at_target(mesh)])).max()

    for _ in range(25):
        domain = refine_marked(domain, cells_at_target(domain.mesh)).domain
    assert volume_at_target(domain.mesh) < 2**-24 * volume_at_target(coarse.mesh)
    assert quality(domain.mesh) > 0.2 * quality(coarse.mesh)
    assert_same_parts(domain, coarse, 1e-8)


def test_bisection_of_cells_with_equally_long_edges():
    coarse = domain = shapes.box([[0, 1]] * 3, 0.5)
    random = np.random.default_rng(1)
    for _ in range(10):
        domain = refine_marked(domain, random.integers(domain.mesh.nelements, size=20)).domain
    validity.check_simplices(domain.mesh)
    assert_same_parts(domain, coarse, 1e-12)


@pytest.mark.parametrize(
    ("mesh", "order"), [(skfem.MeshTri.init_circle(2), 2), (skfem.MeshTri2.init_circle(2), 4)]
)
def test_snapping_improves_the_shape_at_the_cells_order(mesh, order):
    coarse = replace(Domain.from_skfem(mesh), snap=OntoSphere(1))
    errors = [pi - describe(domain)["measure"] for domain in (coarse, refine_uniformly(coarse).domain)]
    assert np.log2(errors[0] / errors[1]) == approx(order, abs=0.1)


@pytest.mark.parametrize("kind", [skfem.MeshQuad1, skfem.MeshQuad2, skfem.MeshHex1, skfem.MeshHex2])
def test_quadrilaterals_and_hexahedra_become_simplices(kind):
    straight = (skfem.MeshQuad1 if "Quad" in kind.__name__ else skfem.MeshHex1)().refined(1)
    mesh = kind.from_mesh(straight)
    # A shear keeps volumes, and bends the cells that can bend.
    mesh.p[1] += 0.1 * mesh.p[0] ** 2
    groups = {"west": straight.facets_satisfying(lambda x: x[0] == 0)}
    domain = as_simplices(Domain(mesh, groups, {"one": np.array([0])}))
    assert simplices.is_simplicial(domain.mesh)
    assert simplices.is_curved(domain.mesh) == simplices.is_curved(mesh)
    found = describe(domain)
    assert (found["measure"], found["boundaries"]["west"]) == approx((1, 1))
    assert found["regions"] == approx({"one": 1 / mesh.nelements})


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1], [3, 2, 1, 0]])
def test_the_children_of_a_thin_cell_stand_in_columns(order):
    """Its upright edge is at an obtuse corner, from which the shortest diagonal would start."""
    points = np.array([[0, 0, 0], [0, 0, -1e-3], [-1, 0.4, 0], [1, 0.4, 0]])[order].T
    fine = refine_uniformly(Domain(simplices.straight_mesh(points, np.arange(4)[:, None]), {})).domain.mesh
    assert [np.unique(fine.p[:2, cell], axis=1).shape[1] for cell in fine.t.T] == [3] * 8


@pytest.mark.parametrize("layers", [1, 6])
def test_refining_a_basin_brings_its_bed_nearer_to_the_formula(write, layers):
    square = write("a.geojson", '{"type": "Polygon", "coordinates": [[[0,0],[1,0],[1,1],[0,1],[0,0]]]}')

    def depth(x, y, _):
        return 1e-3 * np.sin(np.pi * x) * np.sin(np.pi * y)

    coarse = read_domain(square, crs="none", size=0.2, depth=depth, layers=layers)
    fine = refine_uniformly(coarse).domain
    errors = [1 - describe(one)["measure"] / (4e-3 / np.pi**2) for one in (coarse, fine)]
    assert 0 < errors[1] < errors[0] / 2
    assert describe(fine)["boundaries"]["surface"] == approx(describe(coarse)["boundaries"]["surface"])
    validity.check_simplices(fine.mesh)
