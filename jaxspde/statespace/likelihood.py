"""`log_likelihood`: the density of a recording under an `SPDE`."""

import math
from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..data import Ensemble
from ..simulation import SPDE
from ..simulation.memory import sources_of, with_white_noise
from ..terms import check_edges, check_functions, check_terms, velocity_names
from .dense import Belief, DenseFilter, Frame, SensorRecord
from .mesh import Mesh
from .model import Errors, StateSpace
from .spde import Recording, edge_sensors, edges_first, mean_variance, plain_errors, process_noise, record_of, sums_of
from .spectral import Film, Modes, SpectralFilter

_MOST_DENSE_VALUES = 256  # fields times nodes, up to which a grid with edges gets the exact filter
_LEAST_BLOCK = 32  # steps; the states of fewer take too little memory to be worth computing again
_EXACT_STEPS = 1e-9  # steps that differ by a smaller share count as equal


def _checked_sds(model: SPDE, data: Ensemble, sensor_sd: Any) -> dict[str, Any]:
    """Checks that the arguments of `log_likelihood` fit together, and returns the sensor's sd by field."""
    if not isinstance(model, SPDE):
        raise TypeError(f"The model must be an SPDE, not {type(model).__name__}. For a result, pass found.model.")
    if not isinstance(data, Ensemble):
        raise TypeError(f"The data must be an Ensemble, not {type(data).__name__}. Wrap it in Ensemble(u, dt=, dx=).")
    if lacking := [name for name in (*model.fields, *model.inputs) if name not in data.fields]:
        raise ValueError(
            f"The model needs the field {lacking[0]!r}, and the data has only {', '.join(data.fields)}. "
            "Use the same names."
        )
    if data.frames < 2:
        raise ValueError("The likelihood is that of later frames given the first, so it needs two frames or more.")
    check_terms(model._terms, (*model._state, *model.inputs), data.grid.ndim)
    check_edges(model._terms, data.grid)
    sds = dict(sensor_sd) if isinstance(sensor_sd, Mapping) else dict.fromkeys(model.fields, sensor_sd)
    if set(sds) != set(model.fields) or any(np.ndim(sd) for sd in sds.values()):
        raise ValueError(
            f"sensor_sd is one number, or a dict with one for each of {', '.join(model.fields)}, got {sensor_sd!r}."
        )
    for name, sd in sds.items():
        if not isinstance(sd, jax.core.Tracer) and not 0 <= sd < np.inf:
            raise ValueError(f"sensor_sd must be a finite number, 0 or more, got {sd!r}.")
        if not isinstance(sd, jax.core.Tracer) and sd == 0 and not any(model.diffusion.values()):
            raise ValueError(
                f"With no noise in the model or in the sensor, {name} has no density. "
                "Give the model a diffusion, or pass sensor_sd=."
            )
    for name in velocity_names(model.incompressible, model.fields, data.grid.ndim):
        if not isinstance(sds[name], jax.core.Tracer) and sds[name] == 0:
            raise ValueError("A velocity with no divergence at all has no density at the nodes. Pass sensor_sd=.")
    return sds


