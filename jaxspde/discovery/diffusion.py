"""The g² of one field from pooled moments, given its drift."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from ..moments import EXPLICIT, Balance, Hypothesis, PooledMoments, Residuals, Sums, Trial, swamping_variance
from ..regression import Regression, SpikeSlab, conditional
from ..results.forecast import principal_directions
from .drift import INTERVAL_SHARE, DriftFit
from .request import ONE, Side
from .selection import Choice, Gaussian, Selector

PLAUSIBLE = 0.02
_LEAKAGE_ERROR = 0.15
_ROUNDING_ULPS = 4
_SENSOR_SHARE = 0.3


class Background(NamedTuple):
    """What the squared increments hold besides g², in the units of g².

    Attributes:
        measurement_sd: The sd of the sensor noise.
        leakage: Sensor noise that reaches the increments through the drift. It is subtracted.
        doubt: A g² of this size could be leakage, misfit or rounding.
        unresolved: Whether the finest scales look like sensor noise, but are dynamics too fast for the frames.
    """

    measurement_sd: float
    leakage: float
    doubt: float
    unresolved: bool


def background_of(moments: PooledMoments, hypothesis: Hypothesis, residuals: Residuals) -> Background:
    pilot, lagged = moments.pilot, bool(moments.instruments.lag)
    variance = leakage = rough = 0.0
    if lagged:
        response = pilot.response(moments.instruments, hypothesis)
        # The error that two steps share shows with a clear sign only at scales that the drift does not amplify.
        shared = {width: response.blurred(width) for width in (0.0, 1.0, 2.0, 4.0)}
        width = next((w for w, r in shared.items() if r.autocorrelation(1).value < -0.4), 4.0)
        unit = shared[width].autocovariance(1).value
        variance = max(residuals.blurred(width).autocovariance(1).value / unit, 0) if unit else 0.0
        rough = swamping_variance(pilot, moments.field)
        if width and variance > _SENSOR_SHARE * rough > 0:
            variance = rough  # the same noise, measured where it is plainest
        leakage = variance * response.mean_square(response.drift)
    lasting, error = residuals.autocovariance(2)
    misfit = (1 + 2 * lagged) * max(lasting - 3 * error, 0)
    sample = pilot.values(moments.field)[0]
    with np.errstate(over="ignore"):
        single = np.array_equal(sample, sample.astype(np.float32), equal_nan=True)
    rounding = (
        _ROUNDING_ULPS * np.finfo(np.float32 if single else np.float64).eps * pilot.amplitude(moments.field)
    ) ** 2
    doubt = _LEAKAGE_ERROR * leakage + misfit + float(rounding)
    return Background(variance**0.5, leakage / pilot.data.dt, doubt / pilot.data.dt, variance < _SENSOR_SHARE * rough)


@dataclass(frozen=True)
class DiffusionProblem:
    """The regression of one field's squared residuals on the terms of `side`."""

    moments: PooledMoments
    side: Side
    background: Background
    discrepancy: float

    def balance(self, hypothesis: Hypothesis, trial: Trial, noise: Sums) -> Balance:
        basis = self.moments.pilot.basis
        at = hypothesis.diffusion.copy()
        at[basis.columns([ONE])] -= self.background.leakage
        sums = self.moments.sums(trial, hypothesis.rule)
        return self.moments.diffusion_balance(sums, at, noise).restricted(basis.columns(self.side.terms))

    def regression(self, balance: Balance, rows: float, share: float = 1.0) -> Regression:
        """With `share` of the discrepancy, and with the background's doubt as the sd along every term."""
        extra = len(balance.gram) * rows * self.background.doubt**2
        return balance.regression(share * self.discrepancy, np.empty(0), extra)

    def solve(self, balance: Balance, rows: float, selector: Selector, selected: np.ndarray) -> Gaussian:
        """With the selected terms as their own instruments."""
        mean, covariance = np.zeros(len(selected)), np.zeros((len(selected), len(selected)))
        if len(kept := np.flatnonzero(selected)):
            side = Side(tuple(self.side.terms[k] for k in kept), SpikeSlab(self.side.prior.slab_variance), np.empty(0))
            regression = self.regression(balance.restricted(kept), rows, INTERVAL_SHARE)
            mean[kept], covariance[np.ix_(kept, kept)] = selector.given(regression, side, selected[kept])
        return Gaussian(mean, covariance)

    def total(self, mean: Float[np.ndarray, " terms"]) -> float:
        """The sum of this g² over the pilot."""
        basis, design = self.moments.pilot.basis, self.moments.pilot.products(self.moments.instruments, "noise").terms
        return float(design[basis.columns([ONE])[0], basis.columns(self.side.terms)] @ mean)

    def with_diffusion(self, hypothesis: Hypothesis, mean: Float[np.ndarray, " terms"]) -> Hypothesis:
        """The hypothesis with the mean of its squared residuals: this g², and the leakage."""
        basis = self.moments.pilot.basis
        diffusion = np.zeros(len(basis.terms))
        diffusion[basis.columns(self.side.terms)] = mean
        diffusion[basis.columns([ONE])] += self.background.leakage
        return hypothesis._replace(diffusion=diffusion)


