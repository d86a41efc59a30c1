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
    usual, substeps = claim.step, 1
    if claim.is_continuous:
        usual = sample.dt
        rate = max([response.inexact_rate, *(1 / time for time in claim.model.noise_time.values())])
        substeps = min(max(math.ceil(rate * usual / claim.scheme.largest_step), 1), _MOST_SUBSTEPS)
    rounds = np.round(np.diff(sample.times) / usual).astype(int).clip(1)
    return Scheme(claim.scheme, claim.spectral, substeps, rounds * sample.running)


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
    reads those starts.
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
        state, waited, past = carry
        duration = sample.times[n + 1] - sample.times[n]

        def one_round(i: Array, state: Any) -> Any:
            part = sample.by_step(i + jnp.linspace(0, 1, substeps + 1)) / rounds[n]
            inputs = {f: (1 - part) * guide[f][:, n, None] + part * guide[f][:, n + 1, None] for f in model.inputs}
            paths = integrate(
                model, sample.grid, state, dt=duration / (rounds[n] * substeps), steps=substeps,
                key=jax.random.fold_in(jax.random.fold_in(key, n), i), stepper=stepper, save_every=substeps,
                t0=sample.times[n] + duration * i / rounds[n], inputs=inputs, spectral=spectral,
                history={name: RecordedHistory(sample.times, u) for name, u in past.items()},
            )  # fmt: skip
            return {name: paths.fields[name][:, 1] for name in state}

        start = {name: jnp.where(follow[name][n], guide[name][:, n], u) for name, u in state.items()}
        past = {name: u.at[:, n].set(start[name]) if name in start else u for name, u in past.items()}
        state = {name: u + offsets[name] for name, u in jax.lax.fori_loop(0, rounds[n], one_round, start).items()}
        added = {of: a for name in gains for of, a in corrections(name, state[name], waited[name], n).items()}
        waited = {name: jnp.where(sample.known[name][:, n + 1], 1, steps + 1) for name, steps in waited.items()}
        return ({name: u + added.get(name, 0) for name, u in state.items()}, waited, past), (state, added)

    first = {name: guide[name][:, 0] for name in model._state}
    carry = (
        first,
        {name: jnp.ones_like(first[name]) for name in gains},
        {past.field: guide[past.field] for past in model._pasts},
    )
    return jax.tree.map(lambda u: u.swapaxes(0, 1), jax.lax.scan(frame, carry, jnp.arange(len(rounds)))[1])


