"""Where to start the search for constants inside terms: a scan of their whole ranges, for the price of one fit.

In that fit the term stands at a few values of its constants. On the data, the term at any other value is a combination
of those, and so are its moment conditions.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import logit

from ..data import Ensemble, lazy
from ..moments.constants import DISCREPANCY
from ..moments.xla import kernel
from ..regression import Regression
from ..results import Findings, Fit
from ..space import AXES
from ..terms import Term, evaluate_padded, halo_of, padded_values, parse_term, with_numbers
from .request import Request, Side

Estimator = Callable[[Request, Mapping[str, float]], Findings]

MOST_CONSTANTS = 3
# How many values each constant takes, in a term that has one, two or three: in the fit, and in the scan.
_FITTED = (12, 5, 4)
_SCANNED = (200, 40, 14)
_ROWS = 2**10  # nodes on which a term is written as a combination of its stand-ins
_BEAM = 4  # sets of terms that the beam search keeps


class Range(NamedTuple):
    """A constant's bounds. If both are positive, shares of it are measured in the logarithm."""

    low: float
    high: float

    def at(self, share: float) -> float:
        """The value at this share of the way from the lower bound to the upper."""
        low, high = self
        return low * (high / low) ** share if low > 0 else low + (high - low) * share

    def share_of(self, value: float) -> float:
        """The share at which this value lies, which is the inverse of `at`."""
        low, high = self
        return math.log(value / low, high / low) if low > 0 else (value - low) / (high - low)

    def span_near(self, value: float) -> float:
        """The width of the range as seen from this value: the derivative of `at` there."""
        return value * math.log(self.high / self.low) if self.low > 0 else self.high - self.low


def owners_of(side: Side, ranges: Mapping[str, Range]) -> dict[int, list[str]]:
    """The names of the constants inside each term that has any and is not ruled out, by the term's index."""
    allowed = np.append(side.chances > 0, side.known != 0)
    inside = {k: sorted(term.fields & set(ranges)) for k, term in enumerate(side.terms) if allowed[k]}
    return {k: names for k, names in inside.items() if names}


def _shares(constants: int, count: int) -> Float[np.ndarray, "points constants"]:
    """The midpoints of a regular grid on the unit cube, with `count` cells along each constant."""
    return (np.array(list(np.ndindex(*[count] * constants))) + 0.5) / count


def _interpolation(
    points: Float[np.ndarray, "points constants"], count: int
) -> Float[np.ndarray, "points fitted 1+constants"]:
    """The weights of multilinear interpolation from `_shares` of this `count`, and their slopes along each share."""
    place = points * count - 0.5
    lower = np.floor(place).clip(0, count - 2).astype(int)
    slopes = np.eye(count)[lower + 1] - np.eye(count)[lower]
    weights = np.eye(count)[lower] + (place - lower)[..., None] * slopes

    def product(along: int | None) -> Float[np.ndarray, "points fitted"]:
        """The tensor product of each constant's weights, with slopes in place of those of the constant `along`."""
        factors = (count * slopes[:, k] if k == along else weights[:, k] for k in range(points.shape[1]))
        return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(points), -1), factors)

    return np.stack([product(along) for along in (None, *range(points.shape[1]))], -1)


def _patches(data: Ensemble, halo: tuple[int, ...]) -> dict[str, Float[np.ndarray, "rows *patch"]]:
    """The fields and coordinates around some nodes, as far as a stencil reaches."""
    frames = {name: lazy.sample(array) for name, array in data.fields.items()}
    rng = np.random.default_rng(0)
    offsets = np.ix_(*(np.arange(-h, h + 1) for h in (0, *halo)))[1:]
    centres = (rng.integers(h, n - h, _ROWS) for h, n in zip(halo, data.grid.shape, strict=True))
    nodes = [c.reshape(-1, *[1] * len(halo)) + offset for c, offset in zip(centres, offsets, strict=True)]
    frame = rng.integers(len(next(iter(frames.values()))), size=(_ROWS, *[1] * len(halo)))
    values = {name: u[frame, *nodes].astype(float) for name, u in frames.items()}
    values |= {axis: x[node] for axis, x, node in zip(AXES, data.grid.coordinates, nodes, strict=False)}
    return values | {"t": rng.choice(data.times, frame.shape)}


def _whole_frames(data: Ensemble, term: Term, halo: tuple[int, ...]) -> dict[str, Array]:
    """The fields and coordinates on a few padded frames, which is what a nonlocal term needs in place of patches."""
    frames = {name: lazy.sample(array).astype(float) for name, array in data.fields.items()}
    has_gaps = np.any([np.isnan(u).reshape(len(u), -1).any(1) for u in frames.values()], 0)
    kept = np.argsort(has_gaps, kind="stable")[: math.ceil(_ROWS / data.grid.size)]
    times = np.random.default_rng(0).choice(data.times, (len(kept), *[1] * len(halo)))
    return padded_values([term], {name: u[kept] for name, u in frames.items()}, data.grid, times, halo)  # type: ignore[misc]


