"""Recordings of fields: the `Ensemble` that holds them, lazy arrays, and the formats that jaxspde writes."""

from .atomic import atomic_write
from .ensemble import Ensemble
from .store import Store

__all__ = ["Ensemble", "Store", "atomic_write"]
