"""Find the equations behind twelve simulations that other people published, with more and more noise added.

The folder holds NAME.npz for each row of the table in docs/evidence.md, which says who owns it. Each file has u, and
perhaps v, as [frame, *space]; the spacings dt and dx; the first node x0; and boundary, as "open" or "periodic".

Each value is multiplied by 1 + noise × a standard normal number. An answer is right if it has exactly the true terms,
and every coefficient is within 5%. The call is the same at each level of noise.
"""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from _report import Report, command_line, score, table

import jaxspde

NOISE_LEVELS = (0.0, 0.01, 0.1, 0.316)
TOLERANCE = 0.05


def products(factors: Sequence[str], derivatives: Sequence[str]) -> list[str]:
    """Each factor times each derivative, and each derivative alone."""
    return [*derivatives, *(f"{factor}*{derivative}" for factor, derivative in itertools.product(factors, derivatives))]


CUBIC = ["1", "u", "u^2", "u^3"]
IN_A_PLANE = ("x", "y", "xx", "xy", "yy")
LINE = [*CUBIC, *products(["u", "u^2"], ["u_x", "u_xx", "u_xxx", "u_xxxx"]), "u_x^2"]
WAVE = [*CUBIC, *products(["u"], ["u_x", "u_xx"]), "u_t", "u_xxx", "u_xxxx"]
PLANE = [*CUBIC, *products(["u"], [f"u_{axes}" for axes in IN_A_PLANE])]
FLUXES = [*CUBIC[:3], *(f"{power}_{axes}" for power, axes in itertools.product(["u", "(u^2)", "(u^3)"], IN_A_PLANE))]
TWO_FIELDS = [*jaxspde.Library.polynomial(3, 0, fields=["u", "v"]), "u_x", "v_x", "u_xx", "v_xx"]


class Simulation(NamedTuple):
    """The true drift of u, or of each field; the candidate terms; and the order in time."""

    drift: str | dict[str, str]
    library: list[str]
    time_order: int = 1


SIMULATIONS = {
    "convection": Simulation("0.25*u_xx - u_x", LINE),
    "transport": Simulation("0.05*u_xx - u_x", LINE),
    "soil": Simulation("9.583e-7*u_xx", LINE),
    "nonlinear_diffusion": Simulation("u*u_xx + u_x^2", LINE),
    "radial": Simulation("0.25*u_xx - x^-1*u_x", [*LINE, "x^-1*u_x"]),
    "growing_viscosity": Simulation("0.02*exp(t)*u_xx - u*u_x", [*LINE, "exp(t)*u_xx"]),
    "uneven_flow": Simulation("u_xx - u_x - 0.25*sin(x)*u_x", [*LINE, "sin(x)*u_x"]),
    "plucked": Simulation("u_xx", WAVE, time_order=2),
    "slow_wave": Simulation("0.04*u_xx", WAVE, time_order=2),
    "schroedinger": Simulation({"u": "0.5*v_xx + u^2*v + v^3", "v": "-0.5*u_xx - u*v^2 - u^3"}, TWO_FIELDS),
    "burgers_2d": Simulation("0.01*u_xx + 0.01*u_yy - u*u_x - u*u_y", PLANE),
    "porous_2d": Simulation("(u^2)_xx - 0.8*(u^2)_xy + 0.3*(u^2)_yy", FLUXES),
}


def noisy(path: Path, fields: Sequence[str], level: float, seed: int) -> jaxspde.Ensemble:
    """These fields of a file, with multiplicative noise."""
    rng = np.random.default_rng(seed)
    with np.load(path) as saved:
        clean = {name: saved[name][None].astype(float) for name in fields}
        grid = {"dx": saved["dx"].tolist(), "origin": saved["x0"].tolist(), "boundary": str(saved["boundary"])}
        dt = float(saved["dt"])
    values = {name: u * (1 + level * rng.standard_normal(u.shape)) for name, u in clean.items()}
    return jaxspde.Ensemble(values, dt=dt, **grid)


def trial(case: Simulation, path: Path, level: float, seed: int) -> dict[str, Any]:
    """Whether the terms are the true ones, the largest relative error of a true term, and the warnings."""
    truth = jaxspde.SPDE(case.drift).drift
    found = jaxspde.discover(noisy(path, list(truth), level, seed), case.library, time_order=case.time_order)
    drifts = {name: found.equations[name].drift.coefficients for name in truth}
    exact = all(score(drifts[name], terms).exact for name, terms in truth.items())
    error = max(abs(drifts[name].get(term, 0) / c - 1) for name, terms in truth.items() for term, c in terms.items())
    warnings = sorted({warning.code for warning in found.warnings})
    return {"exact": exact, "error": error, "right": exact and error <= TOLERANCE, "warnings": warnings}


def cell(result: dict[str, Any]) -> str:
    """The error or the wrong terms. A miss is in bold, and says if it came with a warning."""
    text = f"{result['error']:.1%}" if result["exact"] else "wrong terms"
    if result["right"]:
        return text
    return f"**{text}**, {'warned' if result['warnings'] else 'no warning'}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line("simulations", __doc__)
    parser.add_argument("folder", type=Path, help="where the files are")
    parser.add_argument(
        "--only", nargs="+", choices=SIMULATIONS, help="some of them (default: all; the first if quick)"
    )
    options = parser.parse_args(argv)
    folder = vars(options).pop("folder")  # a local path is no part of what is published
    names = options.only or list(SIMULATIONS)[: 1 if options.quick else None]
    levels = NOISE_LEVELS[:1] if options.quick else NOISE_LEVELS
    if absent := [f"{name}.npz" for name in names if not (folder / f"{name}.npz").exists()]:
        parser.error(f"{folder} lacks {', '.join(absent)}. See --help for the files, or choose others with --only.")
    parser.prog += " FOLDER"
    report = Report("simulations", parser, options)
    results = {
        name: [trial(SIMULATIONS[name], folder / f"{name}.npz", level, options.seed) for level in levels]
        for name in names
    }
    rows = [[f"`{name}`", *map(cell, own)] for name, own in results.items()]
    rights = np.sum([[result["right"] for result in own] for own in results.values()], axis=0)
    rows.append(["right", *(f"{count} of {len(names)}" for count in rights)])
    report.block("simulations", table(["simulation", *(f"noise {level:.0%}" for level in levels)], rows))
    report.finish(levels=levels, simulations=results)


if __name__ == "__main__":
    main()
