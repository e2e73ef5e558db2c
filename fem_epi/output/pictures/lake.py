"""A bed, and the water that it holds at each level and at each time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_epi._util.arrays import Array
from fem_epi.fem.history import Layout
from fem_epi.geometry.motion import Placement
from fem_epi.output.pictures.canvas import BLUE, INK, new_figure, style, with_unit
from fem_epi.output.pictures.interval import Section
from fem_epi.output.pictures.maps import Map
from fem_epi.output.pictures.scales import WATER, colour_bar
from fem_epi.output.pictures.views import MAP_RESOLUTION, views_of

_HEIGHTS = LinearSegmentedColormap.from_list("heights", [BLUE, WATER, "#ece8dc", "#8b9779"])


def draw_lake(
    layout: Layout, bed: Array, by_level: Array, times: Array, by_time: Array, title: str
) -> Figure:
    """The rows of both tables are the level, the wet area, the volume and the number of pools."""
    ends, is_flat = [by_time[0].min(), by_time[0].max()], len(layout.nodes) == 2
    note = "Blue band: the levels that occur." + " Black lines: the shore at low and at high water." * is_flat
    figure = new_figure(12, 6.4, title, note=note)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[5, 7]).flat
    has_course = len(times) > 1
    ground, *others = left.subplots(
        1 + has_course, squeeze=False, height_ratios=[3, 1][: 1 + has_course]
    ).flat
    if is_flat:
        _map_bed(ground, layout, bed, ends)
    else:
        Section(ground, layout, bed, ends).show_range()
    for axes in others:
        style(axes, "time", "level").plot(times, by_time[0], color=BLUE, linewidth=2)
        axes.margins(x=0)
    wet = with_unit("wet area", layout.unit and f"{layout.unit}²") if is_flat else "wet length"
    labels = (wet, f"volume ({'area' if is_flat else 'length'} × depth)", "pools")
    panels = right.subplots(3, 1 + has_course, squeeze=False, sharex="col")
    for row, (label, own) in enumerate(zip(labels, panels, strict=True), 1):
        is_count = label == "pools"
        for axes, x, table, name in zip(
            own, (by_level[0], times), (by_level, by_time), ("level", "time"), strict=False
        ):
            style(axes, name * is_count, label if name == "level" else "").margins(x=0)
            axes.plot(
                x, table[row], color=BLUE, linewidth=2, drawstyle="steps-mid" if is_count else "default"
            )
            axes.set_ylim(0, 1.08 * table[row].max() or 1)
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=is_count))
        own[0].axvspan(*ends, color=WATER, alpha=0.6, zorder=0)
    return figure


def _map_bed(axes: Axes, layout: Layout, bed: Array, levels: list[float]) -> None:
    (view,), rest = views_of(layout, MAP_RESOLUTION), Placement.at_rest(2)
    panel, colours = Map(axes, view, [rest]), ScalarMappable(Normalize(bed.min(), bed.max()), _HEIGHTS)
    panel.show(bed, colours, rest)
    panel.add_scale_bar(layout.unit)
    colour_bar(axes, colours, "height of the bed")
    image = np.ma.masked_invalid(view.raster.image(view.sampler @ bed, np.nan))
    if shores := sorted({level for level in levels if image.min() < level < image.max()}):
        extent = tuple(view.raster.box)
        axes.contour(image, shores, colors=INK, linewidths=0.8, linestyles="-", origin="lower", extent=extent)
