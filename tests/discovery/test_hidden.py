"""Fields that were not recorded, and noise with a memory, on data from a plain NumPy solver."""

import functools

import jax
import numpy as np
import pytest
from recordings import codes, ensemble, record, second

import jaxspde
from jaxspde.discovery.adequacy import Forecasts
from jaxspde.discovery.memory import shows_no_memory

DT, MEMORY = 0.1, 0.5
TERMS = ["1", "u", "u^3", "u_xx"]


def pair(rates, sizes, seed):
    """Two fields on a ring as [field, run, time, x], after their start has been forgotten."""
    rng, h, frames = np.random.default_rng(seed), DT / 20, []
    state = np.zeros((2, 8, 32))
    for _ in range(300):
        for _ in range(20):
            noise = np.reshape(sizes, (2, 1, 1)) * rng.standard_normal(state.shape)
            state = state + h * np.array(rates(*state)) + np.sqrt(h) * noise
        frames.append(state)
    return np.stack(frames[100:], 2)


def assert_covers(fit, truth):
    """Exactly the true terms, each within 3 sds, and with an sd that is under 0.2."""
    assert set(fit.coefficients) == set(truth)
    for name, value in truth.items():
        k = fit.names.index(name)
        assert abs(fit.mean[k] - value) <= 3 * fit.sd[k] < 0.6, name


@functools.cache
def inhibited():
    """u seen through sensor noise, the inhibitor v that was not seen, and what was found."""
    u, v = pair(lambda u, v: (second(u) - 0.5 * u - 2 * v, u - v), (1.0, 0.0), seed=0)
    data = ensemble(u + 0.03 * np.random.default_rng(1).standard_normal(u.shape), dt=DT)
    library = {"u": TERMS, "v": ["u", "v", "v_xx"]}
    return data, v, jaxspde.discover(data, library, hidden="v", known={"u": {"v": -2}})


@functools.cache
def remembering():
    u, _ = pair(lambda u, push: (second(u) + u - u**3 + push, -push / MEMORY), (0.0, 1 / MEMORY), seed=2)
    data = ensemble(u, dt=DT)
    return data, jaxspde.discover(data, TERMS)


def test_both_equations_are_found_from_one_field():
    found = inhibited()[2]
    seen, hidden = found.equations.values()
    assert_covers(seen.drift, {"u": -0.5, "u_xx": 1, "v": -2})
    assert_covers(hidden.drift, {"u": 1, "v": -1})
    assert (seen.hidden, hidden.hidden) == (False, True) and codes(found) == []
    assert any("scale" in note for note in found.notes)


def test_a_saved_result_smooths_out_the_hidden_field():
    data, v, found = inhibited()
    found.save("hidden.json")
    mean, sd = (np.asarray(part.fields["v"]) for part in jaxspde.Discovery.load("hidden.json").smooth(data))
    assert np.corrcoef(mean[:, 30:].ravel(), v[:, 30:].ravel())[0, 1] > 0.9  # once its unknown start has faded
    assert np.mean(abs(mean - v) < 3 * sd) > 0.8


def test_a_forecast_starts_from_the_hidden_field_as_it_was_estimated():
    data, v, found = inhibited()
    ahead = found.predict(data, steps=2, key=jax.random.key(0))
    assert np.corrcoef(np.ravel(ahead.fields["v"][:, 0]), v[:, -1].ravel())[0, 1] > 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": "u"}, "is in the data"),
        ({"hidden": "v", "vary": "x"}, "fitted by the likelihood"),
        ({"hidden": "v", "assume": jaxspde.Assumptions(lag=2)}, "has no lag"),
        ({"hidden": "v", "diffusion_library": ["1", "v^2"]}, "cannot depend on the hidden field"),
        ({"hidden": "v", "known": {"v": {"u": 1}}}, "would set the scale"),
    ],
)
def test_what_a_hidden_field_cannot_do_is_refused_by_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jaxspde.discover(ensemble(record(runs=2)), **options)


def test_noise_with_a_memory_is_found_unasked():
    found = remembering()[1]
    equation = found.equations["u"]
    assert list(found.equations) == ["u"] and codes(found) == []
    assert_covers(equation.drift, {"u": 1, "u^3": -1, "u_xx": 1})
    assert equation.noise_time.mean == pytest.approx(MEMORY, rel=0.2)
    assert equation.diffusion.coefficients == pytest.approx({"1": 1}, rel=0.3)
    assert "remembers" in str(found) and "memory" in found.to_latex()


@pytest.mark.parametrize(
    ("sizes", "innovations_last", "is_ruled_out"),
    [((1.0, 0.0), False, True), ((1.0, 0.0), True, False), ((0.0, 1 / MEMORY), False, False)],
    ids=["white noise", "lasting innovations", "a memory under sensor noise"],
)
def test_a_memory_is_ruled_out_only_by_both_innovations_and_readings(sizes, innovations_last, is_ruled_out):
    u, _ = pair(lambda u, push: (second(u) - u + push, -push / MEMORY), sizes, seed=3)
    sensor, white = np.random.default_rng(4).standard_normal((2, *u.shape))
    innovations = white[:, 1:] + innovations_last * white[:, :-1]
    forecasts = Forecasts(u + 0.2 * sensor, innovations, innovations, np.ones(u.shape[-1]))
    assert shows_no_memory(forecasts) == is_ruled_out


def test_a_few_bright_spots_are_not_taken_for_a_memory():
    """All their modes share one time series, so its chance correlations must count once."""
    rng = np.random.default_rng(0)

    def is_ruled_out():
        u = np.zeros((1, 16, 32, 32))
        u[0, :, [5, 20], [9, 14]] = rng.standard_normal((2, 16)).cumsum(1)
        white = rng.standard_normal(u[:, 1:].shape)
        return shows_no_memory(Forecasts(u, white, white, np.ones((32, 32))))

    assert np.mean([is_ruled_out() for _ in range(40)]) >= 0.9


def test_a_memory_shows_in_a_few_frames_of_many_nodes():
    rate, white = np.random.default_rng(0).standard_normal((2, 1, 7, 32, 32))
    u = (rate[:, :1] + rate).cumsum(1)
    assert not shows_no_memory(Forecasts(u, white[:, 1:], white[:, 1:], np.ones((32, 32))))


def test_a_saved_memory_forecasts_changes_as_smooth_as_the_datas():
    data, found = remembering()
    found.save("memory.json")
    loaded = jaxspde.Discovery.load("memory.json")
    assert loaded.model.noise_time == {"u": found.equations["u"].noise_time.mean}
    ahead = loaded.predict(data, steps=100, key=jax.random.key(0))
    assert list(ahead.fields) == ["u"]

    def persistence(u):
        change = np.diff(u, axis=1)
        return np.mean(change[:, 1:] * change[:, :-1]) / np.mean(change**2)

    assert persistence(ahead.fields["u"]) == pytest.approx(persistence(data.fields["u"]), abs=0.05)


def test_a_check_simulates_the_memory():
    data, found = remembering()
    assert found.check(data[:2]).passed
