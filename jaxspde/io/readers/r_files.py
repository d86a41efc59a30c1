"""R's .rds and .RData, through rdata, which runs no R code."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import listing, option, require
from ..catalog import Catalog, Variable, sliceable
from ..request import Request, lookup
from .data_frames import read_data_frame
from .table import Table


def read_r(path: Path, request: Request) -> Catalog | Table:
    """The file's arrays, in R's own orientation, or else a data frame, which `sheet` chooses among several."""
    rdata = require("rdata", "Reading R's data files", "rdata")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class of R that it leaves as a plain list
        converters = {**rdata.conversion.DEFAULT_CLASS_MAP, "POSIXct": _dates("s"), "Date": _dates("D")}
        contents = rdata.read_rds(path, constructor_dict=converters)
    objects = dict(_flatten("", contents))
    frames = {name: value for name, value in objects.items() if hasattr(value, "columns")}
    arrays = {name: _filled(value) for name, value in objects.items() if name not in frames and hasattr(value, "shape")}
    source = f"'{path.name}'"
    if request.sheet is None and (not frames or any(array.ndim > 1 for array in arrays.values())):
        return Catalog(source, "R data", {name: Variable(sliceable(array)) for name, array in arrays.items()})
    if request.sheet is None and len(frames) > 1:
        example = option("sheet", next(iter(frames)))
        raise ValueError(f"{source} has the data frames {listing(frames)}. Choose one, as in {example}.")
    wanted = next(iter(frames)) if request.sheet is None else str(request.sheet)
    name = lookup(wanted, list(frames), source, f"the data frames {listing(frames)}")
    return read_data_frame(frames[name], source, request)


def _dates(unit: str) -> Any:
    """A converter for R's dates, which count seconds or days since 1970."""
    import pandas as pd

    return lambda values, _: pd.to_datetime(_filled(values), unit=unit).to_numpy()


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Each object by its name. The entry u of a list s is `s.u`."""
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from _flatten(f"{name}.{key}" if name else str(key), entry)
    else:
        yield name or "array", value


def _filled(array: Any) -> np.ndarray:
    """An array with NaN for R's NA."""
    is_masked = np.ma.is_masked(array) and array.dtype.kind in "biuf"
    return np.ma.filled(array.astype(float), np.nan) if is_masked else np.asarray(array)
