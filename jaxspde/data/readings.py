"""What sensors read where they stand, which an ensemble keeps beside the fields that were interpolated from it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from . import lazy
from .kriging import Places
from .limits import SMALL_BYTES


@dataclass(frozen=True, eq=False)
class Layout:
    """Where sensors stand: at every combination of one row from each group, with the last group changing fastest.

    Scattered sensors are one group. A stretched grid has one for each axis, so that its many nodes need not be listed.
    A layout is hashable, since it is the static part of the pytree.
    """

    groups: tuple[Places, ...]

    @classmethod
    def of(cls, groups: Sequence[Places]) -> Self:
        """A layout with its own copy of the positions, in float64."""
        return cls(tuple(np.array(group, np.float64) for group in groups))

    @property
    def count(self) -> int:
        """The number of sensors."""
        return math.prod(len(group) for group in self.groups)

    @cached_property
    def positions(self) -> Places:
        """Each sensor's position, [sensor, axis]."""
        rows = np.indices([len(group) for group in self.groups]).reshape(len(self.groups), -1)
        positions = np.concatenate([group[row] for group, row in zip(self.groups, rows, strict=True)], axis=1)
        positions.flags.writeable = False
        return positions

    @cached_property
    def _key(self) -> tuple[tuple[tuple[int, ...], bytes], ...]:
        """The positions in a form that can be compared and hashed."""
        return tuple((group.shape, group.tobytes()) for group in self.groups)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Readings:
    """The readings of fixed sensors. A pytree whose leaves are the values; the positions stay concrete under `jit`.

    Attributes:
        values: By field, inputs included, an array [run, frame, sensor] with NaN where missing. It may be lazy.
        layout: Where the sensors stand.
    """

    values: dict[str, Any]
    layout: Layout

    @classmethod
    def of(cls, fields: Mapping[str, Any], groups: Sequence[Places]) -> Self:
        """The readings in fields [run, frame, ...], whose further axes run over the sensors in `Layout`'s order."""
        return cls({name: _by_sensor(array) for name, array in fields.items()}, Layout.of(groups))

    @property
    def positions(self) -> Float[np.ndarray, "sensors axes"]:
        """Each sensor's position, in float64."""
        return self.layout.positions

    def read(
        self, runs: slice = slice(None), frames: slice = slice(None)
    ) -> dict[str, Float[np.ndarray, "runs frames sensors"]]:
        """A chunk of every field's readings as float32 or float64. It may be a view: do not write to it."""
        return {
            name: np.asarray(lazy.take(array, (runs, frames)), lazy.real_dtype(array.dtype))
            for name, array in self.values.items()
        }

    def mapped(self, function: Callable[[Any], Any]) -> Self:
        """The same sensors, with `function` applied to each field's array."""
        return replace(self, values={name: function(array) for name, array in self.values.items()})

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[tuple[str, ...], Layout]]:
        return tuple(self.values.values()), (tuple(self.values), self.layout)

    @classmethod
    def tree_unflatten(cls, static: tuple[tuple[str, ...], Layout], arrays: tuple[Any, ...]) -> Self:
        names, layout = static
        return cls(dict(zip(names, arrays, strict=True)), layout)


@jax.tree_util.register_pytree_node_class
class Interpolated(tuple[Any, ...]):
    """An ensemble's arrays, together with the readings that they were interpolated from.

    The readings travel with this tuple, so an ensemble that is rebuilt from other arrays has no stale ones.
    """

    readings: Readings

    @classmethod
    def of(cls, arrays: Sequence[Any], readings: Readings) -> Self:
        """These arrays, with these readings behind them."""
        self = cls(arrays)
        self.readings = readings
        return self

    def tree_flatten(self) -> tuple[tuple[tuple[Any, ...], Readings], None]:
        return (tuple(self), self.readings), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[tuple[Any, ...], Readings]) -> Self:
        return cls.of(*children)


def _by_sensor(array: Any) -> Any:
    """`array` as floats [run, frame, sensor]: a copy if it is small, and otherwise a view that reads on demand."""
    dtype = lazy.real_dtype(array.dtype)
    is_small = lazy.nbytes(array) <= SMALL_BYTES
    if not is_small and lazy.in_memory(array) and len(array.shape) == 3 and array.dtype == dtype:
        return array

    def read(index: lazy.Index) -> np.ndarray:
        block = np.asarray(lazy.take(array, index[:2]), dtype)
        return block.reshape(*block.shape[:2], -1)[:, :, index[2]]

    view = lazy.LazyArray((*array.shape[:2], math.prod(array.shape[2:])), dtype, read)
    return np.asarray(view).copy() if is_small else view
