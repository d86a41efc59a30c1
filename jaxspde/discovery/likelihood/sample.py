"""The bounded sample of a recording that the likelihood is fitted to.

Frames are thinned, and pixels are averaged in blocks, for as long as the field hardly changes from one to the next.
What is still too large is cut down to some runs, some stretches of time and the middle of the view.
"""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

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
from ...terms import degrees

_DENSE_WORK = 2**22  # frames times the square of the state's size, within these limits on the frames
_DENSE_FRAMES = (96, 512)
_STRETCHES = 8
_STRIDE_PER_EXPOSURE = 4
_FILM_VALUES = 2**16
_FILM_FRAMES = (16, 256)
_SMOOTH = 0.1  # of the field's variance: how much more it may differ over two blocks than over one
_PROBED_LAGS = 8
_PROBED_VALUES = 2**20


class Sample(NamedTuple):
    """Part of a recording, in stretches of equal length.

    Attributes:
        values: By field, [stretches, frames, sensors] or [stretches, frames, *space].
        times: The time of each frame.
        positions: The sensors' positions, if the dense filter is to read them.
        grid: The nodes of the values, or for sensors those of the recording.
        share: How much of the recording is in it.
        runs: How many runs the stretches come from.
        raw: If the values are means of blocks, a sample of like size that is not averaged, which shows the noise.
    """

    values: dict[str, Float[np.ndarray, "stretches frames *space"]]
    times: Float[np.ndarray, "stretches frames"]
    positions: Float[np.ndarray, "sensors axes"] | None
    grid: Grid
    share: float
    runs: int
    raw: "Sample | None" = None


def block_means(values: np.ndarray, blocks: Sequence[int]) -> np.ndarray:
    """The means over blocks of these sizes along the last axes. A remainder is dropped.

    Gaps are left out of a mean, and a block is NaN unless more than half of it has values.
    """
    known = np.isfinite(values)
    # The values and their count are summed together, along a new first axis.
    sums = np.stack([np.where(known, values, 0), known], dtype=float)
    for axis, size in enumerate(blocks, start=sums.ndim - len(blocks)):
        if size > 1:
            count = sums.shape[axis] // size
            whole = sums.take(range(count * size), axis)
            sums = whole.reshape(*sums.shape[:axis], count, size, *sums.shape[axis + 1 :]).sum(axis + 1)
    totals, counts = sums
    return np.where(2 * counts > math.prod(blocks), totals / counts.clip(1), np.nan)


def _is_smooth(values: Sequence[np.ndarray], axis: int, block: int) -> bool:
    """Whether every field changes little over a block along this axis, by its variogram, in which noise cancels."""

    def variogram(u: np.ndarray, lag: int) -> float:
        along = np.moveaxis(u, axis, 0)
        squares = (along[lag:] - along[:-lag]) ** 2
        return float(np.nanmean(squares) / 2) if np.isfinite(squares).any() else np.inf

    for u in values:
        if u.shape[axis] <= 2 * block:
            return False
        signal_variance = np.nanvar(u - np.nanmean(u, axis, keepdims=True)) - variogram(u, 1)
        if not variogram(u, 2 * block) - variogram(u, block) < _SMOOTH * signal_variance:
            return False
    return True


def _follows_every_sensor(values: Sequence[Float[np.ndarray, "1 frames *space"]], stride: int) -> bool:
    """Whether no sensor changes much within two strides, beside the variance of them all.

    The sensor on a driven edge matters most and moves fastest, and a cycle in it shows only at some lags.
    """
    for u in values:
        if u.shape[1] <= 2 * stride:
            return False
        lags = np.unique(np.linspace(1, 2 * stride, _PROBED_LAGS).round().astype(int))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of a dead sensor's empty mean
            variograms = np.array([np.nanmean((u[:, lag:] - u[:, :-lag]) ** 2, axis=(0, 1)) / 2 for lag in lags])
            signal_variance = np.nanmean(np.nanvar(u, axis=1) - variograms[0])
            if not np.nanmax(variograms - variograms[0]) < _SMOOTH * signal_variance:
                return False
    return True


