"""Made-up cases of what laboratories measure: few sensors, few frames, heavy noise, and equations that hold roughly."""

import numpy as np
import pytest
from continuous import PLUME, field, noisy, pixels
from recordings import LIBRARY, codes, discover, ensemble, record
from scipy.linalg import expm

import jaxspde

RNG = np.random.default_rng


def test_a_dozen_sensors_of_unequal_gain():
    """A leaky line that is charged from one end. Its components and its sensors differ by a few percent."""
    rng, nodes, dt = RNG(0), 12, 1e-3
    links = 50 * (1 + 0.02 * rng.standard_normal(nodes - 1))
    drift = np.diag(links, 1) + np.diag(links, -1)
    drift -= np.diag(drift.sum(1) + 2.0)
    drift[0] = 0
    step, frames = expm(dt * drift), [np.eye(nodes)[0] * 8]
    for _ in range(800):
        frames.append(step @ frames[-1])
    volts = np.array(frames[10:]) * (1 + 0.01 * rng.standard_normal(nodes)) + rng.normal(0, 0.03, (791, nodes))
    found = jaxspde.discover(jaxspde.Ensemble(volts[None], dt=dt, dx=0.1), ["1", "u", "u_x", "u_xx", "u*u_xx"])
    assert found.equations["u"].drift.coefficients == pytest.approx({"u": -2, "u_xx": 0.5}, rel=0.2)
    assert not found.equations["u"].diffusion.selected.any()


def test_noise_as_large_as_the_signal():
    u = record(reaction=lambda u: -u, noise=lambda rng, u: 0, substeps=10)
    drift = discover(noisy(u, 1.0)).equations["u"].drift
    assert set(drift.coefficients) == {"u", "u_xx"}
    assert all(abs(drift.mean[k] - c) < 3 * drift.sd[k] < 0.5 for k, c in {1: -1, LIBRARY.index("u_xx"): 1}.items())


@pytest.mark.parametrize(("count", "in_doubt"), [(30, False), (1, True)])
def test_five_noisy_frames_leave_room_for_the_truth(count, in_doubt):
    """At lag 0 the counting noise would pass for a diffusivity of dx² / 2 dt, with a narrow interval."""
    x, t = np.linspace(-1, 1, 38), np.arange(5.0)[:, None]
    density = np.exp(0.3 * t) * (1 + 0.8 * np.exp(-0.02 * np.pi**2 * t) * np.cos(np.pi * x))
    data = jaxspde.Ensemble(RNG(0).poisson(count * density, (3, 5, 38)) / count, dt=1, dx=2 / 37)
    found = jaxspde.discover(data, ["u", "u_xx"], force=["u", "u_xx"])
    drift = found.equations["u"].drift
    assert (abs(drift.mean - [0.3, 0.02]) < 3 * drift.sd).all()
    assert ("few_frames" in codes(found)) == in_doubt


def test_a_rough_equation_is_called_an_approximation():
    """A steady wave of forcing, which no term can explain, is a fifth of the drift."""
    wave, clock = 2 * np.pi * np.arange(32) / 32, iter(range(10**6))
    u = record(reaction=lambda u: 0.25 * np.sin(3 * wave + 0.003 * next(clock) + np.arange(60)[:, None]) - u,
               noise=lambda rng, u: 0, substeps=10)  # fmt: skip
    found = discover(noisy(u, 0.001), assume=jaxspde.Assumptions(background=False))
    equation = found.equations["u"]
    assert equation.drift.coefficients == pytest.approx({"u": -1, "u_xx": 1}, rel=0.2)
    assert 0.05 < equation.discrepancy < 0.5
    assert any("is an approximation" in note for note in found.notes)


def test_a_smooth_background_that_the_runs_share_is_seen():
    u = pixels(field()) + 0.3 * np.cos(2 * np.pi * np.arange(32) / 32)
    found = discover(ensemble(u, dt=0.05))
    assert found.assumptions.background
    assert found.equations["u"].drift.coefficients == pytest.approx(PLUME, rel=0.2)


def test_a_steepening_wave_has_no_noise():
    """Burgers' equation by the Cole-Hopf transform. Its finest modes hold nothing but the error of the time rule."""
    x, t, k = np.arange(256) / 16 - 8, 0.1 * np.arange(101)[:, None], 2 * np.pi * np.fft.rfftfreq(256, 1 / 16)
    start = np.fft.rfft(np.exp(4 * np.exp(-(x**2) / 2))) * np.exp(-0.1 * k**2 * t)
    u = -0.2 * np.fft.irfft(1j * k * start) / np.fft.irfft(start)
    equation = discover(ensemble(u[None], dt=0.1, dx=1 / 16)).equations["u"]
    assert equation.drift.coefficients == pytest.approx({"u*u_x": -1, "u_xx": 0.1}, rel=0.01)
    assert not equation.diffusion.selected.any()
