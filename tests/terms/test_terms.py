import contextlib

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

from jaxspde import Grid, Library
from jaxspde.moments import SHARP, Modes
from jaxspde.statespace.mesh import Mesh, coordinates_of
from jaxspde.terms import (
    check_terms,
    evaluate,
    evaluate_by_symbols,
    linear_part,
    parse_sum,
    parse_term,
    slope_of,
    with_numbers,
)
from jaxspde.terms.operators import OPERATORS, Operator
from jaxspde.terms.printing import to_text
from jaxspde.terms.units import dimension_of

PLANE = Grid((96, 128), length=2 * np.pi)
X, Y = PLANE.x + 0 * PLANE.y, PLANE.y + 0 * PLANE.x
U, V = np.sin(X) * np.cos(Y), np.cos(X)
EXACT = {
    "1": 1 + 0 * X,
    "u^2*u_x": U**2 * np.cos(X) * np.cos(Y),
    "u_xy": -np.cos(X) * np.sin(Y),
    "lap(lap(u))": 4 * U,
    "(v^2)_x": -np.sin(2 * X),
    "div(u*grad(v))": -np.sin(2 * X) * np.cos(Y),
    "dot(grad(u), grad(v))": -np.sin(X) * np.cos(X) * np.cos(Y),
    "grad(v)^2": np.sin(X) ** 2,
    "t*sin(2*x) + exp(-abs(u))/(2 + tanh(y))": 3 * np.sin(2 * X) + np.exp(-abs(U)) / (2 + np.tanh(Y)),
    "(u^2)^0.5": abs(U),
    "max(u, v) - min(u, 0.2)": np.maximum(U, V) - np.minimum(U, 0.2),
    "sign(u + 0.11)*heaviside(v - 0.3)": np.sign(U + 0.11) * (V > 0.3),
    "mean(u^2)*v": V / 4,
    "invlap(u + 3)": -U / 2,
    "(invlap(u))_x": -np.cos(X) * np.cos(Y) / 2,
    "fraclap(u + v + 1, 0.7)": 2**0.7 * U + V,
    "smooth(u_x, 0.5)": np.exp(-0.25) * np.cos(X) * np.cos(Y),
    "shift(u, 3)": np.roll(U, -3, 0),
    "sin'(u) + max'2(u, 0.3)": np.cos(U) + (U < 0.3),
}


@pytest.mark.parametrize(("spectral", "tolerance"), [(False, 4e-3), (True, 1e-8)])
@pytest.mark.parametrize("text", EXACT)
def test_terms_match_calculus(text, spectral, tolerance, x64):
    (value,) = evaluate([parse_term(text)], {"u": U, "v": V}, PLANE, 3.0, spectral)
    np.testing.assert_allclose(value, EXACT[text], atol=tolerance)


@pytest.mark.parametrize("text", EXACT)
def test_the_filters_and_the_lagged_moments_give_terms_the_same_values(text, x64):
    term, values = parse_term(text), {"u": U, "v": V} | coordinates_of(PLANE, jnp.array(3.0))
    symbols = Modes.of(PLANE.shape, PLANE.dx, PLANE.periodic).symbols(SHARP, False)
    np.testing.assert_allclose(evaluate_by_symbols([term], values, symbols, PLANE.dx)[0], EXACT[text], atol=1e-7)
    mesh, flat = Mesh.sharp(PLANE, np.zeros((1, 2)), [term]), {"u": U.ravel(), "v": V.ravel(), "t": jnp.array(3.0)}
    np.testing.assert_allclose(mesh.evaluate([term], flat)[0], EXACT[text].ravel(), atol=1e-7)


def test_a_mean_leaves_out_the_margin_that_joins_open_ends(x64):
    u, margin = np.array([1.0, 2, 6, 50]), np.array([False, False, False, True])
    (value,) = evaluate_by_symbols([parse_term("mean(u)")], {"u": u}, [jnp.ones((1, 3), complex)], [1.0], margin)
    np.testing.assert_allclose(value, 3)


def test_one_entry_makes_an_operator(monkeypatch, x64):
    hilbert = Operator("hilbert", lambda k, dx: -1j * jnp.sign(k[0]), pointwise=False, units=(1, 0), periodic=True)
    monkeypatch.setitem(OPERATORS, "hilbert", hilbert)
    term = parse_term("hilbert(v)_x")
    np.testing.assert_allclose(evaluate([term], {"v": V}, PLANE, spectral=True)[0], V, atol=1e-12)
    assert term.latex == r"(\mathrm{hilbert}(v))_{x}" and dimension_of(term) == {"v": 1, "x": -1} and not term.local


def test_later_operators_leave_their_names_free_for_fields():
    assert parse_term("mean(mean)*max + shift").fields == {"mean", "max", "shift"}
    assert with_numbers("max(u, max)", {"max": 2}) == "max(u, 2)"


def test_divergence_conserves_mass(x64):
    u, v = np.random.default_rng(0).standard_normal((2, 6, 5))
    (value,) = evaluate([parse_term("div(u^2*grad(v))")], {"u": u, "v": v}, Grid((6, 5), dx=0.3))
    assert abs(value.sum()) < 1e-11 < abs(value).max()


def test_values_keep_the_dtype_of_the_field(x64):
    values = evaluate(Library(["1", "x*u_xx", "t"])._terms, {"u": jnp.ones(8, "float32")}, Grid(8, dx=1), 1.0)
    assert {value.dtype for value in values} == {np.dtype("float32")}


