"""The terms as time series of windowed Fourier modes, in blocks whose shape does not depend on the grid."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..streaming import Piece, Pieces, batch_rows, in_parallel
from ..terms import Term, VectorTerm, evaluate_by_symbols, evaluate_padded, parse_term, reach_of, scalars_in
from .basis import Basis, with_offsets
from .constants import DISCREPANCY, MEMORIES, SDS
from .modes import Modes
from .rules import steps_between
from .transverse import Transverse
from .window import Windowed, windowed
from .xla import apart, kernel

SLOTS = 8  # runs whose scores are kept apart, frame by frame
_ROWS_PER_BATCH_ROW = 4
_CALL_VALUES = 2**19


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
        """The clock of these steps, with `since` and `until` counted from them."""
        frame = np.arange(len(step), dtype=np.float32)[:, None]
        used = step > 0
        since = frame - np.maximum.accumulate(np.where(used, -1, frame), 0)
        until = np.minimum.accumulate(np.where(used, len(step), frame)[::-1], 0)[::-1] - frame
        return cls(step, seen, since, until, duration, np.full(step.shape, quiet, np.float32))


class Block(NamedTuple):
    """Some series, each one mode of one run.

    The terms are single precision, in units of their typical size. That is harmless, since no mode is trusted to
    better than `DISCREPANCY`, and no faint one to better than `DISCREPANCY`² of the usual size.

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
    """The frame count rounded up to one of four lengths in each octave, so that other recordings reuse the kernels."""
    unit = 2 ** max(frames.bit_length() - 3, 2)
    return unit * math.ceil(frames / unit)


def _modes_at(index: Int[Array, " modes"], columns: Float[Array, "columns frames *tile"]) -> Array:
    """The modes at `index` of each column, by the orthonormal transform."""
    modes = jnp.fft.rfftn(columns, axes=range(2, columns.ndim))
    return modes.reshape(*columns.shape[:2], -1)[..., index] / math.sqrt(math.prod(columns.shape[2:]))


def _vector_columns(terms: Sequence[Any], *given: Any) -> Float[Array, "axes terms frames *tile"]:
    """The `_columns` of each component of these vector terms."""
    scalars = [*scalars_in(terms), None]
    columns = _columns(scalars[:-1], *given)  # type: ignore[arg-type]
    places = np.array([[scalars.index(part) for part in term.components] for term in terms])
    return jnp.concatenate([columns, jnp.zeros_like(columns[:1])])[places.T]


def _columns(
    terms: Sequence[Term],
    values: Mapping[str, Array],
    noisy: Mapping[str, Array],
    symbols: Sequence[Array],
    dx: Sequence[float],
    always: Array,
) -> Float[Array, "terms frames *tile"]:
    """The terms' values in real space, with derivatives taken by these Fourier `symbols`.

    Factors that hold no field are evaluated apart, so that the program does not grow with their number.
    """
    pairs = [term.factorize(lambda factor: factor.pointwise and not factor.fields) for term in terms]
    profiles, rest = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    flat = (0,) * len(symbols)
    thin = apart(lambda: evaluate_padded(profiles, values, flat, flat, thin=True), always)
    factors = jnp.stack(jnp.broadcast_arrays(*thin, *evaluate_by_symbols(rest, noisy, symbols, dx)))
    first, second = np.array([(profiles.index(a), len(profiles) + rest.index(b)) for a, b in pairs]).T
    return factors[second] if profiles == [parse_term("1")] else factors[first] * factors[second]


