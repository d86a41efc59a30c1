"""Each reason to distrust a result, on data that has it."""

import functools

import numpy as np
import pytest
from recordings import ALLEN_CAHN, DX, NODES, RUNS, codes, discover, ensemble, record, white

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


def remembering():
    state = np.zeros((RUNS, NODES))

    def noise(rng, u):
        state[:] = 0.9 * state + 0.1 * white(rng, u)
        return state

    return noise


@pytest.mark.parametrize(
    ("code", "make"),
    [
        (
            "residual_jumps",
            lambda: record(noise=lambda rng, u: white(rng, u) * (1 + 7 * (rng.random(u.shape) < 0.005))),
        ),
        ("residual_memory", lambda: record(noise=remembering())),
        ("coarse_frames", lambda: ensemble(record(1, lambda u: -20 * u, dt=0.2, substeps=40), dt=0.2)),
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


@pytest.mark.parametrize(("shared", "expected"), [(0, []), (1, ["long_range_noise"])])
def test_noise_that_tiles_share_is_reported(shared, expected):
    rng = np.random.default_rng(0)
    innovations = rng.standard_normal((40, 20, 16)) + shared * rng.standard_normal((40, 20, 1))
    assert [c.code for c in diagnostics.of_correlation("u", innovations, jaxspde.Grid(64, dx=1))] == expected
