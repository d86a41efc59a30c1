"""The process noise of a real field: its power by wavenumber, its intensity at long wavelengths, and its kind."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtri, ndtri

from ..simulation import ConservedNoise, NodeNoise, Noise
from ..space import Grid, wavenumbers
from ..streaming import in_parallel
from .constants import DISCREPANCY, LEVEL, NOISE_TOLERANCE, ROLL_OFFS, SDS, SHELLS
from .correlation import noise_with_spectrum
from .instruments import ratio
from .modes import Modes
from .series import Clock
from .spectra import Model, Spectra

_GRID_VALUES = 2**18
_CONSERVED_PENALTY = 8.0  # in χ²; through a small window, any smooth spectrum fits the conserved curve as well
_ROLL_OFFS = np.sinh(np.arange(*ROLL_OFFS, 0.01))


class Power(NamedTuple):
    """The noise's power in unit time for each node, in shells of |k|. White noise has g² in all.

    Attributes:
        squares: The mean k² of each shell.
        power: From the residual's autocovariances within the lag.
        lasting: From its covariance with the field after the lag, which no sensor noise reaches.
        beyond: The residual's autocovariance just past the lag, which is zero for noise.
        nugget: Half of the residual's variance that cancelled within the lag, as sensor noise does.
        change: The power of the field's own innovations, which includes any drift that one decay does not describe.
        motion: The power of the field's increments.
        pace: By how many e-folds the shell decays in a step.
        samples: How many independent values stand behind each shell.
        lag: In frames.
        slow: The modes that were used: those that outlive the lag.
    """

    squares: Float[np.ndarray, " shells"]
    power: Float[np.ndarray, " shells"]
    lasting: Float[np.ndarray, " shells"]
    beyond: Float[np.ndarray, " shells"]
    nugget: Float[np.ndarray, " shells"]
    change: Float[np.ndarray, " shells"]
    motion: Float[np.ndarray, " shells"]
    pace: Float[np.ndarray, " shells"]
    samples: Float[np.ndarray, " shells"]
    lag: int
    slow: Bool[np.ndarray, " modes"]

    def variance(self, power: np.ndarray) -> np.ndarray:
        """The sampling variance of each shell's estimate, if the true power is `power`."""
        return ((2 * self.lag + 1) * power**2 + 4 * self.nugget * (power + self.nugget)) / self.samples

    @property
    def memory(self) -> tuple[float, float]:
        """The Arellano-Bond statistic: the residual's autocovariance past the lag over the power, and its sd."""
        variance = ((self.power.clip(0) + 2 * self.nugget) ** 2 + 2 * self.nugget**2) / self.samples
        information = ratio(self.power.clip(0) ** 2, variance).sum()
        if not information > 0:
            return 0.0, np.inf
        return float(ratio(self.power.clip(0) * self.beyond, variance).sum() / information), float(information**-0.5)

    def is_noise(self, floor: Float[np.ndarray, " shells"] | float) -> bool:
        """Whether the power is significantly above `floor`, and is process noise rather than misfit or sensor noise.

        Misfit lasts past the lag, and sensor noise that passes through the drift leaves no trace in the field. So each
        shell gets the smaller of two z-scores: of its power less what `beyond` explains, and of `lasting`. The noise
        may stand out in a few shells, or a little in all.
        """
        power = self.power.clip(0)
        steps = 2 * self.lag + 1
        variance = self.variance(power)
        from_misfit = 2 * steps * (abs(self.beyond) - 2 * np.sqrt(variance / steps)).clip(0)
        z_of_power = ratio(power - from_misfit - floor, np.sqrt(variance))

        field_power = np.maximum(self.change - 2 * self.nugget, power)
        lasting_variance = (steps * power * field_power + 4 * self.nugget * self.change) / self.samples
        z_of_lasting = ratio(self.lasting, np.sqrt(lasting_variance))

        # Clipped, or a conserved mean, which has no power and no scatter, would outvote the rest.
        z = np.minimum(z_of_power, z_of_lasting).clip(-SDS)
        if not len(z):
            return False
        in_a_few = z @ abs(z) > chdtri(len(z), LEVEL)
        in_all = z.sum() > -ndtri(LEVEL) * len(z) ** 0.5
        return bool(in_a_few or in_all)


