"""Coefficients that differ between runs. For the solver and the filters, each run's own is a steady input."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..data import Ensemble
from ..data.derived import with_inputs
from .summary import RUN, Equation, Fit, Profile

_SIDES = {"drift": "Drift", "diffusion": "Noise"}


class _Varying(NamedTuple):
    """A term whose coefficient differs between runs, and the two inputs that hold its departure and that one's sd."""

    term: str
    profile: Profile
    departure: str
    sd: str


def _varying(field: str, side: str, fit: Fit) -> Iterator[_Varying]:
    for number, (term, profile) in enumerate(fit.profiles.items()):
        if profile.varies == (RUN,):
            name = f"{field}{_SIDES[side]}OfRun{number}"
            yield _Varying(term, profile, name, f"{name}Sd")


def run_inputs(equations: Mapping[str, Equation]) -> dict[str, Float[np.ndarray, " runs"]]:
    """The value in each fitted run of every input of `with_run_inputs`. There are none if no coefficient differs."""
    inputs = {}
    for field, equation in equations.items():
        for side in _SIDES:
            fit = getattr(equation, side)
            for varying in _varying(field, side, fit):
                inputs[varying.departure] = varying.profile.mean - fit.coefficients[varying.term]
                inputs[varying.sd] = varying.profile.sd
    return inputs


def _with_inputs(field: str, side: str, fit: Fit) -> Fit:
    """The fit with two more terms for each that varies: its departure, and a standard normal times that one's sd."""
    if not (varying := list(_varying(field, side, fit))):
        return fit
    assert fit.covariance is not None
    names = [f"{name}*({own.term})" for own in varying for name in (own.departure, own.sd)]
    covariance = np.diag(np.append(0 * fit.mean, np.tile([0.0, 1.0], len(varying))))
    covariance[: len(fit.names), : len(fit.names)] = fit.covariance
    mean = np.append(fit.mean, np.tile([1.0, 0.0], len(varying)))
    selected = np.append(fit.selected, np.ones(len(names), bool))
    expansion = Fit(
        (*fit.names, *names), mean, covariance, selected * 1.0, selected, (), None, _functions=fit._functions
    )
    return dataclasses.replace(fit, _expansion=expansion)


def with_run_inputs(equations: Mapping[str, Equation]) -> dict[str, Equation]:
    """The equations expanded in terms that read the `run_inputs`."""
    return {
        field: dataclasses.replace(e, **{side: _with_inputs(field, side, getattr(e, side)) for side in _SIDES})  # type: ignore[arg-type]
        for field, e in equations.items()
    }


def as_fields(inputs: Mapping[str, Float[np.ndarray, " runs"]], runs: int, ndim: int) -> dict[str, Any]:
    """The inputs as steady arrays [run, 1, *ones]. More runs than were fitted go through those again."""
    return {name: np.resize(values, runs).reshape(runs, *[1] * (1 + ndim)) for name, values in inputs.items()}


def attached(data: Ensemble, inputs: Mapping[str, Float[np.ndarray, " runs"]]) -> Ensemble:
    """The recording with these inputs. Its runs must be those that were fitted, in their order."""
    if not inputs:
        return data
    if data.realizations != (fitted := len(next(iter(inputs.values())))):
        raise ValueError(
            f"The result has coefficients for each of {fitted} runs, and the data has {data.realizations}. Pass the "
            "same runs, or other frames of them. For new runs, fit them too, or leave out vary='run'."
        )
    shape = (data.realizations, data.frames, *data.grid.shape)
    fields = as_fields(inputs, data.realizations, data.grid.ndim)
    return with_inputs(data, {name: np.broadcast_to(values, shape) for name, values in fields.items()})
