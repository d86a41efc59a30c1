"""The model of field and instrument, and what either filter makes of a recording.

dynamics   du = f(u) dt + g dW
reading    y = H u + offset + gain error · (H u − level) + short-lived error + white noise
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .drift import Sums


class Errors(NamedTuple):
    """The sizes of the errors outside the equation: of the instrument, the edges and the first frame.

    Each holds one number for each field of the state.

    Attributes:
        sensor_sd: The sd of the noise that is new in each reading.
        unevenness: The power of its record's noisiness that each sensor's own sd is multiplied by: 0 if all sensors
            are alike, and 1 if all that is rough in a record is its noise. Dense filter only.
        counting: The share of each variance of the instrument that is proportional to the field, as it is for counts
            of cells or photons. Dense filter only.
        offset_sd: The sd of each sensor's own offset.
        gain_sd: The sd of each sensor's gain about 1. Dense filter only.
        renewal: By how many e-folds offsets and gains are forgotten from one run to the next. It is near zero if the
            same sensors read every run, and large if each sample has its own flaws. Dense filter only.
        edge_sd: The sd of the rate at which the field moves on the low edges of the view. Dense filter only.
        far_edge_sd: The same on the high edges.
        edge_time: For how long that rate is remembered.
        start_length: The correlation length of the field in the first frame. The spectral filter reads that of a
            recorded field off the frame itself.
        start_sd: The sd of a hidden field in the first frame. Zero stands for the size that the record expects.
        background_sd: The sd of a smooth fixed pattern, such as uneven light. Spectral filter only.
        background_length: Its correlation length.
        transient_sd: The sd of an error at the shortest waves that lasts for a frame or so, such as aliased detail.
            Spectral filter only.
        transient_time: For how long it lasts.
    """

    sensor_sd: Float[Array, " fields"]
    unevenness: Float[Array, " fields"]
    counting: Float[Array, " fields"]
    offset_sd: Float[Array, " fields"]
    gain_sd: Float[Array, " fields"]
    renewal: Float[Array, " fields"]
    edge_sd: Float[Array, " fields"]
    far_edge_sd: Float[Array, " fields"]
    edge_time: Float[Array, " fields"]
    start_length: Float[Array, " fields"]
    start_sd: Float[Array, " fields"]
    background_sd: Float[Array, " fields"]
    background_length: Float[Array, " fields"]
    transient_sd: Float[Array, " fields"]
    transient_time: Float[Array, " fields"]


class StateSpace(eqx.Module):
    """A model of field and instrument.

    Attributes:
        drift: f.
        noise: The covariance of g dW in unit time, at the mean of g². The dense filter takes it between all fields
            and nodes, and the spectral filter as [fields, fields, *modes] of a unitary transform.
        errors: The instrument, the edges and the first frame.
        variance: g² over its mean, if it follows the fields.
        time_rule: "continuous"; or "explicit" or "semi-implicit" if each frame is one step of such a solver. The dense
            filter takes every model as continuous.
        velocity: The fields that are an incompressible velocity. Spectral filter only.
    """

    drift: Sums
    noise: Inexact[Array, "..."]
    errors: Errors
    variance: Sums | None = None
    time_rule: str = eqx.field(default="continuous", static=True)
    velocity: tuple[str, ...] = eqx.field(default=(), static=True)


class Innovations(NamedTuple):
    """Each reading less its forecast from all earlier ones. If the model is right, they are independent and normal.

    Attributes:
        standardized: The innovations over their sd, and zero where nothing was read.
        log_variance: The logarithm of their variance.
        weight: How many readings each stands for: 0 in a gap, and under 1 where a window tapers them.
        error: Each reading less its forecast from the earlier frames, at the sensors or nodes. It is zero in a gap.
    """

    standardized: Float[Array, "*rows"]
    log_variance: Float[Array, "*rows"]
    weight: Float[Array, "*rows"]
    error: Float[Array, "*readings"]

    @property
    def log_density(self) -> Float[Array, "*rows"]:
        """Each row's share of the log-likelihood."""
        return -(self.standardized**2 + self.weight * (self.log_variance + jnp.log(2 * jnp.pi))) / 2
