"""From stored numbers to physical values: fill values, valid ranges, scale and offset."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import lazy
from .catalog import Variable

PACKING_KEYS = ("scale_factor", "add_offset")
VALID_KEYS = ("valid_range", "valid_min", "valid_max")
# NetCDF leaves this wherever a float variable was never written, and xarray does not mask it.
_NETCDF_FILL = 9.969209968386869e36
_USUAL_FILLS = (-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768, 9999, 99999, 999999)
_USUAL_HUGE_FILLS = (1e20, 1e30, 1e35, 1e36, 1e38, -1e20, -1e30, -1e34, _NETCDF_FILL, -3.4028234663852886e38)
# A usual fill value counts as one when it lies this many of the data's ranges outside that range.
_FAR = 3


def decoded(variable: Variable, missing: tuple[float, ...] = (), lost: Counter[str] | None = None) -> lazy.LazyArray:
    """The variable as floats, by the CF conventions. Fill values and valid ranges refer to the stored numbers.

    As values are read, `lost` counts those that become missing, by the reason.
    """
    attrs = variable.attrs
    stored = variable.array.dtype
    fills = np.concatenate([_numbers(attrs, "_FillValue"), _numbers(attrs, "missing_value"), missing])
    fills = np.unique(fills[~np.isnan(fills)])
    if stored.kind in "fc":
        with np.errstate(over="ignore"):
            fills = fills.astype(stored)
    scale = _first_number(attrs, "scale_factor")
    offset = _first_number(attrs, "add_offset")
    packed = scale is not None or offset is not None
    unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
    low, high, physical_range = _valid_range(attrs, stored, unsigned)
    bounded = np.isfinite([low, high]).any() and stored.kind != "c"
    dtype = np.dtype(np.float64) if packed or variable.calibration else lazy.real_dtype(stored)
    if stored.kind == "c":
        dtype = np.result_type(dtype, np.complex64)

    def decode(block: np.ndarray) -> np.ndarray:
        counts = block.astype(f"u{stored.itemsize}") if unsigned else block
        values = counts.astype(dtype)
        if packed:
            values = values * (1 if scale is None else scale) + (offset or 0)
        if variable.calibration:
            values = variable.calibration(values)
        reasons = {f"equal the fill value {fill.real:g}": (block == fill) | (counts == fill) for fill in fills}
        if bounded:
            ranged = values if physical_range else counts
            reasons[f"lie outside the file's valid range, {low:g} to {high:g},"] = (ranged < low) | (ranged > high)
        absent = np.zeros(block.shape, bool)
        for reason, hit in reasons.items():
            if lost is not None:
                lost[reason] += int(np.count_nonzero(hit & ~absent))
            absent |= hit
        return np.where(absent, np.nan, values)

    plain = not (fills.size or packed or unsigned or bounded or variable.calibration)
    return lazy.transformed(variable.array, np.asarray if plain else decode, dtype)


def _valid_range(attrs: Mapping[str, Any], stored: np.dtype, unsigned: bool) -> tuple[float, float, bool]:
    """The lower and upper end of the valid range, and whether they refer to unpacked values.

    Many files give them so. That is assumed where the ends are floats and the stored numbers are not.
    """
    bounds = _numbers(attrs, "valid_range")
    ends = [
        max([-np.inf, *bounds[:1], *_numbers(attrs, "valid_min")]),
        min([np.inf, *bounds[1:], *_numbers(attrs, "valid_max")]),
    ]
    has_float_ends = any(np.asarray(attrs.get(key, 0)).dtype.kind == "f" for key in VALID_KEYS)
    physical = has_float_ends and stored.kind != "f"
    if unsigned and not physical:
        ends = [end % 2 ** (8 * stored.itemsize) if np.isfinite(end) else end for end in ends]
    return float(ends[0]), float(ends[1]), physical


def loss_notes(name: str, lost: Counter[str], is_whole: bool) -> list[str]:
    """Notes on the values that `decoded` counted as missing, in the whole of a field or in a few of its frames."""
    if is_whole:
        return [f"In '{name}', {count:,} values {why} and count as missing." for why, count in lost.items() if count]
    return [
        f"In '{name}', values that {why} count as missing: {count:,} in the few frames read so far."
        for why, count in lost.items()
        if count or "range" in why
    ]


def without_usual_fills(array: Any, name: str, notes: list[str]) -> Any:
    """Blank the likes of -9999 that a file uses without declaring them, if they lie far outside the other values.

    An array in memory is searched whole. A lazy one is judged by a few frames, and blanked as it is read.
    """
    if array.dtype.kind != "f":
        return array
    usual = np.array(_USUAL_FILLS + _USUAL_HUGE_FILLS, array.dtype)
    usual = np.append(usual, usual.astype(np.float32).astype(array.dtype))
    in_memory = isinstance(array, np.ndarray)
    seen = array if in_memory else lazy.sample(array)
    if in_memory and not _may_hold(array, usual):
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
        listed = " and ".join(f"{fill:g}" for fill in found)
        count = np.isin(seen, fills).sum()
        where = "" if in_memory else " in a few frames"
        notes.append(
            f"In '{name}', {listed} lies far outside the other values and was taken as missing, "
            f"{count:,} times{where}. Pass missing=() to keep it."
        )

    def blank(block: np.ndarray) -> np.ndarray:
        return np.where(np.isin(block, fills), np.nan, block) if _may_hold(block, fills) else block

    return blank(array) if in_memory else lazy.transformed(array, blank, array.dtype)


def _may_hold(block: np.ndarray, fills: np.ndarray) -> bool:
    """Whether any of `fills` lies within the range of `block`. This quick test spares most blocks a search."""
    low = np.fmin.reduce(block, axis=None)
    high = np.fmax.reduce(block, axis=None)
    return bool(np.any((fills >= low) & (fills <= high)))


def _first_number(attrs: Mapping[str, Any], key: str) -> np.float64 | None:
    """The first number of the attribute `key`, or None if there is none."""
    numbers = _numbers(attrs, key)
    return numbers[0] if numbers.size else None


def _numbers(attrs: Mapping[str, Any], key: str) -> np.ndarray:
    """The attribute `key` as a flat array of floats, which is empty if there is no such attribute."""
    try:
        return np.asarray(attrs.get(key, ()), np.float64).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"The attribute {key} = {attrs[key]!r} is not a number. Correct or remove it.") from None
