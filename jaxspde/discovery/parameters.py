"""Constants inside terms, by Gauss-Newton: a term's slope along a constant is one more column for the estimator."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.special import logit

from .. import diagnostics
from ..data import Ensemble
from ..moments.constants import CONTRAST_SDS, DISCREPANCY
from ..regression import Regression
from ..results import Findings, Fit, Parameter, Rival
from ..terms import check_field_name, parse_term, slope_of, with_numbers
from .request import Request, Side
from .scan import MOST_CONSTANTS, Estimator, Range, owners_of, starting_values
from .selection import Choice, Gaussian, Selector, summarize

_MOST_STEPS = 10
_LONGEST_STEP = 0.15  # of a constant's range
_VAGUE = 0.25  # an sd of this share of the range is that of knowing nothing


def ranges_of(parameters: Any, fields: Iterable[str]) -> dict[str, Range]:
    """The `parameters=` argument, checked, as a `Range` for each constant."""
    if not isinstance(parameters, Mapping):
        raise TypeError(f"parameters= gives each constant's range, as in {{'K': (0.1, 10)}}, got {parameters!r}.")
    for name, bounds in parameters.items():
        check_field_name(name)
        if name in fields:
            raise ValueError(f"{name!r} names both a field and a constant. Give the constant another name.")
        pair = list(bounds) if isinstance(bounds, Iterable) else []
        if not (len(pair) == 2 and all(isinstance(b, Real) for b in pair) and -math.inf < pair[0] < pair[1] < math.inf):
            raise ValueError(f"The constant {name!r} needs finite bounds (low, high) with low < high, got {bounds!r}.")
    return {name: Range(*map(float, bounds)) for name, bounds in parameters.items()}


def check_constants(request: Request, ranges: Mapping[str, Range]) -> None:
    """Refuses a constant that no term holds, and a term that holds too many."""
    if unused := [name for name in ranges if not any(name in term.fields for term in request.terms)]:
        raise ValueError(f"No term holds the constant {unused[0]!r}. Add one, such as 'tanh({unused[0]}*u)'.")
    if crowded := [term.name for term in request.terms if len(term.fields & set(ranges)) > MOST_CONSTANTS]:
        raise ValueError(
            f"The term {crowded[0]!r} holds over {MOST_CONSTANTS} constants. Write numbers for the others."
        )


def _weighed(selector: Selector, fit: Fit, side: Side) -> tuple[Choice, float]:
    """The choice of terms and the log evidence from a fit's own moment conditions, under this side's prior."""
    assert fit._regression is not None
    return selector.among([fit._regression], np.zeros(1), side)


@dataclasses.dataclass(frozen=True, eq=False)
class _Linearized:
    """A side with one more free term for the slope of each term along each of its constants.

    `slopes[term][constant]` is the name of that slope. A term that holds constants is called an owner.
    """

    side: Side
    slopes: dict[str, dict[str, str]]

    @classmethod
    def of(cls, side: Side, ranges: Mapping[str, Range]) -> "_Linearized":
        slopes: dict[str, dict[str, str]] = {}
        wide = side
        for k, names in owners_of(side, ranges).items():
            for name in names:
                slope = slope_of(side.terms[k], name)
                while slope in wide.terms:  # as the slope of b*u is the term u: a factor of one keeps the two apart
                    slope = parse_term(f"({slope.name})*exp(0*{name})", slope.functions)
                wide, slopes.setdefault(side.names[k], {})[name] = wide.widened([slope]), slope.name
        return cls(wide, slopes)

    def _block(self, owner: str) -> np.ndarray:
        """Which free terms are this owner or one of its slopes."""
        return np.isin(self.side.names[: self.side.free], [owner, *self.slopes[owner].values()])

    def _chance(self, owner: str) -> float:
        """The owner's prior probability, which is 1 if its coefficient is known."""
        return float(np.append(self.side.chances, np.ones(len(self.side.known)))[self.side.names.index(owner)])

    def given(self, present: frozenset[str]) -> Side:
        """The side with the `present` owners forced in and the others ruled out, each together with its slopes."""
        chances = self.side.chances
        for owner in self.slopes:
            chances[self._block(owner)] = owner in present
        return self.side.with_chances(chances)

    def gains(self, present: frozenset[str], fit: Fit, selector: Selector) -> dict[str, float]:
        """The log posterior odds for each term with its slopes, given the others."""
        if fit._regression is None:
            return dict.fromkeys(self.slopes, -np.inf)
        weight = lambda terms: _weighed(selector, fit, self.given(terms))[1]  # noqa: E731
        return {o: weight(present | {o}) - weight(present - {o}) + logit(self._chance(o)) for o in self.slopes}

    def with_doubts(self, present: frozenset[str], fit: Fit, gains: Mapping[str, float], selector: Selector) -> Fit:
        """The fit with PIPs and rivals that allow for doubt about the owners, which it took as in or out for sure.

        It is mixed with each selection in which one owner has come or gone, at the odds that the `gains` give.
        """
        if not self.slopes or fit._regression is None or fit.pip is None:
            return fit
        odds = {o: float(np.exp(min(-gain if o in present else gain, 0))) for o, gain in gains.items()}
        pip, rivals, total = fit.pip.copy(), list(fit.rivals), 1 + sum(odds.values())
        for owner, weight in odds.items():
            zeros = np.zeros(self.side.free)
            choice = _weighed(selector, fit, self.given(present ^ {owner}))[0]
            other = summarize(self.side, choice, Gaussian(zeros, np.diag(zeros)), None)
            pip += weight * np.asarray(other.pip)
            rivals += (Rival(terms, weight * p) for terms, p in other.rivals)
        rivals.sort(key=lambda rival: -rival.probability)
        kept = (Rival(terms, p / total) for terms, p in rivals if p / total >= min(DISCREPANCY, rivals[0][1] / total))
        return dataclasses.replace(fit, pip=(pip / total).clip(0, 1), rivals=tuple(kept))


