"""The spike-and-slab prior."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .values import as_real, namespace, require_positive, require_probability, require_shape


class SpikeSlab(eqx.Module):
    """The prior Z_k ~ Bernoulli(p₀), β_k ~ N(0, σ² v_s scale_k²), σ² ~ InverseGamma(a, b); term k counts if Z_k = 1.

    It is a pytree, so `jax.grad` with respect to a prior returns a `SpikeSlab` of derivatives.

    Args:
        slab_variance: v_s.
        inclusion_probability: p₀, one number or shape [K]. Exactly 1 forces a term in, and 0 keeps it out.
        noise_shape: a. Not used when the regression's noise variance is known.
        noise_rate: b, likewise.

    Example:
        >>> from jaxspde import SpikeSlab
        >>> SpikeSlab(inclusion_probability=[1.0, 0.1, 0.1]).slab_variance  # the first term is forced in
        10.0
    """

    slab_variance: Float[Array, ""]
    inclusion_probability: Float[Array, "*terms"]
    noise_shape: Float[Array, ""]
    noise_rate: Float[Array, ""]

    def __init__(
        self,
        slab_variance: Float[ArrayLike, ""] = 10.0,
        inclusion_probability: Float[ArrayLike, "*terms"] = 0.1,
        noise_shape: Float[ArrayLike, ""] = 1e-4,
        noise_rate: Float[ArrayLike, ""] = 1e-4,
    ) -> None:
        self.slab_variance = as_real("slab_variance", slab_variance)
        self.inclusion_probability = as_real("inclusion_probability", inclusion_probability)
        self.noise_shape = as_real("noise_shape", noise_shape)
        self.noise_rate = as_real("noise_rate", noise_rate)

    def __check_init__(self) -> None:
        require_positive("slab_variance", self.slab_variance)
        require_probability("inclusion_probability", self.inclusion_probability)
        require_positive("noise_shape", self.noise_shape)
        require_positive("noise_rate", self.noise_rate)


def checked_prior(prior: SpikeSlab | None, terms: int) -> SpikeSlab:
    """The prior, or the default one for None. Raises unless its shapes suit a regression of this many terms."""
    if prior is None:
        return SpikeSlab()
    if not isinstance(prior, SpikeSlab):
        raise TypeError(f"prior must be a SpikeSlab, but it is a {type(prior).__name__}.")
    for name in ("slab_variance", "noise_shape", "noise_rate"):
        require_shape(name, getattr(prior, name), ())
    if np.ndim(prior.inclusion_probability):
        require_shape("inclusion_probability", prior.inclusion_probability, (terms,))
    return prior


def expand_prior(prior: SpikeSlab, like: Float[Any, " terms"]) -> SpikeSlab:
    """The prior in the array library and dtype of `like`, with one inclusion probability for each term."""
    xp = namespace(like)
    prior = jax.tree.map(lambda leaf: xp.asarray(leaf, like.dtype), prior)
    probability = xp.broadcast_to(prior.inclusion_probability, like.shape)
    return eqx.tree_at(lambda p: p.inclusion_probability, prior, probability)


def is_free(probability: Any) -> Any:
    """Which terms the prior leaves to the data."""
    return (probability > 0) & (probability < 1)


def log_odds(probability: Any) -> Any:
    """logit(p) for free terms, and 0 for the others so that no infinity reaches a gradient."""
    xp = namespace(probability)
    safe = xp.where(is_free(probability), probability, 0.5)
    return xp.log(safe) - xp.log1p(-safe)


def expected_log_prior(inclusion: Float[Any, "*batch terms"], probability: Float[Any, " terms"]) -> Any:
    """Σ w ln p + (1 − w) ln(1 − p), for a support or PIPs w. It is −∞ where w defies a forced term."""
    xp = namespace(probability)
    log_in = xp.log(xp.where(probability > 0, probability, 1))
    log_out = xp.log1p(-xp.where(probability < 1, probability, 0))
    # A product of boolean arrays is true if any term is true in both.
    holds_excluded = (inclusion > 0) @ (probability <= 0)
    lacks_forced = (inclusion < 1) @ (probability >= 1)
    return xp.where(holds_excluded | lacks_forced, -xp.inf, inclusion @ log_in + (1 - inclusion) @ log_out)
