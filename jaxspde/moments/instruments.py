"""Instruments from τ frames back: at each wavenumber, the moving average of the past that forecasts the field best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .constants import FASTEST_DECAY, MA_COEFFICIENTS, MEMORIES, SDS
from .modes import Modes
from .series import Clock
from .xla import kernel

Average = Callable[[Array, Array], Array]


class Filter(NamedTuple):
    """The exponential smoothing that forecasts each mode, or each series, from τ frames back.

    The moving average z_n = memory × turn × z_{n−1} + (1 − memory) y_n forecasts y_n as gain × z_{n−τ}. `turn` is the
    mode's phase factor for one step, and `skill` is the share of its variance that is forecast, shrunk like the gain.

    `decay` is s = ln ρ, where ρ is the factor by which one step multiplies what can be forecast. Sensor noise makes the
    residual like the MA(1) series ε_n − `ma_coefficient` × turn × ε_{n−1}.
    """

    memory: Float[Any, " modes"]
    turn: Complex[Any, " modes"]
    gain: Complex[Any, " modes"]
    decay: Complex[Any, " modes"]
    skill: Float[Any, " modes"]
    ma_coefficient: Float[Any, " modes"]

    @property
    def smoothing(self) -> Float[Array, " modes"]:
        """The memory of the second moving average in `twice_averaged`: `memory`, or `ma_coefficient` if larger."""
        return jnp.maximum(self.memory, self.ma_coefficient)


def shifted(a: Array, by: ArrayLike) -> Array:
    """Frame n − `by` for each frame n along the first axis, and zero where there is none."""
    source = jnp.arange(len(a)) - by
    exists = (source >= 0) & (source < len(a))
    return jnp.where(exists.reshape(-1, *[1] * (a.ndim - 1)), jnp.roll(a, by, 0), 0)


def twice_averaged(first: Average, second: Average, a: Array) -> Array:
    """The moving average of the moving average.

    The first is the forecast. The second undoes the residual's own memory, which sensor noise gives it: it is Hayashi
    and Sims's forward filter of the equations, moved onto the instruments.
    """

    def both(state: tuple[Array, Array], frame: Array) -> tuple[tuple[Array, Array], Array]:
        once = first(state[0], frame)
        twice = second(state[1], once)
        return (once, twice), twice

    return jax.lax.scan(both, (jnp.zeros_like(a[0]),) * 2, a)[1]


def later_share(s: Array) -> Array:
    """θ = 1/s − 1/(eˢ − 1), the weight of a step's last frame in the mean over the step.

    The mean of an exponential that grows by eˢ is exactly its first value plus θ times its change.
    """
    small = abs(s) < 1e-3
    safe = jnp.where(small, 1, s)
    return jnp.where(small, 0.5 - s / 12, 1 / safe - 1 / jnp.expm1(safe))


def taper(clock: Clock, memory: Array, lag: ArrayLike) -> Float[Array, "frames series"]:
    """A weight in time that fades each series in and out, at its ends and gaps, as fast as its moving average does.

    Sensor noise cancels between successive increments only under a weight that changes slowly.
    """
    rate = jnp.log(jnp.maximum(memory, 1e-30)).astype(jnp.float32)
    fade_in = 1 - jnp.exp(rate * (clock.since - lag).clip(0))
    fade_out = 1 - jnp.exp(rate * clock.until)
    return fade_in * fade_out


def less_past_mean(a: Array, seen: Array) -> Array:
    """Each frame less the mean of those before it, in which a fixed background cancels."""

    def advance(state: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        mean, count = state
        value, is_seen = frame
        change = jnp.where(is_seen, value - mean, 0)
        return (mean + change / (count + 1), count + is_seen), change * (count > 0)

    return jax.lax.scan(advance, (jnp.zeros_like(a[0]), jnp.zeros(seen.shape[1:], a.dtype)), (a, seen))[1]


def orthogonal_deviations(z: Array, weight: Array) -> Array:
    """The weighted instrument that takes from each equation the mean of the later ones (Arellano and Bover).

    It sums to zero, so steady forcing drops out, and it still depends on the past alone.
    """
    _, later_weight = jax.lax.scan(lambda total, w: (total + w, total), jnp.zeros_like(weight[0]), weight, reverse=True)

    def advance(earlier: Array, frame: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """`earlier` sums the earlier instruments, each times its weight over the total weight after it."""
        own, w, rest = frame
        updated = earlier + own * jnp.where(rest > 0, w / jnp.where(rest > 0, rest, 1), 0)
        return updated, w * (own * (rest > 0) - earlier)

    return jax.lax.scan(advance, jnp.zeros_like(z[0]), (z, weight, later_weight))[1]


def pattern_signs(y: Complex[np.ndarray, "frames series"], clock: Clock) -> Complex[np.ndarray, "3 series"]:
    """Three statistics of each series that show whether it holds a steady pattern.

    They are the power of its mean over time, the power of the slowest changes about that mean, and the complex mean
    itself, scaled so that its squared modulus is the first.
    """
    count = np.maximum(clock.seen.sum(0), 1)
    mean = y.sum(0) / count
    waves = np.exp(2j * np.pi * np.outer([-2, -1, 1, 2], np.arange(len(y))) / count.max())
    slow = np.mean(abs(waves @ (y - mean * clock.seen)) ** 2, 0)
    return np.stack([abs(mean) ** 2 * count, slow / count, mean * count**0.5])


def difference_products(y: Complex[np.ndarray, "frames series"], clock: Clock, background: bool) -> np.ndarray:
    """The sums over time of the products of y and three successive Δy, with shape [5, 4, series].

    The first four rows are their Gram matrix, and the last is the count of frames in the sums. With a `background`, y's
    mean over time is removed.
    """
    y = y.T.copy()
    until = clock.until[:-2].T
    used = until > 1
    change = np.diff(y, append=0)
    mean = y.sum(1) / np.maximum(clock.seen.sum(0), 1)
    level = y[:, :-2] - background * mean[:, None]
    parts = np.stack([level, change[:, :-2], change[:, 1:-1], change[:, 2:] * (until > 2)], 1)
    gram = np.vecdot((parts * used[:, None])[:, :, None], parts[:, None])
    products = np.moveaxis(gram, 0, -1)
    return np.concatenate([products, [[used.sum(1)] * 4]])


@kernel()
def forecast_products(
    y: Complex[Array, "frames series"], clock: Clock, turn: Array, lag: ArrayLike, background: ArrayLike
) -> Complex[Array, "5 memories series"]:
    """The sums from which `best_filter` chooses a forecast: |z|², z̄ y_n, z̄ y_{n+1}, |y_{n+1}|² and 1.

    z is the moving average of y up to frame n − `lag`, and there is one for each of `MEMORIES`.
    """
    memory = jnp.array(MEMORIES)[:, None]
    used = clock.since > lag
    y = y - background * clock.seen * y.sum(0) / jnp.maximum(clock.seen.sum(0), 1)
    later = shifted(y, -1) * used

    def advance(state: tuple[Array, Array], frame: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        z, sums = state
        past, is_used, *targets = frame
        z = memory * turn * z + (1 - memory) * past
        sums = sums + z.conj() * jnp.stack([z * is_used, *(jnp.broadcast_to(a, z.shape) for a in targets)])
        return (z, sums), None

    zero = jnp.zeros((len(memory), y.shape[1]), y.dtype)
    start = zero, jnp.stack([zero] * 3)
    (_, sums), _ = jax.lax.scan(advance, start, (shifted(y, lag), used, y * used, later))
    power_and_count = jnp.stack([(later * later.conj()).sum(0), used.sum(0)])
    return jnp.concatenate([sums, zero + power_and_count[:, None]])  # `zero` repeats them for each memory


@kernel()
def whitened_squares(
    residual: Complex[Array, "frames series"], clock: Clock, turn: Array
) -> Float[Array, "memories series"]:
    """The sum of squares of ε for each m of `MA_COEFFICIENTS`, if the residual is the series ε_n − m × turn × ε_{n−1}.

    It is least at the true coefficient.
    """
    keep = jnp.array(MA_COEFFICIENTS)[:, None] * turn

    def advance(state: tuple[Array, Array], frame: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        previous, squares = state
        value, is_used = frame
        e = (value + keep * previous) * is_used
        return (e, squares + e.real**2 + e.imag**2), None

    start = jnp.zeros_like(keep), jnp.zeros(keep.shape)
    (_, squares), _ = jax.lax.scan(advance, start, (residual * clock.quiet, clock.step > 0))
    return squares


def ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, and zero where b is zero."""
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape, np.result_type(a, b)), where=b != 0)


