"""The drift under one specification, and the score by which specifications are compared.

The score is an estimate of the root mean square error of the coefficients, √(scatter² + bias²). The scatter comes from
their covariance. The bias is read off *contrasts* with specifications that assume less, as in Lepski's method.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..moments import CONTINUOUS, SHARP, Weighting
from ..moments.constants import CONTRAST_SDS, DISCREPANCY, SDS
from .selection import Gaussian
from .solution import Solution


class Contrast(NamedTuple):
    """How the coefficients of the same terms differ under other instruments.

    Attributes:
        change: The other coefficients less these.
        sd: The sd of the change, if both sets of instruments are valid.
        other: The other estimate.
    """

    change: Float[np.ndarray, " free"]
    sd: Float[np.ndarray, " free"]
    other: Gaussian

    @classmethod
    def between(cls, here: Solution, there: Solution) -> "Contrast":
        """The contrast of two fits. As in Hausman's test, its variance is the difference of theirs.

        Neither fit is fully efficient, so that is kept above a quarter of either. The waves of a profile are many, so
        each must move further to count.
        """
        first, second = here.estimates[here.lead], there.estimates[here.lead]
        own, other = np.diag(first.covariance), np.diag(second.covariance)
        variance = np.maximum(abs(other - own), np.maximum(own, other) / 4)
        sd = np.sqrt(variance) * np.where(here.side.constant, 1, SDS / CONTRAST_SDS)
        return cls(second.mean - first.mean, sd, there.estimate)

    def beyond(self, sds: float) -> Float[np.ndarray, " free"]:
        """The size of each change less so many of its sds, and at least zero."""
        return (abs(self.change) - sds * self.sd).clip(0)

    def exceeds(self, share: float) -> Bool[np.ndarray, " free"]:
        """Which coefficients change by more than this share of their size, and by more than chance."""
        return abs(self.change) > np.maximum(CONTRAST_SDS * self.sd, share * abs(self.other.mean))

    @property
    def is_significant(self) -> bool:
        """Whether Hausman's test rejects: some coefficient changes by more than chance and the tolerance."""
        return bool(self.exceeds(DISCREPANCY).any())


class LagFit(NamedTuple):
    """One field's drift from the instruments at one lag.

    Attributes:
        weighting: The lag, and the weights of the modes.
        solution: The terms and their coefficients.
        settled: Whether the weights and the coefficients came to agree.
        share: How much of the data it was fitted to.
        later: The contrasts with later lags, by lag.
        aside: The contrast with the fit that sets a steady pattern aside, if there is one.
    """

    weighting: Weighting
    solution: Solution
    settled: bool
    share: float
    later: dict[int, Contrast]
    aside: Contrast | None = None

    @property
    def moves_with_the_lag(self) -> bool:
        """Whether the contrast with some later lag is significant."""
        return any(contrast.is_significant for contrast in self.later.values())

    @property
    def claims_a_lattice(self) -> bool:
        """Whether it has no lag, and prefers a solver's stencil or time rule to those of a real field."""
        ways = [(alternative.stencil, alternative.rule) for alternative in self.solution.alternatives]
        real = SHARP, CONTINUOUS
        return self.weighting.lag == 0 and real in ways and ways[self.solution.lead] != real

    def relative(self, variance: Float[np.ndarray, " free"]) -> float:
        """The size of errors with these variances, as a share of the drift that the instruments see."""
        scale = self.solution.scale
        size = np.sum((self.solution.estimate.mean / scale) ** 2)
        return float(np.sqrt(np.sum(variance / scale**2) / size)) if size else np.inf

    @property
    def scatter(self) -> float:
        """The statistical error that all the data would leave. It is infinite for an empty drift."""
        return self.relative(self.share * np.diag(self.solution.estimate.covariance))

    @property
    def bias(self) -> float:
        """The largest bias that a contrast shows.

        That is a significant change with the lag, less the scatter that more data would remove from it. Setting a
        pattern aside can leave weak instruments, whose scatter is understated, so there only the sure part counts.
        """
        squares = [c.change**2 - (1 - self.share) * c.sd**2 for c in self.later.values() if c.is_significant]
        if self.aside and self.aside.is_significant:
            squares.append(self.aside.beyond(SDS) ** 2)
        return max((self.relative(square.clip(0)) for square in squares), default=0.0)

    @property
    def error(self) -> float:
        """The score: the estimated error of the coefficients, as a share of the drift."""
        return float(np.hypot(self.scatter, self.bias))

    @property
    def spread(self) -> float:
        """The share by which the coefficients surely move between lags: the part that chance cannot explain."""
        contrasts = [contrast for contrast in self.later.values() if contrast.is_significant]
        return max((self.relative(contrast.beyond(CONTRAST_SDS) ** 2) for contrast in contrasts), default=0.0)
