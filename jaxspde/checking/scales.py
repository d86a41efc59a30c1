"""Bands of wavenumbers, and which of them a model speaks for."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..space import wavenumbers
from .sample import Sample

_BANDS_PER_OCTAVE = 2
# A band with less of the variance than this holds little but the error of whatever solved or stored the data.
_LEAST_SHARE = 1e-5


class Scales(NamedTuple):
    """Bands of wavenumbers, half an octave wide, in which the statistics are measured.

    Attributes:
        members: Which modes are in each band. The mean is in none.
        judged: Which bands count.
        wavenumbers: The root mean square wavenumber of each band.
        pixel_loss: The share of each band's power that averaging over a pixel takes, (k dx)² / 12.
    """

    members: Bool[np.ndarray, "bands *modes"]
    judged: Bool[np.ndarray, " bands"]
    wavenumbers: Float[np.ndarray, " bands"]
    pixel_loss: Float[np.ndarray, " bands"]


def _modes(sample: Sample, name: str, background: bool) -> Complex[np.ndarray, "runs frames *modes"]:
    """The windowed modes of a field less its mean, which with a `background` is each node's mean over time."""
    u, window = sample.fields[name], sample.window(name)
    level = u.mean(1, keepdims=True) if background else np.average(u, weights=window)
    return np.fft.rfftn(window * (u - level), axes=sample.axes)


def lasting_scales(sample: Sample, name: str, lag: int, *, resolved: bool, background: bool) -> Scales:
    """The bands of wavenumbers, with those judged in which the data keeps 1/e of its pattern for `lag` frames.

    The band that keeps most is always judged.

    With `resolved`, only wavelengths of four nodes or more are in any band.
    """
    along = wavenumbers(sample.grid.shape, sample.grid.dx)
    k = np.sqrt(sum(ka**2 for ka in along))
    angle = np.sqrt(sum((ka * dx) ** 2 for ka, dx in zip(along, sample.grid.dx, strict=True)))  # radians per node
    limit = np.pi / 2 if resolved else np.inf
    limit = max(limit, angle[k > 0].min())  # the longest wave is always allowed
    allowed = (k > 0) & (angle <= limit + 1e-9)
    octaves = np.log2(np.where(allowed, k / k[allowed].min(), 1))
    index = np.floor(_BANDS_PER_OCTAVE * octaves + 1e-9)
    members = np.stack([allowed & (index == band) for band in np.unique(index[allowed])])

    def by_band(values: Float[np.ndarray, "*modes"]) -> Float[np.ndarray, " bands"]:
        return np.tensordot(members, values, values.ndim)

    # What a band keeps is the coherence of its modes with themselves `lag` frames later.
    modes = _modes(sample, name, background)
    later, earlier = modes[:, lag:], modes[:, :-lag]
    power = by_band((abs(earlier) ** 2).sum((0, 1)))
    power_later = by_band((abs(later) ** 2).sum((0, 1)))
    cross_power = by_band(abs((later * earlier.conj()).sum((0, 1))))
    coherence = cross_power / (np.sqrt(power) * np.sqrt(power_later) + 1e-300)
    coherence = np.where(power >= _LEAST_SHARE * power.max(), coherence, 0)
    count = by_band(np.ones(k.shape))
    return Scales(
        members=members,
        judged=coherence >= min(np.exp(-1), coherence.max()),
        wavenumbers=np.sqrt(by_band(k**2) / count),
        pixel_loss=by_band(angle**2) / count / 12,
    )
