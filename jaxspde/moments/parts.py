"""One field's share of each block of series, on the host and on the device."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from ..streaming import uploaded
from .series import Block, Clock, Series


class Uploaded(NamedTuple):
    """The arrays of a `Part` on the device."""

    block: Block
    y: Complex[Any, "frames series"]
    target: Complex[Any, "frames series"]


@dataclass(frozen=True, eq=False)
class Part:
    """One block of one field: its piece's number, each series' mode, the field y and the regression's target.

    The target is empty if the block holds no terms.
    """

    piece: int
    block: Block
    mode: np.ndarray
    y: Complex[np.ndarray, "frames series"]
    target: Complex[np.ndarray, "frames series"]

    @functools.cached_property
    def uploaded(self) -> Uploaded:
        """The same arrays on the device, where they stay for all the kernels. The terms are there already."""
        return uploaded(Uploaded(self.block, self.y, self.target))

    @property
    def field_and_clock(self) -> tuple[Complex[Any, "frames series"], Clock]:
        """y and its clock for a kernel. A block without terms is read once or twice, and is not worth a second copy."""
        if not self.block.terms:
            return self.y, self.block.clock
        return self.uploaded.y, self.uploaded.block.clock


def parts_of(series: Iterable[Series], field: int, dt: float) -> list[Part]:
    """The blocks of these pieces as parts for one field, with the target Δy / dt."""

    def part(piece: int, block: Block, mode: np.ndarray) -> Part:
        y = np.asarray(block.fields[field])
        target = np.diff(y, axis=0, append=0) * (block.clock.step > 0) / dt if block.terms else y[:0]
        return Part(piece, block._replace(fields=()), mode, y, target)

    return [part(i, *pair) for i, piece in enumerate(series) for pair in zip(piece.blocks, piece.mode, strict=True)]
