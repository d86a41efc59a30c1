"""Figures from plain arrays and term names. Each function takes and returns matplotlib axes.

matplotlib is imported when a function is first called, not before.
"""

from .fields import field, prediction
from .posterior import coefficients, elbo_trace, pips
from .records import sensors
from .residuals import diagnostics

__all__ = ["coefficients", "diagnostics", "elbo_trace", "field", "pips", "prediction", "sensors"]
