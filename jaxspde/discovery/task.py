"""What stays fixed during a discovery from pooled moments, and what each path through it returns for a field."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from scipy.special import chdtri

from ..moments import RULES, Assumptions, Lattice
from ..moments.constants import DISCREPANCY, ROUNDING_ULPS, SURE
from ..moments.sensor import Nugget
from ..preprocessing import Mended
from ..results import Concern, LagProfile, NoiseSpectrum, Suspicion
from ..simulation import NodeNoise, Noise, WhiteNoise
from ..terms import Term
from .request import Request
from .selection import Selector
from .solution import Solution


def last_digits(values: np.ndarray) -> float:
    """The size of the rounding errors that arithmetic leaves in these values, in single or double precision."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values[0], values[0].astype(np.float32), equal_nan=True)
    largest = np.max(abs(values), initial=0, where=np.isfinite(values))
    return float(ROUNDING_ULPS * np.finfo(np.float32 if is_single else np.float64).eps * largest)


@dataclass(frozen=True, eq=False)
class Task:
    """The inputs of one fit by pooled moments: the sampled data, the terms, the method and the user's decisions."""

    lattice: Lattice
    request: Request
    selector: Selector
    assume: Assumptions
    mesh: Mesh | None
    progress: bool
    mended: Mended
    nuggets: Mapping[str, Nugget]  # known beforehand, for velocities and what they were made from

    @property
    def rules(self) -> list[int]:
        """The indices in `RULES` of the time rules to weigh: the assumed one, or else all.

        Data that was interpolated between sensors is no solver's output, so by default it gets only the continuous
        rule.
        """
        assumed = self.assume.time_rule
        if assumed is None and self.mended.data._readings is not None:
            assumed = "continuous"
        return [j for j, name in enumerate(RULES) if assumed in (None, name)]

    @property
    def discrepancy(self) -> float:
        """The share of the drift to which the equation is trusted: as assumed, or by default `DISCREPANCY`."""
        return DISCREPANCY if self.assume.discrepancy is None else self.assume.discrepancy

    @property
    def strict(self) -> float:
        """The far smaller discrepancy for data that a solver made on its own grid.

        It only keeps tests finite under conserved noise. An assumed discrepancy above the default is not reduced.
        """
        return DISCREPANCY * self.discrepancy if self.discrepancy <= DISCREPANCY else self.discrepancy

    @property
    def noise(self) -> Noise | None:
        """The kind of noise that the user assumes, if any. On a grid, white noise is independent between nodes."""
        return NodeNoise() if isinstance(self.assume.noise, WhiteNoise) else self.assume.noise

    @functools.cached_property
    def rounding(self) -> dict[str, float]:
        """For each field, the g² that rounding alone could produce: the variance of the rounding error over dt."""
        variances = {
            name: last_digits(self.lattice.values(name)) ** 2 + self.mended.quanta[name].lasting
            for name in self.request.drifts
        }
        return {name: variance / self.lattice.data.dt for name, variance in variances.items()}


class MissingTerms(NamedTuple):
    """Terms that the drift or the g² lacks, most needed first, and the solution that has them."""

    side: str
    terms: list[Term]
    wide: Solution


def needed_probes(what: str, own: Solution, wide: Solution) -> Iterator[MissingTerms]:
    """Yields one `MissingTerms` if the side almost surely needs some probe, and otherwise nothing.

    `own` is the solution from the library, and `wide` that with the probes added. `what` names the side.

    Smaller coefficients are no reason: the probes must give a shorter equation, or one that fits better.
    """
    free = own.side.free
    probes = free + np.flatnonzero(wide.selected[free:])
    if not len(probes):
        return
    has_no_probe = ~wide.choice.supports[:, free:].any(1)
    if wide.choice.probabilities[has_no_probe].sum() >= 1 - SURE:
        return
    is_shorter = wide.selected.sum() < own.selected.sum()
    if is_shorter or wide.chi_square(own) - wide.chi_square(wide) > chdtri(1, 1 - SURE):
        mean, covariance = wide.estimate
        ranked = sorted(probes, key=lambda k: -(mean[k] ** 2) / covariance[k, k])
        yield MissingTerms(what, [wide.side.terms[k] for k in ranked], wide)


class FieldFit(NamedTuple):
    """One field's fitted equation, and what the diagnostics need.

    Attributes:
        drift: The solution for f.
        diffusion: The solution for g².
        noise: The kind of the process noise.
        missing: What the library lacks.
        sensor_sd: The sd of the sensor noise, which is drawn afresh in every frame.
        lags: The drift's coefficients against the lag.
        spectrum: The noise's power against wavenumber.
        memory: The innovations' correlation beyond the lag, where it is significant.
        pace: By how many e-folds or radians a frame moves the modes that the fit rests on.
        spread: By what share the coefficients surely move between lags, if no lag made them stop.
        misfit: The part of the residual that lasts, as a share of the drift, where that is seen.
        settled: Whether the iterations ended.
        score_tests: What the tests against wider equations found at a lag.
    """

    drift: Solution
    diffusion: Solution
    noise: Noise
    missing: list[MissingTerms]
    sensor_sd: float = 0.0
    lags: LagProfile | None = None
    spectrum: NoiseSpectrum | None = None
    memory: float = 0.0
    pace: float = 0.0
    spread: float = 0.0
    misfit: float = 0.0
    settled: bool = True
    score_tests: tuple[Suspicion | Concern, ...] = ()
