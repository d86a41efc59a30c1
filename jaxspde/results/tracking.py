"""A result as a state-space model of a recording: the base of its smoother, its forecasts and its comparisons."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..data import Ensemble
from ..moments import Assumptions
from ..moments.constants import DISCREPANCY
from ..simulation import SPDE
from ..statespace.dense import SensorRecord
from ..statespace.family import Record, independent, noise_covariance, noise_power
from ..statespace.mesh import Mesh, grid_between, interpolation, nodes_of
from ..statespace.model import Errors, StateSpace
from ..statespace.records import noisiness_of, sensor_positions, substeps_for
from ..statespace.spde import Recording, mean_variance, plain_errors, process_noise, record_of, sums_of
from ..statespace.spectral import Film
from ..streaming import one_blas_thread
from ..terms import RATE
from .summary import Equation, recorded_fields

_LEAST_SENSOR_SD = 1e-6  # of the field's sd, which keeps the filter's matrices invertible
_CHUNK_BYTES = 2**28
_BYTES_PER_VALUE = 400  # that the spectral smoother keeps
_LEAST_FRAMES = 16


@contextlib.contextmanager
def precisely() -> Iterator[None]:
    """Float64 whatever JAX's own setting, and one thread for NumPy's linear algebra."""
    with jax.enable_x64(True), one_blas_thread():
        yield


class Tracker(NamedTuple):
    """Fitted equations, ready to follow a recording.

    Attributes:
        model: Their mean.
        equations: With what was found of the instrument.
        assumptions: Those of the fit.
        time_rule: How one frame follows from the last.
    """

    model: SPDE
    equations: Mapping[str, Equation]
    assumptions: Assumptions
    time_rule: str = "continuous"

    @property
    def nuisances(self) -> dict[str, Float[Any, " fields"]]:
        """The parameters of noise and instrument that the likelihood fitted for all the fields, by name.

        There are none for a result of the moments.
        """
        fitted = [equation.instrument._filter if equation.instrument else {} for equation in self.equations.values()]
        return {
            name: np.array([own[name] for own in fitted]) for name in fitted[0] if all(name in own for own in fitted)
        }

    @property
    def has_edges(self) -> bool:
        """Whether the motion of the edges was fitted, as it is only by the dense filter."""
        return "edge_sd" in self.nuisances

    def mesh_for(self, data: Ensemble, dense: bool | None = None) -> Mesh | None:
        """The dense filter's nodes, or None for the spectral filter. By default that is the filter of the fit."""
        positions = sensor_positions(data)
        if positions is None or self.model.incompressible:
            return None
        if dense is None:
            dense = self.has_edges or not self.nuisances
        if not dense:
            return None
        if self.has_edges:
            return Mesh.sharp(grid_between(positions, data.grid), positions, self.model._terms)
        if self.assumptions.spectral:
            return Mesh.sharp(data.grid, positions, self.model._terms)
        return Mesh.lattice(data.grid, positions, self.model.fields, self.model._terms)

    def on(self, data: Ensemble, mesh: Mesh | None) -> tuple[StateSpace, Record]:
        """The model and the record for a recording that fits in memory. Call it inside `precisely()`."""
        model = self.model
        nuisances = self.nuisances
        hidden = {name: equation._hidden_size for name, equation in self.equations.items() if equation.hidden}
        recording = Recording.of(data, (*model.fields, *model.inputs), hidden)
        seen = recorded_fields(self.equations)
        readings = [recording.readings[name] for name in seen]
        if empty := [name for name, u in zip(seen, readings, strict=True) if not np.isfinite(u).any()]:
            raise ValueError(
                f"No value of {empty[0]} is recorded from t = {data.times[0]:g} to {data.times[-1]:g}. "
                "Leave those frames or runs out."
            )
        record = record_of(model, recording, mesh, bool(self.assumptions.spectral), substeps_for(readings))
        if isinstance(record, SensorRecord) and self.has_edges:
            onto = interpolation(data.grid, nodes_of(record.mesh.grid))
            inputs = {name: values @ onto.T for name, values in record.inputs.items()}
            record = dataclasses.replace(record, inputs=inputs, noisiness=noisiness_of(readings))  # type: ignore[arg-type]

        mean, variance = mean_variance(model, recording)
        if isinstance(record, SensorRecord) and self.has_edges:
            noise = noise_covariance(nuisances, record.mesh.grid)
        elif isinstance(record, Film) and nuisances and not self.has_edges:
            noise = independent(noise_power(nuisances, record.grid))
        else:
            noise = process_noise(model, mean, record) + self._discrepancy_noise(recording, record)
        errors = self._errors(recording, record)
        return StateSpace(sums_of(model), noise, errors, variance, self.time_rule, model.incompressible), record

    def _discrepancy_noise(self, recording: Recording, record: Record) -> jax.Array:
        """The covariance in unit time of white process noise that stands for the model discrepancy.

        With r the discrepancy times the field's rms rate of change, it is r² dt, so one step errs by r dt. At second
        order in time it is r² / dt, and acts on the velocity. Without it, the filter would soon trust a deterministic
        equation more than any reading.
        """
        dt = recording.data.dt if recording.data.frames > 1 else 1.0
        variances = [0.0] * len(self.model._state)
        for name, equation in self.equations.items():
            rate = max(equation.discrepancy, DISCREPANCY) * recording.change(name)
            if equation.time_order == 2:
                variances[self.model._state.index(name + RATE)] = rate**2 * (1 / dt)
            else:
                variances[self.model._state.index(name)] = rate**2 * dt
        if isinstance(record, SensorRecord):
            return jnp.diag(np.repeat(variances, record.mesh.grid.size))
        return independent(np.reshape(variances, (-1, *[1] * record.grid.ndim)))

    def _errors(self, recording: Recording, record: Record) -> Errors:
        """The errors of the instrument: those that the likelihood fitted, or else a plain instrument's.

        If the moments found a fixed background, the plain instrument gets offsets as large as the field's spread.
        """
        spreads = dict(zip(self.model.fields, record.spread, strict=False))
        sensor_sd = {
            name: max(e.measurement_sd, _LEAST_SENSOR_SD * spreads[name]) for name, e in self.equations.items()
        }
        errors = plain_errors(self.model, recording, sensor_sd)
        if fitted := {name: values for name, values in self.nuisances.items() if name in Errors._fields}:
            return errors._replace(**fitted)
        return errors._replace(offset_sd=record.spread) if self.assumptions.background else errors


