"""The fields behind a recording, and the model's forecast of a line of sensors."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..data import Ensemble
from ..statespace.dense import SensorRecord
from ..statespace.mesh import Mesh, interpolation, nodes_of
from ..statespace.records import sensor_arrays, sensor_positions
from ..statespace.spde import edge_sensors
from ..statespace.spectral import Film
from . import kernels
from .tracking import Tracker, pieces_of, precisely

_ERROR_DRAWS = 32  # behind the sd in a gap, which is then good to an eighth


class Smoothed(NamedTuple):
    """The fields without the instrument: their mean given the whole recording, and its sd."""

    mean: Ensemble
    sd: Ensemble


def _smoothed_piece(
    tracker: Tracker, data: Ensemble, mesh: Mesh | None
) -> Float[np.ndarray, "2 fields runs frames *space"]:
    """The smoothed mean and sd of a recording that fits in memory, by the dense smoother if there is a `mesh`.

    The spectral smoother's variance holds only where there is no gap. In gaps it is estimated from draws of the error.
    """
    model, record = tracker.on(data, mesh)
    if isinstance(record, SensorRecord):
        to_nodes = interpolation(record.mesh.grid, nodes_of(data.grid))
        both = np.array(kernels.dense_smoother(model, record, to_nodes))
        return np.moveaxis(both, 2, 1).reshape(2, -1, data.realizations, data.frames, *data.grid.shape)

    assert isinstance(record, Film)
    mean, variance = map(np.asarray, kernels.spectral_smoother(model, record))
    variance = np.broadcast_to(variance.reshape(*variance.shape, *[1] * (mean.ndim - 2)), mean.shape)
    gaps = np.isnan(record.readings).any(1, keepdims=True)
    if gaps.any():
        keys = jax.random.split(jax.random.key(0), _ERROR_DRAWS)
        errors = (np.asarray(kernels.spectral_smoother(model, record, key)[0]) for key in keys)
        simulated = sum(error**2 for error in errors) / len(keys)
        variance = np.where(gaps, np.maximum(simulated, variance), variance)
    both = np.moveaxis(np.stack([mean, np.sqrt(variance)]), 1, 3)
    view: Any = (..., *map(slice, data.grid.shape))
    return both[view]


def smooth(tracker: Tracker, data: Ensemble) -> Smoothed:
    """The mean and the sd of the fields given the whole recording, piece by piece. See `Discovery.smooth`."""
    names = tracker.model._state
    both = np.empty((2, len(names), data.realizations, data.frames, *data.grid.shape))
    with precisely():
        mesh = tracker.mesh_for(data)
        for runs, frames, kept in pieces_of(data, mesh, len(names)):
            piece = _smoothed_piece(tracker, data[runs, frames], mesh)
            both[:, :, runs, frames][:, :, :, kept] = piece[:, :, :, kept]
    if not np.isfinite(both).all():
        raise ValueError(
            "The equations run away on this recording, so they cannot smooth it. Check that it is of the same system, "
            "in the same units, and read the result's warnings."
        )
    fields = tracker.model.fields
    units = {name: unit for name, unit in data.units.items() if name in fields or name not in data.fields}

    def as_ensemble(state: Float[np.ndarray, "state runs frames *space"]) -> Ensemble:
        by_field = dict(zip(fields, state, strict=False))  # any velocities come last, and are left out
        ensemble = Ensemble.on_grid(by_field, data.grid, data.times, units=units)
        return ensemble._annotated(clock=data._header.clock, dims=data._header.dims)

    return Smoothed(mean=as_ensemble(both[0]), sd=as_ensemble(both[1]))


def with_hidden_fields(tracker: Tracker, data: Ensemble) -> Ensemble:
    """A recording that fits in memory, with the smoothed mean of each hidden field as one more input."""
    smoothed = smooth(tracker, data).mean.fields
    hidden = {name: smoothed[name] for name, equation in tracker.equations.items() if equation.hidden}
    inputs = tuple(dict.fromkeys([*data.inputs, *hidden]))
    return Ensemble.on_grid(data.read() | hidden, data.grid, data.times, inputs=inputs, units=data.units)


class SensorForecast(NamedTuple):
    """One run of one field at its sensors: what they read, and what the model makes of the `driving` ones alone."""

    positions: Float[np.ndarray, "sensors axes"]
    readings: Float[np.ndarray, "frames sensors"]
    forecast: Float[np.ndarray, "frames sensors"]
    driving: Bool[np.ndarray, " sensors"]


def sensor_forecast(tracker: Tracker, run: Ensemble, field: str) -> SensorForecast:
    """The model run from the first frame, and driven by the outermost sensors. It has their offsets and gains."""
    positions = sensor_positions(run)
    if positions is None:
        raise ValueError("The recording has too many sensors to draw each. For a film, use found.check(data).plot().")
    readings = np.asarray(sensor_arrays(run)[field], float).reshape(run.frames, -1)
    with precisely():
        mesh = tracker.mesh_for(run, dense=True)
        model, record = tracker.on(run, mesh)
        assert isinstance(record, SensorRecord)
        driving = edge_sensors(record.mesh)
        tracks = kernels.dense_tracks(model, record, driving)
    forecast = np.asarray(tracks)[:, tracker.model.fields.index(field)]
    return SensorForecast(positions, readings, forecast, driving)
