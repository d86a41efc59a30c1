"""The start of a simulation and its known inputs, from expressions or from a file."""

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..data import Ensemble
from ..data.errors import reading
from ..data.limits import check_memory
from ..io import load
from ..simulation import SPDE
from ..space import Grid
from ..terms import Term, check_terms, evaluate, parse_term
from .values import items, one_by_field


class Start(NamedTuple):
    """The first state, its time and the known inputs, as the arguments of the same names in `simulate`."""

    u0: Any
    t0: float
    inputs: dict[str, Any]


def resolve_start(args: Namespace, model: SPDE, grid: Grid, usual: Start) -> Start:
    """The `Start` that --start and --inputs give, with `usual` for whatever they leave out."""
    check_memory(8 * grid.size, f"One frame of {grid.shape} nodes", "Use a coarser grid.")
    inputs = _formulas(args, model, grid)
    if args.start is not None and _is_file(args.start):
        start = _from_file(args, model, grid, [name for name in model.inputs if name not in inputs], usual.t0)
    elif args.variable or args.axes or args.frame is not None:
        raise ValueError("--variable, --axes and --frame choose from a file. Give one as --start, or leave them out.")
    elif args.start is None:
        start = usual
    else:
        start = usual._replace(u0=_from_text(args.start, model, grid, usual.t0))
    inputs = {name: value for name, value in (usual.inputs | start.inputs | inputs).items() if name in model.inputs}
    if lacking := [name for name in model.inputs if name not in inputs]:
        raise ValueError(
            f"The terms name {lacking[0]!r}, which has no equation. If it is a known field, give its values, as in "
            f'--inputs "{lacking[0]}: sin(x - t)". Derivatives are written u_xx, and products u*v.'
        )
    return start._replace(inputs=inputs)


def _formulas(args: Namespace, model: SPDE, grid: Grid) -> dict[str, Any]:
    """The expressions of --inputs by name, each as a function from a time to its values on the grid."""
    formulas = one_by_field(args.inputs or [], model.inputs, "--inputs")
    return {name: partial(_values, _expression(text, grid, "--inputs"), grid) for name, text in formulas.items()}


def resolve_continuation(args: Namespace, model: SPDE, grid: Grid) -> Start:
    """The recording that --continue names, up to --frame, and the inputs that carry on beyond it."""
    data = _recording(args.recording, args, grid)
    last = _frame(-1 if args.frame is None else args.frame, data, args.recording)
    data = data[:, : last + 1]
    return Start(data, float(data.times[-1]), _formulas(args, model, data.grid))


def _frame(frame: int, data: Ensemble, source: str) -> int:
    """The index of --frame counted from 0. A negative one counts from the end."""
    if not -data.frames <= frame < data.frames:
        raise ValueError(f"--frame is {frame}, but '{source}' has frames 0 to {data.frames - 1}; -1 is the last.")
    return frame % data.frames


def _is_file(text: str) -> bool:
    """Whether the text of --start names a file, and is no expression.

    An expression in the coordinates wins over a file of that name, so the folder's contents cannot change it.
    """
    try:
        if not parse_term(text).fields:
            return False
    except ValueError:
        pass
    return os.path.exists(os.path.expanduser(text)) or bool(re.search(r"\.[A-Za-z]\w*/?$", text))


def _expression(text: str, grid: Grid, flag: str) -> Term:
    """The text of a flag as a term in the coordinates and time. One that names a field is refused."""
    term = parse_term(text)
    if term.fields:
        file = ", or a file that exists" if flag == "--start" else ""
        raise ValueError(
            f"{flag} takes an expression in x, y, z and t, such as 'sin(2*pi*x/10)'{file}. "
            f"{min(term.fields)!r} is unknown."
        )
    check_terms([term], (), grid.ndim)
    return term


def _values(term: Term, grid: Grid, t: ArrayLike) -> Float[Array, "*space"]:
    """The values on the grid, at time `t`, of a term that names no field."""
    # The field lends the result only its shape and dtype.
    return evaluate([term], {"u": jnp.zeros(grid.shape)}, grid, t)[0]


