"""The check on a continuous field, solved exactly for each Fourier mode, and seen through pixels, noise and gaps."""

import numpy as np
import pytest
from given import equation, result

import jaxspde

RUNS, FRAMES, PIXELS, REFINE, DX, DT = 10, 120, 48, 4, 0.4, 0.1
INTENSITY, SENSOR_SD, WINDOW = 0.3, 0.05, slice(4, 44)
PLUME = {"u_xx": 1.0, "u_x": -1.5, "u": -0.5}


def plume(seed, added=0.0):
    rng, nodes, dx = np.random.default_rng(seed), PIXELS * REFINE, DX / REFINE
    k = 2 * np.pi * np.fft.rfftfreq(nodes, dx)
    rate = -(k**2) - 1.5j * k - 0.5
    settled = np.sqrt(INTENSITY / dx / (-2 * rate.real)) * np.fft.rfft(rng.standard_normal((FRAMES, RUNS, nodes)))
    modes = [settled[0]]
    for fresh in settled[1:]:
        modes.append(np.exp(rate * DT) * modes[-1] + np.sqrt(-np.expm1(2 * rate.real * DT)) * fresh)
    u = np.fft.irfft(np.stack(modes, 1)).reshape(RUNS, FRAMES, PIXELS, REFINE).mean(-1)[..., WINDOW]
    u += added + SENSOR_SD * rng.standard_normal(u.shape)
    return jaxspde.Ensemble(np.where(rng.random(u.shape) < 0.02, np.nan, u), dt=DT, dx=DX)


def model(offset=0.0, g2=INTENSITY / DX, background=False, **changes):
    drift = PLUME | changes | {"1": -PLUME["u"] * offset}
    found = equation(drift, {"1": g2}, "continuous", sd=0, measurement_sd=SENSOR_SD)
    return result({"u": found}, plume(0).grid, DT, lag=1, spectral=True, background=background)


def test_the_true_equation_passes_on_the_scales_that_last():
    checks = [model().check(plume(seed)) for seed in range(4)]
    assert [check.failures for check in checks] == [()] * 4
    # A wave of length λ keeps exp(−(2π/λ)² dt) of its pattern, which is 1/e at λ = 2. Bands are half an octave
    # wide, and the judged waves span at least four nodes.
    assert 2 / 2**0.5 < checks[0]._fields["u"].wavelengths[0] < 2 * max(2, 4 * DX)


def test_a_missing_flow_is_named_and_scores_lower():
    right, still = (model(**changes).check(plume(0)) for changes in ({}, {"u_x": 0.0}))
    assert "travel more towards +x" in " ".join(still.failures)
    assert still.score < right.score


def test_sensor_noise_does_not_pass_for_the_noise_of_the_field():
    assert "the noise is stronger" in " ".join(model(g2=0.5 * INTENSITY / DX).check(plume(0)).failures)


def test_an_offset_does_not_blunt_the_check():
    """About 300, the constant and the decay nearly cancel. Loosened one by one, they would let any level pass."""
    assert model(offset=300).check(plume(0, added=300)).passed
    assert not model(offset=300).check(plume(0, added=301)).passed


@pytest.mark.parametrize("background", [True, False])
def test_a_fixed_pattern_passes_only_if_the_model_has_one(background):
    pattern = 0.5 * np.sin(np.arange(PIXELS)[WINDOW] / 2)
    assert model(background=background).check(plume(0, added=pattern)).passed == background
