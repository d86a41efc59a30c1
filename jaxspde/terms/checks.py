"""Refusals of terms that do not suit the fields, the grid or the data."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from ..space import AXES, Grid
from . import expression as ex
from .evaluation import evaluate
from .operators import DELAY, OPERATORS
from .printing import to_text
from .term import Term, term_of


def _calls(term: Term) -> Iterator[ex.Call]:
    return (node for node in ex.walk(term.expr) if isinstance(node, ex.Call))


def _check_delay(term: Term, call: ex.Call) -> None:
    """Refuses a delay that is negative, or that is more than arithmetic on numbers and constants."""
    time = call.arguments[1]
    if call.along or not all(isinstance(node, ex.Field | ex.Sum | ex.Product) for node in ex.walk(time)):
        raise ValueError(f"In the term {term.name!r}, write the delay as a number or a constant, as in delay(u, T).")
    number = ex.as_number(time)
    if number is not None and number < 0:
        raise ValueError(
            f"In the term {term.name!r}, the delay is negative, and would read the future. Make it positive."
        )


def check_calls(terms: Iterable[Term], constants: Collection[str] = ()) -> None:
    """Refuses a function that is not defined, or that gets arguments which it does not take."""
    for term in terms:
        for call in _calls(term):
            operator = call.operator
            name = operator.name
            if operator.rule is None and not operator.supplied:
                raise ValueError(
                    f"The term {term.name!r} calls the unknown function {name!r}. Pass it in functions=, write '*' "
                    f"for a product, or use one of {', '.join(OPERATORS)}, lap, div, grad, dot and curl."
                )
            if operator.arguments not in (None, len(call.arguments)):
                raise ValueError(
                    f"In the term {term.name!r}, {name} gets {len(call.arguments)} of the {operator.arguments} "
                    "arguments that it takes. Separate that many by commas."
                )
            if operator.pointwise:
                continue
            if 0 in call.along:
                raise ValueError(f"In the term {term.name!r}, {name} is linear and has no derivative. Remove the '.")
            if operator == DELAY:
                _check_delay(term, call)
            for argument in map(term_of, call.arguments[1:]):
                if argument.coordinates or not argument.fields <= set(constants):
                    raise ValueError(
                        f"In the term {term.name!r}, {argument.name} must be one number for the whole field. Write a "
                        "number, or a constant that is named in parameters=."
                    )


def check_terms(terms: Iterable[Term], fields: Collection[str], ndim: int, constants: Collection[str] = ()) -> None:
    """Refuses a term that names a field, an axis or a function that does not exist."""
    for term in terms:
        check_calls([term], constants)
        unknown = sorted(term.fields - {*fields, *constants})
        rates = [name for name in unknown if name.endswith(ex.RATE) and name.removesuffix(ex.RATE) in fields]
        if rates:
            raise ValueError(
                f"The term {term.name!r} holds {rates[0]}, which only a field with an equation of second order in time "
                "has. Pass time_order=2, or remove the term."
            )
        if unknown:
            raise ValueError(
                f"The term {term.name!r} names an unknown field {unknown[0]!r}. The fields are {', '.join(fields)}; "
                "write derivatives as u_xx and products as u*v."
            )
        derivatives = [node.orders for node in ex.walk(term.expr) if isinstance(node, ex.Derivative)]
        for axis in range(ndim, len(AXES)):
            if AXES[axis] in term.coordinates or any(orders[axis] for orders in derivatives):
                raise ValueError(
                    f"The term {term.name!r} needs a {AXES[axis]} axis, but the grid is {ndim}D. Remove the term, "
                    "or check the shape of the field."
                )


def check_edges(terms: Iterable[Term], grid: Grid) -> None:
    """Refuses an operator that would read what lies beyond the edges of the grid."""
    if all(grid.periodic):
        return
    for term in terms:
        if names := [call.operator.name for call in _calls(term) if call.operator.periodic]:
            raise ValueError(
                f"In the term {term.name!r}, {names[0]} needs the field beyond the edge of the "
                f"{AXES[grid.periodic.index(False)]} axis. Give boundary='periodic' if the domain wraps round. "
                "Otherwise compute the term yourself, and pass it as an input."
            )


def check_functions(
    terms: Iterable[Term], fields: Mapping[str, Any], grid: Grid, t: ArrayLike = 0.0
) -> Bool[Array, ""] | bool:
    """Refuses a user's function that is not finite where its arguments are, on these values of the fields.

    Traced values cannot be refused, so it also returns whether all is well. A call that needs a field or a constant
    which is not given is passed over.
    """
    is_well: Any = True
    calls = [call for term in terms for call in _calls(term) if not call.operator.is_builtin]
    for call in dict.fromkeys(reversed(calls)):  # the innermost first
        term = term_of(call)
        arguments = [term_of(argument) for argument in call.arguments]
        needed = term.fields | term.supplied
        if not needed <= set(fields):
            continue
        value, *given = map(jax.lax.stop_gradient, evaluate([term, *arguments], fields, grid, t))
        is_known = jnp.isfinite(sum(given))
        if not call.operator.pointwise:
            is_known = is_known.all(range(-grid.ndim, 0), keepdims=True)
        fails = is_known & ~jnp.isfinite(value)
        if not isinstance(fails, jax.core.Tracer) and fails.any():
            raise ValueError(_not_finite(call, [float(argument[fails][0]) for argument in given]))
        is_well &= ~fails.any()
    return is_well


def _not_finite(call: ex.Call, at: list[float]) -> str:
    """The message for a user's function that is not finite `at` these values of its arguments."""
    name = call.operator.name
    if not call.operator.pointwise:
        return f"The symbol of {name!r} is NaN or infinite at some wavenumber. Give it a value at k = 0 with jnp.where."
    return (
        f"The function {name!r} returns NaN or infinity at ({', '.join(f'{value:.4g}' for value in at)}), which "
        f"{to_text(call)} reaches. Define it there too, as by clipping its argument."
    )
