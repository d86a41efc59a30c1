"""Score tests of whether a coefficient varies: the residual against its term times the longest waves on each axis."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..space import AXES
from ..streaming import LOOKAHEAD, in_parallel
from ..terms import Term, evaluate_padded
from .basis import with_offsets
from .lattice import Candidate, Lattice
from .parts import Part
from .spectra import Spectra, Weighting
from .xla import kernel

_CYCLES = np.arange(1, 4)
_ROWS = 2**18


class Trend(NamedTuple):
    """The scores that test whether the coefficients vary along one axis, for each term times each wave.

    A wave's amplitude in a coefficient is the sum of its scores over its design. `whole` is the design of the model's
    sum of terms with itself.
    """

    axis: str
    scores: Float[np.ndarray, "clusters terms waves"]
    design: Float[np.ndarray, "terms waves"]
    whole: float


class RunScores(NamedTuple):
    """Each cluster's score and design for each term, the run that it is in, and `whole` as in a `Trend`."""

    scores: Float[np.ndarray, "clusters terms"]
    design: Float[np.ndarray, "clusters terms"]
    run: Int[np.ndarray, " clusters"]
    whole: float


def _waves(share: Float[np.ndarray, "*places"], periodic: bool) -> Float[np.ndarray, "*places waves"]:
    """The six longest waves at these fractions of an axis: cosines and sines if it is periodic, or else cosines."""
    if not periodic:
        return np.cos(np.pi * share[..., None] * np.arange(1, 2 * len(_CYCLES) + 1))
    return np.concatenate([wave(2 * np.pi * share[..., None] * _CYCLES) for wave in (np.cos, np.sin)], -1)


@kernel("terms", "halo")
def _values(
    values: Mapping[str, Array], dx: Sequence[float], offsets: Mapping, terms: tuple[Term, ...], halo: tuple[int, ...]
) -> Float[Array, "terms windows steps *tile"]:
    """The terms on each step's first frame, with zero for NaN."""
    arrays = evaluate_padded(terms, with_offsets(values, offsets), dx, halo)
    return jnp.nan_to_num(jnp.stack(arrays)[:, :, :-LOOKAHEAD])


def _by_cluster(
    a: Float[np.ndarray, "terms windows steps *tile"],
    b: Float[np.ndarray, "#terms windows steps *tile"],
    axis: int,
    waves: Float[np.ndarray, "*places waves"],
) -> Float[np.ndarray, "clusters terms waves"]:
    """The sum of a × b times each wave along this axis, over each frame of each window. Time is the axis −1."""
    labels = list(range(a.ndim))
    if axis < 0:
        products = np.einsum(a, labels, b, labels, labels[:3])[..., None] * waves
    else:
        products = np.einsum(a, labels, b, labels, [*labels[:3], 3 + axis]) @ waves
    return products.reshape(len(a), -1, waves.shape[-1]).swapaxes(0, 1)


def on_lattice(
    lattice: Lattice, candidate: Candidate, columns: Int[np.ndarray, " terms"]
) -> tuple[list[Trend], list[Trend], RunScores]:
    """The trends of these terms of the drift, those of a factor on g², and the drift's scores by run.

    Each frame of a window is a cluster.
    """
    data, halo = lattice.data, lattice.halo
    batches, on_device = lattice.batches(_ROWS)
    innovations, variance = lattice.innovations(candidate, _ROWS)
    used = np.isfinite(variance)
    terms = tuple(lattice.basis.evaluated[k] for k in columns)
    given = data.grid.dx, dict(lattice.offsets), terms, halo
    z = np.concatenate(list(in_parallel(lambda batch: _values(batch.values, *given), on_device)), 1)
    z *= used
    g2 = np.nan_to_num(variance)[None]
    drift = np.tensordot(candidate.drift[columns], z, 1)
    # The instruments, the residual and `whole`, for the drift and then for g².
    sides = [
        (z, innovations[None] * data.dt**-0.5, np.vdot(drift, drift)),
        (g2, innovations**2 - g2, np.vdot(g2, g2)),
    ]

    def along(axis: int) -> Iterator[Trend]:
        """The trend of the drift and then that of g², along one axis. Time is the axis −1."""
        if axis < 0:
            times = data.times[np.concatenate([batch.frames for batch in batches])[:, :-LOOKAHEAD]]
            waves = _waves((times - data.times[0]) / np.ptp(data.times), False)
        else:
            x = np.concatenate([batch.values[AXES[axis]].reshape(len(batch.frames), -1) for batch in batches])
            x = x[:, halo[axis] : x.shape[1] - halo[axis]] - data.grid.origin[axis]
            waves = _waves(x / data.grid.length[axis], data.grid.periodic[axis])

        name = "t" if axis < 0 else AXES[axis]
        for instruments, residual, whole in sides:
            scores = _by_cluster(instruments, residual, axis, waves)
            design = _by_cluster(instruments, instruments, axis, waves**2).sum(0)
            yield Trend(name, scores, design, whole)

    axes = [-1, *(axis for axis in range(data.grid.ndim) if AXES[axis] in lattice.basis.names)]
    of_drift, of_diffusion = zip(*in_parallel(lambda axis: list(along(axis)), axes), strict=True)
    _, residual, drift_whole = sides[0]
    scores, design = (_by_cluster(z, other, -1, np.ones(1))[..., 0] for other in (residual, z))
    run = np.concatenate([batch.runs for batch in batches]).repeat(z.shape[2])
    has_rows = design.any(1)
    return list(of_drift), list(of_diffusion), RunScores(scores[has_rows], design[has_rows], run[has_rows], drift_whole)


