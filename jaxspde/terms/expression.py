"""The tree behind a term. The builders put it in one canonical form, so `u*u` equals `u^2`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from .operators import OPERATORS, Operator

Orders: TypeAlias = tuple[int, int, int]

RATE = "_t"  # the rate of change of the field u is one more field, named u_t


@dataclass(frozen=True)
class Field:
    name: str


@dataclass(frozen=True)
class Coordinate:
    name: str


@dataclass(frozen=True)
class Product:
    """Factors with their exponents. The empty product is 1."""

    factors: tuple[tuple[Expr, float], ...]


@dataclass(frozen=True)
class Sum:
    """Parts with their coefficients."""

    parts: tuple[tuple[Expr, float], ...]


@dataclass(frozen=True)
class Call:
    """A named operator on its arguments, or its partial derivative by those at the places `along`."""

    operator: Operator
    arguments: tuple[Expr, ...]
    along: tuple[int, ...] = ()


@dataclass(frozen=True)
class Derivative:
    of: Expr
    orders: Orders


@dataclass(frozen=True)
class Laplacian:
    of: Expr


@dataclass(frozen=True)
class Flux:
    """div(mobility * grad(of))."""

    mobility: Expr
    of: Expr


@dataclass(frozen=True)
class Dot:
    """dot(grad(left), grad(right))."""

    left: Expr
    right: Expr


Expr: TypeAlias = Field | Coordinate | Product | Sum | Call | Derivative | Laplacian | Flux | Dot

ONE = Product(())
_RANK = (Coordinate, Field, Call, Sum, Product, Derivative, Laplacian, Dot, Flux)


def children(expr: Expr) -> tuple[Expr, ...]:
    """The expressions directly inside this one."""
    match expr:
        case Product(pairs) | Sum(pairs):
            return tuple(child for child, _ in pairs)
        case Call(_, arguments):
            return arguments
        case Derivative(of, _) | Laplacian(of):
            return (of,)
        case Flux(first, second) | Dot(first, second):
            return first, second
    return ()


def with_children(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """The same node with each child changed, and not brought to canonical form."""
    match expr:
        case Product(pairs) | Sum(pairs):
            return type(expr)(tuple((change(child), number) for child, number in pairs))
        case Call(_, arguments):
            return dataclasses.replace(expr, arguments=tuple(map(change, arguments)))
    parts: dict[str, Any] = {key: change(part) for key, part in vars(expr).items() if isinstance(part, Expr)}
    return dataclasses.replace(expr, **parts)


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node of the tree, each before those inside it."""
    yield expr
    for child in children(expr):
        yield from walk(child)


def _collect(pairs: Iterable[tuple[Expr, float]]) -> tuple[tuple[Expr, float], ...]:
    total: dict[Expr, float] = {}
    for expr, number in pairs:
        total[expr] = total.get(expr, 0.0) + number
    kept = [(expr, number) for expr, number in total.items() if number]
    return tuple(sorted(kept, key=lambda pair: (_RANK.index(type(pair[0])), repr(pair[0]))))


def parts_of(expr: Expr) -> tuple[tuple[Expr, float], ...]:
    return expr.parts if isinstance(expr, Sum) else ((expr, 1.0),)


def factors_of(expr: Expr) -> tuple[tuple[Expr, float], ...]:
    return expr.factors if isinstance(expr, Product) else ((expr, 1.0),)


def add(pairs: Iterable[tuple[Expr, float]]) -> Expr:
    """Σ coefficient × expression."""
    parts = _collect((part, outer * inner) for expr, outer in pairs for part, inner in parts_of(expr))
    return parts[0][0] if len(parts) == 1 and parts[0][1] == 1 else Sum(parts)


def number(value: float) -> Expr:
    return add([(ONE, value)])


def as_number(expr: Expr) -> float | None:
    parts = parts_of(expr)
    return sum(c for _, c in parts) if all(part == ONE for part, _ in parts) else None


def multiply(pairs: Iterable[tuple[Expr, float]]) -> Expr:
    """Π expression ^ exponent, with the numbers moved to the front."""
    scale, flat = 1.0, []
    for expr, exponent in pairs:
        # (u^2)^0.5 is |u| and not u, so a fractional power leaves its base closed.
        if not float(exponent).is_integer() and as_number(expr) is None:
            flat.append((expr, exponent))
            continue
        if isinstance(expr, Sum) and len(expr.parts) <= 1:
            expr, coefficient = expr.parts[0] if expr.parts else (ONE, 0.0)
            scale *= coefficient**exponent
        flat += [(factor, power * exponent) for factor, power in factors_of(expr)]
    factors = _collect(flat)
    product = factors[0][0] if len(factors) == 1 and factors[0][1] == 1 else Product(factors)
    return add([(product, float(scale))])


def power(base: Expr, exponent: Expr) -> Expr:
    """base ^ exponent, for an exponent that is no number: exp(exponent × log(base))."""
    return Call(OPERATORS["exp"], (multiply([(exponent, 1), (Call(OPERATORS["log"], (base,)), 1)]),))


def as_power(call: Call) -> tuple[Expr, Expr] | None:
    """The base and the exponent of a call that `power` could have made, or None for any other."""
    if call.operator != OPERATORS["exp"] or call.along or len(parts := parts_of(call.arguments[0])) != 1:
        return None
    ((product, scale),) = parts
    for factor, times in factors_of(product):
        if isinstance(factor, Call) and factor.operator == OPERATORS["log"] and times == 1 and not factor.along:
            return factor.arguments[0], add([(multiply([(product, 1), (factor, -1)]), scale)])
    return None


def differentiate(expr: Expr, orders: Orders) -> Expr:
    def one(part: Expr) -> Expr:
        if isinstance(part, Derivative):
            return Derivative(part.of, tuple(a + b for a, b in zip(part.orders, orders, strict=True)))  # type: ignore[arg-type]
        return Derivative(part, orders)

    return add((one(part), c) for part, c in parts_of(expr) if part != ONE)


def laplacian(expr: Expr) -> Expr:
    return add((Laplacian(part), c) for part, c in parts_of(expr) if part != ONE)


def flux(mobility: Expr, of: Expr) -> Expr:
    return add(
        (Laplacian(part) if weight == ONE else Flux(weight, part), a * b)
        for weight, a in parts_of(mobility)
        for part, b in parts_of(of)
        if part != ONE
    )


def dot(left: Expr, right: Expr) -> Expr:
    return Dot(*sorted((left, right), key=repr))
