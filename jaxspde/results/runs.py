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
    """A term whose coefficient differs between runs, and the names of two inputs.

    `departure` holds each run's coefficient less the mean over the runs, and `sd` the posterior sd of each run's.
    """

    term: str
    profile: Profile
    departure: str
    sd: str


def _varying(field: str, side: str, fit: Fit) -> Iterator[_Varying]:
    """The terms of one side of a field's equation whose coefficients differ between runs."""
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
    """The fit, expanded by two more terms for each term whose coefficient differs between runs.

    One is departure × term, with a coefficient of exactly 1. The other is sd × term, with a standard normal one.
    """
    varying = list(_varying(field, side, fit))
    if not varying:
        return fit
    assert fit.covariance is not None
    names = [f"{name}*({own.term})" for own in varying for name in (own.departure, own.sd)]
    added_variances = np.tile([0.0, 1.0], len(varying))
    covariance = np.diag(np.append(np.zeros_like(fit.mean), added_variances))
    covariance[: len(fit.names), : len(fit.names)] = fit.covariance
    mean = np.append(fit.mean, np.tile([1.0, 0.0], len(varying)))
    selected = np.append(fit.selected, np.ones(len(names), bool))
    expansion = Fit(
        names=(*fit.names, *names),
        mean=mean,
        covariance=covariance,
        pip=selected.astype(float),
        selected=selected,
        rivals=(),
        _regression=None,
        _functions=fit._functions,
    )
    return dataclasses.replace(fit, _expansion=expansion)


def with_run_inputs(equations: Mapping[str, Equation]) -> dict[str, Equation]:
    """The equations expanded in terms that read the `run_inputs`."""
    return {
        field: dataclasses.replace(
            equation,
            drift=_with_inputs(field, "drift", equation.drift),
            diffusion=_with_inputs(field, "diffusion", equation.diffusion),
        )
        for field, equation in equations.items()
    }


def as_fields(inputs: Mapping[str, Float[np.ndarray, " runs"]], runs: int, ndim: int) -> dict[str, Any]:
    """The inputs as steady arrays [run, 1, *ones]. More runs than were fitted go through those again."""
    return {name: np.resize(values, runs).reshape(runs, *[1] * (1 + ndim)) for name, values in inputs.items()}


def attached(data: Ensemble, inputs: Mapping[str, Float[np.ndarray, " runs"]]) -> Ensemble:
    """The recording with these inputs. Its runs must be those that were fitted, in their order."""
    if not inputs:
        return data
    fitted = len(next(iter(inputs.values())))
    if data.realizations != fitted:
        raise ValueError(
            f"The result has coefficients for each of {fitted} runs, and the data has {data.realizations}. Pass the "
            "same runs, or other frames of them. For new runs, fit them too, or leave out vary='run'."
        )
    shape = (data.realizations, data.frames, *data.grid.shape)
    fields = as_fields(inputs, data.realizations, data.grid.ndim)
    return with_inputs(data, {name: np.broadcast_to(values, shape) for name, values in fields.items()})
