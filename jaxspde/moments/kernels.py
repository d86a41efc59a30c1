"""Sums over a batch of windows at lag 0 with flat weights, which need no transform. All are pure.

`discover` streams windows through the kernels here, and `traced.py` scans them through the same parts.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..streaming import LOOKAHEAD, Batch, Cutter, batch_rows, current_device
from ..terms import Functions, evaluate_padded, halo_of
from .basis import Basis, with_offsets
from .rules import Steps
from .xla import apart, einsum, kernel

_CALL_ROWS = 2**17
RESIDUALS = 2  # those of the drift and of g²

Stage: TypeAlias = Callable[[Callable[[], Any]], Any]
Offsets: TypeAlias = Mapping[str, float]


class Plan(NamedTuple):
    """What the kernels are compiled for.

    Attributes:
        basis: The terms.
        halo: The ghost nodes around each tile.
        spectral: Whether derivatives are spectral.
        line: A tile's length along the last axis.
        group: How many windows one turn of a loop takes.
    """

    basis: Basis
    halo: tuple[int, ...]
    spectral: bool
    line: int
    group: int

    @staticmethod
    def halo_for(basis: Basis, ndim: int, spectral: bool) -> tuple[int, ...]:
        """The ghost nodes that the terms' stencils need along each axis. Spectral derivatives need none."""
        return (0,) * ndim if spectral else halo_of(basis.terms, ndim)

    @classmethod
    def of(cls, cutter: Cutter, basis: Basis, spectral: bool, windows: int, device: Any = None) -> "Plan":
        """The plan for this cutter's tiles, with at most `windows` windows in a group."""
        layout = cutter.layout
        rows = batch_rows(len(basis.terms), device or current_device())
        group = min(max(round(rows / (layout.length * layout.nodes)), 1), windows)
        return cls(basis, cutter.halo, spectral, layout.tile[-1], group)

    def batch_size(self, windows: int, rows_each: int) -> int:
        """The windows in a batch: whole groups, which share `windows` evenly between calls of bounded size."""
        calls = math.ceil(windows * rows_each / _CALL_ROWS)
        return self.group * math.ceil(windows / calls / self.group)


class Parameters(NamedTuple):
    """One field's equation as arrays, so that a new one needs no compilation.

    Attributes:
        field: Its place in the basis.
        coefficients: Of the drift's terms that are averaged over a step, that act at its end and that act at its
            start, and those of g².
        in_play: The terms whose columns of G are wanted.
        means: Which of the three ways each of those acts in.
    """

    field: ArrayLike
    coefficients: Float[ArrayLike, "4 terms"]
    in_play: Int[ArrayLike, " columns"]
    means: Float[ArrayLike, "3 columns"]


class Products(NamedTuple):
    """Zᵀ times the terms' means over each step, their last values and their first; Zᵀ Δu / dt; the rows' weight."""

    design: Float[Any, "3 terms terms"]
    rates: Float[Any, "terms fields"]
    rows: Float[Any, ""]


