"""PNG, JPEG, GIF and their kin, through Pillow. Rows are y and columns are x; an animation is a film."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import by_frame, rearranged
from ...data.limits import check_claim, check_memory
from ..catalog import Catalog, Variable
from .colour import GREY_NOTE, colour_variables
from .playback import add_playback_times

_FORMATS = ("PNG", "JPEG", "GIF", "BMP", "WEBP", "PPM")
_GREY_MODES = {"1": "u1", "L": "u1", "LA": "u1", "I;16": "u2", "I;16B": "u2", "I": "i4", "F": "f4"}
_BYTES_PER_PIXEL = 24  # while colour is turned to grey


def read_image(path: Path) -> Catalog:
    """The catalog of a picture or an animation. Colour gives a grey `image`, and a variable for each channel."""
    with _open(path) as image:
        check_memory(_BYTES_PER_PIXEL * image.width * image.height, f"A frame of '{path.name}'", "Crop or bin it.")
        kind = image.format
        size = (image.height, image.width)
        # Any frame of a GIF may bring a palette of its own. The further pictures of a JPEG are previews.
        grey_dtype = None if kind == "GIF" else _GREY_MODES.get(image.mode)
        is_film = kind != "MPO" and getattr(image, "is_animated", False)
        is_deep = kind == "PNG" and not is_film and image.tile[0][3] in ("RGB;16B", "RGBA;16B", "LA;16B")
        if is_film:  # finding the delays decodes every frame
            check_claim(image.n_frames * image.width * image.height, path.stat().st_size, f"'{path.name}'")
        delays = _delays(image) if is_film else [0.0]
        white = _stated_white(image)

    def frames(numbers: range) -> Iterator[np.ndarray]:
        if is_deep:  # Pillow would keep only 8 of the 16 bits
            pixels = require("imagecodecs", "Reading 16-bit colour").png_decode(path.read_bytes())
            colours = [0, 1, 2] if pixels.shape[-1] > 2 else [0, 0, 0]  # any alpha is dropped
            yield pixels[..., colours]
            return
        with _open(path) as image:
            for number in numbers:
                image.seek(number)
                yield _pixels(image, grey_dtype, white)

    shape: tuple[int, ...] = (len(delays), *size)
    if grey_dtype is None:
        shape += (3,)
    colour_dtype = "u2" if is_deep else "u1"
    array = by_frame(shape, grey_dtype or colour_dtype, frames)
    axes = ("t", "y", "x", "colour")[: len(shape)]
    picture = Variable(array, usual_axes=axes)
    if not is_film:
        picture = Variable(rearranged(array, range(1, len(shape))), usual_axes=axes[1:])
    catalog = Catalog(f"'{path.name}'", kind, {"image": picture})
    if grey_dtype is None:
        catalog.variables = colour_variables("image", picture, picture.array.ndim - 1)
        catalog.notes.append(GREY_NOTE)
    if white:
        scale = "as stored" if grey_dtype else "but in colour they are scaled to 0 to 255"
        catalog.notes.append(f"The file's counts run from 0 to {white}, {scale}.")
    if is_film and all(delays[:-1]):
        add_playback_times(catalog, np.cumsum([0, *delays[:-1]]) / 1000)
    return catalog


def _pixels(image: Any, grey_dtype: str | None, white: int | None) -> np.ndarray:
    """An open image's current frame: RGB if it has no `grey_dtype`, and otherwise counts up to any stated `white`."""
    if grey_dtype is None:
        return np.asarray(image.convert("RGB"))
    pixels = np.asarray(image.convert("L") if grey_dtype == "u1" else image)
    if not white:
        return pixels
    # Pillow stretches the counts of a PGM to fill their type.
    full_scale = 255 if white < 256 else 65535
    return np.rint(pixels * (white / full_scale))


def _open(path: Path) -> Any:
    """Open a picture with Pillow, in one of `_FORMATS` only. One past Pillow's limit on pixels is refused."""
    pillow = require("PIL.Image", "Reading pictures")
    try:
        return pillow.open(path, formats=_FORMATS)
    except pillow.DecompressionBombError:
        raise ValueError(
            f"'{path.name}' claims more than {2 * pillow.MAX_IMAGE_PIXELS:,} pixels, the limit for its format. "
            "Save frames so large as TIFF."
        ) from None


def _stated_white(image: Any) -> int | None:
    """The largest count that the header of a PGM or PPM allows, unless that fills 8 or 16 bits."""
    if image.format != "PPM" or image.mode == "1":
        return None
    decoder, _, _, settings = image.tile[0]
    return settings[-1] if decoder != "raw" and settings[-1] not in (255, 65535) else None


def _delays(image: Any) -> list[float]:
    """How long each frame is shown, in milliseconds."""
    delays = []
    for number in range(image.n_frames):
        image.seek(number)
        if image.format == "WEBP":
            image.load()
        delays.append(image.info.get("duration", 0))
    return delays
