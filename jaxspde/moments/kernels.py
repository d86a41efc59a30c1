"""Sums over a batch of windows at lag 0 with flat weights, which need no transform. All are pure."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..streaming import LOOKAHEAD, Batch, Cutter, batch_rows, current_device
from ..terms import evaluate_padded, halo_of
from .basis import Basis, with_offsets
from .rules import Steps
from .xla import apart, einsum, kernel

_CALL_ROWS = 2**16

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
        fuse: Whether XLA may fuse the stages.
    """

    basis: Basis
    halo: tuple[int, ...]
    spectral: bool
    line: int
    group: int
    fuse: bool

    @staticmethod
    def halo_for(basis: Basis, ndim: int, spectral: bool) -> tuple[int, ...]:
        return (0,) * ndim if spectral else halo_of(basis.terms, ndim)

    @classmethod
    def of(cls, cutter: Cutter, basis: Basis, spectral: bool, windows: int, device: Any = None) -> "Plan":
        """For at most this many windows at a time."""
        layout, device = cutter.layout, device or current_device()
        group = min(max(round(batch_rows(len(basis.terms), device) / (layout.length * layout.nodes)), 1), windows)
        return cls(basis, cutter.halo, spectral, layout.tile[-1], group, device.platform != "cpu")

    def batch_size(self, windows: int, rows_each: int) -> int:
        """Whole groups that share `windows` windows evenly between calls of bounded size."""
        calls = math.ceil(windows * rows_each / _CALL_ROWS)
        return self.group * math.ceil(windows / calls / self.group)


class Parameters(NamedTuple):
    """One field's equation as arrays, so that a new one needs no compilation.

    Attributes:
        field: Its place in the basis.
        tables: By their two factors, the coefficients of the drift that are averaged over a step, that act at its end
            and that act at its start, and those of g².
        in_play: The two factors of each term whose column of G is wanted.
        means: Which of the three ways each of those acts in.
    """

    field: ArrayLike
    tables: Float[ArrayLike, "4 left right"]
    in_play: Int[ArrayLike, "2 columns"]
    means: Float[ArrayLike, "3 columns"]


class Products(NamedTuple):
    """Zᵀ times the terms' means over each step, their last values and their first; Zᵀ Δu / dt; the rows' weight."""

    design: Float[Any, "3 terms terms"]
    rates: Float[Any, "terms fields"]
    rows: Float[Any, ""]


class Sums(NamedTuple):
    """What a pass adds up. Index 0 is the drift, with r = Δu / dt − f, and 1 is g², with r = dt (Δu / dt − f)² − g².

    Attributes:
        rows: The total weight of the increments.
        scores: Σ Zᵀr.
        spread: Σ s sᵀ over clusters, where s is a cluster's score.
        clusters: How many clusters hold a row.
        design: The columns of G for the terms in play.
        slopes: Σ e × each of those terms, for the innovations e: how their squares depend on its coefficient.
        energy: Σ e² / dt.
        neighbours: Over pairs of adjacent nodes: their count, Σ e e', and Σ (e² + e'²) / 2.
        memory: For innovations one and two steps apart: Σ e e', its variance, and Σ e².
        negative: The weight of the increments on which g² is negative.
    """

    rows: Float[Any, ""]
    scores: Float[Any, "2 terms"]
    spread: Float[Any, "2 terms terms"]
    clusters: Float[Any, ""]
    design: Float[Any, "terms columns"]
    slopes: Float[Any, " columns"]
    energy: Float[Any, ""]
    neighbours: Float[Any, " 3"]
    memory: Float[Any, "2 3"]
    negative: Float[Any, ""]

    @classmethod
    def zero(cls, terms: int, columns: int) -> "Sums":
        shapes: list[Any] = [(), (2, terms), (2, terms, terms), (), (terms, columns), columns, (), 3, (2, 3), ()]
        return cls._make(map(np.zeros, shapes))


class _Group(NamedTuple):
    """The factors and fields on some windows, zero where they have no value, and what their steps need."""

    left: Float[Array, "left windows frames nodes"]
    right: Float[Array, "right windows frames nodes"]
    state: Float[Array, "fields windows frames nodes"]
    weight: Float[Array, "windows steps nodes"]
    duration: Float[Array, "windows steps 1"]
    mean: Float[Array, "4 windows steps nodes"]  # the weights of frames n to n + 3: a cubic's, or else a trapezoid's


