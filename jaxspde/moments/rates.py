"""Second order in time: the displacement's rate of change is a field of first order, seen through an exposure.

(u_n − u_{n−1}) / dt is exactly the velocity's mean over a step. Means over a step obey the field's own equation, so the
other terms are made of the displacement's mean over that step. No frame after n enters either, so lag 1 is valid.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float

from .constants import DISCREPANCY, SDS
from .instruments import Filter
from .parts import Part
from .rules import are_alike
from .sensor import Nugget
from .series import Clock
from .spectra import Model, Spectra

_BANDS = 4
_MOSTLY_SENSOR = 0.8  # of the third differences' variance; process noise can pass for 4/9 of it, and a kink for 2/3


def displacement_of(rate: str) -> str:
    """The name of the field whose differences gave this rate. No user can type it, so it clashes with no other."""
    return f"∫{rate}"


def step_stencils(times: Float[np.ndarray, " frames"], noisy: bool) -> Float[np.ndarray, "3 steps width"]:
    """The weights of the last few frames in a step's mean, its rate and its last value. NaN across unlike steps.

    The mean is a cubic's. If the sensor is `noisy`, a fifth frame makes the mean's error independent of the rate's.
    """
    width = 5 if noisy else 4
    powers = np.arange(4)
    windows = np.lib.stride_tricks.sliding_window_view(times, width)
    steps = np.diff(windows)
    last = np.eye(width)[-1]
    change = last - np.roll(last, -1)
    nodes = (windows - windows[:, -2:-1]) / steps[:, -1:]  # the last step runs from 0 to 1
    # The weights integrate 1, t, t² and t³ exactly over that step. With a fifth frame they are orthogonal to `change`.
    vandermonde = nodes[:, None] ** powers[:, None]
    rows = np.concatenate([vandermonde, np.tile(change, (len(nodes), 1, 1))], 1)[:, :width]
    mean = np.linalg.solve(rows, np.append(1 / (powers + 1.0), 0)[:width])
    weights = np.stack(np.broadcast_arrays(mean, change / steps[:, -1:], last))
    return np.where(are_alike(steps)[:, None], weights, np.nan)


def displacement_nugget(u: Float[np.ndarray, "stretches frames *space"]) -> Nugget:
    """The sensor noise of a field of second order in time, from the autocovariances of its third differences.

    Those that lie three frames apart share one value, and so one sensor error, but no process noise. A fast swing shows
    as much one frame further apart. Successive ones give a far more precise figure, but process noise raises that. So
    it counts alone only if it leaves too little of their variance for process noise to be the cause.
    """
    from scipy.fft import dctn

    third = np.diff(u.astype(float), 3, axis=1)
    if third.shape[1] < 5:
        return Nugget(0.0, False)
    share = np.isfinite(third[:, 3:] + third[:, :-3]).mean()
    if not share:
        return Nugget(0.0, False)

    # Cosine modes, in bands by their highest frequency along any axis.
    modes = dctn(np.nan_to_num(third), axes=range(2, u.ndim), norm="ortho").reshape(*third.shape[:2], -1)
    frequencies = (np.indices(u.shape[2:]).T / u.shape[2:]).T.reshape(u.ndim - 2, -1)
    order = np.argsort(frequencies.max(0), kind="stable")
    bands = [modes[..., band] for band in np.array_split(order, min(_BANDS, len(order)))]
    squares = np.array([np.mean(a**2) for a in bands]) / np.isfinite(third).mean()
    if not squares.max() > 0:
        return Nugget(0.0, False)

    def negated_autocovariance(lag: int) -> Float[np.ndarray, " bands"]:
        return np.array([-np.mean(a[:, lag:] * a[:, :-lag]) for a in bands]) / share

    near, far, beyond = (negated_autocovariance(lag) for lag in (1, 3, 4))
    # A sensor's error alone gives third differences the autocovariances 20, −15, 6 and −1 times its variance.
    # By Bartlett's formula, the variance of their estimates is about 20² + 2 (15² + 6² + 1²) = 924 over the count.
    precision = share * bands[0][:, 3:].size / (924 * (squares / 20 + DISCREPANCY**4 * squares.max()) ** 2)
    variance, most, whole = np.stack([far - beyond.clip(0), near / 15, squares / 20]) @ precision / precision.sum()
    sd = precision.sum() ** -0.5
    if most > _MOSTLY_SENSOR * whole:
        return Nugget(float(most), True)
    if variance > SDS * sd and most > 0:
        return Nugget(float(min(variance + 2 * sd, most)), True)
    return Nugget(0.0, False)


def swinging_share(spectra: Spectra, model: Model, f: Filter) -> float:
    """The share of the forecastable modes, weighted by skill, whose residual oscillates as in a second-order equation.

    A mode counts if its residual's autocovariance at lag 2 is over a quarter of the increments' own, and later turns
    negative.
    """
    from scipy.fft import fft, ifft

    def autocovariances(part: Part) -> np.ndarray:
        series = np.stack([spectra.residuals(part, model, f)[0], part.target])
        lags = np.arange(2, series.shape[1] // 2 + 3)  # sensor noise reaches the first
        periodogram = abs(fft(series, 2 * series.shape[1] + 2, axis=1)) ** 2
        return ifft(periodogram, axis=1)[:, lags].real

    residual, change = spectra.by_mode(autocovariances, f.gain != 0)
    swings = (residual[0] > abs(change[0]) / 4) & (residual.min(0) < -residual[0] / SDS)
    return float(f.skill @ swings / (f.skill.sum() or 1))


@dataclass(frozen=True, eq=False)
class RateSpectra(Spectra):
    """The series of a velocity. Differences magnify sensor noise, so the forecasts are those of the `displacement`."""

    displacement: list[Part] = dataclasses.field(default_factory=list)
    time_order: ClassVar[int] = 2

    @functools.cached_property
    def _guide(self) -> Spectra:
        """The spectra of the displacement, which supply the forecasts."""
        return Spectra(self.displacement, self.modes, self.dt, self.background, self.steady, self.sizes, self.trust)

    def _smoothest(self, part: Part) -> Array:
        """The displacement's series for this part."""
        return next(frames.uploaded.y for own, frames in zip(self.parts, self.displacement, strict=True) if own is part)

    def residuals(self, part: Part, model: Model, f: Filter) -> tuple[Array, Array]:
        """The residual under the cubic step mean, twice.

        A step's own two frames cannot follow an oscillation, so the noise too is read from that residual.
        """
        residual = super().residuals(part, model, f)[0]
        return residual, residual

    def _for_noise(self, part: Part, residual: Array, lag: int) -> tuple[Any, Any, Clock]:
        """The field, its residual and their clock, smoothed as frames half a lag apart would give them.

        The sensor noise's share falls as the cube of the distance between those frames.
        """
        from scipy.signal import lfilter

        width = max(lag // 2, 1)
        box = np.full(width, 1 / width)
        clock = part.block.clock
        step = clock.step * (clock.since > 2 * width - 2)
        y = lfilter(box, 1, part.y, 0)
        residual = lfilter(np.convolve(box, box), 1, residual, 0) * (step > 0)
        return y, residual, Clock.of(step, clock.seen, clock.duration, clock.quiet)

    def filter(self, lag: int) -> Filter:
        """The displacement's forecast, without the modes that swing a quarter turn or more within the lag.

        Each mode has two roots, so no one decay describes it, and the decay is set to zero.
        """
        f = self._guide.filter(lag)
        ahead = (np.exp(1j * f.decay.imag) * f.turn.conj()).real > 0
        return f._replace(gain=f.gain * ahead, skill=f.skill * ahead, decay=0 * f.decay)

    def filter_for(self, lag: int, model: Model) -> Filter:
        """The forecast with the residual's MA(1) coefficient, which here also lengthens the first moving average.

        Sensor noise is differenced twice, so both averages smooth it. The coefficient is capped so that together they
        delay an oscillation by under a radian.
        """
        f = super().filter_for(lag, model)
        guide = self._guide.filter(lag)
        delay = lag + 0.5 + guide.memory / (1 - guide.memory)
        swing = np.sqrt(abs(guide.decay.real) / delay)  # in radians a frame
        ma_coefficient = np.minimum(f.ma_coefficient, 1 / (1 + 2 * swing))
        return f._replace(ma_coefficient=ma_coefficient, memory=np.maximum(f.memory, ma_coefficient))
