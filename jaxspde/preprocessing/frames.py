"""Frames that a camera wrote twice."""

import numpy as np
from jaxtyping import Bool, Int

from ..data import Ensemble
from .constants import LEAST_EVENTS
from .views import Frames, evolving, in_turn, mapped, only_frames


def _changes(fields: list[Frames]) -> Int[np.ndarray, "runs steps"]:
    """How many values differ from the frame before. A step with no value at all counts as one change."""
    by_field = [np.diff(u, axis=1).reshape(len(u), u.shape[1] - 1, -1) for u in fields]
    steps = np.concatenate(by_field, -1)
    changed = (abs(steps) > 0).sum(axis=-1)
    is_gap = np.isnan(steps).all(axis=-1)
    return np.where(is_gap, 1, changed)


def _stalls(changes: Int[np.ndarray, "runs steps"], values: int) -> Bool[np.ndarray, "runs steps"]:
    """Steps that change nothing, between steps that change too much for that to be chance or a field at rest.

    A frame has so many `values`. The first and the last step have a neighbour on one side only.
    """

    def busy_before(counts: Int[np.ndarray, "runs steps"]) -> Bool[np.ndarray, "runs steps"]:
        """Whether the latest step that changed anything changed much. A still first step has none, and passes."""
        step = np.arange(counts.shape[1])
        last_moving = np.maximum.accumulate(np.where(counts > 0, step, 0), 1)
        was_busy = np.take_along_axis(counts, last_moving, 1) >= min(LEAST_EVENTS, values)
        return was_busy | ((step == 0) & (counts == 0))

    busy_after = busy_before(changes[:, ::-1])[:, ::-1]
    return (changes == 0) & busy_before(changes) & busy_after


def has_repeats(fields: list[Frames]) -> bool:
    """Whether the camera stalled anywhere in this sample: all fields stand still for a frame, amid motion."""
    values_in_a_frame = fields[0][0, 0].size
    return bool(_stalls(_changes(fields), values_in_a_frame).any())


def without_repeats(data: Ensemble, only_stalls: bool) -> tuple[Ensemble, int]:
    """The data without its repeated frames, and how many there were.

    A frame that every run repeats leaves the time axis, and any other becomes a gap. With `only_stalls`, frames of a
    field that is at rest are kept.
    """
    names = evolving(data)
    changes = np.zeros((data.realizations, data.frames - 1), int)
    for runs, frames, fields in in_turn(data, before=1):
        if fields[names[0]].shape[1] > 1:
            changes[runs, frames.start : frames.stop - 1] = _changes([fields[name] for name in names])
    still = _stalls(changes, data.grid.size) if only_stalls else changes == 0
    repeats = np.pad(still, [(0, 0), (1, 0)])  # by frame: the first repeats none

    in_every_run = repeats.all(0)
    if repeats[:, ~in_every_run].any():
        gaps = repeats.reshape(*repeats.shape, *[1] * data.grid.ndim)
        for name in names:
            data = mapped(data, name, lambda u, runs, frames: np.where(gaps[runs, frames], np.nan, u))
    if in_every_run.any():
        data = only_frames(data, np.flatnonzero(~in_every_run))
    return data, int(repeats.sum())
