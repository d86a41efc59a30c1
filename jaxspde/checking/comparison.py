"""Each statistic of the data beside the band in which the replicas put it, and what a miss means."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..space import AXES
from .claim import LEVEL, TOLERANCE, Claim
from .statistics import MEMORY_LAGS, PERCENTILES, Gauge, periods

Measured = Mapping[str, Float[np.ndarray, " points"]]

# Following the data on an open edge can double the replicas' power. Far more than that is the model's own fault.
_MOST_EXCESS = 4


@dataclass(frozen=True)
class Comparison:
    """One statistic at several points.

    Attributes:
        title: What is compared.
        across: What the points are, such as "wavenumber".
        points: Their values, or their names.
        data: The statistic on the data.
        model: Its mean over the replicas.
        low: The lower end of its band.
        high: The upper end.
        meanings: What it says of the data to lie under the band, and over it. {} stands for a point's name.
    """

    title: str
    across: str
    points: np.ndarray
    data: Float[np.ndarray, " points"]
    model: Float[np.ndarray, " points"]
    low: Float[np.ndarray, " points"]
    high: Float[np.ndarray, " points"]
    meanings: tuple[str, str]

    @property
    def named(self) -> bool:
        """Whether the points are names, such as terms, and not numbers."""
        return self.points.dtype.kind == "U"

    @property
    def distance(self) -> Float[np.ndarray, " points"]:
        """The signed distance from the model to the data at each point, with the ends of the band at ±1."""
        reach = np.where(self.data > self.model, self.high - self.model, self.model - self.low)
        return (self.data - self.model) / reach

    @property
    def outside(self) -> Bool[np.ndarray, " points"]:
        """Which points lie outside the band."""
        return abs(self.distance) > 1

    @property
    def finding(self) -> str:
        """A sentence on the point that is furthest outside."""
        worst = int(abs(self.distance).argmax())
        point = self.points[worst]
        under, over = self.meanings
        meaning = (over if self.distance[worst] > 0 else under).format(point)
        if self.named:
            return f"{meaning}, by {abs(self.distance[worst]):.1f} times what the band allows."
        place = f"{self.across} {point:.3g}"
        if self.across == "wavenumber":
            place += f" (wavelength {2 * np.pi / point:.3g})"
        return (
            f"{meaning}. At {place} the data has {self.data[worst]:.3g}, and the model "
            f"allows {self.low[worst]:.3g} to {self.high[worst]:.3g}."
        )


@dataclass(frozen=True)
class _Statistic:
    """How to judge one entry of a measurement.

    Only the `kept` points count. `slack`, and `relative_slack` times the replicas' mean, are sds that are added to the
    replicas' own in quadrature.

    A `power` is compared by its root, which is closer to normal. A `rate` has an error that falls with the root of the
    field's power, so its band widens where the replicas have more power than the data.
    """

    title: str
    across: str
    points: np.ndarray
    meanings: tuple[str, str]
    kept: np.ndarray | bool = True
    relative_slack: np.ndarray | float = 0.0
    slack: np.ndarray | float = 0.0
    power: bool = False
    rate: bool = False


def _than_in_model(subject: str, under: str, over: str) -> tuple[str, str]:
    """The `meanings` of a statistic, as in "Patterns fade faster than in the model"."""
    return f"{subject} {under} than in the model", f"{subject} {over} than in the model"


def _blurring(gauge: Gauge, claim: Claim) -> Float[np.ndarray, " bands"]:
    """The share of each band's power that an instrument's pixels may take. Lattice data has no pixels."""
    return gauge.scales.pixel_loss if claim.memory else np.zeros_like(gauge.scales.pixel_loss)


def _band_size(gauge: Gauge, symbol: Complex[np.ndarray, "*modes"]) -> Float[np.ndarray, " bands"]:
    """The mean of |symbol| over each band."""
    return np.array([abs(symbol[members]).mean() for members in gauge.scales.members])


def _by_band(gauge: Gauge, title: str, meanings: tuple[str, str], **rules: Any) -> _Statistic:
    """A statistic with one point for each band of wavenumbers, of which the judged ones count."""
    return _Statistic(title, "wavenumber", gauge.scales.wavenumbers, meanings, kept=gauge.scales.judged, **rules)


def _power_by_band(gauge: Gauge, claim: Claim, title: str, subject: str) -> _Statistic:
    """A power spectrum. It is compared by its root, whose relative slack is half that of the power."""
    relative_slack = np.hypot(_blurring(gauge, claim), claim.size_tolerance) / 2
    meanings = _than_in_model(subject, "weaker", "stronger")
    return _by_band(gauge, title, meanings, relative_slack=relative_slack, power=True)


def _drift_statistics(gauge: Gauge, claim: Claim, observed: Measured) -> Iterator[tuple[str, _Statistic]]:
    """Yields the statistics that test the drift: the rates in each band, and the residuals' slope on each term."""
    relative_slack = _blurring(gauge, claim) / 2

    def rate(title: str, meanings: tuple[str, str], **slacks: np.ndarray) -> _Statistic:
        return _by_band(gauge, title, meanings, rate=True, **slacks)

    # Where the model has a wave fade but not travel, or conserves a total, other solvers do so only nearly. So each
    # slack follows the size of the model's whole rate, and not the part that is compared.
    if gauge.is_wave:
        stiffness = _band_size(gauge, gauge.symbols[gauge.name])
        meanings = _than_in_model("Waves swing", "more slowly", "faster")
        slack = TOLERANCE / 2 * stiffness
        yield "stiffness", rate("squared frequency", meanings, relative_slack=relative_slack, slack=slack)

        meanings = _than_in_model("Waves fade", "more slowly", "faster")
        slack = TOLERANCE / 2 * np.sqrt(stiffness)
        yield "friction", rate("friction", meanings, relative_slack=relative_slack, slack=slack)
    else:
        meanings = _than_in_model("Patterns fade", "more slowly", "faster")
        slack = TOLERANCE / 2 * _band_size(gauge, gauge.symbol)
        yield "decay", rate("decay rate", meanings, relative_slack=relative_slack, slack=slack)

        for axis in AXES[: gauge.sample.grid.ndim]:
            meanings = _than_in_model("Patterns travel", f"more towards −{axis}", f"more towards +{axis}")
            yield f"speed {axis}", rate(f"speed along {axis}", meanings, slack=slack / gauge.scales.wavenumbers)

    meanings = ("The drift needs less of {}", "The drift needs more of {}")
    terms = np.array([term.name for term in gauge.probes])
    slack = TOLERANCE**2 * observed["whole change"]
    yield "terms", _Statistic("residuals against terms", "term", terms, meanings, slack=slack)


