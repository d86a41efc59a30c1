"""Reasons to distrust a fit of the likelihood."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from ..data import Ensemble
from ..moments.constants import LEVEL, SDS
from ..results import Concern, Fit, Parameter
from ..terms import parse_term

_LASTING = 0.5  # a correlation of successive innovations from which a third of what they hold could be forecast
_VAGUE = 1 / 3  # the share of a coefficient that its sd may be
_AT_A_BOUND = 1e-6  # of the range between a constant's bounds


def of_innovations(name: str, values: Float[np.ndarray, "stretches frames *sensors"]) -> Iterator[Concern]:
    """Warn if the filter's innovations are strongly correlated from one frame to the next.

    Those of a right model are independent. `values` is NaN where there is none. Those of a filter that ran away
    overflow, and have no correlation to judge.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        products = values[:, 1:] * values[:, :-1]
        pairs = np.isfinite(products).sum()
        if not pairs:
            return
        correlation = np.nanmean(products) / np.nanmean(values**2)
    if correlation > _LASTING + SDS / np.sqrt(pairs):
        yield Concern(
            "residual_memory",
            f"What the equation of {name} fails to forecast is not like noise: it keeps a correlation of "
            f"{correlation:.2f} from frame to frame. A term or a field is missing, the medium is uneven, or the "
            "readings were smoothed, and the coefficients may be biased. Add terms or fields, or use the raw readings.",
        )


def of_resolution(name: str, drift: Fit, data: Ensemble, few_sensors: bool) -> Iterator[Concern]:
    """Warn of few frames or few sensors, but only if they leave the drift in doubt.

    It is in doubt if a coefficient is vague, or if no derivative was found, so that the sensors may simply be too far
    apart to show one.
    """
    assert drift.sd is not None
    terms = {term: drift._term(term) for term in drift.coefficients}
    vague = []
    for term, mean, sd in zip(drift.names, drift.mean, drift.sd, strict=True):
        if term in terms and terms[term].fields and sd > _VAGUE * abs(mean):
            vague.append(term)
    tried_derivative = not all(drift._term(term).pointwise for term in drift.names)
    found_derivative = not all(term.pointwise for term in terms.values())
    if vague:
        doubt = f"the coefficient of {vague[0]} is vague"
    elif tried_derivative and not found_derivative:
        doubt = "no transport or spreading could be seen, though there may be some"
    else:
        return
    sensors = data.grid.size if data._readings is None else data._readings.layout.count
    if few_sensors and sensors < data.frames:
        code, cause = "sparse_sensors", f"{sensors} sensors"
        remedy = "Add sensors where the field varies most, or drive it harder."
    else:
        code, cause = "few_frames", f"{data.frames} frames"
        remedy = "Record more frames or more runs."
    yield Concern(code, f"{cause} leave the equation of {name} in doubt: {doubt}. {remedy}")


def of_disagreement(name: str, moments: Fit, likelihood: Fit) -> Iterator[Concern]:
    """Warn if the two estimators select different drifts.

    Each must have a term that the other lacks, and the moments' set must be among the likelihood's rivals.
    """

    def without_constant(terms: Iterable[str]) -> list[str]:
        return sorted(term for term in terms if parse_term(term).fields)

    first, second = without_constant(moments.coefficients), without_constant(likelihood.coefficients)
    is_nested = set(first) <= set(second) or set(second) <= set(first)
    if not is_nested and any(without_constant(rival.terms) == first for rival in likelihood.rivals):
        yield Concern(
            "ambiguous_terms",
            f"The data does not settle the terms of the drift of {name}: {{{', '.join(first)}}} fits if the sensors "
            f"are alike, and {{{', '.join(second)}}} better if each has its own offset and gain. Drive the field in "
            "more ways, calibrate the sensors, or give the equation that you know to fit.",
        )


def of_constants(
    constants: Mapping[str, Parameter], bounds: Mapping[str, tuple[float, float]], chi_square: float, freedom: int
) -> Iterator[Concern]:
    """Warn if the data contradicts a given equation, or leaves one of its constants vague.

    `chi_square` is what freeing every coefficient would gain. It has `freedom` degrees of freedom, and one more for
    each constant that has run to a bound.
    """
    pinned = [
        name
        for name, ends in bounds.items()
        if min(abs(constants[name].mean - end) for end in ends) < _AT_A_BOUND * np.ptp(ends)
    ]
    if chi_square > chdtri(max(freedom + len(pinned), 1), LEVEL):
        if pinned:
            cause = f"{pinned[0]} has run to its bound"
        else:
            cause = "its numbers or shared constants tie terms that the data would not"
        yield Concern(
            "library_incomplete",
            f"The data contradicts the equation as it was given: {cause}, so the constants are biased. Widen any "
            "bounds, give each term a constant of its own, or see what discover finds.",
        )
    if vague := [name for name, (mean, sd) in constants.items() if sd > abs(mean) / 2]:
        yield Concern(
            "ambiguous_terms",
            f"The data cannot fix {', '.join(vague)} to within half of the value. Write a number in its place, leave "
            "its term out, or record the field over a wider range.",
        )
