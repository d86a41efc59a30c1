"""Sequentially thresholded least squares, the e-SINDy baseline."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .factored import Factored, factor
from .problem import Regression
from .values import as_real, highest_precision, require, require_shape

DEFAULT_THRESHOLD = 0.3


class SindyFit(eqx.Module):
    """What `fit_sindy` returns: the coefficients `mean` [K], which are zero off the terms `selected` [K]."""

    mean: Float[Array, " terms"]
    selected: Bool[Array, " terms"]


def fit_sindy(
    regression: Regression,
    threshold: Float[ArrayLike, ""] = DEFAULT_THRESHOLD,
    *,
    force: Bool[ArrayLike, " terms"] | None = None,
) -> SindyFit:
    """Fit by least squares, drop the terms with |β_k| < threshold, and repeat until none is dropped.

    The threshold applies to the raw coefficients, so the answer depends on the units. Exactly collinear columns
    share their coefficient. Works under `jit` and `vmap`.

    Args:
        regression: The statistics of K terms.
        threshold: The smallest coefficient that is kept.
        force: A boolean mask [K] of terms that are never dropped.

    Returns:
        A fit with `mean` [K] and `selected` [K].

    Example:
        >>> from jaxspde import Regression, fit_sindy
        >>> regression = Regression.from_design([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [0.1, 2.0, 4.1])
        >>> fit_sindy(regression).selected.tolist()
        [False, True]
    """
    problem = factor(regression)
    threshold = as_real("threshold", threshold)
    require_shape("threshold", threshold, ())
    require("threshold", threshold, lambda x: x >= 0, "finite and not negative")
    forced = jnp.zeros(problem.norms.shape, bool) if force is None else jnp.asarray(force)
    if forced.dtype != bool:
        raise TypeError(f"force must be a boolean mask over the terms, but its dtype is {forced.dtype}.")
    require_shape("force", forced, problem.norms.shape)
    return threshold_least_squares(problem, threshold, forced, jnp.ones_like(forced))


@jax.jit
@highest_precision
def threshold_least_squares(
    problem: Factored, threshold: ArrayLike, forced: Bool[Array, " terms"], allowed: Bool[Array, " terms"]
) -> SindyFit:
    """`fit_sindy` among the `allowed` terms."""
    cutoff = jnp.maximum(problem.resolution, 16 * jnp.finfo(problem.root.dtype).eps)

    def solve(support: Array) -> SindyFit:
        """The least-squares fit on a support, by a pseudo-inverse that drops singular values under the cutoff."""
        left, singular, right = jnp.linalg.svd(jnp.where(support[None, :], problem.root, 0), full_matrices=False)
        weights = (problem.target @ left) / jnp.where(singular > cutoff, singular, jnp.inf)
        return SindyFit(jnp.where(support, weights @ right / problem.norms, 0), support)

    def survivors(fit: SindyFit) -> Array:
        """The selected terms that are forced, or whose coefficients reach the threshold."""
        return fit.selected & (forced | (jnp.abs(fit.mean) >= threshold))

    is_nonzero = jnp.any(problem.root != 0, axis=0)
    # The support only shrinks, so this ends within K rounds.
    return jax.lax.while_loop(
        lambda fit: jnp.any(survivors(fit) != fit.selected),
        lambda fit: solve(survivors(fit)),
        solve(forced | (allowed & is_nonzero)),
    )
