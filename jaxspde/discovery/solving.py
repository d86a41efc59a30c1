"""Selecting the terms of one side from its moment conditions."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import softmax

from ..moments.constants import LOG_ODDS_PER_POWER, WIDE_SLAB
from ..regression import Regression
from .centring import Centring
from .selection import Choice, Gaussian, Selector
from .smoothness import Variation
from .solution import Alternative, Solution, Tolerance, posed_for

_MOST_STRETCHES = 3


def _select(
    alternatives: Sequence[Alternative], centring: Centring, selector: Selector, tolerance: Tolerance
) -> tuple[Solution, float]:
    """The solution in one centring, and its log evidence.

    Terms that nearly cancel are each many times the net drift, and a slab of the usual width then prefers a wrong
    equation with smaller ones. So a wide slab is tried too, and the slab is widened until it covers its terms.
    """
    side, variance = centring.side, selector.slab_variance(centring.side)

    def pose(instruments: np.ndarray, exact: bool) -> Iterator[tuple]:
        return zip(
            *(posed_for(a.exact if exact else a, centring, instruments, tolerance) for a in alternatives), strict=True
        )

    posed, log_priors = pose(centring.instruments, bool(side.groups))
    # The slab is sized by the whole drift, known terms included, or knowing one would make the others look cheap.
    unknown = dataclasses.replace(centring, known=0 * centring.known)
    first = alternatives[0].exact if side.groups else alternatives[0]
    usual = posed_for(first, unknown, centring.instruments, tolerance)[0].scales()
    varying = Variation.of(posed, log_priors, side, usual)
    if side.groups:  # idle instruments would favour whichever alternative leaves the least noise
        idle = np.flatnonzero(~side.constant & (varying.sd == 0))
        posed, log_priors = pose(np.delete(centring.instruments, idle, 1), bool(varying.sd.any()))
    rest, costs = zip(*map(varying.integrated, posed), strict=True)

    def under(stretch: float) -> tuple[Solution, float]:
        """The solution under a slab `stretch` times as wide as usual, and its log evidence less log(stretch)."""
        regressions = [Regression(*conditions.whitened(stretch * usual[varying.constant])) for conditions in rest]
        choice, evidence = selector.among(regressions, np.subtract(log_priors, costs), varying.remainder)
        choice, slab = varying.joined(choice), np.where(varying.sd, varying.sd, stretch * usual * variance**0.5)
        fits = [conditions.posterior(choice.selected, slab) for conditions in posed]
        weights = softmax([fit[2] + log_prior for fit, log_prior in zip(fits, log_priors, strict=True)])
        estimates, lead = [Gaussian(*fit[:2]) for fit in fits], regressions[weights.argmax()]
        found = Solution(
            centring, choice, alternatives, estimates, weights, stretch * usual, variance, stretch, lead, varying.sd
        )
        return found, evidence - np.log(stretch)

    def size(found: Solution) -> float:
        """The root mean square of the coefficients, in the usual scales."""
        sizes = (found.estimate.mean / usual)[found.selected & varying.constant]
        return float(np.linalg.norm(sizes) / np.sqrt(max(len(sizes), 1)))

    best, wide = under(1.0), under(WIDE_SLAB)[0]
    if size(wide) > 1 and not np.array_equal(wide.selected, best[0].selected):
        best = max(best, under(size(wide)), key=lambda pair: pair[1])
    for _ in range(_MOST_STRETCHES):
        if size(best[0]) ** 2 < 2 * best[0].stretch ** 2:
            break
        best = under(size(best[0]))
    return best


def solve(
    alternatives: Sequence[Alternative], centrings: Sequence[Centring], selector: Selector, tolerance: Tolerance
) -> Solution:
    """The selected terms of one side and their coefficients, in the centring with more evidence.

    Gibbs and e-SINDy use the first centring alone, and select under the alternative that the default method ranks
    first.
    """
    if selector.method != "vb":
        found = _select(alternatives, centrings[0], selector.default, tolerance)[0]
        assert found.regression is not None
        choice, variance = selector.single(found.regression, found.side)[0], selector.slab_variance(found.side)
        return dataclasses.replace(found, choice=choice, slab_variance=variance).refitted(
            alternatives, tolerance, False
        )
    tried = [_select(alternatives, centring, selector, tolerance) for centring in centrings]

    def merit(pair: tuple[Solution, float]) -> float:
        """The log evidence of a centring's best set of terms, with a small bonus if it is about an offset.

        Only the best set counts, since terms that look alike about zero make many sets of one explanation.
        """
        found, evidence = pair
        return evidence + np.log(found.choice.probabilities[0]) + LOG_ODDS_PER_POWER * bool(found.centring.offsets)

    return dataclasses.replace(max(tried, key=merit)[0], regression=tried[0][0].regression)


def nothing(centring: Centring, selector: Selector) -> Solution:
    """The solution in which no term is selected."""
    zeros = np.zeros(centring.side.free)
    pip = None if selector.method == "sindy" else zeros
    choice = Choice(zeros > 0, pip, np.empty((0, len(zeros)), bool), zeros[:0], True)
    return Solution(centring, choice, [], [Gaussian(zeros, np.diag(zeros))], np.ones(1), zeros + 1, 1.0, 1.0, None)
