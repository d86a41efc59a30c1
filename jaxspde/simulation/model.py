"""A system of stochastic PDEs, as terms and their coefficients."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ..terms import (
    RATE,
    Functions,
    Operator,
    Past,
    Term,
    check_calls,
    check_field_name,
    parse_sum,
    parse_term,
    pasts_of,
    velocity_names,
)
from .noise import NodeNoise, Noise
from .sharing import Links, checked_links

Side: TypeAlias = str | float | Mapping[str, Any]

ONE = parse_term("1")


class Combination(eqx.Module):
    """Σ coefficient × term. The coefficients are the leaves, and `functions` are the user's, without their arrays."""

    names: tuple[str, ...] = eqx.field(static=True)
    coefficients: tuple[Any, ...]
    functions: tuple[Operator, ...] = eqx.field(static=True, default=())

    @property
    def pairs(self) -> list[tuple[Term, Any]]:
        """Each term with its coefficient."""
        terms = (parse_term(name, self.functions) for name in self.names)
        return list(zip(terms, self.coefficients, strict=True))


class SPDE(eqx.Module):
    """du = f dt + g dW for each field, in Itô's sense.

    Args:
        drift: f, as text or as {term: coefficient} for the one field `u`, or as {field: text or dict}.
        diffusion: g² (not g), in the same forms. A field without one has no noise.
        noise: How the noise is related between nodes: one for all fields, or {field: noise}.
        time_order: 2 makes the equation du_t = f dt + g dW, so that f is the acceleration, and terms may hold u_t and
            u_xxt. One for all fields, or {field: order}.
        noise_correlation: Between the noises of different fields, as in {"u": {"v": 0.6}}; by default none. Where two
            fields have different kinds of noise, it is the correlation at each wavelength.
        noise_time: The time τ for which the noise remembers: one for all fields, or {field: time}; by default none.
            g dW then becomes η dt, where dη = (−η dt + g dW) / τ and η starts at zero. Steps must be well under τ.
        functions: Your own functions that terms call, by name. With `{"net": module}` a term may be `net(u, u_x)`. Each
            is a JAX function or an equinox module of one scalar for each argument, or a `Multiplier`.
        incompressible: The fields that are a velocity without divergence, in the order of the axes, as "u,v". A
            pressure then takes the gradient part out of their drift and their noise. It needs a periodic grid.

    A coefficient is a number, or an array with one entry for each realization. The coefficients and the functions'
    arrays are the leaves of the pytree, so `jax.grad` with respect to a model gives a model of gradients. A name that
    has no equation is an input, whose values `simulate` must be given.

    `drift` and `diffusion` read back as {field: {term: coefficient}}, `noise` and `time_order` by field,
    and `noise_correlation` as {field: {other: correlation}}, both ways round.

    >>> from jaxspde import SPDE
    >>> SPDE(drift="u_xx + u - u^3", diffusion="0.25*u^2")
    du = (u - u^3 + u_xx) dt + sqrt(0.25*u^2) dW    [noise independent at each node]
    >>> SPDE({"u": {"u_xx": 1.0, "v": -2.0}, "v": "u - v"}).drift
    {'u': {'u_xx': 1.0, 'v': -2.0}, 'v': {'u': 1.0, 'v': -1.0}}
    >>> SPDE("2*u_xx - 0.4*u_t", "1", time_order=2)
    du_t = (-0.4*u_t + 2*u_xx) dt + sqrt(1) dW    [noise independent at each node]
    """

    fields: tuple[str, ...] = eqx.field(static=True)
    incompressible: tuple[str, ...] = eqx.field(static=True)
    _drift: tuple[Combination, ...]
    _diffusion: tuple[Combination, ...]
    _noise: tuple[Noise, ...]
    _orders: tuple[int, ...] = eqx.field(static=True)
    _links: Links = eqx.field(static=True)
    _functions: Functions
    _times: tuple[Any, ...]

    def __init__(
        self,
        drift: Side,
        diffusion: Side | None = None,
        noise: Noise | Mapping[str, Noise] = NodeNoise(),  # noqa: B008
        *,
        time_order: int | Mapping[str, int] = 1,
        noise_correlation: Mapping[str, Mapping[str, float]] | None = None,
        functions: Mapping[str, Any] | None = None,
        noise_time: ArrayLike | Mapping[str, ArrayLike] | None = None,
        incompressible: str | Sequence[str] | None = None,
    ) -> None:
        self._functions = Functions.of(functions)
        own = self._functions.operators
        drifts: Any = drift if _is_by_field(drift) else {"u": drift}
        for name in drifts:
            check_field_name(name)
        self.fields = tuple(drifts)
        self._drift = tuple(combination_of(side, "drift", own) for side in drifts.values())

        orders = time_order if isinstance(time_order, Mapping) else dict.fromkeys(drifts, time_order)
        if not all(isinstance(order, Integral) and order in (1, 2) for order in orders.values()):
            raise ValueError(f"time_order must be 1 or 2, or a dict of those by field, got {time_order!r}.")
        self._orders = tuple(int(order or 1) for order in self._for_each(orders, "time_order"))

        if not _is_by_field(diffusion):
            pairs = combination_of(diffusion, "diffusion", own).pairs
            named = {name.removesuffix(RATE) for term, _ in pairs for name in term.fields}
            if len(drifts) > 1 and named & set(drifts):
                raise ValueError(
                    "With several fields, say which one each diffusion belongs to, "
                    f"as in diffusion={{'{self.fields[0]}': '0.25'}}."
                )
            diffusion = dict.fromkeys(drifts, diffusion)
        self._diffusion = tuple(
            combination_of(side, "diffusion", own) for side in self._for_each(diffusion, "diffusion")
        )

        noises = noise if isinstance(noise, Mapping) else dict.fromkeys(drifts, noise)
        self._noise = tuple(NodeNoise() if one is None else one for one in self._for_each(noises, "noise"))
        if not all(isinstance(one, Noise) for one in self._noise):
            raise TypeError(
                "noise must be NodeNoise(), WhiteNoise(), ConservedNoise(), CorrelatedNoise(length) or an instance of "
                f"your own subclass of Noise, got {noise!r}."
            )
        noisy = {name: one for name, one, g2 in zip(drifts, self._noise, self._diffusion, strict=True) if g2.names}
        self._links = checked_links(noise_correlation, noisy)
        times = noise_time if isinstance(noise_time, Mapping) else dict.fromkeys(drifts, noise_time)
        self._times = tuple(map(_noise_time, self._for_each(times, "noise_time")))
        self.incompressible = velocity_names(incompressible, self.fields)
        if waves := [name for name in self.incompressible if name in self._waves]:
            raise ValueError(f"An incompressible velocity is of first order in time. Give {waves[0]} time_order=1.")
        check_calls(self._terms)
        for term in self._terms:
            if rates := sorted(name for name in term.fields if name.endswith(RATE) and name not in self._state):
                raise ValueError(
                    f"The term {term.name!r} holds {rates[0]}, which only a field with an equation of second order in "
                    "time has. Pass time_order=2, or remove the term."
                )

    def _for_each(self, given: Any, what: str) -> list[Any]:
        """The entry of `given` for each field in order, or None where it has none. Unknown names are refused."""
        if unknown := [name for name in given if name not in self.fields]:
            raise ValueError(
                f"There is a {what} for {unknown[0]!r}, but the drift has only {', '.join(self.fields)}. "
                "Give each field a drift, '0' if need be."
            )
        return [given.get(name) for name in self.fields]

    def _read(self, sides: tuple[Combination, ...]) -> dict[str, dict[str, Any]]:
        """The drifts or the diffusions as {field: {term: coefficient}}."""
        return {
            name: dict(zip(side.names, side.coefficients, strict=True))
            for name, side in zip(self.fields, sides, strict=True)
        }

    @property
    def drift(self) -> dict[str, dict[str, Any]]:
        """f, as {field: {term: coefficient}}."""
        return self._read(self._drift)

    @property
    def diffusion(self) -> dict[str, dict[str, Any]]:
        """g², as {field: {term: coefficient}}."""
        return self._read(self._diffusion)

    @property
    def noise(self) -> dict[str, Noise]:
        """The kind of noise, by field."""
        return dict(zip(self.fields, self._noise, strict=True))

    @property
    def time_order(self) -> dict[str, int]:
        """1 or 2, by field."""
        return dict(zip(self.fields, self._orders, strict=True))

    @property
    def noise_correlation(self) -> dict[str, dict[str, float]]:
        """As {field: {other: correlation}}, both ways round."""
        rows: dict[str, dict[str, float]] = {}
        for a, b, value in self._links:
            rows.setdefault(a, {})[b] = value
            rows.setdefault(b, {})[a] = value
        return rows

    @property
    def noise_time(self) -> dict[str, Any]:
        """For how long the noise remembers, for each field whose noise does."""
        return {name: time for name, time in zip(self.fields, self._times, strict=True) if time is not None}

    @property
    def functions(self) -> dict[str, Any]:
        """Your own functions by name, with the model's present arrays in them."""
        return self._functions.by_name

    @property
    def _waves(self) -> tuple[str, ...]:
        """The fields that are of second order in time."""
        return tuple(name for name, order in self.time_order.items() if order == 2)

    @property
    def _state(self) -> tuple[str, ...]:
        """All that a step carries forward: the fields, and the rates of those of second order."""
        return self.fields + tuple(name + RATE for name in self._waves)

    def _driven_part(self, field: str) -> str:
        """The part of the state that a field's equation drives: the field, or its rate if it is of second order."""
        return field + RATE if field in self._waves else field

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names that appear in terms and have no equation."""
        return tuple(sorted({name for term in self._terms for name in term.fields} - set(self._state)))

    @property
    def _terms(self) -> list[Term]:
        return [term for side in self._drift + self._diffusion for term, _ in side.pairs]

    @property
    def _pasts(self) -> tuple[Past, ...]:
        """What its terms with a delay read."""
        return pasts_of(self._terms)

    @property
    def _longest_delay(self) -> float:
        return max((past.delay() for past in self._pasts), default=0.0)

    def __repr__(self) -> str:
        lines = []
        for name, f, g2, noise in zip(self.fields, self._drift, self._diffusion, self._noise, strict=True):
            line = f"d{self._driven_part(name)} = ({_as_text(f)}) dt"
            if g2.names:
                line += f" + sqrt({_as_text(g2)}) dW"
                time = self.noise_time.get(name)
                memory = "" if time is None else ", with a memory"
                if isinstance(time, float):
                    memory += f" of {time:.6g}"
                line += f"    [{noise._describe()}{memory}]"
            lines.append(line)
        lines += [f"The noises of {a} and {b} have the correlation {value:.6g}." for a, b, value in self._links]
        if self.incompressible:
            lines.append(pressure_sentence(self.incompressible))
        return "\n".join(lines)

    def _latex_lines(self) -> list[str]:
        """One line of LaTeX for each equation, noise memory, correlation and constraint."""
        lines = []
        for name, f, g2 in zip(self.fields, self._drift, self._diffusion, strict=True):
            symbol = parse_term(name).latex
            wiener = "W" if len(self.fields) == 1 else f"W_{{{symbol}}}"
            noise = rf" + \sqrt{{{_as_latex(g2)}}}\,\mathrm{{d}}{wiener}" if g2.names else ""
            left = parse_term(self._driven_part(name)).latex
            lines.append(rf"\mathrm{{d}}{left} = \left({_as_latex(f)}\right)\mathrm{{d}}t{noise}")
            time = self.noise_time.get(name)
            if g2.names and isinstance(time, float):
                lines.append(rf"\text{{memory of }}\mathrm{{d}}{wiener} = {_latex_number(time)}")
        for a, b, value in self._links:
            product = r"\,".join(rf"\mathrm{{d}}W_{{{parse_term(name).latex}}}" for name in (a, b))
            lines.append(rf"{product} = {_latex_number(value)}\,\mathrm{{d}}t")
        if self.incompressible:
            lines.append(pressure_latex(self.incompressible))
        return lines

    def to_latex(self) -> str:
        r"""Typeset the equations.

        Returns:
            LaTeX maths, without dollar signs.

        >>> from jaxspde import SPDE
        >>> print(SPDE("0.5*u_xx", "2").to_latex())
        \mathrm{d}u = \left(0.5\,u_{xx}\right)\mathrm{d}t + \sqrt{2}\,\mathrm{d}W
        """
        lines = self._latex_lines()
        if len(lines) == 1:
            return lines[0]
        return r"\begin{aligned}" + r" \\ ".join(line.replace("=", "&=", 1) for line in lines) + r"\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"


def pressure_sentence(velocity: Sequence[str]) -> str:
    """The line that says of printed equations that this velocity is incompressible."""
    return f"The velocity ({', '.join(velocity)}) has no divergence, and its equations hold up to a pressure gradient."


def pressure_latex(velocity: Sequence[str]) -> str:
    """`pressure_sentence` in LaTeX."""
    components = ", ".join(parse_term(name).latex for name in velocity)
    return rf"\nabla\cdot({components}) = 0\quad\text{{(its equations hold up to a pressure gradient)}}"


def _is_by_field(side: Any) -> bool:
    """Whether a drift or diffusion is given as {field: text or dict}, and not as one field's text or terms."""
    return isinstance(side, Mapping) and any(isinstance(value, str | Mapping) for value in side.values())


