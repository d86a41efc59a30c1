"""What is advised for a law that the library cannot hold, on recordings from a plain NumPy solver."""

import numpy as np
from recordings import codes, ensemble, second

import jaxspde

TERMS = ["1", "u", "u^2", "u^3", "u_x", "u_xx"]


def filmed(rates, sizes, dt, seed):
    """The first of some fields on a ring, in steps of 0.005, through a little sensor noise."""
    rng, h, frames = np.random.default_rng(seed), 0.005, []
    state = np.zeros((len(sizes), 8, 64))
    for _ in range(500):
        for _ in range(round(dt / h)):
            noise = np.reshape(sizes, (-1, 1, 1)) * rng.standard_normal(state.shape)
            state = state + h * np.array(rates(*state)) + np.sqrt(h) * noise
        frames.append(state[0])
    u = np.stack(frames[100:], 1)
    return ensemble(u + 0.03 * u.std() * rng.standard_normal(u.shape), dt=dt)


def test_a_hidden_field_is_advised_for_the_voltage_of_an_excitable_medium():
    data = filmed(lambda u, v: (second(u) + u - u**3 - v, 0.3 * u - 0.15 * v), (0.4, 0), dt=0.15, seed=0)
    assert "hidden_field" in codes(jaxspde.discover(data, TERMS))


def test_a_global_coupling_is_named_as_the_missing_term():
    data = filmed(lambda u: (second(u) - u - 4 * u.mean(-1, keepdims=True),), (0.5,), dt=0.05, seed=1)
    found = jaxspde.discover(data, TERMS)
    assert any("mean(u)" in warning.message for warning in found.warnings)
    assert not {"hidden_field", "coefficients_vary"} & set(codes(found))
