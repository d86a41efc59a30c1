"""Kriging: the mean of a Gaussian process at new places, given its readings at fixed sensors.

Rasmussen and Williams, Gaussian Processes for Machine Learning, chapters 2, 4 and 5. Each row of readings is treated
alone, so sensor noise stays independent in time.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .limits import CHUNK_BYTES, check_memory

Places = Float[np.ndarray, "places axes"]
Rows = Float[np.ndarray, "rows sensors"]

ORDERS = (0, 1, 2, 4, 8, None)  # Matérn kernels with this many derivatives; None is their limit, the Gaussian
LEAST_NUGGET = 1e-11  # keeps the covariance positive definite in float64
# A place is unsupported if its kriging variance exceeds both this share of the field's variance,
UNSUPPORTED_SHARE = 0.1
# and this multiple of the variance where a typical sensor is left out.
UNSUPPORTED_RATIO = 4
# The sample behind the likelihood: the sensors in a neighbourhood, the neighbourhoods, and the rows of each.
_BLOCK = 128
_MOST_BLOCKS = 4
_MOST_ROWS = 64


class Kernel(NamedTuple):
    """A Matérn covariance. `nugget` is the variance of sensor noise, as a share of `variance`."""

    order: int | None
    lengths: Float[np.ndarray, " axes"]
    nugget: float
    variance: float = 1.0

    def between(self, a: Places, b: Places) -> Float[np.ndarray, "a b"]:
        """The covariance between the places `a` and `b`, divided by `variance`, plus 1 for an unknown level."""
        from scipy.spatial.distance import cdist

        r = cdist(a / self.lengths, b / self.lengths)
        p = self.order
        if p is None:
            return 1 + np.exp(-np.minimum(r * r / 2, 100))
        s = np.minimum(math.sqrt(2 * p + 1) * r, 200)
        # The Matérn kernel of smoothness p + 1/2 is exp(-s) times a polynomial of degree p in s.
        series = [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p, -1, -1)]
        return 1 + np.exp(-s) * np.polyval(series, s)

    def whitener(self, sensors: Places) -> Float[np.ndarray, "sensors sensors"]:
        """The inverse of the Cholesky factor of the readings' covariance."""
        from scipy.linalg import cholesky, lapack

        covariance = self.between(sensors, sensors) + self.nugget * np.eye(len(sensors))
        inverse, _ = lapack.dtrtri(cholesky(covariance, lower=True), lower=True)
        return inverse


def centred(rows: Rows) -> tuple[Rows, Float[np.ndarray, "rows 1"], Bool[np.ndarray, "rows sensors"]]:
    """Each row less its mean, with 0 for a dropout; the rows' means; and a mask of the dropouts."""
    missing = ~np.isfinite(rows)
    total = np.sum(rows, axis=1, dtype=np.float64, keepdims=True, where=~missing)
    count = (~missing).sum(axis=1, keepdims=True)
    level = total / count.clip(1)
    return np.where(missing, 0, rows - level), level, missing


def _by_count(missing: Bool[np.ndarray, "rows sensors"]) -> Iterator[tuple[np.ndarray, Int[np.ndarray, "some count"]]]:
    """Batches of rows with equally many dropouts, and where those are. Empty rows and whole ones are left out."""
    counts = missing.sum(1)
    sensors = missing.shape[1]
    for count in np.unique(counts[(counts > 0) & (counts < sensors)]):
        rows = np.flatnonzero(counts == count)
        batches = min(len(rows), math.ceil(32 * len(rows) * count**2 / CHUNK_BYTES))
        for batch in np.array_split(rows, batches):
            _, dropouts = np.nonzero(missing[batch])
            yield batch[:, None], dropouts.reshape(-1, count)


def _filled(precision: np.ndarray, rows: Rows, missing: Bool[np.ndarray, "rows sensors"]) -> tuple[Rows, Rows, float]:
    """Centred rows with each dropout at its conditional mean, given the rest of its row.

    It also returns the conditional variances of those values, and the sum of the log determinants of their precisions.
    With P the precision, the dropouts m of a row y have the covariance inv(P_mm) and the mean -inv(P_mm) (P y)_m, where
    y is 0 at the dropouts.
    """
    rows = rows.copy()
    variances = np.zeros(rows.shape)
    log_det = 0.0
    for batch, at in _by_count(missing):
        block = precision[at[:, :, None], at[:, None, :]]
        pull = np.take_along_axis(rows[batch[:, 0]] @ precision, at, 1)
        covariance = np.linalg.inv(block)
        rows[batch, at] = -np.einsum("rij,rj->ri", covariance, pull)
        variances[batch, at] = np.einsum("rii->ri", covariance)
        log_det += np.linalg.slogdet(block)[1].sum()
    return rows, variances, log_det


