"""Discovery on one field in one dimension, against equations that are known."""

import dataclasses

import jax
import numpy as np
import pytest
from recordings import (
    ALLEN_CAHN,
    DT,
    DX,
    LIBRARY,
    NODES,
    RUNS,
    assert_recovers,
    codes,
    discover,
    ensemble,
    record,
    second,
    white,
)

import jaxspde
from jaxspde import Assumptions
from jaxspde.moments import lattice
from jaxspde.streaming import layout

CLEAN, SMOOTH = record(), record(substeps=10)
RNG = np.random.default_rng


def equation(u, **options):
    return discover(u, **options).equations["u"]


@pytest.mark.parametrize(
    ("rule", "options"), [("explicit", {}), ("semi-implicit", {"implicit": True}), ("continuous", {"substeps": 20})]
)
def test_finds_the_equation_and_the_time_rule(rule, options):
    found = discover(record(**options))
    result = found.equations["u"]
    assert_recovers(result.drift, ALLEN_CAHN)
    assert_recovers(result.diffusion, {"1": 1})
    assert result.time_rules[rule] > 0.9
    assert (result.noise, result.continuum_factor, result.measurement_sd) == (jaxspde.NodeNoise(), DX, 0)
    assert not found.warnings


def test_intervals_cover_the_truth():
    scores = []
    for seed in range(16):
        result = equation(record(seed, implicit=bool(seed % 2)), force=list(ALLEN_CAHN))
        for fit, truth in ((result.drift, ALLEN_CAHN), (result.diffusion, {"1": 1})):
            scores += [(fit.mean[k] - truth[name]) / fit.sd[k] for k, name in enumerate(fit.names) if name in truth]
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_a_pass_over_all_the_data_agrees_with_exact_sums(monkeypatch):
    exact = equation(CLEAN)
    monkeypatch.setattr(lattice, "SAMPLE_ROWS", 2**16)
    streamed = equation(CLEAN)
    for side in ("drift", "diffusion"):
        a, b = getattr(exact, side), getattr(streamed, side)
        assert (a.selected == b.selected).all()
        assert (abs(a.mean - b.mean) <= 0.5 * a.sd).all()
        np.testing.assert_allclose(b.sd, a.sd, rtol=0.25)


def test_terms_that_the_sample_misses_get_exact_columns(monkeypatch):
    u = record(reaction=lambda u: 0.3 * (u - u**3), seed=2)
    exact = equation(u).drift
    monkeypatch.setattr(lattice, "SAMPLE_ROWS", 2**12)
    streamed = equation(u).drift
    assert list(streamed.coefficients) == list(exact.coefficients) == ["u", "u^3", "u_xx"]
    assert (abs(streamed.mean - exact.mean) <= 0.7 * exact.sd).all()


def test_a_missing_term_that_only_all_the_data_shows(monkeypatch):
    monkeypatch.setattr(lattice, "SAMPLE_ROWS", 2**12)
    found = discover(record(reaction=lambda u: 0.3 * (u - u**3), seed=2), [name for name in LIBRARY if name != "u^3"])
    assert found.warnings[0].code == "library_incomplete"


def test_a_field_far_from_zero():
    # 2 (v − v³) with v = u − 10.
    assert_recovers(equation(CLEAN + 10).drift, {"1": 1980, "u": -598, "u^2": 60, "u^3": -2, "u_xx": 1})


def test_jax_precision_and_float32_data_change_nothing():
    plain = equation(CLEAN).drift
    with jax.enable_x64(True):
        np.testing.assert_array_equal(equation(CLEAN).drift.mean, plain.mean)
    np.testing.assert_allclose(equation(jax.numpy.asarray(CLEAN)).drift.mean, plain.mean, rtol=1e-4)
    assert not jax.config.jax_enable_x64


def test_units_change_no_pip():
    size, length, clock = 1e-4, 1e3, 1e2
    plain, scaled = equation(CLEAN), equation(ensemble(size * CLEAN, dt=clock * DT, dx=length * DX))
    np.testing.assert_allclose(scaled.drift.pip, plain.drift.pip, atol=1e-6)
    np.testing.assert_allclose(scaled.diffusion.pip, plain.diffusion.pip, atol=1e-6)
    assert scaled.drift.coefficients["u_xx"] == pytest.approx(plain.drift.coefficients["u_xx"] * length**2 / clock)
    assert scaled.diffusion.coefficients["1"] == pytest.approx(plain.diffusion.coefficients["1"] * size**2 / clock)


def test_multiplicative_noise():
    u = record(noise=lambda rng, u: np.sqrt(0.2 + 0.5 * u**2) * white(rng, u))
    assert_recovers(equation(u).diffusion, {"1": 0.2, "u^2": 0.5})
    assert equation(u, diffusion_library=["u^2", "1"]).diffusion.names == ("u^2", "1")


