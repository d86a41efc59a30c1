"""The library's own noises as plain JSON values, and back."""

from typing import Any

import numpy as np

from .base import Noise
from .conserved import ConservedNoise
from .correlated import CorrelatedNoise, Table
from .independent import NodeNoise, WhiteNoise

_PLAIN: dict[str, Noise] = {"node": NodeNoise(), "white": WhiteNoise(), "conserved": ConservedNoise()}
_KINDS = {type(noise): kind for kind, noise in _PLAIN.items()} | {CorrelatedNoise: "correlated"}


def is_built_in(noise: Noise) -> bool:
    """Whether the noise is one of the library's. A subclass of one is not, since it may change anything."""
    return type(noise) in _KINDS


def noise_to_dict(noise: Noise) -> dict[str, Any]:
    """The noise as plain JSON values."""
    if not is_built_in(noise):
        raise ValueError(
            f"The noise {type(noise).__name__} cannot be saved, since a file holds no code. "
            "Give its correlation to CorrelatedNoise.from_table instead."
        )
    if not isinstance(noise, CorrelatedNoise):
        return {"kind": _KINDS[type(noise)]}
    if isinstance(noise.kernel, Table):
        return {"kind": "correlated", "table": np.reshape(noise.kernel.values, noise.kernel.shape).tolist()}
    if callable(noise.kernel):
        raise ValueError("A kernel given as a function cannot be saved. Use CorrelatedNoise.from_table instead.")
    return {"kind": "correlated", "length": float(noise.length), "kernel": noise.kernel}


def noise_from_dict(saved: dict[str, Any]) -> Noise:
    """The inverse of `noise_to_dict`."""
    kind = saved.get("kind")
    if kind == "correlated":
        if "table" in saved:
            return CorrelatedNoise.from_table(saved["table"])
        return CorrelatedNoise(saved["length"], saved["kernel"])
    if kind not in tuple(_PLAIN):
        raise ValueError(f"Unknown kind of noise {kind!r}. Use 'node', 'white', 'conserved' or 'correlated'.")
    return _PLAIN[kind]
