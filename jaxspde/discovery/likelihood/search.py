"""Selecting terms by the likelihood.

One pass with every term, the absent ones at zero, gives a quadratic model of the weighted likelihood. With the
nuisances integrated out that is a linear regression, whose supports the usual search weighs. The best few are fitted in
full, and that is repeated from the best of those until it stays the best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import softmax

from ...regression import Regression, SpikeSlab, search_supports
from ...terms import Term
from .scoring import Likelihood, Mask, Optimum, Parameters, solve

_LEAST_SIGNAL = 100.0  # the squared size, in standard errors, that the slab expects of a drift when none is seen
_MOST_ROUNDS = 6
_REWEIGHTED_ROUNDS = 2  # after which the weights stay, or near ties between supports could swap for ever
_PROPOSALS = 2
_PLAUSIBLE = 0.05  # a support with lower odds against the best is not fitted in full

Support = Bool[np.ndarray, " terms"]


class Evidence(NamedTuple):
    """What the data says of the drift's parameters near a fit, with the nuisances integrated out.

    Attributes:
        information: The Fisher information H, divided by the dispersion.
        projection: H times the parameters that fit best, likewise.
        dispersion: By how much more the cells' scores scatter than their weights allow; at least 1.
    """

    information: Float[np.ndarray, "physical physical"]
    projection: Float[np.ndarray, " physical"]
    dispersion: float


def evidence_near(likelihood: Likelihood, fit: Optimum, rivals: Mask) -> Evidence:
    """The evidence from a fit whose quadratic covers the `rivals`, the parameters of the drift that might be free.

    The scatter is measured after all of those have had their say, so that a wrong equation cannot excuse itself.
    """
    quadratic, physical = fit.quadratic, likelihood.family.physical
    score, information = likelihood.summed(fit.parameters, quadratic)
    _, low, high = likelihood.bounds
    interior = fit.free & likelihood.nuisance & (fit.parameters > low) & (fit.parameters < high)
    # Each direction changes one parameter of the drift, and lets the nuisances that are not at a bound follow.
    directions = np.eye(len(score))[:, :physical]
    directions[interior] = -solve(information[np.ix_(interior, interior)], information[interior, :physical])
    marginal = directions.T @ information @ directions
    marginal_score = directions.T @ score
    projection = marginal @ fit.parameters[:physical] + marginal_score

    # The dispersion is the χ² of the cells' scores that a full Newton step leaves, over its degrees of freedom.
    weights = np.broadcast_to(likelihood.weights, quadratic.value.shape)
    tested = directions[:, rivals[:physical]]
    varied = rivals | interior
    step = np.zeros(len(score))
    step[varied] = solve(information[np.ix_(varied, varied)], score[varied])
    residual_scores = (weights[:, None] * (quadratic.score - quadratic.information @ step)) @ tested
    total_information = tested.T @ information @ tested
    leverages = np.stack(
        [
            solve(total_information, weight * tested.T @ cell_information @ tested)
            for weight, cell_information in zip(weights, quadratic.information, strict=True)
        ]
    )
    freedom = np.einsum("cii->", leverages) - np.einsum("cij,cji->", leverages, leverages)
    chi_square = np.sum(residual_scores.T * solve(total_information, residual_scores.T))
    dispersion = max(float(chi_square / max(freedom, 1)), 1.0)
    return Evidence((marginal + marginal.T) / (2 * dispersion), projection / dispersion, dispersion)


def slab_scales(
    information: Float[np.ndarray, "terms terms"], coefficients: np.ndarray, terms: Sequence[Term], rows: Sequence[int]
) -> np.ndarray:
    """For each term, the coefficient at which it would be as large as its field's whole drift, or its largest term.

    A reaction is sized by its part that a constant cannot stand in for, and the constant by what they may need of it.
    So the scales do not depend on where the field's zero is.
    """
    diagonal = np.diag(information).clip(np.finfo(float).tiny ** 0.5)
    scales = np.zeros(len(terms))
    for row in set(rows):
        members = np.equal(rows, row)
        constant = [k for k in np.flatnonzero(members).tolist() if not (terms[k].fields or terms[k].coordinates)]
        reactions = members & [term.pointwise and k not in constant for k, term in enumerate(terms)]
        # Each reaction's regression on the constant, and the information that is left beside that.
        overlap = reactions * information[constant[0]] / diagonal[constant[0]] if constant else np.zeros(len(terms))
        centred = (diagonal - overlap**2 * diagonal[constant].sum()).clip(1e-10 * diagonal)
        is_constant = np.isin(np.arange(len(terms)), constant)
        term_signals = (coefficients**2 * centred)[members & ~is_constant]
        drift = coefficients * members
        signal = max(drift @ information @ drift, term_signals.max(initial=0), _LEAST_SIGNAL)
        scales[members] = np.sqrt(signal / centred[members])
        scales[constant] = np.hypot(scales[constant], np.max(abs(overlap) * scales))
    return scales


class Selection(NamedTuple):
    """The outcome of the search.

    Attributes:
        likelihood: The likelihood, with its final weights.
        fit: The fit of the selected terms, with a quadratic that covers all terms.
        evidence: What the data says of the drift near that fit.
        scales: The scale of each term's slab; see `slab_scales`.
        supports: The sets of terms that were weighed, heaviest first.
        probabilities: The posterior probability of each of those sets.
        converged: Whether the search settled.
    """

    likelihood: Likelihood
    fit: Optimum
    evidence: Evidence
    scales: Float[np.ndarray, " terms"]
    supports: Bool[np.ndarray, "supports terms"]
    probabilities: Float[np.ndarray, " supports"]
    converged: bool


def regression_of(evidence: Evidence, scales: np.ndarray, known: np.ndarray, columns: Support) -> Regression:
    """The regression on these columns, with the other terms' coefficients fixed at the values in `known`."""
    gram = evidence.information[np.ix_(columns, columns)]
    projection = (evidence.projection - evidence.information @ np.where(columns, 0, known))[columns]
    energy = max(float(projection @ solve(gram, projection)), 0.0)
    return Regression(gram, projection, np.float64(energy), np.float64(columns.sum()), np.float64(1), scales[columns])


