"""A Kalman filter for each field of second order in time, whose velocity a recording does not show.

Its gains rest on the model's mean linear response, and whatever that leaves out counts as more noise.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..moments.xla import kernel
from ..simulation.oscillator import root, times
from ..space import wavenumbers
from ..statespace.clock import clock_of
from ..statespace.family import errors_of, independent
from ..statespace.model import StateSpace
from ..statespace.noise import noise_spectrum
from ..statespace.records import film_of
from ..statespace.spde import sums_of
from ..statespace.spectral import Film, Modes, SpectralFilter
from ..terms import RATE
from .claim import TOLERANCE, Claim
from .response import Response
from .sample import Sample

# Steps that the filter gets to find the velocity, at the start and after each pause.
_SETTLING = 16
# What is wrong beyond an edge is forgotten within this many nodes.
_EDGE_NODES = 2.5


class Filter(NamedTuple):
    """The filter's recursion for one field of second order.

    Attributes:
        gains: The Kalman gains: what a unit residual adds to the displacement and to the velocity.
        covariance: The covariance of displacement and velocity at the frame that each step starts from.
    """

    gains: Complex[np.ndarray, "steps 2 *modes"]
    covariance: Complex[np.ndarray, "steps 2 2 *modes"]


def with_rates(sample: Sample, claim: Claim) -> Sample:
    """The sample with a rough velocity, from differences of frames, for each field of second order.

    The steps in which the filter is still finding a better one are marked as not settled.
    """
    from scipy.ndimage import gaussian_filter1d

    if not claim.model._waves:
        return sample
    rates = {}
    for name in claim.model._waves:
        rate = np.gradient(sample.fields[name], sample.times, axis=1)
        rates[name + RATE] = gaussian_filter1d(rate, 1, axis=1) if claim.sensor_sd[name] else rate
    steps = np.arange(len(sample.running))
    last_start = np.maximum.accumulate(np.where(sample.running, 0, steps + 1))
    since_start = steps - last_start  # −1 in a pause
    quarter = (since_start.max() + 1) // 4  # of the longest stretch without a pause
    settling = min(_SETTLING, max(quarter, 2), since_start.max())
    return dataclasses.replace(sample, fields=sample.fields | rates, settled=since_start >= settling)


def _power(sample: Sample, u: Float[np.ndarray, "runs frames *space"]) -> Float[np.ndarray, "*modes"]:
    """The periodogram of u about its mean, averaged over runs, frames and neighbouring modes."""
    from scipy.ndimage import uniform_filter

    modes = np.fft.rfftn(u - u.mean(), axes=sample.axes)
    periodogram = np.mean(abs(modes) ** 2, (0, 1))
    return uniform_filter(periodogram, 3).clip(0) / sample.grid.size


def _sensor_variance(claim: Claim, sample: Sample, name: str) -> float:
    """The variance of a field's sensor noise, with a small floor so that it is never zero."""
    return claim.sensor_sd[name] ** 2 + (1e-7 * sample.fields[name].std()) ** 2 + 1e-100


def _velocity_spectra(claim: Claim, sample: Sample, response: Response, name: str) -> Float[np.ndarray, "2 *modes"]:
    """Two spectra for a wave's filter: the process noise of its velocity, and that velocity's power at the start.

    The noise includes the forces that the model's mean response leaves out.
    """
    u = sample.fields[name]
    dt, grid = sample.dt, sample.grid
    power = _power(sample, u)
    stiffness = abs(response.symbol[name]) + np.ptp(sample.times) ** -2.0  # no mode is slower than the recording
    frequency = np.sqrt(stiffness) + abs(response.symbol[name + RATE])

    # The filter must forget its errors faster than the forces that its gains do not know of can make them grow.
    stiffness_variance = response.scatter[name] ** 2
    friction_variance = response.scatter[name + RATE] ** 2
    unknown = stiffness_variance + friction_variance * (stiffness + friction_variance)
    if sample.has_margin:
        angle = np.sqrt(sum(k**2 for k in wavenumbers(grid.shape, [1.0] * grid.ndim)))
        edge_stiffness = stiffness.flat[abs(angle - 1 / _EDGE_NODES).argmin()]
        unknown = unknown + edge_stiffness * np.maximum(stiffness, edge_stiffness)

    noise = response.variance[name].mean() * noise_spectrum(claim.model.noise[name], grid)
    from_tolerance = (TOLERANCE * stiffness) ** 2 * power / frequency
    from_unknown = 4 * unknown * _sensor_variance(claim, sample, name) * dt
    noise += from_tolerance + from_unknown
    start_power = _power(sample, np.diff(u, axis=1)) / dt**2 + stiffness * power
    return np.array([noise, start_power])


