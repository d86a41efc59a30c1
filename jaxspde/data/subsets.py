"""Choosing some of an ensemble's runs and frames."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from . import lazy
from .fields import is_traced

Picks = slice | int | Sequence[int] | Int[np.ndarray, " runs"]

_USAGE = "Index an ensemble as data[runs, frames], with slices, integers or a list of runs"


def picked(key: Any, runs: int, frames: int) -> tuple[slice | list[int], slice]:
    """The runs and the frames that `data[key]` means."""
    keys = key if isinstance(key, tuple) else (key,)
    if len(keys) > 2:
        raise IndexError(f"{_USAGE}. To crop in space, use data.crop(x=(low, high)).")
    of_runs = keys[0] if keys else slice(None)
    of_frames = keys[1] if len(keys) == 2 else slice(None)
    in_time = _as_slice(of_frames, frames, "frame")
    if in_time.step < 0:
        raise ValueError("Times must increase, so frames cannot be taken backwards. Use a positive step.")
    if isinstance(of_runs, slice) or np.ndim(of_runs) != 1:
        return _as_slice(of_runs, runs, "run"), in_time
    listed = [_as_slice(run, runs, "run").start for run in np.asarray(of_runs).tolist()]
    if not listed:
        raise ValueError("The list of runs is empty. Choose at least one.")
    return listed, in_time


def _as_slice(key: Any, size: int, noun: str) -> slice:
    """A slice or an integer as an explicit slice, which picks at least one of `size` runs or frames."""
    if isinstance(key, slice):
        indices = range(size)[key]
        if not indices:
            raise ValueError(f"{key} picks none of the {size} {noun}s. Choose at least one.")
        return lazy.as_slice(indices)
    if not isinstance(key, numbers.Integral) or isinstance(key, bool):
        raise TypeError(f"{_USAGE}, not {key!r}. A field is data.fields[name].")
    if not -size <= int(key) < size:
        raise IndexError(f"There is no {noun} {key}: the data has {size}, counted from 0.")
    start = int(key) % size
    return slice(start, start + 1, 1)


def subset(array: Any, runs: slice | list[int], frames: slice) -> Any:
    """`array[runs, frames]`, as a view."""
    if is_traced(array):
        return array[runs if isinstance(runs, slice) else np.array(runs), frames]
    if isinstance(runs, list):
        parts = [subset(array, slice(run, run + 1), frames) for run in runs]
        return lazy.joined([lazy.as_lazy(part) for part in parts])
    if lazy.in_memory(array):
        return lazy.take(array, (runs, frames))
    all_nodes = [slice(None) for _ in array.shape[2:]]
    return lazy.windowed(lazy.as_lazy(array), (runs, frames, *all_nodes))


def held_out(share: float, runs: int, frames: int) -> tuple[tuple[slice, slice], tuple[slice, slice]]:
    """The (runs, frames) of the training part and of the test part."""
    if not isinstance(share, numbers.Real) or not 0 < share < 1:
        raise ValueError(f"The share to hold out lies between 0 and 1, such as 0.25, not {share!r}.")
    whole = slice(None)
    runs_in_smaller_part = round(min(share, 1 - share) * runs, 9)  # rounded, since (1 − 0.9) × 10 falls short of 1
    if runs_in_smaller_part >= 1:
        cut = runs - round(share * runs)
        return (slice(cut), whole), (slice(cut, None), whole)
    cut = frames - round(share * frames)
    if min(cut, frames - cut) < 2:
        raise ValueError(
            f"Holding out {share:g} of {runs} run(s) of {frames} frames leaves one part without a time step. "
            "Choose a share nearer to 0.5, or record more."
        )
    return (whole, slice(cut)), (whole, slice(cut, None))
