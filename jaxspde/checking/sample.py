"""The part of a recording that is judged, with its gaps filled, on a periodic grid.

An axis that is not periodic gets a margin that joins its two ends. Nothing is known beyond such an edge, so simulations
follow the data on it, and a taper keeps it out of the statistics.
"""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from ..data import Ensemble
from ..moments.rules import pauses
from ..simulation import SPDE, Camera
from ..simulation.memory import sources_of
from ..space import Grid, continued
from ..statespace.gaps import filled, nearest_known
from ..statespace.records import joined, window_of
from ..terms import Between, past_values

_MOST_VALUES = 2**19
_LEAST_FRAMES = 64
_LEAST_MARGIN = 8
_LEAST_SETTLED = 8  # steps

Fields = dict[str, Float[np.ndarray, "runs frames *space"]]


class Sample(eqx.Module):
    """The judged part of a recording, with its gaps filled, on a periodic grid.

    Attributes:
        fields: Fields and inputs, with no value missing.
        known: By field, which values were recorded.
        sources: By field, the flat index of the value that stands in for each one; None if there are no gaps.
        times: The time of each frame.
        running: Which steps are no pause. Simulations start afresh after one.
        settled: Which of those are judged: those that start from a known state.
        taper: 1 in the middle, and 0 on and beyond an edge.
        grid: Periodic, with the margins after the last nodes.
        shape: The nodes that are not margin.
    """

    fields: Fields
    known: dict[str, Bool[np.ndarray, "runs frames *space"]]
    sources: dict[str, Int[np.ndarray, "runs frames *space"] | None]
    times: Float[np.ndarray, " frames"]
    running: Bool[np.ndarray, " steps"]
    settled: Bool[np.ndarray, " steps"]
    taper: Float[np.ndarray, "*space"]
    grid: Grid
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def dt(self) -> float:
        """The median step between frames."""
        return float(np.median(np.diff(self.times)))

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of space, counted from the end."""
        return tuple(range(-self.grid.ndim, 0))

    @property
    def has_margin(self) -> bool:
        """Whether some axis of the recording is not periodic, and so was given a margin."""
        return self.shape != self.grid.shape

    def by_step(self, values: Any) -> Any:
        """One number for each step or frame, shaped to broadcast over a field."""
        return values.reshape(-1, *[1] * self.grid.ndim)

    def window(self, name: str) -> Float[np.ndarray, "runs frames *space"]:
        """The weight of each value of a field: the taper, and zero in gaps."""
        return self.taper * self.known[name]

    def step_window(self, name: str) -> Float[np.ndarray, "runs steps *space"]:
        """The weight of each increment: the taper where both ends were recorded and the step is settled, or else 0."""
        return self.window(name)[:, :-1] * self.known[name][:, 1:] * self.by_step(self.settled)


def judged_part(data: Ensemble, whole: bool = False) -> Ensemble:
    """The part of a recording that a check judges.

    That is whole runs if they fit in `_MOST_VALUES`; or else the first frames of one run, cropped to their middle if
    need be.

    It depends on the data alone, so that rival models are scored on the same values. Frames are kept `whole`
    for a nonlocal term, which needs all of each.
    """
    frames = min(data.frames, max(_LEAST_FRAMES, _MOST_VALUES // data.grid.size))
    shape = list(data.grid.shape)
    while not whole and math.prod(shape) * frames > _MOST_VALUES:
        longest = np.argmax(shape)
        shape[longest] = shape[longest] * 15 // 16
    runs_that_fit = _MOST_VALUES // (frames * math.prod(shape))
    runs = min(data.realizations, max(runs_that_fit, 1))
    stride = data.realizations // runs
    middle = [slice((n - kept) // 2, (n + kept) // 2) for n, kept in zip(data.grid.shape, shape, strict=True)]
    return Camera(window=middle).view(data[: runs * stride : stride, :frames])


def whole_sample(part: Ensemble, model: SPDE) -> Sample:
    """The `Sample` of what this model reads over all of a recording, which must be small enough to read at once.

    The margins of an incompressible velocity have no divergence. Steps are settled once the longest delay has passed.
    """
    from scipy.fft import next_fast_len

    shape = part.grid.shape
    names = (*model.fields, *model.inputs, *sources_of(model).values())
    margins = [
        0 if wraps else next_fast_len(n + _LEAST_MARGIN, real=True) - n
        for n, wraps in zip(shape, part.grid.periodic, strict=True)
    ]
    padded_shape = [n + margin for n, margin in zip(shape, margins, strict=True)]
    padding = [(0, margin) for margin in margins]
    grid = Grid(padded_shape, dx=part.grid.dx, origin=part.grid.origin)
    taper = window_of(shape, margins)
    fields, known, sources = {}, {}, {}
    for name, u in part.read().items():
        if name not in names:
            continue
        known[name] = np.pad(np.isfinite(u), [(0, 0), (0, 0), *padding])
        has_increment = known[name][:, 1:] & known[name][:, :-1] & (taper > 0)
        if not has_increment.any():
            raise ValueError(
                f"No value of {name} is recorded in two frames in a row, away from the edges, in the "
                f"{part.realizations} runs and {part.frames} frames that are read. "
                "Use a part with fewer gaps, as in data[runs, frames]."
            )
        fields[name] = joined(filled(u.astype(float)), margins)
        own = np.arange(known[name].size).reshape(known[name].shape)
        sources[name] = None if np.isfinite(u).all() else np.where(taper > 0, nearest_known(known[name]), own)
    if model.incompressible and any(margins):
        outside = np.pad(np.zeros(shape, bool), padding, constant_values=True)
        velocity = continued(np.stack([fields[name] for name in model.incompressible]), outside, grid.dx)
        fields |= dict(zip(model.incompressible, np.asarray(velocity), strict=True))
    fields |= past_values(model._pasts, fields, part.times)
    running = ~pauses(np.diff(part.times))
    settled = running & Between.of(part.times, part.times[:-1] - model._longest_delay).inside
    if model._pasts and settled.sum() < _LEAST_SETTLED:
        raise ValueError(
            f"The delay of {model._longest_delay:g} leaves too little of the {part.frames} frames that are read to "
            "judge. Use a longer recording, or fewer nodes."
        )
    return Sample(fields, known, sources, part.times, running, settled, taper, grid, shape)
