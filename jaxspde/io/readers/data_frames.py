"""Tables whose columns have types: Parquet, through pyarrow, and the data frames of other readers."""

from pathlib import Path
from typing import TYPE_CHECKING

from ...data.errors import require
from ...data.limits import check_memory
from ..catalog import Catalog
from ..request import Request
from .arrangement import arranged
from .table import Table

if TYPE_CHECKING:
    import pandas as pd

_BYTES_PER_CELL = 120  # while every cell is a Python string


def read_parquet(path: Path, request: Request) -> Catalog | Table:
    """The file's columns, with any index that pandas stored among them."""
    parquet = require("pyarrow.parquet", "Reading Parquet")
    with parquet.ParquetFile(path) as file:
        cells = file.metadata.num_rows * file.metadata.num_columns
        check_memory(_BYTES_PER_CELL * cells, f"Reading '{path.name}'", "Convert it to .npy, HDF5 or NetCDF.")
        frame = file.read().to_pandas()
    return read_data_frame(frame, f"'{path.name}'", request)


def read_data_frame(frame: "pd.DataFrame", source: str, request: Request) -> Catalog | Table:
    """A data frame as the table that its text would be, so that one set of rules holds for all tables."""
    import pandas as pd

    if any(frame.index.names) or frame.index.dtype.kind in "fMm":  # an unnamed index of integers only counts rows
        frame = frame.reset_index(allow_duplicates=True)
    names = [str(name) for name in frame.columns]
    if frame.empty or len(names) < 2:
        raise ValueError(f"{source} holds no table with rows and two or more columns.")
    if len(set(names)) < len(names):
        raise ValueError(f"{source} has several columns of one name. Give each its own.")
    cells = pd.DataFrame({name: _as_text(frame.iloc[:, at]) for at, name in enumerate(names)}, dtype=object)
    cells.index += 1
    return arranged(Table(source, cells, ".", [], request.dates, is_mark_stated=True), names, request)


def _as_text(column: "pd.Series") -> list[str]:
    """Each cell with all its digits, and empty where it is missing."""
    values = column.astype("Int8") if column.dtype.kind == "b" else column
    return values.astype(str).where(column.notna(), "").tolist()
