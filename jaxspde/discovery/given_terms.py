"""Reading the equation that is given to `fit`: its terms, their coefficients, and the names that are constants."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..data import Ensemble
from ..terms import RATE, Operator, Term, check_terms, differentiated_constant, multiplied_out, parse_term
from . import flow

Terms = dict[str, dict[Term, Term]]
"""By field, each term and its coefficient, which is a formula in the constants."""


def _texts_by_field(data: Ensemble, drift: Any) -> dict[str, str]:
    """The `drift` argument as one text for each field that needs an equation, in the data's order."""
    fields = [name for name in data.fields if name not in data.inputs]
    texts = drift if isinstance(drift, Mapping) else {fields[0]: drift}
    if not all(isinstance(text, str) for text in texts.values()):
        raise TypeError(f"The drift is text such as 'D*u_xx - k*u', or a dict of such by field, got {drift!r}.")
    if set(texts) != set(fields):
        raise ValueError(
            f"The data needs an equation for each of {', '.join(fields)}. Give a dict of drifts with those names, or "
            "name a field that needs none in the data's inputs=."
        )
    return {name: texts[name] for name in fields}


def _check_derivatives(side: Term, constants: tuple[str, ...], data: Ensemble) -> None:
    """Refuses a drift that holds a derivative in time, or a derivative of a constant."""
    if rates := [name for name in side.fields if name.endswith(RATE)]:
        raise ValueError(
            f"fit takes equations of first order in time, and this one holds {rates[0]}. "
            "Use discover with time_order=2 and force=."
        )
    if name := differentiated_constant(side, constants):
        raise ValueError(
            f"{side.name!r} differentiates {name!r}, which is no field. The fields are {', '.join(data.fields)}."
        )


def parse_drift(data: Ensemble, drift: Any, functions: Sequence[Operator]) -> tuple[Terms, tuple[str, ...]]:
    """The terms of each field's drift, multiplied out, and the sorted names of the constants.

    Every name that is no field of the data is a constant. A drift without terms becomes 0 times the term 1.
    """
    sides = {name: parse_term(text, functions) for name, text in _texts_by_field(data, drift).items()}
    names = {name for side in sides.values() for name in side.fields}
    constants = tuple(sorted(names - set(data.fields)))
    for side in sides.values():
        _check_derivatives(side, constants, data)
    check_terms(sides.values(), data.fields, data.grid.ndim, constants)
    terms = {name: multiplied_out(side, constants) for name, side in sides.items()}
    if not any(term.fields & set(data.fields) for own in terms.values() for term in own):
        raise ValueError(
            f"The drift names none of the data's fields, which are {', '.join(data.fields)}. Write it in those."
        )
    return {name: own or {parse_term("1"): parse_term("0")} for name, own in terms.items()}, constants


def constants_inside(terms: Terms, constants: Sequence[str]) -> list[str]:
    """The sorted names of the constants that stand inside a term, as K does in u/(K + u)."""
    names = {name for own in terms.values() for term in own for name in term.fields}
    return sorted(names & set(constants))


def check_vector_terms(terms: Terms, velocity: tuple[str, ...]) -> None:
    """Refuses components of one vector term that were given different coefficients."""
    for vector in flow.vector_terms([list(terms[name]) for name in velocity], velocity):
        components = zip(velocity, vector.components, strict=True)
        by_coefficient = {terms[name][term]: term for name, term in components if term}
        if len(by_coefficient) > 1:
            names = " and ".join(term.name for term in by_coefficient.values())
            raise ValueError(f"{names} are one vector term, with one coefficient. Write the same in front of each.")
