"""The moment conditions of one block at one lag, and the statistics of its residuals. All are pure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from .constants import DISCREPANCY, NEIGHBOURS
from .instruments import (
    Average,
    Filter,
    later_share,
    less_past_mean,
    orthogonal_deviations,
    shifted,
    taper,
    twice_averaged,
)
from .series import SLOTS, Block, Clock
from .xla import apart, einsum, kernel

Planes = Float[Array, "frames 2 series terms"]
Scalars = Complex[Array, "frames series"]


class Weights(NamedTuple):
    """For each series: its weight, the residual's spectrum, and the residual's variance.

    The spectrum is level + slope × c ** time_order, with c = |1 − turn e^{−iω}|², since the residual differences the
    sensor noise `time_order` times.
    """

    weight: Float[Any, " series"]
    level: Float[Any, " series"]
    slope: Float[Any, " series"]
    variance: Float[Any, " series"]


class LaggedSums(NamedTuple):
    """What a pass adds up at one lag.

    Attributes:
        design: For each stencil, the instruments times the terms' mean over a step, their last value and their first.
        target: The instruments times the target.
        covariance: The scores' covariance if the noise is steady and the modes are independent.
        expected: The sum over frames of each frame's own score covariance, under the same assumptions.
        observed: Each frame's scores. `Spectra.sums` squares them into an estimate of `expected` for any noise.
    """

    design: Float[Any, "stencils 3 terms terms"]
    target: Float[Any, " terms"]
    covariance: Float[Any, "terms terms"]
    expected: Float[Any, "terms terms"]
    observed: Float[Any, "frames slots terms"]

    @classmethod
    def zero(cls, stencils: int, terms: int) -> "LaggedSums":
        """The sums over no data, with the frames' scores already squared."""
        square = np.zeros((terms, terms))
        return cls(np.zeros((stencils, 3, terms, terms)), np.zeros(terms), square, square, square)


def _single(a: Array) -> Array:
    """The array in single precision, real or complex."""
    return a.astype(jnp.complex64 if jnp.iscomplexobj(a) else jnp.float32)


def _planes(a: Scalars) -> Planes:
    """A complex series in the layout of one term: its real and imaginary planes, in single precision."""
    return _single(jnp.stack([a.real, a.imag], -2)[..., None])


def _times(c: Complex[Array, "... series"], a: Planes) -> Planes:
    """The complex product c × a, where `a` and the result are held as real and imaginary planes."""
    c = _single(c)
    i_times_a = jnp.flip(a, -3) * jnp.array([-1, 1], a.dtype)[:, None, None]
    return c.real[..., None, :, None] * a + c.imag[..., None, :, None] * i_times_a


def _product(a: Planes, b: Planes) -> Float[Array, "terms terms"]:
    """Re Σ ā b."""
    return einsum("na,nb->ab", a.reshape(-1, a.shape[-1]), b.reshape(-1, b.shape[-1])).astype(float)


def step_weights(
    clock: Clock, decay: Array
) -> tuple[Complex[Array, "4 frames series"], Complex[Array, "#frames series"]]:
    """The weights of frames n to n + 3 in a term's integral over step n, and θ.

    They are exact for the mode's own decay at any frame rate. Where the steps are even and follow the mode, they are
    also those of a cubic, through a correction that vanishes on that decay: it has the factor E − ρ, where E shifts
    by one frame.
    """
    h = clock.duration
    s = decay * h
    theta, c = apart(lambda: (later_share(s), jnp.exp(s) * (4 - jnp.exp(s))), h[0, 0] >= 0)
    is_even = abs(jnp.roll(h, -1, 0) - h) + abs(jnp.roll(h, -2, 0) - h) < DISCREPANCY * h
    is_slow = s.real**2 + s.imag**2 < 1
    cubic = (is_even & is_slow & (clock.until > 2)) / 24  # zero where the correction is left out
    weights = jnp.stack([1 - theta - cubic * c, theta + cubic * (4 + c), -5 * cubic, cubic])
    return clock.step * weights, theta


@kernel()
def residuals(
    terms: Planes, target: Scalars, clock: Clock, decay: Array, coefficients: Float[Array, "3 terms"]
) -> tuple[Scalars, Scalars]:
    """The target less the model's integral over each step, and the same from the step's own two frames alone.

    `coefficients` are those that are averaged over the step, that act at its end, and that act at its start.
    """
    size = jnp.maximum(abs(coefficients).max(), 1e-300)
    parts = einsum("tpsk,kc->tpsc", terms, _single(coefficients.T / size)).astype(float) * size
    mean, last, first = (jax.lax.complex(parts[:, 0, :, j], parts[:, 1, :, j]) for j in range(3))
    weights, theta = step_weights(clock, decay)
    rest = (target - clock.step * (shifted(last, -1) + first)) * (clock.step > 0)
    integral = sum(weight * shifted(mean, -j) for j, weight in enumerate(weights))
    residual = rest - integral
    from_two_frames = rest - clock.step * (mean + theta * (shifted(mean, -1) - mean))
    return residual, from_two_frames


