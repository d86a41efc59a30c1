"""Reading memory-mapped arrays without leaving the file resident."""

import mmap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .limits import CHUNK_BYTES


def shared_mapping(array: Any) -> mmap.mmap | None:
    """The memory map behind a view of a memmap, or None if there is none.

    It is also None for a map that is copy-on-write, since dropping its pages would lose edits.
    """
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return None if array.mode == "c" else array.base
        array = array.base
    return None


def copy_out(view: np.ndarray, mapping: mmap.mmap) -> np.ndarray:
    """Copy `view` into memory, giving its pages back as it goes.

    A chunk of a file in another axis order touches pages all over that file, and touched pages count as resident.
    """
    out = np.empty(view.shape, view.dtype)

    def copy(source: np.ndarray, target: np.ndarray) -> None:
        """Copy at once if the source spans at most a chunk of the file, and else by halves along its widest axis."""
        spans = [abs(stride) * (size - 1) for stride, size in zip(source.strides, source.shape, strict=True)]
        if sum(spans) > CHUNK_BYTES:
            axis = int(np.argmax(spans))
            for halves in zip(np.array_split(source, 2, axis), np.array_split(target, 2, axis), strict=True):
                copy(*halves)
            return
        target[...] = source
        if hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)

    copy(view, out)
    return out


def mapped_reader(
    path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, fortran_order: bool = False
) -> Callable[[tuple[slice, ...]], np.ndarray]:
    """A function that reads parts of a raw array, which starts at `offset` in a file.

    Each read maps the file anew, so a thousand files hold no descriptor.
    """

    def read(index: tuple[slice, ...]) -> np.ndarray:
        array = np.memmap(path, dtype, "r", offset, shape, "F" if fortran_order else "C")
        assert isinstance(array.base, mmap.mmap)
        return copy_out(np.asarray(array)[index], array.base)

    return read
