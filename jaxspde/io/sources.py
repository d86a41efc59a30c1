"""From what `load` is given to the files that it means."""

import glob
import os
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..data.errors import listing
from ..data.header import HEADER_FILE
from .names import natural_order
from .readers import is_xarray, is_zarr

_FOLDER_DEPTH = 2  # a folder of runs, each a folder of frames
_SAME_KIND = {".jpeg": ".jpg", ".tiff": ".tif", ".hdf5": ".h5"}
_SIDECARS = (".txt", ".json", ".xml", ".yaml", ".yml", ".log")  # cameras write one beside each frame


@dataclass
class Sources:
    """Existing paths and xarray objects, and how they were given."""

    items: list[Any] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_folder: bool = False
    is_pattern: bool = False


def expand_sources(source: Any) -> Sources:
    """The sources behind a path, a folder, a glob, an xarray object, or a list of those."""
    sources = Sources()
    _collect(source, sources)
    if not sources.items:
        raise ValueError("The list of files is empty. Check the pattern that made it.")
    paths = Counter(each.resolve() for each in sources.items if isinstance(each, Path))
    if twice := [path for path, count in paths.items() if count > 1]:
        raise ValueError(f"'{twice[0].name}' is given twice, and would count as two runs or frames. List it once.")
    return sources


def _collect(source: Any, sources: Sources) -> None:
    """Add the files or xarray objects that `source` stands for to `sources`. Globs are in natural order."""
    if is_xarray(source):
        sources.items.append(source)
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.exists():
            matches = [str(path)]
        else:
            matches = sorted(glob.glob(str(path), recursive=True), key=natural_order)
            sources.is_pattern = True
        if not matches:
            has_wildcards = glob.escape(str(source)) != str(source)
            problem = "No file matches" if has_wildcards else "There is no file"
            raise FileNotFoundError(f"{problem} '{source}'. Check the name; relative paths start at {Path.cwd()}.")
        for match in matches:
            _add(Path(match).absolute(), sources, _FOLDER_DEPTH)
    elif hasattr(source, "subtree"):
        raise TypeError('A DataTree holds several datasets. Give one of them, as in tree["run"].to_dataset().')
    elif hasattr(source, "shape") or isinstance(source, dict | bytes) or not np.iterable(source):
        raise TypeError(
            f"load takes paths or xarray objects, not {type(source).__name__}. For arrays, use Ensemble(u, dt=, dx=)."
        )
    else:
        for item in source:
            _collect(item, sources)


def _add(path: Path, sources: Sources, depth: int) -> None:
    """Add a file, or a folder's files of the commonest kind, since logs and thumbnails lie among frames."""
    if not path.is_dir() or is_zarr(path) or (path / HEADER_FILE).is_file():
        sources.items.append(path)
        return
    entries = [entry for entry in path.iterdir() if not entry.name.startswith((".", "~$"))]
    entries.sort(key=lambda entry: natural_order(entry.name))
    kinds = {entry: _kind(entry) for entry in entries}
    commonest = _commonest(list(kinds.values()))
    if commonest is None or not depth:
        raise ValueError(
            f"The folder '{path.name}' holds {listing((entry.name for entry in entries), 4)}, and no one series of "
            f"frames or runs. Name a file, or give a glob such as '{path.name}/*.png'."
        )
    if others := [entry.name for entry in entries if kinds[entry] != commonest]:
        sources.notes.append(f"In '{path.name}', {len(others)} of another kind were left out: {listing(others, 3)}.")
    sources.is_folder = True
    for entry in entries:
        if kinds[entry] == commonest:
            _add(entry, sources, depth - 1)


def _kind(entry: Path) -> str:
    """A file's suffix in its usual spelling, or "/" for a folder."""
    if entry.is_dir():
        return "/"
    suffix = entry.suffix.lower()
    return _SAME_KIND.get(suffix, suffix)


def _commonest(kinds: list[str]) -> str | None:
    """The commonest kind of file, where a sidecar counts for a third. None if there is none, or a tie."""
    weights = {kind: count / 3 if kind in _SIDECARS else count for kind, count in Counter(kinds).items()}
    most = max(weights.values(), default=0)
    winners = [kind for kind, weight in weights.items() if weight == most]
    return winners[0] if len(winners) == 1 else None
