"""Light that flickers, fades or is uneven. It multiplies the field, so the contrast follows the brightness."""

import numpy as np
from jaxtyping import Float

from ..data import Ensemble
from .constants import FLICKER_VARIANCE_RATIO, LEAST_GAIN_CHANGE, LEAST_JITTER, SLOPE_T_SQUARED, SLOPE_TOLERANCE
from .views import Ends, Frames, in_turn

_REGIONS = 8  # along each axis; light varies more slowly than that

# The degree of the polynomial in time that is the field's own mean, and not flicker.
_FRAMES_PER_DEGREE = 16
_HIGHEST_DEGREE = 8


def _flat(u: np.ndarray, ndim: int) -> np.ndarray:
    """`u` with its last `ndim` axes, those of space, as one."""
    return u.reshape(*u.shape[: u.ndim - ndim], -1)


def is_brightness(u: Ends) -> bool:
    """Whether the values could be amounts of light that vary at random about a level.

    They must not be negative, no frame may be dark, and the second differences in time must have over half the mean
    square of the first, which a smooth decay has not.
    """
    if u.shape[2] < 4 or not np.nanmin(u) >= 0:
        return False
    frame_means = np.nanmean(_flat(u, u.ndim - 3), -1)
    if not (frame_means != 0).all():
        return False
    first_differences = np.nanmean(np.diff(u, 1, axis=2) ** 2)
    second_differences = np.nanmean(np.diff(u, 2, axis=2) ** 2)
    return bool(second_differences > first_differences / 2)


def _follows(contrast: np.ndarray, brightness: np.ndarray) -> bool:
    """Whether the regression through the origin of one logarithm on the other has a significant slope near 1."""
    known = np.isfinite(contrast + brightness)
    x, y = brightness[known], contrast[known]
    if len(x) < 2 or not x @ x > 0:
        return False
    slope = x @ y / (x @ x)
    residual_squares = np.sum((y - slope * x) ** 2)
    is_significant = x @ x * (len(x) - 1) > SLOPE_T_SQUARED * residual_squares  # the t statistic of a slope of 1
    return bool(abs(slope - 1) < SLOPE_TOLERANCE and is_significant)


def flickers(u: Frames) -> bool:
    """Whether the frames' mean brightness jitters, and the pattern's amplitude with it.

    The jitter is the second difference in time of ln brightness. It must far exceed that of the contrast between the
    frame's two halves, which the field's own long waves would move as much.
    """
    u = _flat(u, u.ndim - 2)
    level = np.nanmean(u, -1)
    halves = np.log([np.nanmean(half, -1) for half in np.array_split(u, 2, -1)])
    jitter = np.diff(np.log(level), 2)
    wave_jitter = np.diff(halves[0] - halves[1], 2) / 2
    if not np.nanmean(jitter**2) > max(FLICKER_VARIANCE_RATIO * np.nanmean(wave_jitter**2), LEAST_JITTER):
        return False

    # The amplitudes of two successive patterns are measured along the frames on either side, whose noise is their own.
    pattern = u - level[..., None]
    reference = pattern[:, :-3] + pattern[:, 3:]
    earlier = np.nansum(pattern[:, 1:-2] * reference, -1)
    later = np.nansum(pattern[:, 2:-1] * reference, -1)
    growth = np.log(later / earlier)
    return _follows(np.diff(growth), jitter[:, 1:-1])


def fades(u: Ends) -> bool:
    """Whether the last frames are the first at a lower gain: in their level, their pattern and their changes alike."""
    u = _flat(u, u.ndim - 3)
    level = np.nanmean(u, -1, keepdims=True)
    pattern = u - level
    squares = [np.nanmean(a**2, (1, 2, 3)) for a in (level, pattern, np.diff(pattern, axis=2))]
    level_fall, *other_falls = -np.diff(np.log(squares))[:, 0] / 2  # of ln amplitude, from the start to the end
    if not level_fall > LEAST_GAIN_CHANGE:
        return False
    return all(abs(fall / level_fall - 1) < SLOPE_TOLERANCE for fall in other_falls)


