"""One law from several parts of the data: ensembles with their own grids and instruments, or runs that may differ.

Each part is fitted by itself, with its own specification. The terms are selected once, from the sum of the parts'
regressions. Each part is then fitted again with just those terms, and the coefficients are pooled by their precision.
Both steps allow that a coefficient differs between the parts, so that no other term stands in for that.
"""

import dataclasses
import statistics
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .. import diagnostics
from ..moments import RULES, least_squares
from ..moments.constants import WIDE_SLAB
from ..regression import Regression, SpikeSlab
from ..results import RUN, Concern, Findings, Fit, Profile
from .random_effects import Parts
from .request import Request, Side
from .selection import Choice, Selector, summarize
from .setting import Setting

_UNSHRUNK = 30.0  # times the scatter between runs: a prior so wide that each run speaks for itself
_COMMON = 0.25  # the share of an ensemble's runs that must raise a warning, since one of many may by chance

Estimator = Callable[[Setting, Request], Findings]


class Selection(NamedTuple):
    """One side's terms, the pooled regression that they were chosen from, and each term's usual scale."""

    choice: Choice
    regression: Regression | None
    scale: Float[np.ndarray, " free"]


def _parts_of(settings: Sequence[Setting], by_run: bool) -> list[list[Setting]]:
    """For each ensemble, the settings of its parts: itself, or each of its runs."""
    if not by_run:
        return [[setting] for setting in settings]
    return [[setting.of_run(run) for run in range(setting.recording.realizations)] for setting in settings]


