"""A user's own functions as operators of the term language.

A term is static under `jit`, but a network's weights must be traced. So a term names an operator that holds all of a
function but its arrays, and `Functions.bound` puts those back just before the term is evaluated.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .operators import Operator
from .parser import check_function_name
from .term import Term, with_operators


class Multiplier(eqx.Module):
    """A linear operator on a periodic grid, given by its Fourier symbol. Name it in `functions=`.

    Attributes:
        symbol: What the operator multiplies the wave exp(i k·x) by. It is a JAX function or an equinox module that
            gets one angular wavenumber for each axis, and returns one real or complex number, also at k = 0. The
            operator is taken to be real, so the symbol at −k must be the conjugate of that at k.

    >>> import jax.numpy as jnp
    >>> import jaxspde
    >>> blur = jaxspde.Multiplier(lambda k: jnp.exp(-(k**2) / 2))
    >>> jaxspde.SPDE("blur(tanh(u)) - u", "0.1", functions={"blur": blur}).drift
    {'u': {'u': -1.0, 'blur(tanh(u))': 1.0}}
    """

    symbol: Callable[..., Any]

    def __check_init__(self) -> None:
        if not callable(self.symbol):
            raise TypeError(
                f"A Multiplier takes a function of the wavenumber, as in Multiplier(lambda k: -k**2), "
                f"not a {type(self.symbol).__name__}."
            )


class _Weight:
    """Stands for an array of a function that has been taken out, so that it can be traced."""


def _identity(leaf: Any) -> Any:
    """What tells two leaves apart: their value if that can be hashed, and otherwise their address."""
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return id(leaf) if eqx.is_array(leaf) else (type(leaf), leaf)


@dataclasses.dataclass(frozen=True, eq=False)
class _Rule:
    """A user's function as the `rule` of an operator. Two with the same leaves share their compiled code."""

    name: str
    function: Any

    @property
    def _key(self) -> tuple[Any, ...]:
        """What equality and the hash rest on: the structure of the function as a pytree, and its leaves."""
        leaves, structure = jax.tree.flatten(self.function)
        return structure, *map(_identity, leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Rule) and self._key == other._key

    def split(self) -> tuple["_Rule", tuple[Array, ...]]:
        """The rule without its arrays, and those arrays."""
        rest = jax.tree.map(lambda leaf: _Weight if eqx.is_array(leaf) else leaf, self.function)
        return _Rule(self.name, rest), tuple(filter(eqx.is_array, jax.tree.leaves(self.function)))

    def joined(self, weights: Iterable[Array]) -> "_Rule":
        """The inverse of `split`."""
        given = iter(weights)
        return _Rule(self.name, jax.tree.map(lambda leaf: next(given) if leaf is _Weight else leaf, self.function))

    def __call__(self, *arguments: Any) -> Inexact[Array, "..."]:
        """A multiplier's symbol from the wavenumbers and spacings, or else the function's value at each node."""
        function = self.function
        if isinstance(function, Multiplier):
            wavenumbers, _ = arguments
            return self._on_scalars(function.symbol, wavenumbers, "wavenumber", allow_complex=True)
        values = self._on_scalars(function, arguments, "argument", allow_complex=False)
        is_missing = jnp.isnan(sum(arguments))  # a gap must stay one, even if the function makes a number of it
        return jnp.where(is_missing, jnp.nan, values.astype(jnp.result_type(*arguments)))

    def _on_scalars(
        self, function: Callable[..., Any], arrays: Sequence[Array], what: str, allow_complex: bool
    ) -> Array:
        """The function at each entry of arrays that broadcast together. An error calls those entries `what`."""
        kinds = "biufc" if allow_complex else "biuf"  # as in `numpy.dtype.kind`
        wanted = "number" if allow_complex else "real number"

        def checked(*scalars: Array) -> Array:
            try:
                value = function(*scalars)
            except (TypeError, ValueError, IndexError) as error:
                plural = "" if len(scalars) == 1 else "s"
                first_line = str(error).splitlines()[0] if str(error) else ""
                raise ValueError(
                    f"The function {self.name!r} cannot be called with {len(scalars)} scalar {what}{plural} "
                    "under jax.vmap. Write it with jax.numpy, to take one number for each "
                    f"{what}. It raised {type(error).__name__}: {first_line}"
                ) from error
            if not eqx.is_array_like(value) or jnp.shape(value) or jnp.asarray(value).dtype.kind not in kinds:
                found = f"a {type(value).__name__}"
                if eqx.is_array_like(value):
                    found = f"shape {jnp.shape(value)} of {jnp.asarray(value).dtype}"
                raise ValueError(
                    f"The function {self.name!r} must return one {wanted}, but it returns "
                    f"{found}. For a network, give its output the size 'scalar', or wrap it to take one entry."
                )
            return jnp.asarray(value)

        arrays = jnp.broadcast_arrays(*arrays)
        values = jax.vmap(checked)(*(array.ravel() for array in arrays))
        return values.reshape(arrays[0].shape)


