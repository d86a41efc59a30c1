"""The specifications of the lagged moments: listing them, fitting each, and choosing by one score.

A specification is a lag, and whether a steady pattern is set aside. Each assumes less than the one before, and has more
scatter. The one with the least estimated error is chosen; `LagFit.error` is that score.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..moments import CENTRAL, Model, Weighting, columns_in_play, parts_of
from ..moments.constants import DISCREPANCY, PLAUSIBLE
from ..moments.lagged import LaggedSums
from ..streaming import Piece, summed
from .discrepancy import with_discrepancy
from .lag_fit import Contrast, LagFit
from .lagged import LaggedEstimator
from .sampling import Sampling
from .solution import Solution
from .task import Task

_CONTRASTED_LAGS = 2
_RUN_PER_LAG = 4  # a run must be this many times as long as a lag
_SPARE_COLUMNS = 4


class Fitted(NamedTuple):
    """One specification: each field's estimator, and its fit."""

    estimators: dict[str, LaggedEstimator]
    fits: dict[str, LagFit]

    @property
    def error(self) -> float:
        """The score of the worst field."""
        return max(fit.error for fit in self.fits.values())

    @property
    def scatter(self) -> float:
        """The largest statistical error of any field."""
        return max(fit.scatter for fit in self.fits.values())

    @property
    def overidentified(self) -> "Fitted":
        """The same fits, with their stencils and time rules weighed on the probes too."""
        return self._replace(fits={name: self.estimators[name].overidentified(fit) for name, fit in self.fits.items()})

    def with_contrasts(self, later: list[int]) -> "Fitted":
        """The same fits, with their contrasts at these later lags."""
        fits = {name: self.estimators[name].with_contrasts(fit, later) for name, fit in self.fits.items()}
        return self._replace(fits=fits)

    def onward(self, lag: int) -> "Fitted":
        """The fits at a later lag, which start from these."""
        return self._replace(fits={name: self.estimators[name].onward(fit, lag) for name, fit in self.fits.items()})

    @property
    def claims_a_lattice(self) -> bool:
        """Whether some field's fit at lag 0 prefers a solver's stencil or rule, and a later lag could replace it.

        That takes two later lags: one to fit, and one to contrast it with.
        """
        return any(fit.claims_a_lattice and len(fit.later) > 1 for fit in self.overidentified.fits.values())

    @property
    def moves_with_the_lag(self) -> bool:
        """Whether some field's contrast with a later lag is significant."""
        return any(fit.moves_with_the_lag for fit in self.fits.values())


def _lags(sampling: Sampling, estimators: Mapping[str, LaggedEstimator]) -> Iterator[int]:
    """The lags to try: 0, 1, 2, 4 and so on, from the lowest that is valid or assumed.

    They end when the runs are too short, or when some field can no longer be forecast.
    """
    lag = sampling.lowest_lag
    while True:
        yield lag
        lag = max(2 * lag, 1)
        if _RUN_PER_LAG * lag > sampling.transform.pieces.length:
            return
        if not all(estimator.spectra.filter(lag).gain.any() for estimator in estimators.values()):
            return


def _best_lag(
    task: Task, sampling: Sampling, estimators: dict[str, LaggedEstimator], rival_error: float = np.inf
) -> Fitted:
    """The lag with the least error, by branch and bound, from the shortest up while a later one is left to contrast.

    The scatter grows with the lag. So no later lag can win once one shows no bias, or once its scatter alone is more
    than the least error so far, or than that of a rival specification. All the data may show a bias that the sample
    does not.

    A fit that claims a lattice is passed over, if a later lag follows. That specification has been rejected already, so
    the solver's errors can only be standing in for aliasing.
    """
    upcoming = _lags(sampling, estimators)
    _, *later = itertools.islice(upcoming, 1 + _CONTRASTED_LAGS)
    fitted = Fitted(estimators, {name: estimator.lowest for name, estimator in estimators.items()})
    tried: list[Fitted] = []

    def is_beaten(fitted: Fitted) -> bool:
        return bool(tried) and fitted.scatter > min(rival_error, *(other.error for other in tried))

    while not is_beaten(fitted):
        fitted = fitted.with_contrasts(later)
        if task.assume.lag is not None or not fitted.claims_a_lattice:
            tried.append(fitted if fitted.moves_with_the_lag else _on_all_the_data(task, sampling, fitted))
            if task.assume.lag is not None or not tried[-1].moves_with_the_lag or is_beaten(fitted):
                break
        later = [*later, *itertools.islice(upcoming, 1)]
        if len(later) < 2:
            break
        lag, *later = later
        fitted = fitted.onward(lag)
    return min(tried, key=lambda fitted: fitted.error)


