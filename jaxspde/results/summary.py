"""The parts of a result: plain values that print, plot and save."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..moments import Assumptions
from ..regression import Regression
from ..simulation import NodeNoise, Noise
from ..terms import Operator, Term, parse_term

METHODS = ("vb", "gibbs", "sindy")
GIVEN = "given"  # the method of a result whose equation the user gave, so that no terms were selected
RUN = "run"  # what a profile varies along, if it has a value for each run
ESTIMATORS = ("moments", "likelihood")


class Concern(NamedTuple):
    """A reason to distrust a result: a fixed code, and a message with the cause and the remedy."""

    code: str
    message: str


class Suspicion(NamedTuple):
    """A sign that one side of a field's equation is of a wider kind, before that has been tried.

    Attributes:
        field: The field.
        side: "drift" or "diffusion".
        options: The arguments of `discover` that would fit the wider equation.
        concern: The warning that names them, if they fit better.
        otherwise: The warning, if any, that is left if they do not.
    """

    field: str
    side: str
    options: Mapping[str, Any]
    concern: Concern
    otherwise: Concern | None


class Rival(NamedTuple):
    """A set of terms, and the posterior probability that exactly these are present."""

    terms: tuple[str, ...]
    probability: float


class Summand(NamedTuple):
    """One term of a sum, with the mean and the sd of its coefficient."""

    term: str
    mean: float
    sd: float | None


class Profile(NamedTuple):
    """A coefficient and its sd at each frame or node along the axes that it `varies` along, in that order.

    `positions` are those of the frames or nodes along each. Along "run" they are the runs' numbers.
    """

    varies: tuple[str, ...]
    mean: Float[np.ndarray, "*axes"]
    sd: Float[np.ndarray, "*axes"]
    positions: tuple[Float[np.ndarray, " nodes"], ...]


class Parameter(NamedTuple):
    """A fitted number, such as a constant inside a term."""

    mean: float
    sd: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The drift or the g² of one field, over all K terms of its library.

    Attributes:
        names: The terms. Those with a known coefficient come last.
        mean: The coefficients given the selected terms, and zero for the others, shape [K].
        covariance: Their posterior covariance, shape [K, K], with any allowance for systematic error, such as the
            change between lags. None for e-SINDy, as are `sd` and `pip`.
        pip: The posterior probability that each term is present, shape [K].
        selected: Which terms are in the equation, shape [K].
        rivals: The most probable sets of terms, best first. Empty for methods that weigh no sets.
        shifted: The same sum in terms such as u - 300, where that is the simpler way to write it.
        profiles: By term, each coefficient that varies. Its entry in `mean` is its average.
    """

    names: tuple[str, ...]
    mean: Float[np.ndarray, " terms"]
    covariance: Float[np.ndarray, "terms terms"] | None
    pip: Float[np.ndarray, " terms"] | None
    selected: Bool[np.ndarray, " terms"]
    rivals: tuple[Rival, ...]
    _regression: Regression | None = field(repr=False)
    shifted: tuple[Summand, ...] = ()
    profiles: Mapping[str, Profile] = field(default_factory=dict, repr=False)
    _expansion: "Fit | None" = field(default=None, repr=False)
    _functions: tuple[Operator, ...] = field(default=(), repr=False)
    # That of the free terms without a time rule's systematic error, where `covariance` holds one. It is not saved.
    _sampling_covariance: Float[np.ndarray, "free free"] | None = field(default=None, repr=False)

    def _term(self, name: str) -> Term:
        """The term of this name, with the user's functions that it calls."""
        return parse_term(name, self._functions)

    @property
    def _needed_functions(self) -> dict[str, Operator]:
        """The user's functions that the selected terms call, by name."""
        return {own.name: own for name in self.coefficients for own in self._term(name).functions}

    @property
    def _expanded(self) -> "Fit":
        """The same sum in terms that the solver takes as they stand.

        A profile is a sum of cosines, and a constant inside a term is a number. The term's slope along that constant
        is one more term, whose coefficient has the mean zero and carries the constant's uncertainty.
        """
        return self._expansion or self

    def _only(self, kept: Bool[np.ndarray, " terms"]) -> "Fit":
        """The fit with only the `kept` terms. Its regression is not changed, so it must not hold any of the others."""
        names = tuple(name for name, keep in zip(self.names, kept, strict=True) if keep)
        rivals = tuple(Rival(tuple(term for term in terms if term in names), p) for terms, p in self.rivals)
        covariance = None if self.covariance is None else self.covariance[np.ix_(kept, kept)]
        pip = None if self.pip is None else self.pip[kept]
        return replace(
            self, names=names, mean=self.mean[kept], covariance=covariance, pip=pip, selected=self.selected[kept],
            rivals=rivals, _sampling_covariance=None,
        )  # fmt: skip

    def _scaled(self, factor: float) -> "Fit":
        """The fit with every coefficient times this factor."""
        regression = self._regression and replace(
            self._regression,
            gram=self._regression.gram / factor**2,
            projection=self._regression.projection / factor,
            scale=np.asarray(self._regression.scale) * factor,  # type: ignore[arg-type]
        )
        return replace(
            self,
            mean=factor * self.mean,
            covariance=None if self.covariance is None else factor**2 * self.covariance,
            shifted=tuple(Summand(term, factor * mean, sd and factor * sd) for term, mean, sd in self.shifted),
            profiles={
                name: own._replace(mean=factor * own.mean, sd=factor * own.sd) for name, own in self.profiles.items()
            },
            _regression=regression,
            _expansion=self._expansion and self._expansion._scaled(factor),
            _sampling_covariance=None if self._sampling_covariance is None else factor**2 * self._sampling_covariance,
        )

    @property
    def sd(self) -> Float[np.ndarray, " terms"] | None:
        """The posterior sd of each coefficient, shape [K]."""
        return None if self.covariance is None else np.sqrt(np.diag(self.covariance))

    @property
    def coefficients(self) -> dict[str, float]:
        """The selected terms and their means."""
        return {self.names[k]: float(self.mean[k]) for k in np.flatnonzero(self.selected)}


