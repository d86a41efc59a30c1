"""Exact weights of supports on the host, in NumPy float64."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy.linalg import lapack

from .evidence import expected_noise_variance, fit_gain, log_evidence, toggle_changes
from .factored import factor_on_host
from .prior import SpikeSlab, checked_prior, expand_prior, expected_log_prior, is_free, log_odds
from .problem import Regression
from .values import is_traced, require_shape

Support = Bool[np.ndarray, " terms"]

# The most matrix entries that are factored in one batch.
_BATCH_ENTRIES = 2**21


class Scorer:
    """The log weight ln p(Y | S) p(S) of any support S, for one regression and prior.

    The symbols A, c and Q are those of `evidence.py`.
    """

    def __init__(self, regression: Regression, prior: SpikeSlab | None) -> None:
        if is_traced((regression, prior)):
            raise TypeError(
                "The support search runs on the host, so it cannot be traced. Search once outside jit, vmap and "
                "grad, and pass the supports to fit_mixture inside them."
            )
        self.problem: Any = factor_on_host(regression)
        self.terms = len(self.problem.norms)
        self.prior: Any = expand_prior(checked_prior(prior, self.terms), self.problem.norms)
        self.free: Support = is_free(self.prior.inclusion_probability)
        self.forced: Support = np.asarray(self.prior.inclusion_probability >= 1)
        ridge = self.problem.ridge(self.prior.slab_variance)
        self._log_ridge = np.log(ridge)
        self._entry_cost = -self._log_ridge - log_odds(self.prior.inclusion_probability)
        self._precision = self.problem.root.T @ self.problem.root + np.diag(ridge**2)
        self._projection = self.problem.target @ self.problem.root
        self._explainable = self.problem.target @ self.problem.target
        self._least_pivot = ridge**2 + np.finfo(float).eps
        # The cost of a move [i, j]: infinite under the diagonal, and where the prior forces either term.
        allowed = np.triu(np.outer(self.free, self.free))
        self._barred = np.where(allowed, 0, np.inf)

    def log_weights(self, supports: Bool[np.ndarray, "supports terms"]) -> Float[np.ndarray, " supports"]:
        """The log weight of each support, by Cholesky factors in batches of equal size."""
        # Bordered with the projections, a factor's last row is L⁻¹c. The corner only has to keep it definite.
        border = self._projection[:, None]
        corner = np.full((1, 1), 4 * self._explainable + 1)
        bordered = np.block([[self._precision, border], [border.T, corner]])
        extended = np.column_stack([supports, np.ones(len(supports), bool)])
        sizes = extended.sum(axis=1)
        explained = np.empty(len(supports))
        log_det = np.empty(len(supports))
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            batches = 1 + len(members) * size**2 // _BATCH_ENTRIES
            for batch in np.array_split(members, batches):
                index = np.nonzero(extended[batch])[1].reshape(-1, size)
                lower = np.linalg.cholesky(bordered[index[:, :, None], index[:, None, :]])
                explained[batch] = np.sum(lower[:, -1, :-1] ** 2, axis=1)
                diagonal = np.diagonal(lower, axis1=1, axis2=2)[:, :-1]
                log_det[batch] = 2 * np.log(diagonal).sum(axis=1)
        return self._log_weight(supports, self._misfit(explained), log_det)

    def conditional(self, support: Support) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean, covariance and log weight of one support, in the original units."""
        index, inverse, whitened, misfit = self._solve(support)
        root = np.zeros((self.terms, len(index)))
        root[index] = inverse.T / self.problem.norms[index, None]
        variance = expected_noise_variance(self.problem, self.prior, misfit)
        mean = root @ whitened
        covariance = variance * (root @ root.T)
        return mean, covariance, float(self._log_weight(support, misfit, _log_det(inverse)))

    def neighbours(self, support: Support) -> tuple[float, Float[np.ndarray, "terms terms"]]:
        """The log weight, and at [i, j] with i ≤ j what toggling terms i and j adds to it (−∞ where barred)."""
        index, inverse, whitened, misfit = self._solve(support)
        # The precision and the projection after the sweep operator on the support, as `toggle_changes` takes them.
        loadings = inverse @ self._precision[index]
        swept = self._precision - loadings.T @ loadings
        np.fill_diagonal(swept, np.maximum(swept.diagonal(), self._least_pivot))
        across = inverse.T @ loadings
        across[:, index] = -inverse.T @ inverse
        swept[index] = across
        swept[:, index] = across.T
        pull = self._projection - whitened @ loadings
        pull[index] = whitened @ inverse

        change, cost = toggle_changes(swept, pull, support, self._entry_cost)
        gains = fit_gain(self.problem, self.prior, misfit, change) - cost - self._barred
        return float(self._log_weight(support, misfit, _log_det(inverse))), gains

    def drop_gains(self, support: Support) -> Float[np.ndarray, " terms"]:
        """What dropping each term adds to the log weight: the cheap part of `neighbours`."""
        index, inverse, whitened, misfit = self._solve(support)
        variance = np.einsum("ij,ij->j", inverse, inverse)
        mean = whitened @ inverse
        fit = fit_gain(self.problem, self.prior, misfit, mean**2 / variance)
        held_gains = fit - 0.5 * np.log(variance) + self._entry_cost[index]
        gains = np.full(self.terms, -np.inf)
        gains[index] = np.where(self.free[index], held_gains, -np.inf)
        return gains

    def _solve(self, support: Support) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The support's indices, L⁻¹ and L⁻¹c with L Lᵀ = A, and the misfit."""
        index = support.nonzero()[0]
        inverse = np.zeros((0, 0))
        if len(index):
            lower = np.linalg.cholesky(self._precision[index][:, index])
            inverse, _ = lapack.dtrtri(lower, lower=True)
        whitened = inverse @ self._projection[index]
        return index, inverse, whitened, self._misfit(whitened @ whitened)

    def _misfit(self, explained: Any) -> Any:
        """Q, given the sum of squares cᵀA⁻¹c that a support explains. Rounding cannot take it under the remainder."""
        return self.problem.remainder + np.maximum(self._explainable - explained, 0)

    def _log_weight(self, supports: np.ndarray, misfit: Any, log_det: Any) -> Any:
        """The log weight of one support or of many, given Q and ln det A."""
        held = supports.astype(float)
        complexity = log_det - 2 * held @ self._log_ridge
        evidence = log_evidence(self.problem, self.prior, misfit, complexity)
        return evidence + expected_log_prior(held, self.prior.inclusion_probability)


def _log_det(inverse_factor: Float[np.ndarray, "held held"]) -> float:
    """ln det A = −2 Σ ln (L⁻¹)_kk, given the inverse of its Cholesky factor L."""
    return -2 * np.log(inverse_factor.diagonal()).sum()


def conditional(
    regression: Regression, prior: SpikeSlab | None, support: Bool[ArrayLike, " terms"]
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "terms terms"], float]:
    """The posterior given one support S, in NumPy float64: mean, covariance (zero off S) and ln p(Y | S) p(S)."""
    scorer = Scorer(regression, prior)
    mask = np.asarray(support)
    if mask.dtype != bool:
        raise TypeError(f"support must be a boolean mask over the terms, but its dtype is {mask.dtype}.")
    require_shape("support", mask, (scorer.terms,))
    return scorer.conditional(mask)
