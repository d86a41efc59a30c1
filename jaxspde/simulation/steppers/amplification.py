"""The amplification factors of Euler's and Newmark's methods on the modes of a linear equation."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Complex, Float

Symbols: TypeAlias = Complex[np.ndarray, "parts runs modes"]
"""What the implicit and the explicit terms multiply each mode of a field by; then the same for its rate, if any."""


class Growth(NamedTuple):
    """What one step does to each mode.

    Attributes:
        overshot: Whether the mode changes sign and grows, or the implicit solve passes a pole.
        factor: By how much more the step amplifies the mode than the equation does.
    """

    overshot: Bool[np.ndarray, "runs modes"]
    factor: Float[np.ndarray, "runs modes"]


def euler_or_newmark(symbols: Symbols, dt: float) -> Growth:
    """The growth under Euler's method for a field of first order in time, and under Newmark's for one of second."""
    return _euler(symbols, dt) if len(symbols) == 2 else _newmark(symbols, dt)


def _euler(symbols: Symbols, dt: float) -> Growth:
    """The growth under Euler's method, whose step multiplies a mode by (1 + dt explicit) / (1 − dt implicit)."""
    implicit, explicit = symbols
    divisor = 1 - dt * implicit.real
    damped = 1 + dt * explicit.real
    reference = np.maximum(np.maximum(divisor, abs(damped)), 1e-300)
    factor = np.hypot(damped, dt * explicit.imag) / reference
    overshot = (divisor <= 0) | (damped < -divisor * (1 + 1e-6))
    return Growth(overshot, factor)


def _newmark(symbols: Symbols, dt: float) -> Growth:
    """The growth under Newmark's method, from the eigenvalues of the step's 2 × 2 matrix on (u, v = dt u_t)."""
    implicit_u, explicit_u, implicit_v, explicit_v = symbols * np.reshape([dt**2, dt**2, dt, dt], (4, 1, 1))
    divisor = 1 - implicit_u.real / 4 - implicit_v.real / 2

    def step(u: float, v: float) -> tuple[np.ndarray, np.ndarray]:
        """The next (u, v), by way of the mean velocity w, as in `newmark`."""
        w = (v + ((implicit_u + explicit_u) * u + explicit_v * v) / 2) / np.where(divisor > 0, divisor, 1)
        return u + w, 2 * w - v + explicit_u * w / 2 + explicit_v * (w - v)

    def eigenvalues(trace: np.ndarray, determinant: np.ndarray) -> np.ndarray:
        return trace / 2 + np.multiply.outer([1, -1], np.sqrt(trace**2 / 4 - determinant))

    # The step's matrix is [[a, b], [c, d]].
    a, c = step(1, 0)
    b, d = step(0, 1)
    of_step = eigenvalues(a + d, a * d - b * c)
    of_equation = eigenvalues(implicit_v + explicit_v, -implicit_u - explicit_u)
    true_exponent = of_equation.real.max(0).clip(0, 700)  # exp overflows soon after 700
    factor = abs(of_step).max(0) / np.exp(true_exponent)
    overshot = (of_step.real.min(0) < -1 - 1e-6) | (explicit_v.real < -2 * divisor * (1 + 1e-6))
    return Growth((divisor <= 0) | (overshot & (factor > 1)), factor)
