"""The posterior as a mixture over a given set of supports."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .evidence import expected_noise_variance, log_evidence
from .factored import Factored, as_alternatives, factor, gather, solve_ridge
from .prior import SpikeSlab, checked_prior, expand_prior, expected_log_prior
from .problem import Regression
from .values import as_real, highest_precision, is_traced, namespace, require


class Mixture(eqx.Module):
    """What `search_supports` and `fit_mixture` return: M supports, each weighted under A alternative regressions.

    Attributes:
        supports: Which terms each member holds, shape [M, K].
        log_weights: ln of evidence times the priors of support and alternative, not normalised, shape [A, M].
        elbo: The log-sum-exp of `log_weights`, a lower bound on the log evidence. It can be compared between priors,
            and between regressions of the same target, such as those of `Regression.from_data`.
        pip: The weight of the supports that hold each term, shape [K].
        selected: The heaviest support, summed over the alternatives, shape [K].
        mean: The coefficients given `selected`, mixed over the alternatives and zero off it, shape [K].
        covariance: Their covariance, which includes the spread between the alternatives, shape [K, K].
        converged: Whether the weights are finite and every climb of the search, if any, reached a top.
    """

    supports: Bool[Array, "supports terms"]
    log_weights: Float[Array, "alternatives supports"]
    elbo: Float[Array, ""]
    pip: Float[Array, " terms"]
    selected: Bool[Array, " terms"]
    mean: Float[Array, " terms"]
    covariance: Float[Array, "terms terms"]
    converged: Bool[Array, ""]


def fit_mixture(
    regressions: Regression | Sequence[Regression],
    prior: SpikeSlab | None,
    supports: Bool[ArrayLike, "supports terms"],
    *,
    weights: Float[ArrayLike, " alternatives"] | None = None,
) -> Mixture:
    """Weight each given support S by p(Y | S) p(S), with β and σ² integrated out exactly.

    This is `search_supports` without the search: a pure function for `jit`, `vmap` and `grad`, whose ELBO and PIPs
    are smooth in the prior.

    Args:
        regressions: One regression of K terms, or A alternatives for the same data.
        prior: The prior, or None for `SpikeSlab()`.
        supports: Distinct boolean rows, shape [M, K], such as `search_supports(...).supports`.
        weights: The prior probabilities of the alternatives, shape [A]. Equal by default.

    Returns:
        A mixture, with the same parts as that of `search_supports`.

    Example:
        >>> from jaxspde import Regression, SpikeSlab, fit_mixture
        >>> twins = Regression.from_design([[1.0, 1.0], [2.0, 2.0], [3.0, 3.0]], [1.1, 1.9, 3.0])
        >>> mixture = fit_mixture(twins, SpikeSlab(), [[True, False], [False, True]])
        >>> [round(pip, 2) for pip in mixture.pip.tolist()]
        [0.5, 0.5]
    """
    problems = [factor(regression) for regression in as_alternatives(regressions)]
    terms = len(problems[0].norms)
    supports, width = checked_supports(supports, terms)
    prior = checked_prior(prior, terms)
    shares = log_shares(weights, len(problems))
    return solve_mixture(problems, prior, supports, shares, width)


def checked_supports(supports: Any, terms: int) -> tuple[Any, int]:
    """The supports as an array, and a bound on the number of terms in any of them."""
    traced = is_traced(supports)
    supports = jnp.asarray(supports) if traced else np.asarray(supports)
    if supports.ndim != 2 or supports.shape[1] != terms or len(supports) == 0:
        raise ValueError(f"supports must have shape [M, {terms}] with M ≥ 1, but its shape is {supports.shape}.")
    if supports.dtype != bool:
        raise TypeError(f"supports must be boolean masks over the terms, but its dtype is {supports.dtype}.")
    if traced:
        return supports, terms
    if len({row.tobytes() for row in supports}) < len(supports):
        raise ValueError("A repeated support would be counted twice. Pass numpy.unique(supports, axis=0).")
    return supports, max(1, int(supports.sum(axis=1).max()))


def log_shares(weights: Any, count: int) -> Any:
    """ln of the alternatives' prior probabilities, normalised."""
    weights = np.ones(count) if weights is None else as_real("weights", weights)
    if np.shape(weights) != (count,):
        raise ValueError(f"weights must have one entry for each of {count} regressions, not shape {np.shape(weights)}.")
    require("weights", weights, lambda x: (x >= 0) & x.any(), "finite, not negative and not all zero")
    xp = jnp if is_traced(weights) else np
    weights = xp.asarray(weights)
    is_positive = weights > 0
    safe = xp.where(is_positive, weights, 1)  # so that ln 0 reaches no gradient
    return xp.where(is_positive, xp.log(safe / weights.sum()), -xp.inf)


