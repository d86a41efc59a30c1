"""`Regression.from_data` against designs that are written out in NumPy, and under JAX's transformations."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspde
from jaxspde import Regression
from jaxspde.moments import Basis, Lattice, traced

pytestmark = pytest.mark.usefixtures("x64")

DT, DX = 0.01, 0.5
LIBRARY = ["1", "u", "u^3", "u_xx"]


def lap(u):
    return (np.roll(u, 1, -1) + np.roll(u, -1, -1) - 2 * u) / DX**2


def record(runs=5, frames=41, nodes=16, seed=0, g=0.5):
    """du = (u_xx + u − u³) dt + g dW by Euler's method."""
    rng = np.random.default_rng(seed)
    kept = [rng.normal(size=(runs, 1)) + np.zeros(nodes)]
    for _ in range(frames - 1):
        u = kept[-1]
        kept.append(u + DT * (lap(u) + u - u**3) + g * DT**0.5 * rng.normal(size=u.shape))
    return np.stack(kept, 1)


U = record()


def ring(u, **options):
    return jaxspde.Ensemble(u, **{"dt": DT, "dx": DX, "boundary": "periodic"} | options)


def columns(u):
    return np.stack([1 + 0 * u, u, u**3, lap(u)], -1)


def assert_is(regression, design, target):
    design, target = design.reshape(-1, design.shape[-1]), target.ravel()
    assert regression.rows == len(target)
    np.testing.assert_allclose(regression.gram, design.T @ design, rtol=1e-8, atol=1e-6)
    np.testing.assert_allclose(regression.projection, design.T @ target, rtol=1e-8, atol=1e-6)
    np.testing.assert_allclose(regression.target_energy, target @ target, rtol=1e-10)


def forecast(design, instruments):
    z = instruments.reshape(-1, instruments.shape[-1])
    return z @ np.linalg.lstsq(z, design.reshape(len(z), -1))[0]


def least_squares(regression):
    return np.linalg.solve(regression.gram, regression.projection)


@pytest.mark.parametrize("rows", [8, 200, 2**11], ids=["blocks shorter than their overlap", "padded", "one block"])
def test_the_drift_s_sums_whatever_the_blocks(rows, monkeypatch):
    monkeypatch.setattr(traced, "batch_rows", lambda terms: rows)
    u = U[:, : 41 - rows % 3]  # another shape, so that it is compiled anew
    assert_is(Regression.from_data(ring(u), LIBRARY), columns(u[:, :-1]), np.diff(u, axis=1) / DT)


def test_g2_with_the_drift_taken_out():
    residuals = np.diff(U, axis=1) - DT * (lap(U) + 0.5 * np.tanh(U))[:, :-1]
    found = Regression.from_data(ring(U), LIBRARY, side="diffusion", drift={"u_xx": 1.0, "tanh(u)": 0.5})
    assert_is(found, columns(U[:, :-1]), residuals**2 / DT)


def test_a_rule_and_a_lag_give_two_stage_least_squares():
    design = columns(U[:, 2:-1])
    design[..., 3] = lap(U[:, 3:])
    found = Regression.from_data(ring(U), LIBRARY, time_rule="semi-implicit", lag=2)
    assert_is(found, forecast(design, columns(U[:, :-3])), np.diff(U[:, 2:], axis=1) / DT)


def test_it_sums_what_discover_sums():
    terms = jaxspde.Library(LIBRARY)._terms
    lattice = Lattice(ring(U), Basis(terms, len(terms), ("u",)))
    expected = np.linalg.solve(lattice.design("u", 0), lattice.products.rates[:, 0])
    np.testing.assert_allclose(least_squares(Regression.from_data(ring(U), LIBRARY, time_rule="continuous")), expected)


