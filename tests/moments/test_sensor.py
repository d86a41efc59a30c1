"""How a sensor's variance depends on the field."""

import numpy as np
import pytest
from scipy.signal import lfilter

from jaxspde.moments.sensor import variance_law


def decaying(seed):
    """A field whose change in a step is 1% of its value, and standard normal errors of the same shape."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(0.5, 2, (1, 1, 4000)) * np.exp(-0.01 * np.arange(100))[:, None]
    return u, rng.standard_normal(u.shape)


def test_a_proportional_error_is_not_hidden_by_a_change_of_the_same_size():
    u, errors = decaying(0)
    levels = np.array([0.5, 1.0, 1.5])
    law = variance_law(u * (1 + 0.01 * errors))
    assert np.polyval(law[::-1], levels) == pytest.approx((0.01 * levels) ** 2, rel=0.1)


def test_a_constant_error_stays_constant_where_the_field_changes_fast():
    u, errors = decaying(1)
    assert variance_law(u + 0.02 * errors).tolist() == [1, 0, 0]


def test_process_noise_does_not_pass_for_a_law():
    rng = np.random.default_rng(3)
    u = lfilter([1], [1, -0.8], rng.standard_normal((1, 400, 500)), axis=1)
    assert variance_law(u + 0.5 * rng.standard_normal(u.shape)).tolist() == [1, 0, 0]


@pytest.mark.parametrize("frames", [1, 4, 6])
def test_too_few_frames_give_a_constant(frames):
    u, errors = decaying(2)
    assert variance_law((u * (1 + 0.1 * errors))[:, :frames]).tolist() == [1, 0, 0]
