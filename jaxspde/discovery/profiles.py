"""Coefficients that vary in space or time: each term times some waves is more columns for the same estimator."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..data import Ensemble
from ..moments import Assumptions
from ..moments.constants import DISCREPANCY
from ..results import Findings, Fit, Profile
from ..space import AXES
from ..terms import Term, as_factor, parse_term
from .request import Group, Request, Side

_COLUMNS = 96  # for all terms together, first while any may vary and then for those that do
_MOST_CYCLES = 16
_NODES_PER_CYCLE = 4
_LEAST_CYCLES = 1.5
_ROWS_PER_COLUMN = 50
_MOST_POINTS = 2**22
_MARGIN = 1 / 6  # of an axis that does not wrap, at each end: the cosines are flat at its far side, not at the data's


class Wave(NamedTuple):
    """cos(rate × (position − start) + phase), which has so many `cycles` across the data."""

    rate: float
    phase: float
    cycles: float


class Axis(NamedTuple):
    """An axis along which coefficients may vary: time, or one of space."""

    name: str
    positions: Float[np.ndarray, " nodes"]
    periodic: bool

    @property
    def waves(self) -> list[Wave]:
        """The basis of a profile along this axis: the constant, and then ever shorter waves.

        A periodic axis has sines and cosines. Any other has the cosines of an interval with a margin at each end.
        """
        count, span = len(self.positions), float(np.ptp(self.positions))
        most = min(count / _NODES_PER_CYCLE, _MOST_CYCLES)
        if self.periodic:
            rate = 2 * math.pi * (count - 1) / (count * span)  # of one cycle in a period
            phases = (0.0, -math.pi / 2)  # cosine and sine
            return [Wave(0, 0, 0), *(Wave(m * rate, phase, m) for m in range(1, int(most) + 1) for phase in phases)]
        half_cycles = np.arange(int(2 * most * (1 + 2 * _MARGIN)) + 1) / (1 + 2 * _MARGIN)
        return [Wave(math.pi * h / span, math.pi * h * _MARGIN, h / 2) for h in half_cycles.tolist()]

    def values(self, wave: Wave) -> Float[np.ndarray, " nodes"]:
        """The wave at each position."""
        return np.cos(wave.rate * (self.positions - self.positions[0]) + wave.phase)

    def text(self, wave: Wave, held: bool) -> str:
        """The wave as the text of a term. If `held`, a wave in time keeps its end values outside the recording."""
        first, last = self.positions[[0, -1]].tolist()
        if held and self.name == "t":
            # (|t − first| − |t − last| + last − first) / 2 is t − first, clipped to the recording.
            inside = f"{wave.rate / 2!r}*(abs(t - {first!r}) - abs(t - {last!r}) + {last - first!r}) + {wave.phase!r}"
        else:
            inside = f"{wave.rate!r}*{self.name} + {wave.phase - wave.rate * first!r}"
        return f"cos({inside})".replace("+ -", "- ").replace("- -", "+ ")


def axis_names(vary: Any) -> list[Any]:
    """The names that `vary=` gives, as "x", "t,x" or a list. There are none if it is neither."""
    names = re.split(r"[\s,]+", vary.strip()) if isinstance(vary, str) else vary
    return list(names) if isinstance(names, Iterable) else []


def axes_of(vary: Any, data: Ensemble) -> tuple[Axis, ...]:
    """The axes that `vary=` names, in the data's order."""
    every = [Axis("t", data.times, False), *map(Axis, AXES, data.grid.coordinates, data.grid.periodic)]
    names = axis_names(vary)
    if not names or not {*names} <= {axis.name for axis in every}:
        raise ValueError(
            f"vary= takes some of the data's axes, {', '.join(axis.name for axis in every)}, as in 'x' or 't,x', "
            f"or else 'run'. Got {vary!r}."
        )
    axes = tuple(axis for axis in every if axis.name in names)
    for axis in axes:
        if len(axis.positions) < _LEAST_CYCLES * _NODES_PER_CYCLE:
            raise ValueError(
                f"A profile along {axis.name} would have more freedom than the data, which has only "
                f"{len(axis.positions)} values along it. Record more, or leave {axis.name} out of vary=."
            )
    if (points := math.prod(len(axis.positions) for axis in axes)) > _MOST_POINTS:
        raise ValueError(f"A profile would have {points:,} values. Vary along fewer axes, or coarsen the data.")
    return axes


