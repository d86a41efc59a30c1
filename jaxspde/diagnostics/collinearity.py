"""Terms that are combinations of others on this data, exactly or as far as it can tell."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..moments import least_squares
from ..moments.constants import DISCREPANCY, SDS
from ..results import Concern, Fit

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


def _best_pair(products: Float[np.ndarray, "terms+2 terms+2"]) -> tuple[float, list[int]]:
    """The χ² that the best two terms explain of the target, and those two.

    The last two columns are the term that they are to replace, and the target. A pair that reproduces that term only
    spells it another way, and does not count.
    """
    size = np.sqrt(np.diag(products).clip(np.finfo(float).tiny))
    correlation = products / np.outer(size, size)
    between, free = correlation[:-2, :-2], 1 - correlation[:-2, :-2] ** 2

    def explained(along: np.ndarray) -> np.ndarray:
        form = along**2 + along[:, None] ** 2 - 2 * between * np.outer(along, along)
        return np.where(free > _LEAST_SHARE, form / free.clip(_LEAST_SHARE), 0)

    gains = explained(correlation[-1, :-2]) * (explained(correlation[-2, :-2]) < 1 - DISCREPANCY**2)
    return float(gains.max() * products[-1, -1]), [int(k) for k in np.unravel_index(gains.argmax(), gains.shape)]


def of_substitutes(name: str, drift: Fit, open_terms: Bool[np.ndarray, " free"]) -> Iterator[Concern]:
    """Whether a term that seems sure could be replaced by two others, which fit better.

    The shorter equation is then preferred by the prior alone, as where a recording holds only a few patterns.
    `open_terms` are those that were neither forced nor ruled out.
    """
    if (regression := drift._regression) is None or drift.shifted:
        return
    border = np.append(regression.projection, regression.target_energy)
    products = np.vstack([np.column_stack([regression.gram, regression.projection]), border])
    selected = drift.selected[: len(open_terms)]
    others = np.flatnonzero(open_terms & ~selected)
    for term in np.flatnonzero(selected & open_terms) if len(others) > 1 else ():
        kept, rest = np.setdiff1d(np.flatnonzero(selected), term), np.append(others, [term, -1])
        across = products[np.ix_(kept, rest)]
        left = products[np.ix_(rest, rest)] - across.T @ least_squares(products[np.ix_(kept, kept)], across)
        own, (gain, pair) = left[-2, -1] ** 2 / max(left[-2, -2], np.finfo(float).tiny), _best_pair(left)
        if gain > own > SDS**2:
            yield Concern(
                "ambiguous_terms",
                f"In the drift of {name}, {' and '.join(drift.names[k] for k in others[pair])} together fit better "
                f"than {drift.names[term]}, which was chosen only for being shorter. The recording holds too few "
                "patterns to tell them apart. Add runs from other starts, or lower the sensor's noise.",
            )
            return
