"""A request's terms and a sample, as one likelihood over one vector of parameters."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data import Ensemble
from ...moments import Assumptions
from ...moments.constants import DISCREPANCY, FAR_FROM_ZERO, SDS
from ...results import Findings
from ...statespace.drift import Sums
from ...statespace.family import FIRST_FRAME, Bounds, Family
from ...terms import Term
from ..request import Side
from .sample import Sample, family_of, film_samples
from .scoring import ROUGH, Likelihood, Mask, Optimum

_MOST_SAMPLES = 8
_FRAMES_FOR_NOISINESS = 20
_LOWEST_COUNT = (-0.25, 0.5)  # of its mean: a field of counts comes near zero, and only noise takes it below
_STATIC = ("offset_sd", "gain_sd", "background_sd", "renewal")
_OF_HIDDEN_FIELDS = ("noise_sd", "noise_length", "noise_order", "edge_sd", "far_edge_sd", "edge_time", *FIRST_FRAME)
_SILENCED = {
    "sensor_noise": ("sensor_sd", "transient_sd", "unevenness"),
    "background": _STATIC,
    "process_noise": ("noise_sd", "flux_sd"),
}


class _Entry(NamedTuple):
    """One term of the likelihood: its field's row, its prior probability or known value, and whether it is a probe."""

    row: int
    term: Term
    chance: float = 0.0
    known: float = 0.0
    is_probe: bool = False


class Problem(NamedTuple):
    """A likelihood to be maximized, with the sample, the terms and the priors that belong to it.

    Attributes:
        sample: The data.
        sides: The drift of each field.
        likelihood: Over the terms of all sides in turn, each side followed by its probes.
        chances: Each term's prior probability; zero for a probe, or a term whose coefficient is known.
        known: The known coefficients, and zero for the other terms.
        probes: Which terms are probes.
        free: Which nuisances are to be fitted.
        sharp: Whether derivatives are exact, as for a real field, or a solver's central differences.
    """

    sample: Sample
    sides: Mapping[str, Side]
    likelihood: Likelihood
    chances: Float[np.ndarray, " terms"]
    known: Float[np.ndarray, " terms"]
    probes: np.ndarray
    free: Mask
    sharp: bool

    @property
    def drift(self) -> Sums:
        """The terms of all fields, with the row of the field that each belongs to."""
        return self.likelihood.family.drift

    def columns(self, field: str) -> np.ndarray:
        """The indices of a field's own terms, in the order of its side."""
        return np.flatnonzero(np.equal(self.drift.rows, self.drift.fields.index(field)) & ~self.probes)

    def padded(self, terms: np.ndarray) -> Mask:
        """A mask over the terms, padded with False to one over all parameters."""
        return np.pad(terms, (0, len(self.free) - len(terms)))

    def vector(self, drifts: Mapping[str, Mapping[Term, float]]) -> Float[np.ndarray, " terms"]:
        """These coefficients, by field and term, in the order of the likelihood's terms."""
        drift = self.drift
        return np.array(
            [
                drifts.get(drift.fields[row], {}).get(term, 0.0)
                for row, term in zip(drift.rows, drift.terms, strict=True)
            ]
        )

    def with_best_stencil(self, fit: Optimum, also: Mask, assume: Assumptions) -> tuple["Problem", Optimum]:
        """The problem and its fit with a solver's central differences, if those fit much better than exact derivatives.

        They are tried only on a periodic grid that was not binned, since no experiment has one.
        """
        sample = self.sample
        if assume.spectral is not None or sample.positions is not None or sample.raw or not all(sample.grid.periodic):
            return self, fit
        family = family_of(sample, self.drift, False, self.likelihood.family.record.substeps)
        likelihood = Likelihood(family, self.likelihood.bounds, self.likelihood.discrepancy, pixelation=0.0)
        rival = likelihood.maximize(fit.parameters, fit.free, also, slack=ROUGH)
        if rival.quadratic.value.sum() > fit.quadratic.value.sum() + SDS**2 / 2:
            return self._replace(likelihood=likelihood, sharp=False), rival
        return self, fit

    def others(self, data: Ensemble) -> list[Family]:
        """The same family on other samples of a film, as many as a bounded pass may read; for sensors, an empty list.

        Hidden fields have a fitted size in the first frame, so with those all parts must start at the same time.
        """
        if self.sample.positions is not None:
            return []
        family = self.likelihood.family
        whole = not all(term.local for term in self.drift.terms)
        samples: Iterable[Sample] = itertools.islice(film_samples(data, whole=whole), 1, _MOST_SAMPLES)
        if family.unseen.any():
            samples = itertools.takewhile(lambda sample: sample.times[0, 0] == self.sample.times[0, 0], samples)
        return [family_of(sample, self.drift, self.sharp, family.record.substeps) for sample in samples]

    def with_more(self, samples: int) -> "Problem":
        """The same problem, once so many `others` have been pooled with its sample."""
        return self._replace(sample=self.sample._replace(share=self.sample.share * (1 + samples)))

    def at_full_rate(self, fit: Optimum) -> tuple[Likelihood, Optimum]:
        """The likelihood of the raw frames, and its fit of the noises with the drift held fixed.

        That is needed only if the sample holds means of blocks. Otherwise the present likelihood and fit are returned.
        """
        raw = self.sample.raw
        if raw is None:
            return self.likelihood, fit
        family = family_of(raw, self.drift, self.sharp, self.likelihood.family.record.substeps)
        bounds = _bounds(family.bounds(), self.likelihood, self.free)
        held = family.named(*_STATIC, "start_length") if family.is_dense else np.zeros(len(self.free), bool)
        free = self.free & ~held
        start = np.where(free, fit.parameters.clip(bounds.low, bounds.high), fit.parameters)
        likelihood = Likelihood(family, bounds, self.likelihood.discrepancy)
        return likelihood, likelihood.maximize(start, free, slack=ROUGH)


