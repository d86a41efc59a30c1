"""Terms that are combinations of others on this data."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..results import Concern

_TOLERANCE = 1e-12
_LEAST_SHARE = 1e-4
_MOST_NAMED = 5


def dependent_terms(gram: Float[np.ndarray, "terms terms"]) -> dict[int, list[int]]:
    """For each term that the terms before it can reproduce, those that take part. A zero term has none."""
    from scipy.linalg import solve_triangular

    size = np.sqrt(np.diag(gram))
    size[size == 0] = 1
    gram = gram / np.outer(size, size)
    root, kept, found = np.zeros_like(gram), [], {}  # type: ignore[var-annotated]
    for k in range(len(gram)):
        n = len(kept)
        row = solve_triangular(root[:n, :n], gram[kept, k], lower=True) if n else np.empty(0)
        if (rest := gram[k, k] - row @ row) > _TOLERANCE:
            root[n, : n + 1] = *row, np.sqrt(rest)
            kept.append(k)
        else:
            weights = solve_triangular(root[:n, :n].T, row) if n else row
            found[k] = [kept[i] for i in np.flatnonzero(abs(weights) > _LEAST_SHARE)]
    return found


def of_collinearity(names: Sequence[str], gram: Float[np.ndarray, "terms terms"]) -> list[Concern]:
    """`gram` holds the products of the first of the terms."""
    causes = [
        f"{names[k]} is a combination of {', '.join(names[j] for j in parts)}" if parts else f"{names[k]} is zero"
        for k, parts in dependent_terms(gram).items()
    ]
    if not causes:
        return []
    more = f"; and {len(causes) - _MOST_NAMED} more" if len(causes) > _MOST_NAMED else ""
    message = (
        f"On this data, {'; '.join(causes[:_MOST_NAMED])}{more}. Equations that differ only in these terms fit equally "
        "well, and the shortest is preferred. Remove the redundant terms."
    )
    return [Concern("collinear_terms", message)]
