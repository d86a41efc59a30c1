"""A real field through an instrument, from a NumPy solver that shares no code with jaxspde.

The field has four nodes to each of `recordings`' own, and its recordings have their shape, to share kernels.
"""

import functools

import numpy as np
from recordings import DX, NODES, RUNS, STEPS

FINE = 4
K = 2 * np.pi * np.fft.rfftfreq(FINE * NODES, DX / FINE)
PLUME = {"u": -1.0, "u_x": -1.5, "u_xx": 1.0}
WELLS = {"u": 2.0, "u^3": -2.0, "u_xx": 1.0}


@functools.cache
def field(kind="plume", dt=0.05, seed=0):
    """[run, time, fine x], settled. The noise's intensity is 1/2; for "particles" it is that of a flux."""
    rate = {"plume": -1 - 1.5j * K - K**2, "wells": 2 - K**2, "particles": -1e-9 - K**2}[kind]
    rng, substeps = np.random.default_rng(seed), 10 if kind == "wells" else 1
    h, modes, frames = dt / substeps, np.zeros((RUNS, len(K)), complex), []
    power = 0.5 * FINE / DX * (K**2 if kind == "particles" else 1)
    sd = np.sqrt(power * np.expm1(2 * rate.real * h) / (2 * rate.real))
    for _ in range(int(4 / dt) + STEPS + 1):
        for _ in range(substeps):
            u = np.fft.irfft(modes) if kind == "wells" else None
            push = 0 if u is None else np.expm1(rate * h) / rate * np.fft.rfft(-2 * u * u * u)
            modes = np.exp(rate * h) * modes + push + sd * np.fft.rfft(rng.standard_normal((RUNS, FINE * NODES)))
        frames.append(np.fft.irfft(modes))
    return np.stack(frames[-STEPS - 1 :], 1)


def points(u):
    return u[..., ::FINE]


def pixels(u, blur=0.0):
    u = np.fft.irfft(np.fft.rfft(u) * np.exp(-((K * blur * DX) ** 2) / 2))
    return u.reshape(*u.shape[:2], NODES, FINE).mean(-1)


def noisy(u, share, seed=1):
    return u + share * u.std() * np.random.default_rng(seed).standard_normal(u.shape)
