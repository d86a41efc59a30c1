"""Tests of the innovations over their fitted sd, which are NaN where there is none."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..moments.constants import SDS
from ..results import Concern, ResidualProfile

_HEAVY_TAILS = 1.0
_FAR_OUT = 6.0
_LAGS = 8


def of_tails(name: str, values: Float[np.ndarray, "*rows"]) -> Iterator[Concern]:
    squares = values[np.isfinite(values)] ** 2
    if not squares.any():
        return
    squares /= squares.mean()
    kurtosis = np.mean(squares**2) - 3
    far = np.count_nonzero(squares > _FAR_OUT**2)
    if kurtosis > _HEAVY_TAILS + SDS * np.sqrt(24 / squares.size) or far > 3 + 1e-5 * squares.size:
        yield Concern(
            "residual_jumps",
            f"The residuals of {name} are not like Wiener increments: their tails are heavy (excess kurtosis "
            f"{kurtosis:.2g}, {far} values beyond {_FAR_OUT:g} sd), so g² takes in jumps or outliers. "
            "Mask the outliers, or add the terms on which the noise depends to diffusion_library.",
        )


def profile(values: Float[np.ndarray, "windows steps *tile"], fastest_rate: float) -> ResidualProfile:
    used = np.isfinite(values)
    values = np.where(used, values, 0)
    values /= np.sqrt(np.sum(values**2) / max(used.sum(), 1)) or 1
    edges = np.linspace(-_FAR_OUT, _FAR_OUT, 49)
    counts = np.histogram(values[used].clip(edges[0], edges[-1]), len(edges) - 1, (edges[0], edges[-1]))[0]
    memory = [
        float(np.sum(values[:, lag:] * values[:, :-lag]) / max(np.count_nonzero(used[:, lag:] & used[:, :-lag]), 1))
        for lag in range(1, min(_LAGS, used.shape[1] - 1) + 1)
    ]
    density = counts / max(counts.sum(), 1) / np.diff(edges)
    return ResidualProfile(edges.tolist(), density.tolist(), memory, fastest_rate)
