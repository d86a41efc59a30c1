"""The values of walls that are given as text in t and the coordinates."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..space import AXES, Boundary, Dirichlet, Formula, Grid, Neumann, Robin
from . import expression as ex
from .calls import at_nodes
from .term import Term, parse_term

_VALUE = {Dirichlet: "value", Neumann: "gradient", Robin: "value"}


def wall_term(text: str) -> Term:
    """Refuses text that is more than a function of time and place."""
    term = parse_term(str(text))
    if term.fields or not term.pointwise:
        cause = f"names {min(term.fields)!r}" if term.fields else "holds a derivative"
        raise ValueError(
            f"The wall value {term.name!r} {cause}. Write it in t, x, y and z alone, as in 'sin(t)'. "
            "For a flux that follows the field, use Robin(a, b, value)."
        )
    for call in (node for node in ex.walk(term.expr) if isinstance(node, ex.Call)):
        if call.operator.arguments != len(call.arguments):
            raise ValueError(
                f"The wall value {term.name!r} calls an unknown function: {call.operator.name} of "
                f"{len(call.arguments)} arguments. Use the built-in ones, such as sin(t) and max(t, 1)."
            )
    return term


Formula.read = staticmethod(wall_term)


def wall_terms(grid: Grid) -> list[Term]:
    """The values of all walls that are given as text."""
    nodes = jax.tree.leaves(grid.boundary, is_leaf=lambda node: isinstance(node, Formula))
    return [wall_term(node) for node in nodes if isinstance(node, Formula)]


def _value(expr: ex.Expr, at: dict[str, Any]) -> Any:
    match expr:
        case ex.Coordinate(name):
            return at[name]
        case ex.Call(_, arguments):
            return at_nodes(expr, [_value(argument, at) for argument in arguments])
        case ex.Sum(parts):
            return sum((c * _value(part, at) for part, c in parts), jnp.zeros_like(at["t"]))
    product = jnp.ones_like(at["t"])
    for factor, power in ex.factors_of(expr):
        product = product * _value(factor, at) ** (int(power) if power.is_integer() else power)
    return product


def walls_at(grid: Grid, field: str, t: ArrayLike, dtype: Any, halo: Sequence[int] = (0, 0, 0)) -> Grid:
    """The grid with this field's own walls, and with numbers in place of text.

    The walls of the rate u_t are those of u, differentiated in time. The values along a wall reach over the `halo` of
    each earlier axis, since `pad` takes the axes in turn.
    """
    is_rate, grid = field.endswith(ex.RATE), grid._of(field.removesuffix(ex.RATE))
    if all(grid.periodic) or not (is_rate or wall_terms(grid)):
        return grid

    def evaluated(wall: Boundary, axis: int, node: int) -> Boundary:
        if (name := _VALUE.get(type(wall))) is None:
            return wall
        if not isinstance(text := getattr(wall, name), Formula):
            return dataclasses.replace(wall, **{name: 0.0}) if is_rate else wall
        margins = [halo[a] * (a < axis) for a in range(grid.ndim)]
        spans = [(node, node + 1) if a == axis else (-m, grid.shape[a] + m) for a, m in enumerate(margins)]
        place = {AXES[a]: jnp.asarray(grid._positions(a, *span), dtype) for a, span in enumerate(spans)}

        def value(t: Any) -> Any:
            return _value(wall_term(text).expr, place | {"t": t})

        now = jnp.asarray(t, dtype)
        return dataclasses.replace(
            wall, **{name: jax.jvp(value, [now], [jnp.ones_like(now)])[1] if is_rate else value(now)}
        )

    ends = enumerate(zip(grid.boundary, grid.shape, strict=True))
    return grid._with(tuple((evaluated(low, a, 0), evaluated(high, a, n - 1)) for a, ((low, high), n) in ends))
