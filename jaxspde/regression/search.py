"""The search for the supports that carry the posterior's weight."""

import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.special import logsumexp

from .factored import as_alternatives
from .mixture import Mixture, heaviest, log_shares, mix
from .prior import SpikeSlab
from .problem import Regression
from .scoring import Scorer, Support

# Depths are in ln weight below the best support.
_KEEP_DEPTH = 16.0  # to which supports are kept
_EXPLORE_DEPTH = 8.0  # to which their neighbours are weighed
_RIVAL_DEPTH = 4.0  # to which a support that an escape meets is climbed from

_MAX_SUPPORTS = 4096
_MAX_EXPLORED = 64  # supports whose neighbours are collected
# How many ways of dropping one or two terms are tried as a way off a local top.
_MAX_ESCAPES = 32
_ONE_BY_ONE = 48  # backward elimination drops an eighth of the terms beyond so many at once
_MOVES_PER_TERM = 10  # a climb that needs more has not converged
_LEAST_GAIN = 1e-6  # in ln weight, for a move to be taken


def search_supports(
    regressions: Regression | Sequence[Regression],
    prior: SpikeSlab | None = None,
    *,
    weights: Float[ArrayLike, " alternatives"] | None = None,
) -> Mixture:
    """Find the supports S of largest weight p(Y | S) p(S), and return the posterior as their mixture.

    The search climbs by toggling one or two terms at a time (add, drop, swap, add or drop a pair), from the empty
    support, the full one and the significant terms of the full one. It tries to leave the best top by replacing up
    to two terms with two others, and then collects the neighbours of the heavy supports, heaviest first. At most
    4096 supports are kept, none with under about 1e-7 of the best weight.

    It runs on the host in NumPy float64. For `jit`, `vmap` and `grad`, pass its `supports` to `fit_mixture`.

    Args:
        regressions: One regression of K terms, or A alternatives for the same data.
        prior: By default `SpikeSlab()`.
        weights: The prior probabilities of the alternatives, shape [A]. Equal by default.

    Returns:
        A mixture with `pip` [K], `selected` [K], `mean` [K] and `covariance` [K, K] given the selected terms,
        `supports` [M, K] from the heaviest down, `log_weights` [A, M], `elbo` and `converged`.

    Example:
        >>> import numpy as np
        >>> from jaxspde import Regression, search_supports
        >>> x, other, noise = np.random.default_rng(0).normal(size=(3, 200))
        >>> twins = Regression.from_design(np.column_stack([x, x, other]), 2 * x + noise)
        >>> search_supports(twins).pip.round(1).tolist()
        [0.5, 0.5, 0.0]
    """
    searches = [_Search(Scorer(regression, prior)) for regression in as_alternatives(regressions)]
    shares = log_shares(weights, len(searches))
    tops = [search.climb_from_scratch() for search in searches]
    for search, top in itertools.product(searches, tops):
        search.climb(top)
    best = max(search.best_weight + share for search, share in zip(searches, shares, strict=True))

    # Pool the supports of all alternatives, each at its highest weight.
    found: dict[int, float] = {}
    for search, share in zip(searches, shares, strict=True):
        for code, weight in search.explore(best - share).items():
            found[code] = max(weight + share, found.get(code, -np.inf))
    ranked = sorted(found, key=found.__getitem__, reverse=True)
    supports = _decode(ranked[:_MAX_SUPPORTS], searches[0].scorer.terms)

    # Weigh each of them under every alternative, and keep the heavy ones.
    log_weights = np.stack([search.scorer.log_weights(supports) for search in searches]) + shares[:, None]
    totals = logsumexp(log_weights, axis=0)
    kept = np.count_nonzero(totals >= totals.max() - _KEEP_DEPTH)
    order = np.argsort(-totals, kind="stable")[:kept]
    supports = supports[order]
    log_weights = log_weights[:, order]

    selected = supports[heaviest(log_weights)]
    means, covariances, _ = zip(*(search.scorer.conditional(selected) for search in searches), strict=True)
    converged = all(search.converged for search in searches)
    return mix(supports, log_weights, np.stack(means), np.stack(covariances), converged)


class _Visit(NamedTuple):
    """A support's log weight, the moves from it that are worth keeping, and what each adds to the log weight.

    A move is the flat index i K + j of the pair of terms that it toggles, with i = j for one term.
    """

    weight: float
    moves: Int[np.ndarray, " moves"]
    gains: Float[np.ndarray, " moves"]


