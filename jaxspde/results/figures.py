"""The figures of a result."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .. import plot
from ..data import Ensemble
from ..plot.canvas import term_rows
from ..simulation import BlowUpError
from ..space import Grid, Open
from .summary import Equation

_MOST_RUNS = 64
_MOST_VALUES = 2**23


def overview(equations: Mapping[str, Equation], axes: Any) -> Any:
    panels = [
        (f"{title} of {name}", fit)
        for name, e in equations.items()
        for title, fit in (("drift", e.drift), ("g²", e.diffusion))
    ]
    if axes is None:
        axes = term_rows(len(panels), max(len(fit.names) for _, fit in panels))
    if np.size(axes) != len(panels):
        raise ValueError(f"The figure has {len(panels)} panels, but {np.size(axes)} axes were given.")
    for ax, (title, fit) in zip(np.ravel(axes), panels, strict=True):
        if fit.pip is None:
            plot.coefficients(fit.names, fit.mean, title=title, ax=ax)
        else:
            plot.pips(fit.names, fit.pip, selected=fit.selected, title=title, ax=ax)
    return axes


def _variance(u: Float[np.ndarray, "runs frames *space"]) -> Float[np.ndarray, " frames"]:
    """Over runs and nodes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a frame that is all missing stays a gap in the line
        return np.nanvar(u, axis=(0, *range(2, u.ndim)))


def _spectrum(u: Float[np.ndarray, "runs frames *space"], grid: Grid) -> Float[np.ndarray, " modes"]:
    """The mean power along x over the later half of the frames, without the constant mode."""
    u = np.moveaxis(u[:, u.shape[1] // 2 :], 2, -1)
    known = np.isfinite(u)
    u = np.where(known, u - np.nansum(u, -1, keepdims=True) / known.sum(-1, keepdims=True).clip(1), 0)
    taper = np.ones(u.shape[-1]) if grid.periodic[0] else np.hanning(u.shape[-1])
    power = abs(np.fft.rfft(u * taper)) ** 2 * grid.dx[0] / np.sum(taper**2) / max(known.mean(), 1e-12)
    return power.reshape(-1, power.shape[-1]).mean(0)[1:]


def _filled(u: Float[np.ndarray, "runs *rest"]) -> Float[np.ndarray, "runs *rest"]:
    """Each missing value replaced by its nearest neighbour."""
    from scipy.ndimage import distance_transform_edt

    missing = ~np.isfinite(u)
    return (
        u[tuple(distance_transform_edt(missing, return_distances=False, return_indices=True))] if missing.any() else u
    )


def diagnostics(
    name: str, equation: Equation, data: Ensemble, predict: Callable[..., Ensemble], key: PRNGKeyArray | None, axes: Any
) -> Any:
    if equation._residuals is None:
        raise ValueError("Averaged moments keep no residuals. Discover with moments='pooled' to see diagnostics.")
    grid = data.grid
    frames = min(data.frames, max(2, _MOST_VALUES // grid.size))
    runs = min(data.realizations, _MOST_RUNS, max(1, _MOST_VALUES // (frames * grid.size)))
    fields, times = data.read(slice(runs), slice(frames)), data.times[:frames]
    observed = fields[name].astype(float)

    # The forecast has even steps, so each recorded time is compared with the nearest of them.
    nearest = np.round((times - times[0]) / data.dt).astype(int)
    recorded = np.searchsorted(nearest, np.arange(nearest[-1] + 1)).clip(max=frames - 1)
    start = {field: _filled(u[:, 0].astype(float)) for field, u in fields.items() if field not in data.inputs}
    inputs = {field: _filled(fields[field][:, recorded].astype(float)) for field in data.inputs}
    walls = [["neumann" if isinstance(wall, Open) else wall for wall in pair] for pair in grid.boundary]
    key = jax.random.key(0) if key is None else key
    try:
        run = predict(start, steps=int(nearest[-1]), key=key, boundary=walls, t0=times[0], inputs=inputs)
        error = equation.measurement_sd * np.random.default_rng(0).standard_normal(observed.shape)
        modelled = np.where(np.isfinite(observed), run.read()[name][:, nearest] + error, np.nan)
    except BlowUpError as failure:
        warnings.warn(f"The model is left out of the figure, since it cannot be simulated: {failure}", stacklevel=3)
        modelled = None

    return plot.diagnostics(
        residual_edges=np.array(equation._residuals.edges),
        residual_density=np.array(equation._residuals.density),
        autocorrelation=np.array(equation._residuals.autocorrelation),
        times=times,
        data_variance=_variance(observed),
        model_variance=None if modelled is None else _variance(modelled),
        wavenumbers=2 * np.pi * np.fft.rfftfreq(grid.shape[0], grid.dx[0])[1:],
        data_spectrum=_spectrum(observed, grid),
        model_spectrum=None if modelled is None else _spectrum(modelled, grid),
        label=name,
        axes=axes,
    )
