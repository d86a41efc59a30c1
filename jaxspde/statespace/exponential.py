"""The exact step of a linear stochastic equation, dz = (L z + n(t)) dt + dW, by scaling and squaring.

It needs nothing but products of matrices, so the same code serves one large matrix and a small one for each wavenumber.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

Matrix = Inexact[Array, "rows rows *batch"]
Product = Callable[[Matrix, Matrix], Matrix]

_TAYLOR_ORDER = 7
_TAYLOR_RADIUS = 0.25  # of the norm of L h, where the series is then good to 1e-9
_MOST_DOUBLINGS = 40


class Step(NamedTuple):
    """One step of length h: z(h) = growth z(0) + held n(0) + ramp (n(h) − n(0)) + noise, for a push n linear in time.

    Attributes:
        growth: exp(L h).
        held: ∫ exp(L s) ds over the step.
        ramp: ∫ exp(L (h − s)) s/h ds.
        covariance: That of the noise, ∫ exp(L s) Q exp(L s)ᴴ ds.
    """

    growth: Matrix
    held: Matrix
    ramp: Matrix
    covariance: Matrix


def small_product(a: Inexact[Array, "rows inner *batch"], b: Inexact[Array, "inner columns *batch"]) -> Array:
    """The products of many tiny matrices, whose batch axes come last so that the work is elementwise."""
    total = a[:, 0, None] * b[None, 0]
    for k in range(1, a.shape[1]):
        total = total + a[:, k, None] * b[None, k]
    return total


def adjoint(a: Matrix) -> Matrix:
    """The conjugate transpose."""
    return a.swapaxes(0, 1).conj()


def exact_steps(operator: Matrix, noise: Matrix, lengths: Float[Array, " lengths"], product: Product) -> Step:
    """The `Step` of each of these lengths, stacked along a first axis. `noise` is the covariance of dW in unit time."""
    size = len(operator)
    identity = jnp.eye(size, dtype=operator.dtype).reshape(size, size, *[1] * (operator.ndim - 2))
    norm = jax.lax.stop_gradient(abs(operator).sum(1).max() * lengths.max())
    doublings = jnp.ceil(jnp.log2(norm / _TAYLOR_RADIUS)).clip(0, _MOST_DOUBLINGS)

    def short_step(h: Array) -> Step:
        """A short `Step` by Taylor's series. Its `growth` is exp(L h) − I, since adding I would round it away."""
        scaled = h * operator

        def horner(sums: tuple[Matrix, Matrix], order: Array) -> tuple[tuple[Matrix, Matrix], None]:
            """One step of Horner's rule, for the series of 2 φ₂(L h) and of the covariance over h."""
            series, spread = sums
            half = product(scaled, spread)
            series = identity + product(scaled, series) / (order + 1)
            spread = noise + (half + adjoint(half)) / order
            return (series, spread), None

        orders = jnp.arange(_TAYLOR_ORDER + 1, 1, -1, dtype=lengths.dtype)
        first = jnp.broadcast_to(identity, operator.shape), jnp.broadcast_to(noise, operator.shape)
        (series, spread), _ = jax.lax.scan(horner, first, orders)
        mean_growth = identity + product(scaled, series) / 2
        return Step(product(scaled, mean_growth), h * mean_growth, h * series / 2, h * spread)

    def doubled(step: Step) -> Step:
        """The `Step` of twice the length. `growth` is still held as exp(L h) − I."""
        change, held, ramp, covariance = step
        growth = identity + change
        return Step(
            2 * change + product(change, change),
            held + product(growth, held),
            (ramp + held + product(growth, ramp)) / 2,
            covariance + product(product(growth, covariance), adjoint(growth)),
        )

    def double_if_short(steps: Step, done: Array) -> tuple[Step, None]:
        return jax.lax.cond(done < doublings, jax.vmap(doubled), lambda same: same, steps), None

    noise = noise.astype(operator.dtype)
    steps = jax.vmap(short_step)(lengths / 2**doublings)
    steps, _ = jax.lax.scan(double_if_short, steps, jnp.arange(_MOST_DOUBLINGS))
    return steps._replace(growth=steps.growth + identity)


def euler_steps(operator: Matrix, implicit: Matrix, noise: Matrix, lengths: Float[Array, " lengths"]) -> Step:
    """The `Step` that a solver takes by Euler and Maruyama's rule, for small matrices, in the form of `exact_steps`.

    The part `implicit` of the operator acts at the step's end. It is diagonal, and zero for an explicit solver.
    """
    identity = jnp.eye(len(operator), dtype=operator.dtype).reshape(*operator.shape[:2], *[1] * (operator.ndim - 2))

    def step(h: Array) -> Step:
        damping = identity / (1 - h * implicit)
        growth = small_product(damping, identity + h * (operator - implicit))
        covariance = h * small_product(small_product(damping, noise.astype(operator.dtype)), adjoint(damping))
        return Step(growth, h * damping, jnp.zeros_like(damping), covariance)

    return jax.vmap(step)(lengths)
