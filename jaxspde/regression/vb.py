"""Coordinate-ascent variational Bayes for the spike-and-slab regression, with implicit derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .bound import MeanField, Posterior, diagonal_precision, expected_misfit, hold_saturated, lower_bound
from .factored import Factored, factor, solve_ridge
from .prior import SpikeSlab, checked_prior, expand_prior, is_free, log_odds
from .problem import Regression
from .sindy import DEFAULT_THRESHOLD, threshold_least_squares
from .values import as_count, as_real, highest_precision, require, require_probability, require_shape

DEFAULT_TOLERANCE = 1e-6
DEFAULT_MAX_ITERATIONS = 500
_START_PRECISION = 1000.0

# All that one sweep hands to the next: the K PIPs, then ln τ with τ = E[1 / σ²].
_State = Float[Array, " terms+1"]


class _Ascent(NamedTuple):
    """The coordinate ascent after some sweeps. `step` is the largest change that the last one made in the state."""

    state: _State
    step: Float[Array, ""]
    elbo: Float[Array, ""]
    trace: Float[Array, " max_iterations"]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def fit_vb(
    regression: Regression,
    prior: SpikeSlab | None = None,
    *,
    start: Float[ArrayLike, " terms"] | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
) -> Posterior:
    """Climb the ELBO to one mean-field optimum q(β) q(σ²) Π q(Z_k).

    With w the PIPs, W = diag(w), Ω = w wᵀ + W (I − W) and τ = E[1 / σ²], which starts at 1000, a sweep sets
    Σ = [τ (DᵀD ⊙ Ω + I / v_s)]⁻¹ and μ = τ Σ W DᵀY, then q(σ²) unless σ² is known, then each w_k in turn.
    The optimum stays near its start and its PIPs saturate; `search_supports` gives calibrated ones.

    Works under `jit`, `vmap` and `grad`. Derivatives are those of the fixed point, by implicit differentiation.
    The ELBO can be compared between regressions of the same target Y, such as those of `Regression.from_data`.

    Args:
        regression: The statistics of K terms.
        prior: By default `SpikeSlab()`.
        start: The first PIPs, shape [K]. By default the terms that `fit_sindy` selects.
        tolerance: Stop when a sweep gains less ELBO than this, and moves the PIPs and ln τ by less than this
            or than rounding does.
        max_iterations: The most sweeps. Static under `jit`.

    Returns:
        A posterior with `mean` [K], `covariance` [K, K], `pip` [K], `elbo`, `elbo_trace`, `iterations`, `converged`.

    Example:
        >>> import numpy as np
        >>> from jaxspde import Regression, fit_vb
        >>> rng = np.random.default_rng(0)
        >>> D = rng.normal(size=(200, 3))
        >>> posterior = fit_vb(Regression.from_design(D, 2 * D[:, 1] + 0.1 * rng.normal(size=200)))
        >>> (posterior.pip > 0.5).tolist(), round(float(posterior.mean[1]), 1)
        ([False, True, False], 2.0)
    """
    problem = factor(regression)
    if start is not None:
        start = as_real("start", start)
        require_shape("start", start, problem.norms.shape)
        require_probability("start", start)
    require("tolerance", tolerance, lambda x: x >= 0, "finite and not negative")
    prior = checked_prior(prior, len(problem.norms))
    return solve_vb(problem, prior, start, tolerance, as_count("max_iterations", max_iterations, 1))


@functools.partial(jax.jit, static_argnames="max_iterations")
@highest_precision
def solve_vb(
    problem: Factored,
    prior: SpikeSlab,
    start: Array | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    max_iterations: int = DEFAULT_MAX_ITERATIONS,
) -> Posterior:
    """`fit_vb` on a factored regression."""
    prior = expand_prior(prior, problem.norms)
    ascent = _ascend(*jax.lax.stop_gradient((problem, prior, start, tolerance)), max_iterations)

    def fixed_point_residual(state: _State) -> _State:
        following, _, _ = _sweep(state, problem, prior)
        return following - state

    # The state is already a root. custom_root only attaches the derivative that the implicit function theorem gives.
    state = jax.lax.custom_root(
        fixed_point_residual,
        ascent.state,
        solve=lambda _, x: x,
        tangent_solve=lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y),
    )
    _, q, bound = _sweep(state, problem, prior)
    return Posterior(
        mean=q.mean / problem.norms,
        covariance_root=q.root / problem.norms[:, None],
        pip=q.pip,
        noise_shape=q.shape,
        noise_rate=q.rate,
        elbo=bound,
        elbo_trace=jnp.where(jnp.arange(max_iterations) < ascent.iterations, ascent.trace, bound),
        iterations=ascent.iterations + 1,
        converged=ascent.converged,
    )


def mean_field_pips(problem: Factored, prior: SpikeSlab, start: Array, sweeps: int) -> Float[Array, " terms"]:
    """The PIPs after at most this many sweeps, without derivatives. The prior has a probability for each term."""
    ascent = _ascend(problem, prior, start, DEFAULT_TOLERANCE, max_iterations=sweeps + 1)
    return ascent.state[:-1]


def _ascend(problem: Factored, prior: SpikeSlab, start: Array | None, tolerance: float, max_iterations: int) -> _Ascent:
    """All the sweeps but the last, which is the one that gets differentiated."""
    dtype = problem.root.dtype
    probability = prior.inclusion_probability
    if start is None:
        forced = probability >= 1
        allowed = probability > 0
        start = threshold_least_squares(problem, DEFAULT_THRESHOLD, forced, allowed).selected
    precision = _START_PRECISION if problem.noise_variance is None else 1 / problem.noise_variance
    pip = jnp.where(is_free(probability), start.astype(dtype), probability)

    def advance(old: _Ascent) -> _Ascent:
        """One more sweep, and the test of convergence."""
        state, _, bound = _sweep(old.state, problem, prior)
        step = jnp.max(jnp.abs(state - old.state))
        # Rounding in the residual, relative to the noise, is how far the PIPs jitter at the fixed point.
        signal_to_noise = jnp.linalg.norm(problem.target) * jnp.exp(state[-1] / 2)
        rounding = 64 * jnp.finfo(dtype).eps * (1 + signal_to_noise)
        only_jitters = (step >= old.step) & (step <= rounding)
        settled = (step <= tolerance) | only_jitters
        return _Ascent(
            state=state,
            step=step,
            elbo=bound,
            trace=old.trace.at[old.iterations].set(bound),
            iterations=old.iterations + 1,
            converged=settled & (bound - old.elbo <= tolerance),
        )

    def is_unfinished(ascent: _Ascent) -> Bool[Array, ""]:
        return ~ascent.converged & (ascent.iterations < max_iterations - 1)

    infinity = jnp.asarray(jnp.inf, dtype)
    first = _Ascent(
        state=jnp.append(pip, jnp.log(precision)).astype(dtype),
        step=infinity,
        elbo=-infinity,
        trace=jnp.zeros(max_iterations, dtype),
        iterations=jnp.int32(0),
        converged=jnp.asarray(False),
    )
    return jax.lax.while_loop(is_unfinished, advance, first)


@jax.jit
def _sweep(state: _State, problem: Factored, prior: SpikeSlab) -> tuple[_State, MeanField, Float[Array, ""]]:
    """One round of updates: the next state, its q, and the ELBO there."""
    pip = hold_saturated(state[:-1])
    precision = jnp.exp(state[-1])

    # q(β)
    ridge = jnp.sqrt(diagonal_precision(pip, problem, prior))
    mean, root = solve_ridge(problem.root * pip[None, :], problem.target, ridge)
    root = root / jnp.sqrt(precision)

    # q(σ²)
    if problem.noise_variance is None:
        shape = prior.noise_shape + (problem.rows + len(pip)) / 2
        rate = prior.noise_rate + expected_misfit(mean, root, pip, problem, prior) / 2
        precision = shape / rate
    else:
        shape, rate = None, None
        precision = 1 / problem.noise_variance

    # q(Z)
    pip = _update_pips(pip, mean, root, precision, problem, prior)

    q = MeanField(mean, root, pip, shape, rate)
    log_det_root = jnp.sum(jnp.log(jnp.abs(jnp.diag(root))))  # the root is triangular
    bound = lower_bound(q, log_det_root, problem, prior)
    return jnp.append(q.pip, jnp.log(precision)), q, bound


def _update_pips(pip: Array, mean: Array, root: Array, precision: Array, problem: Factored, prior: SpikeSlab) -> Array:
    """The PIPs after each in turn is set to w_k = expit(η_k). Updating them together can lower the ELBO.

    With G = DᵀD and M = μ μᵀ + Σ, η_k = logit p₀ + τ (μ_k (DᵀY)_k − ½ G_kk M_kk − Σ_{j≠k} G_kj M_kj w_j).
    """
    probability = prior.inclusion_probability
    free = is_free(probability)
    gram = problem.root.T @ problem.root
    spread = gram * (root @ root.T)
    coupling = precision * (gram * jnp.outer(mean, mean) + spread)
    # η at the present PIPs, by way of the residual, which keeps the digits that DᵀY − DᵀD W μ would lose.
    pull = (problem.target - problem.root @ (pip * mean)) @ problem.root
    eta = log_odds(probability) + precision * (mean * pull - spread @ pip) + jnp.diag(coupling) * (pip - 0.5)

    def update(eta: Array, k: Array) -> tuple[Array, Array]:
        """The new PIP of term k, and η corrected for its change."""
        new = jnp.where(free[k], jax.nn.sigmoid(eta[k]), pip[k])
        return eta - coupling[k] * (hold_saturated(new) - pip[k]), new

    _, updated = jax.lax.scan(update, eta, jnp.arange(len(pip)))
    # A forced PIP is a constant, not an unknown of the fixed point.
    return jnp.where(free, updated, probability >= 1)
