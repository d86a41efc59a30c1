"""FITS images and cubes, through astropy. The first axis of the header is x, the second y and the third time."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import require
from ...data.lazy import Index, LazyArray
from ..catalog import Catalog, Step, Variable, sliceable

_USUAL_AXES = {2: ("y", "x"), 3: ("t", "y", "x")}
_TIME_TYPE = re.compile(r"|TIME|UTC|TAI|TT|TDB|MJD")
_PACKING = {"BSCALE": "scale_factor", "BZERO": "add_offset", "BLANK": "_FillValue", "BUNIT": "units"}


def read_fits(path: Path) -> Catalog:
    """Each image of the file, with the steps that its header states. A single picture has the time of DATE-OBS."""
    catalog = Catalog(f"'{path.name}'", "FITS", {})
    with _open(path) as units:
        images = {number: unit for number, unit in enumerate(units) if unit.is_image and unit.shape}
        for number, unit in images.items():
            name = "image" if len(images) == 1 else unit.name.lower()
            if not name or name in catalog.variables:
                name = f"image{number}"
            catalog.variables[name] = _variable(path, number, unit)
            if len(unit.shape) == 3 and _runs_in_time(unit.header):
                catalog.interval = catalog.interval or _step(unit.header, 3)
        stamps = [str(unit.header.get("DATE-OBS", "")) for unit in units]
    stamps = [stamp for stamp in stamps if "T" in stamp]  # those with a time of day
    if stamps and all(len(variable.extents) == 2 for variable in catalog.variables.values()):
        with suppress(ValueError):
            date = np.array(stamps[0].removesuffix("Z"), "datetime64[us]")
            catalog.variables["time"] = Variable(sliceable(date))
    return catalog


def _open(path: Path) -> Any:
    """Open the file with its values left as stored, for `decoded` to unpack."""
    fits = require("astropy.io.fits", "Reading FITS", "astropy")
    return fits.open(path, do_not_scale_image_data=True, memmap=False)


def _variable(path: Path, number: int, unit: Any) -> Variable:
    """The image in header-data unit `number` as a lazy variable, with its packing and its steps."""
    header = unit.header
    ndim = len(unit.shape)

    def read(index: Index) -> np.ndarray:
        with _open(path) as units:
            # A section reads a block of whole planes at once, but any other a value at a time.
            planes = units[number].section[index[0].start : index[0].stop]
            return planes[(slice(None, None, index[0].step), *index[1:])]

    steps = {ndim - axis: _step(header, axis) for axis in range(1, ndim + 1)}
    return Variable(
        LazyArray(tuple(unit.shape), _dtype(header["BITPIX"]), read),
        attrs={name: header[key] for key, name in _PACKING.items() if key in header},
        usual_axes=_USUAL_AXES.get(ndim) if _runs_in_time(header) else None,
        spacings={axis: step for axis, step in steps.items() if step},
    )


def _dtype(bits: int) -> np.dtype:
    """The type that a value of BITPIX stands for: unsigned if 8, a float if negative, and otherwise signed."""
    if bits == 8:
        return np.dtype("u1")
    kind = "i" if bits > 0 else "f"
    return np.dtype(f"{kind}{abs(bits) // 8}")


def _runs_in_time(header: Any) -> bool:
    """Whether the third axis is time, or has no stated meaning. In many cubes it is a frequency."""
    return bool(_TIME_TYPE.fullmatch(str(header.get("CTYPE3", "")).strip().upper()))


def _step(header: Any, axis: int) -> Step | None:
    """The size of the step CDELT along a FITS axis, counted from 1, or None if the header states none."""
    size = abs(float(header.get(f"CDELT{axis}", 0)))
    return Step(size, header.get(f"CUNIT{axis}") or None) if size else None
