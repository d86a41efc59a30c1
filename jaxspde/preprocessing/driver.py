"""`mend`, which takes each fault in turn: it tests for it unless the user has decided, corrects it, and notes it."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..data import Ensemble
from . import frames, light, pixels
from .views import Ends, Frames, divided, ends, evolving, mapped

FAULTS = ("repeats", "outliers", "saturation", "uneven_light", "flicker", "bleaching")


@dataclass
class Mended:
    """A recording with the faults corrected that were found so far.

    Attributes:
        data: A lazy view of the corrected recording.
        wishes: By fault, True to mend it, False to leave it, and None to test for it.
        sample: By field, the first and last frames of a few runs of `data`, on which the tests are made.
        quanta: By field, the rounding of the values as they were recorded.
        faults: Those that were mended, in order.
        notes: A sentence or two for the user on each, and on any rounding.
    """

    data: Ensemble
    wishes: Mapping[str, bool | None]
    sample: dict[str, Ends]
    quanta: dict[str, pixels.Quantum]
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def stretches(self, name: str) -> Frames:
        """One field's sample, with the start and the end of each run as runs of their own."""
        return self.sample[name].reshape(-1, *self.sample[name].shape[2:])

    def sought(self, fault: str) -> Iterator[str]:
        """The fields in which to look for a fault: none if the user ruled it out."""
        return (name for name in evolving(self.data) if self.wishes.get(fault) is not False)

    def record(self, data: Ensemble, note: str, fault: str) -> None:
        """Go on with `data`, in which a fault is mended. If that was not asked for, the note says how to undo it."""
        self.data = data
        self.sample = ends(data)
        self.faults.append(fault)
        if not self.wishes.get(fault):
            note += f" If that is wrong, pass assume=Assumptions({fault}=False)."
        self.notes.append(note)


def _repeats(mended: Mended) -> None:
    """Leave out the frames that repeat the one before."""
    fields = [mended.stretches(name) for name in mended.sought("repeats")]
    asked = bool(mended.wishes.get("repeats"))
    if fields and (asked or frames.has_repeats(fields)):
        data, count = frames.without_repeats(mended.data, only_stalls=not asked)
        share = count / (mended.data.realizations * mended.data.frames)
        mended.record(data, f"{count} frames ({100 * share:.2g}%) repeat the one before, and were left out.", "repeats")


def _outliers(mended: Mended, name: str) -> None:
    """Turn one field's spikes and stuck nodes into gaps."""
    u = mended.stretches(name)
    step = pixels.step_size(u)
    stuck = pixels.stuck(u)
    share = pixels.spikes(u, step).mean()
    if not (share or stuck.any() or mended.wishes.get("outliers")):
        return

    def masked(values: Frames, *_: slice) -> Frames:
        return np.where(stuck | pixels.spikes(values, step), np.nan, values)

    note = f"Hot pixels of {name} were left out: about {100 * share:.2g}% of its values lie far from all around them"
    if stuck.any():
        note += f", and {stuck.sum()} of its nodes never change"
    mended.record(mapped(mended.data, name, masked, pixels.MARGIN), f"{note}.", "outliers")


def _saturation(mended: Mended, name: str) -> None:
    """Estimate one field's saturated values from their neighbours."""
    u = mended.stretches(name)
    if mended.wishes.get("saturation") or pixels.is_clipped(u):
        ceiling = pixels.Ceiling.of(u)
        note = (
            f"About {100 * np.mean(u == ceiling.level):.2g}% of the values of {name} are saturated, at "
            f"{ceiling.level:g}. They were estimated from their neighbours."
        )
        mended.record(mapped(mended.data, name, lambda u, *_: ceiling.lifted(u)), note, "saturation")


def _light(mended: Mended, name: str) -> None:
    """Divide flicker, bleaching and uneven light out of one field, testing for each on what the last has left."""
    could_be_light = light.is_brightness(mended.sample[name])

    def has(fault: str) -> bool:
        """Whether to correct this fault: as the user wishes, or else as its test says."""
        wish = mended.wishes.get(fault)
        if wish is not None:
            return bool(wish)
        if not could_be_light:
            return False
        if fault == "flicker":
            return light.flickers(mended.stretches(name))
        if fault == "bleaching":
            return light.fades(mended.sample[name])
        return light.is_uneven(mended.sample[name])

    def divide(gain: np.ndarray, note: str, fault: str) -> None:
        mended.record(divided(mended.data, name, gain), f"{note} That was divided out.", fault)

    space = (np.newaxis,) * mended.data.grid.ndim
    if has("flicker"):
        gain = light.flicker(mended.data, name)
        divide(gain[:, :, *space], f"The brightness of {name} flickers by {gain.std():.1%}.", "flicker")
    if has("bleaching"):
        gain = light.fading(mended.data, name)
        note = f"All of {name} fades by {1 - gain[0, -1]:.0%} over a run, as by bleaching."
        divide(gain[:, :, *space], note, "bleaching")
    if has("uneven_light"):
        gain = light.lighting(mended.sample[name], mended.data.grid.periodic)
        note = f"The light on {name} is uneven, from {gain.min():.2f} to {gain.max():.2f} of its mean."
        divide(gain[None, None], note, "uneven_light")


def mend(data: Ensemble, wishes: Mapping[str, bool | None]) -> Mended:
    """The recording with its faults corrected in a lazy view, and a note on each. Nothing is copied.

    `wishes` says of each of `FAULTS` whether to mend it (True), to leave it (False), or to test for it (None).
    """
    sample = ends(data)
    quanta = {name: pixels.Quantum.of(np.concatenate(u)) for name, u in sample.items()}
    mended = Mended(data, wishes, sample, quanta)
    for name, quantum in quanta.items():
        if quantum.size:
            mended.notes.append(
                f"The values of {name} are rounded to steps of {quantum.size:.3g}. That counts as sensor noise."
            )
    if not all(np.isfinite(u).any() for u in mended.sample.values()):
        return mended
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a mean over gaps alone is NaN, which passes no test
        _repeats(mended)
        for name in mended.sought("outliers"):
            _outliers(mended, name)
        for name in mended.sought("saturation"):
            _saturation(mended, name)
        for name in evolving(data):
            _light(mended, name)
    return mended
