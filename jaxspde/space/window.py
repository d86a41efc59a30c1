"""The window that keeps an open edge out of a sum over space."""

import numpy as np
from jaxtyping import Float

_TAPER = 0.25  # of an axis at each end: half of the window is flat, and the rest falls as gently as it can


def taper(nodes: int, lost: int) -> Float[np.ndarray, " nodes"]:
    """A window that is 1 in the middle of an axis, and 0 on the `lost` nodes at each end.

    It rises as s − sin(2πs)/2π for s from 0 to 1. That has two continuous derivatives, so in a weighted sum the
    derivatives of sensor noise cancel by parts.
    """
    index = np.arange(nodes)
    from_nearer_end = np.minimum(index, index[::-1])
    inside = from_nearer_end + 1 - lost  # 0 at the innermost lost node
    ramp_length = _TAPER * max(nodes + 1 - 2 * lost, 1)
    rise = (inside / ramp_length).clip(0, 1)
    return rise - np.sin(2 * np.pi * rise) / (2 * np.pi)
