"""The part of drawing a report that needs no results, for a process that has time to spare."""

from fem_epi.fem.history import Layout
from fem_epi.output.pictures.canvas import new_figure, style
from fem_epi.output.pictures.views import HISTORY_RESOLUTION, MAP_RESOLUTION, views_of


def prepare(layout: Layout) -> None:
    # A first figure loads the fonts and the parser of mathematics.
    figure = new_figure(2, 1, "R")
    style(figure.add_subplot(), title="$R_0$")
    figure.draw_without_rendering()
    for resolution in (HISTORY_RESOLUTION, MAP_RESOLUTION) if len(layout.nodes) > 1 else ():
        views_of(layout, resolution)
