"""Discovery with a delay, on recordings from a plain NumPy solver."""

import functools

import jax
import numpy as np
import pytest
import sympy
from recordings import assert_recovers, codes, ensemble, second

import jaxspde

DT, DELAY = 0.04, 0.6
TERMS = ["u", "u^3", "u_xx"]


@functools.cache
def recording():
    """du = (0.5 u_xx − u − 2 u(t − 0.6)) dt + 0.5 dW, in ten steps to a frame, with a little sensor noise."""
    rng, h = np.random.default_rng(0), DT / 10
    path = [np.zeros((16, 32))] * (1 + round(DELAY / h))
    for _ in range(3000):
        u = path[-1]
        drift = 0.5 * second(u) - u - 2 * path[-1 - round(DELAY / h)]
        path.append(u + h * drift + 0.5 * np.sqrt(h) * rng.standard_normal(u.shape))
    u = np.stack(path[-2551::10], 1)
    return ensemble(u + 0.03 * rng.standard_normal(u.shape), dt=DT)


@functools.cache
def found():
    return jaxspde.discover(recording(), [*TERMS, "delay(u, T)"], parameters={"T": (0.2, 2)})


def test_the_delay_and_its_coefficient_are_found_through_sensor_noise():
    assert_recovers(found().equations["u"].drift, {"u_xx": 0.5, "u": -1, "delay(u, T)": -2}, slack=0.03)
    assert found().parameters["T"].mean == pytest.approx(DELAY, rel=0.03)
    assert not codes(found())


def test_a_forecast_reads_the_past_of_the_recording():
    """Within one delay the mean of a frame follows from its own past: m' = −m − 2 m(t − T)."""
    data, steps = recording()[:, :200], 10
    again = jaxspde.Discovery.from_dict(found().to_dict())
    ahead = again.predict(data[:4], steps=steps, realizations=160, key=jax.random.key(0)).fields["u"]
    past = list(np.asarray(data.fields["u"][:4]).mean(-1).T)
    for _ in range(steps):
        past.append(past[-1] + DT * (-past[-1] - (past[-16] + past[-15])))
    np.testing.assert_allclose(ahead[:, -1].reshape(40, 4, -1).mean((0, 2)), past[-1], atol=0.025)


def test_it_passes_its_check_and_exports():
    assert found().check(recording()[4:12]).passed
    x, t = sympy.symbols("x t")
    (delayed,) = found().to_sympy()["u"].drift.atoms(sympy.Function("u")) - {sympy.Function("u")(x, t)}
    assert float(t - delayed.args[1]) == pytest.approx(found().parameters["T"].mean)
    assert "u(t - T)" in found().to_latex()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: jaxspde.discover(data, ["u", "delay(u, 20)"]), "the record lasts 10.2"),
        (lambda data: jaxspde.discover(data, ["delay(u, T)"], parameters={"T": (1, 9)}), "keep it under 7.65"),
        (lambda data: jaxspde.discover(data, ["delay(u, T)"], parameters={"T": (0, 1)}), "range above zero"),
        (lambda data: jaxspde.discover(data, ["delay(u, 1)"], moments="averaged"), "takes no delay"),
        (lambda data: jaxspde.discover(data, ["delay(u, 1)"], hidden="v"), "takes no delay"),
        (lambda data: jaxspde.fit(data, "a*delay(u, T)"), "Give its range"),
        (lambda data: jaxspde.Regression.from_data(data, ["delay(u, 1)"]), "no term with a delay"),
        (lambda data: found().predict(data[:, :5], steps=1, key=jax.random.key(0)), "look back by"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(recording())
