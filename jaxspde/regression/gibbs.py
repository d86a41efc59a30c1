"""A collapsed Gibbs sampler over supports, on the K × K statistics."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .evidence import expected_noise_variance, fit_gain, toggle_changes
from .factored import Factored, factor, gather, solve_ridge
from .mixing import mixing_diagnostics
from .prior import SpikeSlab, checked_prior, expand_prior, is_free, log_odds
from .problem import Regression
from .values import as_count, highest_precision

# The hyperpriors: p₀ ~ Beta and v_s ~ InverseGamma.
_INCLUSION_BETA = (0.1, 1.0)
_SLAB_SHAPE = _SLAB_RATE = 0.5
# The share of sweeps that offer a move to a pair of uncorrelated terms. Collinear pairs get one in every sweep.
_LEAST_PAIR_RATE = 0.02
# Supports of up to this many terms, the usual case, are factored in a smaller matrix.
_NARROW = 12
_CHAIN_AXIS = "chain"


class GibbsFit(eqx.Module):
    """What `fit_gibbs` returns.

    Attributes:
        mean: The posterior mean of Z_k β_k, averaged over the supports drawn, shape [K].
        covariance: Its covariance, which includes the doubt about the support, shape [K, K].
        pip: The share of draws that hold each term, shape [K].
        supports: The draws, shape [chains, draws, K].
        r_hat: The split R-hat of each term's indicator, shape [K]. Over about 1.05, the chains disagree.
        effective_sample_size: Of each term's indicator, over all chains, shape [K].
    """

    mean: Float[Array, " terms"]
    covariance: Float[Array, "terms terms"]
    pip: Float[Array, " terms"]
    supports: Bool[Array, "chains draws terms"]
    r_hat: Float[Array, " terms"]
    effective_sample_size: Float[Array, " terms"]


class _Hyperparameters(NamedTuple):
    """A chain's present v_s, and its logit p₀ for each term."""

    slab_variance: Float[Array, ""]
    log_odds: Float[Array, " terms"]


class _Position(NamedTuple):
    """A chain's support, its conditional posterior, and the log odds of each move away from it.

    Attributes:
        support: The terms that are in.
        mean: The posterior mean of their coefficients, for unit columns.
        root: A square root of their covariance over σ².
        misfit: Q, as in `evidence.py`.
        gain: At [i, j], what toggling terms i and j adds to the log odds through the fit. Warm-up tempers it.
        cost: What it takes from them through the complexity and the prior.
    """

    support: Bool[Array, " terms"]
    mean: Float[Array, " terms"]
    root: Float[Array, "terms terms"]
    misfit: Float[Array, ""]
    gain: Float[Array, "terms terms"]
    cost: Float[Array, "terms terms"]


def fit_gibbs(
    regression: Regression,
    prior: SpikeSlab | None = None,
    *,
    key: PRNGKeyArray,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 200,
    hyperpriors: bool = False,
) -> GibbsFit:
    """Sample supports from p(Z | Y), with β and σ² integrated out.

    A sweep redraws each Z_k given the rest, and offers pairs of terms to be toggled together, so that
    near-collinear rivals trade places without passing through a poor fit. Works under `jit` and `vmap`.

    Args:
        regression: The statistics of K terms.
        prior: By default `SpikeSlab()`.
        key: The random key.
        chains: The number of chains, each from a random support.
        draws: The sweeps kept from each chain.
        warmup: The sweeps discarded first. Over the first half of them the data's weight is raised gradually.
        hyperpriors: Also sample v_s ~ InverseGamma(0.5, 0.5) and one p₀ ~ Beta(0.1, 1) for all terms that are not
            forced in or out. The prior's own values are then only the start.

    Returns:
        A fit with `pip` [K], `mean` [K] and `covariance` [K, K] averaged over the supports, the draws as `supports`
        [chains, draws, K], and `r_hat` [K] and `effective_sample_size` [K].

    Example:
        >>> import jax, numpy as np
        >>> from jaxspde import Regression, fit_gibbs
        >>> x, other, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> twins = Regression.from_design(np.column_stack([x, x, other]), 2 * x + noise)
        >>> [round(pip, 1) for pip in fit_gibbs(twins, key=jax.random.key(0)).pip.tolist()]
        [0.5, 0.5, 0.0]
    """
    problem = factor(regression)
    chains = as_count("chains", chains, minimum=1)
    draws = as_count("draws", draws, minimum=4)
    warmup = as_count("warmup", warmup, minimum=0)
    prior = checked_prior(prior, len(problem.norms))
    return _sample(problem, prior, key, chains, draws, warmup, bool(hyperpriors))


