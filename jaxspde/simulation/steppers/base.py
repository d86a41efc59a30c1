"""The base class of all steppers."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from ...space import Grid
from ..dynamics import Dynamics, State
from ..linear import TermRule, nothing
from ..model import SPDE
from .amplification import Growth, Symbols

Step: TypeAlias = Callable[[State, Int[Array, ""]], State]
"""(the state at step n, n) → the state at step n + 1."""


class Stepper(eqx.Module):
    """The base class of one-step methods for du = f dt + g dW. Pass an instance wherever `stepper=` is taken.

    A subclass defines `make_step`, for one realization. The solver does the rest: the loop, the ensemble, the walls
    after each step, storage and the watch for a blow-up. It knows no stability limit for a stepper of your own.
    A stepper is an equinox module, so its fields may be arrays, which have gradients.

    A state is a dict of arrays [*space], with an entry for each field and "u_t" for a field u of second order in time.
    `n` counts steps from 0, and is traced. The `dynamics` that `make_step` is given has these members:

    | member | what it is |
    |---|---|
    | `dt`, `grid` | the length of a step, and the `Grid` |
    | `time(n)` | t0 + n dt |
    | `drift(state, n)` | f |
    | `diffusion(state, n)` | g², or 0 where that is negative |
    | `wiener(n)` | ΔW from step n to n + 1, the same for every stepper |
    | `noise(state, n)` | g ΔW, with that ΔW whatever the state; for `ConservedNoise`, div(g ΔW) |
    | `pinned(state, n)` | the state with its Dirichlet nodes set and its flow projected, for an intermediate stage |

    The last five return dicts with the state's names. Noise is 0 for an entry that has none.

    Attributes:
        spectral: Whether derivatives are spectral when the call does not say. By default False.
        needs_periodic_grid: Whether a grid with walls is refused. By default False.
        largest_step: The largest accurate product of dt and the drift's fastest rate, from which a forecast chooses
            its substeps. By default 0.03, which suits a method of first order.

    >>> import jaxspde
    >>> class Euler(jaxspde.Stepper):
    ...     def make_step(self, dynamics):
    ...         def step(state, n):
    ...             drift, noise = dynamics.drift(state, n), dynamics.noise(state, n)
    ...             return {name: u + dynamics.dt * drift[name] + noise[name] for name, u in state.items()}
    ...
    ...         return step
    >>> data = jaxspde.simulate(jaxspde.SPDE("-u"), jaxspde.Grid(4, dx=1.0), 1.0, dt=0.5, steps=2, stepper=Euler())
    >>> print(data.fields["u"][0, :, 0])
    [1.   0.5  0.25]
    """

    spectral: ClassVar[bool] = False
    needs_periodic_grid: ClassVar[bool] = False
    largest_step: ClassVar[float] = 0.03
    # The names of the steppers to suggest when dt is past this one's stability limit.
    _more_stable: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def make_step(self, dynamics: Dynamics) -> Step:
        """Build the step. It is called before the loop, so this is the place for work that all steps share.

        Returns:
            A pure function `step(state, n)`, written with `jax.numpy`, that gives the state at step n + 1.
        """

    def check(self, model: SPDE, grid: Grid) -> None:
        """Raise an error, before any work, if the method does not apply to these equations. By default it does."""

    @property
    def _name(self) -> str:
        """What messages and stored simulations call it."""
        return type(self).__name__

    def _implicit_terms(self, time_order: int) -> TermRule:
        """The rule that picks the terms that it takes implicitly, in an equation of this order in time."""
        return nothing

    def _exact_terms(self) -> TermRule:
        """The rule that picks the terms that it integrates exactly."""
        return nothing

    def _amplification(self, symbols: Symbols, dt: float) -> Growth:
        """What a step does to each mode of a linear equation. By default nothing spurious, so that no dt is refused."""
        return Growth(np.zeros(symbols.shape[1:], bool), np.ones(symbols.shape[1:]))
