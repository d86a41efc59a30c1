"""Several dimensions, several fields and known inputs. The solver that makes the data is tested on its own."""

import jax
import numpy as np
import pytest
from continuous import noisy
from recordings import assert_recovers, codes, discover, record

import jaxspde
from jaxspde.discovery.candidates import default_library

KEY = jax.random.key(0)


def test_a_plane_with_mixed_boundaries_and_collinear_terms():
    grid = jaxspde.Grid((20, 16), dx=(0.5, 0.7), boundary=("periodic", "dirichlet"))
    drift = {"lap(u)": 0.5, "u_y": -0.8, "u": -1.0}
    start = np.random.default_rng(0).standard_normal((12, *grid.shape))
    data = jaxspde.simulate(jaxspde.SPDE(drift, "0.3"), grid, start, dt=0.02, steps=60, key=KEY)
    found = jaxspde.discover(data, ["1", "u", "u_x", "u_y", "u_xx", "u_yy", "lap(u)"])
    assert_recovers(found.equations["u"].drift, drift)
    assert_recovers(found.equations["u"].diffusion, {"1": 0.3})
    assert codes(found) == ["collinear_terms"]
    assert "lap(u) is a combination of u_xx, u_yy" in found.warnings[0].message


def test_cancelling_terms_and_long_steps_do_not_favour_the_wrong_rule():
    grid = jaxspde.Grid((24, 24), dx=1.0)
    drift = {"u": -0.6, "u^3": -1.0, "lap(u)": -2.0, "lap(lap(u))": -1.0}
    data = jaxspde.simulate(jaxspde.SPDE(drift, "0.01"), grid, np.zeros(grid.shape), dt=0.02, steps=1200, key=KEY)
    library = [*drift, "u^2", "u*grad(u)^2", "u^2*lap(u)"]
    result = jaxspde.discover(data, library, assume=jaxspde.Assumptions(spectral=False)).equations["u"]
    assert_recovers(result.drift, drift)
    assert result.time_rules["semi-implicit"] > 0.9


def test_a_volume():
    grid = jaxspde.Grid((8, 8, 6), dx=1.0)
    drift = {"lap(u)": 0.5, "u_z": 1.0}
    data = jaxspde.simulate(jaxspde.SPDE(drift, "1"), grid, np.zeros(grid.shape), dt=0.05, steps=200, key=KEY)
    assert_recovers(jaxspde.discover(data, ["u", "u_x", "u_z", "lap(u)"]).equations["u"].drift, drift)


def test_coupled_fields_with_an_input_and_the_default_library():
    grid = jaxspde.Grid(20, length=10.0)
    drift = {"a": {"a_xx": 1.0, "b": -1.0, "f": 2.0}, "b": {"b_xx": 0.3, "a": 1.0, "b": -1.0}}
    truth = jaxspde.SPDE(drift, {"a": "0.2", "b": "0.1"})
    rng = np.random.default_rng(0)
    start = {name: rng.standard_normal((60, 20)) for name in "ab"}
    forcing = {"f": np.sin(2 * np.pi * grid.x / 10 + 0.2 * np.arange(61)[:, None])}
    data = jaxspde.simulate(truth, grid, start, dt=0.02, steps=60, key=KEY, inputs=forcing)
    found = jaxspde.discover(data)
    assert list(found.equations) == ["a", "b"]
    for name, noise in {"a": 0.2, "b": 0.1}.items():
        assert_recovers(found.equations[name].drift, drift[name])
        diffusion = found.equations[name].diffusion
        assert diffusion.coefficients["1"] == pytest.approx(noise, rel=0.03)
        assert diffusion.pip[1:].max() < 0.9
    assert "No library was given" in " ".join(found.notes)
    again = found.predict(start, steps=60, key=KEY, inputs=forcing)
    assert abs(again.fields["a"] - data.fields["a"]).max() < 0.15 * abs(data.fields["a"]).max()
    assert len(found.plot()) == 4


