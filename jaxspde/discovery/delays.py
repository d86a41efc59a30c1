"""Terms with a delay: the pasts that they read are further inputs of the data, which are read when they are needed."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..data import Ensemble, lazy
from ..data.derived import with_inputs
from ..moments.rules import pauses
from ..terms import Between, Term, pasts_of

_LEAST_SHARE = 0.25  # of the recording, that must be left after the longest delay


def check_delays(data: Ensemble, terms: Iterable[Term], ranges: Mapping[str, tuple[float, float]]) -> None:
    """Refuses a delay that may be negative, or that leaves too little of the recording."""
    duration = float(data.times[-1] - data.times[0])
    for term in terms:
        bounds = {name: ranges[name] for name in term.fields & set(ranges)}
        corners = [dict(zip(bounds, corner, strict=True)) for corner in itertools.product(*bounds.values())]
        for past in pasts_of([term]):
            delays = [past.delay(corner) for corner in corners]
            if min(delays) < 0 or min(delays) == 0 < max(delays):
                raise ValueError(f"The delay in {term.name!r} must be positive. Give its constant a range above zero.")
            if max(delays) > (1 - _LEAST_SHARE) * duration:
                raise ValueError(
                    f"The delay in {term.name!r} reaches {max(delays):g}, and the record lasts {duration:g}. A frame "
                    f"can be used only once the delay has passed, so keep it under {(1 - _LEAST_SHARE) * duration:g}, "
                    "or record for longer."
                )


def _delayed(array: Any, times: Float[np.ndarray, " frames"], delay: float) -> lazy.LazyArray:
    """A lazy view of a field as it was `delay` before each frame. It is NaN before the record and inside a pause."""
    between = Between.of(times, times - delay)
    in_pause = np.append(pauses(np.diff(times)), False)[between.before] & (between.share > 0)
    is_known = between.inside & ~in_pause

    def read(index: lazy.Index) -> np.ndarray:
        before, share, known = (a[index[1]] for a in (between.before, between.share, is_known))
        first = int(before[0])
        frames = slice(first, int(before[-1]) + 2)
        u = np.asarray(lazy.take(array, (index[0], frames))[:, :, *index[2:]], float)
        values = Between(before - first, share, known).read(u)
        values[:, ~known] = np.nan
        return values

    return lazy.LazyArray(tuple(array.shape), np.dtype(float), read)


def with_pasts(data: Ensemble, terms: Iterable[Term], constants: Mapping[str, float]) -> Ensemble:
    """The data with each past that the terms read as one more input, so that a new delay needs no compilation."""
    pasts = {
        past.name: _delayed(data.fields[past.field], data.times, past.delay(constants)) for past in pasts_of(terms)
    }
    return with_inputs(data, pasts)
