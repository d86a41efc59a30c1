"""The Fourier modes of a tile: their wavenumbers, the derivatives' symbols, and pooling between neighbours."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from ..space import wavenumbers, wide_symbol
from .constants import POOLED_SAMPLES, STENCIL_WIDTH

SHARP, CENTRAL = range(2)
_ORDERS = 33  # twice the most that one derivative may have


@dataclass(frozen=True, eq=False)
class Modes:
    """Some of the modes of `rfftn` on a tile, longest first, by their flat `index`."""

    shape: tuple[int, ...]
    dx: tuple[float, ...]
    periodic: tuple[bool, ...]
    index: Int[np.ndarray, " modes"]

    @classmethod
    def of(cls, shape: tuple[int, ...], dx: tuple[float, ...], periodic: tuple[bool, ...]) -> "Modes":
        """All the modes of a tile, with only one of each conjugate pair, longest first."""
        every = cls(shape, dx, periodic, np.arange(math.prod(shape[:-1]) * (shape[-1] // 2 + 1)))
        kept = every.only(every.index <= every._conjugates)
        return kept.only(np.argsort(kept.size, kind="stable"))

    def only(self, which: np.ndarray) -> "Modes":
        """The modes that this mask or index selects."""
        return dataclasses.replace(self, index=self.index[which])

    def __len__(self) -> int:
        return len(self.index)

    @property
    def half(self) -> tuple[int, ...]:
        """The shape of the tile's `rfftn`."""
        return (*self.shape[:-1], self.shape[-1] // 2 + 1)

    @functools.cached_property
    def _conjugates(self) -> Int[np.ndarray, " modes"]:
        """The flat index of each mode's conjugate, or one past the end where `rfftn` leaves it out."""
        mirrored = [-i % n for i, n in zip(np.unravel_index(self.index, self.half), self.shape, strict=True)]
        flat = np.ravel_multi_index(mirrored, self.half, mode="clip")
        return np.where(mirrored[-1] < self.half[-1], flat, math.prod(self.half))

    @property
    def real(self) -> Bool[np.ndarray, " modes"]:
        """Which modes are their own conjugates, and so have real amplitudes."""
        return self._conjugates == self.index

    @functools.cached_property
    def angles(self) -> Float[np.ndarray, "axes modes"]:
        """Each mode's wavenumber along each axis in radians per node, k dx."""
        on_grid = np.broadcast_arrays(*wavenumbers(self.shape, [1.0] * len(self.dx)))
        return np.reshape(on_grid, (len(self.dx), -1))[:, self.index]

    @functools.cached_property
    def size(self) -> Float[np.ndarray, " modes"]:
        """The length |k| of each mode's wavevector."""
        return np.linalg.norm(self.angles / np.array(self.dx)[:, None], axis=0)

    @property
    def widths(self) -> tuple[int, ...]:
        """The half-width of the sharp stencils along each axis. A short axis gets less, to keep most of its nodes."""
        return tuple(min(STENCIL_WIDTH, max(n // (2 * STENCIL_WIDTH), 1)) for n in self.shape)

    @functools.lru_cache(4)  # noqa: B019
    def symbols(self, stencil: int, holes: bool) -> tuple[Complex[np.ndarray, "orders *modes"], ...]:
        """The Fourier symbol of each order of derivative, for each axis, under the `SHARP` or `CENTRAL` stencil.

        Sharp ones are exact on a periodic axis, unless the frame has holes.
        """
        symbols = []
        orders = np.arange(_ORDERS)[:, None]
        all_angles = wavenumbers(self.shape, [1.0] * len(self.dx))
        for angles, dx, wraps, width in zip(all_angles, self.dx, self.periodic, self.widths, strict=True):
            line = angles.ravel()
            # Central differences, which also serve for the orders that a wide stencil cannot give.
            table = (2 * np.cos(line) - 2) ** (orders // 2) * (1j * np.sin(line)) ** (orders % 2)
            if stencil == SHARP and wraps and not holes:
                is_odd_at_nyquist = np.isclose(abs(line), np.pi) & (orders % 2 == 1)
                table = np.where(is_odd_at_nyquist, 0, (1j * line) ** orders)
            elif stencil == SHARP:
                table[: 2 * width - 1] = [wide_symbol(order, line, width) for order in range(2 * width - 1)]
            with np.errstate(over="ignore", invalid="ignore"):  # in orders that no term has
                symbols.append((table * (1 / dx) ** orders.astype(float)).reshape(_ORDERS, *angles.shape))
        return tuple(symbols)

    def pooled(
        self, values: Inexact[np.ndarray, "*batch modes"], samples: float
    ) -> Inexact[np.ndarray, "*batch modes"]:
        """The sum of `values` over a box of neighbours around each mode.

        The box is wide enough to hold `POOLED_SAMPLES`, if each mode has this many `samples`.
        """
        from scipy.ndimage import convolve1d

        side = (POOLED_SAMPLES / max(samples, 1)) ** (1 / len(self.shape))
        radius = math.ceil((side - 1) / 2)
        if radius <= 0:
            return values
        grid = np.zeros((*values.shape[:-1], math.prod(self.half)), values.dtype)
        grid[..., self.index] = values
        grid = grid.reshape(*values.shape[:-1], *self.half)
        for axis in range(-len(self.shape), 0):
            box = np.ones(2 * min(radius, (self.shape[axis] - 1) // 2) + 1)
            grid = convolve1d(grid, box, axis, mode="constant" if axis == -1 else "wrap")
        return grid.reshape(*values.shape[:-1], -1)[..., self.index]

    def to_grid(self, values: Complex[np.ndarray, "*batch modes"]) -> Float[np.ndarray, "*batch_and_tile"]:
        """The real field that has these modes and no others."""
        from scipy.fft import irfftn

        grid = np.zeros((*values.shape[:-1], math.prod(self.half) + 1), complex)
        grid[..., self._conjugates] = values.conj()
        grid[..., self.index] = values
        return irfftn(grid[..., :-1].reshape(*values.shape[:-1], *self.half), self.shape, norm="ortho")

    def from_grid(self, values: Float[np.ndarray, "*batch_and_tile"]) -> Complex[np.ndarray, "*batch modes"]:
        """The amplitudes of these modes in a real field, by the orthonormal transform."""
        from scipy.fft import rfftn

        modes = rfftn(values, self.shape, norm="ortho")
        return modes.reshape(*values.shape[: -len(self.shape)], -1).take(self.index, -1)