def measure_power(spectra: Spectra, model: Model, lag: int) -> Power:
    """The noise's power by shell, from this model's residuals in the modes that outlive the lag.

    In each mode it is Q dt |sinh(s/2) / (s/2)|² x / sinh x, where Q = Σ γ_j ρ⁻ʲ over |j| ≤ lag, γ is the residual's
    autocovariance, s = ln ρ and x = Re s. It is Q dt if no term is averaged over the step.
    """
    modes, dt = spectra.modes, spectra.dt
    f = spectra.filter(lag)
    slow = (f.gain != 0) & (abs(f.decay.real) * max(lag, 1) < 1)
    f = f._replace(decay=f.decay * slow)
    slow_filter = f._replace(gain=f.gain * slow)
    power, lasting, beyond, squares, change, steps, pairs = spectra.innovations(model, slow_filter, lag)

    # From the residual of the step's mean back to the noise that entered during the step.
    x = f.decay.real
    if model.coefficients[0].any():
        factor = dt * (abs(np.sinc(f.decay / (2j * np.pi))) ** 2 / np.sinc(x / (1j * np.pi)).real)
    else:
        factor = dt
    power, lasting, squares, change = ratio(np.stack([power, lasting, squares, change]), steps) * factor
    coupling = np.mean([np.asarray(part.block.coupling).max() for part in spectra.parts if part.mode[0] == 0])
    slow &= steps > 0
    samples = (steps * np.where(modes.real, 0.5, 1) / coupling)[slow]
    beyond = ratio(beyond, pairs) * factor
    nugget = (squares - power) / 2

    # Average the modes in shells that are evenly spaced in the logarithm of their rank.
    rank = np.arange(1, len(samples) + 1)
    log_rank = (SHELLS * np.log(rank) / np.log(len(rank) + 1)).astype(int)
    _, shell = np.unique(log_rank, return_inverse=True)
    count = np.bincount(shell, samples)

    def by_shell(values: Float[np.ndarray, " modes"]) -> Float[np.ndarray, " shells"]:
        return np.bincount(shell, samples * values[slow]) / count

    return Power(
        squares=by_shell(modes.size**2),
        power=by_shell(power),
        lasting=by_shell(lasting),
        beyond=by_shell(beyond),
        nugget=by_shell(nugget).clip(0),
        change=by_shell(change),
        motion=by_shell(spectra.motion * dt),
        pace=by_shell(abs(x)),
        samples=count,
        lag=lag,
        slow=slow,
    )


class Shape(NamedTuple):
    """power = intensity × (1, or k² if conserved) × exp(−b k²), fitted to as many of the first shells as follow it."""

    conserved: bool
    intensity: float
    variance: float
    fitted: Float[np.ndarray, " shells"]
    chi_square: float


