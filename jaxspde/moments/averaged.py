"""The paper's moments: targets and dictionary are averaged over realizations before they are regressed."""

from typing import Any

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..data import Ensemble
from ..streaming import TILE_NODES, Chunk, Cutter, Layout, in_parallel, total
from .basis import Basis
from .conditions import Statistics
from .kernels import Plan, stack_batch
from .rules import steps_between

_VALUES_READ_AT_ONCE = 2**21


def averaged_products(data: Ensemble, basis: Basis, spectral: bool, progress: bool) -> tuple[np.ndarray, float]:
    """XᵀX and the number of rows, where X has a row of ensemble means for each time and node.

    Its columns are the terms, then Δu / dt and Δu² / dt of each field.
    """
    most_nodes = TILE_NODES if basis.local and not spectral else None
    layout = Layout.plan(data.realizations, data.frames - 1, data.grid.shape, most_nodes=most_nodes)
    cutter = Cutter(data, layout, basis.names, Plan.halo_for(basis, data.grid.ndim, spectral))
    plan = Plan.of(cutter, basis, spectral, layout.runs)
    steps = steps_between(data.times)
    runs_at_once = min(layout.runs, max(1, _VALUES_READ_AT_ONCE // (layout.length * data.grid.size)))
    size = plan.batch_size(runs_at_once, layout.length * layout.nodes)
    run_groups = [range(layout.runs)[start : start + runs_at_once] for start in range(0, layout.runs, runs_at_once)]

    def work(place: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        segment, tile = place

        def sums(runs: range) -> Any:
            index = np.array([(run, segment, tile) for run in runs])
            batches = cutter.read(Chunk(runs, range(segment, segment + 1)), index, size)
            return total(stack_batch(batch, steps, data.grid.dx, {}, plan) for batch in batches)

        summed = total(sums(runs) for runs in run_groups)
        seen = summed[0] > 0
        means = summed[1:, seen] / summed[0, seen]
        return means @ means.T, seen.sum()

    places = [(segment, tile) for segment in range(layout.segments) for tile in range(len(layout.tiles))]
    bar = tqdm(in_parallel(work, places), "Averaging", len(places), leave=False, disable=not progress, delay=1)
    products, rows = total(bar)
    return products, float(rows)


def averaged_statistics(
    products: np.ndarray, rows: float, columns: np.ndarray, target: int, known: Float[np.ndarray, " known"]
) -> Statistics:
    """The regression of column `target` on `columns`, of which the last have the coefficients `known`."""
    free, fixed = np.split(columns, [len(columns) - len(known)])
    weights = np.zeros(len(products))
    weights[target], weights[fixed] = 1, -known
    energy = max(weights @ products @ weights, 0.0)
    return Statistics(products[np.ix_(free, free)], products[free] @ weights, np.float64(energy), np.float64(rows))
