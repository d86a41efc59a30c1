"""Terms of the equation of a velocity, which have one component for each axis."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..space import AXES
from . import expression as ex
from .parser import parse
from .printing import to_text
from .term import Term, with_operators


@dataclass(frozen=True)
class VectorTerm(Term):
    """A term with one coefficient for all its `components`, each of which is None where it is zero.

    As a `Term` it is the first component that it has, which gives it its degree, its order and its size.
    `velocity` names the fields whose equation it stands in.
    """

    components: tuple[Term | None, ...]
    velocity: tuple[str, ...]

    __hash__ = Term.__hash__

    @property
    def pointwise(self) -> bool:  # type: ignore[override]
        """False, since a force at one node changes the pressure, and so the velocity, at every node."""
        return False


def velocity_names(incompressible: Any, fields: Collection[str], ndim: int | None = None) -> tuple[str, ...]:
    """The components that `incompressible=` names, as "u,v" or a list, checked against the fields and the axes."""
    names = re.split(r"[\s,]+", incompressible.strip()) if isinstance(incompressible, str) else incompressible or ()
    if not isinstance(names, Iterable):
        raise TypeError(f"incompressible= names the components of a velocity, as in 'u,v'. Got {incompressible!r}.")
    names = tuple(names)
    if not names:
        return ()
    if unknown := [name for name in names if name not in fields]:
        raise ValueError(f"incompressible= names {unknown[0]!r}, but the equations are for {', '.join(fields)}.")
    if len(set(names)) != len(names) or len(names) not in (2, 3) or ndim not in (None, len(names)):
        grid = f" The grid is {ndim}D." if ndim else ""
        raise ValueError(
            f"incompressible= takes one field for each of two or three axes, in their order, as in 'u,v' or 'u,v,w'. "
            f"Got {', '.join(names)}.{grid}"
        )
    return names


def scalars_in(terms: Iterable[Term]) -> list[Term]:
    """The distinct terms, with each vector replaced by its components."""
    scalars = []
    for term in terms:
        components = term.components if isinstance(term, VectorTerm) else (term,)
        scalars += [component for component in components if component is not None]
    return list(dict.fromkeys(scalars))


def turned(term: Term, velocity: Sequence[str]) -> Term:
    """The term with each axis and each component of the velocity replaced by the next, and the last by the first.

    >>> from jaxspde.terms import parse_term
    >>> turned(parse_term("u*u_x + v*u_y"), ("u", "v")) == parse_term("u*v_x + v*v_y")
    True
    """
    count = len(velocity)
    following = {names[k]: names[(k + 1) % count] for names in (velocity, AXES) for k in range(count)}

    def turn(expr: ex.Expr) -> ex.Expr:
        match expr:
            case ex.Field(name) | ex.Coordinate(name):
                return type(expr)(following.get(name, name))
            case ex.Derivative(of, orders):
                moved = (orders[count - 1], *orders[: count - 1], *orders[count:])
                return ex.Derivative(turn(of), moved)  # type: ignore[arg-type]
        return ex.with_children(expr, turn)

    text = to_text(turn(term.expr))  # parsing it again puts it in canonical form
    return with_operators(Term(text, parse(text)), term.functions)
