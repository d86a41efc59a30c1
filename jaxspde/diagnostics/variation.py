"""Signs that the equation is of a wider kind than was asked for, or that the runs follow different equations."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtri, stdtr, stdtrit

from ..moments.constants import DISCREPANCY, LEVEL
from ..moments.instruments import ratio
from ..moments.trends import RunScores, Trend
from ..results import Concern, Fit, Suspicion

# To matter, a variation must be these shares of its coefficient, and of the whole sum of terms.
_OF_THE_COEFFICIENT = 0.1
_OF_THE_SUM = 2 * DISCREPANCY

_SWINGING = 0.5  # the share of the modes that must oscillate, for a second order in time to be tried
_LEAST_CLUSTERS = 3  # from which a variance of the scores is estimated
_SIDES = {"drift": "drift", "diffusion": "g²"}


def _matters(size: np.ndarray, coefficients: np.ndarray, design: np.ndarray, whole: float) -> np.ndarray:
    """Whether a variation of this `size` in each coefficient is large enough to report.

    `design` is each term's sum of squares, and `whole` that of the model's sum of terms.
    """
    changes_the_term = size > _OF_THE_COEFFICIENT * abs(coefficients)
    changes_the_sum = size**2 * design > _OF_THE_SUM**2 * whole
    return changes_the_term & changes_the_sum


def _variance_of_sum(scores: Float[np.ndarray, "clusters *tests"]) -> Float[np.ndarray, "*tests"]:
    """The variance of the sum of the clusters' scores, as half the sum of their squared successive differences.

    A misfit that lasts cancels in those differences.
    """
    return np.sum(np.diff(scores, axis=0) ** 2, 0) / 2


def of_variation(
    field: str,
    side: str,
    names: Sequence[str],
    coefficients: Float[np.ndarray, " terms"],
    trends: Iterable[Trend],
    asked: Collection[str],
) -> Iterator[Suspicion]:
    """Suspect that a coefficient varies along axes other than those `asked` for.

    Each long wave in each coefficient has a score test, by Student's t with Bonferroni's correction.
    """
    found = {}
    for axis, scores, design, whole in trends:
        clusters = np.count_nonzero(scores.any((1, 2)))
        if axis in asked or clusters < _LEAST_CLUSTERS:
            continue
        total = abs(scores.sum(0))
        amplitude = ratio(total, design)
        t = ratio(total, np.sqrt(_variance_of_sum(scores)))
        t *= _matters(amplitude, coefficients[:, None], design, whole)
        critical = -stdtrit(clusters / 2, LEVEL / t.size / 2)
        if t.max() > critical:
            found[axis] = t.max(), names[t.max(1).argmax()]
    if not found:
        return
    # As a pattern moves or fades, a variation in space also shows in time, and the other way round.
    clearest = max(found, key=found.__getitem__)
    along = [axis for axis in found if (axis == "t") == (clearest == "t")]
    axes = ",".join(axis for axis in "txyz" if axis in along or axis in asked)
    _, term = found[clearest]
    in_term = f", most clearly in the term {term}" if term else ""
    what = f"The {_SIDES[side]} of {field}"
    where = " and ".join(along)
    advice = Concern(
        "coefficients_vary",
        f"{what} varies along {where}{in_term}. Constant coefficients are "
        f'then averages, and other terms may stand in for the rest. vary="{axes}" (--vary {axes}) was tried, and fits '
        "better. Pass it to discover.",
    )
    otherwise = Concern(
        "library_incomplete",
        f"{what} does not fit equally well all along {where}, and no fit with coefficients that vary did better. "
        "Something else is missing, such as a term that is nonlocal or delayed, or a field that was not recorded. "
        "The selected terms may be standing in for it.",
    )
    yield Suspicion(field, side, {"vary": axes}, advice, otherwise)


def of_swings(field: str, share: float) -> Iterator[Suspicion]:
    """Suspect a second order in time, if the rate of change oscillates in a large `share` of the modes."""
    if share > _SWINGING:
        advice = Concern(
            "second_order",
            f"The rate of change of {field} swings to and fro, as in a wave or a vibration, so no equation of first "
            "order in time fits. time_order=2 (--time-order 2) was tried, and fits better. Pass it to discover.",
        )
        yield Suspicion(field, "drift", {"time_order": 2}, advice, None)


def of_runs(
    field: str, names: Sequence[str], coefficients: Float[np.ndarray, " terms"], found: RunScores, misfit: float = 0.0
) -> Iterator[Concern]:
    """Warn if a coefficient differs between the runs.

    The test is Cochran's Q, and the sd between runs is a moment estimate like that of DerSimonian and Laird. An
    equation with a `misfit` errs differently in each run, so a larger misfit needs a larger difference.
    """
    masks = (found.run == run for run in np.unique(found.run))
    runs = [mask for mask in masks if mask.sum() >= _LEAST_CLUSTERS]
    if len(runs) < 2:
        return
    design = np.array([found.design[mask].sum(0) for mask in runs])
    scores = np.array([found.scores[mask].sum(0) for mask in runs])
    scores -= design * ratio(scores.sum(0), design.sum(0))  # about the estimate from all these runs
    variance = np.array([_variance_of_sum(found.scores[mask]) for mask in runs])

    # A run's variance rests on few clusters, so its t statistic is first turned into a normal one.
    freedom = np.array([[mask.sum() / 2] for mask in runs])
    t = ratio(scores, np.sqrt(variance))
    z = ndtri(stdtr(freedom, -abs(t)).clip(1e-300))
    q = np.sum(z**2, 0)

    excess = ratio(scores**2 - variance, abs(design)).sum(0)
    between_sd = np.sqrt(ratio(excess, abs(design).sum(0)).clip(0))
    allowance = max(1, misfit / 2 / _OF_THE_SUM)
    q *= _matters(between_sd, coefficients, design.sum(0), found.whole * allowance**2)
    if q.max() > chdtri(len(runs) - 1, LEVEL / len(q)):
        yield Concern(
            "coefficients_vary",
            f"The runs disagree on the drift of {field}, most clearly on the term {names[q.argmax()]}, whose "
            f"coefficient differs between them with an sd of about {between_sd[q.argmax()]:.2g}. The result is an "
            "average that may describe none of them. A coefficient for each run fits better. Pass "
            'vary="run" (--vary run) to get those, or fit like runs together, as in discover(data[:3]).',
        )


def of_ensembles(what: str, fit: Fit, scatter: Float[np.ndarray, " free"]) -> Iterator[Concern]:
    """Warn if a coefficient differs between the ensembles, with the sd `scatter`, by enough to matter."""
    excess = scatter - _OF_THE_COEFFICIENT * abs(fit.mean[: len(scatter)])
    if excess.max(initial=0) > 0:
        yield Concern(
            "coefficients_vary",
            f"The ensembles disagree on the {what}: the coefficient of {fit.names[excess.argmax()]} differs between "
            f"them with an sd of about {scatter[excess.argmax()]:.2g}. The result is an average that may describe none "
            'of them. A coefficient for each fits better. Pass vary="run" to get those, or give what was set '
            "differently as an input.",
        )
