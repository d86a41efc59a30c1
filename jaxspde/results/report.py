"""A result as one HTML page. It holds no script and fetches nothing, and all text passes through `_tag`."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..checking import Check
from ..plot.animation import side_by_side
from . import figures, formulas, notes, printing, provenance, table
from .contents import Contents
from .summary import GIVEN

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { display: block; max-width: 100%; margin: 1rem auto }
pre { background: #f5f5f5; padding: .7rem 1rem; white-space: pre-wrap }
table { border-collapse: collapse; overflow-wrap: normal; display: block; overflow-x: auto }
th, td { text-align: left; padding: .25rem 1.6rem .25rem 0; border-bottom: 1px solid #e5e5e5 }
.good, .bad, .plain { padding: .5rem 1rem; margin: .5rem 0; border-left: 5px solid #8c8c8c; background: #f5f5f5 }
.good { border-color: #0072b2; background: #eef6fb }
.bad { border-color: #d55e00; background: #fdf2ea }
</style>"""
_MOST_SENSORS_SHOWN = 40  # a longer table starts folded


def _tag(name: str, text: str, kind: str = "") -> str:
    """An element that holds the escaped `text`, with the CSS class `kind`."""
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{html.escape(text)}</{name}>"


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(_tag('li', item) for item in items)}</ul>"


def _table(cells: list[list[str]]) -> str:
    """A table whose first line is its heading."""
    rows = []
    for place, line in enumerate(cells):
        element = "th" if place == 0 else "td"
        rows.append(f"<tr>{''.join(_tag(element, cell) for cell in line)}</tr>")
    return f"<table>{''.join(rows)}</table>"


def _image(content: bytes, kind: str, description: str) -> str:
    """An image that is embedded in the page. `kind` is its format, "png" or "gif"."""
    return f'<img alt="{html.escape(description)}" src="data:image/{kind};base64,{base64.b64encode(content).decode()}">'


def _figure(draw: Callable[[Any], Any], description: str) -> str:
    """The figure that `draw` fills, as an embedded PNG. It bypasses pyplot, so it opens no window."""
    from matplotlib.figure import Figure

    file = io.BytesIO()
    draw(Figure()).savefig(file, format="png", dpi=130)
    return _image(file.getvalue(), "png", description)


def _verdicts(found: Contents, check: Check | None) -> Iterator[str]:
    """Whether to trust the result: the outcome of the check, the forecast skill and the warnings."""
    if check is None:
        how = "run jaxspde check" if "command" in found.provenance else "pass check=found.check(data)"
        yield _tag("p", f"The model was not checked. To test it on a recording, {how}.", "plain")
    else:
        source = f" It was checked on {found.provenance['checked on']}." if "checked on" in found.provenance else ""
        yield _tag("p", " ".join([check._headline() + source, *check._advice()]), "good" if check.passed else "bad")
    if skill := printing.forecast_skill(found):
        yield _tag("p", skill, "plain")
    for code, message in found.warnings:
        yield _tag("p", f"Warning ({code}): {message}", "bad")
    if not found.warnings:
        yield _tag("p", "The fit raised no warnings.", "good")


def _terms(found: Contents) -> Iterator[str]:
    """The section with each field's table of terms, and the summary figure."""
    yield _tag("h2", "The terms")
    for name in found.equations:
        if len(found.equations) > 1:
            yield _tag("h3", f"In the equation of {name}")
        if cells := printing.term_cells(found, name):
            yield _table(cells)
        yield _list(printing.details(found, name))
    yield _tag("p", printing.legend(found))
    yield _tag(
        "p",
        "A subscript is a derivative, so u_xx or lap(u) is diffusion, u_x a flow along x, and u alone growth or decay.",
    )
    if any(map(formulas.has_noise, found.equations.values())):
        yield _tag("p", "g² depends on the grid. The figure gives the noise by its intensity, which does not.")
    shown = "The coefficients" if found.method == GIVEN else "The coefficients, their probabilities"
    yield _figure(lambda figure: figures.summary(found, figure), f"{shown} and the noise")


def _sensors(found: Contents) -> Iterator[str]:
    """For each field that was read by single sensors, a table of their positions, offsets and gains."""
    for name, equation in found.equations.items():
        instrument = equation.instrument
        if instrument is None or len(instrument.positions) == 0:
            continue
        count = len(instrument.positions)
        level = table.quantity(f"{instrument.level:.6g}", found.units.get(name, ""))
        yield _tag("h2", f"The sensors of {name}")
        yield _tag("p", f"Each reads level + gain × ({name} − level) + offset + noise, where the level is {level}.")
        listed = _table(table.sensor_cells(name, instrument, found.units))
        folded = f"<details>{_tag('summary', f'All {count:,} sensors')}{listed}</details>"
        yield listed if count <= _MOST_SENSORS_SHOWN else folded


def _checked(check: Check) -> Iterator[str]:
    """The sections on a check: the data animated beside a simulation, and each statistic in its band."""
    yield _tag("h2", "The data beside the model")
    yield _tag(
        "p",
        "The model starts from the data's first frame, follows the data on any edge, and has noise of its own. "
        "The two should look alike in kind; with noise, they cannot match in detail.",
    )
    for name, field in check._fields.items():
        yield _image(side_by_side(*field.clip, name, check._units), "gif", f"{name} in the data and in a simulation")
    yield _tag("h2", "The check")
    yield _tag("p", check._headline(), "good" if check.passed else "bad")
    if check.failures:
        yield _list(check.failures)
    yield from (_tag("p", advice, "plain") for advice in check._advice())
    yield from (_tag("p", remark) for remark in check._remarks())
    if check._replicas:
        yield _figure(check._draw, "Each statistic of the data, in the band that the model gives it")


def _reproduction(found: Contents) -> Iterator[str]:
    """The section with the command or call, the size of the data and the versions."""
    record = found.provenance
    versions = provenance.versions()
    yield _tag("h2", "To reproduce it")
    yield from (_tag("pre", record[key]) for key in ("command", "call") if key in record)
    size = f"{record['data']} " if "data" in record else ""
    facts = [
        f"The fitted data: {size}on {found.grid!r}, with frames {found.dt:.6g} apart from t = {found.t0:.6g}.",
        f"Found with {record['versions']}." if "versions" in record else "The result does not record its call.",
    ]
    if record.get("versions") != versions:
        facts.append(f"Reported with {versions}.")
    yield _list(facts)


def _title(found: Contents) -> str:
    fields = ", ".join(found.equations)
    if not any(equation.drift.selected.any() for equation in found.equations.values()):
        return f"No equation was found for {fields}"
    return f"The equation {'fitted' if found.method == GIVEN else 'found'} for {fields}"


def page(found: Contents, check: Check | None) -> str:
    """The whole report. Like the printout, it gives the equations, then whether to trust them, then their terms."""
    title = _title(found)
    parts = [_HEAD, _tag("title", title), _tag("h1", title), _tag("pre", "\n".join(formulas.text_lines(found)))]
    parts += _verdicts(found, check)
    parts += _terms(found)
    if check:
        parts += _checked(check)
    parts += _sensors(found)
    parts += [_tag("h2", "What was assumed"), _list(notes.remarks(found))]
    parts += _reproduction(found)
    return "\n".join([*parts, "</html>\n"])
