"""Data with a known equation, from a plain NumPy solver that shares no code with jaxspde.

Nearly every test uses this one shape and library, so that JAX compiles its kernels once.
"""

import numpy as np

import jaxspde

RUNS, STEPS, NODES, DX, DT = 60, 100, 32, 0.5, 0.01
LIBRARY = ["1", "u", "u^2", "u^3", "u_x", "u*u_x", "u_xx", "u_xxxx"]
ALLEN_CAHN = {"u": 2.0, "u^3": -2.0, "u_xx": 1.0}


def second(u):
    return (np.roll(u, 1, -1) - 2 * u + np.roll(u, -1, -1)) / DX**2


def white(rng, u):
    return rng.standard_normal(u.shape)


def record(
    seed=0, reaction=lambda u: 2 * (u - u**3), noise=white, *, implicit=False, substeps=1, dt=DT, runs=RUNS, viscosity=1
):
    """du = (viscosity u_xx + reaction) dt + noise √dt on a ring, from smooth random starts, as [run, time, x]."""
    rng, h = np.random.default_rng(seed), dt / substeps
    angle = 2 * np.pi * np.arange(NODES) / NODES
    u = sum(0.7 * rng.standard_normal((runs, 1)) * np.cos(k * angle + 7 * rng.random((runs, 1))) for k in range(4))
    solve = np.linalg.inv(np.eye(NODES) - h * viscosity * second(np.eye(NODES)))
    frames = [u]
    for _ in range(STEPS):
        for _ in range(substeps):
            forced = u + h * reaction(u) + np.sqrt(h) * noise(rng, u)
            u = forced @ solve if implicit else forced + h * viscosity * second(u)
        frames.append(u)
    return np.stack(frames, 1)


def ensemble(u, **options):
    return jaxspde.Ensemble(u, **{"dt": DT, "dx": DX, "boundary": "periodic"} | options)


def discover(u, library=LIBRARY, **options):
    return jaxspde.discover(u if isinstance(u, jaxspde.Ensemble) else ensemble(u), library, **options)


def codes(found):
    return [warning.code for warning in found.warnings]


def assert_recovers(fit, truth, slack=0.0):
    """Exactly the true terms, each within 3.5 of its sds, and within 15% of its size; both widened by `slack`."""
    assert set(fit.coefficients) == set(truth), fit.coefficients
    for name, value in truth.items():
        k = fit.names.index(name)
        assert abs(fit.mean[k] - value) <= min(3.5 * fit.sd[k], 0.15 * abs(value)) + slack * abs(value), name
        assert fit.sd[k] < 0.15 * abs(value), name