@functools.partial(jax.jit, static_argnames=("chains", "draws", "warmup", "hyperpriors"))
@highest_precision
def _sample(
    problem: Factored, prior: SpikeSlab, key: PRNGKeyArray, chains: int, draws: int, warmup: int, hyperpriors: bool
) -> GibbsFit:
    """`fit_gibbs` on a factored regression.

    The covariance is the mean of the conditional covariances plus the covariance of the conditional means.
    """
    prior = expand_prior(prior, problem.norms)

    def run(chain: Array) -> tuple[Array, Array, Array]:
        return _run_chain(problem, prior, jax.random.fold_in(key, chain), draws, warmup, hyperpriors)

    supports, means, within = jax.vmap(run, axis_name=_CHAIN_AXIS)(jnp.arange(chains))
    means = means.reshape(chains * draws, -1)
    mean = means.mean(axis=0)
    offsets = means - mean[None, :]
    covariance = within.mean(axis=0) + offsets.T @ offsets / len(offsets)
    indicators = supports.astype(mean.dtype)
    pip = jnp.where(supports.all(axis=(0, 1)), 1, indicators.mean(axis=(0, 1)))
    r_hat, effective_sample_size = mixing_diagnostics(indicators)
    return GibbsFit(mean, covariance, pip, supports, r_hat, effective_sample_size)


def _offer_rates(problem: Factored, free: Bool[Array, " terms"]) -> Float[Array, "terms terms"]:
    """At [i, j] with i ≤ j, the share of sweeps that offer to toggle the free terms i and j, and elsewhere 0.

    It is 1 for one term alone. For a pair it is the eighth power of their correlation, or `_LEAST_PAIR_RATE` if more.
    """
    correlation = problem.root.T @ problem.root
    pair_rate = jnp.maximum(correlation**8, _LEAST_PAIR_RATE)
    rate = jnp.where(jnp.eye(len(free), dtype=bool), 1, pair_rate)
    allowed = jnp.triu(jnp.outer(free, free))
    return jnp.where(allowed, rate, 0)


def _run_chain(
    problem: Factored, prior: SpikeSlab, key: PRNGKeyArray, draws: int, warmup: int, hyperpriors: bool
) -> tuple[Array, Array, Array]:
    """The supports drawn, the conditional mean of each, and the average conditional covariance."""
    dtype = problem.root.dtype
    terms = len(problem.norms)
    free = is_free(prior.inclusion_probability)
    rate = _offer_rates(problem, free)
    # Strong data freezes a chain in the first fair support it meets, so the fit starts at a weight of about one nat.
    energy = problem.target @ problem.target
    log_strength = jnp.log1p(fit_gain(problem, prior, problem.remainder + energy, -energy))

    def step(carry: tuple, index: Array) -> tuple[tuple, tuple[Array, Array]]:
        """One sweep, with new hyperparameters if those are sampled. `within` sums the conditional covariances."""
        position, hyper, within = carry
        hyper_key, sweep_key = jax.random.split(jax.random.fold_in(key, index + 1))
        if hyperpriors:
            hyper = _draw_hyperparameters(hyper_key, position, problem, prior)
            position = _locate(position.support, hyper, problem, prior)
        tempered_sweeps = warmup // 2
        sweeps_left = jnp.maximum(tempered_sweeps - index, 0).astype(dtype)
        data_weight = jnp.exp(-log_strength * sweeps_left / max(tempered_sweeps, 1))
        position = _sweep(sweep_key, position, rate, data_weight, hyper, problem, prior)
        root = position.root * jnp.sqrt(expected_noise_variance(problem, prior, position.misfit))
        root = root / problem.norms[:, None]
        within = within + jnp.where(index >= warmup, root @ root.T / draws, 0)
        return (position, hyper, within), (position.support, position.mean / problem.norms)

    hyper = _Hyperparameters(prior.slab_variance, log_odds(prior.inclusion_probability))
    coins = jax.random.bernoulli(jax.random.fold_in(key, 0), shape=(terms,))
    start = jnp.where(free, coins, prior.inclusion_probability >= 1)
    carry = _locate(start, hyper, problem, prior), hyper, jnp.zeros((terms, terms), dtype)
    (_, _, within), (supports, means) = jax.lax.scan(step, carry, jnp.arange(warmup + draws))
    return supports[warmup:], means[warmup:], within


