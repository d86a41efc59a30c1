"""An expression tree as text that parses back to it, and as LaTeX."""

import re
import unicodedata

from ..space import AXES
from . import expression as ex
from .expression import Expr
from .operators import DELAY, Operator

_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def _letter(character: str) -> str:
    """A Greek letter as its LaTeX command, and any other as it is."""
    plain = unicodedata.normalize("NFKC", character)
    if len(plain) > 1 or plain not in _GREEK:
        return character
    word = unicodedata.name(plain).split()[-1].lower().replace("lamda", "lambda")
    command = word.capitalize() if plain.isupper() else word
    return "{\\" + command + "}"


def _number(value: float) -> str:
    return repr(float(value)).removesuffix(".0")


def _subscript(orders: ex.Orders) -> str:
    return "".join(axis * order for axis, order in zip(AXES, orders, strict=True))


def _join(parts: list[tuple[str, float]], times: str) -> str:
    """A sum of texts with their coefficients, as in -u + 2*v. `times` stands between a coefficient and its text."""

    def scaled(text: str, size: float) -> str:
        if text == "1":
            return _number(size)
        return text if size == 1 else f"{_number(size)}{times}{text}"

    if not parts:
        return "0"
    signed = "".join(f" {'-' if c < 0 else '+'} {scaled(text, abs(c))}" for text, c in parts)
    if signed.startswith(" - "):
        return "-" + signed.removeprefix(" - ")
    return signed.removeprefix(" + ")


def _word(name: str) -> str:
    """A name as LaTeX, upright if it has several letters."""
    return _letter(name) if len(name) == 1 else rf"\mathrm{{{''.join(map(_letter, name))}}}"


def _latex_call(call: ex.Call) -> str:
    """A call as LaTeX: u(t − T) for a delay, the operator's own form if it has one, and otherwise name(arguments)."""
    arguments = [to_latex(argument) for argument in call.arguments]
    if call.operator == DELAY and len(arguments) == 2:
        of, time = call.arguments
        base = arguments[0] if isinstance(of, ex.Field) else f"[{arguments[0]}]"
        minus_time = ex.parts_of(ex.add([(time, -1)]))
        earlier = ex.Sum(((ex.Coordinate("t"), 1), *minus_time))  # not by `add`, so that t comes first
        return f"{base}({to_latex(earlier)})"
    if call.operator.latex and not call.along and len(arguments) == call.operator.arguments:
        return re.sub("#([0-9])", lambda place: arguments[int(place[1]) - 1], call.operator.latex)
    partials = "".join(rf"\partial_{{{place + 1}}}" for place in call.along)
    return f"{partials}{_word(call.operator.name)}({', '.join(arguments)})"


def to_text(expr: Expr) -> str:
    """Text that parses back to the same tree."""

    def closed(child: Expr) -> str:
        """The child, in brackets if it is a sum or a product."""
        return f"({to_text(child)})" if isinstance(child, ex.Sum | ex.Product) else to_text(child)

    match expr:
        case ex.Field(name) | ex.Coordinate(name):
            return name
        case ex.Product(factors):
            return "*".join(closed(f) + (f"^{_number(p)}" if p != 1 else "") for f, p in factors) or "1"
        case ex.Sum(parts):
            return _join([(to_text(part), c) for part, c in parts], "*")
        case ex.Call(operator, arguments, along):
            primes = "".join(f"'{place + 1}" if len(arguments) > 1 else "'" for place in along)
            return f"{operator.name}{primes}({', '.join(map(to_text, arguments))})"
        case ex.Derivative(ex.Field(name), orders) if name.endswith(ex.RATE):
            return f"{name.removesuffix(ex.RATE)}_{_subscript(orders)}t"
        case ex.Derivative(of, orders):
            return f"{closed(of)}_{_subscript(orders)}"
        case ex.Laplacian(of):
            return f"lap({to_text(of)})"
        case ex.Flux(mobility, of):
            return f"div({closed(mobility)}*grad({to_text(of)}))"
        case ex.Dot(left, right):
            return f"dot(grad({to_text(left)}), grad({to_text(right)}))"


def to_latex(expr: Expr) -> str:
    """Maths that both LaTeX and matplotlib can set. Names hold only letters and digits, so they need no escape."""

    def closed(child: Expr, *bare: type) -> str:
        """The child, in brackets unless it is a name or of one of the `bare` types."""
        return to_latex(child) if isinstance(child, (ex.Field, ex.Coordinate, *bare)) else f"({to_latex(child)})"

    def factor(base: Expr, power: float) -> str:
        if power == 1:
            return closed(base, ex.Call, ex.Derivative, ex.Laplacian, ex.Flux, ex.Dot)
        return f"{closed(base, ex.Call, ex.Derivative)}^{{{_number(power)}}}"

    match expr:
        case ex.Field(name) if name.endswith(ex.RATE):
            return to_latex(ex.Derivative(expr, (0, 0, 0)))
        case ex.Derivative(ex.Field(name), orders) if name.endswith(ex.RATE):
            return f"{to_latex(ex.Field(name.removesuffix(ex.RATE)))}_{{{_subscript(orders)}t}}"
        case ex.Field(name) | ex.Coordinate(name):
            return _word(name)
        case ex.Product(factors):
            return r"\,".join(factor(*pair) for pair in factors) or "1"
        case ex.Sum(parts):
            return _join([(to_latex(part), float(f"{c:.6g}")) for part, c in parts], r"\,")
        case ex.Call(Operator("exp"), [ex.Product([(power, 1), (ex.Call(Operator("log"), [base], ()), 1)])], ()):
            return f"{closed(base)}^{{{to_latex(power)}}}"  # exp(power × log(base)), as `ex.power` builds it
        case ex.Call():
            return _latex_call(expr)
        case ex.Derivative(of, orders):
            return f"{closed(of)}_{{{_subscript(orders)}}}"
        case ex.Laplacian(ex.Laplacian(of)):
            return rf"\nabla^{{4}} {closed(of)}"
        case ex.Laplacian(of):
            return rf"\nabla^{{2}} {closed(of)}"
        case ex.Flux(mobility, of):
            return rf"\nabla\cdot({to_latex(mobility)}\,\nabla {closed(of)})"
        case ex.Dot(left, right) if left == right:
            return rf"|\nabla {closed(left)}|^{{2}}"
        case ex.Dot(left, right):
            return rf"\nabla {closed(left)}\cdot\nabla {closed(right)}"