def coefficients_of(moments: Findings) -> dict[str, dict[Term, float]]:
    """The moments' drift, by field and term."""
    coefficients = {}
    for name, equation in moments.equations.items():
        drift = equation.drift
        coefficients[name] = {drift._term(term): value for term, value in drift.coefficients.items()}
    return coefficients


def _bounds(nuisances: Bounds, like: Likelihood, free: Mask) -> Bounds:
    """The bounds of the likelihood `like`, with those of its `free` nuisances replaced by `nuisances`."""
    padded = (np.pad(part, (like.family.physical, 0)) for part in nuisances)
    return Bounds(*(np.where(free, new, old) for new, old in zip(padded, like.bounds, strict=True)))


def _could_be_counts(values: np.ndarray) -> bool:
    """Whether a field's lowest value is near zero beside its mean, as that of a field of counts is."""
    lowest = np.nanmin(values) / abs(np.nanmean(values) or np.inf)
    return bool(_LOWEST_COUNT[0] < lowest < _LOWEST_COUNT[1])


def _is_far_from_zero(values: np.ndarray) -> bool:
    """Whether a field's mean is many times its sd."""
    return bool(abs(np.nanmean(values)) > FAR_FROM_ZERO * np.nanstd(values))


def _unidentifiable(sample: Sample, fields: Iterable[str]) -> Iterator[str]:
    """The nuisances that this sample could not show."""
    if sample.runs == 1:
        yield "renewal"
    if sample.times.shape[1] < _FRAMES_FOR_NOISINESS:
        yield "unevenness"
    if not any(_could_be_counts(sample.values[name]) for name in fields):
        yield "counting"


def problem_of(
    sample: Sample,
    sides: Mapping[str, Side],
    assume: Assumptions,
    probes: Sequence[Term] = (),
    constants: Mapping[str, tuple[float, float]] | None = None,
    silent: Iterable[str] = (),
) -> Problem:
    """The problem of fitting these sides.

    Args:
        sample: The data.
        sides: The drift of each field.
        assume: What is known to be absent is held at its least.
        probes: Terms that are never fitted, but whose score is to be tested in each field's drift.
        constants: The bounds of each name inside the terms.
        silent: More nuisances that are held at their least.
    """
    seen = [name for name in sides if name in sample.values]
    far = {name for name in seen if _is_far_from_zero(sample.values[name])}
    entries = []
    for row, side in enumerate(sides.values()):
        simple_first = side.favouring_simple_terms({term for term in side.terms if term.fields & far})
        for term, chance in zip(side.terms, simple_first.chances, strict=False):
            entries.append(_Entry(row, term, chance=chance))
        for term, value in zip(side.terms[side.free :], side.known, strict=True):
            entries.append(_Entry(row, term, known=value))
        if row < len(seen):
            entries += [_Entry(row, term, is_probe=True) for term in probes if term not in side.terms]
    rows = tuple(entry.row for entry in entries)
    terms = tuple(entry.term for entry in entries)
    chances = np.array([entry.chance for entry in entries])
    known = np.array([entry.known for entry in entries])
    is_probe = np.array([entry.is_probe for entry in entries])

    limits = dict(sorted((constants or {}).items()))
    drift = Sums(tuple(sides), rows, terms, known, dict.fromkeys(limits, np.zeros(())))  # type: ignore[arg-type]
    sharp = assume.spectral is not False
    family = family_of(sample, drift, sharp)

    # The parameters are the terms' coefficients, then the constants inside terms, and then the nuisances.
    unbounded = [(-np.inf, np.inf)] * len(terms)
    physical_low, physical_high = np.array([*unbounded, *limits.values()]).T
    nuisance_bounds = family.bounds()
    start = np.append(np.zeros(family.physical), nuisance_bounds.start)
    low = np.append(physical_low, nuisance_bounds.low)
    high = np.append(physical_high, nuisance_bounds.high)

    silent = [*silent, *_unidentifiable(sample, seen)]
    for assumption, names in _SILENCED.items():
        if getattr(assume, assumption) is False:
            silent.extend(names)
    absent = family.named(*silent)
    absent |= family.unseen & ~family.named(*_OF_HIDDEN_FIELDS)  # no sensor reads them
    only_if_hidden = ["start_sd"] if family.is_dense else FIRST_FRAME
    absent |= ~family.unseen & family.named(*only_if_hidden)

    discrepancy = DISCREPANCY if assume.discrepancy is None else assume.discrepancy
    likelihood = Likelihood(family, Bounds(np.where(absent, low, start), low, high), discrepancy)
    return Problem(sample, sides, likelihood, chances, known, is_probe, likelihood.nuisance & ~absent, sharp)
