"""Colour pictures as fields: their grey, and each channel."""

from dataclasses import replace

import numpy as np

from ...data.lazy import Index, LazyArray, real_dtype, rearranged, windowed
from ..catalog import Variable

GREY_NOTE = "Colour is read as the grey 0.299 R + 0.587 G + 0.114 B; the variables channel0 to channel2 are R, G and B."


def channels(variable: Variable, axis: int) -> list[Variable]:
    """One variable for each entry along `axis`."""
    array = variable.array
    rest = [other for other in range(array.ndim) if other != axis]
    spacings = {rest.index(at): step for at, step in variable.spacings.items()}
    usual = variable.usual_axes and tuple(variable.usual_axes[at] for at in rest)
    windows = [
        tuple(slice(channel, channel + 1) if at == axis else slice(None) for at in range(array.ndim))
        for channel in range(array.shape[axis])
    ]
    planes = [rearranged(windowed(array, window), rest) for window in windows]
    return [replace(variable, array=plane, usual_axes=usual, spacings=spacings) for plane in planes]


def grey(colours: LazyArray, axis: int) -> LazyArray:
    """The grey 0.299 R + 0.587 G + 0.114 B (the luma of ITU-R BT.601), with the colours along `axis`.

    It is computed from differences to green, so that equal channels give their value exactly.
    """
    dtype = real_dtype(colours.dtype)

    def read(index: Index) -> np.ndarray:
        block = colours.read((*index[:axis], slice(0, 3, 1), *index[axis:]))
        red, green, blue = np.moveaxis(block, axis, 0).astype(dtype)
        return green + 0.299 * (red - green) + 0.114 * (blue - green)

    return LazyArray(colours.shape[:axis] + colours.shape[axis + 1 :], dtype, read)


def colour_variables(name: str, variable: Variable, axis: int, luma: LazyArray | None = None) -> dict[str, Variable]:
    """The grey of an RGB picture under `name`, and its channels, which are read only when named."""
    planes = channels(variable, axis)
    prefix = "" if name == "image" else name
    variables = {f"{prefix}channel{number}": replace(plane, is_secondary=True) for number, plane in enumerate(planes)}
    if luma is None:
        luma = grey(variable.array, axis)
    return {name: replace(planes[0], array=luma), **variables}
