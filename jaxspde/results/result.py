"""What `discover` returns."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from jaxtyping import PRNGKeyArray

from ..data import Ensemble, atomic_write
from ..moments import Assumptions
from ..regression import Regression
from ..simulation import SPDE
from ..space import BoundaryLike, Grid
from . import figures, forecast, printing, saving
from .summary import Concern, Equation, Fit


@dataclass(frozen=True, eq=False, repr=False)
class Discovery:
    """The equations found for an ensemble. It prints as text, and shows as typeset maths in a notebook.

    Attributes:
        equations: By field. `equations["u"].drift` has `names`, `mean`, `sd`, `covariance`, `pip`, `selected`,
            `coefficients` and `rivals`, and so has `.diffusion`.
        warnings: Reasons to distrust the answer, each with a `code` and a `message`. Empty for a good fit.
        notes: What was decided along the way, a sentence each.
        assumptions: How the data was treated. It can be edited and passed back as `assume=`.
        method: As given to `discover`.
        moments: Likewise.
        grid: The data's grid.
        dt: The data's time between frames.
        t0: The time of its first frame.
        units: Its units, where known.

    >>> import jax, jaxspde, numpy as np
    >>> grid = jaxspde.Grid(32, length=10.0)
    >>> truth = jaxspde.SPDE("u_xx - 2*u", diffusion="0.5")
    >>> key = jax.random.key(0)
    >>> data = jaxspde.simulate(truth, grid, np.sin(grid.x), dt=0.01, steps=100, realizations=100, key=key)
    >>> found = jaxspde.discover(data, ["1", "u", "u^2", "u_x", "u_xx"])
    >>> found.save("heat.json")
    >>> again = jaxspde.Discovery.load("heat.json")
    >>> again.predict(np.sin(grid.x), steps=20, realizations=4, key=jax.random.key(1)).fields["u"].shape
    (4, 21, 32)
    """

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

    def _field(self, field: str | None) -> str:
        if field is None:
            return next(iter(self.equations))
        if field not in self.equations:
            raise ValueError(f"There is no equation for {field!r}. The fields are {', '.join(self.equations)}.")
        return field

    def _fit(self, field: str | None, side: str) -> Fit:
        if side not in ("drift", "diffusion"):
            raise ValueError(f"side must be 'drift' or 'diffusion', got {side!r}.")
        return getattr(self.equations[self._field(field)], side)

    @property
    def model(self) -> SPDE:
        """The equations at their posterior mean, ready for `simulate`. Its g² is per node of this grid."""
        return forecast.model_of(self.equations)

    def regression(self, field: str | None = None, side: str = "drift") -> Regression:
        """The regression that the terms were selected from, under the heaviest time rule.

        The field is the first by default. The columns are the side's `names`, less any with a known coefficient.
        """
        regression = self._fit(field, side)._regression
        if regression is None:
            raise ValueError("No g² was fitted, so it has no regression. Pass assume=Assumptions(process_noise=True).")
        return regression

    def predict(
        self,
        u0: Any,
        *,
        steps: int,
        realizations: int | None = None,
        key: PRNGKeyArray | None = None,
        sample: bool = True,
        boundary: BoundaryLike | None = None,
        substeps: int | None = None,
        stepper: str | None = None,
        t0: float | None = None,
        inputs: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> Ensemble:
        """Simulate the equations, with the noise that was found, for `steps` of the data's frames.

        Args:
            u0: One start [*space], or one for each realization; a dict of them for several fields.
            steps: How many frames to advance.
            realizations: How many runs.
            key: The random key, for the noise and the coefficients.
            sample: Draw each run's coefficients from the posterior of the selected terms, or else use their mean.
            boundary: In place of the data's. Data with open edges needs one.
            substeps: Solver steps for each frame. By default 1, or more if the data is continuous in time.
            stepper: As in `simulate`. By default the one that the data's time rule calls for.
            t0: The time of the start. By default that of the data's first frame.
            inputs: The known fields, as in `simulate`; arrays over time have one entry for each frame.
            progress: Show a bar on stderr during long work.
        """
        return forecast.predict(
            self.equations, self.grid, self.dt, bool(self.assumptions.spectral), u0, steps=steps,
            realizations=realizations, key=key, sample=sample, boundary=boundary, substeps=substeps, stepper=stepper,
            t0=self.t0 if t0 is None else t0, inputs=inputs, progress=progress,
        )  # fmt: skip

    def plot(self, axes: Any = None) -> Any:
        """The PIPs of drift and g², a row each, for each field; for e-SINDy, the coefficients. Returns the axes."""
        return figures.overview(self.equations, axes)

    def plot_diagnostics(
        self, data: Ensemble, field: str | None = None, *, key: PRNGKeyArray | None = None, axes: Any = None
    ) -> Any:
        """The residuals, and the variance and spectrum of `data` beside those of a forecast from its first frame."""
        name = self._field(field)
        return figures.diagnostics(name, self.equations[name], data, self.predict, key, axes)

    def to_latex(self) -> str:
        """The equations with their sds as LaTeX maths, without dollar signs."""
        return printing.latex(self.equations)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as plain JSON values."""
        return saving.to_dict(vars(self))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        return cls(**saving.from_dict(saved))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict()` as JSON, atomically."""
        text = json.dumps(self.to_dict(), allow_nan=False)
        with atomic_write(path) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote."""
        return cls.from_dict(saving.read_json(path))

    def __repr__(self) -> str:
        return printing.text(self.equations, self._remarks(), self.warnings)

    def _repr_markdown_(self) -> str:
        return printing.markdown(self.equations, self._remarks(), self.warnings)

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"

    def _remarks(self) -> list[str]:
        return [*printing.assumed(self.method, self.moments, self.assumptions, self.equations, self.units), *self.notes]
