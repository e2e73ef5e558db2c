"""A view on a pair of axes, with room for all of its motion."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_rgba_array
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from fem_epi._util.arrays import Array
from fem_epi.fem.history import Flood, Frame
from fem_epi.geometry.motion import Placement
from fem_epi.output.pictures.canvas import BLUE, FAINT, INK, plain
from fem_epi.output.pictures.pixels import ByteImage, coloured
from fem_epi.output.pictures.scales import GROUND
from fem_epi.output.pictures.survey import Survey, varies, volume_factors
from fem_epi.output.pictures.views import View
from fem_epi.output.shore import WetPart

_GHOST = (255 * to_rgba_array(FAINT)[0]).astype(np.uint8)
# Shares of the longer side: around the view, and below it for the scale bar.
_MARGIN = 0.02
_FOOT = 0.06


class Map:
    """`placements` are all those in which it may show the view."""

    def __init__(self, axes: Axes, view: View, placements: Sequence[Placement]) -> None:
        self.axes = axes
        self._view = view
        self._limits = left, right, bottom, top = _limits(view, placements)
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", autoscale_on=False)
        axes.set_axis_off()
        # Even hidden ticks are slow to make.
        axes.set(xticks=[], yticks=[])
        sizes = volume_factors(placements, view.projection.shape[1])
        if varies(sizes):
            largest, placement = view.under(placements[int(sizes.argmax())])
            self._add_image(_blank(largest), largest.box(placement))
        self._image = self._add_image(_blank(view), view.box(placements[0]))
        self._outline = axes.add_line(Line2D([], [], color=INK, linewidth=0.6, solid_capstyle="round"))
        self._waterline = axes.add_line(Line2D([], [], color=BLUE, linewidth=0.8, solid_capstyle="round"))
        self.moving: list[Artist] = [self._image, self._waterline, self._outline]

    def show(self, values: Array, colours: ScalarMappable, placement: Placement) -> None:
        """Paint nodal `values` on the moved mesh."""
        view, placement = self._view.under(placement)
        self.paint(coloured(view.sampler @ values, colours), placement, view)

    def show_field(self, survey: Survey, frame: Frame, name: str) -> None:
        """Paint a field where it has room, and the bare habitat around it."""
        view, placement = self._view.under(frame.placement)
        rgba = coloured(view.sampler @ survey.shown(frame, name), survey.scales[name].colours())
        if name in frame.rooms:
            is_bare = ~frame.is_present(name, view.sampler.dot)
            rgba[is_bare] = _bare(view, frame.flood)[is_bare]
        self.paint(rgba, placement, view)
        if frame.flood:
            self.show_shore(survey.wet_part(frame.flood))

    def show_shore(self, wet: WetPart) -> None:
        screen = wet.sampler @ (self._view.projection @ self._view.nodes).T
        self._waterline.set_data(*_with_gaps(screen[wet.waterline]))

    def paint(self, rgba: Array, placement: Placement, view: View | None = None) -> None:
        """Give each pixel seen its colour, as bytes."""
        view = view or self._view
        rgba, image = (rgba * view.light).astype(np.uint8), _blank(view)
        image.view(np.uint32)[..., 0][view.raster.seen] = rgba.view(np.uint32)[:, 0]
        self._image.set_data(image)
        self._image.set_extent(tuple(view.box(placement)))
        self._outline.set_data(*view.moved(_with_gaps(view.outline), placement))

    def add_scale_bar(self, unit: str) -> None:
        left, right, bottom, top = self._limits
        stretch = float(np.linalg.norm(self._view.projection[0]))
        longest = 0.3 * (right - left) / stretch
        decade = 10.0 ** math.floor(math.log10(longest))
        length = decade * max(digit for digit in (1, 2, 5) if digit == 1 or digit * decade <= longest)
        side = max(right - left, top - bottom)
        start, level = left + _MARGIN * side, bottom + _FOOT * side / 2
        end = start + length * stretch
        self.axes.plot([start, end], [level, level], color=INK, linewidth=2, solid_capstyle="butt")
        label = f"{length:g} {plain(unit)}"
        self.axes.annotate(
            label, (end, level), (5, 0), textcoords="offset points", va="center", size=9, color=INK
        )

    def _add_image(self, image: Array, box: Array) -> AxesImage:
        shown = ByteImage(self.axes, extent=tuple(box), origin="lower", interpolation="hanning")
        shown.set_data(image)
        shown.set_clip_path(self.axes.patch)
        return self.axes.add_image(shown)


def _with_gaps(segments: Array) -> Array:
    """As one line (2, points), which draws much faster than a collection of segments."""
    return np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T


def _bare(view: View, flood: Flood | None) -> Array:
    """The colour of each pixel seen, with no field on it."""
    if flood is None:
        return np.broadcast_to(_GHOST, (len(view.shade), 4))
    bed = view.sampler @ flood.bed
    ground = GROUND((bed - flood.bed.min()) / (np.ptp(flood.bed) or 1), bytes=True)
    return np.where((bed < flood.level)[:, None], _GHOST, ground)


def _blank(view: View) -> Array:
    # A pixel's four bytes are chosen as one number.
    return (view.raster.shadow * _GHOST.view(np.uint32))[..., None].view(np.uint8)


def _limits(view: View, placements: Sequence[Placement]) -> tuple[float, float, float, float]:
    """Left, right, bottom and top of axes that hold the view in every placement."""
    boxes = np.array([view.box(placement) for placement in placements])
    (left, _, bottom, _), (_, right, _, top) = boxes.min(axis=0), boxes.max(axis=0)
    side = max(right - left, top - bottom)
    return left - _MARGIN * side, right + _MARGIN * side, bottom - _FOOT * side, top + _MARGIN * side


def tallness(view: View, placements: Sequence[Placement]) -> float:
    """The height over the width of a panel for the view, within what a page can hold."""
    left, right, bottom, top = _limits(view, placements)
    return float(np.clip((top - bottom) / (right - left), 0.45, 1.45))