def chosen(task: Task, sampling: Sampling) -> Fitted:
    """The specification with the least error, fitted to all the data.

    A steady pattern may be the field's own, and setting it aside then only costs precision. So that is tried only if it
    changes the fit at the shortest lag.
    """

    def estimators(background: bool) -> dict[str, LaggedEstimator]:
        """Each field's estimator, with weights that allow for its misfit."""
        plain = (LaggedEstimator.of(task, sampling, name, background) for name in task.request.drifts)
        return {estimator.field: with_discrepancy(estimator) for estimator in plain}

    def contrasted(plain: Fitted) -> Fitted:
        """The same fits, each with its contrast to the fit of its terms with the steady pattern set aside."""
        fits = {}
        for name, fit in plain.fits.items():
            aside = dataclasses.replace(plain.estimators[name], spectra=sampling.spectra(name, background=True))
            fits[name] = fit._replace(aside=aside.contrast(fit.weighting.lag, fit.solution))
        return plain._replace(fits=fits)

    first = estimators(bool(task.assume.background))
    best = _best_lag(task, sampling, first)
    if sampling.steady and not task.assume.background:
        lowest = contrasted(Fitted(first, {name: estimator.lowest for name, estimator in first.items()}))
        if any(fit.bias or not fit.solution.selected.any() for fit in lowest.fits.values()):
            best = contrasted(best)
            aside = _best_lag(task, sampling, estimators(True), best.error)
            best = min(best, aside, key=lambda fitted: fitted.error)
    return _on_all_the_data(task, sampling, best).overidentified


def lattice_holds(task: Task, sampling: Sampling, field: str, found: Solution) -> bool:
    """Whether a field's fit on the lattice is confirmed by the lagged estimator, which weighs each mode.

    The same terms must get the same coefficients there, and keep them at later lags, by Hausman's test. The later lags
    show about half of a bias, so a change under half of the lattice fit's own sd passes: its intervals cover that, as
    they do the error of a solver's substeps. The fit is also rejected if one with exact derivatives is far likelier
    and passes the test itself.
    """
    estimator = LaggedEstimator.of(task, sampling, field, background=False)
    rule = found.alternatives[found.lead].rule
    kept = task.lattice.basis.columns(sampling.transform.basis.terms)
    start = Model(sampling.transform.stencils.index(CENTRAL), estimator.means(rule) * found.columns(found.lead)[kept])
    fit = estimator.overidentified(estimator.fit(0, start, iterations=1))
    later = list(itertools.islice(_lags(sampling, {field: estimator}), 1, 1 + _CONTRASTED_LAGS))

    def stays(solution: Solution, covered: Float[np.ndarray, " free"] | float = 0.0) -> bool:
        """Whether no coefficient changes significantly at a later lag, and by more than is `covered`."""
        contrasts = estimator.with_contrasts(fit._replace(solution=solution), later).later.values()
        return not any((c.exceeds(DISCREPANCY) & (abs(c.change) > covered)).any() for c in contrasts)

    if fit.solution.share_of(CENTRAL) < PLAUSIBLE and stays(fit.solution):
        return False
    central = fit.solution.under(CENTRAL, rule)
    flat, by_mode = found.estimate, central.with_terms(found.selected).estimate
    sd = np.sqrt(np.diag(flat.covariance + by_mode.covariance))
    if Contrast(by_mode.mean - flat.mean, sd, by_mode).is_significant:
        return False
    covered = np.sqrt(np.diag(flat.covariance)) / 2
    return stays(central.with_terms(found.selected | fit.solution.selected), covered)


def _in_play(solution: Solution) -> Int[np.ndarray, " columns"]:
    """The columns of a solution's terms, and of the few that are likeliest to join them given more data."""
    pip = np.zeros(solution.side.free) if solution.choice.pip is None else solution.choice.pip
    chance = ((solution.centring.free != 0) * pip).max(1)
    chance[solution.used] = np.inf
    return columns_in_play(np.argsort(-chance, kind="stable").tolist(), len(solution.used) + _SPARE_COLUMNS)


def _on_all_the_data(task: Task, sampling: Sampling, fitted: Fitted) -> Fitted:
    """The same specification after one pass over all the data, at its own lag and at the next."""
    estimators, transform = fitted.estimators, sampling.transform
    jobs: dict[str, list[Weighting]] = {}
    for name, fit in fitted.fits.items():
        if fit.share < 1:
            estimator, model = estimators[name], estimators[name].model(fit.solution)
            own, *later = (estimator.weighting(lag, model) for lag in [fit.weighting.lag, *fit.later][:2])
            jobs[name] = [own, *(weighting._replace(columns=_in_play(fit.solution)) for weighting in later)]
    if not jobs:
        return fitted

    def work(piece: Piece) -> dict[str, list[LaggedSums]]:
        """One piece's sums, for each field and weighting. A piece of the sample is not transformed again."""
        series = [sampling.series[sampling.pieces.index(piece)] if piece in sampling.pieces else transform(piece)]
        parts = {name: parts_of(series, transform.basis.fields.index(name), transform.dt) for name in jobs}
        return {name: [estimators[name].spectra.sums(w, parts[name]) for w in jobs[name]] for name in jobs}

    empty = LaggedSums.zero(len(transform.stencils), len(transform.basis.terms))
    zero = {name: [empty] * len(weightings) for name, weightings in jobs.items()}
    sums = summed(work, transform.pieces.all, zero, task.mesh, task.progress, transform.pieces.large)

    fits = dict(fitted.fits)
    for name, (here, *further) in sums.items():
        estimator, before = estimators[name], fits[name]
        own, *later = jobs[name]
        solution = estimator.solved(here, before.solution.side)
        contrasts = {}
        for weighting, there in zip(later, further, strict=True):
            if np.isin(solution.used, _in_play(before.solution)).all():
                contrasts[weighting.lag] = Contrast.between(solution, estimator.refitted(solution, there))
            else:  # the pass brought in a term that it did not sum at this lag
                contrasts[weighting.lag] = estimator.contrast(weighting.lag, solution)
        fits[name] = LagFit(own, solution, before.settled, share=1.0, later=contrasts, aside=before.aside)
    return Fitted(estimators, fits)
