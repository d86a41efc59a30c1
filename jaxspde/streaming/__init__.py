"""Chunks, devices and sums. Nothing here knows of statistics."""

from .devices import batch_rows, current_device, in_background, in_parallel, summed, total, uploaded
from .layout import TILE_NODES, Chunk, Layout
from .pieces import Piece, Pieces
from .threads import one_blas_thread
from .windows import LOOKAHEAD, Batch, Cutter

__all__ = [
    "LOOKAHEAD",
    "TILE_NODES",
    "Batch",
    "Chunk",
    "Cutter",
    "Layout",
    "Piece",
    "Pieces",
    "batch_rows",
    "current_device",
    "in_background",
    "in_parallel",
    "one_blas_thread",
    "summed",
    "total",
    "uploaded",
]
