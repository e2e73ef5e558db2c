import pickle
import subprocess
import sys
from math import pi

import numpy as np
import pytest
import skfem
from pytest import approx

from fem_epi import limits
from fem_epi.errors import FemEpiError, FemEpiWarning, InputError
from fem_epi.geometry import shapes
from fem_epi.geometry.domain import Domain
from fem_epi.geometry.measures import describe

SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4]]


def test_box_names_its_sides_by_axis():
    box = shapes.box([[0, 1], [0, 2], [-3, 0]], 0.5)
    assert describe(box)["measure"] == approx(6)
    sides = {"left": 6, "right": 6, "front": 3, "back": 3, "bottom": 2, "top": 2}
    assert describe(box)["boundaries"] == approx(sides)
    assert (box.mesh.p[2, box.mesh.facets[:, box.boundaries["bottom"]]] == -3).all()


def test_interval_and_rectangle():
    assert describe(shapes.interval([1, 3], 0.1))["cells"] == 20
    sides = describe(shapes.rectangle([[0, 1], [0, 2]]))["boundaries"]
    assert sides == approx({"left": 2, "right": 2, "bottom": 1, "top": 1})


def test_prepared_topology_is_what_skfem_would_find():
    mesh = shapes.box([[0, 1]] * 3, 0.4).mesh
    plain = skfem.MeshTet1(mesh.p, mesh.t)
    for table in ("facets", "t2f", "edges", "t2e", "f2t"):
        assert np.array_equal(getattr(mesh, table), getattr(plain, table))


def test_round_shapes_have_curved_cells():
    disk, ball = shapes.disk(2e-6, 4e-7), shapes.ball(2, 0.7)
    assert describe(disk)["measure"] == approx(pi * 4e-12, rel=1e-5, abs=0)
    assert describe(ball)["measure"] == approx(32 / 3 * pi, rel=1e-3)
    assert describe(ball)["boundaries"] == approx({"rim": 16 * pi}, rel=1e-3)
    assert pickle.loads(pickle.dumps(ball)).snap(np.array([[3.0], [0], [4]]))[:, 0] == approx([1.2, 0, 1.6])


@pytest.mark.parametrize("corner", [[1, 1], [2, 0], [0, 0]], ids=["free", "on a side", "on a corner"])
def test_polygon_with_a_hole(corner):
    hole = np.array([corner, [3, 1], [2, 3]])
    sides = np.roll(hole, 1, axis=0) - hole
    found = describe(shapes.polygon(SQUARE, [hole], 0.5))
    assert found["measure"] == approx(16 - abs(np.linalg.det(sides[:2])) / 2)
    assert found["boundaries"] == approx({"shore": 16, "islands": np.linalg.norm(sides, axis=1).sum()})


def test_a_spike_is_repaired_and_near_vertices_are_merged():
    with pytest.warns(FemEpiWarning, match="repaired"):
        domain = shapes.polygon([[0, 0], [4, 0], [6, 0], [4, 0], [4, 4], [4 - 1e-12, 4], [0, 4]], [], 1)
    assert describe(domain)["boundaries"] == approx({"shore": 16})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: shapes.polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), r"crosses itself at \(0.5, 0.5\)"),
        (lambda: shapes.polygon(SQUARE, [[[5, 5], [6, 5], [6, 6]]]), "hole lies outside"),
        (lambda: shapes.polygon([[0, 0], [1, 1], [2, 2]]), "no area"),
        (lambda: shapes.polygon([[0, 0], [1], [2, 2]]), r"Point 2 is \[1\]"),
        (lambda: shapes.box([[0, 1]] * 3, 1e-4), "size.*limit"),
        (lambda: shapes.rectangle([[0, 1e9], [0, 1e-9]], 1), "size.*limit"),
        (lambda: shapes.ball(1, 1e-200), "size.*limit"),
        (lambda: shapes.interval([1, 0]), "bounds"),
        (lambda: shapes.rectangle([0, 1]), "bounds"),
        (lambda: shapes.disk(-1), "radius"),
        (lambda: shapes.interval([0, 1], 0), "size"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("failure", "cure"),
    [("ImportError('no gmsh')", "pip install gmsh"), ("OSError('libGLU')", "libglu1-mesa")],
)
def test_a_missing_gmsh_says_how_to_install_it(failure, cure, write, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(write("gmsh.py", f"raise {failure}").parent))
    with pytest.raises(FemEpiError, match=cure):
        shapes.disk(1)


def test_gmsh_is_stopped_at_the_time_limit(write, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(write("gmsh.py", "import time; time.sleep(60)").parent))
    monkeypatch.setattr(limits, "MESHING_SECONDS", 0.1)
    with pytest.raises(InputError, match="did not finish"):
        shapes.disk(1)


def test_an_interval_needs_no_slow_library():
    code = (
        "import sys, fem_epi.geometry.files, fem_epi.geometry.shapes as s; s.interval([0, 1]);"
        "print(sorted({'gmsh', 'meshio', 'shapely', 'pyproj', 'pyogrio'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_users_mesh_is_kept_with_its_groups():
    mesh = skfem.MeshQuad().refined(2).with_boundaries({"west": lambda x: x[0] == 0})
    mesh = mesh.with_subdomains({"south": lambda x: x[1] < 0.25})
    domain = Domain.from_skfem(mesh)
    assert domain.mesh is mesh
    assert describe(domain)["boundaries"] == approx({"west": 1})
    assert describe(domain)["regions"] == approx({"south": 0.25})


@pytest.mark.parametrize(
    ("points", "message"),
    [([[0, 1, 0, 5], [0, 0, 1, 5]], "no cell uses"), ([[0, 1, 2], [0, 0, 0]], "degenerate")],
)
def test_a_users_unsound_mesh_is_refused(points, message):
    with pytest.raises(InputError, match=message):
        Domain.from_skfem(skfem.MeshTri(np.array(points, dtype=float), np.array([[0], [1], [2]])))
