import csv
import json
import os
import signal
import subprocess
import sys
import time

import h5py
import meshio
import numpy as np
import pytest
import skfem
from studies.problems import LINE, exact_r0, lethal_shore

import fem_epi
from fem_epi._util import progress
from fem_epi.studies.neighbours import NeighbourSolver

GRID = {"k": np.linspace(0, 0.4, 4), "d_I": np.linspace(0.02, 0.3, 5)}


def assert_exact(rows, names=("k", "d_I")):
    for row in rows:
        assert row["r0"] == pytest.approx(exact_r0(**{name: row[name] for name in names}), rel=1e-6)


@pytest.fixture
def solves(monkeypatch):
    calls, solve = [], NeighbourSolver.solve
    monkeypatch.setattr(NeighbourSolver, "solve", lambda self, setup: calls.append(1) or solve(self, setup))
    return calls


@pytest.mark.parametrize("workers", [1, 2])
def test_a_grid_matches_the_closed_form(workers):
    rows = lethal_shore().with_settings(beta=lambda x, t: 3).sweep(GRID, workers=workers).rows
    assert [(row["k"], row["d_I"]) for row in rows] == [(k, d) for k in GRID["k"] for d in GRID["d_I"]]
    assert_exact(rows)


def test_each_point_takes_the_disease_free_state_that_its_initial_density_leads_to():
    """S settles at 1 from below the watershed and at 3 from above it, and R0 = S."""
    species = {
        "S": {"diffusion": 0.1, "reaction": "-(S - 1)*(S - watershed)*(S - 3)"},
        "I": {"diffusion": 0.1, "infection": "S*I", "reaction": "-I"},
    }
    model = fem_epi.Model(species, ["I"], {"watershed": 2})
    problem = fem_epi.Problem(model, {"shape": "interval", "bounds": [0, 1], "size": 0.25}, initial={"S": 2})
    rows = problem.sweep({"watershed": [1.5, 2.5, 1.6]}).rows
    assert [row["r0"] for row in rows] == pytest.approx([3, 1, 3], rel=1e-6)


def test_the_winner_may_change_from_one_point_to_the_next():
    beta = "0.5 + 2*exp(-(x - 10)^2) + height*exp(-(x - 90)^2)"
    model = fem_epi.Model.builtin("sis", d_S=1, d_I=0.01, beta=beta, height=1, gamma=1)
    problem = fem_epi.Problem(model, {"shape": "interval", "bounds": [0, 100], "size": 0.2})
    for row in problem.sweep({"height": [1, 1.99, 2.01, 3, 0]}).rows:
        assert row["r0"] == pytest.approx(problem.with_settings(height=row["height"]).r0().value, rel=2e-6)


def test_the_rows_of_a_spreadsheet(tmp_path):
    (tmp_path / "points.csv").write_text("k;beta\n0,1;2,5\n0,3;2 + 2\n", encoding="utf-16")
    rows = lethal_shore().sweep(tmp_path / "points.csv").rows
    assert [row["r0"] for row in rows] == pytest.approx([exact_r0(k=0.1, beta=2.5), exact_r0(k=0.3, beta=4)])


def test_a_setting_that_changes_the_mesh():
    rows = lethal_shore().sweep({"k": [0.1, 0.2], "domain.bounds": [[0, 1], [0, 2]]}).rows
    expected = [exact_r0((np.pi / length) ** 2, k=k) for k in (0.1, 0.2) for length in (1, 2)]
    assert [row["r0"] for row in rows] == pytest.approx(expected)


def test_a_failed_point_is_recorded_and_the_rest_go_on(tmp_path):
    with pytest.warns(fem_epi.FemEpiWarning, match="1 of 3 points failed"):
        lethal_shore().sweep({"d_I": [0.1, -1, 0.2]}, out=tmp_path)
    first, failed, last = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    assert (failed["r0"], "negative" in failed["error"]) == ("", True)
    assert [float(first["r0"]), float(last["r0"])] == pytest.approx([exact_r0(), exact_r0(d_I=0.2)])


def test_an_unknown_name_is_refused_at_once():
    with pytest.raises(fem_epi.InputError, match='Did you mean "gamma"'):
        lethal_shore().sweep({"gama": [1, 2]})


def test_a_rerun_solves_only_new_points_of_the_same_case(tmp_path, solves):
    lethal_shore().sweep({"k": [0.1, 0.2]}, out=tmp_path)
    assert_exact(lethal_shore().sweep({"k": [0.1, 0.2, 0.3]}, out=tmp_path).rows, ["k"])
    assert len(solves) == 3
    (row,) = lethal_shore().with_settings(beta=6).sweep({"k": [0.2]}, out=tmp_path).rows
    assert row["r0"] == pytest.approx(2 * exact_r0())


def test_rows_are_not_reused_when_a_python_function_may_have_changed(tmp_path):
    for beta in (3, 6):
        problem = lethal_shore().with_settings(beta=lambda x, t, beta=beta: beta)
        assert problem.sweep({"k": [0.2]}, out=tmp_path).rows[0]["r0"] == pytest.approx(exact_r0(beta=beta))


