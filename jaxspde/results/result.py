"""What `discover` returns."""

import dataclasses
import functools
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from jaxtyping import PRNGKeyArray

from .. import checking, plot
from ..data import Ensemble, atomic_write
from ..preprocessing import FAULTS, mend
from ..regression import Regression
from ..simulation import Stepper
from ..space import BoundaryLike
from ..terms import operators_of
from . import densities, export, figures, forecast, printing, report, runs, saving, smoothing
from .claims import claim_of
from .contents import Contents
from .continuation import require_match, warn_beyond_profiles
from .summary import GIVEN


@dataclass(frozen=True, eq=False, repr=False)
class Discovery(Contents):
    """The equations found for an ensemble. It prints as text, and shows as typeset maths in a notebook.

    Attributes:
        equations: By field. `equations["u"].drift` has `names`, `mean`, `sd`, `covariance`, `pip`, `selected`,
            `coefficients`, `rivals` and `profiles`, and so has `.diffusion`.
        model: The equations at their posterior mean, as an `SPDE` for `simulate`. Its g² is per node of this grid.
            A coefficient that differs between runs has a value for each realization.
        warnings: Reasons to distrust the answer, each with a `code` and a `message`. Empty for a good fit.
        notes: What was decided along the way, a sentence each.
        assumptions: How the data was treated. It can be edited and passed back as `assume=`.
        method: As given to `discover`, or "given" for a result of `fit`.
        moments: Likewise.
        grid: The data's grid.
        dt: The data's time between frames.
        t0: The time of its first frame.
        units: Its units, where known.
        provenance: The `call`, the size of the `data` and the `versions` that made it, as text.
        parameters: The `mean` and `sd` of each constant inside a selected term, or of each that `fit` was given.
        experiments: If a list of ensembles was fitted, the same law for each of them, with its own grid, times and
            instrument. This result itself has those of the first. Its methods take any of the recordings.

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

    experiments: tuple["Discovery", ...] = ()

    def _experiment_for(self, data: Ensemble) -> "Discovery":
        """The experiment that a recording is most like: in its spacing, then its frame rate, then its nodes."""

        def likeness(own: Discovery) -> tuple[bool, ...]:
            same_spacing = own.grid.ndim == data.grid.ndim and np.allclose(own.grid.dx, data.grid.dx, rtol=1e-3, atol=0)
            same_rate = math.isclose(own.dt, data.dt, rel_tol=1e-3)
            return same_spacing, same_rate, own.grid.shape == data.grid.shape

        best = max(map(likeness, self.experiments))
        alike = [number for number, own in enumerate(self.experiments) if likeness(own) == best]
        if len(alike) > 1 and runs.run_inputs(self.equations):
            raise ValueError(
                "Several of the fitted ensembles have this grid, and their runs have coefficients of their own. Say "
                f"which the data is from, as in found.experiments[{alike[-1]}]."
            )
        return self.experiments[alike[0]]

    def _applied_to(self, data: Any) -> tuple["Discovery", Any]:
        """The result to use on a recording or a bare start, and that data with any inputs which the result needs.

        Of several experiments, it is the one that the recording is most like. Coefficients that differ between runs
        become inputs of the equations, and are attached to a recording.
        """
        is_recording = isinstance(data, Ensemble)
        found = self._experiment_for(data) if self.experiments and is_recording else self
        inputs = runs.run_inputs(found.equations)
        if not inputs:
            return found, data
        found = dataclasses.replace(found, equations=runs.with_run_inputs(found.equations))
        if is_recording:
            data = runs.attached(data, inputs)
        return found, data

    def _mended(self, data: Ensemble) -> Ensemble:
        """The recording with the same faults mended as for the fit. One that the equations do not match is refused."""
        require_match(self, data, self.model.inputs)
        return mend(data, {fault: bool(getattr(self.assumptions, fault)) for fault in FAULTS}).data

    def regression(self, field: str | None = None, side: str = "drift") -> Regression:
        """The regression that the terms were selected from, under the heaviest time rule.

        The field is the first by default. The columns are the side's `names`, less any with a known coefficient.
        Its rows are moment conditions, and each library brings its own. So its ELBO can be compared between priors and
        between sets of its own terms, but **not with that of another result**: dropping a true term from the library
        can raise it. To compare libraries, use `Regression.from_data`, or `compare` on the results.

        Returns:
            Its statistics, which any solver takes without reading the data again.
        """
        regression = self._fit(field, side)._regression
        if regression is None and self.method == GIVEN:
            raise ValueError("The equation was given, so no terms were selected from a regression. Use discover.")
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
        stepper: str | Stepper | None = None,
        t0: float | None = None,
        inputs: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> Ensemble:
        """Simulate the equations, with the noise that was found, for `steps` of the data's frames.

        Given a recording, it continues each run at the recording's frame rate, and with its time, units and mask.
        Each realization starts from a draw of the field at the last frame, as Kalman's filter knows it; without a key,
        from its mean. Clean data goes on from its last frame exactly. What comes in through an open edge is drawn from
        the model, unless `boundary` puts a wall there. A field of second order in time goes on from the filter's mean
        displacement and velocity, between closed edges. From a bare start it is at rest, unless given "u_t".
        A delay reads the recording, and takes a bare start to have stood still. Where each run has its own
        coefficients, the realizations take them in turn.

        Args:
            u0: An `Ensemble` to continue. Or one start [*space], or one for each realization; a dict of them for
                several fields.
            steps: How many frames to advance.
            realizations: How many runs.
            key: The random key, for the noise and the coefficients.
            sample: Draw each run's coefficients from the posterior of the selected terms, or else use their mean.
            boundary: In place of the data's. A bare start on a grid with open edges needs one.
            substeps: Solver steps for each frame. By default 1, or more if the data is continuous in time.
            stepper: As in `simulate`. By default the one that the data's time rule calls for.
            t0: The time of the start. By default the recording's last, or else the fitted data's first.
            inputs: The known fields, as in `simulate`; arrays over time have one entry for each frame.
                A recording supplies those that are steady.
            progress: Show a bar on stderr during long work.

        Returns:
            An `Ensemble` of `steps + 1` frames, of the field itself and without sensor noise.
        """
        found, u0 = self._applied_to(u0)
        white = found._white
        if white is not found and not isinstance(u0, Ensemble):
            starts = u0 if isinstance(u0, Mapping) else {next(iter(found.equations)): u0}
            noise_fields = white.equations.keys() - found.equations.keys()
            u0 = dict.fromkeys(noise_fields, 0.0) | dict(starts)
        paths = forecast.predict(
            white, u0, steps=steps, realizations=realizations, key=key, sample=sample, boundary=boundary,
            substeps=substeps, stepper=stepper, t0=t0, inputs=inputs, progress=progress,
        )  # fmt: skip
        return found._without_helpers(paths)

    def smooth(self, data: Ensemble) -> smoothing.Smoothed:
        """Estimate the fields themselves from a whole recording, by Kalman's smoother.

        Sensor noise, offsets, gains and backgrounds are taken out, gaps are filled, and hidden fields are added. The
        coefficients are held at their mean. A long recording is smoothed in overlapping pieces.

        Args:
            data: The fitted recording, or another of the same system through the same kind of instrument.

        Returns:
            A named pair `(mean, sd)` of `Ensemble`s, on the data's grid and at its times.
        """
        found, data = self._applied_to(data)
        mean, sd = smoothing.smooth(found._tracker, found._mended(data))
        return smoothing.Smoothed(found._without_helpers(mean), found._without_helpers(sd))

    def check(self, data: Ensemble, *, key: PRNGKeyArray | None = None, progress: bool = False) -> checking.Check:
        """Test the equations on a recording, at its own frame rate and without refitting.

        The recording is simulated again, with coefficients from the posterior and the same sensor noise and gaps.
        Its residuals, values, spectrum and decay rates must lie in the bands that those simulations give. Faults
        that were mended for the fit, such as hot pixels, are mended first. Hidden fields are smoothed out of the
        recording, and then drive the others, so their own equations are tested only by the `score`.

        Args:
            data: Best, runs or frames that `discover` has not seen, as from `data.split(0.25)`.
            key: The random key of the simulations. By default a fixed one.
            progress: Show a bar on stderr during long work.

        Returns:
            An object with `passed`, `failures`, `score` and `plot()`, which prints what differs.
        """
        found, data = self._applied_to(data)
        data = found._mended(data)
        warn_beyond_profiles(found, data.grid, data.times[0], data.times[-1])
        score = functools.partial(densities.mean_log_density, found)
        if any(equation.hidden for equation in found._white.equations.values()):
            data = smoothing.with_hidden_fields(found._tracker, checking.judged_part(data, whole=True))
        return checking.check(claim_of(found), data, {**found.units, **data.units}, score, key, progress)

    def plot(self, axes: Any = None) -> Any:
        """Draw the PIPs of drift and g², a row each, for each field; for e-SINDy, the coefficients.

        Returns:
            The matplotlib axes.
        """
        return figures.overview(self.equations, axes, given=self.method == GIVEN)

    def plot_summary(self) -> Any:
        """Draw the equations, coefficients, probabilities, profiles, lags, noise and warnings.

        Returns:
            One matplotlib `Figure`.
        """
        return figures.summary(self)

    def plot_sensors(self, data: Ensemble, field: str | None = None, *, run: int = 0, axes: Any = None) -> Any:
        """Draw each of a few sensors' records, with the model's forecast over it.

        The forecast starts from the first frame, and is then driven by the outermost sensors alone. So where the two
        part, the equation is wrong or the field has noise of its own.

        Args:
            data: A recording of up to 64 sensors.
            field: By default the first.
            run: Which run to draw.
            axes: Where to draw; by default in a new figure.

        Returns:
            The matplotlib axes.
        """
        name = self._field(field)
        found, data = self._applied_to(data)
        positions, readings, tracks, driving = smoothing.sensor_forecast(found._tracker, found._mended(data)[run], name)
        units = {**self.units, **data.units}
        return plot.sensors(
            data.times, positions, readings, tracks, driving=driving, label=name, units=units, axes=axes
        )

    def plot_diagnostics(
        self, data: Ensemble, field: str | None = None, *, key: PRNGKeyArray | None = None, axes: Any = None
    ) -> Any:
        """Four panels of `check(data)`: the residuals on `data`, and its variance and spectrum beside the model's.

        Returns:
            The four matplotlib axes.
        """
        name = self._field(field)
        return self.check(data, key=key)._diagnostics(name, axes)

    def report(self, path: str | os.PathLike[str], check: checking.Check | None = None) -> None:
        """Write one HTML file that needs no network, atomically.

        It holds the equations, the summary figure, what was assumed, and the call and versions. With
        `check=found.check(data)` it also holds that check, and an animation of the data beside the model.
        """
        if check is not None and not isinstance(check, checking.Check):
            raise TypeError(f"check must be what found.check(data) returns, not {type(check).__name__}.")
        with atomic_write(path) as temporary:
            temporary.write_text(report.page(self, check), encoding="utf-8", errors="replace")

    def to_sympy(self) -> dict[str, export.Sides]:
        """Convert the equations to SymPy, which comes with the `export` extra.

        Returns:
            By field, `.drift` and `.diffusion` (g² at a node) in `Function("u")(x, t)` and plain symbols.
        """
        return export.to_sympy(self.equations, self.grid.ndim)

    def to_pandas(self) -> Any:
        """List every candidate term. Units are the data's labels, combined; `[u]` is that of a field which has none.

        Returns:
            A `DataFrame` with field, side, term, selected, coefficient, sd, unit and probability.
        """
        return export.to_pandas(self.equations, self.units, given=self.method == GIVEN)

    def to_latex(self) -> str:
        """Typeset the Itô equations with their sds. The noise is given by its intensity.

        Returns:
            LaTeX maths, without dollar signs.
        """
        return printing.latex(self)

    def to_dict(self) -> dict[str, Any]:
        """Convert everything in the result.

        Returns:
            Plain JSON values, with a `format` number.
        """
        return saving.to_dict(vars(self))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], *, functions: Mapping[str, Any] | None = None) -> Self:
        """The inverse of `to_dict`. Your own `functions` are never saved, so give those that the equations call again.

        Returns:
            The result, ready to print, check and predict.
        """
        attributes = saving.from_dict(saved, operators_of(functions))
        experiments = tuple(cls.from_dict(own, functions=functions) for own in saved.get("experiments", ()))
        return cls(**attributes, experiments=experiments)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_dict()` as JSON, atomically."""
        text = json.dumps(self.to_dict(), allow_nan=False)
        with atomic_write(path) as temporary:
            temporary.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, functions: Mapping[str, Any] | None = None) -> Self:
        """Read what `save` wrote. Your own `functions` are never saved, so give those that the equations call again.

        Returns:
            The result, ready to print, check and predict.
        """
        return cls.from_dict(saving.read_json(path), functions=functions)

    def __repr__(self) -> str:
        return printing.text(self)

    def _repr_markdown_(self) -> str:
        return printing.markdown(self)

    def _repr_latex_(self) -> str:
        return f"$${self.to_latex()}$$"
