"""Semi-implicit Euler-Maruyama, the paper's scheme."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..dynamics import Dynamics, State
from ..implicit import CORRECTIONS, is_inexact, solver
from ..linear import TermRule, is_even, is_implicit, operator, split
from .amplification import Growth, Symbols, euler_or_newmark
from .base import Step, Stepper
from .newmark import Advance, newmark


class SemiImplicit(Stepper):
    """(1 − dt L) u′ = u + dt N(u) + g ΔW, where L holds the terms that `is_implicit` picks and N the others.

    For second order in time it is Newmark's trapezoid rule.
    """

    _name = "semi-implicit"
    _more_stable = ("exponential",)

    def make_step(self, dynamics: Dynamics) -> Step:
        advance = newmark(dynamics, _euler(dynamics), is_even)
        return lambda state, n: advance(state, self._kicks(dynamics, state, n), n)

    def _kicks(self, dynamics: Dynamics, state: State, n: Int[Array, ""]) -> State:
        """What the noise adds in step n to each part of the state that has noise."""
        return dynamics.kicks(state, dynamics.normals(n), n)

    def _implicit_terms(self, time_order: int) -> TermRule:
        return is_implicit if time_order == 1 else is_even

    def _amplification(self, symbols: Symbols, dt: float) -> Growth:
        return euler_or_newmark(symbols, dt)


def _euler(dynamics: Dynamics) -> Advance:
    """The step of the fields that are of first order in time."""
    grid, dt = dynamics.grid, dynamics.dt
    stiff, rest = split(dynamics.drift_terms, grid.ndim, is_implicit)
    operators = {name: operator([(t, dt * c) for t, c in pairs], grid.ndim) for name, pairs in stiff.items() if pairs}
    solve = {
        name: solver(scaled, grid._of(name), dynamics.spectral, dynamics.dtype, dynamics.shared_drift)
        for name, scaled in operators.items()
    }

    def from_walls(n: Int[Array, ""]) -> State:
        """What the boundary values add to L u at step n: L of a field that is 0 inside the walls."""
        if all(grid.periodic) or not stiff:
            return {}
        zeros = dict.fromkeys(stiff, jnp.zeros(grid.shape, dt.dtype))
        return dynamics.rates(stiff, dynamics.pinned(zeros, n), n)

    from_still_walls = {} if dynamics.moving_walls else from_walls(jnp.zeros((), jnp.int32))

    def refine(name: str, u: Array, right: Array, n: Int[Array, ""]) -> Array:
        """Solves (1 − dt L) u = right by defect correction, where `solve` inverts 1 − dt L only roughly."""

        def correct(_: int, u: Array) -> Array:
            defect = right + dt * dynamics.rates({name: stiff[name]}, {name: u}, n)[name] - u
            return dynamics.pin(name, u + solve[name](defect), n)

        return jax.lax.fori_loop(0, CORRECTIONS, correct, dynamics.pin(name, u, n))

    def step(state: State, kicks: State, n: Int[Array, ""]) -> State:
        walls = from_walls(n + 1) if dynamics.moving_walls else from_still_walls
        new = {}
        for name, rate in dynamics.rates(rest, state, n).items():
            u = state[name]
            change = dt * rate + kicks.get(name, 0)
            if name not in solve:
                new[name] = u + change
            elif is_inexact(operators[name], grid._of(name)):
                new[name] = refine(name, u, u + change, n + 1)
            else:
                new[name] = solve[name](u + change + dt * walls.get(name, 0))
        return new

    return step
