"""Reactions far under 1% of the drift, and the errors that must not be taken for them."""

import pytest
from recordings import LIBRARY, assert_recovers, codes, discover, record

from jaxspde import Assumptions


def faint(rng, u):
    return 1e-3 * rng.standard_normal(u.shape)


def cubic(u):
    return -1e-3 * u**3


@pytest.mark.parametrize(("term", "reaction"), [("u^3", cubic), ("u", lambda u: -1e-3 * u)])
def test_a_reaction_that_diffusion_dwarfs_is_found(term, reaction):
    found = discover(record(1, reaction, faint))
    assert_recovers(found.equations["u"].drift, {term: -1e-3, "u_xx": 1})
    assert not found.warnings


def test_a_dwarfed_reaction_outside_the_library_is_named():
    found = discover(record(1, cubic, faint), [term if term != "u^3" else "u_xxx" for term in LIBRARY])
    assert codes(found)[0] == "library_incomplete"
    assert "candidate is u^3" in found.warnings[0].message


def test_a_discrepancy_set_by_hand_holds_for_reactions_too():
    found = discover(record(1, cubic, faint), assume=Assumptions(discrepancy=0.01))
    assert set(found.equations["u"].drift.coefficients) == {"u_xx"}


@pytest.mark.parametrize("library", [LIBRARY, ["1", "u", "u^2", "u^3", "u_x", "u_xx"]])
def test_the_error_of_a_time_rule_is_not_taken_for_a_reaction(library):
    found = discover(record(2, lambda u: 0, faint, substeps=2), library)
    assert set(found.equations["u"].drift.coefficients) == {"u_xx"}
    assert "library_incomplete" not in codes(found)
