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

_SAMPLED_FRAMES, _SAMPLED_ROWS = 64, 256
_EVEN = 1e-6  # of a step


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
        return [float((line[-1] - line[0]) / (len(line) - 1)) for line in self.lines]

    @property
    def origin(self) -> list[float]:
        return [float(line[0]) for line in self.lines]


def from_sensors(values: Any, positions: Any, inputs: tuple[str, ...], dx: Any) -> Regridded:
    """Readings [realization, time, sensor] at these `positions`, interpolated onto an even grid.

    Sensors that form a tensor grid are interpolated axis by axis. `dx` is the grid's step, or None for the default.
    """
    if is_traced((values, positions)):
        raise TypeError("Sensors are interpolated on the host. Build the ensemble outside jit, and pass it in.")
    for name, array in values.items() if isinstance(values, Mapping) else [("values", values)]:
        if name not in inputs and len(getattr(array, "shape", "rts")) != 3:
            raise ValueError(
                f"'{name}' has shape {tuple(array.shape)}, but readings must be [realization, time, sensor]. "
                "For one run [time, sensor], add an axis with [None]; give several fields as a dict."
            )
    notes: list[str] = []
    fields = prepare_fields(values, inputs, None, notes)
    if len(shape := next(iter(fields.values())).shape) != 3:
        raise ValueError(f"The values have shape {shape}, but must be [realization, time, sensor]. Flatten the space.")
    places = checked_positions(positions, shape[2])
    steps = checked_steps(dx, places.shape[1])
    if (grid := as_grid(places)) is None:
        found = _regridded(fields, [places], steps)
    else:
        found = from_lines({name: _gathered(array, grid[1]) for name, array in fields.items()}, grid[0], steps)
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
    line, own = np.linspace(places[0, 0], places[-1, 0], len(places), retstep=True)
    rounding = min(4 * np.spacing(np.float32(np.abs(line).max())), 1e-2 * own)
    return np.abs(places[:, 0] - line).max() <= _EVEN * own + rounding and math.isclose(step or own, own, rel_tol=_EVEN)


def _regridded(fields: Mapping[str, Any], groups: list[Places], steps: Sequence[float | None]) -> Regridded:
    """The fields interpolated onto an even grid by kriging, one group of positions at a time.

    Each space axis of the fields has its group, and becomes as many axes as those positions have coordinates.
    """
    views, notes = {name: lazy.as_lazy(array) for name, array in fields.items()}, []
    lines: list[Line] = []
    is_interpolated = False
    for places in groups:
        first, last = len(lines), len(lines) + places.shape[1]
        if _is_kept(places, steps[first]):
            lines.append(places[:, 0])
            continue
        is_interpolated = True
        check_count(*places.shape)
        lines += even_lines(places, list(steps[first:last]))
        check_shape(shape := (1, 1, *map(len, lines[first:])))
        nodes = np.stack(np.meshgrid(*lines[first:], indexing="ij"), -1).reshape(-1, last - first)
        for name, view in views.items():
            pairs = _sample(view, 2 + first, fewest_sensors(last - first), name)
            kriging = Kriging(places, nodes, pairs[0])
            if kriging.field_variance:
                notes += resolution_notes(name, "xyz"[first:last], kriging, pairs)
            views[name] = _interpolated(view, 2 + first, kriging, shape[2:])
    arrays = {name: np.asarray(view) if lazy.nbytes(view) <= SMALL_BYTES else view for name, view in views.items()}
    return Regridded(arrays, lines, notes, Readings.of(fields, groups) if is_interpolated else None)


def _gathered(array: Any, sensors: Int[np.ndarray, "*grid"]) -> lazy.LazyArray:
    """Readings [realization, time, sensor] at their crossings of a grid, with NaN where there is no sensor."""
    dtype = lazy.real_dtype(array.dtype)

    def read(index: lazy.Index) -> np.ndarray:
        wanted = sensors[index[2:]]
        return np.where(wanted < 0, np.nan, np.asarray(lazy.take(array, index[:2]), dtype)[:, :, wanted])

    return lazy.LazyArray((*array.shape[:2], *sensors.shape), dtype, read)


def _sample(view: lazy.LazyArray, axis: int, fewest: int, name: str) -> Pairs:
    """A sample of rows along `axis`, each paired with the same row one frame later: [2, row, sensor].

    The rows come from all over the recording, and the first of each pair has at least `fewest` readings.
    """
    runs, frames, *space = view.shape
    most = int(np.clip(8 * CHUNK_BYTES // (16 * math.prod(space)), 4, _SAMPLED_FRAMES))
    rng, parts, starts = np.random.default_rng(0), [], max(frames - 1, 1)
    # One start at random from each stretch, so that no rhythm of the recording or its gaps is followed.
    edges = spread(runs * starts + 1, most + 1)
    for run, frame in zip(*np.divmod(rng.integers(edges[:-1], edges[1:]), starts), strict=True):
        pair = np.moveaxis(view[run, frame : frame + 2][[0, -1]], axis - 1, -1).reshape(2, -1, view.shape[axis])
        usable = np.flatnonzero(np.isfinite(pair[0]).sum(1) >= fewest)
        parts.append(pair[:, rng.permutation(usable)[: math.ceil(_SAMPLED_ROWS / (len(edges) - 1))]])
    if not (pairs := np.concatenate(parts, 1, dtype=np.float64)).size:
        raise ValueError(
            f"'{name}' has fewer than {fewest} readings at a time in all {len(parts)} frames that were sampled, which "
            "is too few to interpolate. If the sensors are read in turn, give each round of readings one time."
        )
    return pairs


def _interpolated(view: lazy.LazyArray, axis: int, kriging: Kriging, shape: tuple[int, ...]) -> lazy.LazyArray:
    """`view` with the sensors along `axis` replaced by nodes of this `shape`."""
    dtype, own = lazy.real_dtype(view.dtype), range(axis, axis + len(shape))
    step = max(1, CHUNK_BYTES // (8 * max(kriging.weights.shape)))

    def read(index: lazy.Index) -> np.ndarray:
        block = np.moveaxis(view[(*index[:axis], slice(None), *index[own.stop :])], axis, -1)
        rows, wanted = block.reshape(-1, block.shape[-1]), index[axis : own.stop]
        out = np.empty((len(rows), *lazy.lengths(wanted)), dtype)
        for first in range(0, len(rows), step):
            out[first : first + step] = kriging(rows[first : first + step]).reshape(-1, *shape)[(slice(None), *wanted)]
        return np.moveaxis(out.reshape(*block.shape[:-1], *out.shape[1:]), range(-len(shape), 0), own)

    return lazy.LazyArray((*view.shape[:axis], *shape, *view.shape[axis + 1 :]), dtype, read)
