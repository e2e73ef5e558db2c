"""Measures fem_epi and its rivals in one run: python benchmarks/run.py [SECTION ...]

Meshing is left out on both sides, and assembly counted on both. Each job has a process of its own, and may
use every core. An error is relative, against the same method solved far more closely on the same mesh.
"""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import cases
import floor
import numpy as np
from cases import BALL, POYANG, THIN_LAKE, BareMesh
from measuring import Measured, judge, measure, show

import fem_epi
from fem_epi._util.parallel import thread_count

Case = Callable[..., fem_epi.Problem]


def r0(case: Case, mesh: BareMesh, tolerance: float = 1e-6, linear: str = "auto") -> float:
    return case(mesh, tolerance=tolerance, linear=linear).r0().value


@cache
def product(case: Case, mesh: BareMesh, linear: str = "auto", **limit: float) -> Measured:
    measured = measure(r0, case, mesh, 1e-6, linear, **limit)
    error = abs(measured.value / r0(case, mesh, 1e-9, linear) - 1)
    show(f"fem_epi, {case.__name__}, {mesh.unknowns:,} unknowns", measured, error)
    return measured


def steady(case: Callable[..., float], mesh: BareMesh) -> Measured:
    measured = measure(case, mesh)
    show(
        f"floor, {case.__name__}, {mesh.unknowns:,} unknowns",
        measured,
        abs(measured.value / case(mesh, 0) - 1),
    )
    return measured


def against_the_floor() -> None:
    mesh = cases.poyang_mesh(POYANG[150_000])
    ours = product(cases.poyang, mesh)
    judge("time over the floor's", ours.seconds / steady(floor.poyang, mesh).seconds, at_most=1.5)
    judge("gigabytes", ours.gigabytes, at_most=2)


def against_the_peer() -> None:
    import peer

    mesh = cases.poyang_mesh(POYANG[18_000])
    ours, exact = product(cases.poyang, mesh), r0(cases.poyang, mesh, 1e-9)
    # Without Richardson, our error would take the peer some 1,200 stored factorisations and 10 GB.
    for extrapolate, goal in ((False, 1e-6), (True, 1e-6), (True, abs(ours.value / exact - 1))):
        steps, error = 64, abs(peer.r0(mesh, 64, extrapolate, goal) / exact - 1)
        while True:
            steps = 2 * int(0.51 * steps * (error / goal) ** (1 / (2 + extrapolate)) + 1)
            theirs = measure(peer.r0, mesh, steps, extrapolate, goal)
            if (error := abs(theirs.value / exact - 1)) <= goal:
                break
        show(f"peer{' with Richardson' * extrapolate}, {steps} steps", theirs, error)
        if extrapolate and goal == 1e-6:
            print(f"  speed-up at a larger error than ours: {theirs.seconds / ours.seconds:.3g}")
        else:
            judge("speed-up", theirs.seconds / ours.seconds, at_least=50)


def to_a_million() -> None:
    """Both get all their repeats. A first run pays for fresh memory, so it compares only with a first run."""
    meshes = (cases.poyang_mesh(POYANG[size]) for size in (100_000, 1_000_000))
    small, large = (product(cases.poyang, mesh, seconds=np.inf) for mesh in meshes)
    judge("growth in time", large.seconds / small.seconds, at_most=13)
    judge("from first run to first run", large.first_seconds / small.first_seconds, at_most=13)
    judge("gigabytes", large.gigabytes, at_most=6)


def two_species() -> None:
    one, two = (product(case, cases.poyang_mesh(POYANG[150_000])) for case in (cases.poyang, cases.west_nile))
    judge("time over one species'", two.seconds / one.seconds, at_most=3)


def ball() -> None:
    small, middle, large = (
        product(cases.ball, cases.ball_mesh(BALL[size]), "multigrid") for size in (30_000, 50_000, 300_000)
    )
    judge("growth in time", large.seconds / small.seconds, at_most=15)
    judge("gigabytes", large.gigabytes, at_most=6)
    direct = steady(floor.ball, cases.ball_mesh(BALL[50_000]))
    judge("time over the floor's", middle.seconds / direct.seconds, at_most=1)


