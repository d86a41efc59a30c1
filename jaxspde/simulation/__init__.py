"""Stochastic PDEs, their noises, and the solver."""

from .camera import Camera
from .core import Paths
from .driver import integrate, simulate
from .failures import BlowUpError
from .linear import is_implicit
from .model import SPDE
from .noise import (
    ConservedNoise,
    CorrelatedNoise,
    NodeNoise,
    Noise,
    WhiteNoise,
    is_built_in,
    noise_from_dict,
    noise_to_dict,
)
from .steppers import Stepper

__all__ = [
    "SPDE",
    "BlowUpError",
    "Camera",
    "ConservedNoise",
    "CorrelatedNoise",
    "NodeNoise",
    "Noise",
    "Paths",
    "Stepper",
    "WhiteNoise",
    "integrate",
    "is_built_in",
    "is_implicit",
    "noise_from_dict",
    "noise_to_dict",
    "simulate",
]
