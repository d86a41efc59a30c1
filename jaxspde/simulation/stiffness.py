"""How fast the terms are that a stepper does not take exactly, which is what limits its step."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..terms import RATE
from .arguments import Job
from .dynamics import Dynamics, State
from .linear import split
from .problem import Problem

# How many starts, and how many times between the first step and the last, the rate is sampled at.
_RUNS = 8
_TIMES = 16


@eqx.filter_jit
def _fastest(problem: Problem, starts: State) -> Float[Array, ""]:
    """The largest rate of the inexact terms, from their linear response to three probes at these starts."""
    model, grid = problem.model, problem.grid
    index = np.indices(grid.shape).sum(0)
    # Reactions answer most to a constant, odd derivatives to a wave of four nodes, and even ones to a wave of two.
    probes = jnp.asarray([np.cos(np.pi * index * turn) for turn in (0, 0.5, 1)], problem.dt.dtype)

    def rate(state: State, step: Int[Array, ""], probe: Array) -> Array:
        dynamics = Dynamics(problem, jnp.zeros((), jnp.int32))
        _, rest = split(dynamics.drift_terms, grid.ndim, problem.stepper._implicit_terms(1))
        # An implicit step keeps a fast wave stable but gets its phase wrong, so those terms count.
        _, rest = split(rest | dynamics.force_terms, grid.ndim, problem.stepper._exact_terms())

        def response(name: str, to: str) -> Array:
            """The largest change in the remaining terms of `name` when the probe is added to `to`."""
            if to not in state:
                return jnp.zeros(())

            def remaining(u: Array) -> State:
                return dynamics.rates({name: rest[name]}, state | {to: u}, step)

            _, change = jax.jvp(remaining, [state[to]], [probe])
            return jnp.nan_to_num(abs(change[name]), posinf=0).max()

        # At second order in time, the response to u is a squared frequency, and that to u_t is a rate of damping.
        rates = [
            response(name, name) ** (1 / order) + response(name, name + RATE)
            for name, order in model.time_order.items()
        ]
        return jnp.array(rates).max()

    steps = (jnp.linspace(0, 1, _TIMES) * problem.steps).astype(jnp.int32)
    over_probes = jax.vmap(rate, (None, None, 0))
    over_starts: Any = jax.vmap(over_probes, (0, None, None))
    return jax.lax.map(lambda step: over_starts(starts, step, probes).max(), steps).max()


def fastest_rate(job: Job) -> float:
    """The largest rate of the terms that the stepper does not take exactly. For a wave it is a frequency.

    It is the largest over all nodes and a sample of times, with the fields as in the first few starts, and with the
    first realization's coefficients and inputs.
    """
    with job.settings():
        return float(_fastest(job.problem, job.first_starts(_RUNS)))
