"""The model on a sample: its linear response, its forecast of each next frame, and replicas of the recording."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from ..simulation import SPDE, integrate
from ..simulation.linear import is_linear, split
from ..terms import evaluate
from .claim import Claim
from .sample import Fields, Sample

# The rate of the terms that the exponential stepper does not take exactly, times its step. The drift's error is a
# sixth of its square, within the tolerance. A g² that follows the field is only first order, and counts threefold.
_LARGEST_STEP = 0.3
_FIRST_ORDER = 3
_MOST_SUBSTEPS = 64
_PROBED_FRAMES = 64
# A simulation has blown up when its range is this many times the data's.
_RUNAWAY = 1e3


class Response(NamedTuple):
    """Attributes:
    symbol: By field, the mean rate at which the drift grows and turns each Fourier mode.
    variance: By field, g² at every value.
    inexact_rate: Of the terms that the exponential stepper does not take exactly.
    grams: See `Claim.widened`.
    """

    symbol: dict[str, Complex[np.ndarray, "*modes"]]
    variance: Fields
    inexact_rate: float
    grams: list[Float[np.ndarray, "terms terms"]]


def as_arrays(model: SPDE) -> SPDE:
    """With coefficients that jit traces, so that all draws share one compilation."""
    return jax.tree.map(lambda c: np.asarray(c, float), model)


@eqx.filter_jit
def _respond(model: SPDE, sample: Sample, probes: Fields, spectral: bool) -> Any:
    def total(pairs: Any, fields: Any, times: Any) -> Array:
        values = evaluate([term for term, _ in pairs], fields, sample.grid, sample.by_step(times), spectral)
        return sum((c * value for (_, c), value in zip(pairs, values, strict=True)), jnp.zeros_like(fields[name]))

    runs, frames = next(iter(sample.fields.values())).shape[:2]
    run, frame = np.divmod(np.linspace(0, runs * frames - 1, _PROBED_FRAMES).astype(int), frames)
    some = {name: u[run, frame] for name, u in sample.fields.items()}

    def answer(pairs: Any, nudged: Any) -> Array:
        tangents = {name: probes[name] if name in nudged else jnp.zeros_like(u) for name, u in some.items()}
        return jnp.nan_to_num(jax.jvp(lambda u: total(pairs, u, sample.times[frame]), [some], [tangents])[1], posinf=0)

    def gram(pairs: Any) -> Array:
        """Reactions stand apart from the terms with derivatives, which fine detail would let dwarf them."""
        if not pairs:
            return jnp.zeros((0, 0))
        values = evaluate(
            [term for term, _ in pairs],
            jax.tree.map(jnp.asarray, some),
            sample.grid,
            sample.by_step(sample.times[frame]),
            spectral,
        )
        parts = jnp.stack([(c * value * sample.taper).ravel() for (_, c), value in zip(pairs, values, strict=True)])
        local = np.array([term.pointwise for term, _ in pairs])
        alike = local[:, None] == local
        products = alike * (parts @ parts.T)
        return products / (alike @ products.sum(1))

    drift = {name: side.pairs for name, side in zip(model.fields, model._drift, strict=True)}
    symbol, variance, rates = {}, {}, []
    for (name, inexact), g2 in zip(split(drift, sample.grid.ndim, is_linear)[1].items(), model._diffusion, strict=True):
        probe, change = (jnp.fft.rfftn(a, axes=sample.axes) for a in (probes[name], answer(drift[name], [name])))
        symbol[name] = (probe.conj() * change).sum(0) / (abs(probe) ** 2).sum(0)
        variance[name] = total(g2.pairs, sample.fields, sample.times).clip(0)
        slope = jnp.mean(answer(g2.pairs, model.fields) ** 2) / (4 * variance[name].mean() + 1e-300)
        size = jnp.mean(probes[name] ** 2)
        rates.append(jnp.sqrt(jnp.mean(answer(inexact, model.fields) ** 2) / size) + _FIRST_ORDER * slope / size)
    return symbol, variance, jnp.stack(rates).max(), [gram(side.pairs) for side in (*model._drift, *model._diffusion)]


def response(claim: Claim, sample: Sample) -> Response:
    """From the drift's derivative along white noise, at frames of the data. It is exact for linear terms."""
    rng, shape = np.random.default_rng(0), (_PROBED_FRAMES, *sample.grid.shape)
    probes = {name: (sample.fields[name].std() or 1) * rng.standard_normal(shape) for name in claim.model.fields}
    answers = _respond(as_arrays(claim.model), sample, probes, claim.spectral)
    symbol, variance, rate, grams = jax.tree.map(np.asarray, answers)
    return Response(symbol, variance, float(np.nan_to_num(rate)), grams)


class Scheme(NamedTuple):
    """Each step between two frames is so many `rounds`, of `substeps` of the solver each."""

    stepper: str
    spectral: bool
    substeps: int
    rounds: Int[np.ndarray, " steps"]


def scheme_for(claim: Claim, sample: Sample, response: Response) -> Scheme:
    """The steps that made the data, or else steps that are short against what the solver does not take exactly."""
    usual, substeps = claim.step, 1
    if claim.stepper == "exponential":
        usual = sample.dt
        substeps = min(max(math.ceil(response.inexact_rate * usual / _LARGEST_STEP), 1), _MOST_SUBSTEPS)
    rounds = np.round(np.diff(sample.times) / usual).astype(int).clip(1)
    return Scheme(claim.stepper, claim.spectral, substeps, rounds * sample.running)


