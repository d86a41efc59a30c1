"""Which coefficients vary, by how much and how smoothly: the hyperparameters of their Gaussian-process priors.

A term that varies is a group of columns, the term times each of some waves. Their coefficients have independent
normal priors whose sds fall exponentially with the waves' cycles, so they can be integrated out exactly.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit, logsumexp

from ..moments import Conditions
from ..moments.constants import SDS, VARIATION_ODDS, WIDE_SLAB
from .request import Group, Side
from .selection import Choice

_SIZES = np.logspace(-4, 1, 21)  # values to try for the longest wave's sd, in the term's usual scale
_DECAYS = {1: np.geomspace(0.15, 10, 10), 2: np.geomspace(0.15, 6, 5)}  # cycles for each e-fold; more axes get fewer
_FACTORS = np.logspace(0, -2, 5)  # on the covariance; no lower than one over the number of waves
_MOST_SWEEPS = 4


def _shapes(cycles: Float[np.ndarray, "members axes"]) -> Float[np.ndarray, "shapes members"]:
    """The relative sds of the waves, for each smoothness along each axis."""
    axes = cycles.shape[1]
    decays = np.array(list(itertools.product(_DECAYS.get(axes, _DECAYS[2][::2]), repeat=axes)))
    exponent = np.linalg.norm(cycles / decays[:, None], axis=-1)
    return np.exp(exponent.min(1, keepdims=True) - exponent)


def _best_prior(rest: Float[np.ndarray, "rows members+1"], group: Group, scale: float) -> tuple[np.ndarray, float]:
    """The prior sds of a group's members that have the most evidence, and the log Bayes factor for the group.

    The Bayes factor is averaged over a grid of sizes and shapes. `rest` holds the whitened columns of the members and
    then the target, with the other terms integrated out.
    """
    products = rest.T @ rest
    shapes = _shapes(group.cycles) * scale
    # In the eigenbasis of each shape's scaled Gram matrix, the log evidence of any size is a sum over directions.
    values, vectors = np.linalg.eigh(shapes[:, :, None] * products[:-1, :-1] * shapes[:, None])
    projections = np.einsum("sjk,sj->sk", vectors, shapes * products[:-1, -1])
    precisions = 1 + _SIZES[:, None, None] ** 2 * values.clip(0)
    evidence = ((_SIZES[:, None, None] * projections) ** 2 / precisions - np.log(precisions)).sum(-1) / 2
    size, shape = np.unravel_index(evidence.argmax(), evidence.shape)
    return _SIZES[size] * shapes[shape], float(logsumexp(evidence) - np.log(evidence.size))


def _ascend(conditions: Conditions, side: Side, usual: np.ndarray) -> tuple[np.ndarray, float]:
    """The prior sd of every term, by coordinate ascent on the evidence, and the log prior odds of the groups kept.

    Groups are updated one at a time, the likeliest first. Every constant term that is not ruled out is in, under a wide
    slab.
    """
    columns = conditions.root @ np.column_stack([conditions.design, conditions.target])
    sd = WIDE_SLAB * usual * side.constant * (side.chances > 0)
    log_odds = {g.owner: np.log(VARIATION_ODDS) + logit(min(side.chances[g.owner], 0.5)) for g in side.groups}
    bases: dict[bytes, np.ndarray] = {}  # orthonormal bases of the other terms, by those terms' sds

    def weighed(group: Group) -> tuple[np.ndarray, float]:
        """The best sds for a group and its log posterior odds, with the other terms integrated out."""
        others = np.where(np.isin(np.arange(side.free), group.members), 0, sd)
        if others.tobytes() not in bases:
            given = (columns[:, :-1] * others)[:, others > 0]
            bases[others.tobytes()] = np.linalg.qr(np.vstack([given, np.eye(given.shape[1])]))[0]
        q = bases[others.tobytes()]
        own = np.pad(columns[:, [*group.members, -1]], [(0, q.shape[1]), (0, 0)])
        prior, log_bayes_factor = _best_prior(own - q @ (q.T @ own), group, usual[group.owner])
        return prior, log_bayes_factor + log_odds[group.owner]

    groups = sorted(side.groups, key=lambda group: -weighed(group)[1])
    for _ in range(_MOST_SWEEPS):
        before = sd.copy()
        for group in groups:
            prior, gain = weighed(group)
            sd[group.members] = prior.clip(np.finfo(float).eps * prior.max()) * (gain > 0)
        if np.array_equal(before > 0, sd > 0):
            break
    return sd, sum(log_odds[group.owner] for group in groups if sd[group.members].any())


def least_scatter(
    conditions: Conditions, side: Side, selected: Bool[np.ndarray, " free"], usual: Float[np.ndarray, " free"]
) -> tuple[float, Float[np.ndarray, " free"]]:
    """The factor by which to scale the conditions' covariance down, and the members' prior sds under it.

    It is the factor with the most evidence, but 1 unless another is clearly better.
    """
    groups = tuple(group for group in side.groups if selected[group.members].any())
    side = replace(side.with_chances(selected / 2), groups=groups)
    rank = np.count_nonzero(conditions.root.any(1))

    def under(factor: float) -> tuple[float, float, np.ndarray]:
        """The log evidence for a factor, the factor, and the members' sds. One that loses a term has no evidence."""
        scaled = replace(conditions, covariance=factor * conditions.covariance)
        sd, _ = _ascend(scaled, side, usual)
        evidence = scaled.posterior(sd > 0, sd)[2] - rank * np.log(factor) / 2
        if factor == 1:
            evidence += SDS**2 / 2
        if not (sd[selected] > 0).all():
            evidence = -np.inf
        return evidence, factor, sd * ~side.constant

    _, factor, sd = max(map(under, _FACTORS), key=lambda found: found[:2])
    return factor, sd


