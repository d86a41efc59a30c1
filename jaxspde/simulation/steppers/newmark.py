"""Second order in time: Verlet's method, with the stiff linear terms under the trapezoid rule."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ...terms import RATE
from ..dynamics import Dynamics, Pairs, State
from ..implicit import CORRECTIONS, is_inexact, solver
from ..linear import TermRule, operator, split

Advance: TypeAlias = Callable[[State, State, Int[Array, ""]], State]
"""(state, g ΔW for each part of it that has noise, step) → the next state."""


def newmark(dynamics: Dynamics, others: Advance, is_stiff: TermRule) -> Advance:
    """Newmark's step for the fields of second order in time.

    With v = u_t, L the terms that `is_stiff` picks, N the others, and w = (u′ − u) / dt the step's mean velocity:

        w  = v + (dt N(u, v) + dt L((u + u′) / 2, w) + g ΔW) / 2
        v′ = 2 w − v + dt (N(u′, 2 w − v) − N(u, v)) / 2

    It is of second order, and symplectic where nothing depends on v. L alone sets no limit on dt, loses no energy,
    and leaves each mode its exact stationary variance. `others` steps the fields that are of first order.
    """
    if not dynamics.force_terms:
        return others
    dt = dynamics.dt
    stiff, rest = split(dynamics.force_terms, dynamics.grid.ndim, is_stiff)
    velocities = {name: _mean_velocity(dynamics, name, pairs) for name, pairs in stiff.items()}

    def step(state: State, kicks: State, n: Int[Array, ""]) -> State:
        before = dynamics.rates(rest, state, n)
        new = others(state, kicks, n)
        for name, mean_velocity in velocities.items():
            u, v = state[name], state[name + RATE]
            known = v + (dt * before[name] + kicks.get(name + RATE, 0)) / 2
            w = mean_velocity(u, known, n)
            new |= {name: u + dt * w, name + RATE: 2 * w - v}
        after = dynamics.rates(rest, dynamics.pinned(new, n + 1), n + 1)
        return new | {name + RATE: new[name + RATE] + dt / 2 * (after[name] - before[name]) for name in rest}

    return step


def _mean_velocity(dynamics: Dynamics, name: str, stiff: Pairs) -> Callable[[Array, Array, Array], Array]:
    """(u, known, step) → the w that solves w = known + dt L((u + u′) / 2, w) / 2."""
    if not stiff:
        return lambda u, known, n: known
    grid, dt = dynamics.grid._of(name), dynamics.dt
    # The unknown w enters L as dt w / 2 in place of u, and as w in place of u_t.
    scaled = operator([(term, c * (dt / 2) ** (2 if name in term.fields else 1)) for term, c in stiff], grid.ndim)
    solve = solver(scaled, grid, dynamics.spectral, dynamics.dtype, dynamics.shared_drift)

    def mean_velocity(u: Array, known: Array, n: Int[Array, ""]) -> Array:
        def force(share: float, w: Array, step: Array) -> Array:
            """L at this share of the way through the step, with the walls as they are at `step`."""
            return dynamics.rates({name: stiff}, {name: u + share * dt * w, name + RATE: w}, step)[name]

        def correct(_: int, w: Array) -> Array:
            """One round of defect correction on the free nodes. One is enough unless the solve `is_inexact`."""
            mean = (force(0, w, n) + force(1, w, n + 1)) / 2 if dynamics.moving_walls else force(0.5, w, n)
            defect = known + dt / 2 * mean - w
            return jnp.where(free, w + solve(defect), w)

        # A node is free if pinning leaves it alone. The first guess is the wall's own velocity on the others.
        zero = jnp.zeros_like(u)
        free = dynamics.pin(name, zero + 1, n) != dynamics.pin(name, zero, n)
        w = (dynamics.pin(name, zero, n + 1) - dynamics.pin(name, zero, n)) / dt
        if is_inexact(scaled, grid):
            return jax.lax.fori_loop(0, CORRECTIONS, correct, w)
        return correct(0, w)

    return mean_velocity
