"""The parts of the lagged moment conditions, against exact solutions."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxspde.moments import instruments, lagged
from jaxspde.moments.series import Clock

FRAMES = 12
CLOCK = Clock.of(np.r_[np.ones(FRAMES - 1), 0][:, None], np.ones((FRAMES, 1), bool), np.ones((1, 1)))


def step_means(values, decay):
    weights = np.asarray(lagged.step_weights(CLOCK, jnp.array([decay], complex))[0])[..., 0]
    return sum(w * np.roll(values, -j) for j, w in enumerate(weights))


@pytest.mark.parametrize("decay", [-1e-5, -0.3, -0.2 + 0.7j, -3.0, 0.1 + 2j])
def test_the_step_mean_is_exact_for_the_decay_at_any_frame_rate(x64, decay):
    values = np.exp(decay * np.arange(FRAMES))
    np.testing.assert_allclose(step_means(values, decay)[:-1], np.diff(values) / decay, rtol=1e-8)


def test_the_step_mean_of_a_slow_mode_is_exact_for_cubics(x64):
    cubic, times = np.polynomial.Polynomial([1, -2, 0.5, 0.1]), np.arange(FRAMES)
    np.testing.assert_allclose(step_means(cubic(times), 0)[:-3], np.diff(cubic.integ()(times))[:-2])


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_orthogonal_deviations_cancel_a_constant_and_use_only_the_past(seed):
    z, weight = np.random.default_rng(seed).uniform(0.1, 1, (2, FRAMES, 1))
    out = np.asarray(instruments.orthogonal_deviations(z, weight))
    assert abs(out.sum()) < 1e-5
    z[6:] += 1
    np.testing.assert_array_equal(np.asarray(instruments.orthogonal_deviations(z, weight))[:6], out[:6])


@pytest.mark.parametrize("lag", [1, 3])
def test_sensor_noise_cancels_from_the_noise_power(x64, lag):
    rng, rho, frames, series = np.random.default_rng(0), 0.8, 400, 500
    u = np.zeros((frames, series))
    for n, innovation in enumerate(rng.standard_normal((frames - 1, series))):
        u[n + 1] = rho * u[n] + innovation
    y, step = u + 2 * rng.standard_normal(u.shape) + 0j, np.ones(u.shape) * (np.arange(frames) < frames - 1)[:, None]
    clock, residual = Clock.of(step, step > -1, np.ones((1, 1))), (np.roll(y, -1, 0) - rho * y) * step
    power, lasting, beyond, *_, count, _ = lagged.innovation_products(
        y, residual, clock, np.full(series, np.log(rho) + 0j), lag, False
    ).sum(1)
    np.testing.assert_allclose(np.array([power, lasting, beyond]) / count, [1, 1, 0], atol=0.2)
