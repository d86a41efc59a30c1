"""Frames that a camera wrote twice."""

import numpy as np
from jaxtyping import Bool, Int

from ..data import Ensemble
from .constants import BEYOND_CHANCE
from .views import Frames, evolving, in_turn, mapped, only_frames


def _changes(fields: list[Frames]) -> Int[np.ndarray, "runs steps"]:
    """How many values differ from the frame before. A step with no value at all counts as one change."""
    steps = np.concatenate([np.diff(u, axis=1).reshape(len(u), u.shape[1] - 1, -1) for u in fields], -1)
    return (abs(steps) > 0).sum(-1) + np.isnan(steps).all(-1)


def _stalls(changes: Int[np.ndarray, "runs steps"], values: int) -> Bool[np.ndarray, "runs steps"]:
    """Steps that change nothing, between steps that change too much for that to be chance or a field at rest.

    The first and the last step have a neighbour on one side only.
    """

    def busy_before(counts: np.ndarray) -> np.ndarray:
        last = np.maximum.accumulate(np.where(counts > 0, np.arange(counts.shape[1]), 0), 1)
        before = np.take_along_axis(counts, last, 1)
        return (before >= min(BEYOND_CHANCE, values)) | (np.arange(counts.shape[1]) == 0) & (counts == 0)

    return (changes == 0) & busy_before(changes) & busy_before(changes[:, ::-1])[:, ::-1]


def has_repeats(fields: list[Frames]) -> bool:
    return bool(_stalls(_changes(fields), fields[0][0, 0].size).any())


def without_repeats(data: Ensemble, only_stalls: bool) -> tuple[Ensemble, int]:
    """A frame that every run repeats leaves the time axis, and any other becomes a gap. With how many there were."""
    changes, names = np.zeros((data.realizations, data.frames - 1), int), evolving(data)
    for runs, frames, fields in in_turn(data, before=1):
        if fields[names[0]].shape[1] > 1:
            changes[runs, frames.start : frames.stop - 1] = _changes([fields[name] for name in names])
    repeats = np.pad(_stalls(changes, data.grid.size) if only_stalls else changes == 0, [(0, 0), (1, 0)])
    common = repeats.all(0)
    gaps = repeats.reshape(*repeats.shape, *[1] * data.grid.ndim)
    for name in names * bool(repeats[:, ~common].any()):
        data = mapped(data, name, lambda u, runs, frames: np.where(gaps[runs, frames], np.nan, u))
    if common.any():
        data = only_frames(data, np.flatnonzero(~common))
    return data, int(repeats.sum())
