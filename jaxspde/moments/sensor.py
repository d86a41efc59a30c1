"""The sensor's noise, and a fixed pattern under the field, from the field alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .conditions import least_squares
from .constants import DISCREPANCY, SDS
from .instruments import pattern_signs, ratio
from .spectra import Spectra

_REACH = 3  # frames to each side, that one estimate of a sensor's variance reads


class Nugget(NamedTuple):
    """The variance of the sensor noise, which is drawn afresh in every frame, and whether it could bias lag 0.

    It could if it is seen to be large, or if there is too little data to say that it is not.
    """

    variance: float
    matters: bool


def nugget(spectra: Spectra) -> Nugget:
    """The sensor noise's variance σ², estimated from the covariance of successive innovations.

    If y = u + error and u decays by ρ, successive values of y_{n+1} − ρ y_n have the covariance −ρ σ².

    Any other drift lasts, and hides as much of that as it shows one step further apart. A mode that cannot be
    forecast is all error, unless it has more power than the others allow: then it is a part of the field that is too
    fast for the frames.
    """
    products, count, modes = spectra.differences, spectra.counts, spectra.modes
    f = spectra.filter(1)
    rho = np.exp(f.decay)
    slow = f.gain != 0

    def local_mean(values: np.ndarray, used: np.ndarray) -> np.ndarray:
        """The mean of `values` over the `used` neighbours of each mode."""
        return modes.pooled(values * used, count.max()) / modes.pooled(used.astype(float), count.max()).clip(1)

    # Three successive innovations as combinations of y and its differences; their autocovariances at lags 0 to 2.
    loss, one, zero = 1 - rho, np.ones_like(rho), np.zeros_like(rho)
    steps = np.array([[loss, one, zero, zero], [loss, loss, one, zero], [loss, loss, loss, one]])
    gamma_0, gamma_1, gamma_2 = ratio(np.einsum("im,ijm,kjm->km", steps[0].conj(), products[:4], steps), count)
    spread = gamma_0.real
    estimates = -(gamma_1 / rho).real
    hidden = (gamma_2 / rho / f.turn).real

    # A conserved mean holds only rounding error, which is no sensor's and would outweigh all other modes.
    slow[0] &= spread[0] >= DISCREPANCY**4 * spread[:2].max()
    precision = ratio(count * abs(rho) ** 2 * slow, local_mean(spread, slow) ** 2)
    if not precision.any():
        return Nugget(0.0, False)

    # The noise counts if it is significant over all modes, or is clearly a large share of one.
    share = ratio(estimates, spread)[slow]
    weights = (count * abs(rho) ** 2)[slow]
    clear = share.clip(0) ** 2 * weights > SDS**2
    mean = estimates @ precision / precision.sum()
    significant = mean * np.sqrt(precision.sum()) > SDS and share @ weights / weights.sum() > DISCREPANCY / 2
    if not (significant or (share[clear] > 0.25).any()):
        too_little_data = count @ f.skill < SDS**4
        return Nugget(0.0, bool(too_little_data))

    sd = precision.sum() ** -0.5
    mean += max(hidden @ precision / precision.sum() - 2 * sd, 0) * (mean > 0)
    upper_bound = max(mean, 0) + 2 * sd
    fast_power = local_mean(ratio(products[1, 1].real, 2 * count), ~slow)
    by_mode = np.where(slow, max(mean, 0), np.minimum(fast_power, upper_bound))
    return Nugget(float(np.mean(by_mode)), True)


def variance_law(y: Float[np.ndarray, "runs frames *tile"]) -> Float[np.ndarray, " 3"]:
    """The sensor's variance as a + b y + c y², up to a factor. `y` is NaN in gaps.

    That covers shot noise and proportional error. The product of the two increments around a frame has the mean
    m² − σ², where m is the field's own change in a step. That of the next two outwards shares no error, and has the
    mean m². So their difference estimates σ². Its instruments are the frames just beyond, whose errors are their own,
    and which say the same of every increment between them. The quadratic is kept if it is significant.
    """
    constant = np.array([1.0, 0, 0])
    count = max(y.shape[1] - 2 * _REACH, 0)
    at = {shift: y[:, _REACH + shift :][:, :count] for shift in range(-_REACH, _REACH + 1)}
    product = (at[0] - at[-1]) * (at[1] - at[0])
    squared_change = (at[-1] - at[-2]) * (at[2] - at[1])
    known = np.isfinite(product + squared_change + at[-3] + at[3])
    squares = (squared_change - product)[known]
    before, own, after = at[-3][known], at[0][known], at[3][known]
    z = np.stack([np.ones_like(own), before + after, before * after])
    x = np.stack([np.ones_like(own), own, own**2])
    if len(own) < 3 * SDS**2 or not squares.mean() > 0:
        return constant
    scores = (z[1:] - z[1:].mean(1, keepdims=True)) * (squares - squares.mean())
    # Neighbouring products share an error, which makes their sum's variance up to twice that of independent ones.
    if scores.sum(1) @ least_squares(2 * scores @ scores.T, scores.sum(1)) < SDS**2:
        return constant

    def fitted(weights: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " 3"]:
        """The weighted two-stage least-squares fit of the squares on x, with the instruments z."""
        weighted = z * weights
        design = weighted @ x.T
        projector = least_squares(weighted @ z.T, design).T
        return least_squares(projector @ design, projector @ (weighted @ squares))

    # Feasible GLS: an estimate of σ² scatters in proportion to σ², so the quiet values fix the law's lower end.
    rough = fitted(np.ones_like(own))
    expected = np.polyval(rough[::-1], (before + after) / 2).clip(0)
    return fitted((expected + squares.mean()) ** -2)


def steady_modes(spectra: Spectra) -> Bool[np.ndarray, " modes"]:
    """Which modes hold a steady pattern. Mode 0, the frame's mean, never counts.

    Their mean over time, in each run or over all runs, has far more power than their slowest changes.
    """
    each, slow, shared = abs(spectra.by_mode(lambda part: pattern_signs(part.y, part.block.clock)))
    return (np.maximum(each, shared**2) > SDS**2 * slow) & (np.arange(len(slow)) > 0)
