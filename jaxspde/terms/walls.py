"""The values of walls that are given as text in t and the coordinates."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..space import AXES, Boundary, Dirichlet, Formula, Grid, Neumann, Robin
from . import expression as ex
from .calls import at_nodes
from .term import Term, parse_term

# The attribute in which each kind of wall holds its prescribed value.
_VALUE = {Dirichlet: "value", Neumann: "gradient", Robin: "value"}


def wall_term(text: str) -> Term:
    """The value of a wall as a term. It refuses text that is more than a function of time and place."""
    term = parse_term(str(text))
    if term.fields or not term.pointwise:
        cause = f"names {min(term.fields)!r}" if term.fields else "holds a derivative or a nonlocal operator"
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


# `space` cannot import the parser, so it is handed this function.
Formula.read = staticmethod(wall_term)


def wall_terms(grid: Grid) -> list[Term]:
    """The values of all walls that are given as text."""
    nodes = jax.tree.leaves(grid.boundary, is_leaf=lambda node: isinstance(node, Formula))
    return [wall_term(node) for node in nodes if isinstance(node, Formula)]


def _value(expr: ex.Expr, at: dict[str, Any]) -> Any:
    """The value of a wall's expression, `at` these values of t and the coordinates."""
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


def _wall_coordinates(grid: Grid, axis: int, node: int, halo: Sequence[int], dtype: Any) -> dict[str, Array]:
    """The coordinates of the wall at this node of an axis, by name. They reach over the halo of each earlier axis."""
    coordinates = {}
    for other in range(grid.ndim):
        if other == axis:
            start, stop = node, node + 1
        else:
            ghosts = halo[other] if other < axis else 0
            start, stop = -ghosts, grid.shape[other] + ghosts
        coordinates[AXES[other]] = jnp.asarray(grid._positions(other, start, stop), dtype)
    return coordinates


def walls_at(grid: Grid, field: str, t: ArrayLike, dtype: Any, halo: Sequence[int] = (0, 0, 0)) -> Grid:
    """The grid with this field's own walls, and with numbers in place of text.

    The walls of the rate u_t are those of u, differentiated in time. The values along a wall reach over the `halo` of
    each earlier axis, since `pad` takes the axes in turn.
    """
    is_rate = field.endswith(ex.RATE)
    grid = grid._of(field.removesuffix(ex.RATE))
    if all(grid.periodic) or not (is_rate or wall_terms(grid)):
        return grid

    def evaluated(wall: Boundary, axis: int, node: int) -> Boundary:
        attribute = _VALUE.get(type(wall))
        if attribute is None:
            return wall
        given = getattr(wall, attribute)
        if not isinstance(given, Formula):
            return dataclasses.replace(wall, **{attribute: 0.0}) if is_rate else wall
        coordinates = _wall_coordinates(grid, axis, node, halo, dtype)

        def value_at(time: Any) -> Any:
            return _value(wall_term(given).expr, coordinates | {"t": time})

        now = jnp.asarray(t, dtype)
        if is_rate:
            _, value = jax.jvp(value_at, [now], [jnp.ones_like(now)])
        else:
            value = value_at(now)
        return dataclasses.replace(wall, **{attribute: value})

    walls = []
    for axis, (low, high) in enumerate(grid.boundary):
        last = grid.shape[axis] - 1
        walls.append((evaluated(low, axis, 0), evaluated(high, axis, last)))
    return grid._with(tuple(walls))
