"""Arrays that are read a chunk at a time, and views of them that copy nothing until then."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .limits import CHUNK_BYTES, check_memory
from .mapped import copy_out, shared_mapping

Index = tuple[slice, ...]

# One lock for all arrays, since the state that netCDF4 and its like share between threads is the whole library's.
LIBRARY_LOCK = threading.RLock()
# These guard their own reads. dask must not be locked: its worker threads may read our arrays in turn.
_THREAD_SAFE = ("dask", "h5py", "zarr")


@dataclass(frozen=True, eq=False, repr=False)
class LazyArray:
    """An array that reads only what is indexed. `read` gets one ascending, non-empty slice for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[()], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        # Read every axis as an ascending slice, then flip those that descend and drop those indexed by an integer.
        picked = [range(size)[k] for size, k in zip(self.shape, self._for_each_axis(key), strict=True)]
        ranges = [p if isinstance(p, range) else range(p, p + 1) for p in picked]
        shape = tuple(map(len, ranges))
        if 0 in shape:
            block = np.empty(shape, self.dtype)
        else:
            needed = math.prod(shape) * self.dtype.itemsize
            if needed > CHUNK_BYTES:
                check_memory(needed, f"Reading an array of shape {shape}", "Read a few runs or frames at a time.")
            ascending = tuple(as_slice(r if r.step > 0 else r[::-1]) for r in ranges)
            flips = tuple(slice(None, None, 1 if r.step > 0 else -1) for r in ranges)
            block = self.read(ascending)[flips]
        drops = tuple(slice(None) if isinstance(p, range) else 0 for p in picked)
        return block[drops]

    def _for_each_axis(self, key: Any) -> tuple[Any, ...]:
        """The key as one integer or slice for each axis. Whole slices stand for `...` and for the axes left out."""
        key = key if isinstance(key, tuple) else (key,)
        if not all(k is Ellipsis or isinstance(k, slice | int | np.integer) for k in key):
            raise TypeError("A lazy array takes integers and slices. Slice it first, or read it all with np.asarray.")
        at = key.index(Ellipsis) if Ellipsis in key else len(key)
        before, after = key[:at], key[at + 1 :]
        left_out = self.ndim - len(before) - len(after)
        if left_out < 0:
            raise IndexError(f"Too many indices for an array of shape {self.shape}.")
        return before + (slice(None),) * left_out + after


def as_slice(indices: range) -> slice:
    """The slice that picks the non-empty `indices`."""
    stop = indices[-1] + (1 if indices.step > 0 else -1)
    return slice(indices[0], stop if stop >= 0 else None, indices.step)


def lengths(index: Index) -> tuple[int, ...]:
    """The shape of the block that `index` picks. Its slices must be explicit, as those of `LazyArray.read` are."""
    return tuple(len(range(s.start, s.stop, s.step)) for s in index)


def real_dtype(dtype: Any) -> np.dtype:
    """float32 if that holds every value of `dtype` (or of its real part), else float64."""
    dtype = np.dtype(dtype)
    most_bytes = {"f": 4, "c": 8}.get(dtype.kind, 2)  # float32 holds integers of up to 2 bytes exactly
    return np.dtype(np.float32 if dtype.itemsize <= most_bytes else np.float64)


def nbytes(array: Any) -> int:
    """The size of `array` once read as floats."""
    return math.prod(array.shape) * real_dtype(array.dtype).itemsize


def in_memory(array: Any) -> bool:
    """Whether `array` is a NumPy or JAX array, and no view of a shared memory map."""
    return isinstance(array, np.ndarray | jax.Array) and shared_mapping(array) is None


