"""The Kramers-Moyal sums of a whole ensemble as one pure function, which `jit`, `vmap` and `grad` can transform.

The frames of all runs are laid end to end, and one scan takes a block of them at a time. Each block is a window of
`kernels.py`, so the terms, the rates and the means over a step are those that `discover` sums.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..space import Dirichlet, Grid, Open
from ..statespace.mesh import closed
from ..streaming import LOOKAHEAD, batch_rows
from ..terms import Functions, Term, padded_values
from . import kernels
from .basis import Basis
from .rules import EXPLICIT, Steps, step_means
from .xla import apart

_BATCHES_PER_BLOCK = 4


class Question(NamedTuple):
    """Which regression is wanted. It is static under `jit`.

    Attributes:
        library: The candidate terms.
        field: The field whose increments are explained.
        drift: For g², the terms of the drift that is taken from each increment first. None asks for the drift itself.
        rule: Where within a step the drift acts, as an index of `RULES`.
        lag: How many frames before each step its instruments are taken.
        averaged: Whether each row is a mean over the runs, as in the paper.
        spectral: Whether derivatives are spectral.
        margin: How many nodes beside an open edge or a gap are left out.
    """

    library: tuple[Term, ...]
    field: str
    drift: tuple[Term, ...] | None
    rule: int
    lag: int
    averaged: bool
    spectral: bool
    margin: int

    @property
    def basis(self) -> Basis:
        """The library's terms, and then any others of the drift."""
        terms = tuple(dict.fromkeys([*self.library, *(self.drift or ())]))
        return Basis(terms, len(terms), (self.field,))

    @property
    def acts_at_start(self) -> bool:
        """Whether the regressors are the terms on a step's first frame. Those of g² always are, as Itô has it."""
        return self.rule == EXPLICIT or self.drift is not None

    @property
    def has_instruments(self) -> bool:
        """Whether the regressors share noise with the target, so that they must be forecast from earlier frames."""
        return not self.averaged and (self.lag > 0 or not self.acts_at_start)


class Recorded(NamedTuple):
    """The arrays of an ensemble, the constants inside the terms, and the coefficients of a `Question`'s drift."""

    fields: dict[str, Float[Array, "runs frames *space"]]
    grid: Grid
    times: Float[Array, " frames"]
    steps: Steps
    constants: dict[str, Float[Array, ""]]
    functions: Functions
    coefficients: Float[Array, " drift"]


class Totals(NamedTuple):
    """Weighted sums over the rows, for instruments Z, regressors X and the target y.

    Attributes:
        products: Zᵀ[Z, X, y], or Xᵀ[X, y] if the regressors are their own instruments.
        energy: yᵀy.
        rows: How many rows there are.
        undefined: Which factors of the basis were not finite on some node that counts.
    """

    products: Float[Array, "terms columns"]
    energy: Float[Array, ""]
    rows: Float[Array, ""]
    undefined: Bool[Array, " factors"]


class _Rows(NamedTuple):
    """One block's rows. `columns` are the instruments if there are any, the regressors, and the target."""

    columns: Float[Array, "columns steps nodes"]
    weight: Float[Array, "steps nodes"]
    undefined: Bool[Array, " factors"]


