"""A result as text, LaTeX and Markdown."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..moments import Assumptions
from ..terms import as_factor, parse_term
from .summary import Concern, Equation, Fit

_METHODS = {"vb": "variational Bayes", "gibbs": "Gibbs sampling", "sindy": "e-SINDy"}
_RUNNERS_UP = 3
_LEAST_RUNNER_UP = 0.005
_WIDTH = 110


def _digits(mean: float, sd: float | None) -> tuple[str, str, int]:
    """The mean and the sd to two figures of the sd, over a shared power of ten if they are far from 1."""
    size = max(abs(mean), sd or 0)
    exponent = math.floor(math.log10(size)) if size and not 1e-3 <= size < 1e5 else 0
    mean /= 10.0**exponent
    if not sd:
        return f"{mean:.4g}", "", exponent
    sd /= 10.0**exponent
    places = min(max(1 - math.floor(math.log10(sd)), 0), 8)
    return f"{mean:.{places}f}", f"{sd:.{places}f}", exponent


def _number(mean: float, sd: float | None, typeset: bool = False) -> str:
    value, spread, exponent = _digits(mean, sd)
    if typeset:
        return (rf"({value} \pm {spread})" if spread else value) + (rf"\times 10^{{{exponent}}}" if exponent else "")
    return (f"({value} ± {spread})" if spread else value) + (f"e{exponent}" if exponent else "")


def _sum(fit: Fit, typeset: bool = False, factor: float = 1.0) -> str:
    text = ""
    for k in np.flatnonzero(fit.selected):
        number = _number(abs(fit.mean[k]) * factor, None if fit.sd is None else fit.sd[k] * factor, typeset)
        term = as_factor(parse_term(fit.names[k]), typeset)
        text += f" {'-' if fit.mean[k] < 0 else '+'} {number}" + (
            "" if term == "1" else (r"\," if typeset else " ") + term
        )
    return "-" + text[3:] if text.startswith(" -") else text[3:] or "0"


def _probabilities(title: str, fit: Fit) -> Iterator[str]:
    if fit.pip is None or not fit.pip.any():
        return
    pip = fit.pip
    chosen = ", ".join(f"{fit.names[k]} {pip[k]:.3f}" for k in np.flatnonzero(fit.selected)) or "no term"
    others = [k for k in np.argsort(-pip, kind="stable") if not fit.selected[k] and pip[k] >= _LEAST_RUNNER_UP]
    runners = ", ".join(f"{fit.names[k]} {pip[k]:.3f}" for k in others[:_RUNNERS_UP])
    yield f"PIP in {title}: {chosen}; " + (
        f"runners-up {runners}" if runners else f"all others under {_LEAST_RUNNER_UP}"
    )
    if len(fit.rivals) > 1 and fit.rivals[0].probability < 0.9:
        yield f"Rivals for {title}: " + "; ".join(f"{{{', '.join(terms)}}} {p:.0%}" for terms, p in fit.rivals)


def _details(equation: Equation) -> Iterator[str]:
    yield from _probabilities("the drift", equation.drift)
    yield from _probabilities("g²", equation.diffusion)
    if equation.diffusion.selected.any():
        continuum = _sum(equation.diffusion, factor=equation.continuum_factor)
        yield f"g² is per node, for {equation.noise._describe()}; in continuum units it is {continuum}"
    if equation.measurement_sd:
        yield f"Sensor noise has sd {equation.measurement_sd:.3g}"


def assumed(
    method: str, moments: str, assumptions: Assumptions, equations: Mapping[str, Equation], units: Mapping[str, str]
) -> Iterator[str]:
    """How the result was reached, a sentence each."""
    treatment = ["spectral derivatives" if assumptions.spectral else "central differences"]
    if moments == "pooled":
        treatment.append("sensor noise" if assumptions.sensor_noise else "no sensor noise")
        treatment.append(f"instruments blurred over {assumptions.blur:g} nodes" if assumptions.blur else "no blur")
    yield f"Found by {_METHODS[method]} on {moments} moments, with {', '.join(treatment)}."
    for name, equation in equations.items() if moments == "pooled" else ():
        rules = sorted(equation.time_rules.items(), key=lambda pair: -pair[1])
        shown = ", ".join(f"{rule} {weight:.0%}" for rule, weight in rules if weight >= 0.005)
        yield f"Time rule for {name}: {shown}. Selection allowed a misfit of {100 * equation.discrepancy:.2g}%."
    if units:
        yield f"Units: {', '.join(f'{name} in {unit}' for name, unit in units.items())}."


def text(equations: Mapping[str, Equation], remarks: Sequence[str], concerns: Sequence[Concern]) -> str:
    def wrapped(line: str, indent: str = "") -> str:
        return textwrap.fill(
            line, _WIDTH, initial_indent=indent, subsequent_indent=indent + "    ", break_on_hyphens=False
        )

    lines = []
    for name, equation in equations.items():
        noisy = equation.diffusion.selected.any()
        lines.append(f"d{name} = [{_sum(equation.drift)}] dt" + " + g dW" * bool(noisy))
        lines += [f"g² = {_sum(equation.diffusion)}"] if noisy else []
        lines += [*(wrapped(line, "  ") for line in _details(equation)), ""]
    lines += map(wrapped, remarks)
    lines += (wrapped(f"WARNING [{code}] {message}") for code, message in concerns)
    return "\n".join(lines)


def latex(equations: Mapping[str, Equation]) -> str:
    lines = []
    for name, equation in equations.items():
        symbol = parse_term(name).latex
        index = f"_{{{symbol}}}" if len(equations) > 1 else ""
        lines.append(rf"\mathrm{{d}}{symbol} &= \left[{_sum(equation.drift, True)}\right]\mathrm{{d}}t")
        if equation.diffusion.selected.any():
            lines[-1] += rf" + g{index}\,\mathrm{{d}}W{index}"
            lines.append(rf"g{index}^2 &= {_sum(equation.diffusion, True)}")
    return r"\begin{aligned}" + r" \\ ".join(lines) + r"\end{aligned}"


def markdown(equations: Mapping[str, Equation], remarks: Sequence[str], concerns: Sequence[Concern]) -> str:
    def escaped(line: str) -> str:
        """Notes and units come from users' files, so no character in them may act as markup."""
        return re.sub(r"[\\`*_\[\]<>&$#|~!\n\r]", lambda match: f"&#{ord(match[0])};", line)

    several = len(equations) > 1
    details = [f"{name}: " * several + line for name, equation in equations.items() for line in _details(equation)]
    items = [f"- **Warning ({escaped(code)}).** {escaped(message)}" for code, message in concerns]
    return "\n".join([f"$${latex(equations)}$$", "", *items, *(f"- {escaped(line)}" for line in [*details, *remarks])])
