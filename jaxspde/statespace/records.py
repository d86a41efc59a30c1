"""From arrays of readings to what each filter reads. These functions work on traced arrays too."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.fft import next_fast_len

from ..data import Ensemble
from ..space import Grid, spectral_symbol, stencil_symbol, taper
from ..terms import Term, degrees
from .clock import Clock
from .dense import SensorRecord
from .mesh import Mesh, nodes_of
from .spectral import Film, multiplicity

Fields = Mapping[str, Float[Any, "runs frames *space"]]

MOST_READINGS = 64  # in one frame of the dense filter, whose cost grows with their cube
_CHANGE_PER_SUBSTEP = 0.25  # of the field's sd
_MOST_SUBSTEPS = 4
_LEAST_MARGIN = 8  # nodes
_MARGIN = 0.2  # of an axis
_MOST_TRUST = 0.9  # the largest weight of a sensor's own variance, when it is shrunk towards the median
_PRIOR_DIFFERENCES = 100  # how many differences the median counts for in that shrinkage
_SHELL_RATIO = 1.25  # between the wavenumbers that bound a shell, over which a first frame's power is averaged


def _namespace(*arrays: Any) -> Any:
    """NumPy for NumPy's arrays, which saves compiling each small step, and otherwise JAX."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


def _level_and_spread(readings: Sequence[Float[Any, "..."]], hidden: Sequence[float]) -> tuple[Array, Array]:
    """The mean and the sd of each field. Those that are not seen have the mean zero and these `hidden` sds."""
    xp = _namespace(*readings)
    levels = [xp.nanmean(values) for values in readings]
    spreads = [xp.sqrt(xp.nanvar(values) + (xp.finfo(values.dtype).tiny ** 0.25)) for values in readings]
    dtype = readings[0].dtype
    return xp.asarray([*levels, *[0.0] * len(hidden)], dtype), xp.asarray([*spreads, *hidden], dtype)


def sensor_record(
    mesh: Mesh,
    readings: Sequence[Float[Any, "runs frames sensors"]],
    inputs: Mapping[str, Float[Any, "runs frames nodes"]],
    clock: Clock,
    substeps: int,
    hidden: Sequence[float] = (),
    noisiness: Float[np.ndarray, "seen sensors"] | None = None,
) -> SensorRecord:
    """What the dense filter reads. `hidden` holds the rough size of each further field of the state."""
    xp = _namespace(*readings)
    runs, frames, sensors = readings[0].shape
    stacked = xp.stack(readings, axis=2).reshape(runs * frames, len(readings), sensors)
    known = {name: values.reshape(runs * frames, -1) for name, values in inputs.items()}
    first = np.arange(runs * frames) % frames == 0
    noisiness = np.ones(stacked.shape[1:], stacked.dtype) if noisiness is None else noisiness
    level, spread = _level_and_spread(readings, hidden)
    return SensorRecord(mesh, stacked, noisiness, known, first, clock, level, spread, substeps)  # type: ignore[arg-type]


def sensor_arrays(data: Ensemble) -> dict[str, Any]:
    """What the sensors read, by field: the readings where they stand, or else the fields on the grid."""
    return data.fields if data._readings is None else data._readings.values


def sensor_positions(data: Ensemble, most: int = MOST_READINGS) -> Float[np.ndarray, "sensors axes"] | None:
    """Where the sensors stand, if a frame has so few readings that the dense filter can take them."""
    count = data.grid.size if data._readings is None else data._readings.layout.count
    if count * (len(data.fields) - len(data.inputs)) > most:
        return None
    return nodes_of(data.grid) if data._readings is None else data._readings.positions


def substeps_for(readings: Sequence[Float[np.ndarray, "runs frames *space"]]) -> int:
    """How many steps of the nonlinear terms to take between frames, so that the field changes little in each."""
    changes = [np.sqrt(np.nanmean(np.diff(u, axis=1) ** 2) / np.nanvar(u)) for u in readings if u.shape[1] > 1]
    largest = np.nan_to_num(max(changes, default=0))
    return int(np.clip(np.ceil(largest / _CHANGE_PER_SUBSTEP), 1, _MOST_SUBSTEPS))


def noisiness_of(readings: Sequence[Float[np.ndarray, "runs frames sensors"]]) -> Float[np.ndarray, "seen sensors"]:
    """The size of each sensor's fourth differences in time, over the geometric mean of them all.

    Those hold little of a smooth field. Each sensor's figure is shrunk towards the median, so that few frames or a
    reading that sticks cannot make a sensor look perfect.
    """
    rows = []
    for values in readings:
        squares = np.diff(values, 4, axis=1) ** 2
        counts = np.isfinite(squares).sum((0, 1))
        own = np.nansum(squares, axis=(0, 1)) / counts.clip(1)
        trust = _MOST_TRUST * counts / (counts + _PRIOR_DIFFERENCES)
        variances = trust * own + (1 - trust) * np.median(own)
        if variances.all():
            geometric_mean = np.exp(np.log(variances).mean())
            rows.append(np.sqrt(variances / geometric_mean))
        else:
            rows.append(np.ones(len(own)))
    return np.array(rows)


def margins_of(grid: Grid) -> list[int]:
    """The number of nodes in the margin that joins the two ends of each axis. A periodic axis has none."""
    margins = []
    for nodes, wraps in zip(grid.shape, grid.periodic, strict=True):
        least = max(_LEAST_MARGIN, round(_MARGIN * nodes))
        margins.append(0 if wraps else next_fast_len(nodes + least, real=True) - nodes)
    return margins