def _fit(power: Power, conserved: bool, spread: float, shells: int) -> Shape:
    """The curve of one kind that fits the first `shells` shells, by iteratively reweighted least squares.

    The roll-off b is tried on a grid, and the intensity and its variance are averaged over b's posterior.
    """
    k2, measured = power.squares[:shells], power.power[:shells]
    roll_offs = _ROLL_OFFS if shells > 2 else np.zeros(1)
    curves = (k2 + spread if conserved else 1) * np.exp(-np.outer(roll_offs, k2) / (k2[-1] or 1))
    *by_shell, lag, slow = power
    first_shells = Power._make([*(a[:shells] for a in by_shell), lag, slow])  # type: ignore[index]
    fitted = measured.clip(0)
    for _ in range(3):
        # A conserved mode 0 has no power at all, and must not get an endless weight for that.
        variance_floor = (NOISE_TOLERANCE / 2) ** 2 * (fitted**2 + (DISCREPANCY * measured.max()) ** 2)
        variance = first_shells.variance(fitted) + variance_floor
        information = (curves**2 / variance).sum(1)
        intensities = ratio(curves @ (measured / variance), information)
        fits = intensities[:, None] * curves
        chi_squares = ((fits - measured) ** 2 / variance).sum(1)
        fitted = fits[chi_squares.argmin()].clip(0)
    likelihood = np.exp((chi_squares.min() - chi_squares) / 2)
    posterior = likelihood / likelihood.sum()
    intensity = posterior @ intensities
    intensity_variance = posterior @ (ratio(np.ones(1), information) + (intensities - intensity) ** 2)
    return Shape(conserved, intensity, intensity_variance, fitted, chi_squares.min())


def _longest_fit(power: Power, spread: float, conserved: bool | None) -> Shape:
    """The fit to the most shells that passes a χ² test. If `conserved` is None, both kinds of curve compete."""
    for shells in range(len(power.squares), 0, -1):
        fits = [_fit(power, kind, spread, shells) for kind in (False, True) if conserved in (None, kind)]
        best = min(fits, key=lambda fit: fit.chi_square + fit.conserved * _CONSERVED_PENALTY)
        if best.chi_square < chdtri(max(shells - 2, 1), LEVEL):
            break
    return best


def fit_shape(power: Power, spread: float, conserved: bool | None, lit: bool) -> Shape:
    """The curve that follows the most shells. `spread` is the mean k² of the window, which widens every mode.

    Blur and correlation both give the roll-off b. The frame's mean is not the field's own if it was subtracted, or if
    the field is `lit`: standing on so large a level that the least change of the light swamps it. It is then left out,
    if only that lets the curve fit half of the shells.
    """
    is_suspect = lit or power.power[0] < power.power[:2].max() / 2
    without_mean = power._replace(samples=power.samples * np.where(power.squares > 0, 1, DISCREPANCY**4))
    whole = _longest_fit(power, spread, conserved)
    rest = _longest_fit(without_mean, spread, conserved)
    mean_spoils_fit = len(whole.fitted) < len(power.squares) / 2 <= len(rest.fitted)
    return rest if is_suspect and mean_spoils_fit else whole


def noise_of(power: Power, shape: Shape, modes: Modes, spread: float) -> Noise:
    """The kind of noise that has this power.

    It is independent or plainly conserved, unless the power falls further than a pixel's own average explains, or
    rises further than that and a doubt about the time rule do. It is then tabulated.
    """
    used = power.squares > 0 if shape.conserved else power.squares >= 0
    squares = power.squares[used]
    measured = np.append(shape.fitted, power.power[len(shape.fitted) :])[used]
    plain = shape.intensity * (squares + spread if shape.conserved else 1)
    level = measured / plain
    pixel = np.exp(-squares * max(modes.dx) ** 2 / 12)  # the share of the power that a pixel's average keeps
    slack = 2 * NOISE_TOLERANCE + SDS * np.sqrt(power.variance(power.power.clip(0)))[used] / plain
    if ((level > pixel - slack) & (level < np.exp(2 * power.pace[used]) / pixel + slack)).all():
        return ConservedNoise() if shape.conserved else NodeNoise()

    # Interpolate the logarithm in k². Past the last shell it goes on falling at its mean slope, but never rises.
    logs = np.log(level.clip(DISCREPANCY**2))
    k2 = np.asarray(sum(k**2 for k in wavenumbers(modes.shape, modes.dx)))
    slope = min(logs[-1] / (squares[-1] or 1), 0)
    extrapolated = slope * (k2 - squares[-1]).clip(0)
    spectrum = np.exp(np.interp(k2, squares, logs) + extrapolated) * (k2 if shape.conserved else 1)
    return noise_with_spectrum(spectrum, Grid(modes.shape, dx=modes.dx), shape.conserved)