def _instruments(
    terms: Planes,
    steady: Bool[Array, " terms"],
    clock: Clock,
    f: Filter,
    lag: ArrayLike,
    background: ArrayLike,
    time_order: int,
) -> Planes:
    """The instruments: forecasts of the terms' means over each step, from `lag` frames back, tapered in time.

    A `steady` term holds no field, and is its own instrument. With a `background`, the others lose their past mean and
    become orthogonal deviations.

    Sensor noise that is differenced twice cancels only under a taper that also starts with no slope.
    """
    source = jax.lax.cond(background, less_past_mean, lambda a, _: a, terms, clock.seen[:, None, :, None])

    def average(memory: Array) -> Average:
        """One step of the exponential moving average with this memory, turned by the mode's phase."""
        keep = memory * f.turn
        take = _single(1 - memory)[:, None]
        return lambda z, frame: _times(keep, z) + take * frame

    def gain_and_taper() -> tuple[Array, Array]:
        """The gain that forecasts the step's mean, gain × (1 + θ (ρ − 1)), and the weight in time."""
        step_gain = f.gain * (1 + later_share(f.decay) * jnp.expm1(f.decay))
        return step_gain, _single(taper(clock, f.smoothing, lag) ** time_order)

    gain, weight = apart(gain_and_taper, jnp.asarray(lag) >= 0)
    averaged = twice_averaged(average(f.memory), average(f.smoothing), source)
    z = _times(gain, shifted(averaged, lag))
    weight = (weight * clock.quiet**2)[:, None, :, None]
    return jnp.where(steady, weight * terms, jax.lax.cond(background, orthogonal_deviations, jnp.multiply, z, weight))


@kernel("time_order")
def residual_spectra(
    y: Scalars,
    residual: Scalars,
    clock: Clock,
    f: Filter,
    lag: ArrayLike,
    background: ArrayLike,
    time_order: int,
) -> Float[Array, "7 series"]:
    """Seven sums for each series, which measure the residual at the frequencies that y's instrument z occupies.

    The first three are over frequency: z's power alone, times c ** time_order (see `Weights`), and times the residual's
    power at neighbouring frequencies. The rest are over time: Re r z̄ for the residual r, |r|², the product of r with
    its turned value one step earlier, and the count of steps.
    """
    size = jnp.maximum(jnp.maximum(abs(y.real), abs(y.imag)).max(0), 1e-300)  # keeps single precision in range
    unit_gain = f._replace(gain=f.turn**lag)
    planes = _instruments(_planes(y / size), jnp.zeros(1, bool), clock, unit_gain, lag, background, time_order)
    z = jax.lax.complex(planes[:, 0, :, 0], planes[:, 1, :, 0]) * size
    weight = taper(clock, f.smoothing, 0) ** time_order
    used = clock.step > 0
    residual = residual - background * used * (weight * residual).sum(0) / jnp.maximum(weight.sum(0), 1e-30)
    z = z / clock.quiet
    residual = residual * clock.quiet

    spectra = jnp.fft.fft(jnp.stack([z, weight * residual]), axis=1, norm="ortho")
    power, periodogram = spectra.real**2 + spectra.imag**2
    offsets = [j for j in range(-NEIGHBOURS, NEIGHBOURS + 1) if j % len(y)]
    delay = np.exp(-2j * np.pi * np.arange(len(y)) / len(y))  # e^{−iω}
    change = 2 - 2 * (f.turn * delay[:, None]).real  # the c of `Weights`
    # The MA(1) spectrum, which is taken out while the neighbours are averaged.
    colour = ((1 - f.ma_coefficient) ** 2 + f.ma_coefficient * change) ** time_order
    whitened = apart(lambda: periodogram / colour, jnp.asarray(lag) >= 0)
    nearby = colour * sum(jnp.roll(whitened, j, 0) for j in offsets) / len(offsets)
    nearby /= jnp.maximum((weight**2).mean(0), 1e-30)
    products = ((residual * a.conj()).real for a in (z, residual, f.turn * shifted(residual, 1)))
    return jnp.stack([power, power * change**time_order, power * nearby, *products, used]).sum(1)


