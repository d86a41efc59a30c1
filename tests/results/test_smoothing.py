"""Smoothing and forecasting a film with equations that are written down by hand, against its true field."""

import jax
import numpy as np
import pytest
from given import equation, result

import jaxspde

DT, DX, SENSOR_SD = 0.1, 0.5, 0.15
DRIFT = {"u_xx": 0.5, "u_x": -2.0, "u": -0.3}


def plume(runs, frames, nodes=256, seed=0):
    """The stationary field of that drift with g² = 0.5 on a ring, by the exact step of each Fourier mode."""
    rng, k = np.random.default_rng(seed), 2 * np.pi * np.fft.rfftfreq(nodes, DX)
    rate = -DRIFT["u_xx"] * k**2 + 1j * DRIFT["u_x"] * k + DRIFT["u"]
    sd, modes, kept = np.sqrt(0.5 / (-2 * rate.real)), 0, []
    for frame in range(frames):
        growth = np.exp(rate * DT) * (frame > 0)
        modes = growth * modes + sd * np.sqrt(1 - abs(growth) ** 2) * np.fft.rfft(rng.normal(size=(runs, nodes)))
        kept.append(np.fft.irfft(modes, nodes))
    return np.stack(kept, 1)


def seen(u, boundary):
    noisy = u + SENSOR_SD * np.random.default_rng(1).normal(size=u.shape)
    data = jaxspde.Ensemble(noisy, dt=DT, dx=DX, boundary=boundary)
    fitted = equation(DRIFT, {"1": 0.5}, "continuous", sd=1e-4, dx=DX, measurement_sd=SENSOR_SD)
    return data, result({"u": fitted}, data.grid, DT, spectral=True, sensor_noise=True, lag=1)


def test_a_film_is_smoothed_with_honest_bands_in_a_hole_too(monkeypatch):
    monkeypatch.setattr("jaxspde.results.tracking._CHUNK_BYTES", 400 * 256 * 24)  # in pieces of 24 frames
    u = plume(3, 50)
    data, found = seen(u, "periodic")
    hole = np.zeros(u.shape, bool)
    hole[:, 15:35, 100:112] = True
    mean, sd = found.smooth(jaxspde.Ensemble(data.fields["u"], dt=DT, dx=DX, boundary="periodic", mask=hole))
    z = (mean.fields["u"] - u) / sd.fields["u"]
    assert np.std((mean.fields["u"] - u)[~hole]) < 0.75 * SENSOR_SD
    assert np.std(z[~hole]) == pytest.approx(1, abs=0.05) and np.std(z[hole]) == pytest.approx(1, abs=0.25)


def test_a_forecast_starts_from_the_filter_and_what_flows_in_is_the_models():
    u = plume(8, 61)[..., :96]
    data, found = seen(u[:, :21], "open")
    paths = np.asarray(found.predict(data, steps=40, realizations=240, key=jax.random.key(0)).fields["u"])
    paths = paths.reshape(30, 8, 41, 96)
    z = (paths.mean(0) - u[:, 20:]) / paths.std(0, ddof=1)
    assert np.std(z[:, 0]) == pytest.approx(1, abs=0.15) and np.std(z[:, 1:]) == pytest.approx(1, abs=0.2)
    # By the last frame, all that lies near the upstream edge has come in from outside.
    assert np.std(paths[:, :, -1, :8]) == pytest.approx(u.std(), rel=0.15)


def test_a_wave_is_smoothed_through_its_hidden_velocity():
    x, t = DX * np.arange(16), DT * np.arange(60)[:, None]
    u = (np.cos(2 * np.pi * x / 8) * np.cos(2 * np.pi * t / 8))[None]
    data, _ = seen(u, "periodic")
    fitted = equation({"u_xx": 1.0}, {}, "continuous", measurement_sd=SENSOR_SD, time_order=2)
    mean = result({"u": fitted}, data.grid, DT, spectral=True).smooth(data).mean
    assert list(mean.fields) == ["u"] and np.std(mean.fields["u"] - u) < SENSOR_SD / 3
