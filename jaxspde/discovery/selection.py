"""Choosing terms from a regression, by any of the three methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from ..moments.xla import kernel
from ..regression import Regression, SpikeSlab, conditional, explore, fit_gibbs, fit_sindy, fit_vb
from ..results import METHODS, Fit, Rival
from ..streaming import in_background
from .request import Side

_MOST_RIVALS = 5
_LEAST_RIVAL = 0.01
_LARGEST_R_HAT = 1.1
_FLAT_SLAB = 1e12
# Problems are padded to a multiple of these sizes, so that one compiled search serves them all.
_TERMS = 16
_ALTERNATIVES = 8
_explore = kernel()(explore)


class Choice(NamedTuple):
    """The selected terms, and the supports that the method weighed, heaviest first."""

    selected: Bool[np.ndarray, " free"]
    pip: Float[np.ndarray, " free"] | None
    supports: Bool[np.ndarray, "supports free"]
    probabilities: Float[np.ndarray, " supports"]
    converged: bool


class Gaussian(NamedTuple):
    """The posterior mean and covariance of the free terms' coefficients."""

    mean: Float[np.ndarray, " free"]
    covariance: Float[np.ndarray, "free free"]


def blend(parts: Sequence[Gaussian], weights: Float[np.ndarray, " parts"]) -> Gaussian:
    """The mean and covariance of a mixture."""
    means, covariances = map(np.stack, zip(*parts, strict=True))
    offsets = means - weights @ means
    return Gaussian(weights @ means, np.tensordot(weights, covariances, 1) + (weights * offsets.T) @ offsets)


@dataclass(frozen=True)
class Selector:
    """A method and its thresholds. `width` is the most terms that it will be asked to choose from."""

    method: str = "vb"
    pip_threshold: float | None = None
    sindy_threshold: float = 0.3
    key: PRNGKeyArray | None = None
    width: int = 0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"Unknown method {self.method!r}. Use {', '.join(map(repr, METHODS))}.")
        if self.pip_threshold is not None and not 0 <= self.pip_threshold < 1:
            raise ValueError(f"pip_threshold must be at least 0 and under 1, got {self.pip_threshold!r}.")
        if self.pip_threshold is not None and self.method == "sindy":
            raise ValueError("e-SINDy has no PIPs. Use sindy_threshold=, or another method.")

    def _likely(self, pip: np.ndarray) -> np.ndarray:
        """Which terms have a PIP above the threshold, which is 0.5 by default."""
        return np.asarray(pip) > (0.5 if self.pip_threshold is None else self.pip_threshold)

    @property
    def default(self) -> "Selector":
        """A selector with the default method and thresholds, for the trial fits and the tests with probes."""
        return Selector(width=self.width)

    def slab_variance(self, side: Side) -> float:
        """The variance of the side's slab, or for e-SINDy one so large that the prior is flat."""
        return _FLAT_SLAB if self.method == "sindy" else float(side.prior.slab_variance)

    def prepare(self, side: Side) -> None:
        """Compiles the search while the caller compiles its own kernels."""
        zeros, one = np.zeros(side.free), np.float64(1)
        nothing = Regression(np.diag(zeros), zeros, one, one, one, np.ones(side.free))
        in_background(lambda: self.among([nothing], np.zeros(1), side))

    def among(
        self, regressions: Sequence[Regression], log_priors: Float[np.ndarray, " alternatives"], side: Side
    ) -> tuple[Choice, float]:
        """The terms that a local search selects, and the log evidence. Each set that it visits is weighed exactly.

        There is one whitened regression for each alternative, and the search mixes them by their priors and evidence.
        """
        width = _TERMS * math.ceil(max(self.width, side.free) / _TERMS)
        spare = -len(regressions) % _ALTERNATIVES

        def padded(a: np.ndarray) -> np.ndarray:
            """The array padded with zeros: to the padded number of alternatives on axis 0, and of terms on others."""
            whole = np.zeros((len(a) + spare, *[width] * (a.ndim - 1)))
            whole[tuple(map(slice, a.shape))] = a
            return whole

        stack = jax.tree.map(lambda *a: padded(np.array(a)), *regressions)
        np.asarray(stack.scale)[stack.scale == 0] = 1
        prior = jax.tree.map(lambda a: padded(np.array([a]))[0], side.prior)
        found = _explore(stack, padded(log_priors), len(regressions), prior)
        supports, probabilities, pip, evidence, converged = jax.tree.map(np.asarray, found)
        supports, pip = supports[:, : side.free], pip[: side.free]
        visited = probabilities > 0
        selected = supports[0] if self.pip_threshold is None else supports[0] & self._likely(pip)
        return Choice(selected, pip, supports[visited], probabilities[visited], bool(converged)), float(evidence)

    def single(self, regression: Regression, side: Side) -> tuple[Choice, Gaussian]:
        """The terms that this method selects from one regression, as in the paper, and their coefficients."""
        no_supports = np.empty((0, side.free), bool), np.empty(0)
        if self.method == "vb":
            posterior = fit_vb(regression, side.prior)
            kept = self._likely(np.asarray(posterior.pip))
            estimate = Gaussian(
                np.asarray(posterior.mean) * kept, np.asarray(posterior.covariance) * np.outer(kept, kept)
            )
            return Choice(kept, np.asarray(posterior.pip), *no_supports, bool(posterior.converged)), estimate
        if self.method == "sindy":
            allowed = np.asarray(side.prior.inclusion_probability) > 0
            reduced = Regression(
                regression.gram * np.outer(allowed, allowed),
                regression.projection * allowed,
                regression.target_energy,
                regression.rows,
            )
            selected = np.asarray(fit_sindy(reduced, self.sindy_threshold, force=side.forced).selected) & allowed
            choice = Choice(selected, None, *no_supports, True)
        else:
            draws = fit_gibbs(regression, side.prior, key=jax.random.key(0) if self.key is None else self.key)
            supports, counts = np.unique(np.reshape(draws.supports, (-1, side.free)), axis=0, return_counts=True)
            order = np.argsort(-counts, kind="stable")
            pip = np.asarray(draws.pip, float)
            mixed = not (np.asarray(draws.r_hat) > _LARGEST_R_HAT).any()
            choice = Choice(self._likely(pip), pip, supports[order], counts[order] / counts.sum(), mixed)
        prior = SpikeSlab(_FLAT_SLAB) if self.method == "sindy" else side.prior
        return choice, Gaussian(*conditional(regression, prior, choice.selected)[:2])


def summarize(side: Side, choice: Choice, estimate: Gaussian, regression: Regression | None) -> Fit:
    """The `Fit` of one side of an equation, with its known terms put back and its likeliest supports as rivals."""
    known = side.known != 0
    names = np.array(side.names)
    rivals = [
        Rival(tuple(names[np.append(support, known)].tolist()), float(probability))
        for support, probability in zip(choice.supports[:_MOST_RIVALS], choice.probabilities, strict=False)
        if probability >= min(_LEAST_RIVAL, choice.probabilities[0])
    ]
    return Fit(
        names=side.names,
        mean=side.coefficients(estimate.mean),
        covariance=None if choice.pip is None else np.pad(estimate.covariance, (0, len(known))),
        pip=None if choice.pip is None else np.append(choice.pip, known),
        selected=np.append(choice.selected, known),
        rivals=tuple(rivals),
        _regression=regression,
        _functions=side.functions,
    )
