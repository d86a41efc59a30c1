"""Second order in time, from the displacement alone."""

import functools

import numpy as np
import pytest
from continuous import noisy
from hypothesis import given
from hypothesis import strategies as st
from recordings import DX, NODES, RUNS, STEPS, assert_recovers, codes, discover, ensemble
from scipy.linalg import expm

import jaxspde
from jaxspde.moments.rates import displacement_nugget, step_stencils

DT, STRING = 0.1, {"u": -2.0, "u_xx": 1.0, "u_t": -0.6}


@functools.cache
def string():
    """u_tt = u_xx − 2u − 0.6 u_t + white noise with g² = 1, by exact steps in each mode (Van Loan's method)."""
    rng, k = np.random.default_rng(0), 2 * np.pi * np.fft.rfftfreq(NODES, DX)
    rates = [np.array([[0, 1], [-2 - q**2, -0.6]]) for q in k]
    blocks = np.stack([expm(DT * np.block([[-a, np.diag([0, 1])], [0 * a, a.T]])) for a in rates])
    step = blocks[:, 2:, 2:].swapaxes(1, 2)
    root, state, frames = np.linalg.cholesky(step @ blocks[:, :2, 2:]), np.zeros((2, RUNS, len(k))), []
    for _ in range(2 * STEPS):
        noise = np.fft.rfft(rng.standard_normal((2, RUNS, NODES)))
        state = np.einsum("kij,jrk->irk", step, state) + np.einsum("kij,jrk->irk", root, noise)
        frames.append(np.fft.irfft(state[0]))
    return np.stack(frames[-STEPS - 1 :], 1)


@pytest.mark.parametrize("share", [0, 0.05])
def test_a_shaken_string_gives_its_speed_friction_and_noise(share):
    data = ensemble(noisy(string(), share), dt=DT, units={"t": "s", "x": "m", "u": "mm"})
    found = discover(data, ["1", "u", "u^3", "u_x", "u_xx", "u_t", "u_xxt"], time_order=2)
    equation = found.equations["u"]
    assert_recovers(equation.drift, STRING)
    assert equation.diffusion.coefficients == pytest.approx({"1": 1}, rel=0.1) and codes(found) == []
    assert equation.measurement_sd == pytest.approx(share * string().std(), rel=0.1)
    assert str(found).startswith("du_t = [") and "m²/s²" in str(found) and "mm²/s³" in str(found)
    assert jaxspde.Discovery.from_dict(found.to_dict()).model.time_order == {"u": 2}
    assert "Derivative(u(x, t), t)" in str(found.to_sympy()["u"].drift)


def test_unasked_a_warning_names_the_argument():
    found = discover(ensemble(string(), dt=DT))
    assert any(w.code == "second_order" and "time_order=2" in w.message for w in found.warnings)


def test_a_short_noisy_record_of_a_slow_swing_gives_its_speed():
    x, t = np.linspace(0, 1, 81), np.linspace(0, 1, 81)[:, None]
    u = sum(size * np.sin(np.pi * m * x) * np.cos(0.2 * np.pi * m * t) for m, size in ((1, 4), (3, -1), (4, 0.5)))
    data = jaxspde.Ensemble(noisy(u[None], 0.01), dt=1 / 80, dx=1 / 80)
    found = jaxspde.discover(data, ["1", "u", "u_t", "u_x", "u_xx"], time_order=2)
    assert found.equations["u"].drift.coefficients == pytest.approx({"u_xx": 0.04}, rel=0.05)


@given(st.lists(st.floats(1, 2), min_size=4, max_size=7), st.booleans())
def test_a_step_s_mean_and_rate_are_exact_for_a_cubic(steps, with_noise):
    t, cubic = np.cumsum([0, *steps]), np.polynomial.Polynomial([1, -2, 0.5, 0.3])
    weights = step_stencils(t, with_noise)[:, -1]
    mean, rate, last = weights @ cubic(t[-weights.shape[1] :])
    assert [mean, rate] == pytest.approx([np.diff(f(t[-2:]))[0] / steps[-1] for f in (cubic.integ(), cubic)])
    assert last == pytest.approx(cubic(t[-1])) and (not with_noise or weights[0] @ weights[1] == pytest.approx(0))


def test_a_fast_swing_is_not_taken_for_sensor_noise():
    u = np.cos(0.8 * np.arange(200)[:, None] + 7 * np.random.default_rng(0).random((20, 1, 16)))
    assert displacement_nugget(u) == (0, False)


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (20, {}, "Pass time_order=2"),
        (20, {"time_order": 3}, "1 or 2"),
        (6, {"time_order": 2}, "at least 12 frames"),
        (20, {"time_order": 2, "assume": jaxspde.Assumptions(lag=0)}, "lag of 1 or more"),
    ],
)
def test_bad_requests_are_refused(frames, options, message):
    with pytest.raises(ValueError, match=message):
        discover(string()[:, :frames], ["u", "u_t"], **options)
