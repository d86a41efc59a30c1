"""Test functions without divergence, against which the pressure drops out of a velocity's equation.

For the window W and a wave e = exp(−i k·x), the test function is φ = A ∇(W e), where A is a fixed antisymmetric
matrix. Then div φ = 0, so Σ φ·∇p = 0 for any pressure p, also where the window hides the edges. That is the curl of the
equation, with its derivative moved onto the window and the wave. Each φ has unit length, so that noise which is
independent between the components keeps its spectrum.

In three dimensions a wave has two directions across it, and one is used. That halves the conditions and no more.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..space import gradient_wavenumbers
from .modes import Modes

_AXIS = np.sqrt([2.0, 3.0, 5.0]) / np.sqrt(10)  # that A turns about in space; no wavevector of a grid is parallel to it
_TURNS = {2: np.array([[0.0, 1.0], [-1.0, 0.0]]), 3: np.cross(np.eye(3), _AXIS)}
_NO_LENGTH = 1e-6  # of the longest wave's wavenumber


class Transverse(NamedTuple):
    """The test functions φ = (direction × W + slope) e / length, for each run's window and each mode.

    Attributes:
        directions: −i A k.
        slopes: A ∇W.
        lengths: The root mean square of φ before it is scaled.
    """

    directions: Complex[Any, "runs axes modes"]
    slopes: Float[Any, "runs axes *tile"]
    lengths: Float[Any, "runs modes"]

    @classmethod
    def of(cls, modes: Modes, windows: Float[np.ndarray, "runs *tile"]) -> "Transverse":
        """The test functions under windows whose mean square is 1.

        The mean flow of a periodic box feels no pressure, and its φ would vanish. It is read along the first axis.
        """
        ndim = len(modes.shape)
        space = tuple(range(-ndim, 0))
        turn = _TURNS[ndim]
        k = gradient_wavenumbers(modes.shape, modes.dx)
        gradients = np.fft.irfftn(1j * k * np.fft.rfftn(windows, axes=space)[:, None], modes.shape, space)
        # The exact gradient rings a little where the window is zero, and the terms have no value there.
        slopes = np.einsum("ij,rj...->ri...", turn, gradients) * (windows[:, None] != 0)
        directions = -1j * turn @ k.reshape(ndim, -1)[:, modes.index]
        lengths = np.sqrt((abs(directions) ** 2).sum(0) + (slopes**2).mean(space).sum(1, keepdims=True))
        vanishes = lengths < _NO_LENGTH / np.max(np.multiply(modes.shape, modes.dx))
        directions = np.where(vanishes[:, None], np.eye(ndim)[:, :1], directions)
        return cls(directions, slopes, np.where(vanishes, 1.0, lengths))

    def modes_of(
        self,
        vector: Float[Any, "axes *frames_and_tile"],
        windows: Float[Any, "runs *tile"],
        run: Any,
        transform: Callable[[Any], Any],
    ) -> Complex[Any, "*frames modes"]:
        """Σ φ·vector over the tile, for frames that are each from the given `run`. `transform` gives plain modes."""
        along_wave = sum(
            self.directions[run, axis] * transform(windows[run] * component) for axis, component in enumerate(vector)
        )
        along_window = transform(sum(self.slopes[run, axis] * component for axis, component in enumerate(vector)))
        return (along_wave + along_window) / self.lengths[run]
