"""Bench experiments with exact solutions, which share no code with jaxspde."""

import functools

import numpy as np

import jaxspde

POSITIONS = np.array([0.0, 0.7, 1.5, 2.6, 4.0, 5.0])
TIMES = 0.5 * np.arange(240)
DIFFUSIVITY, LOSS, SENSOR_SD = 0.8, 0.03, 0.005
OFFSETS = np.array([0.02, -0.03, 0.04, 0.0, -0.02, 0.03])
GAINS = np.array([1.0, 1.01, 0.985, 1.0, 1.015, 0.99])
LIBRARY = ["1", "u", "u^2", "u_x", "u_xx"]


def thermal_waves(x, t):
    """Three of Ångström's waves in a rod with u_t = D u_xx − loss u, as [time, x]."""
    waves = [(omega, np.sqrt((LOSS + 1j * omega) / DIFFUSIVITY)) for omega in (0.06, 0.17, 0.41)]
    return sum(np.exp(1j * omega * t[:, None] - k * x).real for omega, k in waves)


def rod(seed=0, times=TIMES):
    """Those waves, read by six unequal sensors."""
    u = thermal_waves(POSITIONS, times)
    readings = GAINS * u + OFFSETS + SENSOR_SD * np.random.default_rng(seed).standard_normal(u.shape)
    return jaxspde.Ensemble.from_points(readings[None], POSITIONS[:, None], times=times, units={"t": "s", "x": "cm"})


@functools.cache
def found_rod():
    return jaxspde.discover(rod(), LIBRARY)
