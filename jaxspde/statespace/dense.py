"""The extended Kalman filter for a few sensors, with one full covariance matrix.

Its state is, in this order: each field on the mesh; the rate of each field on each edge node; each sensor's offset;
and each sensor's gain error. The first two parts move, and the last two are static. An edge's rate is an
Ornstein-Uhlenbeck process, so the outermost sensors drive the rest and no boundary condition is needed. Runs follow one
another in one scan: the fields start afresh in each, and what is known of the instrument carries over in part.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Array, Bool, Float

from .clock import Clock, by_kind
from .exponential import Step, exact_steps
from .mesh import Mesh, nodes_of
from .model import Innovations, StateSpace

_START_SDS = 2.0  # the prior sd of a first frame, in sds of the whole recording


class SensorRecord(eqx.Module):
    """Readings of fixed sensors, with the frames of all runs laid end to end.

    Attributes:
        mesh: The nodes, and how the sensors read them.
        readings: The readings of each recorded field, with NaN in gaps.
        noisiness: How rough each sensor's record is, over the geometric mean of them all.
        inputs: The known fields on the nodes.
        first: Which frames begin a run.
        clock: The frames' times and steps.
        level: The usual value of each field of the state.
        spread: The sd of each field of the state.
        substeps: How many steps of the nonlinear terms are taken from frame to frame.
    """

    mesh: Mesh
    readings: Float[Array, "frames seen sensors"]
    noisiness: Float[Array, "seen sensors"]
    inputs: dict[str, Float[Array, "frames nodes"]]
    first: Bool[Array, " frames"]
    clock: Clock
    level: Float[Array, " fields"]
    spread: Float[Array, " fields"]
    substeps: int = eqx.field(static=True)

    def run(self, index: int, frames: int) -> "SensorRecord":
        """The record of the run at `index` alone, if each run has this many frames."""
        own = slice(index * frames, (index + 1) * frames)
        clock = self.clock._replace(times=self.clock.times[own], kinds=self.clock.kinds[own])
        inputs = {name: values[own] for name, values in self.inputs.items()}
        return dataclasses.replace(self, readings=self.readings[own], inputs=inputs, first=self.first[own], clock=clock)

    def unread(self, clock: Clock) -> "SensorRecord":
        """The same sensors over one run at other times, with nothing read and no inputs."""
        readings = np.full((len(clock.times), *self.readings.shape[1:]), np.nan, self.readings.dtype)
        first = np.arange(len(readings)) == 0
        return dataclasses.replace(self, readings=readings, inputs={}, first=first, clock=clock)  # type: ignore[arg-type]


class Belief(NamedTuple):
    """The mean and the covariance of the state."""

    mean: Float[Array, " state"]
    covariance: Float[Array, "state state"]


class Frame(NamedTuple):
    """What one turn of the filter reads. `before` holds the inputs one frame earlier, and `kind` is as in `Clock`."""

    readings: Float[Array, "seen sensors"]
    inputs: dict[str, Float[Array, " nodes"]]
    before: dict[str, Float[Array, " nodes"]]
    first: Bool[Array, ""]
    time: Float[Array, ""]
    kind: Array


class Turn(NamedTuple):
    """What one turn of the filter found, which is all that the smoother needs.

    Attributes:
        transition: The transition matrix: the derivative of the forecast with respect to the state before.
        forecast: The belief before the frame was read.
        whitened: L⁻¹H, where H is the observation matrix and L Lᵀ is the innovations' covariance.
        innovations: The frame's innovations.
    """

    transition: Float[Array, "state state"]
    forecast: Belief
    whitened: Float[Array, "readings state"]
    innovations: Innovations


@jax.custom_jvp
def _whitener(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the Cholesky factor."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    return solve_triangular(jnp.linalg.cholesky(covariance), identity, lower=True)


@_whitener.defjvp
def _whitener_tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The derivative of `_whitener`, by matrix products alone, so that a batch of tangents needs no triangular solves.

    For W = L⁻¹ it is −Φ(W dS Wᵀ) W, where Φ keeps the lower triangle and halves the diagonal.
    """
    whitener = _whitener(*primals)
    change = whitener @ tangents[0] @ whitener.T
    lower_half = np.tri(len(whitener), dtype=whitener.dtype) - np.eye(len(whitener), dtype=whitener.dtype) / 2
    return whitener, -(lower_half * change) @ whitener


