"""Checks the arguments of a simulation, and puts them in the one form that the core takes."""

import contextlib
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..data.fields import is_traced
from ..data.limits import check_memory
from ..space import AXES, Grid, Open
from ..terms import check_edges, check_functions, check_terms, halo_of, velocity_names, wall_terms
from .coefficients import map_coefficients
from .history import History, steps_to_keep
from .model import SPDE
from .problem import Problem
from .steppers import Stepper, as_stepper

MAX_COUNT = 2**30
# A step holds about this many arrays the size of a frame: the state, its terms, the noise and their transforms.
WORKING_FRAMES = 12
_TRIED_STARTS = 8  # how many starts the user's functions are tested on


@dataclass(frozen=True)
class Job:
    """A simulation whose arguments have been checked.

    Attributes:
        problem: What the jitted core takes.
        starts: The start of each part of the state, with one row or one for each realization.
        realizations: The number of runs.
        frames: The number of saved frames, including the start.
        t0: The time of the start, before it is cast to the run's dtype.
        dt: The length of a step, likewise.
        mesh: The devices that share the runs, if any.
        traced: Whether it runs inside a JAX transform, where no value can be read on the host.
        x64: The value of `jax.enable_x64` that it runs under.
        device: The value of `jax.default_device` that it runs under.
    """

    problem: Problem
    starts: dict[str, Any]
    realizations: int
    frames: int
    t0: Any
    dt: Any
    mesh: Mesh | None
    traced: bool
    x64: bool
    device: Any

    @property
    def dtype(self) -> np.dtype:
        return self.problem.dt.dtype

    @property
    def names(self) -> tuple[str, ...]:
        """The names that are recorded: the fields, and then the inputs."""
        return self.problem.model.fields + self.problem.model.inputs

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.realizations, self.frames, *self.problem.grid.shape)

    @property
    def frame_bytes(self) -> int:
        """The size of one frame of one realization, over all fields."""
        return len(self.names) * self.problem.grid.size * self.dtype.itemsize

    @property
    def times(self) -> Any:
        """The time of each saved frame."""
        steps = np.arange(self.frames, dtype=float) * self.problem.save_every
        if is_traced((self.t0, self.dt)):
            steps = steps.astype(self.dtype)
        return self.t0 + self.dt * steps

    def first_starts(self, most: int) -> dict[str, Any]:
        """The starts of the first `most` realizations, or of all if there are fewer, with one row for each."""
        rows = np.arange(min(self.realizations, most))
        return {name: u[rows % len(u)] for name, u in self.starts.items()}

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """JAX's settings for this job. They are local to a thread, so each thread that works on it enters them."""
        if self.traced:
            yield
            return
        with jax.enable_x64(self.x64), jax.default_device(self.device):
            yield


