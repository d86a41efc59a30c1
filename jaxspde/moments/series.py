"""The terms as time series of windowed Fourier modes, in blocks whose shape does not depend on the grid."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..streaming import Piece, Pieces, batch_rows
from ..terms import Term, evaluate_by_symbols, reach_of
from .basis import Basis, with_offsets
from .constants import DISCREPANCY, MEMORIES, SDS
from .modes import Modes
from .rules import steps_between
from .window import Windowed, windowed
from .xla import kernel

SLOTS = 8  # runs whose scores are kept apart, frame by frame
_ROWS_PER_BATCH_ROW = 4


class Clock(NamedTuple):
    """What each series needs to know of its frames. Padding has no step.

    Attributes:
        step: The time to the next frame over the mean one, or 0 where that is no increment.
        seen: Which frames have values.
        since: How many increments in a row end with this one.
        until: How many start with it.
        duration: Each step's length whether it counts or not; one number if all are alike.
        quiet: The usual sd of the sensor noise over that of the moment.
    """

    step: Float[Any, "frames series"]
    seen: Bool[Any, "frames series"]
    since: Float[Any, "frames series"]
    until: Float[Any, "frames series"]
    duration: Float[Any, "#frames 1"]
    quiet: Float[Any, "frames series"]

    @classmethod
    def of(cls, step: np.ndarray, seen: np.ndarray, duration: np.ndarray, quiet: ArrayLike = 1.0) -> "Clock":
        frame, used = np.arange(len(step), dtype=np.float32)[:, None], step > 0
        since = frame - np.maximum.accumulate(np.where(used, -1, frame), 0)
        until = np.minimum.accumulate(np.where(used, len(step), frame)[::-1], 0)[::-1] - frame
        return cls(step, seen, since, until, duration, np.full(step.shape, quiet, np.float32))


class Block(NamedTuple):
    """Some series, each one mode of one run.

    The terms are single precision, in units of their typical size. That is harmless, since no mode is trusted to
    better than `DISCREPANCY`, and each has its own exponent.

    Attributes:
        terms: For each stencil, the real and imaginary parts of every term.
        fields: The fields that get an equation, less their expansion points.
        clock: The steps.
        coupling: ⟨W⁴⟩ for the window W: by this factor it makes neighbouring modes share their noise.
        slot: Which of `SLOTS` groups of runs each series is in.
    """

    terms: tuple[Float[Array, "frames 2 series terms"], ...]
    fields: tuple[Complex[Array, "frames series"], ...]
    clock: Clock
    coupling: Float[Array, " series"]
    slot: Int[Array, " series"]


class Series(NamedTuple):
    """One piece: its blocks, the mode of each of their series, and each run's window."""

    blocks: list[Block]
    mode: Int[np.ndarray, "blocks series"]
    window: Float[np.ndarray, "runs *tile"]


def _rounded_up(frames: int) -> int:
    """To one of four lengths in each octave, so that other recordings reuse the compiled kernels."""
    unit = 2 ** max(frames.bit_length() - 3, 2)
    return unit * math.ceil(frames / unit)


def _windowed_modes(columns: Float[Array, "columns frames *tile"], window: Array, index: Array) -> Array:
    modes = jnp.fft.rfftn(columns * window, axes=range(2, columns.ndim))
    return modes.reshape(*columns.shape[:2], -1)[..., index] / math.sqrt(math.prod(columns.shape[2:]))


