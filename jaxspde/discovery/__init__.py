"""`discover`: choosing the specification and the terms."""

from .driver import discover

__all__ = ["discover"]
