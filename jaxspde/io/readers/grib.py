"""GRIB, through cfgrib and xarray."""

from pathlib import Path

from ...data.errors import require
from ..catalog import Catalog
from .labelled import read_xarray


def read_grib(path: Path) -> Catalog:
    """The fields at the times for which they are valid. The members of an ensemble forecast are runs."""
    cfgrib = require("cfgrib", "Reading GRIB", "cfgrib")
    try:
        # Without a path for its index, cfgrib writes nothing beside the file.
        dataset = cfgrib.open_dataset(path, indexpath="", time_dims=("valid_time",), errors="raise")
    except cfgrib.DatasetBuildError as error:
        raise ValueError(
            f"'{path.name}' holds fields on several kinds of level or grid. Open one kind with xarray.open_dataset and "
            "cfgrib's filter_by_keys, and pass that to load."
        ) from error
    if "number" in dataset.dims:
        dataset = dataset.rename({"number": "member"})
    catalog = read_xarray(dataset, f"'{path.name}'")
    catalog.kind = "GRIB"
    return catalog
