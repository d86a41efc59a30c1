"""Each experiment's --quick mode. They run in this process, so that they share compiled code."""

import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import publish
import pytest

ROOT = Path(publish.__file__).parents[1]
FAST = ("demo", "allen_cahn", "heat", "checking")  # the last calls private code, which may move


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    done = {}

    def run(name, *options):
        """The folder and the JSON of a quick run, which is made only once."""
        if (name, *options) not in done:
            out = tmp_path_factory.mktemp(name)
            importlib.import_module(name).main(["--quick", "--out", str(out), *options])
            done[name, *options] = out, json.loads((out / f"{name}.json").read_text(encoding="utf-8"))
        return done[name, *options]

    return run


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in FAST else pytest.mark.slow) for name in publish.EXPERIMENTS]
)
def test_the_docs_show_all_that_an_experiment_writes(run, name):
    out, numbers = run(name)
    docs = "".join(page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
    blocks, figures = list(out.glob("*.md")), list(out.glob("*.png"))
    assert figures
    assert numbers["command"] == f"python experiments/{name}.py --quick"
    for block in blocks:
        assert f"<!-- {block.stem} -->" in docs and f"<!-- /{block.stem} -->" in docs
        assert block.stem.endswith("-headline") or numbers["command"] in block.read_text(encoding="utf-8")
    for figure in figures:
        assert f"figures/{figure.name}" in docs


@pytest.mark.parametrize(("name", "terms"), [("heat", {"u_xx"}), ("allen_cahn", {"u", "u^3", "u_xx"})])
def test_an_example_is_rediscovered_and_forecast_with_the_same_noise(run, name, terms):
    _, numbers = run(name)
    drift = numbers["result"]["equations"]["u"]["drift"]
    assert {term for term, entry in drift.items() if entry["selected"]} == terms
    # With other noise, two means of 200 runs would differ by 0.1 sd at a typical point, and by 0.3 sd somewhere.
    assert numbers["forecast"]["largest_error"] < 0.1 * numbers["forecast"]["largest_sd"]


def test_options_reach_discover_and_both_equations_are_printed(run, capsys):
    _, numbers = run("allen_cahn", "--setup", "released", "--moments", "averaged", "--method", "sindy")
    assert (numbers["result"]["method"], numbers["result"]["moments"]) == ("sindy", "averaged")
    assert numbers["example"]["nodes"] == 65
    printed = capsys.readouterr().out
    assert re.search(r"true +du = \(u - u\^3 \+ u_xx\) dt.*\ndiscovered +du = ", printed)
    assert f"Device: {numbers['device']}" in printed


@pytest.mark.slow
def test_table1_scores_every_method_and_pooling_helps(run):
    runs = run("table1")[1]["runs"]
    cells = {(r["equation"], r["moments"], r["method"]) for r in runs if "varied" not in r["method"]}
    assert len(cells) == 3 * 2 * 3
    for heat in (r for r in runs if r["equation"] == "heat"):
        offsets = {"u_xx": 0.0} | heat["drift"]
        offsets["u_xx"] -= 1
        assert heat["error"] == pytest.approx(np.linalg.norm(list(offsets.values())))
        assert heat["false_positive_rate"] == pytest.approx(100 * (len(offsets) - 1) / 12)
    pooled, averaged = (
        np.median([r["error"] for r in runs if (r["moments"], r["method"]) == (moments, "VB")])
        for moments in ("pooled", "averaged")
    )
    assert pooled < averaged


@pytest.mark.slow
def test_empirical_bayes_climbs_to_the_top_of_the_map(run):
    numbers = run("hyperparameters")[1]
    for study in numbers["averaged"], numbers["pooled"]:
        assert study["default"]["elbo"] == pytest.approx(study["path"]["elbo"][0])
        assert study["tuned"]["elbo"] > study["default"]["elbo"]
    assert numbers["pooled"]["tuned"]["elbo"] > np.max(numbers["pooled"]["elbo"]) - 0.5


@pytest.mark.slow
def test_calibration_tries_each_time_rule_and_pure_noise(run):
    numbers = run("calibration")[1]
    assert {r["rule"] for r in numbers["runs"]} == {"explicit", "semi-implicit", "continuous"}
    assert not any(t["true"] for r in numbers["noise_runs"] for t in r["terms"] if t["side"] == "drift")
    shown = [t for r in numbers["runs"] for t in r["terms"] if t["selected"] and t["side"] == "drift"]
    covered = sum(abs(t["mean"] - t["true"]) < 1.96 * t["sd"] for t in shown)
    assert numbers["overview"]["95% intervals that cover, drift"] == [covered, len(shown)]


@pytest.mark.slow
def test_the_gallery_rediscovers_a_conserved_field_in_two_dimensions(run):
    out, numbers = run("gallery")
    result = numbers["examples"]["cahn_hilliard_cook"]
    assert result["shape"][2:] == [48, 48] and result["drift_error"] < 0.2
    assert ("**fails**" in (out / "gallery.md").read_text(encoding="utf-8")) == bool(result["faults"])


def test_the_demo_finds_its_equation_and_ends_with_a_report(run):
    out, numbers = run("demo")
    assert numbers["drift"] == pytest.approx({"u": -0.4, "u^3": -1, "lap(u)": -2, "lap(lap(u))": -1}, abs=0.1)
    assert not numbers["warnings"] and "<html" in (out / "report.html").read_text(encoding="utf-8")


def test_measurements_are_read_in_their_units_and_publish_no_path(run, tmp_path):
    t, x = np.arange(200)[:, None] / 2419, np.arange(12) / 11
    modes = (np.exp(-(1.2 + 0.44 * k**2) * t) * np.cos(k * x + k) for k in (1, 3, 5))
    np.save(tmp_path / "cable.npy", sum(modes))
    out, numbers = run("measurements", str(tmp_path))
    assert numbers["measurements"]["cable"]["drift"]["u_xx"][0] == pytest.approx(0.44, rel=0.1)
    assert str(tmp_path) not in (out / "measurements.md").read_text(encoding="utf-8")
    with pytest.raises(SystemExit):
        run("measurements", str(tmp_path), "--only", "dye")


def test_a_published_simulation_is_scored_against_its_equation(run, tmp_path):
    t, x = np.arange(100)[:, None] / 100, np.arange(64) / 32
    modes = (np.exp(-0.25 * k**2 * t) * np.cos(k * (x - t) + k) for k in (1, 2, 3, 5, 7))
    np.savez(tmp_path / "convection.npz", u=sum(modes), dt=0.01, dx=1 / 32, x0=0.0, boundary="open")
    out, numbers = run("simulations", str(tmp_path))
    assert numbers["simulations"]["convection"][0]["right"]
    text = (out / "simulations.md").read_text(encoding="utf-8")
    assert "1 of 1" in text and str(tmp_path) not in text


def test_a_script_runs_from_any_folder():
    script = subprocess.run([sys.executable, ROOT / "experiments/heat.py", "--help"], capture_output=True, check=True)
    assert all(option in script.stdout for option in (b"--seed", b"--out", b"--quick"))


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--seed", "-1"], "0 or more"), (["--seeds", "0"], "1 or more"), (["--out", "file"], "--out")],
)
def test_bad_options_are_refused_before_any_work(options, message, capsys):
    Path("file").touch()
    with pytest.raises(SystemExit):
        importlib.import_module("table1").main(options)
    assert message in capsys.readouterr().err.splitlines()[-1]
