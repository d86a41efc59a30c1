"""The past that terms with a delay read: the run's own last steps, and before its start the history that is given."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..terms import Between

Fields = dict[str, Float[Array, "*space"]]
History = Mapping[str, Callable[[Any], Any]]
"""By field, a function of t that gives [*space] or [realization, *space]."""


class RecordedHistory(eqx.Module):
    """The frames of one field as a function of t, by linear interpolation. It is constant outside their times."""

    times: Float[Any, " frames"]
    frames: Float[Any, "runs frames *space"]

    def __call__(self, t: Float[Any, ""]) -> Float[Array, "runs *space"]:
        return Between.of(jnp.asarray(self.times), jnp.asarray(t)).read(self.frames)


def steps_to_keep(longest: float, dt: float | None, steps: int) -> int:
    """How many steps a run must remember for this longest delay. If `dt` is traced, and so None, it is all of them."""
    needed = steps if dt is None else min(math.ceil(longest / dt), steps)
    return needed + 2


class Memory(NamedTuple):
    """The last steps of some fields, in ring buffers: step n is at the index n modulo their length.

    Attributes:
        rings: The last steps of each field.
        newest: The last step that was written.
    """

    rings: dict[str, Float[Array, "steps *space"]]
    newest: Int[Array, ""]

    @classmethod
    def of(cls, start: Fields, length: int) -> "Memory":
        """The memory at step 0."""
        rings = {name: jnp.broadcast_to(u, (length, *u.shape)) for name, u in start.items()}
        return cls(rings, jnp.zeros((), jnp.int32))

    def written(self, fields: Fields, n: Int[Array, ""]) -> "Memory":
        """The memory with these fields as step n."""
        rings = {name: ring.at[n % len(ring)].set(fields[name]) for name, ring in self.rings.items()}
        return Memory(rings, n)

    def at(self, name: str, n: Int[Array, ""], back: Float[Array, ""]) -> Float[Array, "*space"]:
        """A field `back` steps before step n, by linear interpolation. It is constant before 0 and after `newest`."""
        ring = self.rings[name]
        whole = jnp.floor(back).astype(jnp.int32)
        later, earlier = (ring[step.clip(0, self.newest) % len(ring)] for step in (n - whole, n - whole - 1))
        return later + (back - whole) * (earlier - later)
