"""Each command loads a case, calls one method of Problem, and shows the result."""

import atexit
import gc
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import fem_epi
from fem_epi import examples as bundled
from fem_epi._util.beside import owning_the_process
from fem_epi.cli.console import reporting, show, show_json
from fem_epi.cli.options import (
    case_options,
    mesh_error_option,
    output_options,
    read_number,
    read_probe,
    read_range,
    read_settings,
    require_writable,
    time_options,
    worker_options,
)
from fem_epi.errors import InputError, SolverError

if TYPE_CHECKING:
    from fem_epi.results.mesh import MeshSummary

Texts = tuple[str, ...]


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(fem_epi.__version__, prog_name="fem-epi")
def main() -> None:
    """Epidemics on habitats that grow and shrink with the seasons.

    CASE is a TOML file or the name of a bundled example. Try: fem-epi run poyang
    """
    # The libraries make so many objects that a last search of them for cycles takes up to half a second.
    atexit.register(gc.freeze)
    # Every solve keeps BLAS to one thread. Its others would only spin after each start and fork.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _load(case: str, settings: Texts, out: Path | None) -> "fem_epi.Problem":
    if out is not None:
        require_writable(out)
    return fem_epi.load(case, read_settings(settings))


def _finish(result: Any, as_json: bool, out: Path | None) -> None:
    show(result, as_json, [] if out is None else result.save(out))


@main.command()
@case_options
def run(case: str, settings: Texts, as_json: bool, out: Path | None) -> None:
    """R0 with a verdict, VTK for ParaView, pictures and an animation.

    Without --out, the files go to NAME-results.
    """
    out = out or Path(f"{Path(case).stem}-results")
    # Unlike a sweep, a run leaves few cycles to collect, so Python may look for them less often.
    gc.set_threshold(20_000)
    with reporting(case), owning_the_process():
        _finish(_load(case, settings, out).run(), as_json, out)


@main.command()
@case_options
@click.option("--growth", is_flag=True, help="Also find the growth rate of the infected.")
@click.option("--sensitivity", is_flag=True, help="Also find dR0/dp and the elasticity for every parameter.")
@mesh_error_option
def r0(
    case: str,
    settings: Texts,
    as_json: bool,
    out: Path | None,
    growth: bool,
    sensitivity: bool,
    mesh_error: bool,
) -> None:
    """The reproduction number alone."""
    with reporting(case):
        result = _load(case, settings, out).r0()
        for name, wanted in (
            ("growth_rate", growth),
            ("sensitivity", sensitivity),
            ("mesh_error", mesh_error),
        ):
            if wanted:
                getattr(result, name)
        _finish(result, as_json, out)


@main.command()
@case_options
def mesh(case: str, settings: Texts, as_json: bool, out: Path | None) -> None:
    """Build and describe a domain.

    CASE may also be a mesh or an outline. --out NAME.msh saves the mesh alone.
    """
    from fem_epi.geometry.files import is_domain_file

    with reporting(case):
        summary = _bare_mesh(case, settings) if is_domain_file(case) else _load(case, settings, None).mesh()
        _finish(summary, as_json, out)


def _bare_mesh(file: str, settings: Texts) -> "MeshSummary":
    from fem_epi.case.habitat import Habitat
    from fem_epi.model.scope import Scope
    from fem_epi.results.mesh import MeshSummary
    from fem_epi.results.result import Origin

    table = {"file": file}
    for key, value in read_settings(settings).items():
        if not key.startswith("domain."):
            raise InputError(f"--set {key}: a mesh or an outline has only settings such as domain.size.")
        table[key.removeprefix("domain.")] = value
    return MeshSummary._of(
        Habitat.of(table).space(Scope({})), Origin("mesh", Path(file).stem, lambda: {"domain": table})
    )


@main.command()
@case_options
@time_options
@click.option(
    "--probe",
    "probes",
    multiple=True,
    metavar="X[,Y[,Z]]",
    help="Record this point. On a map also lon=..,lat=..",
)
@mesh_error_option
def simulate(
    case: str,
    settings: Texts,
    as_json: bool,
    out: Path | None,
    until: str,
    frames: int,
    probes: Texts,
    mesh_error: bool,
) -> None:
    """The course of an outbreak from [initial]."""
    with reporting(case):
        points = [read_probe(probe) for probe in probes]
        end = read_number(until, "--until")
        result = _load(case, settings, out).simulate(
            end, frames=frames, probes=points, out=out, mesh_error=mesh_error
        )
        show(result, as_json, result.files)


@main.command()
@case_options
@click.option("--bracket", is_flag=True, help="Confirm it by iterating from upper and lower solutions.")
@mesh_error_option
def periodic(
    case: str, settings: Texts, as_json: bool, out: Path | None, bracket: bool, mesh_error: bool
) -> None:
    """The stable periodic state and its Floquet multiplier."""
    with reporting(case):
        _finish(_load(case, settings, out).periodic(bracket=bracket, mesh_error=mesh_error), as_json, out)


