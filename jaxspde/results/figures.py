"""The figures of a result."""

import math
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .. import plot
from ..plot.canvas import BLUE, GREY, NORMAL_95, VERMILION, literal, log_axis, sized, term_rows, typeset, with_unit
from ..space import Grid
from ..statespace.noise import noise_spectrum
from . import formulas, printing, table
from .contents import Contents
from .summary import GIVEN, RUN, Equation, LagProfile, Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

# Sizes, in inches.
_WIDTH = 11.0
_TEXT_LINE = 0.21
_FORMULA_LINE = 0.36
_TERM_ROW = 0.21
_PANEL = 2.9

_TERMS_IN_A_LINE = 4
_CHARACTERS_IN_A_LINE = 140
_MOST_CANDIDATES = 12
_LINEAR_RANGE = 50  # the greatest ratio of two coefficients that are drawn on a linear axis
_COLOURS = (BLUE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black")

Panel = Callable[["Axes"], None]


class _Block(NamedTuple):
    """A strip across the summary figure: its height in inches, and the function that fills it."""

    height: float
    draw: Callable[["SubFigure"], None]


def overview(equations: Mapping[str, Equation], axes: Any, given: bool = False) -> Any:
    """A panel for each drift and g²: the terms' probabilities, or the coefficients where there are none to show."""
    panels = [
        (f"{title} of {name}", fit)
        for name, equation in equations.items()
        for title, fit in (("drift", equation.drift), ("g²", equation.diffusion))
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


def summary(found: Contents, figure: "Figure | None" = None) -> "Figure":
    """The equations, then whether to trust them, then each field's terms, profiles, lags and noise."""
    blocks = [_equations_block(found), *_verdict_blocks(found)]
    for name in found.equations:
        if len(found.equations) > 1:
            blocks.append(_text_block([f"The equation of {typeset(name)}"], _FORMULA_LINE, fontsize=12, weight="bold"))
        blocks += _field_blocks(found, name)

    heights = [block.height for block in blocks]
    figure = sized(figure, _WIDTH, sum(heights))
    strips: Any = figure.subfigures(len(blocks), height_ratios=heights)
    for strip, block in zip(strips, blocks, strict=True):
        block.draw(strip)
    return figure


def _text_block(lines: Sequence[str], line_height: float, **style: Any) -> _Block:
    """Centred lines of text, in matplotlib's `style`."""

    def draw(strip: "SubFigure") -> None:
        for place, line in enumerate(lines):
            strip.text(0.5, 1 - (place + 0.5) / len(lines), line, ha="center", va="center", **style)

    return _Block(line_height * len(lines) + 0.1, draw)


def _panel_block(panels: Sequence[Panel], height: float) -> _Block:
    """Panels side by side."""

    def draw(strip: "SubFigure") -> None:
        for ax, panel in zip(strip.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            panel(ax)

    return _Block(height, draw)


def _in_groups(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [items[first : first + size] for first in range(0, len(items), size)]


def _equations_block(found: Contents) -> _Block:
    """The typeset equations and constants, broken into lines that fit the figure."""
    lines = []
    for name, equation in found.equations.items():
        if not equation.drift.selected.any():
            lines.append(f"No term was found in the drift of {typeset(name)}.")
            if not formulas.has_noise(equation):
                continue
        sums = formulas.latex_lines(found, name, breakable=True)
        lines += (f"${''.join(group)}$" for summands in sums for group in _in_groups(summands, _TERMS_IN_A_LINE))
    constants = formulas.constants(found.parameters, typeset=True)
    lines += ("$" + r",\quad ".join(group) + "$" for group in _in_groups(constants, _TERMS_IN_A_LINE))
    return _text_block(lines, _FORMULA_LINE, fontsize=13)


def _verdict_blocks(found: Contents) -> Iterator[_Block]:
    """The units and the printout's verdict, then each warning."""

    def paragraph(text: str, colour: str) -> _Block:
        lines = [literal(line) for line in textwrap.wrap(text, _CHARACTERS_IN_A_LINE)]
        return _text_block(lines, _TEXT_LINE, color=colour, fontsize=9.5)

    units = f"Units: {formulas.unit_list(found)}. " if found.units else ""
    yield paragraph(units + printing.verdict(found), "black")
    for code, message in found.warnings:
        yield paragraph(f"Warning ({code}): {message}", VERMILION)


def _field_blocks(found: Contents, name: str) -> Iterator[_Block]:
    """The rows of panels for one field, as far as the result has something to show in them."""
    equation = found.equations[name]
    units = found.units
    is_noisy = formulas.has_noise(equation)
    rows = []
    for row in table.rows(name, equation, units, given=found.method == GIVEN):
        if row.side == "drift":
            rows.append(row)
        elif is_noisy:
            rows.append(formulas.as_intensity(found, row))

    selected = [row for row in rows if row.selected]
    likeliest = _likeliest(rows)
    terms: list[Panel] = []
    if selected:
        terms.append(partial(_coefficients, rows=selected, equation=equation))
    if likeliest:
        terms.append(partial(_probabilities, rows=likeliest, tried=len(rows)))
    if terms:
        yield _panel_block(terms, 1.2 + _TERM_ROW * max(len(selected), len(likeliest), 4))

    for pair in _in_groups(list(_profile_panels(found, name)), 2):
        yield _panel_block(pair, _PANEL)

    evidence: list[Panel] = []
    if equation.lags and equation.lags.terms:
        reported = equation.drift.coefficients
        used = found.assumptions.lag
        evidence.append(partial(_against_lag, profile=equation.lags, reported=reported, used=used))
    if is_noisy:
        evidence.append(partial(_noise_power, name=name, equation=equation, grid=found.grid, units=units))
    if evidence:
        yield _panel_block(evidence, _PANEL)


def _term_ticks(ax: "Axes", rows: Sequence[table.Row]) -> None:
    """Label a row for each term, from the top down."""
    labels = []
    for row in rows:
        term = "constant" if row.term == "1" else typeset(row.term)
        labels.append(f"noise: {term}" if row.side == "diffusion" else term)
    ax.set_yticks(range(len(rows)), labels)
    ax.set_ylim(len(rows) - 0.5, -0.5)


def _coefficients(ax: "Axes", rows: Sequence[table.Row], equation: Equation) -> None:
    """Each coefficient at its value, with its 95% interval. Its mean ± sd and its unit are written on the right."""
    means = np.array([row.coefficient for row in rows])
    half_widths = NORMAL_95 * np.array([row.sd or 0 for row in rows])
    has_intervals = any(row.sd is not None for row in rows)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.errorbar(
        means, range(len(rows)), xerr=half_widths if has_intervals else None, fmt="o", color=BLUE, ms=4, capsize=4
    )
    _term_ticks(ax, rows)
    ax.grid(axis="y", color=GREY, alpha=0.3, linewidth=0.5)

    values = []
    for row in rows:
        value = literal(table.quantity(table.estimate(row.coefficient, row.sd), row.unit))
        values.append(f"{value} on average" if row.term in getattr(equation, row.side).profiles else value)
    ax.secondary_yaxis("right").set_yticks(range(len(rows)), values)

    label = "value in its own unit; on the right, mean ± sd" if has_intervals else "value in its own unit"
    sizes = abs(means[means != 0])
    if sizes.size and sizes.max() > _LINEAR_RANGE * sizes.min():
        _signed_log_axis(ax, sizes.min(), (abs(means) + half_widths).max())
        label += "\n(log scale on each side of 0)"
    ax.set_xlabel(label)
    has_noise = any(row.side == "diffusion" for row in rows)
    title = "coefficients and noise intensity" if has_noise else "coefficients"
    ax.set_title(f"{title}: 95% intervals" if has_intervals else title, fontsize="medium")


def _signed_log_axis(ax: "Axes", smallest: float, largest: float) -> None:
    """Make the x axis logarithmic between these sizes on both sides of zero, with up to three ticks on each."""
    low, high = math.floor(math.log10(smallest)), math.ceil(math.log10(largest))
    stride = math.ceil((high - low + 1) / 3)
    ax.set_xscale("symlog", linthresh=10.0**low, linscale=stride)
    ticks = 10.0 ** np.arange(low, high + 1, stride)
    ax.set_xticks([*-ticks[::-1], 0, *ticks])
    ax.set_xlim(-2 * 10.0**high, 2 * 10.0**high)
    ax.tick_params(axis="x", labelsize="small")
    ax.minorticks_off()


def _likeliest(rows: Sequence[table.Row]) -> list[table.Row]:
    """The selected terms and the most probable others, up to `_MOST_CANDIDATES` in all, with the drift's first."""
    weighed = [row for row in rows if row.probability is not None]
    ranked = sorted(weighed, key=lambda row: (not row.selected, -(row.probability or 0)))
    kept = ranked[: max(_MOST_CANDIDATES, sum(row.selected for row in weighed))]
    return sorted(kept, key=lambda row: row.side != "drift")


def _probabilities(ax: "Axes", rows: Sequence[table.Row], tried: int) -> None:
    """A bar for the inclusion probability of each of these terms, out of `tried` in all."""
    colours = [BLUE if row.selected else GREY for row in rows]
    probabilities = [row.probability or 0 for row in rows]
    ax.barh(range(len(rows)), probabilities, 0.5, color=colours)
    ax.scatter(probabilities, range(len(rows)), 16, colours, clip_on=False, zorder=3)
    _term_ticks(ax, rows)
    shown = f"{len(rows)} likeliest of {tried} terms" if len(rows) < tried else "all terms tried"
    ax.set(xlim=(0, 1), xlabel="probability that the term is in the equation")
    ax.set_title(f"{shown}; selected in blue", fontsize="medium")


def _against_lag(ax: "Axes", profile: LagProfile, reported: Mapping[str, float], used: int | None) -> None:
    """Each coefficient as estimated at each lag of the instruments, over its reported value.

    Under a right model the ratios stay at 1 from the lag `used` on.
    """
    places = np.arange(len(profile.lags))
    mean, sd = np.array(profile.mean), np.array(profile.sd)
    for k, term in enumerate(profile.terms):
        reference = reported.get(term) or mean[0, k] or 1
        dodge = 0.3 * ((k + 0.5) / len(profile.terms) - 0.5)  # so that the terms' bars do not hide each other
        ratios = mean[:, k] / reference
        half_widths = NORMAL_95 * sd[:, k] / abs(reference)
        colour = _COLOURS[k % len(_COLOURS)]
        ax.errorbar(places + dodge, ratios, half_widths, fmt="o-", color=colour, ms=4, lw=1, label=typeset(term))
    ax.axhline(1, color=GREY, linewidth=0.8)
    ax.set_xticks(places, [f"{lag} (used)" if lag == used else str(lag) for lag in profile.lags])
    # With no least range a steady estimate would seem to wander, and with no greatest a wild one would hide the rest.
    low, high = ax.get_ylim()
    ax.set_ylim(np.clip(low, -0.5, 0.7), np.clip(high, 1.4, 2.5))
    ax.set(xlabel="lag in frames", ylabel="estimate / reported value")
    ax.set_title("coefficients refitted at longer lags: should stay near 1", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="upper left", columnspacing=1)


def _spectrum_along_x(
    equation: Equation, grid: Grid
) -> tuple[Float[np.ndarray, " modes"], Float[np.ndarray, " modes"]]:
    """The positive wavenumbers along x, and the model noise's power at them for g² = 1, in continuum units."""
    periodic_grid = Grid(grid.shape, dx=grid.dx)
    modes = np.arange(1, grid.shape[0] // 2 + 1)
    other_axes = (0,) * (grid.ndim - 1)
    variances = noise_spectrum(equation.noise, periodic_grid)[modes, *other_axes]
    return 2 * np.pi * modes / periodic_grid.length[0], variances * grid.cell_volume


def _noise_power(ax: "Axes", name: str, equation: Equation, grid: Grid, units: Mapping[str, str]) -> None:
    """The noise's power against wavenumber: the model's curve, over the measured points if the result has them."""
    label = with_unit("power", table.power_dimension(name, equation, grid.ndim), units)
    if measured := equation.spectrum:
        wavenumbers, model = np.array(measured.wavenumbers), np.array(measured.fitted)
        half_widths = NORMAL_95 * np.array(measured.sd)
        ax.errorbar(
            wavenumbers, measured.power, half_widths, fmt="o", color=BLUE, ms=4, lw=1, label="measured, 95% intervals"
        )
        top = max(model.max(), min(max(measured.power), 3 * model.max()))  # a stray point may leave the panel
    else:
        wavenumbers, model = _spectrum_along_x(equation, grid)
        if equation.diffusion.coefficients.keys() == {"1"}:
            model = model * equation.diffusion.coefficients["1"]
        else:
            label = "power for g² = 1"
        top = model.max()
    ax.plot(wavenumbers, model, color="black", linewidth=1.2, label="model")
    if wavenumbers.min() > 0:
        log_axis(ax, "x")
    ax.set(xlabel=with_unit("wavenumber", {"x": -1}, units), ylabel=label, ylim=(0, 1.5 * top if top > 0 else None))
    ax.set_title("the noise's spectrum" if measured else "the spectrum of the model's noise", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper left")


def _profile_panels(found: Contents, name: str) -> Iterator[Panel]:
    """A panel for each coefficient of one field that varies in space or time."""
    equation = found.equations[name]
    unit_of = {(row.side, row.term): row.unit for row in table.rows(name, equation, found.units)}
    for side, where in (("drift", "the drift"), ("diffusion", "$g^2$")):
        for term, symbol in formulas.profile_names(equation, side, typeset=True).items():
            title = f"${symbol}$, the coefficient of {typeset(term)} in {where}"
            if unit := unit_of.get((side, term)):
                title += f" ({literal(unit)})"
            yield partial(_profile, profile=getattr(equation, side).profiles[term], title=title, units=found.units)


def _profile(ax: "Axes", profile: Profile, title: str, units: Mapping[str, str]) -> None:
    """A point for each run, a curve with its 95% band, or a picture of the last two axes, averaged over any others."""
    varies, mean, sd, positions = profile
    labels = [with_unit(axis, {axis: 1}, units) for axis in varies]
    if varies == (RUN,):
        ax.errorbar(positions[0], mean, NORMAL_95 * sd, fmt="o", color=BLUE)
        ax.set(xlabel="run", ylabel="mean and 95% interval")
        ax.locator_params(axis="x", integer=True)
    elif len(varies) == 1:
        ax.fill_between(positions[0], mean - NORMAL_95 * sd, mean + NORMAL_95 * sd, color=BLUE, alpha=0.25, lw=0)
        ax.plot(*positions, mean, color=BLUE)
        ax.set(xlabel=labels[0], ylabel="mean and 95% band")
    else:
        plane = mean.reshape(-1, *mean.shape[-2:]).mean(0)
        picture = ax.pcolormesh(*positions[-2:], plane.T, rasterized=True)
        averaged = f"mean over {', '.join(varies[:-2])}; " if len(varies) > 2 else ""
        ax.figure.colorbar(picture, ax=ax, label=f"{averaged}typical sd {np.median(sd):.2g}")
        ax.set(xlabel=labels[-2], ylabel=labels[-1])
    ax.set_title(title, fontsize="medium")
