"""What a reader reports: the arrays that a source holds, with whatever it says about them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..data.errors import listing
from ..data.header import Header
from ..data.lazy import LazyArray, take
from ..space import Grid


@dataclass(frozen=True)
class Variable:
    """An array as stored. `dims` are the file's names for its axes; `usual_axes` is what its format's custom is."""

    array: LazyArray
    dims: tuple[str, ...] | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    is_coordinate: bool = False
    usual_axes: tuple[str, ...] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def extents(self) -> tuple[int, ...]:
        """The shape without its axes of length 1: MATLAB has no true vectors or scalars."""
        return tuple(size for size in self.shape if size != 1)

    @property
    def is_numeric(self) -> bool:
        return self.array.dtype.kind in "biufc"


@dataclass
class Catalog:
    """`source` names the file in messages. `saved` is set when jaxspde wrote it."""

    source: str
    kind: str
    variables: dict[str, Variable]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    saved: tuple[Header, Grid] | None = None

    def contents(self) -> str:
        return listing(f"{name} {variable.shape}" for name, variable in self.variables.items())


def sliceable(array: Any) -> LazyArray:
    """Wrap an array that can be sliced along all of its axes."""
    return LazyArray(tuple(array.shape), np.dtype(array.dtype), lambda index: take(array, index))
