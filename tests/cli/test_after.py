"""Checking, reporting, exporting and continuing from the command."""

import csv
import os
from pathlib import Path

import given
import numpy as np
import pytest
from PIL import Image
from recordings import ensemble, record

import jaxspde
from jaxspde import discovery


@pytest.fixture
def saved():
    given.allen_cahn(units={"t": "s", "x": "mm"}).save("result.json")
    ensemble(record(runs=10)).save("same.npz")


@pytest.fixture
def answers(monkeypatch):
    """Makes `discover` answer with a given result, and lists its calls."""

    def use(found):
        calls = []
        monkeypatch.setattr(discovery, "discover", lambda data, **options: calls.append((data, options)) or found)
        return calls

    return use


def test_one_line_goes_from_a_folder_of_frames_to_a_checked_report(run, answers):
    """Each pixel relaxes to grey by a fifth in a frame, and is pushed by noise with an sd of 6."""
    rng, frame = np.random.default_rng(0), np.full((14, 16), 120.0)
    os.mkdir("film")
    for n in range(80):
        frame = frame + 0.2 * (120 - frame) + 6 * rng.standard_normal(frame.shape)
        Image.fromarray(frame.round().astype(np.uint8)).save(f"film/frame_{n}.png")
    grid = jaxspde.Grid((16, 14), dx=0.5, boundary="open")
    calls = answers(given.result({"u": given.equation({"1": 240.0, "u": -2.0}, {"1": 360.0}, sd=0)}, grid, 0.1))
    line = "discover film --dt 0.1 --dx 0.5 --units t=s,x=mm --hold-out 0.25 --report new/film.html"
    status, out, _ = run(line)
    assert status == 0 and "On the last 20 frames, which the fit did not see:\nCheck passed" in out
    assert calls[0][0].frames == 60 and calls[0][0].units == {"t": "s", "x": "mm", "y": "mm"}
    page = Path("new/film.html").read_text(encoding="utf-8")
    assert f"jaxspde {line}" in page and "Check passed" in page and "data:image/gif" in page


def test_a_failed_check_has_its_own_status(run, saved):
    ensemble(record(runs=10, viscosity=1.3)).save("other.npz")
    assert run("check result.json same.npz").status == 0
    status, out, _ = run("check result.json other.npz --figure check.png")
    assert status == 3 and "patterns fade faster" in out and Image.open("check.png").format == "PNG"


def test_data_that_cannot_be_checked_does_not_cost_the_report(run, answers):
    ensemble(record(runs=1)[:, :8]).save("short.npz")
    answers(given.result(given.allen_cahn().equations, lag=4))
    status, out, err = run("discover short.npz --hold-out 0.25 --report report.html")
    assert status == 1 and out.startswith("du = ") and "Hold out a larger share" in err
    assert "was not checked" in Path("report.html").read_text(encoding="utf-8")


def test_export(run, saved):
    assert run("export result.json").out.startswith("du = [(2.000 ± 0.020) u")
    assert run("export result.json --table t.csv --sympy s.txt --latex e.tex").status == 0
    rows = {row["term"]: row for row in csv.DictReader(Path("t.csv").read_text(encoding="utf-8").splitlines())}
    assert (rows["u_xx"]["coefficient"], rows["u_xx"]["unit"]) == ("1.0", "mm²/s")
    assert "1.0*Derivative(u(x, t), (x, 2))" in Path("s.txt").read_text()
    assert r"(1.000 \pm 0.010)\,u_{xx}" in Path("e.tex").read_text()


def test_continue(run, saved):
    assert run("predict result.json --continue same.npz --steps 4 --out next.npz").status == 0
    data, forecast = jaxspde.load("same.npz"), jaxspde.load("next.npz")
    np.testing.assert_allclose(forecast.read()["u"][:, 0], data.read()["u"][:, -1], atol=1e-6)
    np.testing.assert_allclose(forecast.times, 1 + 0.01 * np.arange(5))


def test_priors_reach_discover(run, saved, answers):
    calls = answers(given.allen_cahn())
    flags = "--prior inclusion_probability=0.3 --inclusion u^3=0.5 --pip-threshold 0.9 --sindy-threshold 0.1"
    assert run(f"discover same.npz {flags}").status == 0
    options = calls[0][1]
    assert (options["prior"].slab_variance, options["prior"].inclusion_probability) == (1, 0.3)
    assert (options["inclusion"], options["pip_threshold"], options["sindy_threshold"]) == (
        {"u": {"u^3": 0.5}},
        0.9,
        0.1,
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("discover same.npz --report same.npz", "must end in .html"),
        ("discover same.npz --hold-out 25", "such as 0.25"),
        ("discover same.npz --units y=mm", "are t, x, u"),
        ("discover same.npz --prior slab=1", "slab_variance"),
        ("export result.json --table same.npz/t.csv", "not a folder"),
        ("check same.npz same.npz", "not a whole JSON file"),
        ("predict result.json --continue same.npz --steps 1 --out same.npz", "would replace"),
    ],
)
def test_bad_flags_are_refused_before_the_work(refused, saved, answers, line, cause):
    calls = answers(None)
    assert cause in refused(line)
    assert calls == [] and sorted(os.listdir()) == ["result.json", "same.npz"]