@pytest.mark.parametrize(("side", "power"), [("drift", 1), ("diffusion", 2)])
def test_averaged_moments_are_the_paper_s(side, power):
    found = Regression.from_data(ring(U), LIBRARY, side=side, moments="averaged")
    assert_is(found, columns(U[:, :-1]).mean(0), (np.diff(U, axis=1) ** power).mean(0) / DT)
    assert found.scale is None


def test_gaps_and_open_edges_cost_every_library_the_same_rows():
    u, kept = U.copy(), np.zeros(U.shape, bool)[:, 1:]
    u[1, 7, 8] = np.nan
    kept[..., 2:-2], kept[1, 6:8, 6:11] = True, False
    wide, narrow = (Regression.from_data(ring(u, boundary="open"), terms, margin=2) for terms in (LIBRARY, ["u"]))
    assert_is(wide, columns(U[:, :-1])[kept], np.diff(U, axis=1)[kept] / DT)
    assert narrow.rows == wide.rows and np.isclose(narrow.target_energy, wide.target_energy)


def test_uneven_steps_are_weighted_by_their_length_also_when_traced():
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 1, 41)) * DT
    steps = np.diff(times)[:, None]
    roots = np.sqrt(steps / np.quantile(steps, 0.9))
    found = jax.jit(lambda data: Regression.from_data(data, LIBRARY))(ring(U, dt=None, times=times))
    assert_is(found, columns(U[:, :-1]) * roots[..., None], np.diff(U, axis=1) / steps * roots)


def test_inputs_coordinates_and_walls_in_a_plane():
    rng = np.random.default_rng(0)
    u, f = rng.normal(size=(2, 6, 5, 4)), rng.normal(size=(5, 4))
    data = jaxspde.Ensemble({"u": u, "f": f}, dt=DT, dx=DX, boundary=("dirichlet", "periodic"), inputs="f")
    x, t = data.grid.x + 0 * u, data.times[:, None, None] + 0 * u
    design = np.stack([f * u, x * t, lap(u)], -1)[:, :-1, 1:-1]
    assert_is(Regression.from_data(data, ["f*u", "x*t", "u_yy"]), design, np.diff(u, axis=1)[:, :, 1:-1] / DT)


def test_a_lag_removes_the_bias_of_sensor_noise():
    u = record(100, 200)
    data = ring(u + 0.05 * np.random.default_rng(1).normal(size=u.shape))
    plain, lagged = (least_squares(Regression.from_data(data, LIBRARY, lag=lag)) for lag in (0, 1))
    assert plain[3] > 1.5 and lagged == pytest.approx([0, 1, -1, 1], abs=0.08)


def test_the_elbo_falls_when_a_true_term_is_dropped_in_each_data_set_of_a_batch():
    batch = np.stack([record(40, 100, seed=seed) for seed in range(3)])

    def bounds(library):
        return jax.vmap(lambda u: jaxspde.fit_vb(Regression.from_data(ring(u), library)).elbo)(batch)

    assert np.all(bounds(LIBRARY) > bounds(["1", "u", "u_xx"]) + 20)


def test_gradients_by_the_data_a_constant_and_weights_are_finite_differences():
    net = eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(net, eqx.is_array)
    u = U.copy()
    u[0, 3, 3] = np.nan

    @jax.jit
    def bound(arguments):
        u, b, weights = arguments
        options = {"parameters": {"b": b}, "functions": {"net": eqx.combine(weights, rest)}}
        regression = Regression.from_data(ring(u), ["tanh(b*u)", "net(u)", "u_xx"], **options)
        return jaxspde.fit_vb(regression, jaxspde.SpikeSlab(inclusion_probability=1.0), tolerance=1e-10).elbo

    arguments, rng = (u, 0.7, weights), np.random.default_rng(0)
    gradient = jax.grad(bound)(arguments)
    for place, part in enumerate(arguments):
        direction = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), part)
        moved = (jax.tree.map(lambda a, d, h=h: a + h * d, part, direction) for h in (1e-6, -1e-6))
        above, below = (bound((*arguments[:place], own, *arguments[place + 1 :])) for own in moved)
        slope = sum(map(np.vdot, jax.tree.leaves(gradient[place]), jax.tree.leaves(direction)))
        assert slope == pytest.approx(float(above - below) / 2e-6, rel=1e-4, abs=1e-5)


