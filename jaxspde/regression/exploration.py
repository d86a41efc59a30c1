"""Selection as one XLA program of fixed shapes: the paper's VB, refined by an exact search around its answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .evidence import toggle_changes
from .factored import factor
from .prior import SpikeSlab, expand_prior, is_free, log_odds
from .problem import Regression
from .values import highest_precision
from .vb import mean_field_pips

VISITS = 64  # the most supports whose neighbours are weighed
_ESCAPES = 10  # ways of dropping terms from the best support that are tried
_VB_SWEEPS = 12  # of the variational Bayes that gives the first start
_DEPTH = 8.0  # in ln weight under the best support; lighter ones are counted, but their neighbours are not
_LEAST_RIDGE = 1e-6  # on unit columns, which keeps the pivots in float64 clear of rounding


class Exploration(NamedTuple):
    """The supports that were visited, heaviest first, with their posterior probabilities, and every term's PIP."""

    supports: Bool[Array, "visits terms"]
    probabilities: Float[Array, " visits"]
    pip: Float[Array, " terms"]
    log_evidence: Float[Array, ""]
    converged: Bool[Array, ""]


class _Problem(NamedTuple):
    """One alternative in unit columns, with the slab's ridge on the diagonal."""

    system: Float[Array, "terms+1 terms+1"]  # the precision, bordered by the projection
    entry_cost: Float[Array, " terms"]  # −ln ridge − logit p₀
    log_weight: Float[Array, ""]  # of the empty support


class _State(NamedTuple):
    """The search between two visits. Weights are logarithms, and a move [i, j] toggles terms i and j, or i if i = j.

    Attributes:
        supports: Those visited so far, in order.
        weights: Their weights. −∞ for a repeated visit, and for those still to come.
        frontier: The weight after each move from each visited support. A support stands in it only once, and not
            after it is visited; all other entries are −∞.
        peaks: The maximum of each row of the frontier.
        exits: The weight after each move that drops terms from the best support, and is still to be tried.
        next: The support to visit now.
        visits: How many visits were made.
        started: How many of the starts were used.
        escapes: How many exits from the best support were tried.
        done: Whether nothing is left that is worth a visit.
    """

    supports: Bool[Array, "visits terms"]
    weights: Float[Array, " visits"]
    frontier: Float[Array, "visits terms terms"]
    peaks: Float[Array, "visits terms"]
    exits: Float[Array, "terms terms"]
    next: Bool[Array, " terms"]
    visits: Int[Array, ""]
    started: Int[Array, ""]
    escapes: Int[Array, ""]
    done: Bool[Array, ""]


def _unit_columns(regression: Regression, log_share: Array, prior: SpikeSlab) -> _Problem:
    """The `_Problem` of one alternative, whose prior probability has the logarithm `log_share`."""
    assert regression.scale is not None
    energy = jnp.diag(regression.gram)
    norms = jnp.sqrt(jnp.where(energy > 0, energy, 1))
    ridge = jnp.maximum(prior.slab_variance**-0.5 / (regression.scale * norms), _LEAST_RIDGE)
    precision = regression.gram / jnp.outer(norms, norms) + jnp.diag(ridge**2)
    projection = regression.projection / norms
    return _Problem(
        jnp.block([[precision, projection[:, None]], [projection, jnp.zeros(1)]]),
        -jnp.log(ridge) - log_odds(prior.inclusion_probability),
        log_share - regression.target_energy / 2,
    )


def _pivoted(system: Array, k: Array, pivot: Array) -> Array:
    """Goodnight's sweep operator on term k, which takes it in if the pivot is positive, and else out again."""
    own, row = jnp.arange(len(system)) == k, system[k]
    edge = jnp.where(own, -1 / pivot, row / abs(pivot))
    return jnp.where(own, edge[:, None], jnp.where(own[:, None], edge, system - jnp.outer(row, row) * (1 / pivot)))