def _toggled(present: frozenset[str], gains: Mapping[str, float]) -> frozenset[str]:
    """The `present` owners after the one addition or removal that gains most, if any gains."""
    worth = {owner: -gain if owner in present else gain for owner, gain in gains.items()}
    return present ^ {max(worth, key=worth.__getitem__)} if max(worth.values(), default=0) > 0 else present


def _tied(fits: Sequence[Fit], sides: Sequence[_Linearized]) -> tuple[list[Fit], dict[str, Parameter]]:
    """The fits with their slopes' coefficients set to zero, and the Gauss-Newton step in each constant with its sd.

    A slope's coefficient is its term's times the step in the constant, so all the slopes along one constant must give
    the same step. The fits are first conditioned on that.
    """
    mean, covariance = np.concatenate([fit.mean for fit in fits]), block_diag(*(fit.covariance for fit in fits))
    firsts = np.cumsum([0, *(len(fit.names) for fit in fits)])
    rows: dict[str, list[Float[np.ndarray, " terms"]]] = {}
    for fit, side, first in zip(fits, sides, firsts, strict=False):
        for owner, size in fit.coefficients.items():
            for name, slope in side.slopes.get(owner, {}).items():
                if slope in fit.coefficients:
                    rows.setdefault(name, []).append(np.eye(len(mean))[first + fit.names.index(slope)] / size)
    # Condition the joint Gaussian on ties @ coefficients = 0.
    if len(ties := np.array([row - own[0] for own in rows.values() for row in own[1:]])):
        gain = covariance @ ties.T @ np.linalg.pinv(ties @ covariance @ ties.T)
        mean, covariance = mean - gain @ ties @ mean, covariance - gain @ ties @ covariance
    steps = {name: Parameter(float(a @ mean), float(a @ covariance @ a) ** 0.5) for name, (a, *_) in rows.items()}
    mean = np.where(np.any([row != 0 for own in rows.values() for row in own], 0), 0, mean)
    parts = map(slice, firsts, firsts[1:])
    return [
        dataclasses.replace(f, mean=mean[s], covariance=covariance[s, s]) for f, s in zip(fits, parts, strict=False)
    ], steps


def _folded(fit: Fit, expansion: Fit, side: _Linearized, values: Mapping[str, float]) -> Fit:
    """The fit without its slopes, and with an expansion in which numbers stand for the constants."""
    if not side.slopes:
        return fit
    kept = ~np.isin(fit.names, [slope for own in side.slopes.values() for slope in own.values()])
    if regression := fit._regression:
        free, scale = kept[: side.side.free], np.asarray(regression.scale)
        gram, projection = np.asarray(regression.gram)[np.ix_(free, free)], np.asarray(regression.projection)[free]
        regression = Regression(gram, projection, regression.target_energy, regression.rows, np.float64(1), scale[free])
    names = tuple(with_numbers(name, values) for name in expansion.names)
    expansion = dataclasses.replace(expansion, names=names, rivals=(), shifted=(), profiles={}, _regression=None)
    needed = expansion._only(expansion.selected) if fit.profiles or fit.selected[~kept].any() else None
    return dataclasses.replace(fit, shifted=(), _regression=regression, _expansion=needed)._only(kept)


