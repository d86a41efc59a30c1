"""Tests and summaries of the standardised innovations, which are NaN where there is none."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..moments.constants import SDS
from ..results import Concern, ResidualProfile

_HEAVY_TAILS = 1.0  # excess kurtosis
_FAR_OUT = 6.0  # sds, beyond which a value counts as a jump
_HISTOGRAM_RANGE = 6.0  # sds to each side
_HISTOGRAM_BINS = 48
_LAGS = 8  # of the autocorrelation


def of_tails(name: str, values: Float[np.ndarray, "*rows"]) -> Iterator[Concern]:
    """Warn if the innovations have heavy tails: a large excess kurtosis, or more than a few values far out.

    The kurtosis of N normal values has the standard error √(24/N).
    """
    squares = values[np.isfinite(values)] ** 2
    if not squares.any():
        return
    squares /= squares.mean()
    kurtosis = np.mean(squares**2) - 3
    far = np.count_nonzero(squares > _FAR_OUT**2)
    is_heavy = kurtosis > _HEAVY_TAILS + SDS * np.sqrt(24 / squares.size)
    has_jumps = far > 3 + 1e-5 * squares.size
    if is_heavy or has_jumps:
        yield Concern(
            "residual_jumps",
            f"The residuals of {name} are not like Wiener increments: their tails are heavy (excess kurtosis "
            f"{kurtosis:.2g}, {far} values beyond {_FAR_OUT:g} sd), so g² takes in jumps or outliers. "
            "Mask the outliers, or add the terms on which the noise depends to diffusion_library.",
        )


def profile(values: Float[np.ndarray, "windows steps *tile"], fastest_rate: float) -> ResidualProfile:
    """The histogram and the autocorrelation in time of the innovations, scaled to a mean square of 1.

    Values beyond the histogram count in its outermost bins. `fastest_rate` is passed on as it is.
    """
    used = np.isfinite(values)
    values = np.where(used, values, 0)
    rms = np.sqrt(np.sum(values**2) / max(used.sum(), 1))
    values /= rms or 1

    edges = np.linspace(-_HISTOGRAM_RANGE, _HISTOGRAM_RANGE, _HISTOGRAM_BINS + 1)
    limits = edges[0], edges[-1]
    counts = np.histogram(values[used].clip(*limits), _HISTOGRAM_BINS, limits)[0]
    density = counts / max(counts.sum(), 1) / np.diff(edges)

    autocorrelation = []
    for lag in range(1, min(_LAGS, used.shape[1] - 1) + 1):
        pairs = np.count_nonzero(used[:, lag:] & used[:, :-lag])
        autocorrelation.append(float(np.sum(values[:, lag:] * values[:, :-lag]) / max(pairs, 1)))
    return ResidualProfile(edges.tolist(), density.tolist(), autocorrelation, fastest_rate)
