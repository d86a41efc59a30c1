"""Testing an answer by its forecasts: Kalman's filter follows a sample of the recording, one frame ahead."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .. import diagnostics
from ..data import Ensemble
from ..moments.rules import pauses
from ..moments.xla import kernel
from ..results import Concern, Findings, Tracker, likeliest_rule, model_of
from ..statespace.dense import SensorRecord
from ..statespace.family import Record
from ..statespace.model import Innovations
from ..statespace.spectral import Film, multiplicity, spectral_filter
from .feedback import hidden_field_trial
from .likelihood.sample import Sample

_SETTLING_FRAMES = 3  # that the filter gets to find a velocity or a background, if there are frames to spare
_DISCREPANCIES = (0.01, 0.1, 1.0)  # tried for an equation without noise, as shares of the change between frames
_LEAST_WINDOW = 0.9  # the least weight of the window at which a node's innovation counts
_NEARLY_ALL = 0.9  # of the change: what a drift without noise leaves beyond that is the error of stencils and steps

_spectral_filter = kernel(optimization=0)(spectral_filter)  # it makes a few passes over a small sample


class Forecasts(NamedTuple):
    """The filter's forecasts of one field, each from the frames before it. NaN marks a reading that does not count.

    Attributes:
        readings: All the frames.
        errors: Each frame after the first, less its forecast.
        standardized: The innovations of those frames over their sd.
        window: The weight of each node or sensor.
    """

    readings: Float[np.ndarray, "stretches frames *space"]
    errors: Float[np.ndarray, "stretches steps *space"]
    standardized: Float[np.ndarray, "stretches steps *space"]
    window: Float[np.ndarray, "*space"]

    @classmethod
    def of(cls, record: Record, innovations: Innovations, field: int, delay: float = 0.0) -> "Forecasts":
        """One field's forecasts, from the innovations of either filter, once a `delay` has passed."""
        if isinstance(record, SensorRecord):
            readings, errors, standardized, window = _of_sensors(record, innovations, field)
        else:
            readings, errors, standardized, window = _of_film(record, innovations, field)

        # A step does not count at a gap, across a pause, or while the filter is still settling.
        times = np.reshape(record.clock.times, (-1, readings.shape[1]))
        is_step = ~pauses(np.diff(times)) & (times[:, :-1] >= times[:, :1] + delay)
        is_step = is_step.reshape(is_step.shape + (1,) * window.ndim)
        counts = np.isfinite(np.diff(readings, axis=1)) & is_step
        settling = min(_SETTLING_FRAMES, counts.shape[1] // 4)
        counts[:, :settling] = False
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf, neginf=np.inf)  # the filter has run away
        return cls(readings, np.where(counts, errors, np.nan), np.where(counts, standardized, np.nan), window)

    @property
    def share(self) -> float | None:
        """The share of the change between frames that is forecast: 1 − Σ error² / Σ change², and at least 0.

        It is None if the filter ran away, or if no change could be compared.
        """
        counts = ~np.isnan(self.errors) & (self.window > 0)
        weights = np.broadcast_to(self.window**2, counts.shape)[counts]
        with np.errstate(all="ignore"):
            squared_error = weights @ self.errors[counts] ** 2
            squared_change = weights @ np.diff(self.readings, axis=1)[counts] ** 2
            unexplained = squared_error / squared_change
        return float(max(1 - unexplained, 0.0)) if np.isfinite(unexplained) else None


def _of_sensors(record: SensorRecord, innovations: Innovations, field: int) -> Forecasts:
    """One field's forecasts by the dense filter, cut into its stretches. No step is masked yet."""
    stretches = int(record.first.sum())
    sensors = record.readings.shape[-1]

    def by_stretch(values: ArrayLike) -> Float[np.ndarray, "stretches frames sensors"]:
        return np.reshape(values, record.readings.shape)[:, field].reshape(stretches, -1, sensors)

    return Forecasts(
        readings=by_stretch(record.readings),
        errors=by_stretch(innovations.error)[:, 1:],
        standardized=by_stretch(innovations.standardized)[:, 1:],
        window=np.ones(sensors),
    )


