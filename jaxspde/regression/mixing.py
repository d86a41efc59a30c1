"""Whether Markov chains have mixed."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def mixing_diagnostics(draws: Float[Array, "chains draws terms"]) -> tuple[Float[Array, " terms"], ...]:
    """Split R-hat and the effective sample size of each term.

    Autocorrelations are pooled over the half chains and summed in pairs while these stay positive. A term that is
    the same in every draw has an R-hat of 1 and the full sample size. One that is stuck at different values in
    different chains has the largest R-hat, the root of the sample size.
    """
    length = draws.shape[1] // 2
    halves = jnp.concatenate([draws[:, :length], draws[:, -length:]])
    means = halves.mean(axis=1, keepdims=True)
    # The autocovariance of each half chain, by a transform that is padded so that it does not wrap round.
    power = jnp.abs(jnp.fft.rfft(halves - means, 2 * length, axis=1)) ** 2
    autocovariance = jnp.fft.irfft(power.mean(axis=0), 2 * length, axis=0)[:length] / (length - 1)
    within = autocovariance[0]
    varies = jnp.any(halves != halves[:1, :1], axis=(0, 1))
    between = means[:, 0].var(axis=0, ddof=1)
    total = jnp.where(varies, within * (length - 1) / length + between, 1)

    correlation = 1 - (within[None, :] - autocovariance) / total[None, :]
    pairs = correlation[: length // 2 * 2].reshape(length // 2, 2, -1).sum(axis=1)
    still_positive = jnp.cumsum(pairs <= 0, axis=0) == 0
    autocorrelation_time = 2 * jnp.sum(jnp.where(still_positive, pairs, 0), axis=0) - 1
    autocorrelation_time = jnp.where(varies, jnp.maximum(autocorrelation_time, 1), 1)
    size = len(halves) * length
    r_hat = jnp.sqrt(total / jnp.maximum(within, total / size))
    return jnp.where(varies, r_hat, 1), size / autocorrelation_time