def prepare(
    model: SPDE,
    grid: Grid,
    u0: Any,
    *,
    dt: Any,
    steps: int,
    realizations: int | None,
    key: Any,
    stepper: str | Stepper,
    save_every: int,
    t0: Any,
    inputs: Mapping[str, Any] | None,
    spectral: bool | None,
    mesh: Mesh | None,
    history: History | None = None,
    pure: bool = False,
) -> Job:
    """The job for these arguments. `pure` treats it as if it were inside a transform."""
    if not isinstance(model, SPDE) or not isinstance(grid, Grid):
        raise TypeError(
            f"The first two arguments must be an SPDE and a Grid, got {type(model).__name__} and {type(grid).__name__}."
        )
    stepper = as_stepper(stepper)
    spectral = _check_scheme(model, grid, stepper, spectral)
    steps, save_every = _count("steps", steps), _count("save_every", save_every)
    if save_every > steps:
        raise ValueError(f"save_every={save_every} is over steps={steps}, so no step would be kept. Lower save_every.")
    dt, t0 = _scalar("dt", dt), _scalar("t0", t0)
    if not is_traced(dt) and dt <= 0:
        raise ValueError(f"dt must be positive, got {dt:g}. It is the length of one step.")
    starts, dtype = _starts(u0, model, grid)
    given = _inputs(inputs, model, grid, steps)
    realizations = _realizations(realizations, model, starts, given)
    history = _history(history, model, grid, t0, realizations)
    remembered = 0
    if model._pasts:
        remembered = steps_to_keep(model._longest_delay, None if is_traced(dt) else dt, steps)
    working_bytes = (WORKING_FRAMES + remembered) * len(starts) * grid.size * dtype.itemsize
    check_memory(working_bytes, f"One step on a grid of {grid.shape}", "Use a coarser grid.")
    for noise in model._noise:
        noise._check(grid)
    _check_shared_sources(model, grid)
    stepper.check(model, grid)

    # Under jit even an operation on constants is traced, and a function of t may close over a tracer.
    probes = [jax.lax.neg(np.float32(0))]
    probes += [_probe(name, value, t0, grid) for name, value in given.items() if callable(value)]
    traced = pure or is_traced((model, grid, starts, dt, t0, key, given, probes, stepper, history))
    if traced:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    x64 = dtype == np.float64 or jax.dtypes.canonicalize_dtype(float) == np.float64

    xp: Any = jnp if traced else np

    def cast(value: Any) -> Any:
        return value if callable(value) else xp.asarray(value, dtype)

    def cast_floats(tree: Any) -> Any:
        """Arrays of floats take the run's dtype. Other leaves, such as a count or a name, stay as they are."""
        return jax.tree.map(lambda a: cast(a) if eqx.is_array(a) and jnp.issubdtype(a.dtype, jnp.floating) else a, tree)

    last_saved_step = steps - steps % save_every
    problem = Problem(
        model=cast_floats(map_coefficients(cast, model)),
        grid=grid,
        dt=cast(dt),
        t0=cast(t0),
        steps=np.asarray(last_saved_step, np.int32),  # type: ignore[arg-type]
        seed=_seed(key, model, traced),
        inputs=jax.tree.map(cast, given),
        stepper=cast_floats(stepper),
        spectral=spectral,
        save_every=save_every,
        history=cast_floats(history),
        remembered=remembered,
    )
    starts = {name: xp.broadcast_to(cast(u), (len(u), *grid.shape)) for name, u in starts.items()}
    frames = steps // save_every + 1
    return Job(problem, starts, realizations, frames, t0, dt, _mesh(mesh), traced, x64, default_device())


def check_start(job: Job) -> None:
    """Refuses a user's function that fails on the first few starts, before it can pass for a blow-up."""
    model = job.problem.model
    if not model._functions.operators:
        return
    with job.settings():
        starts = job.first_starts(_TRIED_STARTS)
        check_functions(model._functions.bound(model._terms), starts, job.problem.grid, job.t0)


def default_device() -> Any:
    """This thread's value of `jax.default_device`: a device, the name of a platform, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _check_shared_sources(model: SPDE, grid: Grid) -> None:
    """Refuses a correlation between two fields whose noises lay their normals out differently."""
    for a, b, _ in model._links:
        first, second = (model.noise[name].normals_shape(grid) for name in (a, b))
        if min(len(first), len(second)) < grid.ndim or first[: -grid.ndim] != second[: -grid.ndim]:
            raise ValueError(
                f"The noises of {a!r} and {b!r} use normals of shapes {first} and {second}, which do not meet node by "
                "node. Give both the grid's shape in normals_shape, or leave out their correlation."
            )


def _check_scheme(model: SPDE, grid: Grid, stepper: Stepper, spectral: bool | None) -> bool:
    """Checks that the terms, the walls and the stepper suit the grid, and returns whether derivatives are spectral."""
    grid._require_walls(model.fields)
    check_terms(wall_terms(grid), (), grid.ndim)
    for name in model.fields:
        for axis, walls in zip(AXES, grid._of(name).boundary, strict=False):
            if any(isinstance(wall, Open) for wall in walls):
                raise ValueError(
                    f"The boundary along {axis} is 'open', which says nothing of what lies beyond it and so cannot be "
                    "simulated. Use a Grid with boundary='neumann', 'dirichlet' or 'periodic'."
                )
    if stepper.needs_periodic_grid and not all(grid.periodic):
        raise ValueError(f"The {stepper._name} stepper needs a periodic boundary on every axis. Use 'semi-implicit'.")
    spectral = stepper.spectral if spectral is None else bool(spectral)
    if spectral and not all(grid.periodic):
        raise ValueError("Spectral derivatives need a periodic boundary on every axis. Use spectral=False.")
    check_terms(model._terms, model._state + model.inputs, grid.ndim)
    check_edges(model._terms, grid)
    if velocity_names(model.incompressible, model.fields, grid.ndim) and not all(grid.periodic):
        raise ValueError("An incompressible flow is simulated in a periodic box. Give the grid boundary='periodic'.")
    for axis, n, reach in zip(AXES, grid.shape, halo_of(model._terms, grid.ndim), strict=False):
        if n <= 2 * reach:
            raise ValueError(
                f"The grid has {n} nodes along {axis}, too few for a stencil {2 * reach + 1} nodes wide. "
                "Use a finer grid or lower derivatives."
            )
    return spectral


def _count(name: str, value: Any) -> int:
    """The argument `name` as a whole number from 1 to `MAX_COUNT`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, and static under jit, got {value!r}.") from None
    if not 1 <= count <= MAX_COUNT:
        raise ValueError(f"{name} must be between 1 and {MAX_COUNT:,}, got {count:,}.")
    return count


