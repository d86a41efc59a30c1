"""The velocity that a recording does not show: the gains of Kalman's filter for each mode of a wave.

The filter forecasts with the whole model. Only its gains come from the model's mean linear response, and whatever
that leaves out counts as more noise.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..simulation.oscillator import Flow, adjoint, flow, root, times
from ..space import wavenumbers
from ..statespace.noise import noise_spectrum
from ..terms import RATE
from .claim import TOLERANCE, Claim
from .response import Response
from .sample import Sample

# Steps that the filter gets to find the velocity, at the start and after each pause.
_SETTLING = 16
# What is wrong beyond an edge is forgotten within this many nodes.
_EDGE_NODES = 2.5


class Filter(NamedTuple):
    """Attributes:
    gains: What a residual adds to the displacement and to the velocity.
    variance: Of the residuals, in a unitary transform.
    covariance: The covariance of displacement and velocity at the frame that each step starts from.
    """

    gains: Complex[np.ndarray, "steps 2 *modes"]
    variance: Float[np.ndarray, "steps *modes"]
    covariance: Complex[np.ndarray, "steps 2 2 *modes"]


def with_rates(sample: Sample, claim: Claim) -> Sample:
    """With a rough velocity for each wave, and without the steps in which a better one is still being found."""
    from scipy.ndimage import gaussian_filter1d

    if not claim.model._waves:
        return sample
    rates = {}
    for name in claim.model._waves:
        rate = np.gradient(sample.fields[name], sample.times, axis=1)
        rates[name + RATE] = gaussian_filter1d(rate, 1, axis=1) if claim.sensor_sd[name] else rate
    steps = np.arange(len(sample.running))
    since = steps - np.maximum.accumulate(np.where(sample.running, 0, steps + 1))
    settling = min(_SETTLING, max((since.max() + 1) // 4, 2), since.max())
    return dataclasses.replace(sample, fields=sample.fields | rates, settled=since >= settling)


def _power(sample: Sample, u: Float[np.ndarray, "runs frames *space"]) -> Float[np.ndarray, "*modes"]:
    from scipy.ndimage import uniform_filter

    return (
        uniform_filter(np.mean(abs(np.fft.rfftn(u - u.mean(), axes=sample.axes)) ** 2, (0, 1)), 3).clip(0)
        / sample.grid.size
    )


def filter_for(claim: Claim, sample: Sample, response: Response, name: str) -> Filter:
    u, dt, grid = sample.fields[name], sample.dt, sample.grid
    spring, friction = response.symbol[name], response.symbol[name + RATE]
    power, sensor = _power(sample, u), claim.sensor_sd[name] ** 2 + (1e-7 * u.std()) ** 2 + 1e-100
    stiffness = abs(spring) + np.ptp(sample.times) ** -2.0
    frequency = np.sqrt(stiffness) + abs(friction)

    # The filter must forget its errors faster than the forces that its gains do not know of can make them grow.
    unknown = response.scatter[name] ** 2 + response.scatter[name + RATE] ** 2 * (
        stiffness + response.scatter[name + RATE] ** 2
    )
    if sample.shape != grid.shape:
        angle = np.sqrt(sum(k**2 for k in wavenumbers(grid.shape, [1.0] * grid.ndim)))
        at_edge = stiffness.flat[abs(angle - 1 / _EDGE_NODES).argmin()]
        unknown = unknown + at_edge * np.maximum(stiffness, at_edge)
    noise = response.variance[name].mean() * noise_spectrum(claim.model.noise[name], grid)
    noise = noise + (TOLERANCE * stiffness) ** 2 * power / frequency + 4 * unknown * sensor * dt

    zero = np.zeros_like(spring)
    speed = _power(sample, np.diff(u, axis=1)) / dt**2 + stiffness * power
    prior = np.array([[zero + sensor, zero], [zero, zero + speed]])
    shares = np.where(sample.running, np.diff(sample.times) / dt, 1)
    lengths, which = np.unique(shares.round(3), return_inverse=True)
    h = sample.by_step(lengths * dt)
    answers = _riccati(flow(spring * h**2, friction * h), h, which, sample.running, prior, noise, sensor)
    return Filter(*map(np.asarray, answers))


@jax.jit
def _riccati(
    flows: Flow,
    lengths: Float[Array, "lengths *modes"],
    which: Int[Array, " steps"],
    running: Bool[Array, " steps"],
    prior: Complex[Array, "2 2 *modes"],
    noise: Float[Array, "*modes"],
    sensor: Float[Array, ""],
) -> tuple[Array, Array, Array]:
    def step(covariance: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        index, runs_on = now
        unit = jnp.stack([lengths[index], jnp.ones_like(lengths[index])])
        change = flows.change[:, :, index] * unit[:, None] / unit
        growth = change + jnp.eye(2).reshape(2, 2, *[1] * noise.ndim)
        fresh = noise * lengths[index] * flows.covariance[:, :, index] * unit[:, None] * unit
        ahead = times(times(growth, covariance), adjoint(growth)) + fresh
        variance = ahead[0, 0].real.clip(0) + sensor
        gains = ahead[:, 0] / variance
        after = ahead - gains[:, None] * ahead[0]
        return jnp.where(runs_on, (after + adjoint(after)) / 2, prior), (gains, variance, covariance)

    return jax.lax.scan(step, prior, (which, running))[1]


def true_states(
    sample: Sample, kalman: Filter, states: Float[np.ndarray, "2 runs frames *space"], rng: np.random.Generator
) -> Float[np.ndarray, "2 runs frames *space"]:
    """The filter's displacement and velocity, with a draw of the true ones at each frame where a replica sets off."""
    frames = np.flatnonzero(sample.settled & np.append(True, ~sample.settled[:-1]))
    covariance, found = np.moveaxis(kalman.covariance[frames], 0, 2)[:, :, None], states[:, :, frames]
    seen, white = (np.fft.rfftn(a, axes=sample.axes) for a in (found, rng.standard_normal(found.shape)))
    error = times(np.asarray(root(jnp.asarray(covariance))), white[:, None])[:, 0]
    # As in Wiener's filter, a mode that holds nothing but error stays empty.
    kept = 1 - covariance[0, 0].real / np.maximum(_power(sample, states[0]), covariance[0, 0].real + 1e-300)
    states = states.copy()
    states[:, :, frames] = np.fft.irfftn(kept * seen + np.sqrt(kept.clip(0)) * error, sample.grid.shape, sample.axes)
    return states
