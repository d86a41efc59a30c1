"""A model's coefficients, apart from its other leaves, such as those of a noise.

Only a coefficient's axis counts realizations. Any other array of the model is shared by all of them.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Int

from .model import SPDE


def coefficients_of(model: SPDE) -> list[Any]:
    """The coefficients of each field's drift, and then those of each field's g²."""
    return jax.tree.leaves((model._drift, model._diffusion))


def with_coefficients(model: SPDE, coefficients: Any) -> SPDE:
    """The model with these coefficients, which are in the order of `coefficients_of`."""
    sides = jax.tree.unflatten(jax.tree.structure((model._drift, model._diffusion)), coefficients)
    return eqx.tree_at(lambda model: (model._drift, model._diffusion), model, sides)


def map_coefficients(function: Callable[[Any], Any], model: SPDE) -> SPDE:
    """The model with the function applied to each coefficient."""
    return with_coefficients(model, map(function, coefficients_of(model)))


def model_of_run(model: SPDE, run: Int[ArrayLike, ""]) -> SPDE:
    """The model as one realization sees it, in which each coefficient is one number."""
    return map_coefficients(lambda c: c[run] if np.ndim(c) else c, model)
