"""Recovering even steps from coordinates that were rounded when they were saved."""

import numpy as np
from jaxtyping import Float, Int

Vector = Float[np.ndarray, " n"]

JITTER = 0.01  # nodes this close to an even grid, as a share of its step, are taken to lie on it
_EXACT = 1e-9  # of a step
_SAME = 1e-4  # of the widest step
_MOST_DIGITS = 10


def is_even(values: Vector, tolerance: float = _EXACT) -> bool:
    """Whether increasing `values` lie on a line, to `tolerance` of a step or to float64 rounding."""
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    if len(values) < 3:
        return True
    rounding = 4 * np.spacing(np.abs(values).max())
    return np.abs(values - line).max() <= tolerance * step + rounding


def is_regular(values: Vector) -> bool:
    """Whether sorted `values` are an even grid, give or take jitter and rounding."""
    return bool(np.all(np.diff(values) > 0)) and (is_even(values, JITTER) or unround(values) is not None)


def levels(values: Vector) -> tuple[Vector, Int[np.ndarray, " n"]]:
    """The distinct values in order, and which of them each value is. A mesh's rounding errors make no new ones.

    >>> levels(np.array([0.3, 0.1, 0.1 + 0.2]))
    (array([0.1, 0.3]), array([1, 0, 1]))
    """
    distinct, codes = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    is_new = np.append(True, gaps > _SAME * np.max(gaps, initial=0))
    level_of_distinct = np.cumsum(is_new) - 1
    return distinct[is_new], level_of_distinct[codes]


def unround(values: Vector, allow_gaps: bool = False) -> Vector | None:
    """The evenly spaced numbers that round to the increasing `values`, or None if there are none.

    With `allow_gaps`, a few of them may be absent, as when a camera drops frames.

    >>> unround(np.array([0, 0.033, 0.067, 0.1, 0.133, 0.167, 0.2])) * 30
    array([0., 1., 2., 3., 4., 5., 6.])
    >>> unround(np.array([0.0, 1.0, 2.0, 4.0, 8.0])) is None
    True
    """
    if is_even(values):
        return values
    steps = np.diff(values)
    quantum = last_digits(values)
    step = steps[steps < 1.6 * np.median(steps)].mean()
    # Rounding as coarse as the step cannot be told from unevenness, least of all on a few values.
    coarsest_share = 0.45 if len(values) >= 10 else 0.1
    if np.median(quantum) > step * coarsest_share:
        return None
    fitted = _fit(values, np.arange(len(values)), quantum)
    multiples = np.rint(steps / step)
    if fitted is None and allow_gaps and multiples.min() == 1 and np.mean(multiples > 1) <= 0.2:
        return _fit(values, np.append(0, np.cumsum(multiples)), quantum)
    return fitted


def _fit(values: Vector, counts: Vector, quantum: Vector) -> Vector | None:
    """The line `start + step * counts` that matches `values` to within their rounding, or None.

    `quantum` is the size of each value's last digit.
    """
    offsets = values - values[0]
    weights = 1 / np.maximum(quantum, 1e-3 * quantum.max())
    step, start = np.polyfit(counts, offsets, 1, w=weights)
    # Instruments run at round steps or round rates, so one of those is preferred if it explains every value.
    for digits in range(_MOST_DIGITS):
        round_step = float(f"{step:.{digits}e}")
        round_rate = float(f"{1 / step:.{digits}e}")
        for guess in (round_step, 1 / round_rate):
            if np.all(np.abs(offsets - guess * counts) <= 0.501 * quantum):
                return values[0] + guess * counts
    # Half a quantum for the rounding, and as much again for the error of the fitted line.
    close = np.all(np.abs(offsets - start - step * counts) <= 0.5 * (quantum + np.median(quantum)))
    return values[0] + start + step * counts if close else None


def last_digits(values: Vector) -> Vector:
    """The size of each value's last digit, such as 0.001 for 0.033.

    It is the coarsest that fits if all the values were kept to fixed decimals, to fixed figures or in float32.
    """
    size = np.abs(values)
    nonzero_size = np.where(size > 0, size, size[size > 0].min())
    decade = 10 ** np.floor(np.log10(nonzero_size))
    if np.array_equal(values.astype(np.float32), values):
        quantum = np.full_like(size, 2 * np.spacing(np.float32(size.max())))
    else:
        quantum = np.full_like(size, 8 * np.spacing(size.max()))
    # Fixed decimals are counted from the largest value's first digit, and fixed figures from each value's own.
    for unit in (np.full_like(size, decade.max()), decade):
        for digits in range(_MOST_DIGITS):
            scaled = values / unit * 10**digits
            if np.abs(scaled - np.rint(scaled)).max() < 1e-4:
                quantum = np.maximum(quantum, unit / 10**digits)
                break
    return quantum
