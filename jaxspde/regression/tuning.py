"""Empirical Bayes: climb the ELBO in the prior's hyperparameters."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .factored import Factored, as_alternatives, factor
from .mixture import checked_supports, log_shares, solve_mixture
from .prior import SpikeSlab, checked_prior, is_free, log_odds
from .problem import Regression
from .values import as_count
from .vb import solve_vb

if TYPE_CHECKING:
    import optax

_HYPERPARAMETERS = tuple(field.name for field in dataclasses.fields(SpikeSlab))
_DEFAULT_LEARNING_RATE = 0.1


class TuningPath(NamedTuple):
    """The priors that `tune_prior` visited, as one `SpikeSlab` with a leading axis [steps + 1], and their ELBOs."""

    priors: SpikeSlab
    elbos: Float[Array, " steps+1"]


def tune_prior(
    regression: Regression | Sequence[Regression],
    prior: SpikeSlab | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    steps: int = 200,
    tune: Sequence[str] = ("slab_variance", "inclusion_probability"),
    supports: Bool[ArrayLike, "supports terms"] | None = None,
    weights: Float[ArrayLike, " alternatives"] | None = None,
) -> tuple[SpikeSlab, TuningPath]:
    """Maximise the ELBO of `fit_vb`, or of `fit_mixture` on given supports, over the prior.

    The optimizer moves the logarithms of the positive hyperparameters and the log odds of inclusion. Probabilities
    given term by term move together, keeping their odds ratios, and forced terms stay forced.

    Args:
        regression: The statistics of K terms. With `supports`, also a sequence of alternatives.
        prior: The start, by default `SpikeSlab()`.
        optimizer: Any optax optimizer, `optax.lbfgs()` included. By default `optax.adam(0.1)`.
        steps: The number of updates.
        tune: The names of the hyperparameters to move.
        supports: Tune the ELBO of the mixture over these supports, shape [M, K].
        weights: The prior probabilities of the alternatives.

    Returns:
        The best prior visited, and the path, with `priors` and `elbos` from the start on, shape [steps + 1].

    Example:
        >>> from jaxspde import Regression, tune_prior
        >>> regression = Regression([[100.0]], [300.0], 1000.0, 100, noise_variance=1.0)  # the estimate is 3
        >>> prior, path = tune_prior(regression, tune=["slab_variance"], supports=[[True]])
        >>> round(float(prior.slab_variance)), path.elbos.shape
        (9, (201,))
    """
    problems = [factor(alternative) for alternative in as_alternatives(regression)]
    terms = len(problems[0].norms)
    dtype = problems[0].norms.dtype
    names = (tune,) if isinstance(tune, str) else tuple(tune)
    if not names or not set(names) <= set(_HYPERPARAMETERS):
        raise ValueError(f"tune must name one or more of {', '.join(_HYPERPARAMETERS)}, but it is {tune!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimizer such as optax.adam(0.1), but it is {optimizer!r}.")
    shares = log_shares(weights, len(problems))
    mixture = None
    if supports is not None:
        supports, width = checked_supports(supports, terms)
        mixture = supports, shares, width
    elif len(problems) > 1:
        raise ValueError("Only a mixture can weigh several regressions. Pass supports=search_supports(...).supports.")
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), checked_prior(prior, terms))
    return _tune(problems, start, optimizer, as_count("steps", steps, 1), names, mixture)


@eqx.filter_jit
def _tune(
    problems: list[Factored], start: SpikeSlab, optimizer: Any, steps: int, names: tuple[str, ...], mixture: Any
) -> tuple[SpikeSlab, TuningPath]:
    """`tune_prior` on factored regressions. `mixture` is (supports, log shares, width), or None for the ELBO of VB."""
    import optax  # slow to import, and needed only here

    if optimizer is None:
        optimizer = optax.adam(_DEFAULT_LEARNING_RATE)
    optimizer = optax.with_extra_args_support(optimizer)

    def loss(shifts: dict[str, Array]) -> Array:
        """−ELBO under the prior that these shifts lead to."""
        prior = _shifted(start, shifts)
        fit = solve_vb(problems[0], prior) if mixture is None else solve_mixture(problems, prior, *mixture)
        return -fit.elbo

    def step(carry: tuple, _: None) -> tuple[tuple, TuningPath]:
        """One update. The path gets the prior and the ELBO from before it."""
        shifts, state = carry
        value, grad = jax.value_and_grad(loss)(shifts)
        updates, state = optimizer.update(grad, state, shifts, value=value, grad=grad, value_fn=loss)
        # At the optimum a quasi-Newton update can be 0 / 0.
        updates = jax.tree.map(lambda update: jnp.where(jnp.isfinite(update), update, 0), updates)
        visited = TuningPath(priors=_shifted(start, shifts), elbos=-value)
        return (optax.apply_updates(shifts, updates), state), visited

    shifts = {name: jnp.zeros_like(start.slab_variance) for name in names}
    _, path = jax.lax.scan(step, (shifts, optimizer.init(shifts)), length=steps + 1)
    best = jnp.nanargmax(path.elbos)
    return jax.tree.map(lambda leaf: leaf[best], path.priors), path


def _shifted(prior: SpikeSlab, shifts: dict[str, Array]) -> SpikeSlab:
    """The prior with the named hyperparameters moved by these shifts in their logarithms, or in the log odds."""
    values = {name: getattr(prior, name) for name in _HYPERPARAMETERS}
    for name, shift in shifts.items():
        value = values[name]
        if name == "inclusion_probability":
            # Rounding to exactly 0 or 1 would force the term.
            limits = jnp.finfo(value.dtype)
            moved = jnp.clip(jax.nn.sigmoid(log_odds(value) + shift), limits.tiny, 1 - limits.eps)
            values[name] = jnp.where(is_free(value), moved, value)
        else:
            values[name] = value * jnp.exp(shift)
    return SpikeSlab(**values)
