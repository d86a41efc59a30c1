"""Exact solutions without process noise, seen through imperfect sensors."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import jaxspde
from jaxspde import diagnostics
from jaxspde.results import Fit


def proportional(u, share):
    return (u * (1 + share * np.random.default_rng(0).standard_normal(u.shape)))[None]


def test_a_spreading_drop_in_the_middle_of_a_dark_view():
    # Barenblatt's solution of u_t = lap(u²). The noise is confined to the drop, so neighbouring modes share it.
    t, x, y = np.ix_(np.linspace(1, 3, 100), *[np.linspace(-6, 6, 64)] * 2)
    u = (0.25 - (x**2 + y**2) / (16 * np.sqrt(t))).clip(0) / np.sqrt(t)
    data = jaxspde.Ensemble(proportional(u, 0.3), dt=2 / 99, dx=12 / 63)
    drift = jaxspde.discover(data, ["1", "u", "u^2", "lap(u)", "lap(u^2)"]).equations["u"].drift
    assert drift.coefficients == pytest.approx({"lap(u^2)": 1}, rel=0.06)


def test_diffusion_is_not_lost_under_the_misfit_of_an_uneven_sensor():
    rng, (t, x, y) = np.random.default_rng(2), np.ix_(np.arange(25.0), np.arange(96.0), np.arange(48.0))
    spread, gains = 30 + 2 * 1.5 * t, gaussian_filter(rng.normal(size=(96, 48)), 2)
    blob = 3000 / spread * np.exp(-((x - 20 - 2.2 * t) ** 2 + (y - 24) ** 2) / (2 * spread))
    seen = blob * (1 + 0.08 * gains / gains.std()) + 0.5 * rng.normal(size=blob.shape)
    found = jaxspde.discover(jaxspde.Ensemble(seen[None], dt=1, dx=1), ["1", "u", "u_x", "u_y", "u_xx", "u_yy"])
    drift = found.equations["u"].drift.coefficients
    assert set(drift) == {"u_x", "u_xx", "u_yy"} and drift["u_x"] == pytest.approx(-2.2, rel=0.05)


@pytest.mark.parametrize(("apart", "expected"), [(0.1, ["ambiguous_terms"]), (0.0, [])])
def test_a_term_is_in_doubt_if_two_others_fit_better_and_do_not_merely_spell_it(apart, expected):
    first, second, third = np.eye(3)
    design, target = np.stack([first + second + apart * third, first, second], 1), 50 * (first + second)
    regression = jaxspde.Regression(design.T @ design, design.T @ target, target @ target, 3.0, 1.0)
    selected = np.array([True, False, False])
    drift = Fit(("u", "u_x", "u_xx"), 50.0 * selected, None, None, selected, (), regression)
    assert [concern.code for concern in diagnostics.of_substitutes("u", drift, np.ones(3, bool))] == expected
