"""The figures of a result."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plot
from ..plot.canvas import BLUE, GREY, NORMAL_95, VERMILION, literal, log_axis, sized, term_rows, typeset, with_unit
from ..space import Grid
from ..statespace.noise import noise_spectrum
from . import printing, table
from .summary import GIVEN, Equation, LagProfile, Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .result import Discovery

_WIDTH = 11.0
_LINE = 0.21
_TERMS_IN_A_LINE = 4
_CHARACTERS_IN_A_LINE = 140
_MOST_CANDIDATES = 12
_COLOURS = (BLUE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black")


def overview(equations: Mapping[str, Equation], axes: Any, given: bool = False) -> Any:
    """A panel for each drift and g²: the terms' probabilities, or the coefficients where there are none to show."""
    panels = [
        (f"{title} of {name}", fit)
        for name, e in equations.items()
        for title, fit in (("drift", e.drift), ("g²", e.diffusion))
    ]
    if axes is None:
        axes = term_rows(len(panels), max(len(fit.names) for _, fit in panels))
    if np.size(axes) != len(panels):
        raise ValueError(f"The figure has {len(panels)} panels, but {np.size(axes)} axes were given.")
    for ax, (title, fit) in zip(np.ravel(axes), panels, strict=True):
        if fit.pip is None:
            plot.coefficients(fit.names, fit.mean, title=title, ax=ax)
        elif given:
            plot.coefficients(fit.names, fit.mean, fit.sd, title=title, ax=ax)
        else:
            plot.pips(fit.names, fit.pip, selected=fit.selected, title=title, ax=ax)
    return axes


def _typeset_lines(name: str, equation: Equation) -> list[str]:
    noisy = bool(equation.diffusion.selected.any())
    drift, g2 = (printing.summands(equation, side, typeset=True) for side in table.SIDES)
    drift[0], g2[0] = rf"\mathrm{{d}}{printing.changing(name, equation).latex} = [{drift[0]}", f"g^2 = {g2[0]}"
    drift[-1] += r"]\,\mathrm{d}t" + r" + g\,\mathrm{d}W" * noisy
    sides = [drift, g2] if noisy else [drift]
    return [f"${''.join(s[i : i + _TERMS_IN_A_LINE])}$" for s in sides for i in range(0, len(s), _TERMS_IN_A_LINE)]


def _term_ticks(ax: "Axes", rows: Sequence[table.Row]) -> None:
    labels = ["in $g^2$:  " * (row.side == "diffusion") + typeset(row.term) for row in rows]
    ax.set_yticks(range(len(rows)), labels)
    ax.set_ylim(max(len(rows), 1) - 0.5, -0.5)


def _coefficients(ax: "Axes", rows: Sequence[table.Row]) -> None:
    """Coefficients differ in unit, so each is drawn against its own size and written out beside."""
    signs = np.sign([row.coefficient for row in rows])
    reach = np.array([NORMAL_95 * (row.sd or 0) / (abs(row.coefficient) or 1) for row in rows])
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.errorbar(signs, range(len(rows)), xerr=reach, fmt="o", color=BLUE, ms=4, capsize=4)
    _term_ticks(ax, rows)
    values = [literal(table.quantity(table.estimate(row.coefficient, row.sd), row.unit)) for row in rows]
    ax.secondary_yaxis("right").set_yticks(range(len(rows)), values)
    limit = min(1.2 + reach.max(initial=0), 4)
    intervals = any(row.sd is not None for row in rows)
    ax.set(xlim=(-limit, limit), xlabel="as a multiple of its own size")
    ax.set_title("coefficients: 95% intervals, and mean ± sd" if intervals else "coefficients", fontsize="medium")


def _likeliest(rows: Sequence[table.Row]) -> list[table.Row]:
    weighed = [row for row in rows if row.probability is not None]
    ranked = sorted(weighed, key=lambda row: (not row.selected, -(row.probability or 0)))
    kept = ranked[: max(_MOST_CANDIDATES, sum(row.selected for row in weighed))]
    return sorted(kept, key=lambda row: row.side != "drift")


