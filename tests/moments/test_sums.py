"""The streamed, tiled and factored sums against the same sums written out in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspde
from jaxspde.moments import (
    CENTRAL,
    CONTINUOUS,
    RULES,
    SHARP,
    Basis,
    Candidate,
    Lattice,
    Modes,
    Transform,
    lattice,
    series,
    steps_between,
)
from jaxspde.streaming import Layout, Pieces

DX, DT = 0.5, 0.1
U = np.random.default_rng(0).standard_normal((3, 42, 53))
U[1, 7, 20] = np.nan
DATA = jaxspde.Ensemble(U, dt=DT, dx=DX, boundary="neumann")
BASIS = Basis(jaxspde.Library(["1", "u^2", "u_xx", "x*u_x"])._terms, 4, ("u",))

PADDED = np.pad(U, [(0, 0), (0, 0), (1, 1)], mode="reflect")
SLOPE, CURVE = (PADDED[..., 2:] - PADDED[..., :-2]) / (2 * DX), np.diff(PADDED, 2) / DX**2
THETA = np.stack([U**0, U**2, CURVE, DX * np.arange(53) * SLOPE], -1)
THETA[np.isnan(THETA).any(-1)] = np.nan
RATE = np.diff(U, axis=1) / DT


def over_step(rule):
    now, later = THETA[:, :-1], THETA[:, 1:]
    if rule == "explicit":
        return now + 0 * later
    if rule == "semi-implicit":
        return np.where([False, False, True, False], later, now) + 0 * (now + later)
    ahead = np.pad(THETA, [(0, 0), (0, 2), (0, 0), (0, 0)], constant_values=np.nan)
    cubic = (9 * now + 19 * later - 5 * ahead[:, 2:-1] + ahead[:, 3:]) / 24
    return np.where(np.isnan(cubic), (now + later) / 2, cubic)


def summed(z, other):
    return np.nansum(z[..., :, None] * other[..., None, :], axis=(0, 1, 2))


@pytest.fixture(scope="module")
def sample():
    sample = Lattice(DATA, BASIS)
    assert len(sample.layout.tiles) > 1 < sample.layout.segments
    return sample


@pytest.mark.parametrize("rule", RULES)
def test_moment_conditions(sample, rule):
    z, theta = THETA[:, :-1], over_step(rule)
    np.testing.assert_allclose(sample.design("u", RULES.index(rule)), summed(z, theta), rtol=1e-9)
    np.testing.assert_allclose(sample.products.rates[:, 0], summed(z, RATE[..., None] + 0 * theta)[:, 0], rtol=1e-9)


def test_scores_and_exact_columns_of_the_sample_and_of_a_pass(sample, monkeypatch):
    drift, diffusion, in_play = np.array([0.3, -1, 2, 0.1]), np.array([1, -0.5, 0, 0]), np.array([2, 1])
    candidates = [Candidate("u", rule, drift, diffusion, in_play) for rule in range(len(RULES))]
    whole = [sample.on_sample(candidate) for candidate in candidates]
    monkeypatch.setattr(lattice.Lattice, "complete", False)
    monkeypatch.setattr(lattice.Lattice, "_lean", True)
    for candidate, *both in zip(candidates, whole, sample.on_all(candidates, None, False), strict=True):
        theta = over_step(RULES[candidate.rule])
        e = RATE - ((THETA[:, :-1] + THETA[:, 1:]) / 2 if candidate.rule == CONTINUOUS else theta) @ drift
        residuals = np.stack([RATE - theta @ drift, DT * e**2 - THETA[:, :-1] @ diffusion], -1)
        scores, design = summed(residuals, THETA[:, :-1]), summed(THETA[:, :-1], theta[..., in_play])
        for found, rounding in zip(both, (0, 1e-6), strict=True):  # a lean pass multiplies in single precision
            np.testing.assert_allclose(found.scores, scores, rtol=1e-9, atol=rounding * abs(scores).max())
            np.testing.assert_allclose(found.design[:, :2], design, rtol=1e-9, atol=rounding * abs(design).max())
            assert found.rows == pytest.approx(np.isfinite(e).sum())
            assert found.negative == pytest.approx((np.isfinite(e) & (THETA[:, :-1] @ diffusion < 0)).sum())
        steps, windows = both
        assert steps.clusters > windows.clusters == sample.layout.count
        np.testing.assert_allclose(windows.memory, steps.memory, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-25, 1e25, np.geomspace(1e-50, 1, DATA.frames)], ids=["small", "large", "growing"])
def test_a_lean_pass_keeps_its_precision_at_any_size(x64, monkeypatch, unit):
    u = DATA.fields["u"] * np.reshape(unit, (-1, *[1] * DATA.grid.ndim))
    scaled = Lattice(jaxspde.Ensemble.on_grid({"u": u}, DATA.grid, DATA.times), BASIS)
    candidate = Candidate("u", CONTINUOUS, np.zeros(4), np.zeros(4), np.array([2, 1]))
    exact = scaled.on_sample(candidate)
    monkeypatch.setattr(lattice.Lattice, "complete", False)
    monkeypatch.setattr(lattice.Lattice, "_lean", True)
    (lean,) = scaled.on_all([candidate], None, False)
    np.testing.assert_allclose(lean.scores, exact.scores, rtol=1e-4)
    np.testing.assert_allclose(lean.design, exact.design, rtol=1e-4)


def test_waves_times_terms_cost_one_factor_each():
    waves = [f"{f}({k}*{axis})" for f in ("cos", "sin") for k in range(1, 6) for axis in "xt"]
    plain = ["u", "u^2", "u^3", "u_xx", "u*u_x", "u*u_xx"]
    terms = jaxspde.Library([f"{wave}*{term}" for wave in waves for term in plain])._terms
    assert len(Basis(terms, len(terms), ("u",)).factors) == len(waves) + len(plain)


def test_transformed_terms_are_the_fourier_modes_of_their_values(x64, monkeypatch):
    monkeypatch.setattr(series, "_CALL_VALUES", 2**11)
    monkeypatch.setattr(series, "batch_rows", lambda _: 2**9)
    u, x, t = U[::2, :, :16], DX * np.arange(16), DT * np.arange(42)[:, None]
    terms = jaxspde.Library(["cos(x)*u_xx", "u^2", "sin(t)*u", "x"])._terms
    pieces = Pieces(jaxspde.Ensemble(u, dt=DT, dx=DX, boundary="periodic"))
    modes = Modes.of((16,), (DX,), (True,))
    found = Transform(pieces, Basis(terms, 4, ("u",)), modes, {}, {}, (SHARP, CENTRAL), np.ones(4))(pieces.all[0])
    sharp = np.fft.irfft(-((2 * np.pi * np.fft.rfftfreq(16, DX)) ** 2) * np.fft.rfft(u))
    for j, curve in enumerate([sharp, (np.roll(u, 1, -1) - 2 * u + np.roll(u, -1, -1)) / DX**2]):
        values = np.stack([np.cos(x) * curve, u**2, np.sin(t) * u, x + 0 * u])
        expected = np.fft.rfft(values, norm="ortho").transpose(2, 3, 1, 0).reshape(42, 18, 4)
        planes = np.concatenate([block.terms[j] for block in found.blocks], 2)[:42, :, :18]
        np.testing.assert_allclose(planes[:, 0] + 1j * planes[:, 1], expected, atol=1e-4)


def test_averaged_moments_are_the_papers_regression():
    found = jaxspde.discover(DATA, ["1", "u^2", "u_xx", "x*u_x"], moments="averaged", method="sindy")
    theta = over_step("explicit")
    design = np.nanmean(theta, 0).reshape(-1, 4)
    for side, target in {"drift": RATE, "diffusion": DT * RATE**2}.items():
        mean = np.nanmean(target + 0 * theta[..., 0], 0).ravel()
        regression = found.regression(side=side)
        np.testing.assert_allclose(regression.gram, design.T @ design, rtol=1e-9)
        np.testing.assert_allclose(regression.projection, design.T @ mean, rtol=1e-9)
        assert (regression.target_energy, regression.rows) == pytest.approx((mean @ mean, len(mean)))


@given(st.integers(0, 10**6))
def test_quadrature_is_exact_for_cubics_at_uneven_times(seed):
    rng = np.random.default_rng(seed)
    times, cubic = np.cumsum(rng.uniform(1, 2, 24)), np.polynomial.Polynomial(rng.standard_normal(4))
    values = np.lib.stride_tricks.sliding_window_view(cubic(times), 4)
    exact = np.diff(cubic.integ()(times)) / np.diff(times)
    np.testing.assert_allclose((steps_between(times).cubic[:21] * values).sum(1), exact[:21], rtol=1e-8, atol=1e-8)


def test_a_pause_in_the_recording_is_no_increment():
    assert np.flatnonzero(steps_between(np.r_[0:20, 100:120].astype(float)).weight == 0).tolist() == [19, 39]


@given(st.integers(1, 4), st.integers(2, 90), st.lists(st.integers(2, 70), min_size=1, max_size=2), st.integers(1, 999))
def test_chunks_hold_every_window_once_and_tiles_every_node(runs, steps, shape, most):
    layout = Layout.plan(runs, steps, tuple(shape), most_nodes=most)
    windows = np.concatenate([layout.everything_in(chunk) for chunk in layout.chunks(at_least=3)])
    assert len(np.unique(windows, axis=0)) == len(windows) == layout.count
    owners = np.zeros(shape, int)
    for first, corner in zip(layout.tiles, layout.corners, strict=True):
        owners[tuple(map(slice, first, corner + layout.tile))] += 1
    assert (owners == 1).all()
    assert layout.segments * layout.length >= steps


@given(st.integers(1, 40), st.integers(3, 90), st.integers(2, 40))
def test_pieces_hold_every_increment_once(runs, frames, longest):
    pieces = Pieces(jaxspde.Ensemble(np.broadcast_to(0.0, (runs, frames, 2**12)), dt=1, dx=1), longest)
    owners = np.zeros((runs, frames - 1), int)
    for piece in pieces.all:
        owners[np.ix_(piece.runs, piece.frames[:-1])] += 1
    assert (owners == 1).all()
