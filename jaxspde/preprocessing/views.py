"""The sample in which faults are sought, and views of an ensemble that read nothing until they are asked."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..data import Ensemble, lazy

Frames = Float[np.ndarray, "runs frames *space"]
Ends = Float[np.ndarray, "2 runs frames *space"]  # the first frames of some runs, and their last
Change = Callable[[Frames, slice, slice], Frames]

_SAMPLE_VALUES = 2**19  # in the sample of one field
_LEAST_FRAMES = 16  # at each end, for which the sample of large frames may grow
_MOST_VALUES = 2**23  # and how far it may grow


def evolving(data: Ensemble) -> list[str]:
    """The names of the fields that get an equation, which are all but the known inputs."""
    return [name for name in data.fields if name not in data.inputs]


def ends(data: Ensemble) -> dict[str, Ends]:
    """The first and the last frames of a few runs. The two stretches overlap only in a very short recording."""
    pair = 2 * data.grid.size  # the values in one frame from each end
    affordable = max(_SAMPLE_VALUES // pair, min(_LEAST_FRAMES, _MOST_VALUES // pair))
    length = min(affordable, data.frames // 2)
    length = min(max(length, 4), data.frames)
    run_count = max(_SAMPLE_VALUES // (length * pair), 1)
    runs = slice(0, None, math.ceil(data.realizations / run_count))
    first = data.read(runs, slice(0, length))
    last = data.read(runs, slice(-length, None))
    return {name: np.stack([first[name], last[name]]) for name in evolving(data)}


def in_turn(data: Ensemble, before: int = 0) -> Iterator[tuple[slice, slice, dict[str, Frames]]]:
    """All the data in chunks, as (runs, frames, fields). Each chunk starts up to `before` frames early."""
    for runs, frames in lazy.chunks((data.realizations, data.frames, *data.grid.shape)):
        frames = slice(max(frames.start - before, 0), frames.stop)
        yield runs, frames, data.read(runs, frames)


def only_frames(data: Ensemble, kept: Int[np.ndarray, " frames"]) -> Ensemble:
    """The data with these frames alone."""

    def thinned(array: Any) -> lazy.LazyArray:
        return lazy.reordered(lazy.as_lazy(array), kept, 1)

    fields = tuple(thinned(array) for array in data.fields.values())
    part = data.tree_unflatten(data._header, (fields, data.grid, data.times[kept]))
    return part._with_readings(data._readings and data._readings.mapped(thinned))


def mapped(data: Ensemble, name: str, change: Change, margin: int = 0) -> Ensemble:
    """A lazy view of the data with `change(values, runs, frames)` applied to one field.

    `change` gets whole frames, and `margin` more on each side of those that are read. If the field was interpolated
    from sensors, a reading becomes a gap where the change makes one of the sensor's nearest node.
    """
    before = data.fields[name]
    after = _changed(before, change, margin)

    def without_lost(readings: Frames, runs: slice, frames: slice) -> Frames:
        lost = np.isnan(after[runs, frames]) & ~np.isnan(lazy.take(before, (runs, frames)))
        return np.where(_at_sensors(lost, data), np.nan, readings)

    return _replaced(data, name, after, without_lost)


def divided(data: Ensemble, name: str, gain: Frames) -> Ensemble:
    """A lazy view of the data with one field divided by `gain`, which broadcasts to it.

    Each sensor's reading is divided by the gain at its nearest node.
    """
    gain = np.broadcast_to(gain, (data.realizations, data.frames, *data.grid.shape))

    def at_sensors(readings: Frames, runs: slice, frames: slice) -> Frames:
        return readings / _at_sensors(gain[runs, frames], data)

    after = _changed(data.fields[name], lambda u, runs, frames: u / gain[runs, frames])
    return _replaced(data, name, after, at_sensors)


def _at_sensors(
    values: Shaped[np.ndarray, "runs frames *space"], data: Ensemble
) -> Shaped[np.ndarray, "runs frames sensors"]:
    """The values at the node that is nearest to each of the data's sensors."""
    assert data._readings is not None
    axes = zip(data._readings.positions.T, data.grid.coordinates, data.grid.dx, strict=True)
    nearest = [np.rint((x - float(nodes[0])) / dx).astype(int) for x, nodes, dx in axes]
    flat_nodes = np.ravel_multi_index(nearest, data.grid.shape, mode="clip")
    return values.reshape(*values.shape[:2], -1)[:, :, flat_nodes]


def _replaced(data: Ensemble, name: str, array: lazy.LazyArray, at_sensors: Change) -> Ensemble:
    """The data with another array for one field, and `at_sensors` applied to that field's readings, if any."""
    fields = tuple({**data.fields, name: array}.values())
    rebuilt = data.tree_unflatten(data._header, (fields, data.grid, data.times))
    readings = data._readings
    if readings is None:
        return rebuilt
    values = {**readings.values, name: _changed(readings.values[name], at_sensors)}
    return rebuilt._with_readings(replace(readings, values=values))


def _changed(array: Any, change: Change, margin: int = 0) -> lazy.LazyArray:
    """A view of `array` [run, frame, ...] that applies `change` to the whole frames that are read."""
    dtype = lazy.real_dtype(array.dtype)

    def read(index: lazy.Index) -> np.ndarray:
        wanted = range(array.shape[1])[index[1]]
        span = slice(max(wanted[0] - margin, 0), wanted[-1] + 1 + margin, 1)
        runs = index[0]
        stored = np.asarray(lazy.take(array, (runs, span)), dtype)
        values = change(stored, runs, span)
        within_span = slice(wanted[0] - span.start, wanted[-1] + 1 - span.start, wanted.step)
        return values[:, within_span, *index[2:]].astype(dtype)

    return lazy.LazyArray(tuple(array.shape), dtype, read)