def _real_array(name: str, value: Any) -> Any:
    """The value as an array of real numbers. Unless it is traced, it is a NumPy array and is checked to be finite."""
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if array.dtype.kind not in "biuf" or array.dtype == np.float16:
        raise TypeError(f"{name} must hold real numbers, as float32, float64 or integers, not {array.dtype}.")
    if is_traced(array):
        return array
    if np.ma.is_masked(value) or not (array.size and np.isfinite(array.min()) and np.isfinite(array.max())):
        raise ValueError(f"{name} must be finite, but is empty or holds NaN, inf or masked values. Fill them in.")
    return array


def _scalar(name: str, value: Any) -> Any:
    """The value as a finite float, or as a traced scalar."""
    array = _real_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, got shape {array.shape}.")
    return array if is_traced(array) else float(array)


def _fits(shape: tuple[int, ...], grid: Grid) -> bool:
    """Whether the shape has the grid's axes, each of the grid's length or of length 1."""
    return len(shape) == grid.ndim and all(n in (1, nodes) for n, nodes in zip(shape, grid.shape, strict=True))


def _starts(u0: Any, model: SPDE, grid: Grid) -> tuple[dict[str, Any], np.dtype]:
    """Each start as [1 or realization, *space], and the dtype of the run, which is that of the widest start."""
    given = u0 if isinstance(u0, Mapping) else {model.fields[0]: u0}
    rates = model._state[len(model.fields) :]
    given = dict.fromkeys(rates, 0.0) | dict(given)
    if set(given) != set(model._state):
        example = ", ".join(f"{name!r}: ..." for name in model._state)
        raise ValueError(f"u0 needs a start for each field that has an equation, and no other. Give {{{example}}}.")
    starts = {}
    for name in model._state:
        start = _real_array(f"The start u0 of {name!r}", given[name])
        shape = start.shape or (1,) * grid.ndim
        if start.ndim <= grid.ndim:
            shape = (1, *shape)
        if not _fits(shape[1:], grid):
            raise ValueError(
                f"The start u0 of {name!r} has shape {start.shape}, but the grid has {grid.shape}. "
                "Give one start [*space], or one for each realization [realization, *space]."
            )
        starts[name] = start.reshape(shape)
    # Python numbers and lists have no precision of their own, so they do not count.
    typed = [start for name, start in starts.items() if hasattr(given[name], "dtype")]
    widths = [start.dtype.itemsize for start in typed if start.dtype.kind == "f"]
    widest = max(widths, default=jax.dtypes.canonicalize_dtype(float).itemsize)
    return starts, np.dtype(np.float32 if widest == 4 else np.float64)


def _inputs(inputs: Mapping[str, Any] | None, model: SPDE, grid: Grid, steps: int) -> dict[str, Any]:
    """Each input as a function of t, or as [realization, step, *space] with length 1 where it is constant."""
    inputs = {} if inputs is None else inputs
    if not isinstance(inputs, Mapping):
        raise TypeError(f"inputs must be a dict by name, such as {{'f': values}}, got {type(inputs).__name__}.")
    if missing := [name for name in model.inputs if name not in inputs]:
        raise ValueError(
            f"The terms name an unknown field {missing[0]!r}, which has no equation. Give its values as "
            f"inputs={{{missing[0]!r}: ...}}, or its equation as drift={{{missing[0]!r}: ...}}. "
            "Derivatives are written u_xx, and products u*v."
        )
    if unused := [name for name in inputs if name not in model.inputs]:
        raise ValueError(f"inputs has {unused[0]!r}, but the model's inputs are {list(model.inputs)}. Remove it.")

    def checked(name: str, value: Any) -> Any:
        array = _real_array(f"The input {name!r}", value)
        shape = array.shape or (1,) * grid.ndim
        shape = (1,) * (grid.ndim + 2 - len(shape)) + shape
        if 0 < array.ndim < grid.ndim or not _fits(shape[2:], grid) or shape[1] not in (1, steps + 1):
            raise ValueError(
                f"The input {name!r} has shape {array.shape}. Give {grid.shape} if it is constant, "
                f"{(steps + 1, *grid.shape)} for a value at every step (with a leading axis if it differs between "
                "realizations), or a function of t."
            )
        return array.reshape(shape)

    return {name: value if callable(value) else checked(name, value) for name, value in inputs.items()}


