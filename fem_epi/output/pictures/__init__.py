"""Pictures and animations, drawn by Matplotlib with no screen and no OpenGL.

Start at `snapshots.py`, which draws fields over time. `canvas.py` and `scales.py` give every picture its
look. A 2D or 3D mesh becomes pixels in `views.py`, and `maps.py` moves them.

Matplotlib is imported only when one of these names is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_epi.output.pictures.animation import animate as animate
    from fem_epi.output.pictures.animation import animate_both as animate_both
    from fem_epi.output.pictures.canvas import png_bytes as png_bytes
    from fem_epi.output.pictures.canvas import save as save
    from fem_epi.output.pictures.charts import draw_bracket as draw_bracket
    from fem_epi.output.pictures.charts import draw_elasticities as draw_elasticities
    from fem_epi.output.pictures.charts import draw_series_fit as draw_series_fit
    from fem_epi.output.pictures.charts import draw_totals as draw_totals
    from fem_epi.output.pictures.data import draw_curve as draw_curve
    from fem_epi.output.pictures.data import draw_map as draw_map
    from fem_epi.output.pictures.effort import draw_effort as draw_effort
    from fem_epi.output.pictures.front import draw_front as draw_front
    from fem_epi.output.pictures.lake import draw_lake as draw_lake
    from fem_epi.output.pictures.mesh import draw_mesh as draw_mesh
    from fem_epi.output.pictures.preparing import prepare as prepare
    from fem_epi.output.pictures.risk import draw_risk as draw_risk
    from fem_epi.output.pictures.snapshots import draw_history as draw_history
    from fem_epi.output.pictures.sweep import draw_sweep as draw_sweep
    from fem_epi.output.pictures.sweep import draw_threshold as draw_threshold
    from fem_epi.output.pictures.uncertainty import draw_histogram as draw_histogram
    from fem_epi.output.pictures.uncertainty import draw_importance as draw_importance

_MODULES = {
    "animate": "animation",
    "animate_both": "animation",
    "draw_bracket": "charts",
    "draw_curve": "data",
    "draw_effort": "effort",
    "draw_elasticities": "charts",
    "draw_front": "front",
    "draw_histogram": "uncertainty",
    "draw_importance": "uncertainty",
    "draw_history": "snapshots",
    "draw_lake": "lake",
    "draw_map": "data",
    "draw_mesh": "mesh",
    "draw_risk": "risk",
    "draw_series_fit": "charts",
    "draw_sweep": "sweep",
    "draw_threshold": "sweep",
    "draw_totals": "charts",
    "png_bytes": "canvas",
    "prepare": "preparing",
    "save": "canvas",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
