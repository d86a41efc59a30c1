"""The intervals hold the truth about as often as they say, with the terms selected anew for each recording."""

import numpy as np
import pytest
from continuous import PLUME, field, noisy, pixels
from recordings import DT, discover, ensemble, record, second, white

from jaxspde import Assumptions


def z_scores(fit, truth):
    assert set(fit.coefficients) == set(truth)
    return [(fit.coefficients[name] - value) / fit.sd[fit.names.index(name)] for name, value in truth.items()]


def test_through_pixels_and_sensor_noise():
    recordings = (noisy(pixels(field.__wrapped__(seed=seed)), 0.2, seed) for seed in range(10, 22))
    z = np.array([z_scores(discover(ensemble(u, dt=0.05)).equations["u"].drift, PLUME) for u in recordings])
    # Of 36 honest 95% intervals, more than five miss once in a hundred tries.
    assert np.sum(abs(z) > 1.96) <= 5 and np.sqrt(np.mean(z**2)) > 0.4


def test_under_noise_that_the_tiles_of_a_frame_share(monkeypatch):
    monkeypatch.setattr("jaxspde.streaming.layout._LEAST_TILE_SIDE", 4)
    monkeypatch.setattr("jaxspde.moments.lattice.TILE_NODES", 4)

    def shared(rng, u):
        return rng.standard_normal((len(u), 1)) + white(rng, u) / 3

    recordings = (record(seed, lambda u: 1 - u, shared, runs=10) for seed in range(12))
    fits = (discover(u, ["1", "u", "u_xx"], force=["1", "u", "u_xx"]).equations["u"].drift for u in recordings)
    z = np.array([z_scores(fit, {"1": 1, "u": -1, "u_xx": 1})[0] for fit in fits])
    # With the eight tiles taken as independent, the constant's would be √8 times too narrow.
    assert 0.5 < np.sqrt(np.mean(z**2)) < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_frames_far_larger_than_the_sample_give_the_estimate_and_sds_of_least_squares(monkeypatch, seed):
    monkeypatch.setattr("jaxspde.moments.lattice.SAMPLE_ROWS", 2**14)
    rng = np.random.default_rng(seed)
    u = [np.zeros((1, 2**14))]
    for _ in range(400):
        u.append(u[-1] + DT * (second(u[-1]) - u[-1]) + np.sqrt(DT) * white(rng, u[-1]))
    u = np.stack(u[-257:], 1)  # by then the field is stationary
    terms = np.stack([u[:, :-1].ravel(), second(u[:, :-1]).ravel()], 1)
    exact = np.linalg.lstsq(terms, np.diff(u, axis=1).ravel() / DT)[0]
    exact_sd = np.sqrt(np.diag(np.linalg.inv(terms.T @ terms)) / DT)

    fit = discover(u, assume=Assumptions(time_rule="explicit")).equations["u"].drift
    assert fit.coefficients.keys() == {"u", "u_xx"}
    selected = [fit.names.index("u"), fit.names.index("u_xx")]
    assert np.all(abs(fit.mean[selected] - exact) < 0.5 * exact_sd)
    np.testing.assert_allclose(fit.sd[selected], exact_sd, rtol=0.3)
