"""A result's equations, written as plain text or as LaTeX."""

from collections.abc import Mapping

import numpy as np

from ..simulation.model import pressure_latex, pressure_sentence
from ..terms import RATE, Term, as_factor, parse_term
from . import table
from .contents import Contents
from .summary import GIVEN, RUN, Equation, Parameter, Summand, velocity_of

_ITO = r"\quad(\mathrm{It\hat{o}})"  # an accent that LaTeX, MathJax and matplotlib all set


def has_noise(equation: Equation) -> bool:
    """Whether any term of g² was selected."""
    return bool(equation.diffusion.selected.any())


def _number(mean: float, sd: float | None, typeset: bool = False) -> str:
    """A coefficient that can stand before a term, as "(1.50 ± 0.12)e-5"."""
    value, spread, exponent = table.digits(mean, sd)
    if typeset:
        plus_minus, power = r"\pm", rf"\times 10^{{{exponent}}}"
    else:
        plus_minus, power = "±", f"e{exponent}"
    mantissa = f"({value} {plus_minus} {spread})" if spread else value
    return mantissa + power if exponent else mantissa


def profile_names(equation: Equation, side: str, typeset: bool = False) -> dict[str, str]:
    """By term, the symbol of each coefficient that varies: c1(x), c2(x) and so on, through the drift and then g²."""
    first = 1 + len(equation.drift.profiles) if side == "diffusion" else 1
    names = {}
    for number, (term, profile) in enumerate(getattr(equation, side).profiles.items(), first):
        symbol = f"c_{{{number}}}" if typeset else f"c{number}"
        axes = (r"\mathrm{run}" if typeset and axis == RUN else axis for axis in profile.varies)
        names[term] = f"{symbol}({', '.join(axes)})"
    return names


def _left_side(name: str, equation: Equation) -> Term:
    """The quantity whose rate of change the drift gives: u, or u_t at second order in time."""
    return parse_term(name + RATE if equation.time_order == 2 else name)


def _summands(equation: Equation, side: str, typeset: bool = False, scale: float = 1.0) -> list[str]:
    """The selected terms with their coefficients times `scale`, each after the first led by its sign."""
    fit = getattr(equation, side)
    varying = profile_names(equation, side, typeset)
    times = r"\," if typeset else " "
    plain = [
        Summand(fit.names[k], fit.mean[k], None if fit.sd is None else fit.sd[k]) for k in np.flatnonzero(fit.selected)
    ]
    parts: list[str] = []
    for name, mean, sd in fit.shifted or plain:
        if name not in varying:
            coefficient = _number(abs(mean) * scale, sd and sd * scale, typeset)
        elif scale == 1:
            coefficient = varying[name]
        else:
            coefficient = _number(scale, None, typeset) + times + varying[name]
        term = as_factor(parse_term(name), typeset)
        product = coefficient if term == "1" else coefficient + times + term
        if mean < 0 and name not in varying:
            parts.append(f" - {product}" if parts else f"-{product}")
        else:
            parts.append(f" + {product}" if parts else product)
    return parts or ["0"]


def constants(parameters: Mapping[str, Parameter], typeset: bool = False) -> list[str]:
    """A line such as "D = 2.000 ± 0.020" for each constant."""
    if typeset:
        return [f"{parse_term(name).latex} = {_number(*found, typeset)}" for name, found in parameters.items()]
    return [f"{name} = {table.estimate(*found)}" for name, found in parameters.items()]


def as_intensity(found: Contents, row: table.Row) -> table.Row:
    """A row of g², which is the variance at one node, as a term of the noise's intensity, which is free of the grid."""
    equation = found.equations[row.field]
    factor = equation.continuum_factor
    unit = table.intensity_unit(row.field, equation, row.term, found.grid.ndim, found.units)
    return row._replace(coefficient=row.coefficient * factor, sd=row.sd and row.sd * factor, unit=unit)


