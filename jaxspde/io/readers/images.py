"""PNG, JPEG, GIF and their kin, through Pillow. Rows are y and columns are x; an animation is a film."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import by_frame, rearranged
from ...data.limits import check_claim, check_memory
from ..catalog import Catalog, Variable, sliceable
from .colour import GREY_NOTE, colour_variables

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "WEBP", "PPM")
_GREY_MODES = {"1": "u1", "L": "u1", "LA": "u1", "I;16": "u2", "I;16B": "u2", "I": "i4", "F": "f4"}
_BYTES_PER_PIXEL = 24  # while colour is turned to grey


def read_image(path: Path) -> Catalog:
    with _open(path) as image:
        check_memory(_BYTES_PER_PIXEL * image.width * image.height, f"A frame of '{path.name}'", "Crop or bin it.")
        kind, size = image.format, (image.height, image.width)
        # Any frame of a GIF may bring a palette of its own. The further pictures of a JPEG are previews.
        dtype = None if kind == "GIF" else _GREY_MODES.get(image.mode)
        is_film = kind != "MPO" and getattr(image, "is_animated", False)
        is_deep = kind == "PNG" and not is_film and image.tile[0][3] in ("RGB;16B", "RGBA;16B", "LA;16B")
        if is_film:  # finding the delays decodes every frame
            check_claim(image.n_frames * image.width * image.height, path.stat().st_size, f"'{path.name}'")
        delays = _delays(image) if is_film else [0.0]

    def frames(numbers: range) -> Iterator[np.ndarray]:
        if is_deep:  # Pillow would keep only 8 of the 16 bits
            pixels = require("imagecodecs", "Reading 16-bit colour").png_decode(path.read_bytes())
            yield pixels[..., [0, 1, 2] if pixels.shape[-1] > 2 else [0, 0, 0]]
            return
        with _open(path) as image:
            for number in numbers:
                image.seek(number)
                mode = "RGB" if dtype is None else "L" if dtype == "u1" else None
                yield np.asarray(image.convert(mode) if mode else image)

    shape = (len(delays), *size, *([] if dtype else [3]))
    array = by_frame(shape, dtype or ("u2" if is_deep else "u1"), frames)
    axes = ("t", "y", "x", "colour")[: len(shape)]
    picture = Variable(array, usual_axes=axes)
    if not is_film:
        picture = Variable(rearranged(array, range(1, len(shape))), usual_axes=axes[1:])
    catalog = Catalog(f"'{path.name}'", kind, {"image": picture})
    if dtype is None:
        catalog.variables = colour_variables("image", picture, picture.array.ndim - 1)
        catalog.notes.append(GREY_NOTE)
    if is_film and all(delays[:-1]):
        add_playback_times(catalog, np.cumsum([0, *delays[:-1]]) / 1000)
    return catalog


def add_playback_times(catalog: Catalog, seconds: np.ndarray) -> None:
    catalog.variables["time"] = Variable(sliceable(seconds), attrs={"units": "s"}, is_coordinate=True)
    catalog.notes.append("A film's own times are those of playback. For time-lapse or slow motion, pass dt=.")
    if len(seconds) > 2 and (steps := np.diff(seconds)).min() > 0:
        # A GIF shows a repeated frame for longer, and a video leaves out one that was dropped.
        multiples = steps / np.median(steps)
        if np.abs(multiples - np.rint(multiples)).max() < 0.1 and multiples.min() > 0.5 and multiples.max() > 1.5:
            catalog.ticks = np.append(0, np.cumsum(np.rint(multiples)))
            absent = catalog.ticks[-1] + 1 - len(seconds)
            catalog.notes.append(f"By the film's times, {absent:,.0f} frames are absent; time skips them.")


def _open(path: Path) -> Any:
    pillow = require("PIL.Image", "Reading pictures")
    try:
        return pillow.open(path, formats=_FORMATS)
    except pillow.DecompressionBombError:
        raise ValueError(
            f"'{path.name}' claims more than {2 * pillow.MAX_IMAGE_PIXELS:,} pixels, the limit for its format. "
            "Save frames so large as TIFF."
        ) from None


def _delays(image: Any) -> list[float]:
    """How long each frame is shown, in milliseconds."""
    delays = []
    for number in range(image.n_frames):
        image.seek(number)
        if image.format == "WEBP":
            image.load()
        delays.append(image.info.get("duration", 0))
    return delays
