"""What `discover` returns: its parts, and how it prints, saves and forecasts."""

from .provenance import recorded
from .result import Discovery
from .summary import (
    GIVEN,
    METHODS,
    Concern,
    Equation,
    Findings,
    Fit,
    Instrument,
    LagProfile,
    NoiseSpectrum,
    Parameter,
    Profile,
    ResidualProfile,
    Rival,
    Summand,
)

__all__ = [
    "GIVEN",
    "METHODS",
    "Concern",
    "Discovery",
    "Equation",
    "Findings",
    "Fit",
    "Instrument",
    "LagProfile",
    "NoiseSpectrum",
    "Parameter",
    "Profile",
    "ResidualProfile",
    "Rival",
    "Summand",
    "recorded",
]
