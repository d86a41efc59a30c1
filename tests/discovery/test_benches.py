"""A few unequal sensors, or a few frames, against exact solutions."""

import jax
import numpy as np
import pytest
from recordings import codes, ensemble, record
from rods import DIFFUSIVITY, GAINS, LOSS, OFFSETS, POSITIONS, SENSOR_SD, TIMES, found_rod, rod, thermal_waves

import jaxspde
from jaxspde.discovery.likelihood.sample import film_samples, sensor_sample
from jaxspde.discovery.likelihood.scoring import Likelihood


def test_a_rod_gives_its_equation_and_no_noise():
    found = found_rod()
    equation = found.equations["u"]
    assert equation.estimator == "likelihood" and codes(found) == []
    assert equation.drift.coefficients == pytest.approx({"u_xx": DIFFUSIVITY, "u": -LOSS}, rel=0.04)
    assert not equation.diffusion.selected.any() and equation.measurement_sd == pytest.approx(SENSOR_SD, rel=0.15)


def test_the_rooms_temperature_is_not_put_down_to_the_sensors():
    warm = jaxspde.Ensemble.from_points(rod()._readings.values["u"] + 3, POSITIONS[:, None], times=TIMES)
    equation = jaxspde.discover(warm, found_rod().equations["u"].drift.names).equations["u"]
    assert equation.drift.coefficients == pytest.approx({"1": 3 * LOSS, "u": -LOSS, "u_xx": DIFFUSIVITY}, rel=0.1)
    assert abs(equation.instrument.offsets).max() < 0.1


def test_each_sensors_offset_and_gain_are_found_and_saved():
    found_rod().save("rod.json")
    instrument = jaxspde.Discovery.load("rod.json").equations["u"].instrument
    np.testing.assert_array_equal(instrument.positions[:, 0], POSITIONS)
    offsets = OFFSETS + (GAINS - 1) * instrument.level
    assert (abs(instrument.offsets - offsets) < 3 * instrument.offset_errors).all()
    assert (abs(instrument.gains - GAINS) < 3 * instrument.gain_errors).all()
    # What a steady profile of the rod could not mimic is known closely.
    assert np.diff(instrument.offsets, 2) == pytest.approx(np.diff(offsets, 2), abs=0.01)


def test_smoothing_takes_the_instrument_out_and_fills_a_gap():
    values = rod(seed=1)._readings.values["u"].copy()
    values[:, 100:140, 2:4] = np.nan
    data = jaxspde.Ensemble.from_points(values, POSITIONS[:, None], times=TIMES)
    mean, sd = (np.asarray(part.fields["u"][0]) for part in found_rod().smooth(data))
    error = mean - thermal_waves(np.asarray(data.grid.x), TIMES)
    assert np.std(error - error.mean(0)) < 2 * SENSOR_SD and abs(error).max() < 0.06
    assert np.mean(abs(error) < 2.5 * sd) > 0.9


def test_a_forecast_lets_the_edges_wander():
    data = rod()
    paths = np.asarray(found_rod().predict(data, steps=10, realizations=60, key=jax.random.key(0)).fields["u"])
    error = paths.mean(0) - thermal_waves(np.asarray(data.grid.x), TIMES[-1] + 0.5 * np.arange(11))
    assert np.mean(abs(error) < 2.5 * paths.std(0)) > 0.9
    assert paths.std(0)[-1, 0] > 5 * paths.std(0)[0, 0] and paths.std(0)[-1, 0] > 3 * paths.std(0)[-1, -1]


def test_the_figure_follows_inner_sensors_from_the_outer_ones():
    axes = found_rod().plot_sensors(rod())
    readings, forecast = (line.get_ydata() for line in axes[2].lines if len(line.get_ydata()))
    assert len(axes) == len(POSITIONS) and np.std(readings - forecast) < 2 * SENSOR_SD


def test_a_given_equation_has_its_constants_and_is_warned_of_what_it_lacks():
    whole, short = (jaxspde.fit(rod(), drift) for drift in ("(L^2*u_xx - u)/tau", "D*u_xx"))
    constants = {name: constant.mean for name, constant in whole.parameters.items()}
    assert constants == pytest.approx({"L": np.sqrt(DIFFUSIVITY / LOSS), "tau": 1 / LOSS}, rel=0.04)
    assert codes(whole) == [] and "library_incomplete" in codes(short)
    table = jaxspde.compare({"short": short, "whole": whole}, rod(seed=2))
    assert list(table.index) == ["whole", "short"] and table.loc["short", "difference"] < -3 * table.loc["short", "se"]


def test_a_fit_that_is_cut_short_is_a_warning(monkeypatch):
    monkeypatch.setattr("jaxspde.discovery.likelihood.scoring._MOST_STEPS", 1)
    monkeypatch.setattr("jaxspde.discovery.likelihood.search._MOST_ROUNDS", 1)
    found = jaxspde.discover(rod(), found_rod().equations["u"].drift.names)
    assert "not_converged" in codes(found) and np.isfinite(found.equations["u"].drift.mean).all()


def test_a_filter_that_runs_away_from_every_start_leaves_the_moments_answer(monkeypatch):
    quadratic = Likelihood.quadratic
    monkeypatch.setattr(Likelihood, "quadratic", lambda *a: (q := quadratic(*a))._replace(value=q.value * np.nan))
    found = jaxspde.discover(rod(), found_rod().equations["u"].drift.names)
    assert "not_converged" in codes(found) and found.equations["u"].estimator == "moments"


