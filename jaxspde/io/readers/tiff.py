"""TIFF stacks, through tifffile. Pages are frames, rows are y and columns are x, unless the user says otherwise."""

import logging
import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import Index, LazyArray, lengths, windowed
from ...data.limits import check_memory
from ...data.mapped import mapped_reader
from ..catalog import Catalog, Variable
from ..request import Request
from ..values import decoded
from .colour import GREY_NOTE, channels, colour_variables
from .tiff_calibration import Calibration, calibration_of
from .tiff_shades import has_palette, inversion, palette_colours

# tifffile's letters: I and Q are pages of unknown meaning, S and C are colours and channels.
_USUAL_AXES = {"YX": "yx", "TYX": "tyx", "IYX": "tyx", "QYX": "tyx", "TZYX": "tzyx"}
_MOST_CHANNELS = 16
_BUILT_IN_COMPRESSIONS = (1, 8, 32946, 32773, 34925)  # none, deflate (twice), PackBits, LZMA
_COLOUR = (2, 6)  # the photometric codes of RGB and YCbCr


def read_tiff(path: Path, request: Request) -> Catalog:
    """The catalog of a TIFF: a variable for each series and channel, with the calibration that the file states."""
    tifffile = require("tifffile", "Reading TIFF")
    catalog = Catalog(f"'{path.name}'", "TIFF", {})
    with _complaints_raised(), tifffile.TiffFile(path) as file:
        stacks = file.series
        if not stacks:
            raise EOFError("it holds no image")
        stored = _stored_stacks(path, stacks)
        for number, (array, letters, pages) in enumerate(stored):
            name = "image" if len(stored) == 1 else f"series{number}"
            page = stacks[number].keyframe
            known = calibration_of(file, page, number, catalog.notes)
            is_colour = page.photometric in _COLOUR
            if has_palette(file, page, catalog.notes):
                catalog.variables[f"{name}_indices"] = replace(_variable(array, letters, known), is_secondary=True)
                array = _in_colour(list(pages), array.shape)
                letters += "S"
                is_colour = True
            known.function = known.function or inversion(file, page, catalog.notes)
            variable = _variable(array, letters, known)
            catalog.variables |= _fields(name, variable, letters, is_colour, request, catalog.notes)
            is_asked_for = any(re.match(rf"{name}(?!\d)", entry.name) for entry in request.variables)
            if known.times and (len(stored) == 1 or is_asked_for):
                catalog.variables.setdefault("time", known.times)
            catalog.interval = catalog.interval or known.interval
        spread_pages = [page for stack in stacks if stack.is_multifile for page in stack if page is not None]
        files = {Path(page.parent.filehandle.path) for page in spread_pages}
    return replace(catalog, linked=frozenset(files - {path.resolve()}))


def _stored_stacks(path: Path, stacks: list[Any]) -> list[tuple[LazyArray, str, Any]]:
    """The array, the letters of the axes and the pages of each of tifffile's series.

    Frames that were appended one at a time come back as a series each, and are joined into one stack.
    """
    first = stacks[0]
    layouts = {(stack.axes, stack.shape, stack.dtype) for stack in stacks}
    if len(stacks) > 1 and len(layouts) == 1 and first.axes in ("YX", "YXS"):
        pages = [stack[0] for stack in stacks]
        array = _paged(pages, (len(pages), *first.shape))
        return [(array, "I" + first.axes, pages)]
    return [(_array(path, stack), stack.axes, stack) for stack in stacks]


def _usual_axes(letters: str) -> tuple[str, ...] | None:
    """The roles that axes with these letters have by custom, or None if there is no custom."""
    return tuple(_USUAL_AXES[letters]) if letters in _USUAL_AXES else None


def _variable(array: LazyArray, letters: str, known: Calibration) -> Variable:
    """A stack with its calibration. Bands that each have a scale of their own are decoded here, one by one."""
    spacings = {letters.index(letter): step for letter, step in known.spacings.items() if letter in letters}
    usual = _usual_axes(letters)
    if not known.bands:
        return Variable(array, None, known.attrs, usual_axes=usual, spacings=spacings, calibration=known.function)
    at = letters.index("S")

    def read(index: Index) -> np.ndarray:
        blocks = []
        for band in range(len(known.bands))[index[at]]:
            own = windowed(array, (*index[:at], slice(band, band + 1), *index[at + 1 :]))
            values = decoded(Variable(own, attrs=known.attrs | known.bands[band]))
            blocks.append(np.asarray(values, np.float64))
        return np.concatenate(blocks, at)

    return Variable(LazyArray(array.shape, np.dtype(np.float64), read), usual_axes=usual, spacings=spacings)


