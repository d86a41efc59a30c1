"""What `check` returns, and how it reads."""

import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from . import figures
from .claim import LEVEL
from .comparison import Comparison

_WIDTH = 110


def _size(shape: tuple[int, ...]) -> str:
    """The shape of a recording in words: "2 runs of 64 frames on 32 × 32 nodes"."""
    runs, frames, *nodes = shape
    plural = "s" if runs > 1 else ""
    return f"{runs} run{plural} of {frames} frames on {' × '.join(map(str, nodes))} nodes"


class Clip(NamedTuple):
    """Some frames of one run, and of a simulation from the same first frame."""

    times: Float[np.ndarray, " frames"]
    coordinates: tuple[Float[np.ndarray, " nodes"], ...]
    data: Float[np.ndarray, "frames *space"]
    model: Float[np.ndarray, "frames *space"]


class FieldCheck(NamedTuple):
    """One field's comparisons by key, the shortest and longest wavelength judged, and what the figures show."""

    comparisons: Mapping[str, Comparison]
    wavelengths: tuple[float, float]
    residual_density: Float[np.ndarray, " bins"]
    clip: Clip


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """A model tested on a recording. It prints its verdict, and says what differs.

    Attributes:
        score: The mean log predictive density of a frame given those before it, for one reading, as in `compare`. Of
            two models checked on the same data, the one with the higher score forecasts better.
    """

    score: float
    _fields: Mapping[str, FieldCheck]
    _judged: tuple[int, ...]  # runs, frames and nodes along each axis of the part that was judged
    _whole: tuple[int, ...]  # the same of the whole recording
    _replicas: int  # how many were compared; 0 if the model runs away
    _lag: int
    _units: Mapping[str, str]

    @property
    def passed(self) -> bool:
        """Whether every statistic of the data lies in the model's band."""
        return not self.failures

    @property
    def failures(self) -> tuple[str, ...]:
        """What differs, a sentence or two for each statistic, the worst first."""
        if not self._replicas:
            return (
                "The model cannot be simulated from this data: its values run away. Look for a negative "
                "diffusivity or a growing power among its terms, and discover again without that term.",
            )
        failed = [(label, c) for label, c in self._rows() if c.outside.any()]
        failed.sort(key=lambda row: -abs(row[1].distance).max())
        return tuple(f"{label[0].upper()}{label[1:]}: {c.finding[0].lower()}{c.finding[1:]}" for label, c in failed)

    def plot(self) -> Any:
        """Draw each statistic in the model's band, with the points outside it marked.

        Returns:
            A matplotlib `Figure`.
        """
        return self._draw(None)

    def _draw(self, figure: Any) -> Any:
        panels = {name: field.comparisons for name, field in self._fields.items()}
        return figures.bands(panels, self._headline(), self._units, figure)

    def _diagnostics(self, name: str, axes: Any) -> Any:
        field = self._fields[name]
        return figures.diagnostics(field.comparisons, field.residual_density, name, axes)

    def _rows(self) -> Iterator[tuple[str, Comparison]]:
        """Yields each comparison with its label, which names the field if there are several."""
        for name, field in self._fields.items():
            for comparison in field.comparisons.values():
                label = f"{comparison.title} ({name})" if len(self._fields) > 1 else comparison.title
                yield label, comparison

    def _headline(self) -> str:
        if self.passed:
            return "Check passed: the data looks like the model's own simulations."
        if not self._replicas:
            return "Check FAILED: the model cannot be simulated."
        return f"Check FAILED: the data differs from the model in {len(self.failures)} of {len([*self._rows()])} ways."

    def _advice(self) -> Iterator[str]:
        """Yields at most one line on what to try next.

        A wrong drift also spoils the residuals, so the noise is blamed only when the drift is not.
        """
        failed = set()  # the keys, without the axis of a speed
        for field in self._fields.values():
            failed |= {key.split()[0] for key, comparison in field.comparisons.items() if comparison.outside.any()}
        if failed & {"decay", "speed", "stiffness", "friction", "terms"}:
            yield "The drift is in doubt. Offer more terms and discover again, or fit this recording and compare."
        elif failed & {"noise", "memory", "shape", "shared"}:
            yield "The drift holds. The noise is in doubt: mask outliers, or offer more terms for g², and try again."
        elif failed:
            yield "Each step is forecast well, but small errors add up. Fit longer runs, or offer more terms."

    def _remarks(self) -> Iterator[str]:
        """Yields the closing lines: what agreed, the score, and how much data and which wavelengths were judged."""
        if agreeing := [label for label, comparison in self._rows() if not comparison.outside.any()]:
            yield f"In agreement: {', '.join(agreeing)}."
        yield (
            f"Score {self.score:.4f}: the mean log probability density of each next frame. Of two models on the same "
            "data, the higher is better."
        )
        if self._replicas:
            part = f", out of {_size(self._whole)}," if self._judged != self._whole else ""
            verb = "were" if self._judged[0] > 1 else "was"
            yield (
                f"{_size(self._judged)}{part} {verb} compared with "
                f"{self._replicas} simulations. A right model should pass {1 - LEVEL:.0%} of the time or more."
            )
        unit = f" {self._units['x']}" if "x" in self._units else ""
        lifetime = f"{self._lag} frames" if self._lag > 1 else "a frame"
        for name, field in self._fields.items():
            shortest, longest = field.wavelengths
            yield (
                f"Wavelengths of {shortest:.3g} to {longest:.3g}{unit} were judged in {name}: those that the nodes "
                f"resolve and that outlive {lifetime}."
            )

    def __repr__(self) -> str:
        lines = [*(f"- {failure}" for failure in self.failures), *self._advice(), *self._remarks()]
        wrapped = (textwrap.fill(line, _WIDTH, initial_indent="  ", subsequent_indent="    ") for line in lines)
        return "\n".join([self._headline(), *wrapped])
