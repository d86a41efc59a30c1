"""Sensor noise, from the field alone."""

import numpy as np
import pytest
from recordings import ensemble, record

from jaxspde.discovery.sampling import _spectra
from jaxspde.moments import Basis, Modes, Transform
from jaxspde.moments.sensor import nugget
from jaxspde.streaming import Pieces
from jaxspde.terms import parse_term


@pytest.mark.parametrize("sd", [0, 0.05])
def test_rounding_in_a_conserved_mean_is_no_sensor_noise(sd, x64):
    def flux(rng, u):
        through = rng.standard_normal(u.shape)
        return through - np.roll(through, 1, -1)

    u = record(reaction=lambda u: 0 * u, noise=flux)
    rng = np.random.default_rng(1)
    pieces = Pieces(data := ensemble(u + (sd + 1e-15) * rng.standard_normal(u.shape)))
    modes = Modes.of(pieces.tile, data.grid.dx, pieces.periodic)
    transform = Transform(pieces, Basis((parse_term("u"),), 1, ("u",)), modes, {}, {})
    found = nugget(_spectra(transform, list(map(transform, pieces.all)), "u", False))
    assert found.matters == bool(sd) and found.variance**0.5 == pytest.approx(sd, rel=0.2)
