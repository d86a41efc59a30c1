"""Trying a remedy before it is advised.

A score test can only raise the suspicion that the equation is of a wider kind, since many other faults set it off too.
So the wider equation is fitted, just as a user who obeyed would fit it, and is named only if it forecasts better.
A g² that varies shows in no forecast, so its own evidence decides. The answer itself is never replaced.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..data import Ensemble
from ..moments.constants import SDS
from ..results import Equation, Findings, Suspicion
from ..statespace.records import shells_of
from ..terms import RATE, parse_term
from .adequacy import Followed, Forecasts
from .likelihood.sample import film_samples
from .memory import shows_no_memory

Attempt = Callable[[Ensemble, Mapping[str, Any]], Findings]
"""Fits this data again, with these further arguments of `discover`."""

_TRIAL_VALUES = 2**21
_SAMPLE_SIZE = 8  # times that of the likelihood, since one pass is cheap
_RESPONSE_LAGS = (1, 2, 4, 8, 16, 32)
_SHELL_RATIO = 1.25
_DECISIVE = 0.5  # a remedy that leaves less of the squared error is the best, and no other is tried
_BLOCKS = 16  # of frames in each run, whose gains count as independent


class _Trial(NamedTuple):
    """A remedy that fits better, and the share of the squared forecast error that it leaves."""

    suspicion: Suspicion
    error_ratio: float


def _squared_errors(forecasts: Forecasts) -> Float[np.ndarray, "stretches steps"]:
    """The sum of the squared, windowed forecast errors of each frame."""
    errors = np.where(np.isnan(forecasts.errors), 0, forecasts.errors) * forecasts.window
    return (errors**2).reshape(*errors.shape[:2], -1).sum(-1)


def _errors_after_linear_response(forecasts: Forecasts) -> Float[np.ndarray, "stretches steps"]:
    """The squared errors that are left by a free linear response of each shell of wavenumbers to its own past.

    That stands in for a term which is nonlocal or delayed, and for noise with a memory.
    """

    def modes_of(values: np.ndarray) -> Complex[np.ndarray, "stretches frames modes"]:
        windowed = np.nan_to_num(values) * forecasts.window
        return np.fft.rfftn(windowed, axes=range(2, values.ndim)).reshape(*values.shape[:2], -1)

    readings = forecasts.readings - np.nanmean(forecasts.readings)
    past = modes_of(readings)
    errors = modes_of(forecasts.errors)
    steps = errors.shape[1]
    lags = [lag for lag in _RESPONSE_LAGS if lag == 1 or 4 * lag <= steps]
    # A step counts if it has an error, and a past as long as the longest lag.
    counts = np.array(errors.any(-1, keepdims=True))
    counts[:, : lags[-1] - 1] = False

    shells = shells_of(readings.shape[2:], _SHELL_RATIO, least=0.5).ravel()
    squared_residuals = np.zeros(errors.shape[:2])
    for shell in np.unique(shells):
        # Regress the shell's forecast errors on its own readings at each lag, and keep the residual.
        shell_past = past[..., shells == shell]
        target = errors[..., shells == shell] * counts
        design = np.stack([np.roll(shell_past, lag - 1, 1)[:, :steps] * counts for lag in lags], -1)
        response = np.linalg.lstsq(design.reshape(-1, len(lags)), target.ravel())[0]
        squared_residuals += (abs(target - design @ response) ** 2).sum(-1)
    return squared_residuals


def _forecasts_better(
    before: Float[np.ndarray, "stretches steps"], after: Float[np.ndarray, "stretches steps"]
) -> bool:
    """Whether the squared errors `after` are significantly below those `before`, by the Diebold-Mariano test."""
    gains = np.concatenate([block.sum(1) for block in np.array_split(before - after, _BLOCKS, axis=1)])
    return bool(gains.sum() > SDS / 2 * gains.std() * np.sqrt(len(gains)))


def _has_restoring_force(equation: Equation) -> bool:
    """Whether a field of second order is pulled by a displacement. Otherwise its rate only obeys its own equation."""
    for term in equation.drift.coefficients:
        fields = parse_term(term).fields
        if fields and not any(name.endswith(RATE) for name in fields):
            return True
    return False


def _tried(suspicion: Suspicion, wider: Findings, before: Forecasts, after: Forecasts) -> _Trial | None:
    """The trial of one remedy, or None unless the wider equation makes use of its freedom and fits better."""
    equation = wider.equations[suspicion.field]
    if suspicion.side == "diffusion":
        # Forecasts do not show g², so the remedy succeeds if the evidence gave it a profile.
        return _Trial(suspicion, 1.0) if equation.diffusion.profiles else None
    is_wave = "time_order" in suspicion.options
    is_used = _has_restoring_force(equation) if is_wave else bool(equation.drift.profiles)
    if not is_used or after.share is None:
        return None
    if before.share is None:  # the filter ran away without the remedy, and follows the data with it
        return _Trial(suspicion, 1.0)
    # A wave is itself a linear response to the past.
    loss = _squared_errors if is_wave else _errors_after_linear_response
    if not _forecasts_better(loss(before), loss(after)):
        return None
    return _Trial(suspicion, float(_squared_errors(after).sum() / _squared_errors(before).sum()))


def _could_be_a_wave(findings: Findings, data: Ensemble, is_local: bool) -> bool:
    """Whether any field shows a memory, as the rate of a wave has. That takes one pass of the filter, and no fit."""
    sample = next(film_samples(data, averaged=False, whole=not is_local))
    followed = Followed.of(findings, sample, data.inputs)
    return not all(shows_no_memory(followed.forecasts(field)) for field in range(len(findings.equations)))


def _trials(findings: Findings, data: Ensemble, attempt: Attempt) -> list[_Trial]:
    """The trials of the remedies that succeed.

    Each remedy is fitted to a bounded number of runs, and judged on a sample of those same runs.
    """
    run_stride = math.ceil(data.realizations * data.frames * data.grid.size / _TRIAL_VALUES)
    runs = data[::run_stride]
    is_local = all(fit._term(name).local for fit in findings.fits for name in fit.names)
    sample = next(film_samples(runs, averaged=False, size=_SAMPLE_SIZE, whole=not is_local))
    before = Followed.of(findings, sample, data.inputs)
    fields = list(findings.equations)
    distinct_options = dict.fromkeys(tuple(suspicion.options.items()) for suspicion in findings.suspicions)

    trials = []
    for options in map(dict, distinct_options):
        if "time_order" in options and not _could_be_a_wave(findings, data, is_local):
            continue
        try:
            wider = attempt(runs, options)
        except ValueError:  # the user would be refused too, as for too few frames
            continue
        after = Followed.of(wider, sample, data.inputs)
        for suspicion in findings.suspicions:
            if suspicion.options == options:
                field = fields.index(suspicion.field)
                trial = _tried(suspicion, wider, before.forecasts(field), after.forecasts(field))
                if trial is not None:
                    trials.append(trial)
        if any(trial.error_ratio < _DECISIVE for trial in trials):
            break
    return trials


def with_advice(findings: Findings, data: Ensemble, attempt: Attempt) -> Findings:
    """The findings with their suspicions settled: the best remedy is named, or else what is known without one.

    Terms that the library seems to lack, and runs that seem to disagree, may only be signs of the wider equation. So a
    remedy takes the place of those warnings.
    """
    if not findings.suspicions:
        return findings
    trials = _trials(findings, data, attempt)
    if not trials:
        is_explained = any(concern.code == "library_incomplete" for concern in findings.concerns)
        fallbacks = [suspicion.otherwise for suspicion in findings.suspicions if suspicion.otherwise]
        unexplained = [] if is_explained else fallbacks[:1]
        return findings._replace(concerns=[*unexplained, *findings.concerns], suspicions=())
    best = min(trials, key=lambda trial: trial.error_ratio).suspicion.options
    named = [trial.suspicion.concern for trial in trials if trial.suspicion.options == best]
    others = [
        concern for concern in findings.concerns if concern.code not in ("library_incomplete", "coefficients_vary")
    ]
    return findings._replace(concerns=[*named, *others], suspicions=())