def joined(u: Float[Any, "*batch_and_space"], margins: Sequence[int]) -> Float[Any, "*batch_and_space"]:
    """The field with margins after its last nodes, which carry on each end's value and slope and blend the two."""
    xp = _namespace(u)
    low, high = xp.nanmin(u), xp.nanmax(u)
    for axis, margin in enumerate(margins, start=u.ndim - len(margins)):
        if margin:
            line = xp.moveaxis(u, axis, -1)
            beyond = xp.pad(line, [(0, 0)] * (u.ndim - 1) + [(margin, margin)], "reflect", reflect_type="odd")
            share = (np.sin(np.pi / 2 * np.arange(1, margin + 1) / (margin + 1)) ** 2).astype(u.dtype)
            bridge = (1 - share) * beyond[..., -margin:] + share * beyond[..., :margin]
            u = xp.moveaxis(xp.concatenate([line, bridge.clip(low, high)], -1), -1, axis)
    return u


def window_of(shape: Sequence[int], margins: Sequence[int]) -> Float[np.ndarray, "*space"]:
    """The window that falls towards each edge that has a margin, and is zero on the edge and beyond."""
    axes = zip(shape, margins, strict=True)
    lines = (np.pad(taper(nodes, lost=1), (0, margin)) if margin else np.ones(nodes) for nodes, margin in axes)
    return functools.reduce(np.multiply.outer, lines)


def relative_wavenumbers(shape: Sequence[int]) -> Float[np.ndarray, "*modes"]:
    """|k| of each mode of `rfftn`, with Nyquist's wavenumber along each axis as the unit."""
    lines = [*(np.fft.fftfreq(nodes) for nodes in shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return 2 * np.sqrt(sum(line**2 for line in np.meshgrid(*lines, indexing="ij", sparse=True)))


def shells_of(shape: Sequence[int], ratio: float, least: float = 1.0) -> np.ndarray:
    """The index of each mode's shell. Their bounds grow by this ratio, from `least` cycles across the grid."""
    k = relative_wavenumbers(shape) * max(shape) / 2
    bins = np.floor(np.log(k.clip(least) / least) / np.log(ratio) + 1e-9)
    _, shells = np.unique(bins, return_inverse=True)
    return shells.reshape(k.shape)


def _start_power(first: Float[Any, "runs *space"], level: Any, spread: Any) -> Float[Any, "*modes"]:
    """The periodogram of the first frames, averaged over runs and shells. What is missing counts as white."""
    xp = _namespace(first)
    shape = first.shape[1:]
    known = xp.isfinite(first)
    modes = xp.fft.rfftn(xp.where(known, first - level, 0), axes=range(1, first.ndim), norm="ortho")
    power = (modes.real**2 + modes.imag**2).mean(0) + (1 - known.mean() + 1e-12) * spread**2
    shells = shells_of(shape, _SHELL_RATIO)
    members = np.equal.outer(np.arange(shells.max() + 1), shells.ravel())
    averages = (members / members.sum(1, keepdims=True)).astype(first.dtype) @ power.ravel()
    return averages[shells]


def ring_of(grid: Grid) -> Grid:
    """The periodic grid that holds these nodes and, after them, the margins. It may be traced."""
    shape = tuple(nodes + margin for nodes, margin in zip(grid.shape, margins_of(grid), strict=True))
    ring = grid._with(Grid(shape, dx=1.0).boundary)
    object.__setattr__(ring, "shape", shape)
    return ring


def film_of(
    grid: Grid,
    readings: Sequence[Float[Any, "runs frames *space"]],
    inputs: Fields,
    clock: Clock,
    terms: Sequence[Term],
    sharp: bool,
    substeps: int,
    hidden: Sequence[float] = (),
) -> Film:
    """What the spectral filter reads. Derivatives are exact if `sharp`, and otherwise the solver's stencils."""
    xp = _namespace(*readings)
    margins = margins_of(grid)
    ring = ring_of(grid)
    shape = ring.shape

    # The symbols are worked out at unit spacing and then scaled, since dx may be traced.
    symbol = spectral_symbol if sharp else stencil_symbol
    highest = int(max([2, *(degrees(term)[1] for term in terms)]))
    orders = range(highest + 1)
    powers_of_dx = np.arange(len(orders)).reshape(-1, *[1] * grid.ndim)
    symbols = []
    for direction, dx in zip(np.eye(grid.ndim, dtype=int), grid.dx, strict=True):
        table = np.stack([symbol((order * direction).tolist(), shape, [1.0] * grid.ndim) for order in orders])
        symbols.append(table * (1 / dx) ** powers_of_dx)

    level, spread = _level_and_spread(readings, hidden)
    padded = [joined(values, margins) for values in readings]
    powers = [_start_power(values[:, 0], mean, sd) for values, mean, sd in zip(padded, level, spread, strict=False)]
    powers += [xp.full(multiplicity(shape).shape, size**2, level.dtype) for size in hidden]
    window = window_of(grid.shape, margins)
    overlap = np.fft.irfftn(abs(np.fft.rfftn(window)) ** 2, shape, range(grid.ndim))
    return Film(
        grid=ring,
        symbols=tuple(symbols),
        readings=xp.moveaxis(xp.stack(padded), 2, 0),
        inputs={name: joined(values, margins).swapaxes(0, 1) for name, values in inputs.items()},
        window=window,  # type: ignore[arg-type]
        overlap=overlap / overlap.flat[0] if any(margins) else None,  # type: ignore[arg-type]
        margin=np.pad(np.zeros(grid.shape, bool), [(0, margin) for margin in margins], constant_values=True),  # type: ignore[arg-type]
        clock=clock,
        level=level,
        spread=spread,
        start_power=xp.stack(powers),
        substeps=substeps,
    )