def _sum_over_steps(step: Callable[[Any, Any], tuple[Any, Array]], state: Any, frames: Any) -> Float[Array, ""]:
    """The sum of the values that `step(state, frame)` gives beside its next state, over a stack of frames.

    The steps are scanned in blocks of about √count. A gradient then keeps only the state at the start of each block,
    and those within one block, which it computes again.
    """
    count = len(jax.tree.leaves(frames)[0])
    blocks = max(min(math.isqrt(count), count // _LEAST_BLOCK), 1)
    places = np.arange(blocks * math.ceil(count / blocks)).reshape(blocks, -1)

    def in_blocks(stack: Any) -> Array:
        """The stack cut into blocks. The last frame fills up the last block, and is counted once."""
        return jnp.asarray(stack)[places.clip(max=count - 1)]

    def block(state: Any, some: tuple[Any, Any]) -> tuple[Any, Array]:
        frames, counts = some
        state, values = jax.lax.scan(jax.checkpoint(step), state, frames)
        return state, jnp.where(counts, values, 0).sum()

    stacked = jax.tree.map(in_blocks, frames), places < count
    _, sums = jax.lax.scan(jax.checkpoint(block) if blocks > 1 else block, state, stacked)
    return sums.sum()


@eqx.filter_jit
def _of_sensors(model: StateSpace, record: SensorRecord, counted: Bool[Array, "frames readings"]) -> Float[Array, ""]:
    """The sum of the log densities of the dense filter's `counted` innovations."""
    steps = DenseFilter(model, record)

    def read(belief: Belief, now: tuple[Frame, Array]) -> tuple[Belief, Array]:
        frame, counts = now
        belief, turn = steps.turn(belief, frame)
        return belief, jnp.where(counts, turn.innovations.log_density, 0).sum()

    return _sum_over_steps(read, steps.prior(), (steps.frames(), counted))


@eqx.filter_jit
def _of_film(model: StateSpace, film: Film) -> Float[Array, ""]:
    """The sum of the log densities of the spectral filter's innovations."""
    steps = SpectralFilter(model, film)
    first, _ = steps.begin()

    def read(belief: Modes, frame: tuple[Array, Array]) -> tuple[Modes, Array]:
        belief, innovations = steps.turn(belief, frame)
        return belief, innovations.log_density.sum()

    return _sum_over_steps(read, first, steps.frames())


def log_likelihood(
    model: SPDE, data: Ensemble, sensor_sd: ArrayLike | Mapping[str, ArrayLike] = 0.0, *, substeps: int = 2
) -> Float[Array, ""]:
    """The log density of the later frames given the first, summed over the runs, by Kalman's filter.

    The model is taken as continuous in time, with the stencils and walls that `simulate` uses. The value is exact for
    a linear equation with additive noise on a periodic grid without gaps, or on any other grid of up to 256 values.
    There it is conditional on the readings at open and Dirichlet edges. On a larger grid with edges it is the density
    of what a tapered window sees. Nonlinear terms enter the mean in full, and the covariance by their slope. A delay is
    read from the recording, which is taken to have stood still before its first frame.

    It is a pure function: `jit`, `vmap` and `grad` work by the model, its functions' arrays, the data and the sensor.
    It computes in float32 unless JAX's float64 is on. A gradient keeps the filter's state at about 2 √frames times.
    Under `jit`, close over the data if you can: as an argument its times are traced, and each step is worked out anew.

    Args:
        model: The equations. Each coefficient is one number.
        data: The recordings. NaN is a missing value. From `Ensemble.from_points`, the readings themselves are used.
        sensor_sd: The sd of the noise that is new in each reading: one number, or a dict by field.
        substeps: How many steps of the nonlinear terms are taken from frame to frame. Linear terms need none.

    Returns:
        One number. If one of the model's `functions` is not finite on the data it raises, or if traced returns NaN.

    >>> import jax, jaxspde, numpy as np
    >>> grid, truth = jaxspde.Grid(16, length=8.0), jaxspde.SPDE("u_xx - u", "0.5")
    >>> data = jaxspde.simulate(truth, grid, np.zeros(16), dt=0.01, steps=400, save_every=10, key=jax.random.key(0))
    >>> def value(d):
    ...     return jaxspde.log_likelihood(jaxspde.SPDE({"u_xx": d, "u": -1.0}, "0.5"), data)
    >>> bool(value(1.0) > value(2.0)), bool(jax.grad(value)(2.0) < 0)
    (True, True)
    """
    sds = _checked_sds(model, data, sensor_sd)
    if not isinstance(substeps, Integral) or substeps < 1:
        raise ValueError(f"substeps must be a whole number, 1 or more, got {substeps!r}.")
    grid = data.grid
    recorded = model.fields
    sources = sources_of(model)
    model = with_white_noise(model)
    is_spectral = all(grid.periodic) or model.incompressible or grid.size * len(model._state) > _MOST_DENSE_VALUES
    mesh = None
    if not is_spectral:
        positions = None if data._readings is None else data._readings.positions
        mesh = Mesh.lattice(grid, positions, recorded, model._terms)
    for noise in model.noise.values():
        noise._check(grid)

    with jax.default_matmul_precision("highest"):
        recording = Recording.of(data, (*recorded, *model.inputs))
        # Before the first frame, a noise with a memory may be as large as all of its field's rate of change.
        recording = recording._replace(hidden={source: recording.change(name) for name, source in sources.items()})
        sds |= dict.fromkeys(sources.values(), 0.0)
        record = record_of(model, recording, mesh, sharp=False, substeps=substeps, tolerance=_EXACT_STEPS)
        mean, variance = mean_variance(model, recording)
        noise = process_noise(model, mean, record)
        errors = plain_errors(model, recording, sds)
        if isinstance(record, SensorRecord):
            on_edge = edge_sensors(record.mesh)
            noise, errors = _with_quiet_walls(noise, errors, record)
            record, inner = edges_first(record, on_edge)
            counted = ~np.asarray(record.first)[:, None] & inner
        times = data.times.reshape(-1, *[1] * grid.ndim)
        fields = recording.fields | recording.pasts(model)
        is_defined = check_functions(model._functions.bound(model._terms), fields, grid, times)  # type: ignore[arg-type]
        state_space = StateSpace(sums_of(model), noise, errors, variance, velocity=model.incompressible)
        is_dense = isinstance(record, SensorRecord)
        value = _of_sensors(state_space, record, counted) if is_dense else _of_film(state_space, record)
    return jnp.where(is_defined, value, jnp.nan)


def _with_quiet_walls(noise: Array, errors: Errors, record: SensorRecord) -> tuple[Array, Errors]:
    """The noise and the errors, changed so that the edge nodes move only as much as their own readings do.

    Those nodes get no process noise, and the sd of their rate is set by the rms change of the readings there.
    """
    mesh = record.mesh
    interior = np.tile(~np.isin(np.arange(mesh.grid.size), mesh.edges), len(record.level))
    on_edge = record.readings[:, :, edge_sensors(mesh)]
    within_run = ~np.asarray(record.first)[1:]
    changes = jnp.nan_to_num(jnp.diff(on_edge, axis=0))[within_run]
    least = jnp.finfo(noise.dtype).eps * record.spread[: changes.shape[1]] ** 2
    moved = jnp.sqrt((changes**2).sum((0, 2)) / max(changes[:, 0].size, 1) + least)
    edge_sd = jnp.asarray(errors.edge_sd).at[: len(moved)].set(moved / errors.edge_time[: len(moved)])
    return noise * np.outer(interior, interior), errors._replace(edge_sd=edge_sd, far_edge_sd=edge_sd)
