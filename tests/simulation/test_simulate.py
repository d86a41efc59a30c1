"""What `simulate` promises about dtypes, keys, transforms, failures and bad input."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxspde.simulation import SPDE, BlowUpError, CorrelatedNoise, integrate, simulate
from jaxspde.space import Dirichlet, Grid, Robin

KEY = jax.random.key(2)
GRID = Grid(16, length=8.0)
MODEL = SPDE("u_xx + u - u^3", "0.5")
START = np.sin(2 * np.pi * GRID.x / 8)


def run(model=MODEL, grid=GRID, u0=START, **options):
    return simulate(model, grid, u0, **({"dt": 0.01, "steps": 12, "realizations": 3, "key": KEY} | options))


def paths(*arguments, **options):
    return run(*arguments, **options).fields["u"]


def test_the_result_has_the_dtype_of_the_start_and_the_same_noise_in_both():
    double, single = paths(), paths(u0=START.astype(np.float32))
    assert isinstance(double, np.ndarray) and double.dtype == np.float64 and double.shape == (3, 13, 16)
    assert isinstance(single, jax.Array) and single.dtype == np.float32
    assert jnp.zeros(1).dtype == np.float32
    np.testing.assert_array_equal(double[1, 0], START)
    np.testing.assert_allclose(single, double, atol=1e-5)
    with jax.enable_x64(True):
        assert paths(u0=START.astype(np.float32)).dtype == np.float32
        np.testing.assert_array_equal(paths(), double)


def test_a_path_depends_only_on_the_key_and_its_index():
    few = paths()
    np.testing.assert_allclose(paths(realizations=1500, steps=20)[:3, :13], few, atol=1e-14)
    thinned = run(save_every=5)
    np.testing.assert_allclose(thinned.fields["u"], few[:, ::5], atol=1e-14)
    np.testing.assert_allclose(thinned.times, [0, 0.05, 0.1])
    np.testing.assert_array_equal(paths(key=jax.random.PRNGKey(2)), few)
    assert (paths(key=jax.random.key(3))[:, 1:] != few[:, 1:]).all()


def test_each_realization_can_have_its_own_start_and_coefficients():
    viscosity, scale = np.array([0.5, 1.0, 2.0]), np.array([1.0, 2.0, 3.0])
    model = SPDE({"u_xx": viscosity, "u": 1, "u^3": -1}, {"1": scale})
    together = paths(model, u0=scale[:, None] * START, realizations=None)
    for i in range(3):
        alone = SPDE({"u": 1, "u^3": -1, "u_xx": viscosity[i]}, scale[i])
        np.testing.assert_allclose(together[i], paths(alone, u0=scale[i] * START)[i], atol=1e-13)


def test_other_coefficients_steps_and_keys_need_no_compilation(caplog):
    paths()
    with jax.log_compiles():
        paths(SPDE("2*u_xx + 3*u - u^3", "0.1"), u0=2 * START, dt=0.02, t0=1, key=jax.random.key(9))
    assert not [record for record in caplog.records if "Compiling" in record.message]


def test_a_model_without_noise_needs_no_key():
    np.testing.assert_allclose(paths(SPDE("-u", 0.0), key=None)[0, -1], 0.99**12 * START, atol=1e-14)


def test_it_works_inside_jit_and_vmap():
    expected = paths()
    np.testing.assert_allclose(jax.jit(run)().fields["u"], expected, atol=1e-5)
    mapped = jax.jit(jax.vmap(lambda key, dt: paths(key=key, dt=dt)))(jnp.stack([KEY, KEY]), jnp.array([0.01, 0.02]))
    np.testing.assert_allclose(mapped, [expected, paths(dt=0.02)], atol=1e-5)


@pytest.mark.parametrize(
    ("stepper", "grid"),
    [("semi-implicit", Grid(16, length=8.0, boundary=(Dirichlet(), Robin(1.0, 1.0)))), ("exponential", GRID)],
)
def test_gradients_match_finite_differences(x64, stepper, grid):
    # g² is 0 at the first node, where a plain square root would have no gradient.
    model = SPDE("u_xx + u - u^3", "0.3*u^2")

    def loss(model):
        return jnp.mean(paths(model, grid, stepper=stepper, save_every=4)[:, -1] ** 2)

    gradient = jax.grad(loss)(model)
    leaves, structure = jax.tree.flatten(model)
    for found, step in zip(jax.tree.leaves(gradient), 1e-6 * np.eye(len(leaves)), strict=True):
        up, down = (loss(jax.tree.unflatten(structure, leaves + sign * step)) for sign in (1, -1))
        assert float(found) == pytest.approx(float(up - down) / 2e-6, rel=1e-5)
    assert gradient.drift["u"]["u_xx"] < 0


def test_the_gradient_of_a_coefficient_in_float32_is_the_exact_one():
    def amplitude(viscosity):
        return paths(SPDE({"u_xx": viscosity}), realizations=1)[0, -1, 4]

    rate = 0.01 * (2 * np.sin(np.pi / 16) / 0.5) ** 2
    assert jax.grad(amplitude)(1.0) == pytest.approx(-12 * rate / (1 + rate) ** 13, rel=1e-4)


@pytest.mark.parametrize("stepper", ["explicit", "semi-implicit", "exponential", "milstein"])
def test_the_core_lowers_for_cuda_with_no_host_callback(stepper):
    grid = Grid((140, 8), dx=1.0)

    def core(model, key):
        return tuple(integrate(model, grid, 0.0, dt=0.01, steps=4, realizations=2, key=key, stepper=stepper))

    model = SPDE("lap(u) - u^3", "1 + u^2", CorrelatedNoise(1.0))
    module = jax.export.export(jax.jit(core), platforms=["cuda"])(model, KEY).mlir_module()
    assert "stablehlo.while" in module and not re.search(r"custom_call @\w*callback", module)


def test_a_blow_up_names_its_realization_and_time():
    # du = u² dt diverges at t = 1 / u0.
    starts = np.where(np.arange(1100) == 944, 2.0, -1.0)[:, None]
    options = {"dt": 0.001, "steps": 700, "save_every": 100}
    with pytest.raises(BlowUpError, match=r"Realization 944 blew up at t = 0\.5\d+ .* smaller dt") as caught:
        simulate(SPDE("u^2"), GRID, starts, **options)
    u, step = 2.0, 0
    while np.isfinite(u):
        u, step = u + 0.001 * (u * u), step + 1
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.realization, error.step, error.time) == (944, step, pytest.approx(step * 0.001))
    with jax.enable_x64(True):
        bad = jax.jit(lambda u0: integrate(SPDE("u^2"), GRID, u0, **options).first_bad_step)(starts)
    np.testing.assert_array_equal(bad, np.where(starts[:, 0] > 0, step, -1))


@pytest.mark.parametrize(
    ("drift", "grid", "stepper", "limit"),
    [
        ("u_xx", GRID, "explicit", 0.5**2 / 2),
        ("lap(u)", Grid((40, 9), dx=0.5, boundary=("periodic", "neumann")), "explicit", 0.5**2 / 4),
        ("u_xx", Grid(16, dx=1.0, boundary=Robin(10.0, 1.0)), "explicit", 1 / (1 + np.hypot(1, 10))),
        ("u_xx - 30*u", GRID, "semi-implicit", 2 / 30),
        ("-u_xx", GRID, "semi-implicit", 0.5**2 / 4),
    ],
)
def test_an_unstable_step_is_refused_with_the_limit(drift, grid, stepper, limit):
    with pytest.raises(BlowUpError, match="unstable") as caught:
        run(SPDE(drift), grid, 0.0, dt=1.02 * limit, stepper=stepper)
    assert 0.9 * limit < float(re.search(r"dt <= (\d[\d.e-]*\d)", str(caught.value))[1]) <= limit
    run(SPDE(drift), grid, 0.0, dt=0.99 * limit, stepper=stepper, lazy=True)


def test_an_instability_that_is_still_finite_is_reported():
    rough = np.random.default_rng(0).standard_normal(16)
    with pytest.raises(BlowUpError, match=r"Realization 0 is unstable: by t = 12 .* smaller dt"):
        run(SPDE("D*u_xx"), u0=rough, dt=0.2, steps=60, inputs={"D": 1.0})
    assert abs(paths(SPDE("D*u_xx + 3*u"), u0=rough, dt=0.2, steps=60, inputs={"D": 0.5})).max() > 1e9


def test_waves_that_euler_would_amplify_are_reported():
    run(SPDE("u_x"), dt=0.01, steps=100, lazy=True)
    with pytest.raises(BlowUpError, match="exponential"):
        run(SPDE("u_xxx"), dt=0.05, steps=100)
    with pytest.warns(RuntimeWarning, match="may blow up"):
        run(SPDE("u_xxx + lap(u^3)"), dt=0.05, steps=100, lazy=True)
    with pytest.raises(BlowUpError, match="realization 2 "):
        run(SPDE({"u": [-1.0, -1.0, -300.0]}))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dt": 0.0}, ValueError, "dt must be positive"),
        ({"dt": np.nan}, ValueError, "dt must be finite"),
        ({"steps": 0}, ValueError, "steps must be between"),
        ({"steps": 2.5}, TypeError, "whole number"),
        ({"save_every": 13}, ValueError, "Lower save_every"),
        ({"key": None}, ValueError, "needs a random key"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"key": jax.random.split(KEY)}, TypeError, "one JAX random key"),
        ({"stepper": "rk4"}, ValueError, "Unknown stepper"),
        ({"u0": np.zeros(15)}, ValueError, r"shape \(15,\), but the grid"),
        ({"u0": np.zeros((2, 16))}, ValueError, "3 from realizations=, 2 from the start"),
        ({"u0": np.full(16, np.nan)}, ValueError, "NaN"),
        ({"u0": 1j * START}, TypeError, "real numbers"),
        ({"u0": {"v": START}}, ValueError, "a start for each field"),
        ({"grid": Grid(16, dx=1.0, boundary="open")}, ValueError, "'open'.*'neumann'"),
        ({"grid": Grid(16, dx=1.0, boundary="neumann"), "stepper": "exponential"}, ValueError, "periodic"),
        ({"grid": Grid(16, dx=1.0, boundary="neumann"), "spectral": True}, ValueError, "periodic"),
        ({"model": SPDE("u_xxxxxx"), "grid": Grid(4, dx=1.0), "u0": 0.0}, ValueError, "too few for a stencil"),
        ({"model": SPDE("u_yy")}, ValueError, "needs a y axis"),
        ({"model": SPDE("uxx")}, ValueError, "unknown field 'uxx'"),
        ({"model": "u_xx"}, TypeError, "an SPDE and a Grid"),
        ({"inputs": {"f": 1.0}}, ValueError, "Remove it"),
        ({"model": SPDE("f"), "inputs": {"f": np.zeros((12, 16))}}, ValueError, r"\(13, 16\)"),
        ({"model": SPDE("f"), "inputs": {"f": np.sin}}, TypeError, "jax.numpy"),
        ({"steps": 10**7, "realizations": 10**7}, ValueError, "memory.*save_every.*out="),
        ({"grid": Grid((10**5,) * 3, dx=1.0), "u0": 0.0, "lazy": True}, ValueError, "coarser grid"),
        ({"lazy": True, "out": "folder"}, ValueError, "one of them"),
        ({"mesh": jax.devices()}, TypeError, "Mesh"),
    ],
)
def test_bad_arguments_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)
