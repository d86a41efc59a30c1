"""From files and xarray objects to an `Ensemble`: a reader for each format, then variables, axes and coordinates."""

from .description import describe
from .loading import load

__all__ = ["describe", "load"]
