"""The bounded sample of a recording that the likelihood is fitted to.

Frames, and then pixels, are averaged in blocks for as long as the field hardly changes across a block. A linear
equation holds for such means as it does for the field. What is still too large is cut down to some runs, some
stretches of time and the middle of the view.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data import Ensemble, lazy
from ...space import Grid
from ...statespace.clock import clock_of
from ...statespace.drift import Sums
from ...statespace.family import Family
from ...statespace.gaps import filled
from ...statespace.mesh import Mesh, grid_between, to_nodes
from ...statespace.records import film_of, noisiness_of, sensor_arrays, sensor_record, substeps_for

_DENSE_WORK = 2**19  # frames times the square of the state's size, for frames that can be averaged
_DENSE_FRAMES = (256, 512)
_STRETCHES = 8
_FILM_VALUES = 2**16
_FILM_FRAMES = (16, 256)
_SMOOTH = 0.1  # of the field's variance: how much more it may differ over two blocks than over one
_PROBED_VALUES = 2**20


class Sample(NamedTuple):
    """Part of a recording, in stretches of equal length.

    Attributes:
        values: By field, [stretches, frames, sensors] or [stretches, frames, *space].
        times: The time of each frame.
        positions: Those of the sensors, if the dense filter is to read them.
        grid: The nodes of the values, or for sensors those of the recording.
        share: How much of the recording is in it.
        raw: If the values are means of blocks, a sample of like size that is not averaged, which shows the noise.
    """

    values: dict[str, Float[np.ndarray, "stretches frames *space"]]
    times: Float[np.ndarray, "stretches frames"]
    positions: Float[np.ndarray, "sensors axes"] | None
    grid: Grid
    share: float
    raw: "Sample | None" = None


def block_means(values: np.ndarray, blocks: Sequence[int]) -> np.ndarray:
    """The means over blocks of these sizes along the last axes, of the values that are there. A remainder is dropped."""
    known = np.isfinite(values)
    sums = np.stack([np.where(known, values, 0), known], dtype=float)
    for axis, size in enumerate(blocks, start=sums.ndim - len(blocks)):
        if size > 1:
            count = sums.shape[axis] // size
            whole = sums.take(range(count * size), axis)
            sums = whole.reshape(*sums.shape[:axis], count, size, *sums.shape[axis + 1 :]).sum(axis + 1)
    return np.where(2 * sums[1] > math.prod(blocks), sums[0] / sums[1].clip(1), np.nan)


def _is_smooth(values: Sequence[np.ndarray], axis: int, block: int) -> bool:
    """Whether every field changes little over a block along this axis, by its variogram, in which noise cancels."""

    def variogram(u: np.ndarray, lag: int) -> float:
        along = np.moveaxis(u, axis, 0)
        squares = (along[lag:] - along[:-lag]) ** 2
        return float(np.nanmean(squares) / 2) if np.isfinite(squares).any() else np.inf

    for u in values:
        if u.shape[axis] <= 2 * block:
            return False
        moving = np.nanvar(u - np.nanmean(u, axis, keepdims=True)) - variogram(u, 1)
        if not variogram(u, 2 * block) - variogram(u, block) < _SMOOTH * moving:
            return False
    return True


def _time_block(arrays: Sequence, times: np.ndarray, wanted: int) -> int:
    """The most frames that may be averaged, up to the number `wanted`. Uneven frames are not averaged."""
    steps, size = np.diff(times), math.prod(arrays[0].shape[2:])
    if wanted < 2 or np.mean(abs(steps / np.median(steps) - 1) > 0.5) * wanted > 1:
        return 1
    frames = slice(max(_PROBED_VALUES // size, 8 * wanted))
    thinned = [slice(None, None, math.ceil(n / 32)) for n in arrays[0].shape[2:]]
    probed = [np.asarray(lazy.take(array, (slice(1), frames, *thinned)), float) for array in arrays]
    while wanted > 1 and not _is_smooth(probed, 1, wanted):
        wanted = min(wanted - 1, round(wanted / 1.4))
    return wanted


def _read(array: object, run: int, first: int, frames: int, blocks: Sequence[int], view: Sequence[slice]) -> np.ndarray:
    """The block means of one stretch, read a few blocks at a time."""
    size = blocks[0] * math.prod(part.stop - part.start for part in view)
    step = blocks[0] * max(_PROBED_VALUES // size, 1)
    parts = []
    for start in range(first, first + frames * blocks[0], step):
        span = slice(start, min(start + step, first + frames * blocks[0]))
        parts.append(block_means(np.asarray(lazy.take(array, (slice(run, run + 1), span, *view)), float)[0], blocks))
    return np.concatenate(parts)


def _stretches(
    arrays: dict,
    times: np.ndarray,
    starts: Sequence[tuple[int, int]],
    frames: int,
    blocks: Sequence[int],
    view: Sequence[slice],
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The values and the times of the stretches that start at these runs and frames."""
    values = {
        name: np.stack([_read(array, run, first, frames, blocks, view) for run, first in starts])
        for name, array in arrays.items()
    }
    return values, np.stack([block_means(times[first : first + frames * blocks[0]], blocks[:1]) for _, first in starts])


def _spread(count: int, most: int) -> list[int]:
    """Up to `most` of the indices below `count`, evenly."""
    return np.unique(np.linspace(0, count - 1, min(count, max(most, 1))).round().astype(int)).tolist()


