"""Operators whose values a frame, or a tile of one, does not hold: a field's past, and its mean over the frame.

Whoever has the whole recording supplies those as further fields. The past of u is named `u@T`, and its mean `u@mean`.
No user can type such a name.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from . import expression as ex
from .operators import DELAY, FRAME_MEAN
from .parser import parse, with_numbers
from .printing import to_text

_MARK = "@"
_MEAN = _MARK + FRAME_MEAN.name


class Past(NamedTuple):
    """One field as it was some `time` ago. The time is text, and may hold constants."""

    field: str
    time: str

    @property
    def name(self) -> str:
        """The name under which its values are supplied."""
        return self.field + _MARK + self.time

    @property
    def constants(self) -> list[str]:
        """The names in its time."""
        return [node.name for node in ex.walk(parse(self.time)) if isinstance(node, ex.Field)]

    def delay(self, constants: Mapping[str, float] | None = None) -> float:
        """The time as a number, with these values for its constants."""
        number = ex.as_number(parse(with_numbers(self.time, constants or {})))
        assert number is not None
        return float(number)


def mean_name(field: str) -> str:
    """The name under which a field's mean over each frame is supplied."""
    return field + _MEAN


def source_of(name: str) -> str:
    """The field whose past or mean this is. Any other name is its own source."""
    return name.partition(_MARK)[0]


def is_mean(name: str) -> bool:
    """Whether this is the `mean_name` of a field."""
    return name.endswith(_MEAN)


def written_out(expr: ex.Expr, ago: ex.Expr | None = None) -> ex.Expr:
    """The expression as it was `ago`, in supplied fields alone: delay(u^2, T) is (u@T)^2."""
    match expr:
        case ex.Call(operator, (of, time)) if operator == DELAY:
            return written_out(of, time if ago is None else ex.add([(time, 1), (ago, 1)]))
        case ex.Call(operator, (ex.Field(name),)) if operator == FRAME_MEAN:
            return ex.Field(mean_name(name))
        case ex.Field(name) if ago is not None:
            return ex.Field(Past(name, to_text(ago)).name)
        case ex.Coordinate("t") if ago is not None:
            return ex.add([(expr, 1), (ago, -1)])
    return ex.with_children(expr, lambda child: written_out(child, ago))


def supplied_names(expr: ex.Expr) -> frozenset[str]:
    """The names of the pasts and means that the expression needs."""
    names = (node.name for node in ex.walk(written_out(expr)) if isinstance(node, ex.Field))
    return frozenset(name for name in names if _MARK in name)


def pasts_in(expr: ex.Expr) -> tuple[Past, ...]:
    """The pasts that the expression needs, by name."""
    return tuple(Past(*name.split(_MARK)) for name in sorted(supplied_names(expr)) if not is_mean(name))


class Between(NamedTuple):
    """Where some times lie among the frames, for linear interpolation.

    A time outside the recording is put on the nearest frame.

    Attributes:
        before: The index of the frame at or before each time.
        share: How far each time lies from that frame towards the next, from 0 to 1.
        inside: Whether each time is at or after the first frame.
    """

    before: Int[Any, "*times"]
    share: Float[Any, "*times"]
    inside: Bool[Any, "*times"]

    @classmethod
    def of(cls, frames: Float[Any, " frames"], times: Float[Any, "*times"]) -> "Between":
        """Locates `times` among the times of the `frames`."""
        xp: Any = np if isinstance(frames, np.ndarray) and isinstance(times, np.ndarray) else jnp
        place = xp.interp(times, frames, xp.arange(len(frames), dtype=frames.dtype))
        before = xp.floor(place).astype(int)
        rounding = 4 * xp.finfo(frames.dtype).eps * abs(frames).max()
        return cls(before, place - before, times >= frames[0] - rounding)

    def read(self, u: Float[Any, "runs frames *space"]) -> Float[Any, "runs *times_and_space"]:
        """A field at these times, by linear interpolation."""
        xp: Any = np if isinstance(u, np.ndarray) and isinstance(self.share, np.ndarray) else jnp
        u = xp.asarray(u)
        share = self.share.reshape(*self.share.shape, *[1] * (u.ndim - 2)).astype(u.dtype)
        after = self.before + (self.share > 0)  # a time that is on a frame reads no later one
        first, second = u[:, self.before], u[:, after]
        return first + share * (second - first)


def past_values(
    pasts: tuple[Past, ...], fields: Mapping[str, Float[Any, "runs frames *space"]], times: Float[Any, " frames"]
) -> dict[str, Float[Any, "runs frames *space"]]:
    """Each past at every frame of a recording, by name. Before the first frame, a field is as it is in that frame."""
    return {past.name: Between.of(times, times - past.delay()).read(fields[past.field]) for past in pasts}
