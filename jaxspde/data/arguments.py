"""Checks of what an `Ensemble` is told besides its fields: inputs, times, spacings and units."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .dates import Clock, elapsed, is_temporal
from .fields import is_traced


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """One name or several, as a tuple."""
    return (names,) if isinstance(names, str) else tuple(names)


def even_times(dt: Any, frames: int) -> Any:
    """The times 0, dt, 2 dt, … of this many frames. `dt` may be a number, a duration or a traced scalar."""
    if dt is None:
        raise ValueError("The time step is missing. Pass dt= (1 to count in frames), or times= if steps are uneven.")
    if np.ndim(dt):
        raise ValueError(f"dt= must be one number, not shape {np.shape(dt)}. Pass the time of each frame as times=.")
    if is_traced(dt):
        return jnp.arange(frames, dtype=jnp.result_type(dt, float)) * dt
    if not is_temporal(np.asarray(dt)):
        if np.asarray(dt).dtype.kind not in "fiu":
            raise TypeError(f"dt= must be a number, not {dt!r}.")
        dt = float(dt)
        if not 0 < dt < np.inf:
            raise ValueError(f"dt must be positive and finite, not {dt:g}. It is the time from one frame to the next.")
    return np.arange(frames) * dt


def checked_times(times: Any, frames: int) -> tuple[Any, Clock | None]:
    """The times as increasing float64, and their `Clock` if they were dates or durations.

    Traced times are checked only for their shape.
    """
    times = jnp.asarray(times) if is_traced(times) else np.asarray(times)
    if times.shape != (frames,):
        raise ValueError(
            f"times= has shape {times.shape}, but the data [realization, time, *space] has {frames} frames. "
            "Give one time for each frame, and check the order of the axes."
        )
    if is_traced(times):
        return times, None
    clock = None
    if is_temporal(times):
        times, clock = elapsed(times)
    if times.dtype.kind not in "fiu":
        raise TypeError(f"times= must be numbers, dates or durations, not {times.dtype}.")
    times = times.astype(np.float64)
    good = np.isfinite(times) & np.append(True, times[1:] > times[:-1])
    if not good.all():
        frame = int(np.argmin(good))
        after = f", after {times[frame - 1]:g}" if frame else ""
        raise ValueError(
            f"Times must be finite and increase, but frame {frame} is at {times[frame]:g}{after}. "
            "Sort the frames and drop any that repeat."
        )
    return times, clock


def check_spacing(dx: Any, space: tuple[int, ...]) -> None:
    """Refuse a `dx` that is missing, or that has more values than the data has space axes."""
    if dx is None:
        raise ValueError("The distance between nodes is missing. Pass dx= (1 to count in nodes or pixels).")
    count = len(dx) if isinstance(dx, list | tuple) else np.size(dx)
    if count > 3:
        raise ValueError(
            f"dx= takes one spacing for each axis, not {count} values. Pass x[1] - x[0] if the nodes are even; "
            "for uneven spacing, use Ensemble.from_points(values, positions, dt=...)."
        )
    if count > len(space):
        raise ValueError(
            f"dx= has {count} values, but the data [realization, time, *space] has space shape {space}. "
            "For a single run [time, *space], pass u[None]."
        )


def checked_units(units: Mapping[str, str] | None, known: list[str]) -> dict[str, str]:
    """The units as a dict of text, all of whose keys must be among the `known` axes and fields."""
    units = {} if units is None else units
    if not isinstance(units, Mapping) or not all(isinstance(unit, str) for unit in units.values()):
        raise TypeError(f'units= must be a dict of text, such as {{"t": "s", "x": "mm"}}, not {units!r}.')
    if unknown := [key for key in units if key not in known]:
        raise ValueError(f"units= names {unknown}, but the axes and fields are {known}.")
    return dict(units)
