"""Incompressible flow, against exact solutions of the Navier-Stokes equations."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspde
from jaxspde.space import continued, projected


def navier_stokes(names, viscosity, diffusion=None):
    drift = {c: f"{viscosity}*lap({c})" + "".join(f" - {o}*{c}_{x}" for o, x in zip(names, "xyz")) for c in names}  # noqa: B905
    return jaxspde.SPDE(drift, diffusion, incompressible=list(names))


def divergence(fields, dx):
    total = 0
    for axis, (u, step) in enumerate(zip(fields, dx, strict=True), start=-len(dx)):
        n = u.shape[axis]
        k = 2 * np.pi * np.fft.fftfreq(n, step) * (2 * np.arange(n) != n)
        total = total + np.fft.ifft(1j * k.reshape(-1, *[1] * (-1 - axis)) * np.fft.fft(u, axis=axis), axis=axis).real
    return total


def test_a_drifting_taylor_green_vortex_converges_at_second_order():
    grid = jaxspde.Grid((16, 12), length=2 * np.pi)
    x, y = np.meshgrid(*grid.coordinates, indexing="ij")

    def exact(t):
        size = np.exp(-0.2 * t)
        return {"u": 1 + size * np.sin(x - t) * np.cos(y), "v": -size * np.cos(x - t) * np.sin(y)}

    errors = []
    for steps in (20, 40):
        data = jaxspde.simulate(
            navier_stokes("uv", 0.1), grid, exact(0), dt=1 / steps, steps=steps, stepper="exponential"
        )
        errors.append(max(abs(data.fields[name][0, -1] - u).max() for name, u in exact(1).items()))
    assert errors[1] < 2e-4
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_a_beltrami_flow_in_space_only_decays():
    grid = jaxspde.Grid((8, 8, 8), length=2 * np.pi)
    x, y, z = np.meshgrid(*grid.coordinates, indexing="ij")
    start = {"u": np.sin(z) + 0.5 * np.cos(y), "v": 0.7 * np.sin(x) + np.cos(z), "w": 0.5 * np.sin(y) + 0.7 * np.cos(x)}
    data = jaxspde.simulate(navier_stokes("uvw", 0.3), grid, start, dt=0.05, steps=20, stepper="exponential")
    for name, u in start.items():
        np.testing.assert_allclose(data.fields[name][0, -1], np.exp(-0.3) * u, atol=1e-10)


def test_noise_keeps_half_its_variance_and_adds_no_divergence():
    grid, model = jaxspde.Grid((15, 17), dx=(0.5, 0.4)), jaxspde.SPDE({"u": "0", "v": "0"}, "2", incompressible="u,v")
    start = dict.fromkeys("uv", np.zeros(grid.shape))
    data = jaxspde.simulate(model, grid, start, dt=0.1, steps=1, realizations=100, key=jax.random.key(0))
    velocity = np.array([data.fields[name][:, 1] for name in "uv"])
    assert abs(divergence(velocity, grid.dx)).max() < 1e-12
    assert velocity.var() == pytest.approx(0.1, rel=0.03)


@given(st.sampled_from([(6, 5), (4, 4), (3, 4, 6)]), st.integers(0, 99))
def test_the_projection_is_orthogonal_and_leaves_no_divergence(shape, seed):
    vector, dx = np.random.default_rng(seed).standard_normal((len(shape), *shape)), (0.3, 0.5, 1.1)[: len(shape)]
    with jax.enable_x64(True):
        kept = np.asarray(projected(vector, dx))
    assert abs(divergence(kept, dx)).max() < 1e-12
    assert abs(np.sum(kept * (vector - kept))) < 1e-10


def test_a_view_is_continued_so_that_the_projection_spares_it(x64):
    x, y = np.meshgrid(*[np.arange(32.0)] * 2, indexing="ij")
    outside = (x >= 20) | (y >= 20)
    vector = np.array([np.sin(0.3 * x) * np.cos(0.3 * y), -np.cos(0.3 * x) * np.sin(0.3 * y)]) * ~outside
    plain, mended = (
        abs(projected(own, (1, 1)) - vector)[:, ~outside].mean()
        for own in (vector, continued(vector, outside, (1.0, 1.0)))
    )
    assert mended < plain / 20


def test_the_likelihood_is_that_of_one_decaying_mode_across_each_wave(x64):
    """Under drag alone, what lies along a wavevector is sensor noise, and what lies across it an AR(1) series."""
    rng, (rate, g2, sd, dt) = np.random.default_rng(0), (0.7, 0.5, 1e-4, 0.1)
    k = np.array(np.meshgrid(*[np.fft.fftfreq(5)] * 2, indexing="ij"))
    fields = np.asarray(projected(rng.standard_normal((2, 1, 6, 5, 5)), (1, 1)))
    modes, decay = np.fft.fft2(fields, norm="ortho"), np.exp(-rate * dt)
    variance = g2 * (1 - decay**2) / (2 * rate)
    squares, across = np.sum(abs(modes[:, :, 1:] - decay * modes[:, :, :-1]) ** 2), k[0].size + 1
    expected = (
        -(squares / variance + 5 * (across * np.log(2 * np.pi * variance) + (50 - across) * np.log(2 * np.pi * sd**2)))
        / 2
    )
    model = jaxspde.SPDE({"u": {"u": -rate}, "v": {"v": -rate}}, g2, incompressible="u,v")
    data = jaxspde.Ensemble(dict(zip("uv", fields, strict=True)), dt=dt, dx=1, boundary="periodic", endpoint=False)
    assert jaxspde.log_likelihood(model, data, sd) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("names", "grid", "message"),
    [
        ("u,w", {"shape": (8, 8)}, "names 'w'"),
        ("u", {"shape": (8, 8)}, "one field for each"),
        ("u,v", {"shape": 8}, "The grid is 1D"),
        ("u,v", {"shape": (8, 8), "boundary": "neumann"}, "periodic box"),
    ],
)
def test_what_cannot_be_done_is_refused(names, grid, message):
    with pytest.raises(ValueError, match=message):
        model = jaxspde.SPDE({"u": "-u", "v": "-v"}, incompressible=names)
        jaxspde.simulate(model, jaxspde.Grid(**grid, dx=1.0), {"u": 0.0, "v": 0.0}, dt=0.1, steps=1)