def _block_length(frames: int, nodes: int, terms: int) -> int:
    """The frames in a block. A length that divides them all is preferred, since padding would copy the data."""
    wanted = min(max(_BATCHES_PER_BLOCK * batch_rows(terms) // nodes, 2), frames)
    divisors = [length for length in range(wanted, wanted // 4, -1) if frames % length == 0]
    return divisors[0] if divisors else wanted


def _nodes_lost(wall: Any, margin: int) -> int:
    """How many nodes are left out at this wall: the margin at an open one, and the pinned node at a Dirichlet one."""
    if isinstance(wall, Open):
        return margin
    return int(isinstance(wall, Dirichlet))


def _inner_nodes(grid: Grid, fields: Mapping[str, Any], margin: int) -> Bool[np.ndarray, "*space"]:
    """The nodes that no Dirichlet wall pins, and that are not within the margin of an open edge."""
    inner = np.ones(grid.shape, bool)
    for name in fields:
        for axis, walls in enumerate(grid._of(name).boundary):
            low, high = (_nodes_lost(wall, margin) for wall in walls)
            along = np.moveaxis(inner, axis, 0)
            along[:low] = False
            along[len(along) - min(high, len(along)) :] = False
    return inner


def _clear_of_gaps(known: Bool[Array, "frames *space"], margin: int, periodic: tuple[bool, ...]) -> Array:
    """The nodes that have no gap within the margin along each axis."""
    for axis, wraps in enumerate(periodic, start=1):
        widths = [(margin, margin) if a == axis else (0, 0) for a in range(known.ndim)]
        padded = jnp.pad(known, widths, "wrap" if wraps else "edge")
        nodes = known.shape[axis]
        shifts = (jax.lax.slice_in_dim(padded, first, first + nodes, axis=axis) for first in range(2 * margin + 1))
        known = functools.reduce(jnp.logical_and, shifts)
    return known


def _filled(u: Float[Array, "frames *space"]) -> Float[Array, "1 frames *space"]:
    """The field with its mean in each gap. No row reads that, but a NaN would spoil the gradient of the other rows."""
    known = jnp.isfinite(u)
    usual = jnp.where(known, u, 0).sum() / jnp.maximum(known.sum(), 1)
    filling = jax.lax.stop_gradient(jnp.where(known.any(), usual, 1)).astype(u.dtype)
    return jnp.where(known, u, filling)[None]


def _rows(window: Mapping[str, Array], frame: Int[Array, " frames"], recorded: Recorded, question: Question) -> _Rows:
    """The rows of one window, which holds `lag` frames before its steps and `LOOKAHEAD` after them."""
    grid, basis, lag = recorded.grid, question.basis, question.lag
    stage = functools.partial(apart, always=frame[0] >= 0)
    halo = kernels.Plan.halo_for(basis, grid.ndim, question.spectral)
    plan = kernels.Plan(basis, halo, question.spectral, grid.shape[-1], 1)

    known = functools.reduce(jnp.logical_and, map(jnp.isfinite, window.values()))
    if question.spectral or not all(term.local for term in basis.terms):
        known &= known.all(range(1, known.ndim), keepdims=True)
    known = _clear_of_gaps(known, max(question.margin, *halo), grid.periodic)
    valid = (known & _inner_nodes(grid, window, question.margin)).reshape(1, len(frame), -1)

    times = recorded.times[frame].reshape(1, -1, *[1] * grid.ndim)
    values = {name: value.reshape([1] * times.ndim) for name, value in recorded.constants.items()}
    for name, u in window.items():
        values |= padded_values(basis.terms, {name: _filled(u)}, closed(grid._of(name)), times, halo)
    factors = kernels.factors_of(values, grid.dx, plan, stage, recorded.functions)
    undefined = (valid & ~jnp.isfinite(factors)).any((1, 2, 3))
    factors = stage(lambda: jnp.where(valid & jnp.isfinite(factors), factors, 0))

    every_node = jnp.ones((1, grid.size), factors.dtype)
    group = kernels.group_of(factors[:, :, lag:], valid[:, lag:], frame[None, lag:], every_node, recorded.steps, stage)
    steps = group.weight.shape[1]
    own = basis.columns(question.library)
    has_past = valid[0, :steps] & (frame[lag : lag + steps, None] >= lag)

    def under_rule(columns: np.ndarray) -> Float[Array, "columns 1 steps nodes"]:
        means = step_means(basis.terms, question.field, grid.ndim)[question.rule][:, columns]
        return kernels.under_rule(kernels.terms_of(group, basis.index[:, columns]), group, means)

    def columns() -> Array:
        target = kernels.rates_of(group, 0)
        if question.drift:
            target -= (recorded.coefficients[:, None, None, None] * under_rule(basis.columns(question.drift))).sum(0)
        if question.drift is not None:
            target = target**2 * group.duration
        terms = kernels.terms_of(group._replace(factors=factors), basis.index[:, own])
        instruments = [terms[:, :, :steps]] * question.has_instruments
        regressors = terms[:, :, lag : lag + steps] if question.acts_at_start else under_rule(own)
        return jnp.concatenate([*instruments, regressors, target[None]])[:, 0]

    return _Rows(stage(columns), group.weight[0] * has_past, undefined)


def _totals(rows: _Rows, terms: int) -> Totals:
    """The weighted sums of these rows, whose first `terms` columns multiply all the others."""
    products = kernels.product(rows.columns[:terms] * rows.weight, rows.columns)
    energy = jnp.sum(rows.columns[-1] ** 2 * rows.weight)
    return Totals(products, energy, jnp.sum(rows.weight > 0, dtype=energy.dtype), rows.undefined)


def _stacked(rows: _Rows) -> Float[Array, "1+columns steps nodes"]:
    """A column of ones and then the rows' columns, zero off the rows that count, to be summed over runs."""
    return jnp.where(rows.weight > 0, jnp.concatenate([jnp.ones_like(rows.columns[:1]), rows.columns]), 0)


@eqx.filter_jit
def totals_of(recorded: Recorded, question: Question) -> Totals:
    """The sums over all rows, in JAX's widest floating type. Memory does not grow with the runs, also under `grad`."""
    dtype = jnp.result_type(float)
    terms = len(question.library)
    runs, frames, *space = next(iter(recorded.fields.values())).shape
    length = _block_length(runs * frames, math.prod(space), terms)
    blocks = math.ceil(runs * frames / length)
    overlap = question.lag + LOOKAHEAD

    def in_blocks(u: Array) -> Array:
        u = u.reshape(-1, *space)
        spare = blocks * length - len(u)
        if spare:
            u = jnp.concatenate([u, jnp.full((spare, *space), jnp.nan, dtype)])
        return u.reshape(blocks, length, *space)

    @jax.checkpoint
    def summed(window: Mapping[str, Array], frame: Array) -> tuple[Any, Array]:
        rows = _rows(window, frame, recorded, question)
        sums = _stacked(rows) if question.averaged else _totals(rows, terms)[:-1]
        return sums, rows.undefined

    def advance(carry: tuple[Any, ...], block: tuple[Mapping[str, Array], Array]) -> tuple[tuple[Any, ...], None]:
        sums, undefined, later = carry
        values, number = block
        window = {name: jnp.concatenate([u.astype(dtype), later[name]]) for name, u in values.items()}
        frame = (number * length + jnp.arange(length + overlap)) % frames
        more, here = summed(window, frame)
        sums = sums.at[:, frame[:length]].add(more) if question.averaged else jax.tree.map(jnp.add, sums, more)
        return (sums, undefined | here, {name: u[:overlap] for name, u in window.items()}), None

    zero: Any = jnp.zeros((terms + 2, frames, math.prod(space)), dtype)
    if not question.averaged:
        columns = 2 * terms + 1 if question.has_instruments else terms + 1
        zero = tuple(jnp.zeros(shape, dtype) for shape in [(terms, columns), (), ()])
    beyond = {name: jnp.full((overlap, *space), jnp.nan, dtype) for name in recorded.fields}
    first = zero, jnp.zeros(len(question.basis.factors), bool), beyond
    # Backwards, so that each block is handed the frames that follow it.
    everything = {name: in_blocks(u) for name, u in recorded.fields.items()}, jnp.arange(blocks)
    (sums, undefined, _), _ = jax.lax.scan(advance, first, everything, reverse=True)
    if not question.averaged:
        return Totals(*sums, undefined)  # type: ignore[call-arg]
    means = sums[1:] / jnp.maximum(sums[0], 1)
    weight = (sums[0] > 0).astype(dtype)
    return _totals(_Rows(means, weight, undefined), terms)
