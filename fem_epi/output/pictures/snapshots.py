"""The picture of a history: in 2D and 3D, snapshots at one spatial scale."""

from itertools import product

from matplotlib.figure import Figure

from fem_epi.fem.history import History
from fem_epi.output.pictures.canvas import INK, MUTED, new_figure
from fem_epi.output.pictures.interval import draw_three_views
from fem_epi.output.pictures.maps import Map, tallness
from fem_epi.output.pictures.scales import colour_bar
from fem_epi.output.pictures.survey import Survey
from fem_epi.output.pictures.views import views_of

_SNAPSHOTS = 4
# In inches.
_PANEL_WIDTH = 2.7
_CURVES_HEIGHT = 1.9


def draw_history(history: History, title: str, subtitle: str = "", shape_only: bool = False) -> Figure:
    """Each field on the moving habitat.

    `shape_only` is for an eigenfunction, whose size may swing by hundreds of powers of ten: each time is
    scaled to its own peak, and the peak is drawn on a log axis.
    """
    survey = Survey(history, shape_only)
    if len(history.layout.nodes) == 1:
        return draw_three_views(survey, title, subtitle)
    views = views_of(history.layout, resolution=500)
    rows = list(product(survey.names, views))
    heights = [_PANEL_WIDTH * tallness(view, survey.poses) + 0.1 for _, view in rows]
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
            panel = Map(panels[row, column], view, survey.poses)
            panel.show(survey.shown(frame, name), survey.scales[name].colours(), frame)
            if column == 0 and name == survey.names[0]:
                panel.add_scale_bar(history.layout.unit)
    for name, own in zip(survey.names, panels.reshape(len(survey.names), -1), strict=True):
        colour_bar(list(own), survey.scales[name].colours(), survey.label(name), aspect=20 * len(views))
    left, right = below.subplots(1, 2)
    survey.plot_measure(left)
    survey.plot_peaks(right)
    for axes, time in product((left, right), times):
        axes.axvline(time, color=MUTED, linewidth=0.8, linestyle=":")
    return figure
