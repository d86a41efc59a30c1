"""Equations with a delay, against the method of steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspde
from jaxspde.terms import parse_term

GRID = jaxspde.Grid(4, dx=1.0)


def solved(drift, steps=300, dt=0.01, start=1.0, **options):
    data = jaxspde.simulate(jaxspde.SPDE(drift), GRID, np.full(4, start), dt=dt, steps=steps, **options)
    return data.times, np.asarray(data.fields["u"])[..., 0]


def by_steps(t):
    """The solution of u' = −u(t − 1) with u = 1 before t = 0, up to t = 3."""
    return 1 - t + (t - 1).clip(0) ** 2 / 2 - (t - 2).clip(0) ** 3 / 6


@pytest.mark.parametrize(("stepper", "order"), [("explicit", 1), ("exponential", 2)])
def test_it_converges_to_the_method_of_steps(stepper, order):
    errors = []
    for steps in (60, 120):
        t, (u,) = solved("-delay(u, 1)", steps, 3 / steps, stepper=stepper)
        errors.append(abs(u - by_steps(t)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def test_a_history_keeps_an_exact_solution_going():
    """cos t solves u' = −u(t − π/2), whose delay is no whole number of steps."""
    history = {"u": jnp.cos}
    t, (u,) = solved("-delay(u, pi/2)", 800, stepper="exponential", history=history, save_every=8)
    np.testing.assert_allclose(u, np.cos(t), atol=1e-4)


def test_each_realization_may_have_its_own_history():
    history = {"u": lambda t: jnp.array([[0.0], [2.0]])}
    _, u = solved("-delay(u, 1)", 50, realizations=2, history=history)
    np.testing.assert_allclose(u[:, -1], [1, 0], atol=1e-9)


def test_a_delay_reaches_through_functions_time_and_other_delays():
    whole = solved("-delay(tanh(u)*cos(t), 0.5) + delay(delay(u, 0.25), 0.5)/4")
    apart = solved("-tanh(delay(u, 0.5))*cos(t - 0.5) + delay(u, 0.75)/4")
    np.testing.assert_allclose(whole[1], apart[1], atol=1e-12)


def test_lazy_runs_remember_as_stored_ones_do():
    model, options = jaxspde.SPDE("u_xx - delay(u, 0.3)", "0.1"), {"dt": 0.05, "steps": 40, "key": jax.random.key(0)}
    stored, lazy = (jaxspde.simulate(model, GRID, np.ones(4), lazy=lazy, **options) for lazy in (False, True))
    np.testing.assert_allclose(lazy.fields["u"][0, 30:], stored.fields["u"][0, 30:], rtol=1e-12)


def test_the_gradient_by_a_coefficient_is_exact(x64):
    """u(2) = 1 − 2a + a²/2 for u' = −a u(t − 1)."""

    def end(a):
        model = jaxspde.SPDE({"delay(u, 1)": -a})
        return jaxspde.integrate(model, GRID, 1.0, dt=0.05, steps=40, stepper="exponential").fields["u"][0, -1, 0]

    assert jax.grad(end)(0.7) == pytest.approx(-2 + 0.7)


def test_it_is_typeset_as_an_earlier_time():
    assert parse_term("delay(u, 1.5)").latex == "u(t - 1.5)"
    assert parse_term("delay(u^2, T)").latex == "[u^{2}](t - T)"


@pytest.mark.parametrize(
    ("drift", "history", "message"),
    [
        ("delay(u, -1)", None, "would read the future"),
        ("delay(u, u)", None, "must be one number"),
        ("delay(u, exp(1))", None, "a number or a constant"),
        ("delay(u)", None, "1 of the 2 arguments"),
        ("-u", {"u": jnp.cos}, "no term reads that with a delay"),
        ("delay(u, 1)", {"u": 1.0}, "a function of t"),
        ("delay(u, 1)", {"u": np.cos}, "cannot be traced"),
        ("delay(u, 1)", {"u": lambda t: jnp.ones(3)}, "returns shape"),
    ],
)
def test_what_cannot_be_done_is_refused(drift, history, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solved(drift, history=history)
