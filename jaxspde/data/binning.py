"""Means over blocks of neighbouring frames and nodes."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..space import AXES, Grid, Open
from . import lazy
from .fields import is_traced, settled
from .limits import CHUNK_BYTES


def checked_factor(axis: str, factor: Any, size: int, fewest: int, notes: list[str]) -> int:
    """The block length `factor` as an int. It must leave at least `fewest` blocks of an axis of `size` points."""
    noun = "frames" if axis == "t" else "nodes"
    if not isinstance(factor, numbers.Integral) or isinstance(factor, bool):
        raise TypeError(f"A bin along {axis} is a whole number of {noun}, such as 2, not {factor!r}.")
    if not 1 <= int(factor) <= size // fewest:
        raise ValueError(
            f"The data has {size} {noun} along {axis}, so a bin takes 1 to {size // fewest}, not {factor}."
        )
    if rest := size % int(factor):
        notes.append(f"The last {rest} of the {size} {noun} along {axis} did not fill a bin, and were dropped.")
    return int(factor)


def block_means(values: Float[Any, "*axes"], factors: Sequence[int]) -> Float[Any, "*axes"]:
    """The mean of the values that are not NaN in each whole block, or NaN if there are none.

    >>> block_means(np.array([1.0, 3.0, np.nan, 4.0, 9.0]), [2])
    array([2., 4.])
    """
    xp = jnp if is_traced(values) else np
    counts = [size // factor for size, factor in zip(values.shape, factors, strict=True)]
    whole = values[tuple(slice(count * factor) for count, factor in zip(counts, factors, strict=True))]
    # Split each axis into (block, place in the block), and average over every second axis.
    blocks = whole.reshape([length for pair in zip(counts, factors, strict=True) for length in pair])
    within = tuple(range(1, blocks.ndim, 2))
    is_known = ~xp.isnan(blocks)
    known = is_known.sum(within)
    total = xp.where(is_known, blocks, 0).sum(within, dtype=np.float64 if xp is np else None)
    return xp.where(known > 0, total / xp.maximum(known, 1), xp.nan)


def binned_array(array: Any, factors: Sequence[int]) -> Any:
    """The block means of [realization, time, *space], with a factor for each axis after the first.

    An array on disk stays there, and is read in pieces of a bounded size however large the blocks are.
    """
    if max(factors) == 1:
        return array
    if is_traced(array):
        return block_means(array, (1, *factors))
    source = lazy.as_lazy(array)
    dtype = lazy.real_dtype(array.dtype)
    counts = [size // factor for size, factor in zip(source.shape[1:], factors, strict=True)]
    shape = (source.shape[0], *counts)

    def read(index: lazy.Index) -> np.ndarray:
        runs, frames, *nodes = (range(size)[picks] for size, picks in zip(shape, index, strict=True))
        space = [_covered(picks, factor) for picks, factor in zip(nodes, factors[1:], strict=True)]
        strides = tuple(slice(None, None, picks.step) for picks in nodes)
        frame_bytes = 8 * factors[0] * math.prod(part.stop - part.start for part in space)
        at_once = max(1, CHUNK_BYTES // frame_bytes) if frames.step == 1 else 1
        out = np.empty(lazy.lengths(index), dtype)
        for row, run in enumerate(runs):
            for first in range(0, len(frames), at_once):
                part = slice(first, first + at_once)
                block = source[(run, _covered(frames[part], factors[0]), *space)]
                means = block_means(block, factors)
                out[row, part] = means[(slice(None), *strides)]
        return out

    return settled(lazy.LazyArray(shape, dtype, read), [array])


def _covered(blocks: range, factor: int) -> slice:
    """The points from the start of the first of these blocks to the end of the last."""
    return slice(blocks[0] * factor, (blocks[-1] + 1) * factor)


def binned_grid(grid: Grid, factors: Sequence[int], notes: list[str]) -> Grid:
    """The grid of the blocks' centres.

    A binned axis becomes open, since its end nodes no longer lie on the walls. A ring of whole blocks stays a ring.
    """
    boundary = list(grid.boundary)
    for axis, factor in enumerate(factors):
        stays_a_ring = grid.periodic[axis] and grid.shape[axis] % factor == 0
        is_open = all(isinstance(end, Open) for end in boundary[axis])
        if factor > 1 and not (stays_a_ring or is_open):
            boundary[axis] = (Open(), Open())
            notes.append(f"The bins along {AXES[axis]} do not end where the domain does, so its boundary is now open.")
    shape = [size // factor for size, factor in zip(grid.shape, factors, strict=True)]
    dx = [step * factor for step, factor in zip(grid.dx, factors, strict=True)]
    origin = [float(line[:factor].mean()) for line, factor in zip(grid.coordinates, factors, strict=True)]
    return Grid(shape, boundary=boundary, dx=dx, origin=origin)
