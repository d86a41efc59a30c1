"""The base class of all noises."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...space import Grid

Sampler: TypeAlias = Callable[[Float[Array, "*draws"]], Float[Array, "*space"]]
"""Independent standard normals → ΔW / √dt."""

Increment: TypeAlias = Callable[[Float[Array, "..."], Float[Array, "*draws"]], Float[Array, "*space"]]
"""(g² dt ≥ 0 as a number or a field, independent standard normals) → g ΔW."""


class Noise(eqx.Module):
    """The base class of noises: Gaussian, new in every step, and related between nodes in any way.

    A step adds g ΔW, with ΔW = √dt R ξ. The solver draws the independent standard normals ξ, and a subclass gives the
    linear map R in `make_sampler`. The other methods are optional.

    A noise is an equinox module. Its fields are leaves of the model, so they have gradients, and all realizations
    share them. A noise of your own works in `simulate`, `integrate` and `log_likelihood`. It cannot be saved in a
    result, since a file holds no code.

    >>> import jax, jax.numpy as jnp, jaxspde
    >>> class Smoothed(jaxspde.Noise):
    ...     share: float
    ...
    ...     def make_sampler(self, grid):
    ...         return lambda normals: normals + self.share * jnp.roll(normals, 1)
    >>> model = jaxspde.SPDE("u_xx", "1", Smoothed(0.5))
    >>> model
    du = (u_xx) dt + sqrt(1) dW    [noise Smoothed(share=0.5)]
    >>> jaxspde.simulate(model, jaxspde.Grid(8, dx=1.0), 0.0, dt=0.1, steps=5, key=jax.random.key(0)).frames
    6
    """

    # Whether the increment at a node is g at that node times ΔW there.
    _is_pointwise: ClassVar[bool] = True

    @abc.abstractmethod
    def make_sampler(self, grid: Grid) -> Sampler:
        """Build the linear map R. It is called before the steps, so this is the place for costly work.

        Returns:
            A function, written with `jax.numpy`, from standard normals of shape `normals_shape(grid)` to ΔW / √dt, of
            the grid's shape.
        """

    def normals_shape(self, grid: Grid) -> tuple[int, ...]:
        """The shape of the standard normals that one step uses.

        Returns:
            By default the grid's shape.
        """
        return grid.shape

    def variance(self, grid: Grid) -> Float[ArrayLike, "..."]:
        """The variance of ΔW / √dt at each node, which is the diagonal of R Rᵀ. Only Milstein's stepper needs it.

        Returns:
            One number, or an array that broadcasts to the grid's shape.
        """
        raise NotImplementedError(
            f"Milstein's stepper needs the variance of {type(self).__name__} at each node. Give the class a method "
            "variance(self, grid), or use stepper='semi-implicit'."
        )

    def check(self, grid: Grid) -> None:
        """Raise an error, before any work, if the noise cannot be used on this grid. By default it always can."""

    def _check(self, grid: Grid) -> None:
        """`check`, and then that the sampler gives a real field."""
        self.check(grid)
        normals = jax.ShapeDtypeStruct(self.normals_shape(grid), jnp.result_type(float))
        field = jax.eval_shape(lambda normals: self.make_sampler(grid)(normals), normals)
        if getattr(field, "shape", None) != grid.shape or not jnp.issubdtype(field.dtype, jnp.floating):
            raise ValueError(
                f"The sampler of {type(self).__name__} must return a real array of the grid's shape, {grid.shape}, "
                f"but gave {field}."
            )

    def _make_increment(self, grid: Grid) -> Increment:
        """Build the function that gives g ΔW for one step."""
        sample = self.make_sampler(grid)

        def increment(variance: Float[Array, "..."], normals: Float[Array, "*draws"]) -> Float[Array, "*space"]:
            return safe_sqrt(variance) * sample(normals).astype(normals.dtype)

        return increment

    def _describe(self) -> str:
        """The words that follow a printed equation."""
        return "noise " + " ".join(repr(self).split())

    @property
    def _is_conserved(self) -> bool:
        """Whether it has no power at wavenumber zero, so that its intensity is that of a flux."""
        return False


def safe_sqrt(variance: Float[Array, "..."]) -> Float[Array, "..."]:
    """√max(variance, 0), with a gradient of 0 instead of NaN where there is no noise."""
    quiet = variance <= 0
    return jnp.where(quiet, 0, jnp.sqrt(jnp.where(quiet, 1, variance)))
