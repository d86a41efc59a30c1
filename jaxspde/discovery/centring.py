"""A side's terms as combinations of the columns that are summed, about zero or about a field's usual value."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..diagnostics import dependent_terms
from ..moments import Basis, Lattice
from ..moments.constants import FAR_FROM_ZERO
from ..terms import Term, VectorTerm, expansion
from .request import Request, Side


def expansion_point(values: np.ndarray) -> float:
    """Zero, or for a field far from it, the roundest number within half an sd of its mean."""
    mean, sd = float(np.nanmean(values)), float(np.nanstd(values))
    if not abs(mean) > FAR_FROM_ZERO * sd > 0:
        return 0.0
    # Ever more digits, from the leading one to beyond the smallest float.
    roundings = (round(mean, digits) for digits in range(-int(np.log10(abs(mean)) + 1), 330))
    return next(rounded for rounded in roundings if abs(rounded - mean) < sd / 2)


def _allowed(side: Side) -> set[Term]:
    """The free terms of a side that are not ruled out."""
    return {term for term, p in zip(side.terms, np.asarray(side.prior.inclusion_probability), strict=False) if p > 0}


def centred(lattice: Lattice, request: Request) -> Lattice:
    """The lattice with its terms evaluated about the expansion points of the fields that lie far from zero.

    A term of the library is centred only if every side that may select it also has all the terms of its expansion, so
    that the answer can be written in plain terms again.
    """
    basis = lattice.basis
    points = {name: expansion_point(lattice.values(name)) for name in basis.names if name in lattice.data.fields}
    offsets = {name: point for name, point in points.items() if point}
    library = set(basis.terms[: basis.required])
    sides = [_allowed(side) for side in request.sides]

    def can_be_centred(term: Term) -> bool:
        parts = expansion(term, offsets)
        if parts is None or term not in parts:
            return False
        return term not in library or all(set(parts) <= terms for terms in (library, *sides) if term in terms)

    terms = frozenset(filter(can_be_centred, basis.terms)) if offsets else frozenset()
    return lattice.about(dataclasses.replace(basis, shifted=tuple(offsets), centred=terms), offsets)


@functools.lru_cache(8)
def _expansions(basis: Basis, offsets: tuple[tuple[str, float], ...]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix that expands each column of the basis in the plain terms, and its inverse."""
    size = len(basis.terms)
    forward = np.eye(size)
    for k, term in enumerate(basis.terms[: basis.required]):
        if term in basis.centred and (parts := expansion(term, dict(offsets))):
            forward[basis.columns(list(parts)), k] = list(parts.values())
    # The inverse as the Neumann series Σ (I − forward)ⁿ.
    inverse, power = np.eye(size), np.eye(size)
    while (power := power @ (np.eye(size) - forward)).any():  # exact, since the lower terms run out
        inverse += power
    return forward, inverse


@dataclass(frozen=True, eq=False)
class Centring:
    """One way to write a side in the columns of the basis: about zero, or about the fields' expansion points.

    Attributes:
        side: Its terms and prior.
        free: Each free term, in the columns.
        known: The known part, likewise.
        instruments: The columns that belong to the side.
        plain: Each free term, in the terms as the user wrote them.
        offsets: The expansion points, or none for the plain centring.
    """

    side: Side
    free: Float[np.ndarray, "columns free"]
    known: Float[np.ndarray, " columns"]
    instruments: Float[np.ndarray, "columns terms"]
    plain: Float[np.ndarray, "free free"]
    offsets: Mapping[str, float]

    def columns(self, coefficients: Float[np.ndarray, " free"]) -> Float[np.ndarray, " columns"]:
        """The coefficient of each column, for these coefficients of the free terms and with the known part."""
        return self.free @ coefficients + self.known


def centrings(side: Side, basis: Basis, offsets: Mapping[str, float]) -> list[Centring]:
    """The ways to write a side: the plain centring, and the one about the expansion points if that differs."""
    forward, inverse = _expansions(basis, tuple(offsets.items()))
    identity = np.eye(len(basis.terms))
    columns = basis.columns(side.terms)
    free, fixed = np.split(columns, [side.free])
    about_zero = Centring(
        side,
        free=inverse[:, free],
        known=inverse[:, fixed] @ side.known,
        instruments=identity[:, columns],
        plain=np.eye(side.free),
        offsets={},
    )
    if np.array_equal(forward[:, free], identity[:, free]):
        return [about_zero]
    about_offsets = dataclasses.replace(
        about_zero, free=identity[:, free], plain=forward[np.ix_(free, free)], offsets=offsets
    )
    return [about_zero, about_offsets]


def widened(side: Side, probes: Iterable[Term], lattice: Lattice) -> Side:
    """The side with those probes added that are of its kind, and that its own terms cannot reproduce on the sample."""
    probes = (term for term in probes if isinstance(term, VectorTerm) == isinstance(side.terms[0], VectorTerm))
    terms: Sequence[Term] = [*side.terms, *(term for term in probes if term not in side.terms)]
    columns = lattice.basis.columns(terms)
    dependent = dependent_terms(lattice.gram[np.ix_(columns, columns)])
    return side.widened([term for k, term in enumerate(terms) if k >= len(side.terms) and k not in dependent])
