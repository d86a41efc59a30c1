"""Sparse Bayesian linear regression on sufficient statistics. The solvers know nothing of PDEs."""

from .bound import Posterior, elbo
from .exploration import Exploration, explore
from .gibbs import GibbsFit, fit_gibbs
from .mixture import Mixture, fit_mixture
from .prior import SpikeSlab
from .problem import Regression
from .scoring import conditional
from .search import search_supports
from .sindy import SindyFit, fit_sindy
from .tuning import TuningPath, tune_prior
from .vb import fit_vb

__all__ = [
    "Exploration",
    "GibbsFit",
    "Mixture",
    "Posterior",
    "Regression",
    "SindyFit",
    "SpikeSlab",
    "TuningPath",
    "conditional",
    "elbo",
    "explore",
    "fit_gibbs",
    "fit_mixture",
    "fit_sindy",
    "fit_vb",
    "search_supports",
    "tune_prior",
]
