"""A model on a moving habitat, and the questions that can be asked of it.

Each question goes to one study, which is imported only then.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import skfem
from numpy.typing import ArrayLike

from fem_epi import examples
from fem_epi._util.parallel import serial_blas
from fem_epi.case.case import Case
from fem_epi.case.changes import changed_tables
from fem_epi.case.file import read_case
from fem_epi.case.habitat import Habitat
from fem_epi.case.scaling import Scaling, motion_about, motion_on
from fem_epi.case.schema import SolverTable, validated
from fem_epi.errors import InputError, holding_warnings, warn
from fem_epi.geometry.files import is_domain_file
from fem_epi.model.model import Model
from fem_epi.model.scope import Value
from fem_epi.solvers.analysis import Analysis

if TYPE_CHECKING:
    from fem_epi.results.control import Control
    from fem_epi.results.front import Front
    from fem_epi.results.linearised import LinearisedSystem
    from fem_epi.results.mesh import MeshSummary
    from fem_epi.results.periodic import PeriodicState
    from fem_epi.results.report import Report
    from fem_epi.results.reproduction import Reproduction
    from fem_epi.results.simulation import Simulation
    from fem_epi.results.sweep import Sweep
    from fem_epi.results.threshold import Threshold
    from fem_epi.results.uncertainty import Uncertainty

Folder = str | os.PathLike[str] | None


def load(case: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> "Problem":
    """Read a case.

    Parameters
    ----------
    case
        A case file, or the name of a bundled example.
    settings
        Changes to it, as for `Problem.with_settings`. They may also supply what the file lacks.

    Returns
    -------
    Problem
        Its formulas are checked, and its mesh is not yet built.

    Examples
    --------
    >>> import fem_epi
    >>> fem_epi.load("poyang", {"domain.size": 5})
    Problem('poyang', Model(species=['S', 'I'], infected=['I']))
    """
    path = examples.locate(case)
    if is_domain_file(path):
        raise InputError(f"{case}: is a mesh or an outline. Name it as domain.file in a case file.")
    tables = read_case(path)
    try:
        return _problem_of(Case.of(changed_tables(tables, settings or {}), path.stem))
    except InputError as error:
        raise InputError(f"{case}: {error}") from None


class Problem:
    """A model on a habitat that may move.

    Parameters
    ----------
    model
        The species and their equations.
    domain
        A scikit-fem Mesh, which gets quadratic elements; a Basis of Lagrange elements; a mesh or outline
        file; a shapely polygon or a raster; or a dict with the keys of `[domain]` in a case file, where
        "mesh" may hold a Mesh beside its "bed". With none, the model is well mixed.
    motion
        How the habitat grows and shrinks, and the period of the seasons.
    boundary
        By boundary, or for "default": "neumann", "dirichlet", "dirichlet(value)", "robin(k)", "inflow(q)" or
        "outflow", or a dict of these by species.
    initial
        The starting density of each species.
    tolerance
        The relative error allowed from all causes but the mesh. The default is 1e-6, or 1e-4 with a level.
    accuracy
        If given, the mesh is refined until R0's whole relative error is below it.
    linear
        The linear solver: "auto", "direct" or "multigrid".
    mu
        The Stefan coefficient of a front.
    name
        It heads the pictures.

    Examples
    --------
    >>> import fem_epi
    >>> import skfem
    >>> model = fem_epi.Model.builtin("sis", d_S=0.1, d_I=0.1, beta=3, gamma=1)
    >>> motion = fem_epi.Scaling("1 + 0.2*sin(2*pi*t)", period=1)
    >>> problem = fem_epi.Problem(model, skfem.MeshTri().refined(2), motion)
    >>> round(problem.r0().value, 5)
    3.0
    """

    def __init__(
        self,
        model: Model,
        domain: skfem.Mesh | skfem.CellBasis | str | os.PathLike[str] | Mapping[str, Any] | None = None,
        motion: Scaling | None = None,
        *,
        boundary: Mapping[Any, Any] | None = None,
        initial: Mapping[str, Value] | None = None,
        tolerance: float | None = None,
        accuracy: float | None = None,
        linear: str = "auto",
        mu: float | str | None = None,
        name: str = "problem",
    ) -> None:
        if not isinstance(model, Model):
            raise InputError('model: expected a fem_epi.Model, such as Model.builtin("sis", ...).')
        if not isinstance(motion, Scaling | None):
            raise InputError('motion: expected a fem_epi.Scaling, such as Scaling("1 + t", period=1).')
        if not isinstance(boundary, Mapping | None) or not isinstance(initial, Mapping | None):
            raise InputError('boundary and initial are dicts, as in boundary={"default": "dirichlet"}.')
        solver = validated(SolverTable, {"tolerance": tolerance, "accuracy": accuracy, "linear": linear})
        self._case = Case(
            model,
            Habitat.of(domain),
            motion or Scaling(),
            dict(boundary or {}),
            dict(initial or {}),
            solver,
            mu,
            name,
        )
        self._case.check()

    @property
    def model(self) -> Model:
        """The species, their terms and the parameters."""
        return self._case.model

    @property
    def basis(self) -> skfem.CellBasis:
        """On the mesh at rest. Vectors given as coefficients belong to it."""
        return self._case.space().basis

    def with_settings(self, settings: Mapping[str, Any] | None = None, /, **parameters: Value) -> "Problem":
        """Change anything in the problem.

        Parameters
        ----------
        settings
            What --set takes. A bare key is a parameter, "model" or "infected", and a dotted key any setting.
        **parameters
            The same, for bare keys.

        Returns
        -------
        Problem
            A changed copy, which shares the mesh for as long as that fits.

        Examples
        --------
        >>> import fem_epi
        >>> problem = fem_epi.load("tong-lin")
        >>> round(problem.with_settings({"motion.rho": 1}, beta=6, c=3).r0().value, 5)
        2.0
        """
        with holding_warnings() as warnings:
            changed = _problem_of(self._case.changed({**(settings or {}), **parameters}))
        # It is no news that an old parameter is unused, but a new one may be misspelt.
        new = tuple(
            f"parameters.{name}:" for name in changed.model.parameters.keys() - self.model.parameters.keys()
        )
        for message in filter(lambda message: message.startswith(new), warnings):
            warn(message)
        return changed

    def rho(self, time: ArrayLike) -> Any:
        """The factor by which lengths are scaled. If the shape changes, the one that gives the same size.

        Parameters
        ----------
        time
            A time, or an array of times.

        Returns
        -------
        float or ndarray
            rho at each.

        Examples
        --------
        >>> import fem_epi
        >>> fem_epi.load("tong-lin").rho(0)
        1.0
        """
        scaling, scope = self._case.scaling, self._case.scope()
        motion = (
            motion_on(self._case.space(), scaling, scope)
            if scaling.map
            else motion_about(np.zeros(0), scaling, scope)
        )
        values = motion.rho(np.asarray(time))
        return np.array(values, dtype=float) if values.ndim else float(values)

    def locate(self, lon: ArrayLike, lat: ArrayLike) -> tuple[Any, Any]:
        """Find a place on a domain that came from a map.

        Parameters
        ----------
        lon, lat
            Degrees on WGS 84, as numbers or arrays.

        Returns
        -------
        tuple
            x and y on the mesh at rest, in kilometres, as a probe takes them.

        Examples
        --------
        >>> import fem_epi
        >>> x, y = fem_epi.load("poyang", {"domain.size": 5}).locate(116.3, 29.1)
        >>> abs(x) < 20 and abs(y) < 20
        True
        """
        projection = self._case.space().domain.projection
        if projection is None:
            raise InputError(
                "locate: the domain did not come from a map, so it has no longitudes and latitudes."
            )
        return projection.locate(lon, lat)

    def mesh(self) -> "MeshSummary":
        """Build the mesh and describe it.

        Returns
        -------
        MeshSummary
            The domain's measure, cells and named parts, and each data set as the solver sees it.

        Examples
        --------
        >>> import fem_epi
        >>> fem_epi.load("tong-lin").mesh().cells
        100
        """
        from fem_epi.studies.mesh import mesh_summary

        return mesh_summary(self._case)

    @serial_blas()
    def linearised(self) -> "LinearisedSystem":
        """The equations of the infected at the disease-free state, on `basis`.

        Returns
        -------
        LinearisedSystem
            Its mass, transition and infection matrices at any time.

        Examples
        --------
        >>> import fem_epi
        >>> system = fem_epi.load("tong-lin").linearised()
        >>> system.names, system.transitions(0.5).shape
        (('I',), (201, 201))
        """
        from fem_epi.studies.linearised import linearised_system

        return linearised_system(self._analysis.linearised)

    @serial_blas()
    def r0(self) -> "Reproduction":
        """The reproduction number.

        Returns
        -------
        Reproduction
            R0. On request, it adds the eigenfunction, growth rate, mesh error, sensitivities and risk maps.

        Examples
        --------
        >>> import fem_epi
        >>> round(fem_epi.load("tong-lin").r0().value, 4)
        1.6781
        """
        from fem_epi.studies.reproduction import reproduction

        return reproduction(self._case, self._analysis)[0]

    @serial_blas()
    def run(self) -> "Report":
        """The main job, as the command `run` does it.

        Returns
        -------
        Report
            R0 beside its value on the fixed domain, with a verdict, risk maps and the endemic state.

        Examples
        --------
        >>> import fem_epi
        >>> fem_epi.load("tong-lin").run().verdict
        'invades'
        """
        from fem_epi.studies.report import report

        return report(self._case, self._analysis)

    @serial_blas()
    def simulate(
        self,
        until: float,
        *,
        frames: int = 61,
        probes: Iterable[Sequence[float] | float | Mapping[str, float]] = (),
        out: Folder = None,
        mesh_error: bool = False,
    ) -> "Simulation":
        """Solve from the initial densities.

        Parameters
        ----------
        until
            The final time.
        frames
            How many times to record, at even steps.
        probes
            Points of the mesh at rest at which to record the densities. They move with it. On a map,
            {"lon": ..., "lat": ...} names one too.
        out
            A folder. The results are written there as they come, so a run that stops keeps what it had.
        mesh_error
            Also estimate the error that the mesh causes, and show it with the result.

        Returns
        -------
        Simulation
            Totals, new infections, probes and fields over time.

        Examples
        --------
        >>> import fem_epi
        >>> fem_epi.load("tong-lin").simulate(2, frames=3).times
        array([0., 1., 2.])
        """
        from fem_epi.studies.simulation import simulation

        return simulation(self._case, until, frames, list(probes), out, mesh_error)

    @serial_blas()
    def periodic(self, *, bracket: bool = False, mesh_error: bool = False) -> "PeriodicState":
        """Find the stable periodic state.

        Parameters
        ----------
        bracket
            Also confirm it by iterating from upper and lower solutions.
        mesh_error
            Also estimate the error that the mesh causes, and show it with the result.

        Returns
        -------
        PeriodicState
            The state, endemic or not, and its Floquet multiplier.

        Examples
        --------
        >>> import fem_epi
        >>> fem_epi.load("tong-lin").with_settings(beta=2).periodic().kind
        'disease-free'
        """
        from fem_epi.studies.periodic import periodic

        return periodic(self._case, self._analysis, bracket, mesh_error)

    @serial_blas()
    def front(
        self, until: float, *, frames: int = 61, threshold: bool = False, out: Folder = None
    ) -> "Front":
        """Solve the free-boundary problem, in which the outbreak pushes its own fronts.

        Parameters
        ----------
        until
            The final time.
        frames
            How many times to record, at even steps.
        threshold
            Also find the critical mu.
        out
            A folder. The results are written there as they come, so a run that stops keeps what it had.

        Returns
        -------
        Front
            The fronts over time, and whether the outbreak spreads or vanishes.

        Examples
        --------
        >>> import fem_epi
        >>> list(fem_epi.load("ge-kim-lin-zhu").front(0.1).fronts)
        ['left', 'right']
        """
        from fem_epi.studies.front.run import front

        return front(self._case, until, frames, threshold, out)

    @serial_blas()
    def threshold(self, name: str, low: float, high: float) -> "Threshold":
        """Find where R0 is 1.

        Parameters
        ----------
        name
            A parameter or a dotted setting.
        low, high
            The range to search.

        Returns
        -------
        Threshold
            Every value in the range at which R0 is 1.

        Examples
        --------
        >>> import fem_epi
        >>> problem = fem_epi.load("tong-lin").with_settings(k=0)
        >>> [round(root, 4) for root in problem.threshold("beta", 1, 10).roots]
        [6.96]
        """
        from fem_epi.studies.threshold import threshold

        return threshold(self._case, name, low, high)

    @serial_blas()
    def sweep(
        self,
        points: Mapping[str, Iterable[Any]] | Iterable[Mapping[str, Any]] | str | os.PathLike[str],
        *,
        workers: int = 1,
        scheduler: str | None = None,
        out: Folder = None,
    ) -> "Sweep":
        """Find R0 for many settings.

        Parameters
        ----------
        points
            A grid (names to their values), a list of settings, or a CSV file with a row for each point.
        workers
            Processes on this machine.
        scheduler
            In place of workers, the address of a Dask cluster.
        out
            A folder. Rows are saved there as they finish, and a second call solves only what is missing.

        Returns
        -------
        Sweep
            A row for each point.

        Examples
        --------
        >>> import fem_epi
        >>> problem = fem_epi.load("tong-lin").with_settings(k=0, c=2)
        >>> [round(row["r0"], 5) for row in problem.sweep({"beta": [1, 4]}).rows]
        [0.5, 2.0]
        """
        from fem_epi.studies.sweep.table import Run, sweep

        return sweep(self._case, points, Run(workers, scheduler, out))

    @serial_blas()
    def uncertainty(
        self,
        vary: Mapping[str, Any],
        *,
        samples: int = 1024,
        seed: int = 0,
        workers: int = 1,
        scheduler: str | None = None,
        out: Folder = None,
    ) -> "Uncertainty":
        """Find how sure R0 is, when parameters are known only roughly.

        Parameters
        ----------
        vary
            For each parameter or dotted setting: a pair (low, high), a frozen SciPy distribution, or a text
            "low:high", "loguniform(low, high)", "normal(m, s)", "lognormal(median, factor)" or
            "triangular(low, mode, high)".
        samples
            How many times R0 is solved. A power of 2 is best.
        seed
            The same seed gives the same samples.
        workers, scheduler, out
            As for `sweep`. A second call with more samples solves only the new ones.

        Returns
        -------
        Uncertainty
            The probability that R0 exceeds 1, its interval, and which parameters matter.

        Examples
        --------
        >>> import fem_epi
        >>> problem = fem_epi.load("tong-lin").with_settings(k=0, c=2)
        >>> problem.uncertainty({"beta": (1, 5)}, samples=16).probability
        0.75
        """
        from fem_epi.studies.sweep.table import Run
        from fem_epi.studies.uncertainty.sampling import uncertainty

        return uncertainty(self._case, vary, samples, seed, Run(workers, scheduler, out))

    @serial_blas()
    def control(
        self,
        name: str,
        low: float,
        high: float,
        *,
        budget: float | None = None,
        target: float | None = None,
        over: str = "both",
        windows: int | None = None,
        trials: int | None = None,
    ) -> "Control":
        """Find where and when an effort lowers R0 most.

        Parameters
        ----------
        name
            The parameter that becomes a field.
        low, high
            Its range at each place and time.
        budget
            The most that its mean over the habitat and the period may be.
        target
            In place of a budget: the R0 to reach with the least one.
        over
            Along what it may vary: "space", "time" or "both".
        windows
            The parts of the period in which it is constant. By default 12 to 48, by the size of the mesh.
        trials
            The most fields to try. By default 18 to 200, by the size of the mesh.

        Returns
        -------
        Control
            The field, with its R0 beside that of an even spread.

        Examples
        --------
        >>> import fem_epi
        >>> problem = fem_epi.load("tong-lin").with_settings(k=0, beta=6)
        >>> round(problem.control("c", 1, 9, target=2, over="space").budget, 3)
        3.0
        """
        from fem_epi.studies.control.plan import Request, control

        return control(self._case, name, low, high, Request(budget, target, over, windows, trials))

    @cached_property
    def _analysis(self) -> Analysis:
        return Analysis(self._case.discretise())

    def __repr__(self) -> str:
        return f"Problem({self._case.name!r}, {self.model!r})"


def _problem_of(case: Case) -> Problem:
    habitat: Any = case.habitat
    settings: dict[str, Any] = {"boundary": case.boundary, "initial": case.initial, "mu": case.mu}
    problem = Problem(case.model, habitat, case.scaling, **settings, name=case.name)
    problem._case = replace(problem._case, store=case.store, solver=case.solver)
    return problem
