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
_PERIODS = 8
_KEPT_VALUES = 2**15


def probes_for(model: SPDE, name: str, ndim: int) -> tuple[Term, ...]:
    """The drift's own terms, and the commonest that it may lack. Residuals must not follow any of them."""
    usual = ["1", *model.fields, *model.inputs, f"{name}^2", f"{name}^3", f"grad({name})^2"]
    usual += [f"{name}*{other}" for other in model.fields if other != name]
    usual += [f"{name}*{name}_{axis}" for axis in AXES[:ndim]]
    usual += [name + RATE, f"{name}^2*{name}{RATE}"] * (name in model._waves)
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
    """Measures one field. `symbols` are its own part of `Response.symbol`, and `level` the data's mean."""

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
        """The model's rate for each mode. A wave has two, and its filter has taken both out of the residuals."""
        return self.symbols[self.name] * (not self.is_wave)

    def __call__(self, fields: Fields, track: Track) -> dict[str, np.ndarray]:
        """The statistics of one recording, by key, from its fields and the model's track of them."""
        measured = {key: np.asarray(a) for key, a in _measure(self, fields, track).items()}
        values, errors = (a[np.isfinite(a)] for a in (measured.pop("values"), measured.pop("errors")))
        counts = np.histogram(errors, RESIDUAL_EDGES)[0]
        return measured | {
            "values": np.percentile(values, PERCENTILES) if values.size else PERCENTILES * np.nan,
            "histogram": counts / max(errors.size, 1) / np.diff(RESIDUAL_EDGES),
        }

    def by_band(self, values: Float[Array | np.ndarray, "*modes"]) -> Float[Array, " bands"]:
        """The sum over the modes of each band."""
        return jnp.tensordot(self.scales.members.astype(float), values, values.ndim)

    def back(self, modes: Complex[Array, "runs frames *modes"]) -> Float[Array, "runs frames *space"]:
        """These modes in real space, with only the judged scales and the mean kept."""
        kept = (self.scales.members & self.sample.by_step(self.scales.judged)).any(0)
        return jnp.fft.irfftn(modes * kept.at[(0,) * kept.ndim].set(True), self.sample.grid.shape, self.sample.axes)


def _paired(later: Array, earlier: Array, lag: int) -> Complex[Array, "*modes"]:
    """Σ later[n + lag] × conj(earlier[n]), over runs and frames."""
    count = max(later.shape[1] - lag, 0)
    return (later[:, lag:] * earlier[:, :count].conj()).sum((0, 1))


def _mean(values: Array, weights: Array | np.ndarray, axis: Any = None) -> Array:
    """The weighted mean, or zero where there is no weight. An `axis` that is given is kept, with length 1."""
    total = weights.sum(axis, keepdims=axis is not None)
    return (values * weights).sum(axis, keepdims=axis is not None) / jnp.where(total > 0, total, 1)


def _of_modes(gauge: Gauge, y: Array, r: Array, z: Array) -> dict[str, Array]:
    """The spectrum, decay rate and speed, and the noise's power and memory.

    `y` and `r` are the modes of the field and of the residual, and `z` is the model's rate for each mode times dt.
    """
    sample, lag, count = gauge.sample, gauge.lag, gauge.by_band(jnp.ones(z.shape))
    durations = sample.by_step(jnp.diff(sample.times))
    turn, growth = jnp.exp(1j * z.imag), jnp.exp(z)
    spectrum = (_paired(y, y, lag) / turn**lag).real / (sample.window(gauge.name) ** 2).sum()

    # The instrumental-variable estimate of what the model's rate for a mode lacks.
    lacking = _paired(r, y, lag) / turn ** (lag + 1)
    weight = (_paired(y[:, :-1] * durations, y, lag) / turn**lag).real * abs(growth)
    measured = {
        "decay": -gauge.by_band(lacking.real) / gauge.by_band(weight) - gauge.by_band(gauge.symbol.real) / count
    }
    for axis, k in zip(AXES, wavenumbers(sample.grid.shape, sample.grid.dx), strict=False):
        usual = gauge.by_band(k * gauge.symbol.imag) / gauge.by_band(k**2 * jnp.ones(z.shape))
        measured[f"speed {axis}"] = -gauge.by_band(k * lacking.imag) / gauge.by_band(k**2 * weight) - usual

    # Whatever the field forgets within the lag cancels from this sum of autocovariances.
    gamma = [_paired(r, r, j) for j in range(lag + MEMORY_LAGS + 1)]
    power = gamma[0].real + sum((gamma[j] / growth**j + gamma[j].conj() * growth**j).real for j in range(1, lag + 1))
    exposure = (sample.step_window(gauge.name) ** 2 * durations).sum()
    judged = gauge.scales.judged
    memory = jnp.stack([gauge.by_band((g / turn**j).real) @ judged for j, g in enumerate(gamma)])
    return measured | {
        "spectrum": gauge.by_band(spectrum) / count * sample.grid.cell_volume,
        "noise": gauge.by_band(power) / count / exposure * sample.grid.cell_volume,
        "memory": memory[lag + 1 :] / memory[0],
    }