def _smoothed(a: Float[np.ndarray, "*space"], periodic: tuple[bool, ...]) -> Float[np.ndarray, "*space"]:
    """`a` under a Gaussian blur whose sd is half a region. Gaps, and what lies beyond an edge, have no weight."""
    from scipy.ndimage import gaussian_filter

    known = np.isfinite(a)
    sds = [n / _REGIONS / 2 for n in a.shape]
    ends = ["wrap" if wraps else "constant" for wraps in periodic]
    total = gaussian_filter(np.where(known, a, 0.0), sds, mode=ends)
    weight = gaussian_filter(known.astype(float), sds, mode=ends)
    return total / weight


def lighting(u: Ends, periodic: tuple[bool, ...]) -> Float[np.ndarray, "*space"]:
    """The flat field: the smooth part of the mean picture, scaled to a mean of 1.

    What the blur took from the picture is blurred and put back (Tukey's twicing).
    """
    picture = np.nanmean(u, axis=(0, 1, 2), dtype=float)
    light = _smoothed(picture, periodic)
    light += _smoothed(picture - light, periodic)
    return np.where(light > 0, light / np.nanmean(light), 1)


def is_uneven(u: Ends) -> bool:
    """Whether the illumination is uneven.

    Some regions must be brighter than others, alike at the start and the end, and their changes from frame to frame
    must be larger in proportion.
    """
    if min(u.shape[3:]) < 2 * _REGIONS:
        return False

    def by_region(a: np.ndarray) -> np.ndarray:
        """ln of each region's mean, less the average of those."""
        for axis, n in enumerate(a.shape):
            strips = np.array_split(a, min(_REGIONS, n), axis)
            a = np.stack([np.nanmean(strip, axis) for strip in strips], axis)
        return np.log(a).ravel() - np.nanmean(np.log(a))

    early, late = (by_region(np.nanmean(stretch, (0, 1))) for stretch in u)
    steady = np.nanstd(early + late) / 2
    changing = np.nanstd(late - early) / 2
    if not (steady > LEAST_GAIN_CHANGE > changing and _follows(late, early)):
        return False
    step_variance = np.nanmean(np.diff(u, axis=2) ** 2, (0, 1, 2))
    return _follows(by_region(step_variance) / 2, (early + late) / 2)


def _brightness(data: Ensemble, name: str) -> tuple[Float[np.ndarray, "runs frames"], np.ndarray, np.ndarray]:
    """The brightness of all the frames, in one pass over the data.

    Returns:
        ln of each frame's mean; the times at which some run has a frame; and at those times, the average over the
        runs of that logarithm, less each run's own mean.
    """
    level = np.empty((data.realizations, data.frames))
    for runs, frames, fields in in_turn(data):
        level[runs, frames] = np.nanmean(_flat(fields[name], data.grid.ndim), axis=-1, dtype=float)
    if (level <= 0).any():
        raise ValueError(
            f"Some frames of {name} have no positive mean, so it has no brightness to correct. Mask dark frames, or "
            "pass assume=Assumptions(flicker=False, bleaching=False)."
        )
    logs = np.log(level)
    common = np.nanmean(logs - np.nanmean(logs, 1, keepdims=True), 0)
    return logs, data.times[np.isfinite(common)], common[np.isfinite(common)]


def fading(data: Ensemble, name: str) -> Float[np.ndarray, "1 frames"]:
    """The gain of each frame under bleaching, 1 at the first. Its logarithm is a parabola fitted to the brightness."""
    _, times, common = _brightness(data, name)
    trend = np.polynomial.Polynomial.fit(times, common, 2)(data.times)
    return np.exp(trend - trend[0])[None]


def flicker(data: Ensemble, name: str) -> Float[np.ndarray, "runs frames"]:
    """The gain of each frame: its brightness over a polynomial in time of low degree."""
    logs, times, common = _brightness(data, name)
    degree = min(len(times) // _FRAMES_PER_DEGREE + 1, _HIGHEST_DEGREE)
    trend = np.polynomial.Chebyshev.fit(times, common, degree)
    jitter = logs - trend(data.times)
    return np.exp(np.nan_to_num(jitter - np.nanmean(jitter, 1, keepdims=True)))
