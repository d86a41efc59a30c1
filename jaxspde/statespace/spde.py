"""An `SPDE` and a recording as a state-space model."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..data import Ensemble, lazy
from ..simulation import SPDE
from ..simulation.noise import safe_sqrt
from ..simulation.noise.roots import symmetric_root
from ..simulation.sharing import matrix_of
from ..terms import RATE, evaluate, parse_term, past_values
from .clock import clock_of
from .dense import SensorRecord
from .drift import Sums
from .family import Record, errors_of
from .mesh import Mesh, closed
from .model import Errors
from .noise import noise_root, noise_spectrum
from .records import film_of, sensor_arrays, sensor_record


def _vector(numbers: Sequence[Any]) -> Float[Any, " numbers"]:
    """The numbers as one array in JAX's widest floating type. It is NumPy's if possible, which compiles nothing."""
    xp: Any = jnp if any(isinstance(number, jax.Array) for number in numbers) else np
    return xp.array(numbers, jnp.result_type(float))


def sums_of(model: SPDE, side: str = "drift") -> Sums:
    """The model's drift or g², over the fields and then the rates of those of second order in time."""
    fields = model._state
    combinations = model._drift if side == "drift" else model._diffusion
    entries = []
    for name, own in zip(model.fields, combinations, strict=True):
        row = fields.index(model._driven_part(name))
        entries += [(row, term, coefficient) for term, coefficient in own.pairs]
    if side == "drift":
        entries += [(fields.index(name), parse_term(name + RATE), 1.0) for name in model._waves]
    if varying := [term.name for _, term, coefficient in entries if np.ndim(coefficient)]:
        raise ValueError(
            f"The coefficient of {varying[0]!r} has a value for each realization, but a likelihood needs one number. "
            "To try several values, use jax.vmap."
        )
    rows, terms, coefficients = zip(*entries, strict=True) if entries else ((), (), ())
    return Sums(fields, rows, terms, _vector(coefficients), functions=model._functions)


class Recording(NamedTuple):
    """A recording in memory, in one floating type. `readings` are at the sensors, and `fields` on the grid.

    `hidden` gives the rough size of each field of a model that was not recorded.
    """

    data: Ensemble
    fields: dict[str, Float[Any, "runs frames *space"]]
    readings: dict[str, Float[Any, "runs frames sensors"]]
    hidden: Mapping[str, Any]

    @classmethod
    def of(cls, data: Ensemble, names: Iterable[str], hidden: Mapping[str, float] | None = None) -> "Recording":
        """These fields of the data, unless they are `hidden`, in JAX's widest floating type."""
        dtype = jnp.result_type(float)
        hidden = hidden or {}
        names = [name for name in names if name not in hidden]

        def in_memory(array: Any) -> Any:
            if isinstance(array, jax.core.Tracer):
                return array.astype(dtype)
            return np.asarray(lazy.take(array, ()), dtype)

        fields = {name: in_memory(data.fields[name]) for name in names}
        at_sensors = fields
        if data._readings is not None:
            at_sensors = {name: in_memory(sensor_arrays(data)[name]) for name in names}
        readings = {name: u.reshape(*u.shape[:2], -1) for name, u in at_sensors.items()}
        return cls(data, fields, readings, hidden)

    def inputs(self, model: SPDE) -> dict[str, Float[Any, "runs frames *space"]]:
        """The model's inputs on the grid, and the pasts that its delays read, with their mean in any gap."""
        return {name: _gapless(self.fields[name]) for name in model.inputs} | self.pasts(model)

    def pasts(self, model: SPDE) -> dict[str, Float[Any, "runs frames *space"]]:
        """What the model's delays read, from the readings. A filter takes those as known, like an input."""
        fields = {past.field: _gapless(self.fields[past.field]) for past in model._pasts if past.field in self.fields}
        if unread := [past.field for past in model._pasts if past.field not in fields]:
            raise ValueError(f"The filter reads a delay from the recording, which does not hold {unread[0]}.")
        return past_values(model._pasts, fields, self.data.times)

    def change(self, name: str) -> Float[Any, ""]:
        """The root mean square of a field's rate of change, as differences of frames show it.

        For a hidden field it is its size over the duration of the recording.
        """
        if name in self.hidden:
            duration = self.data.times[-1] - self.data.times[0] if self.data.frames > 1 else 1
            return self.hidden[name] / duration
        u = self.readings[name]
        xp: Any = np if isinstance(u, np.ndarray) else jnp
        rates = xp.diff(u, axis=1) / xp.diff(xp.asarray(self.data.times))[:, None]
        known = xp.isfinite(rates)
        squares = (xp.where(known, rates, 0) ** 2).sum() / xp.maximum(known.sum(), 1)
        return xp.sqrt(squares + xp.finfo(u.dtype).tiny ** 0.25).astype(u.dtype)


def _gapless(u: Float[Any, "..."]) -> Float[Any, "..."]:
    """The array with its mean in place of every value that is not finite."""
    xp: Any = np if isinstance(u, np.ndarray) else jnp
    return xp.where(xp.isfinite(u), u, xp.nanmean(u))


