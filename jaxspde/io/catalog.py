"""What a reader reports: the arrays that a source holds, with whatever it says about them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.errors import listing
from ..data.header import Header
from ..data.lazy import LazyArray, take
from ..data.readings import Readings
from ..space import Grid


class Step(NamedTuple):
    """A pixel size or a frame interval that a format declares."""

    size: float
    unit: str | None = None


@dataclass(frozen=True)
class Variable:
    """An array as stored."""

    array: LazyArray
    dims: tuple[str, ...] | None = None  # the file's names for its axes
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_coordinate: bool = False
    usual_axes: tuple[str, ...] | None = None  # what the axes are by the format's custom
    spacings: Mapping[int, Step] = field(default_factory=dict)  # by stored axis, should it be a space axis
    calibration: Callable[[np.ndarray], np.ndarray] | None = None  # from stored numbers to values
    is_secondary: bool = False  # read only when named: one colour of a picture, or a second name for an array
    is_exact: bool = False  # a coordinate that someone stated, so that its unevenness is no rounding or damage

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array as stored."""
        return self.array.shape

    @property
    def extents(self) -> tuple[int, ...]:
        """The shape without its axes of length 1: MATLAB has no true vectors or scalars."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def is_numeric(self) -> bool:
        """Whether it holds booleans, integers, floats or complex numbers."""
        return self.array.dtype.kind in "biufc"

    @property
    def is_temporal(self) -> bool:
        """Whether its type or its unit is that of a date."""
        return self.array.dtype.kind in "Mm" or " since " in str(self.attrs.get("units", ""))


@dataclass
class Catalog:
    """The variables of one source."""

    source: str  # names the file in messages
    kind: str
    variables: dict[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    saved: tuple[Header, Grid] | None = None  # set when jaxspde wrote it
    readings: Readings | None = None  # those of a saved ensemble, by variable
    interval: Step | None = None  # between frames
    ticks: np.ndarray | None = None  # each frame's time in intervals, where some frames are absent
    linked: frozenset[Path] = frozenset()  # other files that hold some of its data
    positions: tuple[str, ...] = ()  # the vectors that place its sensors, if those are known to be scattered
    unreadable: dict[str, str] = field(default_factory=dict)  # what is wrong, by name

    def contents(self) -> str:
        """A list of the variables with their shapes, and of the unreadable ones, for error messages."""
        described = [f"{name} {variable.shape}" for name, variable in self.variables.items()]
        unreadable = [f"{name} ({problem})" for name, problem in self.unreadable.items()]
        return listing(unreadable + described)


def sliceable(array: Any) -> LazyArray:
    """A `LazyArray` over an array that can be sliced along all of its axes."""
    return LazyArray(tuple(array.shape), np.dtype(array.dtype), lambda index: take(array, index))