class Sums(NamedTuple):
    """The sums of one pass over the data at lag 0.

    Index 0 is the drift, with r = Δu / dt − f, and 1 is g², with r = dt (Δu / dt − f)² − g².

    Attributes:
        rows: The total weight of the increments.
        scores: Σ Zᵀr.
        covariance: Σ s sᵀ over clusters, where s is a cluster's score.
        clusters: How many clusters hold a row.
        by_frame: The covariance again, with all the tiles of a frame as one cluster.
        frames: How many such clusters there are.
        design: The columns of G for the terms in play.
        slopes: Σ e × each of those terms, for the innovations e: how their squares depend on its coefficient.
        energy: Σ e² / dt.
        neighbours: Over pairs of adjacent nodes: their count, Σ e e', and Σ (e² + e'²) / 2.
        memory: For successive innovations: Σ e e', its variance, and Σ e².
        negative: The weight of the increments on which g² is negative.
    """

    rows: Float[Any, ""]
    scores: Float[Any, "2 terms"]
    covariance: Float[Any, "2 terms terms"]
    clusters: Float[Any, ""]
    by_frame: Float[Any, "2 terms terms"]
    frames: Float[Any, ""]
    design: Float[Any, "terms columns"]
    slopes: Float[Any, " columns"]
    energy: Float[Any, ""]
    neighbours: Float[Any, " 3"]
    memory: Float[Any, " 3"]
    negative: Float[Any, ""]

    @classmethod
    def zero(cls, terms: int, columns: int) -> "Sums":
        """The sums over no data."""
        return cls(
            rows=np.zeros(()),
            scores=np.zeros((2, terms)),
            covariance=np.zeros((2, terms, terms)),
            clusters=np.zeros(()),
            by_frame=np.zeros((2, terms, terms)),
            frames=np.zeros(()),
            design=np.zeros((terms, columns)),
            slopes=np.zeros(columns),
            energy=np.zeros(()),
            neighbours=np.zeros(3),
            memory=np.zeros(3),
            negative=np.zeros(()),
        )


class Details(NamedTuple):
    """What `score_batch` gives beside its sums, for each group of windows.

    Attributes:
        scores: Σ Zᵀr over each cluster, window by window.
        rows: Each row's innovation over √dt, and its g²; or None from a lean call.
    """

    scores: Float[Any, "groups 2 terms clusters"]
    rows: Float[Any, "groups 2 windows steps nodes"] | None


class Group(NamedTuple):
    """The factors on some windows, and what their steps need.

    Attributes:
        factors: Zero where they have no value.
        weight: That of each step at each node, and zero where it is no row.
        duration: The length of each step.
        mean: The weights of frames n to n + 3 in the mean over step n: a cubic's, or else a trapezoid's.
    """

    factors: Float[Array, "factors windows frames nodes"]
    weight: Float[Array, "windows steps nodes"]
    duration: Float[Array, "windows steps 1"]
    mean: Float[Array, "4 windows steps nodes"]


def _add(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, parts)


def _ahead(a: Array, frames: int = 0) -> Array:
    """Frame n + `frames` for each step n of the windows."""
    return a[..., frames : a.shape[-2] - LOOKAHEAD + frames, :]


def product(a: Float[Array, "a ..."], b: Float[Array, "b ..."]) -> Float[Array, "a b"]:
    """The sum over all rows of each column of `a` times each of `b`."""
    return einsum("an,bn->ab", a.reshape(len(a), -1), b.reshape(len(b), -1))


def _dot(a: Array, b: Array) -> Float[Array, ""]:
    return einsum("n,n->", a.ravel(), b.ravel())


def _rms(stack: Float[Array, "entries ..."]) -> Float[Array, " entries"]:
    """The root mean square of each entry, or 1 where that is zero."""
    rows = stack.reshape(len(stack), -1)
    mean_square = einsum("an,an->a", rows, rows) / rows.shape[1]
    return jnp.where(mean_square > 0, jnp.sqrt(mean_square), 1)


def _single(a: Array, units: Float[Array, " entries"], axis: int) -> Array:
    """The array in single precision, with each entry along this axis in its own unit."""
    return (a * jnp.expand_dims(1 / units, range(1, a.ndim - axis))).astype(jnp.float32)


def factors_of(
    values: Mapping[str, Array], dx: Sequence[float], plan: Plan, stage: Stage, functions: Functions
) -> Float[Array, "factors windows frames nodes"]:
    """The factors of the basis on padded windows. `functions` has the arrays of any that are traced."""
    factors = functions.bound(plan.basis.factors)
    arrays = stage(lambda: evaluate_padded(factors, values, dx, plan.halo, plan.spectral, thin=True))
    stacked = stage(lambda: jnp.stack(jnp.broadcast_arrays(*arrays)))
    return stacked.reshape(*stacked.shape[:3], -1)


