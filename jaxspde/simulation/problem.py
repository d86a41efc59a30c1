"""Everything that fixes a simulation's paths, as one pytree."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int, UInt32

from ..space import Grid
from .model import SPDE
from .steppers import Stepper


class Problem(eqx.Module):
    """The equations, grid, steps, seed and inputs of a simulation, as the jitted core takes them.

    Arrays are traced and the rest is static, so new coefficients, times or seeds need no new compilation.

    An input is a function of t or an array [realization, step, *space], with length 1 along axes where it is constant.
    `history` gives fields before the start, and `remembered` is how many steps a run keeps for its delays.
    """

    model: SPDE
    grid: Grid
    dt: Float[Array, ""]
    t0: Float[Array, ""]
    steps: Int[Array, ""]
    seed: UInt32[Array, "2"]
    inputs: dict[str, Any]
    stepper: Stepper
    spectral: bool = eqx.field(static=True)
    save_every: int = eqx.field(static=True)
    history: dict[str, Any]
    remembered: int = eqx.field(static=True)
