"""Discovery from pooled moments: sample the data, choose the specification, sum, select and diagnose.

The specification that assumes most is the *lattice*: clean data that a solver made on this very grid. It is the most
precise and the cheapest, so it is tried first. The others take their instruments from a lag.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import diagnostics
from ..data import Ensemble
from ..moments import SHARP, Basis, Lattice
from ..moments.rates import displacement_of
from ..results import Findings, LagProfile
from ..terms import scalars_in
from . import variation
from .centring import centred
from .conclusion import conclude
from .delays import with_pasts
from .discrepancy import missing_terms
from .intensity import fit_noise
from .lag_fit import LagFit
from .lagged import LaggedEstimator
from .lattice_fit import LatticeFit
from .lattice_pass import with_all_the_data
from .request import Request
from .sampling import Overview, Sampling
from .screening import check_rows, check_shape, check_values
from .setting import Setting, with_constants
from .sharing import at_a_lag
from .specifications import chosen, lattice_holds
from .task import FieldFit, Task

_ON_A_LATTICE: dict[str, Any] = {"spectral": False, "blur": 0.0, "sensor_noise": False, "lag": 0, "background": False}


def discover_pooled(setting: Setting, request: Request, constants: Mapping[str, float]) -> Findings:
    """The findings of one fit of these terms, with the constants inside them held at these values."""
    task = _task(setting, request, constants)
    # First the lattice, which is accepted at once if it passes its tests and no lag could overturn it.
    needs_modes = task.nuggets or task.lattice.basis.velocity  # for a second difference, or to remove a pressure
    could_be_lattice = not (needs_modes or any(getattr(task.assume, name) for name in _ON_A_LATTICE))
    fits = _lattice_fits(task) if could_be_lattice else {}
    is_valid = could_be_lattice and all(fit.is_valid for fit in fits.values())
    if is_valid and all(fit.needs_no_lag for fit in fits.values()):
        fits = with_all_the_data(fits)
        is_valid = all(fit.is_memoryless for fit in fits.values())
        if is_valid:
            return _on_the_lattice(task, fits)

    # Otherwise see what the fields' past can forecast. Without instruments, only the lattice is left.
    overview = Overview.of(task)
    if overview.shows_no_dynamics:
        return _without_dynamics(task, overview)
    if not overview.has_instruments:
        return _on_the_lattice(task, with_all_the_data(fits or _lattice_fits(task)), pace=np.inf)

    # A valid lattice fit must now hold at later lags too. If it does not, a lag is chosen.
    sampling = Sampling.of(task, overview)
    is_valid = is_valid and sampling.lowest_lag == 0
    if is_valid and all(lattice_holds(task, sampling, name, fit.drift) for name, fit in fits.items()):
        return _on_the_lattice(task, with_all_the_data(fits))
    return _at_a_lag(task, sampling)


def _task(setting: Setting, request: Request, constants: Mapping[str, float]) -> Task:
    """The `Task` for a request: its terms with the probes, and a sample of the data that passed the quick checks."""
    data = with_pasts(with_constants(setting.mended.data, constants), scalars_in(request.terms), constants)
    probes = [term for term in setting.probes if term not in request.terms]
    displacements = [displacement_of(name) for name in request.drifts]
    fields = (*request.drifts, *(name for name in displacements if name in data.fields))
    basis = Basis((*request.terms, *probes), len(request.terms), fields)
    members = {side.terms[k] for side in request.sides for group in side.groups for k in group.members}
    selector = dataclasses.replace(setting.selector, width=len(basis.terms) - len(members))
    lattice = _sampled(data, basis, request)
    return Task(
        lattice, request, selector, setting.assume, setting.mesh, setting.progress, setting.mended, setting.nuggets
    )


def _sampled(data: Ensemble, basis: Basis, request: Request) -> Lattice:
    """The lattice on a sample of the data, with its terms centred. Data that cannot be fitted is refused."""
    check_shape(data)
    lattice = Lattice(data, basis)
    check_values(lattice)
    lattice = centred(lattice, request)
    lattice.prepare()
    check_rows(float(lattice.products.rows), lattice.gram[: basis.required, : basis.required], basis.required)
    return lattice


def _lattice_fits(task: Task) -> dict[str, LatticeFit]:
    """Each field's fit at lag 0, on the sample."""
    return {name: LatticeFit.on_sample(task, name) for name in task.request.drifts}


