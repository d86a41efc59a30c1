"""The recordings of several files as the runs of one."""

from dataclasses import replace

import numpy as np

from ..data import lazy
from ..data.errors import listing
from ..data.readings import Readings
from .recording import READINGS_DROPPED, Recording, join_runs


def join_recordings(recordings: list[Recording]) -> Recording:
    """The runs of several files. They share a grid and time steps, and may stop early."""
    first = max(recordings, key=lambda recording: len(recording.time.values))
    notes = list(recordings[0].notes)
    for other in recordings:
        _check_alike(first, other)
        notes += [note for note in other.notes if other.source not in note]
    frames = [len(recording.time.values) for recording in recordings]
    if min(frames) < max(frames):
        notes.append(f"The runs have {min(frames)} to {max(frames)} frames; the rest count as missing.")
    if len({(recording.time.values[0], recording.time.clock) for recording in recordings}) > 1:
        notes.append(f"The runs start at different times. All were given the times of {first.source}.")
    fields = {name: join_runs([recording.fields[name] for recording in recordings]) for name in first.fields}
    readings = _joined_readings(recordings, notes)
    return replace(first, fields=fields, notes=list(dict.fromkeys(notes)), readings=readings)


def _joined_readings(recordings: list[Recording], notes: list[str]) -> Readings | None:
    """The saved readings of all the runs, or None unless every file has them from the same sensors."""
    parts = [recording.readings for recording in recordings if recording.readings]
    if not parts:
        return None
    if len(parts) < len(recordings) or any(part.layout != parts[0].layout for part in parts):
        notes.append(READINGS_DROPPED.format("the files do not all have the same sensors"))
        return None
    values = {name: join_runs([lazy.as_lazy(part.values[name]) for part in parts]) for name in parts[0].values}
    return Readings.of(values, parts[0].layout.groups)


def _check_alike(first: Recording, other: Recording) -> None:
    """Refuse a run whose fields, sensors, grid, times or units differ from those of `first`, the longest run."""

    def same(a: np.ndarray, b: np.ndarray, step: float) -> bool:
        return len(a) == len(b) and np.allclose(a, b, rtol=0, atol=0.01 * step)

    def summary(recording: Recording) -> str:
        return " × ".join(f"{len(c.values)} nodes from {c.values[0]:g} by {c.step:g}" for c in recording.space)

    def places(recording: Recording) -> np.ndarray:
        return recording.stations.places if recording.stations else np.empty(0)

    pairs = zip(first.space, other.space, strict=False)
    elapsed = first.time.values - first.time.values[0]
    other_elapsed = other.time.values - other.time.values[0]
    if list(first.fields) != list(other.fields):
        problem = f"fields: {listing(first.fields)} against {listing(other.fields)}"
    elif not np.array_equal(places(first), places(other)):
        problem = "sensors"
    elif len(first.space) != len(other.space) or not all(same(a.values, b.values, a.step) for a, b in pairs):
        problem = f"grids: {summary(first)} against {summary(other)}"
    elif not same(elapsed[: len(other_elapsed)], other_elapsed, first.time.step):
        problem = f"times, with mean steps {first.time.step:g} and {other.time.step:g}"
    elif any(other.units.get(key, unit) != unit for key, unit in first.units.items()):
        problem = f"units: {first.units} against {other.units}"
    else:
        return
    raise ValueError(
        f"{first.source} and {other.source} have different {problem}. Runs of one ensemble must agree; "
        "load these apart, or resample one of them."
    )
