"""An outbreak that pushes its own front, over space and time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fem_epi.fem.history import History
from fem_epi.output.pictures.canvas import BLUE, INK, MUTED, RED, legend, new_figure, style, with_unit
from fem_epi.output.pictures.interval import Sheet, fill_contours
from fem_epi.output.pictures.scales import R0, colour_bar
from fem_epi.output.pictures.survey import Survey


def draw_front(
    history: History,
    r0: ArrayLike,
    crossing_time: float | None,
    title: str,
    radial: bool = False,
    equilibrium: tuple[ArrayLike, ArrayLike] | None = None,
) -> Figure:
    """The first field between its fronts, beside R0 at `history.times` and under its last profile.

    With `radial` the interval runs from the centre to the one front. `equilibrium` is (x, values).
    """
    survey = Survey(history, shape_only=False)
    sheet, name = Sheet.of(survey), survey.names[0]
    figure = new_figure(10, 6.4, title)
    grid = figure.add_gridspec(2, 2, width_ratios=[3, 1], height_ratios=[1, 3])
    x_label = with_unit("distance from the centre" if radial else "x", history.layout.unit)
    plane = style(figure.add_subplot(grid[1, 0]), x_label, "time", grid=False)
    fill_contours(plane, sheet, name, survey.scales[name])
    fronts = [-1] if radial else [0, -1]
    plane.plot(sheet.x[:, fronts], sheet.t[:, fronts], color=INK, linewidth=2)
    if radial:
        plane.set_xlim(left=0)

    index = style(figure.add_subplot(grid[1, 1], sharey=plane), f"{R0}(t)")
    index.plot(np.asarray(r0, dtype=float), history.times, color=BLUE, linewidth=2)
    index.axvline(1, color=MUTED, linewidth=1, linestyle="--")
    index.tick_params(labelleft=False)
    index.margins(y=0)
    colour_bar(index, survey.scales[name].colours(), survey.label(name), pad=0.08, fraction=0.12, shrink=1)
    if crossing_time is not None:
        for axes in (plane, index):
            axes.axhline(crossing_time, color=BLUE, linewidth=1, linestyle=":")
        index.plot(1, crossing_time, "o", color=BLUE, clip_on=False)
        index.set_title(f"{R0} ≥ 1 from t = {crossing_time:.4g}", loc="left", color=INK, size=10)

    _plot_last_profile(figure.add_subplot(grid[0, 0], sharex=plane), survey, sheet, equilibrium)
    return figure


def _plot_last_profile(
    axes: Axes, survey: Survey, sheet: Sheet, equilibrium: tuple[ArrayLike, ArrayLike] | None
) -> None:
    name = survey.names[0]
    style(axes, ylabel=survey.label(name)).tick_params(labelbottom=False)
    x, values = sheet.x[-1], sheet.fields[name][-1]
    lines, labels = axes.plot(x, values, color=RED, linewidth=2), [f"at t = {survey.times[-1]:.4g}"]
    axes.fill_between(x, values, color=RED, alpha=0.15, linewidth=0)
    if equilibrium is not None:
        scale = survey.scales[name]
        lines += axes.plot(
            equilibrium[0], scale.shown(equilibrium[1]), color=INK, linewidth=1.2, linestyle="--"
        )
        labels.append("equilibrium")
    axes.set_ylim(bottom=0)
    # It sits in the empty corner above R0, for which the layout need make no room.
    legend(axes, lines, labels, beside=True).set_in_layout(False)
