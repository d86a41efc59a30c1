"""Figures of a fitted regression."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ..terms import parse_term
from .canvas import BLUE, GREY, NORMAL_95, VERMILION, legend_above, one_axes, term_axes, term_names, vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pips(
    names: Sequence[str],
    pip: Float[ArrayLike, " terms"],
    *,
    selected: Bool[ArrayLike, " terms"] | None = None,
    threshold: float = 0.5,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A stem plot of the posterior inclusion probability of each term.

    Args:
        names: The K terms.
        pip: Their probabilities, shape [K].
        selected: Which terms to highlight, shape [K]. By default those over `threshold`.
        threshold: Where to draw a line.
        title: Plain text.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The axes that were drawn on.

    Example:
        >>> from jaxspde import plot
        >>> plot.pips(["1", "u", "u_xx"], [0.02, 0.7, 1.0]).get_ylabel()
        'inclusion probability'
    """
    names = term_names(names)
    heights = vector("pip", pip, len(names))
    if np.any((heights < -1e-6) | (heights > 1 + 1e-6)):
        raise ValueError(f"pip must hold probabilities, but it runs from {heights.min():g} to {heights.max():g}.")
    chosen = heights > threshold if selected is None else vector("selected", selected, len(names)) != 0
    ax = term_axes(names, ax)
    for mask, colour, face, label in ((chosen, BLUE, BLUE, "selected"), (~chosen, GREY, "white", "not selected")):
        if mask.any():
            ax.vlines(np.flatnonzero(mask), 0, heights[mask], color=colour)
            ax.plot(np.flatnonzero(mask), heights[mask], "o", color=colour, mfc=face, ms=5, label=label)
    ax.axhline(threshold, color=VERMILION, linestyle="--", linewidth=1, label=f"threshold {threshold:g}")
    ax.set(ylim=(-0.04, 1.05), ylabel="inclusion probability")
    legend_above(ax, title)
    return ax


def coefficients(
    names: Sequence[str],
    mean: Float[ArrayLike, " terms"],
    sd: Float[ArrayLike, " terms"] | None = None,
    *,
    truth: Float[ArrayLike, " terms"] | Mapping[str, float] | None = None,
    title: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each term's coefficient with its 95% interval, mean ± 1.96 sd.

    Args:
        names: The K terms.
        mean: Their coefficients, shape [K].
        sd: Their standard deviations, shape [K]. Without them no interval is drawn.
        truth: The true coefficients, shape [K], or by term with the others 0.
        title: Plain text.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The axes that were drawn on.

    Example:
        >>> from jaxspde import plot
        >>> plot.coefficients(["u", "u^3"], [0.98, -1.03], [0.02, 0.04], truth=[1, -1]).get_ylabel()
        'coefficient'
    """
    names = term_names(names)
    centres = vector("mean", mean, len(names))
    reach = None if sd is None else NORMAL_95 * vector("sd", sd, len(names))
    if reach is not None and np.any(reach < 0):
        raise ValueError("sd must not be negative.")
    true = None if truth is None else _true_coefficients(truth, names)
    ax = term_axes(names, ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    label = "estimate" if reach is None else "mean and 95% interval"
    ax.errorbar(range(len(names)), centres, reach, fmt="o", color=BLUE, ms=4, capsize=3, label=label)
    if true is not None:
        ax.plot(range(len(names)), true, "D", color=VERMILION, mfc="none", ms=7, label="truth")
    ax.set_ylabel("coefficient")
    legend_above(ax, title)
    return ax


def elbo_trace(trace: Float[ArrayLike, " iterations"], *, ax: "Axes | None" = None) -> "Axes":
    """The ELBO after each sweep of variational Bayes. The padding that repeats the last value is left out.

    Args:
        trace: A posterior's `elbo_trace`, shape [iterations].
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The axes that were drawn on.

    Example:
        >>> from jaxspde import plot
        >>> plot.elbo_trace([-9.0, -4.0, -3.5, -3.5, -3.5]).lines[0].get_ydata().tolist()
        [-9.0, -4.0, -3.5]
    """
    values = vector("trace", trace)
    if not np.isfinite(values).any():
        raise ValueError("trace holds no finite ELBO to draw.")
    last_finite = np.flatnonzero(np.isfinite(values))[-1]
    values = values[: last_finite + 1]
    last_to_differ = np.flatnonzero(values != values[-1]).max(initial=-1)
    values = values[: last_to_differ + 2]
    ax = one_axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values, "o-", color=BLUE, ms=4)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="iteration", ylabel="ELBO")
    return ax


def _true_coefficients(truth: ArrayLike | Mapping[str, float], names: list[str]) -> np.ndarray:
    """The true coefficient of each of `names`, from a vector, or from a dict in which missing terms are 0."""
    if not isinstance(truth, Mapping):
        return vector("truth", truth, len(names))
    values = np.zeros(len(names))
    for name, value in truth.items():
        values[names.index(name) if name in names else _place_of(name, names)] = value
    return values


def _place_of(name: str, names: list[str]) -> int:
    """Where a term that is spelled another way, such as u_x*u for u*u_x, stands among `names`."""
    meanings = [parse_term(other).expr for other in names]
    if parse_term(name).expr not in meanings:
        raise ValueError(f"The true term {name!r} is not among names. Add it there, with a mean of 0.")
    return meanings.index(parse_term(name).expr)
