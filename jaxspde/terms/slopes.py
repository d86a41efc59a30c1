"""The derivative of a term with respect to a constant inside it, as another term."""

import dataclasses

from . import expression as ex
from .operators import DELAY
from .parser import parse
from .printing import to_text
from .term import Term, term_of, with_operators

# The step of the central difference to each side, as a share of the delay. It is wide, so that it still spans the delay
# when it is lagged as an instrument.
_SECANT = 0.2


def _secant(call: ex.Call) -> ex.Expr:
    """The slope of delay(u, T) along T, as a central difference, since a noisy field has no derivative in time."""
    of, time = call.arguments
    longer = ex.Call(DELAY, (of, ex.add([(time, 1 + _SECANT)])))
    shorter = ex.Call(DELAY, (of, ex.add([(time, 1 - _SECANT)])))
    difference = ex.add([(longer, 1 / (2 * _SECANT)), (shorter, -1 / (2 * _SECANT))])
    return ex.multiply([(difference, 1), (time, -1)])


def _partial(call: ex.Call, place: int) -> ex.Expr:
    """The derivative of a call by its argument at this place."""
    if call.operator == DELAY:
        return _secant(call)
    if call.operator.slope is None or call.along:
        return dataclasses.replace(call, along=(*call.along, place))
    formula = parse(call.operator.slope.replace("#1", f"({to_text(call.arguments[0])})"))
    users_functions = Term("", call).functions  # the text names them, but has lost their rules
    return with_operators(Term("", formula), users_functions).expr


def _slope(expr: ex.Expr, name: str) -> ex.Expr:
    """∂ expr / ∂ name, by the sum, product and chain rules. The expression must hold the name."""

    def holds(part: object) -> bool:
        return isinstance(part, ex.Expr) and ex.Field(name) in ex.walk(part)

    def by_chain_rule(call: ex.Call, place: int) -> ex.Expr:
        inner = _slope(call.arguments[place], name)
        if place == 0 and not call.operator.pointwise:  # a linear operator commutes with the derivative
            return dataclasses.replace(call, arguments=(inner, *call.arguments[1:]))
        return ex.multiply([(_partial(call, place), 1), (inner, 1)])

    match expr:
        case ex.Field():
            return ex.ONE
        case ex.Sum(parts):
            return ex.add((_slope(part, name), c) for part, c in parts if holds(part))
        case ex.Product(factors):
            return ex.add(
                (ex.multiply([*factors, (factor, -1), (_slope(factor, name), 1)]), power)
                for factor, power in factors
                if holds(factor)
            )
        case ex.Call(_, arguments):
            return ex.add((by_chain_rule(expr, place), 1) for place, part in enumerate(arguments) if holds(part))
    # What remains is a derivative in space, a flux or a dot product, and each is linear in each of its children.
    changes: list[dict] = [{key: _slope(part, name)} for key, part in vars(expr).items() if holds(part)]
    return ex.add((dataclasses.replace(expr, **change), 1) for change in changes)


def slope_of(term: Term, name: str) -> Term:
    """∂ term / ∂ name, for a name that the term holds.

    >>> from jaxspde.terms import parse_term
    >>> slope_of(parse_term("u/(K + u)"), "K").name, slope_of(parse_term("smooth(u, w)"), "w").name
    ('-u*(K + u)^-2', "smooth'2(u, w)")
    """
    return term_of(_slope(term.expr, name))
