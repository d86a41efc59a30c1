"""The printout, its units, and the exports."""

import dataclasses
import sys

import numpy as np
import pytest
import sympy
from given import allen_cahn, equation, result
from matplotlib.mathtext import MathTextParser

import jaxspde
from jaxspde.results import Concern, Profile, notes
from jaxspde.terms import evaluate, parse_term

UNITS = {"t": "s", "x": "mm", "u": "K"}


def words(found):
    return " ".join(str(found).split())


@pytest.mark.parametrize(
    ("term", "unit"),
    [
        ("1", "K/s"),
        ("u", "1/s"),
        ("u^3", "1/(K² s)"),
        ("u_x", "mm/s"),
        ("lap(u)", "mm²/s"),
        ("u*u_x", "mm/(s K)"),
        ("u_xxxx", "mm⁴/s"),
        ("grad(u)^2", "mm²/(K s)"),
        ("u*(1 - u)", ""),
    ],
)
def test_each_coefficient_has_the_unit_that_balances_the_equation(term, unit):
    table = result({"u": equation({term: 2.0}, {"1": 1.0})}, units=UNITS).to_pandas()
    found = table.query("selected").set_index("side").unit
    assert sorted(found["drift"]) == sorted(unit) and found["drift"].partition("/")[0] == unit.partition("/")[0]
    assert found["diffusion"] == "K²/s"


def test_the_printout_has_units_and_no_jargon():
    text = words(allen_cahn(units=UNITS))
    assert "drift u_xx 1.000 ± 0.010 mm²/s over 99%" in text
    assert "the most probable being x (12%)" in text
    assert "is (0.5000 ± 0.0050) K² mm/s" in text  # g² times the spacing
    assert not any(word in text for word in ("PIP", "time rule", "misfit", "moments"))


def test_the_printout_gives_the_equation_then_whether_to_trust_it_then_the_terms():
    plain = allen_cahn(units=UNITS)
    equations = {"u": dataclasses.replace(plain.equations["u"], forecast_share=0.0261)}
    found = dataclasses.replace(plain, equations=equations, warnings=(Concern("few_frames", "Record more."),))
    first, noise, verdict, warning, _, heading, *_ = str(found).splitlines()
    assert first.startswith("du = [") and first.endswith("(Itô; t in s, x in mm, u in K)") and "intensity" in noise
    assert verdict == "It forecasts 2.6% of the change between frames, and takes the rest for noise. 1 warning:"
    assert warning == "WARNING [few_frames] Record more." and heading.split()[:3] == ["part", "term", "coefficient"]
    assert jaxspde.Discovery.from_dict(found.to_dict()).equations["u"].forecast_share == 0.0261
    assert str(plain).splitlines()[2] == "No warnings."


def test_the_remarks_say_what_ran_and_at_which_lag():
    def words(found):
        return " ".join(notes.remarks(found))

    text = words(result(allen_cahn().equations, lag=4))
    assert "the paper's variational Bayes, refined by a search over sets" in text and "Lag 4" in text
    assert "variational" not in words(allen_cahn())  # as saved before the lag was
    assert "Gibbs sampling" in words(dataclasses.replace(allen_cahn(), method="gibbs"))


def test_latex_gives_the_noise_by_its_intensity_and_names_the_calculus():
    for spacing in (0.5, 0.25):  # g² at a node doubles on the finer grid, and the intensity stays
        latex = result({"u": equation({"u": -1.0}, {"1": 0.5 / spacing}, dx=spacing)}).to_latex()
        assert r"\text{intensity of }g\,\mathrm{d}W &= (0.5000 \pm 0.0050)" in latex
        assert r"It\hat{o}" in latex and "independent at each node" in latex
    noiseless = result({"u": equation({"u": -1.0}, {})}).to_latex()
    assert "intensity" not in noiseless and "It" not in noiseless


def test_latex_scales_a_varying_g2_to_the_intensity():
    plain = equation({"u": -1.0}, {"1": 2.0}, dx=0.5)
    profile = Profile(("x",), np.full(4, 2.0), np.full(4, 0.1), (np.arange(4.0),))
    varying = dataclasses.replace(plain, diffusion=dataclasses.replace(plain.diffusion, profiles={"1": profile}))
    assert r"&= 0.5\,c_{1}(x)" in result({"u": varying}).to_latex()


def test_a_greek_name_prints_typesets_saves_and_forecasts():
    found = result({"ρ": equation({"ρ": -2.0, "ρ_xx": 1.0}, {})})
    assert str(found).startswith("dρ = [-(2.000 ± 0.020) ρ + (1.000 ± 0.010) ρ_xx] dt")
    assert r"\rho" in found.to_latex() and found.to_latex().isascii()
    assert MathTextParser("path").parse(f"${parse_term('ρ^2*ρ_xx').latex}$").width > 0
    found.save("result.json")
    forecast = jaxspde.Discovery.load("result.json").predict(np.ones(32), steps=1, sample=False)
    np.testing.assert_allclose(forecast.fields["ρ"][0, 1], 1 - 2 * found.dt, rtol=1e-6)


@pytest.mark.parametrize(
    "term",
    [
        "u*v_xy",
        "lap(u^3)",
        "div(u*grad(v))",
        "dot(grad(u), grad(v))",
        "(u^2)_x",
        "tanh(u)/(3 + v)",
        "abs(v)*sin(x - t)",
    ],
)
def test_sympy_differentiates_a_term_as_the_solver_does(term, x64):
    grid, (x, y, t) = jaxspde.Grid((24, 24), length=2 * np.pi), sympy.symbols("x y t")
    exact = {"u": sympy.sin(x) * sympy.cos(y), "v": sympy.cos(x + 2 * y)}
    sides = result({"u": equation({term: 1.5}, {"u^2": 0.25}), "v": equation({}, {})}, grid).to_sympy()

    def values(expression):
        return sympy.lambdify((x, y, t), expression)(*np.meshgrid(*grid.coordinates, indexing="ij"), 0.3)

    drift = sides["u"].drift.subs({sympy.Function(name)(x, y, t): field for name, field in exact.items()}).doit()
    (expected,) = evaluate([parse_term(term)], {name: values(u) for name, u in exact.items()}, grid, 0.3, True)
    np.testing.assert_allclose(values(drift), 1.5 * expected, atol=1e-9)
    assert sides["u"].diffusion == 0.25 * sympy.Function("u")(x, y, t) ** 2 and sides["v"].drift == 0


def test_the_table_lists_every_candidate():
    table = allen_cahn(units=UNITS).to_pandas().set_index(["side", "term"])
    assert table.loc["drift", "u^3"].tolist() == ["u", True, -2.0, 0.02, "1/(K² s)", 1.0]
    assert table.loc["drift", "x"][["selected", "coefficient", "probability"]].tolist() == [False, 0, 0.12]


def test_a_missing_package_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sympy", None)
    with pytest.raises(ImportError, match=r"\[export\]"):
        allen_cahn().to_sympy()