def sparing(assume: Assumptions, axes: Sequence[Axis]) -> Assumptions:
    """The assumptions with those faults ruled out that would absorb a profile along these axes.

    They are bleaching for time, and a background or uneven light for space. What the user has decided is kept.
    """
    faults = []
    if any(axis.name == "t" for axis in axes):
        faults.append("bleaching")
    if any(axis.name != "t" for axis in axes):
        faults += ["background", "uneven_light"]
    undecided: dict[str, Any] = {fault: False for fault in faults if getattr(assume, fault) is None}
    if assume.uneven_light:
        undecided.pop("background", None)
    return dataclasses.replace(assume, **undecided)


def _shells(axes: Sequence[Axis]) -> list[list[tuple[Wave, ...]]]:
    """Products of one wave along each axis, in sets of equal length, the longest first and without the constant."""

    def length(waves: tuple[Wave, ...]) -> float:
        return round(math.hypot(*(wave.cycles for wave in waves)), 9)

    products = sorted(itertools.product(*(axis.waves for axis in axes)), key=length)[1:]
    return [list(shell) for _, shell in itertools.groupby(products, length)]


class Expansion(NamedTuple):
    """The products of waves that each term is multiplied by."""

    axes: tuple[Axis, ...]
    waves: Mapping[Term, list[tuple[Wave, ...]]]

    @classmethod
    def of(cls, axes: tuple[Axis, ...], shares: Mapping[Term, float], rows: int) -> "Expansion":
        """The expansion in which terms divide the columns by these `shares`. Each gets at least the longest waves."""
        shells = _shells(axes)
        columns = min(_COLUMNS, rows // _ROWS_PER_COLUMN)
        counts = np.cumsum([len(shell) for shell in shells])
        needed = int(counts[0]) * len(shares) * _ROWS_PER_COLUMN
        if needed > rows:
            raise ValueError(
                f"Profiles of {len(shares)} terms would have more freedom than the data: they need {needed:,} "
                f"increments, and there are {rows:,}. Use fewer terms, vary along fewer axes, or record more."
            )
        allowed = {term: columns * share / sum(shares.values()) for term, share in shares.items()}
        kept = {term: max(int(np.searchsorted(counts, most, "right")), 1) for term, most in allowed.items()}
        return cls(axes, {term: list(itertools.chain(*shells[:count])) for term, count in kept.items()})

    def names(self, term: Term, held: bool = False) -> list[str]:
        """The name of the term times each of its products of waves. `held` is as in `Axis.text`."""

        def name(waves: tuple[Wave, ...]) -> str:
            factors = [axis.text(wave, held) for axis, wave in zip(self.axes, waves, strict=True) if wave.rate]
            if term.name != "1":
                factors.append(f"({term.name})" if "-" in term.name else as_factor(term))
            return "*".join(factors)

        return list(map(name, self.waves[term]))

    def widened(self, side: Side, owners: Iterable[int]) -> Side:
        """The side with a group of members added for each of the terms at these indices."""
        for k in owners:
            term = side.terms[k]
            cycles = np.array([[wave.cycles for wave in waves] for waves in self.waves[term]])
            group = Group(k, side.free + np.arange(len(cycles)), cycles)
            members = [parse_term(name, term.functions) for name in self.names(term)]
            side = dataclasses.replace(side.widened(members), groups=(*side.groups, group))
        return side

    def profile(self, term: Term, mean: np.ndarray, covariance: np.ndarray) -> tuple[Profile, np.ndarray]:
        """A term's profile, and the weights on its coefficients that give the profile's average.

        `mean` and `covariance` are those of the coefficients of the term and then its members.
        """
        products = [tuple(Wave(0, 0, 0) for _ in self.axes), *self.waves[term]]
        tables = [np.stack([axis.values(waves[a]) for waves in products]) for a, axis in enumerate(self.axes)]

        def on_nodes(coefficients: np.ndarray) -> np.ndarray:
            """The sum of the products of waves with these coefficients, at every node of the axes."""
            partial = coefficients  # [products, *the nodes of the axes so far]
            for table in tables[:-1]:
                partial = partial[..., None] * table.reshape(len(table), *[1] * (partial.ndim - 1), -1)
            return np.tensordot(partial, tables[-1], (0, 0))

        # The variance at a node is a sum over the covariance's principal directions, each of one sd.
        values, vectors = np.linalg.eigh(covariance)
        variance = sum(on_nodes(direction) ** 2 for direction in (vectors * np.sqrt(values.clip(0))).T)
        names, positions, _ = zip(*self.axes, strict=True)
        average = np.prod([table.mean(1) for table in tables], 0)
        return Profile(names, on_nodes(mean), np.sqrt(variance), positions), average

    def folded(self, fit: Fit, side: Side) -> Fit:
        """The fit with each group replaced by its term's profile, and with that profile's average as the coefficient.

        A profile's size as a whole is trusted no more than the equation is, so that error is added to the covariance.
        """
        assert fit.covariance is not None
        in_profile = np.zeros((len(side.groups), len(fit.mean)), bool)
        for row, (owner, members, _) in enumerate(side.groups):
            in_profile[row, [owner, *members]] = fit.selected[members].any()
        errors = DISCREPANCY * in_profile * fit.mean
        covariance = fit.covariance + errors.T @ errors
        fit = dataclasses.replace(fit, covariance=covariance)

        averages = np.eye(len(fit.names))  # from the coefficients to those with each profile's average for its owner
        names, selected = list(fit.names), fit.selected.copy()
        profiles = {}
        for owner, members, _ in side.groups:
            if fit.selected[members].any():
                term, at = side.terms[owner], [owner, *members]
                profiles[term.name], averages[owner, at] = self.profile(term, fit.mean[at], covariance[np.ix_(at, at)])
                names[members[0] : members[-1] + 1] = self.names(term, held=True)
                selected[owner] = True
        expansion = dataclasses.replace(fit, names=tuple(names), selected=selected, rivals=(), _regression=None)
        whole = dataclasses.replace(
            fit,
            mean=averages @ fit.mean,
            covariance=averages @ covariance @ averages.T,
            selected=selected,
            profiles=profiles,
        )
        plain = whole._only(np.append(side.constant, np.ones(len(side.known), bool)))
        return dataclasses.replace(plain, _expansion=expansion._only(selected)) if profiles else plain


def _may_vary(side: Side) -> list[int]:
    """The indices of the free terms that are neither ruled out nor rigid."""
    return [k for k in range(side.free) if side.chances[k] and side.terms[k] not in side.rigid]


def _simplicity(side: Side) -> Float[np.ndarray, " free"]:
    """A weight for each free term: its prior probability if all start equal and simple ones are then favoured."""
    even = dataclasses.replace(side.with_chances(np.full(side.free, 0.01)), stated=frozenset())
    return even.favouring_simple_terms(()).chances


def with_profiles(
    estimate: Callable[[Request], Findings], request: Request, axes: tuple[Axis, ...], rows: int
) -> Findings:
    """The findings with coefficients that may vary along these axes, from up to two calls of `estimate`.

    In the first, every term may vary, and the simple ones get the most waves. In the second, only those that did vary
    may, with more waves.
    """

    def attempt(owners: list[list[int]], shares: dict[Term, float]) -> Findings:
        """One fit in which the `owners` of each side may vary, with their groups folded into profiles."""
        expansion = Expansion.of(axes, shares, rows)
        sides = [expansion.widened(side, own) for side, own in zip(request.sides, owners, strict=True)]
        found = estimate(request.with_sides(sides))
        return found.with_fits(list(map(expansion.folded, found.fits, sides)))

    owners = [_may_vary(side) for side in request.sides]
    shares = {side.terms[k]: _simplicity(side)[k] for side, own in zip(request.sides, owners, strict=True) for k in own}
    found = attempt(owners, shares)
    owners = [[fit.names.index(name) for name in fit.profiles] for fit in found.fits]
    if not any(owners):
        listed = " or ".join(axis.name for axis in axes)
        return found._replace(notes=[*found.notes, f"No coefficient was seen to vary along {listed}."])
    found = attempt(owners, {side.terms[k]: 1.0 for side, own in zip(request.sides, owners, strict=True) for k in own})
    if axes[0].name == "t" and any(fit.profiles for fit in found.fits):
        found.notes.append("Outside the recording, the model keeps each profile at its first or last value in time.")
    return found
