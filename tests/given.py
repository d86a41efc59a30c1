"""Results written down by hand, so that what follows discovery is tested apart from the estimator."""

from types import SimpleNamespace

import numpy as np
from recordings import ALLEN_CAHN, DT, DX, NODES

import jaxspde
from jaxspde.results import Equation, Fit

RING = jaxspde.Grid(NODES, dx=DX)


def fit(terms, sd):
    """With `sd` as a share of each coefficient, and one candidate that was left out."""
    mean = np.array([*terms.values(), 0.0])
    selected = np.arange(len(mean)) < len(terms)
    return Fit((*terms, "x"), mean, np.diag((sd * mean) ** 2), np.where(selected, 1, 0.12), selected, (), None)


def equation(drift, g2, rule="explicit", sd=0.01, dx=DX, **parts):
    return Equation(fit(drift, sd), fit(g2, sd), continuum_factor=dx, time_rules={rule: 1.0}, **parts)


def result(equations, grid=RING, dt=DT, units=None, **assumed):
    assumptions = SimpleNamespace(**vars(jaxspde.Assumptions()) | assumed) if assumed else jaxspde.Assumptions()
    return jaxspde.Discovery(equations, (), (), assumptions, "vb", "pooled", grid, dt, 0.0, units or {})


def allen_cahn(g2=1.0, units=None, **changes):
    """The equation of `recordings.record`."""
    return result({"u": equation(ALLEN_CAHN | changes, {"1": g2})}, units=units)