def _on_the_lattice(task: Task, fits: Mapping[str, LatticeFit], pace: float = 0.0) -> Findings:
    """The findings from each field's fit at lag 0. `pace` is as in `FieldFit`."""
    concluded = {name: fit.concluded()._replace(pace=pace) for name, fit in fits.items()}
    return conclude(task, concluded, dataclasses.replace(task.assume, **_ON_A_LATTICE), None)


def _without_dynamics(task: Task, overview: Overview) -> Findings:
    """Equations with no term but those that the user insists on, and the one warning that says why."""
    sides = (side.with_chances(side.forced.astype(float)) for side in task.request.sides)
    silent = dataclasses.replace(task.assume, process_noise=False)
    task = dataclasses.replace(task, request=task.request.with_sides(sides), assume=silent)
    found = _on_the_lattice(task, _lattice_fits(task))
    equations = {
        name: dataclasses.replace(equation, measurement_sd=overview.flicker_sd(name))
        for name, equation in found.equations.items()
    }
    return found._replace(equations=equations, concerns=[diagnostics.no_dynamics(list(equations))], suspicions=())


def _at_a_lag(task: Task, sampling: Sampling) -> Findings:
    """The equations under the best specification of the lagged moments."""
    estimators, lag_fits = chosen(task, sampling)
    fits = {name: _field_fit(estimators[name], fit) for name, fit in lag_fits.items()}
    decided = dataclasses.replace(
        task.assume,
        spectral=bool(np.mean([fit.drift.share_of(SHARP) for fit in fits.values()]) > 0.5),
        blur=task.assume.blur or 0.0,
        sensor_noise=any(nugget.matters for nugget in sampling.nuggets.values()) and task.assume.lag != 0,
        lag=next(iter(lag_fits.values())).weighting.lag,
        background=next(iter(estimators.values())).background,
    )
    noisy = {name: estimator for name, estimator in estimators.items() if fits[name].diffusion.selected.any()}
    return conclude(task, fits, decided, sampling, at_a_lag(noisy, lag_fits))


def _field_fit(estimator: LaggedEstimator, fit: LagFit) -> FieldFit:
    """One field's drift and noise at a lag, with what the diagnostics need.

    The square of the contrast with the next lag is added to the drift's covariance. If the fit moves with the lag, the
    mean square of all its contrasts is added instead.
    """
    contrasts = list(fit.later.values())
    if not fit.moves_with_the_lag:
        contrasts = contrasts[:1]
    bias = sum(np.outer(contrast.change, contrast.change) for contrast in contrasts) / max(len(contrasts), 1)
    drift = fit.solution.sharpened().with_error(bias)
    if not estimator.misfit:  # with one, no stencil or time rule is the true one, and the evidence cannot rank them
        drift = drift.about_its_lead()
    noise = fit_noise(estimator, fit)
    found = FieldFit(
        drift,
        noise.diffusion,
        noise.noise,
        missing=list(missing_terms(estimator, fit)) or noise.missing,
        sensor_sd=estimator.sampling.nuggets[estimator.field].variance ** 0.5,
        lags=_lag_profile(fit),
        spectrum=noise.spectrum,
        memory=noise.memory,
        pace=_pace(estimator, fit),
        spread=fit.spread,
        misfit=estimator.misfit.share if estimator.misfit else 0.0,
        settled=fit.settled,
    )
    return found._replace(score_tests=tuple(variation.at_a_lag(estimator, fit, found)))


def _pace(estimator: LaggedEstimator, fit: LagFit) -> float:
    """By how many e-folds or radians a frame moves the modes that a fit rests on.

    It is infinite if the next lag has no instruments, so that the fit could not be contrasted with any other.
    """
    lag, forecast = fit.weighting.lag, fit.weighting.filter
    if estimator.task.assume.lag is None and not (fit.later or estimator.spectra.filter(max(2 * lag, 1)).gain.any()):
        return np.inf
    return float(forecast.skill @ abs(forecast.decay) / (forecast.skill.sum() or np.nan))


def _lag_profile(fit: LagFit) -> LagProfile:
    """The selected terms' coefficients at the lag of the fit, and at those that it was contrasted with."""
    solution = fit.solution
    shown = np.flatnonzero((solution.centring.plain != 0) @ solution.selected)
    plain = solution.centring.plain[shown]
    estimates = [solution.estimate, *(contrast.other for contrast in fit.later.values())]
    return LagProfile(
        [fit.weighting.lag, *fit.later],
        [solution.side.names[k] for k in shown],
        [(plain @ mean).tolist() for mean, _ in estimates],
        [np.sqrt(np.diag(plain @ covariance @ plain.T).clip(0)).tolist() for _, covariance in estimates],
    )
