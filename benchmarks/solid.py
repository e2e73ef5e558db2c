"""Dynamics in 3D, against another checkout: python benchmarks/solid.py [PATH]

Without a path, the release 0.1.0 is taken from this clone's history. Each command is a process of its own,
with its meshing and its files, and is judged by the clock, with all cores. Both run the other's `tonle-sap`.
Today's mixes slowly in depth, which that release cannot do, so it has no rival.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import judge

RELEASE, HERE = "6751a13", Path(__file__).resolve().parent.parent
BALL = """
model = "sis"
initial = { S = 1, I = 0.01 }
domain = { shape = "ball", radius = 1, size = 0.099 }
motion = { rho = "exp(0.2 * (1 - cos(2*pi*t)))", period = 1 }

[parameters]
d_S = 0.05
d_I = 0.05
beta = "(1 + 1.5*exp(-(x^2 + y^2 + z^2) / 0.4)) * (1 + 0.3*sin(2*pi*t))"
gamma = 1
"""


def timed(checkout, command):
    """Seconds by the clock, and of the processors."""

    def spent():
        return np.array([time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])])

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "ball.toml").write_text(BALL)
        environment, start = os.environ | {"PYTHONPATH": str(checkout)}, spent()
        arguments = [sys.executable, "-m", "fem_epi", *command, "--json"]
        found = json.loads(
            subprocess.check_output(arguments, cwd=folder, env=environment, stderr=subprocess.DEVNULL)
        )
        seconds = spent() - start
    state = found.get("periodic", found)
    print(
        f"  {command[0]:10}{seconds[0]:6.1f} s, {seconds[1]:6.1f} of the processors  {state['totals']}, "
        f"multiplier {state['multiplier']:.6g}",
        flush=True,
    )
    return seconds


def compare(command, other, turns):
    """The two take turns, and each one's median counts."""
    times = [[timed(checkout, command) for checkout in (HERE, other)] for _ in range(turns)]
    ours, theirs = np.median(times, axis=0)
    judge("speed-up", theirs[0] / ours[0], at_least=5)
    print(f"  in processor time: {theirs[1] / ours[1]:.3g}")


def main(other):
    # As in any installed package.
    subprocess.run(
        [sys.executable, "-m", "compileall", "-q", HERE / "fem_epi", other / "fem_epi"], check=True
    )
    compare(["run", str(other / "fem_epi/examples/tonle-sap.toml")], other, turns=5)
    print("  today's tonle-sap:")
    timed(HERE, ["run", "tonle-sap"])
    compare(["periodic", "ball.toml"], other, turns=1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as released:
        if len(sys.argv) == 1:
            archive = subprocess.check_output(["git", "archive", RELEASE, "fem_epi"], cwd=HERE)
            subprocess.run(["tar", "x", "-C", released], input=archive, check=True)
        main(Path(sys.argv[1]).resolve() if len(sys.argv) > 1 else Path(released))