@dataclass(frozen=True)
class DiffusionFit:
    """The selected terms, and their coefficients under each time rule."""

    choice: Choice
    regression: Regression | None
    estimates: list[Gaussian]


def no_diffusion(side: Side, selector: Selector, rules: int) -> DiffusionFit:
    zeros = np.zeros(side.free)
    choice = Choice(
        zeros > 0, None if selector.method == "sindy" else zeros, np.empty((0, side.free), bool), zeros[:0], True
    )
    return DiffusionFit(choice, None, [Gaussian(zeros, np.diag(zeros))] * rules)


def fit_diffusion(
    problem: DiffusionProblem,
    selector: Selector,
    tried: list[tuple[Hypothesis, Trial]],
    weights: Float[np.ndarray, " rules"],
    noise: Sums,
) -> tuple[DiffusionFit, Float[np.ndarray, " rules"]]:
    """The fit under each rule, and the rules' new weights. `noise` holds the spread of the scores.

    Under a wrong rule the drift's slope leaks into g², so selection is over all the plausible rules, and the weight
    that they have between them is shared out again by how simple a g² each leaves.
    """
    rows, plausible = float(noise.rows), np.flatnonzero(weights >= PLAUSIBLE)
    balances = [problem.balance(hypothesis, trial, noise) for hypothesis, trial in tried]
    regressions = [problem.regression(balance, rows) for balance in balances]
    choice = selector.among([regressions[j] for j in plausible], weights[plausible].tolist(), problem.side)
    evidence = [conditional(regressions[j], problem.side.prior, choice.selected)[2] for j in plausible]
    updated = weights.copy()
    updated[plausible] = weights[plausible].sum() * softmax(evidence + np.log(weights[plausible]))
    lead = int(updated.argmax())
    estimates = [problem.solve(balance, rows, selector, choice.selected) for balance in balances]
    if problem.total(estimates[lead].mean) < 0:  # no noise, and a little too much leakage subtracted
        return dataclasses.replace(
            no_diffusion(problem.side, selector, len(tried)), regression=regressions[lead]
        ), weights
    return DiffusionFit(choice, regressions[lead], estimates), updated


def with_drift_uncertainty(
    problem: DiffusionProblem, selector: Selector, drift: DriftFit, drift_side: Side, fit: DiffusionFit, noise: Sums
) -> list[Gaussian]:
    """Under the implicit rules the squared residual depends on the drift's coefficients at first order.

    The effect of one sd along each of their principal directions is added to the covariance.
    """
    moments, estimates = problem.moments, list(fit.estimates)
    columns = moments.pilot.basis.columns(drift_side.terms[: drift_side.free])
    for j, hypothesis in enumerate(drift.hypotheses):
        if drift.weights[j] < PLAUSIBLE or hypothesis.rule is EXPLICIT or not fit.choice.selected.any():
            continue
        covariance = estimates[j].covariance
        for direction in principal_directions(drift.estimates[j].covariance):
            moved = hypothesis._replace(drift=hypothesis.drift + np.bincount(columns, direction, len(hypothesis.drift)))
            balance = problem.balance(moved, moments.trial(moved), noise)
            shift = problem.solve(balance, float(noise.rows), selector, fit.choice.selected).mean - estimates[j].mean
            covariance = covariance + np.outer(shift, shift)
        estimates[j] = Gaussian(estimates[j].mean, covariance)
    return estimates
