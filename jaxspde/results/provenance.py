"""The call and the versions that made a result."""

import dataclasses
import functools
import inspect
import platform
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from ..terms import Library, Multiplier

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# They change where and how visibly the work runs, and not its outcome.
_INCIDENTAL = ("data", "mesh", "progress")


@functools.cache
def versions() -> str:
    """The versions of jaxspde, of its numerical libraries and of Python, in one line."""

    def of(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "(not installed)"

    packages = [f"{package} {of(package)}" for package in ("jaxspde", "jax", "jaxlib", "numpy", "scipy")]
    return ", ".join([*packages, f"Python {platform.python_version()}"])


def _source(value: Any) -> str:
    """Python source that evaluates to the value, with "..." in place of a user's function."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return f"jax.random.wrap_key_data(jax.numpy.uint32({jax.random.key_data(value).tolist()}))"
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value.tolist())
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_source(item)}" for key, item in value.items()) + "}"
    if type(value) in (list, tuple):
        items = ", ".join(map(_source, value))
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' if len(value) == 1 else ''})"
    if callable(value) or isinstance(value, Multiplier):  # a user's function, which is never saved
        return "..."
    if isinstance(value, Library):
        return repr(list(value))
    if not type(value).__module__.startswith("jaxspde"):
        return repr(value)
    if dataclasses.is_dataclass(value) and not hasattr(value, "kernel"):
        given = [f"{name}={_source(item)}" for name, item in vars(value).items() if item is not None]
        return f"jaxspde.{type(value).__name__}({', '.join(given)})"
    return f"jaxspde.{value!r}"


def _size(data: Any) -> str:
    """The shape of an ensemble, or of each in a list, as "100 × 51 × 32 (runs, frames, nodes)"."""
    ensembles = data if isinstance(data, list | tuple) else [data]
    shapes = [(ensemble.realizations, ensemble.frames, *ensemble.grid.shape) for ensemble in ensembles]
    return " and ".join(" × ".join(map(str, shape)) for shape in shapes) + " (runs, frames, nodes)"


def recorded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, with its arguments, its data's summary and the versions kept in the result's `provenance`."""

    @functools.wraps(function)
    def recording(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        call = inspect.signature(function).bind(*args, **options)
        for name, value in call.arguments.items():
            call.arguments[name] = list(value) if isinstance(value, Iterator) else value  # it can be read only once
        found: Any = function(*call.args, **call.kwargs)
        given = "".join(f", {name}={_source(v)}" for name, v in call.arguments.items() if name not in _INCIDENTAL)
        size = _size(call.arguments["data"])
        record = {"call": f"jaxspde.{function.__name__}(data{given})", "data": size, "versions": versions()}
        return dataclasses.replace(found, provenance=record)

    return recording