class ResidualProfile(NamedTuple):
    """What the diagnostic figure shows of the residuals, and how stiff the drift is on this grid."""

    edges: list[float]
    density: list[float]
    autocorrelation: list[float]
    fastest_rate: float


class LagProfile(NamedTuple):
    """The selected terms' coefficients and sds, [lag][term], with instruments from each lag that was tried."""

    lags: list[int]
    terms: list[str]
    mean: list[list[float]]
    sd: list[list[float]]

    def only(self, terms: Container[str]) -> "LagProfile":
        """The same profile for only these terms."""
        kept = [k for k, term in enumerate(self.terms) if term in terms]
        mean, sd = (np.array(rows)[:, kept].tolist() for rows in (self.mean, self.sd))
        return LagProfile(self.lags, [self.terms[k] for k in kept], mean, sd)


class NoiseSpectrum(NamedTuple):
    """The noise's power in unit time against angular wavenumber, in continuum units: measured, its sd, and fitted."""

    wavenumbers: list[float]
    power: list[float]
    sd: list[float]
    fitted: list[float]


@dataclass(frozen=True, eq=False)
class Instrument:
    """How the sensors of one field distort it: reading = level + gain * (u - level) + offset + noise.

    The noise's sd is the equation's `measurement_sd`.

    Attributes:
        offset_sd: The fitted scatter of the sensors' offsets. For a camera, that of its fixed background.
        gain_sd: The fitted scatter of their gains about 1.
        level: The value at which a gain has no effect.
        positions: Where each sensor stands, shape [sensors, axes]. For a camera it has no rows, and then the next four
            are empty too.
        offsets: Each sensor's offset, in the field's unit.
        offset_errors: Their posterior sds.
        gains: Each sensor's gain, near 1.
        gain_errors: Their posterior sds.
    """

    offset_sd: float
    gain_sd: float
    level: float
    positions: Float[np.ndarray, "sensors axes"]
    offsets: Float[np.ndarray, " sensors"]
    offset_errors: Float[np.ndarray, " sensors"]
    gains: Float[np.ndarray, " sensors"]
    gain_errors: Float[np.ndarray, " sensors"]
    # The other fitted numbers that the filter needs, by name. They are saved and loaded as they are.
    _filter: Mapping[str, float] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False)
