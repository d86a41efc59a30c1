"""Light that flickers, fades or is uneven. It multiplies the field, so the contrast follows the brightness."""

import numpy as np
from jaxtyping import Float

from ..data import Ensemble
from .constants import BEYOND_CHANCE, IN_PROPORTION, NOTICEABLE
from .views import Frames, in_turn

_REGIONS = 8  # along each axis; light varies more slowly than that


def _flat(u: np.ndarray, ndim: int) -> np.ndarray:
    return u.reshape(*u.shape[: u.ndim - ndim], -1)


def is_brightness(u: Float[np.ndarray, "2 runs frames *space"]) -> bool:
    """Whether the values could be amounts of light that vary at random about a level."""
    if u.shape[2] < 4 or not np.nanmin(u) >= 0 or not (np.nanmean(_flat(u, u.ndim - 3), -1) != 0).all():
        return False
    return bool(np.nanmean(np.diff(u, 2, 2) ** 2) > np.nanmean(np.diff(u, 1, 2) ** 2) / 2)


def _follows(contrast: np.ndarray, brightness: np.ndarray) -> bool:
    """Whether one logarithm changes with the other, in proportion and beyond chance."""
    known = np.isfinite(contrast + brightness)
    x, y = brightness[known], contrast[known]
    if len(x) < 2 or not x @ x > 0:
        return False
    slope = x @ y / (x @ x)
    return bool(abs(slope - 1) < IN_PROPORTION and x @ x * (len(x) - 1) > BEYOND_CHANCE * np.sum((y - slope * x) ** 2))


def flickers(u: Frames) -> bool:
    """Whether the brightness jitters far more than any long wave does, and the pattern with it."""
    u = _flat(u, u.ndim - 2)
    level = np.nanmean(u, -1)
    halves = np.log([np.nanmean(half, -1) for half in np.array_split(u, 2, -1)])
    jitter, own = np.diff(np.log(level), 2), np.diff(halves[0] - halves[1], 2) / 2
    if not np.nanmean(jitter**2) > max(BEYOND_CHANCE * np.nanmean(own**2), NOTICEABLE**4):
        return False
    pattern = u - level[..., None]
    # Against the frames on either side, whose noise is their own.
    other = pattern[:, :-3] + pattern[:, 3:]
    growth = np.log(np.nansum(pattern[:, 2:-1] * other, -1) / np.nansum(pattern[:, 1:-2] * other, -1))
    return _follows(np.diff(growth), jitter[:, 1:-1])


def fades(u: Float[np.ndarray, "2 runs frames *space"]) -> bool:
    """Whether the last frames are the first at a lower gain: in their level, their pattern and their changes alike."""
    u = _flat(u, u.ndim - 3)
    level = np.nanmean(u, -1, keepdims=True)
    pattern = u - level
    squares = [np.nanmean(a**2, (1, 2, 3)) for a in (level, pattern, np.diff(pattern, axis=2))]
    fall, *others = -np.diff(np.log(squares))[:, 0] / 2
    return bool(fall > NOTICEABLE and all(abs(other / fall - 1) < IN_PROPORTION for other in others))


def _smoothed(a: Float[np.ndarray, "*space"], periodic: tuple[bool, ...]) -> Float[np.ndarray, "*space"]:
    from scipy.ndimage import gaussian_filter

    known, sds = np.isfinite(a), [n / _REGIONS / 2 for n in a.shape]
    ends = ["wrap" if wraps else "constant" for wraps in periodic]
    total, weight = (gaussian_filter(b, sds, mode=ends) for b in (np.where(known, a, 0.0), known * 1.0))
    return total / weight


def lighting(u: Float[np.ndarray, "2 runs frames *space"], periodic: tuple[bool, ...]) -> Float[np.ndarray, "*space"]:
    """The smooth part of the mean picture, with a mean of 1. What smoothing took from it is smoothed and put back."""
    picture = np.nanmean(u, (0, 1, 2), float)
    light = _smoothed(picture, periodic)
    light += _smoothed(picture - light, periodic)
    return np.where(light > 0, light / np.nanmean(light), 1)


def is_uneven(u: Float[np.ndarray, "2 runs frames *space"]) -> bool:
    """Whether some regions are brighter than others, by the same early and late, and change as much more."""
    if min(u.shape[3:]) < 2 * _REGIONS:
        return False

    def by_region(a: np.ndarray) -> np.ndarray:
        for axis, n in enumerate(a.shape):
            a = np.stack([np.nanmean(part, axis) for part in np.array_split(a, min(_REGIONS, n), axis)], axis)
        return np.log(a).ravel() - np.nanmean(np.log(a))

    early, late = (by_region(np.nanmean(stretch, (0, 1))) for stretch in u)
    if not (np.nanstd(early + late) / 2 > NOTICEABLE > np.nanstd(late - early) / 2 and _follows(late, early)):
        return False
    return _follows(by_region(np.nanmean(np.diff(u, axis=2) ** 2, (0, 1, 2))) / 2, (early + late) / 2)


def _brightness(data: Ensemble, name: str) -> tuple[Float[np.ndarray, "runs frames"], np.ndarray, np.ndarray]:
    """The logarithm of each frame's mean; and the times, and the course that the runs share, where that is known."""
    level = np.empty((data.realizations, data.frames))
    for runs, frames, fields in in_turn(data):
        level[runs, frames] = np.nanmean(_flat(fields[name], data.grid.ndim), -1, float)
    if (level <= 0).any():
        raise ValueError(
            f"Some frames of {name} have no positive mean, so it has no brightness to correct. Mask dark frames, or "
            "pass assume=Assumptions(flicker=False, bleaching=False)."
        )
    logs = np.log(level)
    common = np.nanmean(logs - np.nanmean(logs, 1, keepdims=True), 0)
    return logs, data.times[np.isfinite(common)], common[np.isfinite(common)]


def fading(data: Ensemble, name: str) -> Float[np.ndarray, "1 frames"]:
    """The gain of each frame, which starts at 1. Its logarithm is a parabola."""
    trend = np.polynomial.Polynomial.fit(*_brightness(data, name)[1:], 2)(data.times)
    return np.exp(trend - trend[0])[None]


def flicker(data: Ensemble, name: str) -> Float[np.ndarray, "runs frames"]:
    """The gain of each frame: its brightness over a polynomial in time of low degree."""
    logs, times, common = _brightness(data, name)
    jitter = logs - np.polynomial.Chebyshev.fit(times, common, min(len(times) // BEYOND_CHANCE + 1, _REGIONS))(
        data.times
    )
    return np.exp(np.nan_to_num(jitter - np.nanmean(jitter, 1, keepdims=True)))
