"""Pu & Lin's endemic state: `periodic` against simulating until the outbreak has settled.

Both must bring the two species within 1e-6 of a reference, in the relative L2 norm. The simulation is told
for free how many periods that takes, and gets the loosest tolerance on its ladder that suffices. The time of
`periodic` includes R0 and the Floquet multiplier. Times are CPU seconds on one core.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import time

import numpy as np
from skfem.models.poisson import mass

import fem_epi

PERIOD, TARGET, MOST_PERIODS = np.pi / 2, 1e-6, 1500


def problem(tolerance):
    return fem_epi.load("pu-lin").with_settings({"solver.tolerance": tolerance})


def main():
    reference, M = problem(1e-9).periodic().fields.at(0), mass.assemble(problem(TARGET).basis)

    def error(fields):
        gaps = [(fields[name] - exact, exact) for name, exact in reference.items()]
        return max(np.sqrt(gap @ M @ gap / (exact @ M @ exact)) for gap, exact in gaps)

    start = time.process_time()
    direct = problem(TARGET).periodic().fields.at(0)
    ours = time.process_time() - start
    print(f"{'periodic':48} error {error(direct):.1e} {ours:7.2f} s", flush=True)
    for tolerance in (1e-4, 1e-5, 1e-6, 1e-7):
        start = time.process_time()
        run = problem(tolerance).simulate(MOST_PERIODS * PERIOD, frames=MOST_PERIODS + 1)
        seconds = time.process_time() - start
        errors = np.array([error(run.fields.at(moment)) for moment in run.times])
        if errors[-1] <= TARGET:
            periods = np.flatnonzero(errors > TARGET)[-1] + 1
            seconds *= periods / MOST_PERIODS
            label = f"simulate, {periods} periods at tolerance {tolerance:g}"
            print(f"{label:48} error {errors[periods]:.1e} {seconds:7.2f} s")
            print(f"periodic is {seconds / ours:.0f} times faster")
            return
    raise SystemExit(f"no simulation came within {TARGET} of the periodic state")


if __name__ == "__main__":
    main()
