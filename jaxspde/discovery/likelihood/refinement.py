"""Refining the moments' answer by the likelihood: when to do so, and which of the two answers to keep.

The moments are fast, read all the data, and assume little of the noise. But they must differentiate the readings, and
they take every error to be short-lived. The likelihood needs neither, and reads a bounded sample. So it fits the drift
where the moments cannot be trusted.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ... import diagnostics
from ...data import Ensemble
from ...moments import Assumptions
from ...moments.constants import FAR_FROM_ZERO, FEW_FRAMES, LEVEL
from ...results import Concern, Findings, Fit
from ...statespace.records import sensor_positions
from ...terms import Term
from ..candidates import resolvable_terms
from ..request import ONE, Request
from ..selection import Gaussian
from .equations import Outcome, drift_fit, findings_of
from .problem import Problem, coefficients_of, problem_of
from .sample import Sample, film_samples, sensor_sample
from .scoring import Optimum
from .search import evidence_near, posterior, regression_of, select
from .starts import best_of, is_transport, starts_of, with_hidden_guesses

_FEW_SENSORS = 16  # fewer leave no nine-point stencil clear of the edges' taper
_SMALL_BENCH = 32  # readings in a frame
_WHOLE = 0.5  # the share of a recording from which a sample knows about as much as all of it
_NOT_OF_SENSORS = {"library_incomplete", "residual_jumps", "ambiguous_terms"}  # where there are dozens of them
_WIDER = ("second_order", "coefficients_vary", "library_incomplete")


def is_bench(data: Ensemble) -> bool:
    """Whether the dense filter can read all the sensors, each with its own offset and gain, between open edges.

    With walls or a periodic axis declared, the same sensors are read as a film.
    """
    return sensor_positions(data) is not None and data.grid._is_open(set(data.fields) - set(data.inputs))


def _is_small_bench(data: Ensemble) -> bool:
    """Whether it is a bench whose sensors are so few that the dense filter can read a long record of them."""
    return is_bench(data) and sensor_positions(data, _SMALL_BENCH) is not None


def _has_few_sensors(data: Ensemble) -> bool:
    """Whether it is a small bench whose sensors are scattered, or too few for the moments' stencils."""
    return _is_small_bench(data) and (data._readings is not None or data.grid.size <= _FEW_SENSORS)


def is_scarce(data: Ensemble) -> bool:
    """Whether the recording has too few sensors or frames for the moments to be trusted, whatever they say."""
    return _has_few_sensors(data) or data.frames < FEW_FRAMES


def sample_of(data: Ensemble, whole: bool = False) -> Sample:
    """The sample for the filter that suits the recording. If `whole`, its frames are neither cropped nor binned."""
    if is_bench(data):
        return sensor_sample(data, sensor_positions(data))  # type: ignore[arg-type]
    return next(film_samples(data, whole=whole))


def is_on_lattice(data: Ensemble, moments: Findings) -> bool:
    """Whether the moments were fitted at lag 0 with central stencils, as is exact for a solver's clean output.

    On a few sensors or frames their tests have little power, so the answer must then be noisy and free of warnings too.
    """
    if moments.assumptions.lag != 0 or moments.assumptions.spectral or data._readings is not None:
        return False
    is_noisy = all(equation.diffusion.selected.any() for equation in moments.equations.values())
    return not is_scarce(data) or (is_noisy and not (moments.concerns or moments.suspicions))


def shows_no_dynamics(moments: Findings) -> bool:
    """Whether nothing in the recording could be forecast, so that there is nothing to refine or to test."""
    return any(concern.code == "no_dynamics" for concern in moments.concerns)


def is_allowed(data: Ensemble, assume: Assumptions, moments: Findings) -> bool:
    """Whether the likelihood may be used at all.

    It may not if the moments are exact or found no dynamics, or if the user assumes what only they have: a lag, a blur
    or a solver's step.
    """
    is_free = assume.lag is None and not assume.blur and assume.time_rule in (None, "continuous")
    return is_free and not (is_on_lattice(data, moments) or shows_no_dynamics(moments))


def is_in_doubt(data: Ensemble, moments: Findings) -> bool:
    """Whether the moments' drift has a fault that sensors with lasting errors could cause.

    On a bench such errors can raise almost any warning. On a film, one that names a wider equation explains the fault.
    """
    suspected = [suspicion.concern for suspicion in moments.suspicions]
    concerns = [*moments.concerns, *suspected, *diagnostics.of_data(data)]
    for name, equation in moments.equations.items():
        concerns += diagnostics.of_stability(name, equation.drift, data.grid.ndim)
        concerns += diagnostics.of_selection(name, equation.drift)
    codes = {concern.code for concern in concerns}
    is_empty = not all(equation.drift.selected.any() for equation in moments.equations.values())
    if is_bench(data):
        if not _is_small_bench(data):
            codes -= _NOT_OF_SENSORS
        return is_empty or bool(codes)
    is_faulty = is_empty or bool(codes & {"ill_posed", "inconsistent_scales"})
    return is_faulty and codes.isdisjoint(_WIDER)


