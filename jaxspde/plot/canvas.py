"""What the figures share: axes, colours, labels and checks on their arrays."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..terms import parse_term
from ..terms.units import Dimension, unit_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Blue and vermilion stay apart under each common kind of colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#8C8C8C"

NORMAL_95 = 1.959964  # the half-width of a normal 95% interval, in sds

# A domain that is longer than this for its width is stretched, since it would be a sliver at true proportions.
_MAX_ASPECT = 4.0


def sized(figure: "Figure | None", width: float, height: float) -> "Figure":
    """The given figure, or a new one of pyplot's, at this size in inches."""
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_size_inches(width, height)
    figure.set_layout_engine("constrained")
    return figure


def one_axes(ax: "Axes | None", size: tuple[float, float] = (6.0, 3.8)) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def four_axes(axes: Any) -> np.ndarray:
    """The given four axes in their own arrangement, or a new 2 × 2 figure's."""
    if axes is None:
        import matplotlib.pyplot as plt

        return plt.subplots(2, 2, figsize=(10.0, 7.0), layout="constrained")[1]
    panels = np.asarray(axes, dtype=object)
    if panels.size != 4:
        raise ValueError(f"This figure has four panels, but {panels.size} axes were given. Use plt.subplots(2, 2).")
    return panels


def aspect_of(width: float, height: float) -> Literal["equal", "auto"]:
    """matplotlib's aspect for a picture of a domain: true proportions, unless that would make it a sliver."""
    return "equal" if max(width, height) <= _MAX_ASPECT * min(width, height) else "auto"


def literal(text: str) -> str:
    """`text` escaped so that matplotlib shows it as it is and never reads it as mathematics."""
    return str(text).replace("$", r"\$")


def with_unit(label: str, dimension: Dimension, units: Mapping[str, str]) -> str:
    """An axis label, with its unit if any part of that is known."""
    known = any(name in units for name in dimension)
    return literal(f"{label} ({unit_text(dimension, units)})" if known else label)


def log_axis(ax: "Axes", which: str) -> None:
    """A logarithmic axis with plain numbers at 1, 2 and 5, or only at 1 where there are many decades."""
    from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def typeset(name: str) -> str:
    """A term as mathematics. A name that is no term, as in a regression of the user's own, stays text."""
    try:
        return f"${parse_term(name).latex}$"
    except ValueError:
        return literal(name)


def _term_width(terms: int) -> float:
    """The width in inches of a panel with this many terms along its x axis."""
    return float(np.clip(1.5 + 0.21 * terms, 5.0, 60.0))


def term_rows(rows: int, terms: int) -> np.ndarray:
    """A new figure's column of axes, each wide enough for this many terms."""
    import matplotlib.pyplot as plt

    return plt.subplots(rows, figsize=(_term_width(terms), 3.0 * rows), layout="constrained")[1]


def term_axes(names: Sequence[str], ax: "Axes | None") -> "Axes":
    """Axes with one labelled tick for each term, at 0, 1, 2, ..."""
    labels = [typeset(name) for name in names]
    ax = one_axes(ax, (_term_width(len(names)), 3.8))
    inches_each = ax.bbox.width / ax.figure.dpi / len(names)
    # A level character is about a tenth of an inch wide, and an upright label about as wide as its font size.
    upright = 0.1 * max(len(name) for name in names) > inches_each
    size = float(np.clip(72 * 0.9 * inches_each, 4.0, 10.0))
    ax.set_xticks(range(len(names)), labels, rotation=90 if upright else 0, fontsize=size)
    ax.set_xlim(-0.7, len(names) - 0.3)
    ax.set_xlabel("term")
    return ax


def term_names(names: Sequence[str]) -> list[str]:
    """`names` as a list of text. Raises if it is empty, or is one string in place of a list."""
    if isinstance(names, str) or not len(names):
        raise ValueError(f"names must be a list of one or more terms, such as ['u', 'u_xx'], but it is {names!r}.")
    return [str(name) for name in names]


def vector(name: str, values: Any, length: int | None = None) -> np.ndarray:
    """`values` as a float vector, of the given length if there is one."""
    array = np.asarray(values, dtype=float)
    if array.ndim != 1 or length not in (None, len(array)):
        expected = "be one-dimensional" if length is None else f"have shape ({length},)"
        raise ValueError(f"{name} must {expected}, but its shape is {array.shape}.")
    return array


def legend_above(ax: "Axes", title: str | None) -> None:
    """A one-row legend over the right of the axes, where it hides no data, under the title."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            handletextpad=0.3,
            columnspacing=1.0,
        )
    if title is not None:
        ax.set_title(literal(title), pad=20)
