"""Quick refusals of data from which no equation can be found."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..data import Ensemble
from ..moments import Lattice
from ..terms import Term, check_edges, check_functions
from .delays import check_delays
from .scan import Range

LEAST_FRAMES = 3
_ROWS_PER_TERM = 2
_TRIED_VALUES = 2**20  # on which a user's function must be finite


def check_shape(data: Ensemble) -> None:
    """Refuses data that is no `Ensemble`, that JAX is tracing, or that has too few frames."""
    if not isinstance(data, Ensemble):
        raise TypeError(
            f"discover takes an Ensemble, not {type(data).__name__}. Wrap an array [realization, time, x] as "
            "Ensemble(u, dt=..., dx=...), or read a file or an xarray object with load(...)."
        )
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(data)):
        raise TypeError(
            "discover cannot run inside jit, grad or vmap. Transform fit_vb on Regression.from_data(data, library)."
        )
    if data.frames < LEAST_FRAMES:
        raise ValueError(
            f"Too few frames: the data has {data.frames}, and discovery needs at least {LEAST_FRAMES}. "
            "Record more, or check that the axes are [realization, time, *space]."
        )


def ensembles_of(data: Any) -> list[Ensemble]:
    """The one ensemble or the list of them that was given. They must hold the same fields in the same units."""
    ensembles = list(data) if isinstance(data, list | tuple) and len(data) else [data]
    for own in ensembles:
        check_shape(own)
    first, units = ensembles[0], dict(ensembles[0].units)
    for number, own in enumerate(ensembles[1:], start=2):
        if _contents(own) != _contents(first):
            raise ValueError(
                f"One law needs the same fields in each ensemble, but the first has {_contents(first)}, and number "
                f"{number} has {_contents(own)}. Give them the same names and inputs."
            )
        for name, unit in own.units.items():
            if units.setdefault(name, unit) != unit:
                raise ValueError(
                    f"Ensemble {number} has {name} in {unit}, and an earlier one in {units[name]}. Convert the data, "
                    "since jaxspde converts nothing."
                )
    return ensembles


def _contents(data: Ensemble) -> str:
    """The names of the fields and inputs, and the dimension."""
    names = (f"{name} (input)" if name in data.inputs else name for name in sorted(data.fields))
    return f"{', '.join(names)} in {data.grid.ndim}D"


def check_against(data: Ensemble, terms: Sequence[Term], ranges: Mapping[str, Range]) -> None:
    """Refuses terms that read beyond the data's edges or its start, or a user's function that fails on a sample."""
    check_edges(terms, data.grid)
    check_delays(data, terms, ranges)
    if not any(term.functions for term in terms):
        return
    most_frames = max(_TRIED_VALUES // data.grid.size, 1)
    runs = slice(None, None, math.ceil(data.realizations / most_frames))
    runs_read = len(range(data.realizations)[runs])
    frames = slice(None, None, math.ceil(runs_read * data.frames / most_frames))
    fields = {name: np.asarray(u, float) for name, u in data.read(runs, frames).items()}
    fields |= {name: np.full(data.grid.shape, bounds.at(0.5)) for name, bounds in ranges.items()}
    with jax.enable_x64(True):
        check_functions(terms, fields, data.grid, data.times[frames].reshape(-1, *[1] * data.grid.ndim))  # type: ignore[arg-type]


def check_values(lattice: Lattice) -> None:
    """Refuses a field that is all NaN on the sample, or one that gets an equation and is constant in time."""
    for name in (name for name in lattice.basis.names if name in lattice.data.fields):
        values = lattice.values(name)
        if not np.isfinite(values).any():
            raise ValueError(f"The field {name!r} is all NaN. Check the variable, the mask and the fill value.")
        if name in lattice.basis.fields and not any((abs(np.diff(window, axis=0)) > 0).any() for window in values):
            raise ValueError(
                f"The field {name!r} is constant in time, so it has no dynamics to discover. Check the variable and "
                "the order of the axes; if it is a known quantity, name it in inputs=."
            )


def check_rows(rows: float, sums: np.ndarray, terms: int) -> None:
    """Refuses too few increments for so many terms, or `sums` of the terms' products that have overflowed."""
    if rows < _ROWS_PER_TERM * terms:
        raise ValueError(
            f"Only {rows:.0f} increments can be used, too few for {terms} terms. Rows are lost where a stencil meets a "
            "missing value or an open edge, or where a term is undefined, and a nonlocal term loses each frame that "
            "has a gap. Use fewer or simpler terms, or more data."
        )
    if not np.isfinite(sums).all():
        raise ValueError("Products of the terms overflow. Rescale the data to sizes nearer 1, or use lower powers.")