@kernel("time_order")
def lagged_sums(
    block: Block,
    target: Scalars,
    residual: Scalars,
    columns: Int[Array, " columns"] | None,
    steady: Bool[Array, " terms"],
    f: Filter,
    w: Weights,
    lag: ArrayLike,
    background: ArrayLike,
    time_order: int,
) -> LaggedSums:
    """The `LaggedSums` of one block: G, b and the scores' covariance. With `columns`, only those terms take part.

    The first stencil's terms give the instruments, so that all stencils and rules are judged on one scale.
    """
    terms, _, clock, coupling, slot = block
    if columns is not None:
        terms = apart(lambda: tuple(a[..., columns] for a in block.terms), jnp.asarray(lag) >= 0)
        steady = steady[columns]
    always = jnp.asarray(lag) >= 0
    top = jnp.maximum(w.weight.max(), 1e-300)  # the weights are divided by it, to keep single precision in range

    def weighted_instruments() -> Planes:
        unweighted = _instruments(terms[0], steady, clock, f, lag, background, time_order)
        return unweighted * _single(w.weight / top)[:, None]

    z = apart(weighted_instruments, always)
    weights = apart(lambda: _single(step_weights(clock, f.decay)[0].conj()), always)

    z_times_sd = z / clock.quiet[:, None, :, None]  # the sd of each frame's sensor noise, relative to the usual one

    def against_frames() -> tuple[Any, ...]:
        """The instruments that give G when multiplied by the terms' frames: for step means, ends and starts.

        Moving the step means onto the instruments is cheaper than forming them for every stencil.
        """
        first = z * _single(clock.step)[:, None, :, None]
        mean = sum(_times(shifted(weight, j), shifted(z, j)) for j, weight in enumerate(weights))
        return mean, shifted(first, 1), first

    def moving_average() -> Planes:
        """z filtered by the moving-average factor of the residual's spectrum, so that its Gram matrix is S."""
        flat, rising = ((part * coupling * top) ** (1 / time_order) for part in (w.level, w.slope))
        level = jnp.sqrt(flat)
        slope = (jnp.sqrt(flat + 4 * rising) - level) / 2
        averaged = z_times_sd
        for _ in range(time_order):
            averaged = _single(level + slope)[:, None] * averaged - _times(slope * f.turn, shifted(averaged, 1))
        return averaged

    filtered = apart(against_frames, always)
    coloured = apart(moving_average, always)
    white = z_times_sd * _single(jnp.sqrt(w.variance * coupling * top))[:, None]
    root = jnp.sqrt(top)
    slots = jax.nn.one_hot(slot, SLOTS, dtype=z.dtype)
    scores = einsum("tpsg,tpsk->tgk", _planes(residual * root) * slots, z)
    design = jnp.array([[_product(way, a) for way in filtered] for a in terms])
    covariance, expected = (top * _product(a, a) for a in (coloured, white))
    return LaggedSums(
        design=top * design,
        target=root * _product(z, _planes(target * root))[:, 0],
        covariance=covariance,
        expected=expected,
        observed=root * scores,
    )


@kernel()
def least_squares_products(
    terms: Planes, target: Scalars, step: Array, weight: Array
) -> Float[Array, "terms+1 terms+1"]:
    """The weighted products of the terms' integrals by the trapezoid rule, and of the target after them."""
    integrals = (terms + shifted(terms, -1)) / 2 * step[:, None, :, None]
    rows = jnp.concatenate([integrals, jnp.stack([target.real, target.imag], 1)[..., None]], -1)
    return _product(rows * weight[:, None], rows)


@kernel()
def innovation_products(
    y: Scalars, residual: Scalars, clock: Clock, decay: Array, lag: Array | int, background: ArrayLike
) -> Float[Array, "7 series"]:
    """Seven sums for each series, which tell process noise from all that is forgotten within `lag` steps.

    With γ_j the residual's autocovariance, they are Σ γ_j ρ⁻ʲ over |j| ≤ lag; the same from the residual's covariance
    with the field itself, later less earlier; γ at lag + 1; γ_0; the variance of the innovations y_{n+1} − ρ y_n; the
    total length of the steps used; and the count of pairs behind γ at lag + 1.
    """

    def less_background(a: Scalars, used: Array) -> Scalars:
        return a - background * used * a.sum(0) / jnp.maximum(used.sum(0), 1)

    step = clock.step
    whole = (clock.since > lag) & (clock.until > lag)  # the steps with `lag` more on both sides
    is_step = step > 0
    y = less_background(y, clock.seen)
    residual = less_background(residual, is_step)
    rho = jnp.exp(decay)
    r = residual.conj() * whole

    def add(j: Array, total: Array) -> Array:
        return total + (r * shifted(residual, -j)).sum(0) * jnp.exp(-j * decay)

    own = jax.lax.fori_loop(-lag, lag + 1, add, jnp.zeros_like(decay))
    later, earlier = ((r * shifted(y, j)).sum(0) for j in (-lag - 1, lag))
    lasting = later * jnp.exp(-lag * decay) - earlier * jnp.exp((lag + 1) * decay)
    pairs = clock.until > lag + 1
    beyond = (pairs * residual.conj() * shifted(residual, -lag - 1)).sum(0) * jnp.exp(-1j * (lag + 1) * decay.imag)
    innovation = (shifted(y, -1) - rho * y) * whole
    sums = (a.sum(0) for a in (r * r.conj(), innovation * innovation.conj(), whole * step, pairs))
    return jnp.stack([a.real for a in (own, lasting, beyond, *sums)])
