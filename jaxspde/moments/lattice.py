"""The lattice: lag 0 and flat weights, summed in real space. It is exact for data that was made on its own grid."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from ..data import Ensemble
from ..streaming import TILE_NODES, Batch, Chunk, Cutter, Layout, in_background, in_parallel, summed, total, uploaded
from ..terms import Term, parse_term, rate_of
from .basis import Basis, padded_columns
from .conditions import Conditions, inverse_root, least_squares, widened_towards
from .constants import CLUSTERS_PER_TERM
from .kernels import RESIDUALS, Details, Parameters, Plan, Products, Sums, multiply_batch, score_batch
from .rules import step_means, steps_between

SAMPLE_ROWS = 2**19
_NEARLY_ALIKE = 1.1
_STAGE_GROWTH = 4  # each stage of a pass ends with so many times the data that was known before it


class Candidate(NamedTuple):
    """An equation for one field, with a coefficient for each term of the basis, and the terms in play."""

    field: str
    rule: int
    drift: Float[np.ndarray, " terms"]
    diffusion: Float[np.ndarray, " terms"]
    in_play: Int[np.ndarray, " columns"]


@dataclass(frozen=True, eq=False)
class Lattice:
    """An ensemble cut into windows, with a sample of them in memory. The sample is chosen by index alone."""

    data: Ensemble
    basis: Basis
    offsets: Mapping[str, float] = field(default_factory=dict)

    @functools.cached_property
    def layout(self) -> Layout:
        """How the data is cut: into the largest tiles that leave enough clusters to estimate the scores' covariance."""
        data = self.data
        steps = data.frames - 1
        rows = min(data.realizations * steps * data.grid.size, SAMPLE_ROWS)
        most = min(rows / (CLUSTERS_PER_TERM * len(self.basis.terms)), TILE_NODES)
        return Layout.plan(data.realizations, steps, data.grid.shape, most_nodes=most if self.basis.local else None)

    @functools.cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self.data, self.layout, self.basis.names, Plan.halo_for(self.basis, self.data.grid.ndim, False))

    @functools.cached_property
    def _index(self) -> Int[np.ndarray, "windows 3"]:
        """The run, segment and tile of each window in the sample. Up to twice the sample's size, all are taken."""
        count = max(SAMPLE_ROWS // (self.layout.length * self.layout.nodes), 1)
        return self.layout.sample(self.layout.count if self.layout.count <= 2 * count else count)

    @property
    def complete(self) -> bool:
        """Whether the sample is all the data."""
        return len(self._index) == self.layout.count

    @functools.cached_property
    def _plan(self) -> tuple[Plan, int]:
        """The kernels' plan, and the number of windows in a batch.

        The batches share out the sample or a chunk evenly, whichever is smaller. If the two are nearly alike it is the
        larger, which would otherwise need one more batch for its last few windows.
        """
        fewer, more = sorted([len(self._index), len(self.layout.everything_in(self.layout.chunks()[0]))])
        most = more if more < _NEARLY_ALIKE * fewer else fewer
        plan = Plan.of(self._cutter, self.basis, False, most)
        return plan, plan.batch_size(most, self.layout.length * self.layout.nodes)

    @functools.cached_property
    def _given(self) -> tuple:
        """The arguments that every kernel takes after its batch: the steps, the spacings and the expansion points."""
        return steps_between(self.data.times), self.data.grid.dx, dict(self.offsets)

    @functools.cached_property
    def sample(self) -> list[Batch]:
        """The sample's windows, read once and held in batches."""

        def read(chunk: Chunk) -> Iterator[Batch]:
            run, segment, _ = self._index.T
            inside = (run >= chunk.runs.start) & (run < chunk.runs.stop)
            inside &= (segment >= chunk.segments.start) & (segment < chunk.segments.stop)
            return self._cutter.read(chunk, self._index[inside]) if inside.any() else iter(())

        parts = itertools.chain.from_iterable(map(read, self.layout.chunks()))
        return self._packed(parts, np.arange(len(self._index)))

    @functools.cached_property
    def _uploaded(self) -> list[Batch]:
        """The sample on the device, where it stays for all the kernels."""
        return uploaded(self.sample)

    def _packed(self, parts: Iterable[Batch], kept: Int[np.ndarray, " windows"]) -> list[Batch]:
        """The `kept` windows of these parts, in batches of the usual size. Windows of zero weight pad the last."""
        size = self._plan[1]
        padding = -len(kept) % size
        padded = np.resize(kept, len(kept) + padding)
        whole = jax.tree.map(lambda *a: np.concatenate(a)[padded], *parts)
        whole.node_weights[len(kept) :] = 0
        return [jax.tree.map(lambda a: a[i : i + size], whole) for i in range(0, len(kept), size)]  # noqa: B023

    def values(self, name: str) -> Float[np.ndarray, "windows frames *padded_tile"]:
        """The values of one field or coordinate on the sample's windows, with their halo."""
        return np.concatenate([batch.values[name] for batch in self.sample])[: len(self._index)]

    def about(self, basis: Basis, offsets: Mapping[str, float]) -> "Lattice":
        """The same sample, with some of the same terms centred."""
        other = Lattice(self.data, basis, offsets)
        vars(other).update(sample=self.sample, _uploaded=self._uploaded)
        return other

    @functools.cached_property
    def products(self) -> Products:
        """The `Products` of the whole sample."""
        return total(in_parallel(lambda batch: multiply_batch(batch, *self._given, self._plan[0]), self._uploaded))

    @property
    def gram(self) -> Float[np.ndarray, "terms terms"]:
        """ZᵀZ on the sample, where Z holds the terms on each step's first frame."""
        return self.products.design[2]

    @property
    def share_used(self) -> float:
        """The share of the sample's increments that are rows, by weight."""
        layout = self.layout
        steps, _, _ = self._given
        rows = self.products.rows * layout.count / len(self._index)
        increments = layout.runs * steps.weight.sum() * math.prod(layout.shape)
        return float(rows / increments)

    @property
    def term_means(self) -> Float[np.ndarray, " terms"]:
        """The weighted mean of each term over the sample."""
        return self.gram[self.basis.columns([parse_term("1")])[0]] / self.products.rows

    @functools.cached_property
    def term_sizes(self) -> Float[np.ndarray, " terms"]:
        """The root mean square of each term over the sample, or 1 if it is zero."""
        sizes = np.sqrt(np.diag(self.gram) / self.products.rows)
        return np.where(sizes > 0, sizes, 1)

    def design(self, field: str, rule: int) -> Float[np.ndarray, "terms terms"]:
        """G on the sample."""
        return np.einsum("cjk,ck->jk", self.products.design, self._means(field, rule))

    def size_of(self, field: str) -> float:
        """The root mean square of a field about its expansion point."""
        centred = self.sample[0].values[field] - self.offsets.get(field, 0)
        return float(np.nan_to_num(np.sqrt(np.nanmean(centred**2))))

    def fastest_rate(self, candidate: Candidate) -> float:
        """Roughly the rate at which the drift grows or damps a wave of four nodes along each axis."""
        wavenumber = np.linalg.norm(np.pi / 2 / np.array(self.data.grid.dx))
        return float(rate_of(self.basis.terms, candidate.drift, self.size_of(candidate.field), wavenumber))

    def _means(self, field: str, rule: int) -> np.ndarray:
        """Which terms are averaged over a step under this rule, which act at its end, and which at its start."""
        return step_means(self.basis.terms, field, self.data.grid.ndim)[rule]

    def _scorer(self, candidate: Candidate, lean: bool = False) -> functools.partial:
        """`score_batch` for this candidate, as a function of the batch alone."""
        field, rule, drift, diffusion, in_play = candidate
        means = self._means(field, rule)
        in_play = padded_columns(in_play, RESIDUALS)
        coefficients = np.vstack([means * drift, diffusion])
        given = Parameters(self.basis.fields.index(field), coefficients, in_play, means[:, in_play].astype(float))
        (steps, dx, offsets), given = uploaded((self._given, given))
        return functools.partial(
            score_batch, steps=steps, dx=dx, offsets=offsets, parameters=given, plan=self._plan[0], lean=lean
        )

    @property
    def _lean(self) -> bool:
        """Whether all the data has so many windows that they can be the clusters."""
        return not self.complete and self.layout.count >= 5 * CLUSTERS_PER_TERM * len(self.basis.terms)

    def _compile_scorer(self, lean: bool) -> None:
        """Compiles `score_batch` for the fewest terms in play, in the background."""
        zeros = np.zeros(len(self.basis.terms))
        score = self._scorer(Candidate(self.basis.fields[0], 0, zeros, zeros, np.zeros(1, int)), lean)
        batch = self._uploaded[0]
        in_background(lambda: score(batch))

    def prepare(self) -> None:
        """Compiles the kernel that scores the sample, while the caller waits for the `products`."""
        self._compile_scorer(lean=False)

    def prepare_pass(self) -> None:
        """Compiles the kernel of a long pass, while the caller works on the sample."""
        if self._lean:
            self._compile_scorer(lean=True)

    def _summed(self, batches: Sequence[Batch], scored: Iterable[tuple[Sums, Details]]) -> Sums:
        """The total of these batches' sums. For `by_frame`, the scores of a frame's tiles are first added."""
        parts, details = zip(*scored, strict=True)
        sums = total(parts)
        if len(self.layout.tiles) == 1:
            return sums
        starts = np.concatenate([batch.runs * self.data.frames + batch.frames[:, 0] for batch in batches])
        scores = np.concatenate([np.moveaxis(own.scores, 3, 1) for own in details])
        scores = scores.reshape(len(starts), -1, *scores.shape[2:])
        distinct, which = np.unique(starts, return_inverse=True)
        merged = np.zeros((len(distinct), *scores.shape[1:]))
        np.add.at(merged, which, scores)
        by_frame = np.einsum("wsik,wsil->ikl", merged, merged, optimize=True)
        return sums._replace(by_frame=by_frame, frames=np.float64(np.count_nonzero(merged.any((2, 3)))))

    def on_sample(self, candidate: Candidate) -> Sums:
        """The candidate's sums over the sample."""
        score = self._scorer(candidate)

        def work(batch: Batch) -> tuple[Sums, Details]:
            sums, details = score(batch)
            return sums, details._replace(rows=None)

        return self._summed(self.sample, in_parallel(work, self._uploaded))

    @property
    def halo(self) -> tuple[int, ...]:
        """The ghost nodes around each tile, along each axis."""
        return self._cutter.halo

    @functools.cached_property
    def _subsamples(self) -> dict[int, tuple[list[Batch], list[Batch]]]:
        """A cache of `batches`, by their number of windows."""
        return {}

    def batches(self, rows: int) -> tuple[list[Batch], list[Batch]]:
        """Batches with about this many rows of the sample, on the host and on the device. The draw has a fixed seed."""
        count = max(rows // (self.layout.length * self.layout.nodes), 1)
        if count >= len(self._index):
            return self.sample, self._uploaded
        if count not in self._subsamples:
            drawn = np.random.default_rng(0).permutation(len(self._index))[:count]
            batches = self._packed(self.sample, np.sort(drawn))
            self._subsamples[count] = batches, uploaded(batches)
        return self._subsamples[count]

    @functools.cached_property
    def _latest(self) -> dict[tuple, np.ndarray]:
        """A cache of the last innovations, which several diagnostics ask for."""
        return {}

    def innovations(self, candidate: Candidate, rows: int) -> Float[np.ndarray, "2 windows steps *tile"]:
        """On about this many rows of the sample: the innovations over √dt, and g², which is NaN off the rows used."""
        asked = candidate.field, candidate.rule, candidate.drift.tobytes(), candidate.diffusion.tobytes(), rows
        if asked not in self._latest:
            score = self._scorer(candidate)
            _, on_device = self.batches(rows)
            parts = np.concatenate(list(in_parallel(lambda batch: score(batch)[1].rows, on_device)))
            self._latest.clear()
            self._latest[asked] = np.moveaxis(parts, 1, 0).reshape(2, -1, self.layout.length, *self.layout.tile)
        return self._latest[asked].copy()

    def variances(self, terms: Sequence[Term], coefficients: Float[np.ndarray, " terms"]) -> Float[np.ndarray, " rows"]:
        """The values of this g² on the sample."""
        diffusion = np.bincount(self.basis.columns(terms), coefficients, len(self.basis.terms))
        candidate = Candidate(self.basis.fields[0], 0, 0 * diffusion, diffusion, np.zeros(1, int))
        values = self.innovations(candidate, SAMPLE_ROWS)[1]
        return values[np.isfinite(values)]

    def chunks(self, mesh: Mesh | None) -> list[Chunk]:
        """All the chunks, with enough of them for every device."""
        return self.layout.chunks(1 if mesh is None else mesh.size)

    def stages(self, mesh: Mesh | None) -> list[list[Chunk]]:
        """All the chunks, in the stages of a pass. What one stage rules out need not be summed in the next.

        The early stages of large data are random draws, with a fixed seed. A chunk is about as large as the sample, so
        they end at 4, 16, 64 … chunks, for as long as most of the data is left.
        """
        chunks = self.layout.chunks()
        powers = (_STAGE_GROWTH**n for n in itertools.count(1))
        ends = list(itertools.takewhile(lambda end: _STAGE_GROWTH * end <= len(chunks), powers))
        if not ends:
            return [self.chunks(mesh)]
        draws = np.split(np.random.default_rng(0).permutation(len(chunks)), ends)
        return [[chunks[i] for i in np.sort(draw)] for draw in draws]

    def on_all(self, candidates: Sequence[Candidate], mesh: Mesh | None, progress: bool) -> list[Sums]:
        """The sums of each candidate, from one pass over all the data."""
        if self.complete:
            return list(map(self.on_sample, candidates))
        return self.on_chunks(candidates, self.chunks(mesh), mesh, progress)

    def on_chunks(
        self, candidates: Sequence[Candidate], chunks: Sequence[Chunk], mesh: Mesh | None, progress: bool
    ) -> list[Sums]:
        """The sums of each candidate over these chunks."""
        scorers = [self._scorer(candidate, self._lean) for candidate in candidates]

        def work(chunk: Chunk) -> list[Sums]:
            batches, scored = [], []
            for batch in self._cutter.read(chunk, self.layout.everything_in(chunk), self._plan[1]):
                batches.append(batch._replace(values={}))
                on_device = uploaded(batch)
                results = (score(on_device) for score in scorers)
                scored.append([(sums, details._replace(rows=None)) for sums, details in results])
            return [self._summed(batches, own) for own in zip(*scored, strict=True)]

        zero = [Sums.zero(len(self.basis.terms), score.keywords["parameters"].in_play.size) for score in scorers]
        return summed(work, chunks, zero, mesh, progress)

    def _covariance(self, sums: Sums, side: int, gram: np.ndarray) -> Float[np.ndarray, "terms terms"]:
        """The cluster-robust covariance of one side's scores.

        One from few clusters is too small in some directions, and whitening would trust those most. So it is shrunk
        towards that of independent rows, and widened for having been estimated.

        Noise that the tiles of a frame share widens it further. The frames' scores are taken about their mean, since
        they were summed at a candidate from the sample: its error adds up over a large frame, and is not noise.
        """
        root = inverse_root(gram)
        covariance = sums.covariance[side]
        per_row = np.trace(root @ covariance @ root.T) / max(np.count_nonzero(root.any(1)), 1)
        scarcity = min(1.0, 2 * len(gram) / max(sums.clusters, 1))
        by_tile = (1 - scarcity**2) * (1 + scarcity) * covariance + scarcity**2 * per_row * gram
        if sums.frames == sums.clusters:
            return by_tile
        frames = max(float(sums.frames), 1)
        about_mean = sums.by_frame[side] - np.outer(sums.scores[side], sums.scores[side]) / frames
        freedom = max(frames - 1, 1)
        return widened_towards(by_tile, about_mean * frames / freedom, freedom)

    def drift_conditions(self, candidate: Candidate, sums: Sums, scatter: Sums) -> Conditions:
        """The drift's moment conditions, with G and b from `sums`, and S from `scatter`.

        G is exact for the terms in play. Any other column is its regression on those, plus what the sample shows of the
        rest.
        """
        in_play = candidate.in_play
        scale = sums.rows / self.products.rows  # from the sample to the data behind the sums
        design = scale * self.design(candidate.field, candidate.rule)
        gram = scale * self.gram
        combinations = least_squares(gram[np.ix_(in_play, in_play)], gram[in_play])
        combinations[:, in_play] = np.eye(len(in_play))
        design += (sums.design[:, : len(in_play)] - design[:, in_play]) @ combinations
        target = sums.scores[0] + design @ candidate.drift
        return Conditions(design, target, self._covariance(scatter, 0, gram), gram)

    def diffusion_conditions(self, candidate: Candidate, sums: Sums, scatter: Sums) -> Conditions:
        """The moment conditions of g², with b from `sums` and S from `scatter`. G is the sample's ZᵀZ, scaled up."""
        gram = sums.rows / self.products.rows * self.gram
        return Conditions(gram, sums.scores[1] + gram @ candidate.diffusion, self._covariance(scatter, 1, gram), gram)
