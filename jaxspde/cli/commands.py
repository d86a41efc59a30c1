"""What each command does with its parsed flags."""

import json
from argparse import Namespace
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from .. import discovery, simulation
from ..data import Ensemble
from ..discovery.driver import _SLAB_VARIANCE
from ..io import describe, load
from ..results import Discovery, recorded
from ..terms import RATE, check_terms, parse_term
from . import outputs, values
from .setups import resolve_setup
from .starts import Start, resolve_continuation, resolve_start
from .terminal import show, tell

_FAILED_CHECK = 3
# The flags that are passed on to `load` under their own names.
_READING = (
    "variable", "axes", "boundary", "dt", "dx", "inputs", "missing", "endpoint",
    "index", "sheet", "decimal", "dates", "times", "positions",
)  # fmt: skip


def _reading(args: Namespace) -> dict[str, Any]:
    """The keyword arguments of `load` that the flags give."""
    return {name: getattr(args, name) for name in _READING if getattr(args, name) is not None}


def _loaded(args: Namespace) -> Ensemble:
    """The files, read, cropped and binned as the flags ask."""
    for flag, pairs in (("--crop", args.crop or []), ("--bin", args.bin or [])):
        if len(dict(pairs)) < len(pairs):
            raise ValueError(f"{flag} names an axis twice. Give each once.")
    data = load(args.files, **_reading(args))
    data = data.crop(**dict(args.crop)) if args.crop else data
    return data.bin(**dict(args.bin)) if args.bin else data


def inspect(args: Namespace) -> None:
    """Print what the files hold; or, if any flag says how to read, crop or bin them, the ensemble that results."""
    show(_loaded(args) if _reading(args) or args.crop or args.bin else describe(args.files))


def _numbers_by_term(given: list[str] | None, fields: list[str], flag: str) -> dict[str, dict[str, float]]:
    """By field and then by term, the numbers in a flag's items such as "v: v_xx=0.5"."""
    groups = values.by_field(given or [], fields, flag)
    return {field: values.by_term(group, flag) for field, group in groups.items()}


def _term_arguments(args: Namespace, data: Ensemble) -> dict[str, Any]:
    """The arguments of `discover` that name terms, checked against the data."""
    hidden = args.hidden or []
    fields = [name for name in data.fields if name not in data.inputs] + hidden
    ndim = data.grid.ndim
    library = args.terms and values.libraries(args.terms, fields, ndim, "--terms")
    diffusion = args.diffusion_terms and values.libraries(args.diffusion_terms, fields, ndim, "--diffusion-terms")
    force = values.by_field(args.force or [], fields, "--force")
    known = _numbers_by_term(args.known, fields, "--known")
    inclusion = _numbers_by_term(args.inclusion, fields, "--inclusion")

    velocities = [field + RATE for field in fields] if args.time_order == 2 else []
    names = [*data.fields, *hidden, *velocities]
    for given in (library, diffusion, force, known, inclusion):
        groups = given.values() if isinstance(given, dict) else [given or ()]
        for group in groups:
            check_terms(map(parse_term, group), names, ndim, values.ranges(args.parameters or []))
    arguments = {"library": library, "diffusion_library": diffusion, "force": force, "known": known}
    if inclusion:
        arguments["inclusion"] = inclusion
    return arguments


def _key(args: Namespace) -> PRNGKeyArray | None:
    return None if args.seed is None else jax.random.key(args.seed)


def _settings(args: Namespace) -> dict[str, Any]:
    """The other arguments of `discover`, as far as flags give them."""
    settings = {
        "method": args.method,
        "moments": args.moments,
        "assume": values.assumptions(args.assume or []),
        "prior": args.prior and values.prior(args.prior, _SLAB_VARIANCE[args.moments]),
        "pip_threshold": args.pip_threshold,
        "sindy_threshold": args.sindy_threshold,
        "vary": args.vary,
        "time_order": args.time_order,
        "parameters": args.parameters and values.ranges(args.parameters),
        "hidden": args.hidden,
        "incompressible": args.incompressible,
        "key": _key(args),
    }
    return {name: value for name, value in settings.items() if value is not None}


def _result(args: Namespace) -> Discovery:
    """The saved result that RESULT names: a file, or the folder that --out wrote."""
    return Discovery.load(args.result / outputs.RESULT if args.result.is_dir() else args.result)


def discover(args: Namespace) -> None:
    """Discover the equation behind the files, and print and write the result."""
    settings = _settings(args)
    data = _recording(args)
    _estimate(args, data, partial(recorded(discovery.discover), **_term_arguments(args, data), **settings))


