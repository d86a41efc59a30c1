"""What OME-Zarr, from version 0.3, says about the axes of its images."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ..catalog import Catalog, Step
from .stacks import stack_variables

_LETTERS = {"time": "T", "channel": "C"}
_UNITS = {"micrometer": "µm", "nanometer": "nm", "millimeter": "mm", "centimeter": "cm", "meter": "m"}
_UNITS |= {"second": "s", "millisecond": "ms", "microsecond": "µs", "minute": "min", "hour": "h"}


def with_ome_axes(catalog: Catalog, groups: Mapping[str, Mapping[str, Any]]) -> Catalog:
    """The catalog with each image as a stack with steps. `groups` holds the attributes of each group, by its path.

    Of a pyramid, the finest level is read unless another is named. So are masks of labels.
    """
    variables = dict(catalog.variables)
    interval = catalog.interval
    for group, attrs in groups.items():
        for pyramid in (attrs.get("ome") or attrs).get("multiscales", ())[:1]:
            axes = [{"name": axis} if isinstance(axis, str) else axis for axis in pyramid.get("axes", ())]
            letters = "".join(_LETTERS.get(axis.get("type", ""), axis["name"][:1].upper()) for axis in axes)
            for level, dataset in enumerate(pyramid["datasets"]):
                path = str(PurePosixPath(group, dataset["path"]))
                if path not in variables or len(variables[path].shape) != len(axes):
                    continue
                stored = variables.pop(path)
                steps = _steps(axes, letters, [dataset, pyramid])
                is_secondary = level > 0 or "labels" in PurePosixPath(group).parts
                name = path if group or is_secondary else "image"
                for label, variable in stack_variables(name, stored.array, letters, steps).items():
                    variables[label] = replace(variable, attrs=stored.attrs, is_secondary=is_secondary)
                interval = interval or steps.get("T")
                if name == "image" and name in variables:  # its path names it too
                    variables[path] = replace(variables[name], is_secondary=True)
    return replace(catalog, variables=variables, interval=interval)


def _steps(axes: list[dict[str, str]], letters: str, holders: list[Mapping[str, Any]]) -> dict[str, Step]:
    """The step of each axis, by letter: the product of a level's scale and its pyramid's.

    A scale of 1 with no unit stands for one that is unknown, and is left out.
    """
    transforms = [each for holder in holders for each in holder.get("coordinateTransformations", ())]
    scales = [each["scale"] for each in transforms if "scale" in each]
    if not scales:
        return {}
    steps = {}
    for letter, size, axis in zip(letters, np.prod(scales, axis=0).tolist(), axes, strict=True):
        unit = axis.get("unit")
        if size > 0 and (unit or size != 1):
            steps[letter] = Step(size, _UNITS.get(unit or "", unit))
    return steps
