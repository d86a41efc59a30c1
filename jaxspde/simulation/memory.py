"""Noise with a memory, as one more field that is driven by white noise and only decays.

With the time τ, the noise g dW becomes η dt, where dη = (−η dt + g dW) / τ. That is Ornstein and Uhlenbeck's process.
Over times much longer than τ it acts as g dW would.
"""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

from ..space import Grid, fields_of, own_walls, resolve_boundaries
from .model import SPDE


def source_name(field: str, taken: Collection[str]) -> str:
    """The name for the field that holds this one's noise: the first of uNoise, uNoise1, … that is not `taken`."""
    names = (f"{field}Noise{number or ''}" for number in itertools.count())
    return next(name for name in names if name not in taken)


def sources_of(model: SPDE) -> dict[str, str]:
    """For each field whose noise has a memory, the name of the field that holds that noise."""
    taken = (*model.fields, *model.inputs)
    return {name: source_name(name, taken) for name in model.noise_time if model.diffusion[name]}


def with_white_noise(model: SPDE) -> SPDE:
    """The same model with a further field for each noise that has a memory, after the others."""
    sources = sources_of(model)
    if not sources:
        return model
    drift, diffusion, noise = model.drift, model.diffusion, model.noise
    for name, source in sources.items():
        time = model.noise_time[name]
        drift[name][source] = 1.0
        drift[source] = {source: -1 / time}
        diffusion[source] = {term: coefficient / time**2 for term, coefficient in diffusion[name].items()}
        diffusion[name] = {}
        noise[source] = noise[name]
    shared = {
        sources.get(name, name): {sources.get(other, other): value for other, value in row.items()}
        for name, row in model.noise_correlation.items()
    }
    return SPDE(
        drift,
        diffusion,
        noise,
        time_order=model.time_order,
        noise_correlation=shared,
        functions=model.functions,
        incompressible=model.incompressible,
    )


def with_sources(model: Any, grid: Any, u0: Any) -> tuple[Any, Any, Any]:
    """The model, grid and starts of the same simulation with white noise alone, as in `with_white_noise`.

    Each added field starts at zero, and has the walls of the field that it drives. Arguments that are no model or no
    grid are handed back, for the solver to refuse.
    """
    if not isinstance(model, SPDE) or not isinstance(grid, Grid):
        return model, grid, u0
    sources = sources_of(model)
    if not sources:
        return model, grid, u0
    starts = dict(u0) if isinstance(u0, Mapping) else {model.fields[0]: u0}
    if named := fields_of(grid.boundary):
        grid._require_walls(sources)
        walls = {name: own_walls(grid.boundary, name) for name in named}
        walls |= {source: walls[name] for name, source in sources.items()}
        grid = grid._with(resolve_boundaries(walls, grid.ndim))
    return with_white_noise(model), grid, starts | dict.fromkeys(sources.values(), 0.0)
