"""Trying whether a field that was not recorded would help, at the price of one regression.

A hidden field that follows u, as dv = (u − v) dt / τ, is a running average of u's past. So the filter's forecast errors
are regressed on such averages, beside whatever could mend the equation without one. A single delay is tried as a rival.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .. import diagnostics
from ..moments import least_squares
from ..moments.constants import SDS
from ..results import Concern

_SHORTEST = 4  # frames; a shorter memory may be the sensor's
_SPANS = 20  # memories and delays to try, up to half of the sample's length
_BLOCKS = 16  # of frames in each stretch, whose gains count as independent

Frames = Float[np.ndarray, "stretches frames *space"]


def _average(u: Frames, frames: float) -> Frames:
    """The running average of u with a memory of so many frames, which starts at the first frame's value."""
    ago = np.subtract.outer(np.arange(u.shape[1]), np.arange(u.shape[1]))
    weights = np.where(ago >= 0, -np.expm1(-1 / frames) * np.exp(-ago.clip(0) / frames), 0)
    changes = (u - u[:, :1]).reshape(*u.shape[:2], -1)
    return u[:, :1] + (weights @ changes).reshape(u.shape)


def _delayed(u: Frames, frames: int) -> Frames:
    """u as it was so many frames earlier, or its first frame where that would be before the start."""
    return u[:, (np.arange(u.shape[1]) - frames).clip(0)]


def _present(u: Frames) -> list[Frames]:
    """Regressors for what needs no hidden field: powers and differences of u, and its last few frames."""
    neighbours = [np.roll(u, step, axis) for axis in range(2, u.ndim) for step in (-1, 1)]
    frame_mean = np.broadcast_to(u.mean(tuple(range(2, u.ndim)), keepdims=True), u.shape)
    powers = [np.ones_like(u), u, u**2, u**3]
    recent = [_average(u, 1.0), _average(np.sum(neighbours, 0), 1.0)]
    return [*powers, frame_mean, *neighbours, *recent]


def hidden_field_trial(name: str, readings: Frames, errors: Frames, window: np.ndarray, dt: float) -> Iterator[Concern]:
    """Yields the advice of a hidden field, if one forecasts better than both no memory and any one delay.

    `errors` are those of the forecasts of the frames after the first, and NaN where they do not count.
    """
    steps = errors.shape[1]
    if steps < 4 * _SHORTEST or not np.isfinite(np.nansum(errors)):
        return
    u = np.nan_to_num((readings - np.nanmean(readings)) / np.nanstd(readings))[:, :-1]
    weight = ~np.isnan(errors) * window
    basis = np.stack([(own * weight).ravel() for own in _present(u)])
    projector = least_squares(basis @ basis.T, basis)

    def unexplained(values: Frames) -> Float[np.ndarray, " rows"]:
        """The weighted values less their least-squares fit by the regressors of `_present`."""
        rows = (np.nan_to_num(values) * weight).ravel()
        return rows - (projector @ rows) @ basis

    def gains(regressor: Frames) -> Frames:
        """By how much each squared error falls when this regressor is added."""
        column = unexplained(regressor)
        fitted = column * (column @ target) / (column @ column or 1)
        return (target**2 - (target - fitted) ** 2).reshape(errors.shape)

    target = unexplained(errors)
    spans = np.unique(np.geomspace(_SHORTEST, steps / 2, _SPANS).round().astype(int)).tolist()
    memory = max(spans, key=lambda span: gains(_average(u, span)).sum())
    blocks = np.array_split(gains(_average(u, memory)), _BLOCKS, axis=1)
    by_block = np.concatenate([block.reshape(len(block), -1).sum(1) for block in blocks])
    gain = by_block.sum()
    is_significant = gain > SDS * by_block.std() * np.sqrt(len(by_block))
    # At either end of the spans the best average is no field: it is the sensor's memory, or a fixed pattern.
    if memory in (spans[0], spans[-1]) or not is_significant:
        return
    if all(gains(_delayed(u, span)).sum() < gain for span in spans):
        yield diagnostics.hidden_field(name, memory * dt)
