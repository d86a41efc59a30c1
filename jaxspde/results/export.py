"""A result as SymPy expressions, and as a pandas table."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

from ..space import AXES
from ..terms import expression as ex
from ..terms.operators import DELAY
from . import table
from .summary import RUN, Equation, Fit


class Sides(NamedTuple):
    """f and g² of one field, as SymPy expressions."""

    drift: Any
    diffusion: Any


def optional(package: str) -> ModuleType:
    """Import a package of the `export` extra, or say how to install it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f'This export needs {package}. In the clone, run: pip install ".[export]"') from error


def to_sympy(equations: Mapping[str, Equation], ndim: int) -> dict[str, Sides]:
    """Each field's drift and g² in SymPy. They are built from the terms' trees, so no text is ever evaluated."""
    sympy = optional("sympy")
    axes = [sympy.Symbol(axis) for axis in AXES[:ndim]]
    t = sympy.Symbol("t")

    def exact(number: float) -> Any:
        return sympy.Integer(int(number)) if float(number).is_integer() else sympy.Float(number)

    def called(call: ex.Call) -> Any:
        """A call, or its derivative along some arguments. An operator that SymPy lacks is an undefined function."""
        name = call.operator.sympy
        dummies = [sympy.Dummy(real=True) for _ in call.arguments]
        function = getattr(sympy, name) if name else sympy.Function(call.operator.name)
        arguments = list(map(convert, call.arguments))
        if not call.along:
            return function(*arguments)
        derivative = function(*dummies).diff(*(dummies[place] for place in call.along))
        return derivative.subs(zip(dummies, arguments, strict=True))

    def convert(expr: ex.Expr) -> Any:
        match expr:
            case ex.Field(name) if name.endswith(ex.RATE):
                return sympy.Derivative(convert(ex.Field(name.removesuffix(ex.RATE))), t)
            case ex.Field(name):
                return sympy.Function(name)(*axes, t)
            case ex.Coordinate(name):
                return sympy.Symbol(name)
            case ex.Product(factors):
                return sympy.Mul(*(convert(factor) ** exact(power) for factor, power in factors))
            case ex.Sum(parts):
                return sympy.Add(*(exact(c) * convert(part) for part, c in parts))
            case ex.Call(operator, (of, time)) if operator == DELAY:
                return convert(of).subs(t, t - convert(time))
            case ex.Call():
                return called(expr)
            case ex.Derivative(of, orders):
                return sympy.Derivative(convert(of), *((x, n) for x, n in zip(axes, orders, strict=False) if n))
            case ex.Laplacian(of):
                return sympy.Add(*(sympy.Derivative(convert(of), (x, 2)) for x in axes))
            case ex.Flux(mobility, of):
                return sympy.Add(*(sympy.Derivative(convert(mobility) * convert(of).diff(x), x) for x in axes))
            case ex.Dot(left, right):
                return sympy.Add(*(convert(left).diff(x) * convert(right).diff(x) for x in axes))

    def coefficient(fit: Fit, term: str, value: float) -> Any:
        """The number, or if it differs between runs, a choice by the symbol `run`."""
        if term not in fit.profiles or fit.profiles[term].varies != (RUN,):
            return sympy.Float(value)
        profile = fit.profiles[term]
        (runs,) = profile.positions
        pairs = zip(profile.mean.tolist(), runs.tolist(), strict=True)
        return sympy.Piecewise(*((mean, sympy.Eq(sympy.Symbol(RUN), int(run))) for mean, run in pairs))

    def side(fit: Fit) -> Any:
        terms = fit._expanded.coefficients.items()
        return sympy.Add(*(coefficient(fit, term, c) * convert(fit._term(term).expr) for term, c in terms if c))

    def drift(name: str, equation: Equation) -> Any:
        if not equation.incompressible:
            return side(equation.drift)
        pressure = sympy.Function("pressure")(*axes, t)
        return side(equation.drift) - sympy.Derivative(pressure, axes[equation.incompressible.index(name)])

    return {name: Sides(drift(name, e), side(e.diffusion)) for name, e in equations.items()}


def to_pandas(equations: Mapping[str, Equation], units: Mapping[str, str], given: bool = False) -> Any:
    """A row for each candidate term. Equations that were `given` have no probabilities."""
    rows = [row for name, equation in equations.items() for row in table.rows(name, equation, units, given)]
    return optional("pandas").DataFrame(rows, columns=table.Row._fields).astype({"sd": float, "probability": float})
