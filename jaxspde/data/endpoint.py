"""Noticing a periodic axis whose last node repeats its first, as np.linspace(0, L, n) gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import lazy
from .fields import is_traced

# The ends count as equal when they differ by less than this share of the step to their neighbours.
_EQUAL = 1e-3
# Steps below this share of the field's range are the tail of a pulse, where any two nodes look alike.
_FLAT = 1e-5


def repeated_axes(
    fields: Sequence[Any], periodic: tuple[bool, ...], endpoint: bool | Sequence[bool] | None, notes: list[str]
) -> list[int]:
    """The space axes whose last node is to be dropped: those that `endpoint` names, or else those that show it."""
    if endpoint is not None:
        axes = _chosen_axes(endpoint, periodic)
    elif any(periodic) and not is_traced(list(fields)):
        frames = [np.asarray(lazy.sample(field), np.float64) for field in fields]
        axes = [axis for axis in np.flatnonzero(periodic).tolist() if _repeats(frames, axis)]
    else:
        axes = []
    for axis in axes:
        undo = " Pass endpoint=False to keep it." if endpoint is None else ""
        notes.append(f"The last node of the periodic axis {'xyz'[axis]} repeats the first, and was dropped.{undo}")
    return axes


def _chosen_axes(endpoint: bool | Sequence[bool], periodic: tuple[bool, ...]) -> list[int]:
    """The periodic axes for which the user's `endpoint` is true."""
    flags = np.asarray(endpoint)
    if flags.dtype != bool or flags.shape not in ((), (len(periodic),)):
        raise ValueError(f"endpoint= must be True, False or one of them for each space axis, not {endpoint!r}.")
    # One flag for all axes needs only some axis to be periodic.
    can_repeat = np.array(periodic) if flags.ndim else np.any(periodic)
    if np.any(flags & ~can_repeat):
        raise ValueError('Only a periodic axis can repeat its end point. Pass boundary="periodic", or drop endpoint=.')
    return np.flatnonzero(flags & np.array(periodic)).tolist()


def _repeats(frames: list[np.ndarray], axis: int) -> bool:
    """Whether one field shows a repeated node and none speaks against it."""
    verdicts = []
    for of_field in frames:
        nodes_first = np.moveaxis(of_field, axis + 1, 0)
        verdicts.append(_verdict(nodes_first.reshape(len(nodes_first), -1)))
    return True in verdicts and False not in verdicts


def _verdict(lines: np.ndarray) -> bool | None:
    """Whether the last node of these lines [node, line] repeats the first, or None if they cannot tell."""
    if len(lines) < 6:
        return None
    seam = lines[[-3, -2, -1, 0, 1, 2]]
    seam = seam[:, np.isfinite(seam).all(axis=0)]
    if not seam.size:
        return None
    left2, left1, last, first, right1, right2 = seam
    finite = lines[np.isfinite(lines)]
    rounding = 4 * np.finfo(np.float32).eps * np.abs(finite).max()
    flat = max(_FLAT * np.ptp(finite), rounding)
    step = min(_rms(last - left1), _rms(right1 - first))
    mismatch = _rms(last - first)
    if mismatch > max(_EQUAL * step, flat / 10):
        return False
    if step <= flat or mismatch > 0.1 * step:
        return None
    # Ends that take the same varied values while their neighbours differ are no accident.
    if np.unique(first).size >= 4 and _rms(left1 - right1) > 0.1 * step:
        return True
    # A mirror-symmetric field on cell centres has equal ends too; only a true repeat makes a kink at the seam.
    # Compare the fourth differences across the seam, with the last node kept and with it dropped.
    kept = _rms(np.diff(seam, 4, axis=0))
    dropped = _rms(left2 - 4 * left1 + 6 * first - 4 * right1 + right2)
    return True if 3 * dropped < kept else None


def _rms(values: np.ndarray) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(values**2)))
