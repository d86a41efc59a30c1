"""An instrument between a field and its recording: blur, pixels, fewer frames, a window and sensor noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..data import Ensemble, lazy
from ..data.limits import check_memory
from ..space import AXES, Grid, Neumann, Open


@dataclass(frozen=True, kw_only=True)
class Camera:
    """What an instrument keeps of a field. View a fine simulation through it to try a set-up before measuring.

    Args:
        pixel: Nodes in a pixel: one number, or one for each axis.
        average: Whether a pixel is the mean of its nodes, placed at their centre, or else the value at the first.
        blur: The sd of a Gaussian point spread, in the units of x. Beyond an edge it sees the field's mirror image.
        every: Keep the first frame and every such one after it.
        sensor_sd: The sd of the independent Gaussian error in each value. Inputs are known, and get none.
        window: The pixels in view: a slice for each axis. An edge that it cuts becomes open.

    >>> import jax, jaxspde, numpy as np
    >>> fine = jaxspde.Ensemble(np.zeros((5, 101, 256)), dt=0.01, dx=0.125, boundary="periodic")
    >>> camera = jaxspde.Camera(pixel=4, every=10, sensor_sd=0.05, window=slice(8, 56))
    >>> camera.view(fine, jax.random.key(0))
    Ensemble of u: 5 realizations × 11 frames × 48 nodes, float64
      t: 0 to 1, step 0.1
      x: 4.1875 to 27.6875, step 0.5, open
    """

    pixel: int | Sequence[int] = 1
    average: bool = True
    blur: float = 0.0
    every: int = 1
    sensor_sd: float = 0.0
    window: slice | Sequence[slice] | None = None

    def __post_init__(self) -> None:
        for name, counts in {"pixel": _listed(self.pixel), "every": [self.every]}.items():
            if not counts or not all(isinstance(count, Integral) and int(count) >= 1 for count in counts):
                raise ValueError(f"{name} must be a whole number, 1 or more, got {getattr(self, name)!r}.")
        for name, size in {"blur": self.blur, "sensor_sd": self.sensor_sd}.items():
            if not (isinstance(size, Real) and 0 <= size < math.inf):
                raise ValueError(f"{name} is a standard deviation: give one finite number, 0 or more, not {size!r}.")
        cuts = [] if self.window is None else _listed(self.window)
        if not all(isinstance(cut, slice) and cut.step in (None, 1) for cut in cuts):
            raise ValueError(
                f"window takes a slice without a step for each axis, such as slice(4, 60), not {self.window!r}. "
                "To skip nodes, pass pixel= with average=False."
            )

    def view(self, data: Ensemble, key: PRNGKeyArray | None = None) -> Ensemble:
        """The recording that this camera makes of `data`, in memory. A pixel with a missing node is missing.

        `key` draws the sensor noise. A wall stays where the end pixel still obeys it; any other edge becomes open.

        Returns:
            An `Ensemble` with the camera's pixels and frames.
        """
        if not isinstance(data, Ensemble):
            raise TypeError(f"A camera views an Ensemble, not {type(data).__name__}. Wrap an array in Ensemble(...).")
        if self.sensor_sd and key is None:
            raise ValueError("The camera has sensor noise, so it needs a random key. Pass key=jax.random.key(0), say.")
        pixels, kept = self._layout(data.grid)
        grid = self._grid(data.grid, pixels, kept)
        times = data.times[:: self.every]
        shape = (data.realizations, len(times), *grid.shape)
        dtypes = {name: lazy.real_dtype(u.dtype) for name, u in data.fields.items()}
        needed = math.prod(shape) * sum(np.dtype(dtype).itemsize for dtype in dtypes.values())
        check_memory(needed, f"A view of shape {shape}", "View fewer runs, or use a larger pixel= or every=.")

        seed = None if key is None else np.asarray(jax.random.bits(key, (4,), np.uint32))
        rng = np.random.default_rng(seed)
        fields = {name: np.empty(shape, dtype) for name, dtype in dtypes.items()}
        for runs, frames in lazy.chunks((*shape[:2], *data.grid.shape)):
            first, last, _ = frames.indices(len(times))
            chunk = data.read(runs, slice(first * self.every, (last - 1) * self.every + 1, self.every))
            for name, u in chunk.items():
                blurred = _blurred(u, data.grid, self.blur) if self.blur else u
                seen = self._pixels(blurred, pixels, kept)
                if self.sensor_sd and name not in data.inputs:
                    seen = seen + self.sensor_sd * rng.standard_normal(seen.shape)
                fields[name][runs, frames] = seen
        view = Ensemble.on_grid(fields, grid, times, inputs=data.inputs, units=data.units)
        return view._annotated(clock=data._header.clock, dims=data._header.dims)

    def _layout(self, grid: Grid) -> tuple[list[int], list[range]]:
        """Along each axis, the nodes in a pixel and the pixels in view."""
        pixels = _listed(self.pixel)
        if not np.ndim(self.pixel):
            pixels = pixels * grid.ndim
        cuts = [slice(None)] * grid.ndim if self.window is None else _listed(self.window)
        for name, given in {"pixel": pixels, "window": cuts}.items():
            if len(given) != grid.ndim:
                raise ValueError(f"{name}= has {len(given)} entries, but the data has {grid.ndim} axes. Give one each.")
        kept = []
        for axis, nodes, pixel, cut, wraps in zip(AXES, grid.shape, pixels, cuts, grid.periodic, strict=False):
            whole = range(nodes // pixel if self.average else math.ceil(nodes / pixel))
            kept.append(whole[cut])
            if len(kept[-1]) < 2:
                raise ValueError(
                    f"The camera keeps {len(kept[-1])} of the {len(whole)} pixels along {axis}, and a recording needs "
                    "2. Use a smaller pixel= or a wider window=, which counts pixels."
                )
            if wraps and nodes % pixel and kept[-1] == whole:
                raise ValueError(
                    f"Pixels of {pixel} nodes do not fit round the {nodes} periodic nodes along {axis}. "
                    f"Use a pixel= that divides {nodes}, or a window=."
                )
        return pixels, kept

    def _grid(self, grid: Grid, pixels: list[int], kept: list[range]) -> Grid:
        """The grid of the pixels in view.

        A periodic axis stays so if all of it is in view. A wall stays if the end pixel lies on it, and if there is no
        blur or the wall is a mirror (no flux). Every other edge is open.
        """
        origin, boundary = [], []
        for axis, (pixel, cut) in enumerate(zip(pixels, kept, strict=True)):
            centre = (pixel - 1) / 2 if self.average else 0
            ends = (cut[0] * pixel + centre, cut[-1] * pixel + centre)
            origin.append(grid.origin[axis] + ends[0] * grid.dx[axis])
            walls = grid.boundary[axis]
            if grid.periodic[axis]:
                stays = [len(cut) * pixel == grid.shape[axis]] * 2
            else:
                on_wall = (ends[0] == 0, ends[1] == grid.shape[axis] - 1)
                obeyed = [not self.blur or bool(wall == Neumann()) for wall in walls]
                stays = [on and still for on, still in zip(on_wall, obeyed, strict=True)]
            boundary.append([wall if stay else Open() for wall, stay in zip(walls, stays, strict=True)])
        dx = [pixel * step for pixel, step in zip(pixels, grid.dx, strict=True)]
        return Grid([len(cut) for cut in kept], boundary=boundary, dx=dx, origin=origin)

    def _pixels(
        self, u: Float[np.ndarray, "runs frames *nodes"], pixels: list[int], kept: list[range]
    ) -> Float[np.ndarray, "runs frames *pixels"]:
        """The value of each pixel in view: the mean of its nodes, or its first node."""
        in_view, cell_shape = [], []
        for pixel, cut in zip(pixels, kept, strict=True):
            in_view.append(slice(cut.start * pixel, cut.stop * pixel, 1 if self.average else pixel))
            cell_shape += [len(cut), pixel]
        u = u[:, :, *in_view]
        if not self.average:
            return u
        cells = u.reshape(*u.shape[:2], *cell_shape)
        within_pixel = tuple(range(3, cells.ndim, 2))
        return cells.mean(within_pixel)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence | np.ndarray) else [value]


def _blurred(
    u: Float[np.ndarray, "runs frames *space"], grid: Grid, sd: float
) -> Float[np.ndarray, "runs frames *space"]:
    """Each Fourier or cosine mode times exp(−k² sd² / 2). The known values stand in for missing neighbours."""
    from scipy import fft

    known = np.isfinite(u)
    if not known.all():
        total = _blurred(np.where(known, u, 0), grid, sd)
        weight = _blurred(known.astype(u.dtype), grid, sd)
        return np.divide(total, weight, out=np.full_like(total, np.nan), where=known)
    for axis, (nodes, dx, wraps) in enumerate(zip(grid.shape, grid.dx, grid.periodic, strict=True), start=2):
        k = 2 * np.pi * np.fft.rfftfreq(nodes if wraps else 2 * (nodes - 1), dx)
        gain = np.exp(-((k * sd) ** 2) / 2).astype(u.dtype).reshape(-1, *[1] * (u.ndim - 1 - axis))
        if wraps:
            u = fft.irfft(gain * fft.rfft(u, axis=axis), nodes, axis=axis)
        else:
            u = fft.idct(gain * fft.dct(u, 1, axis=axis), 1, axis=axis)
    return u
