"""TIFF stacks, through tifffile. Pages are frames, rows are y and columns are x, unless the user says otherwise."""

import logging
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import Index, LazyArray, lengths, rearranged, windowed
from ...data.mapped import mapped_reader
from ..catalog import Catalog, Variable

# tifffile's letters: I and Q are pages of unknown meaning, S and C are colours and channels.
_USUAL_AXES = {"TYX": "tyx", "IYX": "tyx", "QYX": "tyx", "TZYX": "tzyx"}
_MOST_CHANNELS = 16
_BUILT_IN_COMPRESSIONS = (1, 8, 32946, 32773, 34925)  # none, deflate (twice), PackBits, LZMA


def read_tiff(path: Path) -> Catalog:
    tifffile = require("tifffile", "Reading TIFF")
    with _complaints_raised(), tifffile.TiffFile(path) as file:
        stacks = file.series
        pages = [stack[0] for stack in stacks]
        # Frames appended one at a time come back as a series each.
        if len(stacks) > 1 and {(s.axes, s.shape, s.dtype) for s in stacks} == {("YX", pages[0].shape, pages[0].dtype)}:
            shape = (len(pages), *pages[0].shape)
            arrays = {"image": (_paged(file, pages, shape), "IYX")}
        else:
            names = ["image"] if len(stacks) == 1 else [f"series{number}" for number in range(len(stacks))]
            arrays = {name: (_array(path, file, stack), stack.axes) for name, stack in zip(names, stacks, strict=True)}
        attrs = _calibration(file)
    variables: dict[str, Variable] = {}
    for name, (array, letters) in arrays.items():
        variables |= _channels(name, array, letters)
    return Catalog(f"'{path.name}'", "TIFF", variables, attrs)


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and goes on with those that it found."""
    complaints: list[str] = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    try:
        yield
    finally:
        logger.removeFilter(intercept)
    if complaints:
        raise EOFError(complaints[0])


def _array(path: Path, file: Any, stack: Any) -> LazyArray:
    if stack.dataoffset is None:
        return _paged(file, list(stack), stack.shape)
    if stack.dataoffset + stack.nbytes > path.stat().st_size:
        raise EOFError("it is shorter than its images")
    dtype = stack.dtype.newbyteorder(file.byteorder)
    return LazyArray(stack.shape, dtype, mapped_reader(path, stack.dataoffset, stack.shape, dtype))


def _paged(file: Any, pages: list[Any], shape: tuple[int, ...]) -> LazyArray:
    """Decode only the pages that are asked for."""
    if any(p is None or max(np.add(p.dataoffsets, p.databytecounts)) > file.filehandle.size for p in pages):
        raise EOFError("some of its pages are absent")
    if pages[0].compression not in _BUILT_IN_COMPRESSIONS:
        require("imagecodecs", "Reading a TIFF with this compression")
    outer = next(axes for axes in range(len(shape) + 1) if math.prod(shape[:axes]) == len(pages))
    numbers = np.arange(len(pages)).reshape(shape[:outer])
    dtype, lock = pages[0].dtype, threading.Lock()

    def read(index: Index) -> np.ndarray:
        with lock:
            file.filehandle.open()
            try:
                wanted = np.ravel(numbers[index[:outer]])
                images = [pages[number].asarray().reshape(shape[outer:])[index[outer:]].copy() for number in wanted]
            finally:
                file.filehandle.close()
        return np.reshape(images, lengths(index))

    return LazyArray(shape, dtype, read)


def _channels(name: str, array: LazyArray, letters: str) -> dict[str, Variable]:
    """One variable for each colour or channel."""
    at = max(letters.find("S"), letters.find("C"))
    if at < 0 or array.ndim < 4 or array.shape[at] > _MOST_CHANNELS:
        usual = _USUAL_AXES.get(letters)
        return {name: Variable(array, usual_axes=tuple(usual) if usual else None)}
    variables: dict[str, Variable] = {}
    rest = [axis for axis in range(array.ndim) if axis != at]
    for channel in range(array.shape[at]):
        window = tuple(slice(channel, channel + 1) if axis == at else slice(None) for axis in range(array.ndim))
        label = f"{'' if name == 'image' else name}channel{channel}"
        variables |= _channels(label, rearranged(windowed(array, window), rest), letters[:at] + letters[at + 1 :])
    return variables


def _calibration(file: Any) -> dict[str, float]:
    """ImageJ's frame interval and pixel size. The resolution of any other TIFF is for printers."""
    imagej = file.imagej_metadata or {}
    steps = {"dt": imagej.get("finterval")}
    if imagej.get("unit", "pixel") not in ("pixel", "pixels"):
        across, down = file.pages.first.resolution
        steps |= {"dx": 1 / across, "dy": 1 / down, "dz": imagej.get("spacing")}
    return {name: step for name, step in steps.items() if step}
