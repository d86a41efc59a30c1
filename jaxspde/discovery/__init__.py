"""`discover` and `fit`: choosing the specification and the terms."""

from .driver import discover
from .given import fit

__all__ = ["discover", "fit"]