def _probabilities(ax: "Axes", rows: Sequence[table.Row], tried: int) -> None:
    colours = [BLUE if row.selected else GREY for row in rows]
    heights = [row.probability or 0 for row in rows]
    ax.barh(range(len(rows)), heights, 0.5, color=colours)
    ax.scatter(heights, range(len(rows)), 16, colours, clip_on=False, zorder=3)
    _term_ticks(ax, rows)
    shown = f"{len(rows)} likeliest of {tried}" if len(rows) < tried else f"all {tried}"
    ax.set(xlim=(0, 1), xlabel=f"{shown} terms; selected in blue")
    ax.set_title("probability that a term belongs", fontsize="medium")


def _against_lag(ax: "Axes", profile: LagProfile, reported: Mapping[str, float], chosen: int | None) -> None:
    places, mean, sd = np.arange(len(profile.lags)), np.array(profile.mean), np.array(profile.sd)
    if chosen in profile.lags:
        ax.axvspan(*(profile.lags.index(chosen) + np.array([-0.4, 0.4])), color=GREY, alpha=0.2, lw=0, label="lag used")
    for k, term in enumerate(profile.terms):
        size, shift = reported.get(term) or mean[0, k] or 1, 0.5 * ((k + 0.5) / len(profile.terms) - 0.5)
        style: dict[str, Any] = {"color": _COLOURS[k % len(_COLOURS)], "ms": 4, "linewidth": 1, "label": typeset(term)}
        ax.errorbar(places + shift, mean[:, k] / size, NORMAL_95 * sd[:, k] / abs(size), fmt="o-", **style)
    ax.axhline(1, color=GREY, linewidth=0.8)
    # With no least range a steady estimate would seem to wander, and with no greatest a wild one would hide the rest.
    low, high = ax.get_ylim()
    ax.set_xticks(places, map(str, profile.lags))
    ax.set(ylim=(np.clip(low, -0.5, 0.7), np.clip(high, 1.4, 2.5)), xlabel="lag in frames")
    ax.set_ylabel("over the reported value")
    ax.set_title("coefficients against lag: level from the lag used on", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="upper left", columnspacing=1)


