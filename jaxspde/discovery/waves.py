"""Equations of second order in time, as the first-order equation of the velocity."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..data import Ensemble, lazy
from ..moments import Assumptions
from ..moments.rates import displacement_nugget, displacement_of, step_stencils
from ..moments.sensor import Nugget
from ..preprocessing import Mended, Quantum
from ..results import Equation, Findings
from ..terms import RATE
from .request import Request

_LEAST_FRAMES = 12


def check_second_order(data: Ensemble, assume: Assumptions) -> None:
    """Refuses data or assumptions with which an equation of second order in time cannot be fitted."""
    if data.frames < _LEAST_FRAMES:
        raise ValueError(f"time_order=2 needs at least {_LEAST_FRAMES} frames, and the data has {data.frames}.")
    if assume.lag == 0:
        raise ValueError("With time_order=2, successive accelerations share their noise. Give a lag of 1 or more.")
    if assume.time_rule not in (None, "continuous"):
        raise ValueError("With time_order=2 the field is taken to move continuously. Leave out time_rule.")


def _filtered(array: Any, weights: Float[np.ndarray, "steps width"]) -> lazy.LazyArray:
    """A lazy array that holds, for each step, the weighted sum of the frames that end with it."""
    used = np.flatnonzero(np.nan_to_num(weights).any(0))

    def read(index: lazy.Index) -> np.ndarray:
        steps = np.arange(len(weights))[index[1]]
        u = lazy.take(array, (index[0], slice(steps[0], steps[-1] + weights.shape[1])))[:, :, *index[2:]]
        own = weights[steps].reshape(len(steps), -1, *[1] * (u.ndim - 2))
        return np.sum([own[:, j] * u[:, steps - steps[0] + j] for j in used], 0)

    return lazy.LazyArray((array.shape[0], len(weights), *array.shape[2:]), np.dtype(float), read)


class Velocities(NamedTuple):
    """The recording as velocities, with the displacements as inputs, and the sensor noise in each and in the frames."""

    mended: Mended
    nuggets: dict[str, Nugget]

    @classmethod
    def of(cls, mended: Mended, assume: Assumptions) -> "Velocities":
        """The velocities of a recording, as differences of frames that stand at the middle of each step.

        Each field u becomes three: its mean over the step, its rate `u_t`, and its value at the step's end. Only the
        rate gets an equation.
        """
        data = mended.data
        sensors = {
            name: Nugget(0.0, False) if assume.sensor_noise is False else displacement_nugget(mended.stretches(name))
            for name in mended.sample
        }
        noisy = bool(assume.sensor_noise) or any(found.matters for found in sensors.values())
        stencils = step_stencils(data.times, noisy)
        mean, rate, last = stencils
        if not np.isfinite(stencils).any():
            raise ValueError("time_order=2 needs frames at steps of like length, and these are too uneven.")
        fields = {name: _filtered(array, mean) for name, array in data.fields.items()}
        nuggets = {}
        for name, (variance, _) in sensors.items():
            for own, weights in ((name, mean), (name + RATE, rate), (displacement_of(name + RATE), last)):
                fields[own] = _filtered(data.fields[name], weights)
                nuggets[own] = Nugget(variance * float(np.nanmedian((weights**2).sum(1))), noisy)
        inputs = tuple(name for name in fields if name.removesuffix(RATE) not in sensors or name in sensors)
        header = dataclasses.replace(data.tree_flatten()[1], names=tuple(fields), inputs=inputs)
        middles = ((data.times[1:] + data.times[:-1]) / 2)[-len(mean) :]
        derived = data.tree_unflatten(header, (tuple(fields.values()), data.grid, middles))
        quanta = {name + RATE: Quantum() for name in sensors}
        return cls(dataclasses.replace(mended, data=derived, quanta=quanta), nuggets)

    @staticmethod
    def asked(request: Request) -> Request:
        """The request with each field's sides moved to its velocity."""
        drifts = {name + RATE: side for name, side in request.drifts.items()}
        diffusions = {name + RATE: side for name, side in request.diffusions.items()}
        return Request(drifts, diffusions)

    def answered(self, found: Findings) -> Findings:
        """The findings for the velocities, rewritten as second-order equations of the displacements."""

        def plain(by_rate: Mapping[str, Any]) -> dict[str, Any]:
            return {name.removesuffix(RATE): value for name, value in by_rate.items()}

        def second_order(rate: str, equation: Equation) -> Equation:
            residuals = equation._residuals
            assert residuals is not None
            return dataclasses.replace(
                equation,
                time_order=2,
                noise_correlation=plain(equation.noise_correlation),
                measurement_sd=self.nuggets[displacement_of(rate)].variance ** 0.5,
                _residuals=residuals._replace(fastest_rate=residuals.fastest_rate**0.5),
            )

        return found._replace(equations=plain({rate: second_order(rate, e) for rate, e in found.equations.items()}))
