"""Fisher scoring of the weighted likelihood, with Levenberg and Marquardt's damping.

No model is exact, so the innovations are divided into *cells*: blocks of time for the dense filter, and shells of
wavenumbers for the spectral one. A cell's log-likelihood has the weight 1 / (1 + ε² βᵀHβ), with β the drift's
coefficients and H the cell's own information on them. So no cell fixes the drift to better than the share ε.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...moments.constants import NYQUIST_DISCREPANCY
from ...moments.xla import kernel
from ...statespace.dense import SensorRecord, dense_filter
from ...statespace.family import Bounds, Family
from ...statespace.model import Innovations
from ...statespace.records import relative_wavenumbers, shells_of
from ...streaming import in_background, in_parallel

_BLOCKS = 10
_BLOCK_DISCREPANCY = 2.0  # times the assumed discrepancy, since ten blocks share it
_SHELL_RATIO = 1.25
_FIRST_SHELL = 2.5  # cycles across the grid: a window mixes all longer waves, so they share one cell
_TANGENTS = 4  # in one pass; passes are repeated, so that one compiled program serves any number of parameters
_PRIOR_SD = 3.0  # of a nuisance's logarithm about its start, which only keeps it from wandering where nothing is known
_LONGEST_STEP = 1.5  # in a nuisance's logarithm
_SHORTEST_STEP = 1e-5
_MOST_STEPS = 40
_MOST_RIDGES = 40
_LEAST_GAIN = 0.25  # in the weighted log-likelihood; the drift's last step is taken on the quadratic, for nothing
_LEAST_GAIN_PER_ROW = 1e-3  # likewise without the weights, which would let the nuisances stop far off
ROUGH = 20.0  # the slack of a fit that only has to come near
_VALUES = -1  # the key under which a point's own values are kept, beside the slopes along each parameter

Parameters = Float[np.ndarray, " parameters"]
Mask = Bool[np.ndarray, " parameters"]


class Quadratic(NamedTuple):
    """Each cell's log-likelihood near a point, to second order. It is zero along parameters that were not varied."""

    value: Float[np.ndarray, " cells"]
    score: Float[np.ndarray, "cells parameters"]
    information: Float[np.ndarray, "cells parameters parameters"]


class Optimum(NamedTuple):
    """The best parameters that were found, the likelihood near them, and whether the search settled."""

    parameters: Parameters
    free: Mask
    quadratic: Quadratic
    converged: bool


@kernel()
def _filtered(family: Family, parameters: Array) -> tuple[Array, Innovations, Array | None]:
    """One pass of the filter: the log density of each row, the innovations, and the sensors' static errors.

    The last are the posterior means and sds of the offsets and gain errors, or None from the spectral filter.
    """
    static = None
    record = family.record
    if isinstance(record, SensorRecord):
        innovations, last = dense_filter(family.model(parameters), record)
        mean_and_sd = jnp.stack([last.mean, jnp.sqrt(jnp.diag(last.covariance).clip(0))])
        # The state ends with an offset and a gain error for each reading.
        static = mean_and_sd[:, -2 * record.readings[0].size :].reshape(2, 2, *record.readings.shape[1:])
    else:
        innovations = family.innovations(parameters)
    return innovations.log_density.ravel(), innovations, static


@kernel()
def _tangents(
    family: Family, parameters: Array, directions: Float[Array, "tangents parameters"]
) -> tuple[Array, Array]:
    """The standardized innovations, their log variance and weight, and the first two's slopes along each direction."""

    def rows(parameters: Array) -> Array:
        found = family.innovations(parameters)
        return jnp.stack([found.standardized.ravel(), found.log_variance.ravel(), found.weight.ravel()])

    values, slopes = jax.vmap(lambda along: jax.jvp(rows, [parameters], [along]), out_axes=(None, 0))(directions)
    return values, slopes[:, :2]


