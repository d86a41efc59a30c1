"""The noises. Each says in its name how g² turns into the variance of one step."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..space import Grid
from .correlation import Root, square_root

Draw: TypeAlias = Callable[[tuple[int, ...]], Float[Array, "..."]]

_KERNELS = {"exponential": lambda r: np.exp(-r), "gaussian": lambda r: np.exp(-(r**2) / 2)}
_NOTABLE_ERROR = 0.01
_ROUNDING = 1e-9


class Noise(eqx.Module):
    """How the noise at different nodes is related."""

    def _increment(self, variance: Float[Array, "..."], draw: Draw, grid: Grid) -> Float[Array, "*space"]:
        """g ΔW for one step, from g² dt ≥ 0 (a scalar or a field) and a source of standard normals."""
        raise NotImplementedError

    def _extent(self, grid: Grid) -> tuple[int, ...]:
        """The nodes that draws are made for, which may go on beyond the grid's last."""
        return grid.shape

    def _check(self, grid: Grid) -> None:
        """Reports, before the run, what this noise cannot do on the grid."""

    def _describe(self) -> str:
        raise NotImplementedError

    @property
    def _is_conserved(self) -> bool:
        """Whether it has no power at wavenumber zero, so that its intensity is that of a flux."""
        return False


def _root(variance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with a gradient of 0 instead of NaN where there is no noise."""
    quiet = variance <= 0
    return jnp.where(quiet, 0, jnp.sqrt(jnp.where(quiet, 1, variance)))


def _inverse_widths(grid: Grid, axis: int, dtype: Any) -> Float[np.ndarray, "*space"]:
    """dx over the width of each node's cell along an axis: a node on a wall has half a cell."""
    inverse = np.ones(grid.shape[axis], dtype)
    inverse[[0, -1]] = 1 if grid.periodic[axis] else 2
    return inverse.reshape([-1 if a == axis else 1 for a in range(grid.ndim)])


class NodeNoise(Noise):
    """Independent noise at each node, with variance g² dt in a step whatever the spacing. It is the default.

    >>> from jaxspde import SPDE, NodeNoise
    >>> SPDE("u_xx", "0.25", NodeNoise())
    du = (u_xx) dt + sqrt(0.25) dW    [noise independent at each node]
    """

    def _increment(self, variance: Float[Array, "..."], draw: Draw, grid: Grid) -> Float[Array, "*space"]:
        return _root(variance) * draw(grid.shape)

    def _describe(self) -> str:
        return "noise independent at each node"


class WhiteNoise(Noise):
    """Space-time white noise: variance g² dt / (cell volume) in a step, so g² does not depend on the grid.

    A node on a wall has half a cell, and so twice the variance.

    >>> from jaxspde import SPDE, WhiteNoise
    >>> SPDE("u_xx", "2", WhiteNoise())
    du = (u_xx) dt + sqrt(2) dW    [space-time white noise]
    """

    def _increment(self, variance: Float[Array, "..."], draw: Draw, grid: Grid) -> Float[Array, "*space"]:
        walls = math.prod(np.sqrt(_inverse_widths(grid, axis, variance.dtype)) for axis in range(grid.ndim))
        return _root(variance / grid.cell_volume) * draw(grid.shape) * walls

    def _describe(self) -> str:
        return "space-time white noise"


class ConservedNoise(Noise):
    """The divergence of a random flux, div(g dW), scaled to a variance of g² dt at a node when g is constant.

    Each face between two nodes carries an independent flux, whose variance follows the mean of g² at those nodes.
    Nothing crosses a wall, so the total of u (by the trapezoid rule, where there are walls) changes only by rounding.

    >>> from jaxspde import SPDE, ConservedNoise
    >>> SPDE("lap(u)", "2*u", ConservedNoise())
    du = (lap(u)) dt + sqrt(2*u) dW    [conserved noise]
    """

    def _increment(self, variance: Float[Array, "..."], draw: Draw, grid: Grid) -> Float[Array, "*space"]:
        white, total = draw((grid.ndim, *grid.shape)), jnp.zeros(grid.shape, variance.dtype)
        inverse = [_inverse_widths(grid, axis, variance.dtype) for axis in range(grid.ndim)]
        for axis, dx in enumerate(grid.dx):
            at_faces = (variance + jnp.roll(variance, -1, axis)) / 2 if variance.ndim else variance
            crossed = np.ones_like(inverse[axis])
            crossed.flat[-1] = grid.periodic[axis]
            area = math.prod(np.sqrt(inverse[a]) for a in range(grid.ndim) if a != axis)
            flux = _root(at_faces) * white[axis] * (crossed * area)
            total += (flux - jnp.roll(flux, 1, axis)) * inverse[axis] / dx
        return total / (2 * sum(dx**-2 for dx in grid.dx)) ** 0.5

    def _describe(self) -> str:
        return "conserved noise"

    @property
    def _is_conserved(self) -> bool:
        return True


class CorrelatedNoise(Noise):
    """Noise with variance g² dt at each node, and correlation kernel(r / length) between nodes a distance r apart.

    Args:
        length: The correlation length, in the units of x.
        kernel: "exponential" for exp(−s), "gaussian" for exp(−s²/2), or a NumPy function of s = r / length.

    On a periodic axis r is measured the shorter way round. If the kernel is not positive semi-definite on the grid,
    its negative eigenvalues are dropped, with a warning when that moves a correlation by over 0.01.

    >>> from jaxspde import SPDE, CorrelatedNoise
    >>> SPDE("u_xx", "1", CorrelatedNoise(1.5))
    du = (u_xx) dt + sqrt(1) dW    [noise with exponential correlation of length 1.5]
    """

    length: float = eqx.field(static=True)
    kernel: str | Callable[[Any], Any] = eqx.field(static=True)

    def __init__(self, length: float, kernel: str | Callable[[Any], Any] = "exponential") -> None:
        if not isinstance(length, Real) or not 0 < float(length) < math.inf:
            raise ValueError(
                f"The correlation length must be a positive number, got {length!r}. For 0, use NodeNoise()."
            )
        if not callable(kernel) and kernel not in tuple(_KERNELS):
            raise ValueError(f"Unknown kernel {kernel!r}. Use 'exponential', 'gaussian' or a function of r / length.")
        self.length, self.kernel = float(length), kernel

    @classmethod
    def from_table(cls, table: ArrayLike | Sequence[Any]) -> CorrelatedNoise:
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
        if not np.isfinite(values).all() or values.flat[values.size // 2] <= 0:
            raise ValueError("The table must be finite, and positive at lag 0 in its middle. Put 0 for unknown lags.")
        values = (values + np.flip(values)) / (2 * values.flat[values.size // 2])
        return cls(1.0, _Table(values.shape, tuple(values.ravel().tolist())))

    def _correlation(self, lags: Sequence[Int[np.ndarray, "..."]], dx: Sequence[float]) -> Float[np.ndarray, "..."]:
        if isinstance(self.kernel, _Table):
            return self.kernel(lags)
        kernel = _KERNELS[self.kernel] if isinstance(self.kernel, str) else self.kernel
        distance = np.sqrt(sum((lag * h) ** 2 for lag, h in zip(lags, dx, strict=True))) / self.length
        with jax.ensure_compile_time_eval():
            values, peak = np.asarray(kernel(distance), float), np.asarray(kernel(np.zeros(1)), float).item()
        if values.shape != distance.shape or not np.isfinite(values).all() or not peak > 0:
            raise ValueError("The kernel must give a finite value for each distance in an array, and be positive at 0.")
        return values / peak

    def _increment(self, variance: Float[Array, "..."], draw: Draw, grid: Grid) -> Float[Array, "*space"]:
        root = _square_root(self, grid.shape, grid.dx, grid.periodic)
        return _root(variance) * root(draw(root.draws))

    def _extent(self, grid: Grid) -> tuple[int, ...]:
        root = _square_root(self, grid.shape, grid.dx, grid.periodic)
        return grid.shape if root.dense else root.draws

    def _check(self, grid: Grid) -> None:
        if any(isinstance(dx, jax.core.Tracer) for dx in grid.dx):
            raise TypeError("Correlated noise needs a known spacing. Close over the grid instead of tracing it.")
        if isinstance(self.kernel, _Table):
            if len(self.kernel.shape) != grid.ndim:
                raise ValueError(
                    f"The correlation table is {len(self.kernel.shape)}D, but the grid is {grid.ndim}D. "
                    "Give a table with one axis for each of the grid's."
                )
        elif (error := _square_root(self, grid.shape, grid.dx, grid.periodic).error) > _NOTABLE_ERROR:
            warnings.warn(
                f"The kernel is not positive semi-definite on this grid, so the noise's correlation is off by up to "
                f"{error:.2g}. Use a shorter correlation length, a larger domain or another kernel.",
                RuntimeWarning,
                stacklevel=4,
            )

    @property
    def _is_conserved(self) -> bool:
        return isinstance(self.kernel, _Table) and abs(math.fsum(self.kernel.values)) < _ROUNDING

    def _describe(self) -> str:
        if isinstance(self.kernel, _Table):
            return "conserved " * self._is_conserved + "noise with a tabulated correlation"
        kind = f"{self.kernel} " if isinstance(self.kernel, str) else ""
        return f"noise with {kind}correlation of length {self.length:g}"

    def __repr__(self) -> str:
        if isinstance(self.kernel, _Table):
            return f"CorrelatedNoise.from_table(<{' x '.join(map(str, self.kernel.shape))} lags>)"
        return f"CorrelatedNoise({self.length!r}, kernel={self.kernel!r})"


class _Table(eqx.Module):
    """A correlation by lag in nodes. It holds tuples so that it can be hashed, as jit needs."""

    shape: tuple[int, ...] = eqx.field(static=True)
    values: tuple[float, ...] = eqx.field(static=True)

    def __call__(self, lags: Sequence[Int[np.ndarray, "..."]]) -> Float[np.ndarray, "..."]:
        framed = np.pad(np.reshape(self.values, self.shape), 1)
        return framed[tuple((lag + n // 2).clip(0, n - 1) for lag, n in zip(lags, framed.shape, strict=True))]


@functools.lru_cache(maxsize=8)
def _square_root(
    noise: CorrelatedNoise, shape: tuple[int, ...], dx: tuple[float, ...], periodic: tuple[bool, ...]
) -> Root:
    grid = Grid(shape, dx=dx, boundary=["periodic" if wraps else "open" for wraps in periodic])
    return square_root(functools.partial(noise._correlation, dx=dx), grid)


_PLAIN = {"node": NodeNoise(), "white": WhiteNoise(), "conserved": ConservedNoise()}


def noise_to_dict(noise: Noise) -> dict[str, Any]:
    """The noise as plain JSON values."""
    if not isinstance(noise, CorrelatedNoise):
        return {"kind": next(kind for kind, known in _PLAIN.items() if type(known) is type(noise))}
    if isinstance(noise.kernel, _Table):
        return {"kind": "correlated", "table": np.reshape(noise.kernel.values, noise.kernel.shape).tolist()}
    if callable(noise.kernel):
        raise ValueError("A kernel given as a function cannot be saved. Use CorrelatedNoise.from_table instead.")
    return {"kind": "correlated", "length": noise.length, "kernel": noise.kernel}


def noise_from_dict(saved: dict[str, Any]) -> Noise:
    """The inverse of `noise_to_dict`."""
    kind = saved.get("kind")
    if kind == "correlated":
        if "table" in saved:
            return CorrelatedNoise.from_table(saved["table"])
        return CorrelatedNoise(saved["length"], saved["kernel"])
    if kind not in tuple(_PLAIN):
        raise ValueError(f"Unknown kind of noise {kind!r}. Use 'node', 'white', 'conserved' or 'correlated'.")
    return _PLAIN[kind]
