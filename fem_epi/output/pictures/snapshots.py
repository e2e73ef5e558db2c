"""The picture of a history: in 2D and 3D, snapshots at one spatial scale."""

import math
from itertools import product

from matplotlib.figure import Figure

from fem_epi.fem.history import History
from fem_epi.output.pictures.canvas import INK, MUTED, new_figure
from fem_epi.output.pictures.interval import draw_profiles, draw_three_views
from fem_epi.output.pictures.maps import Map, tallness
from fem_epi.output.pictures.survey import Survey
from fem_epi.output.pictures.views import HISTORY_RESOLUTION, views_of
from fem_epi.output.pictures.well_mixed import draw_curves

_SNAPSHOTS = 4
# In inches.
_PANEL_WIDTH, _STILL_WIDTH = 2.7, 5
_CURVES_HEIGHT = 1.9


def draw_history(history: History, title: str, subtitle: str = "", shape_only: bool = False) -> Figure:
    """Each field on the moving habitat.

    `shape_only` is for an eigenfunction, whose size may swing by hundreds of powers of ten: each time is
    scaled to its own peak, and the peak is drawn on a log axis.
    """
    if history.layout.is_well_mixed:
        return draw_curves(history, title, subtitle)
    survey = Survey(history, shape_only)
    is_still = len(survey.times) == 1
    if len(history.layout.nodes) == 1:
        return (draw_profiles if is_still else draw_three_views)(survey, title, subtitle)
    if is_still:
        return _draw_still(survey, title, subtitle)
    views = views_of(history.layout, HISTORY_RESOLUTION)
    rows = list(product(survey.names, views))
    heights = [_PANEL_WIDTH * tallness(view, survey.placements) + 0.1 for _, view in rows]
    note = survey.note(*(view.note for view in views))
    maps_height = sum(heights) + 0.3
    figure = new_figure(12, maps_height + _CURVES_HEIGHT, title, subtitle, note)
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[maps_height, _CURVES_HEIGHT]).flat
    times = survey.pick(_SNAPSHOTS)
    panels = above.subplots(len(rows), len(times), squeeze=False, height_ratios=heights)
    for column, time in enumerate(times):
        frame = history.frame(float(time))
        panels[0, column].set_title(f"t = {time:.4g}", color=INK, size=11)
        for row, (name, view) in enumerate(rows):
            panel = Map(panels[row, column], view, survey.placements)
            panel.show_field(survey, frame, name)
            if column == 0 and name == survey.names[0]:
                panel.add_scale_bar(history.layout.unit)
    for name, own in zip(survey.names, panels.reshape(len(survey.names), -1), strict=True):
        survey.scales[name].add_bar(list(own), survey.label(name), aspect=20 * len(views))
    left, right = below.subplots(1, 2)
    survey.plot_measure(left)
    survey.plot_peaks(right)
    for axes, time in product((left, right), times):
        axes.axvline(time, color=MUTED, linewidth=0.8, linestyle=":")
    return figure


def _draw_still(survey: Survey, title: str, subtitle: str) -> Figure:
    """A steady state has no course in time to show, so its maps get the whole page."""
    layout, frame = survey.history.layout, survey.history.frame(float(survey.times[0]))
    views = views_of(layout, resolution=800)
    maps = list(product(survey.names, views))
    columns = min(len(maps), 2)
    rows = math.ceil(len(maps) / columns)
    height = _STILL_WIDTH * min(max(tallness(view, survey.placements) for view in views), 1) + 0.2
    note = survey.note(*(view.note for view in views))
    figure = new_figure(max(columns * (_STILL_WIDTH + 1), 7.5), rows * height, title, subtitle, note)
    for index, (name, view) in enumerate(maps, 1):
        panel = Map(figure.add_subplot(rows, columns, index), view, survey.placements)
        panel.show_field(survey, frame, name)
        survey.scales[name].add_bar(panel.axes, survey.label(name))
        if index == 1:
            panel.add_scale_bar(layout.unit)
    return figure