def _probe(name: str, function: Any, t0: Any, grid: Grid) -> Any:
    """The value at t0 of an input that is a function, which must be traceable and fit the grid."""
    try:
        value = jax.jit(lambda t: jnp.asarray(function(t)))(t0)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"The input {name!r} cannot be traced. Write this function of t with jax.numpy, or give an array."
        ) from error
    if value.ndim and not _fits(value.shape, grid):
        raise ValueError(f"The input {name!r} returns shape {value.shape}. Return one number, or {grid.shape}.")
    return value


def _history(history: History | None, model: SPDE, grid: Grid, t0: Any, realizations: int) -> dict[str, Any]:
    """The argument `history=`, checked: a traceable function of t for some of the fields that are read with a delay."""
    history = {} if history is None else history
    if not isinstance(history, Mapping) or not all(map(callable, history.values())):
        raise TypeError("history= gives a function of t for each field, as in {'u': lambda t: jnp.cos(t)}.")
    delayed = sorted({past.field for past in model._pasts})
    for name, function in history.items():
        if name not in delayed:
            raise ValueError(f"history has {name!r}, but no term reads that with a delay. Remove it.")
        try:
            shape = jax.eval_shape(lambda t: jnp.asarray(function(t)), t0).shape  # noqa: B023
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise TypeError(f"The history of {name!r} cannot be traced. Write it with jax.numpy.") from error
        is_by_run = len(shape) > grid.ndim and shape[0] in (1, realizations)
        space = shape[1:] if is_by_run else shape
        if shape and not _fits(space, grid):
            raise ValueError(
                f"The history of {name!r} returns shape {shape}. Return one number, {grid.shape}, or that for each of "
                f"the {realizations} realizations."
            )
    return dict(history)


def _realizations(asked: int | None, model: SPDE, starts: dict[str, Any], inputs: dict[str, Any]) -> int:
    """The number of realizations, on which the argument, the starts, the inputs and the coefficients must agree."""
    counts = {"realizations=": _count("realizations", asked)} if asked is not None else {}
    counts |= {f"the start u0 of {name!r}": len(u) for name, u in starts.items() if len(u) > 1}
    counts |= {f"the input {name!r}": len(u) for name, u in inputs.items() if not callable(u) and len(u) > 1}
    for side in model._drift + model._diffusion:
        counts |= {f"the coefficient of {term.name!r}": len(c) for term, c in side.pairs if np.ndim(c)}
    distinct = set(counts.values())
    if len(distinct) > 1:
        found = ", ".join(f"{count} from {source}" for source, count in counts.items())
        raise ValueError(f"The number of realizations is in doubt: {found}. Make them agree.")
    return _count("realizations", max(distinct, default=1))


def _seed(key: Any, model: SPDE, traced: bool) -> Any:
    """Two random words drawn from the key, which seed all noise. A model without noise needs no key, and gets zeros."""
    if key is None:
        if any(is_traced(c) or np.any(np.asarray(c)) for c in jax.tree.leaves(model._diffusion)):
            raise ValueError("The model has noise, so it needs a random key. Pass key=jax.random.key(0), say.")
        return np.zeros(2, np.uint32)
    try:
        seed = jax.random.bits(key, (2,), jnp.uint32)
    except (TypeError, ValueError) as error:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {key!r}.") from error
    return seed if traced else np.asarray(seed)


def _mesh(mesh: Mesh | None) -> Mesh | None:
    """The same devices as a mesh with automatic axes, so that the result works with any JAX operation."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'runs'), got {mesh!r}.")
    return Mesh(mesh.devices, mesh.axis_names)
