"""Polynomial terms about an expansion point: (u − c)² u_x is a sum of u² u_x, u u_x and u_x."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from . import expression as ex
from .printing import to_text
from .term import Term

_MOST_PARTS = 1000


def _substituted(expr: ex.Expr, fields: Mapping[str, ex.Expr]) -> ex.Expr:
    if isinstance(expr, ex.Field):
        return fields.get(expr.name, expr)
    return ex.with_children(expr, lambda child: _substituted(child, fields))


def about(term: Term, fields: Collection[str]) -> Term:
    """The same term in other fields, named `u°` for `u`, which no user can type."""
    return Term(term.name, _substituted(term.expr, {name: ex.Field(f"{name}°") for name in fields}))


def written_about(term: Term, offsets: Mapping[str, float]) -> str:
    """The term of the fields less their offsets, as text: (u - 300)^2*u_x."""

    def shifted(expr: ex.Expr) -> ex.Expr:
        match expr:
            case ex.Derivative(ex.Field()) | ex.Laplacian(ex.Field()) | ex.Dot():
                return expr
            case ex.Field(name) if name in offsets:
                return ex.Sum(((expr, 1.0), (ex.ONE, -offsets[name])))
        return ex.with_children(expr, shifted)

    return term.name if (expr := shifted(term.expr)) == term.expr else to_text(expr)


def _expanded(expr: ex.Expr, offsets: Mapping[str, float]) -> ex.Expr:
    if not any(isinstance(node, ex.Field) and node.name in offsets for node in ex.walk(expr)):
        return expr
    match expr:
        case ex.Field(name):
            return ex.add([(expr, 1.0), (ex.ONE, -offsets[name])])
        case ex.Sum(parts):
            return ex.add((_expanded(part, offsets), c) for part, c in parts)
        case ex.Product(factors):
            total: ex.Expr = ex.ONE
            for factor, power in factors:
                inner = _expanded(factor, offsets)
                if inner == factor:
                    inner, power = ex.multiply([(factor, power)]), 1
                if power < 0 or not float(power).is_integer():
                    raise LookupError
                for _ in range(int(power)):
                    pairs = list(itertools.product(ex.parts_of(total), ex.parts_of(inner)))
                    if len(pairs) > _MOST_PARTS:
                        raise LookupError
                    total = ex.add((ex.multiply([(a, 1), (b, 1)]), c * d) for (a, c), (b, d) in pairs)
            return total
        case ex.Derivative(of, orders):
            return ex.differentiate(_expanded(of, offsets), orders)
        case ex.Laplacian(of):
            return ex.laplacian(_expanded(of, offsets))
        case ex.Flux(mobility, of):
            return ex.flux(_expanded(mobility, offsets), _expanded(of, offsets))
        case ex.Dot(ex.Field(), ex.Field()):
            return expr
    raise LookupError


def expansion(term: Term, offsets: Mapping[str, float]) -> dict[Term, float] | None:
    """The term of the fields less their offsets, as a sum of terms of the fields. None if it is no polynomial."""
    try:
        return {Term(to_text(part), part): c for part, c in ex.parts_of(_expanded(term.expr, offsets))}
    except (LookupError, OverflowError):
        return None


def degrees(term: Term) -> tuple[float, float]:
    """The term's degree in the fields, where a function counts as a square, and its number of derivatives."""

    def count(expr: ex.Expr) -> tuple[float, float]:
        inner = [count(child) for child in ex.children(expr)]
        match expr:
            case ex.Field():
                return 1, 0
            case ex.Product(factors):
                return tuple(math.fsum(abs(p) * c[i] for (_, p), c in zip(factors, inner, strict=True)) for i in (0, 1))  # type: ignore[return-value]
            case ex.Sum():
                return max(inner, default=(0, 0))
            case ex.Call(operator) if operator.pointwise:
                return 2 * max(power for power, _ in inner), max(order for _, order in inner)
            case ex.Call(operator):
                return inner[0][0], inner[0][1] + operator.order
            case ex.Derivative(_, orders):
                return inner[0][0], inner[0][1] + sum(orders)
            case ex.Coordinate():
                return 0, 0
        return sum(c[0] for c in inner), sum(c[1] for c in inner) + 2

    return count(term.expr)


def rate_of(terms: Sequence[Term], coefficients: Iterable[float], size: float, wavenumber: Any) -> Any:
    """Roughly how fast a sum of terms answers a ripple of this wavenumber, in a field of this size."""
    parts = ((abs(c), *degrees(term)) for term, c in zip(terms, coefficients, strict=True) if c)
    return sum(c * power * size ** max(power - 1, 0) * wavenumber**order for c, power, order in parts)
