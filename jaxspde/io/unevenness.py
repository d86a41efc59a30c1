"""Why a coordinate's steps differ: absent nodes, rounding, damage, or nodes that are uneven in truth."""

import numpy as np
from jaxtyping import Int

from .spacing import JITTER, Vector, last_digits, unround

_FEW = 0.2  # of the nodes or steps
_FAR = 10  # times the widest other step
_MOST_BY_HAND = 16  # sensors that may stand in any pattern; so few say too little of what is regular


def with_gaps(values: Vector) -> tuple[Vector, Int[np.ndarray, " n"]] | None:
    """The even grid of which the increasing `values` lack a few inner nodes, and where they lie on it; or None.

    >>> with_gaps(np.array([0.0, 2, 4, 8, 10, 12]))[1]
    array([0, 1, 2, 4, 5, 6])
    """
    steps = np.diff(values)
    usual_step = steps[steps < 1.5 * np.median(steps)].mean()
    multiples = np.rint(steps / usual_step)
    # A long first or last step is as likely a wrong number.
    if multiples.min() < 1 or multiples[[0, -1]].max() > 1:
        return None
    absent_share = 1 - len(steps) / multiples.sum()
    if not 0 < absent_share <= _FEW:
        return None
    at = np.append(0, np.cumsum(multiples)).astype(int)
    exact = unround(values, allow_gaps=True)
    if exact is not None:
        values = exact
    line, step = np.linspace(values[0], values[-1], at[-1] + 1, retstep=True)
    return (line, at) if np.abs(line[at] - values).max() <= JITTER * step else None


def misplaced(values: Vector, order: slice | np.ndarray) -> str | None:
    """A phrase that says where the stored coordinate is out of order, if only a few values are; otherwise None.

    `values` increase, and `order` picks them from the stored axis. A few misplaced values suggest a wrong number. Many
    are no fault, since sensors may be listed in any order.
    """
    if isinstance(order, slice):
        return None
    stored = values[np.argsort(order)]
    falls = np.flatnonzero(np.diff(stored) < 0)
    rises = np.flatnonzero(np.diff(stored) > 0)
    turns = min(falls, rises, key=len)
    if not 0 < len(turns) <= max(1, _FEW**2 * len(values)):
        return None
    return f"it is in order except where {stored[turns[0] + 1]:g} follows {stored[turns[0]]:g}"


def flaw(values: Vector) -> str | None:
    """Why the increasing `values` are no stretched grid or row of sensors, or None if they may be."""
    steps = np.diff(values)
    digit = last_digits(values).min()
    widest = steps.argmax()
    if widest in (0, len(steps) - 1) and steps[widest] > _FAR * np.delete(steps, widest).max():
        return f"its value {values[-1 if widest else 0]:g} lies far from the rest"
    if len(values) <= _MOST_BY_HAND:
        return None

    counts = np.arange(len(values))
    offsets = values - values[0]
    line = np.polyval(np.polyfit(counts, offsets, 1), counts)
    if np.abs(line - offsets).max() <= 0.6 * digit:
        return f"that may be only its rounding to multiples of {digit:g}"

    usual = np.median(steps)
    deviation = np.abs(steps - usual)
    rounding = digit if digit < usual / 2 else 0.0
    odd = deviation > 2 * JITTER * usual + rounding
    # A wrong number spoils one or two steps, where stretching changes many in a row, or each by a little more.
    are_few = 0 < odd.sum() <= min(max(2, _FEW * len(steps)), len(steps) / 2)
    has_three_in_a_row = (odd[:-2] & odd[1:-1] & odd[2:]).any()
    stand_out = are_few and not has_three_in_a_row and deviation[odd].min() > 2 * deviation[~odd].max()
    # Nodes on the walls lie half a step from the centres of the outermost cells.
    are_walls = not odd[1:-1].any() and np.allclose(steps[[0, -1]], usual / 2, rtol=2 * JITTER)
    if stand_out and not are_walls:
        return f"it is even except between {values[odd.argmax()]:g} and {values[odd.argmax() + 1]:g}"
    return None
