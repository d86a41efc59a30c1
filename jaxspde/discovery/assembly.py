"""From an estimator's findings to a `Discovery`, with the warnings and notes that all estimators share."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from .. import diagnostics
from ..data import Ensemble, lazy
from ..data.resolution import UNRESOLVED
from ..results import Concern, Discovery, Equation, Findings, Parameter, assumed, velocity_of
from .likelihood import refinement
from .task import last_digits

_FIRST_FRAMES = 6


def _first_frames(data: Ensemble, name: str) -> np.ndarray:
    """The first few frames of one field's first run."""
    return np.asarray(lazy.take(data.fields[name], (slice(1), slice(_FIRST_FRAMES))), float)[0]


def _without_rounding(data: Ensemble, name: str, equation: Equation) -> Equation:
    """The equation with `measurement_sd` set to zero if that is only rounding error, or if the field is hidden."""
    is_rounding = equation.hidden or equation.measurement_sd <= last_digits(_first_frames(data, name))
    return dataclasses.replace(equation, measurement_sd=0.0) if is_rounding else equation


def _doubts_about_terms(data: Ensemble, findings: Findings, moments: str) -> Iterator[Concern]:
    """The warnings that any estimator's equations can raise."""
    for name, equation in findings.equations.items():
        yield from diagnostics.of_emptiness(name, equation.drift)
        yield from diagnostics.of_selection(f"the drift of {name}", equation.drift)
        if not equation.hidden:
            yield from diagnostics.of_frame_means(name, _first_frames(data, name), equation, data.dt)
        if moments == "averaged":
            yield from diagnostics.of_step_size(name, equation.drift, data.grid.ndim, data.dt)
        yield from diagnostics.of_stability(name, equation.drift, data.grid.ndim)
        if equation.diffusion.selected.any():
            yield from diagnostics.of_selection(f"the g² of {name}", equation.diffusion)
    if velocity := velocity_of(findings.equations):
        frames = np.stack([_first_frames(data, name) for name in velocity])
        yield from diagnostics.of_divergence(velocity, frames, data.grid.dx)
    if all(equation.estimator == "moments" for equation in findings.equations.values()):
        yield from diagnostics.of_data(data)


def result_of(
    data: Ensemble, findings: Findings, method: str, moments: str, constants: Mapping[str, Parameter]
) -> Discovery:
    """The `Discovery` that holds an estimator's findings, with the warnings and notes that all estimators share."""
    equations = {name: _without_rounding(data, name, equation) for name, equation in findings.equations.items()}
    findings = findings._replace(equations=equations)
    concerns = findings.concerns
    if not refinement.shows_no_dynamics(findings):
        concerns = [*concerns, *_doubts_about_terms(data, findings, moments)]
    data_notes = data.notes
    if any(equation.estimator == "likelihood" for equation in equations.values()) and refinement.is_bench(data):
        # The likelihood read the sensors where they stand, so nothing was interpolated.
        data_notes = tuple(note for note in data.notes if not note.startswith(UNRESOLVED))
    found = Discovery(
        equations=equations,
        warnings=tuple(dict.fromkeys(concerns)),
        notes=(*data_notes, *findings.notes),
        assumptions=findings.assumptions,
        method=method,
        moments=moments,
        grid=data.grid,
        dt=data.dt,
        t0=float(data.times[0]),
        units=data.units,
        parameters=constants,
    )
    return dataclasses.replace(found, notes=(*found.notes, *assumed(found)))


def joint_result(law: Findings, experiments: Sequence[Discovery]) -> Discovery:
    """The one result of several ensembles: the first one's, with the whole law and the warnings of them all."""
    if len(experiments) == 1:
        return experiments[0]
    first = experiments[0]
    warnings = []
    for number, experiment in enumerate(experiments, start=1):
        for concern in experiment.warnings:
            if all(concern in other.warnings for other in experiments):
                warnings.append(concern)
            else:
                warnings.append(concern._replace(message=f"In ensemble {number}: {concern.message}"))
    equations = {
        name: dataclasses.replace(equation, drift=law.equations[name].drift, diffusion=law.equations[name].diffusion)
        for name, equation in first.equations.items()
    }
    note = (
        f"One law was fitted to {len(experiments)} ensembles. The grid, the instrument and these notes are the first "
        "one's, and `experiments` has those of each."
    )
    return dataclasses.replace(
        first,
        equations=equations,
        warnings=tuple(dict.fromkeys(warnings)),
        notes=(note, *first.notes),
        experiments=tuple(experiments),
    )
