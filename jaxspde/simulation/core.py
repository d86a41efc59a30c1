"""The jitted core: one realization is a scan over steps, and an ensemble is its vmap."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .dynamics import Dynamics, State
from .history import Memory
from .problem import Problem
from .steppers import Stepper


class Paths(NamedTuple):
    """What `integrate` returns.

    Attributes:
        fields: The frames of each field and input, [realization, time, *space]. A field u of second order in time
            also has its rate, under "u_t".
        first_bad_step: For each realization, the first step after which a value was not finite, or −1 if none was.
        negative_diffusion: For each field with noise, whether its g² went negative in each realization.
    """

    fields: dict[str, Float[Array, "realizations frames *space"]]
    first_bad_step: Int[Array, " realizations"]
    negative_diffusion: dict[str, Bool[Array, " realizations"]]


class _Carry(NamedTuple):
    """What the loop of one realization hands from step to step. `n` is the step that `state` is at."""

    state: State
    n: Int[Array, ""]
    first_bad_step: Int[Array, ""]
    negative_diffusion: dict[str, Bool[Array, ""]]
    memory: Memory


def _checked(stepper: Stepper, new: Any, old: State) -> State:
    """The state that a step returned, in the order and dtype of the one before, whose names and shapes it must have."""
    wanted = {name: u.shape for name, u in old.items()}
    shapes = {name: jnp.shape(u) for name, u in new.items()} if isinstance(new, Mapping) else type(new).__name__
    if shapes != wanted:
        raise ValueError(
            f"The step of {stepper._name} must return a dict of arrays with the state's names and shapes, {wanted}, "
            f"but gave {shapes}."
        )
    return {name: jnp.asarray(new[name], u.dtype) for name, u in old.items()}


def _realization(
    problem: Problem, state: State, index: Int[Array, ""], first_frame: Int[Array, ""], frames: int
) -> tuple[State, Paths]:
    """One run's frame `first_frame`, with its walls set and its inputs added, and its next `frames` frames.

    A run with a delay must set off from frame 0, since its memory is not kept between calls.
    """
    dynamics = Dynamics(problem, index)
    take_step = problem.stepper.make_step(dynamics)

    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        state, n, bad, negative, memory = carry
        memory = memory.written(state | dynamics.inputs(n), n)
        dynamics.memory = memory
        below_zero = dynamics.is_negative(state, n)
        stepped = _checked(problem.stepper, take_step(state, n), state)
        state = dynamics.pinned(stepped, n + 1)
        # All pieces of a run have one length, so that they share one compilation, and the last may overshoot.
        wanted = n < problem.steps
        finite = jnp.stack([jnp.isfinite(u).all() for u in state.values()]).all()
        bad = jnp.where((bad < 0) & ~finite & wanted, n + 1, bad)
        negative = {name: seen | (below_zero[name] & wanted) for name, seen in negative.items()}
        return _Carry(state, n + 1, bad, negative, memory), None

    def frame(carry: _Carry, _: None) -> tuple[_Carry, State]:
        if problem.save_every > 1:
            carry, _ = jax.lax.scan(step, carry, length=problem.save_every)
        else:
            carry, _ = step(carry, None)
        return carry, carry.state | dynamics.inputs(carry.n)

    n = first_frame * problem.save_every
    state = dynamics.pinned(state, n)
    start = state | dynamics.inputs(n)
    negative = {name: jnp.zeros((), bool) for name in dynamics.diffusion_terms}
    memory = Memory.of({past.field: start[past.field] for past in problem.model._pasts}, problem.remembered)
    first = _Carry(state, n, jnp.full((), -1, jnp.int32), negative, memory)
    # With the checkpoint, a gradient keeps only the saved frames, and repeats the steps between them.
    body = jax.checkpoint(frame, prevent_cse=False) if problem.save_every > 1 else frame
    last, later = jax.lax.scan(body, first, length=frames)
    return start, Paths(later, last.first_bad_step, last.negative_diffusion)


@eqx.filter_jit
def advance(
    problem: Problem,
    states: Mapping[str, Float[ArrayLike, "runs *space"]],
    indices: Int[ArrayLike, " runs"],
    first_frame: Int[ArrayLike, ""],
    frames: int,
    mesh: Mesh | None,
) -> tuple[State, Paths]:
    """The frame that these runs are at, and their next `frames` frames as [time, run, *space], the scan's own order."""
    arrays, static = eqx.partition(problem, eqx.is_array)

    def batch(arrays: Problem, states: Any, indices: Any, first_frame: Any) -> tuple[State, Paths]:
        def one(state: State, index: Array) -> tuple[State, Paths]:
            return _realization(eqx.combine(arrays, static), state, index, first_frame, frames)

        return jax.vmap(one, out_axes=(0, Paths(1, 0, 0)))(states, indices)  # type: ignore[arg-type]

    if mesh is None:
        return batch(arrays, states, indices, first_frame)
    whole = PartitionSpec()
    runs = PartitionSpec(mesh.axis_names)
    by_time = PartitionSpec(None, mesh.axis_names)
    outputs = (runs, Paths(by_time, runs, runs))  # type: ignore[arg-type]
    sharded = jax.shard_map(batch, mesh=mesh, in_specs=(whole, runs, runs, whole), out_specs=outputs, check_vma=False)
    found = sharded(arrays, states, indices, first_frame)
    # A process can read only what its own devices hold.
    return jax.lax.with_sharding_constraint(found, NamedSharding(mesh, whole)) if mesh.is_multi_process else found


@eqx.filter_jit(donate="all-except-first", keep_unused=True)  # type: ignore[call-overload]
def advance_over(arguments: tuple[Any, ...], spent: State) -> tuple[State, Paths]:
    """`advance(*arguments)`, which reuses the memory of `spent`: frames that are no longer needed.

    On a CPU, writing to fresh pages would add a fifth to the time of a step.
    """
    return advance(*arguments)


@eqx.filter_jit
def run_whole(problem: Problem, starts: State, realizations: int, frames: int, mesh: Mesh | None) -> Paths:
    """All frames of all realizations in one call. A start has one row, or one for each realization."""
    devices = 1 if mesh is None else mesh.size
    # The last run is repeated until every device has as many.
    padded = math.ceil(realizations / devices) * devices
    indices = jnp.minimum(jnp.arange(padded, dtype=jnp.int32), realizations - 1)
    states = {name: u[jnp.minimum(indices, len(u) - 1)] for name, u in starts.items()}
    start, paths = advance(problem, states, indices, jnp.zeros((), jnp.int32), frames - 1, mesh)
    fields = {name: jnp.concatenate([u[:, None], paths.fields[name].swapaxes(0, 1)], 1) for name, u in start.items()}
    return jax.tree.map(lambda a: a[:realizations], paths._replace(fields=fields))
