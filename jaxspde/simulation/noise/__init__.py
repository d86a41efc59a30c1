"""The noises. Each says how the noise at different nodes is related, and how g² sets the variance of one step."""

from .base import Increment, Noise, Sampler, safe_sqrt
from .conserved import ConservedNoise
from .correlated import CorrelatedNoise
from .independent import NodeNoise, WhiteNoise
from .saving import is_built_in, noise_from_dict, noise_to_dict

__all__ = [
    "ConservedNoise",
    "CorrelatedNoise",
    "Increment",
    "NodeNoise",
    "Noise",
    "Sampler",
    "WhiteNoise",
    "is_built_in",
    "noise_from_dict",
    "noise_to_dict",
    "safe_sqrt",
]
