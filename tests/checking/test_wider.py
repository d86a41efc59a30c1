"""Checks and forecasts of results with profiles, constants inside terms, shared noise and walls by field."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from given import equation, fit, result
from scipy.linalg import expm

import jaxspde
from jaxspde.results.summary import Profile

KEY, DT = jax.random.key(0), 0.01
GRID = jaxspde.Grid(24, dx=0.5, origin=3.0, boundary={"u": (jaxspde.Dirichlet("sin(t)"), "neumann"), "v": "neumann"})
TIMES = 2 + DT * np.arange(101)


def expanded(found, terms, **profiles):
    return replace(found, drift=replace(found.drift, _expansion=fit(terms, 0.01), profiles=profiles))


def pair(correlation=0.6, swing=0.8):
    """A diffusivity that varies along x, and a source that varies in time."""
    u = equation({"u_xx": 1.0}, {"1": 1.0}, noise_correlation={"v": correlation})
    v = equation({"v_xx": 0.5}, {"1": 1.0}, noise_correlation={"u": correlation})
    profile = Profile(("x",), 1 + swing * np.cos(GRID.x), np.zeros(24), GRID.coordinates)
    u = expanded(u, {"u_xx": 1.0, "cos(x)*u_xx": swing}, u_xx=profile)
    return result({"u": u, "v": expanded(v, {"v_xx": 0.5, "cos(3*t)": 4.0})}, GRID, DT)


@pytest.fixture(scope="module")
def recording():
    rng, frames = np.random.default_rng(0), [np.zeros((2, 12, 24))]
    frames[0][0, :, 0] = np.sin(TIMES[0])
    for t in TIMES[:-1]:
        curvature = np.diff(np.pad(frames[-1], [(0, 0), (0, 0), (1, 1)], "reflect"), 2) / 0.5**2
        drift = np.stack([(1 + 0.8 * np.cos(GRID.x)) * curvature[0], 0.5 * curvature[1] + 4 * np.cos(3 * t)])
        innovations = np.tensordot([[1, 0], [0.6, 0.8]], rng.standard_normal(drift.shape), 1)
        frames.append(frames[-1] + DT * drift + np.sqrt(DT) * innovations)
        frames[-1][0, :, 0] = np.sin(t + DT)
    return jaxspde.Ensemble.on_grid(dict(zip("uv", np.stack(frames, 2), strict=True)), GRID, TIMES)


def test_the_truth_passes_and_a_wrong_profile_or_correlation_is_named(recording):
    right, flat, apart = (found.check(recording) for found in (pair(), pair(swing=0.3), pair(correlation=0.3)))
    assert right.failures == ()
    assert "more of cos(x)*u_xx" in " ".join(flat.failures) and flat.score < right.score
    assert "correlation with the noise of v is higher" in " ".join(apart.failures)
    # The divergence between two Gaussians with these correlations, for each of the two fields.
    apart_by = ((1 - 0.6 * 0.3) / (1 - 0.3**2) - 1 + np.log((1 - 0.3**2) / (1 - 0.6**2)) / 2) / 2
    assert right.score - apart.score == pytest.approx(apart_by, abs=0.01)


def test_a_forecast_keeps_the_walls_the_clock_and_the_shared_noise(recording):
    forecast = pair().predict(recording, steps=20, key=KEY)
    u, v = forecast.read().values()
    np.testing.assert_allclose(u[:, :, 0], np.tile(np.sin(forecast.times), (12, 1)), atol=1e-12)
    assert np.corrcoef(np.diff(u, axis=1).ravel(), np.diff(v, axis=1).ravel())[0, 1] == pytest.approx(0.55, abs=0.06)


def test_a_constant_is_a_number_in_the_model_and_a_spread_in_the_forecast():
    terms = fit({"exp(-2*u)": 1.0, "u*exp(-2*u)": 0.0}, 0)
    terms = replace(terms, covariance=np.diag([0, 0.1**2, 0]))
    found = equation({"exp(-b*u)": 1.0}, {})
    found = result({"u": replace(found, drift=replace(found.drift, _expansion=terms))})
    assert found.model.drift == {"u": {"exp(-2*u)": 1.0}}
    rates = (found.predict(1.0, steps=1, realizations=400, key=KEY).read()["u"][:, 1, 0] - 1) / found.dt
    assert np.std(-np.log(rates)) == pytest.approx(0.1, rel=0.15)


def test_an_uncertain_exponent_can_start_from_zero():
    terms = replace(fit({"1": 1.0, "u^1.5": -1.0, "u^1.5*log(u)": 0.0}, 0), covariance=np.diag([0, 0, 0.01, 0]))
    found = equation({"1": 1.0, "u^n": -1.0}, {})
    found = result({"u": replace(found, drift=replace(found.drift, _expansion=terms))})
    np.testing.assert_allclose(found.predict(0.0, steps=1, key=KEY).read()["u"][:, 1], found.dt, rtol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_coefficient_far_above_its_mean_is_stepped_stably(order):
    grid = jaxspde.Grid(32, 2 * np.pi)
    bump = {"u_xx": 1.0, "cos(x)*u_xx": 1.3, "cos(2*x)*u_xx": 0.6}
    profile = Profile(("x",), 1 + 1.3 * np.cos(grid.x) + 0.6 * np.cos(2 * grid.x), np.zeros(32), grid.coordinates)
    found = expanded(equation({"u_xx": 1.0}, {}, "continuous", time_order=order), bump, u_xx=profile)
    start = np.sin(grid.x) + 0.01 * np.cos(16 * grid.x)
    u = result({"u": found}, grid, 0.5).predict(start, steps=4, sample=False).read()["u"]

    eye = np.eye(32)
    rate = profile.mean[:, None] * (np.roll(eye, 1, 0) + np.roll(eye, -1, 0) - 2 * eye) / grid.dx[0] ** 2
    rate = rate if order == 1 else np.block([[0 * eye, eye], [rate, 0 * eye]])
    np.testing.assert_allclose(u[0, -1], expm(2 * rate)[:32, :32] @ start, atol=5e-3)


def test_a_forecast_takes_a_stepper_of_ones_own():
    class Halving(jaxspde.Stepper):
        def make_step(self, dynamics):
            return lambda state, n: {"u": state["u"] / 2}

    found = result({"u": equation({"u": -1.0}, {})})
    u = found.predict(1.0, steps=2, sample=False, stepper=Halving(), substeps=2).read()["u"]
    np.testing.assert_array_equal(u[0, :, 0], [1, 1 / 4, 1 / 16])


def test_a_profile_used_beyond_its_range_is_warned_of():
    found = expanded(
        equation({"u": -1.0}, {}), {"u": -1.0}, u=Profile(("t",), -np.ones(5), np.zeros(5), (0.01 * np.arange(5),))
    )
    with pytest.warns(UserWarning, match="coefficient of u was measured for t from 0") as caught:
        result({"u": found}).predict(1.0, steps=9, sample=False)
    assert caught[0].filename == __file__


def test_correlations_that_are_impossible_together_shrink():
    names = {"u": {"v": 0.8, "w": 0.8}, "v": {"u": 0.8, "w": 0.0}, "w": {"u": 0.8, "v": 0.0}}
    model = result({f: equation({f: -1.0}, {"1": 1.0}, noise_correlation=c) for f, c in names.items()}).model
    assert model.noise_correlation["u"] == pytest.approx({"v": 0.5**0.5, "w": 0.5**0.5})