def group_of(
    factors: Float[Array, "factors windows frames nodes"],
    valid: Bool[Array, "windows frames nodes"],
    frames: Int[Array, "windows frames"],
    node_weights: Float[Array, "windows nodes"],
    steps: Steps,
    stage: Stage,
) -> Group:
    """The windows at these `frames` of their runs. A step is a row where both its ends are `valid`."""
    duration, weight, cubic, has_cubic = (jnp.asarray(a)[frames[:, :-LOOKAHEAD], None] for a in steps)

    def rows() -> tuple[Array, Array]:
        """The `weight` and `mean` of the `Group`."""
        has_four_frames = (has_cubic & _ahead(valid, 2) & _ahead(valid, 3))[None]
        cubic_weights = jnp.moveaxis(cubic, -1, 0)
        trapezoid = jnp.array([0.5, 0.5, 0, 0]).reshape(4, 1, 1, 1)
        mean = jnp.where(has_four_frames, cubic_weights, trapezoid)
        is_row = _ahead(valid) & _ahead(valid, 1)
        return jnp.where(is_row, weight * node_weights[:, None], 0), mean

    row_weight, mean = stage(rows)
    return Group(factors, row_weight, duration, mean)


def _each_group(
    work: Callable[[Group, Stage], Any], batch: Batch, steps: Steps, dx: Sequence[float], offsets: Offsets, plan: Plan
) -> Any:
    """Scans `work` over a batch's groups. Returns the sum of its first results, and its second results stacked."""
    stage: Stage = functools.partial(apart, always=dx[0] > 0)

    @jax.jit
    def one(windows: Batch) -> Any:
        raw = factors_of(with_offsets(windows.values, offsets), dx, plan, stage, Functions())
        required = plan.basis.required_factors
        factors, valid = stage(lambda: (jnp.where(jnp.isfinite(raw), raw, 0), jnp.isfinite(_add(raw[:required]))))
        return work(group_of(factors, valid, windows.frames, windows.node_weights, steps, stage), stage)  # type: ignore[arg-type]

    def advance(sums: Any, windows: Batch) -> Any:
        more, own = one(windows)
        return jax.tree.map(jnp.add, sums, more), own

    groups = jax.tree.map(lambda a: a.reshape(-1, plan.group, *a.shape[1:]), batch)
    first_group = jax.tree.map(lambda a: a[0], groups)
    zero = jax.tree.map(jnp.zeros_like, one.eval_shape(first_group)[0])
    return jax.lax.scan(advance, zero, groups)


def terms_of(group: Group, index: Int[Any, "2 *terms"]) -> Float[Array, "*terms windows frames nodes"]:
    """The terms that are the products of these pairs of factors."""
    first, second = (group.factors.at[j].get(mode="promise_in_bounds", wrap_negative_indices=False) for j in index)
    return first * second


def _over_step(a: Array, group: Group) -> Array:
    """The mean over each step."""
    return _add(weight * _ahead(a, j) for j, weight in enumerate(group.mean))


def under_rule(
    terms: Float[Array, "terms windows frames nodes"], group: Group, means: Float[Any, "3 terms"]
) -> Float[Array, "terms windows steps nodes"]:
    """Each term as it acts in a step. `means` marks those that act all through it, at its end, and at its start."""
    averaged, last, first = jnp.asarray(means)[..., None, None, None]
    return averaged * _over_step(terms, group) + last * _ahead(terms, 1) + first * _ahead(terms)


def rates_of(group: Group, fields: Any) -> Float[Array, "*fields windows steps nodes"]:
    """Δu / dt for the fields at these places of the basis."""
    state = group.factors[fields]
    return (_ahead(state, 1) - _ahead(state)) / group.duration