def _from_text(text: str, model: SPDE, grid: Grid, t0: float) -> dict[str, Float[np.ndarray, "*space"]]:
    """The start that the expressions of --start give at time `t0`, by field, in float64."""
    names_a_field = ":" in items(text)[0]
    named = text if names_a_field or len(model.fields) > 1 else f"{model.fields[0]}: {text}"
    formulas = one_by_field(items(named), model._state, "--start")
    if lacking := [name for name in model.fields if name not in formulas]:
        raise ValueError(f'--start has nothing for {lacking[0]}. Add it, as in "{text}, {lacking[0]}: 0".')
    with jax.enable_x64(True):
        return {name: np.asarray(_values(_expression(f, grid, "--start"), grid, t0)) for name, f in formulas.items()}


def _from_file(args: Namespace, model: SPDE, grid: Grid, inputs: Sequence[str], t0: float) -> Start:
    """The start in the file of --start: one frame of each run, its time, and those of `inputs` that the file holds.

    An .npy array of the grid's own shape is a single frame, at time `t0`.
    """
    path = os.path.expanduser(args.start)
    if path.lower().endswith(".npy") and os.path.isfile(path) and args.axes is None and args.frame is None:
        with reading(f"'{args.start}'"):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        if array.shape == grid.shape:
            return Start(np.asarray(array), t0, {})

    # A start needs no walls, and the file may have other names for the fields that they go by.
    edges = ["periodic" if wraps else "open" for wraps in grid.periodic]
    data = _recording(args.start, args, Grid(grid.shape, boundary=edges, dx=grid.dx))
    frame = _frame(args.frame or 0, data, args.start)
    # More realizations than the file has runs go through them again, each time with other noise.
    wanted = args.realizations or data.realizations
    check_memory(8 * wanted * grid.size, f"The starts of {wanted} realizations", "Ask for fewer.")
    runs = slice(wanted)
    rows = np.arange(wanted) % data.realizations
    first = data.read(runs, slice(frame, frame + 1))
    if len(first) == len(model.fields) == 1:
        first = {model.fields[0]: next(iter(first.values()))}
    if lacking := [name for name in model.fields if name not in first]:
        raise ValueError(
            f"'{args.start}' holds {', '.join(first)}, but no {lacking[0]}. Name it with --variable {lacking[0]}=NAME."
        )
    recorded = [name for name in inputs if name in first]
    known = _recorded_inputs(data, runs, frame, args.dt, args.steps) if recorded else {}
    return Start(
        {name: first[name][rows, 0] for name in model.fields},
        float(data.times[frame]),
        {name: known[name][rows] for name in recorded},
    )


def _recording(source: str, args: Namespace, grid: Grid) -> Ensemble:
    """The ensemble in `source`, which must have the shape of `grid`. Another spacing only gives a warning."""
    read = partial(load, source, variable=args.variable, axes=args.axes, boundary=grid.boundary)
    # A file without coordinates is taken to be on the equation's own grid and clock.
    try:
        data = read()
    except ValueError:
        data = read(dt=args.dt, dx=grid.dx)
    if data.grid.shape != grid.shape:
        raise ValueError(
            f"'{source}' has {data.grid.shape} nodes, but the equation's grid has {grid.shape}. "
            "Give a start on the same grid, and check --axes."
        )
    if not np.allclose(data.grid.dx, grid.dx, rtol=1e-3, atol=0):
        warnings.warn(
            f"'{source}' has a spacing of {data.grid.dx}, but its values are put on a grid of {grid.dx}.",
            stacklevel=1,
        )
    return data


def _recorded_inputs(data: Ensemble, runs: slice, frame: int, dt: float, steps: int) -> dict[str, np.ndarray]:
    """Every field from `frame` on for `steps` steps. The file must hold all those frames, `dt` apart."""
    frames = slice(frame, frame + steps + 1)
    gaps = np.diff(data.times[frames])
    if len(gaps) < steps or not np.allclose(gaps, dt, rtol=1e-3, atol=0):
        raise ValueError(
            f"The known inputs are needed for {steps} steps of {dt:g} from frame {frame}, and the start's file does "
            "not hold them all. Take fewer steps, or give each as an expression with --inputs."
        )
    return data.read(runs, frames)