def _cells(
    family: Family, discrepancy: float, pixelation: float
) -> tuple[Int[np.ndarray, " rows"], Float[np.ndarray, " cells"]]:
    """The cell of each innovation, and the discrepancy ε of each cell."""
    record = family.record
    if isinstance(record, SensorRecord):
        is_step = ~record.first
        steps = np.cumsum(is_step)
        earlier_steps = steps - is_step
        _, blocks = np.unique(earlier_steps * _BLOCKS // (steps[-1] + 1), return_inverse=True)
        return np.repeat(blocks, record.readings[0].size), np.full(blocks.max() + 1, _BLOCK_DISCREPANCY * discrepancy)
    shells = shells_of(record.grid.shape, _SHELL_RATIO, _FIRST_SHELL).ravel()
    k = relative_wavenumbers(record.grid.shape).ravel()
    frames, seen, runs = record.readings.shape[:3]
    mean_k2 = np.bincount(shells, k**2) / np.bincount(shells)
    return np.tile(shells, (frames - 1) * 2 * seen * runs), discrepancy + pixelation * mean_k2


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The likelihood of a family of models, by cells.

    Attributes:
        family: The models and the record.
        bounds: The start and the limits of every parameter.
        discrepancy: The share of the drift to which the model is trusted.
        pixelation: What is added to that share at the shortest wave of a film.
        weights: The weight of each cell; by default all 1.
    """

    family: Family
    bounds: Bounds
    discrepancy: float
    pixelation: float = NYQUIST_DISCREPANCY
    weights: Float[np.ndarray, " cells"] | float = 1.0
    _passes: dict[bytes, dict[int, np.ndarray]] = dataclasses.field(default_factory=dict, repr=False)

    @functools.cached_property
    def _partition(self) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
        """The cell of each row, the rows of each cell, and each cell's discrepancy."""
        cells, discrepancies = _cells(self.family, self.discrepancy, self.pixelation)
        order = np.argsort(cells, kind="stable")
        return cells, np.split(order, np.cumsum(np.bincount(cells))[:-1]), discrepancies

    @property
    def nuisance(self) -> Mask:
        """Which parameters are nuisances."""
        return np.arange(len(self.bounds.start)) >= self.family.physical

    @property
    def mean_weight(self) -> float:
        """The geometric mean of the weights, by which the nuisances' prior is scaled so that it stays weak."""
        return float(np.exp(np.mean(np.log(self.weights))))

    @property
    def prior_precision(self) -> Parameters:
        """The precision of each parameter's normal prior about its start. It is zero for those of the drift."""
        return self.nuisance * self.mean_weight / _PRIOR_SD**2

    def _filtered_at(self, points: Sequence[Parameters]) -> Iterator[tuple[Array, Innovations, Array | None]]:
        """What `_filtered` gives at each point. The passes share the cores."""
        return in_parallel(functools.partial(_filtered, self.family), points)

    def _by_cell(self, log_density: Float[Array, " rows"]) -> Float[np.ndarray, " cells"]:
        """The sum over each cell's rows, or −∞ where it is not finite."""
        values = np.bincount(self._partition[0], np.asarray(log_density))
        return np.where(np.isfinite(values), values, -np.inf)

    def values(self, parameters: Parameters) -> Float[np.ndarray, " cells"]:
        """Each cell's log-likelihood, or −∞ if the filter runs away."""
        log_density, _, _ = next(self._filtered_at([parameters]))
        return self._by_cell(log_density)

    def total(self, parameters: Parameters, values: Float[np.ndarray, " cells"] | None = None) -> float:
        """The weighted log-likelihood, with the nuisances' prior."""
        values = self.values(parameters) if values is None else values
        penalty = self.prior_precision @ (parameters - self.bounds.start) ** 2 / 2
        return float(np.sum(self.weights * values) - penalty)

    def likeliest(self, points: Iterable[Parameters]) -> Parameters:
        """The point with the largest `total`, and of several such the first."""
        points = list(points)
        values = (self._by_cell(log_density) for log_density, _, _ in self._filtered_at(points))
        totals = list(map(self.total, points, values))
        return points[max(range(len(points)), key=totals.__getitem__)]

    def _tangent_pass(self, parameters: Parameters, along: list[int]) -> dict[int, np.ndarray]:
        """One pass of `_tangents`: the slopes by the index of their parameter, and the point's own values."""
        directions = np.eye(len(parameters))[np.resize(along, _TANGENTS)]
        values, slopes = _tangents(self.family, parameters, directions)
        finite_slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        return {_VALUES: np.asarray(values), **dict(zip(along, finite_slopes, strict=False))}

    def prepare(self) -> None:
        """Compiles the pass for the slopes while the caller compares starts."""
        one_pass = functools.partial(self._tangent_pass, self.bounds.start)
        in_background(lambda: list(in_parallel(one_pass, [[0]])))

    def _slopes(self, parameters: Parameters, along: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """What `_tangents` gives along these parameters. The last point's passes are kept, and not made again."""
        done = self._passes.get(parameters.tobytes(), {})
        self._passes.clear()
        self._passes[parameters.tobytes()] = done
        needed = [index for index in along or [0] if index not in done]
        groups = [needed[first : first + _TANGENTS] for first in range(0, len(needed), _TANGENTS)]
        for found in in_parallel(functools.partial(self._tangent_pass, parameters), groups):
            done |= found
        values = done[_VALUES]
        slopes = np.array([done[index] for index in along]).reshape(len(along), 2, values.shape[1])
        return values, slopes

    def innovations(self, parameters: Parameters) -> Innovations:
        """The filter's innovations at these parameters."""
        return next(self._filtered_at([parameters]))[1]

    def offsets_and_gains(self, parameters: Parameters) -> Float[np.ndarray, "mean_or_sd 2 seen sensors"]:
        """The posterior means and sds of the sensors' offsets and gain errors. For the dense filter alone."""
        return np.asarray(next(self._filtered_at([parameters]))[2])

    @np.errstate(over="ignore", invalid="ignore")  # where the filter runs away, the value is not finite
    def quadratic(self, parameters: Parameters, varied: Mask) -> Quadratic:
        """The score, and Fisher's information JᵀJ + ½ ∂log Sᵀ ∂log S, with J = ∂e/√S for innovations e."""
        size = len(parameters)
        along = np.flatnonzero(varied)
        (standardized, log_variance, count), slopes = self._slopes(parameters, along.tolist())
        density = -(standardized**2 + count * (log_variance + np.log(2 * np.pi))) / 2
        # With z = e/√S, J = ∂e/√S = ∂z + z ∂log S / 2.
        mean_slopes = slopes[:, 0] + standardized * slopes[:, 1] / 2
        variance_slopes = slopes[:, 1] * np.sqrt(count / 2)

        cells, members, _ = self._partition
        score = np.zeros((len(members), size))
        information = np.zeros((len(members), size, size))
        for cell, rows in enumerate(members):
            score[cell, along] = -slopes[:, 0, rows] @ standardized[rows] - slopes[:, 1, rows] @ count[rows] / 2
            both = np.concatenate([mean_slopes[:, rows], variance_slopes[:, rows]], axis=1)
            information[cell][np.ix_(along, along)] = both @ both.T
        return Quadratic(np.bincount(cells, density), score, information)

    def pooled(self, fit: Optimum, varied: Mask, others: Iterable[Family]) -> Optimum:
        """The same point, with a quadratic that also holds other samples of the same shape.

        One scoring step from a consistent estimate is as efficient as the optimum, so those need no iteration.
        """
        parts = [
            dataclasses.replace(self, family=other, _passes={}).quadratic(fit.parameters, varied) for other in others
        ]
        parts = [self.quadratic(fit.parameters, varied), *(part for part in parts if np.isfinite(part.value).all())]
        sums: list[Any] = [sum(arrays) for arrays in zip(*parts, strict=True)]
        return fit._replace(quadratic=Quadratic(*sums))

    def summed(self, parameters: Parameters, quadratic: Quadratic) -> tuple[Parameters, Float[np.ndarray, "p p"]]:
        """The score and the information of the `total`."""
        weights = np.broadcast_to(self.weights, quadratic.value.shape)
        score = weights @ quadratic.score - self.prior_precision * (parameters - self.bounds.start)
        return score, np.tensordot(weights, quadratic.information, 1) + np.diag(self.prior_precision)

    def reweighted(self, optimum: Optimum) -> "Likelihood":
        """The same likelihood with the weights that suit this fit. The coefficients of its drift must have varied."""
        drift = np.where(np.arange(len(optimum.parameters)) < len(self.family.drift.terms), optimum.parameters, 0)
        signal = np.einsum("i,cij,j->c", drift, optimum.quadratic.information, drift)
        _, _, discrepancies = self._partition
        return dataclasses.replace(self, weights=1 / (1 + discrepancies**2 * signal))

    def _step(
        self, parameters: Parameters, quadratic: Quadratic, free: Mask, radius: float
    ) -> tuple[Parameters, float]:
        """The next parameters after one damped scoring step, and the gain that the quadratic promises for them.

        A ridge on the nuisances keeps each one's step within the `radius`. As that shrinks, so does the drift's step.
        """
        score, information = self.summed(parameters, quadratic)
        _, low, high = self.bounds
        # A parameter stays put if it is at a bound and its score points outwards.
        moving = free & ~((parameters <= low) & (score < 0)) & ~((parameters >= high) & (score > 0))
        step, ridge = np.zeros(len(parameters)), np.zeros(len(parameters))
        damping = (_LONGEST_STEP / radius - 1) / _LONGEST_STEP**2 / 10
        for _ in range(_MOST_RIDGES):
            ridged = information + np.diag(ridge)
            step[moving] = solve(ridged[np.ix_(moving, moving)], score[moving], damping)
            too_far = self.nuisance & (abs(step) > radius)
            if not too_far.any():
                break
            ridge[too_far] = 3 * ridge[too_far] + self.prior_precision[too_far]
        # Scoring is exact for a lone variance, so a step in log sd is taken as one in the variance.
        in_variance = np.log((1 + 2 * step).clip(np.exp(-2 * radius))) / 2
        trial = (parameters + np.where(self.family.sizes, in_variance, step)).clip(low, high)
        promised = float(score @ step - step @ information @ step / 2)
        return np.where(free, trial, parameters), promised

    def maximize(self, parameters: Parameters, free: Mask, also: Mask | None = None, slack: float = 1.0) -> Optimum:
        """The optimum over the `free` parameters, to within `slack` times the usual tolerance.

        The quadratic that is returned covers those, and any `also`, whose slopes are taken at the last point alone.
        """
        fit = self._iterate(parameters, free, slack)
        if also is None or not (also & ~free).any():
            return fit
        return fit._replace(quadratic=self.quadratic(fit.parameters, free | also))

    def _iterate(self, parameters: Parameters, free: Mask, slack: float) -> Optimum:
        """The optimum after scoring steps in the `free` parameters, once the gain is under `slack` times the usual.

        The trust radius shrinks after a step that gains far less than was promised, and grows after a good one.
        """
        quadratic = self.quadratic(parameters, free)
        rows = len(self._partition[0])
        tolerance = slack * min(_LEAST_GAIN, self.mean_weight * max(_LEAST_GAIN, _LEAST_GAIN_PER_ROW * rows))
        best = self.total(parameters, quadratic.value)
        radius = _LONGEST_STEP
        steps = 0
        while np.isfinite(best) and steps < _MOST_STEPS and radius > _SHORTEST_STEP:
            trial, promised = self._step(parameters, quadratic, free, radius)
            if promised < tolerance * radius / _LONGEST_STEP:
                return Optimum(parameters, free, quadratic, True)
            gain = self.total(trial) - best
            if not gain > promised / 20:  # also if it is NaN
                radius /= 3
                continue
            parameters = trial
            quadratic = self.quadratic(trial, free)
            best += gain
            steps += 1
            if gain < tolerance and promised < 4 * tolerance:
                return Optimum(parameters, free, quadratic, True)
            if gain > promised / 3:
                radius = min(2 * radius, _LONGEST_STEP)
        return Optimum(parameters, free, quadratic, False)


def solve(matrix: Float[np.ndarray, "n n"], right: Float[np.ndarray, "n ..."], damping: float = 0.0) -> np.ndarray:
    """The solution of a positive semi-definite system at any scale, with its diagonal raised by the share `damping`."""
    scale = np.sqrt(np.diag(matrix).clip(np.finfo(float).tiny ** 0.5))
    unit = matrix / np.outer(scale, scale) + (damping + 1e-11) * np.eye(len(matrix))
    scaled_solution = np.linalg.solve(unit, (right.T / scale).T)
    return (scaled_solution.T / scale).T
