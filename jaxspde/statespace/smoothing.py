"""The fields given all the readings, by the Bryson-Frazier smoother, and draws of the state at the last frame.

Going backwards, the smoother carries the gradient λ of the later frames' log-likelihood by the forecast state, and its
negative Hessian N. With the forecast's mean m and covariance P, the smoothed state has the mean m + P λ and the
covariance P − P N P. It inverts no matrix, so a state that is known exactly does no harm.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from .dense import Belief, DenseFilter, Frame, SensorRecord, Turn, dense_filter
from .exponential import adjoint, small_product
from .model import StateSpace
from .spectral import Film, Modes, SpectralFilter, Update, mode_mean


def dense_smoother(
    model: StateSpace, record: SensorRecord, output: Float[Array, "points nodes"]
) -> tuple[Float[Array, "frames fields points"], Float[Array, "frames fields points"]]:
    """The mean and the sd of the fields, at the points that `output` interpolates to."""
    steps = DenseFilter(model, record)
    _, turns = jax.lax.scan(steps.turn, steps.prior(), steps.frames())
    size = turns.forecast.mean.shape[1]

    def backward(later: tuple[Array, Array], turn: Turn) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        later_gradient, later_curvature = later
        mean, covariance = turn.forecast
        whitened = turn.whitened
        # `kept` is I − K H, for the Kalman gain K. `gradient` is λ, and `curvature` is N.
        kept = jnp.eye(size, dtype=mean.dtype) - (covariance @ whitened.T) @ whitened
        gradient = whitened.T @ turn.innovations.standardized + kept.T @ later_gradient
        curvature = whitened.T @ whitened + kept.T @ later_curvature @ kept

        # m + P λ and the diagonal of P − P N P, at the output's points.
        rows = output @ covariance[: steps.values].reshape(steps.fields, steps.nodes, size)
        own = rows[..., : steps.values].reshape(*rows.shape[:2], steps.fields, steps.nodes)
        variance = jnp.einsum("fpfn,pn->fp", own, output) - ((rows @ curvature) * rows).sum(-1)
        smoothed = steps.fields_of(mean) @ output.T + rows @ gradient

        earlier = turn.transition.T @ gradient, turn.transition.T @ curvature @ turn.transition
        return earlier, (smoothed, jnp.sqrt(variance.clip(0)))

    nothing = jnp.zeros(size, steps.dtype), jnp.zeros((size, size), steps.dtype)
    return jax.lax.scan(backward, nothing, turns, reverse=True)[1]


def dense_tracks(
    model: StateSpace, record: SensorRecord, driving: Bool[Array, " sensors"]
) -> Float[Array, "frames seen sensors"]:
    """What each sensor should read, given the first frame and the `driving` sensors alone.

    The offsets and gains are those that the whole record shows. The process noise is left out, so that the readings
    on the edges act on the others through the equation alone.
    """
    steps = DenseFilter(model, record)
    prior = steps.prior()
    static = slice(steps.moving, None)
    instrument = dense_filter(model, record)[1].mean[static]
    calibrated = Belief(prior.mean.at[static].set(instrument), prior.covariance.at[static, static].set(0))
    read = jnp.where(driving | record.first[:, None, None], record.readings, jnp.nan)
    never_renewed = model.errors._replace(renewal=0 * model.errors.renewal)
    quiet = dataclasses.replace(model, noise=0 * model.noise, errors=never_renewed)
    steps = DenseFilter(quiet, dataclasses.replace(record, readings=read))

    def turn(belief: Belief, frame: Frame) -> tuple[Belief, Array]:
        belief = steps.turn(belief, frame)[0]
        return belief, steps.sensed(belief.mean, steps.at_sensors(belief.mean)).reshape(frame.readings.shape)

    return jax.lax.scan(turn, calibrated, steps.frames())[1]


def _root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """R with R Rᵀ the covariance, which may be singular and hold entries of any scale."""
    sd = jnp.sqrt(jnp.diag(covariance).clip(jnp.finfo(covariance.dtype).tiny ** 0.5))
    values, vectors = jnp.linalg.eigh(covariance / jnp.outer(sd, sd))
    return sd[:, None] * vectors * jnp.sqrt(values.clip(0))


def dense_draw(belief: Belief, key: PRNGKeyArray) -> Float[Array, " state"]:
    """One draw of the state."""
    return belief.mean + _root(belief.covariance) @ jax.random.normal(key, belief.mean.shape, belief.mean.dtype)


def dense_path(
    model: StateSpace, record: SensorRecord, start: Float[Array, " state"], key: PRNGKeyArray | None
) -> Float[Array, "frames fields nodes"]:
    """The fields at the record's frames, going on from a state at its first, with nothing read.

    The frames must be evenly spaced, and g² is held at its mean.
    The edges wander as the model has them. Without a key there is no noise, and they come to rest.
    """
    steps = DenseFilter(model, record)
    root = _root(steps.step_of(jnp.asarray(0)).covariance)
    no_error = jnp.zeros((steps.fields, 1), steps.dtype)

    def advance(state: Array, now: tuple[Frame, Array]) -> tuple[Array, Array]:
        frame, draws = now
        step = steps.step_of(frame.kind)
        for index, draw in enumerate(draws):
            mean, _, _ = steps.substep(state, no_error, frame, step, jnp.asarray(index, steps.dtype))
            state = mean + root @ draw
        return state, steps.fields_of(state)

    later = jax.tree.map(lambda values: values[1:], steps.frames())
    shape = (len(later.time), record.substeps, steps.moving)
    draws = jnp.zeros(shape, steps.dtype) if key is None else jax.random.normal(key, shape, steps.dtype)
    path = jax.lax.scan(advance, start[: steps.moving], (later, draws))[1]
    return jnp.concatenate([steps.fields_of(start)[None], path])


def _backward(steps: SpectralFilter, forecasts: Modes, updates: Update) -> tuple[Array, Array]:
    """The smoother's backward pass: the fields [frames, fields, runs, *space], and their variance [frames, fields]."""
    size = forecasts.mean.shape[1]
    fields = steps.fields
    identity = jnp.eye(size, dtype=steps.complex).reshape(size, size, *[1] * len(steps.shape))

    def backward(later: tuple[Array, Array], now: tuple[Modes, Update, Array]) -> tuple[tuple[Array, Array], Any]:
        gradient, curvature = later
        forecast, update, frame = now
        # The fields were read one at a time, and are taken in reverse. `reading` is H, and `kept` is (I − K H)ᴴ.
        for field in reversed(range(steps.seen)):
            reading = steps.sensed(identity, field)
            kept = adjoint(identity - update.gain[field][:, None] * reading)
            weighted = reading / update.variance[field]
            gradient = weighted[:, None] * update.surprise[field] + small_product(kept, gradient)
            curvature = weighted[:, None] * reading + small_product(small_product(kept, curvature), adjoint(kept))

        # m + P λ and the diagonal of P − P N P, for the fields alone.
        rows = forecast.covariance[:fields]
        smoothed = steps.to_nodes(forecast.mean[:fields] + small_product(rows, gradient))
        left = rows[:, :fields] - small_product(small_product(rows, curvature), adjoint(rows))
        variance = mode_mean(jnp.stack([left[field, field].real for field in range(fields)]), steps.shape)

        _, growth, _, decay = steps.transition(frame)
        gradient = steps.carried(adjoint(growth), decay, gradient)
        curvature = steps.carried(adjoint(growth), decay, adjoint(steps.carried(adjoint(growth), decay, curvature)))
        return (gradient, curvature), (smoothed, variance.clip(0))

    nothing = jnp.zeros_like(forecasts.mean[0]), jnp.zeros_like(forecasts.covariance[0])
    return jax.lax.scan(backward, nothing, (forecasts, updates, jnp.arange(len(forecasts.mean))), reverse=True)[1]


