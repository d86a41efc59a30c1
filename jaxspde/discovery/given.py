"""`fit`: the constants of an equation that the user already knows."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from .. import diagnostics
from ..data import Ensemble
from ..moments import Assumptions
from ..moments.constants import SDS
from ..regression import SpikeSlab
from ..results import GIVEN, Discovery, Findings, Fit, Parameter, precisely
from ..terms import Library, check_terms, operators_of, parse_term, pasts_of, slope_of, velocity_names, with_numbers
from .assembly import joint_result, result_of
from .candidates import resolvable_terms
from .constants import Constraint
from .driver import checked_assumptions
from .estimation import Call
from .given_terms import Terms, check_vector_terms, constants_inside, parse_drift
from .likelihood import refinement
from .likelihood.equations import Outcome, findings_of
from .likelihood.problem import Problem, coefficients_of, problem_of
from .likelihood.scoring import Optimum, solve
from .likelihood.search import Evidence, evidence_near
from .likelihood.starts import best_of, starts_of
from .parameters import ranges_of
from .request import build_request
from .screening import check_against, ensembles_of
from .selection import Selector
from .setting import Setting

_PRECISE = 0.02  # a constant is precise if its sd is at most this share of it
_MOST_STEPS = 6
_SETTLED = 0.1  # the χ² of a step in the constants that is too small to take
_MOST_TRIALS = 8  # of values for the constants inside terms


class Estimate(NamedTuple):
    """The constants, their covariance, and the χ² of the constraint, against free coefficients for the terms."""

    values: Float[np.ndarray, " constants"]
    covariance: Float[np.ndarray, "constants constants"]
    chi_square: float

    @property
    def sds(self) -> Float[np.ndarray, " constants"]:
        """The standard error of each constant."""
        return np.sqrt(np.diag(self.covariance).clip(0))

    @property
    def is_precise(self) -> bool:
        """Whether every constant is known to the share `_PRECISE`, so that more work is hardly worth its time."""
        return bool(np.all(self.sds <= _PRECISE * abs(self.values)))


class _Coefficient(NamedTuple):
    """One term of a fitted drift: its name, its coefficient, and the gradient of that along the constants."""

    name: str
    value: float
    gradient: Float[np.ndarray, " constants"]


def _minimum_distance(constraint: Constraint, information: np.ndarray, target: np.ndarray) -> Estimate:
    """The minimum-distance estimate of the constants, with the covariance (Jᵀ H J)⁻¹ for the Jacobian J."""
    values, chi_square = constraint.nearest(information, target)
    jacobian = np.nan_to_num(constraint(values)[1])
    covariance = solve(jacobian.T @ information @ jacobian, np.eye(len(values)))
    return Estimate(values, covariance, chi_square)


def _drifts(terms: Terms, constraint: Constraint, estimate: Estimate) -> dict[str, Fit]:
    """Each field's drift at the estimate. A term with a constant inside is expanded by its slope along that."""
    numbers = dict(zip(constraint.names, estimate.values.tolist(), strict=True))
    parameters, jacobian = constraint(estimate.values)
    functions = tuple(dict.fromkeys(f for own in terms.values() for term in own for f in term.functions))

    def fit_of(coefficients: Sequence[_Coefficient]) -> Fit:
        """A `Fit` with every term selected, and the covariance of the constants carried over by the delta method."""
        names, mean, gradients = zip(*coefficients, strict=True)
        gradient = np.nan_to_num(np.reshape(gradients, (len(names), -1)))
        covariance = gradient @ estimate.covariance @ gradient.T
        pip = np.ones(len(names))
        return Fit(names, np.array(mean), covariance, pip, pip > 0, (), None, _functions=functions)

    drifts = {}
    first_row = 0
    for field, own in terms.items():
        coefficients, slope_terms = [], []
        for row, term in enumerate(own, start=first_row):
            coefficients.append(_Coefficient(term.name, parameters[row], jacobian[row]))
            for name in sorted(term.fields & set(numbers)):
                # A factor of one keeps the slope's name apart from any term that it happens to equal.
                slope = f"({slope_of(term, name).name})*exp(0*{name})"
                slope_terms.append(_Coefficient(slope, 0.0, parameters[row] * np.equal(constraint.names, name)))
        first_row += len(own)
        drifts[field] = fit_of(coefficients)
        if slope_terms:
            expansion = [entry._replace(name=with_numbers(entry.name, numbers)) for entry in coefficients + slope_terms]
            drifts[field] = dataclasses.replace(drifts[field], _expansion=fit_of(expansion))
    return drifts


