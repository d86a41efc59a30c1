"""An incompressible velocity: its components' equations as one equation in vector terms, which has no pressure."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .. import diagnostics
from ..regression import Regression
from ..results import Equation, Findings, Fit, Rival
from ..terms import Term, VectorTerm, turned
from .request import ONE, Request, Side


def vector_terms(libraries: Sequence[Sequence[Term]], velocity: tuple[str, ...]) -> list[VectorTerm]:
    """The terms of the components' libraries as vectors.

    Terms that turn into one another when the axes do, such as lap(u) and lap(v), make one vector. Any other term is a
    force along its own axis alone, as buoyancy is.
    """
    unpaired = [list(library) for library in libraries]
    vectors: list[VectorTerm] = []
    for axis, library in enumerate(unpaired):
        while library:
            first = library.pop(0)
            components: list[Term | None] = [None] * len(velocity)
            components[axis] = first
            partners = _partners(first, unpaired[1:], velocity) if axis == 0 else []
            for other, partner in enumerate(partners, start=1):
                components[other] = unpaired[other].pop(unpaired[other].index(partner))
            name = first.name
            while any(name == vector.name for vector in vectors):  # the same force along another axis
                name = f"({name})"
            vectors.append(VectorTerm(name, first.expr, tuple(components), velocity))
    return vectors


def _partners(term: Term, later: Sequence[Sequence[Term]], velocity: tuple[str, ...]) -> list[Term]:
    """The term as it is turned to each later axis, or nothing if it is a scalar or some library lacks one."""
    chain = [term]
    for _ in later:
        chain.append(turned(chain[-1], velocity))
    is_vector = chain[1] != term and all(own in library for own, library in zip(chain[1:], later, strict=True))
    return chain[1:] if is_vector else []


def _common_value(vector: VectorTerm, values: Sequence[Mapping[Term, float]], what: str) -> float:
    """The value that all the components of a vector have, given by component and term."""
    own = {table[term] for table, term in zip(values, vector.components, strict=True) if term is not None}
    if len(own) > 1:
        names = " and ".join(term.name for term in vector.components if term is not None)
        raise ValueError(f"{names} are one vector term, with one coefficient. Give them the same {what}.")
    return own.pop()


def _vector_side(sides: Sequence[Side], velocity: tuple[str, ...]) -> Side:
    """The one drift in vector terms that these drifts of the components make."""
    chances = [dict(zip(side.terms, side.chances.tolist(), strict=False)) for side in sides]
    known = [dict(zip(side.terms[side.free :], side.known.tolist(), strict=True)) for side in sides]
    # Refuse a vector that is known in some components and free in others. Infinity stands for a free coefficient.
    known_or_free = [dict.fromkeys(side.terms, np.inf) | own for side, own in zip(sides, known, strict=True)]
    for vector in vector_terms([side.terms for side in sides], velocity):
        _common_value(vector, known_or_free, "known=")

    def is_stated(vector: VectorTerm) -> bool:
        return any(term in side.stated for term, side in zip(vector.components, sides, strict=True))

    free = vector_terms([list(table) for table in chances], velocity)
    fixed = vector_terms([list(table) for table in known], velocity)
    values = np.array([_common_value(vector, known, "known=") for vector in fixed])
    side = Side((*free, *fixed), sides[0].prior, values, frozenset(vector for vector in free if is_stated(vector)))
    return side.with_chances(np.array([_common_value(vector, chances, "force= and inclusion=") for vector in free]))


def asked(request: Request, velocity: tuple[str, ...]) -> Request:
    """The request in which the first component has the velocity's whole drift, and the others have no equation."""
    first, *others = velocity
    drifts = {name: side for name, side in request.drifts.items() if name not in others}
    drifts[first] = _vector_side([request.drifts[name] for name in velocity], velocity)
    return Request(drifts, {name: request.diffusions[name] for name in drifts})


def with_plain_noise(request: Request, velocity: tuple[str, ...]) -> Request:
    """The request in which g² of the velocity is a constant. The pressure spreads a local kick over the whole flow."""
    constant = {
        name: side.only(np.array([term == ONE for term in side.terms]))
        for name, side in request.diffusions.items()
        if name in velocity
    }
    return Request(request.drifts, request.diffusions | constant)


def _component(fit: Fit, side: Side, axis: int) -> Fit:
    """One component of a fit in vector terms. In its regression, the forces along other axes are held as fitted."""
    names = {}
    for vector in side.terms:
        assert isinstance(vector, VectorTerm)
        component = vector.components[axis]
        if component is not None:
            names[vector.name] = component.name
    kept = np.isin(fit.names, list(names))
    own = fit._only(kept)
    rivals: dict[tuple[str, ...], float] = {}
    for terms, probability in own.rivals:
        renamed = tuple(names[term] for term in terms)
        rivals[renamed] = rivals.get(renamed, 0.0) + probability
    regression = fit._regression
    if regression is not None:
        regression = _held(regression, kept[: side.free], fit.mean[: side.free])
    return dataclasses.replace(
        own,
        names=tuple(names[name] for name in own.names),
        rivals=tuple(Rival(*pair) for pair in rivals.items()),
        _regression=regression,
    )


def _held(regression: Regression, kept: np.ndarray, coefficients: np.ndarray) -> Regression:
    """The regression on the `kept` terms, with the others taken out of the target at these coefficients."""
    gram, projection = np.asarray(regression.gram), np.asarray(regression.projection)
    others = coefficients * ~kept
    energy = regression.target_energy - 2 * others @ projection + others @ gram @ others
    scale = np.asarray(regression.scale)[kept]
    return Regression(
        gram[np.ix_(kept, kept)], (projection - gram @ others)[kept], energy, regression.rows, np.float64(1), scale
    )


def _components(equation: Equation, side: Side, velocity: tuple[str, ...]) -> Iterator[tuple[str, Equation]]:
    """Each component's equation, from the velocity's. They share their noise and their sensor."""
    for axis, name in enumerate(velocity):
        drift = _component(equation.drift, side, axis)
        lags = equation.lags.only(drift.names) if axis == 0 and equation.lags else None
        yield name, dataclasses.replace(equation, drift=drift, lags=lags, noise_correlation={}, incompressible=velocity)


def answered(found: Findings, request: Request, velocity: tuple[str, ...]) -> Findings:
    """The findings for `asked(request)`, with an equation for each component again.

    Terms that only the pressure's gradient tells apart are alike here, so their collinearity is tested anew.
    """
    side = asked(request, velocity).drifts[velocity[0]]
    equations = {}
    for name, equation in found.equations.items():
        correlation = {other: value for other, value in equation.noise_correlation.items() if other not in velocity}
        equations[name] = dataclasses.replace(equation, noise_correlation=correlation)
    equations |= dict(_components(found.equations[velocity[0]], side, velocity))
    concerns = [concern for concern in found.concerns if concern.code != "collinear_terms"]
    for name, equation in found.equations.items():
        fitted_side = side if name in velocity else request.drifts[name]
        concerns += diagnostics.of_collinear_fit(equation.drift, fitted_side.chances)
    note = (
        f"The pressure was removed by taking the curl of the equations of {' and '.join(velocity)}. Terms that turn "
        "into one another when the axes do share one coefficient, and a force that is a gradient cannot be seen."
    )
    ordered = {name: equations[name] for name in request.drifts}
    return found._replace(equations=ordered, concerns=concerns, notes=[*found.notes, note])
