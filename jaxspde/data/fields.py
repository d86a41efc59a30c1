"""From what users call a field to a real array [realization, time, *space]."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..terms import check_field_name
from . import lazy
from .limits import SMALL_BYTES, check_shape

IMAGINARY_TOLERANCE = 1e-5


def is_traced(value: Any) -> bool:
    """Whether any leaf of the pytree `value` is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def prepare_fields(u: Any, inputs: tuple[str, ...], mask: Any, notes: list[str]) -> dict[str, Any]:
    """The user's array or dict of arrays as real fields of one shape [realization, time, *space], by name.

    Inputs are broadcast to that shape, and masked values become NaN. An array that needs no change is passed through as
    it is.
    """
    given = dict(u) if isinstance(u, Mapping) else {"u": u}
    _check_names(list(given), inputs)
    fields = {name: _as_array(value, name, notes) for name, value in given.items()}
    leader = next(name for name in fields if name not in inputs)
    shape = tuple(fields[leader].shape)
    _check_rank(leader, shape)
    check_shape(shape)
    for name, array in fields.items():
        if tuple(array.shape) != shape:
            if name not in inputs or not _broadcasts(array.shape, shape):
                raise ValueError(
                    f"The field '{name}' has shape {tuple(array.shape)} but '{leader}' has {shape}. All fields share "
                    "one shape [realization, time, *space]; only those named in inputs= may broadcast to it."
                )
            array = _broadcast(array, shape)
        if np.dtype(array.dtype).kind == "c":
            array = real_part(array, name, notes)
        if mask is not None:
            array = _apply_mask(array, mask)
        fields[name] = array
    return fields


def real_part(array: Any, name: str, notes: list[str]) -> Any:
    """The real part of a complex field whose imaginary part is rounding error, as an inverse FFT leaves."""
    remedy = "Pass its real and imaginary parts as two fields, or take its modulus."
    if is_traced(array):
        raise TypeError(f"The field '{name}' is complex. {remedy}")

    def checked(block: np.ndarray, largest: float = 0.0) -> np.ndarray:
        """The block's real part. Its imaginary part must be negligible beside that, or beside `largest` if more."""
        largest = max(largest, _largest(block.real))
        imaginary = _largest(block.imag)
        if imaginary > IMAGINARY_TOLERANCE * largest:
            raise ValueError(
                f"The field '{name}' is complex: its imaginary part reaches {imaginary:.3g}, against {largest:.3g} "
                f"for its real part, and only {IMAGINARY_TOLERANCE:g} of that counts as rounding. {remedy}"
            )
        return block.real

    notes.append(f"'{name}' is complex with a negligible imaginary part, which was dropped.")
    if lazy.in_memory(array):
        return checked(lazy.take(array, ()))
    largest = _largest(checked(lazy.sample(array)))
    return lazy.transformed(lazy.as_lazy(array), partial(checked, largest=largest), lazy.real_dtype(array.dtype))


def is_nearly_real(array: Any) -> bool:
    """Whether `real_part` takes this complex field. One on disk is judged by a few frames."""
    values = lazy.take(array, ()) if lazy.in_memory(array) else lazy.sample(array)
    return _largest(values.imag) <= IMAGINARY_TOLERANCE * _largest(values.real)


def drop_last_nodes(array: Any, axes: list[int]) -> Any:
    """`array` without the last node of each of the space axes `axes`."""
    window = [slice(None)] * len(array.shape)
    for axis in axes:
        window[2 + axis] = slice(-1)
    return cropped_array(array, tuple(window))


def cropped_array(array: Any, window: lazy.Index) -> Any:
    """`array[window]` as a view, with one slice for each axis."""
    if is_traced(array):
        return array[window]
    if lazy.in_memory(array):
        return lazy.take(array, window)
    return lazy.windowed(lazy.as_lazy(array), window)


def _largest(values: np.ndarray) -> float:
    """The largest absolute value, with NaN ignored; 0 if there is none."""
    highest = np.fmax.reduce(values, axis=None, initial=0)
    lowest = np.fmin.reduce(values, axis=None, initial=0)
    return float(max(highest, -lowest))


def _check_names(names: list[str], inputs: tuple[str, ...]) -> None:
    """Refuse a name that no field can have, an input that is no field, and fields that are all inputs."""
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"Field names are text, such as 'u', not {name!r}.")
        check_field_name(name)
    if unknown := [name for name in inputs if name not in names]:
        raise ValueError(f"inputs= names {unknown}, but the fields are {names}. Add each input to the dict of fields.")
    if set(names) <= set(inputs):
        raise ValueError("There is no field to find an equation for. Give at least one that is not named in inputs=.")


