"""The value of one call of an operator, from the values of its arguments."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..space import wavenumbers
from .expression import Call


def _differentiated(rule: Callable[..., Array], places: Sequence[int]) -> Callable[..., Array]:
    """The partial derivative of a rule that acts on each entry alone, by the arguments at these places in turn."""
    if not places:
        return rule
    place = places[0]
    inner = _differentiated(rule, places[1:])

    def derivative(*arguments: Any) -> Array:
        def along(value: Array) -> Array:
            return inner(*arguments[:place], value, *arguments[place + 1 :])

        _, slope = jax.jvp(along, [arguments[place]], [jnp.ones_like(arguments[place])])
        return slope

    return derivative


def _by_taylor(rule: Callable[..., Array], arguments: Sequence[Inexact[Array, "..."]]) -> Array:
    """f(a + ib) ≈ f(a) − f″(a)[b, b] / 2 + i f′(a)[b], for a rule that takes real values alone."""
    real = [a.real for a in arguments]
    imaginary = [a.imag for a in arguments]

    def with_slope(*at: Array) -> tuple[Array, Array]:
        return jax.jvp(rule, list(at), imaginary)

    (value, slope), (_, curvature) = jax.jvp(with_slope, real, imaginary)
    return jax.lax.complex(value - curvature / 2, slope)


def at_nodes(call: Call, arguments: Sequence[Inexact[Array, "..."]]) -> Inexact[Array, "..."]:
    """The value of a pointwise operator."""
    operator = call.operator
    assert operator.rule is not None
    rule = _differentiated(operator.rule, call.along)
    if not any(map(jnp.iscomplexobj, arguments)) or operator.on_complex == "exact":
        return rule(*arguments)
    if operator.on_complex == "taylor":
        return _by_taylor(rule, arguments)
    return rule(*(argument.real for argument in arguments))


def power(base: Inexact[Array, "..."], exponent: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """exp(exponent × log(base)), of the base's real part, with a gradient that is finite where the base is zero."""
    vanishes = (base.real == 0) & (exponent.real > 0)
    safe_base = jnp.where(vanishes, 1, base.real)
    return jnp.where(vanishes, 0, jnp.exp(exponent * jnp.log(safe_base)))


def symbol_of(
    call: Call, constants: Sequence[Inexact[Array, "..."]], shape: Sequence[int], dx: Sequence[Any], dtype: Any
) -> Inexact[Array, "*modes"]:
    """What a linear operator multiplies each mode of `rfftn` by.

    `constants` are its arguments after the first. Each may be repeated over the frames, and be NaN in their gaps.
    """
    assert call.operator.rule is not None
    k = [jnp.asarray(along, dtype) for along in wavenumbers(shape, dx)]
    numbers = [jnp.nanmax(constant.real) for constant in constants]
    # The rule takes k and dx in place of the call's first argument, so each constant stands one place later.
    rule = _differentiated(call.operator.rule, [place + 1 for place in call.along])
    symbol = rule(k, dx, *numbers)
    return symbol.astype(jnp.result_type(dtype, jnp.complex64) if jnp.iscomplexobj(symbol) else dtype)


def on_frames(
    call: Call, frames: Inexact[Array, "*batch_and_space"], constants: Sequence[Array], dx: Sequence[Any]
) -> Inexact[Array, "*batch_and_space"]:
    """The value of a linear operator on whole frames. It is NaN all over a frame that has a gap."""
    shape = frames.shape[-len(dx) :]
    axes = range(-len(dx), 0)
    symbol = symbol_of(call, constants, shape, dx, frames.real.dtype)

    def applied(part: Float[Array, "*batch_and_space"]) -> Float[Array, "*batch_and_space"]:
        return jnp.fft.irfftn(symbol * jnp.fft.rfftn(part, axes=axes), shape, axes)

    if jnp.iscomplexobj(frames):
        return jax.lax.complex(applied(frames.real), applied(frames.imag))
    return applied(frames)
