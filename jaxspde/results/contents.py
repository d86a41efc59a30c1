"""What a result holds. Its printers, figures and forecasts take this, and `Discovery` adds them as methods."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from ..data import Ensemble
from ..moments import Assumptions
from ..simulation import SPDE
from ..space import Grid
from . import models, runs
from .summary import Concern, Equation, Fit, Parameter
from .tracking import Tracker


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    """The equations that were found, and how. `Discovery` describes the attributes."""

    equations: Mapping[str, Equation]
    warnings: tuple[Concern, ...]
    notes: tuple[str, ...]
    assumptions: Assumptions
    method: str
    moments: str
    grid: Grid
    dt: float
    t0: float
    units: Mapping[str, str]
    provenance: Mapping[str, str] = dataclasses.field(default_factory=dict)
    parameters: Mapping[str, Parameter] = dataclasses.field(default_factory=dict)

    def _field(self, field: str | None) -> str:
        """The name of a field that has an equation: this one, or by default the first."""
        if field is None:
            return next(iter(self.equations))
        if field not in self.equations:
            raise ValueError(f"There is no equation for {field!r}. The fields are {', '.join(self.equations)}.")
        return field

    def _fit(self, field: str | None, side: str) -> Fit:
        """The "drift" or the "diffusion" of a field, by default of the first."""
        if side not in ("drift", "diffusion"):
            raise ValueError(f"side must be 'drift' or 'diffusion', got {side!r}.")
        return getattr(self.equations[self._field(field)], side)

    @property
    def model(self) -> SPDE:
        """The equations at their posterior mean, ready for `simulate`. Its g² is per node of this grid.

        A coefficient that differs between runs has a value for each realization.
        """
        is_expanded = any(fit._expansion for fit in models.fits_of(self.equations))
        return models.model_of(self.equations) if is_expanded else models.model_by_run(self.equations)

    @functools.cached_property
    def _white(self) -> Self:
        """The same result with white noise alone, as the filters need: a hidden field holds any noise with a memory."""
        equations: dict[str, Equation] = {}
        for name, equation in self.equations.items():
            equations.update(equation._expansion or {name: equation})
        return self if len(equations) == len(self.equations) else dataclasses.replace(self, equations=equations)

    @property
    def _tracker(self) -> Tracker:
        """The equations with white noise, ready to filter a recording."""
        return Tracker(self._white.model, self._white.equations, self.assumptions)

    def _without_helpers(self, data: Ensemble) -> Ensemble:
        """What the solver or a filter gave, less the fields that hold noise or the runs' own coefficients."""
        noise_fields = self._white.equations.keys() - self.equations.keys()
        return data._without(noise_fields | runs.run_inputs(self.equations).keys())
