"""Selection as one XLA program of fixed shapes: the paper's VB, refined by an exact search around its answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .evidence import toggle_changes
from .factored import factor
from .prior import SpikeSlab, expand_prior, is_free, log_odds
from .problem import Regression
from .values import highest_precision
from .vb import mean_field_pips

VISITS = 64
_ESCAPES = 10
_VB_SWEEPS = 12
_DEPTH = 8.0  # in ln weight under the best support; lighter ones are counted, but their neighbours are not
_LEAST_RIDGE = 1e-6  # on unit columns, which keeps a Cholesky factor in float64 clear of rounding


class Exploration(NamedTuple):
    """The supports that were visited, heaviest first, with their posterior probabilities, and every term's PIP."""

    supports: Bool[Array, "visits terms"]
    probabilities: Float[Array, " visits"]
    pip: Float[Array, " terms"]
    log_evidence: Float[Array, ""]
    converged: Bool[Array, ""]


class _Problem(NamedTuple):
    """One alternative in unit columns, with the slab's ridge on the diagonal."""

    precision: Float[Array, "terms terms"]
    projection: Float[Array, " terms"]
    entry_cost: Float[Array, " terms"]
    log_weight: Float[Array, ""]  # of the empty support


class _State(NamedTuple):
    supports: Bool[Array, "visits terms"]
    weights: Float[Array, " visits"]
    frontier: Float[Array, "visits terms terms"]  # each support that is two toggles from a visited one, once
    exits: Float[Array, "terms terms"]  # the ways of dropping terms from the best support that are still to try
    next: Bool[Array, " terms"]
    visits: Int[Array, ""]
    started: Int[Array, ""]
    escapes: Int[Array, ""]
    done: Bool[Array, ""]


def _unit_columns(regression: Regression, log_share: Array, prior: SpikeSlab) -> _Problem:
    assert regression.scale is not None
    energy = jnp.diag(regression.gram)
    norms = jnp.sqrt(jnp.where(energy > 0, energy, 1))
    ridge = jnp.maximum(prior.slab_variance**-0.5 / (regression.scale * norms), _LEAST_RIDGE)
    return _Problem(
        regression.gram / jnp.outer(norms, norms) + jnp.diag(ridge**2),
        regression.projection / norms,
        -jnp.log(ridge) - log_odds(prior.inclusion_probability),
        log_share - regression.target_energy / 2,
    )


def _sweep(problem: _Problem, support: Array) -> tuple[Array, Array, Array]:
    """The log weight of a support, and the precision and projection after the sweep operator on it."""
    identity, within = jnp.eye(len(support)), jnp.outer(support, support)
    lower = jnp.linalg.cholesky(jnp.where(within, problem.precision, identity))
    inverse = solve_triangular(lower, identity, lower=True) * within
    whitened, loadings = inverse @ problem.projection, inverse @ problem.precision
    schur = problem.precision - loadings.T @ loadings
    schur = jnp.where(identity > 0, jnp.maximum(schur, _LEAST_RIDGE**2), schur)
    across = inverse.T @ jnp.where(support, -inverse, loadings)
    swept = jnp.where(support[:, None], across, jnp.where(support, across.T, schur))
    pull = jnp.where(support, whitened @ inverse, problem.projection - whitened @ loadings)
    complexity = jnp.log(jnp.diag(lower)).sum() + problem.entry_cost @ support
    return problem.log_weight + whitened @ whitened / 2 - complexity, swept, pull


def _eliminate(problem: _Problem, support: Array, free: Array) -> Array:
    """Drops the least useful term for as long as that gains."""

    def drop(state: tuple[Array, Array]) -> tuple[Array, Array]:
        _, swept, pull = _sweep(problem, state[0])
        variance = abs(jnp.diag(swept))
        gains = jnp.where(state[0] & free, problem.entry_cost - (pull**2 / variance + jnp.log(variance)) / 2, 0)
        return state[0] & ~((jnp.arange(len(free)) == gains.argmax()) & (gains > 0)), gains.max() > 0

    return jax.lax.while_loop(lambda state: state[1], drop, (support, jnp.asarray(True)))[0]


def _toggled(support: Array, move: Array) -> Array:
    first, second = jnp.divmod(move, len(support))
    return support ^ ((jnp.arange(len(support)) == first) | (jnp.arange(len(support)) == second))


