"""Exact solutions without process noise, seen through sensors whose error follows the field."""

import numpy as np
import pytest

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


@pytest.mark.parametrize(("apart", "expected"), [(0.1, ["ambiguous_terms"]), (0.0, [])])
def test_a_term_is_in_doubt_if_two_others_fit_better_and_do_not_merely_spell_it(apart, expected):
    first, second, third = np.eye(3)
    design, target = np.stack([first + second + apart * third, first, second], 1), 50 * (first + second)
    regression = jaxspde.Regression(design.T @ design, design.T @ target, target @ target, 3.0, 1.0)
    selected = np.array([True, False, False])
    drift = Fit(("u", "u_x", "u_xx"), 50.0 * selected, None, None, selected, (), regression)
    assert [concern.code for concern in diagnostics.of_substitutes("u", drift, np.ones(3, bool))] == expected
