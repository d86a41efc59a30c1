"""Fields that were not recorded: their place in a request, and the scale that nothing in the data can give them."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..data import Ensemble
from ..moments import Assumptions
from ..terms import Term, check_field_name, parse_term
from .candidates import resolvable_terms
from .request import ONE, Request, Side


def names_of(hidden: Any, data: Ensemble) -> tuple[str, ...]:
    """The names that `hidden=` gives, as "v", "v,w" or a list."""
    names = re.split(r"[\s,]+", hidden.strip()) if isinstance(hidden, str) else hidden or ()
    if not isinstance(names, Iterable):
        raise TypeError(f"hidden= names the fields that were not recorded, as in 'v' or 'v,w'. Got {hidden!r}.")
    names = tuple(dict.fromkeys(names))
    for name in names:
        check_field_name(name)
        if name in data.fields:
            raise ValueError(f"The hidden field {name!r} is in the data. Leave it out of one or the other.")
    return names


def check_assumptions(assume: Assumptions) -> None:
    """Refuses decisions that only the moments can follow, since those cannot see a hidden field."""
    if assume.lag is not None or assume.blur or assume.time_rule not in (None, "continuous"):
        raise ValueError(
            "A hidden field is fitted by the likelihood, which has no lag, blur or solver's step. Leave those out of "
            "assume=."
        )


def check_noises(request: Request, hidden: Sequence[str]) -> None:
    """Refuses a g² that depends on a hidden field, which the likelihood does not fit."""
    for side in request.diffusions.values():
        for term in side.terms:
            if names := sorted(term.fields.intersection(hidden)):
                raise ValueError(
                    f"g² cannot depend on the hidden field {names[0]!r}. Remove {term.name!r} from its library."
                )


def default_libraries(data: Ensemble, hidden: Sequence[str]) -> dict[str, list[str]]:
    """By field, the terms to try. A hidden field is taken to be linear, and to act on the others linearly."""
    seen = [name for name in data.fields if name not in data.inputs]
    usual = [term.name for term in resolvable_terms(data)]
    libraries = {name: [*usual, *hidden] for name in seen}
    for name in hidden:
        diffusion = f"{name}_xx" if data.grid.ndim == 1 else f"lap({name})"
        libraries[name] = [*data.fields, *hidden, diffusion]
    return libraries


def _known_terms(side: Side) -> list[tuple[Term, float]]:
    """The terms of a side whose coefficient is known, each with that coefficient."""
    return list(zip(side.terms[side.free :], side.known, strict=True))


def seen_part(request: Request, hidden: Sequence[str]) -> Request:
    """The request without the hidden fields and the terms that hold them, from which the moments give a start."""

    def without_hidden(side: Side) -> Side:
        is_seen = np.array([term.fields.isdisjoint(hidden) for term in side.terms])
        is_free_and_seen = is_seen[: side.free]
        free = side.only(is_free_and_seen)
        if not is_free_and_seen.any():
            free = free.widened([ONE])
        known = {
            term: value
            for term, value in _known_terms(side)
            if term.fields.isdisjoint(hidden) and term not in free.terms
        }
        return dataclasses.replace(free, terms=(*free.terms, *known), known=np.array(list(known.values())))

    return Request(
        {name: without_hidden(side) for name, side in request.drifts.items() if name not in hidden},
        {name: side for name, side in request.diffusions.items() if name not in hidden},
    )


def _with_known(side: Side, term: Term, value: float) -> Side:
    """The side in which this term is no longer free, but has this coefficient."""
    free = side.only(np.array([other != term for other in side.terms[: side.free]]))
    terms = (*free.terms, *side.terms[side.free :], term)
    return dataclasses.replace(free, terms=terms, known=np.append(side.known, value))


def with_scales(request: Request, hidden: Sequence[str]) -> tuple[Request, list[str]]:
    """The request in which a known coefficient sets the scale of each hidden field, and the notes that say so.

    If v solves the equations, then so does any multiple of v, with other coefficients. So where no term of a recorded
    field's drift holds v with a known coefficient, the first that holds it gets the coefficient 1.
    """
    drifts = dict(request.drifts)
    notes = []
    seen = [name for name in drifts if name not in hidden]
    for name in hidden:
        for term, value in _known_terms(drifts[name]):
            if value and name not in term.fields and not _known_couplings(drifts, seen, name):
                raise ValueError(
                    f"The known coefficient of {term.name!r} would set the scale of the hidden field {name!r}. Set "
                    f"that where {name} acts instead, as in known={{'{seen[0]}': {{'{name}': 1}}}}."
                )
        if couplings := _known_couplings(drifts, seen, name):
            field, term = couplings[0]
            scale = f"Its scale and sign are set by the known coefficient of {term.name} in the drift of {field}."
        else:
            field, term = _first_coupling(drifts, seen, name)
            drifts[field] = _with_known(drifts[field], term, 1.0)
            scale = (
                f"Its scale and sign are arbitrary, so {term.name} was given the coefficient 1 in the drift of {field}."
            )
        notes.append(
            f"The field {name} was not recorded. {scale} Nor can the data tell {name} from {name} plus a constant or "
            f"a multiple of {field}, with other terms to match: of those, the simplest equations are given."
        )
    return Request(drifts, request.diffusions), notes


def _known_couplings(drifts: dict[str, Side], seen: Sequence[str], hidden: str) -> list[tuple[str, Term]]:
    """The recorded fields on which a hidden one acts with a known coefficient, each with that term."""
    return [
        (name, term) for name in seen for term, value in _known_terms(drifts[name]) if value and hidden in term.fields
    ]


def _first_coupling(drifts: dict[str, Side], seen: Sequence[str], hidden: str) -> tuple[str, Term]:
    """The first term by which a hidden field may act on a recorded one; by default, the field itself on the first."""
    for name in seen:
        for term, chance in zip(drifts[name].terms, drifts[name].chances, strict=False):
            if chance and hidden in term.fields:
                return name, term
    return seen[0], parse_term(hidden)