@highest_precision
def explore(
    regressions: Regression, log_shares: Float[Array, " alternatives"], count: ArrayLike, prior: SpikeSlab
) -> Exploration:
    """The posterior over supports, mixed over the first `count` of stacked regressions whose noise variance is 1.

    A visit weighs a support exactly, and with it every support that differs in one or two terms. The search climbs
    from the support of the mean-field optimum, from the empty one and from backward elimination. It then tries
    dropping terms from the best, and otherwise visits the heaviest support not yet visited.
    """
    prior = expand_prior(prior, regressions.projection[0])
    free, forced = is_free(prior.inclusion_probability), prior.inclusion_probability >= 1
    problems = jax.vmap(_unit_columns, (0, 0, None))(regressions, log_shares, prior)
    first, lead = jax.tree.map(lambda a: a[0], (regressions, problems))
    terms, movable = len(free), jnp.triu(jnp.outer(free, free))
    pips = mean_field_pips(factor(first), prior, jnp.ones(terms), _VB_SWEEPS)
    starts = jnp.stack([pips > 0.5, forced, _eliminate(lead, free | forced, free)])

    def weigh(support: Array) -> tuple[Array, Array]:
        def add(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            problem = jax.tree.map(lambda a: a[j], problems)
            weight, swept, pull = _sweep(problem, support)
            change, cost = toggle_changes(swept, pull, support, problem.entry_cost)
            return jnp.logaddexp(sums[0], weight), jnp.logaddexp(sums[1], weight - change / 2 - cost)

        weight, near = jax.lax.fori_loop(0, count, add, (jnp.asarray(-jnp.inf), jnp.full((terms, terms), -jnp.inf)))
        return weight, jnp.where(movable & ~jnp.isnan(near), near, -jnp.inf)

    def distances(to: Array, support: Array) -> Array:
        """How many terms differ between `to` and each neighbour of `support`."""
        step = jnp.where(to == support, 1, -1).astype(jnp.int16)
        return (to != support).sum(dtype=jnp.int16) + step[:, None] + step * ~jnp.eye(terms, dtype=bool)

    def visit(s: _State) -> _State:
        here, earlier = s.next, jnp.arange(VISITS) < s.visits
        weight, near = weigh(here)
        again = (earlier & (s.supports == here).all(1)).any()
        seen = (earlier[:, None, None] & (jax.vmap(distances, (0, None))(s.supports, here) <= 2)).any(0)
        frontier = jnp.where(jax.vmap(distances, (None, 0))(here, s.supports) == 0, -jnp.inf, s.frontier)
        fresh = jnp.where(seen, -jnp.inf, near)
        frontier, supports = frontier.at[s.visits].set(fresh), s.supports.at[s.visits].set(here)
        is_best = weight > s.weights.max()
        weights = s.weights.at[s.visits].set(jnp.where(again, -jnp.inf, weight))
        exits = jnp.where(is_best, jnp.where(jnp.outer(here, here), near, -jnp.inf), s.exits)
        escapes = jnp.where(is_best, 0, s.escapes)

        top = frontier.argmax()
        heaviest = frontier.ravel()[top]
        climb = (fresh.max() > weight) & ((s.started < len(starts)) | (escapes == 0))
        start = ~climb & (s.started < len(starts))
        escape = ~climb & ~start & (heaviest < weights.max()) & (escapes < _ESCAPES) & jnp.isfinite(exits.max())
        onward = jnp.select(
            [climb, start, escape],
            [_toggled(here, fresh.argmax()), starts[s.started], _toggled(supports[weights.argmax()], exits.argmax())],
            _toggled(supports[top // terms**2], top % terms**2),
        )
        exits = jnp.where(escape & (exits == exits.max()), -jnp.inf, exits)
        done = ~(climb | start | escape) & (heaviest < weights.max() - _DEPTH)
        return _State(
            supports, weights, frontier, exits, onward, s.visits + 1, s.started + start, escapes + escape, done
        )

    nothing, zero = jnp.full((VISITS, terms, terms), -jnp.inf), jnp.asarray(0)
    state = _State(nothing[:, 0] > 0, nothing[:, 0, 0], nothing, nothing[0], starts[0], zero, zero + 1, zero, zero > 0)
    state = jax.lax.while_loop(lambda s: ~s.done & (s.visits < VISITS), visit, state)

    total = jnp.logaddexp(logsumexp(state.weights), logsumexp(state.frontier))
    own, near = jnp.exp(state.weights - total), jnp.exp(state.frontier - total)
    toggling = near.sum(1) + near.sum(2) - jnp.diagonal(near, axis1=1, axis2=2)
    held = jnp.where(state.supports, (own + near.sum((1, 2)))[:, None] - toggling, toggling).sum(0)
    order = jnp.argsort(-own)
    pip = jnp.where(free, held.clip(0, 1), forced)
    return Exploration(state.supports[order], own[order], pip, total, state.frontier.max() <= state.weights.max())
