"""Each statistic of the data beside the band in which the replicas put it, and what a miss means."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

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
        meaning = self.meanings[int(self.distance[worst] > 0)].format(self.points[worst])
        if self.named:
            return f"{meaning}, by {abs(self.distance[worst]):.1f} times what the band allows."
        point = self.points[worst]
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


def _statistics(gauge: Gauge, claim: Claim, observed: Measured) -> Iterator[tuple[str, _Statistic]]:
    """Yields the key of each statistic that applies to this field, and how to judge it."""
    scales, sample, name, tolerance = gauge.scales, gauge.sample, gauge.name, claim.size_tolerance
    spread = np.sqrt(observed["variance"].mean())
    blurring = scales.pixel_loss * bool(claim.memory)
    band = _Statistic("", "wavenumber", scales.wavenumbers, ("", ""), scales.judged)
    rate = replace(band, rate=True)
    size = replace(band, relative_slack=np.hypot(blurring, tolerance) / 2, power=True)

    # Where the model has a wave fade but not travel, or conserves a total, other solvers do so only nearly.
    rates = TOLERANCE / 2 * np.array([abs(gauge.symbol[members]).mean() for members in scales.members])
    faint = TOLERANCE**2 * observed["whole change"]

    def than(subject: str, under: str, over: str) -> tuple[str, str]:
        return f"{subject} {under} than in the model", f"{subject} {over} than in the model"

    if gauge.is_wave:
        squares = np.array([abs(gauge.symbols[name][members]).mean() for members in scales.members])
        rate = replace(rate, relative_slack=blurring / 2)
        meanings = than("Waves swing", "more slowly", "faster")
        yield "stiffness", replace(rate, title="squared frequency", meanings=meanings, slack=TOLERANCE / 2 * squares)
        meanings, slack = than("Waves fade", "more slowly", "faster"), TOLERANCE / 2 * np.sqrt(squares)
        yield "friction", replace(rate, title="friction", meanings=meanings, slack=slack)
    else:
        meanings = than("Patterns fade", "more slowly", "faster")
        yield "decay", replace(rate, title="decay rate", meanings=meanings, relative_slack=blurring / 2, slack=rates)
        for axis in AXES[: sample.grid.ndim]:
            meanings, slack = (
                than("Patterns travel", f"more towards −{axis}", f"more towards +{axis}"),
                rates / band.points,
            )
            yield f"speed {axis}", replace(rate, title=f"speed along {axis}", meanings=meanings, slack=slack)
    meanings = ("The drift needs less of {}", "The drift needs more of {}")
    terms = np.array([term.name for term in gauge.probes])
    yield "terms", _Statistic("residuals against terms", "term", terms, meanings, slack=faint)
    yield "noise", replace(size, title="power of the residuals", meanings=than("The noise is", "weaker", "stronger"))
    if claim.model.diffusion[name]:  # the residuals of a model without noise are rounding, which has no law
        lags, meanings = gauge.lag + np.arange(1, MEMORY_LAGS + 1), than("Residuals", "reverse more", "last longer")
        yield "memory", _Statistic("memory of the residuals", "lag", lags, meanings, slack=tolerance / 2)
        traits = np.array([f"growth with {name}", "growth at the extremes", "weight in its tails"])
        meanings = than("The noise shows", "less {}", "more {}")
        yield "shape", _Statistic("shape of the residuals", "trait", traits, meanings, slack=tolerance / 2)
    if gauge.partners:
        meanings = than("Its correlation with the noise of {} is", "lower", "higher")
        yield "shared", _Statistic("noise shared", "field", np.array(gauge.partners), meanings, slack=tolerance / 2)
    if gauge.is_wave and sample.shape != sample.grid.shape:
        return  # an edge that follows the data traps a replica's waves, so their size in the long run says nothing
    yield "spectrum", replace(size, title="spectrum", meanings=than("Patterns are", "weaker", "stronger"))
    meanings = than("Values are", "lower", "higher")
    yield "values", _Statistic("distribution of values", "percentile", PERCENTILES, meanings, slack=tolerance * spread)
    times = np.array([sample.times[frames].mean() for frames in periods(len(sample.times))])
    meanings = than("The field varies", "less", "more")
    yield "variance", _Statistic("variance over time", "time", times, meanings, slack=tolerance * spread, power=True)


def _root(values: np.ndarray, power: float) -> np.ndarray:
    """The signed power sign(x) |x| ** power."""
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
            kept = statistic.kept & np.isfinite(values).all(0) & (values != values[0]).any(0)
            if kept.any():
                entries.append((name, key, statistic, values, kept))
    count = len(replicas)
    reach = stdtrit(count - 1, 1 - LEVEL / 2 / max(sum(kept.sum() for *_, kept in entries), 1))

    comparisons: dict[str, dict[str, Comparison]] = {name: {} for name in gauges}
    for name, key, statistic, values, kept in entries:
        power = 2 if statistic.power else 1
        roots = _root(np.where(kept, values[1:], 0), 1 / power)
        mean = roots.mean(0)
        slack = np.hypot(statistic.relative_slack * mean, statistic.slack)
        variance = roots.var(0, ddof=1) * (1 + 1 / count)
        if statistic.rate:
            excess = np.mean([replica[name]["spectrum"] for replica in replicas], 0) / abs(observed[name]["spectrum"])
            variance *= np.nan_to_num(excess).clip(1, _MOST_EXCESS)
        width = reach * np.sqrt(variance + slack**2) + 1e-300
        model, low, high = (_root(a[kept], power) for a in (mean, mean - width, mean + width))
        comparisons[name][key] = Comparison(
            statistic.title,
            statistic.across,
            statistic.points[kept],
            values[0, kept],
            model,
            low,
            high,
            statistic.meanings,
        )
    return comparisons