def _from_moments(
    moments: Findings, terms: Terms, constraint: Constraint, inside: Sequence[Parameter] = ()
) -> tuple[Findings, Estimate]:
    """The findings with their drifts constrained to the equation, and the constants.

    The constants come from the moments' coefficients, which were fitted as if each were free, and from their estimates
    of the constants `inside` terms. The components of a velocity repeat one estimate, which counts once.
    """
    means, covariances = [], []
    for name, own in terms.items():
        equation = moments.equations[name]
        drift = equation.drift
        assert drift.covariance is not None
        fitted_terms = [drift._term(text) for text in drift.names]
        order = [fitted_terms.index(term) for term in own]
        repeats = max(len(equation.incompressible), 1)
        means.append(drift.mean[order])
        covariances.append(drift.covariance[np.ix_(order, order)] * repeats)
    covariance = block_diag(*covariances, *(constant.sd**2 for constant in inside))
    target = np.concatenate([*means, [constant.mean for constant in inside]])
    information = solve(covariance, np.eye(len(covariance)))
    estimate = _minimum_distance(constraint, information, target)
    drifts = _drifts(terms, constraint, estimate)
    equations = {name: dataclasses.replace(e, drift=drifts[name], lags=None) for name, e in moments.equations.items()}
    return moments._replace(equations=equations), estimate


def _trial_constants(problem: Problem, constraint: Constraint) -> list[np.ndarray]:
    """Values to try for the constants inside terms: across their bounds, or else 1 and the fields' own scales."""
    record = problem.likelihood.family.record
    size = float(np.hypot(record.level, record.spread).max())
    options = []
    for name in sorted(problem.drift.constants):
        if name in constraint.ranges:
            options.append([constraint.ranges[name].at(share) for share in (0.5, 0.2, 0.8)])
        else:
            options.append([size, 1.0, 1 / size])
    return [np.array(values) for values in itertools.islice(itertools.product(*options), _MOST_TRIALS)]


def _from_likelihood(
    data: Ensemble,
    problem: Problem,
    moments: Findings | None,
    terms: Terms,
    constraint: Constraint,
    assume: Assumptions,
) -> tuple[Outcome, Estimate]:
    """The constants by sequential quadratic programming.

    The terms' coefficients are first fitted as if each were free. Then the constants are fitted to the quadratic
    model of the likelihood, which is made anew at their values, until they stay.
    """
    likelihood = problem.likelihood
    # Masks over all parameters: the given terms' coefficients, and those with the constants inside terms.
    given = problem.padded(~problem.probes)
    is_inside = ~likelihood.nuisance & (np.arange(len(given)) >= len(problem.chances))
    physical = given | is_inside

    # Fit the coefficients as if each were free.
    guess = problem.vector(coefficients_of(moments)) if moments else problem.known
    starts = []
    for inside in _trial_constants(problem, constraint):
        starts += starts_of(likelihood, guess, problem.known, ~problem.probes, inside)
    fit = best_of(likelihood, [(start, given | problem.free) for start in starts], given)
    if not np.isfinite(fit.quadratic.value).all():
        raise ValueError(
            "The equation runs away on this data from every start. Check its signs and units, "
            "or bound its constants with parameters=."
        )
    problem, fit = problem.with_best_stencil(fit, given, assume)
    likelihood = problem.likelihood.reweighted(fit)
    fit = likelihood.maximize(fit.parameters, physical | problem.free)
    used = physical[: likelihood.family.physical]

    def constrained(fit: Optimum) -> tuple[Evidence, Estimate]:
        """The quadratic model near this fit, and the constants that suit it best."""
        evidence = evidence_near(likelihood, fit, physical)
        information = evidence.information[np.ix_(used, used)]
        unconstrained = solve(information, evidence.projection[used])
        return evidence, _minimum_distance(constraint, information, unconstrained)

    # Move to the constants' values and refit the nuisances there, until the step is negligible.
    evidence, estimate = constrained(fit)
    settled = False
    for _ in range(_MOST_STEPS):
        parameters = fit.parameters.copy()
        parameters[physical] = constraint(estimate.values)[0]
        step = (parameters - fit.parameters)[: len(used)]
        settled = bool(step @ evidence.information @ step < _SETTLED)
        if settled:
            break
        moved = likelihood.maximize(parameters, problem.free, physical)
        if not np.isfinite(moved.quadratic.value).all():
            break
        fit = moved._replace(free=fit.free)
        evidence, estimate = constrained(fit)

    # Unless the constants are precise already, take one more scoring step on other samples of a film.
    others = [] if estimate.is_precise else problem.others(data)
    fit = likelihood.pooled(fit, fit.free | ~likelihood.nuisance, others)
    if others:
        likelihood = likelihood.reweighted(fit)
        problem = problem.with_more(len(others))
    evidence, estimate = constrained(fit)
    drifts = _drifts(terms, constraint, estimate)
    outcome = Outcome(problem._replace(likelihood=likelihood), fit, evidence, drifts, settled and fit.converged)
    return outcome, estimate


