"""NumPy's .npy and .npz."""

import zipfile
from pathlib import Path

from ...data.npy import open_member, open_npy
from ..catalog import Catalog, Variable


def read_npy(path: Path) -> Catalog:
    """The catalog of an .npy file, whose one variable is called "array"."""
    return Catalog(f"'{path.name}'", "NumPy array", {"array": Variable(open_npy(path))})


def read_npz(path: Path) -> Catalog:
    """The catalog of the arrays in an .npz archive."""
    with zipfile.ZipFile(path) as archive:
        variables = {
            member.filename.removesuffix(".npy"): Variable(open_member(path, archive, member))
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
    return Catalog(f"'{path.name}'", "NumPy archive", variables)