def _local_products(modes: Modes, a: np.ndarray, b: np.ndarray, window: Float[np.ndarray, "runs *tile"]) -> np.ndarray:
    """The modes of the product in real space of two series [frames, runs, modes].

    Each series carries the window, so the product is divided by it once.
    """

    def work(frames: slice) -> np.ndarray:
        product = modes.to_grid(a[frames]) * modes.to_grid(b[frames])
        return modes.from_grid(product * (window / (window**2 + DISCREPANCY)))

    step = max(_GRID_VALUES // window.size, 1)
    return np.concatenate(list(in_parallel(work, [slice(n, n + step) for n in range(0, len(a), step)])))


def local_power(
    spectra: Spectra, model: Model, power: Power, windows: list[np.ndarray]
) -> tuple[Spectra, np.ndarray, float]:
    """The noise's local intensity, as series on which the library of g² can be regressed.

    Returns the spectra with that intensity as their target, the modes in which it is resolved, and the share of it that
    could be sensor noise, which cancels exactly only where the field decays at its usual rate.

    The slow part of the residual is whitened and brought back to real space. Its products within the lag then have
    the mean g², up to a factor and blurred by the square of the whitening kernel, which is divided out.
    """
    modes, lag = spectra.modes, power.lag
    f = spectra.filter(lag)
    level, nugget = (np.interp(modes.size**2, power.squares, a.clip(0)) for a in (power.power, power.nugget))
    slow = power.slow & (f.gain != 0)
    kernel = slow * ratio(np.sqrt(level), level + nugget + DISCREPANCY * level.max())
    response = modes.from_grid(modes.to_grid(kernel + 0j) ** 2).real
    response = ratio(response, response[:1])
    resolved = response > 0.25
    deblur = ratio(resolved.astype(float), response)
    decay = f.decay * slow

    parts = []
    for piece, window in enumerate(windows):
        own = [part for part in spectra.parts if part.piece == piece]
        series = np.concatenate([spectra.residuals(part, model, f)[1] for part in own], 1)
        r = series[:, : len(modes) * len(window)].reshape(len(series), len(modes), -1).swapaxes(1, 2) * kernel
        used = r.any(-1, keepdims=True)
        r = r - spectra.background * used * r.sum(0) / used.sum(0).clip(1)
        later = r.copy()
        whole = used.copy()  # the steps that have `lag` more after them
        for j in range(1, lag + 1):
            later[:-j] += r[j:] * (np.exp(-j * decay) + np.exp(j * decay.conj()))
            whole &= np.roll(used, -j, 0)
        local = _local_products(modes, r, later, window)
        # Back to the layout of the blocks: series by mode and then by run, padded, and split between the parts.
        target = (local * deblur * whole).swapaxes(1, 2).reshape(len(r), -1)
        whole = np.broadcast_to(whole.swapaxes(1, 2), (len(r), len(modes), len(window))).reshape(len(r), -1)
        padding = [(0, 0), (0, series.shape[1] - target.shape[1])]
        targets = np.split(np.pad(target, padding), len(own), 1)
        masks = np.split(np.pad(whole, padding), len(own), 1)
        for part, values, mask in zip(own, targets, masks, strict=True):
            clock = part.block.clock
            block = part.block._replace(clock=Clock.of(clock.step * mask, clock.seen, clock.duration))
            parts.append(dataclasses.replace(part, block=block, target=values))

    filters = {each: spectra.filter(each) for each in {lag, max(lag, 1)}}
    intensity = Spectra(parts, modes, spectra.dt, spectra.background, spectra.steady, spectra.sizes, _filters=filters)
    sensor_share = float(kernel**2 @ (nugget * abs(decay) ** 2) / (2 * kernel**2 @ level))
    return intensity, resolved, sensor_share
