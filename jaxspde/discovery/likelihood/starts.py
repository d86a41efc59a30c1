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
_MEMORIES = 4  # that are tried for a hidden field
_DRIVES = (0.0, -0.5, 0.5)  # of the size of a hidden field: how much of it a recorded field keeps up


def is_diffusion(term: Term, field: str, ndim: int) -> bool:
    """Whether the term is a sum of the field's own second derivatives along the axes."""
    part = linear_part(term, ndim)
    if part is None:
        return False
    name, derivatives = part
    return name == field and all(max(orders) == sum(orders) == 2 for orders in derivatives)


def is_transport(term: Term, field: str, ndim: int) -> bool:
    """Whether the term is a constant, or the field's own decay, advection or diffusion."""
    part = linear_part(term, ndim)
    if part is None:
        return not (term.fields or term.coordinates)
    name, derivatives = part
    return name == field and all(max(orders) == sum(orders) <= 2 for orders in derivatives)


def _step_and_duration(likelihood: Likelihood) -> tuple[float, float]:
    """The usual time between the record's frames, and the length of one of its runs."""
    record = likelihood.family.record
    steps = np.asarray(record.clock.lengths)[record.clock.kinds]
    runs = record.first.sum() if isinstance(record, SensorRecord) else 1
    return np.median(steps), steps.sum() / runs


def _diffusivities(likelihood: Likelihood) -> Float[np.ndarray, " guesses"]:
    """The diffusivities to try: from one that spreads over a tenth of the view in a run, to across it in a frame."""
    extent = max(likelihood.family.grid.length)
    step, duration = _step_and_duration(likelihood)
    slowest = (extent / 10) ** 2 / (2 * duration)
    fastest = extent**2 / (4 * step)
    return np.geomspace(slowest, fastest, _GUESSES)


def _with_flow(
    plain: Sequence[Parameters], best: Parameters, term: int, diffusing: np.ndarray, likelihood: Likelihood
) -> Iterator[Parameters]:
    """The `best` guess with each `plain` one's diffusion, and this advection term at a few Péclet numbers."""
    columns = np.flatnonzero(diffusing)
    extent = max(likelihood.family.grid.length)
    for guess, peclet in itertools.product(plain, _PECLET_NUMBERS):
        flowing = best.copy()
        flowing[columns] = guess[columns]
        flowing[term] = peclet * guess[columns[0]] / extent
        yield flowing


def starts_of(
    likelihood: Likelihood,
    moments: Float[np.ndarray, " terms"],
    known: Float[np.ndarray, " terms"],
    allowed: Bool[np.ndarray, " terms"],
    constants: Float[ArrayLike, " constants"] = (),
) -> list[Parameters]:
    """The starts: the best guess of diffusion and advection, and the moments' coefficients if they fit better still.

    Only the `allowed` terms take a value. The others have their `known` ones, and the `constants` stand inside terms.
    """
    drift, ndim = likelihood.family.drift, likelihood.family.grid.ndim
    fields = [drift.fields[row] for row in drift.rows]
    diffusing = allowed & [is_diffusion(term, field, ndim) for term, field in zip(drift.terms, fields, strict=True)]
    guesses = [known + rate * diffusing for rate in _diffusivities(likelihood)] if diffusing.any() else [known]
    rest = np.append(constants, likelihood.bounds.start[likelihood.family.physical :])
    plain = [np.append(guess, rest) for guess in guesses]
    guess = likelihood.likeliest(plain)
    for k, (term, field) in enumerate(zip(drift.terms, fields, strict=True)):
        is_advection = is_transport(term, field, ndim) and degrees(term)[1] == 1
        if allowed[k] and diffusing.any() and is_advection:
            guess = likelihood.likeliest([guess, *_with_flow(plain[::2], guess, k, diffusing, likelihood)])
    rival = np.append(np.where(allowed, moments, known), rest)
    return [guess, rival] if likelihood.likeliest([guess, rival]) is rival else [guess]


def _hidden_guesses(likelihood: Likelihood, guess: Parameters, row: int, allowed: np.ndarray) -> Iterator[Parameters]:
    """The guess with one hidden field as a fading memory of each recorded one, or of noise alone.

    Its memory runs from two frames to a quarter of a run, and it keeps the size that the record expects of it.
    """
    family, record = likelihood.family, likelihood.family.record
    drift = family.drift
    spread = np.asarray(record.spread)
    bounds = likelihood.bounds
    # The index of each term of the hidden field's drift that is a field itself.
    places = {
        term.name: k
        for k, term in enumerate(drift.terms)
        if allowed[k] and drift.rows[k] == row and term.name in drift.fields
    }
    noise = family.named("noise_sd") & family.of_field(row)
    step, duration = _step_and_duration(likelihood)
    drivers = [(field, places[name]) for field, name in enumerate(drift.fields[: family.seen]) if name in places]
    for memory in np.geomspace(2 * step, max(duration / 4, 2 * step), _MEMORIES):
        fading = guess.copy()
        if drift.fields[row] in places:
            fading[places[drift.fields[row]]] = -1 / memory
        log_noise_sd = np.log(spread[row] / memory**0.5)
        yield np.where(noise, log_noise_sd, fading).clip(bounds.low, bounds.high)
        for (field, place), share in itertools.product(drivers, _DRIVES):
            driven = fading.copy()
            driven[place] = share * spread[row] / (spread[field] * memory)
            yield driven


def with_hidden_guesses(
    likelihood: Likelihood,
    starts: Sequence[Parameters],
    moments: Float[np.ndarray, " terms"],
    allowed: Bool[np.ndarray, " terms"],
) -> list[Parameters]:
    """Two starts, each with its best guess for the hidden fields: the first of `starts`, and that with the `moments`.

    A guess is needed because the likelihood has no gradient towards a hidden field that does nothing at the start.
    """
    family = likelihood.family
    plain = starts[0].copy()
    is_hidden = np.greater_equal(family.drift.rows, family.seen)
    plain[np.flatnonzero(allowed & is_hidden)] = 0
    from_moments = plain.copy()
    from_moments[np.flatnonzero(allowed)] = moments[allowed]
    guesses = [plain, from_moments]
    for row in range(family.seen, len(family.drift.fields)):
        guesses = [likelihood.likeliest(_hidden_guesses(likelihood, guess, row, allowed)) for guess in guesses]
    return guesses


def best_of(likelihood: Likelihood, starts: Iterable[tuple[Parameters, Mask]], also: Mask) -> Optimum:
    """The best of rough fits from these starts, each with its own free parameters. See `Likelihood.maximize`."""
    fits = [likelihood.maximize(start, free, also, slack=ROUGH) for start, free in starts]
    return max(fits, key=lambda fit: np.nan_to_num(likelihood.total(fit.parameters, fit.quadratic.value), nan=-np.inf))
