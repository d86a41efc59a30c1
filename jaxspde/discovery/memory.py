"""Noise with a memory: a hidden field that only decays, and is all the noise that a recorded field has."""

import dataclasses

import numpy as np
from scipy.special import stdtrit

from .. import diagnostics
from ..data import Ensemble
from ..moments import Assumptions
from ..moments.constants import LEVEL, NOISE_TOLERANCE
from ..results import Equation, Findings, Fit, Parameter
from ..simulation.memory import source_name
from ..statespace.records import shells_of
from ..terms import linear_part, parse_term
from .adequacy import Followed, Forecasts
from .likelihood import refinement
from .likelihood.sample import film_samples
from .request import ONE, Request, Side

_SHELL_RATIO = 2.0


def _changes_persist(forecasts: Forecasts) -> bool:
    """Whether the readings' changes are positively correlated one or two steps apart, in any shell of wavenumbers.

    A mode that relaxes under white noise tends to undo its last change, and one under noise with a memory to repeat
    it. Sensor noise can hide that at one step, but has no part in the correlation at two.

    The test is Student's, over the steps. The modes of one step are not independent if the field fills only a part of
    the view.
    """
    changes = np.nan_to_num(np.diff(forecasts.readings, axis=1)) * forecasts.window
    modes = np.fft.rfftn(changes, axes=range(2, changes.ndim)).reshape(*changes.shape[:2], -1)
    shells = shells_of(changes.shape[2:], _SHELL_RATIO).ravel()
    for lag in (1, 2):
        products = (modes[:, lag:] * modes[:, :-lag].conj()).real
        by_step = products.reshape(-1, len(shells)) @ np.equal.outer(shells, np.arange(shells.max() + 1))
        count = len(by_step)
        if count < 2:  # too few to rule it out
            return True
        standard_error = by_step.std(0, ddof=1) / count**0.5
        if (by_step.mean(0) > stdtrit(count - 1, 1 - LEVEL) * standard_error).any():
            return True
    return False


def shows_no_memory(forecasts: Forecasts) -> bool:
    """Whether an answer leaves white innovations, and the readings' changes do not persist either.

    A model with a longer memory then has nothing to explain, and this takes one pass of the filter where its fit takes
    hundreds. The readings are tested too, since strong sensor noise makes any innovations look white.
    """
    if forecasts.share is None:  # the filter ran away
        return False
    return diagnostics.is_white(forecasts.standardized.swapaxes(0, 1)) and not _changes_persist(forecasts)


def _with_source(request: Request, field: str, source: str) -> Request:
    """The request in which a hidden `source` is added to the field's drift, and decays under a noise of its own."""
    drift = request.drifts[field]
    term = parse_term(source)
    nothing = drift.only(np.zeros(drift.free, bool))
    driven = dataclasses.replace(drift, terms=(*drift.terms, term), known=np.append(drift.known, 1.0))
    decaying: Side = nothing.widened([term]).with_chances(np.ones(1))
    return Request({field: driven, source: decaying}, dict.fromkeys((field, source), nothing.widened([ONE])))


def _explains_all(found: Findings, field: str, source: str, dt: float) -> bool:
    """Whether the source outlasts half a frame, and white noise adds only a trace to the change that it makes."""
    own, noise = found.equations[field], found.equations[source]
    rate = -noise.drift.coefficients.get(source, 0.0)
    if not 0 < rate * dt < 2:
        return False
    # What each noise adds to the variance of the change from one frame to the next.
    white = own.diffusion.coefficients.get(ONE.name, 0.0) * dt
    coloured = noise.diffusion.coefficients.get(ONE.name, 0.0) / (2 * rate) * dt**2
    return white < NOISE_TOLERANCE * coloured


def _with_step_error(drift: Fit, share: float, ndim: int) -> Fit:
    """The drift with an error of this share added to its fitted coefficients, unless it is linear.

    The filter is exact for a linear drift, and for any other only if the steps are short.
    """
    assert drift.covariance is not None and drift.sd is not None
    terms = map(drift._term, drift.coefficients)
    if all(linear_part(term, ndim) or not term.fields for term in terms):
        return drift
    errors = share * drift.mean * (drift.sd > 0)
    return dataclasses.replace(drift, covariance=drift.covariance + np.outer(errors, errors))


def _folded(found: Findings, field: str, source: str, data: Ensemble) -> Equation:
    """The field's equation with the hidden source folded into it, as noise with a memory.

    The memory τ is the inverse of the source's decay rate. g² is τ² times the source's own, which is that of the white
    noise that acts alike over long times.
    """
    own, noise = found.equations[field], found.equations[source]
    assert noise.drift.sd is not None and noise.diffusion.covariance is not None
    tau = -1 / noise.drift.mean[0]
    step_error = data.dt / (2 * tau)
    own = dataclasses.replace(own, drift=_with_step_error(own.drift, step_error, data.grid.ndim))
    relative_error = noise.drift.sd[0] * tau
    mean = noise.diffusion.mean * tau**2
    # By the delta method, τ² has twice the relative error of τ.
    covariance = noise.diffusion.covariance * tau**4 + (2 * relative_error) ** 2 * np.outer(mean, mean)
    return dataclasses.replace(
        own,
        drift=own.drift._only(np.not_equal(own.drift.names, source)),
        diffusion=dataclasses.replace(noise.diffusion, mean=mean, covariance=covariance),
        noise=noise.noise,
        continuum_factor=noise.continuum_factor,
        noise_time=Parameter(float(tau), float(relative_error * tau)),
        _expansion={field: own, source: noise},
    )


def with_memory(
    data: Ensemble, request: Request, assume: Assumptions, moments: Findings, pip_threshold: float | None
) -> Findings | None:
    """The one field's equation under noise with a memory, or None if that does not explain what its residuals keep.

    A steady background is a rival cause of that memory, so none is fitted unless it is assumed. It is much like the
    slowest part of the noise, and left free, it would take up the filter's own error and bias the reactions.
    """
    sample = next(film_samples(data, averaged=False, whole=not request.local))
    if shows_no_memory(Followed.of(moments, sample, data.inputs).forecasts(0)):
        return None
    assume = dataclasses.replace(assume, background=bool(assume.background))
    (field,) = request.drifts
    source = source_name(field, data.fields)
    wider = _with_source(request, field, source)
    found = refinement.with_hidden_fields(data, wider, assume, moments, pip_threshold, only_if_white=True)
    if found is None or not _explains_all(found, field, source, data.dt):
        return None
    note = "With white noise, the residuals kept a memory. So the noise was given one, which leaves them none."
    return found._replace(equations={field: _folded(found, field, source, data)}, notes=[note, *found.notes])