def test_a_noisy_film_of_a_spreading_blob():
    x, y, t = np.arange(64.0)[:, None], np.arange(60.0), np.arange(24.0)[:, None, None]
    variance = 25 + 2 * 2.0 * t
    film = 2500 / variance * np.exp(-((x - 42 + 0.8 * t) ** 2 + (y - 30) ** 2) / (2 * variance))
    pixels = np.random.default_rng(0).normal(20 + film, 1).round().astype(np.uint8)
    found = jaxspde.discover(jaxspde.Ensemble(pixels[None], dt=1, dx=1), ["1", "u", "u_x", "u_y", "u*u_x", "lap(u)"])
    result = found.equations["u"]
    assert_recovers(result.drift, {"u_x": 0.8, "lap(u)": 2.0}, slack=0.02)
    assert not result.diffusion.selected.any()
    assert abs(result.measurement_sd - np.sqrt(1 + 1 / 12)) < 0.03
    assert not found.warnings


@pytest.mark.parametrize("share", [0, 0.2])
def test_each_field_has_its_own_library_and_their_noise_is_shared(share):
    a, b = (record(seed, lambda u: -u) for seed in (0, 1))
    data = {"u": noisy(a, share / 2, 1), "v": noisy(0.8 * b - 0.6 * a, share / 2, 2)}
    found = discover(data, {"u": ["u", "v", "u_xx"], "v": ["v", "v_xx"]})
    assert [e.drift.names for e in found.equations.values()] == [("u", "v", "u_xx"), ("v", "v_xx")]
    assert [set(e.drift.coefficients) for e in found.equations.values()] == [{"u", "u_xx"}, {"v", "v_xx"}]
    assert found.model.noise_correlation["v"]["u"] == pytest.approx(-0.6, abs=0.03)
    assert found.to_dict()["format"] == 2 and "correlation of -0." in str(found)


def test_a_dict_of_libraries_must_name_each_field():
    data = {"u": np.ones((2, 9, 8)), "v": np.ones((2, 9, 8))}
    with pytest.raises(ValueError, match="has terms for u, but the equations are for u, v"):
        discover(data, {"u": ["u", "u_xx"]})
    assert jaxspde.Library({"u": -1.0, "u_xx": 1.0}).names == ("u", "u_xx")


@pytest.mark.parametrize(("inputs", "term"), [(["v"], "(v*c)_x"), (["vx", "vy"], "div(vx*c, vy*c)")])
def test_a_known_velocity_brings_transport_in_conservative_form(inputs, term):
    fields = dict.fromkeys(["c", *inputs], np.ones((1, 4, *[12] * len(inputs))))
    assert term in default_library(jaxspde.Ensemble(fields, inputs=inputs, dt=1, dx=1))


def test_an_exclusion_process_has_conserved_noise_that_goes_as_u_times_one_less_u():
    """Neighbours swap at random, and are counted in bins: du = u_xx dt + div(sqrt(2u(1 − u)) dW)."""
    rng, frames = np.random.default_rng(0), []
    occupied = rng.random((12, 512)) < np.linspace(0.1, 0.9, 12)[:, None]
    for sweep in range(400 * 32):
        if sweep % 32 == 0:
            frames.append(occupied.reshape(12, -1, 8).mean(-1))
        first = rng.integers(2)
        pairs = np.roll(occupied, first, 1).reshape(12, -1, 2)
        swapped = np.where(rng.random((12, 256, 1)) < 0.5, pairs[..., ::-1], pairs)
        occupied = np.roll(swapped.reshape(12, -1), -first, 1)
    found = jaxspde.discover(jaxspde.Ensemble(np.stack(frames, 1), dt=8.0, dx=8.0, boundary="periodic"))
    equation = found.equations["u"]
    assert equation.drift.coefficients == pytest.approx({"u_xx": 1}, rel=0.1)
    g2, density = equation.diffusion.coefficients, np.array([0.2, 0.5, 0.8])
    assert set(g2) <= {"1", "u", "u^2"} and "mean_subtracted" not in codes(found)
    intensity = equation.continuum_factor * (g2.get("1", 0) + g2["u"] * density + g2["u^2"] * density**2)
    np.testing.assert_allclose(intensity, 2 * density * (1 - density), rtol=0.2)
