"""Discover the stochastic PDE behind recordings of a noisy field.

The names below, and those of `plot` and `gallery`, are the public interface. All other modules are private.
"""

from . import gallery, plot
from .data import Ensemble
from .discovery import discover as _discover
from .discovery import fit as _fit
from .io import load
from .moments import Assumptions
from .regression import (
    Regression,
    SpikeSlab,
    elbo,
    fit_gibbs,
    fit_mixture,
    fit_sindy,
    fit_vb,
    search_supports,
    tune_prior,
)
from .results import Discovery, compare
from .results import recorded as _recorded
from .simulation import (
    SPDE,
    BlowUpError,
    Camera,
    ConservedNoise,
    CorrelatedNoise,
    NodeNoise,
    Noise,
    Stepper,
    WhiteNoise,
    integrate,
    simulate,
)
from .space import Dirichlet, Grid, Neumann, Robin
from .statespace.likelihood import log_likelihood
from .terms import Library, Multiplier

discover, fit = _recorded(_discover), _recorded(_fit)
discover.__module__ = fit.__module__ = __name__  # where a worker process looks them up

__all__ = [
    "SPDE",
    "Assumptions",
    "BlowUpError",
    "Camera",
    "ConservedNoise",
    "CorrelatedNoise",
    "Dirichlet",
    "Discovery",
    "Ensemble",
    "Grid",
    "Library",
    "Multiplier",
    "Neumann",
    "NodeNoise",
    "Noise",
    "Regression",
    "Robin",
    "SpikeSlab",
    "Stepper",
    "WhiteNoise",
    "compare",
    "discover",
    "elbo",
    "fit",
    "fit_gibbs",
    "fit_mixture",
    "fit_sindy",
    "fit_vb",
    "gallery",
    "integrate",
    "load",
    "log_likelihood",
    "plot",
    "search_supports",
    "simulate",
    "tune_prior",
]
