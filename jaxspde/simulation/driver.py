"""`simulate`, and the pure function beneath it."""

import os
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import ArrayLike, PRNGKeyArray

from ..data import Ensemble
from ..data.limits import check_memory, check_shape
from ..space import Grid
from .arguments import WORKING_FRAMES, Job, check_start, prepare
from .collect import collect
from .core import Paths, run_whole
from .failures import Monitor
from .history import History
from .memory import sources_of, with_sources
from .model import SPDE
from .programs import make_room_to_compile
from .replay import replayed_fields
from .stability import check_stability
from .steppers import Stepper
from .storage import write
from .tiles import Tiling, device_memory

Start: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
Inputs: TypeAlias = Mapping[str, ArrayLike | Callable[[Any], ArrayLike]]

_USABLE_MEMORY = 0.8  # the share of a device's memory that one call may fill


def simulate(
    model: SPDE,
    grid: Grid,
    u0: Start,
    *,
    dt: ArrayLike,
    steps: int,
    realizations: int | None = None,
    key: PRNGKeyArray | None = None,
    stepper: str | Stepper = "semi-implicit",
    save_every: int = 1,
    t0: ArrayLike = 0.0,
    inputs: Inputs | None = None,
    spectral: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    lazy: bool = False,
    mesh: Mesh | None = None,
    progress: bool = False,
    history: History | None = None,
) -> Ensemble:
    """Realizations of du = f dt + g dW, as an `Ensemble` of `steps // save_every + 1` frames in the dtype of `u0`.

    A NumPy float64 start runs in float64 even when JAX is set to float32, and then comes back as a NumPy array. Inside
    `jit`, `grad` or `vmap`, JAX's own setting holds. A result that cannot fit in memory is refused before it is
    allocated.

    A realization's path is the same, to rounding, for any number of realizations, `save_every`, storage or devices. Two
    models with the same fields, kind of noise, grid and key get the same draws. Normals come from Threefry-2x32, in
    float32 whatever the dtype. That is faster and gives both dtypes the same noise, but no draw exceeds 5.4 sds.

    Args:
        model: The equations.
        grid: The nodes and boundaries.
        u0: One start [*space], or one for each realization [realization, *space]; a dict of them for several fields.
            A field u of second order in time starts at rest, unless the dict has "u_t" too.
        dt: The length of a step.
        steps: How many steps to take.
        realizations: How many runs. By default, as many as the starts or coefficients call for, or else 1.
        key: A JAX random key, if the model has noise. A realization's noise depends only on the key and its index.
        stepper: "semi-implicit" (Euler-Maruyama with implicit diffusion), "explicit", "exponential" (for stiff or
            dispersive equations on a periodic grid), "milstein" (semi-implicit, and of strong order 1 where g² depends
            on the field), or a `Stepper` of your own. For second order in time the first three are Newmark's trapezoid
            rule, Verlet's method and the exact step of each mode, and none damps a wave.
        save_every: Keep the start and every such step.
        t0: The time of the start.
        inputs: The values of each name that has no equation: [*space], [steps + 1, *space],
            [realization, steps + 1, *space], or a function of t written with `jax.numpy`.
        spectral: Whether derivatives are exact on every Fourier mode. By default only the exponential stepper's are.
        out: A folder to write to as the work goes on. The same call again resumes it, with the same paths.
        lazy: Store nothing, and simulate each chunk when it is read.
        mesh: Devices to share the realizations between. If they belong to several processes, each makes the same
            call and gets all the runs; with `lazy`, each simulates only what it reads.
        progress: Show a bar on stderr during long work.
        history: For terms such as `delay(u, 1)`, each field before `t0`, as a function of t that gives [*space] or
            [realization, *space]. By default a field has always been as it starts.

    Returns:
        The fields and inputs. Of a field of second order in time it holds the displacement alone.

    Raises:
        BlowUpError: If the step is unstable, or a value stops being finite. Inside `jit`, `grad` or `vmap` no such
            check can be made, and the frames after a blow-up hold inf or NaN; `integrate` tells when that happened.

    >>> import jax, numpy as np
    >>> from jaxspde import SPDE, simulate
    >>> from jaxspde import Grid
    >>> grid, model = Grid(32, length=10.0), SPDE("u_xx + u - u^3", diffusion="1")
    >>> data = simulate(model, grid, np.sin(grid.x), dt=0.01, steps=20, realizations=5, key=jax.random.key(0))
    >>> data.fields["u"].shape
    (5, 21, 32)
    """
    make_room_to_compile()
    if lazy and out is not None:
        raise ValueError("lazy=True stores nothing, and out= stores everything. Give one of them.")
    multi_process = isinstance(mesh, Mesh) and mesh.is_multi_process
    if multi_process and out is not None:
        raise ValueError(
            "Several processes cannot fill one folder. Pass lazy=True to share the work of reading, "
            "or give out= in one process, with mesh.local_mesh."
        )
    if mesh is not None and multi_process and lazy:
        mesh = mesh.local_mesh  # processes read different chunks at different times, so each replays its own
    job = prepare(
        *with_sources(model, grid, u0), dt=dt, steps=steps, realizations=realizations, key=key, stepper=stepper,
        save_every=save_every, t0=t0, inputs=inputs, spectral=spectral, mesh=mesh, history=history,
    )  # fmt: skip
    if out is not None and sources_of(model):
        raise ValueError(
            "A folder keeps the fields alone, so it could not resume noise with a memory. Pass lazy=True, or write the "
            "noise as a field with an equation of its own."
        )
    streamed = lazy or out is not None
    if job.traced and streamed:
        raise ValueError("out= and lazy=True work on the host. Use them outside jit, grad and vmap.")
    _check_size(job, streamed)
    if not job.traced:
        check_start(job)
        check_stability(job)

    fields: Mapping[str, Any]
    if job.traced:
        fields = _run_whole(job).fields
    elif not streamed and not progress and _suits_one_call(job):
        paths = _run_whole(job)
        monitor = Monitor(job)
        monitor.check(paths, 0, job.realizations)
        with job.settings():
            early = {name: np.asarray(u[:, 1]) for name, u in paths.fields.items()}
            late = {name: np.asarray(u[:, -1]) for name, u in paths.fields.items()}
        monitor.check_growth(early, late, 0, job.frames - 1)
        monitor.warn()
        fields = {name: u if _is_native(u) and not multi_process else np.asarray(u) for name, u in paths.fields.items()}
    else:
        tiling = Tiling(job, whole_runs=streamed)
        if out is not None:
            stored = write(tiling, out, progress)
            tiling.monitor.warn()
            return stored
        fields = replayed_fields(tiling) if lazy else _without_copy(collect(tiling, progress))
        tiling.monitor.warn()
    recorded = {name: fields[name] for name in model.fields + model.inputs}
    return Ensemble.on_grid(recorded, grid, job.times, inputs=model.inputs)


