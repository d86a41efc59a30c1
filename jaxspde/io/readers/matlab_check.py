"""A guard for SciPy's MATLAB v5 reader, which ends the process on a damaged type code where it should raise."""

import os
import struct
import zlib
from pathlib import Path
from typing import IO

_HEADER_BYTES = 128
_MATRIX = 14
_COMPRESSED = 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR_AND_NUMERIC_CLASSES = range(4, 16)
_SPARSE_CLASS = 5
_COMPLEX_FLAG = 0x800
_PIECE_BYTES = 2**16


def check_elements(path: Path) -> int:
    """Raise unless the file's elements nest properly, have known types and pass their checksums.

    Returns the size of the compressed ones, once inflated.
    """
    inflated: list[int] = []
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        if order:  # otherwise it is version 4 or no MATLAB file, and SciPy says which
            _types_until(file, path.stat().st_size, order, inflated)
    return sum(inflated)


def _types_until(file: IO[bytes], end: int, order: str, inflated: list[int]) -> list[int]:
    """Check each element from the file's position up to `end`, and return their type codes.

    `order` is the byte order. The inflated size of each compressed element is appended to `inflated`.
    """
    types = []
    while file.tell() < end:
        kind, size = struct.unpack(order + "II", file.read(8))
        if kind >> 16:  # a small element keeps its size and its data inside the tag
            kind &= 0xFFFF
            size = 0
        stop = file.tell() + size
        if stop > end:
            raise EOFError("an element runs past its end")
        if kind == _COMPRESSED:
            inflated.append(_inflated_bytes(file, stop))
        elif kind == _MATRIX and size:
            _check_matrix(file, stop, order, inflated)
        elif kind not in _PLAIN_TYPES | {_MATRIX}:
            raise OSError(f"an element has the unknown type {kind}")
        padding = 0 if kind == _COMPRESSED else -size % 8
        file.seek(stop + padding)
        types.append(kind)
    return types


def _check_matrix(file: IO[bytes], end: int, order: str, inflated: list[int]) -> None:
    """Check the elements inside an array, and raise if one of numbers or characters lacks any of its parts."""
    flags, shape_kind, shape_bytes = struct.unpack(order + "8xI4xII", file.read(24))
    file.seek(-8, os.SEEK_CUR)
    types = _types_until(file, end, order, inflated)
    array_class = flags & 0xFF
    parts = 3  # its shape, its name and its values
    if array_class == _SPARSE_CLASS:
        parts += 2  # the index vectors
    if flags & _COMPLEX_FLAG:
        parts += 1  # the imaginary part
    has_shape = (shape_kind >> 16 or shape_bytes) >= 4  # a small element keeps its size beside its type
    is_whole = has_shape and len(types) >= parts and _PLAIN_TYPES.issuperset(types)
    if array_class in _CHAR_AND_NUMERIC_CLASSES and not is_whole:
        raise OSError("an array lacks some of its parts")


def _inflated_bytes(file: IO[bytes], end: int) -> int:
    """The inflated size of the compressed element that ends at `end`, which is unpacked a piece at a time."""
    stream = zlib.decompressobj()
    pieces = (file.read(min(_PIECE_BYTES, end - start)) for start in range(file.tell(), end, _PIECE_BYTES))
    size = sum(len(stream.decompress(piece)) for piece in pieces)
    if not stream.eof:
        raise EOFError("a compressed array ends early")
    return size
