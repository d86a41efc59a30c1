"""A right-hand side with constants in it, multiplied out into terms and their coefficients."""

import itertools
from collections.abc import Collection

from . import expression as ex
from .term import Term, term_of

_MOST_PARTS = 1000

Parts = list[tuple[ex.Expr, ex.Expr]]
"""Pairs of a coefficient, which holds only numbers and constants, and what it multiplies."""


def _times(left: ex.Expr, right: ex.Expr) -> ex.Expr:
    return ex.multiply([(left, 1), (right, 1)])


def _product(left: Parts, right: Parts) -> Parts:
    """The product of two sums, multiplied out."""
    if len(left) * len(right) > _MOST_PARTS:
        raise ValueError(f"The equation multiplies out to over {_MOST_PARTS} terms. Simplify it.")
    return [(_times(a, b), _times(f, g)) for (a, f), (b, g) in itertools.product(left, right)]


def _power(base: ex.Expr, power: float, constants: Collection[str]) -> list[Parts]:
    """The sums whose product is base ^ power.

    A fractional power, or a negative power of a sum, cannot be multiplied out and stays in one piece.
    """
    parts = _parts(base, constants)
    is_integer = float(power).is_integer()
    if is_integer and len(parts) == 1:
        ((coefficient, term),) = parts
        return [[(ex.multiply([(coefficient, power)]), ex.multiply([(term, power)]))]]
    if is_integer and power >= 0:
        return [parts] * int(power)
    whole = ex.multiply([(base, power)])
    if all(term == ex.ONE for _, term in parts):
        return [[(whole, ex.ONE)]]
    return [[(ex.ONE, whole)]]


def _parts(expr: ex.Expr, constants: Collection[str]) -> Parts:
    """The expression as Σ coefficient × term. Below, a and b are coefficients, and f and g are terms."""
    leaves = (node for node in ex.walk(expr) if isinstance(node, ex.Field | ex.Coordinate))
    if all(isinstance(leaf, ex.Field) and leaf.name in constants for leaf in leaves):
        return [(expr, ex.ONE)]
    match expr:
        case ex.Sum(parts):
            return [(ex.add([(a, number)]), f) for part, number in parts for a, f in _parts(part, constants)]
        case ex.Product(factors):
            total: Parts = [(ex.ONE, ex.ONE)]
            for base, power in factors:
                for factor in _power(base, power, constants):
                    total = _product(total, factor)
            return total
        case ex.Derivative(of, orders):
            return [(a, ex.differentiate(f, orders)) for a, f in _parts(of, constants) if f != ex.ONE]
        case ex.Laplacian(of):
            return [(a, ex.laplacian(f)) for a, f in _parts(of, constants) if f != ex.ONE]
        case ex.Flux(left, right) | ex.Dot(left, right):
            operator = ex.flux if isinstance(expr, ex.Flux) else ex.dot
            pairs = itertools.product(_parts(left, constants), _parts(right, constants))
            # The gradient of a constant vanishes. A flux differentiates its right side, and a dot product both.
            return [
                (_times(a, b), operator(f, g))
                for (a, f), (b, g) in pairs
                if g != ex.ONE and (f != ex.ONE or isinstance(expr, ex.Flux))
            ]
    return [(ex.ONE, expr)]


def multiplied_out(side: Term, constants: Collection[str]) -> dict[Term, Term]:
    """Each term of a sum, and its coefficient in the constants. A constant that cannot be taken out stays in its term.

    >>> from jaxspde.terms import parse_term
    >>> parts = multiplied_out(parse_term("r*u*(1 - u/K) + lap(D*u) - u/(K + u)"), ["r", "K", "D"])
    >>> sorted(f"[{coefficient.name}] {term.name}" for term, coefficient in parts.items())
    ['[-1] u*(K + u)^-1', '[-K^-1*r] u^2', '[D] lap(u)', '[r] u']
    """
    totals: dict[ex.Expr, ex.Expr] = {}
    for coefficient, term in _parts(side.expr, constants):
        so_far = totals.get(term, ex.number(0))
        totals[term] = ex.add([(so_far, 1), (coefficient, 1)])
    return {term_of(term): term_of(total) for term, total in totals.items() if ex.as_number(total) != 0}


def differentiated_constant(side: Term, constants: Collection[str]) -> str | None:
    """The name of a constant that stands alone under a derivative, as a misspelt field would, or None."""
    for node in ex.walk(side.expr):
        match node:
            case ex.Derivative(of=ex.Field(name)) | ex.Laplacian(of=ex.Field(name)) | ex.Flux(of=ex.Field(name)):
                if name in constants:
                    return name
    return None
