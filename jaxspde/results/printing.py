"""The views of a result: its printout, LaTeX and Markdown, and the sentences that the report shares with them."""

import re
import textwrap
from collections.abc import Iterator

import numpy as np

from ..preprocessing import FAULTS
from . import formulas, table
from .contents import Contents
from .summary import GIVEN, Fit, Instrument

_WIDTH = 110  # characters in a line of the printout

# Which terms that were left out are named.
_RUNNERS_UP = 3
_LEAST_TERM_PROBABILITY = 0.01
_CLEAR_WINNER = 0.9  # the probability of the best set of terms, from which its rivals are not listed

# Smaller errors of the instrument are not printed.
_LEAST_OFFSET = 0.1  # of the sensor noise's sd
_LEAST_GAIN = 5e-4
_ROUNDING = 1e-7  # of the field's level


def forecast_skill(found: Contents) -> str:
    """The sentence on how much of the change the equations forecast; or nothing, if that was not measured."""
    shares = []
    rest_is_noise = True
    for name, equation in found.equations.items():
        share = equation.forecast_share
        if share is None or not equation.drift.selected.any():
            continue
        percent = "over 99.9%" if share > 0.999 else f"{share:.1%}"
        shares.append(f"{percent} ({name})" if len(found.equations) > 1 else percent)
        rest_is_noise &= formulas.has_noise(equation) or bool(equation.measurement_sd)
    if not shares:
        return ""
    rest = ", and takes the rest for noise" if rest_is_noise else ""
    return f"It forecasts {' and '.join(shares)} of the change between frames{rest}."


def _counted(count: int, noun: str) -> str:
    """A positive count with its noun, as "1 term" or "2 terms"."""
    return f"{count} {noun}s" if count > 1 else f"{count} {noun}"


def verdict(found: Contents) -> str:
    """Whether to trust the result, in one line: its forecast skill, and the number of warnings that follow."""
    warnings = f"{_counted(len(found.warnings), 'warning')}:" if found.warnings else "No warnings."
    return f"{forecast_skill(found)} {warnings}".strip()


def _left_out(title: str, fit: Fit) -> Iterator[str]:
    """Sentences on the terms that were not selected, and on the rival sets of terms if none is a clear winner."""
    pip = fit.pip
    if pip is None or not pip.any() or fit.selected.all():
        return
    others = [k for k in np.argsort(-pip, kind="stable") if not fit.selected[k]]
    close = [k for k in others if pip[k] >= _LEAST_TERM_PROBABILITY]
    if close:
        runners_up = ", ".join(f"{fit.names[k]} ({table.percent(pip[k])})" for k in close[:_RUNNERS_UP])
        how_probable = f"the most probable being {runners_up}"
    else:
        how_probable = f"with a probability under {_LEAST_TERM_PROBABILITY:.0%}"
    yield f"Left out of {title}: {_counted(len(others), 'term')}, {how_probable}."
    if len(fit.rivals) > 1 and fit.rivals[0].probability < _CLEAR_WINNER:
        sets = "; ".join(f"{{{', '.join(terms)}}} {probability:.0%}" for terms, probability in fit.rivals)
        yield f"The most probable sets of terms for {title}: {sets}."


def _two_figures(number: float) -> str:
    """The number to two significant figures, as "120" and not "1.2e+02"."""
    return f"{float(f'{number:.2g}'):g}"


def _sensors(instrument: Instrument, noise_sd: float, unit: str) -> Iterator[str]:
    """The sizes of the instrument's errors in one line, without the negligible ones. No line if all are."""
    rounding = _ROUNDING * abs(instrument.level)
    parts = []
    if noise_sd > rounding:
        parts.append(f"noise {table.quantity(_two_figures(noise_sd), unit)}")
    if instrument.offset_sd > max(_LEAST_OFFSET * noise_sd, rounding):
        kind = "offsets" if len(instrument.positions) else "fixed background"
        parts.append(f"{kind} {table.quantity(_two_figures(instrument.offset_sd), unit)}")
    if instrument.gain_sd >= _LEAST_GAIN:
        parts.append(f"gains {_two_figures(100 * instrument.gain_sd)}%")
    if parts:
        yield f"Sensors: {', '.join(parts)}."


def term_cells(found: Contents, name: str) -> list[list[str]]:
    """The table of one field's terms, as text under a heading."""
    return table.cells(name, found.equations[name], found.units, given=found.method == GIVEN)


