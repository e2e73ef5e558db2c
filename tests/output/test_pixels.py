"""The quick ways to pixels, against Shapely and against Matplotlib's own."""

import numpy as np
import pytest
import shapely
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from fem_epi.output.pictures.pixels import ByteImage, coloured
from fem_epi.output.pictures.raster import rasterise
from fem_epi.output.pictures.scales import DENSITY


def test_each_pixel_sees_the_nearest_triangle_that_covers_its_centre():
    corners = np.random.default_rng(1).random((30, 3, 3))
    # One has a level side, one an upright side, and one no area. Each lies at one depth.
    corners[0, 0, 1], corners[1, 0, 0], corners[2, 0] = corners[0, 1, 1], corners[1, 1, 0], corners[2, 1]
    corners[..., 2] = np.arange(30)[::-1, None]
    raster = rasterise(corners, 90)
    (left, right, bottom, top), (rows, columns) = raster.box, raster.seen.shape
    x, y = np.meshgrid(
        *(
            np.linspace(*ends, 2 * n + 1)[1::2]
            for ends, n in (((left, right), columns), ((bottom, top), rows))
        )
    )
    covers = np.array([shapely.contains_xy(shapely.Polygon(one[:, :2]), x, y) for one in corners])
    assert np.array_equal(raster.seen, covers.any(axis=0))
    assert np.array_equal(raster.triangle, covers.argmax(axis=0)[raster.seen])
    places = np.einsum("pc,pca->ap", raster.weights, corners[raster.triangle, :, :2])
    assert places == pytest.approx(np.array([x[raster.seen], y[raster.seen]]))


@pytest.mark.parametrize("ends", [(-1, 2), (3, 3)])
def test_values_get_matplotlibs_colours(ends):
    values = np.append(np.random.default_rng(0).uniform(-2, 3, 500), [*ends, np.nan, np.inf, -np.inf])
    values = values[: None if ends[0] < ends[1] else -3]
    colours = ScalarMappable(Normalize(*ends), DENSITY)
    assert np.array_equal(coloured(values, colours), colours.to_rgba(values, bytes=True))


@pytest.mark.parametrize(
    "limits", [(-0.2, 1.3), (0.4, 0.6), (1.3, -0.2)], ids=["whole", "zoomed", "mirrored"]
)
def test_an_image_lands_where_matplotlib_puts_it(limits):
    y, x = np.mgrid[:200, :300]
    pixels = np.stack([x * 0.8, y, 0 * x, 255 + 0 * x], axis=-1).astype(np.uint8)

    def drawn(kind):
        canvas = FigureCanvasAgg(Figure((2, 2), dpi=100))
        axes = canvas.figure.add_axes((0, 0, 1, 1), xlim=limits, ylim=(-0.5, 1.5))
        axes.add_image(kind(axes, extent=(0, 1, 0, 1), origin="lower", interpolation="hanning")).set_data(
            pixels
        )
        canvas.draw()
        return np.asarray(canvas.buffer_rgba()).astype(int)

    # Either may round an edge to the next pixel.
    assert (np.abs(drawn(ByteImage) - drawn(AxesImage)).max(axis=-1) > 4).mean() < 0.015
