"""Fields with detail below a pixel and between frames, seen through imperfect instruments."""

import jax
import numpy as np
import pytest
from continuous import PLUME, WELLS, field, noisy, pixels, points
from recordings import DT, DX, NODES, RUNS, STEPS, assert_recovers, codes, discover, ensemble, record, white

import jaxspde
from jaxspde import Assumptions


def found_in(u, dt=0.05, boundary="periodic", **options):
    return discover(ensemble(u, dt=dt, boundary=boundary), **options)


def intensity(found):
    equation = found.equations["u"]
    assert list(equation.diffusion.coefficients) == ["1"]
    return equation.diffusion.coefficients["1"] * equation.continuum_factor


@pytest.mark.parametrize(
    ("dt", "view", "boundary"),
    [
        (0.02, points, "periodic"),
        (0.05, pixels, "open"),
        (0.05, lambda u: noisy(pixels(u, blur=1), 0.2), "periodic"),
        (0.2, points, "periodic"),
    ],
    ids=["fast frames at points", "pixels and open edges", "blur and sensor noise", "slow frames"],
)
def test_a_plume_through_a_camera(dt, view, boundary):
    found = found_in(view(field(dt=dt)), dt, boundary)
    assert_recovers(found.equations["u"].drift, PLUME, slack=0.01)
    assert intensity(found) == pytest.approx(0.5, rel=0.1)
    assert not found.warnings


def test_sensor_noise_is_removed_from_inside_a_cubic():
    u = points(field("wells"))
    found = found_in(noisy(u, 0.3))
    # Left in, it would lower the coefficient of u by 6σ², which is a fifth.
    assert found.equations["u"].drift.coefficients == pytest.approx(WELLS, rel=0.1)
    assert found.equations["u"].measurement_sd == pytest.approx(0.3 * u.std(), rel=0.15)
    assert intensity(found) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("level", [0, 3])
def test_conserved_noise_is_told_through_pixels(level):
    found = found_in(level + pixels(field("particles")))
    assert_recovers(found.equations["u"].drift, {"u_xx": 1}, slack=0.01)
    assert found.equations["u"].noise == jaxspde.ConservedNoise()
    assert intensity(found) == pytest.approx(0.5, rel=0.15)


def test_blurred_conserved_noise_keeps_its_blur_and_the_intensity_of_its_flux():
    found = found_in(pixels(field("particles"), blur=1))
    assert "conserved noise with a tabulated correlation" in str(found)
    assert intensity(found) == pytest.approx(0.5, rel=0.15)


def test_the_model_gives_back_the_slow_statistics():
    u = noisy(pixels(field()), 0.1)
    forecast = found_in(u).predict(u[:, 0], steps=100, key=jax.random.key(0)).fields["u"]
    slow = [np.mean(abs(np.fft.rfft(a[:, 30:])[..., 1:5]) ** 2, (0, 1)) for a in (u, np.asarray(forecast))]
    np.testing.assert_allclose(*slow, rtol=0.25)


def test_a_fixed_background_is_set_aside():
    found = found_in(pixels(field()) + (pattern := np.random.default_rng(2).standard_normal(NODES)) - pattern.mean())
    assert found.assumptions.background
    assert found.equations["u"].drift.coefficients == pytest.approx(PLUME, rel=0.15)
    assert "A fixed pattern" in str(found)


def test_a_lag_set_by_hand_is_used_and_noted():
    found = found_in(points(field()), assume=Assumptions(lag=3))
    assert found.assumptions.lag == found.equations["u"].lags.lags[0] == 3
    assert_recovers(found.equations["u"].drift, PLUME)
    assert "Lag 3" in " ".join(found.notes) and "variational Bayes" in " ".join(found.notes)


def test_an_exposure_time_needs_a_lag_and_changes_nothing_else():
    fine = np.concatenate([field(dt=0.025, seed=seed)[:, :100] for seed in (1, 2)])
    found = found_in(pixels(fine).reshape(len(fine), 50, 2, NODES).mean(2))
    assert found.assumptions.lag >= 1
    assert_recovers(found.equations["u"].drift, PLUME, slack=0.02)
    assert intensity(found) == pytest.approx(0.5, rel=0.1)