@main.command()
@case_options
@time_options
@click.option("--threshold", is_flag=True, help="Also find the critical mu.")
def front(
    case: str, settings: Texts, as_json: bool, out: Path | None, until: str, frames: int, threshold: bool
) -> None:
    """An outbreak that pushes its own front."""
    with reporting(case):
        end = read_number(until, "--until")
        result = _load(case, settings, out).front(end, frames=frames, threshold=threshold, out=out)
        show(result, as_json, result.files)


@main.command()
@case_options
@click.option("--vary", required=True, metavar="NAME=LO:HI", help="A parameter or a dotted setting.")
def threshold(case: str, settings: Texts, as_json: bool, out: Path | None, vary: str) -> None:
    """Every value in a range at which R0 = 1."""
    with reporting(case):
        name, low, high, _ = read_range(vary, counted=False)
        _finish(_load(case, settings, out).threshold(name, low, high), as_json, out)


@main.command()
@case_options
@click.option("--vary", multiple=True, metavar="NAME=LO:HI:N", help="An axis of the grid. Repeatable.")
@click.option(
    "--table",
    metavar="FILE",
    help="In place of a grid, a CSV file or workbook: a column for each name, a row for each point.",
)
@worker_options
def sweep(
    case: str,
    settings: Texts,
    as_json: bool,
    out: Path | None,
    vary: Texts,
    table: str | None,
    workers: int,
    scheduler: str | None,
) -> None:
    """R0 over a grid or the rows of a table.

    With --out, rows are saved as they finish, and a rerun resumes.
    """
    import numpy as np

    with reporting(case):
        if bool(vary) == bool(table):
            raise InputError("a sweep needs either --vary NAME=LO:HI:N or --table CSV.")
        ranges = [read_range(text, counted=True) for text in vary]
        grid = {name: [float(f"{v:.15g}") for v in np.linspace(*axis)] for name, *axis in ranges}  # type: ignore[call-overload]
        if len(grid) < len(ranges):
            raise InputError("--vary: a name is given twice.")
        result = _load(case, settings, out).sweep(
            table or grid, workers=workers, scheduler=scheduler, out=out
        )
        show(result, as_json, result.files)
        if all(row["r0"] is None for row in result.rows):
            raise SolverError(f"every point failed. The first: {result.rows[0]['error']}")


@main.command()
@case_options
@click.option(
    "--vary", multiple=True, required=True, metavar="NAME=LO:HI", help="An uncertain parameter. Repeatable."
)
@click.option("--samples", default=1024, show_default=True, help="How many times R0 is solved.")
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same samples.")
@worker_options
def uncertainty(
    case: str,
    settings: Texts,
    as_json: bool,
    out: Path | None,
    vary: Texts,
    samples: int,
    seed: int,
    workers: int,
    scheduler: str | None,
) -> None:
    """How sure R0 is, and which parameters matter.

    In place of LO:HI, give loguniform(lo, hi), normal(m, s), lognormal(median, factor) or
    triangular(lo, mode, hi).
    """
    with reporting(case):
        named = {name.strip(): text for name, _, text in (one.partition("=") for one in vary)}
        if len(named) < len(vary):
            raise InputError("--vary: a name is given twice.")
        result = _load(case, settings, out).uncertainty(
            named, samples=samples, seed=seed, workers=workers, scheduler=scheduler, out=out
        )
        show(result, as_json, result.files)


@main.command()
@case_options
@click.option("--vary", required=True, metavar="NAME=LO:HI", help="The parameter that becomes a field.")
@click.option("--budget", metavar="B", help="The most that its mean may be.")
@click.option("--target", metavar="R", help="In place of a budget: the R0 to reach with the least one.")
@click.option("--over", type=click.Choice(["space", "time", "both"]), default="both", show_default=True)
@click.option("--windows", type=int, help="The parts of the period in which it is constant.")
@click.option("--trials", type=int, help="The most fields to try.")
def control(
    case: str,
    settings: Texts,
    as_json: bool,
    out: Path | None,
    vary: str,
    budget: str | None,
    target: str | None,
    **how: Any,
) -> None:
    """Where and when an effort lowers R0 most."""
    with reporting(case):
        name, low, high, _ = read_range(vary, counted=False)
        how |= {
            key: read_number(text, f"--{key}")
            for key, text in (("budget", budget), ("target", target))
            if text
        }
        _finish(_load(case, settings, out).control(name, low, high, **how), as_json, out)


@main.command()
@click.argument("name", required=False)
@output_options
def examples(name: str | None, as_json: bool, out: Path | None) -> None:
    """List the bundled examples, or copy one out to edit."""
    with reporting():
        if name is None:
            content: dict[str, Any] = {"examples": bundled.summaries()}
            lines = [f"{key:18}{about}" for key, about in content["examples"].items()]
        else:
            content = {"files": [str(file) for file in bundled.copy_out(name, out or Path())]}
            lines = [f"wrote {file}" for file in content["files"]]
        if as_json:
            show_json(content)
        else:
            click.echo("\n".join(lines))


@main.command()
@output_options
def verify(as_json: bool, out: Path | None) -> None:
    """Recompute the five papers' examples."""
    with reporting():
        result = fem_epi.verify()
        _finish(result, as_json, out)
        if not result.passed:
            raise SolverError("a computed value misses its reference.")
