"""Noise with a memory, against the exact moments of Ornstein and Uhlenbeck's process."""

import jax
import numpy as np
import pytest

import jaxspde

GRID = jaxspde.Grid(16, length=8.0)
RATE, G2, TIME = 2.0, 3.0, 0.25


def runs(time=TIME, **options):
    model = jaxspde.SPDE({"u": {"u": -RATE}}, diffusion=G2, noise_time=time)
    options = {"dt": 0.005, "steps": 2000, "save_every": 20, "realizations": 64, "key": jax.random.key(0)} | options
    return jaxspde.simulate(model, GRID, 0.0, **options)


@pytest.mark.parametrize("lag", [0, 3])
def test_the_autocovariance_of_a_decaying_field(lag):
    u, t = np.asarray(runs().fields["u"])[:, 30:], 0.1 * lag
    exact = G2 / (2 * RATE) * (np.exp(-RATE * t) - RATE * TIME * np.exp(-t / TIME)) / (1 - (RATE * TIME) ** 2)
    assert np.mean(u[:, lag:] * u[:, : u.shape[1] - lag]) == pytest.approx(exact, rel=0.05)


def test_the_gradient_by_the_time_is_that_of_finite_differences():
    def variance(time):
        return runs(time, steps=100, realizations=2).fields["u"][:, -1].var()

    with jax.enable_x64(True):
        difference = float(variance(TIME + 1e-5) - variance(TIME - 1e-5)) / 2e-5
        assert float(jax.grad(variance)(TIME)) == pytest.approx(difference, rel=1e-5)


def test_the_likelihood_prefers_the_true_time():
    data = runs(realizations=2)
    scores = [
        jaxspde.log_likelihood(jaxspde.SPDE({"u": {"u": -RATE}}, diffusion=G2, noise_time=time), data)
        for time in (None, TIME / 2, TIME, 2 * TIME)
    ]
    assert np.argmax(scores) == 2


def test_a_folder_is_refused_before_anything_is_written(tmp_path):
    with pytest.raises(ValueError, match="could not resume noise with a memory"):
        runs(out=tmp_path / "runs")
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("time", [0, -1.0, np.inf, "1", [1.0, 2.0]])
def test_a_time_is_one_positive_number(time):
    with pytest.raises(ValueError, match="noise_time must be one positive number"):
        jaxspde.SPDE("-u", diffusion=1.0, noise_time=time)