def test_units_change_no_lagged_fit():
    u = noisy(pixels(field()), 0.1)
    plain = found_in(u).equations["u"].drift
    scaled = discover(ensemble(1e-6 * u, dt=5e3, dx=1e-3 * DX)).equations["u"].drift
    np.testing.assert_allclose(scaled.pip, plain.pip, atol=0.01)
    assert scaled.coefficients["u_xx"] == pytest.approx(plain.coefficients["u_xx"] * 1e-11, rel=1e-3)


@pytest.mark.parametrize("method", ["gibbs", "sindy"])
def test_the_other_methods_work_at_a_lag(method):
    found = found_in(noisy(pixels(field()), 0.1), method=method, sindy_threshold=0.7)
    assert found.equations["u"].drift.coefficients == pytest.approx(PLUME, rel=0.1)
    assert intensity(found) == pytest.approx(0.5, rel=0.1)


def test_a_term_missing_at_a_lag_is_named():
    found = found_in(noisy(pixels(field()), 0.1), library=["1", "u", "u^2", "u^3", "u*u_x", "u_xx", "u_xxxx"])
    assert "library_incomplete" in codes(found)
    assert "best candidate is u_x" in found.warnings[0].message


def test_noise_that_the_whole_frame_shares_keeps_its_intensity():
    # A frame's mean gets 32 times the variance of this part, and the other modes none of it.
    u = record(
        reaction=lambda u: -u, noise=lambda rng, u: rng.standard_normal((len(u), 1)) + white(rng, u), substeps=10
    )
    equation = discover(noisy(u, 0.05)).equations["u"]
    assert equation.diffusion.coefficients == pytest.approx({"1": 2}, rel=0.15)


def test_long_semi_implicit_steps_are_confirmed_under_their_own_rule():
    grid, drift = jaxspde.Grid(64, length=32.0), {"u": 1.0, "u^3": -1.0, "u_xx": 1.0}
    model, key = jaxspde.SPDE(drift, "0.3"), jax.random.key(0)
    data = jaxspde.simulate(model, grid, np.zeros(64), dt=0.05, steps=300, realizations=8, key=key)
    found = jaxspde.discover(data, ["1", "u", "u^2", "u^3", "u_x", "u_xx"])
    assert_recovers(found.equations["u"].drift, drift)
    assert found.assumptions.background is False and not found.warnings


K = 2 * np.pi * np.fft.rfftfreq(NODES, DX)


def linear_field(rate, power, dt):
    """Exact steps of each mode that the nodes resolve, after it has settled."""
    rng, modes, frames = np.random.default_rng(0), np.zeros((RUNS, len(K)), complex), []
    sd = np.sqrt(power * np.expm1(2 * rate * dt) / (2 * rate))
    for _ in range(3 * STEPS):
        modes = np.exp(rate * dt) * modes + sd * np.fft.rfft(rng.standard_normal((RUNS, NODES)))
        frames.append(np.fft.irfft(modes))
    return np.stack(frames[-STEPS - 1 :], 1)


def test_explicit_steps_that_would_be_unstable_are_not_considered():
    found = found_in(linear_field(-1 + K**2 - K**4 / 2, 1, dt=0.25), dt=0.25)
    assert found.equations["u"].drift.coefficients == pytest.approx({"u": -1, "u_xx": -1, "u_xxxx": -0.5}, rel=0.2)
    assert found.assumptions.lag == 0 and "explicit" not in found.equations["u"].time_rules


def test_smooth_noise_does_not_pass_a_real_field_off_as_a_lattice():
    # Hardly any power is left where the stencils differ, so the lattice's own tests pass, and its D is too large.
    found = discover(linear_field(-1 - 0.1 * K**2, 1 / (1 + 25 * K**2), DT))
    assert found.assumptions.spectral
    drift = found.equations["u"].drift
    assert abs(drift.coefficients["u_xx"] - 0.1) < 2 * drift.sd[drift.names.index("u_xx")]


def test_a_known_term_leaves_the_others_as_sure_as_they_were():
    u = noisy(pixels(field()), 0.1)
    plain, told = (found_in(u, known=known).equations["u"].drift for known in ({}, {"u_xx": 1.0, "u_x": -1.5}))
    assert_recovers(told, {"u": -1.0, "u_xx": 1.0, "u_x": -1.5}, slack=0.01)
    assert told.sd[told.names.index("u")] <= plain.sd[plain.names.index("u")]
    assert told.pip[~told.selected].sum() < 1.5 * plain.pip[~plain.selected].sum()
