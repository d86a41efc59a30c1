"""The command's flags. Their help is ASCII, since argparse prints it to any terminal as it is."""

import argparse
import dataclasses
import shlex
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from ..moments import Assumptions
from ..results import METHODS
from ..simulation.steppers import STEPPERS
from . import values
from .setups import example_names
from .terminal import tell

# Their values may begin with a minus sign, which argparse would take for a flag.
_SIGNED = (
    "--drift",
    "--diffusion",
    "--start",
    "--terms",
    "--force",
    "--known",
    "--inputs",
    "--missing",
    "--dt",
    "--dx",
    "--times",
    "--positions",
)


class _Parser(argparse.ArgumentParser):
    """An argument parser that takes no abbreviated flags, and reports an error in one line."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working whenever a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments") and "--" not in message:
            message += ". Join the items of a list with commas, and quote any with spaces"
        tell(f"jaxspde: error: {message.rstrip('.')}. See {self.prog} --help.")
        raise SystemExit(2)


def _add(group: Any, flag: str, metavar: str, about: str, read: Callable[[str], Any] = str, **options: Any) -> None:
    """Add a flag with the help `about`, whose text is converted by `read`.

    A flag that is read by `items`, `crop` or `bins` may be repeated, and its items add up.
    """

    def convert(text: str) -> Any:
        try:
            return read(text)
        except ValueError as error:  # argparse would replace the message with its own
            raise argparse.ArgumentTypeError(str(error)) from None

    action = "extend" if read in (values.items, values.crop, values.bins) else "store"
    group.add_argument(flag, metavar=metavar, help=about, type=convert, action=action, **options)


def _path(text: str) -> Path:
    if not text:
        raise ValueError("The path is empty.")
    return Path(text).expanduser()


def _add_layout(group: Any) -> None:
    """Add the flags that say which variables of a file to read, and in what order its axes are."""
    _add(
        group,
        "--variable",
        "NAMES",
        "what to read: sol, u=prey,v=predator, replicate columns Dens1,Dens2, or a logger's sensors 'probe_*'",
    )
    _add(group, "--axes", "AXES", "the file's order, as x,t,realization; or names of columns, as x=Position,t=Time")


def _add_boundary(group: Any, remark: str) -> None:
    kinds = (
        "periodic, neumann, dirichlet, dirichlet(1), 'dirichlet(sin(t))' or robin(a,b,value); commas between axes, "
        "low:high for ends, u=...,v=... by field"
    )
    _add(group, "--boundary", "KIND", f"{kinds} ({remark})", values.boundary)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the files, and the flags that say how to read, crop and bin them."""
    parser.add_argument("files", metavar="FILE", nargs="+", help="a recording, or files or folders of frames or runs")
    group = parser.add_argument_group("reading (needed only where the file leaves doubt)")
    _add_layout(group)
    _add_boundary(group, "default: open, which assumes nothing")
    _add(group, "--dt", "STEP", "the time between frames", values.number)
    _add(group, "--dx", "STEP", "the distance between nodes: one, or one for each axis", values.spacing)
    _add(group, "--inputs", "NAMES", "further variables that are known, such as a forcing, and get no equation")
    _add(group, "--missing", "VALUES", "stored values that mean no data, or none", values.missing)
    _add(group, "--endpoint", "yes|no", "whether the last node of a periodic axis repeats the first", values.endpoint)
    about = "whether the first column of a bare matrix is the coordinate of its rows"
    group.add_argument("--index", action=argparse.BooleanOptionalAction, help=about)
    _add(group, "--sheet", "SHEET", "the sheet of a workbook, by name or counted from 0")
    _add(group, "--decimal", "MARK", "the decimal mark of a table: . or ,")
    about = "how times are written in a table or in the names of frames: dmy, mdy, ymd, or a format such as %%H-%%M-%%S"
    _add(group, "--dates", "ORDER", about)
    _add(group, "--times", "TIMES", "the time of each frame, as 0,1,3,7", values.numbers)
    about = "where each sensor stands, as 0,1.5,4, or in a plane as 0:0,1.5:0,0:2"
    _add(group, "--positions", "PLACES", about, values.positions)
    group = parser.add_argument_group("taking a part (cropped first, then binned)")
    _add(group, "--crop", "AXIS=LOW:HIGH", "ranges of coordinates to keep, as t=100:,x=4:10", values.crop)
    _add(group, "--bin", "AXIS=N", "average blocks of frames or nodes, as t=2,y=4", values.bins)


def _add_result(parser: argparse.ArgumentParser) -> None:
    _add(parser, "result", "RESULT", "a result.json, or the folder that discover or fit wrote with --out", _path)


def _add_seed(group: Any, default: int | None = 0) -> None:
    _add(group, "--seed", "N", "of the random numbers (default: 0)", values.seed, default=default)