def _require_fixed(name: str, found: Parameter, step: float, bounds: Range, vague_terms: Sequence[str]) -> None:
    """Refuses a constant that the data does not fix: one that is too vague, or that runs to a bound.

    `vague_terms` are the terms that hold it and whose own coefficient is not significant.
    """
    if vague_terms or found.sd > _VAGUE * bounds.span_near(found.mean):
        trade = f" It trades off against the coefficient of {vague_terms[0]}." if vague_terms else ""
        raise ValueError(
            f"The data cannot fix the constant {name!r} within ({bounds.low:g}, {bounds.high:g}).{trade} Write a "
            "number in its place, or record the field over a wider range of values."
        )
    if found.mean in bounds and abs(step) > CONTRAST_SDS * found.sd:
        raise ValueError(
            f"The data cannot fix the constant {name!r} within ({bounds.low:g}, {bounds.high:g}): it runs to the "
            f"bound {found.mean:g}. Widen the range, or try another form of the term."
        )


def with_parameters(
    estimate: Estimator, data: Ensemble, request: Request, ranges: Mapping[str, Range], selector: Selector
) -> tuple[Findings, dict[str, Parameter]]:
    """The findings, and the constants of the terms that were selected, by Gauss-Newton from a scan.

    Each round fits the linearized sides once. It then either adds or drops a term that holds constants, or steps the
    constants.
    """
    values, sides = starting_values(estimate, data, request, ranges), [_Linearized.of(s, ranges) for s in request.sides]
    present, tried, settled = [frozenset(side.slopes) for side in sides], [], False
    for _ in range(_MOST_STEPS):
        found = estimate(request.with_sides(map(_Linearized.given, sides, present)), values)
        gains = [s.gains(own, fit, selector) for s, own, fit in zip(sides, present, found.fits, strict=True)]
        (fits, steps), before = _tied(found.fits, sides), values
        tried.append(present)
        if (wanted := list(map(_toggled, present, gains))) not in tried:
            present = wanted
            continue
        values = values | {name: _stepped(values[name], step.mean, ranges[name]) for name, step in steps.items()}
        if settled := all(_is_small(values[n] - before[n], step.sd, values[n], ranges[n]) for n, step in steps.items()):
            break

    parameters = {name: Parameter(values[name], step.sd) for name, step in steps.items()}
    for name, step in steps.items():
        vague = [
            owner
            for fit, side in zip(fits, sides, strict=True)
            for owner, mean, sd in zip(fit.names, fit.mean, np.asarray(fit.sd), strict=True)
            if name in side.slopes.get(owner, ()) and abs(mean) < CONTRAST_SDS * sd and owner not in fit.profiles
        ]
        _require_fixed(name, parameters[name], step.mean, ranges[name], vague)
    expansions = _tied([fit._expanded for fit in found.fits], sides)[0]
    fits = list(map(_Linearized.with_doubts, sides, tried[-1], fits, gains, itertools.repeat(selector)))
    found = found.with_fits([_folded(*own, values) for own in zip(fits, expansions, sides, strict=True)])
    found.concerns.extend([] if settled else [diagnostics.not_converged(f"The search for {', '.join(ranges)}")])
    found.notes.extend(
        f"No term that holds {name} was selected, so it has no value." for name in ranges if name not in steps
    )
    return found, parameters


def _is_small(step: float, sd: float, value: float, bounds: Range) -> bool:
    """Whether a step is small enough to stop: within the tolerance, or within both the noise and the slope's reach."""
    return abs(step) < max(DISCREPANCY * abs(value), min(sd / 2, _LONGEST_STEP * bounds.span_near(value) / 4))


def _stepped(value: float, step: float, bounds: Range) -> float:
    """The value after this step, which is cut short at `_LONGEST_STEP` of the range and at the bounds."""
    share = bounds.share_of(value)
    low, high = bounds.at(share - _LONGEST_STEP), bounds.at(share + _LONGEST_STEP)
    return min(max(value + step, low, bounds.low), high, bounds.high)
