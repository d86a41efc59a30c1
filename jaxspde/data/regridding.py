"""From readings at uneven positions to fields on an even grid, as views that interpolate what is read."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from . import lazy
from .fields import is_traced, prepare_fields
from .kriging import Kriging, Places, spread
from .limits import CHUNK_BYTES, SMALL_BYTES, check_shape
from .readings import Readings
from .resolution import Pairs, resolution_notes
from .sensors import Line, as_grid, check_count, checked_positions, checked_steps, even_lines, fewest_sensors

# The size of the sample to which a kernel is fitted.
_SAMPLED_FRAMES = 64
_SAMPLED_ROWS = 256
_EVEN = 1e-6  # of a step, by which even positions may be off


class Regridded(NamedTuple):
    """Fields [realization, time, *space], the coordinates of their even grid, and the readings behind them.

    There are no `readings` if nothing was interpolated.
    """

    fields: dict[str, Any]
    lines: list[Line]
    notes: list[str]
    readings: Readings | None = None

    @property
    def dx(self) -> list[float]:
        """The grid's step along each axis."""
        return [float((line[-1] - line[0]) / (len(line) - 1)) for line in self.lines]

    @property
    def origin(self) -> list[float]:
        """The position of the grid's first node."""
        return [float(line[0]) for line in self.lines]


def from_sensors(values: Any, positions: Any, inputs: tuple[str, ...], dx: Any) -> Regridded:
    """Readings [realization, time, sensor] at these `positions`, interpolated onto an even grid.

    Sensors that form a tensor grid are interpolated axis by axis. `dx` is the grid's step, or None for the default.
    """
    if is_traced((values, positions)):
        raise TypeError("Sensors are interpolated on the host. Build the ensemble outside jit, and pass it in.")
    given = values if isinstance(values, Mapping) else {"values": values}
    for name, array in given.items():
        if name not in inputs and hasattr(array, "shape") and len(array.shape) != 3:
            raise ValueError(
                f"'{name}' has shape {tuple(array.shape)}, but readings must be [realization, time, sensor]. "
                "For one run [time, sensor], add an axis with [None]; give several fields as a dict."
            )
    notes: list[str] = []
    fields = prepare_fields(values, inputs, None, notes)
    shape = next(iter(fields.values())).shape
    if len(shape) != 3:
        raise ValueError(f"The values have shape {shape}, but must be [realization, time, sensor]. Flatten the space.")
    places = checked_positions(positions, shape[2])
    steps = checked_steps(dx, places.shape[1])
    grid = as_grid(places)
    if grid is None:
        found = _regridded(fields, [places], steps)
    else:
        lines, sensors = grid
        on_crossings = {name: _gathered(array, sensors) for name, array in fields.items()}
        found = from_lines(on_crossings, lines, steps)
        if found.readings is not None:  # in the order given, and without the crossings that have no sensor
            found = found._replace(readings=Readings.of(fields, [places]))
    plain = ["The sensors lie on an even grid, so nothing was interpolated."]
    return found._replace(notes=notes + (found.notes or plain))


def from_lines(fields: Mapping[str, Any], lines: Sequence[Line], steps: Sequence[float | None]) -> Regridded:
    """Fields on a tensor grid with the increasing coordinates `lines`, interpolated onto an even grid.

    An even axis is left as it is, unless `steps` asks for another step.
    """
    return _regridded(fields, [line[:, None] for line in lines], steps)


def _is_kept(places: Places, step: float | None) -> bool:
    """Whether these positions need no interpolation: they lie evenly on one axis, at `step` if one is given."""
    if places.shape[1] > 1:
        return False
    line, own_step = np.linspace(places[0, 0], places[-1, 0], len(places), retstep=True)
    # The positions may have been stored in float32.
    rounding = min(4 * np.spacing(np.float32(np.abs(line).max())), 1e-2 * own_step)
    is_even = np.abs(places[:, 0] - line).max() <= _EVEN * own_step + rounding
    return is_even and math.isclose(step or own_step, own_step, rel_tol=_EVEN)


