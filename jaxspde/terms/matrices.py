"""The values of terms when each derivative is a matrix, as suits a small grid with one-sided stencils at its ends."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from . import expression as ex
from .evaluation import Halo, Stencils
from .term import Term


class _Matrices(Stencils):
    """The same trees, with each derivative a product with a matrix along its axis."""

    def __init__(self, values: Mapping[str, Any], matrices: Sequence[Array], dx: Sequence[Any]) -> None:
        super().__init__(values, dx, (0,) * len(matrices), jnp.result_type(*values.values()))
        self.matrices = matrices

    def derivative(self, of: ex.Expr, orders: Sequence[int], margin: Halo) -> Array:
        value = self.whole(of, margin)
        for axis, order in enumerate(orders):
            if order:
                at = axis - len(self.matrices)
                along_last = jnp.moveaxis(value, at, -1) @ self.matrices[axis][order].T
                value = jnp.moveaxis(along_last, -1, at)
        return value

    def flux(self, mobility: ex.Expr, of: ex.Expr, axis: int, margin: Halo) -> Array:
        """∂(mobility ∂ of) along one axis, by the product rule.

        Two first differences in a row would leave the shortest wave undamped.
        """
        once, twice = self.along(axis, 1), self.along(axis, 2)
        curvature = self.value(mobility, margin) * self.derivative(of, twice, margin)
        return curvature + self.derivative(mobility, once, margin) * self.derivative(of, once, margin)


def highest_order(terms: Sequence[Term]) -> int:
    """The highest order along one axis of any single derivative in the terms, and at least 2."""
    nodes = (node for term in terms for node in ex.walk(term.expr))
    orders = [max(node.orders) for node in nodes if isinstance(node, ex.Derivative)]
    return max([2, *orders])


def evaluate_by_matrices(
    terms: Sequence[Term],
    values: Mapping[str, Any],
    matrices: Sequence[Float[Array, "orders nodes nodes"]],
    dx: Sequence[Any],
) -> list[Float[Array, "*batch_and_space"]]:
    """Each term on every node, with `matrices[axis][order]` as the derivative of that order along that axis."""
    evaluator = _Matrices(values, matrices, dx)
    return [evaluator.whole(term.expr, evaluator.halo) for term in terms]
