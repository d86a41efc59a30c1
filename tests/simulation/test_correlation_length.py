"""A correlation length that is a JAX array, against finite differences of lengths that are plain numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxspde import SPDE, CorrelatedNoise, Ensemble, Grid, integrate, log_likelihood, simulate
from jaxspde.simulation import noise_from_dict, noise_to_dict

KEY = jax.random.key(0)
RING = Grid(16, dx=1.0)


def energy(noise, grid=RING):
    paths = integrate(SPDE("lap(u) - u^3", "1", noise), grid, 0.0, dt=0.1, steps=3, realizations=2, key=KEY)
    return (paths.fields["u"][:, -1] ** 2).mean()


def assert_gradient(function, length, h=1e-4):
    value, slope = jax.jit(jax.value_and_grad(function))(length)
    below, above = float(function(length - h)), float(function(length + h))
    assert value == pytest.approx((below + above) / 2, rel=1e-6)
    assert slope == pytest.approx((above - below) / (2 * h), rel=1e-4)


@pytest.mark.parametrize(
    ("grid", "kernel"),
    [
        (RING, "exponential"),
        (Grid((5, 4), dx=1.0, boundary="neumann"), lambda s: jnp.exp(-jnp.sqrt(s))),
        (Grid(300, dx=0.5), "gaussian"),
    ],
    ids=["repeated eigenvalues", "a kernel with a cusp", "eigenvalues lost in rounding"],
)
def test_the_gradient_of_a_path(x64, grid, kernel):
    assert_gradient(lambda length: energy(CorrelatedNoise(length, kernel), grid), 1.3)


@pytest.mark.filterwarnings("ignore:The kernel is not positive")
def test_the_gradient_where_negative_eigenvalues_are_dropped(x64):
    assert_gradient(lambda length: energy(CorrelatedNoise(length, "gaussian")), 4.0)


@pytest.mark.parametrize("boundary", ["periodic", "neumann"])
def test_the_gradient_of_the_likelihood(x64, boundary):
    u = np.random.default_rng(0).standard_normal((1, 4, 8))
    data = Ensemble.on_grid({"u": u}, Grid(8, dx=1.0, boundary=boundary), np.arange(4.0))
    assert_gradient(lambda length: log_likelihood(SPDE("u_xx - u", "1", CorrelatedNoise(length)), data, 0.1), 1.3)


def test_mapped_lengths_give_their_correlations_on_a_large_grid_with_walls():
    grid, lengths = Grid(300, dx=1.0, boundary="neumann"), jnp.array([2.0, 6.0, -1.0])

    def increments(length):
        model = SPDE("0", "1", CorrelatedNoise(length))
        return integrate(model, grid, 0.0, dt=1.0, steps=1, realizations=1000, key=KEY).fields["u"][:, 1]

    *valid, negative = np.asarray(jax.jit(jax.vmap(increments))(lengths))
    for u, length in zip(valid, lengths, strict=False):
        found = [(u[:, lag:] * u[:, : 300 - lag]).mean() for lag in range(5)]
        np.testing.assert_allclose(found, np.exp(-np.arange(5) / length), atol=0.02)
        assert abs((u[:, 0] * u[:, -1]).mean()) < 0.12
    assert np.isnan(negative).all()


def test_only_a_length_that_is_an_array_is_a_leaf():
    fixed, free = CorrelatedNoise(1.5), CorrelatedNoise(jnp.array(1.5))
    assert not jax.tree.leaves(fixed) and {fixed: 1}[CorrelatedNoise(1.5)] and fixed != CorrelatedNoise(2.0)
    assert jax.tree.leaves(free) == [free.length] == [fixed.length]
    assert noise_from_dict(noise_to_dict(free)) == fixed
    models = [SPDE("0", "1", noise) for noise in (fixed, free)]
    assert str(models[0]) == str(models[1])
    first, second = (simulate(model, RING, 0.0, dt=1.0, steps=1, key=KEY).fields["u"] for model in models)
    np.testing.assert_allclose(first, second, atol=1e-5)


def test_a_numpy_kernel_needs_a_fixed_length():
    def kernel(s):
        return np.exp(-s)

    assert jax.jit(energy)(CorrelatedNoise(1.5, kernel)) == pytest.approx(float(energy(CorrelatedNoise(1.5))))
    with pytest.raises(TypeError, match=r"jax\.numpy, or give the length as a plain number"):
        jax.grad(lambda length: energy(CorrelatedNoise(length, kernel)))(1.5)
    with pytest.raises(ValueError, match="for several lengths"):
        CorrelatedNoise(jnp.ones(2))