@kernel()
def _recursion(model: StateSpace, film: Film, running: Bool[Array, " steps"]) -> tuple[Array, Array]:
    """The gains of each step, and the covariance that it starts from. The filter starts afresh after a pause."""
    kalman = SpectralFilter(model, film)
    first = kalman.begin()[0]
    window = jnp.ones_like(film.readings[0])

    def step(belief: Modes, frame: Array) -> tuple[Modes, tuple[Array, Array]]:
        forecast = kalman.forecast(belief, frame, kalman.transition(frame))
        after, update = kalman.update(forecast, kalman.film.readings[frame], window)
        covariance = jnp.where(running[frame - 1], after.covariance, first.covariance)
        return Modes(first.mean, covariance), (update.gain, belief.covariance)

    frames = jnp.arange(1, len(film.readings))
    return jax.lax.scan(step, first, frames)[1]


def filters_for(claim: Claim, sample: Sample, response: Response) -> dict[str, Filter]:
    """The recursion of each field of second order. It does not depend on the readings, so one run serves."""
    model = claim.model
    if not model._waves:
        return {}
    state = model._state
    readings = [sample.fields[name][:1] for name in model.fields]
    input_names = (*model.inputs, *(past.name for past in model._pasts))
    inputs = {name: sample.fields[name][:1] for name in input_names}
    speeds = [sample.fields[name + RATE].std() or 1.0 for name in model._waves]
    clock = clock_of(sample.times[None])
    film = film_of(sample.grid, readings, inputs, clock, model._terms, claim.spectral, substeps=1, hidden=speeds)

    # A field of first order is taken as known in each frame, as it is where the frames are simulated again.
    start = np.array(film.start_power) + np.reshape(np.square(film.spread), (-1, *[1] * sample.grid.ndim))
    noise = start / sample.dt
    pairs = {name: [state.index(name), state.index(name + RATE)] for name in model._waves}
    for name, (displacement, velocity) in pairs.items():
        noise[displacement] = 0
        noise[velocity], start[velocity] = _velocity_spectra(claim, sample, response, name)
    sensor_sd = np.sqrt([_sensor_variance(claim, sample, name.removesuffix(RATE)) for name in state])
    space = StateSpace(sums_of(model), independent(noise), errors_of({"sensor_sd": sensor_sd}))
    film = dataclasses.replace(film, start_power=start)
    gains, covariance = map(np.asarray, _recursion(space, film, sample.running))

    # Each wave keeps the gains from its own reading, and its own 2 × 2 block of the covariance.
    return {name: Filter(gains[:, pair[0], pair], covariance[:, pair][:, :, pair]) for name, pair in pairs.items()}


def true_states(
    sample: Sample, kalman: Filter, states: Float[np.ndarray, "2 runs frames *space"], rng: np.random.Generator
) -> Float[np.ndarray, "2 runs frames *space"]:
    """The filter's displacement and velocity, with a draw of the true ones at each frame where a replica sets off."""
    frames = np.flatnonzero(sample.settled & np.append(True, ~sample.settled[:-1]))
    covariance = np.moveaxis(kalman.covariance[frames], 0, 2)[:, :, None]  # [2, 2, 1 for the runs, frames, *modes]
    estimate = states[:, :, frames]
    seen = np.fft.rfftn(estimate, axes=sample.axes)
    white = np.fft.rfftn(rng.standard_normal(estimate.shape), axes=sample.axes)
    covariance_root = np.asarray(root(jnp.asarray(covariance)))
    error = times(covariance_root, white[:, None])[:, 0]
    # As in Wiener's filter, a mode that holds nothing but error stays empty.
    error_variance = covariance[0, 0].real
    gain = 1 - error_variance / np.maximum(_power(sample, states[0]), error_variance + 1e-300)
    states = states.copy()
    states[:, :, frames] = np.fft.irfftn(gain * seen + np.sqrt(gain.clip(0)) * error, sample.grid.shape, sample.axes)
    return states
