"""The numbers that are measured alike on the data and on each replica.

Sensor noise and unresolved detail are gone after `lag` frames, so each number pairs frames that far apart, or sums
the residuals' autocovariance out to there. Only the judged scales enter.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..simulation import SPDE
from ..space import AXES, wavenumbers
from ..terms import RATE, Term, evaluate, parse_term
from .dynamics import Track
from .sample import Fields, Sample
from .scales import Scales

PERCENTILES = np.array([2.5, 10, 25, 50, 75, 90, 97.5])
RESIDUAL_EDGES = np.linspace(-6, 6, 49)
MEMORY_LAGS = 4
# The variance is taken over this many stretches of time.
_PERIODS = 8
# The most values behind the percentiles and the histogram.
_KEPT_VALUES = 2**15


def probes_for(model: SPDE, name: str, ndim: int) -> tuple[Term, ...]:
    """The drift's own terms, and the commonest that it may lack. Residuals must not follow any of them."""
    usual = ["1", *model.fields, *model.inputs, f"{name}^2", f"{name}^3", f"grad({name})^2"]
    usual += [f"{name}*{other}" for other in model.fields if other != name]
    usual += [f"{name}*{name}_{axis}" for axis in AXES[:ndim]]
    if name in model._waves:
        usual += [name + RATE, f"{name}^2*{name}{RATE}"]
    own = [term for term, _ in model._drift[model.fields.index(name)].pairs]
    return tuple(dict.fromkeys([*own, *map(parse_term, usual)]))


def partners_of(model: SPDE, name: str) -> tuple[str, ...]:
    """The later fields whose noise this one could share."""
    noisy = [field for field, g2 in model.diffusion.items() if g2]
    return tuple(noisy[noisy.index(name) + 1 :]) if name in noisy else ()


def periods(frames: int) -> list[np.ndarray]:
    """The frames of each stretch of time over which the variance is taken."""
    return np.array_split(np.arange(frames), min(frames, _PERIODS))


class Gauge(eqx.Module):
    """Measures the statistics of one field, on the data or on a replica.

    Attributes:
        sample: The data, whose windows and times every recording shares.
        scales: The bands of wavenumbers.
        symbols: The field's own part of `Response.symbol`.
        level: The data's mean.
        name: The field.
        probes: The terms that the residuals are regressed on.
        partners: The fields whose residuals are correlated with this one's.
        lag: The frames within which sensor noise and unresolved detail are gone.
        background: Whether each node's mean over time is taken out.
    """

    sample: Sample
    scales: Scales
    symbols: dict[str, Complex[np.ndarray, "*modes"]]
    level: Float[np.ndarray, ""]
    name: str = eqx.field(static=True)
    probes: tuple[Term, ...] = eqx.field(static=True)
    partners: tuple[str, ...] = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    background: bool = eqx.field(static=True)

    @property
    def is_wave(self) -> bool:
        """Whether the field is of second order in time."""
        return self.name + RATE in self.symbols

    @property
    def symbol(self) -> Complex[np.ndarray, "*modes"]:
        """The model's rate for each mode. It is zero for a wave, whose filter has taken both its rates out."""
        symbol = self.symbols[self.name]
        return np.zeros(symbol.shape, symbol.dtype) if self.is_wave else symbol

    def __call__(self, fields: Fields, track: Track) -> dict[str, np.ndarray]:
        """The statistics of one recording, by key, from its fields and the model's track of them."""
        measured = {key: np.asarray(a) for key, a in _measure(self, fields, track).items()}
        values = _finite(measured.pop("values"))
        errors = _finite(measured.pop("errors"))
        counts, _ = np.histogram(errors, RESIDUAL_EDGES)
        return measured | {
            "values": np.percentile(values, PERCENTILES) if values.size else np.full(len(PERCENTILES), np.nan),
            "histogram": counts / max(errors.size, 1) / np.diff(RESIDUAL_EDGES),
        }

    def by_band(self, values: Float[Array | np.ndarray, "*modes"]) -> Float[Array, " bands"]:
        """The sum over the modes of each band."""
        return jnp.tensordot(self.scales.members.astype(float), values, values.ndim)

    def band_pass(self, modes: Complex[Array, "runs frames *modes"]) -> Float[Array, "runs frames *space"]:
        """These modes in real space, with only the judged scales and the mean kept."""
        judged = (self.scales.members & self.sample.by_step(self.scales.judged)).any(0)
        mean_mode = (0,) * judged.ndim
        kept = judged.at[mean_mode].set(True)
        return jnp.fft.irfftn(modes * kept, self.sample.grid.shape, self.sample.axes)