def turn_of(products: Complex[np.ndarray, "5 4 modes"], modes: Modes) -> Complex[np.ndarray, " modes"]:
    """The factor exp(iφ) for each mode's phase φ in one step, from `difference_products` pooled over neighbours."""
    correlation = ratio(products[0, 0] + products[0, 1], products[0, 0].real)
    pooled = modes.pooled(correlation, products[4, 0].real.max())
    return np.exp(1j * np.angle(pooled * ~modes.real))


def _filter(sums: np.ndarray, count: np.ndarray, turn: np.ndarray, lag: int, modes: Modes) -> Filter:
    """The forecast with the most skill in each mode, from the sums of `forecast_products` over `count` samples.

    The gain is shrunk by the skill that chance would give, and is zero where there is no more skill than that.
    """
    zz, now, later, yy = sums[:4]
    # The skill is the R² of y_{n+1} on z. A forecast that opposes the mode's phase gets none.
    skill = ratio(abs(later) ** 2, (zz * yy).real) * ((now * turn.conj() ** lag).real > 0)
    best = skill.argmax(0), np.arange(len(modes))
    # −(n − 1) ln(1 − R²) is the likelihood-ratio statistic against no skill.
    evidence = -(count - 1).clip(0) * np.log1p(-skill[best].clip(0, 1 - 1e-12))
    shrinkage = (1 - ratio(np.full(len(modes), SDS**2), evidence)).clip(0) * (evidence > 0)
    rho = np.where(shrinkage > 0, ratio(later[best], now[best]), 1)
    modulus = abs(rho).clip(np.exp(-FASTEST_DECAY), np.exp(FASTEST_DECAY))
    decay = np.log(modulus) + 1j * np.angle(rho) * ~modes.real
    gain = shrinkage * ratio(now[best], zz[best])
    gain = np.where(modes.real, gain.real, gain)
    memory = np.array(MEMORIES)[best[0]]
    return Filter(memory, turn, gain, decay, skill=shrinkage * skill[best], ma_coefficient=np.zeros_like(memory))


def best_filter(
    products: Complex[np.ndarray, "5 memories modes"], turn: np.ndarray, lag: int, modes: Modes, concentration: float
) -> Filter:
    """The best forecast of each mode, from `forecast_products` pooled over neighbouring modes.

    `concentration` neighbours count as one sample.

    A strong mode lends no skill to a weak neighbour, and one that its neighbours would drown stands by itself.
    """
    samples = products[4, 0].real

    def pooled(counts: np.ndarray) -> Filter:
        """The forecast from the neighbours' sums, each scaled to unit power and weighted by its `counts`."""
        sums = modes.pooled(ratio(products, products[3].real) * counts, samples.max())
        return _filter(sums, modes.pooled(counts, samples.max()) / concentration, turn, lag, modes)

    def either(first: np.ndarray, a: Filter, b: Filter) -> Filter:
        """`a` in the modes that `first` marks, and `b` in the others."""
        return Filter._make(np.where(first, x, y) for x, y in zip(a, b, strict=True))

    alone = _filter(products, samples, turn, lag, modes)
    strong = alone.skill > 0.5
    together = either(strong, pooled(samples), pooled(samples * ~strong))
    return either((together.gain == 0) & (alone.skill > 0), alone, together)
