"""Sums over the series of a sample, by mode and by lag: the lagged moment conditions of one field."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..streaming import LOOKAHEAD, in_parallel, total
from . import instruments, lagged
from .basis import padded_columns
from .conditions import inverse_root, least_squares
from .constants import CONTRAST_SDS, DISCREPANCY, MA_COEFFICIENTS, NYQUIST_DISCREPANCY, ROUNDING_ULPS, SDS
from .instruments import Filter, ratio
from .lagged import LaggedSums, Weights
from .modes import Modes
from .parts import Part
from .series import Clock
from .xla import kernel

Tree = TypeVar("Tree")

_FEW_ENTRIES = 2**20  # in the blocks; up to so many, summing all terms costs less than compiling for a few


class Model(NamedTuple):
    """A candidate: its stencil's place among those of the series, and its terms by how they act over a step."""

    stencil: int
    coefficients: Float[np.ndarray, "3 terms"]


def _relative_discrepancy(modes: Modes, explained: Float[np.ndarray, " modes"]) -> Float[np.ndarray, " modes"]:
    """How many times less than the longest wave each mode is trusted, given the share of its change that is drift.

    The errors of pixels, stencils and aliasing grow as k². Where noise makes the change, they are small beside what
    the short waves tell, and the contrasts between lags watch over them. Where the drift does, they are all that is
    left to fit, and would pass for small terms.
    """
    return 1 + explained**2 * NYQUIST_DISCREPANCY / DISCREPANCY * (modes.angles**2).sum(0) / np.pi**2


def take(tree: Tree, mode: np.ndarray) -> Tree:
    """The entries for these modes, from every array of a pytree."""
    return jax.tree.map(lambda a: a[mode], tree)


@kernel()
def _power(terms: Array, seen: Array, background: bool) -> Float[Array, "terms series"]:
    """Each term's sum of squares over time in each series, about its mean if there is a `background`."""
    mean = terms.sum(0) / jnp.maximum(seen.sum(0, terms.dtype), 1)[:, None]
    return ((terms - background * mean * seen[:, None, :, None]) ** 2).sum((0, 1)).T


class Misfit(NamedTuple):
    """The model discrepancy: what the equation is not trusted to explain.

    Attributes:
        share: The misfit as a share of the size of the equation's terms in each mode.
        lasting: A further sum of squares in each mode, over the sample.
    """

    share: float
    lasting: Float[np.ndarray, " modes"] | float = 0.0


class Weighting(NamedTuple):
    """All that is fixed for a pass at one lag. It sums all the terms, or only `columns`, which is much cheaper."""

    lag: int
    model: Model
    filter: Filter
    weights: Weights
    columns: Int[np.ndarray, " columns"] | None = None


