"""The named operators of the term language, such as `sin(u)` and `fraclap(u, 0.6)`.

To add one, add it to `OPERATORS`. The parser, the printers, the solver and the estimator all read it from there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

Wavenumbers = Sequence[Float[Array, "*#modes"]]


@dataclass(frozen=True, repr=False)
class Operator:
    """A function of values at one node, or a linear operator on whole frames.

    Attributes:
        name: As it is written in a term.
        rule: For a pointwise operator, its value from those of its arguments. For any other, its Fourier symbol, from
            the wavenumbers and the spacings along each axis, and its arguments after the first, which are constants.
            None stands for a name that nothing has defined yet.
        pointwise: Which of the two kinds it is.
        arguments: How many it takes, or None for any number.
        latex: Its typeset form, with #1 and #2 for the arguments. By default its name before them.
        sympy: The name of SymPy's function for it. By default an undefined function of its own name.
        units: The powers of its first argument's unit and of a length in its own unit, or None if they are not known.
        slope: The derivative of a function of one argument as a term in #1. By default JAX differentiates the rule.
        on_complex: How a pointwise rule is continued to complex values: "exact" if it takes them as it is, "taylor"
            by its series to second order, and "real" if it has kinks or cuts, and so sees the real part alone.
        order: The most derivatives that a linear operator amounts to.
        periodic: Whether it reads beyond the view, and so needs every axis to be periodic.
        supplied: Whether its values come with the fields, as `supplied.py` describes, and not from its rule.
    """

    name: str
    rule: Callable[..., Inexact[Array, "..."]] | None
    pointwise: bool = True
    arguments: int | None = field(default=1, compare=False)
    latex: str | None = field(default=None, compare=False)
    sympy: str | None = field(default=None, compare=False)
    units: tuple[float, float] | None = field(default=(0, 0), compare=False)
    slope: str | None = field(default=None, compare=False)
    on_complex: str = field(default="real", compare=False)
    order: int = field(default=0, compare=False)
    periodic: bool = field(default=False, compare=False)
    supplied: bool = False

    def __repr__(self) -> str:
        return repr(self.name)

    @property
    def is_builtin(self) -> bool:
        """Whether it is the library's own, and not a user's function."""
        return self.supplied or OPERATORS.get(self.name) == self


def _squared(k: Wavenumbers) -> Float[Array, "*modes"]:
    """|k|² for each mode."""
    return sum((along**2 for along in k[1:]), k[0] ** 2)


def _power_without_mean(k: Wavenumbers, exponent: Any) -> Float[Array, "*modes"]:
    """|k|² to this power, and zero at k = 0."""
    squares = _squared(k)
    safe_squares = jnp.where(squares > 0, squares, 1)  # keeps the gradient finite at k = 0
    return jnp.where(squares > 0, safe_squares**exponent, 0)


def _mean(k: Wavenumbers, dx: Sequence[Any]) -> Array:
    return jnp.where(_squared(k) == 0, 1.0, 0.0)


def _inverse_laplacian(k: Wavenumbers, dx: Sequence[Any]) -> Array:
    return -_power_without_mean(k, -1)


def _fractional_laplacian(k: Wavenumbers, dx: Sequence[Any], order: Array) -> Array:
    return _power_without_mean(k, order)


def _gaussian(k: Wavenumbers, dx: Sequence[Any], sd: Array) -> Array:
    return jnp.exp(-_squared(k) * sd**2 / 2)


def _shift(k: Wavenumbers, dx: Sequence[Any], nodes: Array) -> Array:
    """The symbol that reads the field this many nodes further along x."""
    return jnp.exp(1j * k[0] * dx[0] * nodes)


def _heaviside(u: Array) -> Array:
    return (1 + jnp.sign(u)) / 2


_POINTWISE = (
    Operator("sin", jnp.sin, latex=r"\sin(#1)", sympy="sin", slope="cos(#1)", on_complex="exact"),
    Operator("cos", jnp.cos, latex=r"\cos(#1)", sympy="cos", slope="-sin(#1)", on_complex="exact"),
    Operator("exp", jnp.exp, latex=r"\exp(#1)", sympy="exp", slope="exp(#1)", on_complex="exact"),
    Operator("tanh", jnp.tanh, latex=r"\tanh(#1)", sympy="tanh", slope="1 - tanh(#1)^2", on_complex="exact"),
    Operator("abs", jnp.abs, latex="|#1|", sympy="Abs", units=(1, 0), slope="#1/abs(#1)"),
    Operator("sqrt", jnp.sqrt, latex=r"\sqrt{#1}", sympy="sqrt", units=(0.5, 0), slope="0.5/sqrt(#1)"),
    Operator("log", jnp.log, latex=r"\log(#1)", sympy="log", slope="1/#1"),
    Operator("max", jnp.maximum, arguments=2, latex=r"\max(#1, #2)", sympy="Max", units=(1, 0)),
    Operator("min", jnp.minimum, arguments=2, latex=r"\min(#1, #2)", sympy="Min", units=(1, 0)),
    Operator("sign", jnp.sign, sympy="sign"),
    Operator("heaviside", _heaviside, latex=r"\Theta(#1)", sympy="Heaviside"),
)
_LINEAR = (
    Operator("mean", _mean, pointwise=False, latex=r"\langle #1\rangle", units=(1, 0)),
    Operator("invlap", _inverse_laplacian, pointwise=False, latex=r"\nabla^{-2}(#1)", units=(1, 2), periodic=True),
    Operator(
        "fraclap",
        _fractional_laplacian,
        pointwise=False,
        arguments=2,
        latex=r"(-\nabla^{2})^{#2}(#1)",
        units=None,
        order=2,
        periodic=True,
    ),
    Operator("smooth", _gaussian, pointwise=False, arguments=2, units=(1, 0), periodic=True),
    Operator("shift", _shift, pointwise=False, arguments=2, units=(1, 0), periodic=True),
)
DELAY = Operator("delay", None, pointwise=False, arguments=2, units=(1, 0), supplied=True)
OPERATORS = {operator.name: operator for operator in (*_POINTWISE, *_LINEAR, DELAY)}
# `mean` with supplied values. Every discovery probes for that term, and this form still lets frames be tiled.
FRAME_MEAN = Operator("mean", None, pointwise=False, supplied=True)


def operator_named(name: str) -> Operator:
    """The built-in operator of this name, or else one that a user's function has yet to define."""
    return OPERATORS.get(name) or Operator(name, None, arguments=None, units=None)