@kernel("plan")
def multiply_batch(batch: Batch, steps: Steps, dx: Sequence[float], offsets: Offsets, plan: Plan) -> Products:
    """The `Products` of a batch: every term as an instrument, against every term and each field's Δu / dt."""

    def work(group: Group, stage: Stage) -> tuple[Products, None]:
        terms = stage(lambda: terms_of(group, plan.basis.index))
        z = stage(lambda: _ahead(terms) * group.weight)
        means = stage(lambda: (_over_step(terms, group), _ahead(terms, 1), _ahead(terms)))
        rates = rates_of(group, slice(len(plan.basis.fields)))
        return Products(jnp.stack([product(z, a) for a in means]), product(z, rates), group.weight.sum()), None

    return _each_group(work, batch, steps, dx, offsets, plan)[0]


@kernel("plan")
def stack_batch(
    batch: Batch, steps: Steps, dx: Sequence[float], offsets: Offsets, plan: Plan
) -> Float[Array, "columns steps nodes"]:
    """Sums over the windows of 1, the terms, and each field's Δu / dt and Δu² / dt, where all have a value."""

    def work(group: Group, stage: Stage) -> tuple[Array, None]:
        terms = stage(lambda: _ahead(terms_of(group, plan.basis.index)))
        rates = rates_of(group, slice(len(plan.basis.fields)))
        targets = jnp.stack([rates, rates**2 * group.duration], 1).reshape(-1, *rates.shape[1:])
        ones = targets[:1] ** 0
        columns = ones, terms, targets
        return jnp.concatenate([jnp.where(group.weight > 0, a, 0).sum(1) for a in columns]), None

    return _each_group(work, batch, steps, dx, offsets, plan)[0]


def _combined(
    coefficients: Float[Array, "sets terms"],
    present: Int[Array, " entries"],
    index: Int[Array, "2 terms"],
    group: Group,
) -> Float[Array, "sets windows frames nodes"]:
    """Linear combinations of the terms, one for each row of `coefficients`.

    Most coefficients are zero, so only the others are visited. `present` lists their flat indices first.
    """

    def add(entry: Array, sums: Array) -> Array:
        row, term = jnp.divmod(present[entry], coefficients.shape[1])
        total = sums[row] + coefficients[row, term] * terms_of(group, index[:, term])
        return jax.lax.dynamic_update_index_in_dim(sums, total, row, 0)

    zero = jnp.zeros((len(coefficients), *group.factors.shape[1:]))
    return jax.lax.fori_loop(0, jnp.count_nonzero(coefficients), add, zero)


def _neighbours(e: Float[Array, "windows steps nodes"], used: Array, line: int) -> Float[Array, " 3"]:
    """The count, Σ e e' and Σ (e² + e'²) / 2 over pairs of nodes that are adjacent along the last axis."""
    e, used = e.ravel(), used.ravel()
    is_pair = used[:-1] & used[1:] & (np.arange(1, len(e)) % line > 0)
    left, right = (jnp.where(is_pair, a, 0) for a in (e[:-1], e[1:]))
    return jnp.stack([is_pair.sum(dtype=e.dtype), _dot(left, right), (_dot(left, left) + _dot(right, right)) / 2])


