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
    """A field, an input or a constant, by name."""

    name: str


@dataclass(frozen=True)
class Coordinate:
    """One of x, y, z and t."""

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
    """A partial derivative in space, with its order along x, y and z."""

    of: Expr
    orders: Orders


@dataclass(frozen=True)
class Laplacian:
    """lap(of)."""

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
# The canonical order of the parts of a sum and the factors of a product.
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
    """The pairs in canonical order, with the numbers of equal expressions added up, and without those that cancel."""
    total: dict[Expr, float] = {}
    for expr, number in pairs:
        total[expr] = total.get(expr, 0.0) + number
    kept = [(expr, number) for expr, number in total.items() if number]
    return tuple(sorted(kept, key=lambda pair: (_RANK.index(type(pair[0])), repr(pair[0]))))


def parts_of(expr: Expr) -> tuple[tuple[Expr, float], ...]:
    """The parts of a sum with their coefficients. Any other expression is its own single part."""
    return expr.parts if isinstance(expr, Sum) else ((expr, 1.0),)


def factors_of(expr: Expr) -> tuple[tuple[Expr, float], ...]:
    """The factors of a product with their exponents. Any other expression is its own single factor."""
    return expr.factors if isinstance(expr, Product) else ((expr, 1.0),)


def add(pairs: Iterable[tuple[Expr, float]]) -> Expr:
    """Σ coefficient × expression."""
    parts = _collect((part, outer * inner) for expr, outer in pairs for part, inner in parts_of(expr))
    match parts:
        case [(only, 1)]:
            return only
    return Sum(parts)


def number(value: float) -> Expr:
    """A number, as that multiple of `ONE`."""
    return add([(ONE, value)])


def as_number(expr: Expr) -> float | None:
    """The value of an expression that is a plain number, or None for any other."""
    parts = parts_of(expr)
    return sum(c for _, c in parts) if all(part == ONE for part, _ in parts) else None


def multiply(pairs: Iterable[tuple[Expr, float]]) -> Expr:
    """Π expression ^ exponent, with the numbers moved to the front."""
    scale = 1.0
    flat = []
    for expr, exponent in pairs:
        # (u^2)^0.5 is |u| and not u, so a fractional power is not distributed over its base.
        if not float(exponent).is_integer() and as_number(expr) is None:
            flat.append((expr, exponent))
            continue
        if isinstance(expr, Sum) and len(expr.parts) <= 1:  # a multiple of one part, or zero
            expr, coefficient = expr.parts[0] if expr.parts else (ONE, 0.0)
            scale *= coefficient**exponent
        flat += [(factor, power * exponent) for factor, power in factors_of(expr)]
    factors = _collect(flat)
    match factors:
        case [(only, 1)]:
            return add([(only, float(scale))])
    return add([(Product(factors), float(scale))])


def power(base: Expr, exponent: Expr) -> Expr:
    """base ^ exponent, for an exponent that is no number: exp(exponent × log(base))."""
    logarithm = Call(OPERATORS["log"], (base,))
    return Call(OPERATORS["exp"], (multiply([(exponent, 1), (logarithm, 1)]),))


def as_power(call: Call) -> tuple[Expr, Expr] | None:
    """The base and the exponent of a call that `power` could have made, or None for any other."""
    if call.operator != OPERATORS["exp"] or call.along:
        return None
    parts = parts_of(call.arguments[0])
    if len(parts) != 1:
        return None
    ((product, scale),) = parts
    for factor, times in factors_of(product):
        if isinstance(factor, Call) and factor.operator == OPERATORS["log"] and times == 1 and not factor.along:
            other_factors = multiply([(product, 1), (factor, -1)])
            return factor.arguments[0], add([(other_factors, scale)])
    return None


def add_orders(first: Orders, second: Orders) -> Orders:
    """The orders of one derivative taken after another."""
    return first[0] + second[0], first[1] + second[1], first[2] + second[2]


def differentiate(expr: Expr, orders: Orders) -> Expr:
    """The derivative with these orders, distributed over a sum. Nested derivatives merge into one."""

    def of_part(part: Expr) -> Expr:
        if isinstance(part, Derivative):
            return Derivative(part.of, add_orders(part.orders, orders))
        return Derivative(part, orders)

    return add((of_part(part), c) for part, c in parts_of(expr) if part != ONE)


def laplacian(expr: Expr) -> Expr:
    """lap(expr), distributed over a sum."""
    return add((Laplacian(part), c) for part, c in parts_of(expr) if part != ONE)


def flux(mobility: Expr, of: Expr) -> Expr:
    """div(mobility * grad(of)), distributed over the sums in both. A constant mobility gives a Laplacian."""
    return add(
        (Laplacian(part) if weight == ONE else Flux(weight, part), a * b)
        for weight, a in parts_of(mobility)
        for part, b in parts_of(of)
        if part != ONE
    )


def dot(left: Expr, right: Expr) -> Expr:
    """dot(grad(left), grad(right)), with the two in canonical order."""
    return Dot(*sorted((left, right), key=repr))