def _typical(parts: Sequence[Findings]) -> Findings:
    """The part that speaks for one ensemble's instrument and kind of noise: that with the median continuum factor."""
    noisy = [part for part in parts if any(e.diffusion.selected.any() for e in part.equations.values())] or parts
    factors = [sum(equation.continuum_factor for equation in part.equations.values()) for part in noisy]
    order = np.argsort(factors, kind="stable")
    return noisy[order[(len(noisy) - 1) // 2]]


def _with_majority_choices(settings: Sequence[Setting], parts: Sequence[Findings]) -> list[Setting]:
    """The settings of one ensemble's runs, with the time rule and the stencil that most chose, and the median lag.

    One run can seldom tell those, and different choices would pass for different coefficients.
    """
    equations = [equation for part in parts for equation in part.equations.values()]
    if len(parts) == 1 or any(equation.estimator != "moments" for equation in equations):
        return list(settings)
    rule = max(RULES, key=lambda name: sum(equation.time_rules.get(name, 0) for equation in equations))
    spectral = 2 * sum(bool(part.assumptions.spectral) for part in parts) > len(parts)
    lag = statistics.median_high(part.assumptions.lag or 0 for part in parts)
    assume = dataclasses.replace(settings[0].assume, time_rule=rule, spectral=spectral, lag=lag)
    return [own._replace(assume=assume) for own in settings]


def _comparable_fits(ensembles: Sequence[Sequence[Findings]]) -> list[list[Fit]]:
    """For each side, every part's fit. g² is rescaled to the first ensemble's grid, so that it is one intensity."""
    parts = [part for ensemble in ensembles for part in ensemble]
    reference = _typical(ensembles[0]).equations

    def rescaled_diffusion(part: Findings, name: str) -> Fit:
        equation = part.equations[name]
        return equation.diffusion._scaled(equation.continuum_factor / reference[name].continuum_factor)

    drifts = [[part.equations[name].drift for part in parts] for name in reference]
    diffusions = [[rescaled_diffusion(part, name) for part in parts] for name in reference]
    return drifts + diffusions


def _may_vary(side: Side) -> np.ndarray:
    """Which free terms may have a coefficient that differs between the parts."""
    return np.array([term not in side.rigid for term in side.terms[: side.free]], bool)


def _as_regression(fit: Fit, side: Side) -> Regression:
    """The regression that has a fit's estimate as its solution. It says nothing of the terms that were left out."""
    assert fit.covariance is not None
    mean = fit.mean[: side.free]
    gram = least_squares(fit.covariance[: side.free, : side.free], np.eye(side.free))
    rows = np.maximum(np.count_nonzero(mean), 1.0)
    scale = np.where(mean, abs(mean), 1.0)
    return Regression(gram, gram @ mean, mean @ gram @ mean, rows, np.float64(1), scale)


def _evidence(fit: Fit, side: Side) -> Regression:
    """What one part says of all the free terms.

    Its regression holds under one time rule and stencil, and its estimate allows for the others too. So the estimate
    speaks for the selected terms, and the regression for what each other term adds to those.
    """
    estimate = _as_regression(fit, side)
    whole = fit._regression
    if whole is None:
        return estimate
    kept = fit.selected[: side.free]
    gram, projection = np.asarray(whole.gram), np.asarray(whole.projection)
    # Each term as a combination of the selected ones, and what is left of the terms and the target beside those.
    kept_gram = gram[np.ix_(kept, kept)]
    loadings = np.zeros_like(gram)
    loadings[kept] = least_squares(kept_gram, gram[kept])
    solution = np.zeros_like(projection)
    solution[kept] = least_squares(kept_gram, projection[kept])
    partial_gram = np.outer(~kept, ~kept) * (gram - gram @ loadings)
    partial_projection = ~kept * (projection - gram @ solution)
    return Regression(
        loadings.T @ estimate.gram @ loadings + (partial_gram + partial_gram.T) / 2,
        loadings.T @ estimate.projection + partial_projection,
        estimate.target_energy + whole.target_energy - projection @ solution,
        whole.rows,
        np.float64(1),
        whole.scale,
    )


def _selection(fits: Sequence[Fit], side: Side, selector: Selector) -> Selection:
    """The terms of one side, selected from the parts' regressions together. A part without noise has none for g²."""
    regressions = [_evidence(fit, side) for fit in fits if fit._regression or fit.selected.any()]
    if not regressions:
        no_supports = np.empty((0, side.free), bool)
        nothing = Choice(np.zeros(side.free, bool), np.zeros(side.free), no_supports, np.empty(0), True)
        return Selection(nothing, None, np.ones(side.free))
    grams = np.array([regression.gram for regression in regressions])
    projections = np.array([regression.projection for regression in regressions])
    energies = np.array([regression.target_energy for regression in regressions])
    rows = np.array([regression.rows for regression in regressions])
    scales = np.array([regression.scale for regression in regressions])
    # A part's scale is the coefficient at which a term would explain all of its target, and so is the pooled one.
    diagonals = np.einsum("rkk->rk", grams).clip(0)
    weighted_squares = (diagonals * scales**2).sum(0)
    scale = np.sqrt(np.divide(weighted_squares, diagonals.sum(0), out=np.ones(side.free), where=diagonals.any(0)))

    side = side.favouring_simple_terms(())
    parts = Parts(grams, projections)
    scatter = parts.scatter(scale, side.chances, _may_vary(side))
    pooled = parts.pooled(scatter)
    explained = pooled.projection @ least_squares(pooled.information, pooled.projection)
    energy = np.maximum(energies.sum() - 2 * pooled.gain, explained)
    regression = Regression(pooled.information, pooled.projection, energy, rows.sum(), np.float64(1), scale)
    chances = np.where(scatter, 1, side.chances)  # a term that varies is in for sure
    choice, _ = selector.among([regression], np.zeros(1), side.with_chances(chances))
    return Selection(choice, regression, scale)


def _restricted(side: Side, selection: Selection) -> Side:
    """The side with just the selected terms, under a prior so wide that pooling many parts does not add it up."""
    prior = SpikeSlab(WIDE_SLAB * float(side.prior.slab_variance), selection.choice.selected.astype(float))
    return dataclasses.replace(side, prior=prior, stated=frozenset(side.terms))


def _estimates(fits: Sequence[Fit], side: Side) -> Parts:
    """What each part's estimate says of the free terms."""
    regressions = [_as_regression(fit, side) for fit in fits]
    return Parts(np.array([own.gram for own in regressions]), np.array([own.projection for own in regressions]))


def _without_systematic_error(fit: Fit) -> Fit:
    """The fit with the covariance that sampling alone gives it."""
    if fit._sampling_covariance is None:
        return fit
    return dataclasses.replace(fit, covariance=fit._sampling_covariance)


def _pooled_fit(
    fits: Sequence[Fit], side: Side, selection: Selection, by_run: bool
) -> tuple[Fit, Float[np.ndarray, " free"]]:
    """One side with its coefficients pooled over the parts, and the sd by which each differs between them.

    If `by_run`, a term that differs has a profile and its coefficient is the runs' average. Otherwise it is the mean
    of the parts' population, with the wide interval of that.
    """
    parts = _estimates(fits, side)
    selected = selection.choice.selected
    scatter = parts.scatter(selection.scale, selected.astype(float), _may_vary(side))
    slab = WIDE_SLAB * selection.scale * selected
    if not (by_run and scatter.any()):
        shared, _ = parts.pooled(scatter).posterior(slab)
        return summarize(side, selection.choice, shared, selection.regression), scatter
    # The runs' errors are partly one and the same, so drawing their values together would only flatten the profile.
    wide_scatter = _UNSHRUNK * scatter
    shared, _ = parts.pooled(wide_scatter).posterior(slab)
    _, sds, average = parts.each(wide_scatter, shared)
    # All runs share the error of their time rule, so a run's departure in a shared term is no sign of that error.
    sampled = _estimates([_without_systematic_error(fit) for fit in fits], side)
    means, _, _ = sampled.each(wide_scatter, sampled.pooled(wide_scatter).posterior(slab)[0])
    average = average._replace(mean=means.mean(0))
    runs = (np.arange(len(fits), dtype=float),)
    profiles = {side.names[k]: Profile((RUN,), means[:, k], sds[:, k], runs) for k in np.flatnonzero(scatter)}
    fit = summarize(side, selection.choice, average, selection.regression)
    return dataclasses.replace(fit, profiles=profiles), scatter


def _collinear(request: Request, fits: Sequence[Fit], parts: Sequence[Findings]) -> Iterator[Concern]:
    """The warning of terms that are alike in every part, and in the same way, so that pooling does not help."""
    if all(any(concern.code == "collinear_terms" for concern in part.concerns) for part in parts):
        for side, fit in zip(request.drifts.values(), fits, strict=False):
            yield from diagnostics.of_collinear_fit(fit, side.chances)


def one_law(
    estimate: Estimator, settings: Sequence[Setting], request: Request, by_run: bool, progress: bool = False
) -> Findings:
    """The findings that the ensembles share, on the first one's grid, with each part's own findings as `parts`."""
    ensembles = _parts_of(settings, by_run)
    bar = tqdm(total=2 * sum(map(len, ensembles)), desc="Fitting", leave=False, disable=not progress, delay=1)

    def fitted(ensembles: Sequence[Sequence[Setting]], request: Request) -> tuple[tuple[Findings, ...], ...]:
        def one(setting: Setting) -> Findings:
            found = estimate(setting, request)
            bar.update()
            return found

        return tuple(tuple(map(one, own)) for own in ensembles)

    with bar:
        alone = fitted(ensembles, request)
        selector = settings[0].selector
        selections = [
            _selection(fits, side, selector) for fits, side in zip(_comparable_fits(alone), request.sides, strict=True)
        ]
        agreed = list(map(_with_majority_choices, ensembles, alone))
        together = fitted(agreed, request.with_sides(map(_restricted, request.sides, selections)))

    pooled = [
        _pooled_fit(fits, side, selection, by_run)
        for fits, side, selection in zip(_comparable_fits(together), request.sides, selections, strict=True)
    ]
    fits, scatters = zip(*pooled, strict=True)
    concerns = list(_collinear(request, fits, [part for own in alone for part in own]))
    if not by_run:
        titles = [f"{what} of {name}" for what in ("drift", "g²") for name in request.drifts]
        for title, fit, scatter in zip(titles, fits, scatters, strict=True):
            concerns += diagnostics.of_ensembles(title, fit, scatter)
    is_uniform = by_run and not any(fit.profiles for fit in fits)
    notes = ["No coefficient was seen to vary between the runs."] if is_uniform else []
    first = _typical(together[0])
    equations = {name: dataclasses.replace(e, lags=None) for name, e in first.equations.items()}
    return Findings(equations, concerns, notes, first.assumptions, parts=together).with_fits(fits)


def _of_runs(fit: Fit, runs: slice) -> Fit:
    """The fit with its profiles cut to these runs, and their averages as its coefficients."""
    profiles = {}
    coefficients = fit.mean.copy()
    for term, (varies, mean, sd, (numbers,)) in fit.profiles.items():
        profiles[term] = Profile(varies, mean[runs], sd[runs], (numbers[runs],))
        coefficients[fit.names.index(term)] = mean[runs].mean()
    return dataclasses.replace(fit, mean=coefficients, profiles=profiles)


def _common_concerns(parts: Sequence[Findings], typical: Findings) -> list[Concern]:
    """The warnings that enough of an ensemble's parts raise, less that of collinearity, which `_collinear` gives.

    Each is in the words of the `typical` part if that raises it, and otherwise of the first part that does.
    """

    def codes_of(part: Findings) -> set[str]:
        return {concern.code for concern in part.concerns}

    counts = Counter(code for part in parts for code in codes_of(part))
    sources = {}
    for code, count in counts.items():
        if count >= _COMMON * len(parts) and code != "collinear_terms":
            sources[code] = next(part for part in (typical, *parts) if code in codes_of(part))
    return [concern for part in parts for concern in part.concerns if sources.get(concern.code) is part]


def of_ensemble(law: Findings, index: int, run: int | None = None) -> Findings:
    """The shared law with one ensemble's own instrument, kind of noise, assumptions and warnings.

    Its profiles cover that ensemble's runs, or only the one `run`.
    """
    parts = law.parts[index]
    typical = _typical(parts)
    first = sum(map(len, law.parts[:index]))
    runs = slice(first, first + len(parts)) if run is None else slice(first + run, first + run + 1)

    equations = {}
    for name, shared in law.equations.items():
        own = typical.equations[name]
        diffusion = _of_runs(shared.diffusion, runs)._scaled(shared.continuum_factor / own.continuum_factor)
        equations[name] = dataclasses.replace(own, drift=_of_runs(shared.drift, runs), diffusion=diffusion, lags=None)
    return typical._replace(equations=equations, concerns=_common_concerns(parts, typical))
