"""Exact solutions without process noise, seen through sensors whose error follows the field."""

import numpy as np
import pytest
from recordings import codes

import jaxspde


def proportional(u, share):
    return (u * (1 + share * np.random.default_rng(0).standard_normal(u.shape)))[None]


def test_a_spreading_drop_in_the_middle_of_a_dark_view():
    # Barenblatt's solution of u_t = lap(u²). The noise is confined to the drop, so neighbouring modes share it.
    t, x, y = np.ix_(np.linspace(1, 3, 100), *[np.linspace(-6, 6, 64)] * 2)
    u = (0.25 - (x**2 + y**2) / (16 * np.sqrt(t))).clip(0) / np.sqrt(t)
    data = jaxspde.Ensemble(proportional(u, 0.3), dt=2 / 99, dx=12 / 63)
    drift = jaxspde.discover(data, ["1", "u", "u^2", "lap(u)", "lap(u^2)"]).equations["u"].drift
    assert drift.coefficients == pytest.approx({"lap(u^2)": 1}, rel=0.06)


def test_a_term_that_two_others_could_replace_is_warned_of():
    # One standing wave decays, so the true u_xx and u_x together do just what a plain decay does.
    t, x = np.ix_(np.linspace(0, 1, 100), np.linspace(0, 1, 64))
    u = np.exp(x) * (np.sin(np.pi * x) * np.exp(-1.087 * t) + 0.04 * np.sin(2 * np.pi * x) * np.exp(-4.048 * t))
    data = jaxspde.Ensemble(proportional(u, 0.03), dt=1 / 99, dx=1 / 63)
    found = jaxspde.discover(data, ["1", "u", "u^2", "u_x", "u_xx"])
    assert set(found.equations["u"].drift.coefficients) == {"u_x", "u_xx"} or "ambiguous_terms" in codes(found)
