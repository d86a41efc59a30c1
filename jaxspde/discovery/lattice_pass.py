"""From the lattice's fits on the sample to those on all the data."""

import dataclasses

from ..moments import Candidate, Sums
from ..streaming import Chunk, total
from .lattice_fit import LatticeFit

_MOST_PASSES = 3


def _after_a_pass(fits: list[LatticeFit]) -> list[LatticeFit]:
    """The fits with their candidates summed over all the data. A rule that one stage rules out is summed no further."""
    task = fits[0].task

    def summed(candidates: list[Candidate], chunks: list[Chunk]) -> list[Sums]:
        return task.lattice.on_chunks(candidates, chunks, task.mesh, task.progress)

    def with_sums(candidates: list[Candidate], sums: list[Sums]) -> list[LatticeFit]:
        pairs = list(zip(candidates, sums, strict=True))
        return [dataclasses.replace(fit, evaluations=[p for p in pairs if p[0].field == fit.field]) for fit in fits]

    candidates = [candidate for fit in fits for candidate in fit.candidates]
    has_rival_rules = len(candidates) > len(fits)
    first, *later = task.lattice.stages(task.mesh) if has_rival_rules else [task.lattice.chunks(task.mesh)]
    passed = with_sums(candidates, summed(candidates, first))
    for chunks in later:
        kept = [pair for fit in passed for pair in fit.in_contention]
        candidates = [candidate for candidate, _ in kept]
        passed = with_sums(candidates, total([[sums for _, sums in kept], summed(candidates, chunks)]))
    return passed


def with_all_the_data(fits: dict[str, LatticeFit]) -> dict[str, LatticeFit]:
    """The fits after a pass over all the data, under each plausible time rule.

    One pass is enough, unless it brings in a term that the sample gave no sign of.
    """
    unsettled = list(fits.values())
    if unsettled[0].task.lattice.complete:
        return fits
    for _ in range(_MOST_PASSES):
        passed = _after_a_pass(unsettled)
        fits = fits | {fit.field: fit for fit in passed}
        unsettled = [fit for fit in passed if not fit.settled]
        if not unsettled:
            break
    return fits
