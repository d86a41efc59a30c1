"""Checks on arguments that may be host numbers, device arrays or tracers."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

_Function = TypeVar("_Function", bound=Callable[..., Any])


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_real(name: str, value: Any) -> Any:
    """`value` as a float or a floating-point array. NumPy stays NumPy, so float64 survives JAX's float32 default."""
    if isinstance(value, int | float):
        return float(value)
    array = jnp.asarray(value) if isinstance(value, jax.Array) or is_traced(value) else np.asarray(value)
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array if array.dtype.itemsize >= 4 else array.astype(np.float32)
    if array.dtype.kind in "biu":
        return array.astype(float)
    raise TypeError(f"{name} must hold real numbers, but it is a {type(value).__name__} of dtype {array.dtype}.")


def require(name: str, value: Any, holds: Callable[[np.ndarray], Any], expected: str) -> None:
    """Raise unless every entry of a concrete `value` is finite and satisfies `holds`."""
    if value is None or is_traced(value):
        return
    array = np.asarray(value)
    bad = ~(np.isfinite(array) & holds(array))
    if bad.any():
        place = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must be {expected}, but it is {array[bad][0]}{place}.")


def require_finite(name: str, value: Any) -> None:
    """Raise if a concrete `value` holds NaN or an infinity."""
    require(name, value, np.isfinite, "finite (drop the rows with missing values)")


def require_positive(name: str, value: Any) -> None:
    """Raise unless every entry of a concrete `value` is positive and finite."""
    require(name, value, lambda x: x > 0, "positive and finite")


def require_probability(name: str, value: Any) -> None:
    """Raise unless every entry of a concrete `value` lies in [0, 1]."""
    require(name, value, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")


def require_shape(name: str, value: Any, shape: tuple[int, ...]) -> None:
    """Raise unless `value` is None or has this shape, which is () or (terms,)."""
    if value is not None and np.shape(value) != shape:
        expected = f"have one entry for each of the {shape[0]} terms" if shape else "be one number (use vmap for many)"
        raise ValueError(f"{name} must {expected}, but its shape is {np.shape(value)}.")


def as_count(name: str, value: Any, minimum: int) -> int:
    """A Python integer of at least `minimum`, fit to be a static argument."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer (static under jit), but it is {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but it is {count}.")
    return count


def namespace(array: Any) -> Any:
    """`jax.numpy` or `numpy`, so that one formula serves both the jitted solvers and the host search."""
    return jnp if isinstance(array, jax.Array) else np


def highest_precision(function: _Function) -> _Function:
    """Trace `function` with full-precision matrix products: a GPU's default keeps only three digits of float32."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return cast(_Function, precise)