@dataclass(frozen=True, eq=False)
class Variation:
    """The prior sd of each member of the groups that vary, zero for all other terms, and the log prior of those."""

    side: Side
    sd: Float[np.ndarray, " free"]
    log_prior: float = 0.0

    @classmethod
    def of(
        cls, posed: Sequence[Conditions], log_priors: Sequence[float], side: Side, usual: Float[np.ndarray, " free"]
    ) -> "Variation":
        """The variation with the most evidence, from whichever alternative is likeliest with its own best variation."""
        if not side.groups:
            return cls(side, np.zeros(side.free))
        found = [_ascend(conditions, side, usual) for conditions in posed]
        evidence = [c.posterior(sd > 0, sd)[2] + own for c, (sd, own) in zip(posed, found, strict=True)]
        sd, log_prior = found[np.argmax(np.add(evidence, log_priors))]
        return cls(side, sd * ~side.constant, log_prior)

    @property
    def constant(self) -> Bool[np.ndarray, " free"]:
        """Which free terms are no member of a group."""
        return self.side.constant

    @property
    def remainder(self) -> Side:
        """The side of the constant terms alone, in which each term that varies has the prior probability 1."""
        chances = self.side.chances
        chances[[group.owner for group in self.side.groups if self.sd[group.members].any()]] = 1
        return self.side.with_chances(chances).only(self.constant) if self.side.groups else self.side

    def integrated(self, conditions: Conditions) -> tuple[Conditions, float]:
        """The conditions on the constant terms alone, and what the variation costs in log evidence."""
        if not self.side.groups:
            return conditions, 0.0
        rest, cost = conditions.with_errors((conditions.design * self.sd).T[self.sd > 0])
        constant_terms = np.eye(self.side.free)[:, self.constant]
        return rest.for_terms(constant_terms, np.zeros(self.side.free)), cost - self.log_prior

    def joined(self, choice: Choice) -> Choice:
        """A choice among the constant terms, extended to all terms: the members of groups that vary are selected."""

        def whole(part: np.ndarray) -> np.ndarray:
            values = np.tile(self.sd > 0, (*part.shape[:-1], 1)).astype(part.dtype)
            values[..., self.constant] = part
            return values

        pip = None if choice.pip is None else whole(choice.pip)
        return choice._replace(selected=whole(choice.selected), pip=pip, supports=whole(choice.supports))
