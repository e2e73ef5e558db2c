"""The main job: R0 beside its value on the fixed domain, in words and pictures."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fem_epi._util.later import Later
from fem_epi.output import pictures
from fem_epi.output.folder import OutputFolder
from fem_epi.results.mesh import draw_motion
from fem_epi.results.periodic import PeriodicState
from fem_epi.results.reproduction import Reproduction
from fem_epi.results.result import Result, supported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fem_epi.data.series import MeasuredScale


@dataclass(eq=False, repr=False, kw_only=True)
class Report(Result):
    """What `Problem.run` returns.

    Attributes
    ----------
    r0
        What `Problem.r0` returns, with its mesh error.
    r0_fixed
        R0 with rho = 1 or with the level at its mean, or None if there is none.
    growth_rate
        Of the infected, per unit time.
    mean_inverse_rho_squared
        The mean factor by which the motion multiplies diffusion.
    verdict
        "invades", "dies out", or "undecided" if R0 is within its error of 1.

    Examples
    --------
    >>> import fem_epi
    >>> report = fem_epi.load("tong-lin").run()
    >>> report.verdict, round(report.r0_fixed, 4)
    ('invades', 1.0057)
    """

    r0: Reproduction
    r0_fixed: float | None
    growth_rate: float
    mean_inverse_rho_squared: float
    verdict: str
    _periodic: Later[PeriodicState | None]
    _is_at_rest: bool
    _has_level: bool = False
    _series: "MeasuredScale | None"

    @property
    def periodic(self) -> PeriodicState | None:
        """The endemic state, if the disease invades and one can be found. It is found when first needed."""
        return self._periodic()

    @property
    def _error(self) -> float:
        return self.r0.solver_error + self.r0.mesh_error

    def to_dict(self) -> dict[str, Any]:
        keys = ("r0_fixed", "mean_inverse_rho_squared", "verdict")
        periodic = {"periodic": self.periodic.to_dict()} if self.periodic else {}
        return self.r0.to_dict() | {key: getattr(self, key) for key in keys} | periodic

    def plot(self) -> "Figure":
        return self.r0.plot()

    def _summary(self) -> list[tuple[str, str]]:
        first, *rest = self.r0._summary()
        fixed = "none" if self.r0_fixed is None else supported(self.r0_fixed, self._error)
        rows = [
            first,
            ("R0, fixed domain", fixed),
            *rest,
            ("mean of rho^-2", f"{self.mean_inverse_rho_squared:.5g}"),
        ]
        if self._has_level:
            rows = [first, ("R0 at the mean level", fixed), *rest]
        if self.r0._space.domain.is_well_mixed:
            rows = [first, *rest]
        # Showing the report does not start that solve.
        if self._periodic.is_known and self.periodic:
            rows += [row for row in self.periodic._summary() if row[0] != "periodic state"]
        return [*rows, ("verdict", self._in_words())]

    def _in_words(self) -> str:
        if self.verdict == "undecided":
            return "None: R0 is within its error of 1. Set solver.accuracy to decide."
        words = "The disease invades." if self.verdict == "invades" else "A small outbreak dies out."
        if not self.r0_fixed or self._is_at_rest:
            return words
        change = self.r0.value / self.r0_fixed - 1
        if abs(change) <= 2 * self._error:
            return f"{words} The motion does not change R0 by more than its error."
        words += f" The motion {'raises' if change > 0 else 'lowers'} R0 by {100 * abs(change):.2g}%."
        fixed = verdict_for(self.r0_fixed, self._error)
        place = "At the mean level" if self._has_level else "On the fixed domain"
        return words if fixed in (self.verdict, "undecided") else f"{words} {place} it {fixed}."

    def _write(self, folder: OutputFolder) -> None:
        with folder.meanwhile(self._write_invasion, "drawing the pictures"):
            if self.periodic is not None:
                _write_endemic(self.periodic, folder)

    def _write_invasion(self, folder: OutputFolder) -> None:
        self.r0._write_series(folder, "mode", self.r0.risk)
        self._save_plot(folder, "mode.png")
        if self.r0.eigenfunction._has_places:
            self.r0.eigenfunction._write_films(folder, "mode")
        pictures.save(self.r0.risk.plot(), folder.path("risk.png"))
        self.r0.risk._write_map(folder)
        if self._series is not None:
            pictures.save(draw_motion(self._series), folder.path("motion.png"))


def _write_endemic(state: PeriodicState, folder: OutputFolder) -> None:
    fields = state.fields
    series = folder.path("endemic.pvd" if fields._has_places else "endemic.csv")
    picture = folder.path("endemic.png")

    def write_data(folder: OutputFolder) -> None:
        (fields.write_vtk if fields._has_places else fields._write_table)(series)
        fields._write_map(folder, "endemic.tif")

    with folder.meanwhile(write_data, "writing frames"):
        pictures.save(state.plot(), picture)


def verdict_for(r0: float, error: float) -> str:
    return "undecided" if abs(r0 - 1) <= error * r0 or error >= 1 else "invades" if r0 > 1 else "dies out"
