"""Each reason to distrust a result, on data that has it."""

import functools

import numpy as np
import pytest
from continuous import noisy
from recordings import ALLEN_CAHN, DX, NODES, RUNS, STEPS, codes, discover, ensemble, record, white

import jaxspde
from jaxspde import diagnostics


def test_a_missing_term_is_named():
    found = discover(
        record(reaction=lambda u: 2 * (u - u**3) + np.gradient(np.tile(u, 3), DX, axis=-1)[:, NODES:-NODES] ** 2)
    )
    assert "library_incomplete" in codes(found)
    assert "best candidate is u_x^2" in found.warnings[0].message


def test_a_term_missing_from_the_noise_is_named():
    found = discover(record(noise=lambda rng, u: np.sqrt(0.2 + 0.5 * u**2) * white(rng, u)), diffusion_library=["1"])
    assert "The g² of u" in found.warnings[0].message
    assert "best candidate is u^2" in found.warnings[0].message


def smoothed_in_time(u):
    """A running mean of five frames, which no noise with a memory can explain."""
    return np.lib.stride_tricks.sliding_window_view(u, 5, axis=1).mean(-1)


@pytest.mark.parametrize(
    ("code", "make"),
    [
        (
            "residual_jumps",
            lambda: record(noise=lambda rng, u: white(rng, u) * (1 + 7 * (rng.random(u.shape) < 0.005))),
        ),
        ("residual_memory", lambda: smoothed_in_time(record())),
        ("coarse_frames", lambda: ensemble(record(1, lambda u: -9 * u, dt=0.2, substeps=40), dt=0.2)),
        ("negative_diffusion", lambda: record(noise=lambda rng, u: np.sqrt((1 - u**2).clip(0)) * white(rng, u))),
        ("ill_posed", lambda: record(noise=lambda rng, u: 0)[:, ::-1]),
    ],
)
def test_trouble_raises_its_warning(code, make):
    found = discover(make())
    assert code in codes(found)
    assert f"[{code}]" in str(found)


def test_a_fit_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr("jaxspde.discovery.selection.fit_vb", functools.partial(jaxspde.fit_vb, max_iterations=1))
    assert "not_converged" in codes(discover(record(), moments="averaged"))


@pytest.mark.parametrize("implicit", [False, True])
def test_the_error_of_substeps_is_never_a_silent_fourth_derivative(implicit):
    found = discover(record(implicit=implicit, substeps=2, viscosity=4))
    assert set(found.equations["u"].drift.coefficients) == set(ALLEN_CAHN) or "coarse_frames" in codes(found)


def test_five_frames_are_few():
    assert "few_frames" in codes(discover(record()[:, :5]))


@pytest.mark.parametrize(("spread", "expected"), [(0.1, []), (0.3, ["inconsistent_scales"])])
def test_coefficients_that_move_far_between_lags_are_reported(spread, expected):
    assert [concern.code for concern in diagnostics.of_spread("u", spread)] == expected


def test_a_still_picture_has_no_dynamics_and_no_other_warning():
    rng = np.random.default_rng(0)
    found = discover(rng.poisson(np.broadcast_to(200 + 40 * rng.standard_normal(NODES), (RUNS, STEPS + 1, NODES))))
    assert codes(found) == ["no_dynamics"] and str(found).startswith("No equation was found for u.")
    assert found.equations["u"].measurement_sd == pytest.approx(200**0.5, rel=0.05)


def test_an_empty_drift_on_a_field_that_moves_is_warned_of():
    found = discover(record(reaction=lambda u: 0 * u, viscosity=0))
    assert "empty_drift" in codes(found) and str(found).startswith("No equation was found for u, beyond its noise")


@pytest.mark.parametrize("spoil", [lambda u: u, lambda u: noisy(u, 0.05)], ids=["on a lattice", "at a lag"])
def test_runs_that_disagree_are_warned_of(spoil):
    speed = np.where(np.arange(RUNS) % 2, 1.0, -1.0)[:, None]
    found = discover(spoil(record(reaction=lambda u: -u + speed * (np.roll(u, 1, -1) - np.roll(u, -1, -1)) / (2 * DX))))
    assert any("The runs disagree" in message and "the term u_x" in message for _, message in found.warnings)


def test_a_remedy_that_does_not_fit_better_is_not_named():
    # The field is pulled towards minus its own mean, which sets off the test for coefficients that vary.
    u = record(reaction=lambda u: 2 * (u - u**3) - 3 * u.mean(-1, keepdims=True))
    found = discover(u)
    assert found.warnings and not any("vary=" in message for _, message in found.warnings)


@pytest.mark.filterwarnings("error")
def test_the_innovations_of_a_filter_that_ran_away_raise_no_warning_from_numpy():
    runaway = np.append(np.geomspace(1, 1e300, 20), [np.inf, -np.inf]).reshape(1, -1, 1)
    assert not list(diagnostics.of_innovations("u", runaway))