@kernel("terms")
def transform(
    values: Mapping[str, Float[Array, "groups frames *tile"]],
    place: Int[Array, "groups 2 frames"],
    windows: Float[Array, "runs *tile"],
    symbols: tuple[Complex[Array, "stencils orders *modes"], ...],
    dx: Sequence[float],
    offsets: Mapping[str, Any],
    sensors: Mapping[str, Float[Array, " 3"]],
    index: Int[Array, " modes"],
    sizes: Float[Array, " terms"],
    transverse: Transverse | None,
    terms: tuple[Term, ...],
) -> tuple[list[Float[Array, "all 2 modes terms"]], Bool[Array, " all"]]:
    """For each stencil, the windowed modes of each term on some frames; and where all have a value.

    `place` holds each frame's number in the piece, and its run. Vector terms are tested by the `transverse` functions.
    `sensors` gives the sensor noise's variance σ² as a quadratic in a field. If y = u + σ·noise and ξ = ±1 at
    random, then Re f(y + iσξ) has the mean f(u) up to fourth order in σ, so no noise stays inside a nonlinear term.
    """
    vectors = [term for term in terms if isinstance(term, VectorTerm)]
    pointwise = [term for term in terms if term.pointwise and term not in vectors]
    others = [term for term in terms if not term.pointwise and term not in vectors]
    order = np.array([[*pointwise, *others, *vectors].index(term) for term in terms])
    modes_of = functools.partial(_modes_at, index)

    def sizes_of(some: Sequence[Term]) -> Float[Array, " some"]:
        return sizes[np.array([terms.index(term) for term in some])]

    def single_modes_of(some: Sequence[Term], columns: Float[Array, "some frames *tile"]) -> Array:
        """The modes of these terms in units of their size, by a transform in single precision."""
        per_unit = 1 / sizes_of(some).reshape(-1, *[1] * (columns.ndim - 1))
        return modes_of((columns * per_unit).astype(jnp.float32))

    def work(group: tuple[Mapping[str, Array], Array]) -> tuple[list[Array], Array]:
        here, (at, run) = group
        noisy = dict(here)
        for j, (name, (a, b, c)) in enumerate(sorted(sensors.items())):
            keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(j), at)
            signs = jax.vmap(lambda key: jax.random.rademacher(key, windows.shape[1:], jnp.int8))(keys)
            y = here[name] - offsets.get(name, 0)
            noisy[name] = jax.lax.complex(here[name], signs * jnp.sqrt(jnp.maximum(a + y * (b + y * c), 0)))

        def under(stencil: Sequence[Array]) -> Array:
            """The terms' planes under one stencil. Under `vmap`, what holds no derivative is computed only once."""
            given = here, with_offsets(noisy, offsets), stencil, dx, at[0] >= 0
            parts = [
                single_modes_of(kind, _columns(kind, *given) * windows[run]) for kind in (pointwise, others) if kind
            ]
            if vectors and transverse:
                whole = transverse.modes_of(_vector_columns(vectors, *given), windows, run, modes_of)
                parts.append((whole / sizes_of(vectors)[:, None, None]).astype(jnp.complex64))
            modes = jnp.concatenate(parts)[order]
            return jnp.moveaxis(jnp.stack([modes.real, modes.imag], 2), 0, -1)

        planes = jax.vmap(under)(symbols)
        return list(planes), jnp.isfinite(planes[:, :, 0, 0]).all((0, 2))

    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), jax.lax.map(work, (values, place)))


@functools.partial(jax.jit, donate_argnums=0)
def _written(wholes: list[Array], parts: list[Array], start: ArrayLike) -> list[Array]:
    """The `wholes` with the `parts` written into them from row `start`, in place."""
    return [jax.lax.dynamic_update_slice_in_dim(a, b, start, 0) for a, b in zip(wholes, parts, strict=True)]


@kernel()
def _gathered(planes: Float[Array, "all 2 modes terms"], frames: Array, mode: Array, seen: Array) -> Array:
    """The planes [frames, 2, series, terms] of the series that have these frames and modes; zero where not `seen`."""
    rows = (frames[:, None] * 2 + jnp.arange(2)[:, None]) * planes.shape[2] + mode
    return jnp.where(seen[:, None, :, None], planes.reshape(-1, planes.shape[-1]).at[rows].get(mode="clip"), 0)


