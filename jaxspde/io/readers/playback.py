"""The times of a film's frames, from the stamps by which it is played."""

import numpy as np
from jaxtyping import Float

from ..catalog import Catalog
from .stacks import time_variable

Seconds = Float[np.ndarray, " frames"]


def add_playback_times(catalog: Catalog, seconds: Seconds) -> None:
    """Give the catalog these times, and the frames' numbers too if some frames are absent."""
    catalog.variables["time"] = time_variable(seconds, "s")
    catalog.notes.append("A film's own times are those of playback. For time-lapse or slow motion, pass dt=.")
    steps = np.diff(seconds)
    if len(steps) < 2 or not steps.min() > 0:
        return
    # A GIF shows a repeated frame for longer, and a video leaves out one that was dropped.
    multiples = steps / np.median(steps)
    are_whole = np.abs(multiples - np.rint(multiples)).max() < 0.1
    if are_whole and multiples.min() > 0.5 and multiples.max() > 1.5:
        catalog.ticks = np.append(0, np.cumsum(np.rint(multiples)))
        absent = catalog.ticks[-1] + 1 - len(seconds)
        catalog.notes.append(f"By the film's times, {absent:,.0f} frames are absent; time skips them.")


def unrounded(seconds: Seconds, resolution: float, rate: float | None) -> Seconds:
    """The times that were rounded to stamps of this `resolution`: at the stated `rate`, or else at an even one.

    Stamps in milliseconds put the frames of a fast film 1 or 2 ms apart, as if some had been dropped. If no
    steady rate explains the stamps, they are returned as they are.

    >>> unrounded(np.array([0, 1, 3, 4, 5]) / 1000, 0.001, 750) * 750
    array([0., 1., 2., 3., 4.])
    """
    if len(seconds) < 3:
        return seconds
    counts = np.arange(len(seconds))
    candidates = [counts / rate, np.rint(seconds * rate) / rate] if rate else []
    candidates.append(counts * np.polyfit(counts, seconds, 1)[0])
    for times in candidates:
        # Errors of rounding span less than one stamp, where a dropped frame shifts the rest by at least one.
        if np.ptp(seconds - times) < 0.9999 * resolution and np.all(np.diff(times) > 0):
            return times
    return seconds
