"""Where the search for the likelihood's optimum starts.

From a diffusivity near zero the optimum is out of reach, since a fixed background can explain a pattern that spreads.
So the moments' answer competes with plain diffusion and advection, at rates that span all that the record could show.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from ...statespace.dense import SensorRecord
from ...terms import Term, degrees, linear_part
from .scoring import ROUGH, Likelihood, Mask, Optimum, Parameters

_GUESSES = 7
_PECLET_NUMBERS = (-40, -8, 8, 40)


def is_diffusion(term: Term, field: str, ndim: int) -> bool:
    """Whether the term is a sum of the field's own second derivatives along the axes."""
    part = linear_part(term, ndim)
    return part is not None and part[0] == field and all(max(orders) == sum(orders) == 2 for orders in part[1])


def is_transport(term: Term, field: str, ndim: int) -> bool:
    """Whether the term is a constant, or the field's own decay, advection or diffusion."""
    part = linear_part(term, ndim)
    if part is None:
        return not (term.fields or term.coordinates)
    return part[0] == field and all(max(orders) == sum(orders) <= 2 for orders in part[1])


def _diffusivities(likelihood: Likelihood) -> Float[np.ndarray, " guesses"]:
    """From that which spreads over a tenth of the view in a run, to that which crosses it in a frame."""
    record, extent = likelihood.family.record, max(likelihood.family.grid.length)
    steps = np.asarray(record.clock.lengths)[record.clock.kinds]
    duration = steps.sum() / (record.first.sum() if isinstance(record, SensorRecord) else 1)
    return np.geomspace((extent / 10) ** 2 / (2 * duration), extent**2 / (4 * np.median(steps)), _GUESSES)


def _with_flow(
    plain: Sequence[Parameters], best: Parameters, term: int, diffusing: np.ndarray, likelihood: Likelihood
) -> Iterator[Parameters]:
    """The `best` guess with each `plain` one's diffusion, and this advection term at a few Péclet numbers."""
    columns, extent = np.flatnonzero(diffusing), max(likelihood.family.grid.length)
    for guess, peclet in itertools.product(plain, _PECLET_NUMBERS):
        flowing = best.copy()
        flowing[columns], flowing[term] = guess[columns], peclet * guess[columns[0]] / extent
        yield flowing


def starts_of(
    likelihood: Likelihood,
    moments: Float[np.ndarray, " terms"],
    known: Float[np.ndarray, " terms"],
    allowed: Bool[np.ndarray, " terms"],
    constants: Float[ArrayLike, " constants"] = (),
) -> list[Parameters]:
    """The guess that fits best, and the moments' coefficients if they fit better still.

    Only the `allowed` terms take a value. The others have their `known` ones, and the `constants` stand inside terms.
    """
    drift, ndim = likelihood.family.drift, likelihood.family.grid.ndim
    diffusing = allowed & [
        is_diffusion(t, drift.fields[row], ndim) for row, t in zip(drift.rows, drift.terms, strict=True)
    ]
    guesses = [known + rate * diffusing for rate in _diffusivities(likelihood)] if diffusing.any() else [known]
    rest = np.append(constants, likelihood.bounds.start[likelihood.family.physical :])
    plain = [np.append(guess, rest) for guess in guesses]
    guess = max(plain, key=likelihood.total)
    for k, (row, term) in enumerate(zip(drift.rows, drift.terms, strict=True)):
        if allowed[k] and diffusing.any() and is_transport(term, drift.fields[row], ndim) and degrees(term)[1] == 1:
            guess = max([guess, *_with_flow(plain[::2], guess, k, diffusing, likelihood)], key=likelihood.total)
    rival = np.append(np.where(allowed, moments, known), rest)
    return [guess, rival] if likelihood.total(rival) > likelihood.total(guess) else [guess]


def best_of(likelihood: Likelihood, starts: Iterable[tuple[Parameters, Mask]], also: Mask) -> Optimum:
    """The best of rough fits from these starts, each with its own free parameters. See `Likelihood.maximize`."""
    fits = [likelihood.maximize(start, free, also, slack=ROUGH) for start, free in starts]
    return max(fits, key=lambda fit: np.nan_to_num(likelihood.total(fit.parameters, fit.quadratic.value), nan=-np.inf))