def posterior(
    evidence: Evidence, slab_sd: np.ndarray, known: np.ndarray, support: Support
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance of all coefficients, given that those of the support alone are free."""
    precision = evidence.information[np.ix_(support, support)] + np.diag(slab_sd[support] ** -2.0)
    mean = np.where(support, 0, known)
    covariance = np.zeros_like(evidence.information)
    mean[support] = solve(precision, (evidence.projection - evidence.information @ mean)[support])
    covariance[np.ix_(support, support)] = solve(precision, np.eye(support.sum()))
    return mean, covariance


def select(
    likelihood: Likelihood,
    best: Optimum,
    chances: Float[np.ndarray, " terms"],
    known: Float[np.ndarray, " terms"],
    slab_variance: float,
) -> Selection:
    """The most probable terms, searched for from a first fit.

    A term whose prior probability, among the `chances`, is zero keeps its `known` coefficient.
    """
    drift = likelihood.family.drift
    count = len(drift.terms)
    allowed = chances > 0
    free_nuisances = best.free & likelihood.nuisance

    def padded(terms: Support) -> Mask:
        """A mask over the terms, padded with False to one over all parameters."""
        return np.pad(terms, (0, len(free_nuisances) - count))

    def fitted(parameters: Parameters, terms: Support) -> Optimum:
        """The optimum with these terms and the nuisances free, from this start."""
        return likelihood.maximize(parameters, padded(terms) | free_nuisances, padded(known != 0))

    def log_weight(fit: Optimum) -> float:
        """Laplace's approximation to the evidence for a fit's terms, with their prior."""
        terms, coefficients = fit.free[:count], fit.parameters[:count]
        value = likelihood.total(fit.parameters, fit.quadratic.value)
        if not np.isfinite(value):
            return -np.inf
        scaled = evidence.information * np.outer(slab_sd, slab_sd)
        log_determinant = np.linalg.slogdet(np.eye(terms.sum()) + scaled[np.ix_(terms, terms)])[1]
        occam = log_determinant + np.sum((coefficients / slab_sd)[terms] ** 2)
        log_prior = np.log(np.where(terms, chances, 1 - chances)).sum()
        return value / evidence.dispersion - occam / 2 + log_prior

    tried: dict[bytes, Optimum] = {}
    for round_ in range(_MOST_ROUNDS):
        if round_ < _REWEIGHTED_ROUNDS:
            likelihood = likelihood.reweighted(best)
        best = fitted(best.parameters, best.free[:count])
        best = best._replace(quadratic=likelihood.quadratic(best.parameters, best.free | padded(np.ones(count, bool))))
        tried[best.free[:count].tobytes()] = best
        evidence = evidence_near(likelihood, best, padded(allowed))
        scales = slab_scales(evidence.information, best.parameters[:count], drift.terms, drift.rows)
        slab_sd = scales * slab_variance**0.5

        # Weigh the supports on the quadratic model, then fit the most plausible new ones in full.
        regression = regression_of(evidence, scales, known, allowed)
        mixture = search_supports(regression, SpikeSlab(slab_variance, chances[allowed]))
        supports = np.zeros((len(mixture.supports), count), bool)
        supports[:, allowed] = mixture.supports
        log_weights = np.array(mixture.log_weights[0])
        is_current = (supports == best.free[:count]).all(1)
        current_weight = log_weights[is_current].max(initial=-np.inf)
        floor = (log_weights[0] if round_ == 0 else current_weight) + np.log(_PLAUSIBLE)
        untried = [terms for terms in supports[log_weights > floor] if terms.tobytes() not in tried]
        for terms in untried[:_PROPOSALS]:
            proposed = np.append(posterior(evidence, slab_sd, known, terms)[0], best.parameters[count:])
            kept = np.append(np.where(terms, best.parameters[:count], known), best.parameters[count:])
            tried[terms.tobytes()] = fitted(likelihood.likeliest([proposed, kept]), terms)
        previous = best
        best = max(tried.values(), key=log_weight)
        settled = best is previous and (round_ > 0 or current_weight == log_weights[0])
        if settled:
            break
    else:
        best = previous  # the last fit whose quadratic covers all terms

    # Supports that were fitted in full get their own weights, and the rest those of the quadratic, below the best.
    anchor = current_weight if np.isfinite(current_weight) else log_weights[0]
    weighed = {terms.tobytes(): min(weight - anchor, 0.0) for terms, weight in zip(supports, log_weights, strict=True)}
    weighed |= {key: min(log_weight(fit) - log_weight(best), 0.0) for key, fit in tried.items()}
    best_key = best.free[:count].tobytes()
    keys = sorted(weighed, key=lambda key: (key != best_key, -weighed[key]))
    supports = np.array([np.frombuffer(key, bool) for key in keys])
    probabilities = softmax([weighed[key] for key in keys])
    return Selection(likelihood, best, evidence, scales, supports, probabilities, settled and best.converged)
