"""`jaxspde fit`, and the figure of the sensors that it shares with `discover`."""

import dataclasses
import json
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from given import equation, result

import jaxspde
from jaxspde import discovery
from jaxspde.results import Instrument

X = np.array([0.0, 0.6, 1.5, 2.7, 4.2, 6.0])
DIFFUSIVITY = 0.8


@pytest.fixture
def rod():
    """A table of Ångström's waves, u = exp(-k x) cos(ω t - k x) with k = sqrt(ω / 2D), read by offset sensors."""
    rng, t = np.random.default_rng(0), 0.5 * np.arange(400)[:, None]
    waves = [(omega, np.sqrt(omega / (2 * DIFFUSIVITY))) for omega in (0.07, 0.19)]
    u = sum(np.exp(-k * X) * np.cos(omega * t - k * X) for omega, k in waves)
    read = u + 0.03 * rng.normal(size=len(X)) + 0.005 * rng.normal(size=u.shape)
    rows = np.stack(np.broadcast_arrays(t, X, read), -1).reshape(-1, 3)
    np.savetxt("rod.csv", rows, delimiter=",", header="t,x,u", comments="")
    return "rod.csv"


@pytest.fixture
def calls(monkeypatch):
    """What `fit` is called with. It answers at once."""
    found, seen = dataclasses.replace(result({"u": equation({"u_xx": 1.0}, {})}), method="given"), []

    def fit(data, drift, *, parameters=None, diffusion_library=None, assume=None, progress=False):
        seen.append((data, drift, parameters, diffusion_library, assume))
        return found

    monkeypatch.setattr(discovery, "fit", fit, raising=False)
    return seen


def test_the_diffusivity_of_a_rod(run, rod):
    status, out, err = run(f"fit {rod} --drift 'D*u_xx' --units t=s,x=mm --json --out found --report rod.html")
    assert status == 0, err
    saved = json.loads(out)
    assert saved["method"] == "given" and saved["parameters"]["D"]["mean"] == pytest.approx(DIFFUSIVITY, rel=0.05)
    assert sorted(os.listdir("found")) == ["diagnostics_u.png", "result.json", "sensors.png", "terms.png"]
    assert "jaxspde fit rod.csv" in Path("rod.html").read_text(encoding="utf-8")


def test_the_flags_reach_fit(run, rod, calls):
    flags = "--parameters K=0.1:10 --diffusion-terms 1,u --assume sensor_noise=yes --units x=mm --json"
    status, out, _ = run(f"fit {rod} --drift -r*u/K {flags}")
    data, *options = calls[0]
    assumed = jaxspde.Assumptions(sensor_noise=True)
    assert status == 0 and options == ["-r*u/K", {"K": (0.1, 10)}, jaxspde.Library(["1", "u"]), assumed]
    assert data.units == {"x": "mm"} and data._readings.positions[:, 0].tolist() == X.tolist()
    assert json.loads(out)["provenance"]["call"].startswith("jaxspde.fit(data, drift='-r*u/K', parameters=")


def test_several_fields_are_named(run, refused, calls):
    jaxspde.Ensemble(dict.fromkeys("uvf", np.ones((1, 5, 8))), dt=1, dx=1, inputs="f").save("pair.npz")
    assert run("fit pair.npz --drift 'u: D*u_xx + f, v: D*v_xx'").status == 0
    assert calls[0][1] == {"u": "D*u_xx + f", "v": "D*v_xx"}
    assert "does not say which field" in refused("fit pair.npz --drift D*u_xx")


@pytest.mark.parametrize(
    ("flags", "message"),
    [("", "required: --drift"), ("--drift D*u_xx,r*u", "Join terms with +"), ("--drift u --out a.json", "a folder")],
)
def test_bad_flags_are_refused_before_the_fit(refused, rod, calls, flags, message):
    assert message in refused(f"fit {rod} {flags}") and not calls


@pytest.mark.filterwarnings("ignore:diagnostics_u.png was not drawn")
@pytest.mark.parametrize("command", ["discover", "fit --drift D*u_xx"])
def test_out_holds_a_figure_of_the_sensors_only_while_the_result_has_some(run, rod, monkeypatch, command):
    def write(instrument):
        found = result({"u": equation({"u_xx": 1.0}, {}, instrument=instrument)})
        monkeypatch.setattr(discovery, command.split()[0], lambda data, **_: found, raising=False)
        assert run(f"{command} {rod} --out found").status == 0
        return Path("found/sensors.png").exists()

    def unchecked(*_, **__):
        raise ValueError("This test needs no check.")

    monkeypatch.setattr(jaxspde.Discovery, "check", unchecked)
    monkeypatch.setattr(jaxspde.Discovery, "plot_sensors", lambda found, data: plt.subplots(2)[1], raising=False)
    assert write(Instrument(0.1, 0.0, 0.0, X[:, None], *np.ones((4, len(X)))))
    assert not write(Instrument(0.1, 0.0, 0.0, np.empty((0, 1)), *np.ones((4, 0))))
    Path("found/sensors.png").write_text("a photograph of the bench")
    assert write(None)
