import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from pytest import approx

import fem_epi
from fem_epi import examples
from fem_epi.cli import main


def in_a_process(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=120)


def test_help_imports_no_numerical_library():
    done = in_a_process("-X", "importtime", "-m", "fem_epi", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "sweep" in done.stdout
    assert "click" in imported
    assert not imported & {"numpy", "scipy", "sympy", "skfem", "matplotlib", "pydantic", "gmsh", "pyvista"}


def test_json_is_all_of_standard_output_though_gmsh_runs_and_a_warning_is_given():
    settings = [
        "domain.shape=polygon",
        "domain.points=[[0,0],[3,0],[0,4]]",
        "domain.size=1",
        "parameters.q=1",
    ]
    done = in_a_process("-m", "fem_epi", "r0", "lake.toml", "--json", *(f"--set={one}" for one in settings))
    result = json.loads(done.stdout)
    assert result.keys() == {"r0", "solver_error", "dofs", "measure"}
    assert (result["r0"], result["measure"]) == approx((4, 6))
    assert done.stderr == "warning: parameters.q: is not used by any formula.\n"


def test_without_json_the_result_is_in_words_and_no_file_is_written(command):
    assert re.match(r"R0 +4\.000000", command("r0 lake.toml").stdout)
    assert [file.name for file in Path().iterdir()] == ["lake.toml"]


def test_a_name_that_the_console_cannot_show_loses_no_result(lake):
    lake.write_text(lake.read_text().replace("beta", "β"), encoding="utf-8")
    done = CliRunner(charset="cp1252").invoke(main, ["r0", "lake.toml", "--sensitivity"])
    assert done.exit_code == 0
    assert r"elasticity to \u03b2" in done.stdout


def test_growth_is_beta_minus_gamma(answer):
    assert answer("r0 lake.toml --growth")["growth_rate"] == approx(1.5)


@pytest.mark.parametrize(
    ("error", "status"),
    [(fem_epi.InputError, 2), (fem_epi.SolverError, 1), (MemoryError, 1), (KeyboardInterrupt, 130)],
)
def test_a_failure_has_its_exit_status_and_leaves_earlier_results(command, monkeypatch, error, status):
    def fail(*_):
        raise error("no picture")

    def contents():
        return {file: file.read_bytes() for file in Path("out").rglob("*") if file.is_file()}

    command("mesh lake.toml --out out")
    before = contents()
    monkeypatch.setattr("fem_epi.output.pictures.save", fail)
    done = command("mesh lake.toml --out out --set domain.size=0.5 --json")
    assert (done.exit_code, done.stdout) == (status, "")
    assert done.stderr.startswith("error: lake.toml: ")
    assert contents() == before != {}


@pytest.mark.parametrize(
    "line",
    [
        "r0",
        "solve lake.toml",
        "simulate lake.toml",
        "simulate lake.toml --until soon",
        "threshold lake.toml --vary beta=1",
        "sweep lake.toml",
        "sweep lake.toml --vary beta=1:2:2.5",
        "examples lake",
    ],
)
def test_wrong_usage_exits_with_2(command, line):
    done = command(line)
    assert (done.exit_code, done.stdout) == (2, "")


def test_a_folder_that_cannot_be_made_is_refused_before_solving(refusal):
    assert "is not a folder" in refusal("r0 lake.toml --set gamma=0 --out lake.toml/results")


def test_a_saved_mesh_reads_back_with_its_names(answer, refusal):
    box = "--set domain.shape=rectangle --set domain.bounds=[[0,2],[0,3]] --set domain.size=1"
    for found in (answer(f"mesh lake.toml {box} --out lake.msh"), answer("mesh lake.msh")):
        assert (found["dimension"], found["measure"]) == approx((2, 6))
        assert [found["boundaries"][side] for side in ("left", "top")] == approx([3, 2])
    assert "was read from" in refusal("mesh lake.msh --out lake.msh")
    assert "ends in .msh" in refusal("mesh lake.msh --out lake.vtu")


def test_an_outline_alone_becomes_a_basin_that_shoals(answer):
    Path("square.geojson").write_text('{"type": "Polygon", "coordinates": [[[0,0],[4,0],[4,4],[0,4],[0,0]]]}')
    line = "mesh square.geojson --set domain.crs=none --set domain.size=0.2"
    found = answer(f"{line} --set domain.depth=0.003*shore_distance")
    # A pyramid, whose ridges the cells cut across.
    assert found["measure"] == approx(16 * 0.006 / 3, rel=5e-3)
    assert found["boundaries"]["surface"] == approx(16)


def test_mesh_draws_the_fit_to_a_series_and_reports_its_faults(answer, refusal):
    line = "mesh lake.toml --set motion.series=area.csv --set motion.measure=area"
    Path("area.csv").write_text("t,area\n0,1\n0.1,2\n0.2,3\n0.3,2\n")
    assert "covers too little" in refusal(line)
    Path("area.csv").write_text("t,area\n0,1\n0.25,2\n0.5,3\n0.75,2\n")
    names = {Path(file).name for file in answer(f"{line} --out out")["files"]}
    assert names == {"mesh.msh", "mesh.png", "measured-motion.png"}


def test_every_example_is_listed_and_loads_once_copied_out(answer):
    listed = answer("examples")["examples"]
    assert {"poyang", "tonle-sap"} <= listed.keys()
    for name, summary in listed.items():
        files = answer(f"examples {name} --out {name}")["files"]
        assert Path(files[0]).read_text(encoding="utf-8").startswith(f"# {summary}\n")
        assert fem_epi.load(files[0]).model.species == fem_epi.load(name).model.species


def test_copying_an_example_keeps_the_users_edits(command, refusal):
    command("examples poyang")
    Path("poyang.toml").write_text("# mine")
    assert "exists already" in refusal("examples poyang")
    assert Path("poyang.toml").read_text() == "# mine"
    assert examples.locate("poyang").read_text(encoding="utf-8") != "# mine"


def test_the_3d_example_has_the_uniform_r0_without_sunlight_or_villages(answer):
    answer("examples tonle-sap")
    coarse = "--set domain.simplify=3 --set domain.size=15 --set domain.order=1"
    found = answer(f"r0 tonle-sap.toml {coarse} --set sun=0 --set villages=0")
    assert found["r0"] == approx((0.25 * 0.16 / (0.1 * 0.2)) ** 0.5, rel=2e-6)
