"""The search that runs in XLA, against the enumeration of all supports."""

import jax
import numpy as np
import pytest
from regression.reference import enumerate_weights, exact_pips, weak_design, weak_regression
from scipy.special import logsumexp

from jaxspde import SpikeSlab
from jaxspde.regression import explore

pytestmark = pytest.mark.usefixtures("x64")
PRIOR = SpikeSlab(slab_variance=1.0, inclusion_probability=0.3)
search = jax.jit(explore)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [1, 2])
def test_a_mixture_of_regressions_has_the_exact_posterior(seed, count):
    seeds, shares = (seed, seed + 10), np.log([0.7, 0.3])
    stack = jax.tree.map(lambda *a: np.stack(a), *(weak_regression(1.0, s) for s in seeds))
    found = search(stack, shares, count, PRIOR)
    supports, weights = zip(*(enumerate_weights(*weak_design(s), PRIOR, 1.0) for s in seeds[:count]), strict=True)
    mixed = logsumexp(np.array(weights) + shares[:count, None], 0)
    np.testing.assert_allclose(found.pip, exact_pips(supports[0], mixed), atol=2e-3)
    np.testing.assert_array_equal(found.supports[0], supports[0][mixed.argmax()])
    assert found.converged
