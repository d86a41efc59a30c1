"""The filters and smoothers against the joint Gaussian of all frames, written out in full."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import jaxspde
from jaxspde.statespace.clock import clock_of
from jaxspde.statespace.dense import dense_filter
from jaxspde.statespace.exponential import exact_steps
from jaxspde.statespace.family import errors_of
from jaxspde.statespace.likelihood import _sum_over_steps
from jaxspde.statespace.mesh import Mesh, interpolation, nodes_of
from jaxspde.statespace.model import StateSpace
from jaxspde.statespace.records import film_of, sensor_record
from jaxspde.statespace.smoothing import dense_smoother, spectral_smoother
from jaxspde.statespace.spde import sums_of
from jaxspde.statespace.spectral import SpectralFilter, spectral_filter

pytestmark = pytest.mark.usefixtures("x64")
NODES, DX, TIMES = 6, 0.5, np.array([0.0, 0.1, 0.3, 0.4, 0.9])
RING, MODEL = jaxspde.Grid(NODES, dx=DX), jaxspde.SPDE("0.7*u_xx + 0.4*u_x - u", "0.3")
UP = np.roll(np.eye(NODES), 1, axis=1)
OPERATOR = 0.7 * (UP + UP.T - 2 * np.eye(NODES)) / DX**2 + 0.4 * (UP - UP.T) / (2 * DX) - np.eye(NODES)


def spread_by(operator, noise, h):
    return quad_vec(lambda s: expm(operator * s) @ noise @ expm(operator * s).T, 0, h, epsabs=1e-13)[0]


def joint(mean, start, operator=OPERATOR):
    """The mean and the covariance of the field in all frames, from those in the first."""
    size = len(operator)
    own = [
        expm(operator * t) @ start @ expm(operator * t).T + spread_by(operator, 0.3 * np.eye(size), t) for t in TIMES
    ]
    lower = [
        [expm(operator * (t - s)) @ c if t >= s else 0 * c for s, c in zip(TIMES, own, strict=True)] for t in TIMES
    ]
    lower = np.block(lower)
    diagonal = np.kron(np.eye(len(TIMES)), np.ones((size, size))) * lower
    return np.concatenate([expm(operator * t) @ mean for t in TIMES]), lower + lower.T - diagonal


def stepwise(operator, noise, u):
    """The log density of each frame given the last, summed."""
    steps = zip(np.diff(TIMES), u[:-1], u[1:], strict=True)
    return sum(
        multivariate_normal(expm(operator * h) @ a, spread_by(operator, noise, h)).logpdf(b) for h, a, b in steps
    )


def errors(**sizes):
    return errors_of({name: jnp.array([size]) for name, size in sizes.items()})


def readings(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(1, len(TIMES), *shape))


@given(st.integers(0, 1000), st.floats(1e-3, 30))
def test_a_step_is_the_integral_of_the_exponential(seed, h):
    rng = np.random.default_rng(seed)
    operator, root = rng.normal(size=(3, 3)) - 4 * np.eye(3), rng.normal(size=(3, 3))
    step = _steps(operator, root @ root.T, np.array([h]))
    truths = [
        expm(operator * h),
        quad_vec(lambda s: expm(operator * s), 0, h)[0],
        quad_vec(lambda s: expm(operator * (h - s)) * s / h, 0, h)[0],
        spread_by(operator, root @ root.T, h),
    ]
    for part, truth in zip(step, truths, strict=True):
        np.testing.assert_allclose(part[0], truth, atol=1e-7 * max(abs(truth).max(), 1))


_steps = jax.jit(lambda *arguments: exact_steps(*arguments, jnp.matmul))


def test_dense_filter_and_smoother_with_gaps_offsets_and_sensors_between_nodes():
    positions = np.array([[0.1], [0.9], [1.3], [2.2]])
    y = readings(4)
    y[0, 2, 1] = y[0, 3] = np.nan
    mesh = Mesh.lattice(RING, positions, ["u"], MODEL._terms)
    record = sensor_record(mesh, [y], {}, clock_of(TIMES[None]), 1)
    model = StateSpace(sums_of(MODEL), 0.3 * jnp.eye(NODES), errors(sensor_sd=0.2, offset_sd=0.5, start_length=0.8))

    apart = np.sqrt(3) * abs(nodes_of(RING) - nodes_of(RING).T) / 0.8
    mean, covariance = joint(np.full(NODES, np.nanmean(y)), 4 * np.nanvar(y) * (1 + apart) * np.exp(-apart))
    seen = np.isfinite(y).ravel()
    reading = np.kron(np.eye(len(TIMES)), interpolation(RING, positions))[seen]
    instrument = (0.5**2 * np.kron(np.ones((5, 5)), np.eye(4)) + 0.2**2 * np.eye(20))[np.ix_(seen, seen)]
    variance = reading @ covariance @ reading.T + instrument
    density = multivariate_normal(reading @ mean, variance).logpdf(y.ravel()[seen])
    assert float(jax.jit(dense_filter)(model, record)[0].log_density.sum()) == pytest.approx(density, rel=1e-8)

    gain = covariance @ reading.T @ np.linalg.inv(variance)
    smoothed, sd = jax.jit(dense_smoother)(model, record, np.eye(NODES))
    np.testing.assert_allclose(smoothed.ravel(), mean + gain @ (y.ravel()[seen] - reading @ mean), atol=1e-7)
    np.testing.assert_allclose(sd.ravel() ** 2, np.diag(covariance - gain @ reading @ covariance), atol=1e-7)


def test_spectral_filter_and_smoother_with_a_background_and_a_short_lived_error():
    y = readings(NODES)
    film = film_of(RING, [y], {}, clock_of(TIMES[None]), MODEL._terms, False, 1)
    sizes = errors(sensor_sd=0.2, offset_sd=0.5, transient_sd=0.3, transient_time=0.15)
    model = StateSpace(sums_of(MODEL), jnp.full((1, 1, 4), 0.3), sizes)

    def circulant(power):
        return np.fft.irfft(power * np.fft.rfft(np.eye(NODES)), NODES)

    start = circulant(np.real(jax.jit(lambda: SpectralFilter(model, film).prior().covariance[0, 0])()))
    mean, covariance = joint(np.full(NODES, y.mean()), start)
    rough = circulant(np.arange(4.0) ** 4)
    instrument = 0.5**2 * np.kron(np.ones((5, 5)), np.eye(NODES)) + 0.2**2 * np.eye(30)
    instrument += 0.3**2 * np.kron(np.exp(-abs(TIMES[:, None] - TIMES) / 0.15), rough / rough[0, 0])
    variance = covariance + instrument
    first = multivariate_normal(mean[:NODES], variance[:NODES, :NODES]).logpdf(y[0, 0])
    density = multivariate_normal(mean, variance).logpdf(y.ravel()) - first
    assert float(jax.jit(spectral_filter)(model, film)[0].log_density.sum()) == pytest.approx(density, rel=1e-8)

    gain = covariance @ np.linalg.inv(variance)
    smoothed, left = jax.jit(spectral_smoother)(model, film)
    np.testing.assert_allclose(smoothed.ravel(), mean + gain @ (y.ravel() - mean), atol=1e-7)
    np.testing.assert_allclose(left[:, 0], np.diag(covariance - gain @ covariance)[::NODES], atol=1e-7)
    draws = jax.jit(jax.vmap(lambda key: spectral_smoother(model, film, key)[0]))(
        jax.random.split(jax.random.key(0), 800)
    )
    np.testing.assert_allclose(np.mean(np.square(draws), (0, 2, 3, 4)), left[:, 0], rtol=0.1)


def test_log_likelihood_between_walls():
    second = (np.eye(NODES, k=1) + np.eye(NODES, k=-1) - 2 * np.eye(NODES)) / DX**2
    second[0, 1] = second[-1, -2] = 2 / DX**2
    u, model = readings(NODES), jaxspde.SPDE("0.7*u_xx", "0.3")
    data = jaxspde.Ensemble(u, times=TIMES, dx=DX, boundary="neumann")
    assert float(jaxspde.log_likelihood(model, data)) == pytest.approx(
        stepwise(0.7 * second, 0.3 * np.eye(NODES), u[0])
    )

    u[..., [0, -1]] = 0
    data = jaxspde.Ensemble(u, times=TIMES, dx=DX, boundary="dirichlet")
    inner = stepwise(0.7 * second[1:-1, 1:-1], 0.3 * np.eye(NODES - 2), u[0, :, 1:-1])
    assert float(jaxspde.log_likelihood(model, data)) == pytest.approx(inner, rel=1e-5)


def test_log_likelihood_of_two_fields_with_shared_noise_in_three_dimensions():
    model = jaxspde.SPDE(
        {"u": "lap(u) - v", "v": "u - v"}, {"u": "0.3", "v": "0.2"}, noise_correlation={"u": {"v": 0.5}}
    )
    u, v = readings(3, 3, 3), readings(3, 3, 3, seed=1)
    line, one = (np.ones((3, 3)) - 3 * np.eye(3)) / DX**2, np.eye(27)
    laplacian = np.kron(line, np.eye(9)) + np.kron(np.kron(np.eye(3), line), np.eye(3)) + np.kron(np.eye(9), line)
    shared = 0.5 * np.sqrt(0.3 * 0.2)
    both = np.concatenate([u.reshape(5, -1), v.reshape(5, -1)], axis=1)
    truth = stepwise(np.block([[laplacian, -one], [one, -one]]), np.kron([[0.3, shared], [shared, 0.2]], one), both)
    data = jaxspde.Ensemble({"u": u, "v": v}, times=TIMES, dx=DX, boundary="periodic")
    assert float(jaxspde.log_likelihood(model, data)) == pytest.approx(truth)


@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_gradients_by_model_sensor_and_data_are_those_of_finite_differences(boundary):
    u, forcing = 0.5 * readings(NODES), np.sin(np.arange(NODES))
    u[0, 2, 3] = np.nan
    data = jaxspde.Ensemble({"u": u, "f": forcing}, inputs="f", times=TIMES, dx=DX, boundary=boundary)
    model = jaxspde.SPDE("0.7*u_xx - u^3 + 0.3*f", "0.3 + 0.1*u^2")
    point = jax.tree.map(jnp.asarray, (model, data._arrays, 0.2))

    def value(model, arrays, sd):
        traced = data.tree_unflatten(data._header, (arrays, data.grid, data.times))
        return jaxspde.log_likelihood(model, traced, sd, substeps=1)

    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), point)
    both = jax.jit(jax.value_and_grad(lambda point: value(*point)))
    slope = sum(map(np.sum, jax.tree.leaves(jax.tree.map(np.multiply, both(point)[1], direction))))
    up, down = (both(jax.tree.map(lambda a, b, h=h: a + h * b, point, direction))[0] for h in (1e-6, -1e-6))
    assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_a_whole_ensemble_can_be_traced_and_float32_agrees():
    data = jaxspde.Ensemble(readings(NODES), times=TIMES, dx=DX, boundary="periodic")
    truth = stepwise(OPERATOR, 0.3 * np.eye(NODES), data.fields["u"][0])
    with jax.enable_x64(False):
        value = jax.jit(jaxspde.log_likelihood)(MODEL, data)
    assert value.dtype == np.float32 and float(value) == pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jaxspde.SPDE("u_xx"), {}, "has no density"),
        (jaxspde.SPDE("u_xx + f", "1"), {}, "needs the field 'f'"),
        (MODEL, {"sensor_sd": -1.0}, "0 or more"),
        (MODEL, {"sensor_sd": {"v": 1.0}}, "one for each of u"),
        (MODEL, {"substeps": 0}, "whole number"),
        (jaxspde.SPDE({"u_xx": np.ones(2)}, "1"), {}, "jax.vmap"),
    ],
)
def test_bad_arguments_are_refused_by_cause(model, options, message):
    with pytest.raises(ValueError, match=message):
        jaxspde.log_likelihood(model, jaxspde.Ensemble(readings(NODES), times=TIMES, dx=DX), **options)


@pytest.mark.parametrize("count", [1, 63, 64, 101, 1031])
def test_a_sum_in_blocks_is_the_geometric_series_and_has_its_slope(count):
    def series(ratio):
        return _sum_over_steps(lambda power, n: (ratio * power, power), 1.0, np.arange(count))

    value, slope = jax.jit(jax.value_and_grad(series))(0.999)
    powers = np.arange(count)
    assert (value, slope) == pytest.approx((np.sum(0.999**powers), powers @ 0.999 ** (powers - 1.0)), rel=1e-10)


def test_a_gradient_keeps_the_state_only_at_about_the_root_of_the_steps():
    count, state = 4096, np.ones(1000)

    def total(rate):
        return _sum_over_steps(lambda u, n: (jnp.sin(rate * u), u.sum()), state, np.arange(count))

    memory = jax.jit(jax.grad(total)).lower(1.0).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 3 * count**0.5 * state.nbytes


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_traced_times_give_the_same_gradient_in_memory_that_grows_only_with_the_data(boundary):
    u = np.random.default_rng(0).standard_normal((1, 2048, NODES))
    data = jaxspde.Ensemble(u, dt=0.1, dx=DX, boundary=boundary)

    @jax.grad
    def slope(diffusivity, data):
        return jaxspde.log_likelihood(jaxspde.SPDE({"u_xx": diffusivity, "u": -1.0}, "0.3"), data, 0.1)

    traced = jax.jit(slope).lower(0.7, data).compile()
    np.testing.assert_allclose(traced(0.7, data), jax.jit(lambda d: slope(d, data))(0.7), rtol=1e-8)
    # A table of steps would keep forty doublings of four matrices for each frame.
    assert traced.memory_analysis().temp_size_in_bytes < 40 * u.nbytes
