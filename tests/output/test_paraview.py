import numpy as np
import pytest
import skfem
from output.paraview_reader import PVPYTHON, read_with_paraview
from output.samples import OFFSET, moving, rho, total, unit_cube

from fem_epi.output.vtk import write_series

KINDS = [
    (skfem.MeshLine, skfem.ElementLineP1),
    (skfem.MeshLine, skfem.ElementLineP2),
    (skfem.MeshTri, skfem.ElementTriP1),
    (skfem.MeshTri, skfem.ElementTriP2),
    (skfem.MeshQuad, skfem.ElementQuad1),
    (skfem.MeshQuad, skfem.ElementQuad2),
    (skfem.MeshTet, skfem.ElementTetP1),
    (skfem.MeshTet, skfem.ElementTetP2),
    (skfem.MeshHex, skfem.ElementHex1),
    (skfem.MeshHex, skfem.ElementHex2),
]
NAMES = ["S", 'β <&> "I"']


@pytest.mark.skipif(PVPYTHON is None, reason="ParaView's pvpython is not installed")
def test_paraview_finds_the_times_bounds_names_and_totals(tmp_path):
    layouts = [unit_cube(*kind) for kind in KINDS]
    paths = [write_series(tmp_path / f"{k}.pvd", moving(layout, NAMES)) for k, layout in enumerate(layouts)]
    for layout, frames in zip(layouts, read_with_paraview(*paths), strict=True):
        dimension = len(layout.nodes)
        assert [frame["time"] for frame in frames] == [0, 0.25, 0.5, 0.75, 1]
        for frame in frames:
            time = frame["time"]
            bounds = np.zeros((3, 2))
            bounds[:dimension] = time * OFFSET[:dimension, None] + [0, rho(time)]
            assert frame["bounds"] == pytest.approx(bounds.ravel())
            assert sorted(frame["fields"]) == NAMES
            assert frame["measure"] == pytest.approx(rho(time) ** dimension), layout.element
            totals = {name: total(k, time, dimension) for k, name in enumerate(NAMES)}
            assert frame["totals"] == pytest.approx(totals), layout.element