def test_the_paper_s_size_needs_little_memory_beyond_the_data():
    def statistics(u):
        return Regression.from_data(ring(u), jaxspde.Library.polynomial(6, 5))

    compiled = jax.jit(statistics).lower(jax.ShapeDtypeStruct((2000, 401, 64), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**26


def test_the_paper_s_experiment_runs_from_simulation_to_elbo_in_one_jit_that_lowers_for_cuda():
    grid, library = jaxspde.Grid(64, length=20.0), jaxspde.Library.polynomial(3, 2)

    @jax.jit
    def experiment(key):
        model, u0 = jaxspde.SPDE("u_xx + u - u^3", "1"), 1.5 * np.sin(2 * np.pi * grid.x / 20)
        data = jaxspde.simulate(model, grid, u0, dt=0.0025, steps=400, realizations=100, key=key)
        return jaxspde.fit_vb(Regression.from_data(data, library, time_rule="semi-implicit"))

    traced_once = experiment.trace(jax.random.key(0))
    module = traced_once.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"custom_call @\w*(callback|lapack)", module)
    posterior = traced_once.lower().compile()(jax.random.key(0))
    found = {
        name: float(mean) for name, mean, pip in zip(library, posterior.mean, posterior.pip, strict=True) if pip > 0.5
    }
    assert found == pytest.approx({"u": 1, "u^3": -1, "u_xx": 1}, abs=0.1) and np.isfinite(posterior.elbo)


def test_a_term_that_is_undefined_somewhere_is_named_or_if_traced_gives_nan():
    def regression(u):
        return Regression.from_data(ring(u), ["u", "root(u)*u_x"], functions={"root": jnp.sqrt})

    with pytest.raises(ValueError, match=r"root\(u\).* is NaN"):
        regression(U)
    assert np.isnan(jax.jit(regression)(U).gram).all()


@pytest.mark.parametrize(
    ("data", "library", "options", "message"),
    [
        (ring(U), ["u/(K + u)"], {}, "unknown field 'K'"),
        (ring(U), ["u/(K + u)"], {"parameters": {"K": (0.1, 10)}}, "not a range"),
        (ring(U), ["u"], {"parameters": {"u": 1.0}}, "both a field and a constant"),
        (ring(U), ["u"], {"side": "g2"}, "Unknown side"),
        (ring(U), ["u"], {"drift": "u_xx"}, "side='diffusion'"),
        (ring(U), ["u"], {"lag": 1, "moments": "averaged"}, "no lag"),
        (ring(U), ["u"], {"lag": 40}, "takes 42 frames"),
        (ring(U), ["u"], {"lag": -1}, "0 or more"),
        (ring({"u": U, "v": U}), ["u"], {}, "whose equation"),
        (ring(U, boundary="open"), ["u_xxxxxxxx"], {}, "margin=4"),
        (ring(U, boundary="open"), ["invlap(u)"], {}, "beyond the edge"),
        (ring(U, boundary="open"), ["u"], {"margin": 8}, "No increment"),
    ],
)
def test_bad_arguments_are_refused_by_cause(data, library, options, message):
    with pytest.raises(ValueError, match=message):
        Regression.from_data(data, library, **options)


def test_the_gradient_by_an_exponent_where_the_field_is_zero():
    u = U.clip(0)

    def projection(n):
        return Regression.from_data(ring(u), ["u^n"], parameters={"n": n}).projection[0]

    rates, starts = np.diff(u, axis=1) / DT, u[:, :-1]
    exact = np.sum(rates * starts**2.5 * np.log(np.where(starts > 0, starts, 1)))
    assert float(jax.grad(projection)(2.5)) == pytest.approx(exact, rel=1e-8)