@kernel("plan", "lean", optimization=2)
def score_batch(
    batch: Batch, steps: Steps, dx: Sequence[float], offsets: Offsets, parameters: Parameters, plan: Plan, lean: bool
) -> tuple[Sums, Details]:
    """The sums of one equation, as if each tile were a whole frame, and their details.

    A cluster is one step of a window. A `lean` call takes whole windows, and leaves out the neighbours and the rows.
    It also multiplies each window's instruments and columns in single precision. The residuals are formed in double,
    so the rounding is about 1e-7 of their size, and a lean pass has thousands of windows to average it out.
    """
    index = jnp.asarray(plan.basis.index)
    coefficients = jnp.asarray(parameters.coefficients)
    present = jnp.argsort(coefficients.ravel() == 0)
    in_play = index[:, parameters.in_play]
    averaged, last, first = jnp.asarray(parameters.means)[..., None, None, None]

    def work(group: Group, stage: Stage) -> tuple[Sums, Details]:
        mean, end, start, variance = _combined(coefficients, present, index, group)
        used = group.weight > 0
        variance = _ahead(variance)

        def residuals() -> tuple[Array, ...]:
            """The weighted residuals of the drift and of g², and the innovations over √dt, by the trapezoid."""
            rest = rates_of(group, parameters.field) - _ahead(end, 1) - _ahead(start)
            by_trapezoid = rest - (_ahead(mean) + _ahead(mean, 1)) / 2
            e = jnp.where(used, by_trapezoid * jnp.sqrt(group.duration), 0)
            of_drift = (rest - _over_step(mean, group)) * group.weight
            of_diffusion = (e**2 - variance) * group.weight
            return of_drift, of_diffusion, e

        def over_step() -> tuple[Array, Array]:
            """The terms in play over each step: weighted under the time rule, and from its two frames, as in e."""
            now, later = _ahead(terms), _ahead(terms, 1)
            means = under_rule(terms, group, parameters.means) * group.weight
            return means, (averaged / 2 + last) * later + (averaged / 2 + first) * now

        *r, e = stage(residuals)
        terms = stage(lambda: terms_of(group, in_play))
        means, two_frames = stage(over_step)

        def instruments() -> Array:
            """The terms on each step's first frame, as [*clusters, terms, *rows]."""
            return jnp.moveaxis(_ahead(terms_of(group, index)), 0, len(clusters_shape))

        # One product for each cluster gives both scores and G.
        clusters_shape = e.shape[: 1 if lean else 2]
        cluster_count = math.prod(clusters_shape)

        def by_cluster(z: Array, stacked: Array) -> Float[Array, "clusters terms columns"]:
            """The instruments times the stacked columns. It is twice as fast with the columns side by side."""
            columns = stage(lambda: jnp.moveaxis(stacked, 0, -1)).reshape(cluster_count, -1, len(stacked))
            return einsum("ckn,cna->cka", z.reshape(cluster_count, index.shape[1], -1), columns)

        if lean:
            # Each group has units of its own, so that no value leaves the range of single precision.
            sizes = _rms(group.factors)[index].prod(0)
            units = jnp.concatenate([_rms(jnp.stack(r)), sizes[parameters.in_play]])
            z = stage(lambda: _single(instruments(), sizes, axis=1))
            stacked = stage(lambda: _single(jnp.concatenate([jnp.stack(r), means]), units, axis=0))
            products = by_cluster(z, stacked) * jnp.outer(sizes, units)
        else:  # the instruments are fused with their transposition
            products = by_cluster(instruments(), stage(lambda: jnp.concatenate([jnp.stack(r), means])))
        scores = products[..., :RESIDUALS].T
        design = products[..., RESIDUALS:].sum(0)
        weights = group.weight.reshape(cluster_count, -1).sum(-1)
        successive = (e[:, 1:] * e[:, :-1]).sum(-1)
        covariance = einsum("ikc,ilc->ikl", scores, scores)
        clusters = (weights > 0).sum(dtype=scores.dtype)
        sums = Sums(
            rows=weights.sum(),
            scores=scores.sum(-1),
            covariance=covariance,
            clusters=clusters,
            by_frame=covariance,
            frames=clusters,
            design=design,
            slopes=product(two_frames, (e * group.weight * jnp.sqrt(group.duration))[None])[:, 0],
            energy=_dot(e**2, group.weight),
            neighbours=jnp.zeros(3) if lean else _neighbours(e, used, plan.line),
            memory=jnp.stack([successive.sum(), (successive**2).sum(), _dot(e, e)]),
            negative=_dot(variance < 0, group.weight),
        )
        return sums, Details(scores, None if lean else jnp.stack([e, jnp.where(used, variance, jnp.nan)]))

    return _each_group(work, batch, steps, dx, offsets, plan)
