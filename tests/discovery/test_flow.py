"""Discovery of incompressible flow, on films from a plain NumPy solver of the vorticity."""

import functools

import jax
import numpy as np
import pytest
import sympy
from recordings import codes

import jaxspde
from jaxspde import diagnostics
from jaxspde.discovery.flow import vector_terms
from jaxspde.moments import Modes
from jaxspde.moments.transverse import Transverse
from jaxspde.space import taper
from jaxspde.terms import parse_term

N, DX, DT, VISCOSITY, DRAG = 32, 2 * np.pi / 32, 0.05, 0.1, 0.5


@functools.cache
def velocity():
    """A stirred layer, [component, run, frame, x, y], with a little sensor noise."""
    rng, h = np.random.default_rng(0), DT / 4
    kx, ky = np.meshgrid(np.fft.fftfreq(N, 1 / N), np.fft.rfftfreq(N, 1 / N), indexing="ij")
    k2 = kx**2 + ky**2

    def flow(w):
        return np.fft.irfft2(np.array([1j * ky * w, -1j * kx * w]) / k2.clip(1))

    def carried(w):
        return -1.0 * (k2 < 120) * np.fft.rfft2((flow(w) * np.fft.irfft2(np.array([1j * kx * w, 1j * ky * w]))).sum(0))

    w, frames, decay = np.zeros((2, *k2.shape), complex), [], np.exp(-(VISCOSITY * k2 + DRAG) * h)
    for step in range(1000):
        push = 3.5 * np.sqrt(h * k2) * np.exp(-k2 / 24) * np.fft.rfft2(rng.standard_normal((2, N, N)))
        first = carried(w)
        w = decay * (w + h / 2 * first) + np.sqrt(decay) * push + h / 2 * carried(decay * (w + h * first) + push)
        if step >= 200 and step % 4 == 0:
            frames.append(flow(w))
    clean = np.stack(frames, 2)
    return clean + 0.02 * clean.std() * rng.standard_normal(clean.shape)


def film(window=False):
    values = velocity()[..., 2:30, 1:29] if window else velocity()
    return jaxspde.Ensemble(
        dict(zip("uv", values, strict=True)), dt=DT, dx=DX, boundary="open" if window else "periodic"
    )


@functools.cache
def found(window):
    return jaxspde.discover(film(window), incompressible="u,v")


each_view = pytest.mark.parametrize("window", [False, True], ids=["box", "window"])


@each_view
def test_the_default_library_gives_navier_stokes(window):
    u, v = (found(window).equations[name] for name in "uv")
    drift = {term: c for term, c in u.drift.coefficients.items() if term != "u"}
    assert drift == pytest.approx({"u*u_x + v*u_y": -1, "lap(u)": VISCOSITY}, rel=0.25 if window else 0.1)
    assert list(v.drift.mean) == list(u.drift.mean)
    assert "u*v_x + v*v_y" in v.drift.coefficients
    assert u.measurement_sd == pytest.approx(0.02 * velocity().std(), rel=0.15)
    assert set(codes(found(window))) <= {"ambiguous_terms"}


@each_view
def test_a_forecast_follows_the_flow(window):
    """With the noise averaged out, it changes as the film went on to."""
    data, again = film(window), jaxspde.Discovery.from_dict(found(window).to_dict())
    ahead = again.predict(data[:1, :100], steps=4, realizations=32, key=jax.random.key(0)).fields["u"]
    last, later = data.fields["u"][0, 99], data.fields["u"][0, 103]
    assert np.std(ahead[:, 0] - last) < 0.05 * last.std()
    assert np.corrcoef((np.mean(ahead[:, -1], 0) - last).ravel(), (later - last).ravel())[0, 1] > 0.25


def test_it_passes_its_check_and_exports():
    result = found(False)
    assert result.check(film()[:1, :80]).passed
    assert result.model.incompressible == ("u", "v")
    assert "no divergence" in str(result)
    assert r"\nabla\cdot(u, v) &= 0" in result.to_latex()
    x, y, t = sympy.symbols("x y t")
    assert result.to_sympy()["v"].drift.coeff(sympy.Function("pressure")(x, y, t).diff(y)) == -1


def test_fit_gives_the_viscosity():
    drift = {c: f"nu*lap({c}) - a*{c} - (u*{c}_x + v*{c}_y)" for c in "uv"}
    result = jaxspde.fit(film(), drift, incompressible="u,v")
    assert abs(result.parameters["nu"].mean - VISCOSITY) < 3 * result.parameters["nu"].sd < 0.2 * VISCOSITY
    assert abs(result.parameters["a"].mean - DRAG) < 3 * result.parameters["a"].sd
    assert not codes(result)


@pytest.mark.parametrize("shape", [(24, 20), (20, 24, 22)])
def test_a_gradient_is_invisible_and_white_noise_stays_white(shape):
    dx, rng = (0.3, 0.4, 0.5)[: len(shape)], np.random.default_rng(0)
    modes = Modes.of(shape, dx, (False,) * len(shape)).only(np.arange(30))
    window = functools.reduce(np.multiply.outer, (taper(n, 1) for n in shape))[None]
    window /= np.sqrt(np.mean(window**2))
    transverse, k = Transverse.of(modes, window), np.array([0.9, -0.5, 0.7])[: len(shape)]
    wave = np.cos(np.tensordot(k * dx, np.indices(shape), 1))

    def seen(vector):
        return transverse.modes_of(vector, window, np.zeros(vector.shape[1], int), modes.from_grid)

    gradient = np.multiply.outer(k, wave)[:, None]
    assert abs(seen(gradient)).max() < 2e-3 * abs(seen(np.roll(gradient, 1, 0))).max()
    assert np.mean(abs(seen(rng.standard_normal((len(shape), 100, *shape)))) ** 2) == pytest.approx(1, rel=0.1)


def test_terms_that_turn_into_each_other_are_one_vector():
    libraries = [["lap(u)", "u*u_x + v*u_y + w*u_z", "T"], ["w*v_z + v*v_y + u*v_x", "lap(v)"], ["lap(w)", "T"]]
    libraries[2].append("u*w_x + v*w_y + w*w_z")
    vectors = vector_terms([list(map(parse_term, own)) for own in libraries], ("u", "v", "w"))
    shapes = [[part is not None for part in vector.components] for vector in vectors]
    assert shapes == [[True] * 3, [True] * 3, [True, False, False], [False, False, True]]
    assert len({vector.name for vector in vectors}) == 4


def test_an_axis_that_points_the_other_way_is_warned_of():
    u, v = velocity()[:, 0, :6]
    assert not list(diagnostics.of_divergence("uv", np.array([u, v]), (DX, DX)))
    for wrong in ([u, -v], [v, u]):
        assert [concern.code for concern in diagnostics.of_divergence("uv", np.array(wrong), (DX, DX))] == [
            "compressible"
        ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": "x"}, "constant coefficients"),
        ({"hidden": "T"}, "takes no incompressible="),
        ({"force": {"u": ["lap(u)"]}}, "one vector term"),
        ({"known": {"u": {"lap(u)": 0.1}}}, "one vector term"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxspde.discover(film(), incompressible="u,v", **options)


def test_fit_refuses_a_coefficient_for_each_component():
    with pytest.raises(ValueError, match="Write the same in front of each"):
        jaxspde.fit(film(), {"u": "a*lap(u)", "v": "b*lap(v)"}, incompressible="u,v")
