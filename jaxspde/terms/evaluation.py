"""The values of terms on a grid.

Each field is padded once with ghost nodes. Every operator then asks for its argument with a wider margin than it
must return, so nested derivatives need no boundary rule of their own.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..space import AXES, Grid, difference, pad, reach, spectral_symbol
from . import calls
from . import expression as ex
from .supplied import source_of, written_out
from .term import Term
from .walls import walls_at

Halo: TypeAlias = tuple[int, ...]


def halo_of(terms: Iterable[Term], ndim: int) -> Halo:
    """How many ghost nodes the terms need along each axis."""

    def depth(expr: ex.Expr, axis: int) -> int:
        inner = max((depth(child, axis) for child in ex.children(expr)), default=0)
        if isinstance(expr, ex.Derivative):
            return inner + reach(expr.orders[axis])
        if isinstance(expr, ex.Laplacian | ex.Flux | ex.Dot):
            return inner + 1
        return inner

    exprs = [term.expr for term in terms]
    return tuple(max((depth(expr, axis) for expr in exprs), default=0) for axis in range(ndim))


def padded_coordinates(grid: Grid, axis: int, start: int, stop: int) -> Float[np.ndarray, "*space"]:
    """Positions of nodes start..stop−1 along an axis, ghosts included, shaped to broadcast over a field."""
    return grid._positions(axis, start, stop)


class Stencils:
    """Evaluates trees by central differences on padded arrays, sharing repeated subtrees.

    `values` holds the fields and coordinates, with `halo` ghost nodes at each end of each axis. The `margin` that a
    method takes is how many of those ghost nodes its result must still have.

    A value has length 1 along the axes that it does not depend on, so cos(x) is computed once for each x.
    """

    def __init__(self, values: Mapping[str, Any], dx: Sequence[float], halo: Halo, dtype: Any) -> None:
        self.values = values
        self.dx = dx
        self.halo = halo
        self.dtype = dtype
        self.shape = jnp.broadcast_shapes(*map(jnp.shape, values.values()))
        self.axes = range(len(dx))
        self.value = functools.cache(self._value)

    def crop(self, a: Array, widths: Iterable[int]) -> Array:
        """The array less `widths` nodes at both ends of each axis. An axis of length 1 is left to broadcast."""
        a = jnp.expand_dims(a, range(len(self.shape) - jnp.ndim(a)))
        sizes = a.shape[-len(self.dx) :]
        inside = [slice(w, n - w) if n > 1 else slice(None) for w, n in zip(widths, sizes, strict=True)]
        return a[..., *inside]

    def whole(self, expr: ex.Expr, margin: Halo) -> Array:
        """The value, broadcast to every node."""
        ndim = len(self.dx)
        batch, padded = self.shape[:-ndim], self.shape[-ndim:]
        space = [n - 2 * (h - m) for n, h, m in zip(padded, self.halo, margin, strict=True)]
        return jnp.broadcast_to(self.value(expr, margin), (*batch, *space))

    def _value(self, expr: ex.Expr, margin: Halo) -> Array:
        """The value of a tree, from those of its children. Call it as `value`, which caches it."""
        match expr:
            case ex.Field(name) | ex.Coordinate(name):
                return self.crop(self.values[name], (h - m for h, m in zip(self.halo, margin, strict=True)))
            case ex.Product(factors):
                powers = [self.value(f, margin) ** (int(p) if p.is_integer() else p) for f, p in factors]
                return functools.reduce(jnp.multiply, powers) if powers else jnp.ones((), self.dtype)
            case ex.Sum(parts):
                return sum((c * self.value(part, margin) for part, c in parts), jnp.zeros((), self.dtype))
            case ex.Call(operator) if operator.supplied:
                return self.value(written_out(expr), margin)
            case ex.Call() if base_and_exponent := ex.as_power(expr):
                return calls.power(*(self.value(part, margin) for part in base_and_exponent))
            case ex.Call(operator, arguments) if operator.pointwise:
                return calls.at_nodes(expr, [self.value(argument, margin) for argument in arguments])
            case ex.Call():
                return self.nonlocal_value(expr, margin)
            case ex.Derivative(of, orders):
                return self.derivative(of, orders[: len(self.dx)], margin)
            case ex.Laplacian(of):
                return self.over_axes(lambda axis: self.derivative(of, self.along(axis, 2), margin))
            case ex.Dot(left, right):
                return self.over_axes(lambda axis: self.slope(left, axis, margin) * self.slope(right, axis, margin))
            case ex.Flux(mobility, of):
                return self.over_axes(lambda axis: self.flux(mobility, of, axis, margin))

    def frames(self, expr: ex.Expr) -> Array:
        """What a nonlocal operator acts on: the value on every node, without ghosts."""
        return self.whole(expr, (0,) * len(self.dx))

    def nonlocal_value(self, call: ex.Call, margin: Halo) -> Array:
        """The value of a linear operator. The arrays must hold whole frames, and its ghost nodes wrap round."""
        of, *constants = call.arguments
        numbers = [self.value(constant, (0,) * len(self.dx)) for constant in constants]
        value = calls.on_frames(call, self.frames(of), numbers, self.dx)
        batch = [(0, 0)] * (value.ndim - len(margin))
        return jnp.pad(value, batch + [(m, m) for m in margin], mode="wrap")

    def along(self, axis: int, order: int) -> Halo:
        """The orders of a derivative along this axis alone."""
        return tuple(order if a == axis else 0 for a in self.axes)

    def over_axes(self, part: Callable[[int], Array]) -> Array:
        """Σ part(axis), over the axes of space."""
        return functools.reduce(jnp.add, map(part, self.axes))

    def slope(self, of: ex.Expr, axis: int, margin: Halo) -> Array:
        """The first derivative along one axis."""
        return self.derivative(of, self.along(axis, 1), margin)

    def derivative(self, of: ex.Expr, orders: Sequence[int], margin: Halo) -> Array:
        """The derivative with these orders along the axes, by central differences."""
        a = self.whole(of, tuple(m + reach(order) for m, order in zip(margin, orders, strict=True)))
        for axis, order in enumerate(orders):
            if order:
                a = difference(a, order, axis - len(self.dx), self.dx[axis])
        return a

    def flux(self, mobility: ex.Expr, of: ex.Expr, axis: int, margin: Halo) -> Array:
        """∂(mobility ∂ of) along one axis, as differences of the fluxes through cell faces.

        In this form the term conserves mass, and div(grad(u)) is lap(u).
        """
        wider = tuple(m + 1 if a == axis else m for a, m in enumerate(margin))
        at_nodes = self.whole(mobility, wider)
        potential = self.whole(of, wider)
        at = axis - len(self.dx)
        later_axes = (slice(None),) * (len(self.dx) - 1 - axis)
        at_faces = (at_nodes[..., 1:, *later_axes] + at_nodes[..., :-1, *later_axes]) / 2
        fluxes = at_faces * jnp.diff(potential, axis=at)
        return jnp.diff(fluxes, axis=at) / self.dx[axis] ** 2


class _Spectral(Stencils):
    """The same trees with derivatives that are exact on every Fourier mode."""

    def transform(self, a: Array, orders: Sequence[int]) -> Array:
        """The derivative of an array with these orders, by the Fourier transform."""
        axes = range(-len(self.dx), 0)
        shape = a.shape[-len(self.dx) :]
        modes = jnp.fft.rfftn(a, axes=axes)
        symbol = jnp.asarray(spectral_symbol(orders, shape, self.dx), modes.dtype)
        return jnp.fft.irfftn(modes * symbol, shape, axes)

    def derivative(self, of: ex.Expr, orders: Sequence[int], margin: Halo) -> Array:
        return self.transform(self.whole(of, margin), orders)

    def flux(self, mobility: ex.Expr, of: ex.Expr, axis: int, margin: Halo) -> Array:
        once = self.along(axis, 1)
        return self.transform(self.value(mobility, margin) * self.derivative(of, once, margin), once)


def evaluate_padded(
    terms: Sequence[Term],
    values: Mapping[str, Any],
    dx: Sequence[float],
    halo: Halo,
    spectral: bool = False,
    thin: bool = False,
) -> list[Float[Array, "*batch_and_space"]]:
    """Each term inside the halo. `values` holds the padded fields and coordinates, which broadcast together.

    If `thin`, a term is not broadcast along the axes that it does not depend on.
    """
    dtype = jnp.result_type(*values.values())
    kind = _Spectral if spectral else Stencils
    evaluator = kind(values, dx, halo, dtype)
    value_of = evaluator.value if thin else evaluator.whole
    no_margin = (0,) * len(dx)
    return [value_of(term.expr, no_margin) for term in terms]


def padded_values(
    terms: Sequence[Term], fields: Mapping[str, Float[Array, "*batch_and_space"]], grid: Grid, t: ArrayLike, halo: Halo
) -> dict[str, Array]:
    """The fields with the ghost nodes of their walls, and the coordinates that the terms name."""
    arrays = {name: jnp.asarray(u) for name, u in fields.items()}
    dtype = jnp.result_type(*arrays.values())
    values = {name: pad(u, walls_at(grid, source_of(name), t, dtype, halo), halo) for name, u in arrays.items()}
    for name in sorted({name for term in terms for name in term.coordinates}):
        position = t
        if name != "t":
            axis = AXES.index(name)
            position = padded_coordinates(grid, axis, -halo[axis], grid.shape[axis] + halo[axis])
        values[name] = jnp.asarray(position, dtype)
    return values


def evaluate(
    terms: Sequence[Term],
    fields: Mapping[str, Float[Array, "*batch_and_space"]],
    grid: Grid,
    t: ArrayLike = 0.0,
    spectral: bool = False,
) -> list[Float[Array, "*batch_and_space"]]:
    """Each term on the whole grid, in the fields' dtype. It is NaN where a stencil leaves an open domain."""
    if spectral and not all(grid.periodic):
        raise ValueError("Spectral derivatives need a periodic boundary on every axis. Use spectral=False.")
    halo = (0,) * grid.ndim if spectral else halo_of(terms, grid.ndim)
    return evaluate_padded(terms, padded_values(terms, fields, grid, t, halo), grid.dx, halo, spectral)