def thin_lake() -> None:
    lake = product(cases.thin_lake, cases.thin_lake_mesh(THIN_LAKE))
    round_one = product(cases.ball, cases.ball_mesh(BALL[200_000]))
    judge("time over the ball's", lake.seconds / round_one.seconds, at_most=3)


def start_up() -> None:
    def best_time(*arguments: str) -> float:
        times = []
        for _ in range(9):
            start = time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            times.append(time.perf_counter() - start)
        print(f"  python {' '.join(arguments):45}{min(times):8.2f} s")
        return min(times)

    # As in any installed package.
    subprocess.run([sys.executable, "-m", "compileall", "-q", Path(fem_epi.__file__).parent], check=True)
    ratio = best_time("-m", "fem_epi", "r0", "tong-lin") / best_time("-c", "import skfem, sympy")
    judge("time over the imports'", ratio, at_most=2)
    best_time("-m", "fem_epi", "--help")


def with_sensitivities(mesh: BareMesh) -> object:
    return cases.poyang(mesh).r0().elasticity


def sensitivities() -> None:
    for size in (18_000, 150_000):
        mesh = cases.poyang_mesh(POYANG[size])
        alone, everything = product(cases.poyang, mesh), measure(with_sensitivities, mesh)
        show(f"R0 and its {len(everything.value)} elasticities", everything)
        judge("time over R0's", everything.seconds / alone.seconds, at_most=2.5)


def swept(mesh: BareMesh, points: list[dict[str, float]], separately: bool) -> list[float]:
    os.environ["OMP_NUM_THREADS"] = "1"
    if separately:
        return [cases.poyang(mesh).with_settings(point).r0().value for point in points]
    return [row["r0"] for row in cases.poyang(mesh).sweep(points).rows]


def from_outline() -> float:
    os.environ["OMP_NUM_THREADS"] = "1"
    return fem_epi.load("poyang", {"domain.size": POYANG[18_000]}).r0().value


def sweep() -> None:
    show("for scale: one solve with its meshing, one core", measure(from_outline))
    mesh = cases.poyang_mesh(POYANG[18_000])
    line = [{"drawdown": value} for value in np.linspace(0, 0.5, 100)]
    grid = [{"drawdown": a, "d_I": b} for a in np.linspace(0.05, 0.5, 10) for b in np.linspace(0.1, 2, 10)]
    for name, points in (("drawdown", line), ("drawdown and d_I", grid)):
        apart, together = (measure(swept, mesh, points, separately) for separately in (True, False))
        show(f"100 separate solves over {name}, one core", apart)
        show("the same as a sweep", together, np.abs(np.divide(together.value, apart.value) - 1).max())
        judge("time over the separate solves'", together.seconds / apart.seconds, at_most=0.25)


def pulses_and_stages() -> None:
    for size in POYANG[18_000], POYANG[150_000]:
        mesh = cases.poyang_mesh(size)
        plain = product(cases.poyang, mesh)
        for case in cases.poyang_with_pulses, cases.poyang_with_a_stage:
            judge("time over the plain model's", product(case, mesh).seconds / plain.seconds, at_most=5)


def script(name: str) -> Callable[[], object]:
    return lambda: subprocess.run([sys.executable, Path(__file__).with_name(name)], check=True)


SECTIONS = {
    "floor": against_the_floor,
    "peer": against_the_peer,
    "million": to_a_million,
    "species": two_species,
    "models": pulses_and_stages,
    "ball": ball,
    "thin": thin_lake,
    "start": start_up,
    "sensitivity": sensitivities,
    "sweep": sweep,
    "flooding": script("flooding.py"),
    "travelling": script("travelling.py"),
    "periodic": script("periodic.py"),
    "simulate": script("simulate.py"),
    "solid": script("solid.py"),
    "decisions": script("decisions.py"),
    "data": script("data.py"),
}

if __name__ == "__main__":
    if not SECTIONS.keys() >= set(sys.argv[1:]):
        sys.exit(f"The sections are: {', '.join(SECTIONS)}")
    print(f"fem_epi {fem_epi.__version__} on {platform.machine()} with {thread_count()} threads")
    for section in sys.argv[1:] or SECTIONS:
        print(section, flush=True)
        SECTIONS[section]()