def test_by_default_no_derivative_stands_in_the_noise():
    diffusion = discover(record(noise=lambda rng, u: second(u) * white(rng, u) / 20)).equations["u"].diffusion
    assert all(pip == 0 for name, pip in zip(diffusion.names, diffusion.pip, strict=True) if "_x" in name)


def test_a_forecast_has_the_correlated_noise_that_was_found():
    found = discover(record(noise=lambda rng, u: ((w := white(rng, u)) + np.roll(w, 1, -1)) / np.sqrt(2)))
    assert_recovers(found.equations["u"].drift, ALLEN_CAHN)
    assert_recovers(found.equations["u"].diffusion, {"1": 1})
    assert found.equations["u"].continuum_factor == pytest.approx(2 * DX, rel=0.05)
    innovations = found.predict(np.zeros(NODES), steps=1, realizations=500, key=jax.random.key(0)).fields["u"][:, 1]
    correlations = [np.mean(innovations * np.roll(innovations, lag, -1)) / innovations.var() for lag in (1, 2)]
    np.testing.assert_allclose(correlations, [0.5, 0], atol=0.06)


def test_a_forecast_conserves_mass_if_the_data_does():
    found = discover(record(reaction=np.zeros_like, noise=lambda rng, u: (w := white(rng, u)) - np.roll(w, 1, -1)))
    assert_recovers(found.equations["u"].drift, {"u_xx": 1})
    assert_recovers(found.equations["u"].diffusion, {"1": 2})
    forecast = found.predict(np.ones(NODES), steps=20, realizations=3, key=jax.random.key(0)).fields["u"]
    assert forecast.std() > 0.1
    np.testing.assert_allclose(forecast.sum(-1), NODES, rtol=1e-12)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("substeps", [1, 10])
def test_noise_free_data_has_no_noise_term(substeps, dtype):
    found = discover(record(noise=lambda rng, u: 0, substeps=substeps).astype(dtype))
    assert found.equations["u"].drift.coefficients == pytest.approx(ALLEN_CAHN, rel=0.01)
    assert not found.equations["u"].diffusion.selected.any()
    assert not found.warnings


def test_pure_noise_has_no_drift():
    result = equation(record(reaction=np.zeros_like, viscosity=0))
    assert not result.drift.selected.any()
    assert_recovers(result.diffusion, {"1": 1})


@pytest.mark.parametrize("sd", [0.03, 0.1])
def test_sensor_noise_is_told_from_process_noise(sd):
    found = discover(SMOOTH + sd * RNG(1).standard_normal(SMOOTH.shape))
    assert_recovers(found.equations["u"].drift, ALLEN_CAHN, slack=0.03)
    assert_recovers(found.equations["u"].diffusion, {"1": 1}, slack=0.02)
    assert found.equations["u"].measurement_sd == pytest.approx(sd, rel=0.05, abs=0.003)
    assert not found.warnings


def test_sensor_noise_on_a_smooth_field_is_no_process_noise():
    u = record(noise=lambda rng, u: 0, substeps=10)
    result = equation(u + 0.02 * RNG(1).standard_normal(u.shape))
    assert_recovers(result.drift, ALLEN_CAHN, slack=0.02)
    assert not result.diffusion.selected.any()
    assert result.measurement_sd == pytest.approx(0.02, rel=0.05)


