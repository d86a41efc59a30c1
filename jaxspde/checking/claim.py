"""What a check needs to know of a model, and how exactly it holds the model to it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..simulation import SPDE, Stepper
from ..simulation.coefficients import coefficients_of, with_coefficients
from ..simulation.steppers import STEPPERS, Exponential

# The chance that a right model fails, shared equally between all the numbers that are compared (Bonferroni).
LEVEL = 0.05
# Simulated recordings behind each band. Student's t allows for there being so few.
REPLICAS = 32
# With enough data every model fails on its solver's last digit, so no coefficient is held to better than this sd.
TOLERANCE = 0.02
# The same for sizes seen through a real instrument, whose pixels, blur and exposure the model only approximates.
INSTRUMENT_TOLERANCE = 0.05
# Where terms cancel, as about an offset of 300 K, their sum gets this many tolerances and no more.
_SUM_TOLERANCES = 2


class Claim(NamedTuple):
    """A model, its uncertainty, and the data that it speaks for.

    Attributes:
        model: The model at the posterior mean.
        directions: Rows L, with LᵀL the posterior covariance of the model's coefficients.
        sensor_sd: The sd of the sensor noise, by field.
        memory: The time within which sensor noise and unresolved detail forget themselves; 0 for lattice data.
        background: Whether a fixed pattern lies under the field.
        spectral: Whether derivatives are sharp, or else central differences.
        stepper: The name of the stepper that made the data, or "exponential" for continuous time.
        step: The length of that stepper's step.
    """

    model: SPDE
    directions: Float[np.ndarray, "directions coefficients"]
    sensor_sd: Mapping[str, float]
    memory: float
    background: bool
    spectral: bool
    stepper: str
    step: float

    @property
    def scheme(self) -> Stepper:
        """The stepper of that name."""
        return STEPPERS[self.stepper]

    @property
    def is_continuous(self) -> bool:
        """Whether the data is continuous in time, so that the check chooses its own steps."""
        return isinstance(self.scheme, Exponential)

    @property
    def size_tolerance(self) -> float:
        """The relative sd that is allowed in the size of the noise."""
        return INSTRUMENT_TOLERANCE if self.memory else TOLERANCE

    def lag(self, dt: float) -> int:
        """The memory in frames that are `dt` apart, rounded up. It is at least 1 if there is any memory."""
        frames = math.ceil(round(self.memory / dt, 2))
        return max(frames, 1) if self.memory > 0 else frames

    def widened(self, grams: Sequence[Float[np.ndarray, "terms terms"]]) -> "Claim":
        """The claim with the tolerances added to its posterior covariance.

        `grams` has a matrix for each side of the model: the mean products of its summands on the data, over the
        mean square of their sum. The sides are the drifts, and then the g² of each field.

        Along an eigenvector of such a matrix, with eigenvalue λ, the coefficients get the relative sd
        tolerance / √(1 + λ / `_SUM_TOLERANCES`²). A large λ marks summands that cancel.
        """
        from scipy.linalg import block_diag

        blocks = []
        for side, gram in enumerate(grams):
            eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(gram, posinf=0, neginf=0))
            is_drift = side < len(self.model.fields)
            tolerance = TOLERANCE if is_drift else self.size_tolerance
            narrowing = np.sqrt(1 + eigenvalues.clip(0) / _SUM_TOLERANCES**2)
            blocks.append(tolerance * (eigenvectors / narrowing).T)
        extra = block_diag(*blocks) * coefficients_of(self.model)
        return self._replace(directions=np.concatenate([self.directions, extra]))

    def draw(self, rng: np.random.Generator) -> SPDE:
        """A model drawn from the posterior."""
        offsets = rng.standard_normal(len(self.directions)) @ self.directions
        return with_coefficients(self.model, coefficients_of(self.model) + offsets)