@kernel("terms", "group")
def transform(
    values: Mapping[str, Float[Array, "frames *tile"]],
    windows: Float[Array, "runs *tile"],
    symbols: tuple[Array, ...],
    offsets: Mapping[str, Any],
    sensors: Mapping[str, Float[Array, " 3"]],
    index: Int[Array, " modes"],
    sizes: Float[Array, " terms"],
    terms: tuple[Term, ...],
    group: int,
) -> tuple[Float[Array, "frames 2 modes terms"], Bool[Array, " frames"]]:
    """The windowed modes of each term on the frames of all runs, `group` at a time, and where all have a value.

    `sensors` gives the sensor noise's variance σ² as a quadratic in a field. If y = u + σ·noise and ξ = ±1 at
    random, then Re f(y + iσξ) has the mean f(u) up to fourth order in σ, so no noise stays inside a nonlinear term.
    """
    frames = max(len(a) for a in values.values())

    def work(i: Array) -> tuple[Array, Array]:
        at = jnp.minimum(i * group + jnp.arange(group), frames - 1)
        here = {name: a[at] if len(a) > 1 else a for name, a in values.items()}
        for j, (name, (a, b, c)) in enumerate(sorted(sensors.items())):
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(j), at)
            signs = jax.vmap(lambda key: jax.random.rademacher(key, windows.shape[1:], jnp.int8))(keys)
            y = here[name] - offsets.get(name, 0)
            here[name] = jax.lax.complex(here[name], signs * jnp.sqrt(jnp.maximum(a + y * (b + y * c), 0)))
        columns = jnp.stack([a.real for a in evaluate_by_symbols(terms, with_offsets(here, offsets), symbols)])
        modes = _windowed_modes(columns, windows[at // (frames // len(windows))], index)
        planes = (jnp.stack([modes.real, modes.imag], 2) / sizes[:, None, None, None]).astype(jnp.float32)
        return jnp.moveaxis(planes, 0, -1), jnp.isfinite(planes[:, :, 0, 0]).all(0)

    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.lax.map(work, jnp.arange(math.ceil(frames / group))))


@kernel()
def _gathered(planes: Float[Array, "all 2 modes terms"], frames: Array, mode: Array, seen: Array) -> Array:
    """[frames, 2, series, terms], for the series that have these frames and modes."""
    rows = (frames[:, None] * 2 + jnp.arange(2)[:, None]) * planes.shape[2] + mode
    return jnp.where(seen[:, None, :, None], planes.reshape(-1, planes.shape[-1]).at[rows].get(mode="clip"), 0)


@dataclass(frozen=True, eq=False)
class Transform:
    """Turns pieces of one ensemble into series. With no `stencils`, of the fields alone."""

    pieces: Pieces
    basis: Basis
    modes: Modes
    offsets: Mapping[str, float]
    sensors: Mapping[str, Float[np.ndarray, " 3"]]
    stencils: tuple[int, ...] = ()
    sizes: Float[np.ndarray, " terms"] = field(default_factory=lambda: np.ones(0))

    @functools.cached_property
    def halo(self) -> tuple[int, ...]:
        return reach_of(self.basis.terms, len(self.modes.shape), self.modes.widths)

    @functools.cached_property
    def _steps(self) -> tuple[Float[np.ndarray, " frames"], float]:
        steps = steps_between(self.pieces.data.times)
        mean = float(steps.duration[steps.weight > 0].mean())
        return np.where(steps.weight > 0, steps.duration / mean, 0), mean

    @functools.cached_property
    def _even(self) -> bool:
        steps = self._steps[0]
        return bool(np.ptp(steps[steps > 0]) < DISCREPANCY**2)

    @property
    def dt(self) -> float:
        """The mean step."""
        return self._steps[1]

    @property
    def shape(self) -> tuple[int, int]:
        """The frames and series of a block."""
        frames = _rounded_up(self.pieces.length)
        rows = _ROWS_PER_BATCH_ROW * batch_rows(len(self.basis.terms))
        return frames, min(
            max(2 ** round(math.log2(rows / frames)), SLOTS), 2 ** (len(self.modes) * self.pieces.runs).bit_length()
        )

    def read(self, piece: Piece) -> Windowed:
        fields = [name for name in self.basis.names if name in self.pieces.data.fields]
        return windowed(self.pieces.read(piece, self.basis.names), fields, self.modes, self.halo)

    def _terms(self, found: Windowed) -> list[tuple[Array, Array]]:
        values, window, seen, holes = found
        flat = {
            name: np.broadcast_to(a, (*seen.shape, *a.shape[2:])).reshape(-1, *a.shape[2:]) if a.shape[1] > 1 else a[0]
            for name, a in values.items()
        }
        group = min(max(batch_rows(len(self.basis.terms)) // window[0].size, 1), seen.size)
        given = dict(self.offsets), dict(self.sensors), self.modes.index, self.sizes, self.basis.evaluated, group
        return [transform(flat, window, self.modes.symbols(stencil, holes), *given) for stencil in self.stencils]

    def _quiet(self, found: Windowed) -> Float[np.ndarray, "runs frames"]:
        """Where the sensor noise follows the field, faint frames are more precise. Only earlier frames may say so."""
        from scipy.signal import lfilter

        variance, memory = np.zeros(found.seen.shape), MEMORIES[2]
        for name, (a, b, c) in self.sensors.items():
            if b or c:
                y = found.values[name] - self.offsets.get(name, 0)
                own = ((a + y * (b + y * c)).clip(0) * found.window[:, None] ** 2).reshape(*variance.shape, -1).mean(-1)
                variance += own / (own.mean() or 1)
        if not variance.any():
            return variance + 1
        past = variance[:, :1] + lfilter([0, 1 - memory], [1, -memory], variance - variance[:, :1])
        return (past / past.mean() + SDS**-4) ** -0.5

    def __call__(self, piece: Piece) -> Series:
        values, window, seen, _ = found = self.read(piece)
        (runs, length), (frames, width), terms = seen.shape, self.shape, self._terms(found)
        for _, finite in terms:  # a frame on which some term has no value is left out
            seen = seen & np.asarray(finite)[: seen.size].reshape(seen.shape)
        fields = [
            self.modes.from_grid((values[name] - self.offsets.get(name, 0)) * window[:, None])
            for name in self.basis.fields
        ]
        duration = self._steps[0].take(piece.frames.start + np.arange(frames), mode="clip")[:, None]
        seen = np.pad(seen.T, [(0, frames - length), (0, 1)])  # the last run stands for padding
        step = duration * (seen & np.pad(seen[1:], [(0, 1), (0, 0)]))
        quiet = np.pad(self._quiet(found).T, [(0, frames - length), (0, 1)], constant_values=1)
        clock = Clock.of(step, seen, np.ones((1, 1)) if self._even else duration, quiet)
        coupling, frame = np.mean(window.reshape(runs, -1) ** 4, 1), np.arange(frames).clip(max=length - 1)[:, None]

        def block(mode: np.ndarray, run: np.ndarray, real: np.ndarray) -> Block:
            own = clock._replace(
                **{k: a[:, np.where(real, run, runs)] for k, a in clock._asdict().items() if k != "duration"}
            )
            planes = tuple(_gathered(a, run * length + frame, mode, own.seen) for a, _ in terms)
            return Block(planes, tuple(a[run, frame, mode] * own.seen for a in fields), own, coupling[run], run % SLOTS)

        mode, run = np.divmod(np.arange(math.ceil(len(self.modes) * runs / width) * width).reshape(-1, width), runs)
        real, mode = mode < len(self.modes), mode.clip(max=len(self.modes) - 1)
        return Series(list(map(block, mode, run, real)), mode, window)
