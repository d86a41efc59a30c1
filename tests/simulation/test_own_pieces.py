"""A stepper and a noise that are written with the public names alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspde
from jaxspde import SPDE, Grid, integrate, log_likelihood, simulate
from jaxspde.simulation import noise_to_dict

KEY = jax.random.key(0)
RING = Grid(8, dx=1.0)
WALLED = Grid(8, dx=1.0, boundary="neumann")
RUN = {"dt": 0.05, "steps": 6, "realizations": 2, "key": KEY}


class RungeKutta(jaxspde.Stepper):
    """Euler's method for a weight of 0, and Heun's for ½."""

    weight: float

    def make_step(self, dynamics):
        def step(state, n):
            drift, noise = dynamics.drift(state, n), dynamics.noise(state, n)
            guess = {name: u + dynamics.dt * drift[name] + noise[name] for name, u in state.items()}
            later = dynamics.drift(dynamics.pinned(guess, n + 1), n + 1)
            return {name: u + self.weight * dynamics.dt * (later[name] - drift[name]) for name, u in guess.items()}

        return step


class Filtered(jaxspde.Noise):
    """With the spectrum gains², on a ring."""

    gains: jax.Array

    def make_sampler(self, grid):
        return lambda normals: jnp.fft.irfft(self.gains * jnp.fft.rfft(normals), grid.size)


class Mapped(jaxspde.Noise):
    function: object

    def make_sampler(self, grid):
        return self.function


GAINS = jnp.array([2.0, 1.5, 1.0, 0.5, 0.25])


def test_ones_own_euler_method_gives_the_explicit_steppers_paths():
    model = SPDE({"u": "u_xx - v + t", "v": "u"}, {"u": "1 + u^2"})
    grid, start = Grid(8, dx=1.0, boundary=jaxspde.Dirichlet(1.0)), {"u": np.arange(8.0), "v": 0.0}
    own, ours = (simulate(model, grid, start, stepper=stepper, **RUN) for stepper in (RungeKutta(0.0), "explicit"))
    np.testing.assert_allclose(own.fields["v"], ours.fields["v"], atol=1e-12)


def test_wiener_and_diffusion_make_up_the_noise():
    class ByParts(jaxspde.Stepper):
        def make_step(self, dynamics):
            def step(state, n):
                g2, wiener = dynamics.diffusion(state, n), dynamics.wiener(n)
                return {name: u + jnp.sqrt(g2[name]) * wiener[name] for name, u in state.items()}

            return step

    model, start = SPDE({"u": "0", "v": "0"}, {"u": "1 + u^2"}, jaxspde.WhiteNoise()), {"u": np.ones(8), "v": 1.0}
    own, ours = (simulate(model, WALLED, start, stepper=stepper, **RUN).read() for stepper in (ByParts(), "explicit"))
    np.testing.assert_allclose(own["u"], ours["u"], atol=1e-12)
    assert (own["v"] == 1).all()


def test_heuns_method_has_order_two_on_an_oscillator():
    model, errors = SPDE("-u", time_order=2), []
    for steps in (20, 40):
        u = simulate(model, RING, np.ones(8), dt=1 / steps, steps=steps, stepper=RungeKutta(0.5)).fields["u"]
        errors.append(abs(u[0, -1, 0] - np.cos(1)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_a_stepper_has_a_gradient_by_its_own_fields():
    def after_one_step(weight):  # 1 − dt + weight dt²
        return simulate(SPDE("-u"), RING, 1.0, dt=0.5, steps=1, stepper=RungeKutta(weight)).fields["u"][0, 1, 0]

    assert jax.grad(after_one_step)(0.5) == pytest.approx(0.25)


def test_a_steppers_attributes_are_heeded():
    class Fourier(RungeKutta):
        spectral = True
        needs_periodic_grid = True

    start = np.cos(np.pi * RING.x / 2)
    u = simulate(SPDE("u_xx"), RING, start, dt=0.1, steps=1, stepper=Fourier(0.0)).fields["u"]
    np.testing.assert_allclose(u[0, 1], (1 - 0.1 * (np.pi / 2) ** 2) * start, atol=1e-12)
    with pytest.raises(ValueError, match="Fourier stepper needs a periodic"):
        simulate(SPDE("u_xx"), WALLED, start, dt=0.1, steps=1, stepper=Fourier(0.0))


def test_a_bad_stepper_is_refused():
    class Bare(jaxspde.Stepper):
        def make_step(self, dynamics):
            return lambda state, n: state["u"]

    with pytest.raises(ValueError, match="Bare must return a dict"):
        simulate(SPDE("u"), RING, 0.0, stepper=Bare(), **RUN)
    with pytest.raises(TypeError, match=r"stepper=Bare\(\)"):
        simulate(SPDE("u"), RING, 0.0, stepper=Bare, **RUN)
    with pytest.raises(TypeError, match="abstract"):
        jaxspde.Stepper()


def test_ones_own_noise_has_its_spectrum_in_every_realization():
    data = simulate(SPDE("0", 1, Filtered(GAINS)), RING, 0.0, dt=1.0, steps=1, realizations=4000, key=KEY)
    power = (abs(np.fft.rfft(data.fields["u"][:, 1])) ** 2).mean(0) / 8
    np.testing.assert_allclose(power, GAINS**2, rtol=0.08)


def test_ones_own_noise_works_under_jit_vmap_and_grad():
    def energy(model):  # of degree 2 in the gains
        return (integrate(model, RING, 0.0, **RUN).fields["u"] ** 2).sum()

    model = SPDE("u_xx", 1, Filtered(GAINS))
    energies = jax.jit(jax.vmap(lambda s: energy(SPDE("u_xx", 1, Filtered(s * GAINS)))))(jnp.array([1.0, 3.0]))
    assert energies[1] == pytest.approx(9 * float(energies[0]), rel=1e-5)
    assert jax.grad(energy)(model).noise["u"].gains @ GAINS == pytest.approx(2 * float(energies[0]), rel=1e-5)
    assert "[noise Filtered(gains=" in str(model)


@pytest.mark.parametrize("grid", [RING, WALLED], ids=["spectral filter", "dense filter"])
def test_the_likelihood_of_ones_own_noise_is_the_gaussian_density(x64, grid):
    from scipy.stats import multivariate_normal

    u = np.random.default_rng(0).standard_normal((1, 4, 8))
    root = np.fft.irfft(np.asarray(GAINS, float) * np.fft.rfft(np.eye(8)))
    exact = multivariate_normal(cov=0.5 * root @ root.T).logpdf(np.diff(u[0], axis=0)).sum()
    data = jaxspde.Ensemble.on_grid({"u": u}, grid, np.arange(4.0))
    assert log_likelihood(SPDE("0", 0.5, Filtered(GAINS)), data) == pytest.approx(exact, rel=1e-4)


def test_a_noise_is_refused_where_it_cannot_serve():
    data = jaxspde.Ensemble.on_grid({"u": np.eye(8)[None]}, RING, np.arange(8.0))
    with pytest.raises(ValueError, match=r"Mapped must return a real array of the grid's shape, \(8,\)"):
        simulate(SPDE("0", 1, Mapped(jnp.diff)), RING, 0.0, **RUN)
    with pytest.raises(NotImplementedError, match=r"variance\(self, grid\)"):
        simulate(SPDE("0", "u^2", Filtered(GAINS)), RING, 1.0, stepper="milstein", **RUN)
    with pytest.raises(ValueError, match="Filtered cannot be saved"):
        noise_to_dict(Filtered(GAINS))
    with pytest.raises(ValueError, match="not a finite, linear function"):
        log_likelihood(SPDE("0", 1, Mapped(jnp.tanh)), data)
    with pytest.raises(ValueError, match="differs from place to place"):
        log_likelihood(SPDE("0", 1, Mapped(jnp.cumsum)), data)


def test_a_folder_is_resumed_only_by_pieces_that_do_the_same():
    def run(function, weight):
        model = SPDE("-u", "u^2", Mapped(function))
        return simulate(model, RING, 0.0, stepper=RungeKutta(weight), out="runs", **RUN).read()["u"]

    np.testing.assert_array_equal(run(lambda w: 2 * w, 0.5), run(lambda w: w + w, 0.5))
    for other in ((lambda w: 3 * w, 0.5), (lambda w: 2 * w, 0.0)):
        with pytest.raises(ValueError, match="another simulation"):
            run(*other)
    assert jaxspde.load("runs").frames == 7
