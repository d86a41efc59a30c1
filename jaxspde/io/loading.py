"""`load`: from a file, several files or an xarray object to an `Ensemble`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..data import lazy
from ..data.ensemble import Ensemble
from ..data.errors import listing
from ..data.limits import SMALL_BYTES
from .pivot import pivot
from .readers import Table, catalog_of, expand_sources, open_source
from .recording import Recording, build_recording, join_recordings
from .request import Request, parse_axes, parse_entries
from .values import without_usual_fills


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
) -> Ensemble:
    """Read an `Ensemble` from MATLAB, NumPy, HDF5, NetCDF, Zarr, TIFF, CSV or TSV files, or from xarray.

    What the source leaves ambiguous is an error that lists what it holds. What was decided is in the result's `notes`.
    Data over 64 MiB stays on disk, where its format allows.

    Args:
        source: A path; a list or glob of paths with one run each; or an xarray Dataset or DataArray.
        variable: What to read. One name becomes the field "u", several are several fields, and "u=a,v=b" or a dict
            renames them. "a+b" are replicates of one field, as are table columns such as "Dens1,Dens2".
        axes: The file's order, such as "x,t,realization", from realization, t, x, y and z. For a table or for
            named dimensions, their names: "x=Position,t=Time".
        boundary: As for `Ensemble`. By default "open", or what a saved ensemble holds.
        dt: The time between frames, in place of the file's times.
        dx: The distance between nodes, in place of the file's: one number, or one for each of x, y, z.
        inputs: Further variables that are known, such as a forcing, and get no equation.
        missing: Stored values that mean "no data", besides those that the file declares. By default the likes of
            -9999 do, if they lie far outside the other values.
        endpoint: As for `Ensemble`.

    >>> import numpy as np
    >>> np.savez("run.npz", sol=np.ones((32, 11)), x=0.5 * np.arange(32), t=np.linspace(0, 1, 11))
    >>> load("run.npz", axes="x,t", boundary="neumann")
    Ensemble of u: 1 realization × 11 frames × 32 nodes, float64
      t: 0 to 1, step 0.1
      x: 0 to 15.5, step 0.5, neumann
    """
    request = Request(
        parse_entries(variable, "variable"),
        parse_axes(axes),
        parse_entries(inputs, "inputs"),
        dt,
        dx,
        None if missing is None else tuple(np.asarray(missing, np.float64).ravel()),
    )
    sources = expand_sources(source)
    recordings = []
    for each in sources:
        opened = open_source(each)
        if isinstance(opened, Ensemble):
            if len(sources) == 1 and boundary is None and not endpoint and dt is dx is None and request == Request():
                return opened
            opened = catalog_of(opened, f"'{each.name}'")
        recordings.append(record(opened, request))
    recording = recordings[0]
    if len(recordings) > 1:
        recording = join_recordings(recordings)
        recording.notes.append(f"The runs are from {listing((r.source for r in recordings), 3)}.")
    return _to_ensemble(recording, boundary, endpoint, find_fills=missing is None)


def record(opened: Any, request: Request) -> Recording:
    """Apply the request to a catalog or a table."""
    return build_recording(*pivot(opened, request)) if isinstance(opened, Table) else build_recording(opened, request)


def _to_ensemble(
    recording: Recording, boundary: Any, endpoint: bool | Sequence[bool] | None, find_fills: bool
) -> Ensemble:
    notes = list(recording.notes)
    fields = {}
    for name, view in recording.fields.items():
        array = np.require(view, requirements=["C", "W"]) if lazy.nbytes(view) <= SMALL_BYTES else view
        fields[name] = without_usual_fills(array, name, notes) if find_fills and not recording.boundary else array
    if boundary is None and recording.boundary:
        boundary, endpoint = recording.boundary, endpoint or False
    ensemble = Ensemble(
        fields,
        times=recording.time.values,
        dx=[coordinate.step for coordinate in recording.space],
        origin=[coordinate.values[0] for coordinate in recording.space],
        boundary="open" if boundary is None else boundary,
        inputs=recording.inputs,
        units=recording.units,
        endpoint=endpoint,
    )
    return ensemble._annotated(notes=(*notes, *ensemble.notes), dims=recording.dims, clock=recording.time.clock)