def _blocks(sensors: Places, members: Int[np.ndarray, " members"]) -> list[np.ndarray]:
    """The indices `members`, split into neighbourhoods of at most `_BLOCK` sensors by halving the longest side."""
    if len(members) <= _BLOCK:
        return [members]
    longest_axis = np.ptp(sensors[members], axis=0).argmax()
    in_order = members[np.argsort(sensors[members, longest_axis])]
    lower, upper = np.array_split(in_order, 2)
    return _blocks(sensors, lower) + _blocks(sensors, upper)


def spread(count: int, most: int) -> Int[np.ndarray, " picked"]:
    """At most `most` of `range(count)`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


class _Neighbourhood(NamedTuple):
    """Sensors that stand together, some centred rows of their readings, and the dropouts in those."""

    places: Places
    values: Rows
    missing: Bool[np.ndarray, "rows sensors"]


def _neighbourhoods(sensors: Places, rows: Rows) -> list[_Neighbourhood]:
    """The sample behind the likelihood. Rows that are the same all over a neighbourhood are left out of it."""
    found = []
    for block in _blocks(sensors, np.arange(len(sensors))):
        deviations, _, _ = centred(rows[:, block])
        varied = np.flatnonzero(deviations.any(1))
        if len(varied):
            chosen = varied[spread(len(varied), _MOST_ROWS)]
            values, _, missing = centred(rows[chosen][:, block])
            found.append(_Neighbourhood(sensors[block], values, missing))
    return [found[at] for at in spread(len(found), _MOST_BLOCKS)]


def _profiled(kernel: Kernel, sample: list[_Neighbourhood]) -> tuple[float, Kernel]:
    """The score, −2 log likelihood per reading up to a constant, and the kernel with the variance that minimises it.

    For n readings y with the covariance v K, the best v is yᵀK⁻¹y / n, and the score is ln v + (ln det K) / n.
    """
    count = sum(np.count_nonzero(~part.missing) for part in sample)
    squares = 0.0
    log_det = 0.0
    for places, values, missing in sample:
        whitener = kernel.whitener(places)
        values, _, of_dropouts = _filled(whitener.T @ whitener, values, missing)
        squares += np.sum((values @ whitener.T) ** 2)
        log_det += of_dropouts - 2 * len(values) * np.log(whitener.diagonal()).sum()
    variance = squares / count
    return math.log(variance) + log_det / count, kernel._replace(variance=variance)


def fit_kernel(sensors: Places, rows: Rows) -> Kernel:
    """The kernel of greatest marginal likelihood, with rows and neighbourhoods of sensors taken as independent.

    For each order, Nelder-Mead searches over the log of the noise's relative standard deviation and the logs of the
    lengths in spacings. It starts from the best of a coarse grid and of the optima of the orders before.
    """
    from scipy.optimize import minimize

    ndim = sensors.shape[1]
    extent = np.ptp(sensors, axis=0)
    spacing = extent / len(sensors) ** (1 / ndim)
    sample = _neighbourhoods(sensors, rows)
    if not sample:  # the same at every sensor, which any kernel reproduces
        return Kernel(order=1, lengths=extent, nugget=LEAST_NUGGET, variance=0.0)

    def kernel_at(logs: np.ndarray, order: int | None) -> Kernel:
        return Kernel(order, lengths=spacing * np.exp(logs[1:]), nugget=math.exp(2 * logs[0]))

    def score(logs: np.ndarray, order: int | None) -> float:
        value, _ = _profiled(kernel_at(logs, order), sample)
        return value

    noise_bounds = (math.log(LEAST_NUGGET) / 2, 2.0)
    length_bounds = [(-2.0, math.log(10 * spacings)) for spacings in extent / spacing]
    bounds = [noise_bounds, *length_bounds]
    starts = [np.array([noise] + [length] * ndim) for noise in (-9.0, -5.0, -2.0) for length in (0.0, 1.0, 2.0)]
    first_steps = np.diag([1.0] + [-0.3] * ndim)

    fits = []
    for order in ORDERS:
        objective = functools.partial(score, order=order)
        start = min(starts, key=objective)
        options = {"initial_simplex": np.vstack([start, start + first_steps]), "xatol": np.inf, "fatol": 2e-3}
        optimum = minimize(objective, start, method="Nelder-Mead", bounds=bounds, options=options).x
        starts.append(optimum)
        fits.append(_profiled(kernel_at(optimum, order), sample))
    _, best = min(fits, key=lambda fit: fit[0])
    return best


class Kriging:
    """The linear map from `sensors` to `nodes`, with its kernel fitted to a `sample` of readings.

    Attributes:
        sensors: The sensors' positions, less their mean.
        nodes: The nodes' positions, less the same.
        kernel: The fitted covariance.
        precision: The inverse of the readings' covariance, in units of the kernel's variance.
        weights: What each sensor's centred reading adds to each node, [sensor, node].
        field_variance: The mean square of the sample's centred readings.
        limit: The kriging variance above which a place is unsupported, in units of the kernel's variance.
        unsupported: Which nodes are over that limit even without dropouts.
        nearest: The sensor nearest to each node, in the kernel's lengths.
    """

    def __init__(self, sensors: Places, nodes: Places, sample: Rows) -> None:
        from scipy.spatial import KDTree

        what = f"Interpolating from {len(sensors):,} sensors to {len(nodes):,} nodes"
        check_memory(8 * len(sensors) * (len(nodes) + 6 * len(sensors)), what, "Pass a larger dx=, or fewer sensors.")
        middle = sensors.mean(0)  # map coordinates lie far from zero
        self.sensors = sensors - middle
        self.nodes = nodes - middle
        self.kernel = fit_kernel(self.sensors, sample)
        whitener = self.kernel.whitener(self.sensors)
        self.precision = whitener.T @ whitener
        self.weights, variances = self._weights_and_variances(whitener)
        values, _, missing = centred(sample)
        self.field_variance = float(np.mean(values[~missing] ** 2))
        self.limit = self._variance_limit()
        self.unsupported = variances > self.limit
        _, self.nearest = KDTree(self.sensors / self.kernel.lengths).query(self.nodes / self.kernel.lengths)

    def _weights_and_variances(
        self, whitener: Float[np.ndarray, "sensors sensors"]
    ) -> tuple[Float[np.ndarray, "sensors nodes"], Float[np.ndarray, " nodes"]]:
        """Each node's weights K⁻¹k and its kriging variance 2 − kᵀK⁻¹k, with k its covariance with the sensors.

        The 2 is the kernel at distance 0, with its unknown level. The nodes are taken a chunk at a time.
        """
        weights = np.empty((len(self.sensors), len(self.nodes)))
        variances = np.empty(len(self.nodes))
        at_once = max(1, CHUNK_BYTES // (32 * len(self.sensors)))
        for first in range(0, len(self.nodes), at_once):
            part = slice(first, first + at_once)
            white = whitener @ self.kernel.between(self.sensors, self.nodes[part])
            weights[:, part] = whitener.T @ white
            variances[part] = 2 - np.sum(white**2, 0)
        return weights, variances

    def _variance_limit(self) -> float:
        """The larger of the two kriging variances that `UNSUPPORTED_SHARE` and `UNSUPPORTED_RATIO` allow."""
        kernel = self.kernel
        share = UNSUPPORTED_SHARE * self.field_variance / kernel.variance if kernel.variance else np.inf
        leave_one_out = np.median(1 / self.precision.diagonal()) - kernel.nugget
        return max(share, UNSUPPORTED_RATIO * leave_one_out)

    def completed(self, rows: Rows) -> tuple[Rows, Float[np.ndarray, "rows 1"], Bool[np.ndarray, "rows sensors"]]:
        """Centred rows with their dropouts filled; their means; and the dropouts that the others do not support."""
        values, level, missing = centred(rows)
        values, variances, _ = _filled(self.precision, values, missing)
        is_uncertain = variances - self.kernel.nugget > self.limit
        row_is_empty = missing.all(1, keepdims=True)
        return values, level, is_uncertain | row_is_empty

    def __call__(self, rows: Rows) -> Float[np.ndarray, "rows nodes"]:
        """The field at the nodes, and NaN at those that the row's readings do not support."""
        values, level, lost = self.completed(rows)
        field = values @ self.weights + level
        field[lost[:, self.nearest] | self.unsupported] = np.nan
        return field
