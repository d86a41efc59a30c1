"""The terms of a result as rows, with their units: what the printout, the figure and the exports all show."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ..space import AXES
from ..terms import Term
from ..terms.units import Dimension, dimension_of, product, unit_text
from .summary import Equation, Instrument

SIDES = {"drift": "drift", "diffusion": "g²"}


class Row(NamedTuple):
    """One candidate term. e-SINDy has no `sd` and no `probability`, and a given equation no `probability`."""

    field: str
    side: str
    term: str
    selected: bool
    coefficient: float
    sd: float | None
    unit: str
    probability: float | None


def _unit(left: Dimension, term: Term, units: Mapping[str, str]) -> str:
    """The unit of a term's coefficient, in a sum of the dimension `left`."""
    own = dimension_of(term)
    return unit_text(None if own is None else product([(left, 1), (own, -1)]), units)


def _side_dimension(name: str, equation: Equation, power: int) -> Dimension:
    """The dimension of the drift for the power 1, and of g² for 2: u^power / t, with u_t for u at second order."""
    return {name: power, "t": -1 - power * (equation.time_order - 1)}


def rows(name: str, equation: Equation, units: Mapping[str, str], given: bool = False) -> Iterator[Row]:
    """A row for each candidate term. If the equation was `given`, no term was weighed, and none has a probability."""
    for power, side in enumerate(SIDES, start=1):
        fit = getattr(equation, side)
        dimension = _side_dimension(name, equation, power)
        sd = fit.sd
        pip = None if given else fit.pip
        for k, term in enumerate(fit.names):
            yield Row(
                field=name,
                side=side,
                term=term,
                selected=bool(fit.selected[k]),
                coefficient=float(fit.mean[k]),
                sd=None if sd is None else float(sd[k]),
                unit=_unit(dimension, fit._term(term), units),
                probability=None if pip is None else float(pip[k]),
            )


def power_dimension(name: str, equation: Equation, ndim: int) -> Dimension:
    """The dimension of the noise's power at a wavenumber: that of g² times a volume."""
    return {**_side_dimension(name, equation, 2), **dict.fromkeys(AXES[:ndim], 1)}


def intensity_unit(name: str, equation: Equation, term: str, ndim: int, units: Mapping[str, str]) -> str:
    """The unit of a coefficient of g² times the continuum factor. Conserved noise has the intensity of its flux."""
    flux = {"x": 2} if equation.noise._is_conserved else {}
    dimension = product([(power_dimension(name, equation, ndim), 1), (flux, 1)])
    return _unit(dimension, equation.diffusion._term(term), units)


def digits(mean: float, sd: float | None) -> tuple[str, str, int]:
    """The mean and the sd as text, to two figures of the sd, and the power of ten that both are to be multiplied by.

    That exponent is 0 unless they are far from 1. Without an sd, the mean has four figures and the sd's text is empty.
    """
    size = max(abs(mean), sd or 0)
    exponent = math.floor(math.log10(size)) if size and not 1e-3 <= size < 1e5 else 0
    mean /= 10.0**exponent
    if not sd:
        return f"{mean:.4g}", "", exponent
    sd /= 10.0**exponent
    places = min(max(1 - math.floor(math.log10(sd)), 0), 8)
    return f"{mean:.{places}f}", f"{sd:.{places}f}", exponent


def estimate(mean: float, sd: float | None) -> str:
    """A mean and its sd as text: "1.50 ± 0.12", or with a power of ten, "(1.50 ± 0.12)e-5"."""
    value, spread, exponent = digits(mean, sd)
    text = f"{value} ± {spread}" if spread else value
    if not exponent:
        return text
    return f"({text})e{exponent}" if spread else f"{text}e{exponent}"


def quantity(number: str, unit: str) -> str:
    """A number with its unit. The unit 1/s is written /s, since a 1 after a number would read as part of it."""
    return f"{number} {unit[1:] if unit.startswith('1/') else unit}".strip()


def percent(probability: float) -> str:
    """A probability in whole percent, or "over 99%" or "under 1%", so that rounding never makes a term certain."""
    if probability > 0.99:
        return "over 99%"
    if probability < 0.01:
        return "under 1%"
    return f"{probability:.0%}"


def _row_cells(row: Row, equation: Equation) -> list[str]:
    """One line of the table: the side, the term, its coefficient, its unit and its probability."""
    coefficient = estimate(row.coefficient, row.sd)
    if row.term in getattr(equation, row.side).profiles:
        coefficient += " on average"
    if row.probability is None:
        probability = ""
    elif row.sd == 0:
        probability = "given"
    else:
        probability = percent(row.probability)
    return [SIDES[row.side], row.term, coefficient, row.unit, probability]


def cells(name: str, equation: Equation, units: Mapping[str, str], given: bool = False) -> list[list[str]]:
    """The selected terms as text, under a heading. A column with nothing in it is left out."""
    body = [_row_cells(row, equation) for row in rows(name, equation, units, given) if row.selected]
    if not body:
        return []
    heading = ["part", "term", "coefficient", "unit", "probability"]
    used = [column for column in range(len(heading)) if any(line[column] for line in body)]
    return [[line[column] for column in used] for line in [heading, *body]]


def sensor_cells(name: str, instrument: Instrument, units: Mapping[str, str]) -> list[list[str]]:
    """Each sensor's position, offset and gain as text, under a heading with the units."""

    def titled(title: str, key: str) -> str:
        return f"{title} ({units[key]})" if key in units else title

    axes = AXES[: instrument.positions.shape[1]]
    lines = [[*(titled(axis, axis) for axis in axes), titled("offset", name), "gain"]]
    for sensor, position in enumerate(instrument.positions):
        offset = estimate(instrument.offsets[sensor], instrument.offset_errors[sensor])
        gain = estimate(instrument.gains[sensor], instrument.gain_errors[sensor])
        lines.append([*(f"{x:.6g}" for x in position), offset, gain])
    return lines
