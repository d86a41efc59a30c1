"""Recordings of one or more fields on a grid."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ..space import AXES, Grid
from ..terms import check_terms, wall_terms
from . import lazy
from .arguments import as_names, check_spacing, checked_times, checked_units, even_times
from .binning import binned_array, binned_grid, block_means, checked_factor
from .cropping import Range, checked_bounds, cropped_grid, cropped_readings, indices_within
from .endpoint import repeated_axes
from .export import build_dataset, write_archive
from .fields import cropped_array, drop_last_nodes, is_traced, prepare_fields
from .header import Header
from .readings import Interpolated, Readings
from .regridding import from_sensors
from .subsets import Picks, held_out, picked, subset
from .summary import summarize


@jax.tree_util.register_pytree_node_class
class Ensemble:
    """Independent runs of the same fields, recorded on one grid at the same times. A pytree.

    Integer pixels and masked arrays are accepted. Pass the parts of a complex array as two fields. `data[runs, frames]`
    takes slices, integers or a list of runs, and reads nothing.

    Args:
        u: An array `[realization, time, x(, y, z)]`, which becomes the field "u", or a dict of them by field name.
            NaN is a missing value. A list of runs `[time, *space]` may have unequal lengths. Memory maps and h5py,
            Zarr and dask arrays stay on disk.
        dt: The time between frames.
        dx: The distance between nodes: one number, or one for each axis.
        boundary: "open" (assume nothing), "periodic", "neumann", "dirichlet", or anything else that `Grid` takes.
        times: The time or date of each frame, in place of `dt`. Steps may be uneven.
        origin: The position of the first node.
        inputs: The fields that are known, such as a forcing, and get no equation. They may broadcast to the rest.
        mask: True where values are missing; broadcasts to the fields.
        units: Text by "t", "x", "y", "z" or field name. Nothing is converted.
        endpoint: Whether the last node of a periodic axis repeats the first, and is to be dropped; one value or one
            for each axis. By default a few frames decide, except under `jit`, where all nodes are kept.

    >>> import numpy as np
    >>> data = Ensemble(np.zeros((10, 101, 64)), dt=0.01, dx=0.5, boundary="neumann")
    >>> data
    Ensemble of u: 10 realizations × 101 frames × 64 nodes, float64
      t: 0 to 1, step 0.01
      x: 0 to 31.5, step 0.5, neumann
    >>> data.read(slice(0, 2), slice(0, 5))["u"].shape
    (2, 5, 64)
    """

    _arrays: tuple[Any, ...]
    _grid: Grid
    _times: Any
    _header: Header

    def __init__(
        self,
        u: Any,
        *,
        dt: ArrayLike | None = None,
        dx: float | Sequence[float] | None = None,
        boundary: Any = "open",
        times: Float[ArrayLike, " frames"] | Sequence[Any] | None = None,
        origin: float | Sequence[float] = 0.0,
        inputs: str | Sequence[str] = (),
        mask: ArrayLike | None = None,
        units: Mapping[str, str] | None = None,
        endpoint: bool | Sequence[bool] | None = None,
    ) -> None:
        notes: list[str] = []
        inputs = as_names(inputs)
        fields = prepare_fields(u, inputs, mask, notes)
        _, frames, *space = next(iter(fields.values())).shape
        if times is None:
            times = even_times(dt, frames)
        elif dt is not None:
            raise ValueError("Pass either dt= (even steps) or times= (the time of each frame), not both.")
        check_spacing(dx, tuple(space))
        grid = Grid(tuple(space), boundary=boundary, dx=dx, origin=origin)
        evolving = [array for name, array in fields.items() if name not in inputs]
        repeated = repeated_axes(evolving, grid.periodic, endpoint, notes)
        if repeated:
            fields = {name: drop_last_nodes(array, repeated) for name, array in fields.items()}
            shape = tuple(size - 1 if axis in repeated else size for axis, size in enumerate(space))
            grid = Grid(shape, boundary=boundary, dx=dx, origin=origin)
        self._assemble(fields, grid, times, inputs, units, notes)

    @classmethod
    def on_grid(
        cls,
        u: Any,
        grid: Grid,
        times: Float[ArrayLike, " frames"] | Sequence[Any],
        *,
        inputs: str | Sequence[str] = (),
        units: Mapping[str, str] | None = None,
    ) -> Self:
        """An ensemble on a ready `Grid`, with every node kept.

        Returns:
            An `Ensemble` of these fields at these times.

        >>> Ensemble.on_grid(np.zeros((1, 3, 8)), Grid(8, length=4.0), [0.0, 0.1, 0.3]).grid.dx
        (0.5,)
        """
        notes: list[str] = []
        inputs = as_names(inputs)
        fields = prepare_fields(u, inputs, None, notes)
        self = object.__new__(cls)
        self._assemble(fields, grid, times, inputs, units, notes)
        return self

    @classmethod
    def from_points(
        cls,
        values: Any,
        positions: Float[ArrayLike, "sensors axes"],
        *,
        dt: ArrayLike | None = None,
        times: Float[ArrayLike, " frames"] | Sequence[Any] | None = None,
        dx: float | Sequence[float] | None = None,
        inputs: str | Sequence[str] = (),
        units: Mapping[str, str] | None = None,
    ) -> Self:
        """An ensemble from fixed sensors that stand anywhere, interpolated frame by frame onto an even grid.

        The interpolation is kriging, with a Matérn kernel chosen for each field by marginal likelihood. Up to 4,096
        sensors may be scattered; those of a stretched grid are taken axis by axis, with that many along each.
        The readings and positions are kept too, through indexing, `split` and `save`, and the likelihood reads those.

        Args:
            values: An array `[realization, time, sensor]`, or a dict of them by field name. NaN is a dropout.
            positions: `[sensor, axis]`, with one to three axes.
            dt: The time between frames.
            times: The time or date of each frame, in place of `dt`.
            dx: The step of the grid: one number, or one for each axis. By default two thirds of the sensors' spacing.
            inputs: The fields that are known, and get no equation. They may broadcast to the rest.
            units: Text by "t", "x", "y", "z" or field name.

        Returns:
            An ensemble on an open grid, with NaN at the nodes that no sensor supports, and lazy if it is over 64 MiB.
            Its `notes` give the shortest wavelength that is recovered and the cross-validated error, and say if the
            sensors do not resolve the field, in which case an equation found from it is biased.

        >>> x, t = np.linspace(1, 2, 30) ** 2, 0.1 * np.arange(20)[:, None]
        >>> data = Ensemble.from_points(np.sin(3 * x - t)[None], x[:, None], dt=0.1, dx=0.125)
        >>> data.grid.shape, np.allclose(data.fields["u"][0], np.sin(3 * np.asarray(data.grid.x) - t), atol=1e-4)
        ((25,), True)
        """
        inputs = as_names(inputs)
        if times is None:
            even_times(dt, 1)  # a missing step is named before the work is done
        found = from_sensors(values, positions, inputs, dx)
        self = cls(found.fields, dt=dt, times=times, dx=found.dx, origin=found.origin, inputs=inputs, units=units)
        return self._annotated(notes=(*found.notes, *self.notes))._with_readings(found.readings)

    def _assemble(
        self,
        fields: dict[str, Any],
        grid: Grid,
        times: Any,
        inputs: tuple[str, ...],
        units: Mapping[str, str] | None,
        notes: list[str],
    ) -> None:
        """Check the fields against the grid, the times and the units, and set the attributes of a new ensemble."""
        self._arrays = tuple(fields.values())
        self._grid = grid
        shape = tuple(self._arrays[0].shape)
        if shape[2:] != grid.shape:
            raise ValueError(
                f"The data has shape {shape}, but on this grid it must be [realization, time, *{grid.shape}]. "
                "For a single run, pass u[None]."
            )
        grid._require_walls(name for name in fields if name not in inputs)
        check_terms(wall_terms(grid), (), grid.ndim)
        self._times, clock = checked_times(times, shape[1])
        units = checked_units(units, ["t", *AXES[: grid.ndim], *fields])
        if clock:
            units["t"] = clock.unit
        self._header = Header(
            names=tuple(fields), inputs=inputs, units=tuple(sorted(units.items())), notes=tuple(notes), clock=clock
        )

    def _annotated(self, **changes: Any) -> Self:
        """The same data with parts of its header replaced."""
        children, header = self.tree_flatten()
        return self.tree_unflatten(replace(header, **changes), children)

    def _without(self, names: Collection[str]) -> Self:
        """The same data on its grid, less these fields."""
        if not names:
            return self
        kept = {name: array for name, array in self.fields.items() if name not in names}
        inputs = tuple(name for name in self.inputs if name in kept)
        header = replace(self._header, names=tuple(kept), inputs=inputs)
        return self.tree_unflatten(header, (tuple(kept.values()), self._grid, self._times))

    @property
    def _readings(self) -> Readings | None:
        """What the fields were interpolated from, or None if the grid's nodes are the sensors."""
        return self._arrays.readings if isinstance(self._arrays, Interpolated) else None

    def _with_readings(self, readings: Readings | None) -> Self:
        """The same fields, with these readings behind them."""
        arrays = tuple(self._arrays) if readings is None else Interpolated.of(self._arrays, readings)
        return self.tree_unflatten(self._header, (arrays, self._grid, self._times))

    def tree_flatten(self) -> tuple[tuple[Any, ...], Header]:
        return (self._arrays, self._grid, self._times), self._header

    @classmethod
    def tree_unflatten(cls, header: Header, children: tuple[Any, ...]) -> Self:
        self = object.__new__(cls)
        self._arrays, self._grid, self._times = children
        self._header = header
        return self

    @property
    def fields(self) -> dict[str, Any]:
        """Each field by name, `[realization, time, *space]`. Data left on disk is read when sliced."""
        return dict(zip(self._header.names, self._arrays, strict=True))

    @property
    def grid(self) -> Grid:
        """The nodes and their boundaries."""
        return self._grid

    @property
    def times(self) -> Float[np.ndarray, " frames"]:
        """The time of each frame, increasing, in float64."""
        return self._times if is_traced(self._times) else np.asarray(self._times, np.float64)

    @property
    def dt(self) -> float:
        """The time between frames: the median, if steps are uneven, and NaN if there is one frame."""
        if self.frames < 2:
            return float("nan")
        if is_traced(self._times):
            return jnp.median(jnp.diff(self._times))  # type: ignore[return-value]
        steps = np.diff(self.times)
        # Later differences carry the rounding of larger times, so the first is the step as it was given.
        rounding = 4 * np.spacing(np.abs(self.times).max())
        if np.ptp(steps) <= rounding:
            return float(steps[0])
        return float(np.median(steps))

    @property
    def realizations(self) -> int:
        """The number of runs."""
        return self._arrays[0].shape[0]

    @property
    def frames(self) -> int:
        """The number of frames in the longest run."""
        return self._arrays[0].shape[1]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The fields that are known and get no equation."""
        return self._header.inputs

    @property
    def units(self) -> dict[str, str]:
        """The units that are known, by "t", "x", "y", "z" or field name."""
        return dict(self._header.units)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided on reading the data, a sentence each."""
        return self._header.notes

    def read(
        self, runs: slice = slice(None), frames: slice = slice(None)
    ) -> dict[str, Float[np.ndarray, "runs frames *space"]]:
        """A chunk of every field as float32 or float64, NaN where missing. It may be a view: do not write to it.

        Several threads may read at once.

        Returns:
            By field, an array `[realization, time, *space]`.
        """
        if not (isinstance(runs, slice) and isinstance(frames, slice)):
            raise TypeError(f"read takes two slices, such as slice(0, 1), not {runs!r} and {frames!r}.")
        return {
            name: np.asarray(lazy.take(array, (runs, frames)), lazy.real_dtype(array.dtype))
            for name, array in self.fields.items()
        }

    def __getitem__(self, key: Picks | tuple[Picks, slice | int]) -> Self:
        """`data[runs, frames]`: a part, with its own times. Nothing is read or copied, and an integer keeps its axis.

        >>> Ensemble(np.ones((4, 9, 8)), dt=0.5, dx=1)[[0, 3], 4::2].times
        array([2., 3., 4.])
        """
        runs, frames = picked(key, self.realizations, self.frames)
        arrays = tuple(subset(array, runs, frames) for array in self._arrays)
        part = self.tree_unflatten(self._header, (arrays, self._grid, self.times[frames]))
        readings = self._readings
        if readings is not None:
            readings = readings.mapped(lambda array: subset(array, runs, frames))
        return part._with_readings(readings)

    __iter__ = None  # or Python would iterate through __getitem__, and an ensemble would pass for a list of runs

    def split(self, share: float) -> tuple[Self, Self]:
        """Hold out the last `share` of the runs. Nothing is read or copied.

        If either part would get less than one run, `test` is the last `share` of the frames instead.

        Returns:
            `(train, test)`, with the same grid, units, inputs and missing values.

        >>> [part.realizations for part in Ensemble(np.ones((8, 20, 5)), dt=1, dx=1).split(0.25)]
        [6, 2]
        >>> [part.frames for part in Ensemble(np.ones((1, 20, 5)), dt=1, dx=1).split(0.25)]
        [15, 5]
        """
        train, test = held_out(share, self.realizations, self.frames)
        return self[train], self[test]

    def crop(
        self, *, t: Range | None = None, x: Range | None = None, y: Range | None = None, z: Range | None = None
    ) -> Self:
        """The part within these ranges of coordinates, both ends included. Nothing is read.

        A range is `(low, high)` in the data's units, with None for an end that stays. Where the frames have dates,
        the ends of `t` may be dates too.

        Returns:
            An ensemble whose frames and nodes keep their coordinates. An end that was cut is open. Of sensors that
            were interpolated, it keeps the readings of those within the ranges.

        >>> part = Ensemble(np.ones((1, 20, 8)), dt=0.5, dx=2).crop(t=(8, None), x=(4, 10))
        >>> part.times, part.grid.x
        (array([8. , 8.5, 9. , 9.5]), array([ 4.,  6.,  8., 10.]))
        """
        ranges = self._by_space_axis("crop", (x, y, z), None)
        bounds = [checked_bounds(axis, given) for axis, given in ranges.items()]
        time_bounds = checked_bounds("t", t, self._header.clock)
        frames = indices_within("t", self.times, time_bounds, fewest=1)
        lines = zip(ranges, self.grid.coordinates, bounds, strict=True)
        nodes = [indices_within(axis, line, ends, fewest=2) for axis, line, ends in lines]
        notes = list(self.notes)
        grid = cropped_grid(self.grid, nodes, notes)
        arrays = tuple(cropped_array(array, (slice(None), frames, *nodes)) for array in self._arrays)
        readings = self._readings
        if readings is not None:
            readings = cropped_readings(readings, frames, bounds, grid.dx)
        part = self.tree_unflatten(self._header, (arrays, grid, self.times[frames]))
        return part._annotated(notes=tuple(notes))._with_readings(readings)

    def bin(self, *, t: int = 1, x: int = 1, y: int = 1, z: int = 1) -> Self:
        """The means of blocks of this many frames and nodes. Data on disk stays there.

        A mean leaves out missing values. Frames and nodes at the end that do not fill a block are dropped.

        Returns:
            An ensemble with each block at the mean of its times and positions. A binned axis is open, unless it is
            a ring of whole blocks. The readings of interpolated sensors are binned in time, and dropped by a bin
            in space.

        >>> coarse = Ensemble(np.arange(24.0).reshape(1, 4, 6), dt=1, dx=1).bin(t=2, x=3)
        >>> coarse.times, coarse.grid.x, coarse.fields["u"][0, 0]
        (array([0.5, 2.5]), array([1., 4.]), array([4., 7.]))
        """
        notes = list(self.notes)
        given = self._by_space_axis("bin", (x, y, z), 1)
        in_time = checked_factor("t", t, self.frames, fewest=1, notes=notes)
        sizes = zip(given.items(), self.grid.shape, strict=True)
        in_space = [checked_factor(axis, factor, size, fewest=2, notes=notes) for (axis, factor), size in sizes]
        grid = binned_grid(self.grid, in_space, notes)
        arrays = tuple(binned_array(array, (in_time, *in_space)) for array in self._arrays)
        readings = self._readings
        if readings is not None and max(in_space) > 1:
            notes.append("The bins are means of the interpolated grid, so the sensors' own readings were dropped.")
            readings = None
        if readings is not None:
            readings = readings.mapped(lambda array: binned_array(array, (in_time, 1)))
        times = block_means(self.times, [in_time])
        coarse = self.tree_unflatten(self._header, (arrays, grid, times))
        return coarse._annotated(notes=tuple(notes))._with_readings(readings)

    def _by_space_axis(self, verb: str, values: tuple[Any, ...], default: Any) -> dict[str, Any]:
        """The arguments x, y and z of `crop` or `bin`, for the axes that the data has."""
        if is_traced((self._times, self._grid)):
            raise TypeError(f"{verb} needs the coordinates, which are traced here. Call it outside jit.")
        ndim = self.grid.ndim
        for axis, value in zip(AXES[ndim:], values[ndim:], strict=True):
            if not np.array_equal(value, default):
                raise ValueError(f"The data has no axis {axis} to {verb}. Its axes are t, {', '.join(AXES[:ndim])}.")
        return dict(zip(AXES[:ndim], values, strict=False))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file, atomically, that `load(path)` reads back whole.

        >>> from jaxspde import load
        >>> Ensemble(np.ones((2, 3, 8)), dt=0.1, dx=0.5).save("data.npz")
        >>> load("data.npz").dt
        0.1
        """
        write_archive(path, self.fields, self.grid, self.times, self._header, self._readings)

    def to_xarray(self) -> Any:
        """Convert to xarray, lazily if dask is installed.

        Returns:
            An `xarray.Dataset` with coordinates, dates and units, which `load` takes back. Of sensors that were
            interpolated it holds the grid's values alone; `save` keeps their readings too.

        >>> Ensemble(np.ones((2, 3, 8)), dt=0.1, dx=0.5).to_xarray()["u"].dims
        ('realization', 't', 'x')
        """
        return build_dataset(self.fields, self.grid, self.times, self._header)

    def __repr__(self) -> str:
        return summarize(self)
