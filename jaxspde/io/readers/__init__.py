"""One reader for each format. A reader lists a file's arrays as a `Catalog`, and reads none that are large."""

from .formats import expand_sources, open_source
from .labelled import catalog_of
from .table import Table

__all__ = ["Table", "catalog_of", "expand_sources", "open_source"]
