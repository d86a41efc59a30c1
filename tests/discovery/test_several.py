"""One law from several ensembles, and coefficients that differ between runs."""

import functools

import jax
import numpy as np
import pytest
import sympy
from recordings import assert_recovers, codes, ensemble
from scipy.stats import multivariate_normal

import jaxspde
from jaxspde.discovery.random_effects import Parts

LIBRARY = ["1", "u", "u^2", "u_x", "u_xx"]
DIFFUSIVITIES = np.array([0.4, 0.8, 1.2, 1.6])


def exact(seed, diffusivity, decay, dx=0.5, dt=0.01, runs=4, intensity=0.2):
    """du = (D u_xx − decay u) dt + white noise on a ring of 32 nodes, stepped exactly mode by mode."""
    rng = np.random.default_rng(seed)
    rate = np.reshape(diffusivity, (-1, 1)) * (2 * np.sin(np.pi * np.fft.rfftfreq(32)) / dx) ** 2 + decay
    keep, size = np.exp(-rate * dt), np.sqrt(intensity / dx / (2 * rate))
    draws = np.fft.rfft(rng.standard_normal((800, runs, 32)))
    modes = [size * draws[0]]
    for draw in draws[1:]:
        modes.append(keep * modes[-1] + size * np.sqrt(1 - keep**2) * draw)
    return np.fft.irfft(np.stack(modes, 1))


@functools.cache
def set_ups():
    """Each has its own spacing, frame rate and setting r, and the second has sensor noise. The drift is u_xx − r u."""
    second = exact(1, 1.0, 1.0, dx=0.8, dt=0.03) + 0.05 * np.random.default_rng(2).standard_normal((4, 800, 32))
    return [
        ensemble({"u": exact(0, 1.0, 4.0), "r": np.full(32, 4.0)}, inputs="r"),
        ensemble({"u": second, "r": np.full(32, 1.0)}, inputs="r", dx=0.8, dt=0.03),
    ]


@functools.cache
def one_law():
    return jaxspde.discover(set_ups(), [*LIBRARY, "r*u"])


@functools.cache
def by_run():
    data = ensemble(exact(3, DIFFUSIVITIES, 3.0))
    return data, jaxspde.discover(data, LIBRARY, vary="run")


def test_two_set_ups_tell_what_neither_can_alone():
    equation = one_law().equations["u"]
    assert_recovers(equation.drift, {"u_xx": 1, "r*u": -1})
    assert equation.diffusion.coefficients["1"] * equation.continuum_factor == pytest.approx(0.2, rel=0.05)
    assert not codes(one_law())


def test_long_steps_of_a_clean_lattice_need_no_lag():
    """The shortest wave decays by 0.85 e-folds in a step, so the trapezoid leaves a memory that is not the data's."""
    found = jaxspde.discover(ensemble(exact(5, 1.0, 1.0, dt=0.05, runs=16), dt=0.05), LIBRARY)
    assert found.assumptions.lag == 0
    assert found.equations["u"].drift.coefficients == pytest.approx({"u_xx": 1, "u": -1}, rel=0.05)


def test_euler_substeps_stay_on_the_lattice():
    """Ten substeps raise the fast modes' rates by a few percent, which the lattice's intervals cover."""
    rng = np.random.default_rng(6)
    u, frames = np.zeros((64, 32)), []
    for step in range(6000):
        if step % 10 == 0:
            frames.append(u)
        u = u + 0.005 * (4 * (np.roll(u, 1, 1) - 2 * u + np.roll(u, -1, 1)) - u) + 0.05 * rng.standard_normal(u.shape)
    found = jaxspde.discover(ensemble(np.stack(frames, 1), dt=0.05), LIBRARY)
    assert found.assumptions.lag == 0
    assert found.equations["u"].drift.coefficients == pytest.approx({"u_xx": 1, "u": -1}, rel=0.06)


def test_each_ensemble_keeps_its_grid_and_instrument():
    again = jaxspde.Discovery.from_dict(one_law().to_dict())
    first, second = (own.equations["u"] for own in again.experiments)
    assert second.measurement_sd == pytest.approx(0.05, rel=0.1)
    assert first.measurement_sd < 0.01
    assert second.diffusion.coefficients["1"] == pytest.approx(0.2 / 0.8, rel=0.05)
    ahead = again.predict(set_ups()[1], steps=2, key=jax.random.key(0))
    assert (ahead.dt, ahead.grid.dx) == (pytest.approx(0.03), (0.8,))
    assert again.check(set_ups()[1][:2, :300]).passed


def test_ensembles_that_disagree_are_warned_of_and_no_term_stands_in():
    found = jaxspde.discover(set_ups(), LIBRARY)
    drift = found.equations["u"].drift
    assert set(drift.coefficients) == {"u", "u_xx"}
    assert drift.sd[drift.names.index("u")] > 1
    assert "the coefficient of u differs" in dict(found.warnings)["coefficients_vary"]


