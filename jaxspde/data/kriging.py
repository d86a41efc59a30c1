"""Kriging: the mean of a Gaussian process at new places, given its readings at fixed sensors.

Rasmussen and Williams, Gaussian Processes for Machine Learning, chapters 2, 4 and 5. Each row of readings is treated
alone, so sensor noise stays independent in time.
"""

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
_BLOCK, _MOST_BLOCKS, _MOST_ROWS = 128, 4, 64  # the sample behind the likelihood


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
        if (p := self.order) is None:
            return 1 + np.exp(-np.minimum(r * r / 2, 100))
        s = np.minimum(math.sqrt(2 * p + 1) * r, 200)
        # The Matérn kernel of smoothness p + 1/2 is exp(-s) times a polynomial of degree p in s.
        series = [2**k * math.comb(p, k) / math.perm(2 * p, k) for k in range(p, -1, -1)]
        return 1 + np.exp(-s) * np.polyval(series, s)

    def whitener(self, sensors: Places) -> Float[np.ndarray, "sensors sensors"]:
        """The inverse of the Cholesky factor of the readings' covariance."""
        from scipy.linalg import cholesky, lapack

        factor = cholesky(self.between(sensors, sensors) + self.nugget * np.eye(len(sensors)), lower=True)
        return lapack.dtrtri(factor, lower=True)[0]


def centred(rows: Rows) -> tuple[Rows, Float[np.ndarray, "rows 1"], Bool[np.ndarray, "rows sensors"]]:
    """Each row less its mean, with 0 for a dropout; the rows' means; and a mask of the dropouts."""
    missing = ~np.isfinite(rows)
    level = np.sum(rows, 1, np.float64, keepdims=True, where=~missing) / (~missing).sum(1, keepdims=True).clip(1)
    return np.where(missing, 0, rows - level), level, missing


def _by_count(missing: Bool[np.ndarray, "rows sensors"]) -> Iterator[tuple[np.ndarray, Int[np.ndarray, "some count"]]]:
    """Batches of rows with equally many dropouts, and where those are. Empty rows and whole ones are left out."""
    counts, sensors = missing.sum(1), missing.shape[1]
    for count in np.unique(counts[(counts > 0) & (counts < sensors)]):
        rows = np.flatnonzero(counts == count)
        for batch in np.array_split(rows, min(len(rows), math.ceil(32 * len(rows) * count**2 / CHUNK_BYTES))):
            yield batch[:, None], np.nonzero(missing[batch])[1].reshape(-1, count)


def _filled(precision: np.ndarray, rows: Rows, missing: Bool[np.ndarray, "rows sensors"]) -> tuple[Rows, Rows, float]:
    """Centred rows with each dropout at its conditional mean, given the rest of its row.

    It also returns the conditional variances of those values, and the sum of the log determinants of their precisions.
    With P the precision, the dropouts m of a row y have the covariance inv(P_mm) and the mean -inv(P_mm) (P y)_m, where
    y is 0 at the dropouts.
    """
    rows, variances, log_det = rows.copy(), np.zeros(rows.shape), 0.0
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
    along = sensors[members, np.ptp(sensors[members], axis=0).argmax()]
    return [block for half in np.array_split(members[np.argsort(along)], 2) for block in _blocks(sensors, half)]