def combination_of(side: Any, what: str, functions: tuple[Operator, ...]) -> Combination:
    """The drift or the diffusion of one field, from text, a number or {term: coefficient}."""
    if side is None:
        return Combination((), ())
    if isinstance(side, str):
        parts = parse_sum(side)
        return Combination(tuple(term.name for _, term in parts), tuple(c for c, _ in parts), functions)
    if not isinstance(side, Mapping):
        if not (eqx.is_array_like(side) and np.ndim(side) == 0):
            raise TypeError(f"The {what} must be text such as 'u_xx - u', or {{term: coefficient}}, got {side!r}.")
        side = {"1": side}
    seen: dict[Term, str] = {}
    for term in map(parse_term, side):
        if term in seen:
            raise ValueError(f"The {what} has {term.name!r}, a duplicate of {seen[term]!r}. Add their coefficients.")
        seen[term] = term.name
    coefficients = tuple(_coefficient(value, name) for name, value in side.items())
    return Combination(tuple(seen.values()), coefficients, functions)


def _coefficient(value: Any, name: str) -> Any:
    """The coefficient of the term `name`, checked: a float, an array with one for each realization, or a tracer."""
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"The coefficient of {name!r} must be a real number, got {value!r}.")
    if array.ndim > 1:
        raise ValueError(
            f"The coefficient of {name!r} has shape {array.shape}. Give one number, or one for each realization; "
            "a coefficient that varies in space is an input, as in 'D*u_xx'."
        )
    if isinstance(array, jax.core.Tracer):
        return array
    if not np.isfinite(array).all():
        raise ValueError(f"The coefficient of {name!r} must be finite, got {value!r}.")
    return np.array(array, float) if array.ndim else float(array)


