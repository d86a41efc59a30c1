"""HDF5, through h5py. Links and virtual datasets are followed, and dimension labels and scales name the axes."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...data.errors import option, require
from ...data.lazy import Index, LazyArray, real_dtype
from ...data.limits import check_shape
from ..catalog import Catalog, Variable
from ..values import PACKING_KEYS, VALID_KEYS
from .netcdf import read_netcdf

_STEPS = ("dt", "dx", "dy", "dz")
# Only these are read, since h5py raises on some kinds of attribute.
_CONVENTIONS = (
    "units",
    "axis",
    "standard_name",
    "_Unsigned",
    "_FillValue",
    "missing_value",
    *PACKING_KEYS,
    *VALID_KEYS,
)


def read_hdf5(path: Path) -> Catalog:
    """The catalog of an HDF5 file. One that the NetCDF library wrote is read as NetCDF."""
    h5py = require("h5py", "Reading HDF5")
    with h5py.File(path, "r") as file:
        if "_NCProperties" not in file.attrs:
            return _catalog(path, file)
    return read_netcdf(path)


def _catalog(path: Path, file: Any) -> Catalog:
    """The catalog of an open file. Broken links, and virtual datasets that lack a source, are marked unreadable."""
    catalog = Catalog(f"'{path.name}'", "HDF5", {}, _attributes(file))
    datasets = datasets_of(file, catalog.unreadable)
    first_names: dict[Any, str] = {}
    for name, dataset in datasets.items():
        first_names.setdefault(dataset, name)
    linked = set()
    for name, dataset in datasets.items():
        holders = list(_holders(dataset))
        absent = [f"{inside} in {holder.name}" for holder, inside in holders if not _holds(holder, inside)]
        if absent:
            # HDF5 would give the fill value in its place, without a word.
            catalog.unreadable[name] = f"made of {absent[0]}, which is absent"
            continue
        variable = _variable(path, name, dataset, first_names, catalog.notes)
        catalog.variables[name] = replace(variable, is_secondary=first_names[dataset] != name)
        linked |= {Path(dataset.file.filename).resolve(), *(holder.resolve() for holder, _ in holders)}
    catalog.notes += [f"'{name}' was left out: it is {problem}." for name, problem in catalog.unreadable.items()]
    return replace(catalog, linked=frozenset(linked - {path.resolve()}))


def datasets_of(file: Any, broken: dict[str, str]) -> dict[str, Any]:
    """Every dataset by its path, those behind links last. Links that lead nowhere are entered in `broken`."""
    h5py = require("h5py", "Reading HDF5")
    datasets = {}
    seen = set()
    direct = [("", file)]
    linked: list[tuple[str, Any]] = []
    while direct or linked:
        name, node = (direct or linked).pop(0)
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            datasets[name] = node
        elif isinstance(node, h5py.Group) and node not in seen:
            seen.add(node)
            for key in node:
                link = node.get(key, getlink=True)
                inner = f"{name}/{key}".lstrip("/")
                if isinstance(link, h5py.HardLink):
                    direct.append((inner, node[key]))
                    continue
                try:
                    linked.append((inner, node[key]))
                except (KeyError, OSError, RuntimeError):
                    target_file = getattr(link, "filename", "this file")
                    broken[inner] = f"a link to {link.path} in {target_file}, which is absent"
    return datasets


def dataset_array(path: Path, name: str, dataset: Any) -> LazyArray:
    """A dataset as a lazy array. Each read opens the file anew, so that no lock or descriptor outlives it."""
    h5py = require("h5py", "Reading HDF5")

    def read(index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[name][index]

    return LazyArray(dataset.shape, dataset.dtype, read)


def _holders(dataset: Any) -> Iterator[tuple[Path, str]]:
    """The file and the dataset behind each part of a virtual dataset, looked for where HDF5 looks."""
    own = Path(dataset.file.filename)
    sources = dataset.virtual_sources() if dataset.is_virtual else ()
    for name, inside in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
        if "%b" not in name + inside:  # a pattern takes whichever files there are
            places = [own] if name == "." else [own.parent / name, own.parent / Path(name).name, Path(name)]
            yield next(filter(Path.is_file, places), places[0]), inside


def _holds(path: Path, name: str) -> bool:
    """Whether the HDF5 file at `path` exists and holds `name`."""
    if not path.is_file():
        return False
    with require("h5py", "Reading HDF5").File(path, "r") as file:
        return name in file


def _without_gaps(array: LazyArray, dataset: Any, what: str, notes: list[str]) -> LazyArray:
    """A virtual dataset with NaN in the frames, rows and columns that no source fills."""
    h5s = require("h5py", "Reading HDF5").h5s
    longest_axis = max(array.shape, default=1) or 1
    check_shape((1, longest_axis))
    filled = [np.zeros(size, bool) for size in array.shape]
    for source in dataset.virtual_sources():
        space = source.vspace
        if space.get_select_type() != h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
            return array
        for marks, start, stride, count, block in zip(filled, *space.get_regular_hyperslab(), strict=True):
            offsets = np.arange(len(marks)) - start
            blocks, within = (0, offsets) if count == 1 else np.divmod(offsets, stride)
            marks |= (offsets >= 0) & (blocks < count) & (within < block)
    gaps = array.size - math.prod(int(marks.sum()) for marks in filled)
    if not gaps:
        return array
    notes.append(f"In the virtual dataset {what}, {gaps:,} values have no source and count as missing.")

    def read(index: Index) -> np.ndarray:
        block = np.array(array.read(index), real_dtype(array.dtype))
        for axis, marks in enumerate(filled):
            np.moveaxis(block, axis, 0)[~marks[index[axis]]] = np.nan
        return block

    return LazyArray(array.shape, real_dtype(array.dtype), read)


def _variable(path: Path, name: str, dataset: Any, first_names: dict[Any, str], notes: list[str]) -> Variable:
    """A dataset as a lazy variable, with its fill value and the names of its dimensions.

    It inherits steps such as dt and dx from the attributes of its group.
    """
    steps = {key: value for key, value in _attributes(dataset.parent).items() if key in _STEPS}
    attrs = steps | _attributes(dataset)
    array = dataset_array(path, name, dataset)
    if dataset.dtype.kind in "fiu":
        # HDF5 returns its fill value for whatever was never written. The default, 0, cannot be told from data.
        if dataset.fillvalue != 0:
            attrs.setdefault("_FillValue", dataset.fillvalue)
        elif dataset.is_virtual:
            array = _without_gaps(array, dataset, f"'{name}'", notes)
        elif dataset.chunks and dataset.ndim > 1 and "_FillValue" not in attrs:
            notes += _unwritten(name, dataset)
    return Variable(array, _dims(dataset, first_names), attrs, is_coordinate=dataset.is_scale)


def _dims(dataset: Any, first_names: dict[Any, str]) -> tuple[str, ...] | None:
    """The name of each dimension: that of its first scale, or else its label. None if no dimension has either."""
    names = []
    for scales in dataset.dims:
        if len(scales):
            # A scale that lies in another file, with no link to it from this one, gives its name but no values.
            names.append(first_names.get(scales[0]) or scales[0].name.lstrip("/"))
        else:
            names.append(scales.label)
    if not any(names):
        return None
    return tuple(name or f"axis {number}" for number, name in enumerate(names))


def _unwritten(name: str, dataset: Any) -> list[str]:
    """A note on any chunks that were never written. They stay zeros, since some writers skip those on purpose."""
    chunks_by_axis = [(size + chunk - 1) // chunk for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
    chunks = math.prod(chunks_by_axis)
    absent = chunks - dataset.id.get_num_chunks()
    if absent <= 0:
        return []
    return [
        f"{absent:,} of the {chunks:,} chunks of '{name}' were never written, and read as 0. "
        f"If that means no data, pass {option('missing', '0')}."
    ]


def _attributes(node: Any) -> dict[str, Any]:
    """The attributes of a group or dataset that state steps or follow the CF conventions, with bytes as text."""
    attrs = {key: node.attrs[key] for key in _STEPS + _CONVENTIONS if key in node.attrs}
    return {key: value.decode(errors="replace") if isinstance(value, bytes) else value for key, value in attrs.items()}