def test_gaps_open_edges_and_unequal_runs():
    u = np.where(RNG(1).random(SMOOTH.shape) < 0.01, np.nan, SMOOTH)
    u[:, :, 20] = u[:, 40:44] = np.nan
    found = discover(ensemble([run[: 101 - i // 2] for i, run in enumerate(u)], boundary="open"))
    assert_recovers(found.equations["u"].drift, ALLEN_CAHN)
    assert any("of the increments were used" in note for note in found.notes)


def test_uneven_steps():
    fine = np.concatenate([SMOOTH, record(substeps=10, seed=1)])
    kept = np.flatnonzero(np.arange(101) % 3 != 1)
    result = equation(ensemble(fine[:RUNS, kept], dt=None, times=DT * kept))
    assert_recovers(result.drift, ALLEN_CAHN)
    assert_recovers(result.diffusion, {"1": 1}, slack=0.02)


def test_data_from_a_spectral_solver():
    wavenumbers = 2 * np.pi * np.fft.rfftfreq(NODES, DX)
    u = record(
        reaction=lambda u: 2 * (u - u**3) - np.fft.irfft(wavenumbers**2 * np.fft.rfft(u)), viscosity=0, substeps=10
    )
    found = discover(u)
    assert found.assumptions.spectral
    assert_recovers(found.equations["u"].drift, ALLEN_CAHN, slack=0.02)


def test_decisions_can_be_set_by_hand():
    assume = Assumptions(blur=1.0, sensor_noise=True, time_rule="explicit", process_noise=False, discrepancy=0.02)
    found = discover(CLEAN, assume=assume)
    result = found.equations["u"]
    assert found.assumptions == dataclasses.replace(
        assume, spectral=found.assumptions.spectral, lag=1, background=False
    )
    assert (result.time_rules, result.discrepancy, result.diffusion.coefficients) == ({"explicit": 1}, 0.02, {})
    assert_recovers(result.drift, ALLEN_CAHN)


def test_prior_knowledge():
    drift = equation(CLEAN, force=["u_x"], known={"u_xx": 1.0}, inclusion={"u^2": 0}).drift
    pip = dict(zip(drift.names, drift.pip, strict=True))
    assert (pip["u_x"], pip["u^2"], drift.coefficients["u_xx"], drift.sd[-1]) == (1, 0, 1, 0)
    assert drift.coefficients == pytest.approx(ALLEN_CAHN | {"u_x": 0}, abs=0.15)


def test_a_term_s_own_prior_multiplies_its_odds():
    k = LIBRARY.index("u^2")
    usual, raised = (equation(CLEAN, inclusion={"u^2": p}).drift.pip[k] for p in (0.1, 0.5))
    assert raised / (1 - raised) == pytest.approx(9 * usual / (1 - usual), rel=0.05)


@pytest.mark.parametrize("moments", ["pooled", "averaged"])
@pytest.mark.parametrize("method", ["vb", "gibbs", "sindy"])
def test_every_method_works_with_both_moments(method, moments):
    # With weak noise even the ensemble mean shows the equation, though the paper's slab shrinks it a little.
    u = record(noise=lambda rng, u: 0.05 * white(rng, u))
    drift = equation(u, method=method, moments=moments).drift
    assert drift.coefficients == pytest.approx(ALLEN_CAHN, rel=0.1)
    assert (drift.pip is None) == (drift.sd is None) == (method == "sindy")


WEAK = record(reaction=lambda u: -0.08 * u, seed=3)


def test_a_weak_term_is_reported_as_unsettled_and_a_threshold_drops_it():
    even = {"inclusion": {"u": 0.5}}
    odds = (pip := equation(WEAK, **even).drift.pip[1]) / (1 - pip)
    options = {"inclusion": {"u": 1.5 / (1.5 + odds)}}  # a prior that leaves odds of 3 to 2
    found = discover(WEAK, **options)
    assert {rival.terms for rival in found.equations["u"].drift.rivals[:2]} == {("u", "u_xx"), ("u_xx",)}
    assert "ambiguous_terms" in codes(found)
    assert list(equation(WEAK, pip_threshold=0.9, **options).drift.coefficients) == ["u_xx"]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (CLEAN[:, :2], {}, "Too few frames"),
        (np.ones_like(CLEAN), {}, "constant in time"),
        (np.nan * CLEAN, {}, "all NaN"),
        (np.where(np.arange(NODES) % 2, CLEAN, np.nan), {}, "too few for 8 terms"),
        (1e100 * CLEAN, {}, "overflow"),
        (CLEAN[..., :2], {}, "too few for a stencil"),
        (CLEAN, {"library": ["w"]}, "unknown field 'w'"),
        (CLEAN, {"method": "lasso"}, "Unknown method"),
        (CLEAN, {"moments": "third"}, "Unknown moments"),
        (CLEAN, {"force": ["u"], "known": {"u": 1}}, "known coefficient"),
        (CLEAN, {"force": {"v": ["u"]}}, "names the field 'v'"),
        (CLEAN, {"inclusion": {"u": 2}}, "inclusion_probability"),
        (CLEAN, {"moments": "averaged", "assume": Assumptions(blur=1)}, "only spectral"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        discover(data, **options)


def test_a_bare_array_is_refused():
    with pytest.raises(TypeError, match="Wrap an array"):
        jaxspde.discover(CLEAN)


def test_a_pass_in_two_parts_adds_up_to_the_whole(monkeypatch):
    # Correlated noise leaves the time rule open on the sample.
    u = record(noise=lambda rng, u: ((w := white(rng, u)) + np.roll(w, 1, -1)) / np.sqrt(2))
    monkeypatch.setattr(lattice, "SAMPLE_ROWS", 2**16)
    whole = equation(u).drift
    monkeypatch.setattr(layout, "_CHUNK_VALUES", 2**13)
    parts = equation(u).drift
    assert list(parts.coefficients) == list(whole.coefficients) == list(ALLEN_CAHN)
    assert (abs(parts.mean - whole.mean) <= 0.5 * whole.sd).all()


def test_a_long_pass_survives_first_parts_that_hold_nothing(monkeypatch):
    monkeypatch.setattr(lattice, "SAMPLE_ROWS", 2**16)
    monkeypatch.setattr(layout, "_CHUNK_VALUES", 2**13)
    u = np.array(CLEAN)
    chunks = layout.Layout.plan(len(u), u.shape[1] - 1, u.shape[2:], most_nodes=None).chunks()
    assert len(chunks) >= 12
    for chunk in chunks[::6]:
        u[chunk.runs] = np.nan
    assert list(equation(u).drift.coefficients) == list(ALLEN_CAHN)