def _of_waves(gauge: Gauge, track: Any) -> tuple[dict[str, Array], Complex[Array, "runs steps *modes"]]:
    """Stiffness and friction, and the modes of the acceleration that the model lacks, times dt².

    That acceleration is what the filter's corrections add up to. The earlier state is its instrument.
    """
    sample, names, lag = gauge.sample, (gauge.name, gauge.name + RATE), max(gauge.lag, 1)
    durations, settled = sample.by_step(jnp.diff(sample.times)), sample.by_step(sample.settled).astype(float)
    moved, pushed = (track.corrections[name] for name in names)
    lacking = 2 * (jnp.diff(moved / durations, axis=1) + pushed[:, :-1]) / (durations[1:] + durations[:-1])
    lacking = jnp.concatenate([jnp.zeros_like(lacking[:, :1]), lacking], 1)

    def modes(values: Array) -> Array:
        if gauge.background:
            values = values - _mean(values, settled[None], 1)
        return jnp.fft.rfftn(sample.taper * settled * values, axes=sample.axes)

    force = modes(lacking)
    state = [modes(track.states[name][:, :-1] - level) for name, level in zip(names, (gauge.level, 0), strict=True)]
    # The instrumental-variable equations for the force on displacement and velocity, solved by Cramer's rule below.
    (a, b, e), (c, d, f) = ([gauge.by_band(_paired(x, z, lag).real) for x in (*state, force)] for z in state)
    count = gauge.by_band(jnp.ones(force.shape[2:]))
    spring, friction = (gauge.by_band(gauge.symbols[name].real) / count for name in names)
    measured = {
        "stiffness": -spring - (e * d - b * f) / (a * d - b * c),
        "friction": -friction - (a * f - e * c) / (a * d - b * c),
    }
    return measured, force * jnp.median(durations) ** 2


def _shared(gauge: Gauge, own: Array, residuals: Any) -> Float[Array, " partners"]:
    """The correlation of the residuals with those of other fields, over the judged scales and out to the lag."""

    def covariance(a: Array, b: Array) -> Array:
        sums = sum((_paired(a, b, j) + _paired(b, a, j) for j in range(1, gauge.lag + 1)), _paired(a, b, 0))
        return gauge.by_band(sums.real) @ gauge.scales.judged

    def correlation(name: str) -> Array:
        window = gauge.sample.step_window(name)
        r = residuals[name] - (_mean(residuals[name], window, 1) if gauge.background else 0)
        other = jnp.fft.rfftn(window * r, axes=gauge.sample.axes)
        return covariance(own, other) / jnp.sqrt(covariance(own, own) * covariance(other, other))

    return jnp.array([correlation(name) for name in gauge.partners])


@eqx.filter_jit
def _measure(gauge: Gauge, fields: Any, track: Any) -> dict[str, Array]:
    """All the statistics of one field, by key. "values" and "errors" are samples, which the `Gauge` summarizes."""
    sample, name, lag, residuals = gauge.sample, gauge.name, gauge.lag, track.residuals[gauge.name]
    window, step_window = sample.window(name), sample.step_window(name)
    u = fields[name] - gauge.level
    if gauge.background:
        u, residuals = u - _mean(u, window, 1), residuals - _mean(residuals, step_window, 1)
    y, r = jnp.fft.rfftn(window * u, axes=sample.axes), jnp.fft.rfftn(step_window * residuals, axes=sample.axes)
    z = gauge.symbol * jnp.median(jnp.diff(sample.times))
    z = z.real.clip(-2 / max(lag, 1), 1) + 1j * z.imag  # faster modes are not judged, and must not overflow

    slow, errors = gauge.back(y), gauge.back(r)
    inside, steps = window > 0.9 * window.max(), errors.shape[1] - lag
    weights = (step_window > 0.9 * step_window.max()).astype(float)
    errors = errors / jnp.sqrt(_mean(errors**2, weights))
    earlier, late = slow[:, :steps], weights[:, lag:]
    earlier = (earlier - _mean(earlier, late)) / jnp.sqrt(_mean((earlier - _mean(earlier, late)) ** 2, late))
    excess = errors[:, lag:] ** 2 - 1

    # Residuals are carried back along the model's flow, to meet the terms of `lag` frames before.
    of_waves, lacking = _of_waves(gauge, track) if gauge.is_wave else ({}, r * jnp.exp(lag * z).conj())
    carried = gauge.back(lacking)[:, lag:]
    before = {field: values[:, :steps] for field, values in (fields | track.states).items()}
    slopes, sizes = [], []
    for term, value in zip(
        gauge.probes, evaluate(gauge.probes, before, sample.grid, sample.by_step(sample.times[:steps])), strict=True
    ):
        value = value - _mean(value, window[:, :steps]) * bool(term.fields)
        sizes.append(_mean(value**2, window[:, :steps]))
        slopes.append(_mean(value * carried, window[:, :steps]) / sizes[-1])

    def thinned(values: Array, kept: Array) -> Array:
        chosen = np.random.default_rng(0).permutation(values.size)[:_KEPT_VALUES]
        return jnp.where(kept, values, jnp.nan).ravel()[np.sort(chosen)]

    stretches = [(slow[:, p[0] : p[-1] + 1], inside[:, p[0] : p[-1] + 1]) for p in periods(slow.shape[1])]
    return _of_modes(gauge, y, r, z) | of_waves | {
        "shared": _shared(gauge, r, track.residuals),
        "terms": jnp.stack(slopes),
        "whole change": jnp.sqrt(_mean(jnp.diff(u, axis=1) ** 2, step_window) / jnp.stack(sizes)),
        "variance": jnp.stack([_mean((part - _mean(part, kept)) ** 2, kept) for part, kept in stretches]),
        "shape": jnp.stack([
            _mean(excess * earlier, late), _mean(excess * abs(earlier), late), -jnp.log(_mean(abs(errors), weights)),
        ]),
        "values": thinned(slow + gauge.level, inside),
        "errors": thinned(errors, weights > 0),
    }  # fmt: skip
