"""Faults of real instruments: each is found, mended and named, and a sound recording has none."""

import jax
import numpy as np
import pytest
from continuous import PLUME, WELLS, field, noisy, pixels, points
from recordings import NODES, codes, discover, ensemble, record

import jaxspde
from jaxspde import Assumptions
from jaxspde.preprocessing import FAULTS, mend

RNG = np.random.default_rng
LEVEL = 10.0
FRAME = np.arange(101)[:, None]
SEEK = dict.fromkeys(FAULTS)


def film():
    return LEVEL + pixels(field())


def stalled(u, runs=slice(None)):
    u = u.copy()
    u[runs, 1::10] = u[runs, :-1:10]
    return u


def hot(u):
    u = np.where(RNG(3).random(u.shape) < 2e-3, 30, u)
    u[0, 50:52, 7] = u[1, 0, 3] = u[2, -1, 0] = 30
    return u


SPOILED = {
    "repeats": (stalled, "repeat the one before"),
    "outliers": (hot, "Hot pixels"),
    "saturation": (lambda u: np.minimum(u, np.quantile(u, 0.97)), "saturated"),
    "uneven_light": (lambda u: u * (1 + 0.3 * np.cos(2 * np.pi * np.arange(NODES) / NODES)), "uneven"),
    "flicker": (lambda u: u * (1 + 0.05 * RNG(4).standard_normal((*u.shape[:2], 1))), "flickers"),
    "bleaching": (lambda u: u * np.exp(-FRAME / 150), "bleaching"),
}


def faults_in(u, **options):
    return mend(ensemble(u, **options), SEEK).faults


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_mended_and_named(fault):
    spoil, words = SPOILED[fault]
    found = discover(ensemble(spoil(film()), dt=0.05))
    drift = found.equations["u"].drift.coefficients
    assert [name for name in FAULTS if getattr(found.assumptions, name)] == [fault]
    assert any(words in note and f"{fault}=False" in note for note in found.notes)
    assert {term: c for term, c in drift.items() if term != "1"} == pytest.approx(PLUME, rel=0.15)
    assert jaxspde.Discovery.from_dict(found.to_dict()).assumptions == found.assumptions


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_can_be_left_or_assumed(fault):
    assert fault not in mend(ensemble(SPOILED[fault][0](film())), SEEK | {fault: False}).faults
    assumed = mend(ensemble(film()), SEEK | {fault: True})
    assert assumed.faults == [fault]
    np.testing.assert_allclose(assumed.data.read()["u"], film(), rtol=0.05)


def front():
    """It reaches 1 exactly, and stays there."""
    return np.tanh((0.3 * FRAME - np.arange(NODES)) / 2)[None].astype(np.float32) / 2 + 0.5


def invasion():
    """A front that advances, with noise in proportion to the field."""
    return np.exp(0.05 * RNG(0).standard_normal((20, 101, NODES))) / (1 + np.exp((np.arange(NODES) - 0.05 * FRAME) / 2))


def decaying():
    return np.exp(-FRAME / 50) * (3 + np.sin(2 * np.pi * (np.arange(NODES) - 0.2 * FRAME) / NODES))[None]


@pytest.mark.parametrize(
    "make",
    [
        record,
        film,
        front,
        invasion,
        decaying,
        lambda: noisy(decaying(), 0.05),
        lambda: front() * (1 + 0.25 * RNG(0).standard_normal((20, 101, NODES))),
        lambda: RNG(0).poisson(0.05, (20, 101, NODES)),
        lambda: (3 * decaying()).round(),
        lambda: np.exp(2 * pixels(field())),
        lambda: film() + 2 * np.cos(2 * np.pi * np.arange(NODES) / NODES),
        lambda: film() + RNG(0).standard_normal((60, 101, 1)),
    ],
    ids=["lattice", "film", "front", "invasion", "decay", "noisy decay", "proportional", "photons",
         "coarse", "lognormal", "profile", "glare"],
)  # fmt: skip
def test_physics_is_not_taken_for_a_fault(make):
    assert faults_in(make()) == []


def test_a_stuck_node_is_masked_and_a_wall_is_not():
    u = film()
    u[..., 0], u[..., 9] = 0, 4
    missing = np.isnan(mend(ensemble(u, boundary="dirichlet"), SEEK).data.read()["u"])
    assert np.flatnonzero(missing.any((0, 1))).tolist() == [9]


def test_a_mended_view_does_not_depend_on_how_it_is_read():
    data = mend(ensemble(stalled(hot(film()), slice(0, 30))), SEEK).data
    whole = data.read()["u"]
    assert np.isnan(whole[:30, 11]).all() and not np.isnan(whole[30:, 11]).all(-1).any()
    assert np.nanmax(whole) < 30 and np.isnan(whole[30:]).mean() < 3e-3
    for runs, frames in [(slice(0, 2), slice(49, 51)), (slice(None, None, 7), slice(3, None, 5))]:
        np.testing.assert_array_equal(data.read(runs, frames)["u"], whole[runs, frames])


def test_a_doubled_frame_rate_is_undone():
    data = mend(ensemble(film().repeat(2, 1)[:, :-1], dt=0.5), SEEK).data
    np.testing.assert_array_equal(data.times, np.arange(101))
    np.testing.assert_array_equal(data.read()["u"], film())


def test_hot_pixels_do_not_reach_a_cubic():
    found = discover(ensemble(hot(points(field("wells"))), dt=0.05))
    assert found.equations["u"].drift.coefficients == pytest.approx(WELLS, rel=0.1)


def smooth():
    return record(noise=lambda rng, u: 0, substeps=10)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda u: u * (1 + 0.05 * RNG(1).standard_normal(u.shape)),
        lambda u: RNG(1).poisson(300 * (u + 5)) / 300 - 5,
        lambda u: u + 0.02 * sum(np.roll(RNG(1).standard_normal(u.shape), j, -1) for j in range(4)),
        lambda u: (20 * u).round() / 20,
    ],
    ids=["proportional", "Poisson", "smooth in space", "quantized"],
)
def test_sensor_noise_of_any_kind_is_no_process_noise(spoil):
    equation = discover(spoil(smooth())).equations["u"]
    assert equation.drift.coefficients == pytest.approx(WELLS, rel=0.1)
    assert not equation.diffusion.selected.any()


def test_a_field_about_300_is_printed_about_300():
    found = discover(ensemble(300 + pixels(field()), dt=0.05))
    assert found.equations["u"].drift.coefficients == pytest.approx(PLUME | {"1": 300}, rel=0.1)
    first = str(found).splitlines()[0]
    assert "(u - 300)" in first and first.count("±") == 3
    assert str(jaxspde.Discovery.from_dict(found.to_dict())) == str(found)
    assert "300" in found.to_latex()
    forecast = found.predict(np.full(NODES, 300.0), steps=50, key=jax.random.key(0)).fields["u"]
    assert abs(forecast.mean() - 300) < 0.5
    assert not codes(found)


def test_no_brightness_can_be_assumed_of_a_signed_field():
    with pytest.raises(ValueError, match="no positive mean"):
        discover(record(), assume=Assumptions(flicker=True))
