"""The text that an ensemble prints as."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..space import AXES
from . import lazy
from .fields import is_traced

if TYPE_CHECKING:
    from .ensemble import Ensemble


def summarize(data: "Ensemble") -> str:
    """The `repr` of an ensemble: its fields and size, a line for each axis unless those are traced, and its notes."""
    # JAX rebuilds pytrees around placeholders, and prints them in its errors.
    if not all(hasattr(array, "shape") for array in data._arrays) or np.ndim(data._times) != 1:
        return f"Ensemble of {', '.join(data._header.names)}"
    lines = [_headline(data)]
    if not is_traced((data._times, data.grid)):
        lines.append(_time_line(data))
        lines += [_space_line(data, axis) for axis in range(data.grid.ndim)]
    return "\n  ".join([*lines, *data.notes])


def _headline(data: "Ensemble") -> str:
    """The fields, their shape and dtype, and whether any is lazy."""
    names = ", ".join(f"{name} (input)" if name in data.inputs else name for name in data._header.names)
    runs = _count(data.realizations, "realization")
    frames = _count(data.frames, "frame")
    nodes = " × ".join(map(str, data.grid.shape))
    line = f"Ensemble of {names}: {runs} × {frames} × {nodes} nodes, {data._arrays[0].dtype}"
    if not all(map(lazy.in_memory, data._arrays)):
        line += ", lazy"
    return line


def _time_line(data: "Ensemble") -> str:
    """The range of the times, their step, and the date that they count from, if any."""
    is_even = np.allclose(np.diff(data.times), data.dt, rtol=1e-3, atol=0)
    label = "step" if is_even else "uneven, median step"
    line = f"{_extent(data, 't', data.times)}, {label} {data.dt:.6g}"
    clock = data._header.clock
    if clock and clock.epoch:
        line += f", since {clock.epoch}"
    return line


def _space_line(data: "Ensemble", axis: int) -> str:
    """The range of one space axis, its step, and the kinds of boundary at its ends."""
    grid = data.grid
    low, high = (end._kind for end in grid.boundary[axis])
    ends = low if low == high else f"{low} and {high}"
    return f"{_extent(data, AXES[axis], grid.coordinates[axis])}, step {grid.dx[axis]:.6g}, {ends}"


def _extent(data: "Ensemble", name: str, coordinates: Float[np.ndarray, " points"]) -> str:
    """An axis's name and range, with its unit if that is known: 'x: 0 to 31.5 mm'."""
    unit = f" {data.units[name]}" if name in data.units else ""
    return f"{name}: {coordinates[0]:.6g} to {coordinates[-1]:.6g}{unit}"


def _count(number: int, noun: str) -> str:
    """A number with its noun, in the plural unless it is 1."""
    return f"1 {noun}" if number == 1 else f"{number} {noun}s"