def _regridded(fields: Mapping[str, Any], groups: list[Places], steps: Sequence[float | None]) -> Regridded:
    """The fields interpolated onto an even grid by kriging, one group of positions at a time.

    Each space axis of the fields has its group, and becomes as many axes as those positions have coordinates.
    """
    views = {name: lazy.as_lazy(array) for name, array in fields.items()}
    notes: list[str] = []
    lines: list[Line] = []
    is_interpolated = False
    for places in groups:
        ndim = places.shape[1]
        first = len(lines)
        axes = slice(first, first + ndim)  # the space axes of the grid that this group becomes
        if _is_kept(places, steps[first]):
            lines.append(places[:, 0])
            continue
        is_interpolated = True
        check_count(*places.shape)
        lines += even_lines(places, list(steps[axes]))
        shape = tuple(map(len, lines[axes]))
        check_shape((1, 1, *shape))
        nodes = np.stack(np.meshgrid(*lines[axes], indexing="ij"), -1).reshape(-1, ndim)
        for name, view in views.items():
            pairs = _sample(view, 2 + first, fewest_sensors(ndim), name)
            kriging = Kriging(places, nodes, pairs[0])
            if kriging.field_variance:
                notes += resolution_notes(name, "xyz"[axes], kriging, pairs)
            views[name] = _interpolated(view, 2 + first, kriging, shape)
    arrays = {name: np.asarray(view) if lazy.nbytes(view) <= SMALL_BYTES else view for name, view in views.items()}
    readings = Readings.of(fields, groups) if is_interpolated else None
    return Regridded(arrays, lines, notes, readings)


def _gathered(array: Any, sensors: Int[np.ndarray, "*grid"]) -> lazy.LazyArray:
    """Readings [realization, time, sensor] at their crossings of a grid, with NaN where there is no sensor."""
    dtype = lazy.real_dtype(array.dtype)

    def read(index: lazy.Index) -> np.ndarray:
        wanted = sensors[index[2:]]
        block = np.asarray(lazy.take(array, index[:2]), dtype)
        return np.where(wanted < 0, np.nan, block[:, :, wanted])

    return lazy.LazyArray((*array.shape[:2], *sensors.shape), dtype, read)


def _sample(view: lazy.LazyArray, axis: int, fewest: int, name: str) -> Pairs:
    """A sample of rows along `axis`, each paired with the same row one frame later: [2, row, sensor].

    The rows come from all over the recording, and the first of each pair has at least `fewest` readings.
    """
    runs, frames, *space = view.shape
    pair_bytes = 16 * math.prod(space)
    most_pairs = int(np.clip(8 * CHUNK_BYTES // pair_bytes, 4, _SAMPLED_FRAMES))
    starts_per_run = max(frames - 1, 1)
    # One start at random from each stretch, so that no rhythm of the recording or its gaps is followed.
    rng = np.random.default_rng(0)
    edges = spread(runs * starts_per_run + 1, most_pairs + 1)
    starts = rng.integers(edges[:-1], edges[1:])
    rows_per_pair = math.ceil(_SAMPLED_ROWS / len(starts))
    parts = []
    for start in starts:
        run, frame = divmod(start, starts_per_run)
        two_frames = view[run, frame : frame + 2][[0, -1]]  # the same one twice, if the run has no other
        pair = np.moveaxis(two_frames, axis - 1, -1).reshape(2, -1, view.shape[axis])
        usable = np.flatnonzero(np.isfinite(pair[0]).sum(1) >= fewest)
        chosen = rng.permutation(usable)[:rows_per_pair]
        parts.append(pair[:, chosen])
    pairs = np.concatenate(parts, 1, dtype=np.float64)
    if not pairs.size:
        raise ValueError(
            f"'{name}' has fewer than {fewest} readings at a time in all {len(parts)} frames that were sampled, which "
            "is too few to interpolate. If the sensors are read in turn, give each round of readings one time."
        )
    return pairs


def _interpolated(view: lazy.LazyArray, axis: int, kriging: Kriging, shape: tuple[int, ...]) -> lazy.LazyArray:
    """`view` with the sensors along `axis` replaced by nodes of this `shape`."""
    dtype = lazy.real_dtype(view.dtype)
    stop = axis + len(shape)  # the nodes take up the axes from `axis` to before this one
    at_once = max(1, CHUNK_BYTES // (8 * max(kriging.weights.shape)))

    def read(index: lazy.Index) -> np.ndarray:
        # Any node depends on all the sensors, so those are read whole, as the last axis.
        block = view[(*index[:axis], slice(None), *index[stop:])]
        block = np.moveaxis(block, axis, -1)
        rows = block.reshape(-1, block.shape[-1])
        wanted = index[axis:stop]
        out = np.empty((len(rows), *lazy.lengths(wanted)), dtype)
        for first in range(0, len(rows), at_once):
            part = slice(first, first + at_once)
            at_nodes = kriging(rows[part]).reshape(-1, *shape)
            out[part] = at_nodes[(slice(None), *wanted)]
        out = out.reshape(*block.shape[:-1], *out.shape[1:])
        return np.moveaxis(out, range(-len(shape), 0), range(axis, stop))

    return lazy.LazyArray((*view.shape[:axis], *shape, *view.shape[axis + 1 :]), dtype, read)