def noise_sentence(found: Contents, name: str) -> str:
    """The sentence that gives the kind and the intensity of one field's noise."""
    equation = found.equations[name]
    parts = []
    for row in table.rows(name, equation, found.units):
        if row.selected and row.side == "diffusion":
            intensity = as_intensity(found, row)
            size = table.quantity(_number(intensity.coefficient, intensity.sd), intensity.unit)
            parts.append(size if row.term == "1" else f"{size} × {as_factor(parse_term(row.term))}")
    average = " on average" if equation.diffusion.profiles else ""
    sentence = f"g dW is {equation.noise._describe()}. Its intensity is {' + '.join(parts)}{average}."
    if equation.noise_time:
        time = table.quantity(_number(*equation.noise_time), found.units.get("t", ""))
        sentence += f" It remembers for a time of {time}."
    return sentence


def unit_list(found: Contents) -> str:
    """The known units, as "t in s, x in mm"."""
    return ", ".join(f"{name} in {unit}" for name, unit in found.units.items())


def conventions(found: Contents) -> str:
    """The calculus and the units of the equations, as "(Itô; t in s)". Empty with neither noise nor units."""
    calculus = "Itô" if any(map(has_noise, found.equations.values())) else ""
    parts = "; ".join(filter(None, [calculus, unit_list(found)]))
    return f"({parts})" if parts else ""


def text_lines(found: Contents) -> list[str]:
    """Each field's equation, noise and constants as plain text. The first line ends with the conventions."""
    lines = [line for name in found.equations for line in _field_lines(found, name)]
    if velocity := velocity_of(found.equations):
        lines.append(pressure_sentence(velocity))
    lines[0] = f"{lines[0]}    {conventions(found)}".rstrip()
    return lines


def _field_lines(found: Contents, name: str) -> list[str]:
    """One field's equation, its noise, and the constants inside its terms.

    The constants of given equations all stand under the first field.
    """
    equation = found.equations[name]
    left = f"d{_left_side(name, equation).name}"
    is_noisy = has_noise(equation)
    if equation.drift.selected.any():
        drift = "".join(_summands(equation, "drift"))
        lines = [f"{left} = [{drift}] dt" + (" + g dW" if is_noisy else "")]
    elif is_noisy:
        lines = [f"No equation was found for {name}, beyond its noise: {left} = g dW."]
    else:
        lines = [f"No equation was found for {name}."]
    if is_noisy:
        lines.append(noise_sentence(found, name))

    if found.method == GIVEN:
        is_first = name == next(iter(found.equations))
        return lines + constants(found.parameters) if is_first else lines
    terms = [*equation.drift.coefficients, *equation.diffusion.coefficients]
    symbols = {symbol for term in terms for symbol in parse_term(term).fields}
    return lines + constants({symbol: value for symbol, value in found.parameters.items() if symbol in symbols})


def latex_lines(found: Contents, name: str, breakable: bool = False) -> list[list[str]]:
    """One field's equation in LaTeX and, if it has noise, the noise's intensity.

    Each is a list of summands. If `breakable`, the brackets do not stretch, so a line may end after any summand. After
    the last component of an incompressible velocity comes a line that says so.
    """
    equation = found.equations[name]
    if equation.incompressible[-1:] == (name,):
        return [*_latex_lines(found, name, breakable), [pressure_latex(equation.incompressible)]]
    return _latex_lines(found, name, breakable)


def _latex_lines(found: Contents, name: str, breakable: bool) -> list[list[str]]:
    """The lines of `latex_lines` but that on the pressure: the equation, and its noise's intensity and memory."""
    equation = found.equations[name]
    drift = _summands(equation, "drift", typeset=True)
    opening, closing = ("[", r"]\,") if breakable else (r"\left[", r"\right]")
    drift[0] = rf"\mathrm{{d}}{_left_side(name, equation).latex} = {opening}{drift[0]}"
    drift[-1] += closing + r"\mathrm{d}t"
    if not has_noise(equation):
        return [drift]

    index = f"_{{{parse_term(name).latex}}}" if len(found.equations) > 1 else ""
    noise = rf"g{index}\,\mathrm{{d}}W{index}"
    drift[-1] += f" + {noise}{_ITO}"
    intensity = _summands(equation, "diffusion", typeset=True, scale=equation.continuum_factor)
    intensity[0] = rf"\text{{intensity of }}{noise} = {intensity[0]}"
    intensity[-1] += rf"\quad\text{{({equation.noise._describe()})}}"
    if not equation.noise_time:
        return [drift, intensity]
    return [drift, intensity, [rf"\text{{memory of }}{noise} = {_number(*equation.noise_time, typeset=True)}"]]