@dataclass(frozen=True, eq=False)
class Spectra:
    """One field's series on a sample. With a `background`, whatever is steady in time is set aside.

    The `steady` terms hold no field, so they are their own instruments. `trust` scales the others in each mode.
    `sizes` are the units that the blocks hold the terms in. Where the sensor noise is confined to a part of the
    frame, about `concentration` neighbouring modes share theirs, and so count as one.
    """

    parts: list[Part]
    modes: Modes
    dt: float
    background: bool
    steady: Bool[np.ndarray, " terms"]
    sizes: Float[np.ndarray, " terms"]
    trust: Float[np.ndarray, " modes"] | float = 1.0
    concentration: float = 1.0
    _filters: dict[int, Filter] = field(default_factory=dict)
    time_order: ClassVar[int] = 1

    @functools.cached_property
    def _latest(self) -> dict[int, tuple[Any, Any]]:
        """A cache of each part's last residuals and what they were made from. One fit asks for them three times."""
        return {id(part): (None, None) for part in self.parts}

    def residuals(self, part: Part, model: Model, f: Filter) -> tuple[Array, Array]:
        """`lagged.residuals` of one part: under the full step mean, and from each step's own two frames."""
        (terms, _, clock, *_), _, target = part.uploaded
        decay = f.decay[part.mode]
        asked = model.stencil, model.coefficients.tobytes(), decay.tobytes()
        before, found = self._latest.get(id(part), (None, None))
        if asked != before:
            found = lagged.residuals(terms[model.stencil], target, clock, decay, model.coefficients * self.sizes)
        if id(part) in self._latest:
            self._latest[id(part)] = asked, found
        return found

    def by_mode(self, work: Callable[[Part], Any], wanted: np.ndarray | None = None) -> np.ndarray:
        """The results of `work` on each part, whose last axis is the series, summed over the series of each mode.

        Parts that hold no `wanted` mode are skipped, so only the sums of the wanted modes are sure to be complete.
        """
        parts = [part for part in self.parts if wanted is None or wanted[part.mode].any()] or self.parts[:1]
        values = np.concatenate(list(in_parallel(work, parts)), -1)
        mode = np.concatenate([part.mode for part in parts])
        starts = np.flatnonzero(np.diff(mode, prepend=-1))
        sums = np.zeros((*values.shape[:-1], len(self.modes)), values.dtype)
        np.add.at(sums.T, mode[starts], np.add.reduceat(values, starts, -1).T)
        return sums

    @functools.cached_property
    def differences(self) -> Complex[np.ndarray, "5 4 modes"]:
        """The `difference_products` of each mode."""
        return self.by_mode(lambda p: instruments.difference_products(p.y, p.block.clock, self.background))

    @property
    def counts(self) -> Float[np.ndarray, " modes"]:
        """The number of increments in each mode."""
        return self.differences[4, 0].real

    @functools.cached_property
    def motion(self) -> Float[np.ndarray, " modes"]:
        """The mean square of Δy / dt."""
        return ratio(self.differences[1, 1].real, self.counts) / self.dt**2

    @functools.cached_property
    def _powers(self) -> Float[np.ndarray, "terms modes"]:
        """Each term's sum of squares in each mode, in the term's own units."""
        powers = self.by_mode(lambda p: _power(p.block.terms[0], p.uploaded.block.clock.seen, self.background))
        return self.sizes[:, None] ** 2 * powers

    def filter(self, lag: int) -> Filter:
        """The best forecast of each mode from `lag` frames back, with its gain scaled by `trust`. It is cached."""
        if lag not in self._filters:
            turn = instruments.turn_of(self.differences, self.modes)
            products = self.by_mode(
                lambda p: instruments.forecast_products(*p.field_and_clock, turn[p.mode], lag, self.background)
            )
            f = instruments.best_filter(products, turn, lag, self.modes, self.concentration)
            self._filters[lag] = f._replace(gain=f.gain * self.trust)
        return self._filters[lag]

    def filter_for(self, lag: int, model: Model) -> Filter:
        """The forecast at this lag, with the MA(1) coefficient of the model's residual.

        Only coefficients whose memory is far shorter than the longest stretch without a gap are tried. At lag 0 the
        coefficient stays zero.
        """
        f = self.filter(lag)
        if not lag:
            return f

        def work(p: Part) -> Array:
            return instruments.whitened_squares(self.residuals(p, model, f)[0], p.uploaded.block.clock, f.turn[p.mode])

        kept = f.gain != 0
        squares = self.by_mode(work, kept) * kept
        memories = np.array(MA_COEFFICIENTS)
        longest_stretch = max(part.block.clock.until.max() for part in self.parts)
        allowed = (memories == 0) | ((1 - memories) * longest_stretch >= 2 * SDS)
        pooled = self.modes.pooled(ratio(squares, squares.min(0)), self.counts.max())
        best = pooled[allowed].argmin(0)
        return f._replace(ma_coefficient=memories[best])

    def least_squares(self, columns: np.ndarray, f: Filter) -> Float[np.ndarray, " columns"]:
        """The coefficients of these terms by weighted least squares, with no instruments.

        The weights bring the strong modes to one size, and fade the faint ones. The residual is too small, which makes
        this a safe start.
        """
        change = self.differences[1, 1].real
        weight = ratio(f.skill**2 * change, (change + np.mean(change * f.skill)) ** 2)

        def work(p: Part) -> Array:
            block, _, target = p.uploaded
            return lagged.least_squares_products(block.terms[0], target, block.clock.step, weight[p.mode])

        products: Any = total(in_parallel(work, self.parts))
        return least_squares(products[np.ix_(columns, columns)], products[columns, -1]) / self.sizes[columns]

    def _smoothest(self, part: Part) -> Complex[Array, "frames series"]:
        """The series that most instruments are made of, whose frequencies the weights are to suit."""
        return part.uploaded.y

    def _residual_spectra(
        self, lag: int, model: Model, f: Filter, own_past: bool
    ) -> tuple[np.ndarray, Bool[np.ndarray, " modes"]]:
        """`residual_spectra` against the field's past or the residual's own, and the modes for which they were made."""

        def work(p: Part) -> Array:
            residual = self.residuals(p, model, f)[0]
            source = residual if own_past else self._smoothest(p)
            return lagged.residual_spectra(
                source, residual, p.uploaded.block.clock, take(f, p.mode), lag, self.background, self.time_order
            )

        wanted = (f.gain != 0) | (np.arange(len(self.modes)) == 0)
        return self.by_mode(work, wanted) * wanted, wanted

    def innovations(self, model: Model, f: Filter, lag: int) -> Float[np.ndarray, "7 modes"]:
        """`innovation_products`, for at least the modes that the filter keeps."""

        def work(p: Part) -> Array:
            y, residual, clock = self._for_noise(p, self.residuals(p, model, f)[1], lag)
            return lagged.innovation_products(y / self.dt, residual, clock, f.decay[p.mode], lag, self.background)

        return self.by_mode(work, f.gain != 0)

    def _for_noise(self, part: Part, residual: Array, lag: int) -> tuple[Any, Any, Clock]:
        """The field, its residual and their clock, from which the noise is measured. `RateSpectra` smooths them."""
        return part.y, residual, part.block.clock

    def _lasting(self, lag: int, model: Model) -> Float[np.ndarray, "2 modes"]:
        """Two rows by mode: the residual's sum of squares that its own past forecasts, and what chance would give.

        The first has the sign of the correlation.
        """
        sums, _ = self._residual_spectra(lag + LOOKAHEAD, model, self.filter_for(lag, model), own_past=True)
        power, _, overlap, product, *_ = sums
        return ratio(np.stack([product * abs(product), overlap * np.where(self.modes.real, 1, 0.5)]), power)

    def misfit(self, lag: int, model: Model, expected: Float[np.ndarray, " modes"] | float) -> Misfit | None:
        """The model discrepancy, from the part of the residual that its own past forecasts. None if it is not seen.

        Noise of any kind is forgotten within the lag, so a residual that lasts is misfit. Where a few modes have far
        more than the rest, as from unequal sensors, those are discounted. The others share an equal part of it, so that
        the fit becomes one of least squares and faint modes count for little. What is `expected` of the sensors counts
        as chance.
        """
        lasting, chance = self._lasting(lag, model)
        lasting = lasting - np.clip(lasting, 0, expected)
        chance = chance + expected * (chance > 0)
        f = self.filter(lag)

        def fitted_squares(p: Part) -> np.ndarray:
            fitted = np.subtract(p.target, self.residuals(p, model, f)[0])
            return (abs(fitted) ** 2).sum(0)

        # The sum of squares of the drift that can be forecast, which is at most that of the increments.
        drift = self.by_mode(fitted_squares, f.gain != 0) * f.skill
        drift = np.minimum(drift, self.differences[1, 1].real / self.dt**2 * f.skill)
        excess = (lasting - CONTRAST_SDS**2 * chance).clip(0)
        weight = ratio(drift, drift + SDS**2 * (excess + chance))
        total_lasting = weight @ lasting
        sd = np.sqrt(3 * self.concentration * np.sum((weight * chance) ** 2))
        is_significant = ratio(lasting, chance).sum() > SDS * np.sqrt(3 * self.concentration * np.count_nonzero(chance))
        threshold = max(CONTRAST_SDS * sd, (SDS * DISCREPANCY) ** 2 * weight @ drift)
        if not (is_significant and total_lasting > threshold):
            return None
        share = total_lasting / (weight @ drift)
        return Misfit(float(share**0.5), excess + share * weight @ drift**2 / (weight @ drift))

    def weighting(self, lag: int, model: Model, f: Filter, misfit: Misfit, share: float = 1.0) -> Weighting:
        """Each mode's weight: the inverse of its residual's power at the frequencies that its instrument occupies.

        To that is added the misfit, which does not average out: over all the data, of which the sample is this `share`.
        So no mode claims more precision than the equation has, and fast ones cannot drown slow ones.
        """
        sums, wanted = self._residual_spectra(lag, model, f, own_past=False)
        power, change, overlap, _, squares, memory, count = sums
        variance = ratio(squares, count)
        known = wanted & (power > 0) & (squares > 0)

        # The level and slope of the residual's spectrum (see `Weights`), pooled as shares of its variance.
        relative_level = ratio(overlap, power * variance)
        relative_slope = ratio(-memory, squares) / self.time_order**2
        shape = np.stack([relative_level, relative_slope, np.ones(len(power))]) * known
        pooled = self.modes.pooled(shape, count.max())
        level, slope = ratio(pooled[:2], pooled[2:]) * variance
        change = ratio(change, power)
        slope = np.minimum(slope.clip(0), ratio(level, change))

        # The misfit that is allowed in each mode.
        terms = model.coefficients.sum(0) ** 2 @ self._powers
        size = terms * f.skill
        tolerance = min(misfit.share, DISCREPANCY)
        fresh = variance - ratio(memory, count).clip(0)  # the residual less its part that lasts, which is no noise
        explained = (1 - ratio(fresh, self.motion)).clip(0, 1)
        own = (tolerance * _relative_discrepancy(self.modes, explained)) ** 2 * size
        allowed = (own + tolerance**4 * size[wanted].mean() + misfit.lasting) / share

        # The decay was estimated, which adds to the variance of the conditions that use it.
        stiffness = abs(np.sinc(f.decay / (2j * np.pi))) ** 4
        half = np.where(self.modes.real, 1, 0.5)
        whole = level * stiffness + allowed
        # A residual far larger than the increments themselves means that the terms move faster than the frames.
        followed = np.where(variance > 2 * self.motion, ratio(2 * self.motion, variance), 1)
        # A floor on the variance, from the terms' unforecastable power: that may cancel at these coefficients only.
        variance_floor = ratio(terms - size, count) / SDS**2
        weight = ratio(wanted * np.where(self.motion > 0, followed, 1) ** 2, half * np.maximum(whole, variance_floor))
        weights = Weights(
            weight=weight,
            level=half * (whole - slope * change * stiffness).clip(0),
            slope=half * (slope * stiffness),
            variance=half * (variance * ratio(whole, level)),
        )
        return Weighting(lag, model, f, weights)

    def rehearse(self) -> None:
        """Compiles the slowest kernels ahead of their use, by calling them on dummy weights."""
        zeros = np.zeros(len(self.modes))
        complex_zeros = zeros.astype(complex)
        model = Model(0, np.zeros((3, len(self.sizes))))
        f = Filter(
            memory=zeros,
            turn=complex_zeros + 1,
            gain=complex_zeros,
            decay=complex_zeros,
            skill=zeros,
            ma_coefficient=zeros,
        )
        self.sums(Weighting(0, model, f, Weights(zeros, zeros, zeros, zeros)))
        self._residual_spectra(0, model, f, own_past=False)
        self.innovations(model, f, 0)

    def sums(self, weighting: Weighting, parts: list[Part] | None = None) -> LaggedSums:
        """The `LaggedSums` under this weighting, over the sample or over the `parts` of another piece."""
        lag, model, f, weights, columns = weighting
        few = parts is None and len(self.parts) * self.parts[0].block.terms[0].size <= _FEW_ENTRIES
        padded = None if columns is None or few else padded_columns(columns)

        def work(p: Part) -> LaggedSums:
            given = take(f, p.mode), take(weights, p.mode), lag, self.background, self.time_order
            block, _, target = p.uploaded
            return lagged.lagged_sums(block, target, self.residuals(p, model, f)[0], padded, self.steady, *given)

        parts = [part for part in parts or self.parts if part.mode[0] == 0 or weights.weight[part.mode].any()]
        results = zip((part.piece for part in parts), in_parallel(work, parts), strict=True)
        pieces = (total(sums for _, sums in group) for _, group in itertools.groupby(results, lambda pair: pair[0]))
        # A frame's scores are added over its modes before they are squared.
        sums = total(
            sums._replace(observed=np.tensordot(sums.observed, sums.observed, ((0, 1), (0, 1)))) for sums in pieces
        )
        if columns is not None:
            # Put the sums of the chosen columns in their places among all the terms, with zeros elsewhere.
            summed_at = columns if few else np.arange(len(columns))
            place = np.eye(len(sums.target))[:, summed_at] @ np.eye(len(self.sizes))[columns]
            sums = LaggedSums(*(a @ place if a.ndim == 1 else place.T @ a @ place for a in sums))
        return sums._replace(design=sums.design * self.sizes)


def _definite(products: Float[np.ndarray, "terms terms"]) -> Float[np.ndarray, "terms terms"]:
    """The products plus a ridge that covers the rounding of single precision, and so keeps them definite."""
    return products + np.diag(ROUNDING_ULPS * np.finfo(np.float32).eps * np.diag(products))


def covariance_of(sums: LaggedSums) -> Float[np.ndarray, "terms terms"]:
    """The scores' covariance, widened in each direction where the frames' own scores vary more than was expected.

    They do where the noise depends on the field, or is shared between modes.
    """
    sums = sums._replace(covariance=_definite(sums.covariance), expected=_definite(sums.expected))
    root = inverse_root(sums.expected)
    excess, directions = np.linalg.eigh(root @ sums.observed @ root.T)
    stretch = np.sqrt(excess.clip(1)) - 1
    widen = np.eye(len(root)) + sums.expected @ root.T @ (directions * stretch) @ directions.T @ root
    return widen @ sums.covariance @ widen.T
