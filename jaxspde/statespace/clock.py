"""The times of a recording's frames, with their steps sorted into a few lengths so that each is worked out once."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_SAME_LENGTH = 0.01  # steps that differ by a smaller share count as their mean; no coefficient is trusted further
_LONGEST_TABLE = 512  # lengths of step

Tree = TypeVar("Tree")


class Clock(NamedTuple):
    """The frames' times, and the step that leads to each frame. The step to a first frame is never taken.

    Attributes:
        times: The time of each frame.
        kinds: For each frame, the index of its step among the `lengths`.
        lengths: The lengths of step that occur.
    """

    times: Float[Array, " frames"]
    kinds: Int[Array, " frames"]
    lengths: Float[Array, " lengths"]


def clock_of(times: Float[Any, "stretches frames"], tolerance: float = _SAME_LENGTH) -> Clock:
    """The clock of these stretches of frames, laid end to end. Traced times get a length for every step."""
    lengths: Any
    if isinstance(times, jax.core.Tracer):
        lengths = jnp.diff(times).ravel()
        kinds = np.arange(lengths.size).reshape(len(times), -1)
    else:
        steps = np.diff(times) if times.shape[1] > 1 else np.ones((1, 1))
        bins = np.round(np.log(steps / np.median(steps)) / tolerance)
        _, kinds = np.unique(bins.ravel(), return_inverse=True)
        lengths = np.bincount(kinds, steps.ravel()) / np.bincount(kinds)
        kinds = np.resize(kinds, (len(times), times.shape[1] - 1))
    kinds = np.pad(kinds, [(0, 0), (1, 0)])  # for the first frame of each stretch
    return Clock(times.ravel(), kinds.ravel(), lengths)  # type: ignore[arg-type]


def by_kind(clock: Clock, work: Callable[[Float[Array, " lengths"]], Tree]) -> Callable[[Array], Tree]:
    """The function from a kind of step to what `work` gives for its length. `work` takes and returns stacks.

    A few lengths that recur are worked out once, in a table. If there are many, as with traced times, each is worked
    out when it is needed. A gradient adds to the whole table at every step, so a long one would cost frames².
    """
    if len(clock.lengths) <= min(len(clock.kinds) / 2, _LONGEST_TABLE):
        table = work(clock.lengths)
        return lambda kind: jax.tree.map(lambda stack: stack[kind], table)
    return lambda kind: jax.tree.map(lambda stack: stack[0], work(clock.lengths[kind][None]))
