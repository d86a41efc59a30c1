"""Each fault in turn: sought unless the user has decided, mended, and named."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..data import Ensemble
from . import frames, light, pixels
from .views import Frames, divided, ends, evolving, mapped

FAULTS = ("repeats", "outliers", "saturation", "uneven_light", "flicker", "bleaching")


@dataclass
class Mended:
    """The data as mended so far, its `sample`, each field's rounding, the faults that it had, and a note on each."""

    data: Ensemble
    wishes: Mapping[str, bool | None]
    sample: dict[str, np.ndarray]
    quanta: dict[str, pixels.Quantum]
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def stretches(self, name: str) -> Frames:
        return self.sample[name].reshape(-1, *self.sample[name].shape[2:])

    def sought(self, fault: str) -> Iterator[str]:
        """The fields in which to look for it."""
        return (name for name in evolving(self.data) if self.wishes.get(fault) is not False)

    def record(self, data: Ensemble, note: str, *faults: str) -> None:
        self.data, self.sample = data, ends(data)
        self.faults += faults
        undo = ", ".join(f"{fault}=False" for fault in faults if not self.wishes.get(fault))
        self.notes.append(note + f" If that is wrong, pass assume=Assumptions({undo})." * bool(undo))


def _repeats(m: Mended) -> None:
    fields, asked = [m.stretches(name) for name in m.sought("repeats")], bool(m.wishes.get("repeats"))
    if fields and (asked or frames.has_repeats(fields)):
        data, count = frames.without_repeats(m.data, only_stalls=not asked)
        share = count / (m.data.realizations * m.data.frames)
        m.record(data, f"{count} frames ({100 * share:.2g}%) repeat the one before, and were left out.", "repeats")


def _outliers(m: Mended, name: str) -> None:
    u = m.stretches(name)
    step, stuck = pixels.step_size(u), pixels.stuck(u)
    if (share := pixels.spikes(u, step).mean()) or stuck.any() or m.wishes.get("outliers"):
        data = mapped(m.data, name, lambda u, *_: np.where(stuck | pixels.spikes(u, step), np.nan, u), pixels.MARGIN)
        what = (
            f"Hot pixels of {name} were left out: about {100 * share:.2g}% of its values lie far from all around them"
        )
        m.record(data, what + f", and {stuck.sum()} of its nodes never change" * bool(stuck.any()) + ".", "outliers")


def _saturation(m: Mended, name: str) -> None:
    u = m.stretches(name)
    if m.wishes.get("saturation") or pixels.is_clipped(u):
        ceiling = pixels.Ceiling.of(u)
        note = (
            f"About {100 * np.mean(u == ceiling.level):.2g}% of the values of {name} are saturated, at "
            f"{ceiling.level:g}. They were estimated from their neighbours."
        )
        m.record(mapped(m.data, name, lambda u, *_: ceiling.lifted(u)), note, "saturation")


def _light(m: Mended, name: str) -> None:
    possible = light.is_brightness(m.sample[name])

    def has(fault: str) -> bool:
        if (wish := m.wishes.get(fault)) is not None or not possible:
            return bool(wish)
        if fault == "flicker":
            return light.flickers(m.stretches(name))
        return (light.fades if fault == "bleaching" else light.is_uneven)(m.sample[name])

    def divide(gain: np.ndarray, note: str, fault: str) -> None:
        m.record(divided(m.data, name, gain), f"{note} That was divided out.", fault)

    space = (np.newaxis,) * m.data.grid.ndim
    if has("flicker"):
        gain = light.flicker(m.data, name)
        divide(
            gain[:, :, *space],
            f"The brightness of {name} flickers by {gain.std():.1%}.",
            "flicker",
        )
    if has("bleaching"):
        gain = light.fading(m.data, name)
        note = f"All of {name} fades by {1 - gain[0, -1]:.0%} over a run, as by bleaching."
        divide(gain[:, :, *space], note, "bleaching")
    if has("uneven_light"):
        gain = light.lighting(m.sample[name], m.data.grid.periodic)
        note = f"The light on {name} is uneven, from {gain.min():.2f} to {gain.max():.2f} of its mean."
        divide(gain[None, None], note, "uneven_light")


def mend(data: Ensemble, wishes: Mapping[str, bool | None]) -> Mended:
    """`wishes` says of each fault whether to mend it, to leave it, or (None) to look for it. Nothing is copied."""
    sample = ends(data)
    m = Mended(data, wishes, sample, {name: pixels.Quantum.of(np.concatenate(u)) for name, u in sample.items()})
    m.notes += (
        f"The values of {name} are rounded to steps of {quantum.size:.3g}. That counts as sensor noise."
        for name, quantum in m.quanta.items()
        if quantum.size
    )
    if not all(np.isfinite(u).any() for u in m.sample.values()):
        return m
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # a mean over gaps alone is NaN, which passes no test
        _repeats(m)
        for name in m.sought("outliers"):
            _outliers(m, name)
        for name in m.sought("saturation"):
            _saturation(m, name)
        for name in evolving(data):
            _light(m, name)
    return m
