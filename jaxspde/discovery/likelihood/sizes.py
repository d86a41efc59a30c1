"""Whether the moments' noise would forecast a film's own size, and the likelihood's noise where it would not."""

import dataclasses

import numpy as np

from ... import diagnostics
from ...data import Ensemble
from ...moments import Assumptions
from ...results import Findings, Tracker, kernels, model_of
from ...simulation import ConservedNoise
from ...statespace.records import shells_of
from ...statespace.spectral import Film
from ...terms import parse_term
from ..request import Request
from .equations import noises
from .problem import coefficients_of, problem_of
from .sample import Sample, film_samples
from .scoring import ROUGH

# The factor by which the innovations' variance may miss that of the moments' noise. Pixels and an exposure time alone
# move it by less, and leave the moments' intensity right where they would bias the likelihood's.
_SIZE_TOLERANCE = 2.0
_OF_NOISE = ("negative_diffusion", "long_range_noise")


def _size_ratios(data: Ensemble, sample: Sample, moments: Findings) -> np.ndarray:
    """The variance of the innovations over that which an answer gives them, for each field.

    There are two averages over the wavenumbers: by the power of the field, on which a forecast's size depends, and by
    that of its changes.
    """
    tracker = Tracker(model_of(moments.equations), moments.equations, moments.assumptions)
    model, film = tracker.on(Ensemble.on_grid(sample.values, sample.grid, sample.times[0], inputs=data.inputs), None)
    assert isinstance(film, Film)
    found = kernels.spectral_filter(model, film)[0]
    shells = shells_of(film.grid.shape, 2.0).ravel()

    def by_shell(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(shells, own.ravel()) for own in values])

    squares, counts = (
        by_shell(np.sum(values, (0, 1, 3))) for values in (np.square(found.standardized), np.asarray(found.weight))
    )
    readings, axes = film.readings * film.window, range(3, film.readings.ndim)
    parts = (readings - np.nanmean(readings, 0), np.diff(readings, axis=0))
    powers = np.array(
        [by_shell((abs(np.fft.rfftn(np.nan_to_num(part), axes=axes)) ** 2).sum((0, 2))) for part in parts]
    )
    return np.exp((powers * np.log(squares / counts)).sum(-1) / powers.sum(-1))


def _size_miss(data: Ensemble, sample: Sample, findings: Findings) -> float:
    """The largest factor by which one of the `_size_ratios` is off; infinite if the filter runs away."""
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.exp(abs(np.log(_size_ratios(data, sample, findings))).max()), nan=np.inf))


def noise_by_likelihood(data: Ensemble, request: Request, assume: Assumptions, moments: Findings) -> Findings:
    """The moments' answer, with the likelihood's noise if the filter's innovations are not the size that it says."""
    equations = moments.equations
    if assume.noise is not None or not any(e.diffusion.selected.any() for e in equations.values()):
        return moments
    sample = next(film_samples(data, averaged=False))
    if (miss := _size_miss(data, sample, moments)) < _SIZE_TOLERANCE:
        return moments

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
    problem = problem_of(sample, sides, decided, silent=["noise_sd"] * conserved)
    likelihood, coefficients = problem.likelihood, ~problem.likelihood.nuisance
    start = np.append(problem.known, likelihood.bounds.start[len(problem.known) :])
    fit = likelihood.maximize(start, problem.free, coefficients, slack=ROUGH)
    if not np.isfinite(fit.quadratic.value).all():
        return moments._replace(concerns=[*moments.concerns, diagnostics.not_converged("The fit of the noise")])

    fitted = noises(problem, fit, equations, request, dataclasses.replace(assume, process_noise=None), data)
    if not _size_miss(data, sample, moments._replace(equations=fitted)) < miss:
        return moments
    kept = [concern for concern in moments.concerns if concern.code not in _OF_NOISE]
    note = (
        "The noise was fitted by the likelihood, since that of the moments would not forecast the recording's own size."
    )
    return moments._replace(equations=fitted, concerns=kept, notes=[*moments.notes, note])
