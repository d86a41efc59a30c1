"""The intervals hold the truth about as often as they say, with the terms selected anew for each recording."""

import numpy as np
from continuous import PLUME, field, noisy, pixels
from recordings import discover, ensemble, record, white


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
