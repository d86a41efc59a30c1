"""Simulating discovered equations."""

import itertools
import math
import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..checking import last_state
from ..data import Ensemble
from ..simulation import SPDE, BlowUpError, Stepper, simulate
from ..simulation.arguments import prepare
from ..simulation.coefficients import model_of_run
from ..simulation.history import RecordedHistory
from ..simulation.steppers import as_stepper
from ..simulation.stiffness import fastest_rate
from ..space import AXES, BoundaryLike, Grid
from ..statespace.mesh import closed
from ..statespace.spde import sums_of
from ..terms import degrees, linear_part
from .callers import level_of_caller
from .claims import claim_of, time_rule_of
from .contents import Contents
from .continuation import Ending, ending_of, history_of, require_match, warn_beyond_profiles
from .models import fits_of, functions_of, model_of
from .runs import as_fields, run_inputs
from .starting import Surroundings, driven_forecast, filtered_start
from .tracking import precisely

_MOST_SUBSTEPS = 100
# By time order, the greatest product of the solver's step and the rate at the fastest node of a profile or a wave.
# Stability may take more substeps than accuracy is allowed, so it has a limit of its own.
_STABLE_STEP = {1: 1.0, 2: 0.3}
_MOST_FOR_STABILITY = 10_000
# The velocity is found from the last frames: as many as hold these values in a run, between these limits.
_FILTERED_VALUES = 2**21
_FILTERED_FRAMES = (8, 64)
# Folded into the user's key, to give each kind of draw random numbers of its own.
_COEFFICIENT_STREAM = 2**31 - 1
_START_STREAM = 2**31 - 3
_MARGIN_STREAM = 2**31 - 4
_SETTLING_FRAMES = 32  # for which the model runs before it stands in for what lies beyond the view


def _scheme(found: Contents, grid: Grid, dt: float, asked: str | Stepper | None) -> tuple[Stepper, int]:
    """The stepper, and how many steps it takes between frames that are `dt` apart.

    Data that a solver made is continued by that solver's own steps. Otherwise they are short enough to be accurate.
    """
    rule = time_rule_of(found)
    rates = [
        equation._residuals.fastest_rate
        for equation in found.equations.values()
        if equation._residuals and equation.time_order == 1
    ]
    if rule == "continuous":
        stepper = as_stepper(asked or ("exponential" if all(grid.periodic) else "semi-implicit"))
    else:
        stepper = as_stepper(asked or rule)
        if not rates or stepper == as_stepper(rule):
            return stepper, max(round(dt / found.dt), 1)
    needed = max(rates, default=0) * dt / stepper.largest_step
    return stepper, min(max(math.ceil(needed), 1), _MOST_SUBSTEPS)


def _between_frames(values: Any, grid: Grid, substeps: int) -> Any:
    """An input given on the frames, interpolated to the solver's steps."""
    if callable(values) or np.ndim(values) <= grid.ndim or substeps == 1:
        return values
    values = np.asarray(values)
    axis = -grid.ndim - 1
    steps = (values.shape[axis] - 1) * substeps
    frame, substep = np.divmod(np.arange(steps + 1), substeps)
    before, after = values.take(frame, axis), values.take(frame + 1, axis, mode="clip")
    fraction = (substep / substeps).reshape(-1, *[1] * grid.ndim)
    return before + (after - before) * fraction


def _with_forcing(found: Contents, model: SPDE, forcing: Mapping[str, Any]) -> tuple[SPDE, dict[str, Any]]:
    """The model with each field's steady push as one more input, and those inputs."""
    candidates = (f"steady{n}" for n in itertools.count())
    unused = (name for name in candidates if name not in model.fields + model.inputs)
    names = dict(zip(forcing, unused, strict=False))
    drift = {field: terms | {names[field]: 1.0} if field in names else terms for field, terms in model.drift.items()}
    options = {
        "time_order": model.time_order,
        "noise_correlation": model.noise_correlation,
        "incompressible": model.incompressible,
    }
    forced = SPDE(drift, model.diffusion, model.noise, functions=functions_of(found.equations), **options)  # type: ignore[arg-type]
    return forced, {names[field]: push for field, push in forcing.items()}