def _finite(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _cross_spectrum(later: Array, earlier: Array, lag: int) -> Complex[Array, "*modes"]:
    """Σ later[n + lag] × conj(earlier[n]), over runs and frames."""
    count = max(later.shape[1] - lag, 0)
    return (later[:, lag:] * earlier[:, :count].conj()).sum((0, 1))


def _mean(values: Array, weights: Array | np.ndarray, axis: Any = None) -> Array:
    """The weighted mean, or zero where there is no weight. An `axis` that is given is kept, with length 1."""
    total = weights.sum(axis, keepdims=axis is not None)
    return (values * weights).sum(axis, keepdims=axis is not None) / jnp.where(total > 0, total, 1)


def _variance(values: Array, weights: Array | np.ndarray) -> Array:
    """The weighted variance."""
    return _mean((values - _mean(values, weights)) ** 2, weights)


def _spectral_statistics(
    gauge: Gauge,
    y: Complex[Array, "runs frames *modes"],
    r: Complex[Array, "runs steps *modes"],
    z: Complex[Array, "*modes"],
) -> dict[str, Array]:
    """The spectrum, decay rate and speed, and the noise's power and memory.

    `y` and `r` are the modes of the field and of the residual, and `z` is the model's rate for each mode times dt.
    """
    sample, lag = gauge.sample, gauge.lag
    count = gauge.by_band(jnp.ones(z.shape))
    durations = sample.by_step(jnp.diff(sample.times))
    growth = jnp.exp(z)  # what one step of the model multiplies a mode by
    turn = jnp.exp(1j * z.imag)  # the phase of that
    spectrum = (_cross_spectrum(y, y, lag) / turn**lag).real / (sample.window(gauge.name) ** 2).sum()

    # With the field of `lag` frames before as the instrument, lacking / weight estimates what a mode's rate lacks.
    # Its real part corrects the model's decay rate, and its imaginary part the model's speed.
    lacking = _cross_spectrum(r, y, lag) / turn ** (lag + 1)
    weight = (_cross_spectrum(y[:, :-1] * durations, y, lag) / turn**lag).real * abs(growth)
    extra_decay = -gauge.by_band(lacking.real) / gauge.by_band(weight)
    model_growth = gauge.by_band(gauge.symbol.real) / count
    measured = {"decay": extra_decay - model_growth}
    for axis, k in zip(AXES, wavenumbers(sample.grid.shape, sample.grid.dx), strict=False):
        extra_speed = -gauge.by_band(k * lacking.imag) / gauge.by_band(k**2 * weight)
        model_turning = gauge.by_band(k * gauge.symbol.imag) / gauge.by_band(k**2 * jnp.ones(z.shape))
        measured[f"speed {axis}"] = extra_speed - model_turning

    # Whatever the field forgets within the lag cancels from this sum of the residuals' autocovariances γ.
    gamma = [_cross_spectrum(r, r, j) for j in range(lag + MEMORY_LAGS + 1)]
    lagged = sum((gamma[j] / growth**j + gamma[j].conj() * growth**j).real for j in range(1, lag + 1))
    power = gamma[0].real + lagged
    exposure = (sample.step_window(gauge.name) ** 2 * durations).sum()
    judged = gauge.scales.judged
    memory = jnp.stack([gauge.by_band((g / turn**j).real) @ judged for j, g in enumerate(gamma)])
    return measured | {
        "spectrum": gauge.by_band(spectrum) / count * sample.grid.cell_volume,
        "noise": gauge.by_band(power) / count / exposure * sample.grid.cell_volume,
        "memory": memory[lag + 1 :] / memory[0],
    }


def _wave_statistics(gauge: Gauge, track: Any) -> tuple[dict[str, Array], Complex[Array, "runs steps *modes"]]:
    """Stiffness and friction, and the modes of the acceleration that the model lacks, times dt².

    That acceleration is what the filter's corrections add up to. It is regressed on the displacement and the
    velocity, with their earlier values as instruments.
    """
    sample, name = gauge.sample, gauge.name
    lag = max(gauge.lag, 1)
    durations = sample.by_step(jnp.diff(sample.times))
    settled = sample.by_step(sample.settled).astype(float)
    velocity_change = jnp.diff(track.corrections[name] / durations, axis=1) + track.corrections[name + RATE][:, :-1]
    lacking = 2 * velocity_change / (durations[1:] + durations[:-1])
    lacking = jnp.concatenate([jnp.zeros_like(lacking[:, :1]), lacking], 1)

    def modes(values: Array) -> Array:
        if gauge.background:
            values = values - _mean(values, settled[None], 1)
        return jnp.fft.rfftn(sample.taper * settled * values, axes=sample.axes)

    force = modes(lacking)
    displacement = modes(track.states[name][:, :-1] - gauge.level)
    velocity = modes(track.states[name + RATE][:, :-1])

    def moments(instrument: Array) -> list[Array]:
        return [gauge.by_band(_cross_spectrum(x, instrument, lag).real) for x in (displacement, velocity, force)]

    # In each band, Cramer's rule solves [[a, b], [c, d]] @ [on_displacement, on_velocity] = [e, f].
    a, b, e = moments(displacement)
    c, d, f = moments(velocity)
    determinant = a * d - b * c
    on_displacement = (e * d - b * f) / determinant
    on_velocity = (a * f - e * c) / determinant

    count = gauge.by_band(jnp.ones(force.shape[2:]))
    model_on_displacement = gauge.by_band(gauge.symbols[name].real) / count
    model_on_velocity = gauge.by_band(gauge.symbols[name + RATE].real) / count
    measured = {"stiffness": -model_on_displacement - on_displacement, "friction": -model_on_velocity - on_velocity}
    return measured, force * jnp.median(durations) ** 2


def _shared_noise(gauge: Gauge, own: Complex[Array, "runs steps *modes"], residuals: Any) -> Float[Array, " partners"]:
    """The correlation of the residuals with those of other fields, over the judged scales and out to the lag."""

    def covariance(a: Array, b: Array) -> Array:
        total = _cross_spectrum(a, b, 0)
        for j in range(1, gauge.lag + 1):
            total += _cross_spectrum(a, b, j) + _cross_spectrum(b, a, j)
        return gauge.by_band(total.real) @ gauge.scales.judged

    def correlation(name: str) -> Array:
        window = gauge.sample.step_window(name)
        residual = residuals[name]
        if gauge.background:
            residual = residual - _mean(residual, window, 1)
        other = jnp.fft.rfftn(window * residual, axes=gauge.sample.axes)
        return covariance(own, other) / jnp.sqrt(covariance(own, own) * covariance(other, other))

    return jnp.array([correlation(name) for name in gauge.partners])


def _term_slopes(
    gauge: Gauge, fields: Any, residuals: Float[Array, "runs pairs *space"]
) -> tuple[Float[Array, " probes"], Float[Array, " probes"]]:
    """The slope of the residuals on each probe term of `lag` frames before, and each term's mean square.

    The residuals start at step `lag`. A term that holds a field is centred first.
    """
    sample = gauge.sample
    count = residuals.shape[1]
    window = sample.window(gauge.name)[:, :count]
    before = {name: u[:, :count] for name, u in fields.items()}
    values = evaluate(gauge.probes, before, sample.grid, sample.by_step(sample.times[:count]))
    slopes, mean_squares = [], []
    for term, value in zip(gauge.probes, values, strict=True):
        if term.fields:
            value = value - _mean(value, window)
        mean_square = _mean(value**2, window)
        slopes.append(_mean(value * residuals, window) / mean_square)
        mean_squares.append(mean_square)
    return jnp.stack(slopes), jnp.stack(mean_squares)


def _noise_shape(
    u: Float[Array, "runs frames *space"], errors: Float[Array, "runs steps *space"], weights: Array, lag: int
) -> Float[Array, " 3"]:
    """How the noise grows with the field, how it grows at the field's extremes, and the weight of its tails.

    For errors e of unit mean square, and the standardized field s of `lag` frames before, these are the means of
    (e² − 1) s and of (e² − 1) |s|, and −log of the mean of |e|.
    """
    late = weights[:, lag:]
    earlier = u[:, : errors.shape[1] - lag]
    standardized = (earlier - _mean(earlier, late)) / jnp.sqrt(_variance(earlier, late))
    excess = errors[:, lag:] ** 2 - 1
    with_field = _mean(excess * standardized, late)
    at_extremes = _mean(excess * abs(standardized), late)
    tails = -jnp.log(_mean(abs(errors), weights))
    return jnp.stack([with_field, at_extremes, tails])


def _variance_over_time(u: Float[Array, "runs frames *space"], inside: Any) -> Float[Array, " periods"]:
    """The variance of the values that are `inside`, in each of the `periods`."""
    stretches = [slice(frames[0], frames[-1] + 1) for frames in periods(u.shape[1])]
    return jnp.stack([_variance(u[:, stretch], inside[:, stretch]) for stretch in stretches])


def _thinned(values: Array, kept: Any) -> Float[Array, " chosen"]:
    """At most `_KEPT_VALUES` of the values, from the same random places each time. Those not `kept` are NaN."""
    chosen = np.random.default_rng(0).permutation(values.size)[:_KEPT_VALUES]
    return jnp.where(kept, values, jnp.nan).ravel()[np.sort(chosen)]


@eqx.filter_jit
def _measure(gauge: Gauge, fields: Any, track: Any) -> dict[str, Array]:
    """All the statistics of one field, by key.

    "values" and "errors" are samples, which the `Gauge` summarizes. "whole change" sets the scale of "terms": it is the
    slope at which a term would be as large as the field's change between frames.
    """
    sample, name, lag = gauge.sample, gauge.name, gauge.lag
    window, step_window = sample.window(name), sample.step_window(name)
    u = fields[name] - gauge.level
    residuals = track.residuals[name]
    if gauge.background:
        u = u - _mean(u, window, 1)
        residuals = residuals - _mean(residuals, step_window, 1)
    y = jnp.fft.rfftn(window * u, axes=sample.axes)
    r = jnp.fft.rfftn(step_window * residuals, axes=sample.axes)
    z = gauge.symbol * jnp.median(jnp.diff(sample.times))
    z = z.real.clip(-2 / max(lag, 1), 1) + 1j * z.imag  # faster modes are not judged, and must not overflow
    measured = _spectral_statistics(gauge, y, r, z)
    measured["shared"] = _shared_noise(gauge, r, track.residuals)

    if gauge.is_wave:
        of_waves, lacking = _wave_statistics(gauge, track)
        measured |= of_waves
    else:
        # Residuals are carried back along the model's flow, to meet the terms of `lag` frames before.
        lacking = r * jnp.exp(lag * z).conj()
    measured["terms"], mean_squares = _term_slopes(gauge, fields | track.states, gauge.band_pass(lacking)[:, lag:])
    measured["whole change"] = jnp.sqrt(_mean(jnp.diff(u, axis=1) ** 2, step_window) / mean_squares)

    # The rest is measured in real space, on the judged scales, and where the taper is near 1.
    filtered = gauge.band_pass(y)
    inside = window > 0.9 * window.max()
    weights = (step_window > 0.9 * step_window.max()).astype(float)
    errors = gauge.band_pass(r)
    errors = errors / jnp.sqrt(_mean(errors**2, weights))
    return measured | {
        "variance": _variance_over_time(filtered, inside),
        "shape": _noise_shape(filtered, errors, weights, lag),
        "values": _thinned(filtered + gauge.level, inside),
        "errors": _thinned(errors, weights > 0),
    }
