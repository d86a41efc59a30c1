"""Grids, boundaries and derivatives."""

from .boundaries import (
    Boundary,
    BoundaryLike,
    Dirichlet,
    Formula,
    Neumann,
    Open,
    Periodic,
    Robin,
    fields_of,
    map_walls,
    own_walls,
    resolve_boundaries,
)
from .derivatives import (
    difference,
    extend,
    pad,
    reach,
    spectral_symbol,
    stencil,
    stencil_symbol,
    wavenumbers,
    wide_symbol,
)
from .grid import AXES, Grid, grid_from_dict, grid_to_dict, needs_format
from .solenoidal import continued, gradient_wavenumbers, leray_symbol, projected
from .window import taper

__all__ = [
    "AXES",
    "Boundary",
    "BoundaryLike",
    "Dirichlet",
    "Formula",
    "Grid",
    "Neumann",
    "Open",
    "Periodic",
    "Robin",
    "continued",
    "difference",
    "extend",
    "fields_of",
    "gradient_wavenumbers",
    "grid_from_dict",
    "grid_to_dict",
    "leray_symbol",
    "map_walls",
    "needs_format",
    "own_walls",
    "pad",
    "projected",
    "reach",
    "resolve_boundaries",
    "spectral_symbol",
    "stencil",
    "stencil_symbol",
    "taper",
    "wavenumbers",
    "wide_symbol",
]
