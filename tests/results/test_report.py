"""The summary figure, the report, and the call that it records."""

import base64
import dataclasses
import html
import io
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from given import allen_cahn, equation, result
from PIL import Image
from recordings import ALLEN_CAHN, ensemble, record

import jaxspde
from jaxspde.results import Concern, LagProfile, NoiseSpectrum, recorded

MARKUP = r'</li><script>document.title="ran"</script><img src="nowhere.png"> $\frac{$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    found = dataclasses.replace(
        allen_cahn(units={"t": "s", "x": "mm", "u": "<b>$K"}),
        warnings=(Concern("few_frames", MARKUP),),
        notes=(MARKUP,),
        provenance={"call": f"jaxspde.discover({MARKUP})"},
    )
    file = tmp_path_factory.mktemp("report") / "report.html"
    found.report(file, check=found.check(ensemble(record(runs=10))))
    return file


def test_the_report_is_one_file_with_everything_in_it(report):
    page = Page(report.read_text(encoding="utf-8"))
    assert os.listdir(report.parent) == ["report.html"]
    for part in ("Check passed", "mm²/s", "What was assumed", "jaxspde.discover(", f"jax {jax.__version__}"):
        assert part in page.text
    assert page.text.index("(Itô; t in s") < page.text.index("Check passed") < page.text.index("The terms")
    images = [Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2]))) for source in page.sources]
    assert [image.format for image in images] == ["PNG", "GIF", "PNG"] and images[1].n_frames > 20
    assert all(source.startswith("data:image/") for source in page.sources)


def test_users_text_stays_text(report):
    page = Page(report.read_text(encoding="utf-8"))
    assert not {"script", "b"} & page.tags and page.text.count(MARKUP) == 3


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_shows_the_figures_and_runs_nothing(report, tmp_path):
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-sync"]
    flags += ["--disable-component-update", "--disable-quic", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += ["--dump-dom", "--window-size=1000,4000", f"--screenshot={tmp_path / 'page.png'}"]
    shown = subprocess.run(["chromium", *flags, report.as_uri()], capture_output=True, timeout=120, check=True)
    dom = shown.stdout.decode()
    assert "<title>The equation found for u</title>" in dom and html.escape(MARKUP, quote=False) in dom
    # Only the figures hold wide bars of this blue.
    blue = (np.asarray(Image.open(tmp_path / "page.png").convert("RGB")) == (0x00, 0x72, 0xB2)).all(-1)
    assert blue.sum(1).max() > 100


def test_a_report_without_a_check_says_so_and_a_bad_one_replaces_nothing():
    allen_cahn().report("report.html")
    with pytest.raises(TypeError, match=r"found\.check\(data\)"):
        allen_cahn().report("report.html", check=True)
    assert "was not checked" in Path("report.html").read_text(encoding="utf-8")


def test_the_summary_shows_lags_noise_and_warnings():
    lags = LagProfile([0, 1, 2], ["u", "u_xx"], [[3.0, 0.5], [2.0, 1.0], [2.1, 1.0]], [[0.1, 0.1]] * 3)
    spectrum = NoiseSpectrum([0.5, 1.0, 2.0], [0.52, 0.48, 0.5], [0.02] * 3, [0.5] * 3)
    found = result({"u": equation(ALLEN_CAHN, {"1": 1.0}, lags=lags, spectrum=spectrum)}, units={"x": "mm"}, lag=1)
    figure = dataclasses.replace(found, warnings=(Concern("few_frames", "Record more."),)).plot_summary()
    coefficients, probabilities, against_lag, noise = figure.axes
    intensity = 1.0 * found.grid.dx[0]
    np.testing.assert_allclose(coefficients.containers[0][0].get_xdata().astype(float), [2, -2, 1, intensity])
    assert coefficients.get_xscale() == "linear"
    assert [bar.get_width() for bar in probabilities.patches] == [1, 1, 1, 0.12, 1, 0.12]
    np.testing.assert_allclose(against_lag.containers[0][0].get_ydata().astype(float), [1.5, 1, 1.05])
    assert list(noise.containers[0][0].get_ydata()) == spectrum.power and noise.get_xlabel() == "wavenumber (1/mm)"
    assert "Record more." in figure.subfigs[2].texts[0].get_text()  # under the equation and the verdict
    assert [label.get_text() for label in against_lag.get_xticklabels()] == ["0", "1 (used)", "2"]
    plt.close("all")


def test_coefficients_of_very_different_sizes_are_drawn_apart_from_zero_and_each_other():
    values = {"u": -3e-4, "u_x": 0.02, "u_xx": 150.0}
    figure = result({"u": equation(values, {})}).plot_summary()
    figure.canvas.draw()
    ax = figure.axes[0]
    places = ax.transData.transform([(x, 0) for x in sorted([0, *values.values()])])[:, 0]
    assert np.diff([ax.bbox.x0, *places, ax.bbox.x1]).min() > 0.02 * ax.bbox.width
    plt.close("all")


def test_with_nothing_found_the_report_and_the_summary_say_so():
    found = result({"u": equation({}, {})})
    found.report("report.html")
    assert "<h1>No equation was found for u</h1>" in Path("report.html").read_text(encoding="utf-8")
    figure = found.plot_summary()
    assert "No term was found" in figure.subfigs[0].texts[0].get_text() and len(figure.axes) == 1
    plt.close("all")


def test_the_recorded_call_gives_back_its_arguments():
    seen = []

    def discover(data, library=None, *, prior=None, assume=None, known=None, key=None, progress=False):
        seen.append((list(library), vars(prior), assume, known, jax.random.key_data(key).tolist()))
        return allen_cahn()

    data = ensemble(record(runs=2))
    found = recorded(discover)(
        data, iter(["u", "u_xx"]), prior=jaxspde.SpikeSlab(2.0), known={"u": np.float64(1.5)}, key=jax.random.key(7),
        assume=jaxspde.Assumptions(blur=2, noise=jaxspde.CorrelatedNoise(1.5)), progress=True,
    )  # fmt: skip
    call = re.sub(r"^jaxspde\.", "", found.provenance["call"])
    exec(call, {"discover": discover, "jaxspde": jaxspde, "jax": jax, "data": data})
    assert seen[0] == seen[1] and seen[0][0] == ["u", "u_xx"]
    assert jaxspde.Discovery.from_dict(found.to_dict()).provenance == found.provenance


def test_the_recorded_call_writes_out_numbers_inside_a_tuple():
    found = recorded(lambda data, parameters: allen_cahn())(ensemble(record(runs=2)), {"K": (np.float64(1), 2)})
    assert "{'K': (1.0, 2)}" in found.provenance["call"]
