"""Which kind of table some named columns are: snapshots, vectors, a logger's record, a matrix or a long table."""

from dataclasses import replace

from ..catalog import Catalog
from ..names import SPACE, role_of
from ..request import Request
from .logger import is_logger
from .matrix import is_wide, read_matrix
from .series import series_last
from .snapshots import melted, with_length_unit
from .table import Table
from .velocimetry import as_vectors


def arranged(table: Table, labels: list[str], request: Request, length_unit: str | None = None) -> Catalog | Table:
    """The table as the kind that it proves to be: a catalog for a matrix, and a `Table` for any other.

    `labels` are the header's cells, empty ones included.
    """
    views = [table, series_last(table, request)]
    headers = [[labels[table.names.index(name)] for name in view.names] for view in views]
    for view in views:
        if long := melted(view, length_unit):
            return long
    matrices = [(view, own) for view, own in zip(views, headers, strict=True) if request.index or is_wide(view, own)]
    if not request.index and is_logger(table, request, is_matrix=bool(matrices)):
        return replace(table, is_logger=True)
    if matrices:
        view, header = matrices[0]
        return read_matrix(view, header, request.index)
    table = with_length_unit(table, [name for name in table.names if role_of(name) in SPACE], length_unit)
    return as_vectors(table, request) or table