def _knows_more(data: Ensemble) -> bool:
    """Whether the likelihood is the better estimator of this recording, whatever the moments say."""
    return is_scarce(data) or (_is_small_bench(data) and sample_of(data).share >= _WHOLE)


def is_wanted(data: Ensemble, moments: Findings) -> bool:
    """Whether the likelihood should fit the drift."""
    return _knows_more(data) or is_in_doubt(data, moments)


def rejects(outcome: Outcome, moments: Findings) -> bool:
    """Whether the weighted likelihood rules out the moments' drift, by Wald's test with the errors of both."""
    problem = outcome.problem
    count = len(problem.chances)
    fitted = {name: dict(zip(problem.sides[name].terms, fit.mean, strict=True)) for name, fit in outcome.drifts.items()}
    by_moments = coefficients_of(moments)
    if any(term not in fitted[name] for name, terms in by_moments.items() for term in terms):
        return True
    covariance = np.zeros((count, count))
    for name, equation in moments.equations.items():
        drift = equation.drift
        # Each row marks the place of one of the moments' terms among the likelihood's.
        embedding = np.array([problem.vector({name: {drift._term(term): 1.0}}) for term in drift.names])
        covariance += embedding.T @ drift.covariance @ embedding
    gap = problem.vector(by_moments) - problem.vector(fitted)
    information = outcome.evidence.information[:count, :count]
    scale = np.sqrt(np.diag(information).clip(np.finfo(float).tiny ** 0.5))
    information = information / np.outer(scale, scale)
    covariance = covariance * np.outer(scale, scale)
    # The precision of the gap, (H⁻¹ + C)⁻¹ = (I + H C)⁻¹ H, in a form that allows a singular information H.
    combined = np.linalg.solve(np.eye(count) + information @ covariance, information)
    wald = (gap * scale) @ combined @ (gap * scale)
    return bool(wald > chdtri(np.count_nonzero(problem.chances), LEVEL))


def _implied_constants(problem: Problem, selected: np.ndarray) -> np.ndarray:
    """The constant terms that are missing beside a reaction of a field that stays far from zero.

    The sensors' offsets can stand in for the level to which such a field relaxes, so evidence cannot bring it in.
    """
    drift, record = problem.drift, problem.likelihood.family.record
    is_far = np.asarray(abs(record.level) > FAR_FROM_ZERO * record.spread)
    pairs = list(zip(drift.rows, drift.terms, strict=True))
    reacting = {
        row for (row, term), kept in zip(pairs, selected, strict=True) if kept and term.pointwise and term.fields
    }
    constants = np.array([term == ONE and row in reacting and is_far[row] for row, term in pairs])
    return constants & ~selected & (problem.chances > 0) & problem.likelihood.family.is_dense


def _first_fit(problem: Problem, moments: Findings) -> Optimum | None:
    """A rough fit with linear transport and the start's terms free, or None if the filter always runs away."""
    likelihood, drift = problem.likelihood, problem.drift
    allowed = problem.chances > 0
    ndim = problem.sample.grid.ndim
    transport = [is_transport(term, drift.fields[row], ndim) for row, term in zip(drift.rows, drift.terms, strict=True)]
    always_free = problem.padded(allowed & (transport | (problem.chances == 1))) | problem.free
    likelihood.prepare()
    guess = problem.vector(coefficients_of(moments))
    starts = starts_of(likelihood, guess, problem.known, allowed)
    if likelihood.family.unseen.any():
        # A hidden field would stand in for any term that a recorded one still lacks, so those are all free at first.
        always_free = problem.padded(allowed & np.less(drift.rows, likelihood.family.seen)) | problem.free
        starts = with_hidden_guesses(likelihood, starts, guess, allowed)
    freed = [(start, always_free | (problem.padded(allowed) & (start != 0))) for start in starts]
    first = best_of(likelihood, freed, problem.padded(problem.known != 0))
    return first if np.isfinite(first.quadratic.value).all() else None


