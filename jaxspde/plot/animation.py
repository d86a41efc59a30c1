"""A recording beside a simulation, as an animated GIF."""

import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .canvas import BLUE, GREY, aspect_of, literal, with_unit

_FRAME_MILLISECONDS = 120


def _lines(axes: Any, x: np.ndarray, films: Sequence[np.ndarray], limits: Any, label: str) -> Callable[[int], None]:
    """Draw each film's first frame as a curve, and return the function that shows another frame."""
    lines = [ax.plot(x, film[0], color=BLUE)[0] for ax, film in zip(axes, films, strict=True)]
    low, high = limits
    margin = 0.2 * (high - low) or 1
    axes[0].set(ylim=(low - margin, high + margin), ylabel=label)

    def show(frame: int) -> None:
        for line, film in zip(lines, films, strict=True):
            line.set_ydata(film[frame])

    return show


def _images(axes: Any, x: Any, y: Any, films: Sequence[np.ndarray], limits: Any, label: str) -> Callable[[int], None]:
    """Draw each film's first frame as an image, and return the function that shows another frame."""
    import matplotlib

    colours = matplotlib.colormaps["viridis"].with_extremes(bad=GREY)
    aspect = aspect_of(np.ptp(x), np.ptp(y))
    style = {"cmap": colours, "vmin": limits[0], "vmax": limits[1], "origin": "lower", "aspect": aspect}
    extent = (x[0], x[-1], y[0], y[-1])
    images = [ax.imshow(film[0].T, extent=extent, **style) for ax, film in zip(axes, films, strict=True)]
    axes[0].figure.colorbar(images[0], ax=axes, label=label)

    def show(frame: int) -> None:
        for image, film in zip(images, films, strict=True):
            image.set_data(film[frame].T)

    return show


def side_by_side(
    times: Float[np.ndarray, " frames"],
    coordinates: Sequence[Float[np.ndarray, " nodes"]],
    data: Float[np.ndarray, "frames *space"],
    model: Float[np.ndarray, "frames *space"],
    name: str,
    units: Mapping[str, str],
) -> bytes:
    """The bytes of a GIF with the data on the left and the model on the right, both on the data's scale.

    It shows curves in 1D, images in 2D, and the middle slice along z in 3D.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    films = [data, model]
    if len(coordinates) == 3:
        films = [film[..., film.shape[-1] // 2] for film in films]
    known = data[np.isfinite(data)]
    limits = np.percentile(known if known.size else [0, 1], [0.1, 99.9])
    label = with_unit(name, {name: 1}, units)
    figure = Figure((8.0, 3.0 if len(coordinates) == 1 else 3.8), dpi=90, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    axes = figure.subplots(1, 2, sharey=True)
    if len(coordinates) == 1:
        show = _lines(axes, coordinates[0], films, limits, label)
    else:
        show = _images(axes, coordinates[0], coordinates[1], films, limits, label)
        axes[0].set_ylabel(with_unit("y", {"y": 1}, units))
    for ax, title in zip(axes, ("data", "model"), strict=True):
        ax.set(title=title, xlabel=with_unit("x", {"x": 1}, units))

    pictures = []
    for frame, time in enumerate(times):
        show(frame)
        figure.suptitle(literal(f"t = {time:.4g} {units.get('t', '')}"), x=0.01, ha="left", fontsize="medium")
        canvas.draw()
        figure.set_layout_engine("none")  # the first frame fixes the layout, or the panels would jitter
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    file = io.BytesIO()
    pictures[0].save(file, "GIF", save_all=True, append_images=pictures[1:], duration=_FRAME_MILLISECONDS, loop=0)
    return file.getvalue()
