"""Printing, saving, forecasting and plotting a result."""

import dataclasses
import json
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from recordings import ALLEN_CAHN, DT, LIBRARY, NODES, assert_recovers, discover, ensemble, record

import jaxspde
from jaxspde import Discovery

SAMPLE = Path(__file__).parent / "samples" / "result_format_1.json"
KEY = jax.random.key(0)
U = record()


@pytest.fixture(scope="module")
def found():
    return discover(U)


def test_the_printed_equation_is_the_one_that_is_simulated(found):
    printed = re.findall(r"(-?) ?\(([\d.]+) ± ([\d.]+)\) ([\w^]+)", str(found).splitlines()[0])
    assert [name for *_, name in printed] == list(found.model.drift["u"]) == ["u", "u^3", "u_xx"]
    for sign, mean, sd, name in printed:
        assert abs(float(sign + mean) - found.model.drift["u"][name]) < float(sd) / 10


def test_to_dict_lists_every_term(found):
    saved = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert (saved["format"], saved["warnings"]) == (1, [])
    for side in ("drift", "diffusion"):
        assert list(saved["equations"]["u"][side]) == LIBRARY
        assert set(saved["equations"]["u"][side]["u_x"]) == {"mean", "sd", "pip", "selected"}


def test_the_regression_gives_back_the_pips(found):
    mixture = jaxspde.search_supports(found.regression(), jaxspde.SpikeSlab(slab_variance=1))
    np.testing.assert_allclose(mixture.pip, found.equations["u"].drift.pip, atol=0.05)


@pytest.mark.parametrize("options", [{}, {"method": "sindy"}, {"known": {"u_xx": 1}}])
def test_a_saved_result_loads_whole(options):
    found = discover(U, **options)
    found.save("result.json")
    again = Discovery.load("result.json")
    assert again.to_dict() == found.to_dict()
    assert str(again) == str(found)
    forecasts = [result.predict(U[0, 0], steps=5, realizations=4, key=KEY).fields["u"] for result in (found, again)]
    np.testing.assert_array_equal(*forecasts)


def test_format_1_still_opens():
    old = Discovery.load(SAMPLE)
    assert old.to_dict() == json.loads(SAMPLE.read_text())
    assert_recovers(old.equations["u"].drift, ALLEN_CAHN)
    assert np.isfinite(old.predict(U[0, 0], steps=5, realizations=4, key=KEY).fields["u"]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "not a whole JSON file"),
        (lambda text: "[1]", "not a jaxspde result"),
        (lambda text: text.replace('"format": 1', '"format": 4'), "format 4, newer"),
        (lambda text: text.replace('"grid"', '"gird"'), "'grid' is missing"),
        (lambda text: text.replace('"u_x"', '"import os"'), "damaged"),
    ],
)
def test_bad_files_are_refused(change, message):
    Path("bad.json").write_text(change(SAMPLE.read_text()))
    with pytest.raises(ValueError, match=message):
        Discovery.load("bad.json")


def test_forecasts_draw_coefficients_from_the_posterior():
    quiet = discover(U, assume=jaxspde.Assumptions(process_noise=False, time_rule="explicit"))
    drift, start = quiet.equations["u"].drift, np.full(NODES, 1.5)
    rates = (quiet.predict(start, steps=1, realizations=2000, key=KEY).fields["u"][:, 1, 0] - 1.5) / DT
    terms = np.array([1, 1.5, 1.5**2, 1.5**3, 0, 0, 0, 0])
    sd = np.sqrt(terms @ drift.covariance @ terms)
    assert abs(rates.mean() - terms @ drift.mean) < 0.1 * sd
    assert rates.std() == pytest.approx(sd, rel=0.06)
    mean = quiet.predict(start, steps=1, sample=False).fields["u"][0, 1, 0]
    assert mean == pytest.approx(1.5 + DT * terms @ drift.mean)


def test_open_edges_need_a_boundary_to_forecast():
    found = discover(ensemble(U, boundary="open"))
    with pytest.raises(ValueError, match="open edges"):
        found.predict(U[0, 0], steps=5, key=KEY)
    assert found.predict(U[0, 0], steps=5, realizations=4, key=KEY, boundary="neumann").frames == 6


def test_a_forecast_of_continuous_data_has_its_variance():
    u = record(substeps=10)
    forecast = discover(u).predict(u[:, 0], steps=100, key=KEY)
    np.testing.assert_allclose(forecast.times, DT * np.arange(101))
    assert np.diff(forecast.fields["u"][:, 50:]).var() == pytest.approx(np.diff(u[:, 50:]).var(), rel=0.05)


def test_figures(found):
    assert [len(ax.get_xticklabels()) for ax in found.plot()] == [len(LIBRARY)] * 2
    for panel in np.ravel(found.plot_diagnostics(ensemble(U)))[2:]:
        data, model = (line.get_ydata() for line in panel.lines)
        np.testing.assert_allclose(model, data, rtol=0.35)
    plt.close("all")


def test_latex_typesets_and_text_from_files_stays_text(found):
    for line in re.sub(r"\\(begin|end)\{aligned\}|&", "", found.to_latex()).split(r"\\"):
        assert MathTextParser("path").parse(f"${line}$").width > 0
    shown = dataclasses.replace(found, units={"t": "<script>$x$</script>"})._repr_markdown_()
    assert "<script>" not in shown
    assert "$x$" not in shown