def test_fit_takes_several_ensembles():
    found = jaxspde.fit(set_ups(), "D*u_xx - k*r*u")
    assert all(abs(mean - 1) < 3 * sd < 0.25 for mean, sd in found.parameters.values())
    assert len(found.experiments) == 2


def test_each_run_gets_its_own_coefficient_and_shares_the_rest():
    _, found = by_run()
    drift = found.equations["u"].drift
    assert set(drift.coefficients) == {"u", "u_xx"}
    assert list(drift.profiles) == ["u_xx"]
    varies, mean, sd, (runs,) = drift.profiles["u_xx"]
    assert (varies, list(runs)) == (("run",), [0, 1, 2, 3])
    assert (abs(mean - DIFFUSIVITIES) < np.minimum(3 * sd, 0.1 * DIFFUSIVITIES)).all()
    assert drift.coefficients["u"] == pytest.approx(-3, rel=0.1)
    assert not codes(found)


def test_a_result_by_run_simulates_checks_saves_and_exports():
    data, found = by_run()
    found = jaxspde.Discovery.from_dict(found.to_dict())
    mean = found.equations["u"].drift.profiles["u_xx"].mean
    np.testing.assert_array_equal(found.model.drift["u"]["u_xx"], mean)
    assert found.check(data[:, :300]).passed
    assert "c1(run) u_xx" in str(found)
    assert found.to_sympy()["u"].drift.subs(sympy.Symbol("run"), 3).has(sympy.Float(mean[3]))
    assert list(found.smooth(data[:, :20]).mean.fields) == ["u"]
    assert found.predict(data, steps=1, realizations=8, key=jax.random.key(0)).fields["u"].shape == (8, 2, 32)
    found.plot_summary()

    wave = np.cos(np.pi / 4 * np.arange(32))
    ahead = found.predict(100 * wave, steps=20, key=jax.random.key(0), sample=False)
    rate = mean * (2 * np.sin(np.pi / 8) / 0.5) ** 2 - found.equations["u"].drift.coefficients["u"]
    assert (list(ahead.fields), ahead.inputs) == (["u"], ())
    np.testing.assert_allclose(ahead.fields["u"][:, -1] @ wave / 16, 100 * np.exp(-0.2 * rate), rtol=0.02)


def test_a_time_rules_error_does_not_scatter_the_runs_at_long_steps():
    diffusivities = np.linspace(0.8, 1.5, 8)
    data = ensemble(exact(7, diffusivities, 1.0, dt=0.05, runs=8), dt=0.05)
    profile = jaxspde.discover(data, LIBRARY, vary="run").equations["u"].drift.profiles["u_xx"]
    np.testing.assert_allclose(profile.mean, diffusivities, rtol=0.06)


def test_the_random_effects_are_those_of_the_joint_normal():
    rng = np.random.default_rng(0)
    designs, targets = rng.standard_normal((3, 5, 2)), rng.standard_normal((3, 5))
    slab, scatter = np.array([2.0, 0.5]), np.array([0.0, 0.7])
    parts = Parts(designs.swapaxes(1, 2) @ designs, np.einsum("rnk,rn->rk", designs, targets))
    shared, evidence = parts.pooled(scatter).posterior(slab)
    means, sds, _ = parts.each(scatter, shared)

    prior = np.kron(np.ones((3, 3)), np.diag(slab**2)) + np.kron(np.eye(3), np.diag(scatter**2))
    design = np.einsum("rs,rnk->rnsk", np.eye(3), designs).reshape(15, 6)
    covariance = np.eye(15) + design @ prior @ design.T
    with_terms, without = (multivariate_normal(cov=c).logpdf(targets.ravel()) for c in (covariance, np.eye(15)))
    gain = prior @ design.T @ np.linalg.inv(covariance)
    assert evidence == pytest.approx(with_terms - without)
    np.testing.assert_allclose(means.ravel(), gain @ targets.ravel())
    np.testing.assert_allclose(sds.ravel() ** 2, np.diag(prior - gain @ design @ prior))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda a, b: jaxspde.discover([a, ensemble(np.ones((1, 9, 8)))]), "the same fields in each"),
        (lambda a, b: jaxspde.discover([a, b], vary="x"), "takes no vary= along an axis"),
        (lambda a, b: jaxspde.discover([a, b], method="sindy"), "takes no method="),
        (lambda a, b: jaxspde.discover(a, vary="run,x"), "but not both"),
        (lambda a, b: jaxspde.discover(a[0], vary="run"), "two runs or more"),
        (lambda a, b: by_run()[1].check(by_run()[0][:2]), "each of 4 runs, and the data has 2"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(*set_ups())


def test_ensembles_in_different_units_are_refused():
    parts = [ensemble(np.ones((1, 9, 8)), units={"x": unit}) for unit in ("mm", "cm")]
    with pytest.raises(ValueError, match="Ensemble 2 has x in cm, and an earlier one in mm"):
        jaxspde.discover(parts)
