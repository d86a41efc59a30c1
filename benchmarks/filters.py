"""How the cost of `log_likelihood` and of its gradient grows with the recording."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from problem import DT, DX, Size, Work, simulated

import jaxspde

SENSOR_SD = 0.02


def _work(size: Size, transformed: Callable[[Callable[..., Any]], Callable[..., Any]]) -> Work:
    """The likelihood of a noisy recording as a function of the diffusivity, transformed and then jitted.

    A line is read by the dense filter, between open edges, and a plane by the spectral one.
    """
    u = np.asarray(simulated(size, seed=0))
    u = u + SENSOR_SD * np.random.default_rng(0).standard_normal(u.shape)
    data = jaxspde.Ensemble(u, dt=DT, dx=DX, boundary="open" if len(size.shape) == 1 else "periodic")

    def value(diffusivity: jax.Array, data: jaxspde.Ensemble) -> jax.Array:
        model = jaxspde.SPDE({"lap(u)": diffusivity, "u": 1.0, "u^3": -1.0}, "1")
        return jaxspde.log_likelihood(model, data, SENSOR_SD)

    jitted = jax.jit(transformed(value))
    return Work(lambda _: jitted(1.0, data), lambda found: {"right": math.isfinite(found)}, data_bytes=size.nbytes)


def value(size: Size) -> Work:
    return _work(size, lambda function: function)


def gradient(size: Size) -> Work:
    return _work(size, jax.grad)