def _sweep(
    key: PRNGKeyArray,
    position: _Position,
    rate: Float[Array, "terms terms"],
    data_weight: Float[Array, ""],
    hyper: _Hyperparameters,
    problem: Factored,
    prior: SpikeSlab,
) -> _Position:
    """Offer each move in turn with probability `rate`, and take it with its conditional probability.

    Nothing changes between two moves that are taken, so the loop jumps from one to the next, and factors a support
    afresh only there. No rounding builds up, and a sweep of a sharp posterior costs almost nothing.
    """
    terms = len(rate)
    # One uniform draw settles both: a move is taken if its log odds exceed logit(draw / rate).
    chance = jnp.minimum(jax.random.uniform(key, rate.shape, rate.dtype) / rate, 1)
    needed = jnp.where(rate > 0, jnp.log(chance) - jnp.log1p(-chance), jnp.inf)
    # A move is the flat index i K + j of the terms that it toggles.
    no_move = terms**2
    moves = jnp.arange(no_move)

    def next_move(position: _Position, after: Array | int) -> Array:
        """The first move later than `after` that is taken from this position, or `no_move`."""
        taken = (data_weight * position.gain - position.cost > needed).ravel()
        return jnp.min(jnp.where(taken & (moves > after), moves, no_move))

    def has_move(carry: tuple[_Position, Array]) -> Array:
        _, move = carry
        return move < no_move

    def take(carry: tuple[_Position, Array]) -> tuple[_Position, Array]:
        position, move = carry
        term = jnp.arange(terms)
        toggled = (term == move // terms) | (term == move % terms)
        position = _locate(position.support ^ toggled, hyper, problem, prior)
        return position, next_move(position, move)

    position, _ = jax.lax.while_loop(has_move, take, (position, next_move(position, -1)))
    return position


def _locate(support: Array, hyper: _Hyperparameters, problem: Factored, prior: SpikeSlab) -> _Position:
    """The `_Position` at a support, factored afresh.

    Its swept matrix is built from residuals and not from differences of Gram entries, so that float32 suffices.
    """
    ridge = problem.ridge(hyper.slab_variance)
    columns = jnp.column_stack([problem.root, problem.target])

    def solve(width: int) -> tuple[Array, Array]:
        """The ridge regressions of all columns on the support, and their covariance's root, in rows by term."""
        index, held = gather(support, width)
        design = jnp.where(held[None, :], problem.root[:, index], 0)
        fitted, root = solve_ridge(design, columns, jnp.where(held, ridge[index], 1))
        scatter = (jnp.arange(len(support))[:, None] == index[None, :]) & held[None, :]
        root = jnp.pad(root, ((0, 0), (0, len(support) - width)))
        return scatter.astype(root.dtype) @ fitted, scatter.astype(root.dtype) @ root

    if len(support) <= _NARROW:
        fitted, root = solve(len(support))
    else:
        # The chains share the test, or vmap would run both branches.
        narrow = jax.lax.pmax(support.sum(), _CHAIN_AXIS) <= _NARROW
        fitted, root = jax.lax.cond(narrow, lambda: solve(_NARROW), lambda: solve(len(support)))
    residuals = jnp.concatenate([columns - problem.root @ fitted, ridge[:, None] * fitted])
    products = residuals.T @ residuals
    across = fitted[:, :-1]
    mean = fitted[:, -1]

    # The three blocks of the swept matrix, as `toggle_changes` describes them.
    schur_complement = products[:-1, :-1] + jnp.diag(ridge**2)
    swept = jnp.where(jnp.outer(~support, ~support), schur_complement, across + across.T)
    swept = jnp.where(jnp.outer(support, support), -root @ root.T, swept)
    pull = jnp.where(support, mean, products[-1, :-1])

    misfit = problem.remainder + products[-1, -1]
    entry_cost = -jnp.log(ridge) - hyper.log_odds
    change, cost = toggle_changes(swept, pull, support, entry_cost)
    gain = fit_gain(problem, prior, misfit, change)
    return _Position(support, mean, root, misfit, gain, cost)


def _draw_hyperparameters(
    key: PRNGKeyArray, position: _Position, problem: Factored, prior: SpikeSlab
) -> _Hyperparameters:
    """v_s and p₀ from their conjugate conditionals, by way of a draw of σ² and β that is then forgotten."""
    gamma_key, normal_key = jax.random.split(key)
    dtype = position.mean.dtype
    free = is_free(prior.inclusion_probability)
    shapes = [
        prior.noise_shape + problem.rows / 2,
        _SLAB_SHAPE + jnp.sum(position.support, dtype=dtype) / 2,
        _INCLUSION_BETA[0] + jnp.sum(free & position.support, dtype=dtype),
        _INCLUSION_BETA[1] + jnp.sum(free & ~position.support, dtype=dtype),
    ]
    # An inverse gamma draw is its rate over a gamma draw, and the odds of a beta draw are the ratio of two gamma draws.
    # They are taken in logarithms, since a Beta(0.1, K) draw can underflow.
    log_noise, log_slab, log_held, log_lacked = jax.random.loggamma(gamma_key, jnp.stack(shapes), dtype=dtype)
    variance = problem.noise_variance
    if variance is None:
        variance = (prior.noise_rate + position.misfit / 2) * jnp.exp(-log_noise)
    normals = jax.random.normal(normal_key, free.shape, dtype)
    theta_over_sigma = position.mean / jnp.sqrt(variance) + position.root @ normals
    slab_rate = _SLAB_RATE + jnp.sum((theta_over_sigma / problem.scale) ** 2) / 2
    return _Hyperparameters(
        slab_variance=slab_rate * jnp.exp(-log_slab),
        log_odds=jnp.where(free, log_held - log_lacked, 0),
    )