def _operator(name: str, function: Any) -> Operator:
    """One entry of `functions=` as an operator: a linear one for a `Multiplier`, and otherwise a pointwise one."""
    check_function_name(name)
    if isinstance(function, Operator):
        return function
    is_linear = isinstance(function, Multiplier)
    if not (is_linear or callable(function)):
        raise TypeError(
            f"The function {name!r} is a {type(function).__name__}, which cannot be called. Give a JAX function, an "
            "equinox module or a Multiplier."
        )
    rule = _Rule(name, function)
    if is_linear:
        return Operator(name, rule, pointwise=False, units=None, periodic=True)
    return Operator(name, rule, arguments=None, units=None, on_complex="taylor")


def operators_of(functions: Mapping[str, Any] | None) -> tuple[Operator, ...]:
    """The argument `functions=` as operators, whose arrays are constants of whatever is compiled with them."""
    if functions is not None and not isinstance(functions, Mapping):
        raise TypeError(f"functions= takes them by name, as in {{'net': module}}, not a {type(functions).__name__}.")
    return tuple(_operator(name, function) for name, function in (functions or {}).items())


def function_of(operator: Operator) -> Any:
    """The function behind one of `operators_of`, as the user gave it."""
    assert isinstance(operator.rule, _Rule)
    return operator.rule.function


class Functions(eqx.Module):
    """A user's functions as a pytree, whose leaves are their arrays.

    Attributes:
        operators: Each function without its arrays, for terms to name.
        weights: The arrays of each.
    """

    operators: tuple[Operator, ...] = eqx.field(static=True, default=())
    weights: tuple[tuple[Array, ...], ...] = ()

    @classmethod
    def of(cls, functions: Mapping[str, Any] | None) -> "Functions":
        """The argument `functions=` as a pytree. The arrays of a value that is already an `Operator` stay inside it."""
        operators, weights = [], []
        for operator in operators_of(functions):
            assert isinstance(operator.rule, _Rule) and functions is not None
            if operator is functions[operator.name]:
                rule = operator.rule
                arrays: tuple[Array, ...] = ()
            else:
                rule, arrays = operator.rule.split()
            operators.append(dataclasses.replace(operator, rule=rule))
            weights.append(arrays)
        return cls(tuple(operators), tuple(weights))

    @property
    def _joined(self) -> list[Operator]:
        """The operators with their arrays put back."""
        joined = []
        for operator, arrays in zip(self.operators, self.weights, strict=True):
            assert isinstance(operator.rule, _Rule)
            joined.append(dataclasses.replace(operator, rule=operator.rule.joined(arrays)))
        return joined

    @property
    def by_name(self) -> dict[str, Any]:
        """The functions as the user gave them, with the present arrays."""
        return {operator.name: function_of(operator) for operator in self._joined}

    def bound(self, terms: Iterable[Term]) -> list[Term]:
        """The terms with the arrays in their functions, ready to evaluate."""
        operators = self._joined
        return [with_operators(term, operators) for term in terms]
