"""Normal draws as a pure function of integer indices: key, realization, field, step and node.

The generator is JAX's own, Threefry-2x32 with 20 rounds. It is written out here because JAX runs it on a CPU as a loop
over whole arrays, which XLA cannot fuse with the step around it.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32, UInt32

Words: TypeAlias = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Words, high: ArrayLike, low: ArrayLike) -> Words:
    """Two random words for each counter (high, low)."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    a = jnp.asarray(high, jnp.uint32) + key[0]
    b = jnp.asarray(low, jnp.uint32) + key[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        a = a + schedule[block % 3]
        b = b + schedule[(block + 1) % 3] + block
    return a, b


def _once(compute: Callable[[], Array], step: ArrayLike) -> Array:
    """compute(), behind a branch that is always taken.

    On a CPU, XLA otherwise repeats the generator inside each kernel that uses a draw, and ignores an optimization
    barrier. A GPU gets no branch, since it would wait for the host at every step.
    """

    def branch() -> Array:
        return jax.lax.cond(jnp.asarray(step) >= 0, compute, lambda: jnp.zeros_like(compute()))

    return jax.lax.platform_dependent(cpu=branch, default=compute)


def normals(stream: Words, step: ArrayLike, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    """Independent standard normals, in float32 whatever the run's dtype. They reach 5.4 standard deviations."""
    nodes = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = _once(lambda: threefry(stream, step, nodes)[0], step)
    # The odd multiples of 2^-24 in (-1, 1) are exact in float32 and symmetric about 0.
    odd = (jax.lax.bitcast_convert_type(bits, jnp.int32) >> 7) | 1
    return _once(lambda: math.sqrt(2) * jax.lax.erf_inv(odd.astype(jnp.float32) * 2.0**-24), step)
