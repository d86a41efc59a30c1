"""Results from the likelihood: the instrument, and equations that were given. How they print and save."""

import dataclasses
import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from given import allen_cahn, equation, result
from recordings import ensemble, record

import jaxspde
from jaxspde.results import Equation, Fit, Instrument, Parameter, export, figures, recorded

SAMPLE = Path(__file__).parent / "samples" / "result_format_3.json"
UNITS = {"t": "s", "x": "mm", "u": "K"}
PROBES = Instrument(
    offset_sd=0.0604,
    gain_sd=0.0112,
    level=20.0,
    positions=np.array([[0.0], [2.5], [7.25]]),
    offsets=np.array([0.05, -0.07, 0.02]),
    offset_errors=np.array([0.011, 0.012, 0.013]),
    gains=np.array([1.01, 0.985, 1.005]),
    gain_errors=np.array([0.002, 0.003, 0.004]),
    _filter={"edge rate": 0.25},
)
CAMERA = Instrument(120.4, 0.0, 900.0, np.empty((0, 1)), *[np.empty(0)] * 4, {})


def rod(instrument=PROBES, noise=0.0123, units=UNITS):
    parts = {"instrument": instrument, "measurement_sd": noise, "estimator": "likelihood"}
    return result({"u": equation({"u_xx": 31.0}, {"1": 0.5}, rule="continuous", **parts)}, units=units)


def logistic():
    """As from fitting "D*u_xx + r*u*(1 - u/K)"."""
    mean = np.array([2.0, 0.5, -0.125])
    drift = Fit(("u_xx", "u", "u^2"), mean, np.diag((0.01 * mean) ** 2), np.ones(3), np.ones(3, bool), (), None)
    noiseless = Fit(("1",), np.zeros(1), np.zeros((1, 1)), np.full(1, 0.2), np.zeros(1, bool), (), None)
    found = result({"u": Equation(drift, noiseless, 0.5, estimator="likelihood")}, units=UNITS)
    parameters = {"D": Parameter(2.0, 0.02), "r": Parameter(0.5, 0.005), "K": Parameter(4.0, 0.06)}
    return dataclasses.replace(found, method="given", parameters=parameters)


def views(found):
    """The printout, the Markdown and the report, each on one line."""
    found.report("report.html")
    texts = str(found), found._repr_markdown_(), Path("report.html").read_text(encoding="utf-8")
    return [" ".join(word for word in text.split() if not word.startswith('src="data:')) for text in texts]


@pytest.mark.parametrize(
    ("found", "line"),
    [
        (rod(units={}), "Sensors: noise 0.012, offsets 0.06, gains 1.1%."),
        (rod(dataclasses.replace(PROBES, offset_sd=1e-4, gain_sd=1e-5)), "Sensors: noise 0.012 K."),
        (rod(noise=0.0), "Sensors: offsets 0.06 K, gains 1.1%."),
        (rod(CAMERA, 3.0, {}), "Sensors: noise 3, fixed background 120."),
    ],
)
def test_the_instrument_is_one_line_without_what_is_negligible(found, line):
    for text in (str(found), found._repr_markdown_()):
        assert line in text and "The sensor adds" not in text


def test_a_likelihood_fit_speaks_of_no_lag_stencil_or_time_rule():
    texts = views(rod())
    assert "The terms and coefficients come from the likelihood of a model of field and instrument" in texts[-1]
    for text in texts:
        assert not any(word in text for word in ("Lag", " lag", "Derivatives", "taken to move", "variational"))


def test_each_field_is_described_by_its_own_estimator():
    text = views(result({"u": rod().equations["u"], "v": equation({"v": -1.0}, {})}, lag=0))[-1]
    assert "coefficients for u come from the likelihood" in text
    assert "v was taken to move" in text and "u was taken to move" not in text


def test_the_report_lists_each_sensor_with_units_that_stay_text():
    page = views(rod(units=UNITS | {"u": "<b>K"}))[2]
    assert "<th>x (mm)</th><th>offset (&lt;b&gt;K)</th><th>gain</th>" in page and "<b>" not in page
    assert "<td>2.5</td><td>-0.070 ± 0.012</td><td>0.9850 ± 0.0030</td>" in page
    assert "The sensors of" not in views(rod(CAMERA))[2]


def test_a_given_equation_has_all_its_constants_and_no_probabilities():
    found = logistic()
    text, markdown, page = views(found)
    for each in (text, page):
        assert all(line in each for line in ("D = 2.000 ± 0.020", "r = 0.5000 ± 0.0050", "K = 4.000 ± 0.060"))
    assert r"K &= (4.000 \pm 0.060)" in markdown
    assert "no terms were selected" in page
    for each in (text, markdown, page):
        assert "probab" not in each and "99%" not in each
    assert len(found.plot_summary().axes) == 1
    assert export.to_pandas(found.equations, found.units, given=True).probability.isna().all()
    assert not any("probab" in ax.get_ylabel() for ax in np.ravel(figures.overview(found.equations, None, given=True)))
    plt.close("all")


def test_discover_does_not_take_given_as_a_method():
    with pytest.raises(ValueError, match="Unknown method"):
        jaxspde.discover(ensemble(record(runs=2)), ["u"], method="given")


@pytest.mark.parametrize("found", [rod(), rod(CAMERA), rod(None), logistic()])
def test_it_is_saved_whole_as_format_3(found):
    found.save("result.json")
    again = jaxspde.Discovery.load("result.json")
    assert again.to_dict() == found.to_dict() and again.to_dict()["format"] == 3 and str(again) == str(found)
    if instrument := found.equations["u"].instrument:
        assert again.equations["u"].instrument.positions.shape == instrument.positions.shape


def test_a_result_from_the_moments_keeps_its_format():
    saved = allen_cahn().to_dict()
    assert saved["format"] == 1 and not {"instrument", "estimator"} & set(saved["equations"]["u"])


def test_format_3_still_opens():
    old = jaxspde.Discovery.load(SAMPLE)
    assert old.to_dict() == json.loads(SAMPLE.read_text()) and old.equations["u"].estimator == "likelihood"
    np.testing.assert_equal(vars(old.equations["u"].instrument), vars(PROBES))


@pytest.mark.parametrize(
    "change",
    [
        {"offsets": [0.1]},
        {"positions": [[0, 1]] * 3},
        {"positions": []},
        {"gains": [1, None, 1]},
        {"gain_errors": [1, -1, 1]},
        {"offset_sd": [1, 2]},
        {"level": "warm"},
        {"filter": {"edge rate": None}},
        {"filter": [1]},
    ],
)
def test_a_damaged_instrument_is_refused(change):
    saved = rod().to_dict()
    saved["equations"]["u"]["instrument"] |= change
    with pytest.raises(ValueError, match=r"damaged.*Save it again"):
        jaxspde.Discovery.from_dict(saved)


def test_an_unknown_estimator_is_refused():
    saved = rod().to_dict()
    saved["equations"]["u"]["estimator"] = "guess"
    with pytest.raises(ValueError, match="damaged: the estimator of u"):
        jaxspde.Discovery.from_dict(saved)


def test_the_recorded_call_has_the_name_of_its_function():
    def fit(data, drift):
        return logistic()

    found = recorded(fit)(ensemble(record(runs=2)), "D*u_xx")
    assert found.provenance["call"] == "jaxspde.fit(data, drift='D*u_xx')"
