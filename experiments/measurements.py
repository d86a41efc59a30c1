"""Find the equations of seven public measurements, and set them beside independent values.

The folder holds any of these; docs/evidence.md says who owns each, and where it is.

  beads/frame_N.png         300 frames of 1 µm beads in water: a grey crop of 192 × 192 pixels
  cable.npy                 voltages [frame, node] at the 12 nodes of a ladder of resistors and capacitors
  dye_electrophoresis.npy   a film [row, column, frame] of dye that moves through a gel
  scratch_assay_14k.csv     cell densities, with the columns Position, Time, Dens1, Dens2 and Dens3
  measured/sea_ice.npz      u [frame, sensor] in °C: 32 thermistors in ice, 2 cm and 6 h apart
  measured/soil.npz         u [frame, sensor] in °C, with the times t in h and the depths x in cm
  measured/radar.npz        u [frame, x, y]: the reflectivity of rain, 2.5 km and 10 min apart
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from _report import Report, command_line, table

import jaxspde


class Measurement(NamedTuple):
    file: str
    read: Callable[[Path], jaxspde.Ensemble]
    units: str
    library: list[str] | None
    independent: str


def on_a_grid(path: Path, dt: float, dx: float) -> jaxspde.Ensemble:
    """The one run that a file holds as `u`."""
    with np.load(path) as saved:
        return jaxspde.Ensemble(saved["u"][None], dt=dt, dx=dx)


def at_depths(path: Path) -> jaxspde.Ensemble:
    """The readings `u` of sensors at the uneven depths `x`, taken at the times `t`."""
    with np.load(path) as saved:
        return jaxspde.Ensemble.from_points(saved["u"][None], saved["x"][:, None], times=saved["t"])


MEASUREMENTS = {
    "beads": Measurement(
        "beads",
        functools.partial(jaxspde.load, dt=1 / 24, dx=1 / 2.85),
        "µm, s",
        ["1", "u", "u^2", "u_x", "u_y", "u*u_x", "u*u_y", "lap(u)", "u*lap(u)", "lap(lap(u))"],
        "Stokes-Einstein: D = 0.415. Tracking the whole film: D = 0.43, and a flow of 0.52 along x and 0.16 along y",
    ),
    "cable": Measurement(
        "cable.npy",
        functools.partial(jaxspde.load, axes="t,x", dt=1 / 2419, dx=1 / 11),
        "its length, s",
        ["1", "u", "u_x", "u_xx", "u*u_x", "u*u_xx"],
        "a weak form with three test functions: `-1.18 u + 0.44 u_xx`",
    ),
    "dye": Measurement(
        "dye_electrophoresis.npy",
        functools.partial(jaxspde.load, axes="x,y,t", dt=1, dx=1),
        "pixels, frames",
        ["1", "u", "u_x", "u_y", "u_xx", "u_yy", "u_xy"],
        "a Gaussian fitted to each frame: a speed of 2.85, and D = 9.5",
    ),
    "scratch": Measurement(
        "scratch_assay_14k.csv",
        functools.partial(jaxspde.load, axes="x=Position,t=Time", variable="Dens1,Dens2,Dens3"),
        "µm, h",
        ["1", "u", "u^2", "u_x", "u*u_x", "u_xx"],
        "published Fisher-KPP fits: growth 0.044 to 0.064, D = 250 to 1030",
    ),
    "ice": Measurement(
        "measured/sea_ice.npz",
        functools.partial(on_a_grid, dt=6, dx=2),
        "cm, h",
        None,
        "the heat equation, driven by the end sensors: D = 22",
    ),
    "soil": Measurement(
        "measured/soil.npz",
        at_depths,
        "cm, h",
        None,
        "the yearly wave: D = 12 to 15. The daily wave: D = 10 to 19",
    ),
    "rain": Measurement(
        "measured/radar.npz",
        functools.partial(on_a_grid, dt=10, dx=2.5),
        "km, min",
        ["1", "u", "u_x", "u_y", "lap(u)"],
        "cross-correlation of frames: a wind of 0.155 along x and 0.562 along y",
    ),
}


def measure(case: Measurement, folder: Path) -> dict[str, Any]:
    found = jaxspde.discover(case.read(folder / case.file), case.library)
    drift = found.equations["u"].drift
    return {
        "drift": {drift.names[k]: (drift.mean[k], drift.sd[k]) for k in np.flatnonzero(drift.selected)},
        "lag": found.assumptions.lag,
        "warnings": sorted({warning.code for warning in found.warnings}),
    }


def row(name: str, result: dict[str, Any]) -> list[str]:
    def summand(term: str, mean: float, sd: float) -> str:
        digits = max(1 - int(np.floor(np.log10(sd))), 0)
        return f"`{term}`: {mean:.{digits}f} ± {sd:.{digits}f}"

    case, warnings = MEASUREMENTS[name], ", ".join(f"`{code}`" for code in result["warnings"])
    drift = "<br>".join(summand(term, *value) for term, value in result["drift"].items())
    return [f"{name} ({case.units})", drift or "no term", case.independent, warnings or "none"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line("measurements", __doc__)
    parser.add_argument("folder", type=Path, help="where the files are")
    parser.add_argument("--only", nargs="+", choices=MEASUREMENTS, help="some of them (default: all; cable if quick)")
    options = parser.parse_args(argv)
    folder = vars(options).pop("folder")  # a local path is no part of what is published
    names = options.only or (["cable"] if options.quick else list(MEASUREMENTS))
    if absent := [MEASUREMENTS[name].file for name in names if not (folder / MEASUREMENTS[name].file).exists()]:
        parser.error(f"{folder} lacks {', '.join(absent)}. See --help for the files, or choose others with --only.")
    parser.prog += " FOLDER"
    report = Report("measurements", parser, options)
    results = {name: measure(MEASUREMENTS[name], folder) for name in names}
    rows = (row(name, result) for name, result in results.items())
    report.block("measurements", table(["recording", "drift found", "independent value", "warnings"], rows))
    report.finish(measurements=results)


if __name__ == "__main__":
    main()
