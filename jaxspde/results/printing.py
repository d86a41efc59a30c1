"""A result as text, LaTeX and Markdown."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..mending import FAULTS
from ..terms import RATE, Term, as_factor, parse_term
from . import table
from .summary import GIVEN, Equation, Fit, Instrument, Parameter, Summand

if TYPE_CHECKING:
    from .result import Discovery

_METHODS = {"vb": "variational Bayes", "gibbs": "Gibbs sampling", "sindy": "thresholded least squares (e-SINDy)"}
_RULES = {
    "continuous": "continuously",
    "explicit": "by one explicit solver step",
    "semi-implicit": "by one semi-implicit solver step",
}
_RUNNERS_UP = 3
_LEAST_PROBABILITY = 0.01
_WIDTH = 110
_LEAST_OFFSET = 0.1  # of the sensor noise's sd
_LEAST_GAIN = 5e-4
_ROUNDING = 1e-7  # of the field's level
_LIKELIHOOD = "the likelihood of a model of field and instrument, computed by a Kalman filter"


def _number(mean: float, sd: float | None, typeset: bool = False) -> str:
    value, spread, exponent = table.digits(mean, sd)
    if typeset:
        return (rf"({value} \pm {spread})" if spread else value) + (rf"\times 10^{{{exponent}}}" if exponent else "")
    return (f"({value} ± {spread})" if spread else value) + (f"e{exponent}" if exponent else "")


def profile_names(equation: Equation, side: str, typeset: bool = False) -> dict[str, str]:
    """By term, what its coefficient is called if that varies: c1(x), c2(x) and so on through the equation."""
    first = 1 + (side == "diffusion") * len(equation.drift.profiles)
    return {
        term: (f"c_{{{n}}}" if typeset else f"c{n}") + f"({', '.join(profile.varies)})"
        for n, (term, profile) in enumerate(getattr(equation, side).profiles.items(), first)
    }


def changing(name: str, equation: Equation) -> Term:
    """What the drift is the rate of change of."""
    return parse_term(name + RATE * (equation.time_order - 1))


def summands(equation: Equation, side: str, typeset: bool = False) -> list[str]:
    """The selected terms with their coefficients, each after the first led by its sign."""
    fit, varying = getattr(equation, side), profile_names(equation, side, typeset)
    parts: list[str] = []
    plain = (
        Summand(fit.names[k], fit.mean[k], None if fit.sd is None else fit.sd[k]) for k in np.flatnonzero(fit.selected)
    )
    for name, mean, sd in fit.shifted or plain:
        number, term = varying.get(name) or _number(abs(mean), sd, typeset), as_factor(parse_term(name), typeset)
        negative = bool(mean < 0) and name not in varying
        sign = (" - " if negative else " + ") if parts else "-" * negative
        parts.append(sign + number + ("" if term == "1" else (r"\," if typeset else " ") + term))
    return parts or ["0"]


def _sum(equation: Equation, side: str, typeset: bool = False) -> str:
    return "".join(summands(equation, side, typeset))


def constants(parameters: Mapping[str, Parameter], typeset: bool = False) -> list[str]:
    if typeset:
        return [f"{parse_term(name).latex} = {_number(*found, True)}" for name, found in parameters.items()]
    return [f"{name} = {table.estimate(*found)}" for name, found in parameters.items()]


def _intensity(found: "Discovery", name: str) -> str:
    """The sentence that gives one field's noise by its intensity, which does not depend on the grid."""
    equation, parts = found.equations[name], []
    factor = equation.continuum_factor
    for row in table.rows(name, equation, found.units):
        if row.selected and row.side == "diffusion":
            unit = table.intensity_unit(name, equation, row.term, found.grid.ndim, found.units)
            size = table.quantity(_number(row.coefficient * factor, row.sd and row.sd * factor), unit)
            parts.append(size if row.term == "1" else f"{size} × {as_factor(parse_term(row.term))}")
    average = " on average" * bool(equation.diffusion.profiles)
    return f"g dW is {equation.noise._describe()}. Its intensity is {' + '.join(parts)}{average}."