def _noise_time(value: Any) -> Any:
    """One field's `noise_time`, checked: a positive float, a tracer or None."""
    if value is None or isinstance(value, jax.core.Tracer):
        return value
    if not (eqx.is_array_like(value) and np.ndim(value) == 0 and 0 < value < np.inf):
        raise ValueError(f"noise_time must be one positive number, or a dict of those by field, got {value!r}.")
    return float(value)


def _latex_number(value: float) -> str:
    """The number to four digits, with any exponent as a power of 10."""
    digits, _, exponent = f"{value:.4g}".partition("e")
    return rf"{digits}\times 10^{{{int(exponent)}}}" if exponent else digits


def _as_text(side: Combination) -> str:
    return _write(side, lambda term: term.name, "{:.6g}".format, "*")


def _as_latex(side: Combination) -> str:
    return _write(side, lambda term: term.latex, _latex_number, r"\,")


def _sign_and_size(value: Any, number: Callable[[float], str]) -> tuple[str, str]:
    """A coefficient as text. One that differs between realizations shows as its range, and a traced one as ?."""
    if not eqx.is_array_like(value) or isinstance(value, jax.core.Tracer):
        return "+", "?"
    if np.ndim(value):
        return "+", f"[{number(float(np.min(value)))}, {number(float(np.max(value)))}]"
    sign = "-" if value < 0 else "+"
    return sign, number(abs(float(value)))


def _write(side: Combination, show: Callable[[Term], str], number: Callable[[float], str], times: str) -> str:
    """The sum as text, given how to write a term, a number and the sign of a product."""
    text = ""
    for term, value in side.pairs:
        sign, size = _sign_and_size(value, number)
        parts = parse_sum(term.name)
        needs_brackets = len(parts) != 1 or parts[0][0] != 1
        body = f"({show(term)})" if needs_brackets else show(term)
        if term == ONE:
            product = size
        elif size == "1":
            product = body
        else:
            product = f"{size}{times}{body}"
        if text:
            text += f" {sign} {product}"
        else:
            text = f"-{product}" if sign == "-" else product
    return text or "0"
