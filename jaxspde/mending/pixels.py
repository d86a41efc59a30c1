"""Values that the sensor got wrong: hot, stuck, saturated and rounded pixels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import erfcx, ndtri

from .constants import BEYOND_CHANCE, FAR_OUT, NOTICEABLE
from .views import Frames

MARGIN = 2
_SWEEPS = 40


def _moved(u: Frames, at: tuple[np.ndarray, ...], axis: int, by: int, beyond: float | None = None) -> np.ndarray:
    """The values `by` further along an axis. Past its ends they are `beyond`, or else the mirror image."""
    last, place = u.shape[axis] - 1, at[axis] + by
    values = u[*at[:axis], (last - abs(last - abs(place))).clip(0), *at[axis + 1 :]]
    return values if beyond is None else np.where((place < 0) | (place > last), beyond, values)


def step_size(u: Frames) -> float:
    """The sd of a change from frame to frame where the field is lively. Outliers have no say in it."""
    steps = abs(np.diff(u, axis=1)).reshape(-1, u[0, 0].size)
    moving = steps[steps > 0]
    if not len(moving):
        return np.inf
    overall = np.quantile(moving[:: 1 + len(moving) // 2**16], 0.95) / ndtri(0.975)
    by_node = np.median(np.nan_to_num(steps[:: 1 + len(steps) // 2**7, :: 1 + steps.shape[1] // 2**10]), 0) / ndtri(
        0.75
    )
    return float(max(overall, np.quantile(by_node, 0.99)))


def spikes(u: Frames, step: float) -> Bool[np.ndarray, "runs frames *space"]:
    """Values far outside the range of their neighbours in space and time, a few of which may be spikes too."""
    found = np.zeros(u.shape, bool)
    for by in range(1, MARGIN + 1):
        jumps = abs(u[:, by:] - u[:, :-by]) > FAR_OUT * step
        found[:, by:] |= jumps
        found[:, :-by] |= jumps
    at, spare = np.nonzero(found), u.ndim - 2
    moves = [(axis, by) for axis in range(1, u.ndim) for by in range(-MARGIN, MARGIN + 1) if by]
    near = np.sort([_moved(u, at, *move, np.nan) for move in moves], 0)
    low, high = near[spare], near[(np.isfinite(near).sum(0) - 1 - spare).clip(spare), np.arange(near.shape[1])]
    found[at] = np.maximum(u[at] - high, low - u[at]) > FAR_OUT * np.maximum(step, high - low)
    return found


def stuck(u: Frames) -> Bool[np.ndarray, "*space"]:
    """Nodes inside the frame that never change, though most of their neighbours often do. Walls may stand still."""
    changes = (abs(np.diff(u, axis=1)) > 0).sum((0, 1))
    found = (changes == 0) & np.isfinite(u).any((0, 1)) & np.pad(np.ones([n - 2 for n in changes.shape], bool), 1)
    busy = [np.roll(changes, by, axis) >= BEYOND_CHANCE for axis in range(changes.ndim) for by in (-1, 1)]
    return found & (np.mean(busy, 0) > 0.5)


def is_clipped(u: Frames) -> bool:
    """Whether values pile up at the largest, which nodes reach and leave again. A plateau of the field stays."""
    top = u == np.nanmax(u)
    if top.sum() < BEYOND_CHANCE:
        return False
    levels, counts = np.unique(u[np.isfinite(u)], return_counts=True)
    below = u < levels[-1]
    visits = (np.logical_or.accumulate(below[:, :-1] & top[:, 1:], 1) & below[:, 1:]).any(1).sum()
    return bool(min(len(levels), visits) >= BEYOND_CHANCE and counts[-1] > 2 * counts[-4:-1].max())


def _around(u: Frames, at: tuple[np.ndarray, ...]) -> Float[np.ndarray, "features points"]:
    """1, and the sums of the two nodes at distances 1 and 2 along each axis."""
    pairs = ((axis, by) for axis in range(2, u.ndim) for by in (1, 2))
    sums = [_moved(u, at, axis, by) + _moved(u, at, axis, -by) for axis, by in pairs]
    return np.stack([np.ones(len(at[0])), *sums])


class Ceiling(NamedTuple):
    """The level at which a sensor saturates, and how a value under it follows from its neighbours in the frame."""

    level: float
    weights: Float[np.ndarray, " features"]
    sd: float

    @classmethod
    def of(cls, u: Frames) -> "Ceiling":
        level = float(np.nanmax(u))
        free = np.where(u < level, u - level, np.nan)
        at = np.unravel_index(np.arange(0, u.size, 1 + 2 * (u.size // 2**17)), u.shape)
        rows = np.vstack([_around(free, at), free[at]])
        rows = rows[:, np.isfinite(rows).all(0)]
        weights = np.linalg.lstsq(rows[:-1].T, rows[-1])[0]
        return cls(level, weights, float(np.std(rows[-1] - weights @ rows[:-1])) if rows.size else 0.0)

    def lifted(self, u: Frames) -> Frames:
        """Each saturated value becomes its mean given its neighbours and that it is over the level (a Tobit model).

        To leave such values out would keep only the steps that happen to lead downwards.
        """
        at, excess = np.nonzero(u >= self.level), u - self.level
        for _ in range(_SWEEPS * bool(self.sd and len(at[0]))):
            mean = np.nan_to_num(self.weights @ _around(excess, at))
            mean += self.sd * np.sqrt(2 / np.pi) / erfcx(-mean / (self.sd * np.sqrt(2)))
            excess[at] = (excess[at] + mean) / 2
        u = u.copy()
        u[at] = self.level + excess[at]
        return u


class Quantum(NamedTuple):
    """The step between the levels that a sensor can give, or 0; and the variance that rounding adds to an increment.

    Where values change in most frames, the rounding error is drawn afresh, like other sensor noise. Where they mostly
    stay, it is `lasting`, and each change of level looks like a kick. It `matters` if it would bias lag 0.
    """

    size: float = 0.0
    lasting: float = 0.0
    matters: bool = False

    @classmethod
    def of(cls, u: Frames) -> "Quantum":
        some = u.ravel()[:: 1 + 2 * (u.size // 2**16)]
        levels = np.unique(some[np.isfinite(some)])
        if not 2 < len(levels) < some.size / BEYOND_CHANCE:
            return cls()
        gaps = np.diff(levels)
        size = float(np.quantile(gaps, 0.25, method="lower"))
        if np.median(abs(gaps / size - (gaps / size).round())) > 1 / BEYOND_CHANCE:
            return cls()
        steps = np.diff(u, axis=1)
        moving = float(np.mean(steps[np.isfinite(steps)] != 0))
        return cls(size, size**2 * moving * (moving < 0.5), bool(size**2 / 6 > NOTICEABLE * np.nanmean(steps**2)))