def formulas(found: "Discovery", name: str) -> list[str]:
    """One field's equation, its noise, and the constants inside its terms.

    Those of given equations all stand under the first.
    """
    equation = found.equations[name]
    is_noisy = bool(equation.diffusion.selected.any())
    if equation.drift.selected.any():
        lines = [f"d{changing(name, equation).name} = [{_sum(equation, 'drift')}] dt" + " + g dW" * is_noisy]
    else:
        only_noise = f", beyond its noise: d{changing(name, equation).name} = g dW" * is_noisy
        lines = [f"No equation was found for {name}{only_noise}."]
    lines += [_intensity(found, name)] if is_noisy else []
    if found.method == GIVEN:
        return lines + (constants(found.parameters) if name == next(iter(found.equations)) else [])
    inside = {f for fit in (equation.drift, equation.diffusion) for t in fit.coefficients for f in parse_term(t).fields}
    return lines + constants({name: value for name, value in found.parameters.items() if name in inside})


def _conventions(found: "Discovery") -> str:
    """The calculus and the units that the equations are in, in brackets; or nothing."""
    is_noisy = any(equation.diffusion.selected.any() for equation in found.equations.values())
    units = ", ".join(f"{name} in {unit}" for name, unit in found.units.items())
    parts = "; ".join(filter(None, ["Itô" * is_noisy, units]))
    return f"({parts})" if parts else ""


def forecast_skill(found: "Discovery") -> str:
    """The sentence on how much of the change the equations forecast; or nothing, if that was not measured."""

    def percent(share: float) -> str:
        return "over 99.9%" if share > 0.999 else f"{share:.1%}"

    measured = {
        name: e for name, e in found.equations.items() if e.forecast_share is not None and e.drift.selected.any()
    }
    if not measured:
        return ""
    shares = [
        percent(e.forecast_share or 0) + f" ({name})" * (len(found.equations) > 1) for name, e in measured.items()
    ]
    has_noise = all(e.diffusion.selected.any() or e.measurement_sd for e in measured.values())
    rest = ", and takes the rest for noise" * has_noise
    return f"It forecasts {' and '.join(shares)} of the change between frames{rest}."


def _verdict(found: "Discovery") -> str:
    """Whether to trust the result, in one line."""
    count = len(found.warnings)
    return f"{forecast_skill(found)} {count or 'No'} warning{'s' * (count != 1)}{':' if count else '.'}".strip()


def _left_out(title: str, fit: Fit) -> Iterator[str]:
    if fit.pip is None or not fit.pip.any() or fit.selected.all():
        return
    pip, others = fit.pip, int((~fit.selected).sum())
    close = [k for k in np.argsort(-pip, kind="stable") if not fit.selected[k] and pip[k] >= _LEAST_PROBABILITY]
    runners = ", ".join(f"{fit.names[k]} ({table.percent(pip[k])})" for k in close[:_RUNNERS_UP])
    yield f"Left out of {title}: {others} term{'s' * (others > 1)}, " + (
        f"the most probable being {runners}." if runners else f"with a probability under {_LEAST_PROBABILITY:.0%}."
    )
    if len(fit.rivals) > 1 and fit.rivals[0].probability < 0.9:
        sets = "; ".join(f"{{{', '.join(terms)}}} {p:.0%}" for terms, p in fit.rivals)
        yield f"The most probable sets of terms for {title}: {sets}."