def take(array: Any, index: Index) -> np.ndarray:
    """`array[index]` as a NumPy array with NaN where it is masked: a view, when `array` is in host memory."""
    if isinstance(array, jax.Array):
        if array.is_fully_addressable and [device.platform for device in array.devices()] == ["cpu"]:
            return np.asarray(array)[index]
        # Slicing must run now even inside a trace, and must not round float64 when JAX is in float32.
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return np.asarray(array[index])
    block = array[index]
    if isinstance(block, np.ma.MaskedArray):
        nan = real_dtype(block.dtype).type("nan")
        return np.where(np.ma.getmaskarray(block), nan, block.data)
    mapping = shared_mapping(block)
    return np.asarray(block) if mapping is None else copy_out(np.asarray(block), mapping)


def as_lazy(array: Any) -> LazyArray:
    """A `LazyArray` over anything that has a shape and a dtype, and can be sliced along its first two axes."""
    if isinstance(array, LazyArray):
        return array

    def read(index: Index) -> np.ndarray:
        leading, trailing = index[:2], index[2:]
        as_taken = (slice(None),) * len(leading)
        return take(array, leading)[as_taken + trailing]

    return LazyArray(tuple(array.shape), np.dtype(array.dtype), read)


def thread_safe(array: Any) -> Any:
    """`array` if threads may share it, and else a view that lets in one at a time and asks for its shape only once."""
    if isinstance(array, np.ndarray | np.generic | jax.Array | LazyArray):
        return array
    if type(array).__module__.partition(".")[0] in _THREAD_SAFE:
        return array
    view = as_lazy(array)

    def read(index: Index) -> np.ndarray:
        with LIBRARY_LOCK:
            return np.array(view.read(index))  # a copy, in case the source fills the same buffer again

    return LazyArray(view.shape, view.dtype, read)


