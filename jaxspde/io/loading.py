"""`load`: from a file, several files or an xarray object to an `Ensemble`."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..data import Ensemble, lazy
from ..data.errors import listing
from ..data.fields import is_nearly_real
from ..data.limits import SMALL_BYTES
from ..data.readings import Readings
from ..data.regridding import Regridded, from_lines, from_sensors
from ..space import Grid, Open
from .joining import join_recordings
from .readers import open_source
from .recording import Losses, Recording
from .request import Request, parse_axes, parse_entries, parse_positions, parse_times
from .runs import read_runs
from .sources import expand_sources
from .values import loss_notes, without_usual_fills


def load(
    source: Any,
    *,
    variable: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    axes: str | Sequence[str] | Mapping[str, str] | None = None,
    boundary: Any = None,
    dt: float | None = None,
    dx: float | Sequence[float] | None = None,
    inputs: str | Sequence[str] | Mapping[str, str] = (),
    missing: float | Sequence[float] | None = None,
    endpoint: bool | Sequence[bool] | None = None,
    index: bool | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    times: ArrayLike | Sequence[Any] | None = None,
    positions: ArrayLike | Sequence[Any] | None = None,
) -> Ensemble:
    """Read an `Ensemble` from arrays (MATLAB, NumPy, HDF5, NetCDF, Zarr, VTK, xarray), films, pictures or tables.

    What the source leaves ambiguous is an error that lists what it holds. What was decided is in the result's `notes`.
    Data over 64 MiB stays on disk, where its format allows. Stretched grids and scattered fixed sensors are
    interpolated onto an even grid, as by `Ensemble.from_points`, and their readings are kept too.

    NaN is missing, and so are `_FillValue`, `missing_value`, NetCDF's default fill values, a TIFF's no-data value and
    anything outside `valid_range`; `scale_factor`, `add_offset` and `_Unsigned` are applied. A part of an HDF5 or Zarr
    array that was never written is missing too, unless the array's fill value is 0, which cannot be told from data. The
    notes count the values that each rule takes.

    An xarray array that was computed, such as an anomaly, keeps its source's valid range, which is then ignored. Remove
    that attribute before you save such an array: in a file it always applies.

    Undeclared fill values such as -999, -9999 and 1e20 are missing when they lie far outside the other values. Data on
    disk is judged by a few frames. `missing=-1` names your own, and `missing=()` turns this off.

    Args:
        source: A path; a folder, list or glob of files with one frame or one run each; or an xarray object.
        variable: What to read. One name becomes the field "u", several are several fields, and "u=a,v=b" or a dict
            renames them. "a+b" are replicates of one field, as are table columns such as "Dens1,Dens2".
            A complex variable is two fields: the real part, then the imaginary.
            In a logger's table, a pattern such as "probe_*" or a list of columns names the sensors of one field.
        axes: The file's order, such as "x,t,realization", from realization, t, x, y and z. For a table or for
            named dimensions, their names: "x=Position,t=Time".
        boundary: As for `Ensemble`. By default "open", or what a saved ensemble holds.
        dt: The time between frames, in place of the file's times.
        dx: The distance between nodes, in place of the file's: one number, or one for each of x, y, z.
            For a table of scattered sensors, it is the step of the grid that they are interpolated to.
        inputs: Further variables that are known, such as a forcing, and get no equation.
        missing: Stored values that mean "no data", besides those that the file declares. By default the likes of
            -9999 do, if they lie far outside the other values.
        endpoint: As for `Ensemble`.
        index: Whether the first column of a bare matrix is the coordinate of its rows. By default it holds values,
            and is refused if it looks like a coordinate.
        sheet: The sheet of a workbook, by name or counted from 0. By default the only one with a table.
            It also chooses among the images of a LIF file, or by name among the data frames of an R file.
        decimal: The decimal mark of a table, "." or ",", where numbers such as 1.250 leave it open.
        dates: How a table's times are written, where they leave it open: "dmy", "mdy", "ymd", or a format of
            `datetime.strptime`, such as "%M:%S". For files of one frame each, the format of the time in their names.
        times: The time or date of each frame, in place of the file's. For a list of files, they go by its order.
        positions: Where each sensor stands, in place of what the file says: a number for each, or a row (x, y) or
            (x, y, z). Sensors that a pattern picks are in natural order, with "ch2" before "ch10".

    Returns:
        The fields as `[realization, time, *space]` on an even grid, with their times, units and notes.

    >>> import numpy as np
    >>> np.savez("run.npz", sol=np.ones((32, 11)), x=0.5 * np.arange(32), t=np.linspace(0, 1, 11))
    >>> load("run.npz", axes="x,t", boundary="neumann")
    Ensemble of u: 1 realization × 11 frames × 32 nodes, float64
      t: 0 to 1, step 0.1
      x: 0 to 15.5, step 0.5, neumann
    """
    request = Request(
        variables=parse_entries(variable, "variable"),
        axes=parse_axes(axes),
        inputs=parse_entries(inputs, "inputs"),
        dt=dt,
        dx=dx,
        missing=None if missing is None else tuple(np.asarray(missing, np.float64).ravel()),
        index=index,
        sheet=sheet,
        decimal=decimal,
        dates=dates,
        times=parse_times(times),
        positions=parse_positions(positions),
    )
    sources = expand_sources(source)
    first = open_source(sources.items[0], request)
    as_saved = len(sources.items) == 1 and boundary is None and not endpoint
    if isinstance(first, Ensemble) and as_saved and request.is_empty:
        return first
    losses: Losses = defaultdict(Counter)
    recordings = list(read_runs(sources, first, request, losses))
    recording = recordings[0]
    if len(recordings) > 1:
        recording = join_recordings(recordings)
        recording.notes.append(f"The runs are from {listing((r.source for r in recordings), 3)}.")
    recording.notes.extend(sources.notes)
    return _to_ensemble(recording, losses, boundary, endpoint, find_fills=missing is None)


def _split_complex(fields: dict[str, Any], notes: list[str]) -> dict[str, dict[str, Any]]:
    """The real fields that each field becomes. `Ensemble` drops an imaginary part that is only rounding."""
    parts = {}
    for name, array in fields.items():
        if array.dtype.kind != "c" or is_nearly_real(array):
            parts[name] = {name: array}
            continue
        names = ("u", "v") if name == "u" and "v" not in fields else (f"{name}re", f"{name}im")
        if taken := fields.keys() & (set(names) - {name}):
            raise ValueError(f"The parts of the complex '{name}' are called {listing(names)}. Rename {listing(taken)}.")
        notes.append(f"The complex field became two: {names[0]} is its real part, and {names[1]} its imaginary part.")
        parts[name] = {names[0]: _part(array, np.real), names[1]: _part(array, np.imag)}
    return parts


def _part(array: Any, take: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The real or imaginary part of a complex array, as `take` picks it. It is NaN where either part is."""

    def part(block: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(block), np.nan, take(block))

    if isinstance(array, np.ndarray):
        return part(array)
    return lazy.transformed(array, part, lazy.real_dtype(array.dtype))


