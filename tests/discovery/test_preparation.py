"""What people do to data before they fit it gives the same law, or else a warning."""

import numpy as np
import pytest
from continuous import PLUME, field, noisy, pixels
from recordings import ALLEN_CAHN, codes, discover, ensemble, record
from scipy.signal import savgol_filter


def found_in(u, **options):
    return discover(ensemble(u, dt=0.05, **options))


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_a_linear_law_and_its_noise_outlive_the_subtraction_of_each_frames_mean(boundary):
    u = noisy(pixels(field()), 0.1)
    found = found_in(u - u.mean(-1, keepdims=True), boundary=boundary)
    equation = found.equations["u"]
    assert codes(found) == ["mean_subtracted"]  # since a nonlinear one would not
    assert equation.drift.coefficients == pytest.approx(PLUME, rel=0.15)
    assert equation.diffusion.coefficients["1"] * equation.continuum_factor == pytest.approx(0.5, rel=0.15)


def test_a_grey_level_changes_only_the_constant():
    u = noisy(pixels(field()), 0.1)
    drift = found_in((128 + 20 * u / u.std()).round()).equations["u"].drift
    assert drift.coefficients == pytest.approx(PLUME | {"1": 128}, rel=0.15)


def test_smoothing_in_time_is_warned_of():
    assert "residual_memory" in codes(found_in(savgol_filter(noisy(pixels(field()), 0.1), 11, 3, axis=1)))


@pytest.mark.parametrize(
    "stored",
    [lambda u: u, np.float32, lambda u: u.round(7), lambda u: 1e-9 * u.astype("f4").astype(float)],
    ids=["double", "single", "seven digits", "single, then scaled"],
)
def test_rounding_is_no_noise(stored):
    found = discover(stored(record(noise=lambda rng, u: 0, substeps=20)))
    equation = found.equations["u"]
    assert set(equation.drift.coefficients) == set(ALLEN_CAHN) and not equation.diffusion.coefficients
    assert not found.warnings and "nan" not in str(found) and equation.forecast_share > 0.99
    assert not 0 < equation.measurement_sd < 1e-17
