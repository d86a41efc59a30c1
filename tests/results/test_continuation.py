"""Forecasts that continue a recording, against exact solutions."""

import jax
import numpy as np
import pytest
from given import RING, allen_cahn, equation, result
from recordings import DT, DX, NODES, ensemble

KEY = jax.random.key(0)
WAVE = np.sin(2 * np.pi * np.arange(NODES) / NODES)
U = np.arange(1.0, 7).reshape(2, 3, 1) * WAVE
DECAY = result({"u": equation({"u": -2.0}, {})})


def test_a_forecast_keeps_the_time_frame_rate_and_units():
    data = ensemble(U, dt=None, times=[5.0, 5.02, 5.04], units={"t": "s", "u": "K"})
    forecast = DECAY.predict(data, steps=4, sample=False)
    np.testing.assert_allclose(forecast.times, 5.04 + 0.02 * np.arange(5))
    assert forecast.units == data.units and forecast.grid == data.grid
    expected = U[:, -1:] * (1 - 2 * DT) ** (2 * np.arange(5))[:, None]
    np.testing.assert_allclose(forecast.fields["u"], expected, atol=1e-5)


def test_a_mask_stays_and_a_gap_is_filled_from_its_neighbours():
    u = np.ones((2, 3, NODES))
    u[:, -1, 7] = np.nan
    data = ensemble(u, boundary="open", mask=np.arange(NODES) == 20)
    forecast = result({"u": equation({"u_xx": 1.0}, {})}, data.grid).predict(data, steps=4, sample=False)
    values = forecast.read()["u"]
    assert np.isnan(values[..., 20]).all() and forecast.grid == data.grid
    np.testing.assert_allclose(np.delete(values, 20, -1), 1, atol=1e-6)  # nothing leaks through an open edge


def test_a_run_that_ended_early_goes_on_from_its_own_last_frame():
    with pytest.warns(UserWarning, match="missing in 1 of 2 runs"):
        forecast = DECAY.predict(ensemble([U[0], U[1, :2]]), steps=4, sample=False)
    np.testing.assert_allclose(forecast.fields["u"][:, 0], [U[0, 2], U[1, 1]], atol=1e-6)


def test_a_fixed_pattern_stays_in_place():
    found = result(DECAY.equations, background=True)
    forecast = found.predict(ensemble(np.tile(WAVE, (2, 3, 1))), steps=4, sample=False)
    assert list(forecast.fields) == ["u"]
    np.testing.assert_allclose(forecast.fields["u"], np.tile(WAVE, (2, 5, 1)), atol=1e-6)


def test_a_steady_input_carries_on_and_any_other_must_be_given():
    found = result({"u": equation({"f": 1.0}, {})})
    steady = found.predict(ensemble({"u": U, "f": WAVE}, inputs="f"), steps=4, sample=False)
    np.testing.assert_allclose(steady.fields["u"][:, -1], U[:, -1] + 4 * DT * WAVE, atol=1e-5)
    changing = ensemble({"u": U, "f": U}, inputs="f")
    with pytest.raises(ValueError, match=r"as an array \[5, \*space\]"):
        found.predict(changing, steps=4, sample=False)
    given = found.predict(changing, steps=4, sample=False, inputs={"f": np.ones((5, NODES))})
    np.testing.assert_allclose(given.fields["u"][:, -1], U[:, -1] + 4 * DT, atol=1e-5)


def test_the_advice_of_an_error_is_enough():
    for sample in (True, False):
        with pytest.raises(ValueError, match=r"Pass key=jax.random.key\(0\)\.$"):
            allen_cahn().predict(WAVE, steps=4, sample=sample)
    assert allen_cahn().predict(WAVE, steps=4, key=KEY).frames == 5
    with pytest.raises(ValueError, match="pass sample=False"):
        DECAY.predict(ensemble(U), steps=4)
    assert DECAY.predict(ensemble(U), steps=4, sample=False).grid == RING


def test_another_spacing_is_refused():
    with pytest.raises(ValueError, match="check dx="):
        DECAY.predict(ensemble(U, dx=2 * DX), steps=4, sample=False)
