"""A user's functions and nonlocal operators, from discovery to a saved result and its forecast."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from recordings import DX, NODES, assert_recovers, codes, discover, ensemble, record

import jaxspde

K = 2 * np.pi * np.fft.rfftfreq(NODES, DX)
TRUTH = {"u": -1, "gain(u)": 1.5, "blur(u)": -2, "u_xx": 1}


class Gain(eqx.Module):
    slope: jax.Array

    def __call__(self, u):
        return jnp.arctan(self.slope * u)


FUNCTIONS = {"gain": Gain(jnp.array(3.0)), "blur": jaxspde.Multiplier(lambda k: jnp.exp(-2 * k**2))}


def filtered(symbol, u):
    return np.fft.irfft(symbol * np.fft.rfft(u), NODES)


@pytest.fixture(scope="module")
def u():
    return record(0, lambda u: 1.5 * np.arctan(3 * u) - u - 2 * filtered(np.exp(-2 * K**2), u), runs=400)


@pytest.fixture(scope="module")
def found(u):
    return discover(u, ["1", "u^2", "spare(u)", *TRUTH], functions=FUNCTIONS | {"spare": jnp.cos})


def test_functions_are_selected_like_any_term(found):
    assert_recovers(found.equations["u"].drift, TRUTH)
    assert codes(found) == [] and set(found.model.functions) == {"gain", "blur"}
    assert found.model.functions["gain"].slope == 3 and "gain(u)" in str(found)


def test_they_print_and_export(found):
    x, t = sympy.symbols("x t")
    coefficient = found.to_sympy()["u"].drift.coeff(sympy.Function("gain")(sympy.Function("u")(x, t)))
    assert coefficient == pytest.approx(found.equations["u"].drift.coefficients["gain(u)"])
    assert r"\mathrm{blur}(u)" in found.to_latex() and "0x" not in found.provenance["call"]


def test_a_saved_result_asks_by_name_for_those_that_it_needs(found, u):
    found.save("found.json")
    assert found.to_dict()["format"] == 3
    with pytest.raises(ValueError, match="your own function 'gain'"):
        jaxspde.Discovery.load("found.json")
    with pytest.raises(ValueError, match="your own Multiplier 'blur'"):
        jaxspde.Discovery.load("found.json", functions=FUNCTIONS | {"blur": jnp.sin})
    again = jaxspde.Discovery.load("found.json", functions=FUNCTIONS)
    forecasts = [own.predict(ensemble(u[:2]), steps=3, key=jax.random.key(0)).fields["u"] for own in (found, again)]
    np.testing.assert_allclose(*forecasts)
    assert again.to_dict() == found.to_dict()


def test_the_result_passes_its_check(found, u):
    assert found.check(ensemble(u[:20])).passed


def test_through_sensor_noise(u):
    seen = u + 0.02 * np.random.default_rng(1).standard_normal(u.shape)
    found = discover(seen, ["1", "u^2", *TRUTH], functions=FUNCTIONS)
    assert found.assumptions.sensor_noise
    assert found.equations["u"].drift.coefficients == pytest.approx(TRUTH, rel=0.1)


def test_fit_takes_them(u):
    constants = jaxspde.fit(ensemble(u), "D*u_xx + a*gain(u) - u - b*blur(u)", functions=FUNCTIONS).parameters
    assert {name: own.mean for name, own in constants.items()} == pytest.approx({"D": 1, "a": 1.5, "b": 2}, rel=0.06)


def test_constants_inside_them_are_fitted(u):
    library, ranges = ["u", "u_xx", "curve(b*u)", "smooth(u, w)"], {"b": (0.5, 10), "w": (0.5, 5)}
    found = discover(u, library, parameters=ranges, functions={"curve": jnp.arctan})
    for name, truth in {"b": 3, "w": 2}.items():
        assert abs(found.parameters[name].mean - truth) < 3.5 * found.parameters[name].sd < truth / 2
    again = jaxspde.Discovery.from_dict(found.to_dict(), functions={"curve": jnp.arctan})
    assert np.isfinite(again.predict(u[0, 0], steps=2, realizations=2, key=jax.random.key(0)).fields["u"]).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [(jnp.sqrt, "'own' returns NaN"), (lambda u: jnp.ones(2), r"'own' must return one real number")],
)
def test_a_bad_function_is_refused_by_name(function, message, u):
    with pytest.raises(ValueError, match=message):
        discover(u, ["u", "own(u)"], functions={"own": function})
    with pytest.raises(ValueError, match=message):
        jaxspde.fit(ensemble(u), "a*own(u)", functions={"own": function})


def test_a_convolution_is_refused_at_an_open_edge(u):
    with pytest.raises(ValueError, match="blur needs the field beyond the edge"):
        discover(ensemble(u, boundary="open"), ["blur(u)"], functions=FUNCTIONS)