def fit(args: Namespace) -> None:
    """Fit the constants of the equation in --drift to the files, and print and write the result."""
    options: dict[str, Any] = {}
    if args.parameters:
        options["parameters"] = values.ranges(args.parameters)
    if args.incompressible:
        options["incompressible"] = args.incompressible
    if args.assume:
        options["assume"] = values.assumptions(args.assume)
    data = _recording(args)
    fields = [name for name in data.fields if name not in data.inputs]
    drifts = values.one_by_field(args.drift, fields, "--drift")
    options["drift"] = drifts[fields[0]] if len(fields) == 1 else drifts
    if terms := args.diffusion_terms:
        options["diffusion_library"] = values.libraries(terms, fields, data.grid.ndim, "--diffusion-terms")
    _estimate(args, data, partial(recorded(discovery.fit), **options))


def _recording(args: Namespace) -> Ensemble:
    """The data of `discover` or `fit`, with its units. The places to write are checked first, before any long work."""
    if args.out:
        outputs.check_results(args.out)
    outputs.check_exports(args)
    data = _loaded(args)
    units = data.units | values.units(args.units or [], list(data.fields), data.grid.ndim)
    return data._annotated(units=tuple(sorted(units.items())))


def _tell_warnings(found: Discovery) -> None:
    for code, message in found.warnings:
        tell(f"WARNING [{code}] {message}")


def _print_result(found: Discovery, data: Ensemble, as_json: bool) -> None:
    """Print the result on stdout. On stderr go its warnings beside JSON, or else the notes that the data lacks."""
    if as_json:
        show(json.dumps(found.to_dict(), allow_nan=False))
        _tell_warnings(found)
        return
    show(found)
    for note in found.notes:
        if note not in data.notes:
            tell(f"Note: {note}")


def _estimate(args: Namespace, data: Ensemble, estimator: Callable[..., Discovery]) -> None:
    """Run `estimator` on the data that is not held out. Then print, check and write its result, as the flags ask."""
    train, test = (data, data) if args.hold_out is None else data.split(args.hold_out)
    tell(data)
    found = estimator(train, progress=True)
    # The figures of --out and the report show the same check, which is made once and only if it is needed.
    checked = cache(partial(found.check, test, key=_key(args), progress=True))
    try:
        _print_result(found, data, args.json)
    finally:  # a closed pipe must not cost the files
        if args.out:
            outputs.write_results(found, data, checked, args.out)
    if args.hold_out is not None or args.report:
        part = f"{test.frames} frames" if test.frames < data.frames else f"{test.realizations} runs"
        source = "the data that was fitted" if test is data else f"the last {part}, which the fit did not see"
        try:
            verdict = checked()
        except ValueError:  # data that cannot be checked must not cost the report
            outputs.write_exports(args, found)
            raise
        outputs.write_exports(args, found, verdict, source)
        say = tell if args.json else show  # with --json, stdout holds nothing else
        say(f"\nOn {source}:\n{verdict}")


def check(args: Namespace) -> int:
    """Check a saved result on the files. Returns the exit status: 0 if it passes, and `_FAILED_CHECK` if not."""
    outputs.check_exports(args)
    found = _result(args)
    verdict = found.check(_loaded(args), key=jax.random.key(args.seed), progress=True)
    outputs.write_exports(args, found, verdict, ", ".join(args.files))
    show(verdict)
    return 0 if verdict.passed else _FAILED_CHECK


def export(args: Namespace) -> None:
    """Write a saved result in the formats that the flags ask for, or print it if they ask for none."""
    outputs.check_exports(args)
    found = _result(args)
    outputs.write_exports(args, found)
    if not outputs.wants_exports(args):
        show(found)


def simulate(args: Namespace) -> None:
    """Simulate an example or the flags' equation into --out: an .npz file, or a folder that is filled in pieces."""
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
    """Simulate a saved result from --start or from the end of --continue, and write the runs to --out."""
    outputs.check_archive(args.out, args.start or args.recording)
    found = _result(args)
    layout = Namespace(**vars(args))
    layout.dt = found.dt  # predict has no --dt, and reading a start needs one
    if args.recording is not None:
        start = resolve_continuation(layout, found.model, found.grid)
    elif args.boundary is None and found.grid._is_open(found.equations):
        raise ValueError("The data had open edges, where a forecast needs a rule. Give one, as in --boundary neumann.")
    else:
        start = resolve_start(layout, found.model, found.grid, Start(None, found.t0, {}))
    runs = found.predict(
        **start._asdict(), steps=args.steps, realizations=args.realizations, key=jax.random.key(args.seed),
        sample=not args.mean, boundary=args.boundary, substeps=args.substeps, stepper=args.stepper, progress=True,
    )  # fmt: skip
    outputs.write_archive(runs, args.out)
    _tell_warnings(found)
    show(f"{found.model}\n{runs}\nWrote {args.out}")
