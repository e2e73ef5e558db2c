"""Figures, their text and their files. The look is set on each figure, never in Matplotlib's settings."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from PIL import Image

from fem_epi.errors import InputError
from fem_epi.output.files import PathLike, write_atomically
from fem_epi.output.pictures.fonts import add_fallback_fonts, no_font_warnings

INK = "#22303c"
MUTED = "#66727d"
FAINT = "#e6e9ec"
RED = "#c0392b"
BLUE = "#2471a3"
_COLOURS = (RED, BLUE, "#e69f00", "#009e73", "#8e5ea2", "#56b4e9", "#8c564b", "#e377c2", "#555555", "#a6a832")
_DASHES = ("-", "--", ":", "-.")
_FORMATS = ("png", "pdf", "svg")
# In inches.
_MARGIN = 0.2


class Picture(Figure):
    """A figure that draws names in any script, and shows itself in Jupyter without pyplot."""

    _has_fonts = False

    def draw(self, renderer: RendererBase) -> None:
        if not self._has_fonts:
            add_fallback_fonts(self.findobj(Text))
            self._has_fonts = True
        with no_font_warnings():
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return png_bytes(self)


def new_figure(width: float, height: float, title: str, subtitle: str = "", note: str = "") -> Figure:
    """A figure with `height` inches for its axes, between a heading and a footnote."""
    heading = _wrapped(title, width, 15, lines=2)
    lead = _wrapped(subtitle, width, 11, lines=3)
    footnote = _wrapped(note, width, 9, lines=3)
    heading_height = 0.14 + 0.27 * len(heading)
    above = heading_height + 0.2 * len(lead) + 0.05
    below = 0.06 + 0.17 * len(footnote)
    total = above + height + below
    figure = Picture(figsize=(width, total), dpi=150, facecolor="white")
    FigureCanvasAgg(figure)
    left = _MARGIN / width
    rect = (left / 2, below / total, 1 - left, height / total)
    figure.set_layout_engine("constrained", rect=rect, w_pad=0.08, h_pad=0.06)
    figure.text(left, 1 - 0.14 / total, "\n".join(heading), size=15, weight="bold", color=INK, va="top")
    figure.text(left, 1 - heading_height / total, "\n".join(lead), size=11, color=INK, va="top")
    figure.text(left, 0.08 / total, "\n".join(footnote), size=9, color=MUTED, va="bottom")
    return figure


def plain(text: str, longest: int = 28) -> str:
    """A user's name as a label: one short line, never read as mathematics."""
    line = _one_line(text)
    if len(line) > longest:
        # Names that differ often do so at the end.
        tail = longest // 3
        line = f"{line[: longest - tail - 1]}…{line[-tail:]}"
    return line.replace("$", r"\$")


def with_unit(label: str, unit: str) -> str:
    return f"{label} ({plain(unit)})" if unit else label


def style(axes: Axes, xlabel: str = "", ylabel: str = "", title: str = "", grid: bool = True) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(colors=MUTED, labelcolor=INK, labelsize=9, length=3)
    axes.set_xlabel(xlabel, color=INK, size=10)
    axes.set_ylabel(ylabel, color=INK, size=10, **upright(ylabel))
    axes.set_title(title, loc="left", color=INK, size=10.5)
    axes.set_axisbelow(True)
    if grid:
        axes.grid(color=FAINT, linewidth=0.7)
    return axes


def upright(label: str) -> dict[str, Any]:
    """Keywords for a vertical axis's label. On its side, the name I would read as a dash."""
    return {"rotation": 0, "labelpad": 10, "va": "center"} if 0 < len(label) < 3 else {}


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> dict[str, Any]:
    """Forty lines that can be told apart."""
    return {"color": colour(index), "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)]}


def legend(axes: Axes, handles: Sequence[Artist], labels: Sequence[str], beside: bool = False) -> Legend:
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if beside else {"loc": "best"}
    columns = 1 + (len(labels) - 1) // 20
    box = axes.legend(handles, ["-"] * len(labels), fontsize=9, edgecolor="none", ncols=columns, **place)
    # Set afterwards, because a legend drops labels that begin with an underscore.
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, color=INK)
    return box


def say_empty(axes: Axes, message: str) -> None:
    axes.text(0.5, 0.5, message, transform=axes.transAxes, ha="center", va="center", color=MUTED)


def save(figure: Figure, path: PathLike) -> Path:
    """Write `figure` atomically, as PNG, PDF or SVG by the suffix of `path`."""
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"{path}: not a kind of picture. Give a name that ends in .png, .pdf or .svg.")
    return write_atomically(path, _encode(figure, kind, figure.dpi))


def png_bytes(figure: Figure) -> bytes:
    """For notebooks, which store every picture: at screen size and in 256 colours, a third of the bytes."""
    buffer = io.BytesIO()
    with Image.open(io.BytesIO(_encode(figure, "png", dpi=100))) as picture:
        picture.convert("RGB").quantize(kmeans=1).save(buffer, "png", optimize=True)
    return buffer.getvalue()


def _encode(figure: Figure, kind: str, dpi: float) -> bytes:
    buffer = io.BytesIO()
    if kind == "png" and dpi == figure.dpi and isinstance(figure.canvas, FigureCanvasAgg):
        # savefig would draw it twice, the first time only for the layout.
        figure.canvas.print_png(buffer, pil_kwargs={"compress_level": 3})
    else:
        figure.savefig(buffer, format=kind, dpi=dpi, facecolor="white")
    return buffer.getvalue()


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _wrapped(text: str, width: float, points: float, lines: int) -> list[str]:
    # A letter of the default font is a little over half as wide as its size, and wider in bold.
    letters = int((width - 2 * _MARGIN) * 72 / (points * (0.62 if points > 12 else 0.55)))
    wrapped = [line for part in text.splitlines() for line in textwrap.wrap(_one_line(part), letters)]
    if len(wrapped) > lines:
        wrapped[lines - 1 :] = [wrapped[lines - 1] + " …"]
    return [line.replace("$", r"\$") for line in wrapped]