def test_rows_are_not_reused_when_the_data_file_of_a_mesh_has_changed(tmp_path, solves):
    square = skfem.MeshTri().refined(4)
    meshio.write(tmp_path / "square.xdmf", meshio.Mesh(square.p.T, [("triangle", square.t.T)]))

    def r0():
        return lethal_shore(tmp_path / "square.xdmf").sweep({"k": [0.2]}, out=tmp_path / "out").rows[0]["r0"]

    assert r0() == r0() == pytest.approx(exact_r0(2 * np.pi**2), rel=1e-4)
    assert len(solves) == 1
    with h5py.File(tmp_path / "square.h5", "r+") as file:
        file["data0"][...] = 2 * square.p.T
    assert r0() == pytest.approx(exact_r0(np.pi**2 / 2), rel=1e-4)


def test_the_record_of_a_shapefile_changes_with_its_projection(tmp_path):
    def record(projection):
        (tmp_path / "lake.prj").write_text(projection)
        return lethal_shore(tmp_path / "lake.shp")._case.record()

    (tmp_path / "lake.shp").write_text("outline")
    assert record("metres") == record("metres") != record("feet")


def test_a_problem_that_outlives_a_change_to_its_file_saves_the_rows_of_the_new_file(tmp_path):
    def write(length):
        lethal_shore(LINE | {"bounds": [0, length]}).mesh().save(tmp_path / "river.msh")

    write(1)
    problem = lethal_shore(tmp_path / "river.msh")
    problem.r0()
    write(2)
    (row,) = problem.sweep({"k": [0.2]}, out=tmp_path / "out").rows
    assert row["r0"] == pytest.approx(exact_r0(np.pi**2 / 4))


def test_a_second_sweep_into_a_folder_is_refused_while_the_first_runs(tmp_path):
    refusals = []

    def start_another(task, fraction):
        if task == "Sweep":
            with pytest.raises(fem_epi.InputError, match="another sweep is writing") as refusal:
                lethal_shore().with_settings(beta=6).sweep({"k": [0.1]}, out=tmp_path)
            refusals.append(refusal)

    with progress.listening(start_another):
        lethal_shore().sweep({"k": [0.1, 0.2]}, out=tmp_path)
    rows = csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines())
    assert len(refusals) == 2
    assert [float(row["r0"]) for row in rows] == pytest.approx([exact_r0(k=0.1), exact_r0(k=0.2)])


def test_a_killed_worker_is_replaced_and_a_point_that_always_kills_it_fails_alone(tmp_path):
    parent, token = os.getpid(), tmp_path / "token"
    token.touch()

    def always(x, t):
        assert os.getpid() != parent
        os.kill(os.getpid(), signal.SIGKILL)

    def once(x, t):
        if token.exists():
            token.unlink()
            always(x, t)
        return 4

    with pytest.warns(fem_epi.FemEpiWarning, match="1 of 7 points failed"):
        rows = lethal_shore().sweep({"beta": [2, once, always, 5, 6, 7, 8]}, workers=2).rows
    assert "worker was killed" in rows.pop(2)["error"]
    assert [row["r0"] for row in rows] == pytest.approx([exact_r0(beta=beta) for beta in (2, 4, 5, 6, 7, 8)])


def test_a_killed_sweep_resumes(tmp_path, solves):
    command = [
        sys.executable,
        "-m",
        "fem_epi",
        "sweep",
        "pu-lin",
        "--vary",
        "k=0:0.99:100",
        "--out",
        tmp_path,
    ]
    journal = tmp_path / "sweep-partial" / "sweep.csv"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        while child.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 10):
            time.sleep(0.005)
        child.send_signal(signal.SIGKILL)
    saved = journal.read_text().count("\n") - 1
    with journal.open("a") as file:
        file.write("0.99,123.4,1e-7,,")

    problem, grid = fem_epi.load("pu-lin"), {"k": [index / 100 for index in range(100)]}
    rows = problem.sweep(grid, out=tmp_path).rows
    assert len(solves) == 100 - saved
    assert [row["r0"] for row in rows] == pytest.approx(
        [row["r0"] for row in problem.sweep(grid).rows], rel=2e-6
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "fem-epi-sweep.json",
        "sweep.csv",
        "sweep.png",
    ]
    assert json.loads((tmp_path / "fem-epi-sweep.json").read_text())["complete"]


def test_a_cluster_that_loses_a_worker_gives_the_serial_rows(tmp_path):
    from distributed import Client, LocalCluster

    # The workers cannot read the mesh: its file is gone before they start.
    fem_epi.Problem(lethal_shore().model, {"shape": "rectangle", "bounds": [[0, 1]] * 2, "size": 0.1},
                    fem_epi.Scaling("1 + 0*k")).mesh().save(tmp_path / "square.msh")  # fmt: skip
    problem = lethal_shore(tmp_path / "square.msh")
    serial = problem.sweep(GRID).rows
    (tmp_path / "square.msh").unlink()

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, local_directory=tmp_path) as cluster, Client(cluster) as client:
        first, stopped = cluster.workers[0], []

        def stop_one_midway(task, fraction):
            if task == "Sweep" and fraction > 0.3 and not stopped:
                stopped.append(first.process.process.pid)
                first.process.process._process.kill()

        assert len(client.nthreads()) == 2
        with progress.listening(stop_one_midway):
            rows = problem.sweep(GRID, scheduler=cluster.scheduler_address).rows
    assert stopped
    assert [row["r0"] for row in rows] == pytest.approx([row["r0"] for row in serial], rel=2e-6)