class Solver:
    """Steps the claim's model between the frames of a sample. `filters` are those of its fields of second order."""

    def __init__(self, claim: Claim, sample: Sample, scheme: Scheme, filters: dict[str, Filter]) -> None:
        self.claim, self.sample, self.scheme, self.filters = claim, sample, scheme, filters
        silent = jax.tree.map(lambda c: 0.0, claim.model._diffusion)
        self._quiet = as_arrays(eqx.tree_at(lambda model: model._diffusion, claim.model, silent))
        self._level = {name: np.zeros_like(sample.fields[name][:, 0]) for name in claim.model._state}
        self.observed = self.track(sample.fields)

    def _given(self, stepped: Bool[np.ndarray, " steps"]) -> Bool[np.ndarray, "frames *space"]:
        """The values that come from the data: on the edges, and in each frame that none of these steps leads to."""
        return (self.sample.taper == 0) | self.sample.by_step(np.append(True, ~stepped))

    def track(self, fields: Fields) -> Track:
        """Follows a recording with the model's noise-free forecast of each next frame."""
        given, gains = self._given(self.sample.running), {name: f.gains for name, f in self.filters.items()}
        follow = {name: given[:-1] | (name.removesuffix(RATE) not in gains) for name in self._level}
        steps = _advance(self._quiet, self.sample, fields, follow, gains, self._level, jax.random.key(0), self.scheme)
        ahead, added = jax.tree.map(np.asarray, steps)
        residuals = {name: fields[name][:, 1:] - ahead[name] for name in self.claim.model.fields}
        states = {
            name: np.where(given, fields[name], np.concatenate([fields[name][:, :1], ahead[name] + change], 1))
            for name, change in added.items()
        }
        return Track(residuals, residuals | added, states)

    def steady(self, residuals: Fields) -> dict[str, Float[np.ndarray, "runs *space"]]:
        """The part of each run's residuals that is the same in every step."""
        windows = {name: self.sample.step_window(name.removesuffix(RATE)) > 0 for name in residuals}
        return {name: (r * windows[name]).sum(1) / windows[name].sum(1).clip(1) for name, r in residuals.items()}

    def bounded(self, fields: Fields) -> bool:
        """Whether each field's range is under `_RUNAWAY` times the data's.

        Values that have run away are often still finite, and would give bands so wide that anything passes.
        """
        spans = ((np.ptp(u), np.ptp(self.sample.fields[name]) or np.inf) for name, u in fields.items())
        return all(span < _RUNAWAY * usual for span, usual in spans)

    def replica(self, key: PRNGKeyArray) -> Fields:
        """Another recording of the same runs, by a model from the posterior, with the same sensor and gaps."""
        if not self.claim.background:
            return self._record(key, self._level)
        # The data's steady part holds the mean of the data's noise, so the replica's own mean is taken out.
        steady = self.steady(self.observed.corrections)
        own = self.steady(self.track(self._record(key, steady)).corrections)
        return self._record(key, {name: 2 * steady[name] - own[name] for name in steady})

    def _record(self, key: PRNGKeyArray, offsets: dict[str, np.ndarray]) -> Fields:
        """One simulated recording, with `offsets` added to the state after each step between frames."""
        sample, rng = self.sample, np.random.default_rng(np.asarray(jax.random.key_data(key)))
        model, guide, follow = self.claim.model, dict(sample.fields), self._given(sample.settled)
        for name in model.fields:
            if name in self.filters:
                states = np.stack([self.observed.states[of] for of in (name, name + RATE)])
                guide[name], guide[name + RATE] = true_states(sample, self.filters[name], states, rng)
            else:
                guide[name] = self._with_true_start(name, rng)
        drawn = as_arrays(with_white_noise(self.claim.draw(rng)))
        follows, offsets = dict.fromkeys(drawn._state, follow[:-1]), dict.fromkeys(drawn._state, np.zeros(())) | offsets
        later, _ = _advance(drawn, sample, guide, follows, {}, offsets, key, self.scheme)
        fields = dict(sample.fields)
        for name in sorted(model.fields):
            seen = np.concatenate([guide[name][:, :1], later[name]], 1)
            if sd := self.claim.sensor_sd[name]:
                seen += sd * rng.standard_normal(seen.shape)
            seen = np.where(follow, sample.fields[name], seen)
            fields[name] = seen if (source := sample.sources[name]) is None else seen.ravel()[source]
        return fields | past_values(model._pasts, fields, sample.times)

    def _with_true_start(self, name: str, rng: np.random.Generator) -> Float[np.ndarray, "runs frames *space"]:
        """The data, with a draw of what lay under the sensor noise where a replica sets off (Wiener's filter)."""
        from scipy.ndimage import uniform_filter

        u, sd, grid, axes = self.sample.fields[name], self.claim.sensor_sd[name], self.sample.grid, self.sample.axes
        if not sd:
            return u
        first = int(self.sample.settled.argmax())
        seen, error = (np.fft.rfftn(a, axes=axes) for a in (u[:, first], sd * rng.standard_normal(u[:, 0].shape)))
        power = (
            uniform_filter(np.mean(abs(np.fft.rfftn(u[:, first : first + 8], axes=axes)) ** 2, (0, 1)), 3) / grid.size
        )
        gain = 1 - sd**2 / np.maximum(power, sd**2)
        start = np.fft.irfftn(gain * seen + np.sqrt(gain) * error, grid.shape, axes)
        return np.concatenate([u[:, :first], start[:, None], u[:, first + 1 :]], 1)
