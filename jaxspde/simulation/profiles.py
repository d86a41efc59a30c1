"""Coefficients that vary in space or time, written as many terms such as cos(0.3*x)*u_xx."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..space import Grid
from ..terms import Functions, Term, evaluate
from ..terms import expression as ex


@functools.lru_cache(4096)
def _apart(term: Term) -> tuple[Term, Term]:
    """The term as (its factors in the coordinates alone) × (the rest)."""
    factors = ex.factors_of(term.expr)
    known = [pair for pair in factors if (factor := Term("", pair[0])).pointwise and not factor.fields]
    return Term("", ex.multiply(known)), Term("", ex.multiply(pair for pair in factors if pair not in known))


def gathered(
    pairs: Sequence[tuple[Term, Any]], grid: Grid, t: Float[Array, ""], functions: Functions
) -> list[tuple[Term, Any]]:
    """The same sum, in which terms that differ only by such factors are one, with a coefficient for each node.

    A step then costs each realization one product for a profile, however many terms spell it.
    """
    if not any(term.coordinates for term, _ in pairs):
        return list(pairs)
    profiles = functions.bound(_apart(term)[0] for term, _ in pairs)
    shapes = evaluate(profiles, {"u": jnp.zeros(grid.shape, t.dtype)}, grid, t)
    sums: dict[Term, Any] = {}
    for (term, c), shape in zip(pairs, shapes, strict=True):
        sums[_apart(term)[1]] = sums.get(_apart(term)[1], 0) + c * shape
    return list(sums.items())
