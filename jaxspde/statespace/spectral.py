"""The Kalman filter for a grid of any size, with one small covariance matrix for each wavenumber.

The mean follows the nonlinear equation. The covariance follows the linear terms plus the mean slope of the others, so
it does not couple wavenumbers, and all runs share it. For each mode the state is, in this order: the fields; a
short-lived error of each field that is seen; and a fixed background under each.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..simulation import is_implicit
from ..space import Grid, leray_symbol, wavenumbers
from ..terms import Term, evaluate_by_symbols, linear_part
from .clock import Clock, by_kind
from .drift import Sums, sigma_points
from .exponential import Step, adjoint, euler_steps, exact_steps, small_product
from .mesh import coordinates_of
from .model import Innovations, StateSpace

_LEAST_START = 0.02  # the share of a first frame's power that is the field's, whatever the instrument could explain
_LEAST_RELATIVE_VARIANCE = 0.02  # a floor for innovations where g² is smallest, since errors spread in from elsewhere


class Film(eqx.Module):
    """Frames on a periodic grid. An axis that is not periodic has been given a margin that joins its two ends.

    Attributes:
        grid: The nodes, margins included.
        symbols: For each axis, what the derivative of each order multiplies each mode by.
        readings: The readings of each recorded field, with NaN in gaps.
        inputs: The known fields.
        window: The weight of each node's innovation, which falls to zero towards an edge.
        overlap: The window's autocorrelation at each lag, or None if it is flat.
        margin: Where the field is held to the readings, since no equation holds there.
        clock: The frames' times and steps.
        level: The usual value of each field of the state.
        spread: The sd of each field of the state.
        start_power: The power of each mode in the first frames.
        substeps: How many steps of the nonlinear terms are taken from frame to frame.
    """

    grid: Grid
    symbols: tuple[Complex[Array, "orders *modes"], ...]
    readings: Float[Array, "frames seen runs *space"]
    inputs: dict[str, Float[Array, "frames runs *space"]]
    window: Float[Array, "*space"]
    overlap: Float[Array, "*space"] | None
    margin: Bool[Array, "*space"]
    clock: Clock
    level: Float[Array, " fields"]
    spread: Float[Array, " fields"]
    start_power: Float[Array, "fields *modes"]
    substeps: int = eqx.field(static=True)


class Modes(NamedTuple):
    """The mean and the covariance of the state's modes."""

    mean: Complex[Array, "state runs *modes"]
    covariance: Complex[Array, "state state *modes"]


class Transition(NamedTuple):
    """The linear part of the step from one frame to the next.

    Attributes:
        substep: One of its substeps.
        growth: What the whole step multiplies the fields by.
        noise: The covariance of the process noise that enters during it.
        decay: What it multiplies the short-lived errors by.
    """

    substep: Step
    growth: Complex[Array, "fields fields *modes"]
    noise: Complex[Array, "fields fields *modes"]
    decay: Float[Array, "seen *ones"]


class Update(NamedTuple):
    """What reading one frame found, with one row for each field that is seen.

    Attributes:
        surprise: The innovations: the modes of the readings less their forecast, given the fields before this one.
        windowed: The same through the window.
        variance: The variance of the innovations, without the window.
        gain: The Kalman gain: what a unit innovation adds to the state.
    """

    surprise: Complex[Array, "seen runs *modes"]
    windowed: Complex[Array, "seen runs *modes"]
    variance: Float[Array, "seen *modes"]
    gain: Complex[Array, "seen state *modes"]