def _of_film(film: Film, innovations: Innovations, field: int) -> Forecasts:
    """One field's forecasts by the spectral filter, at the nodes. No step is masked yet."""
    space = film.grid.shape
    window = np.asarray(film.window)
    # The standardized innovations are Fourier modes, so take them back to the nodes.
    real, imaginary = np.asarray(innovations.standardized)[:, :, field].swapaxes(0, 1)
    with np.errstate(over="ignore", invalid="ignore"):  # they are infinite if the filter ran away
        modes = (real + 1j * imaginary) / np.sqrt(multiplicity(space))
        standardized = np.fft.irfftn(modes, space, range(2, modes.ndim), norm="ortho").swapaxes(0, 1)
    return Forecasts(
        readings=np.asarray(film.readings)[:, field].swapaxes(0, 1),
        errors=np.asarray(innovations.error)[:, field].swapaxes(0, 1),
        standardized=np.where(window > _LEAST_WINDOW, standardized, np.nan),
        window=window,
    )


class Followed(NamedTuple):
    """A film, and the innovations of the spectral filter when it runs on that film with an answer's equations.

    `delay` is the longest in those equations.
    """

    record: Record
    innovations: Innovations
    delay: float

    @classmethod
    def of(cls, findings: Findings, sample: Sample, inputs: tuple[str, ...]) -> "Followed":
        """A pass of the spectral filter, with each g² at its mean.

        An equation without noise would soon be trusted more than any reading, and the errors of the edges would pile
        up. So it is given as much white noise, of a few sizes, as makes it forecast best.
        """
        equations, assumed = findings.equations, findings.assumptions
        data = Ensemble.on_grid(sample.values, sample.grid, sample.times[0], inputs=inputs)

        def with_discrepancy(share: float) -> Followed:
            loose = {
                name: dataclasses.replace(equation, discrepancy=max(equation.discrepancy, share))
                for name, equation in equations.items()
            }
            tracker = Tracker(model_of(equations), loose, assumed, likeliest_rule(equations, assumed))
            model, film = tracker.on(data, None)
            innovations, _ = _spectral_filter(dataclasses.replace(model, variance=None), film)
            return cls(film, innovations, tracker.model._longest_delay)

        def skill(followed: Followed) -> float:
            return sum(followed.forecasts(field).share or 0.0 for field in range(len(equations)))

        if all(equation.diffusion.selected.any() for equation in equations.values()):
            return with_discrepancy(0.0)
        return max(map(with_discrepancy, _DISCREPANCIES), key=skill)

    def forecasts(self, field: int) -> Forecasts:
        """The forecasts of the field with this index."""
        return Forecasts.of(self.record, self.innovations, field, self.delay)


def _concerns(name: str, forecasts: Forecasts) -> Iterator[Concern]:
    """The warnings about a field's innovations, unless nearly all of its change is forecast or the share is unknown."""
    share = forecasts.share
    if share is not None and share < _NEARLY_ALL:
        yield from diagnostics.of_innovations(name, forecasts.standardized)


def tested(moments: Findings, followed: Followed) -> Findings:
    """The moments' answer with the share of the change that it forecasts, and a warning if more could be forecast.

    Where the answer is in doubt, a hidden field is tried as a remedy.
    """
    equations = {}
    concerns = list(moments.concerns)
    is_warned = any(concern.code == "residual_memory" for concern in concerns)
    for field, (name, equation) in enumerate(moments.equations.items()):
        forecasts = followed.forecasts(field)
        equations[name] = dataclasses.replace(equation, forecast_share=forecasts.share)
        own = [] if is_warned else list(_concerns(name, forecasts))
        concerns += own
        if own or moments.concerns:
            dt = float(np.median(followed.record.clock.lengths))
            concerns += hidden_field_trial(name, forecasts.readings, forecasts.errors, forecasts.window, dt)
    return moments._replace(equations=equations, concerns=concerns)