@functools.partial(jax.jit, static_argnames="width")
@highest_precision
def solve_mixture(problems: list[Factored], prior: SpikeSlab, supports: Array, shares: Array, width: int) -> Mixture:
    """`fit_mixture` on factored regressions, for supports of at most `width` terms."""
    prior = expand_prior(prior, problems[0].norms)
    dtype = problems[0].norms.dtype
    evidence = []
    for problem in problems:
        _, _, of_each_support = jax.vmap(functools.partial(_fit_support, problem, prior, width))(supports)
        evidence.append(of_each_support)
    log_prior = expected_log_prior(supports.astype(dtype), prior.inclusion_probability)
    log_weights = jnp.stack(evidence) + log_prior[None, :] + shares.astype(dtype)[:, None]
    selected = supports[heaviest(log_weights)]
    fits = [_fit_support(problem, prior, width, selected) for problem in problems]
    means, covariances, _ = zip(*fits, strict=True)
    return mix(supports, log_weights, jnp.stack(means), jnp.stack(covariances), converged=True)


def heaviest(log_weights: Float[Any, "alternatives supports"]) -> Any:
    """The index of the support with most weight over all alternatives."""
    xp = namespace(log_weights)
    return xp.argmax(xp.exp(log_weights - log_weights.max()).sum(axis=0))


def mix(supports: Any, log_weights: Any, means: Any, covariances: Any, converged: bool) -> Mixture:
    """The mixture, given each alternative's mean [A, K] and covariance [A, K, K] on the heaviest support."""
    xp = namespace(log_weights)
    best = heaviest(log_weights)
    top = log_weights.max()
    weights = xp.exp(log_weights - top)
    shares = weights[:, best] / weights[:, best].sum()
    mean = shares @ means
    offsets = means - mean[None, :]
    within = xp.tensordot(shares, covariances, 1)
    between = offsets.T @ (shares[:, None] * offsets)
    by_support = weights.sum(axis=0)
    held = by_support @ supports.astype(weights.dtype)
    lacked = by_support @ (~supports).astype(weights.dtype)
    return Mixture(
        supports=supports,
        log_weights=log_weights,
        elbo=top + xp.log(weights.sum()),
        pip=held / (held + lacked),  # exactly 1 for a term that every support holds
        selected=supports[best],
        mean=mean,
        covariance=within + between,
        converged=xp.isfinite(top) & converged,
    )


def _fit_support(problem: Factored, prior: SpikeSlab, width: int, support: Array) -> tuple[Array, Array, Array]:
    """The posterior mean and covariance given one support, in the original units, and its log evidence.

    The support's columns are gathered and padded with zeros up to `width`, so that all supports share one shape.
    """
    columns, held = gather(support, width)
    design = jnp.where(held[None, :], problem.root[:, columns], 0)
    ridge = jnp.where(held, problem.ridge(prior.slab_variance)[columns], 1)
    mean, root = solve_ridge(design, problem.target, ridge)
    residual = problem.target - design @ mean
    misfit = problem.remainder + jnp.sum(residual**2) + jnp.sum((ridge * mean) ** 2)
    complexity = -2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(root)) * ridge))

    # This matrix puts each gathered coefficient back at its term, and undoes the scaling to unit columns.
    inverse_norms = jnp.where(held, 1 / problem.norms[columns], 0)
    to_original = jnp.zeros((len(support), width), mean.dtype).at[columns, jnp.arange(width)].set(inverse_norms)
    root = to_original @ root * jnp.sqrt(expected_noise_variance(problem, prior, misfit))
    return to_original @ mean, root @ root.T, log_evidence(problem, prior, misfit, complexity)