@eqx.filter_jit
def _advance(
    model: SPDE,
    sample: Sample,
    guide: Fields,
    follow: Bool[np.ndarray, "steps *space"],
    offsets: dict[str, Float[np.ndarray, "runs *space"]],
    key: PRNGKeyArray,
    scheme: Scheme,
) -> Fields:
    """The frames after the first. Each step starts from `guide` where `follow` is set, and from the last elsewhere."""
    stepper, spectral, substeps, rounds = scheme

    def frame(state: Any, n: Array) -> tuple[Any, Any]:
        duration = sample.times[n + 1] - sample.times[n]

        def one_round(i: Array, state: Any) -> Any:
            part = sample.by_step(i + jnp.linspace(0, 1, substeps + 1)) / rounds[n]
            inputs = {f: (1 - part) * guide[f][:, n, None] + part * guide[f][:, n + 1, None] for f in model.inputs}
            paths = integrate(
                model, sample.grid, state, dt=duration / (rounds[n] * substeps), steps=substeps,
                key=jax.random.fold_in(jax.random.fold_in(key, n), i), stepper=stepper, save_every=substeps,
                t0=sample.times[n] + duration * i / rounds[n], inputs=inputs, spectral=spectral,
            )  # fmt: skip
            return {name: paths.fields[name][:, 1] for name in state}

        start = {name: jnp.where(follow[n], guide[name][:, n], u) for name, u in state.items()}
        state = {name: u + offsets[name] for name, u in jax.lax.fori_loop(0, rounds[n], one_round, start).items()}
        return state, state

    first = {name: guide[name][:, 0] for name in model.fields}
    return {name: u.swapaxes(0, 1) for name, u in jax.lax.scan(frame, first, jnp.arange(len(follow)))[1].items()}


class Solver:
    """Steps the claim's model between the frames of a sample."""

    def __init__(self, claim: Claim, sample: Sample, scheme: Scheme) -> None:
        self.claim, self.sample, self.scheme = claim, sample, scheme
        silent = jax.tree.map(lambda c: 0.0, claim.model._diffusion)
        self._quiet = as_arrays(eqx.tree_at(lambda model: model._diffusion, claim.model, silent))
        self._level = {name: np.zeros_like(sample.fields[name][:, 0]) for name in claim.model.fields}
        self.observed = self.residuals(sample.fields)

    def residuals(self, fields: Fields) -> Fields:
        """Each frame, less the forecast of it from the frame before."""
        always = np.ones((len(self.sample.running), *self.sample.grid.shape), bool)
        ahead = _advance(self._quiet, self.sample, fields, always, self._level, jax.random.key(0), self.scheme)
        return {name: fields[name][:, 1:] - np.asarray(u) for name, u in ahead.items()}

    def steady(self, residuals: Fields) -> dict[str, Float[np.ndarray, "runs *space"]]:
        """The part of each run's residuals that is the same in every step."""
        windows = {name: self.sample.step_window(name) > 0 for name in residuals}
        return {name: (r * windows[name]).sum(1) / windows[name].sum(1).clip(1) for name, r in residuals.items()}

    def bounded(self, fields: Fields) -> bool:
        """Values that have run away are often still finite, and would give bands so wide that anything passes."""
        spans = ((np.ptp(u), np.ptp(self.sample.fields[name]) or np.inf) for name, u in fields.items())
        return all(span < _RUNAWAY * usual for span, usual in spans)

    def replica(self, key: PRNGKeyArray) -> Fields:
        """Another recording of the same runs, by a model from the posterior, with the same sensor and gaps."""
        if not self.claim.background:
            return self._record(key, self._level)
        # The data's steady part holds the mean of the data's noise, so the replica's own mean is taken out.
        steady = self.steady(self.observed)
        own = self.steady(self.residuals(self._record(key, steady)))
        return self._record(key, {name: 2 * steady[name] - own[name] for name in steady})

    def _record(self, key: PRNGKeyArray, offsets: dict[str, np.ndarray]) -> Fields:
        sample, rng = self.sample, np.random.default_rng(np.asarray(jax.random.key_data(key)))
        guide = sample.fields | {name: self._with_true_start(name, rng) for name in self.claim.model.fields}
        follow = (sample.taper == 0) | sample.by_step(np.append(True, ~sample.running))
        later = _advance(as_arrays(self.claim.draw(rng)), sample, guide, follow[:-1], offsets, key, self.scheme)
        fields = dict(sample.fields)
        for name, u in later.items():
            seen = np.concatenate([guide[name][:, :1], u], 1)
            if sd := self.claim.sensor_sd[name]:
                seen += sd * rng.standard_normal(seen.shape)
            seen = np.where(follow, sample.fields[name], seen)
            fields[name] = seen if (source := sample.sources[name]) is None else seen.ravel()[source]
        return fields

    def _with_true_start(self, name: str, rng: np.random.Generator) -> Float[np.ndarray, "runs frames *space"]:
        """The data, with a draw of what lay under the sensor noise of its first frame (Wiener's filter)."""
        from scipy.ndimage import uniform_filter

        u, sd, grid, axes = self.sample.fields[name], self.claim.sensor_sd[name], self.sample.grid, self.sample.axes
        if not sd:
            return u
        seen, error = (np.fft.rfftn(a, axes=axes) for a in (u[:, 0], sd * rng.standard_normal(u[:, 0].shape)))
        power = uniform_filter(np.mean(abs(np.fft.rfftn(u[:, :8], axes=axes)) ** 2, (0, 1)), 3) / grid.size
        gain = 1 - sd**2 / np.maximum(power, sd**2)
        start = np.fft.irfftn(gain * seen + np.sqrt(gain) * error, grid.shape, axes)
        return np.concatenate([start[:, None], u[:, 1:]], 1)