def matern(points: Float[Array, "points axes"], length: Float[Array, ""]) -> Float[Array, "points points"]:
    """The Matérn correlation of order 3/2 between the points."""
    squares = ((points[:, None] - points[None]) ** 2).sum(-1)
    scaled = jnp.sqrt(3 * jax.lax.stop_gradient(squares)) / length
    return (1 + scaled) * jnp.exp(-scaled)


class DenseFilter:
    """The steps of the filter, for one model and one record.

    Attributes:
        fields: The number of fields in the state, of which the first `seen` are recorded.
        values: The length of the state's first part: fields × nodes.
        moving: The length of the part that moves: those values, and then the edges' rates.
        interior: Which nodes follow the equation.
        start: The belief about the moving part at a run's first frame.
        sensor_variance: The variance of each reading's white noise.
        static_variance: The prior variance of each offset, and then of each gain error.
        remembered: The share of each of those that carries over to the next run.
        operator: The linearized rate of the moving part.
        step_of: Gives its exact substep, for a kind of step.
    """

    def __init__(self, model: StateSpace, record: SensorRecord) -> None:
        record = dataclasses.replace(record, clock=jax.tree.map(jnp.asarray, record.clock))
        self.model = model
        self.record = record
        self.drift = model.drift
        mesh, errors = record.mesh, model.errors
        self.fields = len(record.level)
        self.nodes = mesh.grid.size
        self.seen, self.sensors = record.readings.shape[1:]
        self.values = self.fields * self.nodes
        self.moving = self.values + self.fields * len(mesh.edges)
        self.dtype = record.readings.dtype
        self.interior: Any = ~np.isin(np.arange(self.nodes), mesh.edges)

        # The belief at a run's first frame: Matérn fields about their levels, and the edges' stationary rates.
        places = jnp.asarray(nodes_of(mesh.grid), self.dtype)
        edge_places = places[np.array(mesh.edges, int)]
        extent = jnp.ptp(places, axis=0).max()
        edge_sd = jnp.where(np.array(mesh.far, bool), errors.far_edge_sd[:, None], errors.edge_sd[:, None])
        along_edges = matern(edge_places, extent / 4)
        edge_rates = [jnp.outer(sd, sd) * along_edges for sd in edge_sd]
        start_sds = [_START_SDS * spread for spread in record.spread]
        for hidden in range(self.seen, self.fields):
            start_sds[hidden] = jnp.where(errors.start_sd[hidden] > 0, errors.start_sd[hidden], start_sds[hidden])
        first_frames = [
            sd**2 * matern(places, length) for sd, length in zip(start_sds, errors.start_length, strict=True)
        ]
        levels = jnp.pad(jnp.repeat(record.level, self.nodes), (0, self.moving - self.values))
        self.start = Belief(levels, block_diag(*first_frames, *edge_rates))

        # The instrument: each sensor's white noise, and the prior of its offset and gain.
        own = record.noisiness ** errors.unevenness[: self.seen, None]
        self.sensor_variance = ((errors.sensor_sd[: self.seen, None] * own) ** 2).ravel()
        static_sds = jnp.concatenate([errors.offset_sd[: self.seen], errors.gain_sd[: self.seen]])
        self.static_variance = jnp.repeat(static_sds**2, self.sensors)
        self.remembered = jnp.tile(jnp.repeat(jnp.exp(-errors.renewal[: self.seen]), self.sensors), 2)

        # The exact linear step of each length. An Ornstein-Uhlenbeck process needs noise of 2 × variance / time.
        edge_noise = [2 * rates / time for rates, time in zip(edge_rates, errors.edge_time, strict=True)]
        self.operator = self._linearized()
        noise = block_diag(model.noise, *edge_noise)
        self.step_of = by_kind(
            record.clock,
            lambda lengths: exact_steps(self.operator, noise, lengths.astype(self.dtype) / record.substeps, jnp.matmul),
        )

    def _linearized(self) -> Float[Array, "moving moving"]:
        """The Jacobian of the moving state's rate, with every field at its usual level."""
        record = self.record
        edges = np.array(record.mesh.edges, int)
        known = {name: values.mean(0) for name, values in record.inputs.items()}
        known["t"] = record.clock.times.mean().astype(self.dtype)
        forgetting = 1 / self.model.errors.edge_time[:, None]

        def rate(state: Array) -> Array:
            edge_rates = state[self.values :].reshape(self.fields, len(edges))
            rates = self.drift(record.mesh.evaluate, self.fields_of(state), known)
            rates = rates.at[:, edges].set(edge_rates)
            return jnp.concatenate([rates.ravel(), -(forgetting * edge_rates).ravel()])

        return jnp.nan_to_num(jax.jacfwd(rate)(self.start.mean), posinf=0, neginf=0)

    def fields_of(self, state: Float[Array, " state"]) -> Float[Array, "fields nodes"]:
        """The fields' part of a state."""
        return state[: self.values].reshape(self.fields, self.nodes)

    def prior(self) -> Belief:
        """The belief before anything has been read."""
        static = self.static_variance
        return Belief(jnp.pad(self.start.mean, (0, len(static))), block_diag(self.start.covariance, jnp.diag(static)))

    def frames(self) -> Frame:
        """The record's frames, stacked along a first axis."""
        record = self.record
        before = {name: jnp.roll(values, 1, axis=0) for name, values in record.inputs.items()}
        times = record.clock.times.astype(self.dtype)
        return Frame(record.readings, record.inputs, before, record.first, times, record.clock.kinds)

    def substep(self, mean: Array, sd: Array, frame: Frame, step: Step, index: Array) -> tuple[Array, Array, Array]:
        """One ETD-RK2 step of the moving state, whose fields have errors of this `sd`.

        Returns the new mean, its derivative by the old, and the covariance of the noise that entered. In the
        derivative, the nonlinear terms count by their response to a uniform change, which keeps it cheap.
        """
        record = self.record
        size = self.values

        def known(done: Array) -> dict[str, Array]:
            """The inputs and the time after `done` substeps, interpolated between the two frames."""
            left = (1 - done / record.substeps).astype(self.dtype)
            inputs = {name: now + left * (frame.before[name] - now) for name, now in frame.inputs.items()}
            return inputs | {"t": frame.time - left * record.clock.lengths[frame.kind].astype(self.dtype)}

        def remainder(fields: Array, done: Array) -> Array:
            """The drift less its linearization, on the interior nodes."""
            rates = self.drift.averaged(record.mesh.evaluate, fields, sd, known(done))
            return self.interior * (rates - self.fields_of(self.operator[:size, :size] @ fields.ravel()))

        fields = self.fields_of(mean)
        push, response = jax.linearize(lambda u: remainder(u, index), fields)
        guess = step.growth @ mean + step.held[:, :size] @ push.ravel()
        push_change = remainder(self.fields_of(guess), index + 1) - push
        mean = guess + step.ramp[:, :size] @ push_change.ravel()

        # The transition matrix: the linear growth, plus the remainder's response to a uniform change of each field.
        held = step.held[:, :size].reshape(self.moving, self.fields, self.nodes)
        uniform = jnp.broadcast_to(jnp.eye(self.fields, dtype=self.dtype)[:, :, None], (self.fields, *fields.shape))
        slopes = [(held * jnp.nan_to_num(response(change), posinf=0, neginf=0)).sum(1) for change in uniform]
        transition = step.growth + jnp.pad(jnp.concatenate(slopes, axis=1), [(0, 0), (0, self.moving - size)])
        if self.model.variance is None:
            return mean, transition, step.covariance
        # Where g² follows the fields, the noise at each interior node is scaled to its local value.
        relative = self.model.variance.averaged(record.mesh.evaluate, fields, sd, known(index))
        scale = jnp.sqrt(jnp.where(self.interior, relative, 1).clip(1e-6)).ravel()
        scale = jnp.pad(scale, (0, self.moving - size), constant_values=1)
        return mean, transition, step.covariance * jnp.outer(scale, scale)

    def forecast(self, belief: Belief, frame: Frame) -> tuple[Belief, Float[Array, "state state"]]:
        """The prediction step: the belief at this frame from that at the one before, and the transition matrix."""
        moving = self.moving
        mean, covariance = belief
        spread = self.record.spread[:, None]
        sd = jnp.sqrt(self.fields_of(jnp.diag(covariance)).clip((1e-6 * spread) ** 2, spread**2))
        step = self.step_of(frame.kind)

        def further(so_far: tuple[Array, Array, Array], index: Array) -> tuple[tuple[Array, Array, Array], None]:
            """The mean, transition matrix and noise covariance of the substeps so far, with one more substep."""
            mean_so_far, transition_so_far, noise_so_far = so_far
            moved, transition, noise = self.substep(mean_so_far, sd, frame, step, index)
            return (moved, transition @ transition_so_far, transition @ noise_so_far @ transition.T + noise), None

        whole = self.substep(mean[:moving], sd, frame, step, jnp.zeros((), self.dtype))
        if self.record.substeps > 1:
            whole, _ = jax.lax.scan(further, whole, jnp.arange(1, self.record.substeps, dtype=self.dtype))
        # The first frame of a run owes nothing to the frame before it.
        afresh = self.start.mean, jnp.zeros_like(whole[1]), self.start.covariance
        moved, transition, noise = (jnp.where(frame.first, new, old) for new, old in zip(afresh, whole, strict=True))

        # F P Fᵀ + Q, block by block. Offsets and gains change only between runs, where they are partly renewed.
        top = transition @ covariance[:moving]
        corner = top[:, :moving] @ transition.T + noise
        across = top[:, moving:]
        kept = jnp.where(frame.first, self.remembered, 1)
        static = jnp.outer(kept, kept) * covariance[moving:, moving:] + jnp.diag((1 - kept**2) * self.static_variance)
        covariance = jnp.block([[(corner + corner.T) / 2, across], [across.T, static]])
        ahead = Belief(jnp.concatenate([moved, kept * mean[moving:]]), covariance)
        return ahead, block_diag(transition, jnp.diag(kept))

    def sensed(self, state: Float[Array, "state ..."], expected: Float[Array, "seen sensors"]) -> Array:
        """H × state: the readings that a state gives, or that each column of a matrix does.

        H depends on the field `expected` at the sensors, which scales their offsets and gain errors.
        """
        columns = state.shape[1:]
        fields = state[: self.seen * self.nodes].reshape(self.seen, self.nodes, *columns)
        at_sensors = jnp.concatenate([self.record.mesh.reading.astype(self.dtype) @ field for field in fields])
        offsets, gains = jnp.split(state[self.moving :], 2)
        deviation = (expected - self.record.level[: self.seen, None]).reshape(-1, *[1] * len(columns))
        scale = jnp.sqrt(self.relative_variance(expected)).reshape(deviation.shape)
        return at_sensors + scale * (offsets + deviation * gains)

    def relative_variance(self, expected: Float[Array, "seen sensors"]) -> Float[Array, " readings"]:
        """The factor on each variance of the instrument: 1 − c + c u / level, where c is `Errors.counting`."""
        level = self.record.level[: self.seen, None]
        share = jnp.where(level > 0, self.model.errors.counting[: self.seen, None], 0)
        return (1 - share + share * expected.clip(0) / jnp.where(level > 0, level, 1)).ravel()

    def at_sensors(self, mean: Float[Array, " state"]) -> Float[Array, "seen sensors"]:
        """The fields where the sensors stand."""
        return self.fields_of(mean)[: self.seen] @ self.record.mesh.reading.T.astype(self.dtype)

    def turn(self, belief: Belief, frame: Frame) -> tuple[Belief, Turn]:
        """Forecasts one frame and reads it.

        A gain error multiplies the forecast, not the unknown field, so the readings stay linear in the state. A first
        frame has no forecast, and its own readings serve.
        """
        ahead, transition = self.forecast(belief, frame)
        read = jnp.isfinite(frame.readings).ravel()
        readings = jnp.nan_to_num(frame.readings)
        expected = jnp.where(frame.first, readings, self.at_sensors(ahead.mean))
        sensor_variance = self.sensor_variance * self.relative_variance(expected)

        # Kalman's update: `across` is H P, `variance` is S = H P Hᵀ + R, and the Kalman gain is gainᵀ × whitener.
        across = read[:, None] * self.sensed(ahead.covariance, expected)
        variance = read[:, None] * self.sensed(across.T, expected) + jnp.diag(jnp.where(read, sensor_variance, 1))
        whitener = _whitener(variance)
        error = read * (readings.ravel() - self.sensed(ahead.mean, expected))
        standardized = whitener @ error
        gain = whitener @ across
        updated = Belief(ahead.mean + standardized @ gain, ahead.covariance - gain.T @ gain)

        log_variance = -2 * jnp.log(jnp.diag(whitener))
        innovations = Innovations(standardized, log_variance, read.astype(self.dtype), error)
        whitened = (whitener * read) @ self.sensed(jnp.eye(len(ahead.mean), dtype=self.dtype), expected)
        return updated, Turn(transition, ahead, whitened, innovations)


def dense_filter(model: StateSpace, record: SensorRecord) -> tuple[Innovations, Belief]:
    """The innovations [frames, readings], and the belief after the last frame."""
    steps = DenseFilter(model, record)

    @jax.checkpoint
    def read(belief: Belief, frame: Frame) -> tuple[Belief, Innovations]:
        belief, turn = steps.turn(belief, frame)
        return belief, turn.innovations

    last, innovations = jax.lax.scan(read, steps.prior(), steps.frames())
    return innovations, last
