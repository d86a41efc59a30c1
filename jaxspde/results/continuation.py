"""Whether a result applies to a recording, and what a forecast takes from the recording's last frames."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..data import Ensemble
from ..simulation import SPDE
from ..simulation.history import RecordedHistory
from ..space import AXES, Grid
from ..statespace.gaps import filled
from ..terms import RATE, evaluate, past_values
from .callers import level_of_caller
from .contents import Contents
from .models import fits_of
from .summary import RUN, recorded_fields

# Masks, steady inputs and fixed patterns are read from the last frames: this many, or as many as hold these values.
_RECENT_FRAMES = 256
_RECENT_VALUES = 2**24


def require_match(found: Contents, data: Ensemble, inputs: tuple[str, ...]) -> None:
    """Refuse data that lacks a recorded field or one of the `inputs`, or has another spacing or other units."""
    if not isinstance(data, Ensemble):
        raise TypeError(f"The data must be an Ensemble, not {type(data).__name__}. Wrap it in Ensemble(u, dt=, dx=).")
    if lacking := [name for name in (*recorded_fields(found.equations), *inputs) if name not in data.fields]:
        raise ValueError(
            f"The equations need the field {lacking[0]!r}, and the data has only {', '.join(data.fields)}. "
            "Give it the names that the fitted data had."
        )
    if data.grid.ndim != found.grid.ndim or not np.allclose(data.grid.dx, found.grid.dx, rtol=1e-3, atol=0):
        raise ValueError(
            f"The data's nodes are {data.grid.dx} apart, and the fitted data's {found.grid.dx}. The noise that was "
            "found belongs to that spacing: check dx=, or bring finer data to it with Camera(pixel=...)."
        )
    for name, unit in data.units.items():
        if found.units.get(name, unit) != unit:
            raise ValueError(
                f"The data has {name} in {unit}, and the equations in {found.units[name]}. Convert the data, "
                "since jaxspde converts nothing."
            )


def warn_beyond_profiles(found: Contents, grid: Grid, first: float, last: float) -> None:
    """Warn, once, if a varying coefficient is used more than one step outside the range where it was measured.

    It is to be used on `grid`, from the time `first` to `last`. A periodic axis has no outside.
    """
    wanted = {"t": (first, last)} | {axis: (x[0], x[-1]) for axis, x in zip(AXES, grid.coordinates, strict=False)}
    is_periodic = dict(zip(AXES, found.grid.periodic, strict=False))
    profiles = [pair for fit in fits_of(found.equations) for pair in fit.profiles.items()]
    for term, profile in profiles:
        for axis, positions in zip(profile.varies, profile.positions, strict=True):
            if axis == RUN:
                continue
            low, high = positions[[0, -1]]
            step = np.ptp(positions) / (len(positions) - 1)
            if not is_periodic.get(axis) and not low - step <= wanted[axis][0] <= wanted[axis][1] <= high + step:
                beyond = "keeps its end value" if axis == "t" else "is a guess"
                warnings.warn(
                    f"The coefficient of {term} was measured for {axis} from {low:g} to {high:g}, and is used from "
                    f"{wanted[axis][0]:g} to {wanted[axis][1]:g}. Beyond that range it {beyond}, so stay inside it, "
                    "or discover again on data that covers more.",
                    stacklevel=level_of_caller(),
                )
                return


class Ending(NamedTuple):
    """The end of each run of a recording.

    Attributes:
        start: The last frame of each field, with its gaps filled.
        masked: By field, the nodes that no recent frame shows.
        steady: The inputs that are the same in all recent frames.
        forcing: By field, the steady push that holds a fixed pattern in place, if the result has one.
        frames: How many frames were read.
    """

    start: dict[str, Float[np.ndarray, "runs *space"]]
    masked: dict[str, Bool[np.ndarray, "runs 1 *space"]]
    steady: dict[str, Float[np.ndarray, "runs 1 *space"]]
    forcing: dict[str, Float[np.ndarray, "runs 1 *space"]]
    frames: int


def ending_of(found: Contents, data: Ensemble, grid: Grid, realizations: int) -> Ending:
    """The `Ending` of a recording, with a row for each realization.

    If there are more realizations than the data has runs, they go through its runs again.
    """
    runs = min(realizations, data.realizations)
    rows = np.arange(realizations) % data.realizations
    frames = min(data.frames, _RECENT_FRAMES, max(2, _RECENT_VALUES // (runs * grid.size)))
    recent = data.read(slice(runs), slice(data.frames - frames, None))
    start, masked = {}, {}
    for name in recorded_fields(found.equations):
        known = np.isfinite(recent[name])
        seen = known.reshape(runs, frames, -1).any(2)
        if not seen.any(1).all():
            raise ValueError(
                f"Run {int(seen.any(1).argmin())} has no value of {name} in its last {frames} frames. "
                "Continue from an earlier frame, as in data[:, :frame], or leave that run out."
            )
        early = int((~seen[:, -1]).sum())
        if found.equations[name].time_order == 1 and early:
            warnings.warn(
                f"The last frame of {name} is missing in {early} of {runs} runs. They go on from their own last "
                "frames, but on the clock of the others.",
                stacklevel=level_of_caller(),
            )
        last_seen = frames - 1 - seen[:, ::-1].argmax(1)
        last = recent[name][np.arange(runs), last_seen]
        start[name] = filled(last[:, None])[rows, 0]
        masked[name] = ~known.any(1, keepdims=True)[rows]

    inputs = {name: filled(u) for name, u in recent.items() if name in found.model.inputs}
    steady = {name: u[rows, :1] for name, u in inputs.items() if (u == u[:, :1]).all()}
    forcing = {}
    by_moments = all(equation.estimator == "moments" for equation in found.equations.values())
    if found.assumptions.background and by_moments and frames > 1:
        fields = inputs | {name: filled(recent[name]) for name in found.equations}
        forcing = {name: u[rows] for name, u in _forcing(found, fields, data.times[-frames:], grid).items()}
    return Ending(start, masked, steady, forcing, frames)


def history_of(model: SPDE, data: Ensemble, realizations: int, t0: float) -> dict[str, RecordedHistory]:
    """The last frames of each field that the model reads with a delay, on a clock on which they end at `t0`."""
    if not model._pasts:
        return {}
    ago = data.times[-1] - data.times
    delay = model._longest_delay
    if ago[0] < delay:
        raise ValueError(
            f"The equations look back by {delay:g}, and the recording lasts {ago[0]:g}. Continue a longer one, or give "
            "a bare start, which is taken to have stood still."
        )
    first = int(np.flatnonzero(ago >= delay)[-1])
    recent = data.read(slice(realizations), slice(first, None))
    rows = np.arange(realizations) % data.realizations
    names = {past.field for past in model._pasts}
    return {name: RecordedHistory(t0 - ago[first:], filled(u)[rows]) for name, u in recent.items() if name in names}


def _forcing(found: Contents, fields: Mapping[str, Any], times: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
    """By field, the mean rate of change that the drift f leaves unexplained: (u(T) − u(0) − ∫ f dt) / T.

    At second order in time it is a weighted mean of u_tt − f. The weights fade at both ends, so sensor noise cancels.
    """
    spectral = bool(found.assumptions.spectral) and all(grid.periodic)
    velocities = {name + RATE: np.gradient(fields[name], times, axis=1) for name in found.model._waves}
    fields = {**fields, **velocities}
    fields |= past_values(found.model._pasts, fields, times)
    forcing = {}
    for name, drift in found.model.drift.items():
        with jax.enable_x64(True):
            terms = list(map(found.equations[name].drift._term, drift))
            values = evaluate(terms, fields, grid, times.reshape(-1, *[1] * grid.ndim), spectral)
        u = fields[name]
        rate = sum((c * np.asarray(value) for c, value in zip(drift.values(), values, strict=True)), np.zeros(u.shape))
        if name in found.model._waves:
            unexplained = np.gradient(fields[name + RATE], times, axis=1) - rate
            weights = np.hanning(len(times) + 2)[1:-1] ** 2
            forcing[name] = np.average(unexplained, 1, weights, keepdims=True)
        else:
            unexplained = u[:, -1] - u[:, 0] - np.trapezoid(rate, times, axis=1)
            forcing[name] = unexplained[:, None] / (times[-1] - times[0])
    return forcing
