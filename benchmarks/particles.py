"""`discover` and `fit` beside differential dynamic microscopy, on a film of Brownian particles.

Units are pixels and frames.
"""

import numpy as np
from discovery import verdict
from problem import Size, Work

DIFFUSION, SPOT_SD, PER_PIXEL = 0.4, 1.5, 0.01
PEAK, BACKGROUND = 200, 50  # in photons
_MARGIN = 8  # the particles' periodic box reaches this far beyond the view
# Where a mode decays many times within the film, lasts longer than a frame, and stands above the shot noise.
WAVENUMBERS = (0.3, 1.0)


def film(size: Size) -> np.ndarray:
    """[time, x, y]: the photon counts of Gaussian spots."""
    rng, box = np.random.default_rng(0), np.add(size.shape, 2 * _MARGIN)
    steps = np.sqrt(2 * DIFFUSION) * rng.standard_normal((size.steps + 1, round(PER_PIXEL * box.prod()), 2))
    paths = (box * rng.random(steps.shape[1:]) + steps.cumsum(0)) % box - _MARGIN

    def frame(places: np.ndarray) -> np.ndarray:
        offsets = ((np.arange(n) - along[:, None]) / SPOT_SD for n, along in zip(size.shape, places.T, strict=True))
        x, y = (np.exp(-np.minimum(offset**2 / 2, 50)) for offset in offsets)
        return rng.poisson(BACKGROUND + PEAK * x.T @ y).astype(np.uint16)

    return np.stack([frame(places) for places in paths])


def ours(size: Size) -> Work:
    """With the default library."""
    import jaxspde

    frames = film(size)

    def call(_: int) -> dict[str, float]:
        return jaxspde.discover(jaxspde.Ensemble(frames[None], dt=1, dx=1)).equations["u"].drift.coefficients

    return Work(call, lambda found: verdict(found, {"lap(u)": DIFFUSION}), data_bytes=frames.nbytes)


def given(size: Size) -> Work:
    """With the model given, as fastddm has it."""
    import jaxspde

    frames = film(size)

    def call(_: int) -> dict[str, float]:
        return {"lap(u)": jaxspde.fit(jaxspde.Ensemble(frames[None], dt=1, dx=1), "D*lap(u)").parameters["D"].mean}

    return Work(call, _judged_as_given, data_bytes=frames.nbytes)


def _judged_as_given(found: dict[str, float]) -> dict:
    return verdict(found, {"lap(u)": DIFFUSION}) | {"selection": "given"}


def fastddm(size: Size) -> Work:
    """The structure function by the C++ core, its mean over rings, one exponential for each, and the median Γ/k²."""
    import fastddm as fd
    from fastddm.fit import fit_multik
    from fastddm.fit_models import simple_exponential_model as model
    from fastddm.lags import logspace_int

    frames = film(size)
    lags = logspace_int(size.steps // 4, min(30, size.steps // 8))
    rings = round(np.ptp(WAVENUMBERS) * min(size.shape) / (2 * np.pi))

    def call(_: int) -> dict[str, float]:
        mean = fd.azimuthal_average(fd.ddm(frames, lags, core="cpp"), bins=rings, range=WAVENUMBERS)
        middle = rings // 2
        fits, _ = fit_multik(mean, model, middle, use_err=True, A=mean.data[middle].max(), B=0.0, Gamma=0.1)
        return {"lap(u)": float(np.nanmedian(fits["Gamma"] / mean.k**2))}

    return Work(call, _judged_as_given, data_bytes=frames.nbytes)
