"""TIFFs whose stored numbers are not their brightness: those with a palette, and those in which zero is white."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import UInt8

# The tag that says what a pixel's number means, and two of its values.
_PHOTOMETRIC = 262
_WHITE_IS_ZERO = 0
_PALETTE = 3


def has_palette(file: Any, page: Any, notes: list[str]) -> bool:
    """Whether the pixels are indices into a table of colours, and have no meaning of their own."""
    return page.photometric == _PALETTE and page.colormap is not None and not _only_for_display(file, notes)


def palette_colours(page: Any) -> UInt8[np.ndarray, "rows columns 3"]:
    """A page's red, green and blue. Each page may have a palette of its own."""
    palette = page.aspage().colormap.T
    if palette.max() > 255:  # the format gives a colour 16 bits, but some writers fill only the lower 8
        palette = palette >> 8
    return palette.astype(np.uint8)[page.asarray()]


def inversion(file: Any, page: Any, notes: list[str]) -> Callable[[np.ndarray], np.ndarray] | None:
    """The function from stored numbers to brightness if zero is white, and otherwise None."""
    is_mask = page.bitspersample == 1 and file.is_shaped  # tifffile labels every boolean array so
    if page.tags.valueof(_PHOTOMETRIC) != _WHITE_IS_ZERO or is_mask or _only_for_display(file, notes):
        return None
    if page.dtype.kind not in "ub":
        notes.append("The file shows low values as white, but its type has no black. The values are as stored.")
        return None
    black = 2**page.bitspersample - 1
    notes.append(f"The file stores white as 0, so the values are {black} less the stored numbers.")
    return lambda stored: black - stored


def _only_for_display(file: Any, notes: list[str]) -> bool:
    """Whether the file's colour table is only for display, as it is if a microscope's program wrote the file.

    Such a program stores the measurement, and colours it only for the screen.
    """
    is_measured = bool(file.is_imagej or file.is_ome or file.is_lsm or file.is_stk)
    if is_measured:
        notes.append("The file's colour table is only for display, so the values are the stored counts.")
    return is_measured