class Piece(NamedTuple):
    """Some runs and frames of a recording. Results are taken from the frames `kept`, counted from the piece's start."""

    runs: slice
    frames: slice
    kept: slice


def pieces_of(data: Ensemble, mesh: Mesh | None, fields: int) -> list[Piece]:
    """Pieces of one shape that cover the recording, and that the smoother can hold. They overlap in time."""
    if mesh is None:
        bytes_per_frame = _BYTES_PER_VALUE * fields**2 * data.grid.size
    else:
        state_size = fields * (mesh.grid.size + 2 * len(mesh.reading))  # the nodes, and each sensor's offset and gain
        bytes_per_frame = 3 * 8 * state_size**2
    most_frames = max(_CHUNK_BYTES // bytes_per_frame, _LEAST_FRAMES)
    frames = min(data.frames, most_frames)
    batches = math.ceil(data.realizations / (most_frames // frames))
    runs = math.ceil(data.realizations / batches)

    # Neighbours in time overlap by a quarter or more, and each keeps its half of the overlap.
    stride = frames * 3 // 4
    count = 1 if frames == data.frames else math.ceil((data.frames - frames) / stride) + 1
    starts = np.linspace(0, data.frames - frames, count).round().astype(int).tolist()
    middles = [(earlier + frames + later) // 2 for earlier, later in itertools.pairwise(starts)]
    cuts = [0, *middles, data.frames]
    first_runs = [min(first, data.realizations - runs) for first in range(0, data.realizations, runs)]
    return [
        Piece(slice(run, run + runs), slice(start, start + frames), slice(low - start, high - start))
        for run in first_runs
        for start, (low, high) in zip(starts, itertools.pairwise(cuts), strict=True)
    ]
