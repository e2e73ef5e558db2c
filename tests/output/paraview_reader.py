"""What real ParaView finds in a series.

Import `read_with_paraview` in a test, or run `pvpython paraview_reader.py SERIES.pvd ...` for JSON.
"""

import json
import os
import shutil
import subprocess
import sys

PVPYTHON = shutil.which("pvpython")
_MARK = "frames as JSON: "


def read_with_paraview(*paths):
    """For each .pvd, its frames: dicts of time, bounds, fields, measure and totals."""
    # pvpython has its own Python, which must not pick up this one's packages.
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    environment["PATH"] = os.pathsep.join([os.path.dirname(PVPYTHON), os.defpath])  # noqa: PTH120
    command = [PVPYTHON, __file__, *map(str, paths)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    if done.returncode or "ERR|" in done.stderr or _MARK not in done.stdout:
        raise RuntimeError(f"pvpython failed:\n{done.stdout}\n{done.stderr}")
    return json.loads(done.stdout.split(_MARK)[1].splitlines()[0])


def _frames(path):
    from paraview import servermanager, simple

    reader = simple.OpenDataFile(path)
    integrator = simple.IntegrateVariables(Input=reader)
    times = reader.TimestepValues
    for time in [times] if isinstance(times, float) else list(times):
        reader.UpdatePipeline(time)
        integrator.UpdatePipeline(time)
        integrals = servermanager.Fetch(integrator)
        names = list(reader.PointData.keys())
        yield {
            "time": time,
            "bounds": list(reader.GetDataInformation().GetBounds()),
            "fields": names,
            # The only cell array is the length, area or volume.
            "measure": integrals.GetCellData().GetArray(0).GetValue(0),
            "totals": {name: integrals.GetPointData().GetArray(name).GetValue(0) for name in names},
        }


if __name__ == "__main__":
    print(_MARK + json.dumps([list(_frames(path)) for path in sys.argv[1:]]))