def test_a_spot_in_six_photographs_under_a_fixed_pattern():
    rng, x, t = np.random.default_rng(0), np.arange(24.0), np.array([0, 1, 2.5, 4.5, 7, 10])
    spread = 5 + 2 * 0.6 * t[:, None, None]
    u = 1 - 3 / spread * np.exp(-((x[:, None] - 11) ** 2 + (x - 12) ** 2) / (2 * spread))
    seen = u + 0.01 * rng.normal(size=(24, 24)) + 0.003 * rng.normal(size=u.shape)
    data = jaxspde.Ensemble(seen[None], times=t, dx=1)
    found = jaxspde.discover(data, ["u", "u_x", "lap(u)"])
    assert found.equations["u"].drift.coefficients == pytest.approx({"lap(u)": 0.6}, rel=0.04)
    assert "few_frames" not in codes(found) and found.equations["u"].instrument.offset_sd == pytest.approx(
        0.01, rel=0.5
    )
    assert np.std(found.smooth(data).mean.fields["u"][0] - u) < 0.005


def test_a_constant_inside_a_term():
    """Michaelis-Menten uptake at every node has the implicit solution u + K log u = const − V t."""
    from scipy.special import lambertw

    rng, t = np.random.default_rng(0), np.linspace(0, 4, 16)[:, None]
    start = 1.7 + np.sin(2 * np.pi * np.arange(16) / 16)
    u = 0.8 * lambertw(start / 0.8 * np.exp((start - 1.2 * t) / 0.8)).real
    data = jaxspde.Ensemble(u[None] + 0.001 * rng.normal(size=u.shape), times=t[:, 0], dx=1, boundary="periodic")
    found = jaxspde.fit(data, "-V*u/(K + u)")
    for name, truth in {"V": 1.2, "K": 0.8}.items():
        assert abs(found.parameters[name].mean - truth) < 3 * found.parameters[name].sd < 0.3 * truth
    ahead = found.predict(start, steps=15, key=jax.random.key(0), sample=False).fields["u"][0]
    np.testing.assert_allclose(ahead, u, atol=0.03)


def test_clean_data_fits_a_given_equation_by_its_moments_and_may_contradict_it():
    data = ensemble(record())
    found = jaxspde.fit(data, "D*u_xx + r*u*(1 - u^2)")
    assert found.equations["u"].estimator == "moments" and codes(found) == []
    for name, truth in {"D": 1, "r": 2}.items():
        assert abs(found.parameters[name].mean - truth) < 4 * found.parameters[name].sd < 0.2 * truth
    bounded = jaxspde.fit(data, "D*u_xx + r*u*(1 - u^2)", parameters={"D": (0.1, 0.5)})
    assert bounded.parameters["D"].mean == pytest.approx(0.5) and "D has run to its bound" in str(bounded.warnings)


@pytest.mark.parametrize(
    ("drift", "options", "message"),
    [
        ("a*b*u_xx", {}, "No data can fix a and b"),
        ("D*T_xx", {}, "'T', which is no field"),
        ("D*uxx", {}, "names none of the data's fields"),
        ("D*u_xx - u_t", {}, "first order in time"),
        ({"v": "D*v_xx"}, {}, "an equation for each of u"),
        ("D*u_xx", {"parameters": {"K": (1, 2)}}, "holds no constant 'K'"),
    ],
)
def test_a_bad_equation_is_refused_by_cause(drift, options, message):
    with pytest.raises(ValueError, match=message):
        jaxspde.fit(rod(), drift, **options)


def test_a_long_smooth_record_is_thinned_and_keeps_its_true_times():
    times = 0.01 * np.arange(20_000)
    data = jaxspde.Ensemble(thermal_waves(np.arange(6.0), times)[None], times=times, dx=1)
    sample = sensor_sample(data, np.arange(6.0)[:, None])
    assert sample.times.size <= 512 and sample.share > 0.95 and np.allclose(np.diff(sample.raw.times), 0.01)
    np.testing.assert_allclose(sample.values["u"][0], thermal_waves(np.arange(6.0), sample.times[0]), atol=1e-3)


def test_a_large_film_is_sampled_in_bounded_pieces_at_their_true_places():
    x = np.arange(400.0)
    data = jaxspde.Ensemble(np.broadcast_to(x[:, None] + 2 * x, (2, 40, 400, 400)), dt=1, dx=1)
    sample = next(film_samples(data))
    assert sample.values["u"].size <= 2**16 and sample.raw.grid.dx == (1, 1)
    for part in (sample, sample.raw):
        np.testing.assert_allclose(part.values["u"][0, 0], part.grid.x + 2 * part.grid.y)


def test_thinning_does_not_step_over_a_cycle_at_one_sensor():
    hours = np.arange(17_000.0)[:, None]
    u = np.sin(hours / 1400) + 0.5 * np.sin(2 * np.pi * hours / 24) * np.exp(-np.arange(6.0))
    sample = sensor_sample(jaxspde.Ensemble(u[None], dt=1, dx=1), np.arange(6.0)[:, None])
    assert np.diff(sample.times).max() <= 4 and sample.runs == 1
