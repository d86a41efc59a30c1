"""The kinds of noise that are read from a spectrum."""

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

import jaxspde
from jaxspde.moments.correlation import continuum_factor, noise_with_spectrum, with_intensity

RING = jaxspde.Grid(10, length=10.0)


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.lists(st.floats(0.01, 1), min_size=6, max_size=6), st.booleans(), st.integers(5, 10))
@example([0.01, 0.01, 1, 0.3, 0.1, 0.1], True, 9)
def test_every_spectrum_has_an_intensity_on_a_short_grid(power, conserved, nodes):
    grid = jaxspde.Grid(nodes, dx=1.0, boundary="open")
    noise = noise_with_spectrum(np.array([0 if conserved else power[0], *power[1:]]), RING, conserved)
    assert continuum_factor(with_intensity(noise, grid), grid) > 0