def _check_rank(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a shape that is not [realization, time] and one to three space axes."""
    if 3 <= len(shape) <= 5:
        return
    if len(shape) == 2:
        remedy = f"For one run [time, x], pass {name}[None]."
    elif len(shape) == 1:
        remedy = "A single series has no space axis, so it cannot give a PDE."
    else:
        remedy = "Give one to three space axes, and pass several fields as a dict."
    raise ValueError(f"The field '{name}' has shape {shape}, but must be [realization, time, x(, y, z)]. {remedy}")


def _as_array(value: Any, name: str, notes: list[str]) -> Any:
    """One field as an array of numbers, which may be lazy or traced.

    A list of runs is joined, and masked values become NaN.
    """
    if isinstance(value, list | tuple) and value and not is_traced(value):
        runs = [_as_array(run if hasattr(run, "shape") else _stacked(run), name, notes) for run in value]
        if len(runs[0].shape) > 1:
            return _join_runs(runs, name, notes)
        value = _stacked(value)
    if hasattr(value, "dims") and hasattr(value, "coords"):
        raise TypeError("An xarray object names its own axes, in any order: pass it to load(...), not Ensemble(...).")
    if isinstance(value, str) or hasattr(value, "__fspath__"):
        raise TypeError(f"The field '{name}' must be an array, not the text '{value}'. Read a file with load(...).")
    if not (hasattr(value, "shape") and hasattr(value, "dtype")):
        value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    is_numeric = jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool
    if not is_numeric or np.dtype(value.dtype).kind == "m":  # NumPy counts durations as integers
        raise TypeError(
            f"The field '{name}' holds {value.dtype}, not numbers. Convert it to floats, with NaN for gaps."
        )
    if isinstance(value, np.ma.MaskedArray):
        if not np.ma.is_masked(value):
            return value.data
        dtype = value.dtype if value.dtype.kind == "c" else lazy.real_dtype(value.dtype)
        with_nan = lazy.transformed(lazy.as_lazy(value), np.asarray, dtype)  # a lazy read puts NaN under the mask
        return settled(with_nan, [value])
    return value if is_traced(value) else lazy.thread_safe(value)


def _stacked(nested: Any) -> np.ndarray:
    """Nested lists as one array. np.asarray would drop the masks of the frames in them."""
    if not _holds_masks(nested):
        return np.asarray(nested)
    if isinstance(nested, list | tuple):
        return np.ma.stack([_stacked(part) for part in nested])
    return nested


def _holds_masks(nested: Any) -> bool:
    """Whether this is a masked array, or nested lists with one in them."""
    if isinstance(nested, list | tuple):
        return any(map(_holds_masks, nested))
    return np.ma.isMaskedArray(nested)


def _join_runs(runs: list[Any], name: str, notes: list[str]) -> Any:
    """Runs [time, *space] as one array [realization, time, *space], with the shorter ones padded with NaN."""
    for number, run in enumerate(runs):
        if run.shape[1:] != runs[0].shape[1:]:
            raise ValueError(
                f"Run {number} of '{name}' has shape {run.shape} but run 0 has {runs[0].shape}. "
                "Each run is [time, *space], and runs may differ only in their number of frames."
            )
    frames = [run.shape[0] for run in runs]
    if min(frames) < max(frames):
        notes.append(f"The runs of '{name}' have {min(frames)} to {max(frames)} frames; the rest count as missing.")
    parts = [lazy.rearranged(lazy.as_lazy(run), [None, *range(len(run.shape))]) for run in runs]
    return settled(lazy.joined(parts), runs)


def settled(view: lazy.LazyArray, sources: list[Any]) -> Any:
    """`view` as a plain array if it is small and its `sources` are in memory, and otherwise as it is."""
    small = lazy.nbytes(view) <= SMALL_BYTES and all(map(lazy.in_memory, sources))
    return np.asarray(view) if small else view


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether an array of this shape can be broadcast to the shape `target`."""
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def _broadcast(array: Any, shape: tuple[int, ...]) -> Any:
    """A view of the array broadcast to this shape, which is traced or lazy if the array is."""
    if is_traced(array):
        return jnp.broadcast_to(array, shape)
    if lazy.in_memory(array) or not array.shape:
        return np.broadcast_to(np.asarray(array), shape)
    return lazy.broadcast(lazy.as_lazy(array), shape)


def _apply_mask(array: Any, mask: Any) -> Any:
    """The array with NaN where the boolean `mask`, which must broadcast to it, is true."""
    if not is_traced(mask):
        mask = np.asarray(mask)
    shape = tuple(array.shape)
    if mask.dtype != bool:
        raise TypeError(f"mask= must be boolean, True where a value is missing, not {mask.dtype}. Try mask == 1.")
    if not _broadcasts(mask.shape, shape):
        raise ValueError(
            f"mask= has shape {mask.shape}, which does not broadcast to the data's {shape}. "
            f"A mask over space has shape {shape[2:]}; one over frames has {shape[1:2] + (1,) * len(shape[2:])}."
        )
    if is_traced((array, mask)):
        return jnp.where(jnp.broadcast_to(mask, shape), jnp.nan, array)
    view = lazy.masked(lazy.as_lazy(array), np.broadcast_to(mask, shape))
    return settled(view, [array])