def _selected(
    problem: Problem, first: Optimum, assume: Assumptions, pip_threshold: float | None, rest: Ensemble | None = None
) -> Outcome:
    """The drift that the likelihood selects, in a search that sets out from a first fit.

    If the `rest` of the recording is given, the coefficients take one more scoring step on other samples of it.
    """
    allowed = problem.chances > 0
    problem, first = problem.with_best_stencil(first, problem.padded(problem.known != 0), assume)
    slab_variance = float(next(iter(problem.sides.values())).prior.slab_variance)
    found = select(problem.likelihood, first, problem.chances, problem.known, slab_variance)
    implied = _implied_constants(problem, found.supports[0])
    if implied.any():
        found = select(problem.likelihood, first, np.where(implied, 1, problem.chances), problem.known, slab_variance)

    others = [] if rest is None else problem.others(rest)
    if others:
        fit = found.likelihood.pooled(found.fit, found.fit.free | ~found.likelihood.nuisance, others)
        likelihood = found.likelihood.reweighted(fit)
        evidence = evidence_near(likelihood, fit, problem.padded(allowed))
        found = found._replace(likelihood=likelihood, fit=fit, evidence=evidence)
        problem = problem.with_more(len(others))

    pip = found.probabilities @ found.supports
    selected = found.supports[0] & (pip > (pip_threshold or 0))
    slab_sd = found.scales * slab_variance**0.5
    estimate = Gaussian(*posterior(found.evidence, slab_sd, problem.known, selected))
    drifts = {}
    for name, side in problem.sides.items():
        own = np.isin(np.arange(len(allowed)), problem.columns(name)[: side.free])
        regression = regression_of(found.evidence, found.scales, estimate.mean, own)
        drifts[name] = drift_fit(problem, name, selected, found.supports, found.probabilities, estimate, regression)
    return Outcome(problem._replace(likelihood=found.likelihood), found.fit, found.evidence, drifts, found.converged)


def forms_of(outcome: Outcome, moments: Findings) -> dict[str, Fit]:
    """The moments' g² by field, or none if the likelihood rejects the drift whose residuals it was measured on."""
    return {} if rejects(outcome, moments) else {name: e.diffusion for name, e in moments.equations.items()}


def with_hidden_fields(
    data: Ensemble,
    request: Request,
    assume: Assumptions,
    moments: Findings,
    pip_threshold: float | None,
    only_if_white: bool = False,
) -> Findings | None:
    """The equations of a request that has hidden fields, or None if the filter runs away from every start.

    The `moments` knew nothing of those fields, and only give a start. With `only_if_white`, it is None too if the
    innovations keep a memory although all terms are free. No choice among the terms would mend that.
    """
    sample = sample_of(data, whole=not request.local)
    problem = problem_of(sample, request.drifts, assume, probes=resolvable_terms(data, linear=True))
    first = _first_fit(problem, moments)
    if first is None:
        return None
    if only_if_white and not diagnostics.is_white(problem.likelihood.innovations(first.parameters).standardized):
        return None
    outcome = _selected(problem, first, assume, pip_threshold, rest=data)
    return findings_of(outcome, data, request, assume, forms={})


def drift_by_likelihood(
    data: Ensemble,
    request: Request,
    assume: Assumptions,
    moments: Findings,
    probes: Sequence[Term],
    pip_threshold: float | None,
) -> Findings | None:
    """The likelihood's answer, or None if it has none better than the moments'.

    The moments' drift is kept where the likelihood cannot rule it out, if they have read much more of the data, or if
    they are sure of a rival explanation, with other terms than the likelihood prefers. That is then warned of.
    """
    if not is_wanted(data, moments):
        return None
    problem = problem_of(sample_of(data, whole=not request.local), request.drifts, assume, probes)
    first = _first_fit(problem, moments)
    if first is None:
        failure = diagnostics.not_converged("The fit of the likelihood")
        return moments._replace(concerns=[*moments.concerns, failure])
    outcome = _selected(problem, first, assume, pip_threshold)
    if not (_knows_more(data) or rejects(outcome, moments)):
        return None
    findings = findings_of(outcome, data, request, assume, forms_of(outcome, moments))
    doubts: list[Concern] = []
    for name, equation in moments.equations.items():
        doubts += diagnostics.of_disagreement(name, equation.drift, outcome.drifts[name])
    if not doubts or data.frames < FEW_FRAMES or is_in_doubt(data, moments):
        return findings
    equations = {
        name: dataclasses.replace(equation, drift=moments.equations[name].drift, estimator="moments")
        for name, equation in findings.equations.items()
    }
    note = "The drift is that of the moments, which is among the likelihood's rivals. The noise is the likelihood's."
    return Findings(equations, doubts, [note], dataclasses.replace(moments.assumptions, background=False))