def integrate(
    model: SPDE,
    grid: Grid,
    u0: Start,
    *,
    dt: ArrayLike,
    steps: int,
    realizations: int | None = None,
    key: PRNGKeyArray | None = None,
    stepper: str | Stepper = "semi-implicit",
    save_every: int = 1,
    t0: ArrayLike = 0.0,
    inputs: Inputs | None = None,
    spectral: bool | None = None,
    mesh: Mesh | None = None,
    history: History | None = None,
) -> Paths:
    """The pure core of `simulate`, for `jit`, `grad` and `vmap`: it returns failures as arrays, and raises none.

    The arguments are those of `simulate`.

    Returns:
        An object with `fields` ({name: [realization, time, *space]}, with "u_t" if u is of second order in time),
        `first_bad_step` ([realization]; −1 if the run stayed finite) and `negative_diffusion` ({name: [realization]}).

    >>> import jax.numpy as jnp
    >>> from jaxspde import SPDE, integrate
    >>> from jaxspde import Grid
    >>> starts = jnp.array([[-1.0], [1.0]])
    >>> integrate(SPDE("u^2"), Grid(4, length=1.0), starts, dt=0.1, steps=30).first_bad_step
    Array([-1, 19], dtype=int32)
    """
    job = prepare(
        *with_sources(model, grid, u0), dt=dt, steps=steps, realizations=realizations, key=key, stepper=stepper,
        save_every=save_every, t0=t0, inputs=inputs, spectral=spectral, mesh=mesh, history=history, pure=True,
    )  # fmt: skip
    paths = _run_whole(job)
    # The fields that hold a noise with a memory are dropped, and their g² is reported under the field that they drive.
    owners = {source: name for name, source in sources_of(model).items()}
    return paths._replace(
        fields={name: u for name, u in paths.fields.items() if name not in owners},
        negative_diffusion={owners.get(name, name): seen for name, seen in paths.negative_diffusion.items()},
    )


def _run_whole(job: Job) -> Paths:
    with job.settings():
        return run_whole(job.problem, job.starts, job.realizations, job.frames, job.mesh)


def _suits_one_call(job: Job) -> bool:
    """Whether the result should be made, and stay, on the devices. The call needs room for it twice over."""
    memory = device_memory()
    if memory is None:
        return job.mesh is not None
    devices = 1 if job.mesh is None or job.mesh.is_multi_process else job.mesh.size
    frame_bytes = job.frame_bytes * (2 if job.problem.model._waves else 1)
    needed = job.realizations * (2 * job.frames + WORKING_FRAMES) * frame_bytes
    return needed < _USABLE_MEMORY * memory * devices


def _check_size(job: Job, streamed: bool) -> None:
    """Refuses a shape that no `Ensemble` may have, and a result too large for memory unless it is `streamed`."""
    if not streamed:
        check_memory(
            job.realizations * job.frames * job.frame_bytes,
            f"A simulation of shape [realization, time, *space] = {job.shape}",
            "Keep fewer frames with save_every=, write them to disk with out=, or replay them with lazy=True.",
        )
    check_shape(job.shape)


def _is_native(u: Any) -> bool:
    """Whether JAX, as it is set now, can work in this array's dtype."""
    return jax.dtypes.canonicalize_dtype(u.dtype) == u.dtype


def _without_copy(fields: dict[str, np.ndarray]) -> dict[str, Any]:
    """JAX arrays on the same memory, where JAX has their dtype and works in the host's memory."""
    on_host = device_memory() is None
    return {name: jax.device_put(u, may_alias=True) if on_host and _is_native(u) else u for name, u in fields.items()}
