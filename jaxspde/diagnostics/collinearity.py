"""Terms that are combinations of others on this data, exactly or as far as it can tell."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..moments import least_squares
from ..moments.constants import DISCREPANCY, SDS
from ..results import Concern, Fit

_LEAST_PIVOT = 1e-12  # the share of a term's sum of squares that must be its own, for it to be independent
_LEAST_WEIGHT = 1e-4  # in a combination of terms of unit length, under which a term is not named as a part
_LEAST_DETERMINANT = 1e-4  # 1 − ρ² of two terms, under which they are too alike to count as a pair
_MOST_NAMED = 5


def dependent_terms(gram: Float[np.ndarray, "terms terms"]) -> dict[int, list[int]]:
    """By index, each term that is a linear combination of earlier ones, with the terms that take part.

    A term that is zero has no parts. They are found by a Cholesky factorisation of the correlation matrix, which skips
    each column whose pivot vanishes.
    """
    from scipy.linalg import solve_triangular

    norms = np.sqrt(np.diag(gram))
    norms[norms == 0] = 1
    correlation = gram / np.outer(norms, norms)
    lower = np.zeros_like(correlation)
    independent: list[int] = []
    dependent = {}
    for k in range(len(correlation)):
        n = len(independent)
        row = solve_triangular(lower[:n, :n], correlation[independent, k], lower=True) if n else np.empty(0)
        pivot = correlation[k, k] - row @ row
        if pivot > _LEAST_PIVOT:
            lower[n, : n + 1] = *row, np.sqrt(pivot)
            independent.append(k)
        else:
            weights = solve_triangular(lower[:n, :n].T, row) if n else row
            dependent[k] = [independent[i] for i in np.flatnonzero(abs(weights) > _LEAST_WEIGHT)]
    return dependent


def of_collinearity(names: Sequence[str], gram: Float[np.ndarray, "terms terms"]) -> list[Concern]:
    """Warn of terms that are exact combinations of others. `gram` is the Gram matrix of the leading `names`."""
    causes = []
    for k, parts in dependent_terms(gram).items():
        if parts:
            causes.append(f"{names[k]} is a combination of {', '.join(names[j] for j in parts)}")
        else:
            causes.append(f"{names[k]} is zero")
    if not causes:
        return []
    more = f"; and {len(causes) - _MOST_NAMED} more" if len(causes) > _MOST_NAMED else ""
    message = (
        f"On this data, {'; '.join(causes[:_MOST_NAMED])}{more}. Equations that differ only in these terms fit equally "
        "well, and the shortest is preferred. Remove the redundant terms."
    )
    return [Concern("collinear_terms", message)]


def of_collinear_fit(fit: Fit, chances: Float[np.ndarray, " free"]) -> list[Concern]:
    """Warn of terms that are exact combinations of others in a fit's own regression.

    `chances` are the prior probabilities of its free terms. One that is ruled out is not tested.
    """
    if fit._regression is None:
        return []
    allowed = np.flatnonzero(chances)
    gram = np.asarray(fit._regression.gram)[np.ix_(allowed, allowed)]
    return of_collinearity([fit.names[k] for k in allowed], gram)


def _best_pair(products: Float[np.ndarray, "terms+2 terms+2"]) -> tuple[float, list[int]]:
    """The largest χ² of the target that two terms explain together, and the indices of those two.

    `products` is a Gram matrix whose last two columns are the term that they are to replace, and the target. A pair
    that reproduces that term is only another way to write it, and does not count.
    """
    norms = np.sqrt(np.diag(products).clip(np.finfo(float).tiny))
    correlation = products / np.outer(norms, norms)
    between = correlation[:-2, :-2]
    determinant = 1 - between**2

    def r_squared(r: Float[np.ndarray, " terms"]) -> Float[np.ndarray, "terms terms"]:
        """R² of each pair, (rᵢ² + rⱼ² − 2 ρᵢⱼ rᵢ rⱼ) / (1 − ρᵢⱼ²), for a column whose correlations with them are r."""
        numerator = r**2 + r[:, None] ** 2 - 2 * between * np.outer(r, r)
        return np.where(determinant > _LEAST_DETERMINANT, numerator / determinant.clip(_LEAST_DETERMINANT), 0)

    is_different = r_squared(correlation[-2, :-2]) < 1 - DISCREPANCY**2
    explained = r_squared(correlation[-1, :-2]) * is_different
    pair = np.unravel_index(explained.argmax(), explained.shape)
    return float(explained.max() * products[-1, -1]), [int(k) for k in pair]


def of_substitutes(name: str, drift: Fit, open_terms: Bool[np.ndarray, " free"]) -> Iterator[Concern]:
    """Warn if a significant term could be replaced by two others that fit better.

    The shorter equation is then preferred by the prior alone, as where a recording holds only a few patterns.
    `open_terms` are those that were neither forced nor ruled out.
    """
    regression = drift._regression
    if regression is None or drift.shifted:
        return
    border = np.append(regression.projection, regression.target_energy)
    products = np.vstack([np.column_stack([regression.gram, regression.projection]), border])
    selected = drift.selected[: len(open_terms)]
    others = np.flatnonzero(open_terms & ~selected)
    if len(others) < 2:
        return
    for term in np.flatnonzero(selected & open_terms):
        # Regress the other selected terms out of the candidates, of this term and of the target.
        kept = np.setdiff1d(np.flatnonzero(selected), term)
        rest = np.append(others, [term, -1])
        across = products[np.ix_(kept, rest)]
        partial = products[np.ix_(rest, rest)] - across.T @ least_squares(products[np.ix_(kept, kept)], across)
        term_chi_square = partial[-2, -1] ** 2 / max(partial[-2, -2], np.finfo(float).tiny)
        pair_chi_square, pair = _best_pair(partial)
        if pair_chi_square > term_chi_square > SDS**2:
            yield Concern(
                "ambiguous_terms",
                f"In the drift of {name}, {' and '.join(drift.names[k] for k in others[pair])} together fit better "
                f"than {drift.names[term]}, which was chosen only for being shorter. The recording holds too few "
                "patterns to tell them apart. Add runs from other starts, or lower the sensor's noise.",
            )
            return