def _small_root(covariance: Complex[Array, "n n *modes"]) -> Complex[Array, "n n *modes"]:
    """The Cholesky factor of each mode's covariance, which may be singular."""
    columns = []
    for k in range(len(covariance)):
        pivot = covariance[k, k].real
        column = jnp.where(pivot > 0, covariance[:, k] / jnp.sqrt(jnp.where(pivot > 0, pivot, 1)), 0)
        covariance = covariance - column[:, None] * column.conj()
        is_lower = (jnp.arange(len(covariance)) >= k).reshape(-1, *[1] * (column.ndim - 1))
        columns.append(column * is_lower)
    return jnp.stack(columns, axis=1)


def _forward(steps: SpectralFilter, key: PRNGKeyArray | None) -> tuple[Modes, Modes, Update]:
    """The smoother's forward pass: the last belief, and each frame's forecast and update.

    With a key it filters no data, but simulated noise of field and instrument that is seen through the same gaps. The
    means are then a draw of the filter's own error.
    """
    film = steps.film
    prior = steps.prior()

    def noise(covariance: Array, key: PRNGKeyArray) -> Array:
        """One draw of the modes for each run, with this covariance."""
        white = jax.random.normal(key, (len(covariance), *film.readings.shape[2:]), steps.dtype)
        return small_product(_small_root(covariance), steps.to_modes(white))

    def turn(belief: Modes, frame: Array) -> tuple[Modes, tuple[Modes, Update]]:
        transition = steps.transition(frame)
        ahead = steps.forecast(belief, frame, transition)
        readings = film.readings[frame]
        if key is not None:
            process, sensor = jax.random.split(jax.random.fold_in(key, frame))
            # The forecast of a state that is known exactly has the covariance of the step's own noise.
            fresh = steps.forecast(belief._replace(covariance=0 * belief.covariance), frame, transition).covariance
            fresh = jnp.where(frame > 0, fresh, prior.covariance)
            carried = steps.carried(transition.growth, transition.decay, belief.mean) * (frame > 0)
            ahead = ahead._replace(mean=carried + noise(fresh, process))
            errors = jnp.sqrt(steps.sensor_variance)[:, None] * jax.random.normal(sensor, readings.shape, steps.dtype)
            readings = 0 * readings + errors  # 0 × NaN is NaN, which keeps the gaps
        first = prior if key is None else prior._replace(mean=ahead.mean)
        ahead = jax.tree.map(lambda later, start: jnp.where(frame > 0, later, start), ahead, first)
        belief, update = steps.update(ahead, readings, jnp.ones_like(readings))
        return belief, (ahead, update)

    scanned: Any = jax.lax.scan(turn, prior, jnp.arange(len(film.readings)))
    last, (forecasts, updates) = scanned
    return last, forecasts, updates


def spectral_smoother(
    model: StateSpace, film: Film, key: PRNGKeyArray | None = None
) -> tuple[Float[Array, "frames fields runs *space"], Float[Array, "frames fields"]]:
    """The mean of the fields, and their variance where there is no gap. With a key, a draw of that mean's error."""
    steps = SpectralFilter(model, film)
    _, forecasts, updates = _forward(steps, key)
    return _backward(steps, forecasts, updates)


def spectral_state(model: StateSpace, film: Film, key: PRNGKeyArray | None = None) -> Float[Array, "state runs *space"]:
    """The mean of the state at the last frame. With a key, a draw of that mean's error."""
    steps = SpectralFilter(model, film)
    last, _, _ = _forward(steps, key)
    return steps.to_nodes(last.mean)
