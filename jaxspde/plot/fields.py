"""Images of fields."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from ..space import Grid
from .canvas import GREY, aspect_of, four_axes, literal, one_axes, vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _View(NamedTuple):
    """Which plane of [time, *space] is drawn, and how it is labelled.

    Attributes:
        plane: The index that picks the plane.
        across: The positions along the picture's horizontal axis.
        up: Those along its vertical axis.
        labels: The names of those two axes.
        place: Where the plane lies, as "t = 2, z = 0.5". Empty in 1D.
    """

    plane: tuple[Any, ...]
    across: np.ndarray
    up: np.ndarray
    labels: tuple[str, str]
    place: str


def field(
    values: Float[ArrayLike, "time *space"],
    grid: Grid,
    times: Float[ArrayLike, " time"] | None = None,
    *,
    frame: int = -1,
    label: str = "u",
    ax: "Axes | None" = None,
) -> "Axes":
    """One realization: a space-time image in 1D, one frame in 2D, its middle slice along z in 3D.

    Missing values are grey.

    Args:
        values: Shape [time, *space].
        grid: The grid of the values.
        times: The time of each frame. By default frames are shown by number.
        frame: The frame to show in 2D and 3D.
        label: The field's name, as plain text.
        ax: The axes to draw on. By default a new figure's.

    Returns:
        The axes that were drawn on.

    Example:
        >>> import numpy as np
        >>> from jaxspde import plot
        >>> from jaxspde import Grid
        >>> grid, times = Grid(32, length=2 * np.pi), np.linspace(0, 1, 10)
        >>> ax = plot.field(np.exp(-times)[:, None] * np.sin(grid.x), grid, times)
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('t', 'x')
    """
    array = _on_grid("values", values, grid, ("time",))
    view = _view(grid, times, len(array), frame)
    ax = one_axes(ax)
    _draw(ax, np.asarray(array[view.plane], float), view, label, "viridis")
    ax.set_title(view.place)
    return ax


def prediction(
    truth: Float[ArrayLike, "realization time *space"],
    predicted: Float[ArrayLike, "realization time *space"],
    grid: Grid,
    times: Float[ArrayLike, " time"],
    *,
    spread: Float[ArrayLike, "time *space"] | None = None,
    spread_label: str | None = None,
    label: str = "u",
    axes: Any = None,
) -> np.ndarray:
    """Four panels: the true mean, the discovered model's mean, their absolute difference, and a standard deviation.

    Means are over the realizations. Drive both ensembles with the same noise, so that the error shows the model and
    not the noise. In 2D and 3D the last frame is shown.

    Args:
        truth: Shape [realization, time, *space].
        predicted: The same frames from the discovered model.
        grid: The grid of both.
        times: The time of each frame.
        spread: The sd to show, shape [time, *space]. By default that of `predicted` over its realizations.
        spread_label: The title that says which spread the sd is. Required with `spread`.
        label: The field's name, as plain text.
        axes: Four axes to draw on. By default a new 2 × 2 figure's.

    Returns:
        The four axes.

    Example:
        >>> import numpy as np
        >>> from jaxspde import plot
        >>> from jaxspde import Grid
        >>> truth = np.random.default_rng(0).normal(size=(20, 5, 16))
        >>> axes = plot.prediction(truth, 0.9 * truth, Grid(16, length=1.0), np.arange(5.0))
        >>> axes[1, 1].get_title()
        'sd over 20 predicted realizations'
    """
    true = _on_grid("truth", truth, grid, ("realization", "time"))
    found = _on_grid("predicted", predicted, grid, ("realization", "time"))
    given = None if spread is None else _on_grid("spread", spread, grid, ("time",))
    frames = true.shape[1]
    if found.shape[1] != frames or (given is not None and len(given) != frames):
        raise ValueError(f"predicted and spread must have the {frames} frames of truth. Save them at the same times.")
    if given is not None and spread_label is None:
        raise ValueError("Say which spread the sd is, as in spread_label='sd over the posterior, same noise'.")
    view = _view(grid, times, frames, -1)
    true = np.ma.masked_invalid(np.asarray(true[:, *view.plane], float))
    found = np.ma.masked_invalid(np.asarray(found[:, *view.plane], float))
    # A gap in the truth is a missing measurement and is skipped. One in the prediction is a failure, and must show.
    failed_in_any_run = np.ma.getmaskarray(found).any(axis=0)
    found = np.ma.masked_where(np.broadcast_to(failed_in_any_run, found.shape), found)
    true_mean = true.mean(axis=0)
    found_mean = found.mean(axis=0)
    sd = found.std(axis=0, ddof=1) if given is None else np.asarray(given[view.plane], float)
    if spread_label is None:
        spread_label = f"sd over {len(found)} predicted realizations" if len(found) > 1 else "no sd from 1 realization"

    panels = four_axes(axes)
    both = np.ma.stack([true_mean, found_mean]).compressed()
    shared = (both.min(), both.max()) if both.size else (None, None)
    contents = [
        (true_mean, _mean_title("truth", len(true)), label, "viridis", shared),
        (found_mean, _mean_title("discovered", len(found)), label, "viridis", shared),
        (np.abs(true_mean - found_mean), "absolute error", f"|error in {label}|", "magma", (0, None)),
        (sd, spread_label, f"sd of {label}", "magma", (0, None)),
    ]
    for ax, (image, title, quantity, colours, limits) in zip(panels.flat, contents, strict=True):
        _draw(ax, image, view, quantity, colours, limits)
        ax.set_title("\n".join(filter(None, [literal(title), view.place])))
    return panels


def _mean_title(name: str, realizations: int) -> str:
    """A panel's title, which says so if the panel shows a mean over several realizations."""
    return name if realizations == 1 else f"{name}, mean of {realizations}"


