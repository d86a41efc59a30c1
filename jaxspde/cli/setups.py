"""What to simulate: an example of the gallery, the flags, or the one changed by the other."""

from argparse import Namespace
from typing import Any, NamedTuple

from .. import gallery
from ..simulation import SPDE, NodeNoise
from ..space import Grid
from .values import one_by_field

_NEEDED = ("drift", "nodes", "length", "start", "dt", "steps")


class Setup(NamedTuple):
    """What `simulate` is to run: the flags with their defaults filled in, the model and the grid.

    `u0` is the example's start, or None if no example was named.
    """

    args: Namespace
    model: SPDE
    grid: Grid
    u0: Any


def _on_grids() -> list[gallery.Example]:
    """The examples of the gallery that are recorded on a grid, and not by sensors."""
    return [example for example in gallery.examples(wider=True) if example.sensors is None]


def example_names() -> str:
    return ", ".join(example.name for example in _on_grids())


def _example(name: str) -> gallery.Example:
    for example in _on_grids():
        if example.name == name.lower().replace("-", "_"):
            return example
    raise ValueError(f"There is no example {name!r}. The examples are {example_names()}; give your own with --drift.")


def _model(args: Namespace, base: SPDE | None) -> SPDE:
    """The SPDE that the flags describe.

    What they leave out is taken from `base`, the example's model if there is one.
    """
    drift = base.drift if base and not args.drift else one_by_field(args.drift, None, "--drift")
    diffusion = one_by_field(args.diffusion or [], list(drift), "--diffusion")
    noise = {name: args.noise or (base.noise.get(name) if base else None) or NodeNoise() for name in drift}
    base_diffusion = {name: side for name, side in base.diffusion.items() if name in drift} if base else {}
    base_orders = {name: order for name, order in base.time_order.items() if name in drift} if base else 1
    # These settings can name any of the example's fields, so they are taken over only if all of those remain.
    whole = base if base and set(base.fields) <= set(drift) else None
    model = SPDE(
        drift,
        (base_diffusion | diffusion) or None,
        noise,
        time_order=base_orders if args.time_order is None else args.time_order,
        noise_correlation=args.noise_correlation or (whole.noise_correlation if whole else None),
        noise_time=whole.noise_time if whole and args.noise_time is None else args.noise_time,
        incompressible=args.incompressible or (whole.incompressible if whole else None),
    )
    if args.noise and not (diffusion or base_diffusion):
        raise ValueError("--noise gives only the kind of noise. Give its size g^2 too, as in --diffusion 0.1.")
    return model


def resolve_setup(args: Namespace) -> Setup:
    """The `Setup` of `simulate`. A flag overrules the example's value, and that overrules the default."""
    defaults: dict[str, Any] = {"boundary": "periodic", "stepper": "semi-implicit", "save_every": 1}
    example = None if args.example is None else _example(args.example)
    if example:
        if args.nodes and tuple(args.nodes) != example.grid.shape and args.start is None:
            raise ValueError(f"The start of {example.name} has {example.grid.shape} nodes. With --nodes, give --start.")
        defaults |= {name: getattr(example, name) for name in ("dt", "steps", "realizations", "stepper", "save_every")}
        defaults["nodes"] = example.grid.shape
        if len(args.nodes or example.grid.shape) == example.grid.ndim:
            defaults |= {"length": example.grid.length, "boundary": example.grid.boundary}
    elif lacking := [f"--{name}" for name in _NEEDED if getattr(args, name) is None]:
        raise ValueError(f"simulate needs {', '.join(lacking)}, or else the name of an example: {example_names()}.")
    filled = {name: defaults.get(name) if value is None else value for name, value in vars(args).items()}
    args = Namespace(**filled)
    grid = Grid(args.nodes, args.length, args.boundary)
    return Setup(args, _model(args, example.model if example else None), grid, example.start if example else None)