def mean_variance(model: SPDE, recording: Recording) -> tuple[Float[Array, " fields"], Sums | None]:
    """The mean of g² over the recording for each field of the state, and g² over that mean if it is no constant."""
    g2 = sums_of(model, "diffusion")
    grid = closed(recording.data.grid)
    by_field = np.equal.outer(np.arange(len(g2.fields)), np.array(g2.rows, int))  # sums the terms of each field
    if not any(term.fields or term.coordinates for term in g2.terms):
        return (by_field @ g2.coefficients).clip(0), None
    fields = {name: _gapless(u) for name, u in recording.fields.items()} | recording.pasts(model)
    fields |= {name + RATE: jnp.zeros_like(fields[name]) for name in model._waves}
    times = jnp.asarray(recording.data.times).reshape(-1, *[1] * grid.ndim)
    means = jnp.stack([jnp.nanmean(values) for values in evaluate(g2.functions.bound(g2.terms), fields, grid, times)])
    mean = (by_field @ (g2.coefficients * means)).clip(0)
    relative = g2.coefficients / jnp.where(mean > 0, mean, 1)[np.array(g2.rows)]
    # A field without noise gets the relative variance 1.
    quiet = [row for row in range(len(g2.fields)) if row not in g2.rows]
    terms = (*g2.terms, *[parse_term("1")] * len(quiet))
    coefficients = jnp.append(relative, jnp.ones(len(quiet)))
    return mean, Sums(g2.fields, (*g2.rows, *quiet), terms, coefficients, functions=g2.functions)


def _covariance_of(
    correlation: Float[Any, "fields fields"], variances: Float[Array, " fields"]
) -> Float[Array, "fields fields"]:
    """The covariance of the fields' noises at a node."""
    sd = safe_sqrt(variances)
    return correlation * jnp.outer(sd, sd)


@jax.jit
def _covariance_by_mode(
    correlation: Float[Any, "fields fields"], variances: Float[Array, " fields"], spectra: list[Float[Any, "*modes"]]
) -> Float[Array, "fields fields *modes"]:
    """That covariance in each mode, for noises with these spectra. It is jitted, or each step would compile alone."""
    sds = safe_sqrt(jnp.stack(spectra))
    sizes = _covariance_of(correlation, variances)
    return sizes.reshape(*sizes.shape, *[1] * (sds.ndim - 1)) * sds * sds[:, None]


def process_noise(model: SPDE, mean: Float[Array, " fields"], record: Record) -> Array:
    """The covariance of the model's noise in unit time, with g² at this `mean`, in the form that the filter takes."""
    sources = [name.removesuffix(RATE) for name in model._state]
    names, shared = matrix_of(model._links)

    def correlation_of(a: str, b: str) -> Any:
        if a in names and b in names:
            return shared[names.index(a), names.index(b)]
        return a == b

    correlation = np.array([[correlation_of(a, b) for b in sources] for a in sources])
    if not isinstance(record, SensorRecord):
        spectra = [noise_spectrum(model.noise[name], record.grid) for name in sources]
        return _covariance_by_mode(correlation, mean, spectra)
    sizes = _covariance_of(correlation, mean)
    roots = [noise_root(model.noise[name], record.mesh.grid, mean.dtype) for name in sources]
    if len({root.shape for root in roots}) > 1:  # the noises are then shared through their symmetric roots
        roots = [symmetric_root(root @ root.T) for root in roots]
    return jnp.block([[sizes[i, j] * a @ b.T for j, b in enumerate(roots)] for i, a in enumerate(roots)])


def plain_errors(model: SPDE, recording: Recording, sensor_sd: Mapping[str, Any]) -> Errors:
    """The `Errors` of a plain instrument: white noise alone, edges as fast as the field, and a rough first frame."""
    data = recording.data
    sources = [name.removesuffix(RATE) for name in model._state]
    dt = data.dt if data.frames > 1 else 1.0
    # A field's rate changes faster than the field by a factor of about 1 / dt.
    divisors = [1 if name in model.fields else dt for name in model._state]
    edge_sd = _vector([recording.change(source) / divisor for source, divisor in zip(sources, divisors, strict=True)])
    sizes = {
        "sensor_sd": _vector([sensor_sd[name] for name in sources]),
        "edge_sd": edge_sd,
        "far_edge_sd": edge_sd,
        "edge_time": _vector([dt] * len(sources)),
        "start_length": _vector([2 * data.grid.dx[0]] * len(sources)),
    }
    return errors_of(sizes)


def edge_sensors(mesh: Mesh) -> Bool[np.ndarray, " sensors"]:
    """Which sensors stand on the nodes that follow no equation."""
    return np.isin(np.asarray(mesh.reading).argmax(1), mesh.edges)


def record_of(
    model: SPDE, recording: Recording, mesh: Mesh | None, sharp: bool, substeps: int, **clock: float
) -> Record:
    """What the dense filter reads if there is a `mesh`, and otherwise what the spectral filter reads.

    `sharp` is as in `film_of`, and further keywords go to `clock_of`.
    """
    data = recording.data
    inputs = recording.inputs(model)
    seen = [name for name in model.fields if name not in recording.hidden]
    unread = [*recording.hidden.values(), *(recording.change(name) for name in model._waves)]
    if mesh is None:
        readings = [recording.fields[name] for name in seen]
        film_clock = clock_of(data.times[None], **clock)
        return film_of(data.grid, readings, inputs, film_clock, model._terms, sharp, substeps, unread)
    xp: Any = np if isinstance(data.times, np.ndarray) else jnp
    times = xp.broadcast_to(data.times, (data.realizations, data.frames))
    readings = [recording.readings[name] for name in seen]
    return sensor_record(mesh, readings, inputs, clock_of(times, **clock), substeps, unread)


def edges_first(
    record: SensorRecord, on_edge: Bool[np.ndarray, " sensors"]
) -> tuple[SensorRecord, Bool[np.ndarray, " readings"]]:
    """The record with the sensors on its edges read first, and which readings of a frame are the others'.

    The density of those is then conditional on the edges, which no equation forecasts.
    """
    order = np.argsort(~on_edge, kind="stable")
    mesh = dataclasses.replace(record.mesh, reading=record.mesh.reading[order])
    record = dataclasses.replace(
        record, mesh=mesh, readings=record.readings[..., order], noisiness=record.noisiness[:, order]
    )
    return record, np.tile(~on_edge[order], record.readings.shape[1])
