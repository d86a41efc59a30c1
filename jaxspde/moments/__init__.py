"""From data to moment conditions: instruments, step means, weights and the noise's spectrum."""

from .assumptions import Assumptions
from .averaged import averaged_products, averaged_statistics
from .basis import Basis, columns_in_play
from .conditions import Conditions, least_squares
from .correlation import continuum_factor
from .direct import statistics_of
from .kernels import Sums
from .lattice import Candidate, Lattice
from .modes import CENTRAL, SHARP, Modes
from .parts import parts_of
from .rules import CONTINUOUS, EXPLICIT, RULES, step_means, steps_between
from .series import Transform
from .spectra import Misfit, Model, Spectra, Weighting, covariance_of

__all__ = [
    "CENTRAL",
    "CONTINUOUS",
    "EXPLICIT",
    "RULES",
    "SHARP",
    "Assumptions",
    "Basis",
    "Candidate",
    "Conditions",
    "Lattice",
    "Misfit",
    "Model",
    "Modes",
    "Spectra",
    "Sums",
    "Transform",
    "Weighting",
    "averaged_products",
    "averaged_statistics",
    "columns_in_play",
    "continuum_factor",
    "covariance_of",
    "least_squares",
    "parts_of",
    "statistics_of",
    "step_means",
    "steps_between",
]
