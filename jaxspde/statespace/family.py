"""The models that are fitted: one vector of parameters gives the drift, the process noise and the instrument.

The vector holds the drift's coefficients, the constants inside its terms, and then the logarithm of each *nuisance*
for each field. The nuisances are the sizes, lengths and times of the process noise and of the `Errors`.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..space import Grid
from ..terms import parse_term
from .dense import SensorRecord, dense_filter
from .drift import Sums
from .mesh import nodes_of
from .model import Errors, Innovations, StateSpace
from .spectral import Film, spectral_filter, squared_wavenumbers

Record = SensorRecord | Film
Nuisances = Mapping[str, Float[Any, " fields"]]

_NOISE = ("noise_sd", "noise_length")
DENSE = (
    "sensor_sd",
    "unevenness",
    "counting",
    "offset_sd",
    "gain_sd",
    "renewal",
    "edge_sd",
    "far_edge_sd",
    "edge_time",
    "start_length",
    *_NOISE,
)
SPECTRAL = (
    "sensor_sd",
    "offset_sd",
    "background_sd",
    "background_length",
    "transient_sd",
    "transient_time",
    *_NOISE,
    "flux_sd",
    "noise_order",
)
# What is known of a hidden field before any reading lasts long, so a wrong size would bias its rate of decay.
FIRST_FRAME = ("start_sd", "start_length")


class Bounds(NamedTuple):
    """Where the search for each nuisance starts, and its limits."""

    start: Float[np.ndarray, " nuisances"]
    low: Float[np.ndarray, " nuisances"]
    high: Float[np.ndarray, " nuisances"]


def errors_of(nuisances: Nuisances) -> Errors:
    """The `Errors` among these nuisances. An error that is not named is absent, so its length or time is arbitrary."""
    sensor_sd = nuisances["sensor_sd"]

    def default(name: str) -> Any:
        is_size = name.endswith("_sd") or name == "counting"
        return np.full(sensor_sd.shape, 0 if is_size else 1, sensor_sd.dtype)

    return Errors(*(nuisances.get(name, default(name)) for name in Errors._fields))


def noise_covariance(nuisances: Nuisances, grid: Grid) -> Float[Array, "values values"]:
    """The process noise's covariance between all fields and nodes, in unit time.

    It is noise_sd² exp(−r² / 2 noise_length²) within each field, and zero between fields. Along a periodic axis, the
    distance is the chord.
    """
    places = nodes_of(grid)
    apart = abs(places[:, None] - places[None])
    periodic = np.array(grid.periodic)
    around = jnp.where(periodic, jnp.asarray(grid.length), jnp.inf)
    chords = jnp.sin(np.pi * apart / around) * jnp.asarray(grid.length) / np.pi
    squares = (jnp.where(periodic, chords, apart) ** 2).sum(-1)
    pairs = zip(nuisances["noise_sd"], nuisances["noise_length"], strict=True)
    return block_diag(*(sd**2 * jnp.exp(-squares / (2 * length**2)) for sd, length in pairs))


def noise_power(nuisances: Nuisances, grid: Grid) -> Float[Array, "fields *modes"]:
    """The power of each mode in unit time: (noise_sd² + flux_sd² k²) (1 + ℓ²k²/ν)^−ν.

    Here ℓ is `noise_length` and ν is `noise_order`. So plain, conserved and correlated noise are one family, with a
    power law at small ν and a Gaussian blur at large ν.
    """
    k2 = squared_wavenumbers(grid)
    plain, flux, length, order = (
        nuisances[name].reshape(-1, *[1] * grid.ndim) for name in ("noise_sd", "flux_sd", "noise_length", "noise_order")
    )
    return (plain**2 + flux**2 * k2) * (1 + length**2 * k2 / order) ** -order


@jax.jit
def independent(powers: Float[Any, "fields *modes"]) -> Float[Array, "fields fields *modes"]:
    """The covariance of each mode, for fields whose noises have these powers and are unrelated."""
    return jnp.eye(len(powers)).reshape(len(powers), len(powers), *[1] * (powers.ndim - 1)) * powers


def _counting_variance(fields: tuple[str, ...], share: Float[Array, " fields"], level: Float[Array, " fields"]) -> Sums:
    """g² over its mean, 1 − share + share × u / level, when this share of it is proportional to the field."""
    slopes = jnp.where(level > 0, share / jnp.where(level > 0, level, 1), 0)
    # Each field's sum has a constant, and the field itself.
    rows = 2 * tuple(range(len(fields)))
    terms = (*[parse_term("1")] * len(fields), *map(parse_term, fields))
    return Sums(fields, rows, terms, jnp.concatenate([1 - slopes * level, slopes]))


class Family(eqx.Module):
    """All the models with these terms, and the record that they are fitted to."""

    drift: Sums
    record: Record

    @property
    def is_dense(self) -> bool:
        """Whether the dense filter reads the record."""
        return isinstance(self.record, SensorRecord)

    @property
    def grid(self) -> Grid:
        """The nodes of the state."""
        return self.record.mesh.grid if isinstance(self.record, SensorRecord) else self.record.grid

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the nuisances, in their order in the parameter vector."""
        names = DENSE if self.is_dense else SPECTRAL
        if self.seen == len(self.drift.fields):
            return names
        return names + tuple(name for name in FIRST_FRAME if name not in names)

    @property
    def physical(self) -> int:
        """How many parameters belong to the drift."""
        return len(self.drift.terms) + len(self.drift.constants)

    @property
    def sizes(self) -> Bool[np.ndarray, " parameters"]:
        """Which parameters are the logarithm of an sd."""
        return self.named(*(name for name in self.names if name.endswith("_sd")))

    def named(self, *names: str) -> Bool[np.ndarray, " parameters"]:
        """Which parameters are these nuisances."""
        return np.pad(np.repeat(np.isin(self.names, names), len(self.drift.fields)), (self.physical, 0))

    def of_field(self, field: int) -> Bool[np.ndarray, " parameters"]:
        """Which parameters are nuisances of the field at this place."""
        return self._of_fields(np.arange(len(self.drift.fields)) == field)

    def _of_fields(self, chosen: Bool[np.ndarray, " fields"]) -> Bool[np.ndarray, " parameters"]:
        """Which parameters are nuisances of the chosen fields."""
        return np.pad(np.tile(chosen, len(self.names)), (self.physical, 0))

    @property
    def seen(self) -> int:
        """How many of the first fields are recorded. The others are hidden."""
        return self.record.readings.shape[1]

    @property
    def unseen(self) -> Bool[np.ndarray, " parameters"]:
        """Which parameters are nuisances of a hidden field."""
        return self._of_fields(np.arange(len(self.drift.fields)) >= self.seen)

    def nuisances(self, parameters: Float[Any, " parameters"]) -> dict[str, Float[Any, " fields"]]:
        """The nuisances by name."""
        xp = np if isinstance(parameters, np.ndarray) else jnp
        values = xp.exp(parameters[self.physical :]).reshape(len(self.names), -1)
        return dict(zip(self.names, values, strict=True))

    def model(self, parameters: Float[Array, " parameters"]) -> StateSpace:
        """The model with these parameters."""
        drift = self.drift
        count = len(drift.terms)
        nuisances = self.nuisances(parameters)
        constants = dict(zip(sorted(drift.constants), parameters[count : self.physical], strict=True))
        drift = Sums(drift.fields, drift.rows, drift.terms, parameters[:count], constants)
        if self.is_dense:
            variance = _counting_variance(drift.fields, nuisances["counting"], self.record.level)
            return StateSpace(drift, noise_covariance(nuisances, self.grid), errors_of(nuisances), variance)
        return StateSpace(drift, independent(noise_power(nuisances, self.grid)), errors_of(nuisances))

    def innovations(self, parameters: Float[Array, " parameters"]) -> Innovations:
        """The innovations of the record under these parameters.

        A film's first step does not count if a field is hidden. The filter starts with that field unrelated to the
        others, which it seldom is, and the drift would be bent to make up for that.
        """
        if isinstance(self.record, SensorRecord):
            return dense_filter(self.model(parameters), self.record)[0]
        found = spectral_filter(self.model(parameters), self.record)[0]
        if self.seen == len(self.drift.fields):
            return found
        return found._replace(standardized=found.standardized.at[0].set(0), weight=found.weight.at[0].set(0))

    def bounds(self) -> Bounds:
        """The logarithms of the nuisances' starts and limits, from the record's own scales."""
        record, grid = self.record, self.grid
        spread = np.asarray(record.spread)
        dt = float(np.median(np.asarray(record.clock.lengths)[record.clock.kinds]))
        # Each field's rms change from frame to frame. A hidden field is given a tenth of its spread.
        changes = np.moveaxis(np.diff(record.readings, axis=0), 1, 0)
        if isinstance(record, SensorRecord):
            changes = changes[:, ~record.first[1:]]
        change = np.sqrt([np.nanmean(values**2) for values in changes])
        change = np.fmax(np.append(change, spread[len(change) :] / 10), 1e-6 * spread)
        dx = min(grid.dx)
        extent = max(grid.length)
        duration = dt * len(record.readings)
        full_noise = change / dt**0.5  # the noise_sd that would explain all of that change
        is_seen = np.arange(len(spread)) < self.seen
        # For each nuisance: (start, low, high).
        table = {
            "sensor_sd": (change / 5, 1e-5 * spread, 2 * spread),
            "unevenness": (0.3, 0.02, 1.0),
            "counting": (0.5, 1e-3, 0.8),
            "offset_sd": (spread / 50, 1e-5 * spread, spread),
            "gain_sd": (0.01, 1e-4, 0.1),
            "renewal": (0.3, 1e-3, 5.0),
            "edge_sd": (change / dt, 1e-4 * change / dt, 100 * change / dt),
            "far_edge_sd": (change / dt, 1e-4 * change / dt, 100 * change / dt),
            "edge_time": (3 * dt, dt / 4, duration),
            "start_sd": (spread / 2, 1e-3 * spread, 10 * spread),
            "start_length": (np.where(is_seen, extent / 4, 2 * dx), dx / 2, 10 * extent),
            "background_sd": (spread / 10, 1e-5 * spread, 2 * spread),
            "background_length": (extent / 16, dx / 4, extent),
            "transient_sd": (change / 10, 1e-5 * spread, 2 * spread),
            "transient_time": (dt / 2, dt / 4, 2 * dt),
            "noise_sd": (full_noise / 3, 1e-5 * full_noise, 1e3 * full_noise),
            "flux_sd": (dx * full_noise / 10, 1e-5 * dx * full_noise, 1e3 * extent * full_noise),
            "noise_length": (extent / 20, dx / 3, extent / 2) if self.is_dense else (dx, dx / 20, extent / 2),
            "noise_order": (2.0, 0.5, 30.0),
        }
        rows = [[np.broadcast_to(value, spread.shape) for value in table[name]] for name in self.names]
        return Bounds(*np.log(rows).swapaxes(0, 1).reshape(3, -1))
