"""One law from several parts of the data: ensembles with their own grids and instruments, or runs that may differ.

Each part is fitted by itself, with its own specification. The terms are selected once, from the sum of the parts'
regressions. Each part is then fitted again with just those terms, and the coefficients are pooled by their precision.
Both steps allow that a coefficient differs between the parts, so that no other term stands in for that.
"""

import dataclasses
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
from ..results import RUN, Concern, Equation, Findings, Fit, Profile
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


def typical(parts: Sequence[Findings]) -> Findings:
    """The part that speaks for one ensemble's instrument and kind of noise: that with the median continuum factor."""
    noisy = [part for part in parts if any(e.diffusion.selected.any() for e in part.equations.values())] or parts
    factors = [sum(equation.continuum_factor for equation in part.equations.values()) for part in noisy]
    return noisy[np.argsort(factors, kind="stable")[(len(noisy) - 1) // 2]]


def _agreed(settings: Sequence[Setting], parts: Sequence[Findings]) -> list[Setting]:
    """The settings of one ensemble's runs, with the time rule and the stencil that most of them chose.

    One run can seldom tell those, and different choices would pass for different coefficients.
    """
    equations = [equation for part in parts for equation in part.equations.values()]
    if len(parts) == 1 or any(equation.estimator != "moments" for equation in equations):
        return list(settings)
    rule = max(RULES, key=lambda name: sum(equation.time_rules.get(name, 0) for equation in equations))
    spectral = 2 * sum(bool(part.assumptions.spectral) for part in parts) > len(parts)
    return [own._replace(assume=dataclasses.replace(own.assume, time_rule=rule, spectral=spectral)) for own in settings]


def _comparable_fits(ensembles: Sequence[Sequence[Findings]]) -> list[list[Fit]]:
    """For each side, every part's fit. g² is rescaled to the first ensemble's grid, so that it is one intensity."""
    parts, first = [part for own in ensembles for part in own], typical(ensembles[0]).equations
    drifts = [[part.equations[name].drift for part in parts] for name in first]
    diffusions = [
        [
            e.diffusion._scaled(e.continuum_factor / first[name].continuum_factor)
            for e in (p.equations[name] for p in parts)
        ]
        for name in first
    ]
    return drifts + diffusions


def _may_vary(side: Side) -> np.ndarray:
    return np.array([term not in side.rigid for term in side.terms[: side.free]], bool)


def _as_regression(fit: Fit, side: Side) -> Regression:
    """The regression that has a fit's estimate as its solution. It says nothing of the terms that were left out."""
    assert fit.covariance is not None
    mean = fit.mean[: side.free]
    gram = least_squares(fit.covariance[: side.free, : side.free], np.eye(side.free))
    rows, scale = np.maximum(np.count_nonzero(mean), 1.0), np.where(mean, abs(mean), 1.0)
    return Regression(gram, gram @ mean, mean @ gram @ mean, rows, np.float64(1), scale)


def _evidence(fit: Fit, side: Side) -> Regression:
    """What one part says of all the free terms.

    Its regression holds under one time rule and stencil, and its estimate allows for the others too. So the estimate
    speaks for the selected terms, and the regression for what each other term adds to those.
    """
    estimate = _as_regression(fit, side)
    if (whole := fit._regression) is None:
        return estimate
    kept = fit.selected[: side.free]
    gram, projection = np.asarray(whole.gram), np.asarray(whole.projection)
    # Each term as a combination of the selected ones, and what is left of the terms and the target beside those.
    mimics, solution = np.zeros_like(gram), np.zeros_like(projection)
    mimics[kept] = least_squares(gram[np.ix_(kept, kept)], gram[kept])
    solution[kept] = least_squares(gram[np.ix_(kept, kept)], projection[kept])
    left = np.outer(~kept, ~kept) * (gram - gram @ mimics)
    return Regression(
        mimics.T @ estimate.gram @ mimics + (left + left.T) / 2,
        mimics.T @ estimate.projection + ~kept * (projection - gram @ solution),
        estimate.target_energy + whole.target_energy - projection @ solution,
        whole.rows,
        np.float64(1),
        whole.scale,
    )


def _selection(fits: Sequence[Fit], side: Side, selector: Selector) -> Selection:
    """The terms of one side, selected from the parts' regressions together. A part without noise has none for g²."""
    regressions = [_evidence(fit, side) for fit in fits if fit._regression or fit.selected.any()]
    if not regressions:
        none = np.zeros(side.free)
        return Selection(Choice(none > 0, none, np.empty((0, side.free), bool), none[:0], True), None, none + 1)
    grams, projections, energies, rows, scales = (
        np.array([getattr(regression, name) for regression in regressions])
        for name in ("gram", "projection", "target_energy", "rows", "scale")
    )
    # A part's scale is the coefficient at which a term would explain all of its target, and so is the pooled one.
    seen = np.einsum("rkk->rk", grams).clip(0)
    scale = np.sqrt(np.divide((seen * scales**2).sum(0), seen.sum(0), out=np.ones(side.free), where=seen.any(0)))

    side, parts = side.favouring_simple_terms(()), Parts(grams, projections)
    scatter = parts.scatter(scale, side.chances, _may_vary(side))
    pooled = parts.pooled(scatter)
    explained = pooled.projection @ least_squares(pooled.information, pooled.projection)
    energy = np.maximum(energies.sum() - 2 * pooled.gain, explained)
    regression = Regression(pooled.information, pooled.projection, energy, rows.sum(), np.float64(1), scale)
    choice, _ = selector.among([regression], np.zeros(1), side.with_chances(np.where(scatter, 1, side.chances)))
    return Selection(choice, regression, scale)


def _insisting(side: Side, selection: Selection) -> Side:
    """The side with just the selected terms, under a prior so wide that pooling many parts does not add it up."""
    prior = SpikeSlab(WIDE_SLAB * float(side.prior.slab_variance), selection.choice.selected * 1.0)
    return dataclasses.replace(side, prior=prior, stated=frozenset(side.terms))


def _estimates(fits: Sequence[Fit], side: Side) -> Parts:
    """What each part's estimate says of the free terms."""
    regressions = [_as_regression(fit, side) for fit in fits]
    return Parts(np.array([own.gram for own in regressions]), np.array([own.projection for own in regressions]))


def _pooled_fit(
    fits: Sequence[Fit], side: Side, selection: Selection, by_run: bool
) -> tuple[Fit, Float[np.ndarray, " free"]]:
    """One side with its coefficients pooled over the parts, and the sd by which each differs between them.

    If `by_run`, a term that differs has a profile and its coefficient is the runs' average. Otherwise it is the mean
    of the parts' population, with the wide interval of that.
    """
    parts, selected = _estimates(fits, side), selection.choice.selected
    scatter = parts.scatter(selection.scale, selected * 1.0, _may_vary(side))
    slab = WIDE_SLAB * selection.scale * selected
    if not (by_run and scatter.any()):
        return summarize(
            side, selection.choice, parts.pooled(scatter).posterior(slab)[0], selection.regression
        ), scatter
    # The runs' errors are partly one and the same, so drawing their values together would only flatten the profile.
    free = _UNSHRUNK * scatter
    means, sds, average = parts.each(free, parts.pooled(free).posterior(slab)[0])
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
        selections = [_selection(*pair, selector) for pair in zip(_comparable_fits(alone), request.sides, strict=True)]
        together = fitted(
            list(map(_agreed, ensembles, alone)), request.with_sides(map(_insisting, request.sides, selections))
        )

    sides = zip(_comparable_fits(together), request.sides, selections, strict=True)
    fits, scatters = zip(*(_pooled_fit(*own, by_run) for own in sides), strict=True)
    concerns = list(_collinear(request, fits, [part for own in alone for part in own]))
    if not by_run:
        titles = [f"{what} of {name}" for what in ("drift", "g²") for name in request.drifts]
        for title, fit, scatter in zip(titles, fits, scatters, strict=True):
            concerns += diagnostics.of_ensembles(title, fit, scatter)
    is_uniform = by_run and not any(fit.profiles for fit in fits)
    notes = ["No coefficient was seen to vary between the runs."] if is_uniform else []
    first = typical(together[0])
    equations = {name: dataclasses.replace(e, lags=None) for name, e in first.equations.items()}
    return Findings(equations, concerns, notes, first.assumptions, parts=together).with_fits(fits)


def _of_runs(fit: Fit, runs: slice) -> Fit:
    """The fit with its profiles cut to these runs, and their averages as its coefficients."""
    profiles, coefficients = {}, fit.mean.copy()
    for term, (varies, mean, sd, (numbers,)) in fit.profiles.items():
        profiles[term] = Profile(varies, mean[runs], sd[runs], (numbers[runs],))
        coefficients[fit.names.index(term)] = mean[runs].mean()
    return dataclasses.replace(fit, mean=coefficients, profiles=profiles)


def of_ensemble(law: Findings, index: int, run: int | None = None) -> Findings:
    """The shared law with one ensemble's own instrument, kind of noise, assumptions and warnings.

    Its profiles cover that ensemble's runs, or only the one `run`.
    """
    parts = law.parts[index]
    own, first = typical(parts), sum(map(len, law.parts[:index]))
    runs = slice(first, first + len(parts)) if run is None else slice(first + run, first + run + 1)

    def equation(name: str) -> Equation:
        shared, mine = law.equations[name], own.equations[name]
        diffusion = _of_runs(shared.diffusion, runs)._scaled(shared.continuum_factor / mine.continuum_factor)
        return dataclasses.replace(mine, drift=_of_runs(shared.drift, runs), diffusion=diffusion, lags=None)

    counts = Counter(code for part in parts for code in {concern.code for concern in part.concerns})
    common = {code for code, count in counts.items() if count >= _COMMON * len(parts)} - {"collinear_terms"}
    speakers = {code: next(p for p in (own, *parts) if any(c.code == code for c in p.concerns)) for code in common}
    concerns = [c for part in parts for c in part.concerns if speakers.get(c.code) is part]
    return own._replace(equations={name: equation(name) for name in law.equations}, concerns=concerns)
