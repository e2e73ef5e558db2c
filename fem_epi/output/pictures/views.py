"""Views of a 2D or 3D mesh at rest.

The mesh mostly just shifts and scales, and so does its parallel projection. One raster therefore serves every
time: a frame costs one sparse product, however many cells there are. Only a warp needs a raster for each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from fem_epi._util.arrays import Array, Sparse
from fem_epi.fem.history import Layout
from fem_epi.geometry.motion import Placement
from fem_epi.output.cells import facet_simplices, simplices
from fem_epi.output.pictures.raster import Raster, rasterise

# The pixels along a view in the pictures and films of a history, and in a map of one time.
HISTORY_RESOLUTION, MAP_RESOLUTION = 500, 700
# A body flatter than this is stretched until it is about _STRETCHED times as deep as it is wide.
_THIN = 0.06
_STRETCHED = 0.25
# In the camera's axes: from the upper left, behind the viewer.
_LIGHT = np.array([-0.35, 0.6, 0.72])
_CREASE = np.cos(np.radians(40))
# With a tetrahedron's corners sorted by height, and 1, 2 or 3 of them below the plane: the triangles of
# the section, each corner given as the edge that it lies on.
_SECTIONS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True, eq=False)
class View:
    raster: Raster
    # (2, dimension): from the mesh to the screen.
    projection: Array
    # From nodal values to the values at the pixels seen.
    sampler: Sparse
    # The brightness of each pixel seen.
    shade: Array
    # (segments, 2, 2) on the screen. A 3D view has its edges in `shade` instead.
    outline: Array
    # The nodes, and the same view with them in other places.
    nodes: Array
    redrawn: Callable[[Array], "View"]
    # What the reader must know in order not to be misled.
    note: str = ""

    @cached_property
    def light(self) -> Array:
        """The factor on the four bytes of each pixel seen."""
        return np.column_stack([*[self.shade] * 3, np.ones(len(self.shade))]).astype(np.float32)

    @cached_property
    def _from_screen(self) -> Array:
        return np.linalg.pinv(self.projection)

    def under(self, placement: Placement) -> tuple["View", Placement]:
        """A view that has any change of shape built in, and what is left of the placement."""
        if placement.warp is None:
            return self, placement
        return self.redrawn(placement.position(self.nodes)), Placement.at_rest(len(self.nodes))

    def moved(self, points: Array, placement: Placement) -> Array:
        """Where the motion takes `points` (2, n) of the screen."""
        return self.projection @ placement.position(self._from_screen @ points)

    def box(self, placement: Placement) -> Array:
        """Left, right, bottom and top of the moved raster."""
        if placement.warp is not None:
            screen = self.projection @ placement.position(self.nodes)
            return np.column_stack([screen.min(axis=1), screen.max(axis=1)]).ravel()
        return self.moved(self.raster.box.reshape(2, 2), placement).ravel()


@lru_cache(maxsize=2)
def views_of(layout: Layout, resolution: int) -> list[View]:
    """A map of a 2D mesh; a 3D mesh cut open; both for a thin 3D lake, whose map is its surface.

    They are kept, since a result's pictures and films share them.
    """
    if len(layout.nodes) == 2:
        return [_flat_view(layout, resolution)]
    skin = facet_simplices(layout, layout.mesh.boundary_facets())
    # Edges drawn in the raster need finer pixels than colours do.
    opened = _cut_open(layout, skin, 5 * resolution // 4)
    if _vertical_stretch(layout) == 1:
        return [opened]
    return [solid_view(layout, skin, 5 * resolution // 4, azimuth=0, elevation=90), opened]


def _flat_view(layout: Layout, resolution: int, moved: Array | None = None) -> View:
    width, height = np.ptp(layout.nodes, axis=1)
    projection = np.diag([_stretch(width / height), _stretch(height / width)])
    notes = [
        f"{axis} is stretched {by:,.0f} times."
        for axis, by in zip("xy", projection.diagonal(), strict=True)
        if by > 1
    ]
    screen = (projection @ (layout.nodes if moved is None else moved)).T
    triangles = simplices(layout)
    raster = rasterise(np.pad(screen, ((0, 0), (0, 1)))[triangles], resolution)
    sampler = _blend(triangles[raster.triangle], raster.weights, len(screen))
    outline = screen[facet_simplices(layout, layout.mesh.boundary_facets())]
    shade, again = np.ones(len(raster.triangle)), partial(_flat_view, layout, resolution)
    return View(raster, projection, sampler, shade, outline, layout.nodes, again, " ".join(notes))


def solid_view(
    layout: Layout,
    triangles: Array,
    resolution: int,
    azimuth: float,
    elevation: float,
    moved: Array | None = None,
) -> View:
    """The given triangles of a 3D mesh. The angles are in degrees, and azimuth 0 looks north."""
    camera = _camera(layout, azimuth, elevation)
    corners = (camera @ (layout.nodes if moved is None else moved)).T[triangles]
    raster = rasterise(corners, resolution)
    sampler = _blend(triangles[raster.triangle], raster.weights, layout.nodes.shape[1])
    shade = _shade(raster, corners, lit=elevation != 90)
    again = partial(solid_view, layout, triangles, resolution, azimuth, elevation)
    return View(raster, camera[:2], sampler, shade, np.empty((0, 2, 2)), layout.nodes, again)


def _vertical_stretch(layout: Layout) -> float:
    *across, depth = np.ptp(layout.nodes, axis=1)
    return _stretch(depth / max(across))


def exaggeration_note(layout: Layout) -> str:
    stretch = _vertical_stretch(layout)
    return f"Vertical exaggeration ×{stretch:,.0f}." if stretch > 1 else ""


def _cut_open(layout: Layout, skin: Array, resolution: int, moved: Array | None = None) -> View:
    """The body without its quarter nearest to the viewer; a thin lake is cut along its length instead."""
    nodes = layout.nodes
    tetrahedra = simplices(layout)
    heart, bearing = _heart_and_bearing(nodes, tetrahedra)
    if _vertical_stretch(layout) == 1:
        normals = np.array([[1, 0, 0], [0, -1, 0]])
        camera = _camera(layout, azimuth=35, elevation=28)
        note = "A quarter is cut away to show the inside."
    else:
        normals = np.array([[np.sin(bearing), -np.cos(bearing), 0]])
        camera = _camera(layout, azimuth=np.degrees(bearing), elevation=35)
        note = f"Seen from above, and cut along its length. {exaggeration_note(layout)}"
    # What lies on the positive side of every plane is cut away.
    heights = normals @ (nodes - heart[:, None])
    outside = _blend(skin.reshape(-1, 1), np.ones((skin.size, 1)), nodes.shape[1])
    parts = [*(_section(tetrahedra, height) for height in heights), outside]
    to_corners = sparse.vstack(parts, format="csr")
    part = np.repeat(np.arange(len(parts)), [matrix.shape[0] // 3 for matrix in parts])
    corner_heights = (to_corners @ heights.T).reshape(len(part), 3, -1)

    def keep(triangle: Array, weights: Array) -> Array:
        on_plane = part[triangle, None] == np.arange(len(heights))
        beyond = np.einsum("ij,ijk->ik", weights, corner_heights[triangle]) > 0
        # A section shows where it borders on what is cut away, and the skin everywhere else.
        return (on_plane | beyond).all(axis=1) == on_plane.any(axis=1)

    corners = (to_corners @ (camera @ (nodes if moved is None else moved)).T).reshape(-1, 3, 3)
    raster = rasterise(corners, resolution, keep)
    sampler = _blend(3 * raster.triangle[:, None] + np.arange(3), raster.weights, 3 * len(part)) @ to_corners
    again = partial(_cut_open, layout, skin, resolution)
    return View(raster, camera[:2], sampler, _shade(raster, corners), np.empty((0, 2, 2)), nodes, again, note)


def _section(tetrahedra: Array, height: Array) -> Sparse:
    """The triangles on which the nodal `height` is zero.

    The matrix takes nodal values, coordinates among them, to the corners: three rows for each triangle.
    PyVista's slice gives values and no matrix, so it would have to cut every frame anew.
    """
    below = (height[tetrahedra] < 0).sum(axis=1)
    edges = []
    for count, triangles in _SECTIONS.items():
        cut = tetrahedra[below == count]
        cut = np.take_along_axis(cut, np.argsort(height[cut], axis=1), axis=1)
        edges.append(cut[:, np.array(triangles)].reshape(-1, 2))
    ends = np.concatenate(edges)
    share = height[ends[:, 0]] / (height[ends[:, 0]] - height[ends[:, 1]])
    return _blend(ends, np.column_stack([1 - share, share]), len(height))


def _blend(indices: Array, weights: Array, size: int) -> Sparse:
    """The matrix whose row i mixes the entries `indices[i]` of a vector by `weights[i]`."""
    starts = np.arange(len(indices) + 1) * indices.shape[1]
    return sparse.csr_array((weights.ravel(), indices.ravel(), starts), shape=(len(indices), size))


def _heart_and_bearing(nodes: Array, tetrahedra: Array) -> tuple[Array, float]:
    """A central point inside the body, and the angle from x, in radians, of its longest level axis."""
    corners = nodes.T[tetrahedra]
    centres = corners.mean(axis=1)
    sizes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    heart = np.average(centres, axis=0, weights=sizes)
    (xx, xy), (_, yy) = np.cov(centres[:, :2].T, aweights=sizes, ddof=0)
    # The centroid of a winding lake may lie on land.
    if not ((corners.min(axis=1) <= heart) & (heart <= corners.max(axis=1))).all(axis=1).any():
        heart = centres[np.linalg.norm(centres - heart, axis=1).argmin()]
    return heart, float(np.arctan2(2 * xy, xx - yy) / 2)


def _stretch(ratio: float) -> float:
    """The round factor that makes a side of this relative length visible."""
    return float(f"{_STRETCHED / ratio:.1g}") if ratio < _THIN else 1.0


def _camera(layout: Layout, azimuth: float, elevation: float) -> Array:
    """Rows that give a point's place rightwards, upwards and towards the viewer."""
    turn, tilt = np.radians([azimuth, elevation])
    right = np.array([np.cos(turn), np.sin(turn), 0])
    towards = np.array([np.sin(turn) * np.cos(tilt), -np.cos(turn) * np.cos(tilt), np.sin(tilt)])
    return np.array([right, np.cross(towards, right), towards]) * [1, 1, _vertical_stretch(layout)]


def _shade(raster: Raster, corners: Array, lit: bool = True) -> Array:
    """Gentle light, so that colours can still be read, and dark lines along creases and silhouettes."""
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= (np.sign(normals[:, 2]) / (np.linalg.norm(normals, axis=1) + 1e-300))[:, None]
    normals = normals.astype(np.float32).take(raster.triangle, axis=0)
    normal = raster.image(normals, 0)
    nearness = raster.image(raster.nearness, 0)
    gap = 0.03 * np.ptp(raster.box.reshape(2, 2), axis=1).max()
    edge = np.zeros_like(raster.seen)
    for axis in (0, 1):
        turns = np.einsum("ijk,ijk->ij", normal, np.roll(normal, 1, axis)) < _CREASE
        breaks = turns | (np.abs(nearness - np.roll(nearness, 1, axis)) > gap)
        edge |= breaks | np.roll(breaks, -1, axis)
    light = 0.82 + 0.18 * np.clip(normals @ _LIGHT / 0.9, 0, 1) if lit else 1.0
    return light * np.where(edge[raster.seen], 0.4, 1.0)
