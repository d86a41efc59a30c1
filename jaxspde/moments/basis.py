"""Terms as products of two short lists of factors."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..terms import Term, about, parse_term

# Past this many table entries for each term, the table costs more than it saves.
_MOST_ENTRIES_PER_TERM = 3
_COLUMNS = 8  # the terms in play are padded to a multiple, so that few kernels are compiled


@dataclass(frozen=True)
class Basis:
    """The terms that one pass over the data evaluates.

    Each term is left[i] × right[j], so 42 powers times derivatives cost 7 + 6 arrays, and their sums against a
    residual are one small matrix product.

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
        return tuple(about(term, self.shifted) if term in self.centred else term for term in self.terms)

    @functools.cached_property
    def targets(self) -> tuple[Term, ...]:
        """The fields that get an equation, less their expansion points."""
        return tuple(about(parse_term(name), self.shifted) for name in self.fields)

    @functools.cached_property
    def _pairs(self) -> list[tuple[Term, Term]]:
        pairs = [term.factorize() for term in self.evaluated]
        entries = len({left for left, _ in pairs}) * len({right for _, right in pairs})
        if entries <= _MOST_ENTRIES_PER_TERM * len(pairs):
            return pairs
        return [(parse_term("1"), term) for term in self.evaluated]

    @functools.cached_property
    def left(self) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(left for left, _ in self._pairs))

    @functools.cached_property
    def right(self) -> tuple[Term, ...]:
        return tuple(dict.fromkeys(right for _, right in self._pairs))

    @functools.cached_property
    def index(self) -> Int[np.ndarray, "2 terms"]:
        return np.array([(self.left.index(left), self.right.index(right)) for left, right in self._pairs]).T

    @functools.cached_property
    def required_factors(self) -> frozenset[Term]:
        return frozenset(factor for pair in self._pairs[: self.required] for factor in pair)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The fields and coordinates to read: the fields with an equation, and whatever some term names."""
        return tuple(sorted({*self.fields, *(name for term in self.terms for name in term.fields | term.coordinates)}))

    def columns(self, terms: Sequence[Term]) -> Int[np.ndarray, " columns"]:
        position = {term: k for k, term in enumerate(self.terms)}
        return np.array([position[term] for term in terms], int)

    def table(self, coefficients: Float[np.ndarray, "sets terms"]) -> Float[np.ndarray, "sets left right"]:
        """Coefficients of the terms, laid out by their two factors."""
        table = np.zeros((len(coefficients), len(self.left), len(self.right)))
        table[:, *self.index] = coefficients
        return table


def columns_in_play(ranked: Sequence[int], needed: int) -> Int[np.ndarray, " columns"]:
    """The first `needed` of the ranked terms, and as many more as cost nothing."""
    return np.array(ranked[: _COLUMNS * max(math.ceil(needed / _COLUMNS), 1)], int)


def padded_columns(columns: Int[np.ndarray, " columns"]) -> Int[np.ndarray, " padded"]:
    return np.resize(columns, _COLUMNS * max(math.ceil(len(columns) / _COLUMNS), 1))


def with_offsets(values: Mapping[str, Any], offsets: Mapping[str, Any]) -> dict[str, Any]:
    """With the variables of centred terms."""
    return {**values, **{f"{name}°": values[name] - offset for name, offset in offsets.items() if name in values}}
