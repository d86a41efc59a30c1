"""Testing the size of the moments' noise by the filter's innovations, and refitting it where it is wrong."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ... import diagnostics
from ...data import Ensemble
from ...moments import Assumptions
from ...results import Findings
from ...simulation import ConservedNoise
from ...statespace.records import shells_of
from ...statespace.spectral import Film
from ...terms import parse_term
from ..adequacy import Followed, tested
from ..request import Request
from .equations import noises
from .problem import coefficients_of, problem_of
from .sample import Sample, film_samples
from .scoring import ROUGH

# The factor by which the innovations' variance may miss that of the moments' noise. Pixels and an exposure time alone
# move it by less, and leave the moments' intensity right where they would bias the likelihood's.
_SIZE_TOLERANCE = 2.0


def _size_ratios(followed: Followed) -> np.ndarray:
    """The innovations' variance over the variance that the answer predicts for them, as [2, fields].

    The two are geometric means over wavenumbers, weighted by the field's power, which sets a forecast's size, and by
    that of its changes.
    """
    film, innovations = followed.record, followed.innovations
    assert isinstance(film, Film)
    shells = shells_of(film.grid.shape, 2.0).ravel()

    def by_shell(values: np.ndarray) -> Float[np.ndarray, "fields shells"]:
        return np.array([np.bincount(shells, field.ravel()) for field in values])

    def power_by_shell(values: np.ndarray) -> Float[np.ndarray, "fields shells"]:
        modes = np.fft.rfftn(np.nan_to_num(values), axes=range(3, values.ndim))
        return by_shell((abs(modes) ** 2).sum((0, 2)))

    squares = by_shell(np.sum(np.square(innovations.standardized), (0, 1, 3)))
    counts = by_shell(np.sum(np.asarray(innovations.weight), (0, 1, 3)))
    readings = film.readings * film.window
    time_mean = np.nansum(readings, 0) / np.isfinite(readings).sum(0).clip(1)
    powers = np.array([power_by_shell(readings - time_mean), power_by_shell(np.diff(readings, axis=0))])
    return np.exp((powers * np.log(squares / counts)).sum(-1) / powers.sum(-1))


def _size_miss(followed: Followed) -> float:
    """The largest factor by which one of the `_size_ratios` is off; infinite if the filter runs away."""
    with np.errstate(all="ignore"):
        factor = np.exp(abs(np.log(_size_ratios(followed))).max())
        return float(np.nan_to_num(factor, nan=np.inf))


def _size_error(findings: Findings, miss: float) -> float:
    """The error of the noise's size in logarithms, √(scatter² + bias²), as the drift's specifications are scored.

    The bias is its `_size_miss`. The scatter is the relative sd of the vaguest field's g², by its surest term.
    """
    scatter = 0.0
    for equation in findings.equations.values():
        fit = equation.diffusion
        if fit.sd is not None and fit.selected.any():
            scatter = max(scatter, float(np.min(fit.sd[fit.selected] / abs(fit.mean[fit.selected]))))
    return float(np.hypot(scatter, np.log(miss)))


def tested_by_filter(data: Ensemble, request: Request, assume: Assumptions, moments: Findings, refit: bool) -> Findings:
    """The moments' answer, tested by its innovations.

    If those are not the size that it says, and `refit` allows, the likelihood fits its noise too, and the one with
    the smaller error is kept.
    """
    sample = next(film_samples(data, averaged=False, whole=not request.local))
    followed = Followed.of(moments, sample, data.inputs)
    is_noisy = any(equation.diffusion.selected.any() for equation in moments.equations.values())
    if refit and is_noisy and assume.noise is None and (miss := _size_miss(followed)) > _SIZE_TOLERANCE:
        rival = _with_fitted_noise(data, sample, request, assume, moments)
        rival_followed = Followed.of(rival, sample, data.inputs)
        if _size_error(rival, _size_miss(rival_followed)) <= _size_error(moments, miss):
            moments, followed = rival, rival_followed
    return tested(moments, followed)


def _with_fitted_noise(
    data: Ensemble, sample: Sample, request: Request, assume: Assumptions, moments: Findings
) -> Findings:
    """The moments' drift, with the noise and the instrument that the likelihood fits around it."""
    equations = moments.equations
    drifts = coefficients_of(moments)
    sides = {
        name: dataclasses.replace(
            side.only(np.zeros(side.free, bool)),
            terms=tuple(drifts[name]) or (parse_term("1"),),
            known=np.array(list(drifts[name].values()) or [0.0]),
        )
        for name, side in request.drifts.items()
    }
    decided = dataclasses.replace(
        assume, background=bool(moments.assumptions.background), spectral=moments.assumptions.spectral
    )
    conserved = all(isinstance(equation.noise, ConservedNoise) for equation in equations.values())
    problem = problem_of(sample, sides, decided, silent=["noise_sd"] if conserved else [])
    likelihood = problem.likelihood
    coefficients = ~likelihood.nuisance
    start = np.append(problem.known, likelihood.bounds.start[len(problem.known) :])
    fit = likelihood.maximize(start, problem.free, coefficients, slack=ROUGH)
    if not np.isfinite(fit.quadratic.value).all():
        return moments._replace(concerns=[*moments.concerns, diagnostics.not_converged("The fit of the noise")])

    fitted = noises(problem, fit, equations, request, dataclasses.replace(assume, process_noise=None), data)
    kept = [concern for concern in moments.concerns if concern.code != "negative_diffusion"]
    note = (
        "The noise was fitted by the likelihood, since that of the moments would not forecast the recording's own size."
    )
    return moments._replace(equations=fitted, concerns=kept, notes=[*moments.notes, note])