def _regridded(
    recording: Recording, fields: dict[str, Any], inputs: tuple[str, ...], boundary: Any
) -> Regridded | None:
    """The fields interpolated onto an even grid, or None if the nodes are even as they are."""
    stations = recording.stations
    space = recording.space
    uneven = [True] * stations.places.shape[1] if stations else [coordinate.stretched for coordinate in space]
    if not any(uneven):
        return None
    # This grid only serves to parse the boundary, so its size is arbitrary.
    walls = Grid((8,) * len(uneven), dx=1.0, boundary="open" if boundary is None else boundary)
    if stations and not all(isinstance(end, Open) for ends in walls.boundary for end in ends):
        raise ValueError(f"The sensors of {recording.source} are scattered, so no wall is known. Leave boundary out.")
    if np.logical_and(walls.periodic, uneven).any():
        raise ValueError(
            f"An axis of {recording.source} is stretched, so its period is not known and it cannot be periodic. "
            "Make that axis open."
        )
    if stations:
        return from_sensors(fields, stations.places, inputs, stations.dx)
    return from_lines(fields, [coordinate.values for coordinate in space], [None] * len(space))


def _to_ensemble(
    recording: Recording, losses: Losses, boundary: Any, endpoint: bool | Sequence[bool] | None, find_fills: bool
) -> Ensemble:
    """The `Ensemble` of a recording.

    Small fields are read into memory, undeclared fill values are blanked if `find_fills`, complex fields are split in
    two, and uneven nodes are interpolated onto an even grid.
    """
    notes = list(recording.notes)
    fields = {}
    for name, view in recording.fields.items():
        is_small = lazy.nbytes(view) <= SMALL_BYTES
        array = np.require(view, requirements=["C", "W"]) if is_small else view
        if find_fills and not recording.boundary:
            array = without_usual_fills(array, name, notes)
        fields[name] = array
        notes += loss_notes(name, losses[name], is_small)
    parts = _split_complex(fields, notes)
    if boundary is None and recording.boundary:
        boundary = recording.boundary
        endpoint = endpoint or False
    fields = {name: array for part in parts.values() for name, array in part.items()}
    inputs = tuple(name for given in recording.inputs for name in parts[given])
    dx = [coordinate.step for coordinate in recording.space]
    origin = [coordinate.values[0] for coordinate in recording.space]
    readings = recording.readings
    if regridded := _regridded(recording, fields, inputs, boundary):
        fields = regridded.fields
        dx = regridded.dx
        origin = regridded.origin
        readings = regridded.readings
        notes += regridded.notes
    ensemble = Ensemble(
        fields,
        times=recording.time.values,
        dx=dx,
        origin=origin,
        boundary="open" if boundary is None else boundary,
        inputs=inputs,
        units={name: unit for key, unit in recording.units.items() for name in parts.get(key, [key])},
        endpoint=endpoint,
    )
    if readings is not None:
        ensemble = ensemble._with_readings(_without_repeated_ends(readings, fields, ensemble))
    return ensemble._annotated(notes=(*notes, *ensemble.notes), dims=recording.dims, clock=recording.time.clock)


def _without_repeated_ends(readings: Readings, fields: dict[str, Any], ensemble: Ensemble) -> Readings:
    """The readings without the last sensor of each periodic axis whose last node the ensemble dropped from `fields`."""
    sizes = next(iter(fields.values())).shape[2:]
    dropped = [axis for axis, size in enumerate(sizes) if ensemble.grid.shape[axis] < size]
    groups = readings.layout.groups
    if not dropped or len(groups) != len(sizes):
        return readings
    shape = [len(group) for group in groups]
    window = tuple(slice(-1 if axis in dropped else None) for axis in range(len(groups)))
    kept = np.arange(readings.layout.count).reshape(shape)[window].ravel()
    values = {name: lazy.reordered(lazy.as_lazy(array), kept, 2) for name, array in readings.values.items()}
    return Readings.of(values, [group[part] for group, part in zip(groups, window, strict=True)])
