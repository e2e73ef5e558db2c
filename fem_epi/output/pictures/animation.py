"""A history as a looping GIF or an MP4, with a fixed camera and fixed colour scales."""

import io
import math
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from PIL import Image

from fem_epi._util import progress
from fem_epi._util.arrays import Array
from fem_epi.errors import InputError, warn
from fem_epi.fem.history import Frame, History
from fem_epi.output.files import PathLike, write_atomically
from fem_epi.output.pictures import films
from fem_epi.output.pictures.canvas import INK, colour, new_figure, png_bytes, style, with_unit
from fem_epi.output.pictures.interval import Section, left_to_right, profile
from fem_epi.output.pictures.maps import Map, tallness
from fem_epi.output.pictures.snapshots import draw_history
from fem_epi.output.pictures.survey import Survey
from fem_epi.output.pictures.views import HISTORY_RESOLUTION, View, views_of

_MOST_FRAMES = 60
_ENCODERS = {".gif": films.gif, ".mp4": films.mp4}
# In inches.
_HEIGHT = 5.0
_CURVES_WIDTH = 3.7

# Brings a panel to a frame, and returns the artists that changed.
Update = Callable[[Frame], Sequence[Artist]]


def animate(
    history: History, path: PathLike, title: str, subtitle: str = "", shape_only: bool = False
) -> Path:
    """Write a GIF or an MP4, by the suffix. `shape_only` is as in draw_history."""
    if (encode := _ENCODERS.get(Path(path).suffix.lower())) is None:
        raise InputError(f"{path}: an animation is a GIF or an MP4. Give a name that ends in .gif or .mp4.")
    return write_atomically(path, encode(*_film(history, title, subtitle, shape_only)))


def animate_both(history: History, gif: Path, mp4: Path, title: str, shape_only: bool) -> None:
    """From one drawing of the frames. No result is lost for want of an encoder."""
    film = _film(history, title, "", shape_only)
    write_atomically(gif, films.gif(*film))
    try:
        write_atomically(mp4, films.mp4(*film))
    except films.NoEncoder as reason:
        warn(f"{mp4.name} is left out: {reason}")


def _film(history: History, title: str, subtitle: str, shape_only: bool) -> tuple[list[Image.Image], bool]:
    """The images, and whether to rest on the last."""
    survey = Survey(history, shape_only)
    if len(survey.times) == 1 or history.layout.is_well_mixed:
        with Image.open(io.BytesIO(png_bytes(draw_history(history, title, subtitle, shape_only)))) as still:
            return [still.convert("RGB")], False
    figure, updates = _stage(survey, title, subtitle)
    times = survey.pick(_MOST_FRAMES)
    canvas: Any = figure.canvas
    images = []
    first = history.frame(float(times[0]))
    background = _background(canvas, [artist for update in updates for artist in update(first)])
    for index, time in enumerate(times):
        progress.report("drawing the animation", index / len(times))
        frame = history.frame(float(time))
        canvas.restore_region(background)
        for update in updates:
            for artist in update(frame):
                figure.draw_artist(artist)
        images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    return images, not history.periodic


def _background(canvas: Any, moving: Sequence[Artist]) -> Any:
    """The pixels of what never changes, which is drawn only once."""
    for artist in moving:
        # Before Matplotlib 3.11, an animated image is drawn all the same.
        artist.set(animated=True, visible=not isinstance(artist, AxesImage))
    canvas.draw()
    for artist in moving:
        artist.set_visible(True)
    return canvas.copy_from_bbox(canvas.figure.bbox)


def _stage(survey: Survey, title: str, subtitle: str) -> tuple[Figure, list[Update]]:
    layout = survey.history.layout
    views = views_of(layout, HISTORY_RESOLUTION) if len(layout.nodes) > 1 else []
    fields_width = 8.3 if views else 5.9
    if len(survey.names) == len(views) == 1:
        fields_width = min(fields_width, _HEIGHT / tallness(views[0], survey.placements) + 1.5)
    note = survey.note(*(view.note for view in views))
    figure = new_figure(fields_width + _CURVES_WIDTH, _HEIGHT, title, subtitle, note)
    figure.set_dpi(100)
    fields, curves = figure.subfigures(1, 2, squeeze=False, width_ratios=[fields_width, _CURVES_WIDTH]).flat
    updates = _maps(fields, survey, views, fields_width) if views else _profiles(fields, survey)
    return figure, [*updates, _clock(curves, survey)]