@kernel("term", "ranges", "halo")
def _family(
    shares: Float[Array, "points constants"],
    patches: Mapping[str, Array],
    dx: Sequence[float],
    term: Term,
    ranges: tuple[tuple[str, Range], ...],
    halo: tuple[int, ...],
) -> Float[Array, "points rows 1+constants"]:
    """The term at each point of the ranges, and its slopes along their shares."""

    def values(point: Array) -> Array:
        constants = {name: jnp.full((1,) * (1 + len(dx)), own.at(point[j])) for j, (name, own) in enumerate(ranges)}  # type: ignore[arg-type]
        return evaluate_padded([term], {**patches, **constants}, dx, halo)[0].ravel()

    return jax.vmap(lambda point: jnp.column_stack([values(point), jax.jacfwd(values)(point)]))(shares)


def _gauss_newton(
    target: Float[np.ndarray, " rows"], family: Float[np.ndarray, "points rows 1+constants"], reach: float
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points constants"]]:
    """The χ² after one Gauss-Newton step of at most `reach` from each point, and those steps."""
    gram = family.swapaxes(1, 2) @ family
    projection = target @ family
    ridge = np.finfo(float).eps * np.trace(gram, axis1=1, axis2=2) + np.finfo(float).tiny
    regularized = gram + ridge[:, None, None] * np.eye(projection.shape[1])
    solution = np.linalg.solve(regularized, projection[..., None])[..., 0]
    # A slope's coefficient is the term's times the step.
    of_term, of_slopes = solution[:, :1], solution[:, 1:]
    steps = (of_slopes / np.where(of_term != 0, of_term, 1)).clip(-reach, reach)
    moved = np.column_stack([np.ones(len(steps)), steps])
    size = np.einsum("pa,pab,pb->p", moved, gram, moved) + ridge
    return target @ target - np.sum(moved * projection, 1) ** 2 / size, steps


def _square_root(regression: Regression) -> Float[np.ndarray, "terms+1 terms+1"]:
    """Rows that have a regression's products. Their columns stand for the terms, and then for the target."""
    border = np.append(regression.projection, regression.target_energy)
    products = np.vstack([np.column_stack([regression.gram, regression.projection]), border])
    sizes = np.sqrt(np.diag(products).clip(np.finfo(float).tiny))
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    return np.sqrt(values.clip(0))[:, None] * vectors.T * sizes


class _Trial(NamedTuple):
    """A scanned term at its best constants, beside one set of other terms.

    Attributes:
        score: The χ², plus the penalties of the other terms.
        gain: By how much the term lowers the χ².
        others: The indices of the other terms.
        shares: The constants, as shares of their ranges.
    """

    score: float
    gain: float
    others: tuple[int, ...]
    shares: Float[np.ndarray, " constants"]


class _Scan(NamedTuple):
    """One term with constants inside, and the terms that stand for it in the fit."""

    term: Term
    ranges: tuple[tuple[str, Range], ...]

    def at(self, shares: Float[np.ndarray, " constants"]) -> dict[str, float]:
        """The value of each constant at these shares of the ranges."""
        return {name: float(own.at(share)) for (name, own), share in zip(self.ranges, shares, strict=True)}

    @property
    def _fitted(self) -> Float[np.ndarray, "points constants"]:
        """The shares at which the term stands in the fit."""
        return _shares(len(self.ranges), _FITTED[len(self.ranges) - 1])

    @property
    def terms(self) -> list[Term]:
        """The stand-ins: the term with numbers for its constants, at each of the `_fitted` points."""
        names = (with_numbers(self.term.name, self.at(point)) for point in self._fitted)
        return [parse_term(name, self.term.functions) for name in names]

    def _combinations(self, data: Ensemble, points: np.ndarray) -> Float[np.ndarray, "points fitted 1+constants"]:
        """The term and its slopes at each of these points, as least-squares combinations of the stand-ins.

        A noisy field is rough in time, so between two delays it is known no better than by interpolation.
        """
        if self.term.supplied:
            return _interpolation(points, _FITTED[len(self.ranges) - 1])
        halo = halo_of([self.term], data.grid.ndim)
        patches = _patches(data, halo) if self.term.local else _whole_frames(data, self.term, halo)
        shares = np.concatenate([self._fitted, points])
        values = np.asarray(_family(shares, patches, data.grid.dx, self.term, self.ranges, halo))
        is_defined = np.isfinite(values[: len(self._fitted), :, 0]).all(0)
        fitted, family = np.split(values[:, is_defined], [len(self._fitted)])
        sizes = np.linalg.norm(fitted[..., 0], axis=1)[:, None].clip(np.finfo(float).tiny)
        inverse = np.linalg.pinv((fitted[..., 0] / sizes).T, DISCREPANCY**3) / sizes
        return inverse @ np.nan_to_num(family, posinf=0, neginf=0)

    def best(
        self, data: Ensemble, side: Side, fit: Fit, others: Int[np.ndarray, " others"]
    ) -> tuple[float, np.ndarray]:
        """The χ² that the term gains at its best constants, and those constants as shares of their ranges.

        The term is fitted beside the `others`, which a beam search drops one by one, since each costs a penalty.
        """
        regression = fit._regression
        assert regression is not None
        rows = _square_root(regression)
        count = _SCANNED[len(self.ranges) - 1]
        points = _shares(len(self.ranges), count)
        family = rows[:, [side.terms.index(term) for term in self.terms]] @ self._combinations(data, points)
        # As in Schwarz's criterion.
        costs = np.log1p(float(regression.target_energy)) - 2 * logit(side.chances.clip(max=0.5))

        def beside(kept: tuple[int, ...]) -> _Trial:
            """The scan with the `kept` terms projected out of the target and of the term."""
            q = np.linalg.qr(rows[:, kept])[0]
            target = rows[:, -1] - q @ (q.T @ rows[:, -1])
            squares, steps = _gauss_newton(target, family - q @ (q.T @ family), 1 / count)
            at = int(np.nanargmin(squares))
            score = squares[at] + costs[list(kept)].sum()
            return _Trial(score, target @ target - squares[at], kept, points[at] + steps[at])

        best = beside(tuple(others.tolist()))
        beam = [best]
        while fewer := {
            tuple(k for k in trial.others if k != dropped)
            for trial in beam
            for dropped in trial.others
            if not side.forced[dropped]
        }:
            beam = sorted(map(beside, sorted(fewer)), key=lambda trial: trial.score)[:_BEAM]
            best = min(best, beam[0], key=lambda trial: trial.score)
        return best.gain, best.shares.clip(0, 1)


def _scans_of(side: Side, ranges: Mapping[str, Range]) -> list[_Scan]:
    """A scan for each term of the side that holds constants."""
    return [
        _Scan(side.terms[k], tuple((name, ranges[name]) for name in names))
        for k, names in owners_of(side, ranges).items()
    ]


def _with_stand_ins(side: Side, scans: Sequence[_Scan], ranges: Mapping[str, Range]) -> Side:
    """The side with the scans' stand-ins added. The terms that hold constants, and delayed stand-ins, are ruled out."""
    is_plain = np.array([term.fields.isdisjoint(ranges) for term in side.terms])
    side = dataclasses.replace(side, known=side.known * is_plain[side.free :])
    extra = dict.fromkeys(term for scan in scans for term in scan.terms if term not in side.terms[: side.free])
    wide = side.with_chances(side.chances * is_plain[: side.free]).widened(list(extra))
    is_delayed = np.array([term in extra and bool(term.supplied) for term in wide.terms[: wide.free]])
    return wide.with_chances(wide.chances * ~is_delayed)


def starting_values(
    estimate: Estimator, data: Ensemble, request: Request, ranges: Mapping[str, Range]
) -> dict[str, float]:
    """A starting value for each constant, from one fit with stand-ins and a scan of each term's ranges.

    Where terms share a constant, the one that explains most sets it. One that no scan sets starts in the middle of its
    range. Stand-ins with a delay are summed but not selected: together they could mimic the rate of change itself.
    """
    scans = [_scans_of(side, ranges) for side in request.sides]
    sides = [_with_stand_ins(side, own, ranges) for side, own in zip(request.sides, scans, strict=True)]
    values = {name: bounds.at(0.5) for name, bounds in ranges.items()}
    fits = estimate(request.with_sides(sides), values).fits
    found = []
    for side, fit, own in zip(sides, fits, scans, strict=True):
        if not fit._regression:
            continue
        for scan in own:
            free, stand_ins = side.terms[: side.free], scan.terms
            # The stand-ins may have displaced a term without derivatives, which then needs another chance.
            plain = np.array([term.pointwise and term not in side.rigid for term in free]) & (side.chances > 0)
            others = (plain | fit.selected[: side.free]) & [term not in stand_ins for term in free]
            gain, shares = scan.best(data, side, fit, np.flatnonzero(others))
            found.append((gain, scan.at(shares)))
    for _, constants in sorted(found, key=lambda pair: pair[0]):  # the largest gain comes last, and prevails
        values |= constants
    return values
