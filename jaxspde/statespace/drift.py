"""A sum of terms for each field, as a pytree: the drift of a state-space model, or its g²."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..terms import Functions, Term

Evaluator = Callable[[Sequence[Term], Mapping[str, Any]], list[Array]]
"""Gives the values of terms, from those of the fields, inputs and constants by name."""


class Sums(eqx.Module):
    """Σ coefficient × term for each field.

    Attributes:
        fields: The names of the state's fields. Those that are read by sensors come first.
        rows: For each term, the index of the field whose sum it stands in.
        terms: The terms of all the sums, in one list.
        coefficients: One for each term.
        constants: The value of each name inside the terms that is a number.
        functions: The arrays of the user's functions that the terms call, if they are traced.
    """

    fields: tuple[str, ...] = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True)
    terms: tuple[Term, ...] = eqx.field(static=True)
    coefficients: Float[Array, " terms"]
    constants: dict[str, Float[Array, ""]] = eqx.field(default_factory=dict)
    functions: Functions = eqx.field(default_factory=Functions)

    def only(self, wanted: Callable[[Term], bool]) -> "Sums":
        """The same sums with the wanted terms alone."""
        kept = [k for k, term in enumerate(self.terms) if wanted(term)]
        rows = tuple(self.rows[k] for k in kept)
        terms = tuple(self.terms[k] for k in kept)
        return Sums(self.fields, rows, terms, self.coefficients[np.array(kept, int)], self.constants, self.functions)

    def __call__(
        self, evaluate: Evaluator, state: Float[Array, "fields *batch_and_space"], known: Mapping[str, Any]
    ) -> Float[Array, "fields *batch_and_space"]:
        """Each field's sum. `known` holds the inputs and coordinates.

        A term counts as zero where it is undefined, since an estimate of a positive field may well dip below zero.
        """
        totals = [jnp.zeros_like(state[0]) for _ in self.fields]
        if self.terms:
            named = {**known, **self.constants, **dict(zip(self.fields, state, strict=True))}
            values = evaluate(self.functions.bound(self.terms), named)
            for k, (row, value) in enumerate(zip(self.rows, values, strict=True)):
                totals[row] += self.coefficients[k] * jnp.where(jnp.isnan(value), 0, value)
        return jnp.stack(totals)

    def averaged(
        self,
        evaluate: Evaluator,
        state: Float[Array, "fields *batch_and_space"],
        sd: Float[Array, "fields *#batch_and_space"],
        known: Mapping[str, Any],
    ) -> Float[Array, "fields *batch_and_space"]:
        """Each field's sum, with the reactions averaged over a Gaussian error of the state with this `sd`.

        The average is the unscented transform's, which is exact for cubics. Without it the mean of u³ would lack
        3 u sd², and the coefficient of u would take up the difference.
        """

        def is_reaction(term: Term) -> bool:
            """Whether the term depends on fields at its own node alone, and is not just a field of the state."""
            return term.pointwise and bool(term.fields) and term.name not in self.fields

        plain = self.only(lambda term: not is_reaction(term))(evaluate, state, known)
        reactions = self.only(is_reaction)
        if not reactions.terms:
            return plain
        return plain + reactions(evaluate, sigma_points(state, sd), known).mean(1)


def sigma_points(
    mean: Float[Array, "fields *shape"], sd: Float[Array, "fields *#shape"]
) -> Float[Array, "fields points *shape"]:
    """The unscented transform's points, two for each field, which have this mean and these sds, and no correlation."""
    count = len(mean)
    signs = jnp.concatenate([jnp.eye(count, dtype=mean.dtype), -jnp.eye(count, dtype=mean.dtype)], axis=1)
    offsets = count**0.5 * signs.reshape(count, 2 * count, *[1] * (mean.ndim - 1))
    return mean[:, None] + offsets * sd[:, None]
