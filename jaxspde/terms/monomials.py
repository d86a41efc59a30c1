"""A right-hand side with constants in it, multiplied out into terms and their coefficients."""

import itertools
from collections.abc import Collection

from . import expression as ex
from .printing import to_text
from .term import Term

_MOST_PARTS = 1000

Parts = list[tuple[ex.Expr, ex.Expr]]
"""Pairs of a coefficient, which holds only numbers and constants, and what it multiplies."""


def _parts(expr: ex.Expr, constants: Collection[str]) -> Parts:
    nodes = (node for node in ex.walk(expr) if isinstance(node, ex.Field | ex.Coordinate))
    if all(isinstance(node, ex.Field) and node.name in constants for node in nodes):
        return [(expr, ex.ONE)]
    match expr:
        case ex.Sum(parts):
            return [(ex.add([(a, number)]), b) for part, number in parts for a, b in _parts(part, constants)]
        case ex.Product(factors):
            total: Parts = [(ex.ONE, ex.ONE)]
            for factor, power in factors:
                inner, repeats = _parts(factor, constants), int(power)
                if len(inner) == 1 and float(power).is_integer():
                    inner, repeats = [(ex.multiply([(inner[0][0], power)]), ex.multiply([(inner[0][1], power)]))], 1
                elif power < 0 or not float(power).is_integer():
                    closed = ex.multiply([(factor, power)])
                    inner, repeats = [(closed, ex.ONE) if all(b == ex.ONE for _, b in inner) else (ex.ONE, closed)], 1
                for _ in range(repeats):
                    if len(total) * len(inner) > _MOST_PARTS:
                        raise ValueError(f"The equation multiplies out to over {_MOST_PARTS} terms. Simplify it.")
                    pairs = itertools.product(total, inner)
                    total = [(ex.multiply([(a, 1), (c, 1)]), ex.multiply([(b, 1), (d, 1)])) for (a, b), (c, d) in pairs]
            return total
        case ex.Derivative(of, orders):
            return [(a, ex.differentiate(b, orders)) for a, b in _parts(of, constants) if b != ex.ONE]
        case ex.Laplacian(of):
            return [(a, ex.laplacian(b)) for a, b in _parts(of, constants) if b != ex.ONE]
        case ex.Flux(left, right) | ex.Dot(left, right):
            operator = ex.flux if isinstance(expr, ex.Flux) else ex.dot
            pairs = itertools.product(_parts(left, constants), _parts(right, constants))
            return [(ex.multiply([(a, 1), (c, 1)]), operator(b, d)) for (a, b), (c, d) in pairs if d != ex.ONE]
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
        totals[term] = ex.add([(totals.get(term, ex.number(0)), 1), (coefficient, 1)])
    return {Term(to_text(term), term): Term(to_text(c), c) for term, c in totals.items() if ex.as_number(c) != 0}


def differentiated_constant(side: Term, constants: Collection[str]) -> str | None:
    """A constant that stands alone under a derivative, as a misspelt field would."""
    for node in ex.walk(side.expr):
        of = getattr(node, "of", None)
        if isinstance(of, ex.Field) and of.name in constants:
            return of.name
    return None
