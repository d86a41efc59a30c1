"""Polynomial terms about an expansion point: (u − c)² u_x is a sum of u² u_x, u u_x and u_x."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from . import expression as ex
from .printing import to_text
from .term import Term, term_of

_MOST_PARTS = 1000


def _substituted(expr: ex.Expr, fields: Mapping[str, ex.Expr]) -> ex.Expr:
    """The expression with these expressions in place of the fields that they are named for."""
    if isinstance(expr, ex.Field):
        return fields.get(expr.name, expr)
    return ex.with_children(expr, lambda child: _substituted(child, fields))


def about(term: Term, fields: Collection[str]) -> Term:
    """The same term in the centred fields. That of `u` is named `u°`, which no user can type."""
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

    expr = shifted(term.expr)
    return term.name if expr == term.expr else to_text(expr)


def _multiplied_out(left: ex.Expr, right: ex.Expr) -> ex.Expr:
    """The product of two sums, as one sum. Raises LookupError if that has too many parts."""
    pairs = list(itertools.product(ex.parts_of(left), ex.parts_of(right)))
    if len(pairs) > _MOST_PARTS:
        raise LookupError
    return ex.add((ex.multiply([(f, 1), (g, 1)]), a * b) for (f, a), (g, b) in pairs)


def _expanded(expr: ex.Expr, offsets: Mapping[str, float]) -> ex.Expr:
    """The expression with u − offset for each u, multiplied out. Raises LookupError if it is no polynomial in them."""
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
                    total = _multiplied_out(total, ex.multiply([(factor, power)]))
                    continue
                if power < 0 or not float(power).is_integer():
                    raise LookupError
                for _ in range(int(power)):
                    total = _multiplied_out(total, inner)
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
        return {term_of(part): c for part, c in ex.parts_of(_expanded(term.expr, offsets))}
    except (LookupError, OverflowError):
        return None


def degrees(term: Term) -> tuple[float, float]:
    """The term's degree in the fields, where a function counts as a square, and its number of derivatives."""

    def count(expr: ex.Expr) -> tuple[float, float]:
        inner = [count(child) for child in ex.children(expr)]
        powers = [power for power, _ in inner]
        orders = [order for _, order in inner]
        match expr:
            case ex.Field():
                return 1, 0
            case ex.Coordinate():
                return 0, 0
            case ex.Product(factors):
                exponents = [abs(exponent) for _, exponent in factors]
                return (
                    math.fsum(exponent * power for exponent, power in zip(exponents, powers, strict=True)),
                    math.fsum(exponent * order for exponent, order in zip(exponents, orders, strict=True)),
                )
            case ex.Sum():
                return max(inner, default=(0, 0))
            case ex.Call(operator) if operator.pointwise:
                return 2 * max(powers), max(orders)
            case ex.Call(operator):
                return powers[0], orders[0] + operator.order
            case ex.Derivative():
                return powers[0], orders[0] + sum(expr.orders)
        return sum(powers), sum(orders) + 2  # a Laplacian, a flux or a dot product of gradients

    return count(term.expr)


def rate_of(terms: Sequence[Term], coefficients: Iterable[float], size: float, wavenumber: Any) -> Any:
    """A rough rate at which a sum of terms changes a small wave of this wavenumber k, on a field of this size.

    It is Σ |c| p size^max(p − 1, 0) k^n, for terms with coefficient c, degree p and n derivatives.
    """
    parts = ((abs(c), *degrees(term)) for term, c in zip(terms, coefficients, strict=True) if c)
    return sum(c * power * size ** max(power - 1, 0) * wavenumber**order for c, power, order in parts)