def _add_report(group: Any) -> None:
    _add(group, "--report", "FILE", "write one HTML page that needs no network", _path)


def _add_recording(parser: argparse.ArgumentParser) -> None:
    """The flags with which discover and fit read their data."""
    _add_reading(parser)
    _add(parser, "--units", "NAME=UNIT", "labels for the axes and fields, as t=s,x=mm,u=K", values.items)


def _add_assume(group: Any) -> None:
    decisions = ", ".join(field.name for field in dataclasses.fields(Assumptions))
    _add(group, "--assume", "NAME=VALUE", f"decisions to make by hand: {decisions}", values.items)


def _add_incompressible(group: Any) -> None:
    _add(group, "--incompressible", "FIELDS", "the components of a velocity without divergence, as u,v", values.items)


def _add_outcome(parser: argparse.ArgumentParser) -> None:
    """The flags that say what discover and fit do with their result."""
    group = parser.add_argument_group("output")
    _add(group, "--hold-out", "SHARE", "fit without the last share of the data, and check on it", values.number)
    _add_report(group)
    group.add_argument("--json", action="store_true", help="print the result as JSON")
    _add(group, "--out", "FOLDER", "write result.json and the figures there", _path)


def _add_discover(parser: argparse.ArgumentParser) -> None:
    _add_recording(parser)
    group = parser.add_argument_group("the equation")
    usual = "default: the usual ones for the data"
    _add(
        group,
        "--terms",
        "TERMS",
        f"the candidates, as u,u^3,u_xx or polynomial(3,2), or by field as u:u,u_xx,v:u,v ({usual})",
        values.items,
    )
    _add(
        group, "--vary", "AXES", "axes along which any coefficient may vary, as x or t or x,y; or run, between the runs"
    )
    group.add_argument("--time-order", type=int, choices=[1, 2], help="with 2, the left side is u_tt (default: 1)")
    _add(group, "--parameters", "NAME=LOW:HIGH", "the range of each constant inside a term, as K=0.1:10", values.items)
    _add(group, "--hidden", "FIELDS", "fields that were not recorded, and get an equation too, as v", values.items)
    _add_incompressible(group)
    _add(group, "--diffusion-terms", "TERMS", "the candidates for g^2 (default: 1 and the plain --terms)", values.items)
    _add(group, "--force", "TERMS", "terms that are in the drift for sure, as u,u_xx or v:v_xx", values.items)
    _add(group, "--known", "TERM=VALUE", "terms of the drift whose coefficient is known, as u_xx=0.5", values.items)
    _add(group, "--inclusion", "TERM=P", "the prior probability of particular terms, as u^3=0.5", values.items)
    prior = "the prior on all terms, as slab_variance=1,inclusion_probability=0.1"
    _add(group, "--prior", "NAME=VALUE", prior, values.items)
    _add(group, "--pip-threshold", "P", "keep only terms that are more probable than this", values.number)
    _add(group, "--sindy-threshold", "SIZE", "the smallest coefficient that sindy keeps (default: 0.3)", values.number)
    group.add_argument("--method", choices=list(METHODS), default="vb", help="how terms are selected (default: vb)")
    group.add_argument(
        "--moments", choices=["pooled", "averaged"], default="pooled", help="averaged is the paper's (default: pooled)"
    )
    _add_assume(group)
    _add_seed(group, None)
    _add_outcome(parser)


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_recording(parser)
    group = parser.add_argument_group("the equation")
    about = "as 'D*u_xx + r*u*(1 - u/K)', or by field as 'u: D*u_xx - v, v: u - k*v'; each free name is a constant"
    _add(group, "--drift", "F", about, values.items, required=True)
    _add(group, "--parameters", "NAME=LOW:HIGH", "bounds on any of the constants, as K=0.1:10", values.items)
    _add(group, "--diffusion-terms", "TERMS", "the terms of g^2, as 1,u", values.items)
    _add_incompressible(group)
    _add_assume(group)
    _add_seed(group, None)
    _add_outcome(parser)


