"""Constants inside terms, by Gauss-Newton: a term's slope along a constant is one more column for the estimator."""

import dataclasses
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
        is_pair = len(pair) == 2 and all(isinstance(bound, Real) for bound in pair)
        if not (is_pair and -math.inf < pair[0] < pair[1] < math.inf):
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
        """The side, linearized in the constants that have these ranges."""
        slopes: dict[str, dict[str, str]] = {}
        wide = side
        for k, names in owners_of(side, ranges).items():
            for name in names:
                slope = slope_of(side.terms[k], name)
                while slope in wide.terms:  # as the slope of b*u is the term u: a factor of one keeps the two apart
                    slope = parse_term(f"({slope.name})*exp(0*{name})", slope.functions)
                wide = wide.widened([slope])
                slopes.setdefault(side.names[k], {})[name] = slope.name
        return cls(wide, slopes)

    def _block(self, owner: str) -> np.ndarray:
        """Which free terms are this owner or one of its slopes."""
        return np.isin(self.side.names[: self.side.free], [owner, *self.slopes[owner].values()])

    def _chance(self, owner: str) -> float:
        """The owner's prior probability, which is 1 if its coefficient is known."""
        chances = np.append(self.side.chances, np.ones(len(self.side.known)))
        return float(chances[self.side.names.index(owner)])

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

        def evidence(owners: frozenset[str]) -> float:
            return _weighed(selector, fit, self.given(owners))[1]

        return {
            owner: evidence(present | {owner}) - evidence(present - {owner}) + logit(self._chance(owner))
            for owner in self.slopes
        }

    def with_doubts(self, present: frozenset[str], fit: Fit, gains: Mapping[str, float], selector: Selector) -> Fit:
        """The fit with PIPs and rivals that allow for doubt about the owners, which it took as in or out for sure.

        It is mixed with each selection in which one owner has come or gone, at the odds that the `gains` give.
        """
        if not self.slopes or fit._regression is None or fit.pip is None:
            return fit
        odds = {owner: float(np.exp(min(gain, 0))) for owner, gain in _toggle_gains(present, gains).items()}
        total = 1 + sum(odds.values())
        pip, rivals = fit.pip.copy(), list(fit.rivals)
        for owner, weight in odds.items():
            zeros = np.zeros(self.side.free)
            choice = _weighed(selector, fit, self.given(present ^ {owner}))[0]
            other = summarize(self.side, choice, Gaussian(zeros, np.diag(zeros)), None)
            pip += weight * np.asarray(other.pip)
            rivals += (Rival(terms, weight * p) for terms, p in other.rivals)
        rivals.sort(key=lambda rival: -rival.probability)
        kept = (
            Rival(terms, p / total)
            for terms, p in rivals
            if p / total >= min(DISCREPANCY, rivals[0].probability / total)
        )
        return dataclasses.replace(fit, pip=(pip / total).clip(0, 1), rivals=tuple(kept))


def _toggle_gains(present: frozenset[str], gains: Mapping[str, float]) -> dict[str, float]:
    """The log posterior odds for removing each owner that is `present`, and for adding each that is not."""
    return {owner: -gain if owner in present else gain for owner, gain in gains.items()}


def _toggled(present: frozenset[str], gains: Mapping[str, float]) -> frozenset[str]:
    """The `present` owners after the one addition or removal that gains most, if any gains."""
    worth = _toggle_gains(present, gains)
    if max(worth.values(), default=0) > 0:
        return present ^ {max(worth, key=lambda owner: worth[owner])}
    return present


def _tied(fits: Sequence[Fit], sides: Sequence[_Linearized]) -> tuple[list[Fit], dict[str, Parameter]]:
    """The fits with their slopes' coefficients set to zero, and the Gauss-Newton step in each constant with its sd.

    A slope's coefficient is its term's times the step in the constant, so all the slopes along one constant must give
    the same step. The fits are first conditioned on that.
    """
    mean = np.concatenate([fit.mean for fit in fits])
    covariance = block_diag(*(fit.covariance for fit in fits))
    firsts = np.cumsum([0, *(len(fit.names) for fit in fits)])

    # For each constant, a row for each slope along it, such that row @ coefficients is the step in the constant.
    rows: dict[str, list[Float[np.ndarray, " terms"]]] = {}
    for fit, side, first in zip(fits, sides, firsts, strict=False):
        for owner, coefficient in fit.coefficients.items():
            for name, slope in side.slopes.get(owner, {}).items():
                if slope in fit.coefficients:
                    unit = np.eye(len(mean))[first + fit.names.index(slope)]
                    rows.setdefault(name, []).append(unit / coefficient)

    # Condition the joint Gaussian on ties @ coefficients = 0.
    ties = np.array([row - own[0] for own in rows.values() for row in own[1:]])
    if len(ties):
        gain = covariance @ ties.T @ np.linalg.pinv(ties @ covariance @ ties.T)
        mean = mean - gain @ ties @ mean
        covariance = covariance - gain @ ties @ covariance
    steps = {
        name: Parameter(float(row @ mean), float(row @ covariance @ row) ** 0.5) for name, (row, *_) in rows.items()
    }

    is_slope = np.any([row != 0 for own in rows.values() for row in own], 0)
    mean = np.where(is_slope, 0, mean)
    parts = map(slice, firsts, firsts[1:])
    tied = [
        dataclasses.replace(fit, mean=mean[part], covariance=covariance[part, part])
        for fit, part in zip(fits, parts, strict=False)
    ]
    return tied, steps