def _piece(
    spectra: Spectra, weighting: Weighting, columns: np.ndarray, piece: int, runs: int
) -> Complex[np.ndarray, "frames runs modes 2*terms+1"]:
    """One piece's instruments, terms and residual, side by side, and zero off the steps that count."""
    lag, model, f, *_ = weighting

    def joined(part: Part) -> np.ndarray:
        planes = np.asarray(part.block.terms[model.stencil])[..., columns]
        terms = (planes[:, 0] + 1j * planes[:, 1]) * spectra.sizes[columns]
        used = (part.block.clock.since > lag)[..., None]
        forecast = np.roll(terms, lag, 0) * (np.sqrt(f.skill) * f.turn**lag)[part.mode, None]
        residual = np.asarray(spectra.residuals(part, model, f)[0])[..., None]
        rows = np.concatenate([np.where(spectra.steady[columns], terms, forecast), terms, residual], -1) * used
        return rows - spectra.background * used * rows.sum(0) / used.sum(0).clip(1)

    series = np.concatenate([joined(part) for part in spectra.parts if part.piece == piece], 1)
    return series[:, : len(spectra.modes) * runs].reshape(len(series), -1, runs, series.shape[-1]).swapaxes(1, 2)


def at_a_lag(
    spectra: Spectra,
    weighting: Weighting,
    columns: Int[np.ndarray, " terms"],
    pieces: Mapping[int, tuple[Float[np.ndarray, " frames"], int]],
    runs: int,
) -> tuple[list[Trend], RunScores]:
    """The trends of these terms of the drift, and their scores by run, from the lagged conditions.

    A wave in a coefficient moves its term from each mode to a neighbour. `pieces` maps each piece to use to its frames'
    times, as fractions of the recording, and to the first of its `runs`. Clusters are several lags long.
    """
    modes = spectra.modes
    weight = weighting.weights.weight * (spectra.trust > 0)
    count = len(columns)
    coefficients = weighting.model.coefficients.sum(0)[columns]
    length = 4 * (weighting.lag + 1)

    def clustered(scores: Float[np.ndarray, "frames runs *tests"]) -> Float[np.ndarray, "clusters *tests"]:
        """The scores summed over stretches of `length` frames, run by run."""
        return np.add.reduceat(scores, np.arange(0, len(scores), length)).swapaxes(0, 1).reshape(-1, *scores.shape[2:])

    place = np.full(modes.half, -1)
    place.flat[modes.index] = np.arange(len(modes))
    found: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    by_run, whole = [], 0.0
    for piece, (shares, first_run) in pieces.items():
        z, terms, residual = np.split(_piece(spectra, weighting, columns, piece, runs), [count, 2 * count], -1)
        z = z.conj()
        residual = residual[..., 0] * weight
        products = (z * terms).real
        waves = _waves(np.resize(shares, len(z)), periodic=False)
        whole += ((z @ coefficients) * (terms @ coefficients)).real.sum((0, 1)) @ weight
        own = np.einsum("nrmk,nrm->nrk", z, residual).real
        design = np.einsum("nrmk,m->nrk", products, weight)
        found.setdefault("t", []).append((own[..., None] * waves[:, None, None], design.sum(1).T @ waves**2))
        run = np.repeat(first_run + np.arange(runs), math.ceil(len(z) / length))
        by_run.append((clustered(own), clustered(design), run))
        by_mode = products.sum((0, 1)).T
        for axis, name in enumerate(AXES[: len(modes.shape)]):
            scores, designs = [], []
            for cycles in _CYCLES:
                # Pair each mode with the one `cycles` further along the axis, and score the pair both ways.
                other = np.roll(place, -cycles, axis).flat[modes.index]
                lowest = np.arange(len(modes)) if axis == len(modes.shape) - 1 else -1  # the last axis does not wrap
                lower = np.flatnonzero(other > lowest)
                upper = other[lower]
                up = np.einsum("nrmk,nrm->nrk", z[:, :, lower], residual[:, :, upper])
                down = np.einsum("nrmk,nrm->nrk", z[:, :, upper], residual[:, :, lower])
                scores += [(up + down).real, (up - down).imag]
                pair_design = (by_mode[:, lower] @ weight[upper] + by_mode[:, upper] @ weight[lower]) / 2
                designs += [pair_design, pair_design]
            found.setdefault(name, []).append((np.stack(scores, -1), np.stack(designs, -1)))

    trends = [
        Trend(name, np.concatenate([clustered(s) for s, _ in parts]), np.sum([d for _, d in parts], 0), whole)
        for name, parts in found.items()
    ]
    scores_by_run, design, run = map(np.concatenate, zip(*by_run, strict=True))
    has_rows = design.any(1)
    return trends, RunScores(scores_by_run[has_rows], design[has_rows], run[has_rows], whole)
