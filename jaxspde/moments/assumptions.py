"""`Assumptions`: the decisions about the data that a user may make in place of the estimator."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ..preprocessing import FAULTS
from ..simulation import Noise, is_built_in
from .rules import RULES


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """Decisions about the data, for `discover(assume=...)`. Whatever is left as None is decided from the data.

    Attributes:
        spectral: Whether derivatives are sharp, as for a real field or a spectral solver, or central differences.
            Sharp ones are spectral along a periodic axis, and nine-point stencils along any other.
        blur: The sd, in nodes, of a Gaussian that blurs the instruments. Zero trusts every scale that can be forecast.
        sensor_noise: Whether each value carries an error that is independent from frame to frame.
        process_noise: Whether there is a g dW to look for.
        noise: How the noise is correlated in space: `NodeNoise()`, `ConservedNoise()`, and so on.
        time_rule: How the data was stepped: "explicit", "semi-implicit" or "continuous".
        discrepancy: The misfit, as a share of the drift's size, that selection puts down to an inexact library.
        lag: How many frames back the instruments are taken from. Errors that die within it do no harm.
        background: Whether a fixed pattern lies under the field.
        repeats: Whether to leave out each frame that is a copy of the one before.
        outliers: Whether to leave out hot and stuck pixels.
        saturation: Whether the largest value stands for anything at least as large.
        uneven_light: Whether to divide each frame by the smooth part of the mean picture.
        flicker: Whether to divide out the quick changes of a frame's brightness.
        bleaching: Whether to divide out its slow fall.

    >>> import jaxspde
    >>> jaxspde.Assumptions(sensor_noise=True, time_rule="continuous").lag is None
    True
    """

    spectral: bool | None = None
    blur: float | None = None
    sensor_noise: bool | None = None
    process_noise: bool | None = None
    noise: Noise | None = None
    time_rule: str | None = None
    discrepancy: float | None = None
    lag: int | None = None
    background: bool | None = None
    repeats: bool | None = None
    outliers: bool | None = None
    saturation: bool | None = None
    uneven_light: bool | None = None
    flicker: bool | None = None
    bleaching: bool | None = None

    def __post_init__(self) -> None:
        if self.time_rule is not None and self.time_rule not in RULES:
            raise ValueError(f"Unknown time_rule {self.time_rule!r}. Use {', '.join(map(repr, RULES))} or None.")
        for name in ("blur", "discrepancy"):
            if (value := getattr(self, name)) is not None and not 0 <= value < np.inf:
                raise ValueError(f"{name} must be a finite number, 0 or more, got {value!r}.")
        if self.lag is not None and (isinstance(self.lag, bool) or not isinstance(self.lag, Integral) or self.lag < 0):
            raise ValueError(f"lag must be a whole number of frames, 0 or more, got {self.lag!r}.")
        for name in ("spectral", "sensor_noise", "process_noise", "background", *FAULTS):
            if getattr(self, name) not in (True, False, None):
                raise ValueError(f"{name} must be True, False or None, got {getattr(self, name)!r}.")
        if self.lag == 0 and self.sensor_noise:
            raise ValueError("Sensor noise biases instruments at lag 0. Give a lag of 1 or more, or leave it as None.")
        if self.noise is not None and not isinstance(self.noise, Noise):
            raise TypeError(f"noise must be a noise such as NodeNoise(), got {self.noise!r}.")
        if self.noise is not None and not is_built_in(self.noise):
            raise TypeError(
                f"A fit cannot assume the noise {type(self.noise).__name__}, only one of the library's own. "
                "Give its correlation to CorrelatedNoise.from_table, or use log_likelihood."
            )
