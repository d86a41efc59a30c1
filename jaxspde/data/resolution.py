"""What a set of sensors resolves, and the note that says so."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .kriging import Kriging

UNRESOLVED = "The sensors do not resolve"  # how the note begins
MOST_LASTING_ERROR = 0.1  # of the field's sd, which is 1% of its variance
WAVE_ERROR = 0.5  # of a wave's amplitude, up to which it counts as recovered
_FOLDS = 8  # of the cross-validation
_HIDDEN_SHARE = 1 / 32  # of the readings, in each fold
_WAVES = 48  # wavelengths that are tried
_PHASES = 8  # at which each is tried

Pairs = Float[np.ndarray, "2 rows sensors"]


class Resolution(NamedTuple):
    """How well a set of sensors resolves a field.

    `wavelengths` holds the shortest that is recovered along each axis. `error` is the error at a sensor that is left
    out, and `lasting` is the part of it that lasts from one frame to the next. Both are shares of the field's standard
    deviation.
    """

    wavelengths: tuple[float, ...]
    error: float
    lasting: float


def _cross_validated(kriging: Kriging, pairs: Pairs) -> tuple[float, float]:
    """The RMS error at sensors that are left out, and its lasting part, as shares of the field's standard deviation.

    The lasting part is the root of the covariance of successive errors. Sensor noise is new in each frame, so that
    covariance is the field's own detail.
    """
    rng = np.random.default_rng(0)
    _, rows, sensors = pairs.shape
    errors = []
    for _ in range(_FOLDS):
        draws = np.where(np.isfinite(pairs[0]), rng.random((rows, sensors)), np.inf)
        # Hide a random `_HIDDEN_SHARE` of each row's readings, and at least one, in both frames of the pair.
        ranks = draws.argsort(1).argsort(1)
        readings = np.isfinite(draws).sum(1, keepdims=True)
        hidden = ranks < np.maximum(_HIDDEN_SHARE * readings, 1)
        values, level, _ = kriging.completed(np.where(hidden, np.nan, pairs).reshape(-1, sensors))
        predicted = (values + level).reshape(pairs.shape)
        errors.append((predicted - pairs)[:, hidden])
    field_sd = np.sqrt(kriging.field_variance or np.inf)  # a constant field has no error
    now, later = np.concatenate(errors, 1) / field_sd
    mean_square = np.mean(now**2)
    both = np.isfinite(later)
    lasting = np.mean(now[both] * later[both]) if both.any() else mean_square
    return float(np.sqrt(mean_square)), float(np.sqrt(np.clip(lasting, 0, mean_square)))


def _shortest_wave(kriging: Kriging, axis: int, dropouts: np.ndarray) -> float:
    """The shortest wavelength along `axis` that kriging recovers to within `WAVE_ERROR`, or infinity if none is.

    Ever shorter plane waves are read by the sensors, with the recording's dropouts, and compared at the nodes.
    """
    at_sensors = kriging.sensors[:, axis]
    at_nodes = kriging.nodes[:, axis]
    phases = np.pi * np.arange(_PHASES)[:, None] / _PHASES
    rows = np.arange(_PHASES) * len(dropouts) // _PHASES  # whose dropouts each phase gets
    gaps = np.where(dropouts[rows], np.nan, 0)
    longest = 2 * np.ptp(at_sensors)
    nyquist = 2 * np.diff(np.unique(at_nodes)).min()
    shortest = np.inf
    for wavelength in np.geomspace(longest, nyquist, _WAVES):
        read = np.cos(2 * np.pi * at_sensors / wavelength + phases)
        truth = np.cos(2 * np.pi * at_nodes / wavelength + phases)
        error = kriging(read + gaps) - truth
        # A wave's squared amplitude is twice its mean square.
        if not np.isfinite(error).any() or 2 * np.nanmean(error**2) > WAVE_ERROR**2:
            break
        shortest = float(wavelength)
    return shortest


def resolution_of(kriging: Kriging, pairs: Pairs) -> Resolution:
    """The `Resolution` of the sensors, from their readings in `pairs` of successive frames."""
    dropouts = ~np.isfinite(pairs[0])
    wavelengths = tuple(_shortest_wave(kriging, axis, dropouts) for axis in range(kriging.nodes.shape[1]))
    error, lasting = _cross_validated(kriging, pairs)
    return Resolution(wavelengths, error, lasting)


def resolution_notes(name: str, axes: str, kriging: Kriging, pairs: Pairs) -> list[str]:
    """The notes on how the field `name` was interpolated along these `axes`, and what its sensors resolve.

    A second note warns if the lasting error is over `MOST_LASTING_ERROR`.
    """
    found = resolution_of(kriging, pairs)
    sentences = [
        f"'{name}' was interpolated by kriging, from {len(kriging.sensors):,} uneven positions in {', '.join(axes)} to "
        f"{len(kriging.nodes):,} even nodes."
    ]
    waves = [f"{w:.3g} in {axis}" for w, axis in zip(found.wavelengths, axes, strict=True) if np.isfinite(w)]
    if waves:
        sentences.append(f"Its resolution: wavelengths down to {' and '.join(waves)} are recovered.")
    sentences.append(
        f"The cross-validated error is {found.error:.1%} of the field's standard deviation, and {found.lasting:.1%} "
        "without what is new in each frame, such as sensor noise."
    )
    if masked := np.count_nonzero(kriging.unsupported):
        sentences.append(f"{masked:,} of the nodes lie too far from any sensor, and count as missing.")
    notes = [" ".join(sentences)]
    if found.lasting > MOST_LASTING_ERROR:
        notes.append(
            f"{UNRESOLVED} '{name}' in {', '.join(axes)}: detail of {found.lasting:.0%} of its standard deviation lies "
            "between them, or they are unequally calibrated. An equation found from the interpolated grid will be "
            "biased, above all in its derivatives, and its intervals will not show that. Place the sensors closer "
            "together, unless they are few enough for the likelihood, which reads them where they stand."
        )
    return notes
