"""Exact solutions without process noise, seen through sensors whose error follows the field."""

import numpy as np
import pytest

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
    # The field soon has one shape, which only shrinks. So a plain decay does nearly what its diffusion does.
    t, x = np.ix_(np.linspace(0, 0.5, 250), np.linspace(0, 1, 100))
    u = np.exp(x) * (np.sin(np.pi * x) * np.exp(-2.717 * t) + 0.1 * np.sin(2 * np.pi * x) * np.exp(-10.12 * t))
    data = jaxspde.Ensemble(proportional(u, 0.13), dt=0.5 / 249, dx=1 / 99)
    found = jaxspde.discover(
        data, ["u", "u_x", "u_xx"], assume=jaxspde.Assumptions(uneven_light=False, bleaching=False)
    )
    assert list(found.equations["u"].drift.coefficients) == ["u"]
    assert any("u_x and u_xx together fit better than u" in message for _, message in found.warnings)
