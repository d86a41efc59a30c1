"""A check's statistics, drawn in their bands."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot
from ..plot.canvas import BLUE, GREY, VERMILION, literal, log_axis, sized, typeset, with_unit
from .comparison import Comparison
from .statistics import RESIDUAL_EDGES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 3
_MOST_NAMES = 14
_BAND: dict[str, Any] = {"color": GREY, "alpha": 0.3, "linewidth": 0}


def _labels(key: str, comparison: Comparison, name: str, units: Mapping[str, str]) -> tuple[str, str]:
    """The labels of a panel's horizontal and vertical axes, with their units."""
    across = {
        "wavenumber": with_unit("wavenumber", {"x": -1}, units),
        "time": with_unit("t", {"t": 1}, units),
        "lag": "lag in frames",
    }
    up = {
        "decay": with_unit("rate", {"t": -1}, units),
        "stiffness": with_unit("ω²", {"t": -2}, units),
        "friction": with_unit("rate", {"t": -1}, units),
        "speed": with_unit("speed", {key[-1]: 1, "t": -1}, units),
        "values": with_unit(name, {name: 1}, units),
        "variance": with_unit("variance", {name: 2}, units),
        "memory": "autocorrelation",
    }
    return across.get(comparison.across, comparison.across), up.get(key.split()[0], "power")


def _curve(ax: "Axes", c: Comparison, logarithmic: bool) -> None:
    """Draws a statistic against its points, in its band. If `logarithmic`, a wide range gets a log axis."""
    if len(c.points) > 1:
        ax.fill_between(c.points, c.low, c.high, label="model's band", **_BAND)
    else:
        ax.vlines(c.points, c.low, c.high, label="model's band", color=GREY, alpha=0.3, linewidth=12)
    ax.plot(c.points, c.model, color=GREY, linewidth=1)
    ax.plot(c.points, c.data, "o", color=BLUE, ms=4, label="data")
    ax.plot(c.points[c.outside], c.data[c.outside], "X", color=VERMILION, ms=8, label="data, outside the band")
    if c.across == "wavenumber":
        log_axis(ax, "x")
    elif c.across == "lag":
        ax.set_xticks(c.points)
    shown = np.concatenate([c.data, c.model])
    if logarithmic and shown.min() > 0 and shown.max() > 10 * shown.min():
        log_axis(ax, "y")
        lowest = min(c.low.min(), shown.min())
        bottom = max(lowest, shown.min() / 10)  # a band may reach below zero
        top = max(c.high.max(), shown.max())
        ax.set_ylim(bottom / 1.3, 1.3 * top)


def _distances(ax: "Axes", c: Comparison) -> None:
    """Draws how far the data lies from the model at each named point, for the `_MOST_NAMES` furthest."""
    shown = np.sort(np.argsort(-abs(c.distance), kind="stable")[:_MOST_NAMES])
    c = replace(
        c, points=c.points[shown], data=c.data[shown], model=c.model[shown], low=c.low[shown], high=c.high[shown]
    )
    places = np.arange(len(c.points))
    ax.axvspan(-1, 1, **_BAND)
    ax.plot(c.distance, places, "o", color=BLUE, ms=4)
    ax.plot(c.distance[c.outside], places[c.outside], "X", color=VERMILION, ms=8)
    ax.set_yticks(places, [typeset(p) if c.across == "term" else literal(p) for p in c.points], fontsize="small")
    reach = 1.15 * max(abs(c.distance).max(), 1.5)
    ax.set(xlim=(-reach, reach), ylim=(len(places) - 0.5, -0.5), xlabel="data − model, with the band at ±1")


def bands(
    panels: Mapping[str, Mapping[str, Comparison]], headline: str, units: Mapping[str, str], figure: "Figure | None"
) -> "Figure":
    """The figure of `Check.plot`, with one panel for each field and statistic."""
    entries = [(name, key, c) for name, comparisons in panels.items() for key, c in comparisons.items()]
    rows = math.ceil(len(entries) / _COLUMNS)
    figure = sized(figure, 11.0, 0.8 + 2.7 * rows)
    figure.suptitle(headline)
    for place, (name, key, comparison) in enumerate(entries, start=1):
        ax = figure.add_subplot(rows, _COLUMNS, place)
        if comparison.named:
            _distances(ax, comparison)
        else:
            _curve(ax, comparison, logarithmic=key in ("spectrum", "decay", "stiffness", "noise"))
            across, up = _labels(key, comparison, name, units)
            ax.set(xlabel=across, ylabel=up)
        failed = comparison.outside.any()
        title = f"{name}: {comparison.title}" if len(panels) > 1 else comparison.title
        if failed:
            title += " differs"
        ax.set_title(title, color=VERMILION if failed else "black", fontsize="medium")
    if entries:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def diagnostics(comparisons: Mapping[str, Comparison], density: np.ndarray, name: str, axes: Any) -> Any:
    """The four panels of `plot.diagnostics`, with the model's bands. Memory counts only beyond the model's own."""
    empty = np.zeros(0)
    nothing = Comparison("", "", points=empty, data=empty, model=empty, low=empty, high=empty, meanings=("", ""))
    memory, variance, spectrum = (comparisons.get(key, nothing) for key in ("memory", "variance", "spectrum"))
    excess = np.full(int(memory.points.max(initial=0)), np.nan)
    excess[memory.points.astype(int) - 1] = memory.data - memory.model
    panels = plot.diagnostics(
        residual_edges=RESIDUAL_EDGES,
        residual_density=density,
        autocorrelation=excess,
        times=variance.points,
        data_variance=variance.data,
        model_variance=variance.model,
        wavenumbers=spectrum.points,
        data_spectrum=spectrum.data,
        model_spectrum=spectrum.model,
        label=name,
        axes=axes,
    )
    for ax, c, centre in zip(panels.flat[1:], (memory, variance, spectrum), (memory.model, 0, 0), strict=True):
        ax.fill_between(c.points, c.low - centre, c.high - centre, **_BAND)
    reach = max(panels.flat[1].get_ylim()[1], 1.15 * (memory.high - memory.model).max(initial=0))
    panels.flat[1].set(ylim=(-reach, reach), ylabel="autocorrelation, less the model's")
    return panels
