"""Simulating discovered equations."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..data import Ensemble
from ..simulation import SPDE, simulate
from ..space import BoundaryLike, Grid, Open
from .summary import Equation, Fit

# The drift's fastest rate times the solver's step. The exponential stepper is exact in the stiff, linear part.
_LARGEST_STEP = {"semi-implicit": 0.03, "explicit": 0.03, "exponential": 0.3}
_MOST_SUBSTEPS = 100
_COEFFICIENT_STREAM = 2**31 - 1


def model_of(equations: Mapping[str, Equation], key: PRNGKeyArray | None = None, runs: int = 1) -> SPDE:
    """The mean equations, or with a key, one draw from the posterior for each run."""
    fits = [fit for equation in equations.values() for fit in (equation.drift, equation.diffusion)]
    sides = [
        fit.coefficients if key is None else _draw(fit, jax.random.fold_in(key, i), runs) for i, fit in enumerate(fits)
    ]
    drift, diffusion = (dict(zip(equations, sides[start::2], strict=True)) for start in (0, 1))
    return SPDE(drift, diffusion, {name: equation.noise for name, equation in equations.items()})


def principal_directions(covariance: Float[np.ndarray, "terms terms"]) -> Float[np.ndarray, "directions terms"]:
    """Rows L with LᵀL the covariance, at any scale of the terms."""
    sd = np.sqrt(np.diag(covariance))
    kept = np.flatnonzero(sd > 0)
    values, vectors = np.linalg.eigh(covariance[np.ix_(kept, kept)] / np.outer(sd[kept], sd[kept]))
    vectors = vectors * np.where(vectors[:1] < 0, -1, 1)  # rounding alone can flip their signs
    directions = np.zeros((len(kept), len(sd)))
    directions[:, kept] = np.sqrt(values.clip(0))[:, None] * vectors.T * sd[kept]
    return directions


def _draw(fit: Fit, key: PRNGKeyArray, runs: int) -> dict[str, Any]:
    if fit.covariance is None:
        return dict(fit.coefficients)
    directions = principal_directions(fit.covariance)
    normals = jax.vmap(lambda run: jax.random.normal(jax.random.fold_in(key, run), (len(directions),), jnp.float32))
    draws = fit.mean + np.asarray(normals(jnp.arange(runs)), float) @ directions
    return {fit.names[k]: draws[:, k] for k in np.flatnonzero(fit.selected)}


def _scheme(
    equations: Mapping[str, Equation], grid: Grid, dt: float, spectral: bool, stepper: str | None
) -> tuple[str, int]:
    """The stepper that made the data, or else one that is accurate between its frames."""
    votes = {
        rule: sum(e.time_rules.get(rule, 0) for e in equations.values())
        for rule in ("continuous", "semi-implicit", "explicit")
    }
    rule = max(votes, key=votes.__getitem__)
    profiles = [equation._residuals for equation in equations.values() if equation._residuals]
    if not profiles:  # averaged moments are those of the paper, whose solver is semi-implicit
        return stepper or "semi-implicit", 1
    if rule != "continuous" and stepper in (None, rule):
        return rule, 1
    stepper = stepper or ("exponential" if all(grid.periodic) else "semi-implicit")
    needed = max(profile.fastest_rate for profile in profiles) * dt / _LARGEST_STEP.get(stepper, math.inf)
    return stepper, min(max(math.ceil(needed), 1), _MOST_SUBSTEPS)


def _between_frames(values: Any, grid: Grid, substeps: int) -> Any:
    """An input given on the frames, interpolated to the solver's steps."""
    if callable(values) or np.ndim(values) <= grid.ndim or substeps == 1:
        return values
    values, axis = np.asarray(values), -grid.ndim - 1
    frame, part = np.divmod(np.arange((values.shape[axis] - 1) * substeps + 1), substeps)
    before, after = values.take(frame, axis), values.take(frame + 1, axis, mode="clip")
    return before + (after - before) * (part / substeps).reshape(-1, *[1] * grid.ndim)


def predict(
    equations: Mapping[str, Equation],
    grid: Grid,
    dt: float,
    spectral: bool,
    u0: Any,
    *,
    steps: int,
    realizations: int | None,
    key: PRNGKeyArray | None,
    sample: bool,
    boundary: BoundaryLike | None,
    substeps: int | None,
    stepper: str | None,
    t0: float,
    inputs: Mapping[str, Any] | None,
    progress: bool,
) -> Ensemble:
    """See `Discovery.predict`."""
    for name, count in {"steps": steps, "substeps": substeps, "realizations": realizations}.items():
        if count is not None and (not isinstance(count, Integral) or count < 1):
            raise ValueError(f"{name} must be a whole number, 1 or more, got {count!r}.")
    if boundary is not None:
        grid = Grid(grid.shape, boundary=boundary, dx=grid.dx, origin=grid.origin)
    if any(isinstance(wall, Open) for walls in grid.boundary for wall in walls):
        raise ValueError("The data has open edges, where a forecast needs a rule. Give a boundary, such as 'neumann'.")
    if realizations is None:
        starts = u0.values() if isinstance(u0, Mapping) else [u0]
        realizations = max(np.shape(u)[0] if np.ndim(u) > grid.ndim else 1 for u in starts)
    if sample and key is None:
        raise ValueError("predict needs key=jax.random.key(0) to draw coefficients. For their mean, pass sample=False.")
    spectral = spectral and all(grid.periodic)
    stepper, usual = _scheme(equations, grid, dt, spectral, stepper)
    substeps = substeps or usual
    draws = jax.random.fold_in(key, _COEFFICIENT_STREAM) if sample and key is not None else None
    model = model_of(equations, draws, realizations)
    needed = {name: _between_frames(v, grid, substeps) for name, v in (inputs or {}).items() if name in model.inputs}
    return simulate(
        model, grid, u0, dt=dt / substeps, steps=steps * substeps, realizations=realizations, key=key, stepper=stepper,
        save_every=substeps, t0=t0, inputs=needed or None, spectral=spectral, progress=progress,
    )  # fmt: skip
