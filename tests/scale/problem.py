"""One small problem for all the tests of scale, since each new shape or library costs a compilation."""

import contextlib
from unittest import mock

import jax
import numpy as np

import jaxspde
from jaxspde.discovery import sampling, specifications
from jaxspde.moments import lattice
from jaxspde.preprocessing import views
from jaxspde.streaming import layout, pieces

GRID = jaxspde.Grid(16, length=8.0)
DT, STEPS = 0.02, 64
REALIZATIONS = 37  # a prime, so that no mesh divides it
TRUTH = {"u": -1.0, "u_xx": 0.5}
LIBRARY = ["1", "u", "u^2", "u_xx"]


def simulate(seed=0, **options):
    model, key = jaxspde.SPDE(TRUTH, "1"), jax.random.key(seed)
    start = 2 * np.sin(2 * np.pi * GRID.x / 8)
    return jaxspde.simulate(model, GRID, start, dt=DT, steps=STEPS, realizations=REALIZATIONS, key=key, **options)


def ensemble(u):
    return jaxspde.Ensemble(u, dt=DT, dx=GRID.dx, boundary="periodic")


@contextlib.contextmanager
def as_if_large():
    """Shrinks the samples and the chunks, so that small data is streamed in several pieces as large data would be."""
    with (
        mock.patch.object(lattice, "SAMPLE_ROWS", 2**14),
        mock.patch.object(layout, "_CHUNK_VALUES", 2**13),
        mock.patch.object(pieces, "_BATCH_VALUES", 2**13),
        mock.patch.object(views, "_SAMPLE_VALUES", 2**13),
        mock.patch.object(sampling, "_OVERVIEW_VALUES", 2**12),
    ):
        yield


def discover(data, mesh=None, lag=None):
    path = specifications if lag else lattice
    with as_if_large(), mock.patch.object(path, "summed", wraps=path.summed) as passes:
        found = jaxspde.discover(data, LIBRARY, mesh=mesh, assume=jaxspde.Assumptions(lag=lag))
    assert passes.called
    return found.to_dict()["equations"]["u"]


def assert_same(found, expected):
    rtol = 1e-5 if "lags" in expected else 1e-8  # lagged sums are rounded to single precision
    for side in ("drift", "diffusion"):
        assert found[side].keys() == expected[side].keys()
        for term, figures in expected[side].items():
            for name in ("mean", "sd", "pip", "selected"):
                np.testing.assert_allclose(found[side][term][name], figures[name], rtol, rtol / 1000, err_msg=term)
