"""Noise that fields have in common."""

from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from .noise import ConservedNoise, Noise

Links: TypeAlias = tuple[tuple[str, str, float], ...]
"""Each pair of fields whose noise is correlated, in alphabetical order, with that correlation."""

_ROUNDING = 1e-9


def can_share(first: Noise, second: Noise) -> bool:
    """Whether two noises can be correlated: if both are conserved, or neither is.

    Conserved noise is drawn between the nodes, and any other on them.
    """
    return isinstance(first, ConservedNoise) == isinstance(second, ConservedNoise)


def checked_links(given: Mapping[str, Mapping[str, float]] | None, noises: Mapping[str, Noise]) -> Links:
    """The argument `noise_correlation`, checked, as `Links`. `noises` holds the fields that have a diffusion."""
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(row, Mapping) for row in given.values()):
        raise TypeError(f"noise_correlation must be a dict of dicts, such as {{'u': {{'v': 0.6}}}}, got {given!r}.")
    entries = [(a, b, value) for a, row in given.items() for b, value in row.items()]
    pairs: dict[tuple[str, str], float] = {}
    for a, b, value in entries:
        if getattr(value, "shape", None) == () and not isinstance(value, Real):
            value = np.asarray(value).item()
        if not isinstance(value, Real) or not -1 <= float(value) <= 1 or (a == b and value != 1):
            wanted = "1" if a == b else "a number from -1 to 1"
            raise ValueError(f"The noise correlation of {a!r} with {b!r} must be {wanted}, got {value!r}.")
        if quiet := [name for name in (a, b) if name not in noises]:
            raise ValueError(
                f"noise_correlation names {quiet[0]!r}, which is not a field with noise. "
                "Give it a drift and a diffusion, or leave it out."
            )
        first_value = pairs.setdefault((min(a, b), max(a, b)), float(value))
        if abs(first_value - value) > _ROUNDING:
            raise ValueError(f"noise_correlation has two values for {a!r} with {b!r}. It is symmetric, so give one.")
        if value and not can_share(noises[a], noises[b]):
            raise ValueError(
                f"Only one of {a!r} and {b!r} has conserved noise, so they have no source to share. "
                "Give both ConservedNoise() or neither, or leave out their correlation."
            )
    links = tuple((a, b, value) for (a, b), value in sorted(pairs.items()) if a != b and value)
    if not links:
        return links
    _, matrix = matrix_of(links)
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_ROUNDING:
        raise ValueError(
            f"No noises can have these correlations: their matrix has the eigenvalue {least:.3g}, and must be positive "
            "semi-definite. A pair that is left out counts as 0; give every pair, or make them weaker."
        )
    return links


def matrix_of(links: Links) -> tuple[list[str], Float[np.ndarray, "fields fields"]]:
    """The fields that share noise, and their correlation matrix."""
    names = sorted({name for link in links for name in link[:2]})
    matrix = np.eye(len(names))
    for a, b, value in links:
        i, j = names.index(a), names.index(b)
        matrix[i, j] = matrix[j, i] = value
    return names, matrix


def mixtures(links: Links) -> dict[str, dict[str, float]]:
    """For each field that shares noise, the weight that it gives to each field's independent source.

    The weights are the rows of the correlation matrix's symmetric square root.
    """
    names, matrix = matrix_of(links)
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(np.where(values > _ROUNDING, values, 0))) @ vectors.T
    return {name: dict(zip(names, row.tolist(), strict=True)) for name, row in zip(names, root, strict=True)}
