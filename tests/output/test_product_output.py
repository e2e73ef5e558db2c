"""What the commands write, as PyVista and ParaView find it."""

import math

import numpy as np
import pytest
import pyvista
from output.paraview_reader import PVPYTHON, read_with_paraview
from pytest import approx

from fem_epi import Model, Problem, Scaling

SIDES = np.array([2.0, 1.0, 0.5])
CENTRE = np.array([0.5, 0.25, 0.0])
EXTRA_FIELDS = {"mode": ["I_shape", "local_r0", "leverage"], "eigenfunction": ["I_shape"]}


def rho(time):
    return 1 + 0.3 * math.sin(2 * math.pi * time)


def box(dimension, order):
    bounds = [[0, side] for side in SIDES[:dimension]]
    domain = {
        "shape": ("interval", "rectangle", "box")[dimension - 1],
        "bounds": bounds if dimension > 1 else bounds[0],
        "size": (0.05, 0.25, 0.5)[dimension - 1],
        "order": order,
    }
    model = Model.builtin("sis", d_S=1, d_I=1, beta="2 + x", gamma=1)
    motion = Scaling("1 + 0.3*sin(2*pi*t)", 1, list(CENTRE[:dimension]))
    return Problem(model, domain, motion, initial={"S": 1, "I": "0.1*x0"}, tolerance=1e-4)


def moved(points, time):
    centre = CENTRE[: len(points), None]
    return np.pad(centre + rho(time) * (points - centre), ((0, 3 - len(points)), (0, 0)))


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    """Each .pvd file with the fields behind it: `run` in 1D, `r0 --out` in 2D and 3D, and an outbreak."""
    found = {}
    for dimension, order in [(1, 2), (2, 2), (3, 1)]:
        problem, folder = box(dimension, order), tmp_path_factory.mktemp("out")
        result = problem.run() if dimension == 1 else problem.r0()
        result.save(folder)
        if dimension == 1:
            found[folder / "mode.pvd"] = result.r0.eigenfunction
            found[folder / "endemic.pvd"] = result.periodic.fields
        else:
            found[folder / "eigenfunction.pvd"] = result.eigenfunction
        outbreak = box(dimension, 1).simulate(0.75, frames=4).fields
        found[outbreak.write_vtk(folder / "outbreak.pvd")] = outbreak
    return found


def test_pyvista_finds_each_frame_scaled_by_rho(series):
    for path, fields in series.items():
        reader, at_rest = pyvista.get_reader(path), fields.basis.doflocs
        dimension = len(at_rest)
        assert reader.time_values == approx(list(fields.times))
        for time in reader.time_values:
            reader.set_active_time_value(time)
            grid = reader.read()[0]
            assert np.allclose(grid.points.T, moved(at_rest, time), rtol=0, atol=1e-12)
            measure = grid.integrate_data()[("Length", "Area", "Volume")[dimension - 1]][0]
            assert measure == approx(rho(time) ** dimension * SIDES[:dimension].prod())
            assert np.array_equal(grid["I"], fields.at(time)["I"])


@pytest.mark.skipif(PVPYTHON is None, reason="ParaView's pvpython is not installed")
def test_paraview_agrees_with_the_products_own_times_bounds_names_and_totals(series):
    for (path, fields), frames in zip(series.items(), read_with_paraview(*series), strict=True):
        dimension = len(fields.basis.doflocs)
        # ParaView takes a quadratic field as linear between its nodes, an error of about spacing^2 / 12.
        error = 1e-9 if fields.basis.elem.maxdeg == 1 else (0.025, 0.125)[dimension - 1] ** 2 / 12
        assert [frame["time"] for frame in frames] == approx(list(fields.times))
        for frame in frames:
            time = frame["time"]
            corners = np.array([0 * SIDES, SIDES]).T[:dimension]
            assert frame["bounds"] == approx(list(moved(corners, time).ravel()))
            assert frame["measure"] == approx(rho(time) ** dimension * SIDES[:dimension].prod())
            assert set(frame["fields"]) == {*fields.names, *EXTRA_FIELDS.get(path.stem, ())}
            totals = {name: frame["totals"][name] for name in fields.names}
            assert totals == approx(fields.totals(time), rel=error), path
            if path.stem == "outbreak":
                # Nobody is born or leaves, and I starts as 0.1 x on 0 < x < 2.
                assert sum(totals.values()) == approx(1.1 * SIDES[:dimension].prod())