def _noise_power(ax: "Axes", name: str, equation: Equation, grid: Grid, units: Mapping[str, str]) -> None:
    if measured := equation.spectrum:
        k, fitted = np.array(measured.wavenumbers), np.array(measured.fitted)
        reach = NORMAL_95 * np.array(measured.sd)
        ax.errorbar(k, measured.power, reach, fmt="o", color=BLUE, ms=4, linewidth=1, label="measured, 95% intervals")
        top = max(fitted.max(), min(max(measured.power), 3 * fitted.max()))
    else:
        ring = Grid(grid.shape, dx=grid.dx)
        along_x = noise_spectrum(equation.noise, ring)[(slice(1, grid.shape[0] // 2 + 1),) + (0,) * (grid.ndim - 1)]
        k = 2 * np.pi * np.arange(1, len(along_x) + 1) / ring.length[0]
        constant = equation.diffusion.coefficients.keys() == {"1"}
        fitted = along_x * grid.cell_volume * (equation.diffusion.coefficients["1"] if constant else 1)
        top, name = fitted.max(), name if constant else ""
    ax.plot(k, fitted, color="black", linewidth=1.2, label="model")
    if k.min() > 0:
        log_axis(ax, "x")
    up = with_unit("power", table.power_dimension(name, equation, grid.ndim), units) if name else "power for g² = 1"
    ax.set(xlabel=with_unit("wavenumber", {"x": -1}, units), ylabel=up, ylim=(0, 1.5 * top if top > 0 else None))
    ax.set_title("the noise's spectrum", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper left")


def _profile(ax: "Axes", profile: Profile, title: str, units: Mapping[str, str]) -> None:
    """A curve with its band, or a picture of the last two axes, averaged over any others."""
    varies, mean, sd, positions = profile
    labels = [with_unit(axis, {axis: 1}, units) for axis in varies]
    if len(varies) == 1:
        ax.fill_between(positions[0], mean - NORMAL_95 * sd, mean + NORMAL_95 * sd, color=BLUE, alpha=0.25, lw=0)
        ax.plot(*positions, mean, color=BLUE)
        ax.set(xlabel=labels[0], ylabel="mean and 95% band")
    else:
        picture = ax.pcolormesh(*positions[-2:], mean.reshape(-1, *mean.shape[-2:]).mean(0).T, rasterized=True)
        averaged = f"mean over {', '.join(varies[:-2])}; " * (len(varies) > 2)
        ax.figure.colorbar(picture, ax=ax, label=f"{averaged}typical sd {np.median(sd):.2g}")
        ax.set(xlabel=labels[-2], ylabel=labels[-1])
    ax.set_title(title, fontsize="medium")


def _write(part: Any, lines: Sequence[str], x: float, **style: Any) -> None:
    for place, line in enumerate(lines):
        part.text(x, 1 - (place + 0.5) / len(lines), line, va="center", **style)


def summary(found: "Discovery", figure: "Figure | None" = None) -> "Figure":
    """For each field its equation, terms, lags and noise, as far as the result has them; then the warnings."""
    blocks: list[tuple[float, Any]] = []

    def words(lines: list[str], height: float, x: float, **style: Any) -> None:
        blocks.append((height * len(lines) + 0.1, lambda part: _write(part, lines, x, **style)))

    def panels(height: float, drawings: list[tuple[Any, ...]]) -> None:
        def draw(part: Any) -> None:
            for ax, (function, *arguments) in zip(
                part.subplots(1, len(drawings), squeeze=False)[0], drawings, strict=True
            ):
                function(ax, *arguments)

        if drawings:
            blocks.append((height, draw))

    for name, equation in found.equations.items():
        noisy = bool(equation.diffusion.selected.any())
        candidates = table.rows(name, equation, found.units, given=found.method == GIVEN)
        rows = [row for row in candidates if noisy or row.side == "drift"]
        selected, likeliest = [row for row in rows if row.selected], _likeliest(rows)
        words(_typeset_lines(name, equation), 0.38, 0.5, ha="center", fontsize=13)
        terms = [(_coefficients, selected), *[(_probabilities, likeliest, len(rows))] * bool(likeliest)]
        panels(1.2 + _LINE * max(len(selected), len(likeliest), 4), terms)
        profiles = [
            (
                _profile,
                getattr(equation, side).profiles[term],
                f"${symbol}$, the coefficient of {typeset(term)} in {title}",
                found.units,
            )
            for side, title in (("drift", "the drift"), ("diffusion", "$g^2$"))
            for term, symbol in printing.profile_names(equation, side, True).items()
        ]
        for first in range(0, len(profiles), 2):
            panels(3.0, profiles[first : first + 2])
        lags = (_against_lag, equation.lags, equation.drift.coefficients, getattr(found.assumptions, "lag", None))
        noise = (_noise_power, name, equation, found.grid, found.units)
        panels(2.8, [lags] * bool(equation.lags and equation.lags.terms) + [noise] * noisy)
    if found.parameters:
        words(
            ["$" + r",\quad ".join(printing.constants(found.parameters, True)) + "$"],
            0.38,
            0.5,
            ha="center",
            fontsize=13,
        )
    for code, message in found.warnings:
        lines = textwrap.wrap(f"Warning ({code}): {message}", _CHARACTERS_IN_A_LINE)
        words([literal(line) for line in lines], _LINE, 0.015, color=VERMILION, fontsize=9.5)
    if not found.warnings:
        words(["No warnings."], _LINE, 0.015, fontsize=9.5)

    heights = [height for height, _ in blocks]
    figure = sized(figure, _WIDTH, sum(heights))
    parts: Any = figure.subfigures(len(blocks), height_ratios=heights)
    for part, (_, draw) in zip(parts, blocks, strict=True):
        draw(part)
    return figure
