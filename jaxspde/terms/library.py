"""The candidate terms that discovery chooses from."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

from ..space import AXES
from .expression import number
from .parser import check_field_name
from .term import Term, parse_term

MAX_TERMS = 1000


def is_by_field(terms: object) -> bool:
    """Whether this is a dict of libraries, and not one of terms and their coefficients."""
    kinds = str | list | tuple | set | Mapping | Library
    return isinstance(terms, Mapping) and any(isinstance(value, kinds) for value in terms.values())


@dataclass(frozen=True, init=False, repr=False)
class Library:
    """Candidate terms, given as text. It iterates over their names, and `+` joins two libraries.

    A term is built from fields, the coordinates `x`, `y`, `z` and `t`, numbers, `+ - * / ^`, derivatives (`u_xx`,
    `u_xy`, `(u^2)_x`), `lap(...)`, `div(u*grad(v))`, `div(u*vx, u*vy)`, `curl(vx, vy)`, `dot(grad(u), grad(v))`,
    `grad(u)^2`, functions such as `sin(u)` and `max(u, 0)`, nonlocal operators such as `mean(u)` and `fraclap(u, 0.6)`,
    `delay(u, 1.5)`, and your own `functions=`. An equation of second order in time also has `u_t` and `u_xxt`. The text
    is parsed, never run.

    >>> import jaxspde
    >>> jaxspde.Library(["u", "u*u_x"]) + ["sin(u)", "lap(u^3)"]
    Library(['u', 'u*u_x', 'sin(u)', 'lap(u^3)'])
    """

    _terms: tuple[Term, ...]

    def __init__(self, terms: Iterable[str]) -> None:
        if isinstance(terms, str):
            raise TypeError(f"A library takes a list of terms, such as ['u', 'u_xx'], not the one text {terms!r}.")
        if is_by_field(terms):
            raise TypeError("A library is one list of terms. To give each field its own, pass the dict to discover.")
        texts = list(itertools.islice(terms, MAX_TERMS + 1))
        if not 1 <= len(texts) <= MAX_TERMS:
            size = "no terms" if not texts else f"over {MAX_TERMS} terms"
            raise ValueError(f"The library has {size}. Give between 1 and {MAX_TERMS}.")
        seen: dict[Term, Term] = {}
        for term in map(parse_term, texts):
            if term.expr == number(0):
                raise ValueError(f"The term {term.name!r} is zero everywhere. Remove it.")
            if term in seen:
                raise ValueError(f"The term {term.name!r} is a duplicate of {seen[term].name!r}. Remove one of them.")
            seen[term] = term
        object.__setattr__(self, "_terms", tuple(seen))

    @classmethod
    def polynomial(
        cls,
        degree: int = 3,
        derivatives: int = 2,
        *,
        fields: Sequence[str] = ("u",),
        ndim: int = 1,
        isotropic: bool = False,
    ) -> Library:
        """Products of the fields up to `degree`, each alone and times one derivative up to order `derivatives`.

        With `isotropic`, the derivatives are only those with no preferred direction: `lap(u)`, `grad(u)^2`,
        `lap(lap(u))` and so on.

        Returns:
            A `Library` of those terms, with the constant first.

        >>> import jaxspde
        >>> jaxspde.Library.polynomial(degree=1, derivatives=2)
        Library(['1', 'u', 'u_x', 'u*u_x', 'u_xx', 'u*u_xx'])
        >>> jaxspde.Library.polynomial(degree=0, derivatives=4, ndim=2, isotropic=True)
        Library(['1', 'lap(u)', 'lap(lap(u))', 'grad(u)^2'])
        """
        for name, value in {"degree": degree, "derivatives": derivatives}.items():
            if not isinstance(value, Integral) or value < 0:
                raise ValueError(f"{name} must be a whole number, 0 or more, got {value!r}.")
        if ndim not in (1, 2, 3):
            raise ValueError(f"ndim must be 1, 2 or 3, got {ndim!r}.")
        fields = (fields,) if isinstance(fields, str) else tuple(fields)
        for name in fields:
            check_field_name(name)
        monomial_count = math.comb(degree + len(fields), len(fields))
        if max(monomial_count, derivatives) > MAX_TERMS:
            raise ValueError(f"The library would have over {MAX_TERMS} terms. Lower degree or derivatives.")
        monomials = list(_monomials(fields, degree))
        operators = _isotropic(fields, derivatives) if isotropic else _partial(fields, derivatives, ndim)
        return cls(
            "*".join(filter(None, (monomial, operator))) or "1"
            for operator in itertools.chain([""], operators)
            for monomial in monomials
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The terms, as they were typed."""
        return tuple(term.name for term in self._terms)

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self._terms)

    def __contains__(self, name: str) -> bool:
        return parse_term(name) in self._terms

    def __add__(self, other: Iterable[str]) -> Library:
        return Library([*self, *(name for name in Library(other) if name not in self)])

    def __repr__(self) -> str:
        return f"Library({list(self.names)})"


def _monomials(fields: Sequence[str], degree: int) -> Iterator[str]:
    """Yields each product of the fields up to this degree, as in u^2*v. The first is the empty text, for degree 0."""
    for total in range(degree + 1):
        for names in itertools.combinations_with_replacement(fields, total):
            yield "*".join(name if count == 1 else f"{name}^{count}" for name, count in Counter(names).items())


def _partial(fields: Sequence[str], derivatives: int, ndim: int) -> Iterator[str]:
    """Yields each partial derivative of each field up to this order, the lowest first."""
    for order in range(1, derivatives + 1):
        for name, axes in itertools.product(fields, itertools.combinations_with_replacement(AXES[:ndim], order)):
            yield f"{name}_{''.join(axes)}"


def _isotropic(fields: Sequence[str], derivatives: int) -> Iterator[str]:
    """Yields the repeated Laplacians of each field up to this order, and then the dot products of their gradients."""
    for times, name in itertools.product(range(1, derivatives // 2 + 1), fields):
        yield "lap(" * times + name + ")" * times
    if derivatives >= 2:
        for a, b in itertools.combinations_with_replacement(fields, 2):
            yield f"grad({a})^2" if a == b else f"dot(grad({a}), grad({b}))"
