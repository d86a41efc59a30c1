"""NumPy's .npy layout, alone or as a member of an .npz, read without pickle and without trusting its header."""

import math
import struct
import zipfile
from functools import cache
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from .lazy import Index, LazyArray
from .limits import SMALL_BYTES, check_claim, check_memory, format_bytes
from .mapped import mapped_reader


def write_header(file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Write the .npy header of an array in C order, for its data to follow."""
    header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": tuple(map(int, shape))}
    npy_format.write_array_header_1_0(file, header)


def open_npy(path: Path) -> LazyArray:
    """An .npy file as a lazy array, which is mapped on each read. Pickled objects are refused."""
    with path.open("rb") as file:
        shape, fortran_order, dtype = _read_header(file, path.stat().st_size, f"'{path.name}'")
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError(
            f"'{path.name}' holds pickled Python objects, which are unsafe to read. Save plain arrays: a dict with "
            "np.savez(path, **arrays), and runs of unequal length as one file each."
        )
    return LazyArray(shape, dtype, mapped_reader(path, offset, shape, dtype, fortran_order))


def open_member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> LazyArray:
    """A member of an .npz archive as a lazy array.

    A large uncompressed member is mapped in place. Any other is read whole, once, which checks its CRC.
    """
    what = f"'{member.filename}' in '{path.name}'"
    check_claim(member.file_size, path.stat().st_size, what)
    with archive.open(member) as file:
        shape, fortran_order, dtype = _read_header(file, member.file_size, what)
        offset = file.tell()
    if member.compress_type == zipfile.ZIP_STORED and member.file_size > SMALL_BYTES and not dtype.hasobject:
        offset += _data_offset(path, member)
        return LazyArray(shape, dtype, mapped_reader(path, offset, shape, dtype, fortran_order))

    @cache
    def whole() -> np.ndarray:
        check_memory(member.file_size, f"The compressed array {what}", "Save it with np.save or np.savez to stream it.")
        with zipfile.ZipFile(path) as reopened, reopened.open(member) as file:
            return npy_format.read_array(file, allow_pickle=False)

    def read(index: Index) -> np.ndarray:
        return np.asarray(whole()[index])

    return LazyArray(shape, dtype, read)


def _read_header(file: IO[bytes], stored: int, what: str) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, Fortran order and dtype in an .npy header. It must promise no more than the `stored` bytes hold."""
    version = npy_format.read_magic(file)
    read = npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
    shape, fortran_order, dtype = read(file)
    claimed = math.prod(shape) * dtype.itemsize
    present = stored - file.tell()
    if not dtype.hasobject and (claimed > present or min(shape, default=0) < 0):
        raise ValueError(
            f"{what} is truncated or corrupt: its header promises shape {shape}, {format_bytes(claimed)}, but "
            f"{format_bytes(present)} follow. Write or copy it again."
        )
    return shape, fortran_order, dtype


def _data_offset(path: Path, member: zipfile.ZipInfo) -> int:
    """Where a member's bytes start. zipfile does not tell: they follow a local header with two fields of free size."""
    fixed = struct.Struct("<26xHH")
    with path.open("rb") as file:
        file.seek(member.header_offset)
        name_length, extra_length = fixed.unpack(file.read(fixed.size))
    return member.header_offset + fixed.size + name_length + extra_length
