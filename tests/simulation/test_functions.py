"""A user's functions and linear operators in a model."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspde
from jaxspde import SPDE, Grid, Multiplier
from jaxspde.terms import evaluate_by_symbols, operators_of, parse_term

pytestmark = pytest.mark.usefixtures("x64")

GRID = Grid(16, length=2 * np.pi)
START, KEY = np.sin(GRID.x) + 0.3, jax.random.key(0)


class Gain(eqx.Module):
    slope: jax.Array

    def __call__(self, u):
        return jnp.tanh(self.slope * u)


def run(model, grid=GRID, **options):
    return jaxspde.simulate(model, grid, START, dt=0.01, steps=20, realizations=2, key=KEY, **options)


def test_functions_simulate_as_the_same_terms_written_out():
    functions = {"gain": Gain(jnp.array(2.0)), "flux": lambda u, slope: u * slope, "push": jnp.cos}
    own = SPDE("u_xx - gain(u) - flux(u, u_x) + push(x)*u", "0.1*gain(u)^2", functions=functions)
    plain = SPDE("u_xx - tanh(2*u) - u*u_x + cos(x)*u", "0.1*tanh(2*u)^2")
    np.testing.assert_allclose(run(own).fields["u"], run(plain).fields["u"], atol=1e-12)
    assert "flux(u, u_x)" in repr(own) and r"\mathrm{flux}(u, u_{x})" in own.to_latex()


def test_a_multiplier_moves_and_damps_each_wave_by_its_symbol():
    grid = Grid((8, 12), length=2 * np.pi)
    model = SPDE("flow(u)", functions={"flow": Multiplier(lambda kx, ky: 1j * kx - abs(ky))})
    data = jaxspde.simulate(model, grid, np.cos(grid.x + 2 * grid.y), dt=1e-3, steps=500, stepper="exponential")
    np.testing.assert_allclose(data.fields["u"][0, -1], np.exp(-1) * np.cos(grid.x + 0.5 + 2 * grid.y), atol=1e-3)


def test_a_module_s_arrays_are_leaves_with_gradients():
    def model_with(slope):
        return SPDE("u_xx - gain(u)", "0.1", functions={"gain": Gain(slope), "unused": jnp.sin})

    def size(model):
        return jaxspde.integrate(model, GRID, START, dt=0.01, steps=20, key=KEY).fields["u"][0, -1].var()

    def density(model, data):
        return jaxspde.log_likelihood(model, data, sensor_sd=0.01)

    at, data = model_with(jnp.array(2.0)), run(model_with(jnp.array(1.0)))
    for function in (size, lambda model: density(model, data)):
        gradient = jax.jit(jax.grad(function))(at)
        above, below = (function(model_with(jnp.array(2.0 + h))) for h in (1e-5, -1e-5))
        np.testing.assert_allclose(gradient.functions["gain"].slope, (above - below) / 2e-5, rtol=1e-5)


def test_the_likelihood_of_a_multiplier_is_that_of_the_same_derivative():
    stencil = Multiplier(lambda k: -((2 * jnp.sin(k * GRID.dx[0] / 2) / GRID.dx[0]) ** 2))
    plain, own = SPDE("u_xx - u", "0.1"), SPDE("second(u) - u", "0.1", functions={"second": stencil})
    data = run(plain)
    np.testing.assert_allclose(jaxspde.log_likelihood(own, data), jaxspde.log_likelihood(plain, data), rtol=1e-9)


def test_another_function_of_the_same_name_is_compiled_anew_and_new_weights_are_not():
    def last(function):
        return np.asarray(run(SPDE("f(u)", functions={"f": function})).fields["u"][0, -1])

    np.testing.assert_allclose([last(lambda u: 1 + 0 * u), last(lambda u: 2 + 0 * u)], [START + 0.2, START + 0.4])
    first, second = (jax.tree.structure(SPDE("f(u)", functions={"f": Gain(jnp.array(b))})) for b in (1.0, 2.0))
    assert first == second


def test_a_user_s_function_takes_the_place_of_a_later_built_in():
    model = SPDE("smooth(u)", functions={"smooth": lambda u: 1 + 0 * u})
    np.testing.assert_allclose(run(model).fields["u"][0, -1], START + 0.2)


def test_sensor_noise_is_taken_out_of_a_function_as_out_of_a_power():
    """The moments evaluate terms at y + iσξ, and a function need not take complex numbers."""
    functions = operators_of({"cube": lambda u: jax.nn.relu(u) ** 3})
    terms, values = [parse_term("cube(u)", functions), parse_term("u^3")], {"u": jnp.arange(1.0, 5) + 0.2j}
    own, plain = evaluate_by_symbols(terms, values, [jnp.ones((1, 3), complex)], [1.0])
    np.testing.assert_allclose(own, plain)


def test_a_model_with_functions_can_be_sent_to_another_process():
    model = SPDE("u_xx - gain(u)", functions={"gain": Gain(jnp.array(2.0))})
    np.testing.assert_array_equal(run(pickle.loads(pickle.dumps(model))).fields["u"], run(model).fields["u"])


def test_a_folder_is_not_resumed_with_another_function():
    run(SPDE("f(u)", functions={"f": jnp.sin}), out="runs")
    with pytest.raises((ValueError, FileExistsError)):
        run(SPDE("f(u)", functions={"f": jnp.cos}), out="runs")


@pytest.mark.parametrize(
    ("drift", "function", "message"),
    [
        ("own(u)", lambda u: jnp.stack([u, u]), r"'own' must return one real number, but it returns shape \(2,\)"),
        ("own(u)", lambda u: 1j * u, "'own' must return one real number"),
        ("own(u)", lambda u: None, "'own' must return one real number, but it returns a NoneType"),
        ("own(u)", jnp.log, r"'own' returns NaN or infinity at \(-0"),
        ("own(u)", np.tanh, "'own' cannot be called with 1 scalar argument .* jax.numpy"),
        ("own(u, u_x)", lambda u: u, "'own' cannot be called with 2 scalar arguments"),
        ("own(u)", Multiplier(lambda k: 1 / k**2), "symbol of 'own' is NaN or infinite"),
        ("own(u)", Multiplier(lambda kx, ky: kx), "'own' cannot be called with 1 scalar wavenumber"),
        ("own(u, 2)", Multiplier(jnp.cos), "own gets 2 of the 1 arguments"),
        ("other(u)", jnp.sin, "unknown function 'other'"),
    ],
)
def test_a_bad_function_is_refused_by_name(drift, function, message):
    data = jaxspde.Ensemble(np.stack([START, START])[None], dt=0.1, dx=GRID.dx[0], boundary="periodic")
    for use in (run, lambda model: jaxspde.log_likelihood(model, data)):
        with pytest.raises(ValueError, match=message):
            use(SPDE(drift, "1", functions={"own": function}))


def test_a_traced_function_that_fails_gives_a_likelihood_of_nan():
    data = run(SPDE("u_xx", "0.1"))
    model = SPDE("gain(u)", "0.1", functions={"gain": Gain(jnp.array(np.nan))})
    assert np.isnan(jax.jit(lambda model: jaxspde.log_likelihood(model, data))(model))


@pytest.mark.parametrize(
    ("functions", "error", "message"),
    [
        ({"sin": jnp.cos}, ValueError, "cannot name a function"),
        ({"my_net": jnp.cos}, ValueError, "cannot name a function"),
        ({"f": 3.0}, TypeError, "cannot be called"),
        ([jnp.cos], TypeError, "by name"),
    ],
)
def test_bad_dicts_of_functions_are_refused(functions, error, message):
    with pytest.raises(error, match=message):
        SPDE("u", functions=functions)


def test_between_walls_only_a_mean_may_reach_across_the_grid():
    walled = Grid(16, length=1.0, boundary="neumann")
    last = run(SPDE("-mean(u)"), walled).fields["u"][0, -1]
    np.testing.assert_allclose(last, START - 0.3 * (1 - 0.99**20), atol=1e-12)
    with pytest.raises(ValueError, match="smooth needs the field beyond the edge of the x axis"):
        run(SPDE("smooth(u, 0.1)"), walled)
