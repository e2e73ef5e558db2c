"""A field of effort: maps of where it goes, over a calendar of when."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from fem_epi._util.arrays import Array
from fem_epi.fem.history import History, Layout
from fem_epi.geometry.motion import Placement
from fem_epi.output.cells import simplices
from fem_epi.output.pictures.canvas import BLUE, INK, new_figure, plain, style, with_unit
from fem_epi.output.pictures.interval import left_to_right
from fem_epi.output.pictures.maps import Map, tallness
from fem_epi.output.pictures.scales import Scale, colour_bar, colour_options
from fem_epi.output.pictures.views import MAP_RESOLUTION, View, views_of
from fem_epi.output.shore import WetPart

_SEASONS = 4
# In inches.
_WIDTH, _CURVE_HEIGHT = 10, 2.4


def draw_effort(
    history: History,
    name: str,
    bounds: tuple[float, float],
    maps: Array | None,
    edges: Array,
    calendar: Array,
    title: str,
    lead: str,
) -> Figure:
    """`maps` holds the nodal values in each window between `edges`, and `calendar` their means."""
    layout, has_shore = history.layout, history.frame(0.0).flood is not None
    has_calendar, name = len(calendar) > 1 or maps is None, plain(name)
    scale = Scale(
        bounds[0], max(float((calendar if maps is None else maps).max()), bounds[0] + 0.01 * np.ptp(bounds))
    )
    scale = replace(scale, is_on_land=has_shore)
    views = views_of(layout, MAP_RESOLUTION) if maps is not None and len(layout.nodes) > 1 else []
    width = 5.5 if len(calendar) == 1 else (_WIDTH - 1) / min(_SEASONS, len(calendar))
    heights = [width * tallness(view, [Placement.at_rest(len(layout.nodes))]) + 0.4 for view in views]
    parts = [sum(heights) or 3.2] * (maps is not None) + [_CURVE_HEIGHT] * has_calendar
    notes = [view.note for view in views] + ["Blue line: the shore in the middle of that time."] * (
        has_shore and bool(views)
    )
    figure = new_figure(_WIDTH, sum(parts), title, lead, " ".join(filter(None, notes)))
    areas = figure.subfigures(len(parts), squeeze=False, height_ratios=parts)[:, 0]
    if maps is not None and views:
        _draw_seasons(areas[0], views, heights, maps, edges, scale, name, history)
    elif maps is not None:
        _draw_interval(areas[0].add_subplot(), layout, maps, edges, scale, name)
    if has_calendar:
        axes = style(areas[-1].add_subplot(), "time in the period", f"mean {name}", "Calendar")
        axes.stairs(calendar, edges, baseline=bounds[0], fill=True, color=BLUE, alpha=0.8)
        axes.set(xlim=(0, edges[-1]), ylim=(bounds[0], None))
    return figure


def _draw_seasons(
    area: SubFigure,
    views: list[View],
    heights: list[float],
    maps: Array,
    edges: Array,
    scale: Scale,
    name: str,
    history: History,
) -> None:
    seasons = np.array_split(np.arange(len(maps)), min(_SEASONS, len(maps)))
    panels = area.subplots(len(views), len(seasons), squeeze=False, height_ratios=heights)
    for row, view in zip(panels, views, strict=True):
        rest = Placement.at_rest(view.projection.shape[1])
        for axes, season in zip(row, seasons, strict=True):
            panel = Map(axes, view, [rest])
            panel.show(np.average(maps[season], 0, np.diff(edges)[season]), scale.colours(), rest)
            if flood := history.frame(float(edges[season[0]] + edges[season[-1] + 1]) / 2).flood:
                panel.show_shore(WetPart.of(simplices(history.layout), flood))
            if len(seasons) > 1:
                span = f"{edges[season[0]]:.3g} to {edges[season[-1] + 1]:.3g}"
                axes.set_title(f"t = {span}", color=INK, size=10.5)
        panel.add_scale_bar(history.layout.unit)
    colour_bar(list(panels.ravel()), scale.colours(), name)


def _draw_interval(axes: Axes, layout: Layout, maps: Array, edges: Array, scale: Scale, name: str) -> None:
    nodes = left_to_right(layout)
    x, label = layout.nodes[0, nodes], with_unit("x", layout.unit)
    if len(maps) == 1:
        style(axes, label, name).set(xmargin=0, ylim=scale.padded())
        axes.fill_between(x, maps[0, nodes], scale.low, color=BLUE, alpha=0.8, linewidth=0)
        return
    sides = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    style(axes, "time in the period", label, grid=False)
    axes.pcolormesh(edges, sides, maps[:, nodes].T, **colour_options(scale.colours()))
    colour_bar(axes, scale.colours(), name, location="top", shrink=0.4)
