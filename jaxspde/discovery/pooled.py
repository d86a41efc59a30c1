"""Discovery from pooled moments: treat the data, fit each field, and check the fit."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from ..data import Ensemble
from ..moments import Assumptions, Basis, Instruments, Pilot, Treatment, decide, steps_between, sweep
from ..results import Concern, Equation, Findings
from ..simulation import NodeNoise, WhiteNoise
from ..terms import Term, halo_of, parse_term
from . import diagnostics
from .candidates import probes_for
from .collinearity import collinear_concerns
from .diffusion import with_drift_uncertainty
from .field_fit import FieldFit, fit_on_pilot, refine
from .noise import NOTABLE_CORRELATION, classify, continuum_factor, spatial_correlation
from .probing import Gap, missing_terms, with_all_the_data
from .request import Request
from .screening import check_pilot_rows, check_values
from .selection import Selector, blend, summarize


class _Attempt(NamedTuple):
    """A treatment of the data, and what the pilot gives under it."""

    treatment: Treatment
    fits: dict[str, FieldFit]
    gaps: list[Gap]

    @property
    def terms(self) -> list[Term]:
        """All that the drifts need, in the library or not."""
        chosen = [
            fit.setting.drift.terms[k] for fit in self.fits.values() for k in np.flatnonzero(fit.drift.choice.selected)
        ]
        return chosen + [parse_term(name) for gap in self.gaps if gap.side == "drift" for name in gap.terms]

    @property
    def correlated(self) -> bool:
        """Whether neighbouring residuals are."""
        sums = [fit.noise.neighbours for fit in self.fits.values() if fit.diffusion.choice.selected.any()]
        return any(abs(products) > NOTABLE_CORRELATION * squares for _, products, squares in sums)

    @property
    def may_be_correcting_the_stencil(self) -> bool:
        """A high derivative, or the wrong time rule, can make up the difference between our stencil and a spectral
        solver's derivative. The wrong rule leaves the residuals correlated."""
        pilot = self.treatment.pilot
        high = max(halo_of(self.terms, pilot.data.grid.ndim)) > 1
        return not pilot.spectral and (high or self.correlated) and pilot.allows_spectral


def discover_pooled(
    data: Ensemble, request: Request, selector: Selector, assume: Assumptions, mesh: Mesh | None, progress: bool
) -> Findings:
    terms = request.terms
    basis = Basis((*terms, *probes_for(data, terms)), len(terms), tuple(request.drifts))
    pilots = functools.cache(functools.partial(Pilot, data, basis))
    check_values(pilots(bool(assume.spectral)))
    check_pilot_rows(pilots(bool(assume.spectral)))

    def attempt(assume: Assumptions) -> _Attempt:
        drift_terms = dict.fromkeys(term for side in request.drifts.values() for term in side.terms)
        treatment = decide(pilots, basis.columns(list(drift_terms)), assume)
        fits = {name: fit_on_pilot(treatment.moments(name), request, selector, assume) for name in request.drifts}
        return _Attempt(treatment, fits, list(missing_terms(fits, treatment, pilots, assume)))

    best = attempt(assume)
    if assume.spectral is None and best.may_be_correcting_the_stencil:
        other = attempt(dataclasses.replace(assume, spectral=True))
        if other.treatment.consistent and other.treatment.instruments.blur <= best.treatment.instruments.blur:
            best = min(best, other, key=lambda attempted: (len(attempted.terms), attempted.correlated))
    treatment, fits, gaps = best
    pilot, instruments, consistent = treatment
    if not pilot.complete:
        fits = refine(fits, functools.partial(sweep, treatment, mesh=mesh, progress=progress))
        gaps = with_all_the_data(gaps, fits, treatment)

    concerns = [gap.concern for gap in gaps]
    if not consistent and not concerns:
        concerns.append(diagnostics.inconsistent_scales())
    equations = {}
    for name, fit in fits.items():
        equations[name], found = _conclude(fit, treatment)
        concerns += found
    decided = dataclasses.replace(
        assume, spectral=pilot.spectral, blur=instruments.blur, sensor_noise=bool(instruments.lag)
    )
    return Findings(equations, concerns, list(_notes(fits, treatment)), decided)


def _conclude(fit: FieldFit, treatment: Treatment) -> tuple[Equation, list[Concern]]:
    """A field's equation, mixed over the time rules, and the concerns about it."""
    pilot, instruments, _ = treatment
    name, setting, drift, grid = fit.moments.field, fit.setting, fit.drift, pilot.data.grid
    residuals, lagged = fit.lead.residuals(), bool(instruments.lag)
    concerns: list[Concern] = []

    noise = NodeNoise() if isinstance(setting.assume.noise, WhiteNoise) else setting.assume.noise
    if noise is None and fit.diffusion.choice.selected.any():
        correlation, error = spatial_correlation(residuals, grid, lagged)
        noise = classify(correlation, error)
        if pilot.layout.tile != grid.shape:
            concerns += diagnostics.of_correlation(name, correlation, error)
    noise = noise or NodeNoise()

    variances = with_drift_uncertainty(fit.problem, setting.selector, drift, setting.drift, fit.diffusion, fit.noise)
    response = pilot.response(instruments, drift.hypotheses[drift.lead])
    fastest_rate = np.sqrt(response.mean_square(response.drift)) / pilot.data.dt
    equation = Equation(
        drift=summarize(
            setting.drift, drift.choice, blend(drift.estimates, drift.weights), drift.regressions[drift.lead]
        ),
        diffusion=summarize(
            setting.diffusion, fit.diffusion.choice, blend(variances, drift.weights), fit.diffusion.regression
        ),
        continuum_factor=continuum_factor(noise, grid),
        noise=noise,
        measurement_sd=fit.problem.background.measurement_sd,
        time_rules={rule.name: float(weight) for rule, weight in zip(drift.rules, drift.weights, strict=True)},
        discrepancy=setting.allowance.discrepancy,
        _residuals=diagnostics.profile(residuals, fit.problem.background.measurement_sd, float(fastest_rate)),
    )

    gram = pilot.products(Instruments(instruments.lag), "self").terms
    for side in (setting.drift, setting.diffusion):
        columns = pilot.basis.columns(side.terms[: side.free])
        concerns += collinear_concerns(side, gram[np.ix_(columns, columns)])
    if fit.problem.background.unresolved:
        concerns.append(diagnostics.coarse_frames(name, "its finest scales are drawn afresh in every frame"))
    concerns += diagnostics.of_residuals(name, equation, residuals, lagged)
    if not (drift.choice.converged and fit.diffusion.choice.converged and (pilot.complete or fit.settled)):
        concerns.append(diagnostics.not_converged(f"The fit of {name}"))
    return equation, concerns


def _notes(fits: dict[str, FieldFit], treatment: Treatment) -> Iterator[str]:
    data = treatment.pilot.data
    if np.ptp(steps := np.diff(data.times)) > 1e-3 * data.dt:
        yield f"Steps are uneven, from {steps.min():.3g} to {steps.max():.3g}; each is weighted by its length."
    most = data.realizations * steps_between(data.times).weight.sum() * data.grid.size
    if (share := next(iter(fits.values())).noise.rows / most) < 0.99:
        yield f"{share:.0%} of the increments were used; the rest touch a gap, an edge or a first frame."
    for name, fit in fits.items():
        if not fit.setting.noisy and fit.setting.allowance.misfit:
            share = 100 * np.sqrt(fit.lead.residuals().unexplained)
            yield f"No noise term was fitted for {name}: what is left ({share:.2g}% of the change) is misfit."