def _noise_statistics(gauge: Gauge, claim: Claim) -> Iterator[tuple[str, _Statistic]]:
    """Yields the statistics that test the noise: the residuals' power, memory, shape and correlation between fields."""
    yield "noise", _power_by_band(gauge, claim, "power of the residuals", "The noise is")

    slack = claim.size_tolerance / 2
    if claim.model.diffusion[gauge.name]:  # the residuals of a model without noise are rounding, which has no law
        lags = gauge.lag + np.arange(1, MEMORY_LAGS + 1)
        meanings = _than_in_model("Residuals", "reverse more", "last longer")
        yield "memory", _Statistic("memory of the residuals", "lag", lags, meanings, slack=slack)

        traits = np.array([f"growth with {gauge.name}", "growth at the extremes", "weight in its tails"])
        meanings = _than_in_model("The noise shows", "less {}", "more {}")
        yield "shape", _Statistic("shape of the residuals", "trait", traits, meanings, slack=slack)
    if gauge.partners:
        meanings = _than_in_model("Its correlation with the noise of {} is", "lower", "higher")
        yield "shared", _Statistic("noise shared", "field", np.array(gauge.partners), meanings, slack=slack)


def _long_run_statistics(gauge: Gauge, claim: Claim, observed: Measured) -> Iterator[tuple[str, _Statistic]]:
    """Yields the statistics of the field itself: its spectrum, its percentiles and its variance over time."""
    yield "spectrum", _power_by_band(gauge, claim, "spectrum", "Patterns are")

    slack = claim.size_tolerance * np.sqrt(observed["variance"].mean())
    meanings = _than_in_model("Values are", "lower", "higher")
    yield "values", _Statistic("distribution of values", "percentile", PERCENTILES, meanings, slack=slack)

    times = gauge.sample.times
    middles = np.array([times[frames].mean() for frames in periods(len(times))])
    meanings = _than_in_model("The field varies", "less", "more")
    yield "variance", _Statistic("variance over time", "time", middles, meanings, slack=slack, power=True)