def test_a_sum_is_split_into_terms():
    parts = {term.name: c for c, term in parse_sum("0.5*lap(u^3 - u - lap(u)) - u*u_x/4 + u*(1 - u)")}
    assert parts == {"lap(u^3)": 0.5, "lap(u)": -0.5, "lap(lap(u))": -0.5, "u*u_x": -0.25, "u*(-u + 1)": 1}


def test_linear_part():
    assert linear_part(parse_term("lap(lap(v))"), 2) == ("v", {(4, 0, 0): 1, (2, 2, 0): 2, (0, 4, 0): 1})
    assert [linear_part(parse_term(text), 1) for text in ("lap(u^3)", "u*u_xx", "1", "u + 1")] == [None] * 4


def test_polynomial_libraries_have_the_sizes_of_the_paper():
    assert (len(Library.polynomial(6, 5)), len(Library.polynomial(4, 6))) == (42, 35)
    assert "u*v*v_xy" in Library.polynomial(2, 2, fields=["u", "v"], ndim=2).names


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["u*u", "u^2"], "duplicate"),
        (["u_xy", "u_yx"], "duplicate"),
        (["u - u"], "zero everywhere"),
        (["sin(u, v)"], "one argument"),
        (["u'"], "a prime differentiates"),
        (["f'3(u, v)"], "a prime differentiates"),
        (["lap'(u)"], "a prime differentiates"),
        (["u_q"], "not a derivative"),
        (["u_tt"], "left side"),
        (["(u^2)_t"], "only a field"),
        (["curl(u)"], "two components"),
        (["2u"], "expected an operator"),
        (["grad(u)"], "is a vector"),
        (["1/0"], "not a finite"),
        (["(-1)^0.5"], "not a finite"),
        (["__import__('os')"], "expected a field"),
        (["(" * 100 + "u" + ")" * 100], "nested"),
        (["u+" * 3000 + "u"], "characters"),
        (["u^1000"], "exponents"),
        ([], "no terms"),
    ],
)
def test_bad_libraries_are_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        Library(terms)


def test_huge_library_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="over 1000 terms"):
        Library.polynomial(10**9, 10**9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("w_x", "unknown field 'w'"),
        ("u_y", "y axis"),
        ("z*u", "z axis"),
        ("foo(u)", "unknown function 'foo'"),
        ("u(1 - u)", "'\\*' for a product"),
        ("max(u)", "1 of the 2 arguments"),
        ("smooth(u, u)", "one number for the whole"),
        ("shift(u, x)", "one number for the whole"),
        ("mean'(u)", "is linear"),
    ],
)
def test_terms_must_fit_the_data(text, message):
    with pytest.raises(ValueError, match=message):
        check_terms([parse_term(text)], ["u"], 1)


PIECES = [
    *"uvxt_^*/+-(),. 012",
    "sin",
    "lap",
    "div",
    "grad",
    "dot",
    "max",
    "mean",
    "'",
    "_xx",
    "1e308",
    "**",
    "\\",
    "é",
    "٣",
]
TEXTS = st.recursive(
    st.sampled_from(["u", "v2", "x", "u_x", "u_xy", "2", "0.5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "{}+{}",
                "({})*({})",
                "-({})",
                "({})^2",
                "sin({})",
                "lap({})",
                "({})_x",
                "div(({})*grad({}))",
                "max({}, {})",
                "mean({})",
                "invlap({})",
                "fraclap({}, 0.5)",
                "heaviside({})",
                "net'2({}, {})",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=8))
def test_any_text_parses_or_raises_value_error(text):
    with contextlib.suppress(ValueError):
        assert parse_term(text).name == text.strip()


@given(TEXTS)
def test_printing_parses_back_and_typesets(text):
    term = parse_term(text)
    assert parse_term(to_text(term.expr)) == term
    assert MathTextParser("path").parse(f"${term.latex}$").width > 0


@pytest.mark.parametrize(
    ("typed", "same"),
    [
        ("div(u*a, u*b)", "(a*u)_x + (b*u)_y"),
        ("curl(a, b)", "b_x - a_y"),
        ("u_xxt", "(u_t)_xx"),
        ("lap(u)_t", "lap(u_t)"),
        ("u^n", "exp(n*log(u))"),
    ],
)
def test_two_ways_to_write_a_term(typed, same):
    assert parse_term(typed) == parse_term(same) == parse_term(to_text(parse_term(typed).expr))


@pytest.mark.parametrize(
    "text",
    ["tanh(b*u)", "u/(b + u)", "u^b/(2^b + u^b)", "exp(-b/u)", "sqrt(b + u)*cos(b*x)", "div(abs(u - b)*grad(u^b))",
     "lap(sin(b*u)) + log(b*u)", "(u^2 + b)^1.5", "fraclap(u^b, b)", "smooth(u, 1/b)", "max(u, 2*b)*mean(b*u)"],
)  # fmt: skip
def test_the_slope_along_a_constant_is_its_finite_difference(text, x64):
    grid = Grid(16, length=2 * np.pi)
    u, slope = {"u": 2 + np.sin(grid.x)}, slope_of(parse_term(text), "b").name
    texts = [with_numbers(t, {"b": b}) for t, b in ((text, 1.3 + 1e-5), (text, 1.3 - 1e-5), (slope, 1.3))]
    above, below, exact = evaluate([*map(parse_term, texts)], u, grid)
    np.testing.assert_allclose(exact, (above - below) / 2e-5, rtol=1e-5, atol=1e-7)
