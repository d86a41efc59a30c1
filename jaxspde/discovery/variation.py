"""Score tests of a fit against wider equations: coefficients that vary, runs that differ, a second order in time."""

from collections.abc import Iterator

import numpy as np

from .. import diagnostics
from ..moments import Basis, Candidate, trends
from ..moments.rates import swinging_share
from ..results import Concern, Suspicion
from ..terms import degrees, pasts_of
from .lag_fit import LagFit
from .lagged import LaggedEstimator
from .solution import Solution
from .task import FieldFit, Task


def most_complete(fit: FieldFit) -> Solution:
    """The drift with any terms that the library lacks, or else the fitted drift.

    The score tests use it, since in an uneven field a missing term looks like a coefficient that varies.
    """
    return next((lack.wide for lack in fit.missing if lack.side == "drift"), fit.drift)


def _suspects(task: Task, name: str, basis: Basis, drift: np.ndarray) -> np.ndarray:
    """The columns to test for variation: the drift's terms, and linear ones whose coefficient might vary about zero.

    Terms that already hold a coordinate are left out.
    """
    own = {term for term in task.request.drifts[name].terms if degrees(term)[0] <= 1 and degrees(term)[1] <= 2}
    return np.flatnonzero([(c != 0 or t in own) and not t.coordinates for t, c in zip(basis.terms, drift, strict=True)])


def _asked(task: Task) -> set[str]:
    """The axes along which the user has let coefficients vary."""
    members = (side.terms[k] for side in task.request.sides for k in np.flatnonzero(~side.constant))
    return {axis for term in members for axis in term.coordinates}


def on_lattice(task: Task, name: str, candidate: Candidate) -> Iterator[Suspicion | Concern]:
    """What the score tests say of a fit on the lattice."""
    basis = task.lattice.basis
    columns = _suspects(task, name, basis, candidate.drift)
    if not len(columns):
        return
    drift, diffusion, by_run = trends.on_lattice(task.lattice, candidate, columns)
    names, coefficients = [basis.terms[k].name for k in columns], candidate.drift[columns]
    yield from diagnostics.of_runs(name, names, coefficients, by_run)
    yield from diagnostics.of_variation(name, "drift", names, coefficients, drift, _asked(task))
    yield from diagnostics.of_variation(name, "diffusion", [""], np.ones(1), diffusion, _asked(task))


def at_a_lag(estimator: LaggedEstimator, lag_fit: LagFit, fit: FieldFit) -> Iterator[Suspicion | Concern]:
    """What the score tests say of a fit at a lag. Only a poor first-order fit is tested for swings.

    A request with a delay is not tested for swings either, since a delay makes a field swing by itself.
    """
    task, sampling, name = estimator.task, estimator.sampling, estimator.field
    is_poor = fit.misfit or fit.memory or fit.spread or not fit.drift.selected.any()
    if is_poor and not (task.nuggets or pasts_of(task.request.terms)):
        share = swinging_share(estimator.spectra, estimator.model(fit.drift), lag_fit.weighting.filter)
        yield from diagnostics.of_swings(name, share)

    model = estimator.model(most_complete(fit))
    basis = sampling.transform.basis
    drift = model.coefficients.sum(0)
    columns = _suspects(task, name, basis, drift)
    if not len(columns):
        return
    times = task.lattice.data.times
    shares = (times - times[0]) / np.ptp(times)
    pieces = {
        index: (shares[piece.frames], piece.runs.start)
        for index, piece in enumerate(sampling.pieces)
        if piece.corner == sampling.pieces[0].corner
    }
    weighting = lag_fit.weighting._replace(model=model)
    found, by_run = trends.at_a_lag(estimator.spectra, weighting, columns, pieces, sampling.transform.pieces.runs)
    names = [basis.terms[k].name for k in columns]
    if not fit.memory:  # or else a run's clusters are not independent
        yield from diagnostics.of_runs(name, names, drift[columns], by_run, fit.misfit)
    yield from diagnostics.of_variation(name, "drift", names, drift[columns], found, _asked(task))
