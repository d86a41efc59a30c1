"""Looking for a term that the library lacks, by repeating the pilot's discovery with probe terms added."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..moments import Assumptions, Instruments, Pilot, PooledMoments, Sums, Treatment, decide
from ..regression import Regression, conditional
from ..results import Concern
from ..terms import Term
from .collinearity import dependent_terms
from .drift import Allowance, first_look, fit_drift
from .field_fit import FieldFit
from .request import Side
from .selection import Choice, Selector

_SURE = 0.99


def _widened(side: Side, candidates: Sequence[Term], treatment: Treatment) -> Side:
    """With the candidates that the side's own terms cannot reproduce."""
    pilot = treatment.pilot
    terms = [*side.terms, *(term for term in candidates if term not in side.terms)]
    columns = pilot.basis.columns(terms)
    gram = pilot.products(Instruments(treatment.instruments.lag), "self").terms
    dependent = dependent_terms(gram[np.ix_(columns, columns)])
    return side.widened([term for k, term in enumerate(terms) if k >= len(side.terms) and k not in dependent])


def _missing(side: Side, wide: Side, choice: Choice, regression: Regression) -> list[str]:
    """The selected probes, most needed first, if some probe is almost surely needed."""
    if choice.probabilities[choice.supports[:, side.free :].any(1)].sum() < _SURE:
        return []

    def weight_without(k: int) -> float:
        return conditional(regression, wide.prior, choice.selected & (np.arange(wide.free) != k))[2]

    chosen = [k for k in range(side.free, wide.free) if choice.selected[k]]
    return [wide.names[k] for k in sorted(chosen, key=weight_without)]


class Gap(NamedTuple):
    """Terms that one side of a field's equation lacks, most needed first."""

    field: str
    side: str
    terms: list[str]

    @property
    def concern(self) -> Concern:
        others = f" (then {', '.join(self.terms[1:])})" if self.terms[1:] else ""
        return Concern(
            "library_incomplete",
            f"The {self.side} of {self.field} needs a term that the library lacks; the best candidate is "
            f"{self.terms[0]}{others}. The selected terms may be standing in for it. Add it, or a term like it, to "
            f"{'the library' if self.side == 'drift' else 'diffusion_library'} and run again.",
        )


def missing_terms(
    fits: dict[str, FieldFit], treatment: Treatment, pilots: Callable[[bool], Pilot], assume: Assumptions
) -> Iterator[Gap]:
    """A gap for each drift or g² that a probe improves beyond doubt."""
    basis = treatment.pilot.basis
    wides = {name: _widened(fit.setting.drift, basis.terms, treatment) for name, fit in fits.items()}
    own = treatment
    if treatment.instruments.blur or not treatment.consistent:
        # A blur can hide a missing term, so the probes get a scale test of their own.
        own = decide(
            pilots, basis.columns(list(dict.fromkeys(t for side in wides.values() for t in side.terms))), assume
        )
    for name, fit in fits.items():
        moments, wide = own.moments(name), wides[name]
        noise, allowance = (
            (fit.lead.sums, fit.setting.allowance) if own is treatment else first_look(moments, wide, assume)
        )
        if missing := _missing_from_drift(fit, wide, moments, noise, allowance):
            yield Gap(name, "drift", missing)
        elif fit.setting.noisy and (missing := _missing_from_diffusion(fit, treatment)):
            yield Gap(name, "g²", missing)


def with_all_the_data(gaps: list[Gap], fits: dict[str, FieldFit], treatment: Treatment) -> list[Gap]:
    """Adds the gaps in a drift that the pilot was too small to show, among the probes that the passes summed."""
    found = {gap.field: gap for gap in gaps}
    for name, fit in fits.items():
        if name not in found and not treatment.instruments.blur:
            wide = _widened(fit.setting.drift, fit.moments.terms, treatment)
            if missing := _missing_from_drift(fit, wide, fit.moments, fit.noise, fit.setting.allowance):
                found[name] = Gap(name, "drift", missing)
    return list(found.values())


def _missing_from_drift(
    fit: FieldFit, wide: Side, moments: PooledMoments, noise: Sums, allowance: Allowance
) -> list[str]:
    drift = fit_drift(moments, wide, Selector(), fit.drift.rules, noise, allowance, fit.setting.favour)
    regression = drift.regressions[drift.lead]
    missing = _missing(fit.setting.drift, wide, drift.choice, regression)
    if not (missing and moments.instruments.lag):
        return missing
    # A probe made mostly of sensor noise shares that noise with the residual, and can soak up one unit of χ² in each
    # moment equation without meaning anything.
    library = np.append(fit.drift.choice.selected, np.zeros(wide.free - fit.setting.drift.free, bool))
    with_probes, without = (conditional(regression, wide.prior, s)[2] for s in (drift.choice.selected, library))
    return missing if with_probes - without > wide.free / 2 else []


def _missing_from_diffusion(fit: FieldFit, treatment: Treatment) -> list[str]:
    side = fit.setting.diffusion
    wide = _widened(side, [term for term in treatment.pilot.basis.terms if term.pointwise], treatment)
    problem = dataclasses.replace(fit.problem, side=wide)
    balance = problem.balance(fit.hypothesis(fit.drift.lead), fit.lead, fit.lead.sums)
    regression = problem.regression(balance, float(fit.lead.sums.rows))
    return _missing(side, wide, Selector().among([regression], [1.0], wide), regression)