class Equation:
    """What was found for one field.

    Attributes:
        drift: f.
        diffusion: g², as the variance at a node in unit time.
        noise: How the noise is correlated in space.
        continuum_factor: Times g², the intensity of the same noise in the continuum, which does not depend on the grid.
        measurement_sd: The sd of the sensor noise.
        time_rules: The probability of each way that the data may have been stepped.
        discrepancy: The misfit, as a share of the drift's size, that selection put down to an inexact library.
        lags: The drift's coefficients against the instruments' lag, where that was measured.
        spectrum: The noise's power against wavenumber, likewise.
        time_order: 2 if the drift is the field's acceleration.
        noise_correlation: With the noise of each other field that has some; 0 where none is seen.
        instrument: The sensors' offsets and gains, where they were fitted.
        estimator: "likelihood" if the drift was fitted by the Kalman filter's likelihood, and otherwise "moments".
        forecast_share: The share of the squared change between frames that the equation forecasts from the earlier
            frames, on a sample of the fitted data. It is small where noise makes most of the change, however right
            the equation. None if it was not measured.
        noise_time: The `mean` and `sd` of the time for which the noise remembers, or None if it is white. g² is then
            that of the white noise which acts alike over longer times.
        incompressible: If the field is a component of an incompressible velocity, the names of them all. Its equation
            then holds up to the gradient of a pressure.
    """

    drift: Fit
    diffusion: Fit
    continuum_factor: float
    noise: Noise = field(default_factory=NodeNoise)
    measurement_sd: float = 0.0
    time_rules: Mapping[str, float] = field(default_factory=lambda: {"explicit": 1.0})
    discrepancy: float = 0.0
    _residuals: ResidualProfile | None = field(default=None, repr=False)
    lags: LagProfile | None = field(default=None, repr=False)
    spectrum: NoiseSpectrum | None = field(default=None, repr=False)
    time_order: int = 1
    noise_correlation: Mapping[str, float] = field(default_factory=dict)
    instrument: Instrument | None = None
    estimator: str = "moments"
    forecast_share: float | None = None
    noise_time: Parameter | None = None
    incompressible: tuple[str, ...] = ()
    # For noise with a memory: the same law with white noise, in which a hidden field after this one holds the noise.
    _expansion: "Mapping[str, Equation] | None" = field(default=None, repr=False)
    # The rough size that the filter expects of a field which was not recorded, and zero for any other.
    _hidden_size: float = field(default=0.0, repr=False)

    @property
    def hidden(self) -> bool:
        """Whether the field was not recorded, and is known only by what it does to the others."""
        return self._hidden_size > 0


def recorded_fields(equations: Mapping[str, Equation]) -> list[str]:
    """The names of the fields that are not hidden."""
    return [name for name, equation in equations.items() if not equation.hidden]


def velocity_of(equations: Mapping[str, Equation]) -> tuple[str, ...]:
    """The fields that are an incompressible velocity, if any are."""
    # Every component holds the same names, and any other field the empty tuple, which sorts first.
    return max(equation.incompressible for equation in equations.values())


class Findings(NamedTuple):
    """What an estimator hands back to `discover`.

    If several parts of the data were fitted apart, `parts` has their own findings, by ensemble.
    """

    equations: dict[str, Equation]
    concerns: list[Concern]
    notes: list[str]
    assumptions: Assumptions
    suspicions: tuple[Suspicion, ...] = ()
    parts: tuple[tuple["Findings", ...], ...] = ()

    @property
    def fits(self) -> list[Fit]:
        """Each field's drift, then each field's g²."""
        return [getattr(equation, side) for side in ("drift", "diffusion") for equation in self.equations.values()]

    def with_fits(self, fits: Sequence[Fit]) -> "Findings":
        """The findings with these fits, which are in the order of `fits`.

        Each profile of lags keeps only the terms that are still in the drift, with a coefficient that does not vary.
        """
        equations = {}
        diffusions = fits[len(self.equations) :]
        for (name, equation), drift, diffusion in zip(self.equations.items(), fits, diffusions, strict=False):
            lags = equation.lags and equation.lags.only(set(drift.names) - set(drift.profiles))
            equations[name] = replace(equation, drift=drift, diffusion=diffusion, lags=lags)
        return self._replace(equations=equations)
