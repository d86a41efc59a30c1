"""Noise with a stationary correlation between nodes."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ...space import Grid
from .base import Noise, Sampler
from .roots import DOUBLED, GROWTHS, Root, differentiable_root, differentiable_shape, square_root

# The logarithm of each named kernel, so that one formula serves NumPy and JAX.
_LOG_KERNELS = {"exponential": lambda s: -s, "gaussian": lambda s: -(s**2) / 2}
_NOTABLE_ERROR = 0.01  # in a correlation, above which there is a warning
_ROUNDING = 1e-9  # below which the sum of a table counts as 0


class CorrelatedNoise(Noise):
    """Noise with variance g² dt at each node, and correlation kernel(r / length) between nodes a distance r apart.

    Args:
        length: The correlation length, in the units of x. A plain number is a fixed setting. A JAX scalar, traced or
            not, is a leaf of the model, so `grad`, `jit` and `vmap` work by it.
        kernel: "exponential" for exp(−s), "gaussian" for exp(−s²/2), or a function of s = r / length. That may use
            NumPy if the length is a plain number, and must use `jax.numpy` otherwise.

    On a periodic axis r is measured the shorter way round. If the kernel is not positive semi-definite on the grid,
    its negative eigenvalues are dropped, with a warning when that moves a correlation by over 0.01. A traced length
    gets no such warning, and gives NaN if it is not positive.

    >>> from jaxspde import SPDE, CorrelatedNoise
    >>> SPDE("u_xx", "1", CorrelatedNoise(1.5))
    du = (u_xx) dt + sqrt(1) dW    [noise with exponential correlation of length 1.5]
    """

    # One of the two lengths is None.
    _fixed_length: float | None = eqx.field(static=True)
    _leaf_length: Float[Array, ""] | None
    kernel: str | Callable[[Any], Any] = eqx.field(static=True)

    def __init__(self, length: Float[ArrayLike, ""], kernel: str | Callable[[Any], Any] = "exponential") -> None:
        _check_length(length)
        if not callable(kernel) and kernel not in tuple(_LOG_KERNELS):
            raise ValueError(f"Unknown kernel {kernel!r}. Use 'exponential', 'gaussian' or a function of r / length.")
        if isinstance(length, Real):
            self._fixed_length = float(length)
            self._leaf_length = None
        else:
            self._fixed_length = None
            self._leaf_length = 1.0 * length  # type: ignore[assignment]  # an integer array becomes a float
        self.kernel = kernel

    @property
    def length(self) -> Any:
        """The correlation length: a float, or the JAX scalar that was given."""
        return self._leaf_length if self._fixed_length is None else self._fixed_length

    @classmethod
    def from_table(cls, table: ArrayLike | Sequence[Any]) -> "CorrelatedNoise":
        """Noise with a measured correlation, at lags of −m..m nodes along each axis and zero beyond.

        The table is made symmetric and positive semi-definite, and is scaled to a variance of 1.

        Returns:
            A noise to pass to `SPDE` or `Assumptions`.

        >>> from jaxspde import CorrelatedNoise
        >>> CorrelatedNoise.from_table([0.4, 1.0, 0.4])
        CorrelatedNoise.from_table(<3 lags>)
        """
        values = np.asarray(table, float)
        if not values.ndim or not all(n % 2 for n in values.shape):
            raise ValueError(f"The table has shape {values.shape}. Give lags -m..m, an odd number, along each axis.")
        at_lag_zero = values.flat[values.size // 2]
        if not np.isfinite(values).all() or at_lag_zero <= 0:
            raise ValueError("The table must be finite, and positive at lag 0 in its middle. Put 0 for unknown lags.")
        values = (values + np.flip(values)) / (2 * at_lag_zero)
        return cls(1.0, Table(values.shape, tuple(values.ravel().tolist())))

    def make_sampler(self, grid: Grid) -> Sampler:
        """Build the map from normals to ΔW / √dt.

        Returns:
            The product with a square root of the correlation matrix.
        """
        if self._fixed_length is None:
            return differentiable_root(functools.partial(self._traced_correlation, dx=grid.dx), grid)
        return _square_root(self, grid.shape, grid.dx, grid.periodic, GROWTHS)

    def normals_shape(self, grid: Grid) -> tuple[int, ...]:
        """The shape of the normals of one step.

        Returns:
            The grid's shape, or that of the periodic box in which a large grid with walls is embedded.
        """
        if self._fixed_length is None:
            return differentiable_shape(grid)
        return _square_root(self, grid.shape, grid.dx, grid.periodic, GROWTHS).draws

    def variance(self, grid: Grid) -> Float[ArrayLike, "..."]:
        """The variance of ΔW / √dt at each node.

        Returns:
            1.
        """
        return 1.0

    def check(self, grid: Grid) -> None:
        """Refuses a traced spacing or a table of another dimension, and warns if the correlation cannot be met."""
        if any(isinstance(dx, jax.core.Tracer) for dx in grid.dx):
            raise TypeError("Correlated noise needs a known spacing. Close over the grid instead of tracing it.")
        _check_length(self.length)
        if isinstance(self.kernel, Table):
            if len(self.kernel.shape) != grid.ndim:
                raise ValueError(
                    f"The correlation table is {len(self.kernel.shape)}D, but the grid is {grid.ndim}D. "
                    "Give a table with one axis for each of the grid's."
                )
        elif not isinstance(self.length, jax.core.Tracer):
            fixed = CorrelatedNoise(float(self.length), self.kernel)
            growths = (DOUBLED,) if self._fixed_length is None else GROWTHS
            error = _square_root(fixed, grid.shape, grid.dx, grid.periodic, growths).error
            if error > _NOTABLE_ERROR:
                warnings.warn(
                    "The kernel is not positive semi-definite on this grid, so the noise's correlation is off by up "
                    f"to {error:.2g}. Use a shorter correlation length, a larger domain or another kernel.",
                    RuntimeWarning,
                    stacklevel=5,
                )

    def _kernel_at(self, s: Float[Any, "..."], xp: Any) -> Float[Any, "..."]:
        """kernel(s), as an array of the module `xp`, which is NumPy or `jax.numpy`."""
        values = xp.exp(_LOG_KERNELS[self.kernel](s)) if isinstance(self.kernel, str) else self.kernel(s)
        return xp.asarray(values, s.dtype)

    def _correlation(self, lags: Sequence[Int[np.ndarray, "..."]], dx: Sequence[float]) -> Float[Any, "..."]:
        """The correlation at these lags, in nodes along each axis. It is a NumPy array unless the length is traced."""
        if isinstance(self.kernel, Table):
            return self.kernel(lags)
        if isinstance(self.length, jax.core.Tracer):
            return self._traced_correlation(lags, dx)
        s = _distance(lags, dx) / float(self.length)
        with jax.ensure_compile_time_eval():
            values = self._kernel_at(s, np)
            peak = self._kernel_at(np.zeros(1), np).item()
        if values.shape != s.shape or not np.isfinite(values).all() or not peak > 0:
            raise ValueError("The kernel must give a finite value for each distance in an array, and be positive at 0.")
        return values / peak

    def _traced_correlation(self, lags: Sequence[Int[np.ndarray, "..."]], dx: Sequence[float]) -> Float[Array, "..."]:
        """The correlation at these lags as a JAX array, with a gradient by the length."""
        length = jnp.where(self.length > 0, self.length, jnp.nan)
        distance = _distance(lags, dx)
        # Lag 0 is kept from the kernel, whose slope may be infinite there.
        is_apart = distance > 0
        s = jnp.asarray(np.where(is_apart, distance, 1), length.dtype) / length
        try:
            values = self._kernel_at(s, jnp) / self._kernel_at(jnp.zeros(1, s.dtype), jnp)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(
                "The correlation length is a JAX array, so the kernel must be traced, and this one cannot be. "
                "Write it with jax.numpy, or give the length as a plain number."
            ) from error
        return jnp.where(is_apart, values, 1)

    @property
    def _is_conserved(self) -> bool:
        return isinstance(self.kernel, Table) and abs(math.fsum(self.kernel.values)) < _ROUNDING

    def _describe(self) -> str:
        if isinstance(self.kernel, Table):
            noun = "conserved noise" if self._is_conserved else "noise"
            return f"{noun} with a tabulated correlation"
        kind = f"{self.kernel} " if isinstance(self.kernel, str) else ""
        return f"noise with {kind}correlation of length {_written(self.length)}"

    def __repr__(self) -> str:
        if isinstance(self.kernel, Table):
            return f"CorrelatedNoise.from_table(<{' x '.join(map(str, self.kernel.shape))} lags>)"
        return f"CorrelatedNoise({self.length!r}, kernel={self.kernel!r})"


class Table(eqx.Module):
    """A correlation by lag in nodes. It holds tuples so that it can be hashed, as jit needs."""

    shape: tuple[int, ...] = eqx.field(static=True)
    values: tuple[float, ...] = eqx.field(static=True)

    def __call__(self, lags: Sequence[Int[np.ndarray, "..."]]) -> Float[np.ndarray, "..."]:
        """The correlation at these lags. Any lag beyond the table lands on a frame of zeros round it."""
        framed = np.pad(np.reshape(self.values, self.shape), 1)
        index = tuple((lag + n // 2).clip(0, n - 1) for lag, n in zip(lags, framed.shape, strict=True))
        return framed[index]


def _check_length(length: Any) -> None:
    """Refuses anything but one real number, which must be positive and finite if its value is known."""
    is_scalar_array = eqx.is_array(length) and length.ndim == 0 and length.dtype.kind in "iuf"
    is_number = isinstance(length, Real) or is_scalar_array
    if not is_number or not (isinstance(length, jax.core.Tracer) or 0 < float(length) < math.inf):
        raise ValueError(
            f"The correlation length must be a positive number, got {length!r}. For 0, use NodeNoise(); "
            "for several lengths, jax.vmap."
        )


def _written(length: Any) -> str:
    """The length as text, or ? if it is traced or is not one number."""
    is_known = eqx.is_array_like(length) and not isinstance(length, jax.core.Tracer) and not np.ndim(length)
    return f"{float(length):g}" if is_known else "?"


def _distance(lags: Sequence[Int[np.ndarray, "..."]], dx: Sequence[float]) -> Float[np.ndarray, "..."]:
    """The Euclidean distance √Σ (lag dx)² that these lags span."""
    return np.sqrt(sum((lag * h) ** 2 for lag, h in zip(lags, dx, strict=True)))


@functools.lru_cache(maxsize=8)
def _square_root(
    noise: CorrelatedNoise,
    shape: tuple[int, ...],
    dx: tuple[float, ...],
    periodic: tuple[bool, ...],
    growths: tuple[float, ...],
) -> Root:
    """The root for a fixed length. It takes the grid in parts, since walls may hold arrays, which have no hash."""
    grid = Grid(shape, dx=dx, boundary=["periodic" if wraps else "open" for wraps in periodic])
    return square_root(functools.partial(noise._correlation, dx=dx), grid, growths)
