"""Each example can be simulated and, in principle, rediscovered."""

import jax
import numpy as np
import pytest

from jaxspde import gallery
from jaxspde.space import spectral_symbol, stencil_symbol
from jaxspde.terms import linear_part, parse_term

each_example = pytest.mark.parametrize("example", gallery.examples(), ids=lambda example: example.name)


@each_example
def test_the_library_holds_the_model_and_the_frames_resolve_it(example):
    grid, model = example.grid, example.model
    symbol = spectral_symbol if example.stepper == "exponential" else stencil_symbol
    assert getattr(gallery, example.name)().model == model
    for field, drift in model.drift.items():
        assert all(term in example.library for term in [*drift, *model.diffusion[field]])
        rate = 0
        for term, coefficient in drift.items():
            name, weights = linear_part(parse_term(term), grid.ndim) or (None, {})
            if name == field:
                rate = rate + coefficient * sum(w * symbol(o, grid.shape, grid.dx) for o, w in weights.items())
        assert abs(rate).max() * example.dt <= 1


@each_example
def test_it_runs(example):
    data = example.simulate(key=jax.random.key(0), realizations=2, steps=50)
    assert tuple(data.fields) == example.model.fields
    for u in data.read().values():
        assert u.shape == (2, 51, *example.grid.shape) and u.dtype == np.float64
        assert abs(u).max() < 10 and (u[0, -1] != u[1, -1]).all()


@pytest.mark.parametrize("example", gallery.examples(wider=True)[10:], ids=lambda example: example.name)
def test_the_wider_examples_run(example):
    data = example.simulate(key=jax.random.key(0), realizations=1, steps=50)
    assert tuple(data.fields) == tuple(
        name for name in example.model.fields if name not in example.options.get("hidden", ())
    )
    assert all(0 < np.nanmax(abs(u)) < 10 for u in data.read().values())
    assert any(data.grid.periodic) == (example.sensors is None)
