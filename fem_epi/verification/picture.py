"""The values of R0 that the papers print, beside ours."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from fem_epi.output.pictures.canvas import BLUE, MUTED, RED, legend, new_figure, style
from fem_epi.output.pictures.scales import R0
from fem_epi.verification.rows import Row


def draw_printed_against_ours(papers: Mapping[str, list[Row]]) -> Figure:
    rows = {
        f"{paper.partition(' (')[0]} {row.example}, {row.quantity.removeprefix('R0, ')}": row
        for paper, own in papers.items()
        for row in own
        if row.quantity.startswith("R0") and row.printed[0].isdigit()
    }
    printed, ours = [float(row.printed) for row in rows.values()], [row.ours for row in rows.values()]
    figure = new_figure(9, 1 + 0.28 * len(rows), "R0 as printed, and as computed")
    axes, places = style(figure.add_subplot(), R0), range(len(rows))
    axes.axvline(1, color=MUTED, linewidth=1, linestyle="--")
    axes.hlines(places, printed, ours, color=MUTED, linewidth=1.5)
    marks = axes.plot(printed, places, "o", color=RED, markerfacecolor="white", markersize=10)
    marks += axes.plot(ours, places, "o", color=BLUE, markersize=5)
    axes.set_yticks(places, list(rows))
    axes.invert_yaxis()
    legend(axes, marks, ["printed", "ours"])
    return figure
