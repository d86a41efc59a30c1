"""The values of terms when derivatives are given by their Fourier symbols, so that one program serves any stencil."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..space import reach
from . import expression as ex
from .evaluation import Halo, Stencils
from .term import Term

_Weights: TypeAlias = dict[tuple[int, ...], float]
"""A linear differential operator: the weight of each derivative in it, by its orders along the axes."""


class _Symbols(Stencils):
    """The same trees, with each derivative a multiplication of the modes by a given symbol. Fields may be complex."""

    def __init__(self, values: Mapping[str, Any], symbols: Sequence[Array], dx: Sequence[Any], is_margin: Any) -> None:
        super().__init__(values, dx, (0,) * len(symbols), symbols[0].real.dtype)
        self.symbols = symbols
        self.is_margin = is_margin
        # XLA does not merge equal transforms, so they are cached here.
        self.modes = functools.cache(self._modes)
        self.part = functools.cache(self._part)

    def _value(self, expr: ex.Expr, margin: Halo) -> Array:
        match expr:
            case ex.Derivative() | ex.Laplacian():
                of, operator = _operator(expr, len(self.dx))
                return self.applied(of, operator)
            case ex.Flux(mobility, of):
                return self.divergence(mobility, of, margin)
        return super()._value(expr, margin)

    def divergence(self, a: ex.Expr, b: ex.Expr, margin: Halo) -> Array:
        """div(a grad(b)) = (lap(a b) + a lap(b) − b lap(a)) / 2.

        This identity also holds for the differences of fluxes through cell faces.
        """

        def lap(of: ex.Expr) -> Array:
            return self.value(ex.Laplacian(of), margin)

        product = ex.multiply([(a, 1), (b, 1)])
        return (lap(product) + self.value(a, margin) * lap(b) - self.value(b, margin) * lap(a)) / 2

    def frames(self, expr: ex.Expr) -> Array:
        """What a nonlocal operator acts on: zero on the margin, and rescaled so that its mean is that of the view."""
        values = super().frames(expr)
        if self.is_margin is None:
            return values
        inside = jnp.logical_not(self.is_margin).astype(self.dtype)
        return values * inside / inside.mean()

    def real(self, expr: ex.Expr) -> Array:
        """The real part of the value. For a derivative, only the real part of its argument is transformed back."""
        of, operator = _operator(expr, len(self.dx))
        if of is expr:
            return self.whole(expr, self.halo).real
        return self.part(of, tuple(operator.items()), 0)

    def derivative(self, of: ex.Expr, orders: Sequence[int], margin: Halo) -> Array:
        return self.applied(of, {tuple(orders): 1.0})

    def _modes(self, of: ex.Expr) -> list[Array]:
        """The Fourier modes of the value's real part, and then those of its imaginary part if it has one."""
        a = self.whole(of, self.halo)
        parts = [a.real, a.imag] if jnp.iscomplexobj(a) else [a]
        return [jnp.fft.rfftn(part, axes=range(-len(self.dx), 0)) for part in parts]

    def _part(self, of: ex.Expr, operator: tuple[tuple[tuple[int, ...], float], ...], imaginary: int) -> Array:
        """The operator applied to the real part of `of`, or to its imaginary part if `imaginary` is 1."""

        def symbol_of(orders: tuple[int, ...]) -> Array:
            by_axis = (along[order] for along, order in zip(self.symbols, orders, strict=True))
            return functools.reduce(jnp.multiply, by_axis)

        symbol = sum(weight * symbol_of(orders) for orders, weight in operator)
        shape = self.shape[-len(self.dx) :]
        return jnp.fft.irfftn(self.modes(of)[imaginary] * symbol, shape, range(-len(shape), 0))

    def applied(self, of: ex.Expr, operator: _Weights) -> Array:
        """The operator applied to `of`. The result is complex if `of` is."""
        parts = [self.part(of, tuple(operator.items()), j) for j in range(len(self.modes(of)))]
        return jax.lax.complex(*parts) if len(parts) > 1 else parts[0]


def _operator(expr: ex.Expr, ndim: int) -> tuple[ex.Expr, _Weights]:
    """Nested derivatives as one operator: what it acts on, and the weight of each derivative in it."""
    if not isinstance(expr, ex.Derivative | ex.Laplacian):
        return expr, {(0,) * ndim: 1.0}
    of, inner = _operator(expr.of, ndim)
    steps = [expr.orders[:ndim]] if isinstance(expr, ex.Derivative) else 2 * np.eye(ndim, dtype=int)
    operator: _Weights = {}
    for step, (orders, weight) in itertools.product(steps, inner.items()):
        summed = tuple(np.add(np.asarray(step), orders).tolist())
        operator[summed] = operator.get(summed, 0.0) + weight
    return of, operator


def reach_of(terms: Iterable[Term], ndim: int, widths: Sequence[int]) -> Halo:
    """How far `evaluate_by_symbols` reads along each axis, with stencils at least `widths` nodes to each side."""

    def depth(expr: ex.Expr, axis: int) -> int:
        of, operator = _operator(expr, ndim)
        if of is not expr:
            order = max(orders[axis] for orders in operator)
            own = max(reach(order), widths[axis]) if order else 0
            return depth(of, axis) + own
        inner = max((depth(child, axis) for child in ex.children(expr)), default=0)
        return inner + widths[axis] if isinstance(expr, ex.Flux | ex.Dot) else inner

    exprs = [term.expr for term in terms]
    return tuple(max((depth(expr, axis) for expr in exprs), default=0) for axis in range(ndim))


def evaluate_by_symbols(
    terms: Sequence[Term],
    values: Mapping[str, Any],
    symbols: Sequence[Complex[Array, "orders *modes"]],
    dx: Sequence[Any],
    margin: Bool[Array, "*space"] | None = None,
) -> list[Float[Array, "*batch_and_space"]]:
    """The real part of each term, as if every axis were periodic.

    `symbols[axis][order]` broadcasts over the output of `rfftn`. The `margin` marks nodes that were only added to join
    the ends of an axis.
    """
    evaluator = _Symbols(values, symbols, dx, margin)
    return [evaluator.real(term.expr) for term in terms]
