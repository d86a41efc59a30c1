"""The files that the commands write, and the checks made on their places before any long work."""

import os
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data import Ensemble, atomic_write
from ..results import Discovery
from .terminal import tell

RESULT = "result.json"


def check_folder(folder: Path) -> None:
    """Refuses a folder that could not be made or written to. It creates nothing, since the work may yet fail."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ValueError(f"Cannot write in '{folder}': '{nearest}' is not a folder. Give another --out.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"Cannot write in '{folder}': {error.strerror}. Give another --out.") from None


def check_file(file: Path) -> None:
    if file.exists() and not file.is_file():
        raise ValueError(f"Cannot write '{file}': it is a folder or a device. Give another --out.")
    check_folder(file.parent)


def check_results(folder: Path) -> None:
    if folder.suffix.lower() == ".json" and not folder.is_dir():
        raise ValueError(
            f"--out takes a folder, for {RESULT} and the figures. Give --out {folder.with_suffix('')}, "
            f"or for the JSON alone, --json > {folder}."
        )
    check_file(folder / RESULT)


def check_archive(file: Path, start: str | None) -> None:
    if file.suffix.lower() != ".npz":
        raise ValueError(f"Runs are saved as a NumPy archive, so --out must end in .npz, which '{file}' does not.")
    if start and file.exists() and os.path.exists(start) and file.samefile(start):
        raise ValueError(f"--out would replace '{start}', which holds the start. Give another name.")
    check_file(file)


def write_archive(runs: Ensemble, file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    runs.save(file)


def write_results(found: Discovery, data: Ensemble, folder: Path) -> None:
    """The result first, so that no figure can cost it."""
    folder.mkdir(parents=True, exist_ok=True)
    found.save(folder / RESULT)
    figures: dict[str, Callable[[], Any]] = {"terms.png": found.plot}
    for field in found.equations:
        name = f"diagnostics_{field}.png"
        if found.moments == "pooled":
            figures[name] = partial(found.plot_diagnostics, data, field)
        else:
            (folder / name).unlink(missing_ok=True)  # it would pass for a figure of this result
    written = [name for name, draw in figures.items() if _write_figure(draw, folder / name)]
    tell(f"Wrote {', '.join([RESULT, *written])} in {folder}")


def _write_figure(draw: Callable[[], Any], file: Path) -> bool:
    try:
        file.unlink(missing_ok=True)
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")  # needs no display, whatever the user's settings ask for
        figure = np.ravel(draw())[0].figure
        try:
            with atomic_write(file) as temporary:
                figure.savefig(temporary, dpi=120)
        finally:
            plt.close(figure)
    except Exception as error:
        warnings.warn(f"{file.name} was not drawn, though {RESULT} is saved: {error}", stacklevel=1)
        return False
    return True