def _add(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, parts)


def _ahead(a: Array, frames: int = 0) -> Array:
    """Frame n + `frames` for each step n of the windows."""
    return a[..., frames : a.shape[-2] - LOOKAHEAD + frames, :]


def _product(a: Float[Array, "a ..."], b: Float[Array, "b ..."]) -> Float[Array, "a b"]:
    return einsum("an,bn->ab", a.reshape(len(a), -1), b.reshape(len(b), -1))


def _factors(values: Mapping[str, Array], dx: Sequence[float], plan: Plan) -> tuple[list[Array], Bool[Array, "..."]]:
    factors = [*plan.basis.left, *plan.basis.right, *plan.basis.targets]
    arrays = evaluate_padded(factors, values, dx, plan.halo, plan.spectral)
    required = plan.basis.required_factors | set(plan.basis.targets)
    valid = jnp.isfinite(_add(a for a, factor in zip(arrays, factors, strict=True) if factor in required))
    flat = lambda a: a.reshape(*a.shape[:2], -1)  # noqa: E731
    return [flat(jnp.where(jnp.isfinite(a), a, 0)) for a in arrays], flat(valid)


def _each_group(
    work: Callable[[_Group, Stage], Any], batch: Batch, steps: Steps, dx: Sequence[float], offsets: Offsets, plan: Plan
) -> Any:
    stage: Stage = (lambda job: job()) if plan.fuse else functools.partial(apart, always=dx[0] > 0)
    left, right = len(plan.basis.left), len(plan.basis.left) + len(plan.basis.right)

    def one(windows: Batch) -> Any:
        arrays, valid = stage(lambda: _factors(with_offsets(windows.values, offsets), dx, plan))
        stacks = stage(lambda: (jnp.stack(arrays[:left]), jnp.stack(arrays[left:right]), jnp.stack(arrays[right:])))
        duration, weight, cubic, has_cubic = (jnp.asarray(a)[windows.frames[:, :-LOOKAHEAD], None] for a in steps)

        def rows() -> tuple[Array, Array]:
            four = (has_cubic & _ahead(valid, 2) & _ahead(valid, 3))[None]
            mean = jnp.where(four, jnp.moveaxis(cubic, -1, 0), jnp.array([0.5, 0.5, 0, 0]).reshape(4, 1, 1, 1))
            return jnp.where(_ahead(valid) & _ahead(valid, 1), weight * windows.node_weights[:, None], 0), mean

        weight, mean = stage(rows)
        return work(_Group._make([*stacks, weight, duration, mean]), stage)

    return jax.lax.map(one, jax.tree.map(lambda a: a.reshape(-1, plan.group, *a.shape[1:]), batch))


def _terms(group: _Group, index: Any) -> Float[Array, "terms windows frames nodes"]:
    return group.left[index[0]] * group.right[index[1]]


def _over_step(a: Array, group: _Group) -> Array:
    return _add(weight * _ahead(a, j) for j, weight in enumerate(group.mean))


def _rates(group: _Group) -> Float[Array, "fields windows steps nodes"]:
    return (_ahead(group.state, 1) - _ahead(group.state)) / group.duration


def _summed(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.sum(0), tree)


@kernel("plan")
def multiply_batch(batch: Batch, steps: Steps, dx: Sequence[float], offsets: Offsets, plan: Plan) -> Products:
    """All terms against all terms."""

    def work(group: _Group, stage: Stage) -> Products:
        terms = stage(lambda: _terms(group, plan.basis.index))
        z = stage(lambda: _ahead(terms) * group.weight)
        means = stage(lambda: (_over_step(terms, group), _ahead(terms, 1), _ahead(terms)))
        return Products(jnp.stack([_product(z, a) for a in means]), _product(z, _rates(group)), group.weight.sum())

    return _summed(_each_group(work, batch, steps, dx, offsets, plan))


