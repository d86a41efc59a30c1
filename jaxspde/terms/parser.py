"""Text to an expression tree, by recursive descent. Nothing is evaluated as Python.

sum      = product (("+" | "-") product)*
product  = signed (("*" | "/") signed)*
signed   = ("+" | "-")* power
power    = derived (("^" | "**") signed)?
derived  = atom ("_" (axis | "t")+)*
atom     = number | name | name prime* "(" sum ("," sum)* ")" | "(" sum ")"
prime    = "'" number?

A prime differentiates a function by its first argument, or by the one that the number counts to.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

from ..space import AXES
from . import expression as ex
from .expression import Expr
from .operators import operator_named

MAX_LENGTH = 4000
MAX_NESTING = 24
MAX_EXPONENT = 64
MAX_ORDER = 16
MAX_PRIMES = 4
MAX_NODES = 10_000

_VECTOR_CALCULUS = ("lap", "div", "grad", "dot")
_ELEMENTARY = ("sin", "cos", "exp", "tanh", "abs", "sqrt", "log")
# No further name is ever reserved, since somebody's field or function may have it already.
_RESERVED = (*AXES, "t", "pi", *_ELEMENTARY, *_VECTOR_CALCULUS)
_ALONG: tuple[ex.Orders, ...] = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
# A letter of any alphabet. Python counts superscripts and fractions as letters, but u² must not pass for a name.
_LETTER = r"[^\W\d_²³¹¼-¾\u2070-\u209f\u2150-\u218f]"
_NAME = f"{_LETTER}(?:{_LETTER}|[0-9])*"
_TOKEN = re.compile(rf"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|{_NAME}|_[A-Za-z0-9]*|\*\*|\S")


def check_field_name(name: str) -> None:
    """Refuses a name that terms could not refer to."""
    if not isinstance(name, str) or not re.fullmatch(_NAME, name) or name in _RESERVED:
        raise ValueError(
            f"{name!r} cannot name a field. Use letters and digits, starting with a letter, "
            f"and none of {', '.join(_RESERVED)}."
        )


def check_function_name(name: str) -> None:
    """Refuses a name that terms could not call."""
    if not isinstance(name, str) or not re.fullmatch(_NAME, name) or name in (*_RESERVED, "curl"):
        raise ValueError(
            f"{name!r} cannot name a function. Use letters and digits, starting with a letter, "
            f"and none of {', '.join(_RESERVED)}, curl."
        )


@dataclass(frozen=True)
class _Gradient:
    """The vector weight * grad(of), which `div`, `dot` or an even power must turn into a scalar."""

    weight: Expr
    of: Expr


_Value = Expr | _Gradient


class _Parser:
    """A cursor over the tokens of one term, with a method for each rule of the grammar.

    `depth` is the present nesting, and `format` is the `format_needed` for what has been read so far.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[str] = _TOKEN.findall(text.replace("−", "-"))
        self.position = 0
        self.depth = 0
        self.format = 1

    def fail(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        raise ValueError(f"Cannot read the term {shown!r}: {cause}")

    def peek(self) -> str:
        """The next token, or "" at the end."""
        return self.tokens[self.position] if self.position < len(self.tokens) else ""

    def take(self, *wanted: str) -> str:
        """Consumes and returns the next token. If some are `wanted` and it is none of them, only returns ''."""
        token = self.peek()
        if wanted and token not in wanted:
            return ""
        self.position += 1
        return token

    def scalar(self, value: _Value) -> Expr:
        """The value itself, once it is known to be no vector and to lie within the limits on size."""
        if isinstance(value, _Gradient):
            self.fail("grad(...) is a vector. Write div(u*grad(v)), dot(grad(u), grad(v)) or grad(u)^2.")
        for count, node in enumerate(ex.walk(value)):
            if count > MAX_NODES:
                self.fail(f"it expands to over {MAX_NODES} pieces. Split it into simpler terms.")
            if isinstance(node, ex.Derivative) and sum(node.orders) > MAX_ORDER:
                self.fail(f"derivatives go up to order {MAX_ORDER}. Use a lower one.")
            if isinstance(node, ex.Product) and any(abs(power) > MAX_EXPONENT for _, power in node.factors):
                self.fail(f"exponents go up to {MAX_EXPONENT}. Use a lower one.")
            if isinstance(node, ex.Sum) and not all(math.isfinite(c) for _, c in node.parts):
                self.fail("a number in it is not finite. Use a smaller one.")
        return value

    def sum(self) -> _Value:
        first = self.product()
        if self.peek() not in ("+", "-"):
            return first
        parts = [(self.scalar(first), 1.0)]
        while sign := self.take("+", "-"):
            parts.append((self.scalar(self.product()), 1.0 if sign == "+" else -1.0))
        return ex.add(parts)

    def product(self) -> _Value:
        factors = [(self.signed(), 1.0)]
        while operator := self.take("*", "/"):
            factors.append((self.signed(), 1.0 if operator == "*" else -1.0))
        return self.multiply(factors)

    def multiply(self, factors: list[tuple[_Value, float]]) -> _Value:
        """Π value ^ power. If one factor is a vector, the others join its weight."""
        vectors = [value for value, power in factors if isinstance(value, _Gradient) and power == 1]
        if len(vectors) == 1:
            (vector,) = vectors
            rest = [(self.scalar(value), power) for value, power in factors if value is not vector]
            return _Gradient(ex.multiply([*rest, (vector.weight, 1)]), vector.of)
        return ex.multiply([(self.scalar(value), power) for value, power in factors])

    def signed(self) -> _Value:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested over {MAX_NESTING} deep. Write it with fewer brackets.")
        sign = 1.0
        while token := self.take("+", "-"):
            sign *= 1 if token == "+" else -1
        value = self.power()
        self.depth -= 1
        return value if sign > 0 else self.multiply([(ex.number(-1), 1), (value, 1)])

    def power(self) -> _Value:
        base = self.derived()
        if not self.take("^", "**"):
            return base
        written = self.scalar(self.signed())
        exponent = ex.as_number(written)
        if exponent is None:
            self.format = max(self.format, 2)
            return ex.power(self.scalar(base), written)
        if isinstance(base, _Gradient) and exponent % 2 == 0:
            return ex.multiply([(base.weight, exponent), (ex.dot(base.of, base.of), exponent / 2)])
        return self.multiply([(self.scalar(base), exponent)])

    def derived(self) -> _Value:
        value = self.atom()
        while self.peek().startswith("_"):
            axes = self.take()[1:]
            if not axes or set(axes) - {*AXES, "t"}:
                self.fail(f"'_{axes}' is not a derivative. Follow '_' with x, y, z or t, as in u_xx.")
            for _ in range(axes.count("t")):
                value = self.rate(self.scalar(value))
            orders = (axes.count("x"), axes.count("y"), axes.count("z"))
            if any(orders):
                value = ex.differentiate(self.scalar(value), orders)
        return value

    def rate(self, of: Expr) -> Expr:
        """The time derivative of a field, or of its derivatives in space: the same expression in the field u_t."""
        match of:
            case ex.Field(name) if not name.endswith(ex.RATE):
                return ex.Field(name + ex.RATE)
            case ex.Derivative(inner, orders):
                return ex.Derivative(self.rate(inner), orders)
            case ex.Laplacian(inner):
                return ex.Laplacian(self.rate(inner))
        self.fail("only a field has a derivative in time, and only one, as in u_t or u_xxt. u_tt is a left side.")

    def bracketed(self) -> list[_Value]:
        """The values between commas, from after an opening bracket through the closing one."""
        values = [self.sum()]
        while self.take(","):
            values.append(self.sum())
        if not self.take(")"):
            self.unexpected("')'")
        return values

    def atom(self) -> _Value:
        token = self.peek()
        if re.match(r"\.?[0-9]", token):
            return ex.number(float(self.take()))
        if self.take("("):
            return self.call("", self.bracketed())
        if not re.fullmatch(_NAME, token):
            self.unexpected("a field, a number or '('")
        self.take()
        if self.peek() == "'":
            return self.primed(token)
        if self.take("("):
            return self.call(token, self.bracketed())
        if token == "pi":
            return ex.number(math.pi)
        if token in (*AXES, "t"):
            return ex.Coordinate(token)
        if token in _RESERVED:
            self.fail(f"{token} needs an argument, as in {token}(u).")
        return ex.Field(token)

    def primed(self, name: str) -> Expr:
        """The derivative of the function with this name, from the first prime on."""
        places = []
        while self.take("'"):
            is_numbered = re.fullmatch("[0-9]{1,3}", self.peek())
            places.append(int(self.take()) - 1 if is_numbered else 0)
        call = self.call(name, self.bracketed()) if self.take("(") else None
        if (
            not isinstance(call, ex.Call)
            or call.operator.name != name
            or len(places) > MAX_PRIMES
            or not all(0 <= place < len(call.arguments) for place in places)
        ):
            self.fail("a prime differentiates a function, as in f'(u) or f'2(u, v). For a field, write u_x.")
        self.format = 3
        return ex.Call(call.operator, call.arguments, tuple(places))

    def call(self, name: str, arguments: list[_Value]) -> _Value:
        """The value of name(arguments). The empty name stands for plain brackets."""
        if name in ("div", "curl") and len(arguments) > 1:
            self.format = max(self.format, 2)
        match name, arguments:
            case "", [value]:
                return value
            case "lap", [value]:
                return ex.laplacian(self.scalar(value))
            case "grad", [value]:
                return _Gradient(ex.ONE, self.scalar(value))
            case "div", [_Gradient(weight, of)]:
                return ex.flux(weight, of)
            case "div", [_, _] | [_, _, _]:
                return ex.add((ex.differentiate(self.scalar(a), _ALONG[i]), 1) for i, a in enumerate(arguments))
            case "curl", [vx, vy]:
                vx_y = ex.differentiate(self.scalar(vx), _ALONG[1])
                vy_x = ex.differentiate(self.scalar(vy), _ALONG[0])
                return ex.add([(vy_x, 1), (vx_y, -1)])
            case "curl", _:
                self.fail("curl takes the two components of a vector in the plane, as in curl(vx, vy).")
            case "dot", [_Gradient(a, left), _Gradient(b, right)]:
                return ex.multiply([(a, 1), (b, 1), (ex.dot(left, right), 1)])
            case "div" | "dot", _:
                self.fail("div and dot take vectors. Write div(u*grad(v)), div(u*vx, u*vy) or dot(grad(u), grad(v)).")
            case _, [_, _, *_] if name in ("", *_VECTOR_CALCULUS, *_ELEMENTARY):
                self.fail(f"{name}(...) takes one argument. Remove the comma.")
        if name not in _ELEMENTARY:
            self.format = 3
        return ex.Call(operator_named(name), tuple(map(self.scalar, arguments)))

    def unexpected(self, wanted: str) -> NoReturn:
        found = repr(self.peek()) if self.peek() else "the end"
        self.fail(f"expected {wanted} but found {found}. Terms look like u^2*u_xx, sin(u) or lap(u^3).")


def with_numbers(text: str, numbers: Mapping[str, float]) -> str:
    """The same text, with a number in place of each of these names."""

    def replaced(token: re.Match[str]) -> str:
        is_function = text[token.end() :].lstrip().startswith(("(", "'"))
        value = numbers.get(token[0])
        if is_function or value is None:
            return token[0]
        return f"{value:.12g}" if value >= 0 else f"({value:.12g})"

    return _TOKEN.sub(replaced, text)


def format_needed(text: str) -> int:
    """The oldest format of a saved file whose readers understand this valid term.

    Format 2 brought curl, the div of components and exponents that are no numbers. Format 3 brought all functions
    but the elementary ones.
    """
    parser = _Parser(text)
    parser.sum()
    return parser.format


def parse(text: str) -> Expr:
    """The canonical tree of an expression."""
    if not isinstance(text, str):
        raise TypeError(f"A term is text such as 'u*u_x', got {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise ValueError(f"A term has {len(text)} characters, over the limit of {MAX_LENGTH}. Split it up.")
    parser = _Parser(text)
    try:
        expr = parser.scalar(parser.sum())
    except (ArithmeticError, TypeError):
        parser.fail("a number in it is not a finite real number. Check its divisions and powers.")
    if parser.peek():
        parser.unexpected("an operator such as '*'")
    return expr
