"""One side's terms and coefficients, averaged over the ways that the data may have been made."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from ..moments import RULES, Conditions, least_squares
from ..moments.constants import DISCREPANCY, WIDE_SLAB
from ..regression import Regression
from ..results import Fit, Summand
from ..terms import Term, degrees, written_about
from .centring import Centring
from .request import Side
from .selection import Choice, Gaussian, blend, summarize
from .smoothness import least_scatter


class Alternative(NamedTuple):
    """The moment conditions on all columns under one time rule and stencil, with its log prior probability.

    Each of the `errors` is a systematic error of one sd that the conditions' target may have.
    """

    conditions: Conditions
    rule: int
    stencil: int
    log_prior: float
    errors: Sequence[Float[np.ndarray, " columns"]] = ()

    @property
    def exact(self) -> "Alternative":
        """The same alternative without its systematic errors.

        Profiles are fitted under it, since their prior would trade a smaller profile for larger errors. So the errors
        only widen a profile's band.
        """
        return self._replace(errors=())

    def dispersed(self, factor: float) -> "Alternative":
        """The same alternative with the covariance of its conditions multiplied by this factor."""
        covariance = factor * self.conditions.covariance
        return self._replace(conditions=dataclasses.replace(self.conditions, covariance=covariance))


class Tolerance(NamedTuple):
    """The misfit that is allowed: a share of what the terms explain, and a sum of squares."""

    share: float = 0.0
    squares: float = 0.0


def posed_for(
    alternative: Alternative, centring: Centring, instruments: np.ndarray, tolerance: Tolerance
) -> tuple[Conditions, float]:
    """An alternative's conditions on a side's free terms, through these instruments, and its log prior.

    The covariance is widened by the tolerance and by the systematic errors. What those errors cost in log evidence is
    taken from the log prior.
    """
    conditions = alternative.conditions.through(instruments).with_misfit(*tolerance)
    errors = np.reshape(alternative.errors, (-1, len(instruments))) @ instruments
    conditions, cost = conditions.for_terms(centring.free, centring.known).with_errors(errors)
    return conditions, alternative.log_prior - cost


@dataclass(frozen=True, eq=False)
class Solution:
    """The selected terms of one side, and under each alternative their coefficients and its weight.

    `scale` is the slab's, which is `stretch` times the usual one. The members of a group that varies have the prior sds
    `variation` instead. `regression` is on the terms as the user wrote them, less all members. With `own_instruments`,
    the coefficients come from the instruments of the selected terms alone.
    """

    centring: Centring
    choice: Choice
    alternatives: Sequence[Alternative]
    estimates: Sequence[Gaussian]
    weights: Float[np.ndarray, " alternatives"]
    scale: Float[np.ndarray, " free"]
    slab_variance: float
    stretch: float
    regression: Regression | None
    variation: Float[np.ndarray, " free"] | float = 0.0
    own_instruments: bool = False

    @property
    def side(self) -> Side:
        return self.centring.side

    @property
    def selected(self) -> Bool[np.ndarray, " free"]:
        return self.choice.selected

    @property
    def used(self) -> Int[np.ndarray, " used"]:
        """The columns that the selected and the known terms are made of."""
        return np.flatnonzero((self.centring.free[:, self.selected] != 0).any(1) | (self.centring.known != 0))

    @property
    def lead(self) -> int:
        """The index of the alternative with the most posterior weight."""
        return int(self.weights.argmax())

    @functools.cached_property
    def estimate(self) -> Gaussian:
        """The posterior mean and covariance of the coefficients, mixed over the alternatives."""
        return blend(self.estimates, self.weights)

    @property
    def sd(self) -> Float[np.ndarray, " free"]:
        """The sd of each coefficient under the heaviest alternative."""
        return np.sqrt(np.diag(self.estimates[self.lead].covariance))

    def columns(self, alternative: int) -> Float[np.ndarray, " columns"]:
        """The side under one alternative, known terms included, as a coefficient for each column of the basis."""
        return self.centring.columns(self.estimates[alternative].mean)

    @property
    def rules(self) -> dict[str, float]:
        """The posterior probability of each time rule, by name."""
        names = [RULES[alternative.rule] for alternative in self.alternatives]
        return {name: float(self.weights[np.equal(names, name)].sum() / self.weights.sum()) for name in names}

    def share_of(self, stencil: int) -> float:
        """The posterior probability of this stencil."""
        return float(self.weights[[alternative.stencil == stencil for alternative in self.alternatives]].sum())

    @property
    def slab(self) -> Float[np.ndarray, " free"]:
        """The prior sd of each coefficient, if its term is in."""
        return np.where(self.variation, self.variation, self.scale * self.slab_variance**0.5)

    def overidentified(self, columns: Sequence[Term], tolerance: Tolerance) -> "Solution":
        """The same terms, with the alternatives weighed again using more instruments.

        These are the linear derivatives above second order that are among the `columns` and not in the side.

        Stencils and time rules differ in just that direction, which a small library leaves untested.
        """
        extra = [degrees(term)[0] == 1 and degrees(term)[1] > 2 and term not in self.side.terms for term in columns]
        if not any(extra):
            return self
        idle = np.flatnonzero(~self.side.constant & ~self.selected)
        instruments = np.hstack([np.delete(self.centring.instruments, idle, 1), np.eye(len(extra))[:, extra]])
        posed = [posed_for(alternative, self.centring, instruments, tolerance) for alternative in self.alternatives]
        evidence = [conditions.posterior(self.selected, self.slab)[2] + log_prior for conditions, log_prior in posed]
        return dataclasses.replace(self, weights=softmax(evidence))

    def refitted(self, alternatives: Sequence[Alternative], tolerance: Tolerance, own: bool) -> "Solution":
        """The same terms and weights, with the coefficients estimated from these alternatives.

        With `own`, the selected terms are the only instruments, since weak ones add bias.
        """
        instruments = self.centring.free[:, self.selected] if own and self.selected.any() else self.centring.instruments
        slab = self.slab

        def fit(alternative: Alternative) -> Gaussian:
            exact = alternative.exact if np.any(self.variation) else alternative
            conditions = posed_for(exact, self.centring, instruments, tolerance)[0]
            mean, covariance, _ = conditions.posterior(self.selected, slab)
            # Each error that the fit left out adds the square of the shift that it would cause.
            for error in alternative.errors[len(exact.errors) :]:
                shift = dataclasses.replace(conditions, target=error @ instruments).posterior(self.selected, slab)[0]
                covariance = covariance + np.outer(shift, shift)
            return Gaussian(mean, covariance)

        estimates = list(map(fit, alternatives))
        return dataclasses.replace(self, alternatives=alternatives, estimates=estimates, own_instruments=own)

    def under(self, stencil: int, rule: int) -> "Solution":
        """The solution with only the alternatives that have this stencil and, if any of those has it, this rule."""
        kept = [j for j, alternative in enumerate(self.alternatives) if alternative.stencil == stencil]
        kept = [j for j in kept if self.alternatives[j].rule == rule] or kept
        weights = self.weights[kept] + np.finfo(float).tiny
        alternatives, estimates = [self.alternatives[j] for j in kept], [self.estimates[j] for j in kept]
        return dataclasses.replace(
            self, alternatives=alternatives, estimates=estimates, weights=weights / weights.sum()
        )

    def about_its_lead(self) -> "Solution":
        """The solution with the coefficients of its heaviest alternative.

        The others only widen the intervals, by their mean square distance from it. A solver's stencil and time rule all
        err to one side, so averaging over them would bias a real field's coefficients.
        """
        centre = self.estimates[self.lead].mean
        estimates = [
            Gaussian(centre, covariance + np.outer(mean - centre, mean - centre)) for mean, covariance in self.estimates
        ]
        return dataclasses.replace(self, estimates=estimates)

    def with_error(self, error: Float[np.ndarray, "free free"] | float) -> "Solution":
        """The solution with this covariance added to that of its coefficients."""
        estimates = [Gaussian(mean, covariance + error) for mean, covariance in self.estimates]
        return dataclasses.replace(self, estimates=estimates)

    def with_terms(self, selected: Bool[np.ndarray, " free"]) -> "Solution":
        """The solution in which exactly these terms are selected, for sure, and fitted with their own instruments."""
        pip = None if self.choice.pip is None else selected.astype(float)
        choice = Choice(selected, pip, selected[None], np.ones(1), self.choice.converged)
        return dataclasses.replace(self, choice=choice).refitted(self.alternatives, Tolerance(), own=True)

    def sharpened(self) -> "Solution":
        """The solution with its profiles refitted under the smallest scatter that the data supports.

        The misfit that selection allows for could lie along any one wave, but not along all of them at once. So the
        covariance is scaled down as far as the evidence asks, and the misfit becomes an error of the whole profile.
        """
        if not np.any(self.variation):
            return self
        instruments = self.centring.free[:, self.selected]
        conditions = posed_for(self.alternatives[self.lead], self.centring, instruments, Tolerance())[0]
        factor, sd = least_scatter(conditions, self.side, self.selected, self.scale)
        if factor == 1:
            return self
        alternatives = [alternative.dispersed(factor) for alternative in self.alternatives]
        sharp = dataclasses.replace(self, variation=sd).refitted(alternatives, Tolerance(), own=True)
        estimates = [Gaussian(mean, c + DISCREPANCY**2 * np.outer(mean, mean)) for mean, c in sharp.estimates]
        return dataclasses.replace(sharp, estimates=estimates)

    def hansen_p_value(self, tolerance: Tolerance) -> float:
        """The p-value of Hansen's J test of overidentification, under the alternative that fits best."""
        posed = [posed_for(a, self.centring, self.centring.instruments, tolerance)[0] for a in self.alternatives]
        means = (conditions.posterior(self.selected, WIDE_SLAB * self.scale)[0] for conditions in posed)
        return max(c.hansen_p_value(mean, self.selected.sum()) for c, mean in zip(posed, means, strict=True))

    def chi_square(self, of: "Solution") -> float:
        """The least χ² of this solution's regression on the terms that another solution selected.

        This solution's side must begin with the free terms of the other's, as it does when probes were added.
        """
        assert self.regression is not None
        in_plain_terms = (of.centring.plain != 0) @ of.selected
        held = np.pad(in_plain_terms, (0, self.side.free - of.side.free))[self.side.constant]
        gram = np.asarray(self.regression.gram)[np.ix_(held, held)]
        projection = np.asarray(self.regression.projection)[held]
        return float(self.regression.target_energy - projection @ least_squares(gram, projection))

    def _plain_choice(self) -> Choice:
        """The choice with each support expanded into plain terms. Supports that then coincide are merged."""
        choice = self.choice
        if not self.centring.offsets:
            return choice
        holds = self.centring.plain != 0
        supports, merged = np.unique(choice.supports @ holds.T, axis=0, return_inverse=True)
        probabilities = np.bincount(merged.ravel(), choice.probabilities, len(supports))
        order = np.argsort(-probabilities, kind="stable")
        pip = None if choice.pip is None else np.maximum(probabilities @ supports, (holds * choice.pip).max(1))
        return Choice(holds @ choice.selected, pip, supports[order], probabilities[order], choice.converged)

    def _summands(self) -> tuple[Summand, ...]:
        """The selected terms as they were fitted, about the offsets, and then the known terms."""
        mean, covariance = self.estimate
        is_centred = (self.centring.plain != 0).sum(0) > 1
        names = [
            written_about(term, self.centring.offsets) if centred else term.name
            for term, centred in zip(self.side.terms, is_centred, strict=False)
        ]
        free = (
            Summand(names[k], float(mean[k]), float(covariance[k, k] ** 0.5)) for k in np.flatnonzero(self.selected)
        )
        known = zip(self.side.names[self.side.free :], self.side.known.tolist(), strict=True)
        return (*free, *(Summand(name, value, 0.0) for name, value in known if value))

    def summary(self) -> Fit:
        """The `Fit` that a result holds, in the terms as the user wrote them.

        If the fit about an offset has another number of terms, that form is kept too, in `Fit.shifted`.
        """
        mean, covariance = self.estimate
        plain = self.centring.plain
        choice = self._plain_choice()
        fit = summarize(self.side, choice, Gaussian(plain @ mean, plain @ covariance @ plain.T), self.regression)
        is_exact = np.array([not alternative.errors for alternative in self.alternatives], bool)
        if not is_exact.all():
            sampling = self.estimates[int(np.argmax(np.where(is_exact, self.weights, -1)))].covariance
            fit = dataclasses.replace(fit, _sampling_covariance=plain @ sampling @ plain.T)
        if choice.selected.sum() == self.selected.sum() or np.any(self.variation):
            return fit
        return dataclasses.replace(fit, shifted=self._summands())
