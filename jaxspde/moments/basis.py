"""Terms as products of two factors from a short list."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Int

from ..terms import Term, VectorTerm, about, is_mean, scalars_in, source_of
from ..terms.expression import Field

_COLUMNS = 8  # the terms in play are padded to a multiple, so that few kernels are compiled, and vectorize well


@functools.lru_cache(16)
def _factorized(terms: tuple[Term, ...]) -> list[tuple[Term, Term]]:
    """Each term as a pair of factors.

    All are split before the derivatives, before the fields or not at all, whichever leaves the fewest distinct factors.
    """
    splits = (lambda factor: factor.pointwise, lambda factor: not factor.fields, lambda _: False)
    factorizations = ([term.factorize(is_first) for term in terms] for is_first in splits)
    return min(factorizations, key=lambda pairs: len(set(itertools.chain(*pairs))))


@dataclass(frozen=True)
class Basis:
    """The terms that one pass over the data evaluates.

    Each term is a product of two `factors`, so 42 powers times derivatives cost 12 arrays, and a small program.

    Attributes:
        terms: All terms. A row is dropped where one of the first `required` has no value; the others count as zero.
        required: How many terms belong to the model. The rest are probes for what it lacks.
        fields: The fields that get an equation.
        shifted: The fields that lie far from zero, and so have an expansion point.
        centred: The terms that are evaluated on those fields less their expansion points.
    """

    terms: tuple[Term, ...]
    required: int
    fields: tuple[str, ...]
    shifted: tuple[str, ...] = ()
    centred: frozenset[Term] = frozenset()

    @functools.cached_property
    def evaluated(self) -> tuple[Term, ...]:
        """The terms as they are computed: the centred ones in the shifted fields less their expansion points."""
        return tuple(about(term, self.shifted) if term in self.centred else term for term in self.terms)

    @functools.cached_property
    def targets(self) -> tuple[Term, ...]:
        """The fields that get an equation, less their expansion points."""
        return tuple(about(Term(name, Field(name)), self.shifted) for name in self.fields)

    @property
    def local(self) -> bool:
        """Whether frames may be cut into tiles, since no term needs the whole of one."""
        return all(term.local for term in self.terms)

    @property
    def _pairs(self) -> list[tuple[Term, Term]]:
        return _factorized(self.evaluated)

    @functools.cached_property
    def factors(self) -> tuple[Term, ...]:
        """The distinct factors of the terms, after the targets, which come first."""
        return tuple(dict.fromkeys(itertools.chain(self.targets, *self._pairs)))

    @functools.cached_property
    def index(self) -> Int[np.ndarray, "2 terms"]:
        """The positions in `factors` of each term's two factors."""
        place = {factor: j for j, factor in enumerate(self.factors)}
        return np.array([(place[first], place[second]) for first, second in self._pairs]).T

    @functools.cached_property
    def required_factors(self) -> int:
        """How many of the first factors must have a value on a row."""
        return len(set(itertools.chain(self.targets, *self._pairs[: self.required])))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The fields and coordinates to read: the fields with an equation, and whatever some term names."""
        named = (name for term in scalars_in(self.terms) for name in term.fields | term.coordinates | term.supplied)
        return tuple(sorted({*self.fields, *self.velocity, *named}))

    @functools.cached_property
    def velocity(self) -> tuple[str, ...]:
        """The components of an incompressible velocity, if there is one. The first stands for all among `fields`."""
        return next((term.velocity for term in self.terms if isinstance(term, VectorTerm)), ())

    def columns(self, terms: Sequence[Term]) -> Int[np.ndarray, " columns"]:
        """The position of each of these terms in the basis."""
        position = {term: k for k, term in enumerate(self.terms)}
        return np.array([position[term] for term in terms], int)


def _padded_count(count: int, beside: int) -> int:
    """The count rounded up, so that with so many other columns `beside` it is a positive multiple of `_COLUMNS`."""
    return _COLUMNS * max(math.ceil((count + beside) / _COLUMNS), 1) - beside


def columns_in_play(ranked: Sequence[int], needed: int, beside: int = 0) -> Int[np.ndarray, " columns"]:
    """The first `needed` of the ranked terms, and as many more as fit in the padding, where they cost nothing."""
    return np.array(ranked[: _padded_count(needed, beside)], int)


def padded_columns(columns: Int[np.ndarray, " columns"], beside: int = 0) -> Int[np.ndarray, " padded"]:
    """The columns, repeated up to a multiple of `_COLUMNS` together with those `beside` them."""
    return np.resize(columns, _padded_count(len(columns), beside))


def with_offsets(values: Mapping[str, Any], offsets: Mapping[str, Any]) -> dict[str, Any]:
    """The values, plus each shifted field u less its expansion point under the name u°, which centred terms read.

    A frame's mean, which only a probe reads, is taken about the same point.
    """
    centred = {f"{name}°": values[name] - offset for name, offset in offsets.items() if name in values}
    means = {name: values[name] - offsets.get(source_of(name), 0) for name in filter(is_mean, values)}
    return {**values, **centred, **means}