@dataclass(frozen=True, eq=False)
class Transform:
    """Turns pieces of one ensemble into series of modes. With no `stencils`, only the fields are transformed."""

    pieces: Pieces
    basis: Basis
    modes: Modes
    offsets: Mapping[str, float]
    sensors: Mapping[str, Float[np.ndarray, " 3"]]
    stencils: tuple[int, ...] = ()
    sizes: Float[np.ndarray, " terms"] = field(default_factory=lambda: np.ones(0))

    @functools.cached_property
    def halo(self) -> tuple[int, ...]:
        """How many nodes the sharp stencils reach along each axis."""
        return reach_of(scalars_in(self.basis.terms), len(self.modes.shape), self.modes.widths)

    @functools.cached_property
    def _steps(self) -> tuple[Float[np.ndarray, " frames"], float]:
        """Each step's length over the mean one, or 0 where it is no increment; and the mean step."""
        steps = steps_between(self.pieces.data.times)
        mean = float(steps.duration[steps.weight > 0].mean())
        return np.where(steps.weight > 0, steps.duration / mean, 0), mean

    @functools.cached_property
    def _even(self) -> bool:
        """Whether all the steps that count have the same length."""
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
        width = max(2 ** round(math.log2(rows / frames)), SLOTS)
        enough_for_all = 2 ** (len(self.modes) * self.pieces.runs).bit_length()
        return frames, min(width, enough_for_all)

    def blank(self) -> Series:
        """One block of the right shape that holds nothing."""
        zeros: Any = np.zeros(self.shape)
        planes: Any = np.zeros((len(zeros), 2, self.shape[1], len(self.basis.terms)), np.float32)
        duration = np.ones((1 if self._even else len(zeros), 1))
        mode = zeros[:1].astype(int)
        block = Block(
            terms=(planes,) * len(self.stencils),
            fields=(zeros.astype(complex),) * len(self.basis.fields),
            clock=Clock.of(zeros, zeros > 0, duration),
            coupling=zeros[0],
            slot=mode[0],
        )
        return Series([block], mode, np.zeros((1, *self.modes.shape)))

    def read(self, piece: Piece) -> Windowed:
        """The piece's values, with their gaps filled, and its window."""
        fields = [name for name in self.basis.names if name in self.pieces.data.fields]
        return windowed(self.pieces.read(piece, self.basis.names), fields, self.modes, self.halo, self.basis.local)

    def _modes(self, found: Windowed) -> tuple[list[Array], list[np.ndarray], Bool[np.ndarray, "runs frames"]]:
        """The terms under each stencil and the fields, on the frames of all runs in turn, and the frames that count."""
        values, window, seen, holes = found
        group = min(max(batch_rows(len(self.basis.terms)) // window[0].size, 1), seen.size)
        calls = min(math.ceil(seen.size * window[0].size / _CALL_VALUES), math.ceil(seen.size / group))
        # The frames' numbers, with the last one repeated until each call has the same number of whole groups.
        groups_per_call = math.ceil(seen.size / calls / group)
        numbers = np.arange(calls * group * groups_per_call).clip(max=seen.size - 1)
        by_stencil = [self.modes.symbols(stencil, holes) for stencil in self.stencils]
        symbols = tuple(np.stack(along_axis) for along_axis in zip(*by_stencil, strict=True))
        sensors = dict(self.sensors)
        index = self.modes.index
        velocity = self.basis.velocity
        transverse = Transverse.of(self.modes, window) if velocity else None
        given = symbols, self.modes.dx, dict(self.offsets), sensors, index, self.sizes, transverse, self.basis.evaluated

        def field_modes(name: str, here: Mapping[str, np.ndarray], run: np.ndarray) -> np.ndarray:
            """The windowed modes of one field, or the transverse ones of the velocity that it stands for."""
            if transverse and name in velocity:
                vector = [here[component] - self.offsets.get(component, 0) for component in velocity]
                return transverse.modes_of(vector, window, run, self.modes.from_grid)
            return self.modes.from_grid((here[name] - self.offsets.get(name, 0)) * window[run])

        def work(at: Int[np.ndarray, "groups frames"]) -> tuple[list[Array], Any, list[np.ndarray]]:
            run, frame = np.divmod(at, seen.shape[1])
            here = {name: a[run % len(a), frame % a.shape[1]].astype(float, copy=False) for name, a in values.items()}
            finite: Any = np.ones(at.size, bool)
            terms: list[Array] = []
            if symbols:
                terms, finite = transform(here, np.stack([at, run], 1), window, *given)
            return terms, finite, [field_modes(name, here, run).reshape(at.size, -1) for name in self.basis.fields]

        shape = numbers.size, 2, len(self.modes), len(self.sizes)
        terms = [jnp.zeros(shape, jnp.float32) for _ in self.stencils if calls > 1]
        fields = [np.empty((numbers.size, len(self.modes)), complex) for _ in self.basis.fields]
        finite = np.empty(numbers.size, bool)
        each = numbers.size // calls
        for i, (planes, known, own) in enumerate(in_parallel(work, numbers.reshape(calls, -1, group))):
            terms = planes if calls == 1 else _written(terms, planes, i * each)
            for whole, part in zip([finite, *fields], [known, *own], strict=True):
                whole[i * each : (i + 1) * each] = part
        return terms, fields, seen & finite[: seen.size].reshape(seen.shape)  # where every term has a value

    def _quiet(self, found: Windowed) -> Float[np.ndarray, "runs frames"]:
        """Each frame's relative precision: the usual sd of the sensor noise over that of the moment.

        Where the sensor noise follows the field, faint frames are more precise. The variance is a moving average over
        earlier frames only, so that a frame's weight does not depend on its own noise.
        """
        variance = np.zeros(found.seen.shape)
        memory = MEMORIES[2]
        for name, (a, b, c) in self.sensors.items():
            if b or c:
                parts = np.array_split(found.values[name], math.ceil(self.pieces.values / _CALL_VALUES), 1)
                centred = (part.astype(float) - self.offsets.get(name, 0) for part in parts)
                laws = ((a + y * (b + y * c)).clip(0) for y in centred)
                axes = tuple(range(2, 1 + found.window.ndim))
                own = np.concatenate([(law * found.window[:, None] ** 2).mean(axes) for law in laws], 1)
                variance += own / (own.mean() or 1)
        if not variance.any():
            return np.ones_like(variance)
        averages = itertools.accumulate(variance.T[:-1], lambda a, b: b + memory * (a - b), initial=variance[:, 0])
        past = np.stack(list(averages), 1)
        return (past / past.mean() + SDS**-4) ** -0.5

    def __call__(self, piece: Piece) -> Series:
        """The piece as blocks of series, ordered by mode and then by run."""
        found = self.read(piece)
        terms, fields, seen = self._modes(found)
        window = found.window
        quiet = self._quiet(found)
        del found
        runs, length = seen.shape
        frames, width = self.shape
        duration = self._steps[0].take(piece.frames.start + np.arange(frames), mode="clip")[:, None]
        seen = np.pad(seen.T, [(0, frames - length), (0, 1)])  # the last run stands for padding
        step = duration * (seen & np.pad(seen[1:], [(0, 1), (0, 0)]))
        quiet = np.pad(quiet.T, [(0, frames - length), (0, 1)], constant_values=1)
        clock = Clock.of(step, seen, np.ones((1, 1)) if self._even else duration, quiet)
        coupling = np.mean(window.reshape(runs, -1) ** 4, 1)
        frame = np.arange(frames).clip(max=length - 1)[:, None]

        @functools.cache
        def clock_of(columns: tuple[int, ...]) -> Clock:
            """The clock of the series from these runs. It is cached, since most blocks share theirs."""
            return clock._replace(**{k: a.take(columns, 1) for k, a in clock._asdict().items() if k != "duration"})

        def block(mode: np.ndarray, run: np.ndarray, is_padding: np.ndarray, out: np.ndarray) -> Block:
            """The block of the series with these modes and runs. Its fields are written into `out`."""
            own = clock_of(tuple(np.where(is_padding, runs, run).tolist()))
            at = run * length + frame
            planes = tuple(_gathered(a, at, mode, own.seen) for a in terms)
            y = tuple(np.multiply(a[at, mode], own.seen, out=b) for a, b in zip(fields, out, strict=True))
            return Block(planes, y, own, coupling[run], run % SLOTS)

        blocks = math.ceil(len(self.modes) * runs / width)
        mode, run = np.divmod(np.arange(blocks * width).reshape(-1, width), runs)
        is_padding = mode >= len(self.modes)
        mode = mode.clip(max=len(self.modes) - 1)
        store = np.empty((len(mode), len(fields), frames, width), complex)  # one array, so that it is freed at once
        return Series(list(map(block, mode, run, is_padding, store)), mode, window)
