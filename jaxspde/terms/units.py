"""The dimension of a term, and its unit as text. Units are users' labels: they are combined, and never converted."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from ..space import AXES
from . import expression as ex
from .term import Term

Dimension: TypeAlias = Mapping[str, float]
"""The power of each field, axis and t."""

_SUPERSCRIPTS: dict[float, str] = {1: "", 2: "²", 3: "³", 4: "⁴"}


def product(factors: Iterable[tuple[Dimension, float]]) -> Dimension:
    """Π dimension ^ power."""
    total: dict[str, float] = {}
    for dimension, power in factors:
        for name, own in dimension.items():
            total[name] = total.get(name, 0) + own * power
    return {name: power for name, power in total.items() if power}


def dimension_of(term: Term) -> Dimension | None:
    """The term's dimension, in which operators over all axes count as along x.

    It is None if the term adds unlike quantities, as u*(1 - u) does, or calls a function whose unit is not known.
    """

    def of(expr: ex.Expr) -> Dimension:
        match expr:
            case ex.Field(name) if name.endswith(ex.RATE):
                return {name.removesuffix(ex.RATE): 1, "t": -1}
            case ex.Field(name) | ex.Coordinate(name):
                return {name: 1}
            case ex.Product(factors):
                return product((of(factor), power) for factor, power in factors)
            case ex.Sum(parts):
                first, *others = [of(part) for part, _ in parts] or [{}]
                if any(other != first for other in others):
                    raise LookupError
                return first
            case ex.Call(operator, arguments, along):
                if operator.units is None or along:
                    raise LookupError
                power, length = operator.units
                argument = of(arguments[0]) if power else {}
                return product([(argument, power), ({"x": 1}, length)])
            case ex.Derivative(inner, orders):
                return product([(of(inner), 1), (dict(zip(AXES, orders, strict=True)), -1)])
        # A Laplacian, a flux or a dot product of gradients: the product of its children, over a length squared.
        children = [(of(child), 1) for child in ex.children(expr)]
        return product([*children, ({"x": 2}, -1)])

    try:
        return of(term.expr)
    except LookupError:
        return None


def unit_text(dimension: Dimension | None, units: Mapping[str, str]) -> str:
    """The unit of a dimension as text, from the `units` of the fields, the axes and t.

    [u] stands for the unit of u where that is not known. The text is empty if the dimension or every unit is unknown.

    >>> unit_text({"x": 2, "t": -1}, {"x": "mm", "t": "s"}), unit_text({"u": -2, "t": -1}, {"t": "s"})
    ('mm²/s', '1/([u]² s)')
    """
    if dimension is None or not units:
        return ""
    powers = product(({units.get(name, f"[{name}]"): power}, 1) for name, power in dimension.items())
    powers = {unit: power for unit, power in powers.items() if unit not in ("", "1")}
    if list(powers.values()) == [1]:
        return next(iter(powers))

    def raised(unit: str, power: float) -> str:
        is_simple = unit.strip("[]°%").isalpha() or len(unit) == 1
        base = unit if is_simple else f"({unit})"
        return base + _SUPERSCRIPTS.get(power, f"^{power:g}")

    above = [raised(unit, power) for unit, power in powers.items() if power > 0]
    below = [raised(unit, -power) for unit, power in powers.items() if power < 0]
    numerator = " ".join(above) or "1"
    if not below:
        return numerator
    denominator = below[0] if len(below) == 1 else f"({' '.join(below)})"
    return f"{numerator}/{denominator}"
