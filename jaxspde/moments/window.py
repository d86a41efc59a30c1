"""The window in space. An equation holds at each point, so any weight is valid that is zero where it has no value."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..space import taper
from .constants import STENCIL_WIDTH
from .modes import Modes


class Windowed(NamedTuple):
    """Values with no NaN, each run's window, with a mean square of 1, and the frames that count."""

    values: dict[str, Float[np.ndarray, "runs frames *tile"]]
    window: Float[np.ndarray, "runs *tile"]
    seen: Bool[np.ndarray, "runs frames"]
    holes: bool


def _edges(modes: Modes, halo: tuple[int, ...]) -> Float[np.ndarray, "*tile"]:
    """The window that falls to zero towards each open edge, within the `halo` of which no stencil has a value."""
    axes = zip(modes.shape, modes.periodic, halo, strict=True)
    return functools.reduce(np.multiply.outer, (np.ones(n) if wraps else taper(n, lost) for n, wraps, lost in axes))


def _neighbours(a: np.ndarray, modes: Modes) -> np.ndarray:
    """The sum over the nodes that share a face with each."""
    from scipy.ndimage import convolve1d

    axes = zip(range(-len(modes.shape), 0), modes.periodic, strict=True)
    parts = (convolve1d(a, [1, 0, 1], axis, mode="wrap" if wraps else "constant") for axis, wraps in axes)
    return functools.reduce(np.add, parts)


def _bridged(u: np.ndarray, modes: Modes) -> np.ndarray:
    """The field with thin gaps, which have no interior, filled by the mean of their neighbours.

    That amounts to a faint blur plus a sensor error.
    """
    missing = ~np.isfinite(u)
    space = tuple(range(2, u.ndim))
    is_partly_missing = missing.any(space) & ~missing.all(space)
    if not is_partly_missing.any():
        return u
    count = _neighbours((~missing).astype(np.int8), modes)
    inside = missing & (count == 0)
    thin = missing & ~inside & (_neighbours(inside.astype(np.int8), modes) == 0)
    neighbours_mean = _neighbours(np.where(missing, np.float64(0), u), modes) / count.clip(1)
    return np.where(thin, neighbours_mean, u)


def _frames_or_nodes(missing: Bool[np.ndarray, "runs frames nodes"]) -> tuple[np.ndarray, np.ndarray]:
    """The frames to keep and the nodes to give up, which leave the most values with no gap among them."""
    # Take the frames in order of their gaps, fewest first. Each one that is kept costs the nodes that it lacks.
    order = np.argsort(missing.sum(-1), axis=1, kind="stable")
    lost = np.logical_or.accumulate(np.take_along_axis(missing, order[..., None], 1), 1)
    values_kept = (~lost).sum(-1) * np.arange(1, order.shape[1] + 1)
    last = values_kept.argmax(1)
    holes = lost[np.arange(len(last)), last]
    rank = np.argsort(order, axis=1)
    return (rank <= last[:, None]) & ~holes.all(-1, keepdims=True), holes


def windowed(
    values: Mapping[str, np.ndarray], fields: list[str], modes: Modes, halo: tuple[int, ...], local: bool
) -> Windowed:
    """A piece as it is read, with its gaps bridged, or left out by the window or by whole frames.

    `halo` is how far the stencils reach. Terms that are not `local` have no value anywhere in a frame with a hole.
    """
    from scipy.ndimage import maximum_filter, uniform_filter

    values = {name: _bridged(u, modes) if name in fields else u for name, u in values.items()}
    missing = functools.reduce(np.logical_or, (~np.isfinite(values[name]) for name in fields))
    runs, frames, *tile = missing.shape
    if not local:
        missing = missing | missing.any(tuple(range(2, missing.ndim)), keepdims=True)
    window = np.broadcast_to(_edges(modes, halo), (runs, *tile))
    seen = np.ones((runs, frames), bool)
    holes = False
    if missing.any():
        seen, lost = _frames_or_nodes(missing.reshape(runs, frames, -1))
        lost = (lost & seen.any(1, keepdims=True)).reshape(window.shape)
        holes = bool(lost.any())
        if holes:
            # Widen the holes by the stencils' reach and a margin, and smooth their edges within that margin.
            ends = ["constant", *("wrap" if wraps else "nearest" for wraps in modes.periodic)]
            near = maximum_filter(lost, [1, *(2 * (h + STENCIL_WIDTH) + 1 for h in halo)], mode=ends).astype(float)
            for _ in range(2):
                near = uniform_filter(near, [1, *[STENCIL_WIDTH + 1] * len(tile)], mode=ends)
            window = window * (1 - near).round(12)
        first_known = missing.argmin()  # any finite value will do in a gap, since it gets no weight
        values |= {name: np.where(missing, values[name].flat[first_known], values[name]) for name in fields}
    size = np.sqrt(np.mean(window**2, tuple(range(1, window.ndim)), keepdims=True))
    return Windowed(values, window / np.where(size > 0, size, 1), seen & (size.reshape(-1, 1) > 0), holes)
