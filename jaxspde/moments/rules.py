"""Time rules: where within a step the drift acts. Users rarely know how their data was stepped."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..simulation import is_implicit
from ..streaming import LOOKAHEAD
from ..terms import Term
from .constants import PAUSE, RULE_PRIORS

RULES = tuple(RULE_PRIORS)
CONTINUOUS, SEMI_IMPLICIT, EXPLICIT = range(len(RULES))


@functools.lru_cache(64)
def step_means(terms: tuple[Term, ...], field: str, ndim: int) -> Bool[np.ndarray, "rules 3 terms"]:
    """Under each rule, which terms are averaged over a step, which act at its end, and which at its start."""
    implicit = np.array([is_implicit(term, field, ndim) for term in terms], bool)
    every, none = np.ones_like(implicit), np.zeros_like(implicit)
    return np.array([[every, none, none], [none, implicit, ~implicit], [none, none, every]])


class Steps(NamedTuple):
    """What each increment needs to know of the time axis. Entry n is the step from frame n to frame n + 1.

    Attributes:
        duration: The length of the step.
        weight: The step's weight, proportional to its duration as the precision of Δu / dt is. Zero drops the step.
        cubic: The weights of frames n to n + 3 in the mean of a cubic over the step.
        has_cubic: Whether those frames exist, at steps of like size.
    """

    duration: Float[np.ndarray, "*steps"]
    weight: Float[np.ndarray, "*steps"]
    cubic: Float[np.ndarray, "*steps 4"]
    has_cubic: Bool[np.ndarray, "*steps"]


def _namespace(array: Any) -> Any:
    """NumPy for NumPy's arrays, which keeps them in float64, and JAX for traced ones."""
    return np if isinstance(array, np.ndarray) else jnp


def pauses(durations: Float[np.ndarray, "*steps"]) -> Bool[np.ndarray, "*steps"]:
    """Which steps between frames are pauses in the recording: so long that they are no increment."""
    if not durations.size:
        return durations > 0  # empty, since no steps have no quantile
    return durations > PAUSE * _namespace(durations).quantile(durations, 0.9)


def are_alike(durations: Float[np.ndarray, "windows steps"]) -> Bool[np.ndarray, " windows"]:
    """Whether a polynomial can be laid through these successive steps: none of them is a pause beside another."""
    return durations.max(1) < PAUSE * durations.min(1)


def steps_between(times: Float[np.ndarray, " frames"]) -> Steps:
    """The `Steps` between frames at these times, with one entry for each frame.

    The last entry has no weight, so it can stand for every step past the end.
    """
    xp = _namespace(times)
    frames = len(times)
    durations = xp.diff(times)
    usual = xp.quantile(durations, 0.9)
    weight = xp.append(xp.where(pauses(durations), 0, durations / usual), 0)
    duration = xp.append(durations, xp.full(LOOKAHEAD, usual))

    ratios = xp.stack([duration[ahead : ahead + frames] for ahead in range(LOOKAHEAD)], 1) / duration[:frames, None]
    has_cubic = are_alike(ratios) & (np.arange(frames) + LOOKAHEAD < frames)
    nodes = xp.pad(xp.cumsum(xp.where(has_cubic[:, None], ratios, 1), axis=1), ((0, 0), (1, 0)))
    powers = np.arange(LOOKAHEAD + 1)
    # Quadrature weights that integrate 1, t, t² and t³ exactly over the step, from a Vandermonde system.
    cubic = xp.linalg.solve(xp.stack([nodes ** int(power) for power in powers], 1), 1 / (powers + 1.0))
    return Steps(duration[:frames], weight, cubic, has_cubic)
