"""Explicit Euler-Maruyama."""

from jaxtyping import Array, Int

from ..dynamics import Dynamics, State
from ..linear import nothing
from .amplification import Growth, Symbols, euler_or_newmark
from .base import Step, Stepper
from .newmark import newmark


class Explicit(Stepper):
    """u′ = u + dt f(u) + g ΔW. For second order in time it is Verlet's method."""

    _name = "explicit"
    _more_stable = ("semi-implicit", "exponential")

    def make_step(self, dynamics: Dynamics) -> Step:
        def euler(state: State, kicks: State, n: Int[Array, ""]) -> State:
            rates = dynamics.rates(dynamics.drift_terms, state, n)
            return {name: state[name] + dynamics.dt * rate + kicks.get(name, 0) for name, rate in rates.items()}

        advance = newmark(dynamics, euler, nothing)

        def step(state: State, n: Int[Array, ""]) -> State:
            kicks = dynamics.kicks(state, dynamics.normals(n), n)
            return advance(state, kicks, n)

        return step

    def _amplification(self, symbols: Symbols, dt: float) -> Growth:
        return euler_or_newmark(symbols, dt)