def _in_colour(pages: list[Any], shape: tuple[int, ...]) -> LazyArray:
    """The colours that the indices of these pages stand for, along a new last axis."""
    return replace(_paged(pages, (*shape, 3), palette_colours), dtype=np.dtype(np.uint8))


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """Raise the errors that tifffile only logs, such as a broken chain of pages."""
    complaints: list[str] = []
    thread = threading.get_ident()

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread != thread:
            return True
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


def _array(path: Path, stack: Any) -> LazyArray:
    """A series as a lazy array: mapped in place if it is stored in one raw piece, and else decoded page by page."""
    if stack.is_multifile or stack.dataoffset is None:
        return _paged(list(stack), stack.shape)
    if stack.dataoffset + stack.nbytes > path.stat().st_size:
        raise EOFError("it is shorter than its images")
    dtype = stack.dtype.newbyteorder(stack.parent.byteorder)
    return LazyArray(stack.shape, dtype, mapped_reader(path, stack.dataoffset, stack.shape, dtype))


def _paged(
    pages: list[Any], shape: tuple[int, ...], pixels: Callable[[Any], np.ndarray] = methodcaller("asarray")
) -> LazyArray:
    """An array that decodes only the pages that are asked for, each by `pixels(page)`."""
    for page in pages:
        if page is None or max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size:
            raise EOFError("some of its pages are absent")
    if pages[0].compression not in _BUILT_IN_COMPRESSIONS:
        require("imagecodecs", "Reading a TIFF with this compression")
    # The first `outer` axes count the pages, and the rest lie within a page.
    outer = next(axes for axes in range(len(shape) + 1) if math.prod(shape[:axes]) == len(pages))
    numbers = np.arange(len(pages)).reshape(shape[:outer])
    dtype = pages[0].dtype
    lock = threading.Lock()
    check_memory(2 * pages[0].nbytes, f"A page of '{pages[0].parent.filename}'", "Crop or bin it.")

    def decode(page: Any, window: Index) -> np.ndarray:
        page.parent.filehandle.open()
        try:
            return pixels(page).reshape(shape[outer:])[window].copy()
        finally:
            page.parent.filehandle.close()

    def read(index: Index) -> np.ndarray:
        with lock:
            images = [decode(pages[number], index[outer:]) for number in np.ravel(numbers[index[:outer]])]
        return np.reshape(images, lengths(index))

    return LazyArray(shape, dtype, read)


def _fields(
    name: str, variable: Variable, letters: str, is_colour: bool, request: Request, notes: list[str]
) -> dict[str, Variable]:
    """A stack's variables by name: one for each channel, and for colour its grey as well.

    The stack stays whole if it has no channels or over `_MOST_CHANNELS`, or if they may be frames and the user asked
    for no channel.
    """
    at = letters.find("C") if "C" in letters else letters.find("S")
    is_colour = is_colour and at == letters.find("S")
    # Programs store a short stack of frames as the planes or channels of one picture, unless they are told otherwise.
    may_be_stack = len(letters) == 3 and not (is_colour and (at == 2 or not request.axes))
    is_asked_for = any(entry.name.lower().startswith("channel") for entry in request.variables)
    if at < 0 or variable.shape[at] > _MOST_CHANNELS or (may_be_stack and not is_asked_for):
        return {name: replace(variable, usual_axes=_usual_axes(letters))}
    rest = letters[:at] + letters[at + 1 :]
    if is_colour:
        if GREY_NOTE not in notes:
            notes.append(GREY_NOTE)
        parts = colour_variables(name, variable, at)
    else:
        parts = {f"{name.removeprefix('image')}channel{n}": part for n, part in enumerate(channels(variable, at))}
    fields = {}
    for label, part in parts.items():  # a channel may itself be in colour
        fields.update(_fields(label, part, rest, "S" in rest, request, notes))
    return fields