def _folded(fit: Fit, expansion: Fit, side: _Linearized, values: Mapping[str, float]) -> Fit:
    """The fit without its slopes, and with an expansion in which numbers stand for the constants."""
    if not side.slopes:
        return fit
    kept = ~np.isin(fit.names, [slope for own in side.slopes.values() for slope in own.values()])
    if regression := fit._regression:
        free = kept[: side.side.free]
        gram = np.asarray(regression.gram)[np.ix_(free, free)]
        projection = np.asarray(regression.projection)[free]
        scale = np.asarray(regression.scale)[free]
        regression = Regression(gram, projection, regression.target_energy, regression.rows, np.float64(1), scale)
    names = tuple(with_numbers(name, values) for name in expansion.names)
    expansion = dataclasses.replace(expansion, names=names, rivals=(), shifted=(), profiles={}, _regression=None)
    needed = expansion._only(expansion.selected) if fit.profiles or fit.selected[~kept].any() else None
    return dataclasses.replace(fit, shifted=(), _regression=regression, _expansion=needed)._only(kept)


def _vague_owners(name: str, fits: Sequence[Fit], sides: Sequence[_Linearized]) -> list[str]:
    """The terms that hold this constant, have no profile, and whose own coefficient is not significant."""
    return [
        owner
        for fit, side in zip(fits, sides, strict=True)
        for owner, mean, sd in zip(fit.names, fit.mean, np.asarray(fit.sd), strict=True)
        if name in side.slopes.get(owner, ()) and abs(mean) < CONTRAST_SDS * sd and owner not in fit.profiles
    ]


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
    values = starting_values(estimate, data, request, ranges)
    sides = [_Linearized.of(side, ranges) for side in request.sides]
    present = [frozenset(side.slopes) for side in sides]  # the owners that are in, on each side
    tried = []
    settled = False
    for _ in range(_MOST_STEPS):
        found = estimate(request.with_sides(map(_Linearized.given, sides, present)), values)
        gains = [side.gains(own, fit, selector) for side, own, fit in zip(sides, present, found.fits, strict=True)]
        fits, steps = _tied(found.fits, sides)
        tried.append(present)
        wanted = list(map(_toggled, present, gains))
        if wanted not in tried:
            present = wanted
            continue
        before = values
        values = values | {name: _stepped(values[name], step.mean, ranges[name]) for name, step in steps.items()}
        settled = all(
            _is_small(values[name] - before[name], step.sd, values[name], ranges[name]) for name, step in steps.items()
        )
        if settled:
            break

    parameters = {name: Parameter(values[name], step.sd) for name, step in steps.items()}
    for name, step in steps.items():
        _require_fixed(name, parameters[name], step.mean, ranges[name], _vague_owners(name, fits, sides))
    expansions, _ = _tied([fit._expanded for fit in found.fits], sides)
    folded = []
    for side, owners, fit, own_gains, expansion in zip(sides, tried[-1], fits, gains, expansions, strict=True):
        doubted = side.with_doubts(owners, fit, own_gains, selector)
        folded.append(_folded(doubted, expansion, side, values))
    found = found.with_fits(folded)
    if not settled:
        found.concerns.append(diagnostics.not_converged(f"The search for {', '.join(ranges)}"))
    found.notes.extend(
        f"No term that holds {name} was selected, so it has no value." for name in ranges if name not in steps
    )
    return found, parameters


def _is_small(step: float, sd: float, value: float, bounds: Range) -> bool:
    """Whether a step is small enough to stop: within the tolerance, or within both the noise and the slope's reach."""
    return abs(step) < max(DISCREPANCY * abs(value), min(sd / 4, _LONGEST_STEP * bounds.span_near(value) / 4))


def _stepped(value: float, step: float, bounds: Range) -> float:
    """The value after this step, which is cut short at `_LONGEST_STEP` of the range and at the bounds."""
    share = bounds.share_of(value)
    low, high = bounds.at(share - _LONGEST_STEP), bounds.at(share + _LONGEST_STEP)
    return min(max(value + step, low, bounds.low), high, bounds.high)