def _maps(area: SubFigure, survey: Survey, views: list[View], width: float) -> list[Update]:
    panels = list(product(survey.names, views))
    tall = max(tallness(view, survey.placements) for view in views)
    # The number of columns that makes the maps largest, after an inch for each colour bar.
    columns = max(
        range(1, len(panels) + 1),
        key=lambda n: min(width / n - 1, _HEIGHT / math.ceil(len(panels) / n) / tall),
    )
    grid = area.add_gridspec(math.ceil(len(panels) / columns), columns)

    def start(axes: Axes, name: str, view: View) -> Update:
        panel = Map(axes, view, survey.placements)
        if view is views[-1]:
            survey.scales[name].add_bar(axes, survey.label(name), shrink=0.7, panchor=False)
        if name == survey.names[0]:
            panel.add_scale_bar(survey.history.layout.unit)

        def update(frame: Frame) -> list[Artist]:
            panel.show_field(survey, frame, name)
            return panel.moving

        return update

    return [start(area.add_subplot(grid[index]), *panel) for index, panel in enumerate(panels)]


def _profiles(area: SubFigure, survey: Survey) -> list[Update]:
    layout = survey.history.layout
    nodes = left_to_right(layout)
    ends = np.array([one.position(layout.nodes[:, nodes[[0, -1]]]) for one in survey.placements])
    margin = 0.03 * np.ptp(ends)
    count = len(survey.names) + bool(survey.floods)
    columns = 1 + (count > 3)
    grid = area.add_gridspec(math.ceil(count / columns), columns)

    def start(index: int, name: str) -> Update:
        axes = style(area.add_subplot(grid[index]), with_unit("x", layout.unit), survey.label(name))
        floor, ceiling = survey.scales[name].padded()
        axes.set(xlim=(ends.min() - margin, ends.max() + margin), ylim=(floor, ceiling))
        (body,) = axes.fill([0], [0], color=colour(index), alpha=0.2, linewidth=0)
        (line,) = axes.plot([], [], color=colour(index), linewidth=2)
        (walls,) = axes.plot([], [], color=INK, linewidth=1.2)

        def update(frame: Frame) -> list[Artist]:
            x, values = frame.placement.position(layout.nodes)[0, nodes], profile(survey, frame, name)[nodes]
            line.set_data(x, values)
            body.set_xy(_under(x, values, floor))
            walls.set_data([x[0], x[0], np.nan, x[-1], x[-1]], [floor, ceiling, np.nan, floor, ceiling])
            return [body, line, walls]

        return update

    updates = [start(index, name) for index, name in enumerate(survey.names)]
    if survey.floods:
        section = Section.of(area.add_subplot(grid[count - 1]), survey)
        section.axes.set_xlim(ends.min() - margin, ends.max() + margin)
        updates.append(lambda frame: section.fill_to(frame.flood.level if frame.flood else 0))
    return updates


def _under(x: Array, values: Array, floor: float) -> Array:
    """The polygon under a curve, which drops straight to the floor at each gap."""
    is_known = np.pad(np.isfinite(values), 1)
    here, before, after = is_known[1:-1], is_known[:-2], is_known[2:]
    heights = np.where(np.column_stack([here & before, here, here & after]), values[:, None], floor)
    return np.column_stack([x.repeat(3), heights.ravel()])


def _clock(area: SubFigure, survey: Survey) -> Update:
    """The curves over time, with a cursor and the time in figures."""
    upper, lower = area.subplots(2)
    survey.plot_measure(upper)
    survey.plot_peaks(lower)
    upper.set_xlabel("")
    cursors = [axes.axvline(survey.times[0], color=INK, linewidth=1.2) for axes in (upper, lower)]
    reading = area.suptitle("t", size=14, color=INK)
    span = np.ptp(survey.times) or 1.0
    decimals = max(0, 2 - math.floor(math.log10(span)))

    def update(frame: Frame) -> list[Artist]:
        for cursor in cursors:
            cursor.set_xdata([frame.time, frame.time])
        reading.set_text(f"t = {frame.time:.{decimals}f}")
        return [*cursors, reading]

    return update
