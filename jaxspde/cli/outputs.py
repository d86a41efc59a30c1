"""The files that the commands write, and the checks made on their places before any long work."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..checking import Check
from ..data import Ensemble, atomic_write
from ..results import Discovery
from ..results.summary import recorded_fields
from .terminal import tell

RESULT = "result.json"
_SENSORS = "sensors.png"
_SUFFIXES = {
    "report": (".html", ".htm"),
    "figure": (".png", ".pdf", ".svg"),
    "table": (".csv",),
    "sympy": (".txt",),
    "latex": (".tex",),
}


def check_folder(folder: Path, flag: str = "--out") -> None:
    """Refuse a folder that could not be made or written to. Nothing is created, since the work may yet fail."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ValueError(f"Cannot write in '{folder}': '{nearest}' is not a folder. Give another {flag}.")
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise ValueError(f"Cannot write in '{folder}': {error.strerror}. Give another {flag}.") from None


def check_file(file: Path, flag: str = "--out") -> None:
    """Refuse a path that is a folder or a device, or whose folder cannot be written to."""
    if file.exists() and not file.is_file():
        raise ValueError(f"Cannot write '{file}': it is a folder or a device. Give another {flag}.")
    check_folder(file.parent, flag)


def check_exports(args: Namespace) -> None:
    """Refuse an export that cannot be written, or whose suffix is wrong and so might replace a recording."""
    for name, suffixes in _SUFFIXES.items():
        if file := getattr(args, name, None):
            if file.suffix.lower() not in suffixes:
                raise ValueError(f"--{name} must end in {' or '.join(suffixes)}, which '{file}' does not.")
            check_file(file, f"--{name}")


def check_results(folder: Path) -> None:
    """Refuse an --out that cannot be the folder for a result and its figures."""
    if folder.suffix.lower() == ".json" and not folder.is_dir():
        raise ValueError(
            f"--out takes a folder, for {RESULT} and the figures. Give --out {folder.with_suffix('')}, "
            f"or for the JSON alone, --json > {folder}."
        )
    check_file(folder / RESULT)


def check_archive(file: Path, start: str | None) -> None:
    """Refuse an --out that is no .npz file, cannot be written, or would replace the file `start`."""
    if file.suffix.lower() != ".npz":
        raise ValueError(f"Runs are saved as a NumPy archive, so --out must end in .npz, which '{file}' does not.")
    if start and file.exists() and os.path.exists(start) and file.samefile(start):
        raise ValueError(f"--out would replace '{start}', which holds the start. Give another name.")
    check_file(file)


def write_archive(runs: Ensemble, file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    runs.save(file)


def _has_sensors(found: Discovery) -> bool:
    """Whether the first field was read by single sensors, whose records can be drawn."""
    instrument = next(iter(found.equations.values())).instrument
    return instrument is not None and len(instrument.positions) > 0


def _remove_earlier_sensors(folder: Path) -> None:
    """Remove the figure of an earlier result's sensors, which would pass for one of the next result.

    A file of that name is kept unless the folder's saved result has sensors.
    """
    with contextlib.suppress(OSError, ValueError):
        if (folder / _SENSORS).is_file() and _has_sensors(Discovery.load(folder / RESULT)):
            (folder / _SENSORS).unlink()


def write_results(found: Discovery, data: Ensemble, checked: Callable[[], Check], folder: Path) -> None:
    """Write the result and then its figures, so that a figure that fails cannot cost the result."""
    folder.mkdir(parents=True, exist_ok=True)
    _remove_earlier_sensors(folder)
    found.save(folder / RESULT)

    def diagnostics(field: str) -> Any:
        return checked()._diagnostics(field, None)

    figures: dict[str, Callable[[], Any]] = {"terms.png": found.plot}
    figures |= {f"diagnostics_{name}.png": partial(diagnostics, name) for name in recorded_fields(found.equations)}
    if _has_sensors(found):
        figures[_SENSORS] = lambda: found.plot_sensors(data)
    written = [RESULT]
    for name, draw in figures.items():
        try:
            (folder / name).unlink(missing_ok=True)  # it would pass for a figure of this result
            _save_figure(draw, folder / name)
            written.append(name)
        except Exception as error:
            warnings.warn(f"{name} was not drawn, though {RESULT} is saved: {error}", stacklevel=1)
    tell(f"Wrote {', '.join(written)} in {folder}")


def _save_figure(draw: Callable[[], Any], file: Path) -> None:
    """Save the figure that `draw` returns, or whose axes it returns."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")  # needs no display, whatever the user's settings ask for
    figure = np.ravel(draw())[0].figure
    try:
        with atomic_write(file) as temporary:
            figure.savefig(temporary, dpi=120)
    finally:
        plt.close(figure)


def _save_text(text: str, file: Path) -> None:
    with atomic_write(file) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _sympy_text(found: Discovery) -> str:
    """The drift and g² of each field as SymPy prints them, one a line."""
    lines = []
    for name, sides in found.to_sympy().items():
        lines += [f"drift_{name} = {sides.drift}\n", f"diffusion_{name} = {sides.diffusion}\n"]
    return "".join(lines)


def write_exports(args: Namespace, found: Discovery, check: Check | None = None, checked_on: str = "") -> None:
    """Write each file that a flag asks for. The figure is that of `check` if there is one, and else the summary."""
    record = {**found.provenance, "command": args.line}
    if checked_on:
        record["checked on"] = checked_on
    writers: dict[str, Callable[[Path], None]] = {
        "table": lambda file: _save_text(found.to_pandas().to_csv(index=False, lineterminator="\n"), file),
        "sympy": lambda file: _save_text(_sympy_text(found), file),
        "latex": lambda file: _save_text(found.to_latex() + "\n", file),
        "figure": partial(_save_figure, check.plot if check else found.plot_summary),
        "report": partial(dataclasses.replace(found, provenance=record).report, check=check),
    }
    for name, write in writers.items():
        if file := getattr(args, name, None):
            file.parent.mkdir(parents=True, exist_ok=True)
            write(file)
            tell(f"Wrote {file}")


def wants_exports(args: Namespace) -> bool:
    """Whether any flag asks for one of the files of `write_exports`."""
    return any(getattr(args, name, None) for name in _SUFFIXES)
