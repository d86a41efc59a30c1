"""The mean-field posterior and its evidence lower bound."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Bool, Float, Int

from .factored import Factored, factor
from .prior import SpikeSlab, checked_prior, expand_prior, expected_log_prior
from .problem import Regression
from .values import highest_precision, require_shape

# Below this a probability is treated as a constant: its effect is nil, and derivatives through it overflow.
_SATURATED = 1e-20


class Posterior(eqx.Module):
    """What `fit_vb` returns: q = N(β; mean, covariance) InverseGamma(σ²; noise_shape, noise_rate) Π Bernoulli(pip).

    The coefficient in the equation is Z_k β_k. For a term with a PIP near 0, q(β_k) is merely the slab.

    Attributes:
        mean: Shape [K].
        covariance_root: An L with L Lᵀ = `covariance`, shape [K, K].
        pip: The posterior inclusion probabilities, shape [K].
        noise_shape: None when the noise variance is known.
        noise_rate: Likewise.
        elbo: The bound at this q. It can be compared between priors, and between regressions of the same target.
        elbo_trace: The bound after each sweep, shape [max_iterations]. The last value repeats after `iterations`.
        iterations: The number of sweeps.
        converged: False if the sweeps ran out first.
    """

    mean: Float[Array, " terms"]
    covariance_root: Float[Array, "terms terms"]
    pip: Float[Array, " terms"]
    noise_shape: Float[Array, ""] | None
    noise_rate: Float[Array, ""] | None
    elbo: Float[Array, ""]
    elbo_trace: Float[Array, " max_iterations"]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]

    @property
    def covariance(self) -> Float[Array, "terms terms"]:
        """The covariance of q(β), shape [K, K]."""
        return jnp.matmul(self.covariance_root, jnp.swapaxes(self.covariance_root, -1, -2), precision="highest")


class MeanField(NamedTuple):
    """q = N(θ; mean, root rootᵀ) InverseGamma(σ²; shape, rate) Π Bernoulli(pip), for the θ of unit columns."""

    mean: Float[Array, " terms"]
    root: Float[Array, "terms terms"]
    pip: Float[Array, " terms"]
    shape: Float[Array, ""] | None
    rate: Float[Array, ""] | None


def elbo(posterior: Posterior, regression: Regression, prior: SpikeSlab | None = None) -> Float[Array, ""]:
    """The evidence lower bound E_q[ln p(Y, β, Z, σ²) − ln q], for any q and not only an optimal one.

    Works under `jit`, `vmap` and `grad`, with respect to all three arguments. Two bounds can be compared only if their
    regressions have the same target Y. Those of `Regression.from_data` do, whatever the library. Those of two results'
    `regression()` do not, since each library brings its own instruments.

    Returns:
        A scalar, in nats.

    Example:
        >>> from jaxspde import Regression, SpikeSlab, elbo, fit_vb
        >>> regression = Regression.from_design([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]], [0.1, 2.0, 4.1])
        >>> posterior = fit_vb(regression)
        >>> bool(elbo(posterior, regression, SpikeSlab(slab_variance=0.01)) < posterior.elbo)
        True
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must come from fit_vb, but it is a {type(posterior).__name__}.")
    problem = factor(regression)
    require_shape("posterior.mean", posterior.mean, problem.norms.shape)
    if posterior.noise_shape is None and problem.noise_variance is None:
        raise ValueError("The posterior was fitted with a known noise variance: give the regression one as well.")
    return _elbo(posterior, problem, checked_prior(prior, len(problem.norms)))


@jax.jit
@highest_precision
def _elbo(posterior: Posterior, problem: Factored, prior: SpikeSlab) -> Float[Array, ""]:
    """`elbo` on a factored regression."""
    mean = posterior.mean * problem.norms
    root = posterior.covariance_root * problem.norms[:, None]
    q = MeanField(mean, root, posterior.pip, posterior.noise_shape, posterior.noise_rate)
    _, log_det_root = jnp.linalg.slogdet(root)
    return lower_bound(q, log_det_root, problem, expand_prior(prior, problem.norms))


def hold_saturated(pip: Float[Array, " terms"]) -> Float[Array, " terms"]:
    """The same PIPs, with no derivative through those at 0 or 1."""
    return jnp.where(pip * (1 - pip) > _SATURATED, pip, jax.lax.stop_gradient(pip))


def diagonal_precision(pip: Float[Array, " terms"], problem: Factored, prior: SpikeSlab) -> Float[Array, " terms"]:
    """The d in (DᵀD) ⊙ Ω + I / v_s = W DᵀD W + diag(d), in the symbols of `fit_vb`."""
    return pip * (1 - pip) * jnp.sum(problem.root**2, axis=0) + problem.ridge(prior.slab_variance) ** 2


def expected_misfit(mean: Array, root: Array, pip: Array, problem: Factored, prior: SpikeSlab) -> Float[Array, ""]:
    """E_q[‖Y − D Z β‖² + ‖β / scale‖² / v_s], as a sum of squares so that nothing cancels."""
    design = problem.root * pip[None, :]
    return (
        problem.remainder
        + jnp.sum((problem.target - design @ mean) ** 2)
        + jnp.sum((design @ root) ** 2)
        + diagonal_precision(pip, problem, prior) @ (mean**2 + jnp.sum(root**2, axis=1))
    )


def lower_bound(q: MeanField, log_det_root: Array, problem: Factored, prior: SpikeSlab) -> Float[Array, ""]:
    """The ELBO, given ln |det q.root|."""
    pip = hold_saturated(q.pip)
    terms = len(pip)
    misfit = expected_misfit(q.mean, q.root, pip, problem, prior)
    count = (problem.rows + terms) / 2
    if problem.noise_variance is not None:
        noise = -count * jnp.log(problem.noise_variance) - misfit / (2 * problem.noise_variance)
    else:
        assert q.shape is not None and q.rate is not None
        a, b = prior.noise_shape, prior.noise_rate
        # Grouped so that the first two terms, each a difference of numbers of size N, vanish at the optimal q(σ²).
        noise = (
            (a + count - q.shape) * digamma(q.shape)
            + q.shape * (q.rate - (b + misfit / 2)) / q.rate
            + (gammaln(q.shape) - (a + count) * jnp.log(q.rate))
            + (a * jnp.log(b) - gammaln(a))
        )
    slab = terms / 2 + log_det_root + jnp.sum(jnp.log(problem.ridge(prior.slab_variance)))
    negative_entropy = jnp.sum(_x_log_x(pip) + _x_log_x(1 - pip))
    inclusion = expected_log_prior(pip, prior.inclusion_probability) - negative_entropy
    return noise - problem.rows / 2 * math.log(2 * math.pi) + (slab + inclusion)


def _x_log_x(x: Array) -> Array:
    """x ln x, which is 0 with a finite derivative where x is 0 or nearly so."""
    return x * jnp.log(jnp.where(x > _SATURATED, x, 1))
