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
def _profile_and_rest(term: Term) -> tuple[Term, Term]:
    """The term as a product of two: its profile, which holds the factors in the coordinates alone, and the rest."""
    profile, rest = [], []
    for pair in ex.factors_of(term.expr):
        factor = Term("", pair[0])
        if factor.pointwise and not factor.fields:
            profile.append(pair)
        else:
            rest.append(pair)
    return Term("", ex.multiply(profile)), Term("", ex.multiply(rest))


def gathered(
    pairs: Sequence[tuple[Term, Any]], grid: Grid, t: Float[Array, ""], functions: Functions
) -> list[tuple[Term, Any]]:
    """The same sum, in which terms that differ only by their profiles are one, with a coefficient for each node.

    A step then costs each realization one product for a varying coefficient, however many terms make it up.
    """
    if not any(term.coordinates for term, _ in pairs):
        return list(pairs)
    profiles = functions.bound(_profile_and_rest(term)[0] for term, _ in pairs)
    shapes = evaluate(profiles, {"u": jnp.zeros(grid.shape, t.dtype)}, grid, t)
    sums: dict[Term, Any] = {}
    for (term, c), shape in zip(pairs, shapes, strict=True):
        _, rest = _profile_and_rest(term)
        sums[rest] = sums.get(rest, 0) + c * shape
    return list(sums.items())