def _stride(arrays: Sequence, times: np.ndarray, wanted: int) -> int:
    """The longest stride, up to that `wanted`, over which the field changes little. Uneven frames are all kept."""
    if wanted < 2:
        return 1
    steps = np.diff(times)
    uneven_share = np.mean(abs(steps / np.median(steps) - 1) > 0.5)
    if uneven_share * wanted > 1:
        return 1
    frame_size = math.prod(arrays[0].shape[2:])
    frames = slice(max(_PROBED_VALUES // frame_size, 8 * wanted))
    thinned = [slice(None, None, math.ceil(n / 32)) for n in arrays[0].shape[2:]]
    probed = [np.asarray(lazy.take(array, (slice(1), frames, *thinned)), float) for array in arrays]
    while wanted > 1 and not _follows_every_sensor(probed, wanted):
        wanted = min(wanted - 1, round(wanted / 1.4))
    return wanted


def _exposure(stride: int) -> int:
    """How many frames are averaged into each one that is kept.

    That lowers the sensor noise. But a mean of frames also smooths the process noise, which the filter would take for
    slower decay, so only a small part of the stride is used.
    """
    return max(stride // _STRIDE_PER_EXPOSURE, 1)


def _read(array: Any, run: int, frames: range, exposure: int, bins: Sequence[int], view: Sequence[slice]) -> np.ndarray:
    """The means over an exposure from each of these frames, and over bins of pixels, read a few frames at a time."""
    view_size = math.prod(part.stop - part.start for part in view)
    chunk_length = max(_PROBED_VALUES // (frames.step * view_size), 1)
    parts = []
    for first in range(0, len(frames), chunk_length):
        chunk = frames[first : first + chunk_length]
        span = slice(chunk.start, chunk[-1] + exposure, chunk.step if exposure == 1 else 1)
        values = np.asarray(lazy.take(array, (slice(run, run + 1), span, *view)), float)[0]
        if exposure > 1:
            values = values[np.arange(len(values)) % chunk.step < exposure]
        parts.append(block_means(values, (exposure, *bins)))
    return np.concatenate(parts)


def _stretches(
    arrays: Mapping[str, Any],
    times: np.ndarray,
    starts: Sequence[tuple[int, int]],
    frames: int,
    stride: int,
    bins: Sequence[int],
    view: Sequence[slice],
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The values and the times of the stretches that start at these runs and frames."""
    exposure = _exposure(stride)
    spans = [(run, range(first, first + frames * stride, stride)) for run, first in starts]
    values = {
        name: np.stack([_read(array, run, span, exposure, bins, view) for run, span in spans])
        for name, array in arrays.items()
    }
    mean_times = np.stack([times[np.add.outer(span, range(exposure))].mean(1) for _, span in spans])
    return values, mean_times


def _evenly_spaced(count: int, most: int) -> list[int]:
    """Up to `most` of the indices below `count`, evenly spaced."""
    return np.unique(np.linspace(0, count - 1, min(count, max(most, 1))).round().astype(int)).tolist()


def sensor_sample(data: Ensemble, positions: Float[np.ndarray, "sensors axes"]) -> Sample:
    """The sample for the dense filter: every sensor, in thinned stretches that are spread over the record."""
    arrays = sensor_arrays(data)
    evolving = [array for name, array in arrays.items() if name not in data.inputs]
    space = evolving[0].shape[2:]

    def sample(starts: Sequence[tuple[int, int]], frames: int, stride: int) -> Sample:
        whole = [slice(0, nodes) for nodes in space]
        values, times = _stretches(arrays, data.times, starts, frames, stride, [1] * len(space), whole)
        values = {name: u.reshape(*times.shape, -1) for name, u in values.items()}
        share = times.size * stride / (data.realizations * data.frames)
        return Sample(values, times, positions, data.grid, share, len({run for run, _ in starts}))

    state_size = len(evolving) * (grid_between(positions, data.grid).size + 2 * len(positions))
    budget = int(np.clip(_DENSE_WORK // state_size**2, *_DENSE_FRAMES))
    stride = _stride(evolving, data.times, math.ceil(min(data.realizations, 2) * data.frames / budget))
    length = data.frames // stride
    frames = length if length <= budget else budget // _STRETCHES
    is_averaged = _exposure(stride) > 1
    if is_averaged:  # the raw sample takes `_STRETCHES` equal pieces of each stretch
        frames -= frames % _STRETCHES
    stretches_per_run = length // frames
    starts = []
    for index in _evenly_spaced(data.realizations * stretches_per_run, budget // frames):
        run, stretch = divmod(index, stretches_per_run)
        starts.append((run, stretch * frames * stride))
    if not is_averaged:
        return sample(starts, frames, stride)
    short = frames // _STRETCHES
    raw_starts = [(run, first + part * short * stride) for run, first in starts for part in range(_STRETCHES)]
    return sample(starts, frames, stride)._replace(raw=sample(raw_starts, short, 1))


def _binning(data: Ensemble, evolving: Sequence, budget: int) -> list[int]:
    """How many pixels are averaged along each axis.

    Bins are doubled, along the longest axis first, while the frames are too large for the `budget` of values and the
    `evolving` fields stay smooth.
    """
    grid = data.grid
    blocks = [1] * grid.ndim
    least_frames = min(data.frames, _FILM_FRAMES[0] * 2)
    if grid.size * least_frames <= budget:
        return blocks
    probed_frames = np.clip(_PROBED_VALUES // grid.size, 2, 8)
    frames = slice(0, data.frames, math.ceil(data.frames / probed_frames))
    probed = [np.asarray(lazy.take(array, (slice(1), frames)), float) for array in evolving]
    shape = list(grid.shape)
    finished: set[int] = set()
    while math.prod(shape) * least_frames > budget and len(finished) < grid.ndim:
        axis = max(set(range(grid.ndim)) - finished, key=shape.__getitem__)
        divides = shape[axis] % 2 == 0 or not grid.periodic[axis]
        if divides and _is_smooth(probed, axis + 2, 2 * blocks[axis]):
            blocks[axis] *= 2
            shape[axis] //= 2
        else:
            finished.add(axis)
    return blocks


def film_samples(data: Ensemble, averaged: bool = True, size: int = 1, whole: bool = False) -> Iterator[Sample]:
    """The sample for the spectral filter, and then any others of its shape that other runs or frames give.

    Frames and pixels are `averaged` where the field allows. The sample is `size` times as large as usual.
    `whole` frames, which nonlocal terms need, are neither cropped nor binned.
    """
    grid, arrays = data.grid, data.fields
    budget = size * _FILM_VALUES
    if whole:
        budget = max(budget, grid.size * _FILM_FRAMES[0])
    evolving = [array for name, array in arrays.items() if name not in data.inputs]

    # Bin the pixels, and crop what is still too large to the middle of the view.
    blocks = _binning(data, evolving, budget) if averaged and not whole else [1] * grid.ndim
    uncropped = [nodes // block for nodes, block in zip(grid.shape, blocks, strict=True)]
    shape = list(uncropped)
    while math.prod(shape) * min(data.frames, _FILM_FRAMES[0]) > budget:
        shape[int(np.argmax(shape))] = max(shape) * 7 // 8
    corner = [(n - kept) // 2 * block for n, kept, block in zip(uncropped, shape, blocks, strict=True)]
    view = [slice(first, first + kept * block) for first, kept, block in zip(corner, shape, blocks, strict=True)]

    # Thin the frames, and take as many frames and runs as the budget allows.
    most = min(budget // math.prod(shape), size * _FILM_FRAMES[1])
    stride = _stride(evolving, data.times, math.ceil(data.frames / most)) if averaged else 1
    frames = min(data.frames // stride, most)
    boundary = [
        "periodic" if wraps and n == kept else "open"
        for wraps, n, kept in zip(grid.periodic, uncropped, shape, strict=True)
    ]
    first_centre = np.add(corner, np.subtract(blocks, 1) / 2)  # of the first bin, in pixels
    origin = np.add(grid.origin, np.multiply(grid.dx, first_centre))
    sample_grid = Grid(shape, boundary=boundary, dx=np.multiply(grid.dx, blocks).tolist(), origin=origin.tolist())
    runs = int(np.clip(budget // (frames * math.prod(shape)), 1, data.realizations))
    covered_values = runs * frames * stride * math.prod(shape) * math.prod(blocks)
    share = covered_values / (data.realizations * data.frames * grid.size)
    is_averaged = _exposure(stride) * math.prod(blocks) > 1
    raw = next(film_samples(data, averaged=False, whole=whole)) if is_averaged else None
    groups = data.realizations // runs
    for stretch, group in np.ndindex(data.frames // (frames * stride), groups):
        starts = [(group + groups * run, stretch * frames * stride) for run in range(runs)]
        values, times = _stretches(arrays, data.times, starts, frames, stride, blocks, view)
        yield Sample(values, times, None, sample_grid, share, runs, raw)


def _hidden_sizes(sample: Sample, drift: Sums) -> list[float]:
    """The rough size of each hidden field, at which its known coupling would make all of a recorded field's change.

    `drift` has the known coefficients, and zero for the others.
    """
    sizes: dict[str, float] = {}
    steps = np.diff(sample.times)
    for row, term, coefficient in zip(drift.rows, drift.terms, np.asarray(drift.coefficients), strict=True):
        u = sample.values.get(drift.fields[row])
        if coefficient and u is not None:
            rates = np.diff(u, axis=1) / steps.reshape(steps.shape + (1,) * (u.ndim - 2))
            power, order = degrees(term)
            per_unit = abs(coefficient) * np.sqrt(np.nanmean(u**2)) ** (power - 1) / min(sample.grid.dx) ** order
            sizes |= {name: float(np.sqrt(np.nanmean(rates**2)) / per_unit) for name in term.fields - sizes.keys()}
    return [sizes[name] for name in drift.fields if name not in sample.values]


def family_of(sample: Sample, drift: Sums, sharp: bool = True, substeps: int | None = None) -> Family:
    """The models with the terms of this drift, on the sample. A film's derivatives are central unless `sharp`."""
    seen = [name for name in drift.fields if name in sample.values]
    readings = [sample.values[name] for name in seen]
    hidden = _hidden_sizes(sample, drift)
    named = {name for term in drift.terms for name in term.fields}
    inputs = {name: filled(u) for name, u in sample.values.items() if name in named and name not in drift.fields}
    substeps = substeps or substeps_for(readings)
    if sample.positions is None:
        clock = clock_of(sample.times[:1])
        return Family(drift, film_of(sample.grid, readings, inputs, clock, drift.terms, sharp, substeps, hidden))
    mesh = Mesh.sharp(grid_between(sample.positions, sample.grid), sample.positions, drift.terms)
    inputs = {name: u @ to_nodes(sample.positions, mesh.grid).T for name, u in inputs.items()}
    noisiness = noisiness_of([(sample.raw or sample).values[name] for name in seen])
    return Family(drift, sensor_record(mesh, readings, inputs, clock_of(sample.times), substeps, hidden, noisiness))