def _fitted(
    call: Call, setting: Setting, terms: Terms, constraint: Constraint, inside: list[str]
) -> tuple[Findings, Estimate]:
    """The findings and the constants: by the moments if they are sound and precise, or else by the likelihood.

    A constant `inside` a term always needs the likelihood. Sound moments that are not precise are still kept if the
    likelihood does not improve on them.
    """
    data, assume, request = setting.recording, setting.assume, call.request
    moments = None if inside else call.by_moments(setting)[0]
    robust = None
    if moments:
        is_final = not refinement.is_allowed(data, assume, moments)
        if is_final or not refinement.is_wanted(data, moments):
            findings, robust = _from_moments(moments, terms, constraint)
            if is_final or robust.is_precise:
                return call.tested(setting, findings), robust

    bounds = {name: constraint.ranges.get(name, (-np.inf, np.inf)) for name in inside}
    sample = refinement.sample_of(data, whole=not request.local)
    problem = problem_of(sample, request.drifts, assume, resolvable_terms(data, linear=True), bounds)
    outcome, estimate = _from_likelihood(data, problem, moments, terms, constraint, assume)
    if robust and not _improves(estimate, robust):
        return call.tested(setting, findings), robust
    forms = refinement.forms_of(outcome, moments) if moments else {}
    findings = findings_of(outcome, data, request, assume, forms)
    return findings._replace(notes=[*setting.mended.notes, *findings.notes]), estimate


def _without_likelihood(
    call: Call, settings: Sequence[Setting], terms: Terms, constraint: Constraint
) -> tuple[Findings, list[Findings], Estimate]:
    """The law, the findings for each ensemble, and the constants, from coefficients that were fitted as if free.

    That is the way for a delay, a flow and several ensembles, which no one likelihood covers.
    """
    if len(settings) == 1:
        free, inside = call.by_moments(settings[0])
    else:
        free, inside = call.one_law(settings, by_run=False)
    law, estimate = _from_moments(free, terms, constraint, [inside[name] for name in sorted(call.ranges)])
    each = list(call.in_each(settings, law)) if law.parts else [call.tested(settings[0], law)]
    return law, each, estimate


def _improves(efficient: Estimate, robust: Estimate) -> bool:
    """Whether the likelihood's estimate is the tighter, and agrees with the moments', as in Hausman's test."""
    z_scores = abs(efficient.values - robust.values) / np.hypot(efficient.sds, robust.sds)
    efficient_error = np.max(efficient.sds / abs(robust.values))
    robust_error = np.max(robust.sds / abs(robust.values))
    return bool(efficient_error < robust_error and np.all(z_scores < SDS))


