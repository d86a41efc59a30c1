"""Milstein's stepper against exact solutions that are driven by the same Brownian path."""

import jax
import numpy as np
import pytest

from jaxspde import SPDE, ConservedNoise, CorrelatedNoise, Grid, NodeNoise, WhiteNoise, integrate, simulate

KEY = jax.random.key(0)
RING = Grid(32, dx=1.0)
STEPS = (16, 256)


def paths(model, grid, u0, steps, **options):
    """Over unit time. With the same key, du = dW gives the very Wiener path that drives any other model."""
    start = jax.tree.map(np.float64, u0)
    return simulate(model, grid, start, dt=1 / steps, steps=steps, realizations=400, key=KEY, **options).fields


def order(errors):
    return np.log(errors[0] / errors[1]) / np.log(STEPS[1] / STEPS[0])


@pytest.mark.parametrize(
    ("stepper", "noise", "grid", "variance", "expected"),
    [
        ("explicit", NodeNoise(), RING, 1, 0.5),
        ("milstein", NodeNoise(), RING, 1, 1),
        ("milstein", CorrelatedNoise(1.5), RING, 1, 1),
        ("milstein", WhiteNoise(), Grid(6, dx=2.0, boundary="neumann"), np.array([1, 0.5, 0.5, 0.5, 0.5, 1]), 1),
    ],
)
def test_strong_order_on_geometric_brownian_motion(stepper, noise, grid, variance, expected):
    errors = []
    for steps in STEPS:
        wiener = paths(SPDE("0", 1, noise), grid, 0.0, steps)["u"][:, -1]
        u = paths(SPDE("-0.2*u", "0.64*u^2", noise), grid, 1.0, steps, stepper=stepper)["u"][:, -1]
        errors.append(abs(u - np.exp(0.8 * wiener - 0.32 * variance - 0.2)).mean())
    assert order(errors) == pytest.approx(expected, abs=0.07)


def test_strong_order_for_fields_that_are_coupled_and_share_their_noise():
    # By Itô's formula, u = sinh(W₁) and v = exp(W₂) + c, where c = ∫ u dt has no noise of its own.
    shared, errors = {"noise_correlation": {"u": {"v": 0.6}}}, []
    plain = SPDE({"u": "0", "v": "0", "w": "0"}, {"u": "1", "v": "1"}, **shared)
    model = SPDE({"u": "0.5*u", "v": "0.5*(v - w) + u", "w": "u"}, {"u": "1 + u^2", "v": "(v - w)^2"}, **shared)
    for steps in STEPS:
        wiener = paths(plain, RING, {"u": 0, "v": 0, "w": 0}, steps)
        found = paths(model, RING, {"u": 0, "v": 1, "w": 0}, steps, stepper="milstein")
        misses = (found["u"] - np.sinh(wiener["u"]), found["v"] - found["w"] - np.exp(wiener["v"]))
        errors.append(np.array([abs(miss[:, -1]).mean() for miss in misses]))
    assert order(errors) == pytest.approx([1, 1], abs=0.07)


def test_strong_order_with_implicit_diffusion_on_the_stochastic_heat_equation():
    # Noise that is the same at every node multiplies the solution of the heat equation by exp(W − t/2).
    noise, start, errors = CorrelatedNoise(1.0, np.ones_like), 2 + np.sin(2 * np.pi * RING.x / 8), []
    heat = 2 + (start - 2) * np.exp(-4 * np.sin(np.pi / 8) ** 2)
    for steps in STEPS:
        options = {"dt": 1 / steps, "steps": steps, "save_every": steps, "realizations": 1000, "key": KEY}
        wiener = simulate(SPDE("0", 1, noise), RING, 0 * start, **options).fields["u"][:, -1]
        u = simulate(SPDE("u_xx", "u^2", noise), RING, start, stepper="milstein", **options).fields["u"][:, -1]
        errors.append(abs(u - heat * np.exp(wiener - 0.5)).mean())
    assert order(errors) == pytest.approx(1, abs=0.1)


def test_for_second_order_in_time_the_rate_is_corrected():
    errors = []
    for steps in STEPS:
        options = {"dt": 1 / steps, "steps": steps, "realizations": 60, "key": KEY}
        wiener = integrate(SPDE("0", 1), RING, 0.0, **options).fields["u"][:, -1]
        model = SPDE("0", "u_t^2", time_order=2)
        rate = integrate(model, RING, {"u": 0.0, "u_t": 1.0}, stepper="milstein", **options).fields["u_t"][:, -1]
        errors.append(abs(rate - np.exp(wiener - 0.5)).mean())
    assert order(errors) == pytest.approx(1, abs=0.07)


def test_a_node_without_noise_stays_at_rest_and_has_a_finite_gradient():
    start = np.float32(np.arange(32) % 2)

    def last(size):
        options = {"dt": 0.01, "steps": 5, "key": KEY, "stepper": "milstein"}
        return integrate(SPDE("0", {"u": size}), RING, start, **options).fields["u"][0, -1]

    u, slope = jax.jvp(last, [0.5], [1.0])
    assert (u[::2] == 0).all() and (u[1::2] != 1).all() and np.isfinite(slope).all()
    assert jax.grad(lambda size: last(size).sum())(0.5) == pytest.approx(float(slope.sum()), rel=1e-4)


def test_with_additive_noise_it_is_the_semi_implicit_stepper():
    model = SPDE("u_xx - u^3", "1", ConservedNoise())
    np.testing.assert_array_equal(paths(model, RING, 0, 16, stepper="milstein")["u"], paths(model, RING, 0, 16)["u"])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (SPDE("u_xx", "1 + u_x^2"), "u at other nodes"),
        (SPDE("u_xx", "u^2", ConservedNoise()), "conserved noise"),
        (SPDE({"u": "0", "v": "0"}, {"u": "v^2", "v": "1"}), "depends on v, which has noise"),
    ],
)
def test_noise_that_does_not_commute_is_refused(model, cause):
    with pytest.raises(ValueError, match=f"commutes.*{cause}.*semi-implicit"):
        paths(model, RING, dict.fromkeys(model.fields, 0), 16, stepper="milstein")
