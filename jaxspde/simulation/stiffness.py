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

_RUNS = 8
_TIMES = 16


@eqx.filter_jit
def _fastest(problem: Problem, starts: State) -> Float[Array, ""]:
    model, grid = problem.model, problem.grid
    index = np.indices(grid.shape).sum(0)
    # Reactions answer most to a constant, odd derivatives to a wave of four nodes, and even ones to a wave of two.
    probes = jnp.asarray([np.cos(np.pi * index * turn) for turn in (0, 0.5, 1)], problem.dt.dtype)

    def rate(state: State, step: Int[Array, ""], probe: Array) -> Array:
        dynamics = Dynamics(problem, jnp.zeros((), jnp.int32))
        _, rest = split(dynamics.drift_terms, grid.ndim, problem.stepper._implicit_terms(1))
        # An implicit step keeps a fast wave stable but gets its phase wrong, so those terms count.
        _, rest = split(rest | dynamics.force_terms, grid.ndim, problem.stepper._exact_terms())

        def answer(name: str, to: str) -> Array:
            """The largest change in the remaining terms of `name` when the probe is added to `to`."""
            if to not in state:
                return jnp.zeros(())
            change = jax.jvp(lambda u: dynamics.rates({name: rest[name]}, state | {to: u}, step), [state[to]], [probe])
            return jnp.nan_to_num(abs(change[1][name]), posinf=0).max()

        return jnp.array([answer(f, f) ** (1 / n) + answer(f, f + RATE) for f, n in model.time_order.items()]).max()

    steps = (jnp.linspace(0, 1, _TIMES) * problem.steps).astype(jnp.int32)
    each: Any = jax.vmap(jax.vmap(rate, (None, None, 0)), (0, None, None))
    return jax.lax.map(lambda step: each(starts, step, probes).max(), steps).max()


def fastest_rate(job: Job) -> float:
    """The largest rate of those terms over all nodes and times, at the first few starts. For a wave, a frequency."""
    rows = np.arange(min(job.realizations, _RUNS))
    with job.settings():
        return float(_fastest(job.problem, {name: u[rows % len(u)] for name, u in job.starts.items()}))
