"""The exact step of the oscillator u″ = a u + b u′ + force, for each Fourier mode, in units in which a step is 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

_TAYLOR_ORDER = 14
_MOST_DOUBLINGS = 40

Matrix = Complex[Array, "2 2 *modes"]
Column = Complex[Array, "2 1 *modes"]


class Flow(NamedTuple):
    """What one step does to (u, u′).

    Attributes:
        change: The matrix exponential, less the identity.
        steady: The response to a force of 1.
        ramp: The response to a force that grows from 0 to 1.
        covariance: What white noise of unit intensity adds.
    """

    change: Matrix
    steady: Column
    ramp: Column
    covariance: Matrix


def times(left: Any, right: Any) -> Any:
    """The product of matrices whose modes are the trailing axes."""
    return left[:, :1] * right[:1] + left[:, 1:] * right[1:]


def adjoint(matrix: Any) -> Any:
    """The conjugate transpose."""
    return matrix.swapaxes(0, 1).conj()


@jax.jit
def flow(a: Complex[Array, "*modes"], b: Complex[Array, "*modes"]) -> Flow:
    """The `Flow` of one step, by scaling and squaring: Taylor's series over a short step h, which is then doubled.

    Unlike a formula in the characteristic roots, that is smooth at critical damping.
    """
    zero, one = jnp.zeros_like(a), jnp.ones_like(a)
    size = jax.lax.stop_gradient(jnp.sqrt(abs(a)) + abs(b))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(4 * size, 1))).astype(jnp.int32)
    h = jnp.ldexp(one.real, -doublings).astype(a.dtype)
    generator = h * jnp.array([[zero, one], [a, b]])
    eye = jnp.array([[one, zero], [zero, one]])
    unit_noise = jnp.array([[zero, zero], [zero, one]])  # it enters u′ alone

    def horner(sums: tuple[Matrix, Matrix], k: Array) -> tuple[tuple[Matrix, Matrix], None]:
        """One step of Horner's rule, for the series of 2 φ₂(generator) and of the covariance over h."""
        series, noise = sums
        spread = times(generator, noise)
        series = eye + times(generator, series) / (k + 1)
        noise = unit_noise + (spread + adjoint(spread)) / k
        return (series, noise), None

    orders = jnp.arange(_TAYLOR_ORDER, 1, -1).astype(a.dtype)
    (twice_phi2, noise), _ = jax.lax.scan(horner, (eye, unit_noise), orders)
    phi1 = eye + times(generator, twice_phi2) / 2
    short = Flow(
        change=times(generator, phi1),
        steady=h * phi1[:, 1:],
        ramp=h * h * twice_phi2[:, 1:] / 2,
        covariance=h * noise,
    )

    def double(f: Flow, done: Array) -> Flow:
        """The flow over twice the time, for the modes that need more than the doublings already `done`."""
        growth = eye + f.change
        longer = Flow(
            2 * f.change + times(f.change, f.change),
            f.steady + times(growth, f.steady),
            f.ramp + times(growth, f.ramp) + h * jnp.ldexp(one.real, done).astype(a.dtype) * f.steady,
            f.covariance + times(times(growth, f.covariance), adjoint(growth)),
        )
        return jax.tree.map(lambda new, old: jnp.where(done < doublings, new, old), longer, f)

    def if_needed(f: Flow, done: Array) -> tuple[Flow, None]:
        return jax.lax.cond(done < doublings.max(), double, lambda f, _: f, f, done), None

    return jax.lax.scan(if_needed, short, jnp.arange(_MOST_DOUBLINGS, dtype=jnp.int32))[0]


def root(covariance: Matrix) -> Matrix:
    """The upper triangular R with R Rᴴ the covariance, so that the second source of noise alone drives u′."""

    def sqrt(x: Array) -> Array:
        """The root of the real part, or 0 with a finite gradient where that is not positive."""
        return jnp.where(x.real > 0, jnp.sqrt(jnp.where(x.real > 0, x.real, 1)), 0).astype(x.dtype)

    rate_sd = sqrt(covariance[1, 1])
    shared = covariance[0, 1] / jnp.where(rate_sd == 0, 1, rate_sd)
    own_sd = sqrt(covariance[0, 0] - shared * shared.conj())
    return jnp.array([[own_sd, shared], [jnp.zeros_like(rate_sd), rate_sd]])