def fit(
    data: Ensemble | Sequence[Ensemble],
    drift: str | Mapping[str, str],
    *,
    parameters: Mapping[str, tuple[float, float]] | None = None,
    diffusion_library: Library | Iterable[str] | Mapping[str, Iterable[str]] | None = None,
    assume: Assumptions | None = None,
    progress: bool = False,
    functions: Mapping[str, Any] | None = None,
    incompressible: str | Sequence[str] | None = None,
) -> Discovery:
    """Fit the constants of an equation that you know. No term of the drift is selected.

    The noise and the instrument are found as in `discover`, and so are the warnings: one says if the data needs a term
    that the equation lacks.

    Args:
        data: The recordings, or a list of ensembles that share the equation.
        drift: f as text, such as "D*u_xx + r*u*(1 - u/K)", or a dict of such by field. Every name that is no field of
            the data is a constant, and may stand in several equations.
        parameters: Bounds for any of the constants, as `{"K": (0.1, 10)}`. One inside a term needs them if the
            equation has a delay, or if there are several ensembles.
        diffusion_library: The candidate terms of g². By default 1, each field and its square.
        assume: Decisions to make by hand instead of from the data.
        progress: Show a bar on stderr during long passes.
        functions: Your own functions that the equation calls, by name, as in `discover`.
        incompressible: The fields that are a velocity without divergence, as in `discover`.

    Returns:
        The equations, multiplied out, with the `mean` and `sd` of each constant in `parameters`.

    >>> import jax, jaxspde, numpy as np
    >>> grid, truth = jaxspde.Grid(32, length=10.0), jaxspde.SPDE("u_xx - 2*u", diffusion="0.5")
    >>> key = jax.random.key(0)
    >>> data = jaxspde.simulate(truth, grid, np.sin(grid.x), dt=0.01, steps=100, realizations=100, key=key)
    >>> found = jaxspde.fit(data, "D*u_xx - u/tau")
    >>> {name: round(constant.mean, 1) for name, constant in found.parameters.items()}
    {'D': 1.0, 'tau': 0.5}
    """
    ensembles = ensembles_of(data)
    data = ensembles[0]
    assume = checked_assumptions(assume)
    operators = operators_of(functions)
    terms, names = parse_drift(data, drift, operators)
    ranges = ranges_of(parameters or {}, data.fields)
    if unused := [name for name in ranges if name not in names]:
        raise ValueError(
            f"The equation holds no constant {unused[0]!r}. Its constants are {', '.join(names) or 'none'}."
        )
    inside = constants_inside(terms, names)
    coefficients = [formula for own in terms.values() for formula in own.values()]
    formulas = (*coefficients, *map(parse_term, inside))
    constraint = Constraint(formulas, names, ranges)

    velocity = velocity_names(incompressible, list(terms), data.grid.ndim)
    check_vector_terms(terms, velocity)

    library = {name: [term.name for term in own] for name, own in terms.items()}
    if diffusion_library is None:
        diffusion_library = {name: ["1"] if name in velocity else ["1", name, f"{name}^2"] for name in terms}
    request = build_request(
        list(terms), library, diffusion_library, SpikeSlab(1.0), False, force=library, inclusion=None, known=None
    )
    request = request.calling(operators)
    check_terms([term for side in request.diffusions.values() for term in side.terms], data.fields, data.grid.ndim)
    has_likelihood = not (len(ensembles) > 1 or velocity or pasts_of(request.terms))
    unbounded = [name for name in inside if name not in ranges]
    if unbounded and not has_likelihood:
        raise ValueError(
            f"The constant {unbounded[0]!r} stands inside a term, and is found by a scan. Give its range, as in "
            f"parameters={{{unbounded[0]!r}: (0.1, 10)}}."
        )
    for ensemble in ensembles:
        check_against(ensemble, request.terms, ranges)

    with precisely():
        constraint.require_distinct()
        scanned = {} if has_likelihood else {name: ranges[name] for name in inside}
        call = Call(lambda _: request, Selector(), assume, scanned, progress=progress, velocity=velocity)
        settings = list(map(call.setting, ensembles))
        if has_likelihood:
            law, estimate = _fitted(call, settings[0], terms, constraint, inside)
            each = [law]
        else:
            law, each, estimate = _without_likelihood(call, settings, terms, constraint)

    fitted = map(Parameter, estimate.values.tolist(), estimate.sds.tolist())
    constants = dict(zip(names, fitted, strict=True))
    freedom = len(formulas) - len(names)
    doubts = list(diagnostics.of_constants(constants, ranges, estimate.chi_square, freedom))
    results = [
        result_of(ensemble, findings._replace(concerns=[*findings.concerns, *doubts]), GIVEN, "pooled", constants)
        for ensemble, findings in zip(ensembles, each, strict=True)
    ]
    return joint_result(law, results)
