"""Stand-ins for missing values."""

import numpy as np
from jaxtyping import Bool, Float, Int


def nearest_known(known: Bool[np.ndarray, "runs frames *space"]) -> Int[np.ndarray, "runs frames *space"]:
    """The flat index of the nearest recorded value: in the same frame if it has any, or else in the same run."""
    from scipy.ndimage import distance_transform_edt

    # One frame counts as further than any distance within a frame, and one run as further than all its frames.
    across = sum(known.shape[2:])
    distances = [across * known.shape[1], across, *[1] * (known.ndim - 2)]
    nearest = distance_transform_edt(~known, distances, return_distances=False, return_indices=True)
    return np.ravel_multi_index(tuple(nearest), known.shape)


def filled(u: Float[np.ndarray, "runs frames *space"]) -> Float[np.ndarray, "runs frames *space"]:
    """The field with each missing value replaced by the nearest recorded one."""
    known = np.isfinite(u)
    return u if known.all() else u.ravel()[nearest_known(known)]