def _add_check(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    _add_reading(parser)
    group = parser.add_argument_group("output")
    _add_report(group)
    _add(group, "--figure", "FILE", "draw the statistics in their bands, as .png, .pdf or .svg", _path)
    _add_seed(group)


def _add_export(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    group = parser.add_argument_group("files to write (with none, the result is printed)")
    _add_report(group)
    _add(group, "--figure", "FILE", "the summary figure, as .png, .pdf or .svg", _path)
    _add(group, "--table", "FILE", "every candidate term, as CSV", _path)
    _add(group, "--sympy", "FILE", "each drift and g^2 as SymPy prints it, in a .txt file", _path)
    _add(group, "--latex", "FILE", "the equations as LaTeX", _path)


def _add_start(parser: argparse.ArgumentParser, continues: bool) -> None:
    """Add the flags for the start of a simulation. With `continues`, one of --start and --continue is required."""
    group = parser.add_argument_group("the start")
    either = group.add_mutually_exclusive_group(required=True) if continues else group
    _add(either, "--start", "START", "an expression such as 'sin(x)' or 'u: sin(x), v: 0', or a file")
    if continues:
        _add(either, "--continue", "FILE", "a recording to carry on, with its time, units and mask", dest="recording")
    _add_layout(group)
    _add(group, "--frame", "N", "which frame of the file (default: 0; -1 is the last)", values.whole)
    _add(group, "--inputs", "NAME:FORMULA", "known fields that the terms name, as 'f: sin(x - t)'", values.items)


def _add_runs(group: Any, stepper: str) -> None:
    """Add the flags that simulate and predict share. `stepper` describes the default one, for the help."""
    group.add_argument("--stepper", choices=list(STEPPERS), help=f"default: {stepper}")
    _add(group, "--realizations", "N", "how many runs (default: one for each start)", values.count)
    _add_seed(group)


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    about = f"a ready set-up, which the flags then change: {example_names()}"
    parser.add_argument("example", metavar="EXAMPLE", nargs="?", help=about)
    group = parser.add_argument_group("the equation, du = f dt + g dW")
    _add(group, "--drift", "F", "as 'u_xx + u - u^3', or 'u: u_xx - v, v: u - v'", values.items)
    _add(group, "--diffusion", "G2", "g^2, not g (default: no noise)", values.items)
    _add(group, "--noise", "KIND", "node (default), white, conserved, exponential(L) or gaussian(L)", values.noise)
    _add(group, "--noise-correlation", "U:V=R", "between the noises of fields, as u:v=0.6", values.noise_correlation)
    _add(group, "--noise-time", "TAU", "for how long the noise remembers (default: it is white)", values.number)
    about = "2 for du_t = f dt + g dW, which starts at rest or from --start 'u: 0, u_t: sin(x)'; or by field, as u=2"
    _add(group, "--time-order", "N", about, values.time_order)
    _add_incompressible(group)
    group = parser.add_argument_group("the grid")
    _add(group, "--nodes", "N", "along each axis, as 64 or 64,48", values.counts)
    _add(group, "--length", "L", "of the domain: one, or one for each axis", values.spacing)
    _add_boundary(group, "default: periodic")
    _add_start(parser, continues=False)
    group = parser.add_argument_group("the runs")
    _add(group, "--dt", "STEP", "the length of a step", values.number)
    _add(group, "--steps", "N", "how many steps", values.count)
    _add(group, "--save-every", "N", "keep every such step (default: 1)", values.count)
    _add_runs(group, "semi-implicit")
    _add(group, "--out", "PATH", "an .npz file, or a folder that is filled as the work goes on", _path, required=True)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    _add_result(parser)
    _add_start(parser, continues=True)
    group = parser.add_argument_group("the runs")
    _add(group, "--steps", "N", "how many of the data's frames to advance", values.count, required=True)
    _add(group, "--substeps", "N", "solver steps for each frame (default: what the drift needs)", values.count)
    _add_boundary(group, "default: the data's; with --start, open edges need one")
    group.add_argument("--mean", action="store_true", help="use the mean coefficients, not a draw for each run")
    _add_runs(group, "the one that suits the data")
    _add(group, "--out", "FILE", "the .npz file to write", _path, required=True)


def _version() -> str:
    try:
        return metadata.version("jaxspde")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def build_parser() -> argparse.ArgumentParser:
    """The parser of the `jaxspde` command, with a subparser for each of its commands."""
    parser = _Parser(prog="jaxspde", description="Discover the stochastic PDE behind recordings of a noisy field.")
    parser.add_argument("--version", action="version", version=f"jaxspde {_version()}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, about, add in [
        ("discover", "find the equation behind a recording", _add_discover),
        ("fit", "fit the constants of a known equation to a recording", _add_fit),
        ("inspect", "show what a file holds, and how it would be read", _add_reading),
        ("simulate", "make recordings of an equation", _add_simulate),
        ("predict", "simulate a discovered equation", _add_predict),
        ("check", "test a discovered equation on a recording", _add_check),
        ("export", "write a result as a report, figure, table or formula", _add_export),
    ]:
        add(commands.add_parser(name, help=about, description=f"{about.capitalize()}."))
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The parsed arguments, with the whole command line as `line`. With no arguments, the help is printed.

    A value that begins with a minus sign is first joined to its flag, if that is one of `_SIGNED`.
    """
    words: list[str] = []
    for word in argv or ["--help"]:
        is_signed_value = word.startswith("-") and not word.startswith("--") and word != "-h"
        if words and words[-1] in _SIGNED and is_signed_value:
            words[-1] += f"={word}"
        else:
            words.append(word)
    return build_parser().parse_args(words, argparse.Namespace(line=shlex.join(["jaxspde", *argv])))