def _sensor_stretches(
    data: Ensemble, starts: Sequence[tuple[int, int]], frames: int, block: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    arrays = sensor_arrays(data)
    space = next(iter(arrays.values())).shape[2:]
    values, times = _stretches(
        arrays, data.times, starts, frames, (block, *[1] * len(space)), [slice(0, n) for n in space]
    )
    return {name: u.reshape(*times.shape, -1) for name, u in values.items()}, times


def sensor_sample(data: Ensemble, positions: np.ndarray) -> Sample:
    """The sample for the dense filter."""
    arrays = sensor_arrays(data)
    evolving = [array for name, array in arrays.items() if name not in data.inputs]
    state = len(evolving) * (2 * len(positions) + max(len(positions), 24))
    most = int(np.clip(_DENSE_WORK // state**2 * 2, *_DENSE_FRAMES))
    wanted = min(math.ceil(data.realizations * data.frames / most), data.frames // _DENSE_FRAMES[0] + 1)
    block = _time_block(evolving, data.times, wanted)

    length, budget = data.frames // block, 2 * most
    frames = length if length <= budget else budget // _STRETCHES
    frames -= frames % _STRETCHES * (block > 1)
    places = length // frames
    picked = _spread(data.realizations * places, budget // frames)
    starts = [(index // places, index % places * frames * block) for index in picked]
    values, times = _sensor_stretches(data, starts, frames, block)
    sample = Sample(values, times, positions, data.grid, times.size * block / (data.realizations * data.frames))
    if block == 1:
        return sample
    short = frames // _STRETCHES
    starts = [(run, first + part * short * block) for run, first in starts for part in range(_STRETCHES)]
    return sample._replace(
        raw=Sample(*_sensor_stretches(data, starts, short, 1), positions, data.grid, sample.share / block)
    )


def film_sample(data: Ensemble, averaged: bool = True) -> Sample:
    """The sample for the spectral filter."""
    grid, arrays = data.grid, data.fields
    evolving = [array for name, array in arrays.items() if name not in data.inputs]
    least_frames = min(data.frames, _FILM_FRAMES[0] * 2)
    blocks, shape = [1] * grid.ndim, list(grid.shape)
    if averaged and grid.size * least_frames > _FILM_VALUES:
        frames = slice(0, data.frames, math.ceil(data.frames / np.clip(_PROBED_VALUES // grid.size, 2, 8)))
        probed = [np.asarray(lazy.take(array, (slice(1), frames)), float) for array in evolving]
        stuck: set[int] = set()
        while math.prod(shape) * least_frames > _FILM_VALUES and len(stuck) < grid.ndim:
            axis = max(set(range(grid.ndim)) - stuck, key=shape.__getitem__)
            divides = shape[axis] % 2 == 0 or not grid.periodic[axis]
            if divides and _is_smooth(probed, axis + 2, 2 * blocks[axis]):
                blocks[axis], shape[axis] = 2 * blocks[axis], shape[axis] // 2
            else:
                stuck.add(axis)
    whole = list(shape)
    while math.prod(shape) * min(data.frames, _FILM_FRAMES[0]) > _FILM_VALUES:
        shape[int(np.argmax(shape))] = max(shape) * 7 // 8
    corner = [(n - kept) // 2 * size for n, kept, size in zip(whole, shape, blocks, strict=True)]
    view = [slice(first, first + kept * size) for first, kept, size in zip(corner, shape, blocks, strict=True)]

    most = min(_FILM_VALUES // math.prod(shape), _FILM_FRAMES[1])
    block = _time_block(evolving, data.times, math.ceil(data.frames / most)) if averaged else 1
    frames = min(data.frames // block, most)
    starts = [(run, 0) for run in _spread(data.realizations, _FILM_VALUES // (frames * math.prod(shape)))]
    values, times = _stretches(arrays, data.times, starts, frames, (block, *blocks), view)

    boundary = [
        "periodic" if wraps and n == kept else "open"
        for wraps, n, kept in zip(grid.periodic, whole, shape, strict=True)
    ]
    origin = np.add(grid.origin, np.multiply(grid.dx, np.add(corner, np.subtract(blocks, 1) / 2)))
    seen = Grid(shape, boundary=boundary, dx=np.multiply(grid.dx, blocks), origin=origin)
    share = times.size * block * math.prod(shape) * math.prod(blocks) / (data.realizations * data.frames * grid.size)
    is_raw = block * math.prod(blocks) == 1
    return Sample(values, times, None, seen, share, None if is_raw else film_sample(data, averaged=False))


def family_of(sample: Sample, drift: Sums, sharp: bool = True, substeps: int | None = None) -> Family:
    """The models with the terms of this drift, on the sample. A film's derivatives are central unless `sharp`."""
    readings = [sample.values[name] for name in drift.fields]
    named = {name for term in drift.terms for name in term.fields}
    inputs = {name: filled(u) for name, u in sample.values.items() if name in named and name not in drift.fields}
    substeps = substeps or substeps_for(readings)
    if sample.positions is None:
        clock = clock_of(sample.times[:1])
        return Family(drift, film_of(sample.grid, readings, inputs, clock, drift.terms, sharp, substeps))
    mesh = Mesh.sharp(grid_between(sample.positions, sample.grid), sample.positions, drift.terms)
    inputs = {name: u @ to_nodes(sample.positions, mesh.grid).T for name, u in inputs.items()}
    noisiness = noisiness_of([(sample.raw or sample).values[name] for name in drift.fields])
    return Family(drift, sensor_record(mesh, readings, inputs, clock_of(sample.times), substeps, (), noisiness))
