"""Tests and warnings. They never change the fit.

Each function named `of_...` makes one test, and yields its warning if the test fails. Its docstring says when that is.
"""

from .collinearity import dependent_terms, of_collinear_fit, of_collinearity, of_substitutes
from .concerns import (
    hidden_field,
    is_white,
    library_incomplete,
    no_dynamics,
    not_converged,
    of_data,
    of_divergence,
    of_emptiness,
    of_frame_means,
    of_memory,
    of_misfit,
    of_negative_diffusion,
    of_pace,
    of_selection,
    of_spread,
    of_stability,
    of_step_size,
)
from .doubts import of_constants, of_disagreement, of_innovations, of_resolution
from .innovations import of_tails, profile
from .variation import of_ensembles, of_runs, of_swings, of_variation

__all__ = [
    "dependent_terms",
    "hidden_field",
    "is_white",
    "library_incomplete",
    "no_dynamics",
    "not_converged",
    "of_collinear_fit",
    "of_collinearity",
    "of_constants",
    "of_data",
    "of_disagreement",
    "of_divergence",
    "of_emptiness",
    "of_ensembles",
    "of_frame_means",
    "of_innovations",
    "of_memory",
    "of_misfit",
    "of_negative_diffusion",
    "of_pace",
    "of_resolution",
    "of_runs",
    "of_selection",
    "of_spread",
    "of_stability",
    "of_step_size",
    "of_substitutes",
    "of_swings",
    "of_tails",
    "of_variation",
    "profile",
]
