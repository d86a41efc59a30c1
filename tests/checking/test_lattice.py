"""The check on clean data from a plain NumPy solver."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from given import RING, allen_cahn
from recordings import DT, ensemble, record

import jaxspde

RUNS = 10
TRUTH = allen_cahn()


def recording(seed=0, dt=DT, **options):
    return ensemble(record(seed, runs=RUNS, dt=dt, **options), dt=dt)


def test_the_true_equation_passes():
    assert sum(TRUTH.check(recording(seed)).passed for seed in range(8)) == 8


def test_the_check_runs_at_the_frame_rate_of_the_data():
    slow = record(1, runs=RUNS, dt=3 * DT, substeps=3)
    assert TRUTH.check(ensemble(slow, dt=3 * DT)).passed
    assert not TRUTH.check(ensemble(slow)).passed


@pytest.mark.parametrize(
    ("other", "finding", "advice"),
    [
        ({"viscosity": 1.3}, "Decay rate: patterns fade faster", "drift"),
        ({"viscosity": 0.7}, "Decay rate: patterns fade more slowly", "drift"),
        ({"reaction": lambda u: 2 * (u - u**3) + 1}, "Residuals against terms: the drift needs more of", "drift"),
        ({"noise": lambda rng, u: 1.2 * rng.standard_normal(u.shape)}, "the noise is stronger", "noise"),
        ({"noise": lambda rng, u: rng.laplace(0, 0.5**0.5, u.shape)}, "more weight in its tails", "noise"),
    ],
)
def test_a_failure_says_what_differs(other, finding, advice):
    check = TRUTH.check(recording(**other))
    assert not check.passed and any(finding in failure for failure in check.failures)
    assert str(check).startswith("Check FAILED") and f"The {advice} is in doubt" in str(check)


def test_the_score_is_the_gaussian_log_density_and_ranks_rivals():
    data = recording()
    score = TRUTH.check(data).score
    assert score == pytest.approx(-(np.log(2 * np.pi * DT) + 1) / 2, abs=0.015)
    # A mode that diffusion damps at the rate λ, beside about 3 from the reaction, loses (0.4 λ)² dt / 4(λ + 3).
    assert allen_cahn(u_xx=0.6).check(data).score < score - 0.0005
    # Gaussians whose variances differ by a factor r are (log r + 1/r − 1) / 2 apart.
    assert score - allen_cahn(g2=2).check(data).score == pytest.approx((np.log(2) - 0.5) / 2, abs=0.01)


@pytest.mark.parametrize("changes", [{"u^3": 2.0}, {"u": 30.0, "u^3": 0.0}])
def test_a_model_that_runs_away_fails_even_if_it_stays_finite(changes):
    check = allen_cahn(**changes).check(recording())
    assert not check.passed and "cannot be simulated" in str(check)
    assert "cannot be simulated" in check.plot().get_suptitle()
    plt.close("all")


def test_the_default_key_does_not_replay_a_simulation_with_key_zero():
    options = {"dt": DT, "steps": 100, "realizations": RUNS, "stepper": "explicit"}
    data = jaxspde.simulate(TRUTH.model, RING, np.zeros(RING.shape), key=jax.random.key(0), **options)
    clip = TRUTH.check(data)._fields["u"].clip
    assert abs(np.corrcoef(*(np.diff(u, axis=0).ravel() for u in (clip.data, clip.model)))[0, 1]) < 0.15


def test_the_figure_marks_what_differs():
    figure = TRUTH.check(recording(viscosity=1.3)).plot()
    titles = [ax.get_title() for ax in figure.axes]
    assert "decay rate differs" in titles and "speed along x" in titles
    plt.close("all")


def test_diagnostics_show_the_residuals_of_the_data_that_is_given():
    def peak(data):
        histogram = TRUTH.plot_diagnostics(data).flat[0]
        return histogram.patches[0].get_data().values.max()

    assert peak(recording()) == pytest.approx((2 * np.pi) ** -0.5, rel=0.06)
    assert peak(recording(noise=lambda rng, u: rng.laplace(0, 0.5**0.5, u.shape))) > 0.45
    plt.close("all")


U = record(runs=2)


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (U, TypeError, "must be an Ensemble"),
        (ensemble({"v": U}), ValueError, "need the field 'u'"),
        (ensemble(U, dx=0.25), ValueError, "check dx="),
        (ensemble(U, units={"t": "min"}), ValueError, "t in min, and the equations in s"),
        (ensemble(U)[:, :1], ValueError, "2 frames or more"),
        (ensemble(np.where(np.arange(101)[:, None] % 2, np.nan, U)), ValueError, "two frames in a row"),
    ],
)
def test_data_that_cannot_be_checked_is_refused(data, error, message):
    with pytest.raises(error, match=message):
        allen_cahn(units={"t": "s"}).check(data)
