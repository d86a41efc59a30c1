"""From stored numbers to physical values: fill values, valid ranges, scale and offset."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import lazy
from .catalog import Variable

# NetCDF leaves this wherever a float variable was never written, and xarray does not mask it.
_NETCDF_FILL = 9.969209968386869e36
_USUAL_FILLS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768, 9999, 99999, 999999)
_USUAL_HUGE_FILLS = (1e20, 1e30, 1e35, 1e36, 1e38, -1e20, -1e30, -1e34, _NETCDF_FILL, -3.4028234663852886e38)
# A usual fill value counts as one when it lies this many of the data's ranges outside that range.
_FAR = 3


def decoded(variable: Variable, missing: tuple[float, ...] = ()) -> lazy.LazyArray:
    """The variable as floats, by the CF conventions. Fill values and valid ranges refer to the stored numbers."""
    attrs, stored = variable.attrs, variable.array.dtype
    if stored.kind == "c":
        return variable.array
    fills = np.concatenate([_numbers(attrs, "_FillValue"), _numbers(attrs, "missing_value"), missing])
    fills = fills[~np.isnan(fills)]
    with np.errstate(over="ignore"):
        fills = fills.astype(stored) if stored.kind == "f" else fills
    scale, offset = (next(iter(_numbers(attrs, key)), None) for key in ("scale_factor", "add_offset"))
    bounds = _numbers(attrs, "valid_range")
    low = max([-np.inf, *bounds[:1], *_numbers(attrs, "valid_min")])
    high = min([np.inf, *bounds[1:], *_numbers(attrs, "valid_max")])
    packed = scale is not None or offset is not None
    # Against the convention, many packed files give their valid range as floats in physical units.
    physical_range = stored.kind != "f" and any(
        np.asarray(attrs.get(key, 0)).dtype.kind == "f" for key in ("valid_range", "valid_min", "valid_max")
    )
    unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    if unsigned:
        low, high = (
            b % 2 ** (8 * stored.itemsize) if np.isfinite(b) and not physical_range else b for b in (low, high)
        )
    dtype = np.dtype(np.float64) if packed else lazy.real_dtype(stored)

    def decode(block: np.ndarray) -> np.ndarray:
        absent = np.isin(block, fills)
        block = block.astype(f"u{stored.itemsize}") if unsigned else block
        values = block.astype(dtype)
        if packed:
            values = values * (1 if scale is None else scale) + (offset or 0)
        if np.isfinite([low, high]).any():
            ranged = values if physical_range else block
            absent |= (ranged < float(low)) | (ranged > float(high))
        return np.where(absent, np.nan, values)

    plain = not (fills.size or packed or unsigned or np.isfinite([low, high]).any())
    return lazy.transformed(variable.array, np.asarray if plain else decode, dtype)


def without_usual_fills(array: Any, name: str, notes: list[str]) -> Any:
    """Blank the likes of -9999 that a file uses without declaring them, if they lie far outside the other values.

    An array in memory is searched whole. A lazy one is judged by a few frames, and blanked as it is read.
    """
    if array.dtype.kind != "f":
        return array
    usual = np.array(_USUAL_FILLS + _USUAL_HUGE_FILLS, array.dtype)
    usual = np.append(usual, usual.astype(np.float32).astype(array.dtype))
    seen = array if isinstance(array, np.ndarray) else lazy.sample(array)
    if seen is array and not _may_hold(array, usual):
        return array
    is_usual = np.isin(seen, usual)
    rest = seen[~is_usual & np.isfinite(seen)]
    if not rest.size:
        return array
    low, high = float(rest.min()), float(rest.max())
    margin = _FAR * (high - low)
    floor = 0 if low >= 0 else low - margin  # in counts and densities, any negative one stands out
    fills = usual[(usual < np.float64(floor)) | (usual > np.float64(high + margin))]
    if found := np.intersect1d(seen[is_usual], fills).tolist():
        notes.append(
            f"In '{name}', {' and '.join(f'{fill:g}' for fill in found)} lies far outside the other values and was "
            "taken as missing. Pass missing=() to keep it."
        )

    def blank(block: np.ndarray) -> np.ndarray:
        return np.where(np.isin(block, fills), np.nan, block) if _may_hold(block, fills) else block

    return blank(array) if seen is array else lazy.transformed(array, blank, array.dtype)


def _may_hold(block: np.ndarray, fills: np.ndarray) -> bool:
    return bool(np.any((fills >= np.fmin.reduce(block, None)) & (fills <= np.fmax.reduce(block, None))))


def _numbers(attrs: Mapping[str, Any], key: str) -> np.ndarray:
    try:
        return np.asarray(attrs.get(key, ()), np.float64).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"The attribute {key} = {attrs[key]!r} is not a number. Correct or remove it.") from None
