"""The log density that a result gives to each frame of a recording, knowing the frames before it."""

import numpy as np
from jaxtyping import Bool, Float

from ..data import Ensemble
from ..moments.constants import DISCREPANCY
from ..statespace.dense import SensorRecord
from ..statespace.records import sensor_positions
from ..statespace.spde import edges_first
from . import kernels
from .claims import time_rule_of
from .contents import Contents
from .tracking import precisely


def _outermost(
    positions: Float[np.ndarray, "sensors axes"], periodic: tuple[bool, ...]
) -> Bool[np.ndarray, " sensors"]:
    """Which sensors have the least or the greatest coordinate along an axis that is not periodic."""
    is_at_end = (positions == positions.min(0)) | (positions == positions.max(0))
    return (is_at_end & ~np.array(periodic)).any(1)


def log_densities(found: Contents, data: Ensemble) -> Float[np.ndarray, "density_or_count runs steps"]:
    """The log density of each frame after the first, and its number of readings. Call it inside `precisely()`.

    The data alone chooses the filter, so that rival results are scored on the same readings.
    """
    tracker = found._tracker
    if abs(data.dt / found.dt - 1) < DISCREPANCY:  # a solver's step is known only at the frame rate of the fit
        tracker = tracker._replace(time_rule=time_rule_of(found))
    is_periodic_film = all(data.grid.periodic) and data._readings is None
    model, record = tracker.on(data, tracker.mesh_for(data, dense=not is_periodic_film))
    if isinstance(record, SensorRecord):
        record, inner = edges_first(record, _outermost(sensor_positions(data), data.grid.periodic))  # type: ignore[arg-type]
        innovations = kernels.dense_filter(model, record)[0]
        both = np.array([innovations.log_density, innovations.weight])[:, :, inner].sum(-1)
        return both.reshape(2, data.realizations, data.frames)[:, :, 1:]
    innovations = kernels.spectral_filter(model, record)[0]
    both = np.moveaxis(np.array([innovations.log_density, innovations.weight]), 4, 1)
    return both.reshape(*both.shape[:3], -1).sum(-1)


def mean_log_density(found: Contents, data: Ensemble) -> float:
    """The mean log density of one reading, or −∞ if the equations run away."""
    with precisely(), np.errstate(all="ignore"):
        density, count = log_densities(found, data).sum((1, 2))
        return float(np.nan_to_num(density / count, nan=-np.inf, neginf=-np.inf))
