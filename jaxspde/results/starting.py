"""Where a forecast of a recording starts: the filtered state, and what lies beyond the edges of the view."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.fft import next_fast_len

from ..data import Ensemble
from ..moments.xla import kernel
from ..space import Grid, Open, Periodic, continued
from ..statespace.clock import clock_of
from ..statespace.dense import Belief, SensorRecord
from ..statespace.drift import Sums
from ..statespace.mesh import Mesh, closed, interpolation, nodes_of
from ..statespace.model import StateSpace
from ..statespace.smoothing import dense_draw, dense_path
from . import kernels
from .tracking import Tracker

# The state is found from the last frames: as many as hold these values over all runs, between these limits.
_FILTERED_VALUES = 2**19
_FILTERED_FRAMES = (8, 1024)
_SPECTRAL_FRAMES = 64
_MARGIN = 1 / 3  # of the view, beyond each open edge
_LEAST_MARGIN = 8


def _recent(data: Ensemble, realizations: int, most: int, tracker: Tracker) -> Ensemble:
    """The last frames of the runs that are continued, and those before them that the model's delays read."""
    runs = min(realizations, data.realizations)
    affordable = int(np.clip(_FILTERED_VALUES // (runs * data.grid.size), *_FILTERED_FRAMES))
    frames = min(data.frames, most, affordable)
    since = data.times[data.frames - frames] - tracker.model._longest_delay
    return data[:runs, int(np.searchsorted(data.times, since)) :]


@kernel()
def _draws(beliefs: Belief, rows: Array, key: PRNGKeyArray) -> Float[Array, "realizations state"]:
    """A draw of the state for each realization, from the one of the stacked `beliefs` that `rows` gives it."""

    def draw(realization: Array) -> Array:
        belief = jax.tree.map(lambda stacked: stacked[rows[realization]], beliefs)
        return dense_draw(belief, jax.random.fold_in(key, realization))

    return jax.lax.map(draw, jax.numpy.arange(len(rows)))


def _dense_states(
    tracker: Tracker, data: Ensemble, mesh: Mesh, realizations: int, key: PRNGKeyArray | None
) -> np.ndarray:
    """A draw of the dense filter's last state for each realization; without a key, the mean.

    The realizations go through the data's runs in turn.
    """
    recent = _recent(data, realizations, _FILTERED_FRAMES[1], tracker)
    model, record = tracker.on(recent, mesh)
    assert isinstance(record, SensorRecord)
    beliefs = [kernels.dense_filter(model, record.run(run, recent.frames))[1] for run in range(recent.realizations)]
    stacked = jax.tree.map(lambda *parts: np.array(parts), *beliefs)
    rows = np.arange(realizations) % len(beliefs)
    return np.asarray(stacked.mean[rows] if key is None else _draws(stacked, rows, key))


def filtered_start(
    tracker: Tracker, data: Ensemble, realizations: int, key: PRNGKeyArray | None, with_background: bool
) -> dict[str, Float[np.ndarray, "realizations *space"]]:
    """A draw of each field at the last frame, given the recording; without a key, the mean.

    `with_background` leaves the fixed pattern in, for a forecast that holds it in place.
    """
    names = tracker.model.fields
    shape = data.grid.shape
    mesh = tracker.mesh_for(data)
    if mesh is not None and not with_background:
        states = _dense_states(tracker, data, mesh, realizations, key)[:, : len(names) * mesh.grid.size]
        fields = states.reshape(realizations, len(names), -1) @ interpolation(mesh.grid, nodes_of(data.grid)).T
        return dict(zip(names, fields.swapaxes(0, 1).reshape(len(names), realizations, *shape), strict=True))

    recent = _recent(data, realizations, _SPECTRAL_FRAMES, tracker)
    model, film = tracker.on(recent, None)
    rows = np.arange(realizations) % recent.realizations
    states = np.asarray(kernels.spectral_state(model, film))[:, rows]
    if key is not None:
        rounds = range(math.ceil(realizations / recent.realizations))  # each draws one error for every run
        errors = [kernels.spectral_state(model, film, jax.random.fold_in(key, round_)) for round_ in rounds]
        states = states + np.concatenate(errors, axis=1)[:, :realizations]
    fields = states[: len(names)]
    if with_background:
        fields = fields + states[-len(names) :]
    view: Any = (..., *map(slice, shape))
    return dict(zip(names, fields[view], strict=True))


@kernel()
def _paths(model: StateSpace, record: SensorRecord, coefficients: Array, starts: Array, keys: Any) -> Array:
    """A `dense_path` for each realization, with its own drift coefficients, start and key."""

    def path(realization: tuple[Array, Array, Any]) -> Array:
        own_coefficients, start, key = realization
        drift = dataclasses.replace(model.drift, coefficients=own_coefficients)
        return dense_path(StateSpace(drift, model.noise, model.errors), record, start, key)

    return jax.lax.map(path, (coefficients, starts, keys))


def driven_forecast(
    tracker: Tracker,
    data: Ensemble,
    times: Float[np.ndarray, " frames"],
    drifts: list[Sums],
    key: PRNGKeyArray | None,
) -> dict[str, Float[np.ndarray, "realizations frames *space"]]:
    """A forecast of a few sensors by the dense filter's own model, whose edges wander as they did in the recording.

    Each realization has one of the `drifts`.
    """
    realizations = len(drifts)
    mesh = tracker.mesh_for(data)
    assert mesh is not None
    start_key, path_key = (None, None) if key is None else jax.random.split(key)
    starts = _dense_states(tracker, data, mesh, realizations, start_key)
    model, record = tracker.on(_recent(data, realizations, _FILTERED_FRAMES[1], tracker), mesh)
    assert isinstance(record, SensorRecord)
    model = StateSpace(drifts[0], model.noise, model.errors)
    keys = None if path_key is None else jax.random.split(path_key, realizations)
    coefficients = np.array([drift.coefficients for drift in drifts])
    paths = np.asarray(_paths(model, record.unread(clock_of(times[None])), coefficients, starts, keys))
    fields = np.moveaxis(paths @ interpolation(mesh.grid, nodes_of(data.grid)).T, 2, 0)
    return dict(zip(tracker.model.fields, fields.reshape(*fields.shape[:3], *data.grid.shape), strict=True))


class Surroundings(NamedTuple):
    """A view and the margins beyond its open edges, where a forecast is carried on so that something can flow in.

    Attributes:
        view: The recording's grid.
        margins: The nodes that are added before and after each axis.
        rings: Along which axes the two margins meet, which lets the solver take long, exact steps.
    """

    view: Grid
    margins: tuple[tuple[int, int], ...]
    rings: tuple[bool, ...]

    @classmethod
    def of(cls, view: Grid, travel: Sequence[float] | None) -> "Surroundings":
        """The view with a margin at each open edge, or with no margins if `travel` is None.

        `travel` is how far the field is carried along each axis. Two margins meet only if that is less than the width
        of one, and the axis is then lengthened to a size that suits the FFT.
        """
        margins, rings = [], []
        for axis, (nodes, dx, walls) in enumerate(zip(view.shape, view.dx, view.boundary, strict=True)):
            width = 0 if travel is None else max(round(_MARGIN * nodes), _LEAST_MARGIN)
            low, high = (width if isinstance(wall, Open) else 0 for wall in walls)
            is_ring = bool(low and high and travel and travel[axis] < width * dx)
            if is_ring:
                high = next_fast_len(low + nodes + high, real=True) - low - nodes
            margins.append((low, high))
            rings.append(is_ring)
        return cls(view, tuple(margins), tuple(rings))

    @property
    def grid(self) -> Grid:
        """The view and its margins, with no flux through their far ends."""
        view = closed(self.view)
        if not np.any(self.margins):
            return view
        before = np.array(self.margins)[:, 0]
        shape = np.add(view.shape, np.sum(self.margins, axis=1)).tolist()
        walls = tuple(
            (Periodic(), Periodic()) if ring else own for ring, own in zip(self.rings, view.boundary, strict=True)
        )
        return Grid(shape, dx=view.dx, origin=np.subtract(view.origin, before * view.dx))._with(walls)

    def widened(self, values: Any, mode: Any = "edge") -> Any:
        """A field or an input on the whole grid. By default each edge's value is carried on."""
        if not np.any(self.margins):
            return values
        if callable(values):
            return lambda t: self.widened(jax.numpy.asarray(values(t)), mode)
        xp: Any = jax.numpy if isinstance(values, jax.Array) else np
        values = xp.broadcast_to(values, np.broadcast_shapes(np.shape(values), self.view.shape))
        return xp.pad(values, [(0, 0)] * (values.ndim - self.view.ndim) + list(self.margins), mode)

    def inside(self, values: Any) -> Any:
        """The part in view."""
        view = [slice(low, low + nodes) for (low, _), nodes in zip(self.margins, self.view.shape, strict=True)]
        return values[(..., *view)]

    def joined(self, start: Float[np.ndarray, "runs *space"], draw: Float[np.ndarray, "runs *wider"]) -> np.ndarray:
        """The start in view, and beyond it a draw from the model that is made to meet it at the edge.

        That is conditioning by kriging: the draw's miss on the edge is added, and fades with the field's correlation.
        """
        weight = np.ones(())
        deviation = draw - draw.mean()
        for axis, ((low, high), nodes) in enumerate(zip(self.margins, self.view.shape, strict=True), start=1):
            along = np.moveaxis(deviation, axis, 0)
            lags = range(max(low, high) + 1)
            autocovariance = np.array([np.mean(along[lag:] * along[: len(along) - lag]) for lag in lags])
            correlation = autocovariance / (autocovariance[0] or 1)
            fading = np.minimum.accumulate(correlation).clip(0)
            axis_weight = np.concatenate([fading[low:0:-1], np.ones(nodes), fading[1 : high + 1]])
            weight = np.multiply.outer(weight, axis_weight)
        miss = self.widened(start - self.inside(draw))
        return (draw + weight * miss).astype(start.dtype)

    def without_divergence(self, start: Mapping[str, Any], velocity: Sequence[str]) -> dict[str, Any]:
        """A start on the whole grid, whose velocity is changed in the margins until it has no divergence."""
        if not velocity or not np.any(self.margins):
            return dict(start)
        vector = np.stack([start[name] for name in velocity])
        outside = self.widened(np.ones(self.view.shape), "constant") == 0
        changed = np.asarray(continued(vector, outside, self.view.dx), vector.dtype)
        return {**start, **dict(zip(velocity, changed, strict=True))}

    def each(self, fields: Mapping[str, Any], mode: str = "edge") -> dict[str, Any]:
        """The fields, each `widened` to the whole grid."""
        return {name: self.widened(values, mode) for name, values in fields.items()}