def spread(count: int, most: int) -> Int[np.ndarray, " picked"]:
    """At most `most` of `range(count)`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def fit_kernel(sensors: Places, rows: Rows) -> Kernel:
    """The kernel of greatest marginal likelihood, with rows and neighbourhoods of sensors taken as independent."""
    from scipy.optimize import minimize

    extent = np.ptp(sensors, axis=0)
    spacing = extent / len(sensors) ** (1 / len(extent))
    parts = []
    for block in _blocks(sensors, np.arange(len(sensors))):
        if len(varied := np.flatnonzero(centred(rows[:, block])[0].any(1))):
            values, _, missing = centred(rows[varied[spread(len(varied), _MOST_ROWS)]][:, block])
            parts.append((sensors[block], values, missing))
    if not parts:  # the same at every sensor, which any kernel reproduces
        return Kernel(1, extent, LEAST_NUGGET, 0.0)
    parts = [parts[at] for at in spread(len(parts), _MOST_BLOCKS)]
    count = sum(np.count_nonzero(~missing) for *_, missing in parts)

    def scored(logs: np.ndarray, order: int | None) -> tuple[float, Kernel]:
        """The score, -2 log likelihood per reading up to a constant, and the kernel with its best variance.

        `logs` holds the log of the noise's relative standard deviation, then the logs of the lengths in spacings.
        """
        kernel, squares, log_det = Kernel(order, spacing * np.exp(logs[1:]), math.exp(2 * logs[0])), 0.0, 0.0
        for places, values, missing in parts:
            whitener = kernel.whitener(places)
            values, _, of_dropouts = _filled(whitener.T @ whitener, values, missing)
            squares += np.sum((values @ whitener.T) ** 2)
            log_det += of_dropouts - 2 * len(values) * np.log(whitener.diagonal()).sum()
        return math.log(squares / count) + log_det / count, kernel._replace(variance=squares / count)

    bounds = [(math.log(LEAST_NUGGET) / 2, 2.0), *((-2.0, math.log(10 * n)) for n in extent / spacing)]
    starts = [np.array([noise, *[length] * len(extent)]) for noise in (-9.0, -5.0, -2.0) for length in (0.0, 1.0, 2.0)]

    def best(order: int | None) -> tuple[float, Kernel]:
        start = min(starts, key=lambda logs: scored(logs, order)[0])
        simplex = np.vstack([start, start + np.diag([1.0, *[-0.3] * len(extent)])])
        options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 2e-3}
        found = minimize(lambda x: scored(x, order)[0], start, method="Nelder-Mead", bounds=bounds, options=options)
        starts.append(found.x)
        return scored(found.x, order)

    return min(map(best, ORDERS), key=lambda pair: pair[0])[1]


class Kriging:
    """The linear map from `sensors` to `nodes`, with its kernel fitted to a `sample` of readings."""

    def __init__(self, sensors: Places, nodes: Places, sample: Rows) -> None:
        from scipy.spatial import KDTree

        what = f"Interpolating from {len(sensors):,} sensors to {len(nodes):,} nodes"
        check_memory(8 * len(sensors) * (len(nodes) + 6 * len(sensors)), what, "Pass a larger dx=, or fewer sensors.")
        middle = sensors.mean(0)  # map coordinates lie far from zero
        self.sensors, self.nodes = sensors, nodes = sensors - middle, nodes - middle
        self.kernel = kernel = fit_kernel(sensors, sample)
        whitener = kernel.whitener(sensors)
        self.precision = whitener.T @ whitener
        self.weights, variances = np.empty((len(sensors), len(nodes))), np.empty(len(nodes))
        for first in range(0, len(nodes), step := max(1, CHUNK_BYTES // (32 * len(sensors)))):
            white = whitener @ kernel.between(sensors, nodes[part := slice(first, first + step)])
            self.weights[:, part], variances[part] = whitener.T @ white, 2 - np.sum(white**2, 0)
        values, _, missing = centred(sample)
        self.field_variance = float(np.mean(values[~missing] ** 2))
        # The kriging variance above which a place is unsupported, in units of the kernel's variance.
        share = UNSUPPORTED_SHARE * self.field_variance / kernel.variance if kernel.variance else np.inf
        self.limit = max(share, UNSUPPORTED_RATIO * (np.median(1 / self.precision.diagonal()) - kernel.nugget))
        self.unsupported = variances > self.limit
        self.nearest = KDTree(sensors / kernel.lengths).query(nodes / kernel.lengths)[1]

    def completed(self, rows: Rows) -> tuple[Rows, Float[np.ndarray, "rows 1"], Bool[np.ndarray, "rows sensors"]]:
        """Centred rows with their dropouts filled; their means; and the dropouts that the others do not support."""
        values, level, missing = centred(rows)
        values, variances, _ = _filled(self.precision, values, missing)
        return values, level, (variances - self.kernel.nugget > self.limit) | missing.all(1, keepdims=True)

    def __call__(self, rows: Rows) -> Float[np.ndarray, "rows nodes"]:
        """The field at the nodes, and NaN at those that the row's readings do not support."""
        values, level, lost = self.completed(rows)
        field = values @ self.weights + level
        field[lost[:, self.nearest] | self.unsupported] = np.nan
        return field
