"""A named term, and the questions that the solver and the estimator ask about it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from . import expression as ex
from .operators import FRAME_MEAN, Operator
from .parser import parse
from .printing import to_latex, to_text
from .supplied import Past, pasts_in, supplied_names

_SECOND_DERIVATIVES: tuple[ex.Orders, ...] = ((2, 0, 0), (0, 2, 0), (0, 0, 2))


@dataclass(frozen=True)
class Term:
    """One term, named as it was typed. Terms are equal when they mean the same."""

    name: str = field(compare=False)
    expr: ex.Expr = field(repr=False)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.expr)

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, object]:
        """The state to pickle. It leaves out what is cached, since a hash holds in one process alone."""
        return {"name": self.name, "expr": self.expr}

    @property
    def latex(self) -> str:
        """The term as typeset maths."""
        return to_latex(self.expr)

    @functools.cached_property
    def fields(self) -> frozenset[str]:
        """The fields and constants that it names."""
        return frozenset(node.name for node in ex.walk(self.expr) if isinstance(node, ex.Field))

    @functools.cached_property
    def coordinates(self) -> frozenset[str]:
        """Those of x, y, z and t that it names."""
        return frozenset(node.name for node in ex.walk(self.expr) if isinstance(node, ex.Coordinate))

    @functools.cached_property
    def supplied(self) -> frozenset[str]:
        """The names of the pasts and the frame means that must come with the fields, for it to be evaluated."""
        return supplied_names(self.expr)

    @functools.cached_property
    def _operators(self) -> tuple[Operator, ...]:
        return tuple(dict.fromkeys(node.operator for node in ex.walk(self.expr) if isinstance(node, ex.Call)))

    @property
    def functions(self) -> tuple[Operator, ...]:
        """The user's functions that it calls."""
        return tuple(operator for operator in self._operators if not operator.is_builtin)

    @property
    def local(self) -> bool:
        """Whether its value at a node follows from the nodes nearby, so that frames may be cut into tiles."""
        return all(operator.pointwise or operator.supplied for operator in self._operators)

    @functools.cached_property
    def pointwise(self) -> bool:
        """Whether its value at a node follows from that node alone."""
        derivatives = ex.Derivative | ex.Laplacian | ex.Flux | ex.Dot
        has_derivative = any(isinstance(node, derivatives) for node in ex.walk(self.expr))
        return all(operator.pointwise for operator in self._operators) and not has_derivative

    def factorize(self, first: Callable[["Term"], bool] = lambda factor: factor.pointwise) -> tuple["Term", "Term"]:
        """The term as (the factors that come `first`) × (the rest). By default u^2*u_x gives u^2 and u_x."""
        factors = ex.factors_of(self.expr)
        leading = [(factor, power) for factor, power in factors if first(term_of(factor))]
        rest = [pair for pair in factors if pair not in leading]
        return term_of(ex.multiply(leading)), term_of(ex.multiply(rest))


def term_of(expr: ex.Expr) -> Term:
    """The tree as a term, named by its canonical text."""
    return Term(to_text(expr), expr)


def pasts_of(terms: Iterable[Term]) -> tuple[Past, ...]:
    """The distinct pasts that these terms read."""
    return tuple(dict.fromkeys(past for term in terms if term.supplied for past in pasts_in(term.expr)))


def frame_mean(field: str) -> Term:
    """The term mean(field), in the form whose values are supplied."""
    return term_of(ex.Call(FRAME_MEAN, (ex.Field(field),)))


def with_operators(term: Term, operators: Iterable[Operator]) -> Term:
    """The term with these operators in place of those of the same names."""
    by_name = {operator.name: operator for operator in operators}
    if not by_name or by_name.keys().isdisjoint(operator.name for operator in term._operators):
        return term

    def bound(expr: ex.Expr) -> ex.Expr:
        if isinstance(expr, ex.Call):
            expr = dataclasses.replace(expr, operator=by_name.get(expr.operator.name, expr.operator))
        return ex.with_children(expr, bound)

    return Term(term.name, bound(term.expr))


def parse_term(text: str, functions: Iterable[Operator] = ()) -> Term:
    """One term, whole: `u*(1 - u)` stays a single column of a library. It may call these `functions` of the user's."""
    # `parse` refuses what is not text. The cache would fail on a list first, with a message about hashing.
    expr = _cached_parse(text) if isinstance(text, str) else parse(text)
    return with_operators(Term(text.strip(), expr), functions)


_cached_parse = functools.lru_cache(maxsize=4096)(parse)


def parse_sum(text: str) -> list[tuple[float, Term]]:
    """A right-hand side as coefficients and terms. Numbers and derivatives are distributed over sums."""
    return [(coefficient, term_of(part)) for part, coefficient in ex.parts_of(parse(text))]


def _derivative_weights(expr: ex.Expr, ndim: int) -> dict[ex.Orders, float]:
    """The weight of each derivative in a sum of derivatives of fields. Raises LookupError for anything else."""
    # Each summand is what is differentiated, the orders of that derivative, and its coefficient.
    match expr:
        case ex.Field():
            return {(0, 0, 0): 1.0}
        case ex.Derivative(of, orders):
            summands = [(of, orders, 1.0)]
        case ex.Laplacian(of):
            summands = [(of, orders, 1.0) for orders in _SECOND_DERIVATIVES[:ndim]]
        case ex.Sum(parts):
            summands = [(part, (0, 0, 0), c) for part, c in parts]
        case _:
            raise LookupError
    inner = {of: _derivative_weights(of, ndim) for of in {of for of, _, _ in summands}}
    total: dict[ex.Orders, float] = {}
    for of, outer_orders, coefficient in summands:
        for inner_orders, weight in inner[of].items():
            orders = ex.add_orders(outer_orders, inner_orders)
            total[orders] = total.get(orders, 0.0) + coefficient * weight
    return total


@functools.lru_cache(4096)
def linear_part(term: Term, ndim: int) -> tuple[str, dict[ex.Orders, float]] | None:
    """If the term is a constant-coefficient operator on one field: that field, and the weight of each derivative.

    In 2D, `lap(u)` gives ("u", {(2, 0, 0): 1, (0, 2, 0): 1}), `u` gives ("u", {(0, 0, 0): 1}), and `lap(u^3)` None.
    """
    if len(term.fields) != 1:
        return None
    (name,) = term.fields
    try:
        return name, _derivative_weights(term.expr, ndim)
    except LookupError:
        return None


def as_factor(term: Term, latex: bool = False) -> str:
    """The term's name or its LaTeX, in brackets if a coefficient in front of it would need them."""
    text = term.latex if latex else term.name
    return f"({text})" if isinstance(term.expr, ex.Sum) else text