def _sweep(problem: _Problem, support: Array) -> tuple[Array, Array]:
    """The log weight of a support, and the system after the sweep operator on it."""

    def take(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, system, cost = state
        k = left.argmax()
        pivot = jnp.maximum(system[k, k], _LEAST_RIDGE**2)
        cost += jnp.log(pivot) / 2 + problem.entry_cost[k]
        return left & (jnp.arange(len(left)) != k), _pivoted(system, k, pivot), cost

    _, system, cost = jax.lax.while_loop(lambda state: state[0].any(), take, (support, problem.system, jnp.zeros(())))
    return problem.log_weight - system[-1, -1] / 2 - cost, system


def _eliminate(problem: _Problem, support: Array, free: Array) -> Array:
    """The support after backward elimination: the least useful free term is dropped for as long as that gains."""

    def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        kept, system, _ = state
        variance, pull = abs(jnp.diag(system)[:-1]), system[-1, :-1]
        gains = jnp.where(kept & free, problem.entry_cost - (pull**2 / variance + jnp.log(variance)) / 2, 0)
        k = gains.argmax()
        return kept & ~((jnp.arange(len(free)) == k) & (gains > 0)), _pivoted(system, k, -variance[k]), gains[k] > 0

    _, system = _sweep(problem, support)
    kept, _, _ = jax.lax.while_loop(lambda state: state[2], drop, (support, system, jnp.asarray(True)))
    return kept


def _already_counted(
    differs: Bool[Array, "visits terms"], distance: Int[Array, " visits"]
) -> Bool[Array, "terms terms"]:
    """Which moves lead to a support within two toggles of an earlier visit, and so were counted then.

    `differs` marks the terms in which each earlier support differs from the present one, and `distance` counts them.
    """
    single = (distance <= 1).any() | (differs & (distance <= 3)[:, None]).any(0)
    either = (distance == 0).any() | (differs & (distance <= 2)[:, None]).any(0)
    near = (differs & (distance <= 4)[:, None]).astype(jnp.float32)
    return jnp.where(jnp.eye(len(single), dtype=bool), single, either | either[:, None] | (near.T @ near > 0))


def _toggled(support: Array, move: Array) -> Array:
    """The support after the move with the flat index i K + j, which toggles terms i and j."""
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
        """The log weight of a support and that after each move from it, summed over the alternatives."""

        def add(j: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            problem = jax.tree.map(lambda a: a[j], problems)
            weight, system = _sweep(problem, support)
            swept, outside = system[:-1, :-1], jnp.eye(terms, dtype=bool) & ~support
            swept = jnp.where(outside, jnp.maximum(swept, _LEAST_RIDGE**2), swept)
            change, cost = toggle_changes(swept, system[-1, :-1], support, problem.entry_cost)
            return jnp.logaddexp(sums[0], weight), jnp.logaddexp(sums[1], weight - change / 2 - cost)

        weight, near = jax.lax.fori_loop(0, count, add, (jnp.asarray(-jnp.inf), jnp.full((terms, terms), -jnp.inf)))
        return weight, jnp.where(movable & ~jnp.isnan(near), near, -jnp.inf)

    def visit(s: _State) -> _State:
        """Weigh the next support and its neighbours, record them, and choose the support after it."""
        here, differs = s.next, s.supports != s.next
        distance = jnp.where(jnp.arange(VISITS) < s.visits, differs.sum(1), VISITS)
        weight, near = weigh(here)
        again = (distance == 0).any()
        fresh = jnp.where(_already_counted(differs, distance), -jnp.inf, near)

        # This support stands in the frontier of the first visit that came within two toggles of it, and leaves it now.
        close = (distance > 0) & (distance <= 2)
        j = jnp.where(close.any(), close.argmax(), s.visits)
        low, high = differs[j].argmax(), terms - 1 - differs[j, ::-1].argmax()
        frontier = s.frontier.at[j, low, high].set(-jnp.inf).at[s.visits].set(fresh)
        peaks = s.peaks.at[j, low].set(frontier[j, low].max()).at[s.visits].set(fresh.max(1))
        supports = s.supports.at[s.visits].set(here)
        is_best = weight > s.weights.max()
        weights = s.weights.at[s.visits].set(jnp.where(again, -jnp.inf, weight))
        exits = jnp.where(is_best, jnp.where(jnp.outer(here, here), near, -jnp.inf), s.exits)
        escapes = jnp.where(is_best, 0, s.escapes)

        # In order of preference: climb on, take a new start, escape from the best, or visit the frontier's heaviest.
        origin, row = jnp.divmod(peaks.argmax(), terms)
        heaviest = peaks[origin, row]
        climb = (fresh.max() > weight) & ((s.started < len(starts)) | (escapes == 0))
        start = ~climb & (s.started < len(starts))
        escape = ~climb & ~start & (heaviest < weights.max()) & (escapes < _ESCAPES) & jnp.isfinite(exits.max())
        onward = jnp.select(
            [climb, start, escape],
            [_toggled(here, fresh.argmax()), starts[s.started], _toggled(supports[weights.argmax()], exits.argmax())],
            _toggled(supports[origin], row * terms + frontier[origin, row].argmax()),
        )
        exits = jnp.where(escape & (exits == exits.max()), -jnp.inf, exits)
        done = ~(climb | start | escape) & (heaviest < weights.max() - _DEPTH)
        return _State(
            supports, weights, frontier, peaks, exits, onward, s.visits + 1, s.started + start, escapes + escape, done
        )

    nothing, zero = jnp.full((VISITS, terms, terms), -jnp.inf), jnp.asarray(0)
    peaks, supports = nothing[:, 0], jnp.zeros((VISITS, terms), bool)
    state = _State(
        supports=supports,
        weights=peaks[:, 0],
        frontier=nothing,
        peaks=peaks,
        exits=nothing[0],
        next=starts[0],
        visits=zero,
        started=zero + 1,
        escapes=zero,
        done=zero > 0,
    )
    state = jax.lax.while_loop(lambda s: ~s.done & (s.visits < VISITS), visit, state)
    return _posterior(state, free, forced)


def _posterior(state: _State, free: Bool[Array, " terms"], forced: Bool[Array, " terms"]) -> Exploration:
    """The probabilities at the end of the search, normalised over the visited supports and the frontier."""
    top = jnp.maximum(state.weights.max(), state.peaks.max())
    own, near = jnp.exp(state.weights - top), jnp.exp(state.frontier - top)
    # For each visit: the weight of its neighbours that toggle each term, and that of itself with all its neighbours.
    toggling = near.sum(1) + near.sum(2) - jnp.diagonal(near, axis1=1, axis2=2)
    mass = own + near.sum((1, 2))
    held, total = jnp.where(state.supports, mass[:, None] - toggling, toggling).sum(0), mass.sum()
    order = jnp.argsort(-own)
    pip = jnp.where(free, (held / total).clip(0, 1), forced)
    converged = state.peaks.max() <= state.weights.max()
    return Exploration(state.supports[order], own[order] / total, pip, top + jnp.log(total), converged)