@kernel("plan")
def stack_batch(
    batch: Batch, steps: Steps, dx: Sequence[float], offsets: Offsets, plan: Plan
) -> Float[Array, "columns steps nodes"]:
    """Sums over the windows of 1, the terms, and each field's Δu / dt and Δu² / dt, where all have a value."""

    def work(group: _Group, stage: Stage) -> Array:
        terms, rates = stage(lambda: _ahead(_terms(group, plan.basis.index))), _rates(group)
        targets = jnp.stack([rates, rates**2 * group.duration], 1).reshape(-1, *rates.shape[1:])
        return jnp.concatenate([jnp.where(group.weight > 0, a, 0).sum(1) for a in (targets[:1] ** 0, terms, targets)])

    return _each_group(work, batch, steps, dx, offsets, plan).sum(0)


def _combined(table: Float[Array, "left right"], group: _Group) -> Float[Array, "windows frames nodes"]:
    return _add(
        left * _add(c * right for c, right in zip(row, group.right, strict=True))
        for row, left in zip(table, group.left, strict=True)
    )


def _correlations(e: Float[Array, "windows steps nodes"], used: Array, line: int) -> tuple[Array, Array]:
    here, present = e.reshape(-1, line), used.reshape(-1, line)
    pairs, a, b = present[:, 1:] & present[:, :-1], here[:, 1:], here[:, :-1]
    neighbours = jnp.stack([jnp.where(pairs, s, 0).sum() for s in (jnp.ones_like(a), a * b, (a * a + b * b) / 2)])
    frames = [(e[:, lag:] * e[:, :-lag]).sum(-1) for lag in (1, 2)]
    return neighbours, jnp.array([[a.sum(), (a**2).sum(), (e**2).sum()] for a in frames])


@kernel("plan", "frames")
def score_batch(
    batch: Batch, steps: Steps, dx: Sequence[float], offsets: Offsets, parameters: Parameters, plan: Plan, frames: int
) -> tuple[Sums, Float[Array, "groups 2 windows steps nodes"]]:
    """The sums of one equation, with clusters of `frames` frames; and on each row, its innovation and g², over √dt."""
    index = plan.basis.index[0] * len(plan.basis.right) + plan.basis.index[1]
    averaged, last, first = jnp.asarray(parameters.means)[..., None, None, None]

    def clustered(a: Array) -> Array:
        a = jnp.pad(a, [(0, 0), (0, -a.shape[1] % frames)] + [(0, 0)] * (a.ndim - 2))
        return a.reshape(-1, frames, *a.shape[2:]).sum(1)

    def work(group: _Group, stage: Stage) -> tuple[Sums, Array]:
        mean, end, start, variance = stage(
            lambda: [_combined(table, group) for table in jnp.asarray(parameters.tables)]
        )
        used = group.weight > 0

        def residuals() -> tuple[Array, Array]:
            rest = _rates(group)[parameters.field] - _ahead(end, 1) - _ahead(start)
            e = jnp.where(used, (rest - (_ahead(mean) + _ahead(mean, 1)) / 2) * jnp.sqrt(group.duration), 0)
            return jnp.stack([rest - _over_step(mean, group), e**2 - _ahead(variance)]) * group.weight, e

        r, e = stage(residuals)
        terms = stage(lambda: _terms(group, jnp.asarray(parameters.in_play)))
        means = stage(
            lambda: (
                (averaged * _over_step(terms, group) + last * _ahead(terms, 1) + first * _ahead(terms)) * group.weight
            )
        )
        z = stage(lambda: _ahead(_terms(group, plan.basis.index)))
        table = stage(lambda: einsum("iawtn,bwtn->wtiab", r[:, None] * _ahead(group.left), _ahead(group.right)))
        scores, weights = clustered(table.reshape(*table.shape[:3], -1)[..., index]), clustered(group.weight.sum(-1))
        two_frames = (averaged / 2 + last) * _ahead(terms, 1) + (averaged / 2 + first) * _ahead(terms)
        neighbours, memory = stage(lambda: _correlations(e, used, plan.line))
        sums = Sums(
            weights.sum(),
            scores.sum(0),
            einsum("cik,cil->ikl", scores, scores),
            (weights > 0).sum(dtype=scores.dtype),
            _product(z, means),
            (two_frames * (e * group.weight * jnp.sqrt(group.duration))).sum((1, 2, 3)),
            (e**2 * group.weight).sum(),
            neighbours,
            memory,
            (group.weight * (_ahead(variance) < 0)).sum(),
        )
        return sums, jnp.stack([e, jnp.where(used, _ahead(variance), jnp.nan)])

    sums, rows = _each_group(work, batch, steps, dx, offsets, plan)
    return _summed(sums), rows
