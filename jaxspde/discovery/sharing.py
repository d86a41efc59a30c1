"""How the noise of one field is correlated with that of another."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Float

from ..moments.constants import LONGEST_NOISE_LAG, NOISE_TOLERANCE, SDS
from ..moments.instruments import ratio
from ..moments.parts import Part
from .lag_fit import LagFit
from .lagged import LaggedEstimator

Correlations = dict[str, dict[str, float]]


def _table(names: list[str], measure: Callable[[str, str], tuple[float, float]]) -> Correlations:
    """The correlation of each field with each other, from a function that gives a pair's correlation and its sd.

    A correlation that chance or the tolerance explains is set to zero.
    """
    matrix = np.eye(len(names))
    for i, j in itertools.combinations(range(len(names)), 2):
        value, sd = measure(names[i], names[j])
        matrix[i, j] = matrix[j, i] = value * (abs(value) > max(SDS * sd, NOISE_TOLERANCE))
    matrix /= 1 - np.linalg.eigvalsh(matrix).min(initial=0)  # which makes it a correlation matrix again
    # Adding 0.0 turns -0.0 into 0.0.
    return {a: {b: float(matrix[i, j]) + 0.0 for j, b in enumerate(names) if b != a} for i, a in enumerate(names)}


def on_lattice(innovations: Mapping[str, Float[np.ndarray, "windows steps *tile"]]) -> Correlations:
    """The correlations between the fields' noises, from their standardized innovations on the same rows.

    The standard error treats each frame's products as one cluster.
    """

    def measure(a: str, b: str) -> tuple[float, float]:
        in_both = np.isfinite(innovations[a] + innovations[b])
        x, y = (np.where(in_both, innovations[name], 0) for name in (a, b))
        products = (x * y).reshape(*x.shape[:2], -1).sum(-1)
        size = np.sqrt(np.sum(x * x) * np.sum(y * y)) or 1
        return products.sum() / size, products.std() * np.sqrt(products.size) / size

    return _table(list(innovations), measure)


def at_a_lag(estimators: Mapping[str, LaggedEstimator], fits: Mapping[str, LagFit]) -> Correlations:
    """The correlations between the fields' noises, from their residuals' cross-covariances within the lag.

    Only the modes that outlive the lag in both fields are used.
    """

    def measure(a: str, b: str) -> tuple[float, float]:
        lag = min(fits[a].weighting.lag, LONGEST_NOISE_LAG)
        spectra = [estimators[name].spectra for name in (a, b)]
        models = [estimators[name].model(fits[name].solution) for name in (a, b)]
        filters = [own.filter(lag) for own in spectra]
        slow = np.all([(f.gain != 0) & (abs(f.decay.real) * max(lag, 1) < 1) for f in filters], 0)
        filters = [f._replace(gain=f.gain * slow, decay=f.decay * slow) for f in filters]
        partners = {id(mine): other for mine, other in zip(spectra[0].parts, spectra[1].parts, strict=True)}

        def products(part: Part) -> np.ndarray:
            """For each series, the sum of one residual times the other's values within the lag, and the count."""
            parts = part, partners[id(part)]
            used = part.block.clock.step > 0
            x, y = (
                np.asarray(own.residuals(own_part, model, f)[1])
                for own, own_part, model, f in zip(spectra, parts, models, filters, strict=True)
            )
            steady = spectra[0].background * used * x.sum(0) / used.sum(0).clip(1)  # zero unless it is set aside
            x = x - steady
            near = np.lib.stride_tricks.sliding_window_view(np.pad(y, [(lag, lag), (0, 0)]), 2 * lag + 1, 0).sum(-1)
            return np.stack([(x.conj() * near).real, used]).sum(1)

        cross = ratio(*spectra[0].by_mode(products, slow))
        own = [s.innovations(model, f, lag) for s, model, f in zip(spectra, models, filters, strict=True)]
        counts = [sums[5] for sums in own]
        powers = [ratio(sums[0], count) for sums, count in zip(own, counts, strict=True)]
        squares = [ratio(sums[3], count) for sums, count in zip(own, counts, strict=True)]
        # Pool the modes, each weighted by the inverse of its size, and divide by the fields' own pooled powers.
        weight = ratio(slow.astype(float), np.sqrt(squares[0] * squares[1]))
        size = np.sqrt(max(weight @ powers[0], 0) * max(weight @ powers[1], 0)) or np.inf
        variance = (2 * lag + 1) * ratio(slow.astype(float), counts[0]).sum()
        return weight @ cross / size, np.sqrt(variance) / size

    return _table(list(estimators), measure)
