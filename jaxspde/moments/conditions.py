"""Moment conditions b = G β + noise, and their whitening into the statistics of a regression."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import chdtrc

_RANK_TOLERANCE = 1e-12


class Statistics(NamedTuple):
    """What the moments hand to the solvers: the arguments of a `Regression`."""

    gram: Float[Any, "terms terms"]
    projection: Float[Any, " terms"]
    target_energy: Float[Any, ""]
    rows: Float[Any, ""]
    noise_variance: Float[Any, ""] | None = None
    scale: Float[Any, " terms"] | None = None


def inverse_root(matrix: Float[np.ndarray, "terms terms"]) -> Float[np.ndarray, "terms terms"]:
    """W with WᵀW the inverse of a covariance, at any scale of its columns. Null directions get zero rows."""
    scale = np.sqrt(np.diag(matrix).clip(0))
    scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    roots = np.where(values > _RANK_TOLERANCE, 1 / np.sqrt(values.clip(_RANK_TOLERANCE)), 0)
    return roots[:, None] * vectors.T * scale


def least_squares(gram: Float[np.ndarray, "terms terms"], projection: Float[np.ndarray, "terms *sets"]) -> np.ndarray:
    """The solution β of the normal equations gram β = projection. A singular `gram` gets a generalized inverse."""
    root = inverse_root(gram)
    return root.T @ (root @ projection)


def widened_towards(
    covariance: Float[np.ndarray, "terms terms"], sampled: Float[np.ndarray, "terms terms"], clusters: float
) -> Float[np.ndarray, "terms terms"]:
    """A covariance, widened in each direction where one that was `sampled` from so few clusters is larger.

    The sampled one is first shrunk towards it by the share of their difference that chance explains, as in the
    estimator of Ledoit and Wolf.
    """
    root = inverse_root(covariance)
    root = root[root.any(1)]
    if not len(root):
        return covariance
    ratios, directions = np.linalg.eigh(root @ sampled @ root.T)
    chance = ratios.mean() ** 2 * len(ratios) / max(clusters, 1)
    distance = max(np.mean((ratios - 1) ** 2), _RANK_TOLERANCE)
    trust = max(1 - chance / distance, 0)
    unwhitened = covariance @ root.T @ directions
    return covariance + (unwhitened * trust * (ratios - 1).clip(0)) @ unwhitened.T


@dataclass(frozen=True)
class Conditions:
    """Linear moment conditions b = G β + noise, with one equation for each instrument and one unknown for each term.

    Attributes:
        design: G, the instruments times the terms' means over each step.
        target: b, the instruments times what is to be explained.
        covariance: S, that of the scores b − G β.
        gram: The instruments times themselves, which is how a misfit would spread over the equations.
    """

    design: Float[np.ndarray, "instruments terms"]
    target: Float[np.ndarray, " instruments"]
    covariance: Float[np.ndarray, "instruments instruments"]
    gram: Float[np.ndarray, "instruments instruments"]

    def through(self, combinations: Float[np.ndarray, "instruments kept"]) -> "Conditions":
        """The conditions whose instruments are these linear combinations of the present ones."""
        a = combinations
        return Conditions(a.T @ self.design, a.T @ self.target, a.T @ self.covariance @ a, a.T @ self.gram @ a)

    def for_terms(self, terms: Float[np.ndarray, "terms new"], known: Float[np.ndarray, " terms"]) -> "Conditions":
        """The conditions with these combinations of the terms as regressors, and G × `known` taken from the target."""
        return dataclasses.replace(self, design=self.design @ terms, target=self.target - self.design @ known)

    def with_misfit(self, discrepancy: float, squares: float = 0.0) -> "Conditions":
        """The conditions with a multiple of `gram` added to S, to allow for model discrepancy.

        The misfit is `discrepancy` times the part of the target that the instruments explain, spread evenly over the
        equations, plus the sum of squares `squares` in each.
        """
        signal = self.target @ least_squares(self.gram, self.target)
        extra = (discrepancy**2 * signal / max(len(self.target), 1) + squares) * self.gram
        return dataclasses.replace(self, covariance=self.covariance + extra)

    @functools.cached_property
    def root(self) -> Float[np.ndarray, "instruments instruments"]:
        """The whitening matrix W, with WᵀW = S⁻¹."""
        return inverse_root(self.covariance)

    def chi_square(self, coefficients: Float[np.ndarray, " terms"]) -> float:
        """The GMM objective (b − G β)ᵀ S⁻¹ (b − G β)."""
        return float(np.sum((self.root @ (self.target - self.design @ coefficients)) ** 2))

    def hansen_p_value(self, coefficients: Float[np.ndarray, " terms"], fitted: int) -> float:
        """The p-value of Hansen's J test of overidentification, for coefficients of which this many were fitted."""
        freedom = int(np.count_nonzero(self.root.any(1))) - fitted
        return float(chdtrc(freedom, self.chi_square(coefficients))) if freedom > 0 else 1.0

    def scales(self) -> Float[np.ndarray, " terms"]:
        """The coefficient at which the part of each term that the instruments see would be the whole target."""
        seen = np.sum((self.root @ self.design) ** 2, 0)
        energy = max(np.sum((self.root @ self.target) ** 2), 1)
        return np.sqrt(np.divide(energy, seen, out=np.ones_like(seen), where=seen > 0))

    def with_errors(self, errors: Float[np.ndarray, "errors instruments"]) -> tuple["Conditions", float]:
        """The conditions with S + EᵀE as their covariance, and the log evidence that this freedom costs.

        Each row of E = `errors` is a systematic error of one sd. The cost is ½ ln det(I + E S⁻¹ Eᵀ).
        """
        if not len(errors):
            return self, 0.0
        seen = errors @ self.root.T
        cost = np.linalg.slogdet(np.eye(len(errors)) + seen @ seen.T)[1] / 2
        return dataclasses.replace(self, covariance=self.covariance + errors.T @ errors), float(cost)

    def posterior(
        self, selected: Bool[np.ndarray, " terms"], slab: Float[np.ndarray, " terms"]
    ) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "terms terms"], float]:
        """The mean, covariance and log evidence of the selected terms, whose prior has the sds `slab`."""
        # In units of the slab the prior is N(0, I), so this is a ridge regression, solved by QR.
        design = self.root @ self.design[:, selected] * slab[selected]
        target = self.root @ self.target
        q, r = np.linalg.qr(np.vstack([design, np.eye(design.shape[1])]))
        inverse = np.linalg.inv(r)
        mean = inverse @ (target @ q[: len(target)])
        misfit = np.sum((target - design @ mean) ** 2) + mean @ mean
        log_evidence = float(-misfit / 2 - np.log(abs(np.diag(r))).sum())
        unscale = np.diag(slab)[:, selected]
        return unscale @ mean, (unscale @ inverse) @ (unscale @ inverse).T, log_evidence

    def whitened(self, scale: Float[np.ndarray, " terms"]) -> Statistics:
        """The whitened equations, whose noise variance is 1."""
        design, target = self.root @ self.design, self.root @ self.target
        rows = np.float64(max(len(target), 1))
        return Statistics(design.T @ design, design.T @ target, target @ target, rows, np.float64(1), scale)