def _wave_state(found: Contents, data: Ensemble, ending: Ending) -> dict[str, Float[np.ndarray, "runs *space"]]:
    """The displacement and the velocity that the last frames show, for each field of second order."""
    if data.frames < 2:
        raise ValueError(
            "One frame shows no velocity, which an equation of second order in time needs. Continue a recording of "
            "two frames or more, or give the start as {'u': ..., 'u_t': ...}."
        )
    require_match(found, data, found.model.inputs)
    realizations = len(next(iter(ending.start.values())))
    frames = min(ending.frames, int(np.clip(_FILTERED_VALUES // data.grid.size, *_FILTERED_FRAMES)))
    recent = data[:realizations, data.frames - frames :]
    forcing = {name: u[: recent.realizations] for name, u in ending.forcing.items()}
    model, pushes = _with_forcing(found, found.model, forcing)
    recent = Ensemble.on_grid(recent.read() | pushes, data.grid, recent.times, inputs=(*data.inputs, *pushes))
    state = last_state(claim_of(found)._replace(model=model), recent)
    if not all(np.isfinite(u).all() for u in state.values()):
        raise BlowUpError("The equations blow up on the last frames of the recording, so they cannot continue it.")
    rows = np.arange(realizations) % recent.realizations
    dtype = np.result_type(*ending.start.values())
    return {name: u[rows].astype(dtype) for name, u in state.items()}


def _stable_substeps(found: Contents, grid: Grid, u0: Any, **frames: Any) -> int:
    """The steps between frames that keep the fastest node stable.

    The data's mean rates say too little of waves, and of a coefficient that is far larger in one place.
    """
    order = max(equation.time_order for equation in found.equations.values())
    has_profiles = any(fit.profiles for fit in fits_of(found.equations))
    if time_rule_of(found) != "continuous" or not (order == 2 or has_profiles):
        return 1
    job = prepare(found.model, grid, u0, key=jax.random.key(0), save_every=1, mesh=None, **frames)
    needed = fastest_rate(job) * job.dt / _STABLE_STEP[order]
    return min(max(math.ceil(needed), 1), _MOST_FOR_STABILITY)


def _check_needs(found: Contents, key: Any, sample: bool, inputs: Mapping[str, Any], steps: int, ndim: int) -> None:
    """Refuse a forecast that lacks a key or an input, and name the argument of `predict` that supplies it."""
    if key is None and any(found.model.diffusion.values()):
        raise ValueError("The equations have noise, so a forecast needs a random key. Pass key=jax.random.key(0).")
    if key is None and sample:
        raise ValueError("predict needs key=jax.random.key(0) to draw coefficients. For their mean, pass sample=False.")
    for name in found.model.inputs:
        shape = () if callable(inputs.get(name)) else np.shape(inputs.get(name, 0))
        has_wrong_frames = len(shape) > ndim and shape[-ndim - 1] not in (1, steps + 1)
        if name not in inputs or has_wrong_frames:
            raise ValueError(
                f"The forecast needs the input {name!r} at its {steps + 1} frames, the start included. Pass "
                f"inputs={{{name!r}: ...}}, as an array [{steps + 1}, *space], a steady [*space], or a function of t."
            )


def _stream(key: PRNGKeyArray | None, stream: int) -> PRNGKeyArray | None:
    """The key for one of the independent streams of random numbers, or None without a key."""
    return None if key is None else jax.random.fold_in(key, stream)


class _Job(NamedTuple):
    """What all the simulations of one forecast share. `model` has the coefficients of each realization."""

    found: Contents
    model: SPDE
    grid: Grid
    t0: float
    dt: float
    realizations: int
    stepper: str | Stepper | None
    substeps: int | None
    progress: bool

    def run(
        self,
        around: Surroundings,
        u0: Any,
        inputs: Mapping[str, Any],
        forcing: Mapping[str, Any],
        steps: int,
        key: PRNGKeyArray | None,
        history: Mapping[str, RecordedHistory] | None = None,
    ) -> dict[str, Any]:
        """Simulate `steps` frames on the view and its margins, and return the fields and the inputs there.

        `u0` covers the margins too. The inputs, the forcing and the history cover only the view, and are widened here.
        """
        found = self.found
        grid = around.grid
        inputs = around.each(inputs)
        stepper, accurate_substeps = _scheme(found, grid, self.dt, self.stepper)
        spectral = bool(found.assumptions.spectral) and all(grid.periodic)
        shared = {"realizations": self.realizations, "stepper": stepper, "t0": self.t0, "spectral": spectral}
        substeps = self.substeps
        if not substeps:
            mean_inputs = {name: inputs[name] for name in found.model.inputs}
            stable_substeps = _stable_substeps(found, grid, u0, dt=self.dt, steps=steps, inputs=mean_inputs, **shared)
            substeps = max(accurate_substeps, stable_substeps)

        model, pushes = _with_forcing(found, self.model, around.each(forcing, "constant"))
        needed = {name: _between_frames(values, grid, substeps) for name, values in inputs.items()}
        past = {name: RecordedHistory(own.times, around.widened(own.frames)) for name, own in (history or {}).items()}
        try:
            runs = simulate(
                model, grid, u0, dt=self.dt / substeps, steps=steps * substeps, key=key, save_every=substeps,
                inputs=(needed | pushes) or None, progress=self.progress, history=past, **shared,  # type: ignore[arg-type]
            )  # fmt: skip
        except BlowUpError as error:
            raise BlowUpError(
                f"Run {error.realization} of the forecast blows up by t = {error.time:.6g}. If "
                f"substeps={10 * substeps} fails as soon, the equation itself is unstable: look for a negative "
                "diffusivity or a growing power among its terms, and discover again without that term.",
                error.realization, error.step, error.time,
            ) from error  # fmt: skip
        return {name: u for name, u in runs.fields.items() if name not in pushes}


def _start(found: Contents, data: Ensemble, ending: Ending, key: PRNGKeyArray | None) -> dict[str, np.ndarray]:
    """The state that each realization goes on from: the last frame of clean data, and otherwise the filter's."""
    if found.model._waves:
        return ending.start | _wave_state(found, data, ending)
    is_clean = not any(
        e.measurement_sd and (found.assumptions.sensor_noise or e.instrument) for e in found.equations.values()
    )
    has_hidden = len(ending.start) < len(found.equations)
    if has_hidden:  # only the filter knows those
        require_match(found, data, found.model.inputs)
    elif is_clean or not set(found.model.inputs) <= set(data.fields):
        return ending.start
    dtype = np.result_type(*ending.start.values())
    realizations = len(next(iter(ending.start.values())))
    with precisely():
        start = filtered_start(found._tracker, data, realizations, key, bool(ending.forcing))
    if not all(np.isfinite(u).all() for u in start.values()):
        if has_hidden:
            raise BlowUpError("The equations blow up on the last frames of the recording, so they cannot continue it.")
        warnings.warn(
            "The filter ran away on this recording, so the forecast starts from its last frame, noise and all.",
            stacklevel=level_of_caller(),
        )
        return ending.start
    return {name: u.astype(dtype) for name, u in start.items()}


def _travel(found: Contents, duration: float) -> list[float]:
    """How far the drift carries the fields along each axis. It is infinite if the model gives no bound.

    That is so for a speed that varies, and for an equation without noise, which forgets nothing that leaves the view.
    An incompressible flow counts as still, since its margins must meet for the solver to find its pressure.
    """
    ndim = found.grid.ndim
    if found.model.incompressible:
        return [0.0] * ndim
    speeds = np.zeros(ndim) if any(found.model.diffusion.values()) else np.full(ndim, np.inf)
    first_derivatives = [(1, 0, 0), (0, 1, 0), (0, 0, 1)][:ndim]
    for drift in found.model._drift:
        for term, coefficient in drift.pairs:
            if part := linear_part(term, ndim):
                _, weights = part
                speeds += [abs(coefficient * weights.get(orders, 0)) for orders in first_derivatives]
            elif degrees(term)[1] == 1:  # one derivative, as in u*u_x: advection at a speed that varies
                speeds += np.inf
    return (speeds * duration).tolist()


def _continued(
    job: _Job, data: Ensemble, ending: Ending, inputs: Mapping[str, Any], steps: int, key: PRNGKeyArray | None
) -> dict[str, Any]:
    """The solver's forecast of a recording. Beyond an open edge, the field starts as a draw from the model."""
    found = job.found
    start = _start(found, data, ending, _stream(key, _START_STREAM))
    history = history_of(job.model, data, job.realizations, job.t0)
    around = Surroundings.of(job.grid, None if found.model._waves else _travel(found, steps * job.dt))
    whole = around.each(start)
    if np.any(around.margins) and any(found.model.diffusion.values()):
        at_first = {name: _at_first(values, job) for name, values in inputs.items()}
        mirrored = around.each(start, "reflect")
        frames = min(data.frames, _SETTLING_FRAMES)
        earlier = job._replace(t0=job.t0 - frames * job.dt)
        settled = earlier.run(around, mirrored, at_first, ending.forcing, frames, _stream(key, _MARGIN_STREAM))
        whole = {name: around.joined(u, np.asarray(settled[name][:, -1])) for name, u in start.items()}
    whole = around.without_divergence(whole, found.model.incompressible)
    runs = job.run(around, whole, inputs, ending.forcing, steps, key, history)
    return {name: around.inside(u) for name, u in runs.items()}


def _at_first(values: Any, job: _Job) -> Any:
    """An input as it is when the forecast starts."""
    if callable(values):
        return values(job.t0)
    return values if np.ndim(values) <= job.grid.ndim else np.take(values, [0], -job.grid.ndim - 1)


def _is_driven(found: Contents, data: Ensemble) -> bool:
    """Whether the recording is of a few sensors with open edges, whose motion the result has fitted."""
    tracker = found._tracker
    return tracker.has_edges and data.grid._is_open(found.equations) and tracker.mesh_for(data) is not None


def _driven(job: _Job, data: Ensemble, times: np.ndarray, key: PRNGKeyArray | None, dtype: Any) -> dict[str, Any]:
    """The dense filter's forecast of a recording."""
    with precisely():
        drifts = [sums_of(model_of_run(job.model, run)) for run in range(job.realizations)]
        fields = driven_forecast(job.found._tracker, data, times, drifts, _stream(key, _START_STREAM))
    values = np.array(list(fields.values())).reshape(len(fields), job.realizations, len(times), -1)
    is_finite = np.isfinite(values).all((0, 3))
    if not is_finite.all():
        run, step = np.argwhere(~is_finite)[0].tolist()
        raise BlowUpError(
            f"Run {run} of the forecast blows up by t = {times[step]:.6g}. Look for a negative diffusivity or a "
            "growing power among the equation's terms, and fit again without that term.",
            run, step, float(times[step]),
        )  # fmt: skip
    return {name: u.astype(dtype) for name, u in fields.items()}


def _default_realizations(u0: Any, by_run: Mapping[str, Float[np.ndarray, " runs"]], ndim: int) -> int:
    """One for each start if there are several; or else for each run that has coefficients of its own; or else 1."""
    starts = u0.values() if isinstance(u0, Mapping) else [u0]
    if counts := [np.shape(u)[0] for u in starts if np.ndim(u) > ndim]:
        return max(counts)
    return max(map(len, by_run.values()), default=1)


def predict(
    found: Contents,
    u0: Any,
    *,
    steps: int,
    realizations: int | None,
    key: PRNGKeyArray | None,
    sample: bool,
    boundary: BoundaryLike | None,
    substeps: int | None,
    stepper: str | Stepper | None,
    t0: float | None,
    inputs: Mapping[str, Any] | None,
    progress: bool,
) -> Ensemble:
    """Simulate the equations, whose noise must be white. `Discovery.predict` describes the arguments.

    A bare start goes to the solver as it is. A recording of a few sensors with fitted edges is continued by the dense
    filter's own model, and any other recording by the solver.
    """
    for name, count in {"steps": steps, "substeps": substeps, "realizations": realizations}.items():
        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise ValueError(f"{name} must be a whole number, 1 or more, got {count!r}.")
    data = u0 if isinstance(u0, Ensemble) else None
    inputs = dict(inputs or {})
    grid = found.grid if data is None else data.grid
    dt = data.dt if data is not None and data.frames > 1 else found.dt
    if boundary is not None:
        grid = Grid(grid.shape, boundary=boundary, dx=grid.dx, origin=grid.origin)
    grid._require_walls(found.equations)

    ending = None
    if data is not None:
        require_match(found, data, ())
        realizations = realizations or data.realizations
        ending = ending_of(found, data, closed(grid), realizations)
        u0 = ending.start
        inputs = ending.steady | inputs
        t0 = float(data.times[-1]) if t0 is None else t0
    elif grid._is_open(found.equations):
        raise ValueError("The data has open edges, where a forecast needs a rule. Give a boundary, such as 'neumann'.")
    by_run = run_inputs(found.equations)
    if realizations is None:
        realizations = _default_realizations(u0, by_run, grid.ndim)
    inputs |= as_fields(by_run, realizations, grid.ndim)
    _check_needs(found, key, sample, inputs, steps, grid.ndim)

    t0 = found.t0 if t0 is None else t0
    warn_beyond_profiles(found, grid, t0, t0 + steps * dt)
    model = model_of(found.equations, _stream(key, _COEFFICIENT_STREAM) if sample else None, realizations)
    job = _Job(found, model, grid, t0, dt, realizations, stepper, substeps, progress)
    inputs = {name: inputs[name] for name in model.inputs}
    times = t0 + dt * np.arange(steps + 1)
    if data is None or ending is None:
        fields = job.run(Surroundings.of(grid, None), u0, inputs, {}, steps, key)
        units = {name: unit for name, unit in found.units.items() if name in (*fields, "t", *AXES)}
        return Ensemble.on_grid(fields, grid, times, inputs=found.model.inputs, units=units)

    has_solver_options = boundary is not None or stepper is not None or substeps is not None
    if not has_solver_options and not inputs and _is_driven(found, data):
        fields = _driven(job, data, times, key, np.result_type(*ending.start.values()))
    else:
        fields = _continued(job, data, ending, inputs, steps, key)
    fields |= {name: np.where(mask, np.nan, fields[name]) for name, mask in ending.masked.items() if mask.any()}
    units = {name: unit for name, unit in {**found.units, **data.units}.items() if name in (*fields, "t", *AXES)}
    forecast = Ensemble.on_grid(fields, grid, times, inputs=found.model.inputs, units=units)
    return forecast._annotated(clock=data._header.clock, dims=data._header.dims)
