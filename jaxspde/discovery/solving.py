"""Selecting the terms of one side from its moment conditions."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from ..moments import Conditions
from ..moments.constants import LOG_ODDS_PER_POWER, WIDE_SLAB
from ..regression import Regression
from ..streaming import in_parallel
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
    side = centring.side
    variance = selector.slab_variance(side)

    def pose(instruments: np.ndarray, exact: bool) -> tuple[list[Conditions], list[float]]:
        """Each alternative's conditions through these instruments, and its log prior; see `posed_for`."""
        pairs = [posed_for(a.exact if exact else a, centring, instruments, tolerance) for a in alternatives]
        return [conditions for conditions, _ in pairs], [log_prior for _, log_prior in pairs]

    posed, log_priors = pose(centring.instruments, exact=bool(side.groups))
    # The slab is sized by the whole drift, known terms included, or knowing one would make the others look cheap.
    unknown = dataclasses.replace(centring, known=np.zeros_like(centring.known))
    first = alternatives[0].exact if side.groups else alternatives[0]
    usual = posed_for(first, unknown, centring.instruments, tolerance)[0].scales()
    varying = Variation.of(posed, log_priors, side, usual)
    if side.groups:  # idle instruments would favour whichever alternative leaves the least noise
        idle = np.flatnonzero(~side.constant & (varying.sd == 0))
        posed, log_priors = pose(np.delete(centring.instruments, idle, 1), exact=bool(varying.sd.any()))
    rest, costs = zip(*map(varying.integrated, posed), strict=True)

    def under(stretch: float) -> tuple[Solution, float]:
        """The solution under a slab `stretch` times as wide as usual, and its log evidence less log(stretch)."""
        regressions = [Regression(*conditions.whitened(stretch * usual[varying.constant])) for conditions in rest]
        choice, evidence = selector.among(regressions, np.subtract(log_priors, costs), varying.remainder)
        choice = varying.joined(choice)
        slab = np.where(varying.sd, varying.sd, stretch * usual * variance**0.5)
        posteriors = [conditions.posterior(choice.selected, slab) for conditions in posed]
        estimates = [Gaussian(mean, covariance) for mean, covariance, _ in posteriors]
        weights = softmax([own + log_prior for (_, _, own), log_prior in zip(posteriors, log_priors, strict=True)])
        lead = regressions[weights.argmax()]
        found = Solution(
            centring, choice, alternatives, estimates, weights, stretch * usual, variance, stretch, lead, varying.sd
        )
        return found, evidence - np.log(stretch)

    def size(found: Solution) -> float:
        """The root mean square of the coefficients, in the usual scales."""
        sizes = (found.estimate.mean / usual)[found.selected & varying.constant]
        return float(np.linalg.norm(sizes) / np.sqrt(max(len(sizes), 1)))

    (best, evidence), (wide, _) = in_parallel(under, [1.0, WIDE_SLAB])
    if size(wide) > 1 and not np.array_equal(wide.selected, best.selected):
        rival, rival_evidence = under(size(wide))
        if rival_evidence > evidence:
            best, evidence = rival, rival_evidence
    for _ in range(_MOST_STRETCHES):
        if size(best) ** 2 < 2 * best.stretch**2:
            break
        best, evidence = under(size(best))
    return best, evidence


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
        choice, _ = selector.single(found.regression, found.side)
        found = dataclasses.replace(found, choice=choice, slab_variance=selector.slab_variance(found.side))
        return found.refitted(alternatives, tolerance, own=False)
    tried = list(in_parallel(lambda centring: _select(alternatives, centring, selector, tolerance), centrings))

    def merit(pair: tuple[Solution, float]) -> float:
        """The log evidence of a centring's best set of terms, with a small bonus if it is about an offset.

        Only the best set counts, since terms that look alike about zero make many sets of one explanation.
        """
        found, evidence = pair
        bonus = LOG_ODDS_PER_POWER if found.centring.offsets else 0.0
        return evidence + np.log(found.choice.probabilities[0]) + bonus

    best, _ = max(tried, key=merit)
    plain, _ = tried[0]
    return dataclasses.replace(best, regression=plain.regression)


def nothing(centring: Centring, selector: Selector) -> Solution:
    """The solution in which no term is selected."""
    zeros = np.zeros(centring.side.free)
    pip = None if selector.method == "sindy" else zeros
    no_supports = np.empty((0, len(zeros)), bool)
    choice = Choice(np.zeros(len(zeros), bool), pip, no_supports, probabilities=np.empty(0), converged=True)
    return Solution(
        centring,
        choice,
        alternatives=[],
        estimates=[Gaussian(zeros, np.diag(zeros))],
        weights=np.ones(1),
        scale=np.ones(len(zeros)),
        slab_variance=1.0,
        stretch=1.0,
        regression=None,
    )
