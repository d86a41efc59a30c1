"""One reader for each format. A reader lists a file's arrays as a `Catalog`, and reads none that are large."""

from .formats import Opened, open_source
from .labelled import catalog_of, is_xarray
from .matrix import with_index
from .table import Table
from .zarr_folder import is_zarr

__all__ = ["Opened", "Table", "catalog_of", "is_xarray", "is_zarr", "open_source", "with_index"]
