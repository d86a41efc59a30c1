"""`compare`: rival results, ranked by how well each forecasts a recording."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..data import Ensemble
from .densities import log_densities
from .result import Discovery
from .summary import recorded_fields
from .tracking import pieces_of, precisely

_MOST_PIECES = 8
_BLOCKS = 20  # of runs or frames, whose scatter gives the standard error


def _scored(found: Discovery, data: Ensemble) -> Float[np.ndarray, "density_or_count frames"]:
    """The log density of each frame and its number of readings, with the frames of all runs end to end.

    Of a large recording only `_MOST_PIECES` evenly spaced pieces are scored, the same ones for any model.
    """
    found, data = found._applied_to(data)
    data = found._mended(data)
    pieces = pieces_of(data, None, len(recorded_fields(found.equations)))
    parts = []
    for index in np.unique(np.linspace(0, len(pieces) - 1, _MOST_PIECES).round().astype(int)):
        runs, frames, kept = pieces[index]
        steps = slice(max(kept.start - 1, 0), kept.stop - 1)  # step k forecasts frame k + 1
        parts.append(log_densities(found, data[runs, frames])[:, :, steps])
    return np.concatenate([part.reshape(2, -1) for part in parts], axis=1)


def _score_columns(
    frames: Float[np.ndarray, "results density_or_count frames"],
) -> dict[str, Float[np.ndarray, " results"]]:
    """Each result's mean log density of a reading, its difference from the best, and that difference's standard error.

    A score is a ratio of sums over B blocks of frames, Σ density / Σ count. To first order, a block adds
    (density − score × count) / Σ count to its error. The variance of a difference is B / (B − 1) times the sum of the
    squared differences between two results' contributions.
    """
    parts = np.array_split(frames, min(_BLOCKS, frames.shape[-1]), axis=-1)
    blocks = np.array([part.sum(-1) for part in parts])
    densities, counts = blocks[..., 0], blocks[..., 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = np.nan_to_num(densities.sum(0) / counts.sum(0), nan=-np.inf, neginf=-np.inf)
        contributions = (densities - scores * counts) / counts.sum(0)
        paired = contributions - contributions[:, [scores.argmax()]]
        variances = (paired**2).sum(0) * len(blocks) / np.float64(len(blocks) - 1)
        differences = np.where(scores == scores.max(), 0, scores - scores.max())
    errors = np.nan_to_num(np.sqrt(variances), nan=np.inf, posinf=np.inf)
    return {"score": scores, "difference": differences, "se": errors}


def compare(results: Mapping[str, Discovery], data: Ensemble) -> Any:
    """Rank results by how well each forecasts every frame of a recording from the frames before it.

    Each result brings its own noise and instrument, and nothing is refitted. The outermost of a few sensors drive the
    forecasts, and are not scored.

    Args:
        results: What `discover` or `fit` returned, by name. All must be for the same recorded fields.
        data: Best, runs or frames that none of them has seen, as from `data.split(0.25)`.

    Returns:
        A `DataFrame` by name, the best first. `score` is the mean log density of a reading, and −inf for equations that
        run away. `difference` is the score less the best, and `se` is that difference's standard error, from its
        scatter between blocks of frames. A difference of under two or three `se` is no reason to prefer either.

    >>> import jax, jaxspde, numpy as np
    >>> grid, truth = jaxspde.Grid(32, length=10.0), jaxspde.SPDE("u_xx - 2*u", diffusion="0.5")
    >>> key = jax.random.key(0)
    >>> data = jaxspde.simulate(truth, grid, np.sin(grid.x), dt=0.01, steps=100, realizations=100, key=key)
    >>> train, test = data.split(0.1)
    >>> rivals = {"decay": jaxspde.discover(train, ["u"]), "heat": jaxspde.discover(train, ["u", "u_xx"])}
    >>> list(jaxspde.compare(rivals, test).index)
    ['heat', 'decay']
    """
    import pandas

    if not isinstance(results, Mapping) or not results or not all(isinstance(r, Discovery) for r in results.values()):
        raise TypeError(
            "compare takes results of discover or fit by name, as in compare({'a': found, 'b': other}, data)."
        )
    if len({frozenset(recorded_fields(found.equations)) for found in results.values()}) > 1:
        fields = "; ".join(f"{name}: {', '.join(recorded_fields(found.equations))}" for name, found in results.items())
        raise ValueError(
            f"The results are for different fields ({fields}), so their scores cannot be compared. Fit the same fields."
        )
    if isinstance(data, Ensemble) and data.frames < 2:
        raise ValueError("A comparison forecasts each frame from the last, so it needs two frames or more.")
    with precisely():
        frames = np.array([_scored(found, data) for found in results.values()])

    table = pandas.DataFrame(_score_columns(frames), pandas.Index(list(results), name="name"))
    return table.sort_values("score", ascending=False, kind="stable")
