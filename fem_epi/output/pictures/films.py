"""Encodes the frames of an animation as a GIF or an MP4."""

import io
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from fem_epi.errors import InputError
from fem_epi.output.pictures.scales import DENSITY, spread

_LOOP_MILLISECONDS = 5000
# A run that is not periodic rests on its last frame, so that the jump back reads as a restart.
_REST_MILLISECONDS = 1200


class NoEncoder(InputError):
    """This system cannot write an MP4."""


def _milliseconds(frames: int) -> int:
    return min(400, 10 * round(_LOOP_MILLISECONDS / frames / 10))


def mp4(images: list[Image.Image], rest: bool) -> bytes:
    """H.264 in 4:2:0, which slides and browsers play. That needs sides of even length."""
    each, (width, height) = _milliseconds(len(images)), images[0].size
    shown = images + images[-1:] * (rest * (_REST_MILLISECONDS // each - 1))
    source = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -framerate 1000/{each} -i pipe:0"
    target = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -c:v libx264 -preset veryfast -crf 18"
    options = f"-v error {source} {target} -pix_fmt yuv420p -movflags +faststart"
    with tempfile.TemporaryDirectory(prefix="fem-epi-") as folder:
        film = Path(folder) / "film.mp4"
        try:
            from imageio_ffmpeg import get_ffmpeg_exe

            _feed([get_ffmpeg_exe(), *options.split(), str(film)], shown)
        except (ImportError, RuntimeError, OSError, subprocess.CalledProcessError):
            raise NoEncoder(
                "an MP4 needs ffmpeg with H.264, which did not run. Install it: pip install imageio-ffmpeg"
            ) from None
        return film.read_bytes()


def _feed(command: list[str], images: list[Image.Image]) -> None:
    """One at a time, since all their pixels fill 100 MB."""
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet) as encoder:
        assert encoder.stdin is not None
        encoder.stdin.writelines(image.tobytes() for image in images)
    if encoder.returncode:
        raise subprocess.CalledProcessError(encoder.returncode, command)


def gif(images: list[Image.Image], rest: bool) -> bytes:
    # One palette and no dithering: colours do not flicker, and unchanged pixels cost nothing.
    sample = np.vstack([np.asarray(images[index]) for index in spread(len(images), 4)])
    coloured = sample[(sample < 250).any(axis=2)]
    colours = Image.fromarray(coloured[None]).quantize(190, Image.Quantize.MEDIANCUT).getpalette() or []
    # The whole colour scale, even the part that these few frames hardly use.
    colours += DENSITY(np.linspace(0, 1, 64), bytes=True)[:, :3].ravel().tolist()
    palette = Image.new("P", (1, 1))
    # Pillow matches colours only to six bits, so any near white would take the place of the paper's.
    kept = [rgb for rgb in np.reshape(colours, (-1, 3)).tolist() if min(rgb) < 247]
    palette.putpalette([255, 255, 255, *(channel for rgb in kept for channel in rgb)])
    first, *others = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    durations = [_milliseconds(len(images))] * len(images)
    if rest:
        durations[-1] = _REST_MILLISECONDS
    buffer = io.BytesIO()
    first.save(buffer, "GIF", save_all=True, append_images=others, duration=durations, loop=0)
    return buffer.getvalue()
