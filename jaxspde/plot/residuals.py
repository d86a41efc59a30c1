"""The figure that shows whether a discovered model describes its data."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .canvas import BLUE, GREY, VERMILION, four_axes, literal, log_axis, vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def diagnostics(
    *,
    residual_edges: Float[ArrayLike, " bins+1"],
    residual_density: Float[ArrayLike, " bins"],
    autocorrelation: Float[ArrayLike, " lags"],
    times: Float[ArrayLike, " time"],
    data_variance: Float[ArrayLike, " time"],
    model_variance: Float[ArrayLike, " time"] | None,
    wavenumbers: Float[ArrayLike, " modes"],
    data_spectrum: Float[ArrayLike, " modes"],
    model_spectrum: Float[ArrayLike, " modes"] | None,
    label: str = "u",
    axes: Any = None,
) -> np.ndarray:
    """Four panels: the residuals' distribution and memory, and the data's variance and spectrum beside the model's.

    Under a right model the residuals are normal and uncorrelated in time, and each pair of curves agrees.

    Args:
        residual_edges: The bin edges of a histogram of the standardised residuals, shape [bins + 1].
        residual_density: Its density, shape [bins].
        autocorrelation: Of the residuals, at lags of 1, 2, ... frames.
        times: Shape [time].
        data_variance: The data's variance at those times.
        model_variance: The model's, or None.
        wavenumbers: Shape [modes]. The mean, at wavenumber 0, is left off the logarithmic axis.
        data_spectrum: The data's power at those wavenumbers.
        model_spectrum: The model's, or None.
        label: The field's name, as plain text.
        axes: Four axes to draw on. By default a new 2 × 2 figure's.

    Returns:
        The four axes.

    Example:
        >>> import numpy as np
        >>> from jaxspde import plot
        >>> density, edges = np.histogram(np.random.default_rng(0).normal(size=1000), 20, density=True)
        >>> t, k = np.linspace(0, 1, 9), np.arange(1.0, 9.0)
        >>> plot.diagnostics(
        ...     residual_edges=edges, residual_density=density, autocorrelation=[0.01, -0.02],
        ...     times=t, data_variance=t, model_variance=None, wavenumbers=k, data_spectrum=k**-2, model_spectrum=None,
        ... ).shape
        (2, 2)
    """
    density = vector("residual_density", residual_density)
    edges = vector("residual_edges", residual_edges, len(density) + 1)
    correlations = vector("autocorrelation", autocorrelation)
    instants = vector("times", times)
    modes = vector("wavenumbers", wavenumbers)
    variances = _curves("variance", data_variance, model_variance, len(instants))
    spectra = _curves("spectrum", data_spectrum, model_spectrum, len(modes))

    panels = four_axes(axes)
    histogram, memory, variance, spectrum = panels.flat
    _histogram(histogram, edges, density)
    _memory(memory, correlations)
    _compare(variance, instants, variances)
    variance.set(xlabel="t", ylabel=literal(f"variance of {label}"), title="variance over time")
    shown = [np.where(power > 0, power, np.nan)[modes > 0] for power in spectra]
    _compare(spectrum, modes[modes > 0], shown)
    if np.isfinite(shown).any():
        spectrum.set_yscale("log")
        log_axis(spectrum, "x")
    spectrum.set(xlabel="wavenumber", ylabel=literal(f"power of {label}"), title="spatial spectrum")
    return panels


def _curves(name: str, data: ArrayLike, model: ArrayLike | None, length: int) -> list[np.ndarray]:
    """The data's curve, and the model's if there is one, as checked vectors."""
    curves = [vector(f"data_{name}", data, length)]
    return curves if model is None else [*curves, vector(f"model_{name}", model, length)]


def _histogram(ax: "Axes", edges: np.ndarray, density: np.ndarray) -> None:
    """The residuals' density beside a standard normal's, on a logarithmic axis so that the tails show."""
    # The normal falls by hundreds of decades out where jumps land, so the data sets the range.
    seen = np.append(density[density > 0], [0.01, 0.4])
    z = np.linspace(edges[0], edges[-1], 400)
    ax.stairs(np.nan_to_num(density), edges, fill=True, color=BLUE, alpha=0.7, label="residuals")
    ax.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "--", color=VERMILION, label="standard normal")
    ax.set(yscale="log", ylim=(seen.min() / 3, seen.max() * 10))
    ax.set(xlabel="standardised residual", ylabel="density", title="distribution of the residuals")
    ax.legend(frameon=False, ncols=2, loc="upper center")


def _memory(ax: "Axes", correlations: np.ndarray) -> None:
    """A stem plot of the residuals' autocorrelation at lags of 1, 2, ... frames."""
    lags = np.arange(1, len(correlations) + 1)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.vlines(lags, 0, correlations, color=BLUE)
    ax.plot(lags, correlations, "o", color=BLUE, ms=4)
    # With no least range, the sampling noise of a good fit would fill the panel and look like memory.
    reach = 1.15 * np.abs(correlations[np.isfinite(correlations)]).max(initial=0.05)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlim=(0.5, max(len(lags), 2) + 0.5), ylim=(-reach, reach))
    ax.set(xlabel="lag in frames", ylabel="autocorrelation", title="memory of the residuals")


def _compare(ax: "Axes", positions: np.ndarray, curves: list[np.ndarray]) -> None:
    """The data's curve, and over it the model's if there is one."""
    styles = [("data", "-", BLUE), ("model", "--", VERMILION)]
    for curve, (name, linestyle, colour) in zip(curves, styles, strict=False):
        marker = "." if len(curve) < 20 else ""
        ax.plot(positions, curve, linestyle=linestyle, marker=marker, color=colour, label=name)
    ax.legend(frameon=False)
