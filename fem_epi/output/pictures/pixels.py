"""From values to the pixels of a figure, in bytes throughout.

Matplotlib colours and resamples through masked arrays of floats, which takes most of a film's time.
"""

from typing import Any

import numpy as np
from matplotlib.backend_bases import RendererBase
from matplotlib.cm import ScalarMappable
from matplotlib.image import AxesImage
from matplotlib.transforms import Affine2D
from PIL import Image

from fem_epi._util.arrays import Array


def coloured(values: Array, colours: ScalarMappable) -> Array:
    """Four bytes for each value. The scale is linear, and what lies beyond an end gets that end's colour."""
    table, (low, high) = colours.get_cmap(), colours.get_clim()
    palette = table(np.ma.masked_equal(np.arange(table.N + 1), table.N), bytes=True)
    places = np.clip((values - low) / (high - low or np.inf) * table.N, 0, table.N - 1)
    places[np.isnan(places)] = table.N
    return palette.view(np.uint32)[places.astype(np.intp)].view(np.uint8)


class ByteImage(AxesImage):
    """An RGBA image with its first row at the bottom. Each pixel is opaque, or has four zeros."""

    def make_image(self, renderer: RendererBase, magnification: float = 1.0, unsampled: bool = False) -> Any:
        corners = self.get_transform().transform(np.reshape(self.get_extent(), (2, 2)).T)
        (left, bottom), (right, top) = np.rint(corners).astype(int).tolist()
        is_whole = all(self.axes.bbox.padded(1).contains(*corner) for corner in corners)
        if unsampled or magnification != 1 or not (is_whole and left < right and bottom < top):
            return super().make_image(renderer, magnification, unsampled)
        pixels = np.asarray(self.get_array())
        image = Image.frombytes("RGBa", pixels.shape[1::-1], pixels.tobytes())
        resized = image.resize((right - left, top - bottom), Image.Resampling.HAMMING)
        return np.array(resized.convert("RGBA")), left, bottom, Affine2D()
