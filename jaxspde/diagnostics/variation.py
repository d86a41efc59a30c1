"""Signs that the equation is of a wider kind than was asked for, or that the runs follow different equations."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtri, stdtr, stdtrit

from ..moments.constants import DISCREPANCY, LEVEL
from ..moments.instruments import ratio
from ..moments.trends import RunScores, Trend
from ..results import Concern, Suspicion

# To matter, a variation must be these shares of its coefficient, and of the whole sum of terms.
_OF_THE_COEFFICIENT = 0.1
_OF_THE_SUM = 2 * DISCREPANCY
_SWINGING = 0.5
_LEAST_CLUSTERS = 3
_SIDES = {"drift": "drift", "diffusion": "g²"}


def _matters(size: np.ndarray, coefficients: np.ndarray, design: np.ndarray, whole: float) -> np.ndarray:
    return (size > _OF_THE_COEFFICIENT * abs(coefficients)) & (size**2 * design > _OF_THE_SUM**2 * whole)


def _variance_of_sum(scores: Float[np.ndarray, "clusters *tests"]) -> Float[np.ndarray, "*tests"]:
    """From the differences of successive clusters, in which a lasting misfit cancels."""
    return np.sum(np.diff(scores, axis=0) ** 2, 0) / 2


def of_variation(
    field: str,
    side: str,
    names: Sequence[str],
    coefficients: Float[np.ndarray, " terms"],
    trends: Iterable[Trend],
    asked: Collection[str],
) -> Iterator[Suspicion]:
    """The suspicion that a coefficient varies along axes other than those `asked` for, by a score test of each wave."""
    found = {}
    for axis, scores, design, whole in trends:
        if axis in asked or (clusters := np.count_nonzero(scores.any((1, 2)))) < _LEAST_CLUSTERS:
            continue
        z = ratio(abs(scores.sum(0)), np.sqrt(_variance_of_sum(scores)))
        z *= _matters(ratio(abs(scores.sum(0)), design), coefficients[:, None], design, whole)
        if z.max() > -stdtrit(clusters / 2, LEVEL / z.size / 2):
            found[axis] = z.max(), names[z.max(1).argmax()]
    if not found:
        return
    # As a pattern moves or fades, a variation in space also shows in time, and the other way round.
    clearest = max(found, key=found.__getitem__)
    along = [axis for axis in found if (axis == "t") == (clearest == "t")]
    axes, term = ",".join(axis for axis in "txyz" if axis in along or axis in asked), found[clearest][1]
    what, where = f"The {_SIDES[side]} of {field}", " and ".join(along)
    advice = Concern(
        "coefficients_vary",
        f"{what} varies along {where}{f', most clearly in the term {term}' * bool(term)}. Constant coefficients are "
        f'then averages, and other terms may stand in for the rest. vary="{axes}" (--vary {axes}) was tried, and fits '
        "better. Pass it to discover.",
    )
    otherwise = Concern(
        "library_incomplete",
        f"{what} does not fit equally well all along {where}, and coefficients that vary were tried in vain. "
        "Something else is missing, such as a term that is nonlocal or delayed, or a field that was not recorded. "
        "The selected terms may be standing in for it.",
    )
    yield Suspicion(field, side, {"vary": axes}, advice, otherwise)


def of_swings(field: str, share: float) -> Iterator[Suspicion]:
    """The suspicion of a second order in time, if the rate of change swings in this share of the modes."""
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
    """Whether a coefficient differs between the runs, by Cochran's Q, with the size of DerSimonian and Laird.

    An equation with a `misfit` errs differently in each run. So a difference counts only if it is much of that.
    """
    runs = [own for run in np.unique(found.run) if (own := found.run == run).sum() >= _LEAST_CLUSTERS]
    if len(runs) < 2:
        return
    design = np.array([found.design[own].sum(0) for own in runs])
    scores = np.array([found.scores[own].sum(0) for own in runs])
    scores -= design * ratio(scores.sum(0), design.sum(0))
    variance = np.array([_variance_of_sum(found.scores[own]) for own in runs])

    # A run's variance rests on few clusters, so its t statistic is first turned into a normal one.
    freedom = np.array([[own.sum() / 2] for own in runs])
    q = np.sum(ndtri(stdtr(freedom, -abs(ratio(scores, np.sqrt(variance)))).clip(1e-300)) ** 2, 0)
    size = np.sqrt(ratio(ratio(scores**2 - variance, abs(design)).sum(0), abs(design).sum(0)).clip(0))
    q *= _matters(size, coefficients, design.sum(0), found.whole * max(1, misfit / 2 / _OF_THE_SUM) ** 2)
    if q.max() > chdtri(len(runs) - 1, LEVEL / len(q)):
        yield Concern(
            "coefficients_vary",
            f"The runs disagree on the drift of {field}, most clearly on the term {names[q.argmax()]}, whose "
            f"coefficient differs between them with an sd of about {size[q.argmax()]:.2g}. The result is an average "
            "that may describe none of them. A coefficient for each run fits better: fit like runs together, as in "
            "discover(data[:3]).",
        )
