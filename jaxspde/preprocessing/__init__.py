"""Preprocessing of instrument faults: each is detected on a sample, and corrected as the data is read."""

from .driver import FAULTS, Mended, mend
from .pixels import Quantum

__all__ = ["FAULTS", "Mended", "Quantum", "mend"]
