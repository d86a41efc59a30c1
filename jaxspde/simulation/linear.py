"""The constant-coefficient part of a drift, which the implicit and exponential steppers treat apart from the rest."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ..terms import RATE, Term, linear_part
from .dynamics import Pairs

Operator: TypeAlias = dict[tuple[int, ...], Any]
"""The coefficient of each derivative, by its order along each axis."""

TermRule: TypeAlias = Callable[[Term, str, int], bool]
"""(term, the field in whose equation it stands, the grid's dimension) → whether the rule picks the term."""


def is_linear(term: Term, field: str, ndim: int) -> bool:
    """Whether the term is a constant-coefficient operator on this field alone."""
    part = linear_part(term, ndim)
    return part is not None and part[0] == field


def is_implicit(term: Term, field: str, ndim: int) -> bool:
    """Whether the semi-implicit stepper takes this term of the field's drift at the end of the step.

    Those are the field's own constant-coefficient derivatives of even order: u_xx, u_xxxx and lap(u), but not u,
    u_xxx, u_xy or lap(u^3).
    """
    part = linear_part(term, ndim)
    if part is None or part[0] != field:
        return False
    return all(any(orders) and not any(order % 2 for order in orders) for orders in part[1])


def is_own(term: Term, field: str, ndim: int) -> bool:
    """Whether the term is a constant-coefficient operator on this field, or on its rate."""
    return is_linear(term, field, ndim) or is_linear(term, field + RATE, ndim)


def is_even(term: Term, field: str, ndim: int) -> bool:
    """Whether the trapezoid rule takes this term of the field's acceleration: u, u_xx, u_t or u_xxt, but not u_x."""
    part = linear_part(term, ndim)
    if part is None or not is_own(term, field, ndim):
        return False
    return not any(order % 2 for orders in part[1] for order in orders)


def nothing(term: Term, field: str, ndim: int) -> bool:
    """The rule that picks no term."""
    return False


def split(drift: Mapping[str, Pairs], ndim: int, chosen: TermRule) -> tuple[dict[str, Pairs], dict[str, Pairs]]:
    """Each field's chosen terms, and its other terms."""
    return (
        {name: [pair for pair in pairs if chosen(pair[0], name, ndim)] for name, pairs in drift.items()},
        {name: [pair for pair in pairs if not chosen(pair[0], name, ndim)] for name, pairs in drift.items()},
    )


def operator(pairs: Pairs, ndim: int) -> Operator:
    """The sum of linear terms as one operator."""
    total: Operator = {}
    for term, coefficient in pairs:
        part = linear_part(term, ndim)
        assert part is not None
        for orders, weight in part[1].items():
            total[orders[:ndim]] = total.get(orders[:ndim], 0) + weight * coefficient
    return total