def details(found: Contents, name: str) -> Iterator[str]:
    """What the table of one field's terms does not say, a sentence each."""
    equation = found.equations[name]
    units = found.units
    for side in table.SIDES:
        for term, symbol in formulas.profile_names(equation, side).items():
            _, mean, sd, _ = getattr(equation, side).profiles[term]
            low, high = (table.estimate(mean.flat[at], sd.flat[at]) for at in (mean.argmin(), mean.argmax()))
            yield f"{symbol} runs from {low} to {high}."
    if found.method != GIVEN:
        yield from _left_out("the drift", equation.drift)
        yield from _left_out("g²", equation.diffusion)
    for other, correlation in equation.noise_correlation.items():
        if correlation:
            yield f"The noise has a correlation of {correlation:.2f} with that of {other}."
    if equation.hidden:
        yield f"{name} was not recorded. The notes say what the data cannot tell of it, such as its scale."
    elif equation.instrument:
        yield from _sensors(equation.instrument, equation.measurement_sd, units.get(name, ""))
    elif equation.measurement_sd:
        yield f"Sensors: noise {table.quantity(_two_figures(equation.measurement_sd), units.get(name, ''))}."


def legend(found: Contents) -> str:
    """The sentences that explain the table's words and symbols."""
    equations = found.equations
    has_waves = any(equation.time_order == 2 for equation in equations.values())
    sentences = [f"The drift is the mean {'acceleration' if has_waves else 'rate of change'}."]
    if any(map(formulas.has_noise, equations.values())):
        sentences.append("g² is the variance added at one node in unit time.")
    if found.method != "sindy":
        sentences.append("± is one sd.")
    rows = [row for name, equation in equations.items() for row in table.rows(name, equation, found.units)]
    shown_units = " ".join(row.unit for row in rows if row.selected)
    if unknown := re.search(r"\[(\w+)\]", shown_units):
        sentences.append(f"{unknown[0]} is the unit of {unknown[1]}.")
    return " ".join(sentences)


def _further(found: Contents) -> str:
    """The last line: what was done to the data, and where to read more."""
    sentences = []
    if mended := [fault.replace("_", " ") for fault in FAULTS if getattr(found.assumptions, fault)]:
        sentences.append(f"Mended in the data: {', '.join(mended)}.")
    if found.assumptions.background:
        sentences.append("A fixed pattern was set aside.")
    return " ".join([*sentences, "The notes and the report say how it was fitted."])


def _wrapped(line: str) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def _aligned(cells: list[list[str]]) -> list[str]:
    """The lines of a table, with each column padded to its widest cell."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["   ".join(map(str.ljust, line, widths)).rstrip() for line in cells]


def text(found: Contents) -> str:
    """The printout: the equations, then whether to trust them, then their terms."""
    lines = [*formulas.text_lines(found), _wrapped(verdict(found))]
    lines += (_wrapped(f"WARNING [{code}] {message}") for code, message in found.warnings)
    for name in found.equations:
        heading = [f"{name}:"] if len(found.equations) > 1 else []
        block = [*_aligned(term_cells(found, name)), *map(_wrapped, details(found, name))]
        if block:
            lines += ["", *heading, *block]
    lines.append("")
    if any(term_cells(found, name) for name in found.equations):
        lines.append(_wrapped(legend(found)))
    return "\n".join([*lines, _wrapped(_further(found))])


def latex(found: Contents) -> str:
    """The equations, the intensities of their noises and their constants, in one `aligned` environment."""
    lines = ["".join(summands) for name in found.equations for summands in formulas.latex_lines(found, name)]
    lines += formulas.constants(found.parameters, typeset=True)
    body = r" \\ ".join(line.replace("=", "&=", 1) for line in lines)
    return rf"\begin{{aligned}}{body}\end{{aligned}}"


def _escaped(line: str) -> str:
    """The line with Markdown's and HTML's special characters as entities, since units come from users' files."""
    return re.sub(r"[\\`*_\[\]<>&$#|~!\n\r]", lambda match: f"&#{ord(match[0])};", line)


def _markdown_table(cells: list[list[str]]) -> list[str]:
    """The lines of a table whose first row is its heading."""
    heading, *body = (f"| {' | '.join(map(_escaped, line))} |" for line in cells)
    return [heading, "|---" * len(cells[0]) + "|", *body]


def markdown(found: Contents) -> str:
    """What a notebook shows: the printout, with the equations typeset."""
    headline = f"{formulas.conventions(found)} {verdict(found)}".strip()
    lines = [f"$${latex(found)}$$", "", _escaped(headline), ""]
    lines += (f"- **Warning ({_escaped(code)}).** {_escaped(message)}" for code, message in found.warnings)
    for name, equation in found.equations.items():
        if len(found.equations) > 1:
            lines += ["", f"**{name}**"]
        if cells := term_cells(found, name):
            lines += ["", *_markdown_table(cells)]
        noise = [formulas.noise_sentence(found, name)] if formulas.has_noise(equation) else []
        lines += ["", *(f"- {_escaped(line)}" for line in [*noise, *details(found, name)])]
    lines += (f"- {_escaped(line)}" for line in [legend(found), _further(found)])
    return "\n".join(lines)
