"""Selection as one XLA program of fixed shapes: the paper's VB, refined by a local search with exact weights."""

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
        system=jnp.block([[precision, projection[:, None]], [projection, jnp.zeros(1)]]),
        entry_cost=-jnp.log(ridge) - log_odds(prior.inclusion_probability),
        log_weight=log_share - regression.target_energy / 2,
    )


def _pivoted(system: Array, k: Array, pivot: Array) -> Array:
    """Goodnight's sweep operator on term k, which takes it in if the pivot is positive, and else out again.

    With d the pivot, M_kk becomes −1/d, the rest of row and column k becomes M_ik / |d|, and any other M_ij becomes
    M_ij − M_ik M_kj / d.
    """
    is_k = jnp.arange(len(system)) == k
    row = system[k]
    new_row = jnp.where(is_k, -1 / pivot, row / abs(pivot))
    swept = system - jnp.outer(row, row) * (1 / pivot)
    swept = jnp.where(is_k[:, None], new_row, swept)
    return jnp.where(is_k, new_row[:, None], swept)


def _sweep(problem: _Problem, support: Array) -> tuple[Array, Array]:
    """The log weight of a support, and the system after the sweep operator on it."""

    def take(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Sweep on the first term that is still pending, and add its cost."""
        pending, system, cost = state
        k = pending.argmax()
        pivot = jnp.maximum(system[k, k], _LEAST_RIDGE**2)
        cost += jnp.log(pivot) / 2 + problem.entry_cost[k]
        pending = pending & (jnp.arange(len(pending)) != k)
        return pending, _pivoted(system, k, pivot), cost

    def any_pending(state: tuple[Array, Array, Array]) -> Array:
        pending, _, _ = state
        return pending.any()

    _, system, cost = jax.lax.while_loop(any_pending, take, (support, problem.system, jnp.zeros(())))
    # The corner of the swept system is −cᵀA⁻¹c, in the symbols of `evidence.py`.
    return problem.log_weight - system[-1, -1] / 2 - cost, system


def _eliminate(problem: _Problem, support: Array, free: Array) -> Array:
    """The support after backward elimination: the least useful free term is dropped for as long as that gains."""

    def drop(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Drop the least useful term if that gains, and say whether it did."""
        kept, system, _ = state
        variance = abs(jnp.diag(system)[:-1])
        mean = system[-1, :-1]
        gains = problem.entry_cost - (mean**2 / variance + jnp.log(variance)) / 2
        gains = jnp.where(kept & free, gains, 0)
        k = gains.argmax()
        dropped = (jnp.arange(len(free)) == k) & (gains > 0)
        return kept & ~dropped, _pivoted(system, k, -variance[k]), gains[k] > 0

    def has_gained(state: tuple[Array, Array, Array]) -> Array:
        _, _, gained = state
        return gained

    _, system = _sweep(problem, support)
    kept, _, _ = jax.lax.while_loop(has_gained, drop, (support, system, jnp.asarray(True)))
    return kept


def _already_counted(
    differs: Bool[Array, "visits terms"], distance: Int[Array, " visits"]
) -> Bool[Array, "terms terms"]:
    """Which moves lead to a support within two toggles of an earlier visit, and so were counted then.

    `differs` marks the terms in which each earlier support differs from the present one, and `distance` counts them.
    Toggling a term takes 1 from the distance if it differs, and adds 1 otherwise.
    """

    def differs_within(most: int) -> Bool[Array, "visits terms"]:
        """`differs`, for the visits that are at most this far away."""
        return differs & (distance <= most)[:, None]

    # One toggle ends within 2 from a distance of 1, or from 3 if its term differs.
    single = (distance <= 1).any() | differs_within(3).any(0)
    # Two toggles do so from a distance of 0, from 2 if either term differs, or from 4 if both do.
    either = (distance == 0).any() | differs_within(2).any(0)
    within_four = differs_within(4).astype(jnp.float32)
    both = within_four.T @ within_four > 0
    pair = either | either[:, None] | both
    return jnp.where(jnp.eye(len(single), dtype=bool), single, pair)


def _toggled(support: Array, move: Array) -> Array:
    """The support after the move with the flat index i K + j, which toggles terms i and j."""
    first, second = jnp.divmod(move, len(support))
    term = jnp.arange(len(support))
    return support ^ ((term == first) | (term == second))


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
    free = is_free(prior.inclusion_probability)
    forced = prior.inclusion_probability >= 1
    problems = jax.vmap(_unit_columns, (0, 0, None))(regressions, log_shares, prior)

    # The starts come from the first alternative alone.
    first_regression, first_problem = jax.tree.map(lambda leaf: leaf[0], (regressions, problems))
    pips = mean_field_pips(factor(first_regression), prior, jnp.ones(len(free)), _VB_SWEEPS)
    eliminated = _eliminate(first_problem, free | forced, free)
    starts = jnp.stack([pips > 0.5, forced, eliminated])

    def is_unfinished(state: _State) -> Array:
        return ~state.done & (state.visits < VISITS)

    def visit(state: _State) -> _State:
        weight, neighbours = _weigh(problems, count, free, state.next)
        state, fresh = _record(state, weight, neighbours)
        return _choose_next(state, weight, fresh, starts)

    state = jax.lax.while_loop(is_unfinished, visit, _initial_state(starts[0]))
    return _posterior(state, free, forced)


def _initial_state(start: Bool[Array, " terms"]) -> _State:
    """The search before its first visit, which will be to `start`."""
    terms = len(start)
    return _State(
        supports=jnp.zeros((VISITS, terms), bool),
        weights=jnp.full(VISITS, -jnp.inf),
        frontier=jnp.full((VISITS, terms, terms), -jnp.inf),
        peaks=jnp.full((VISITS, terms), -jnp.inf),
        exits=jnp.full((terms, terms), -jnp.inf),
        next=start,
        visits=jnp.asarray(0),
        started=jnp.asarray(1),
        escapes=jnp.asarray(0),
        done=jnp.asarray(False),
    )


def _weigh(
    problems: _Problem, count: ArrayLike, free: Bool[Array, " terms"], support: Bool[Array, " terms"]
) -> tuple[Float[Array, ""], Float[Array, "terms terms"]]:
    """The log weight of a support and that after each move from it, summed over the first `count` alternatives.

    A move has the weight −∞ under the diagonal, and where the prior forces either term.
    """
    terms = len(support)

    def add_alternative(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        total, neighbours = sums
        problem = jax.tree.map(lambda leaf: leaf[index], problems)
        weight, system = _sweep(problem, support)
        swept = system[:-1, :-1]
        pull = system[-1, :-1]
        outside_pivots = jnp.eye(terms, dtype=bool) & ~support
        swept = jnp.where(outside_pivots, jnp.maximum(swept, _LEAST_RIDGE**2), swept)
        change, cost = toggle_changes(swept, pull, support, problem.entry_cost)
        return jnp.logaddexp(total, weight), jnp.logaddexp(neighbours, weight - change / 2 - cost)

    empty_sums = jnp.asarray(-jnp.inf), jnp.full((terms, terms), -jnp.inf)
    weight, neighbours = jax.lax.fori_loop(0, count, add_alternative, empty_sums)
    allowed = jnp.triu(jnp.outer(free, free))
    return weight, jnp.where(allowed & ~jnp.isnan(neighbours), neighbours, -jnp.inf)


def _record(
    state: _State, weight: Float[Array, ""], neighbours: Float[Array, "terms terms"]
) -> tuple[_State, Float[Array, "terms terms"]]:
    """The state after the visit to `state.next`, and its `neighbours` with −∞ for those that were counted before.

    `weight` and `neighbours` are as `_weigh` returns them.
    """
    here = state.next
    differs = state.supports != here
    distance = jnp.where(jnp.arange(VISITS) < state.visits, differs.sum(1), VISITS)
    is_repeat = (distance == 0).any()
    fresh = jnp.where(_already_counted(differs, distance), -jnp.inf, neighbours)

    # This support stands in the frontier of the first visit that came within two toggles of it, and leaves it now.
    is_close = (distance > 0) & (distance <= 2)
    parent = jnp.where(is_close.any(), is_close.argmax(), state.visits)
    first_term = differs[parent].argmax()
    last_term = len(here) - 1 - differs[parent, ::-1].argmax()
    frontier = state.frontier.at[parent, first_term, last_term].set(-jnp.inf)
    frontier = frontier.at[state.visits].set(fresh)
    peaks = state.peaks.at[parent, first_term].set(frontier[parent, first_term].max())
    peaks = peaks.at[state.visits].set(fresh.max(1))

    # A new best support brings its own exits, of which none has been tried.
    is_best = weight > state.weights.max()
    drops = jnp.where(jnp.outer(here, here), neighbours, -jnp.inf)
    recorded = state._replace(
        supports=state.supports.at[state.visits].set(here),
        weights=state.weights.at[state.visits].set(jnp.where(is_repeat, -jnp.inf, weight)),
        frontier=frontier,
        peaks=peaks,
        exits=jnp.where(is_best, drops, state.exits),
        escapes=jnp.where(is_best, 0, state.escapes),
        visits=state.visits + 1,
    )
    return recorded, fresh


def _choose_next(
    state: _State, weight: Float[Array, ""], fresh: Float[Array, "terms terms"], starts: Bool[Array, "starts terms"]
) -> _State:
    """The state with its next support chosen, given the weight of the last one and those of its new neighbours.

    In order of preference: climb on, take a new start, escape from the best, or visit the frontier's heaviest.
    """
    terms = len(state.next)
    best_weight = state.weights.max()
    parent, row = jnp.divmod(state.peaks.argmax(), terms)
    frontier_weight = state.peaks[parent, row]

    starts_are_left = state.started < len(starts)
    exits_are_left = (state.escapes < _ESCAPES) & jnp.isfinite(state.exits.max())
    climb = (fresh.max() > weight) & (starts_are_left | (state.escapes == 0))
    start = ~climb & starts_are_left
    escape = ~climb & ~start & (frontier_weight < best_weight) & exits_are_left

    uphill = _toggled(state.next, fresh.argmax())
    best_exit = _toggled(state.supports[state.weights.argmax()], state.exits.argmax())
    heaviest_unvisited = _toggled(state.supports[parent], row * terms + state.frontier[parent, row].argmax())
    exit_taken = escape & (state.exits == state.exits.max())
    return state._replace(
        next=jnp.select([climb, start, escape], [uphill, starts[state.started], best_exit], heaviest_unvisited),
        exits=jnp.where(exit_taken, -jnp.inf, state.exits),
        started=state.started + start,
        escapes=state.escapes + escape,
        done=~(climb | start | escape) & (frontier_weight < best_weight - _DEPTH),
    )


def _posterior(state: _State, free: Bool[Array, " terms"], forced: Bool[Array, " terms"]) -> Exploration:
    """The probabilities at the end of the search, normalised over the visited supports and the frontier."""
    top = jnp.maximum(state.weights.max(), state.peaks.max())
    own = jnp.exp(state.weights - top)
    near = jnp.exp(state.frontier - top)
    # For each visit: the weight of its neighbours that toggle each term, and that of itself with all its neighbours.
    toggling = near.sum(1) + near.sum(2) - jnp.diagonal(near, axis1=1, axis2=2)
    mass = own + near.sum((1, 2))
    # A neighbour holds a term if the visited support does and the move leaves it, or does not and the move toggles it.
    held = jnp.where(state.supports, mass[:, None] - toggling, toggling).sum(0)
    total = mass.sum()
    order = jnp.argsort(-own)
    return Exploration(
        supports=state.supports[order],
        probabilities=own[order] / total,
        pip=jnp.where(free, (held / total).clip(0, 1), forced),
        log_evidence=top + jnp.log(total),
        converged=state.peaks.max() <= state.weights.max(),
    )
