"""Where the disease would thrive, and where and when acting against it helps most."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fem_epi._util.arrays import Array
from fem_epi.fem.history import Layout
from fem_epi.geometry.motion import Placement
from fem_epi.output.pictures.canvas import BLUE, INK, MUTED, RED, new_figure, style, with_unit
from fem_epi.output.pictures.interval import left_to_right
from fem_epi.output.pictures.maps import Map, tallness
from fem_epi.output.pictures.scales import R0, RiskScale, Scale, colour_bar, finite
from fem_epi.output.pictures.views import MAP_RESOLUTION, View, views_of

_LOCAL = f"Local {R0}, without movement"
_WHERE = f"Where cutting transmission lowers {R0} most"
_WHEN = f"When cutting transmission lowers {R0} most"
_LEVERAGE = "leverage"
# In inches.
_PANEL_WIDTH = 3.9
_SEASON_HEIGHT = 2.0


def draw_risk(
    layout: Layout,
    local_r0: Array,
    leverage: Array,
    phases: ArrayLike,
    seasonal: ArrayLike,
    title: str,
    is_on_land: bool = False,
) -> Figure:
    """Maps of the nodal `local_r0` and `leverage` on the mesh at rest, over the `seasonal` leverage."""
    if layout.is_well_mixed:
        figure = new_figure(10, 1 + _SEASON_HEIGHT, title)
        times, values = (phases, seasonal) if np.size(phases) > 1 else ([0, 1], np.repeat(seasonal, 2))
        _plot_leverage(style(figure.add_subplot(), "time in the period", title=_WHEN), times, values)
        return figure
    rest = Placement.at_rest(len(layout.nodes))
    views = views_of(layout, MAP_RESOLUTION) if len(layout.nodes) > 1 else []
    heights = [_PANEL_WIDTH * tallness(view, [rest]) + 0.3 for view in views] or [3.2]
    has_season = np.size(phases) > 1
    notes = [view.note for view in views]
    if views and (local_r0 < 1).any() and (local_r0 > 1).any():
        notes.insert(0, "Black line: local R₀ = 1.")
    if views and np.isnan(local_r0).any():
        notes.append("Mid grey: no local R₀.")
    parts = [sum(heights)] + [_SEASON_HEIGHT] * has_season
    figure = new_figure(10, sum(parts), title, note=" ".join(filter(None, notes)))
    areas = figure.subfigures(len(parts), squeeze=False, height_ratios=parts)[:, 0]
    panels = areas[0].subplots(len(heights), 2, squeeze=False, height_ratios=heights)
    if not views:
        _plot_interval(panels[0, 0], panels[0, 1], layout, local_r0, leverage)
    for (left, right), view in zip(panels, views, strict=False):
        _map_local_r0(left, view, local_r0, layout.unit)
        scale = replace(Scale.of(leverage), is_on_land=is_on_land)
        Map(right, view, [rest]).show(scale.shown(leverage), scale.colours(), rest)
        colour_bar(right, scale.colours(), scale.label(_LEVERAGE))
    for axes, heading in zip(panels[0], (_LOCAL, _WHERE), strict=True):
        axes.set_title(heading, loc="center" if views else "left", color=INK, size=10.5)
    if has_season:
        _plot_leverage(style(areas[1].add_subplot(), "time in the period", title=_WHEN), phases, seasonal)
    return figure


def _map_local_r0(axes: Axes, view: View, local_r0: Array, unit: str) -> None:
    rest, scale = Placement.at_rest(view.projection.shape[1]), RiskScale.of(local_r0)
    panel = Map(axes, view, [rest])
    panel.show(scale.shown(local_r0), scale.colours(), rest)
    panel.add_scale_bar(unit)
    scale.add_bar(axes, f"local {R0}", local_r0)
    seen = view.sampler @ scale.shown(local_r0)
    # Rounding in a field that is 1 everywhere is no contour.
    if (seen < -1e-9).any() and (seen > 1e-9).any():
        image = np.ma.masked_invalid(view.raster.image(seen, np.nan))
        axes.contour(image, [0], colors=INK, linewidths=1.3, origin="lower", extent=tuple(view.raster.box))


def _plot_interval(left: Axes, right: Axes, layout: Layout, local_r0: Array, leverage: Array) -> None:
    nodes = left_to_right(layout)
    x, x_label = layout.nodes[0, nodes], with_unit("x", layout.unit)
    top = 1.08 * min(finite(local_r0).max(initial=1), 1e6)
    # An infinite local R0 runs off the top.
    shown = np.minimum(local_r0[nodes], 2 * top)
    style(left, x_label, f"local {R0}").set(xlim=(x[0], x[-1]), ylim=(0, top))
    left.plot(x, shown, color=INK, linewidth=1.8)
    left.axhline(1, color=MUTED, linewidth=1, linestyle="--")
    for side, colour in ((shown > 1, RED), (shown < 1, BLUE)):
        left.fill_between(
            x, shown, 1, where=side.tolist(), interpolate=True, color=colour, alpha=0.3, linewidth=0
        )
    _plot_leverage(style(right, x_label), x, leverage[nodes])


def _plot_leverage(axes: Axes, x: ArrayLike, leverage: ArrayLike) -> None:
    scale = Scale.of(np.append(leverage, 0))
    axes.plot(x, scale.shown(leverage), color=RED, linewidth=2)
    axes.fill_between(x, scale.shown(leverage), color=RED, alpha=0.15, linewidth=0)
    axes.set(ylabel=scale.label(_LEVERAGE), ylim=scale.padded(), xmargin=0)
