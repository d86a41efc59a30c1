"""Vector fields without divergence: Leray's projection onto them, and their continuation beyond a view."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .derivatives import spectral_symbol

_ITERATIONS = 60  # of the conjugate gradients
_RIDGE = 1e-3  # which keeps noise in the view from calling for a large flow outside it


def gradient_wavenumbers(shape: Sequence[int], dx: Sequence[Any]) -> Float[Any, "axes *modes"]:
    """The vector k by which, times i, the exact gradient multiplies each `rfftn` mode."""
    unit = [spectral_symbol(along, shape, [1.0] * len(shape)).imag for along in np.eye(len(shape), dtype=int).tolist()]
    xp: Any = jnp if any(isinstance(step, jax.Array) for step in dx) else np
    return xp.stack([k / step for k, step in zip(np.broadcast_arrays(*unit), dx, strict=True)])


def leray_symbol(shape: Sequence[int], dx: Sequence[Any]) -> Float[Array, "axes axes *modes"]:
    """The matrix I − k kᵀ / |k|² of each mode, which takes the gradient part out of a vector field."""
    k = jnp.asarray(gradient_wavenumbers(shape, dx))
    squares = (k**2).sum(0)
    identity = jnp.eye(len(shape)).reshape(len(shape), len(shape), *[1] * len(shape))
    return identity - k * k[:, None] / jnp.where(squares > 0, squares, 1)


def projected(vector: Float[Any, "axes *batch_and_space"], dx: Sequence[Any]) -> Float[Array, "axes *batch_and_space"]:
    """The part of a periodic vector field that has no divergence."""
    axes = range(-len(dx), 0)
    shape = vector.shape[-len(dx) :]
    modes = jnp.fft.rfftn(vector, axes=axes)
    symbol = leray_symbol(shape, dx).astype(vector.dtype)
    kept = [sum(weight * part for weight, part in zip(row, modes, strict=True)) for row in symbol]
    return jnp.fft.irfftn(jnp.stack(kept), shape, axes)


@jax.jit
def continued(
    vector: Float[Any, "axes *batch_and_space"], outside: Bool[Any, "*space"], dx: Sequence[Any]
) -> Float[Array, "axes *batch_and_space"]:
    """The periodic field with its values `outside` a view changed by the least that takes its divergence away.

    The projection then leaves the view as it is. With Q = I − `projected` and M the mask, the change m minimizes
    |Q (u + M m)|² + ridge |m|².
    """

    def gradient_part_outside(field: Array) -> Array:
        return outside * (field - projected(field, dx))

    def normal_operator(change: Array) -> Array:
        return gradient_part_outside(outside * change) + _RIDGE * change

    change, _ = jax.scipy.sparse.linalg.cg(normal_operator, -gradient_part_outside(vector), maxiter=_ITERATIONS)
    return vector + outside * change
