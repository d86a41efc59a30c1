"""Model discrepancy: the misfit of an equation that holds only roughly, and the terms that it lacks."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..moments import Misfit
from ..moments.constants import CONTRAST_SDS
from .centring import widened
from .lag_fit import LagFit
from .lagged import LaggedEstimator
from .solution import Solution, Tolerance
from .solving import solve
from .task import MissingTerms, needed_probes


def _with_probes(estimator: LaggedEstimator, fit: LagFit, tolerance: Tolerance) -> Solution:
    """The selection from the same conditions, with the probes among the terms."""
    task = estimator.task
    probes = (term for term in estimator.sampling.transform.basis.terms if term.fields or not estimator.background)
    side = widened(task.request.drifts[estimator.field], probes, task.lattice)
    return solve(fit.solution.alternatives, estimator.centrings(side), task.selector.default, tolerance)


def with_discrepancy(estimator: LaggedEstimator) -> LaggedEstimator:
    """The estimator with weights that allow for the misfit of its first fit, if any, as in feasible GLS.

    The misfit is measured with the probes among the terms. Otherwise a missing term would count as misfit, and the
    looser weights would then hide it.
    """
    fit = estimator.lowest

    def misfit_of(solution: Solution) -> Misfit | None:
        model = estimator.model(solution)
        return estimator.spectra.misfit(fit.weighting.lag, model, estimator.gain_errors(model))

    if estimator.task.assume.discrepancy is not None or not misfit_of(fit.solution):
        return estimator
    misfit = misfit_of(_with_probes(estimator, fit, Tolerance()))
    return dataclasses.replace(estimator, misfit=misfit, first_fit=fit.solution) if misfit else estimator


def missing_terms(estimator: LaggedEstimator, fit: LagFit) -> Iterator[MissingTerms]:
    """The probes that the drift needs both at this lag and at the next, as at most one `MissingTerms`.

    At the next lag a probe must be significant, with the same sign and at least half the size. One that is not only
    corrects a bias of this lag.
    """
    wide = _with_probes(estimator, fit, estimator.tolerance)
    for lack in needed_probes("drift", fit.solution, wide):
        if fit.later:
            next_lag = next(iter(fit.later))
            mean, covariance = estimator.contrast(next_lag, wide).other
            least = np.maximum(CONTRAST_SDS * np.sqrt(np.diag(covariance)), abs(wide.estimate.mean) / 2)
            persists = mean * np.sign(wide.estimate.mean) > least
            lack = lack._replace(terms=[term for term in lack.terms if persists[wide.side.terms.index(term)]])
        if lack.terms:
            yield lack
