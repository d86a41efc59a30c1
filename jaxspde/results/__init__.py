"""What `discover` returns: its parts, and how it prints, saves and forecasts."""

from .comparison import compare
from .models import likeliest_rule, model_of
from .notes import assumed
from .provenance import recorded
from .result import Discovery
from .summary import (
    GIVEN,
    METHODS,
    RUN,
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
    Suspicion,
    velocity_of,
)
from .tracking import Tracker, precisely

__all__ = [
    "GIVEN",
    "METHODS",
    "RUN",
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
    "Suspicion",
    "Tracker",
    "assumed",
    "compare",
    "likeliest_rule",
    "model_of",
    "precisely",
    "recorded",
    "velocity_of",
]
