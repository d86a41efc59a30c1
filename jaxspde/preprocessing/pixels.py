"""Values that the sensor got wrong: hot, stuck, saturated and rounded pixels."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import erfcx, ndtri

from .constants import LEAST_EVENTS, LEVEL_TOLERANCE, ROUNDING_SHARE, SPIKE_SIZE, VALUES_PER_LEVEL
from .views import Frames

MARGIN = 2  # how many frames and nodes to each side are a value's neighbours
_SWEEPS = 40  # of the iteration that estimates saturated values


def _moved(u: Frames, at: tuple[np.ndarray, ...], axis: int, by: int, beyond: float | None = None) -> np.ndarray:
    """The values `by` places along an axis from the indices `at`. Past its ends they are `beyond`, or mirrored."""
    last = u.shape[axis] - 1
    place = at[axis] + by
    reflected = (last - abs(last - abs(place))).clip(0)
    values = u[*at[:axis], reflected, *at[axis + 1 :]]
    return values if beyond is None else np.where((place < 0) | (place > last), beyond, values)


def step_size(u: Frames) -> float:
    """A robust sd of the change from frame to frame, where the field is most active. Infinite if nothing changes.

    It is the larger of two estimates from normal quantiles: one from the 95th percentile of all nonzero changes, and
    one from the median change at a node, for the 99th percentile of the nodes. Both use a subsample.
    """
    steps = abs(np.diff(u, axis=1)).reshape(-1, u[0, 0].size)
    moving = steps[steps > 0]
    if not len(moving):
        return np.inf
    overall = np.quantile(moving[:: 1 + len(moving) // 2**16], 0.95) / ndtri(0.975)
    some_steps = steps[:: 1 + len(steps) // 2**7, :: 1 + steps.shape[1] // 2**10]
    by_node = np.median(np.nan_to_num(some_steps), 0) / ndtri(0.75)
    return float(max(overall, np.quantile(by_node, 0.99)))


def spikes(u: Frames, step: float) -> Bool[np.ndarray, "runs frames *space"]:
    """Which values lie far outside the range of their neighbours in space and time. `step` is from `step_size`.

    Only values beside a large jump in time are examined. The range leaves out the highest and the lowest neighbour, one
    of each for each axis of space, since those may be spikes too.
    """
    found = np.zeros(u.shape, bool)
    for by in range(1, MARGIN + 1):
        jumps = abs(u[:, by:] - u[:, :-by]) > SPIKE_SIZE * step
        found[:, by:] |= jumps
        found[:, :-by] |= jumps
    suspects = np.nonzero(found)

    moves = [(axis, by) for axis in range(1, u.ndim) for by in range(-MARGIN, MARGIN + 1) if by]
    neighbours = np.sort([_moved(u, suspects, *move, np.nan) for move in moves], 0)  # gaps come last
    trimmed = u.ndim - 2
    highest_rank = (np.isfinite(neighbours).sum(0) - 1 - trimmed).clip(trimmed)
    low = neighbours[trimmed]
    high = neighbours[highest_rank, np.arange(neighbours.shape[1])]
    distance = np.maximum(u[suspects] - high, low - u[suspects])
    found[suspects] = distance > SPIKE_SIZE * np.maximum(step, high - low)
    return found


def stuck(u: Frames) -> Bool[np.ndarray, "*space"]:
    """Nodes inside the frame that never change, though most of their neighbours often do. Walls may stand still."""
    changes = (abs(np.diff(u, axis=1)) > 0).sum((0, 1))
    has_values = np.isfinite(u).any((0, 1))
    is_inside = np.pad(np.ones([n - 2 for n in changes.shape], bool), 1)
    busy_neighbours = [np.roll(changes, by, axis) >= LEAST_EVENTS for axis in range(changes.ndim) for by in (-1, 1)]
    return (changes == 0) & has_values & is_inside & (np.mean(busy_neighbours, 0) > 0.5)


def is_clipped(u: Frames) -> bool:
    """Whether the sensor saturates: values pile up at the maximum, and nodes reach it and leave it again.

    The second condition spares a plateau of the field itself.
    """
    top = u == np.nanmax(u)
    if top.sum() < LEAST_EVENTS:
        return False
    levels, counts = np.unique(u[np.isfinite(u)], return_counts=True)
    below = u < levels[-1]
    has_arrived = np.logical_or.accumulate(below[:, :-1] & top[:, 1:], 1)
    visitors = (has_arrived & below[:, 1:]).any(1).sum()
    if min(len(levels), visitors) < LEAST_EVENTS:
        return False
    return bool(counts[-1] > 2 * counts[-4:-1].max())  # the top level against the three below it


def _around(u: Frames, at: tuple[np.ndarray, ...]) -> Float[np.ndarray, "features points"]:
    """The regressors for the values `at`: 1, and the sums of the two nodes at distances 1 and 2 along each axis."""
    pairs = ((axis, by) for axis in range(2, u.ndim) for by in (1, 2))
    sums = [_moved(u, at, axis, by) + _moved(u, at, axis, -by) for axis, by in pairs]
    return np.stack([np.ones(len(at[0])), *sums])


class Ceiling(NamedTuple):
    """The level at which a sensor saturates, and a linear prediction of a value from its neighbours in the frame.

    Attributes:
        level: The largest value that the sensor gives.
        weights: Of the regressors of `_around`, for values measured from `level`.
        sd: Of the prediction's error.
    """

    level: float
    weights: Float[np.ndarray, " features"]
    sd: float

    @classmethod
    def of(cls, u: Frames) -> "Ceiling":
        """Fit the prediction by least squares, on a subsample in which no value or neighbour is saturated."""
        level = float(np.nanmax(u))
        unsaturated = np.where(u < level, u - level, np.nan)
        stride = 1 + 2 * (u.size // 2**17)
        at = np.unravel_index(np.arange(0, u.size, stride), u.shape)
        rows = np.vstack([_around(unsaturated, at), unsaturated[at]])
        rows = rows[:, np.isfinite(rows).all(0)]
        regressors, target = rows[:-1], rows[-1]
        weights = np.linalg.lstsq(regressors.T, target)[0]
        sd = float(np.std(target - weights @ regressors)) if rows.size else 0.0
        return cls(level, weights, sd)

    def lifted(self, u: Frames) -> Frames:
        """`u` with each saturated value replaced by its mean given its neighbours and that it is over the level.

        That is a Tobit model: with the prediction m, the mean excess is m + sd φ(m/sd) / Φ(m/sd). Neighbours may be
        saturated too, so it is iterated in half steps. To leave such values out would keep only the steps that happen
        to lead downwards.
        """
        at = np.nonzero(u >= self.level)
        excess = u - self.level
        sweeps = _SWEEPS if self.sd and len(at[0]) else 0
        for _ in range(sweeps):
            mean = np.nan_to_num(self.weights @ _around(excess, at))
            mean += self.sd * np.sqrt(2 / np.pi) / erfcx(-mean / (self.sd * np.sqrt(2)))
            excess[at] = (excess[at] + mean) / 2
        u = u.copy()
        u[at] = self.level + excess[at]
        return u


class Quantum(NamedTuple):
    """The quantisation of a field's values. Its defaults stand for a field that is not rounded.

    Attributes:
        size: The step between the levels that the sensor can give.
        lasting: The variance that rounding adds to an increment where most values keep their level from one frame to
            the next: size² times the share that change. Each change then looks like a kick of process noise. It is 0
            where most change, since the error is then drawn afresh like other sensor noise.
        matters: Whether the variance of two rounding errors, size²/6, is enough of an increment's to bias lag 0.
    """

    size: float = 0.0
    lasting: float = 0.0
    matters: bool = False

    @classmethod
    def of(cls, u: Frames) -> "Quantum":
        """Detect rounding: few distinct values, whose gaps are whole multiples of one step."""
        some = u.ravel()[:: 1 + 2 * (u.size // 2**16)]
        levels = np.unique(some[np.isfinite(some)])
        if not 2 < len(levels) < some.size / VALUES_PER_LEVEL:
            return cls()
        gaps = np.diff(levels)
        size = float(np.quantile(gaps, 0.25, method="lower"))
        multiples = gaps / size
        if np.median(abs(multiples - multiples.round())) > LEVEL_TOLERANCE:
            return cls()
        steps = np.diff(u, axis=1)
        moving = float(np.mean(steps[np.isfinite(steps)] != 0))
        lasting = 0.0 if moving >= 0.5 else size**2 * moving
        matters = bool(size**2 / 6 > ROUNDING_SHARE * np.nanmean(steps**2))
        return cls(size, lasting, matters)