def _two_figures(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"


def _sensors(instrument: Instrument, noise_sd: float, unit: str) -> Iterator[str]:
    """The sizes of the instrument's errors in one line, without the negligible ones. No line if all are."""
    rounding, parts = _ROUNDING * abs(instrument.level), []
    if noise_sd > rounding:
        parts.append(f"noise {table.quantity(_two_figures(noise_sd), unit)}")
    if instrument.offset_sd > max(_LEAST_OFFSET * noise_sd, rounding):
        kind = "offsets" if len(instrument.positions) else "fixed background"
        parts.append(f"{kind} {table.quantity(_two_figures(instrument.offset_sd), unit)}")
    if instrument.gain_sd >= _LEAST_GAIN:
        parts.append(f"gains {_two_figures(100 * instrument.gain_sd)}%")
    if parts:
        yield f"Sensors: {', '.join(parts)}."


def term_cells(found: "Discovery", name: str) -> list[list[str]]:
    """The table of one field's terms, as text under a heading."""
    return table.cells(name, found.equations[name], found.units, given=found.method == GIVEN)


def details(found: "Discovery", name: str) -> Iterator[str]:
    """What the table of one field's terms does not say, a sentence each."""
    equation, units = found.equations[name], found.units
    for side in table.SIDES:
        for term, symbol in profile_names(equation, side).items():
            _, mean, sd, _ = getattr(equation, side).profiles[term]
            low, high = (table.estimate(mean.flat[at], sd.flat[at]) for at in (mean.argmin(), mean.argmax()))
            yield f"{symbol} runs from {low} to {high}."
    if found.method != GIVEN:
        yield from _left_out("the drift", equation.drift)
        yield from _left_out("g²", equation.diffusion)
    for other, correlation in equation.noise_correlation.items():
        if correlation:
            yield f"The noise has a correlation of {correlation:.2f} with that of {other}."
    if equation.instrument:
        yield from _sensors(equation.instrument, equation.measurement_sd, units.get(name, ""))
    elif equation.measurement_sd:
        yield f"Sensors: noise {table.quantity(_two_figures(equation.measurement_sd), units.get(name, ''))}."


def legend(found: "Discovery") -> str:
    noisy = any(equation.diffusion.selected.any() for equation in found.equations.values())
    shown = (
        row.unit for name, e in found.equations.items() for row in table.rows(name, e, found.units) if row.selected
    )
    waves = any(equation.time_order == 2 for equation in found.equations.values())
    unknown = re.search(r"\[(\w+)\]", " ".join(shown))
    return (
        f"The drift is the mean {'acceleration' if waves else 'rate of change'}."
        + " g² is the variance added at one node in unit time." * noisy
        + " ± is one sd." * (found.method != "sindy")
        + (f" {unknown[0]} is the unit of {unknown[1]}." if unknown else "")
    )


def _method(found: "Discovery", lag: int | None) -> str:
    """The sentence on how the moments gave the equation."""
    if found.method == GIVEN:
        return "The coefficients come from the changes between frames at all nodes."
    method = _METHODS[found.method]
    if found.moments != "pooled":
        return f"Terms were chosen by {method}, from changes averaged over the runs, as in the paper."
    if found.method == "vb":  # results from before the lag was recorded did not start from variational Bayes
        search = "an exact search over sets of terms"
        method = search if lag is None else f"the paper's {method}, refined by {search}"
    return f"Terms were chosen by {method}, from the changes between frames at all nodes."


def assumed(found: "Discovery") -> Iterator[str]:
    """How the result was reached, a sentence or two each."""
    by_likelihood = [name for name, equation in found.equations.items() if equation.estimator == "likelihood"]
    by_moments = [name for name in found.equations if name not in by_likelihood]
    if found.method == GIVEN:
        yield "The equation was given, so no terms were selected."
    if by_likelihood:
        what = "The coefficients" if found.method == GIVEN else "The terms and coefficients"
        whose = f" for {', '.join(by_likelihood)}" if by_moments else ""
        yield f"{what}{whose} come from {_LIKELIHOOD}."
    if by_likelihood and by_moments:
        yield f"What follows holds for {', '.join(by_moments)}."
    if by_moments:
        yield from _assumed_by_moments(found, by_moments)


def _assumed_by_moments(found: "Discovery", names: list[str]) -> Iterator[str]:
    """The method, lag, stencils and time rules with which the moments gave the equations of these fields."""
    assumptions, lag = found.assumptions, getattr(found.assumptions, "lag", None)
    yield _method(found, lag)
    if found.moments == "pooled" and lag == 0:
        yield "Lag 0: each change was matched to the frame that it starts from, which suits clean data from a grid."
    elif found.moments == "pooled" and lag:
        yield (
            f"Lag {lag}: each change was matched to the field {lag} frame{'s' * (lag > 1)} earlier, so sensor noise "
            "and detail that fades sooner have no say. The model speaks for the patterns that last longer."
        )
    elif assumptions.sensor_noise:
        yield "Each change was matched to an earlier frame, so sensor noise has no say."
    if assumptions.blur:
        yield f"Detail finer than about {assumptions.blur:g} nodes was smoothed away in that matching."
    if getattr(assumptions, "background", None):
        yield "A fixed pattern lies under the field, or a steady source acts on it (see vary=). It was left out."
    sharp = "spectral" if all(found.grid.periodic) else "nine-point differences, or spectral on a periodic axis"
    yield f"Derivatives are {sharp if assumptions.spectral else 'central differences'}."
    if found.moments != "pooled":
        return
    for name in names:
        equation = found.equations[name]
        rules = sorted(equation.time_rules.items(), key=lambda pair: -pair[1])
        likely = [(_RULES.get(rule, rule), weight) for rule, weight in rules if weight >= _LEAST_PROBABILITY]
        ways = " or ".join(way + f" ({weight:.0%} probable)" * (len(likely) > 1) for way, weight in likely)
        yield f"From frame to frame, {name} was taken to move {ways}." + bool(equation.discrepancy) * (
            f" No term was added merely to explain the last {100 * equation.discrepancy:.2g}% of its drift."
        )


def remarks(found: "Discovery") -> list[str]:
    """The units and all the notes. Results of earlier releases lack the notes on how they were reached."""
    units = ", ".join(f"{name} in {unit}" for name, unit in found.units.items())
    return list(dict.fromkeys([*[f"Units: {units}."] * bool(units), *found.notes, *assumed(found)]))


def _further(found: "Discovery") -> str:
    """The last line: what was done to the data, and where to read more."""
    mended = [fault.replace("_", " ") for fault in FAULTS if getattr(found.assumptions, fault)]
    return (
        f"Mended in the data: {', '.join(mended)}. " * bool(mended)
        + "A fixed pattern was set aside. " * bool(found.assumptions.background)
        + "The notes and the report say how it was fitted."
    )


def text(found: "Discovery") -> str:
    """The equations, then whether to trust them, then their terms."""

    def wrapped(line: str, indent: str = "") -> str:
        return textwrap.fill(
            line, _WIDTH, initial_indent=indent, subsequent_indent=indent + "    ", break_on_hyphens=False
        )

    lines = [line for name in found.equations for line in formulas(found, name)]
    lines[0] = f"{lines[0]}    {_conventions(found)}".rstrip()
    lines.append(wrapped(_verdict(found)))
    lines += (wrapped(f"WARNING [{code}] {message}") for code, message in found.warnings)
    for name in found.equations:
        cells = term_cells(found, name)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        block = ["   ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
        block += map(wrapped, details(found, name))
        lines += ["", *[f"{name}:"] * (len(found.equations) > 1), *block] if block else []
    has_terms = any(term_cells(found, name) for name in found.equations)
    return "\n".join([*lines, "", *[wrapped(legend(found))] * has_terms, wrapped(_further(found))])


def latex(found: "Discovery") -> str:
    equations, lines = found.equations, []
    for name, equation in equations.items():
        symbol = changing(name, equation).latex
        index = f"_{{{parse_term(name).latex}}}" if len(equations) > 1 else ""
        lines.append(rf"\mathrm{{d}}{symbol} &= \left[{_sum(equation, 'drift', True)}\right]\mathrm{{d}}t")
        if equation.diffusion.selected.any():
            lines[-1] += rf" + g{index}\,\mathrm{{d}}W{index}"
            lines.append(rf"g{index}^2 &= {_sum(equation, 'diffusion', True)}")
    lines += (line.replace("=", "&=") for line in constants(found.parameters, True))
    return r"\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}"


def markdown(found: "Discovery") -> str:
    def escaped(line: str) -> str:
        """Notes and units come from users' files, so no character in them may act as markup."""
        return re.sub(r"[\\`*_\[\]<>&$#|~!\n\r]", lambda match: f"&#{ord(match[0])};", line)

    lines = [f"$${latex(found)}$$", "", escaped(f"{_conventions(found)} {_verdict(found)}".strip()), ""]
    lines += [f"- **Warning ({escaped(code)}).** {escaped(message)}" for code, message in found.warnings]
    for name in found.equations:
        cells = [f"| {' | '.join(map(escaped, line))} |" for line in term_cells(found, name)]
        lines += ["", f"**{name}**"] * (len(found.equations) > 1)
        lines += ["", cells[0], "|---" * (cells[0].count("|") - 1) + "|", *cells[1:]] if cells else []
        noise = [_intensity(found, name)] if found.equations[name].diffusion.selected.any() else []
        lines += ["", *(f"- {escaped(line)}" for line in [*noise, *details(found, name)])]
    return "\n".join([*lines, *(f"- {escaped(line)}" for line in [legend(found), _further(found)])])
