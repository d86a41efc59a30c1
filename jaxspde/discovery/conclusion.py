"""From each field's fit to its equation, the warnings about it, and the notes on what was decided."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .. import diagnostics
from ..moments import Assumptions, Basis, Candidate, continuum_factor
from ..moments.correlation import standardized
from ..results import Concern, Equation, Findings, Suspicion
from . import variation
from .request import ONE
from .sampling import Sampling
from .sharing import Correlations, on_lattice
from .task import FieldFit, Task

_ROWS = 2**18


def _candidate(task: Task, name: str, fit: FieldFit, basis: Basis) -> Candidate:
    """The fit as a `Candidate` on the lattice's columns. It was made on those of `basis`, which are among them."""
    columns = task.lattice.basis.columns(basis.terms)
    size = len(task.lattice.basis.terms)
    drift = np.bincount(columns, fit.drift.columns(fit.drift.lead), size)
    diffusion = np.bincount(columns, fit.diffusion.centring.columns(fit.diffusion.estimate.mean), size)
    rule = fit.drift.alternatives[fit.drift.lead].rule
    return Candidate(name, rule, drift, diffusion, np.zeros(1, int))


def _negative_share(task: Task, candidate: Candidate) -> float:
    """The share of the increments on which g² is negative. That takes a pass over the data, unless g² is constant."""
    varying = np.delete(candidate.diffusion, task.lattice.basis.columns([ONE]))
    if not varying.any():
        return float(candidate.diffusion.sum() < 0)
    (sums,) = task.lattice.on_all([candidate], task.mesh, task.progress)
    return float(sums.negative / sums.rows)


def _equation(
    task: Task, name: str, fit: FieldFit, sampling: Sampling | None
) -> tuple[Equation, list[Concern | Suspicion], np.ndarray]:
    """One field's equation, the doubts about it, and its innovations over their sd."""
    lattice, grid = task.lattice, task.lattice.data.grid
    candidate = _candidate(task, name, fit, sampling.transform.basis if sampling else lattice.basis)
    innovations, variance = lattice.innovations(candidate, _ROWS)
    has_noise = bool(fit.diffusion.selected.any())
    # The innovations' variance is g² plus that of differenced sensor noise.
    total_variance = variance.clip(0) + 2 * fit.sensor_sd**2 / lattice.data.dt
    if not has_noise:
        total_variance = total_variance + 1  # which keeps it positive
    values = standardized(innovations, total_variance)
    equation = Equation(
        drift=fit.drift.summary(),
        diffusion=fit.diffusion.summary(),
        continuum_factor=continuum_factor(fit.noise, grid),
        noise=fit.noise,
        measurement_sd=fit.sensor_sd,
        time_rules=fit.drift.rules,
        discrepancy=max(task.discrepancy, fit.misfit),
        _residuals=diagnostics.profile(values, lattice.fastest_rate(candidate)),
        lags=fit.lags,
        spectrum=fit.spectrum,
    )

    concerns = list(fit.score_tests)
    if not sampling:
        whole = fit._replace(drift=variation.most_complete(fit))
        concerns += variation.on_lattice(task, name, _candidate(task, name, whole, lattice.basis))
    concerns += [diagnostics.library_incomplete(name, side, [t.name for t in terms]) for side, terms, _ in fit.missing]
    for side in (fit.drift.side, fit.diffusion.side):
        own = side.only(side.constant & (side.chances > 0))
        columns = lattice.basis.columns(own.terms)
        concerns += diagnostics.of_collinearity(own.names, lattice.gram[np.ix_(columns, columns)])
    concerns += diagnostics.of_pace(name, fit.pace)
    concerns += diagnostics.of_step_size(name, equation.drift, grid.ndim, lattice.data.dt)
    concerns += diagnostics.of_spread(name, fit.spread)
    concerns += diagnostics.of_misfit(name, fit.misfit, has_noise)
    if has_noise:
        concerns += diagnostics.of_memory(name, fit.memory)
        concerns += diagnostics.of_tails(name, values[variance >= np.nanmean(variance) / 4])
        concerns += diagnostics.of_negative_diffusion(name, _negative_share(task, candidate))
    if not (fit.settled and fit.drift.choice.converged and fit.diffusion.choice.converged):
        concerns.append(diagnostics.not_converged(f"The fit of {name}"))
    return equation, concerns, values


def _notes_on_data(task: Task) -> Iterator[str]:
    """The notes on what was mended, on uneven steps, and on increments that could not be used."""
    lattice, data = task.lattice, task.lattice.data
    yield from task.mended.notes
    steps = np.diff(data.times)
    if np.ptp(steps) > 1e-3 * data.dt:
        yield f"Steps are uneven, from {steps.min():.3g} to {steps.max():.3g}; each is weighted by its length."
    if (share := lattice.share_used) < 0.99:
        yield f"{share:.0%} of the increments were used; the rest touch a gap or an edge."


def _notes_on_fit(name: str, fit: FieldFit) -> Iterator[str]:
    """The notes on a slab that was widened, and on an equation that is only an approximation."""
    for what, solution in (("drift", fit.drift), ("g²", fit.diffusion)):
        if solution.stretch > 1:
            yield (
                f"Large terms nearly cancel in the {what} of {name}, so the prior's slab variance was multiplied by "
                f"{solution.stretch**2:.2g}."
            )
    signs = []
    if fit.misfit:
        signs.append(f"what it leaves unexplained, noise apart, is about {100 * fit.misfit:.2g}% of its drift")
    if fit.spread:
        signs.append(f"its coefficients move by at least {100 * fit.spread:.2g}% from one lag to the next")
    if signs:
        yield f"The equation of {name} is an approximation: {', and '.join(signs)}. Its intervals allow for that."


def conclude(
    task: Task,
    fits: dict[str, FieldFit],
    decided: Assumptions,
    sampling: Sampling | None,
    shared: Correlations | None = None,
) -> Findings:
    """The findings of the pooled moments: each field's equation, with the warnings, suspicions and notes.

    `sampling` is None for a fit on the lattice. `shared` are the correlations between the fields' noises if those were
    measured at a lag; otherwise they are measured here.
    """
    equations, innovations = {}, {}
    doubts: list[Concern | Suspicion] = []
    notes = list(_notes_on_data(task))
    for name, fit in fits.items():
        equations[name], found, innovations[name] = _equation(task, name, fit, sampling)
        doubts += found
        notes += _notes_on_fit(name, fit)
    if shared is None:
        shared = on_lattice({name: e for name, e in innovations.items() if fits[name].diffusion.selected.any()})
    equations = {name: dataclasses.replace(e, noise_correlation=shared.get(name, {})) for name, e in equations.items()}
    suspicions = tuple(doubt for doubt in doubts if isinstance(doubt, Suspicion))
    concerns = [doubt for doubt in doubts if isinstance(doubt, Concern)]
    return Findings(equations, concerns, notes, decided, suspicions)
