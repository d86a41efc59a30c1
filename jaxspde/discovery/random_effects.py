"""Coefficients that several parts of the data share, or about which each part has its own: a random-effects model.

Part r has the coefficients β_r = μ + τ z_r, where z_r is standard normal and τ is zero for a shared term. What it says
of them is a quadratic log-likelihood, pᵀβ − βᵀHβ / 2. So z_r can be integrated out exactly, and τ is chosen by the
evidence.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit, logsumexp

from ..moments.constants import VARIATION_ODDS, WIDE_SLAB
from .selection import Gaussian

_SIZES = np.logspace(-4, 1, 41)  # values to try for τ, in the term's usual scale
_MOST_SWEEPS = 4


class Pooled(NamedTuple):
    """What all parts say of μ, and the log evidence that their own freedom has gained."""

    information: Float[np.ndarray, "terms terms"]
    projection: Float[np.ndarray, " terms"]
    gain: float

    def posterior(self, slab: Float[np.ndarray, " terms"]) -> tuple[Gaussian, float]:
        """The posterior of μ under a normal prior with these sds, and the whole log evidence."""
        precision = np.eye(len(slab)) + slab[:, None] * self.information * slab
        covariance = slab[:, None] * np.linalg.inv(precision) * slab
        mean = covariance @ self.projection
        log_determinant = np.linalg.slogdet(precision)[1]
        log_evidence = self.gain + (mean @ self.projection - log_determinant) / 2
        return Gaussian(mean, covariance), log_evidence


class Parts(NamedTuple):
    """The information H and the projection p of each part."""

    information: Float[np.ndarray, "parts terms terms"]
    projection: Float[np.ndarray, "parts terms"]

    def _own_covariance(self, scatter: Float[np.ndarray, " terms"]) -> tuple[np.ndarray, np.ndarray, float]:
        """The terms that vary, the covariance of each part's τ z given μ, and ½ Σ log det(I + τ H τ)."""
        varying = np.flatnonzero(scatter)
        sd = scatter[varying]
        precision = np.eye(len(sd)) + sd[:, None] * self.information[:, varying][:, :, varying] * sd
        covariance = sd[:, None] * np.linalg.inv(precision) * sd
        occam = np.linalg.slogdet(precision)[1].sum() / 2
        return varying, covariance, occam

    def pooled(self, scatter: Float[np.ndarray, " terms"]) -> Pooled:
        """The parts' sum, with each one's own departures from μ, of the sds `scatter`, integrated out."""
        varying, covariance, occam = self._own_covariance(scatter)
        cross_information = self.information[:, :, varying]
        own_projection = self.projection[:, varying, None]
        weighted = cross_information @ covariance
        return Pooled(
            information=self.information.sum(0) - np.tensordot(weighted, cross_information, ((0, 2), (0, 2))),
            projection=self.projection.sum(0) - (weighted @ own_projection).sum((0, 2)),
            gain=float(np.sum(own_projection * (covariance @ own_projection)) / 2 - occam),
        )

    def each(self, scatter: Float[np.ndarray, " terms"], shared: Gaussian) -> tuple[np.ndarray, np.ndarray, Gaussian]:
        """Each part's coefficients and their sds, [parts, terms], and their average, given the posterior of μ."""
        varying, covariance, _ = self._own_covariance(scatter)
        own = np.zeros_like(self.information)
        own[:, varying[:, None], varying] = covariance
        # Given μ, a part's coefficients have the covariance C = `own` and the mean (I − C H) μ + C p.
        shrinkage = np.eye(len(scatter)) - own @ self.information
        means = shrinkage @ shared.mean + (own @ self.projection[..., None])[..., 0]
        variances = np.einsum("rjk,rjk->rj", shrinkage @ shared.covariance, shrinkage) + np.einsum("rkk->rk", own)
        mean_shrinkage = shrinkage.mean(0)
        average_covariance = mean_shrinkage @ shared.covariance @ mean_shrinkage.T + own.mean(0) / len(own)
        average = Gaussian(means.mean(0), average_covariance)
        return means, np.sqrt(variances.clip(0)), average

    def scatter(
        self,
        scale: Float[np.ndarray, " terms"],
        chances: Float[np.ndarray, " terms"],
        may_vary: Bool[np.ndarray, " terms"],
    ) -> Float[np.ndarray, " terms"]:
        """The τ with the most evidence, by coordinate ascent from the likeliest term. It is zero for a shared term.

        Every term with a prior probability is in, under a wide slab, so that none varies to stand in for another.
        """
        slab = WIDE_SLAB * scale * (chances > 0)
        scatter = np.zeros(len(scale))

        def weighed(term: int) -> tuple[float, float]:
            """The log posterior odds that a term varies, given the others, and its best τ."""
            sizes = np.append(0, _SIZES * scale[term])
            trials = (np.where(np.arange(len(scale)) == term, size, scatter) for size in sizes)
            shared, *varying = (self.pooled(trial).posterior(slab)[1] for trial in trials)
            prior_odds = np.log(VARIATION_ODDS) + logit(min(chances[term], 0.5))
            log_bayes_factor = logsumexp(varying) - np.log(len(varying)) - shared
            return log_bayes_factor + prior_odds, sizes[1 + np.argmax(varying)]

        candidates = np.flatnonzero(may_vary & (chances > 0)).tolist()
        candidates.sort(key=lambda term: -weighed(term)[0])
        for _ in range(_MOST_SWEEPS):
            before = scatter.copy()
            for term in candidates:
                odds, size = weighed(term)
                scatter[term] = size if odds > 0 else 0.0
            if np.array_equal(before, scatter):
                break
        return scatter
