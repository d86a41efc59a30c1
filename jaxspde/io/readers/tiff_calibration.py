"""What ImageJ, OME and GDAL say about the pixels of a TIFF. The resolution of any other TIFF is for printers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..catalog import Step, Variable
from .stacks import time_variable

# The numbers of GDAL's tags.
_GDAL_METADATA = 42112
_GDAL_NODATA = 42113

_UNCALIBRATED = 20
# ImageJ's curves from pixel to value, by its number for them; c holds the coefficients.
_CURVES: dict[int, Callable[[np.ndarray, list[float]], np.ndarray]] = {
    **dict.fromkeys(range(4), np.polynomial.polynomial.polyval),
    4: lambda x, c: c[0] * np.exp(c[1] * x),
    5: lambda x, c: c[0] * x ** c[1],
    6: lambda x, c: c[0] * np.log(c[1] * x),
    7: lambda x, c: c[3] + (c[0] - c[3]) / (1 + (x / c[2]) ** c[1]),
}
_COEFFICIENTS = (2, 3, 4, 5, 2, 2, 2, 4)  # how many each curve takes


@dataclass
class Calibration:
    """The steps, times and values that a TIFF's metadata states.

    `spacings` are by tifffile's letter for the axis, and `function` takes stored numbers to values. `bands` holds
    attributes that differ from one sample of a pixel to the next.
    """

    spacings: dict[str, Step] = field(default_factory=dict)
    interval: Step | None = None
    times: Variable | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    function: Callable[[np.ndarray], np.ndarray] | None = None
    bands: list[dict[str, Any]] = field(default_factory=list)


def calibration_of(file: Any, page: Any, series: int, notes: list[str]) -> Calibration:
    """The calibration of one series: from OME's metadata or else ImageJ's, with GDAL's no-data value and scales."""
    known = _ome(file.ome_metadata, series) if file.is_ome else _imagej(file.imagej_metadata or {}, page, notes)
    no_data = page.tags.valueof(_GDAL_NODATA)
    if no_data not in (None, ""):
        known.attrs["_FillValue"] = str(no_data).replace(",", ".")
    if description := page.tags.valueof(_GDAL_METADATA):
        bands = _gdal_bands(description, page.samplesperpixel)
        if all(band == bands[0] for band in bands):
            known.attrs |= bands[0]
        else:
            known.bands = bands
        if any(band.keys() - {"units"} for band in bands):
            notes.append("GDAL's scale and offset were applied to the values.")
    return known


def _gdal_bands(description: str, count: int) -> list[dict[str, Any]]:
    """The scale, offset and unit of each band, as attributes of the CF conventions."""
    names = {"scale": "scale_factor", "offset": "add_offset", "unittype": "units"}
    bands: list[dict[str, Any]] = [{} for _ in range(count)]
    for item in ElementTree.fromstring(description).findall("Item"):
        name = names.get(item.get("role", ""))
        band = int(item.get("sample", 0))
        if name and item.text and band < count:
            bands[band][name] = item.text if name == "units" else float(item.text)
    return bands


def _step(size: Any, unit: Any) -> Step | None:
    """A `Step` of this size and unit, or None unless the size is positive and finite."""
    if size is None or not 0 < float(size) < np.inf:
        return None
    return Step(float(size), _unescaped(unit))


def _unescaped(text: Any) -> str:
    r"""The text with its escapes decoded, since ImageJ writes µ as \u00B5."""
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), str(text))


def _imagej(metadata: dict[str, Any], page: Any, notes: list[str]) -> Calibration:
    """The calibration in ImageJ's metadata, which leaves out default values: seconds, and a z step of 1."""
    known = Calibration(interval=_step(metadata.get("finterval"), metadata.get("tunit", "s")))
    unit = metadata.get("unit", "pixel")
    if unit not in ("pixel", "pixels", ""):
        across, down = (1 / count if count else None for count in page.resolution)
        sizes = {"X": across, "Y": down, "Z": abs(metadata.get("spacing", 1))}
        steps = {letter: _step(size, metadata.get(f"{letter.lower()}unit", unit)) for letter, size in sizes.items()}
        known.spacings = {letter: step for letter, step in steps.items() if step}
    curve = metadata.get("cf", _UNCALIBRATED) if page.dtype.kind != "f" else _UNCALIBRATED
    if curve in _CURVES:
        coefficients = [float(metadata.get(f"c{number}", 0)) for number in range(_COEFFICIENTS[curve])]

        def function(pixels: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                values = _CURVES[curve](pixels, coefficients)
            values = np.where(np.isinf(values), np.nan, values)
            if metadata.get("zeroclip"):
                values = np.where(pixels == 0, 0, values)
            return values

        known.function = function
        notes.append("ImageJ's calibration of the values was applied.")
    elif curve != _UNCALIBRATED:
        notes.append(f"The values are raw: ImageJ's calibration curve {curve} is not read. Convert to 32-bit there.")
        return known
    if metadata.get("vunit", "Gray Value") != "Gray Value":
        known.attrs["units"] = _unescaped(metadata["vunit"])
    return known


def _ome(description: str, series: int) -> Calibration:
    """The pixel sizes, frame interval and measured times that OME's XML gives for one series."""
    images = ElementTree.fromstring(description).findall("{*}Image/{*}Pixels")
    if series >= len(images):
        return Calibration()
    pixels = images[series]
    steps = {a: _step(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "XYZ"}
    known = Calibration(
        spacings={letter: step for letter, step in steps.items() if step},
        interval=_step(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
    )
    # A frame has the time of its first slice and channel.
    planes = [plane for plane in pixels.findall("{*}Plane") if plane.get("DeltaT")]
    planes = [plane for plane in planes if plane.get("TheZ", "0") == plane.get("TheC", "0") == "0"]
    by_frame = sorted(planes, key=lambda plane: int(plane.get("TheT", 0)))
    times = np.array([float(plane.attrib["DeltaT"]) for plane in by_frame])
    # The increment is what was asked of the microscope, and these are what it achieved.
    if len(times) == int(pixels.get("SizeT", 1)) and np.all(np.diff(times) > 0):
        known.times = time_variable(times, planes[0].get("DeltaTUnit", "s"))
    return known