def multiplicity(shape: Sequence[int]) -> Float[np.ndarray, "*modes"]:
    """How many real numbers each mode of `rfftn` stands for: 2, or 1 where its mirror image is listed too."""
    last = np.full(shape[-1] // 2 + 1, 2.0)
    last[0] = 1
    last[-1] = 1 + shape[-1] % 2
    return np.broadcast_to(last, (*shape[:-1], len(last)))


def squared_wavenumbers(grid: Grid) -> Float[Array, "*modes"]:
    """|k|² of each mode."""
    return sum(k**2 for k in wavenumbers(grid.shape, grid.dx))  # type: ignore[return-value]


def mode_mean(power: Float[Any, "*batch_and_modes"], shape: Sequence[int]) -> Float[Array, "*batch"]:
    """The mean over all modes, which for a power spectrum is the variance at a node."""
    weights = multiplicity(shape).astype(power.dtype)
    return (weights * power).sum(tuple(range(-len(shape), 0))) / weights.sum()


class SpectralFilter:
    """The steps of the filter, for one model and one film.

    Attributes:
        fields: The number of fields in the state, of which the first `seen` are recorded.
        linear: The drift's terms that have a Fourier symbol.
        nonlinear: Its other terms.
        slope: The mean response of those to each mode.
        step_of: Gives the substep of the linear terms plus that slope, for a kind of step.
        transient_power: The power in each mode of each recorded field's short-lived error.
        background_power: That of its fixed background, with the sensors' offsets.
    """

    def __init__(self, model: StateSpace, film: Film) -> None:
        indexed = jax.tree.map(jnp.asarray, {"readings": film.readings, "inputs": film.inputs, "clock": film.clock})
        self.model = model
        self.film = dataclasses.replace(film, **indexed)
        self.shape = film.grid.shape
        self.fields = len(film.level)
        self.seen = film.readings.shape[1]
        self.axes = tuple(range(-len(self.shape), 0))
        self.dtype = film.readings.dtype
        self.complex = jnp.result_type(self.dtype, jnp.complex64)
        self.symbols = [symbols.astype(self.complex) for symbols in film.symbols]

        self.linear = model.drift.only(self._is_linear)
        self.nonlinear = model.drift.only(lambda term: not self._is_linear(term))
        self.slope = self._solenoidal(self._mean_slope())
        self.step_of = by_kind(self.film.clock, lambda lengths: self._steps(lengths.astype(self.dtype) / self.substeps))

        errors = jax.tree.map(lambda sizes: self.by_field(sizes[: self.seen]), model.errors)
        k2 = jnp.asarray(squared_wavenumbers(film.grid), self.dtype)
        rough = k2**2
        smooth = (1 + errors.background_length**2 * k2) ** -4
        self.sensor_variance = errors.sensor_sd**2
        self.transient_time = errors.transient_time
        self.transient_power = errors.transient_sd**2 * rough / mode_mean(rough, self.shape)
        smooth_power = errors.background_sd**2 * smooth / self.by_field(mode_mean(smooth, self.shape))
        self.background_power = errors.offset_sd**2 + smooth_power

    @property
    def substeps(self) -> int:
        """The steps from frame to frame. One is enough for a linear drift, or under a solver's time rule."""
        return self.film.substeps if self.nonlinear.terms and self.model.time_rule == "continuous" else 1

    def by_field(self, values: Float[Array, " fields"]) -> Array:
        """One number for each field, shaped to broadcast over its nodes or modes."""
        return values.reshape(-1, *[1] * len(self.shape))

    def to_modes(self, values: Float[Array, "*batch_and_space"]) -> Complex[Array, "*batch_and_modes"]:
        """The unitary Fourier transform over space."""
        return jnp.fft.rfftn(values, axes=self.axes, norm="ortho")

    def to_nodes(self, modes: Complex[Array, "*batch_and_modes"]) -> Float[Array, "*batch_and_space"]:
        """The inverse of `to_modes`."""
        return jnp.fft.irfftn(modes, self.shape, self.axes, norm="ortho")

    def _evaluate(self, terms: Sequence[Term], values: Mapping[str, Any]) -> list[Array]:
        return evaluate_by_symbols(terms, values, self.symbols, self.film.grid.dx, self.film.margin)

    def _solenoidal(self, values: Complex[Array, "fields columns *modes"]) -> Complex[Array, "fields columns *modes"]:
        """Each column with the gradient part of its velocity taken out, as the pressure does."""
        if not self.model.velocity:
            return values
        rows = np.array([self.model.drift.fields.index(name) for name in self.model.velocity])
        leray = leray_symbol(self.shape, self.film.grid.dx).astype(values.dtype)
        return values.at[rows].set(small_product(leray, values[rows]))

    def _solenoidal_covariance(self, covariance: Complex[Array, "fields fields *modes"]) -> Array:
        """The covariance of a velocity without its gradient part.

        A view with edges keeps that part, since the flow beyond the edges drives one inside them.
        """
        if not self.model.velocity or self.film.overlap is not None:
            return covariance
        whole = jnp.broadcast_to(covariance, (*covariance.shape[:2], *multiplicity(self.shape).shape))
        return self._solenoidal(adjoint(self._solenoidal(whole)))

    def _is_linear(self, term: Term) -> bool:
        """Whether the term is linear in a field of the state, so that it has a Fourier symbol."""
        part = linear_part(term, len(self.shape))
        return part is not None and part[0] in self.model.drift.fields

    def _steps(self, lengths: Float[Array, " lengths"]) -> Step:
        """The linear part of a step of each length, under the model's time rule."""
        operator = self._symbol(self.linear) + self.slope
        noise = self._solenoidal_covariance(self.model.noise)
        if self.model.time_rule == "continuous":
            return exact_steps(operator, noise, lengths, small_product)
        drift = self.linear
        ndim = len(self.shape)
        at_end = [
            self.model.time_rule == "semi-implicit" and is_implicit(term, drift.fields[row], ndim)
            for row, term in zip(drift.rows, drift.terms, strict=True)
        ]
        implicit = self._symbol(dataclasses.replace(drift, coefficients=drift.coefficients * np.array(at_end, bool)))
        return euler_steps(operator, implicit, noise, lengths)

    def _symbol(self, linear: Sums) -> Complex[Array, "fields fields *modes"]:
        """What these linear terms multiply each mode by."""
        zero = jnp.zeros(multiplicity(self.shape).shape, self.complex)
        entries = [[zero] * self.fields for _ in range(self.fields)]
        for k, (row, term) in enumerate(zip(linear.rows, linear.terms, strict=True)):
            name, weights = linear_part(term, len(self.shape))  # type: ignore[misc]
            for orders, weight in weights.items():
                factors = (along[order] for along, order in zip(self.symbols, orders, strict=False))
                symbol = weight * linear.coefficients[k] * functools.reduce(jnp.multiply, factors)
                entries[row][linear.fields.index(name)] += symbol
        return self._solenoidal(jnp.array(entries))

    def _mean_slope(self) -> Complex[Array, "fields fields *modes"]:
        """The nonlinear terms' response to each mode, averaged over uniform fields with the film's level and spread."""
        film = self.film
        middle = tuple(nodes // 2 for nodes in self.shape)
        impulse = np.zeros(self.shape, self.dtype)
        impulse[middle] = 1
        level = jnp.broadcast_to(self.by_field(film.level), (self.fields, *self.shape))
        states = sigma_points(level, self.by_field(film.spread))
        known = {name: values.mean() for name, values in film.inputs.items()}
        known |= coordinates_of(film.grid, film.clock.times.mean().astype(self.dtype))
        _, response = jax.linearize(lambda u: self.nonlinear(self._evaluate, u, known), states)
        columns = [response(jnp.zeros_like(states).at[field].set(impulse)) for field in range(self.fields)]
        responses = jnp.nan_to_num(jnp.stack(columns, axis=1), posinf=0, neginf=0).mean(2)
        return self.to_modes(responses) / self.to_modes(jnp.asarray(impulse))

    def prior(self) -> Modes:
        """The belief before the first frame.

        A recorded field's power is that of the first frames less the instrument's, but at least `_LEAST_START` of it.
        """
        film = self.film
        instrument = self.sensor_variance + self.transient_power + self.background_power
        instrument = jnp.pad(instrument, [(0, self.fields - self.seen), *[(0, 0)] * len(self.shape)])
        own = jnp.maximum(film.start_power - instrument, _LEAST_START * film.start_power)
        if self.fields > self.seen:
            own = own.at[self.seen :].set(self._hidden_start_power(own[self.seen :]))
        variances = jnp.concatenate([own, self.transient_power, self.background_power])
        identity = np.eye(len(variances), dtype=self.complex).reshape(*[len(variances)] * 2, *[1] * len(self.shape))
        levels = jnp.pad(film.level, (0, 2 * self.seen))
        uniform = jnp.broadcast_to(self.by_field(levels)[:, None], (len(levels), *film.readings.shape[2:]))
        return Modes(self.to_modes(uniform), self._solenoidal_covariance(identity * variances))

    def _hidden_start_power(self, expected: Float[Array, "hidden *modes"]) -> Float[Array, "hidden *modes"]:
        """The hidden fields' power in the first frame: Matérn's if the model gives an sd, or else as `expected`."""
        errors = self.model.errors
        sd, length = (self.by_field(sizes[self.seen :]) for sizes in (errors.start_sd, errors.start_length))
        matern = (1 + length**2 * jnp.asarray(squared_wavenumbers(self.film.grid), self.dtype)) ** -2
        return jnp.where(sd > 0, sd**2 * matern / self.by_field(mode_mean(matern, self.shape)), expected)

    def _known(self, frame: Array, left: Array | float) -> dict[str, Array]:
        """The inputs and coordinates, with this share of the step to a frame still to go."""
        film = self.film
        before = jnp.maximum(frame - 1, 0)
        inputs = {name: u[frame] + left * (u[before] - u[frame]) for name, u in film.inputs.items()}
        time = film.clock.times[frame] - left * film.clock.lengths[film.clock.kinds[frame]]
        return inputs | coordinates_of(film.grid, time.astype(self.dtype))

    def _field_sd(self, covariance: Complex[Array, "state state *modes"]) -> Float[Array, "fields 1 *space"]:
        """The sd of each field's error at a node, capped at the field's spread."""
        variances = mode_mean(jnp.stack([covariance[f, f].real for f in range(self.fields)]), self.shape)
        spread = self.film.spread
        return self.by_field(jnp.sqrt(variances.clip((1e-6 * spread) ** 2, spread**2)))[:, None]

    def transition(self, frame: Array) -> Transition:
        """The linear part of the step to this frame."""
        kind = self.film.clock.kinds[frame]
        once = self.step_of(kind)
        growth, noise = once.growth, once.covariance
        for _ in range(self.substeps - 1):
            noise = once.covariance + small_product(small_product(once.growth, noise), adjoint(once.growth))
            growth = small_product(once.growth, growth)
        decay = jnp.exp(-self.film.clock.lengths[kind].astype(self.dtype) / self.transient_time)
        return Transition(once, growth, noise, decay)

    def carried(self, growth: Array, decay: Array, state: Complex[Array, "state columns *modes"]) -> Array:
        """The transition matrix times each column: fields grow, short-lived errors decay, and backgrounds stay."""
        fields, transients, backgrounds = jnp.split(state, [self.fields, self.fields + self.seen])
        return jnp.concatenate([small_product(growth, fields), decay[:, None] * transients, backgrounds])

    def _stepped(self, belief: Modes, frame: Array, step: Step) -> Complex[Array, "fields runs *modes"]:
        """The fields' mean at this frame, by ETD-RK2."""
        sd = self._field_sd(belief.covariance)

        def remainder(modes: Array, left: Array) -> Array:
            """The nonlinear terms less their mean slope, with this share of the step to the frame still `left`."""
            rates = self.nonlinear.averaged(self._evaluate, self.to_nodes(modes), sd, self._known(frame, left))
            return self._solenoidal(self.to_modes(rates)) - small_product(self.slope, modes)

        def substep(modes: Array, left: Array) -> tuple[Array, None]:
            push = remainder(modes, left)
            guess = small_product(step.growth, modes) + small_product(step.held, push)
            push_change = remainder(guess, left - 1 / self.substeps) - push
            return guess + small_product(step.ramp, push_change), None

        shares_left = 1 - jnp.arange(self.substeps, dtype=self.dtype) / self.substeps
        return jax.lax.scan(substep, belief.mean[: self.fields], shares_left)[0]

    def forecast(self, belief: Modes, frame: Array, transition: Transition) -> Modes:
        """The prediction step: the belief at this frame from that at the one before."""
        substep, growth, noise, decay = transition
        mean = self.carried(growth, decay, belief.mean)
        if self.nonlinear.terms:
            mean = mean.at[: self.fields].set(self._stepped(belief, frame, substep))
        # F P Fᴴ + Q, where Q holds the process noise and the renewal of the short-lived errors.
        covariance = self.carried(growth, decay, adjoint(self.carried(growth, decay, belief.covariance)))
        covariance = covariance.at[: self.fields, : self.fields].add(noise)
        for field, fresh in enumerate((1 - decay**2) * self.transient_power):
            covariance = covariance.at[self.fields + field, self.fields + field].add(fresh)
        return Modes(mean, covariance)

    def sensed(self, state: Complex[Array, "state ..."], field: int) -> Array:
        """The reading of one field that a state gives: the field, its short-lived error and its background."""
        return state[field] + state[self.fields + field] + state[self.fields + self.seen + field]

    def _residual(self, mean: Array, field: int, values: Float[Array, "runs *space"]) -> Float[Array, "runs *space"]:
        """One field's readings less what the camera would make of these modes, and zero in a gap."""
        residual = jnp.nan_to_num(values) - self.to_nodes(self.sensed(mean, field))
        return jnp.where(jnp.isfinite(values), residual, 0)

    def update(
        self, ahead: Modes, readings: Float[Array, "seen runs *space"], window: Array, growth: Array | None = None
    ) -> tuple[Modes, Update]:
        """Kalman's update with one frame, a field at a time. A missing value counts as just what was forecast.

        If `growth` is given, the hidden fields are updated with each innovation divided by that `_local_growth`.
        """
        mean, covariance = ahead
        found = []
        for field, values in enumerate(readings):
            residual = self._residual(mean, field, values)
            views = jnp.stack([residual, window[field] * residual, self.film.margin * residual])
            surprise, windowed, in_margin = self.to_modes(views)

            # `across` is P Hᴴ, and `variance` is H P Hᴴ + R.
            across = self.sensed(covariance.swapaxes(0, 1), field)
            variance = self.sensed(across, field).real + self.sensor_variance[field]
            variance = jnp.maximum(variance, jnp.finfo(self.dtype).eps ** 2 * self.film.spread[field] ** 2)
            gain = across / variance
            mean = mean + gain[:, None] * surprise
            if growth is not None:
                hidden = slice(self.seen, self.fields)
                excess = residual * (1 - 1 / growth[field])
                mean = mean.at[hidden].add(-gain[hidden, None] * self.to_modes(excess))
            # No equation holds in the margin, so there the field also takes what the gain left of the innovation.
            mean = mean.at[field].add((1 - self.sensed(gain, field)) * in_margin)
            covariance = covariance - gain[:, None] * across.conj()
            found.append(Update(surprise, windowed, variance, gain))
        return Modes(mean, covariance), jax.tree.map(lambda *rows: jnp.stack(rows), *found)

    def _relative_variance(self, belief: Modes, frame: Array, noise: Array) -> Float[Array, "seen runs *space"]:
        """The local variance of the next innovations over its mean, for a g² that varies.

        It is 1 + share × (g² / mean g² − 1), where the share is the process `noise`'s part of a step's variance.
        """
        assert self.model.variance is not None
        fields = self.to_nodes(belief.mean[: self.fields])
        sd = self._field_sd(belief.covariance)
        g2 = self.model.variance.averaged(self._evaluate, fields, sd, self._known(frame, 1.0))[: self.seen]
        fresh = self.by_field(mode_mean(jnp.stack([noise[f, f].real for f in range(self.seen)]), self.shape))
        share = fresh / (fresh + 2 * self.sensor_variance + jnp.finfo(self.dtype).tiny)
        return (1 + share[:, None] * (g2 - 1)).clip(_LEAST_RELATIVE_VARIANCE)

    def _local_growth(self, belief: Modes, ahead: Modes, frame: Array) -> Float[Array, "seen runs *space"]:
        """The factor by which an innovation has grown at each node, beyond its growth at the mean slope.

        It is exp(share × (local slope − mean slope) × dt / 2). The share is the part of the innovations' variance that
        the hidden fields made, and their push acts for half a step on average.

        The hidden fields are estimated from the innovations, so an error that they take from one comes back in the
        next. Uncorrected, that would bias the reactions by a share of about dt / τ, with τ their lifetime.
        """
        fields = self.to_nodes(belief.mean[: self.fields])
        known = self._known(frame, 1.0)
        _, response = jax.linearize(lambda u: self.nonlinear(self._evaluate, u, known), fields)
        dt = self.film.clock.lengths[self.film.clock.kinds[frame]].astype(self.dtype)
        exponents = []
        for field in range(self.seen):
            local_slope = response(jnp.zeros_like(fields).at[field].set(1))[field]
            excess_slope = local_slope - self.slope[field, field].ravel()[0].real
            # H P Hᴴ before and after the forecast. What it gains beyond the field's own noise is the hidden fields'.
            before = self.sensed(self.sensed(belief.covariance, field), field)
            after = self.sensed(self.sensed(ahead.covariance, field), field)
            from_hidden = mode_mean((after - before - dt * self.model.noise[field, field]).real, self.shape)
            whole = mode_mean(after.real + self.sensor_variance[field], self.shape) + jnp.finfo(self.dtype).tiny
            share = (from_hidden / whole).clip(0, 1)
            exponents.append(share * excess_slope * dt / 2)
        return jnp.exp(jnp.nan_to_num(jnp.stack(exponents)).clip(-1, 1))

    def _through_window(self, variance: Float[Array, "seen *modes"]) -> Float[Array, "seen *modes"]:
        """The variance of the windowed modes, into each of which its neighbours leak."""
        if self.film.overlap is None:
            return variance
        leaked = self.to_modes(self.film.overlap.astype(self.dtype) * self.to_nodes(variance)).real
        return jnp.maximum(leaked, jnp.finfo(self.dtype).eps * variance.max())

    def frames(self) -> tuple[Int[Array, " steps"], Float[Array, "steps seen runs *space"]]:
        """The number and the readings of each frame after the first, stacked for a scan of `turn`."""
        return jnp.arange(1, len(self.film.readings)), self.film.readings[1:]

    def turn(self, belief: Modes, numbered: tuple[Array, Array]) -> tuple[Modes, Innovations]:
        """Forecasts one of the `frames` and reads it. The innovations are [real or imaginary, seen, runs, *modes]."""
        film = self.film
        frame, readings = numbered
        read = jnp.isfinite(readings)
        window = film.window.astype(self.dtype) * read
        # A frame that follows a wholly missing one does not count.
        window = window * jnp.isfinite(film.readings[frame - 1]).any(self.axes, keepdims=True)
        share = (window**2).mean(self.axes, keepdims=True)
        transition = self.transition(frame)
        ahead = self.forecast(belief, frame, transition)

        # Where the innovations' variance differs from node to node, the window evens it out, and `log_scale` is the
        # Jacobian of that.
        log_scale = jnp.zeros((), self.dtype)
        growth = None
        relative = [] if self.model.variance is None else [self._relative_variance(belief, frame, transition.noise)]
        if self.fields > self.seen and self.nonlinear.terms:
            growth = self._local_growth(belief, ahead, frame)
            relative.append(growth**2)
        if relative:
            local = functools.reduce(jnp.multiply, relative)
            log_scale = (window**2 * jnp.log(local)).mean(self.axes, keepdims=True) / share.clip(1e-12)
            window = window / jnp.sqrt(local)
        belief, found = self.update(ahead, readings, window, growth)

        weights = multiplicity(self.shape).astype(self.dtype)
        variance = self._through_window(found.variance)[:, None]
        scaled = found.windowed * jnp.sqrt(weights / variance)
        standardized = jnp.stack([scaled.real, scaled.imag])
        log_variance = jnp.broadcast_to(jnp.log(variance) + log_scale, standardized.shape)
        weight = jnp.broadcast_to(share * weights / 2, standardized.shape)
        # The surprise of a later field is given the earlier ones of the same frame, so it is no error of a forecast.
        errors = [self._residual(ahead.mean, field, values) for field, values in enumerate(readings)]
        return belief, Innovations(standardized, log_variance, weight, jnp.stack(errors))

    def begin(self) -> tuple[Modes, Update]:
        """The belief after the first frame."""
        first = self.film.readings[0]
        return self.update(self.prior(), first, jnp.ones_like(first))


def spectral_filter(model: StateSpace, film: Film) -> tuple[Innovations, Modes]:
    """The innovations of the frames after the first, [frames, 2, seen, runs, *modes], and the belief after the last."""
    steps = SpectralFilter(model, film)
    first, _ = steps.begin()
    last, innovations = jax.lax.scan(jax.checkpoint(steps.turn), first, steps.frames())
    return innovations, last
