"""Times one job in a process of its own, so that its peak memory is its own too."""

import importlib
import math
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

# Imported before the clock starts, whichever side needs them.
_LIBRARIES = ("cvxopt.cholmod", "pyamg", "scipy.sparse.linalg", "skfem", "sympy", "fem_epi.problem")
# A job is repeated, and its best time kept, until this many seconds or repeats are spent.
_SECONDS, _REPEATS = 12, 5


@dataclass(frozen=True)
class Measured:
    value: Any
    seconds: float
    gigabytes: float
    # Of the first run, which alone pays for memory that the process has not touched yet.
    first_seconds: float = math.nan


def measure(job: Callable[..., Any], *arguments: Any, seconds: float = _SECONDS) -> Measured:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_timed, job, arguments, seconds).result()


def _timed(job: Callable[..., Any], arguments: tuple[Any, ...], seconds: float) -> Measured:
    for name in _LIBRARIES:
        importlib.import_module(name)
    # On one thread the processor's time is the same, and other programs disturb it less.
    clock = time.process_time if os.environ.get("OMP_NUM_THREADS") == "1" else time.perf_counter
    times: list[float] = []
    while len(times) < _REPEATS and sum(times) < seconds:
        start = clock()
        value = job(*arguments)
        times.append(clock() - start)
        if len(times) == 1:
            peak = peak_bytes()
    return Measured(value, min(times), peak / 1e9, times[0])


def peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, ru_maxrss starts from the parent's.
    with open("/proc/self/status") as status:  # noqa: PTH123
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def show(label: str, measured: Measured, error: float | None = None) -> None:
    said = "" if error is None else f"  error {error:.1e}"
    print(f"  {label:52}{measured.seconds:8.2f} s {measured.gigabytes:6.2f} GB{said}", flush=True)


def judge(label: str, ratio: float, *, at_most: float | None = None, at_least: float = 0) -> None:
    met = ratio >= at_least and (at_most is None or ratio <= at_most)
    target = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
    print(f"  => {label}: {ratio:.3g} (target {target}: {'met' if met else 'MISSED'})", flush=True)
