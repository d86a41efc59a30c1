"""A posterior predictive check: does a recording look like the model's own simulations, seen the same way?"""

from .claim import Claim
from .driver import check
from .sample import filled
from .score import noise_spectrum
from .verdict import Check

__all__ = ["Check", "Claim", "check", "filled", "noise_spectrum"]
