"""What each command does with its parsed flags."""

import json
from argparse import Namespace
from typing import Any

import jax

from .. import discovery, simulation
from ..data import Ensemble
from ..io import describe, load
from ..results import Discovery
from ..space import Open
from ..terms import check_terms, parse_term
from . import outputs, values
from .setups import resolve_setup
from .starts import Start, resolve_start
from .terminal import show, tell

_READING: tuple[str, ...] = ("variable", "axes", "boundary", "dt", "dx", "inputs", "missing", "endpoint")
_READING += ("index", "sheet", "decimal", "dates")


def _reading(args: Namespace) -> dict[str, Any]:
    return {name: value for name in _READING if (value := getattr(args, name)) is not None}


def inspect(args: Namespace) -> None:
    options = _reading(args)
    show(load(args.files, **options) if options else describe(args.files))


def _knowledge(args: Namespace, data: Ensemble) -> dict[str, Any]:
    """The arguments of `discover` that name terms, checked against the data."""
    fields, ndim = [name for name in data.fields if name not in data.inputs], data.grid.ndim
    library, diffusion = (given and values.library(given, fields, ndim) for given in (args.terms, args.diffusion_terms))
    force = values.by_field(args.force or [], fields, "--force")
    stated = values.by_field(args.known or [], fields, "--known")
    known = {field: values.coefficients(group) for field, group in stated.items()}
    for group in (library, diffusion, *force.values(), *known.values()):
        check_terms(map(parse_term, group or ()), list(data.fields), ndim)
    return {"library": library, "diffusion_library": diffusion, "force": force, "known": known}


def discover(args: Namespace) -> None:
    assume = values.assumptions(args.assume or [])
    if args.out:
        outputs.check_results(args.out)
    data = load(args.files, **_reading(args))
    knowledge = _knowledge(args, data)
    tell(data._annotated(notes=()))  # the result repeats the notes
    found = discovery.discover(
        data, **knowledge, method=args.method, moments=args.moments, assume=assume, progress=True
    )
    try:
        show(json.dumps(found.to_dict(), allow_nan=False) if args.json else found)
        for code, message in found.warnings if args.json else ():
            tell(f"WARNING [{code}] {message}")
    finally:  # a closed pipe must not cost the files
        if args.out:
            outputs.write_results(found, data, args.out)


def simulate(args: Namespace) -> None:
    in_pieces = not args.out.suffix or args.out.is_dir()
    if in_pieces:
        outputs.check_folder(args.out)
    else:
        outputs.check_archive(args.out, args.start)
    args, model, grid, u0 = resolve_setup(args)
    start = resolve_start(args, model, grid, Start(u0, 0.0, {}))
    if in_pieces:
        args.out.parent.mkdir(parents=True, exist_ok=True)
    runs = simulation.simulate(
        model, grid, **start._asdict(), dt=args.dt, steps=args.steps, realizations=args.realizations,
        key=jax.random.key(args.seed), stepper=args.stepper, save_every=args.save_every,
        out=args.out if in_pieces else None, progress=True,
    )  # fmt: skip
    if not in_pieces:
        outputs.write_archive(runs, args.out)
    show(f"{model}\n{runs}\nWrote {args.out}")


def predict(args: Namespace) -> None:
    outputs.check_archive(args.out, args.start)
    found = Discovery.load(args.result / outputs.RESULT if args.result.is_dir() else args.result)
    if args.boundary is None and any(isinstance(wall, Open) for walls in found.grid.boundary for wall in walls):
        raise ValueError("The data had open edges, where a forecast needs a rule. Give one, as in --boundary neumann.")
    start = resolve_start(Namespace(**vars(args), dt=found.dt), found.model, found.grid, Start(None, found.t0, {}))
    runs = found.predict(
        **start._asdict(), steps=args.steps, realizations=args.realizations, key=jax.random.key(args.seed),
        sample=not args.mean, boundary=args.boundary, substeps=args.substeps, stepper=args.stepper, progress=True,
    )  # fmt: skip
    outputs.write_archive(runs, args.out)
    for code, message in found.warnings:
        tell(f"WARNING [{code}] {message}")
    show(f"{found.model}\n{runs}\nWrote {args.out}")