class _Search:
    """The supports visited under one regression. A support is coded as an integer whose bit k is term k."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer
        self.best = _encode(scorer.forced)
        self.best_weight = -np.inf
        self.converged = True
        self._bits = np.array([1 << k for k in range(scorer.terms)], dtype=object)
        self._visited: dict[int, _Visit] = {}

    def climb_from_scratch(self) -> int:
        """The code of the best local maximum that three starts, and escapes from the best, lead to.

        The starts are the forced terms alone, the end of backward elimination, and the significant terms of the full
        fit.
        """
        scorer = self.scorer
        full = scorer.forced | scorer.free
        significant = full & (scorer.drop_gains(full) < 0)
        for start in (scorer.forced, self._eliminate(full), significant):
            self.climb(_encode(start))
        escaped_from = None
        while escaped_from != self.best:
            escaped_from = self.best
            self._escape(escaped_from)
        return self.best

    def climb(self, code: int) -> None:
        """Hill-climb from a support: take the best move until none gains."""
        previous = -np.inf
        for _ in range(_MOVES_PER_TERM * self.scorer.terms):
            weight, moves, gains = self._visit(code)
            # A gain that was only rounding does not show in the weight, and must not start a cycle.
            if weight <= previous or not len(gains) or gains.max() < _LEAST_GAIN:
                return
            previous = weight
            (code,) = self._apply(code, moves[[gains.argmax()]])
        self.converged = False

    def explore(self, rival_weight: float) -> dict[int, float]:
        """By code, the log weights of the supports visited and of their heavy neighbours, collected best first.

        Depths count from the best support, or from `rival_weight`, the best under any alternative, if that is higher.
        """
        found = {code: visit.weight for code, visit in self._visited.items()}
        queue = [(-weight, code) for code, weight in found.items()]  # negated, since a heap gives its least first
        heapq.heapify(queue)
        floor = -np.inf
        for _ in range(_MAX_EXPLORED):
            if not queue:
                break
            top = max(self.best_weight, rival_weight)
            negated_weight, code = heapq.heappop(queue)
            if -negated_weight < top - _EXPLORE_DEPTH:
                break
            weight, moves, gains = self._visit(code)
            if len(found) > 2 * _MAX_SUPPORTS:
                floor = np.partition(list(found.values()), -_MAX_SUPPORTS)[-_MAX_SUPPORTS]
                found = {code: weight for code, weight in found.items() if weight >= floor}
            heavy = weight + gains > max(floor, top - _KEEP_DEPTH)
            neighbours = self._apply(code, moves[heavy])
            weights = (weight + gains[heavy]).tolist()
            for near, near_weight in zip(neighbours, weights, strict=True):
                if near not in found:
                    found[near] = near_weight
                    heapq.heappush(queue, (-near_weight, near))
        return found

    def _eliminate(self, support: Support) -> Support:
        """Drop the least useful term for as long as that gains. Large supports shed several at a time."""
        support = support.copy()
        gains = self.scorer.drop_gains(support)
        while gains.max() > 0:
            at_once = max(1, (int(support.sum()) - _ONE_BY_ONE) // 8)
            count = min(np.count_nonzero(gains > 0), at_once)
            support[np.argsort(-gains)[:count]] = False
            gains = self.scorer.drop_gains(support)
        return support

    def _escape(self, code: int) -> None:
        """Try to leave a local maximum: drop one or two of its least useful terms, and climb from the best moves on."""
        support = _decode([code], self.scorer.terms)[0]
        gains = self.scorer.drop_gains(support)
        held = [k for k in np.argsort(-gains) if np.isfinite(gains[k])]
        # Each term is paired with those that are less useful, and with itself, which drops it alone.
        pairs = ((i, j) for rank, i in enumerate(held) for j in held[: rank + 1])
        for i, j in itertools.islice(pairs, _MAX_ESCAPES):
            reduced = code ^ (self._bits[i] | self._bits[j])
            weight, moves, onward = self._visit(reduced)
            # Rivals that are nearly as good are climbed as well: no chain of heavy neighbours need lead to them.
            leaders = np.argsort(-onward)[:2]
            rivals = leaders[weight + onward[leaders] > self.best_weight - _RIVAL_DEPTH]
            for near in self._apply(reduced, moves[rivals]):
                self.climb(near)

    def _visit(self, code: int) -> _Visit:
        """Weigh a support and its neighbours, or recall them if it was visited before."""
        if code not in self._visited:
            support = _decode([code], self.scorer.terms)[0]
            weight, gains = self.scorer.neighbours(support)
            gains = gains.ravel()
            moves = np.flatnonzero(gains > max(gains.max(), 0) - _KEEP_DEPTH)
            self._visited[code] = _Visit(weight, moves, gains[moves])
            if weight > self.best_weight:
                self.best = code
                self.best_weight = weight
        return self._visited[code]

    def _apply(self, code: int, moves: np.ndarray) -> list[int]:
        """The code of the support that each move leads to."""
        first, second = np.divmod(moves, self.scorer.terms)
        return [code ^ toggled for toggled in self._bits[first] | self._bits[second]]


def _encode(support: Support) -> int:
    """The integer whose bit k says whether the support holds term k."""
    return int.from_bytes(np.packbits(support, bitorder="little").tobytes(), "little")


def _decode(codes: list[int], terms: int) -> Bool[np.ndarray, "supports terms"]:
    """The inverse of `_encode`, for a list of codes."""
    bytes_each = (terms + 7) // 8
    buffer = b"".join(code.to_bytes(bytes_each, "little") for code in codes)
    packed = np.frombuffer(buffer, np.uint8).reshape(len(codes), -1)
    return np.unpackbits(packed, axis=1, count=terms, bitorder="little").view(bool)
