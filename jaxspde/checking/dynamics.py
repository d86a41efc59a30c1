"""The model on a sample: its forecast of each next frame, and replicas of the recording."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from ..simulation import SPDE, Stepper, integrate
from ..simulation.history import RecordedHistory
from ..simulation.memory import with_white_noise
from ..terms import RATE, past_values
from .claim import Claim
from .response import Response, as_arrays
from .sample import Fields, Sample
from .waves import Filter, true_states

_MOST_SUBSTEPS = 64
# A simulation has blown up when its range is this many times the data's.
_RUNAWAY = 1e3
# The power spectrum at the start of a replica is averaged over this many frames.
_START_FRAMES = 8


class Track(NamedTuple):
    """A recording, followed by the model.

    Attributes:
        residuals: By field, each frame less the forecast of it from the frames before.
        corrections: What was then added to each forecast, by field and rate. For first order, that is the residual.
        states: The displacement and the velocity of each field of second order, as known at each frame.
    """

    residuals: Fields
    corrections: Fields
    states: Fields


class Scheme(NamedTuple):
    """How the model is stepped: each step between two frames is `rounds` times `substeps` steps of the solver."""

    stepper: Stepper
    spectral: bool
    substeps: int
    rounds: Int[np.ndarray, " steps"]


def scheme_for(claim: Claim, sample: Sample, response: Response) -> Scheme:
    """The scheme that steps the claim's model over the sample. A pause gets no rounds.

    It takes the steps that made the data. For continuous data, it takes steps that are short against the terms that the
    solver does not integrate exactly, and against the noise's memory.
    """
    if claim.is_continuous:
        round_length = sample.dt
        rate = max([response.inexact_rate, *(1 / time for time in claim.model.noise_time.values())])
        needed = math.ceil(rate * round_length / claim.scheme.largest_step)
        substeps = min(max(needed, 1), _MOST_SUBSTEPS)
    else:
        round_length = claim.step
        substeps = 1
    rounds = np.round(np.diff(sample.times) / round_length).astype(int).clip(1)
    return Scheme(claim.scheme, claim.spectral, substeps, np.where(sample.running, rounds, 0))


@eqx.filter_jit
def _advance(
    model: SPDE,
    sample: Sample,
    guide: Fields,
    follow: dict[str, Bool[np.ndarray, "steps *space"]],
    gains: dict[str, Complex[np.ndarray, "steps 2 *modes"]],
    offsets: dict[str, Float[np.ndarray, "runs *space"]],
    key: PRNGKeyArray,
    scheme: Scheme,
) -> tuple[Fields, Fields]:
    """The forecasts of the frames after the first, and how each is then corrected towards `guide` by the `gains`.

    Each step starts from `guide` where `follow` is set, and from the last corrected forecast elsewhere. A delay
    reads those starts. The `offsets` are added to each forecast.
    """
    stepper, spectral, substeps, rounds = scheme

    def corrections(name: str, forecast: Array, waited: Array, n: Array) -> Fields:
        """The Kalman corrections to the displacement and the velocity of one field of second order.

        After a gap, a residual is the work of more steps and says less of the velocity, so there it is divided by the
        steps `waited`.
        """
        seen = sample.known[name][:, n + 1] & (sample.taper > 0)
        residual = jnp.where(seen, guide[name][:, n + 1] - forecast, 0)
        modes = jnp.fft.rfftn(jnp.stack([residual, residual / waited]), axes=sample.axes)
        both: Any = jnp.fft.irfftn(gains[name][n][:, None] * modes, sample.grid.shape, sample.axes)
        return {name: both[0], name + RATE: both[1]}

    def frame(carry: Any, n: Array) -> tuple[Any, Any]:
        """The step from frame n to the next. It carries the state, the steps since each reading, and the pasts."""
        state, waited, past = carry
        duration = sample.times[n + 1] - sample.times[n]

        def one_round(i: Array, state: Any) -> Any:
            # The inputs are interpolated linearly between the two frames.
            share = sample.by_step(i + jnp.linspace(0, 1, substeps + 1)) / rounds[n]
            inputs = {f: (1 - share) * guide[f][:, n, None] + share * guide[f][:, n + 1, None] for f in model.inputs}
            paths = integrate(
                model,
                sample.grid,
                state,
                dt=duration / (rounds[n] * substeps),
                steps=substeps,
                key=jax.random.fold_in(jax.random.fold_in(key, n), i),
                stepper=stepper,
                save_every=substeps,
                t0=sample.times[n] + duration * i / rounds[n],
                inputs=inputs,
                spectral=spectral,
                history={name: RecordedHistory(sample.times, u) for name, u in past.items()},
            )
            return {name: paths.fields[name][:, 1] for name in state}

        start = {name: jnp.where(follow[name][n], guide[name][:, n], u) for name, u in state.items()}
        past = {name: u.at[:, n].set(start[name]) if name in start else u for name, u in past.items()}
        stepped = jax.lax.fori_loop(0, rounds[n], one_round, start)
        forecast = {name: u + offsets[name] for name, u in stepped.items()}
        added: Fields = {}
        for name in gains:
            added |= corrections(name, forecast[name], waited[name], n)
        waited = {name: jnp.where(sample.known[name][:, n + 1], 1, steps + 1) for name, steps in waited.items()}
        corrected = {name: u + added.get(name, 0) for name, u in forecast.items()}
        return (corrected, waited, past), (forecast, added)

    first = {name: guide[name][:, 0] for name in model._state}
    waited = {name: jnp.ones_like(first[name]) for name in gains}
    pasts = {past.field: guide[past.field] for past in model._pasts}
    _, by_step = jax.lax.scan(frame, (first, waited, pasts), jnp.arange(len(rounds)))
    return jax.tree.map(lambda u: u.swapaxes(0, 1), by_step)  # runs first, as in a recording


class Solver:
    """Steps the claim's model between the frames of a sample.

    Attributes:
        filters: The filter of each field of second order.
        observed: The model's track of the data.
    """

    def __init__(self, claim: Claim, sample: Sample, scheme: Scheme, filters: dict[str, Filter]) -> None:
        self.claim = claim
        self.sample = sample
        self.scheme = scheme
        self.filters = filters
        no_noise = jax.tree.map(lambda c: 0.0, claim.model._diffusion)
        self._noise_free = as_arrays(eqx.tree_at(lambda model: model._diffusion, claim.model, no_noise))
        self._no_offsets = {name: np.zeros_like(sample.fields[name][:, 0]) for name in claim.model._state}
        self.observed = self.track(sample.fields)

    def _given(self, stepped: Bool[np.ndarray, " steps"]) -> Bool[np.ndarray, "frames *space"]:
        """The values that come from the data: on the edges, and in each frame that none of these steps leads to."""
        return (self.sample.taper == 0) | self.sample.by_step(np.append(True, ~stepped))

    def track(self, fields: Fields) -> Track:
        """Follows a recording with the model's noise-free forecast of each next frame."""
        given = self._given(self.sample.running)
        gains = {name: kalman.gains for name, kalman in self.filters.items()}
        # A field of first order starts every step from the recording, and one of second order from its filter.
        always = np.ones_like(given[:-1])
        follow = {name: given[:-1] if name.removesuffix(RATE) in gains else always for name in self.claim.model._state}
        key = jax.random.key(0)  # any key, since there is no noise
        steps = _advance(self._noise_free, self.sample, fields, follow, gains, self._no_offsets, key, self.scheme)
        forecasts, added = jax.tree.map(np.asarray, steps)
        residuals = {name: fields[name][:, 1:] - forecasts[name] for name in self.claim.model.fields}
        states = {}
        for name, correction in added.items():
            filtered = np.concatenate([fields[name][:, :1], forecasts[name] + correction], 1)
            states[name] = np.where(given, fields[name], filtered)
        return Track(residuals, residuals | added, states)

    def steady(self, residuals: Fields) -> dict[str, Float[np.ndarray, "runs *space"]]:
        """The mean of each run's residuals over the judged steps, at each node."""
        means = {}
        for name, residual in residuals.items():
            judged = self.sample.step_window(name.removesuffix(RATE)) > 0
            means[name] = (residual * judged).sum(1) / judged.sum(1).clip(1)
        return means

    def bounded(self, fields: Fields) -> bool:
        """Whether each field's range is under `_RUNAWAY` times the data's.

        Values that have run away are often still finite, and would give bands so wide that anything passes.
        """

        def limit(name: str) -> float:
            span = np.ptp(self.sample.fields[name])
            return _RUNAWAY * span if span else np.inf

        return all(np.ptp(u) < limit(name) for name, u in fields.items())

    def replica(self, key: PRNGKeyArray) -> Fields:
        """Another recording of the same runs, by a model from the posterior, with the same sensor and gaps."""
        if not self.claim.background:
            return self._record(key, self._no_offsets)
        # The data's steady part holds the mean of the data's noise, so the replica's own mean is taken out.
        steady = self.steady(self.observed.corrections)
        own = self.steady(self.track(self._record(key, steady)).corrections)
        return self._record(key, {name: 2 * steady[name] - own[name] for name in steady})

    def _record(self, key: PRNGKeyArray, offsets: dict[str, np.ndarray]) -> Fields:
        """One simulated recording, with `offsets` added to the state after each step between frames."""
        sample = self.sample
        model = self.claim.model
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        given = self._given(sample.settled)

        # Where the replica sets off, it takes a draw of the true state, and not the noisy reading.
        guide = dict(sample.fields)
        for name in model.fields:
            if name in self.filters:
                states = np.stack([self.observed.states[of] for of in (name, name + RATE)])
                guide[name], guide[name + RATE] = true_states(sample, self.filters[name], states, rng)
            else:
                guide[name] = self._with_true_start(name, rng)

        drawn = as_arrays(with_white_noise(self.claim.draw(rng)))
        follow = dict.fromkeys(drawn._state, given[:-1])
        offsets = dict.fromkeys(drawn._state, np.zeros(())) | offsets
        later, _ = _advance(drawn, sample, guide, follow, {}, offsets, key, self.scheme)

        # It is then recorded as the data was: with sensor noise, and with its gaps filled from the same places.
        fields = dict(sample.fields)
        for name in sorted(model.fields):
            seen = np.concatenate([guide[name][:, :1], later[name]], 1)
            if sd := self.claim.sensor_sd[name]:
                seen += sd * rng.standard_normal(seen.shape)
            seen = np.where(given, sample.fields[name], seen)
            source = sample.sources[name]
            fields[name] = seen if source is None else seen.ravel()[source]
        return fields | past_values(model._pasts, fields, sample.times)

    def _with_true_start(self, name: str, rng: np.random.Generator) -> Float[np.ndarray, "runs frames *space"]:
        """The data, with a draw of the true field in the frame where a replica sets off.

        By Wiener's filter, a mode with power P under sensor noise of variance σ² has the gain G = 1 − σ² / P. Its
        posterior has the mean G × reading, and the variance G σ².
        """
        from scipy.ndimage import uniform_filter

        u = self.sample.fields[name]
        sd = self.claim.sensor_sd[name]
        if not sd:
            return u
        grid, axes = self.sample.grid, self.sample.axes
        first = int(self.sample.settled.argmax())
        seen = np.fft.rfftn(u[:, first], axes=axes)
        error = np.fft.rfftn(sd * rng.standard_normal(u[:, 0].shape), axes=axes)
        early_modes = np.fft.rfftn(u[:, first : first + _START_FRAMES], axes=axes)
        periodogram = np.mean(abs(early_modes) ** 2, (0, 1))
        power = uniform_filter(periodogram, 3) / grid.size
        gain = 1 - sd**2 / np.maximum(power, sd**2)
        start = np.fft.irfftn(gain * seen + np.sqrt(gain) * error, grid.shape, axes)
        return np.concatenate([u[:, :first], start[:, None], u[:, first + 1 :]], 1)