def _on_grid(name: str, values: Any, grid: Grid, leading: tuple[str, ...]) -> Any:
    """`values`, checked to have the `leading` axes and then the grid's shape.

    It is not copied from its device, since only one plane of it is needed.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, such as ensemble.grid, but it is a {type(grid).__name__}.")
    array = values if hasattr(values, "shape") else np.asarray(values)
    if tuple(array.shape[len(leading) :]) != tuple(grid.shape) or 0 in array.shape:
        expected = ", ".join([*leading, *map(str, grid.shape)])
        raise ValueError(f"{name} must have shape [{expected}] on this grid, but its shape is {array.shape}.")
    return array


def _view(grid: Grid, times: ArrayLike | None, frames: int, frame: int) -> _View:
    """The plane to draw: all of time and x in 1D, one frame in 2D, and its middle slice along z in 3D."""
    clock = "frame" if times is None else "t"
    instants = np.arange(frames, dtype=float) if times is None else vector("times", times, frames)
    x, *others = grid.coordinates
    if not others:
        return _View((slice(None),), instants, x, (clock, "x"), "")
    if not -frames <= frame < frames:
        raise ValueError(f"frame is {frame}, but there are only {frames} frames.")
    plane: tuple[Any, ...] = (frame,)
    place = f"{clock} = {instants[frame]:.4g}"
    if len(others) == 2:
        middle = len(others[1]) // 2
        plane = (frame, slice(None), slice(None), middle)
        place += f", z = {others[1][middle]:.4g}"
    return _View(plane, x, others[0], ("x", "y"), place)


def _draw(ax: "Axes", image: Any, view: _View, label: str, colours: str, limits: tuple = (None, None)) -> None:
    """An image of one plane with its colour bar. Missing values are grey."""
    import matplotlib

    mesh = ax.pcolormesh(
        _edges(view.across),
        _edges(view.up),
        np.ma.masked_invalid(image).T,
        cmap=matplotlib.colormaps[colours].with_extremes(bad=GREY),
        vmin=limits[0],
        vmax=limits[1],
        rasterized=True,
    )
    ax.set(xlabel=view.labels[0], ylabel=view.labels[1])
    if view.labels == ("x", "y"):
        ax.set_aspect(aspect_of(np.ptp(_edges(view.across)), np.ptp(_edges(view.up))))
    ax.figure.colorbar(mesh, ax=ax, label=literal(label))


def _edges(centres: np.ndarray) -> np.ndarray:
    """The borders of cells around nodes that may be unevenly spaced."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