def _statistics(gauge: Gauge, claim: Claim, observed: Measured) -> Iterator[tuple[str, _Statistic]]:
    """Yields the key of each statistic that applies to this field, and how to judge it."""
    yield from _drift_statistics(gauge, claim, observed)
    yield from _noise_statistics(gauge, claim)
    # An edge that follows the data traps a replica's waves, so their size in the long run says nothing.
    if not (gauge.is_wave and gauge.sample.has_margin):
        yield from _long_run_statistics(gauge, claim, observed)


def _signed_power(values: np.ndarray, power: float) -> np.ndarray:
    """sign(x) |x| ** power."""
    return np.sign(values) * abs(values) ** power


def compare(
    gauges: Mapping[str, Gauge],
    claim: Claim,
    observed: Mapping[str, Measured],
    replicas: Sequence[Mapping[str, Measured]],
) -> dict[str, dict[str, Comparison]]:
    """The comparisons of the data with the replicas, by field and statistic.

    The bands are Student's prediction intervals, with Bonferroni's correction so that they hold all at once.
    """
    from scipy.special import stdtrit

    entries = []
    for name, gauge in gauges.items():
        for key, statistic in _statistics(gauge, claim, observed[name]):
            values = np.stack([observed[name][key], *(replica[name][key] for replica in replicas)])
            # A number is left out if it cannot be measured, as at a lag longer than the runs, or cannot vary.
            is_measured = np.isfinite(values).all(0)
            varies = (values != values[0]).any(0)
            kept = statistic.kept & is_measured & varies
            if kept.any():
                entries.append((name, key, statistic, values, kept))
    count = len(replicas)
    tests = max(sum(kept.sum() for *_, kept in entries), 1)
    quantile = stdtrit(count - 1, 1 - LEVEL / 2 / tests)

    comparisons: dict[str, dict[str, Comparison]] = {name: {} for name in gauges}
    for name, key, statistic, values, kept in entries:
        power = 2 if statistic.power else 1
        roots = _signed_power(np.where(kept, values[1:], 0), 1 / power)
        mean = roots.mean(0)
        slack = np.hypot(statistic.relative_slack * mean, statistic.slack)
        variance = roots.var(0, ddof=1) * (1 + 1 / count)
        if statistic.rate:
            simulated_spectrum = np.mean([replica[name]["spectrum"] for replica in replicas], 0)
            excess = simulated_spectrum / abs(observed[name]["spectrum"])
            variance *= np.nan_to_num(excess).clip(1, _MOST_EXCESS)
        half_width = quantile * np.sqrt(variance + slack**2) + 1e-300
        comparisons[name][key] = Comparison(
            title=statistic.title,
            across=statistic.across,
            points=statistic.points[kept],
            data=values[0, kept],
            model=_signed_power(mean[kept], power),
            low=_signed_power((mean - half_width)[kept], power),
            high=_signed_power((mean + half_width)[kept], power),
            meanings=statistic.meanings,
        )
    return comparisons
