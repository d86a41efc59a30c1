"""Grids, boundaries and derivatives."""

from .boundaries import Boundary, BoundaryLike, Dirichlet, Neumann, Open, Periodic, Robin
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
from .grid import AXES, Grid, grid_from_dict, grid_to_dict

__all__ = [
    "AXES",
    "Boundary",
    "BoundaryLike",
    "Dirichlet",
    "Grid",
    "Neumann",
    "Open",
    "Periodic",
    "Robin",
    "difference",
    "extend",
    "grid_from_dict",
    "grid_to_dict",
    "pad",
    "reach",
    "spectral_symbol",
    "stencil",
    "stencil_symbol",
    "wavenumbers",
    "wide_symbol",
]