def _frames_in_chunk(shape: tuple[int, ...]) -> int:
    """How many frames of [realization, time, *space] fit in a chunk as float64, and at least one."""
    return max(1, CHUNK_BYTES // (8 * math.prod(shape[2:])))


def chunks(shape: tuple[int, ...]) -> Iterator[Index]:
    """Cut [realization, time, ...] into chunks of a bounded size, in storage order."""
    frames = _frames_in_chunk(shape)
    runs = max(1, frames // shape[1])
    for run in range(0, shape[0], runs):
        for frame in range(0, shape[1], frames):
            yield slice(run, run + runs), slice(frame, frame + frames)


def sample(array: Any) -> np.ndarray:
    """A few frames [frame, *space], spread evenly over the runs and times of [realization, time, *space]."""
    budget = _frames_in_chunk(array.shape)
    frames = min(array.shape[1], 8, budget)
    runs = min(array.shape[0], 3, budget // frames)
    block = take(array, (_strided(array.shape[0], runs), _strided(array.shape[1], frames)))
    return block.reshape(-1, *block.shape[2:])


def _strided(size: int, count: int) -> slice:
    """The slice that picks `count` of `size` entries from the first on, at the longest step that fits."""
    step = max(1, (size - 1) // max(1, count - 1))
    return slice(0, count * step, step)


def transformed(array: LazyArray, function: Callable[[np.ndarray], np.ndarray], dtype: Any) -> LazyArray:
    """A lazy view of `function(array)`, of this `dtype`. The function must act on each value alone."""
    return LazyArray(array.shape, np.dtype(dtype), lambda index: np.asarray(function(array.read(index)), dtype))


def windowed(array: LazyArray, window: Index) -> LazyArray:
    """`array[window]`, which may crop or flip any axis."""
    kept = [range(size)[s] for size, s in zip(array.shape, window, strict=True)]

    def read(index: Index) -> np.ndarray:
        return array[tuple(as_slice(indices[s]) for indices, s in zip(kept, index, strict=True))]

    return LazyArray(tuple(map(len, kept)), array.dtype, read)


def reordered(array: LazyArray, order: np.ndarray, axis: int) -> LazyArray:
    """A lazy view of `np.take(array, order, axis)`, for an array [realization, time, *space]."""

    def read(index: Index) -> np.ndarray:
        wanted = order[index[axis]]
        # Frames that lie far apart are read apart; nodes are read together, since a frame fits in memory.
        if axis < 2:
            jumps = np.flatnonzero(np.abs(np.diff(wanted)) > 1) + 1
            stretches = np.split(wanted, jumps)
        else:
            stretches = [wanted]
        blocks = []
        for stretch in stretches:
            span = slice(int(stretch.min()), int(stretch.max()) + 1, 1)
            block = array.read((*index[:axis], span, *index[axis + 1 :]))
            blocks.append(block.take(stretch - span.start, axis))
        return np.concatenate(blocks, axis)

    return LazyArray((*array.shape[:axis], len(order), *array.shape[axis + 1 :]), array.dtype, read)


def by_frame(shape: tuple[int, ...], dtype: Any, frames: Callable[[range], Iterable[Any]]) -> LazyArray:
    """An array whose entries along its first axis are decoded one at a time, by `frames(numbers)`."""

    def read(index: Index) -> np.ndarray:
        out = np.empty(lengths(index), dtype)
        numbers = range(shape[0])[index[0]]
        for row, frame in zip(range(len(out)), frames(numbers), strict=True):
            out[row] = frame[index[1:]]
        return out

    return LazyArray(shape, np.dtype(dtype), read)


def rearranged(array: LazyArray, order: Sequence[int | None]) -> LazyArray:
    """A lazy view with its axes transposed, added or dropped.

    Axis k of the result is axis `order[k]` of `array`, or a new one if that is None. Axes left out must have length 1.
    """
    used = [axis for axis in order if axis is not None]
    dropped = [axis for axis in range(array.ndim) if axis not in used]

    def read(index: Index) -> np.ndarray:
        by_axis = dict(zip(order, index, strict=True))
        block = array.read(tuple(by_axis.get(axis, slice(0, 1, 1)) for axis in range(array.ndim)))
        return block.transpose(used + dropped).reshape(lengths(index))

    shape = tuple(1 if axis is None else array.shape[axis] for axis in order)
    return LazyArray(shape, array.dtype, read)


def broadcast(array: LazyArray, shape: tuple[int, ...]) -> LazyArray:
    """A lazy view of `np.broadcast_to(array, shape)`."""
    new_axes = [None] * (len(shape) - array.ndim)
    padded = rearranged(array, [*new_axes, *range(array.ndim)])

    def read(index: Index) -> np.ndarray:
        own = tuple(s if size > 1 else slice(0, 1, 1) for s, size in zip(index, padded.shape, strict=True))
        return np.broadcast_to(padded.read(own), lengths(index))

    return LazyArray(shape, array.dtype, read)


def masked(array: LazyArray, mask: np.ndarray) -> LazyArray:
    """`array` with NaN where `mask`, of the same shape, is true."""
    dtype = real_dtype(array.dtype)

    def read(index: Index) -> np.ndarray:
        return np.where(mask[index], np.nan, np.asarray(array.read(index), dtype))

    return LazyArray(array.shape, dtype, read)


def joined(parts: Sequence[LazyArray]) -> LazyArray:
    """Arrays [realization, time, *space] one after another, the shorter ones padded in time with NaN."""
    starts = np.cumsum([0] + [len(part) for part in parts])
    frames = max(part.shape[1] for part in parts)
    shape = (int(starts[-1]), frames, *parts[0].shape[2:])
    dtype = np.result_type(*{p.dtype if p.dtype.kind == "c" else real_dtype(p.dtype) for p in parts})

    def read(index: Index) -> np.ndarray:
        runs = np.arange(shape[0])[index[0]]
        owners = np.searchsorted(starts, runs, side="right") - 1
        out = np.full(lengths(index), np.nan, dtype)
        for owner in np.unique(owners):
            rows = np.flatnonzero(owners == owner)
            first, last = runs[rows[[0, -1]]] - starts[owner]
            block = parts[owner][(slice(first, last + 1, index[0].step), *index[1:])]
            out[rows, : block.shape[1]] = block
        return out

    return LazyArray(shape, dtype, read)
