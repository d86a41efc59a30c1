"""How often does the check pass the true equation, and how often does it catch a wrong one?

Each trial is a new recording. The equations are given and not fitted, so that the rates are the check's own.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from _report import COLOURS, Report, command_line, table, whole_number
from matplotlib.figure import Figure
from scipy.stats import binomtest
from tqdm.auto import tqdm

import jaxspde
from jaxspde import SPDE, Camera, Ensemble, Grid
from jaxspde.checking import Claim, check

FRAMES = 100
ERRORS = {"true equation": (1.0, 1.0), "diffusivity 30% high": (1.3, 1.0), "g² 30% high": (1.0, 1.3)}
_WRONG_EVERY = 4
_BISTABLE = {"lap(u)": 1.0, "u": 2.0, "u^3": -2.0}
_PLUME = {"lap(u)": 1.0, "u_x": -1.5, "u": -0.5}
_LATTICE = Grid(32, dx=0.5)
_FINE = Grid(192, length=20.0)


class Setup(NamedTuple):
    """A field and its recording. With pixels, the field is continuous, and `g2` is the intensity of white noise."""

    drift: Mapping[str, float]
    g2: Mapping[str, float]
    grid: Grid
    dt: float
    runs: int
    camera: Camera = Camera()
    missing: float = 0.0

    @property
    def continuous(self) -> bool:
        return self.camera.pixel != 1

    @property
    def stepper(self) -> str:
        return "exponential" if self.continuous else "explicit"

    def model(self, diffusivity: float = 1.0, noise: float = 1.0) -> SPDE:
        drift = {**self.drift, "lap(u)": diffusivity * self.drift["lap(u)"]}
        kind = jaxspde.WhiteNoise() if self.continuous else jaxspde.NodeNoise()
        return SPDE({"u": drift}, {"u": {term: noise * c for term, c in self.g2.items()}}, kind)


SETUPS = {
    "Allen-Cahn on a lattice": Setup(_BISTABLE, {"1": 1.0}, _LATTICE, 0.01, 10),
    "the same, every fourth frame": Setup(_BISTABLE, {"1": 1.0}, _LATTICE, 0.01, 10, Camera(every=4)),
    "the same, one run": Setup(_BISTABLE, {"1": 1.0}, _LATTICE, 0.01, 1),
    "multiplicative noise": Setup(_BISTABLE, {"1": 0.2, "u^2": 0.5}, _LATTICE, 0.01, 10),
    "a plume: pixels, sensor noise, open edges, gaps": Setup(
        _PLUME, {"1": 0.3}, _FINE, 0.1, 10, Camera(pixel=3, sensor_sd=0.05, window=slice(4, 60)), missing=0.02
    ),
    "Allen-Cahn read at points, with sensor noise": Setup(
        _BISTABLE, {"1": 0.3}, _FINE, 0.01, 10, Camera(pixel=3, average=False, every=5, sensor_sd=0.1)
    ),
    "a 2D plume: pixels, sensor noise, open edges": Setup(
        _PLUME, {"1": 0.3}, Grid((64, 56), dx=0.25), 0.1, 1, Camera(pixel=2, sensor_sd=0.05, window=[slice(2, 24)] * 2)
    ),
}


def record(setup: Setup, rng: np.random.Generator) -> Ensemble:
    """`FRAMES` frames, after half as many in which the field settles."""
    keys = jax.random.split(jax.random.key(rng.integers(2**31)))
    field = jaxspde.simulate(
        setup.model(), setup.grid, np.zeros(setup.grid.shape), dt=setup.dt, steps=3 * FRAMES // 2 * setup.camera.every,
        realizations=setup.runs, key=keys[0], stepper=setup.stepper, spectral=setup.continuous,
    )  # fmt: skip
    seen = setup.camera.view(field, keys[1])[:, -FRAMES:]
    u = seen.read()["u"]
    return Ensemble.on_grid({"u": np.where(rng.random(u.shape) < setup.missing, np.nan, u)}, seen.grid, seen.times)


def passes(setup: Setup, model: SPDE, data: Ensemble, rng: np.random.Generator) -> bool:
    claim = Claim(
        model=model,
        directions=np.zeros((0, len(jax.tree.leaves(model)))),
        sensor_sd={"u": setup.camera.sensor_sd},
        memory=data.dt * setup.continuous,
        background=False,
        spectral=setup.continuous,
        stepper=setup.stepper,
        step=setup.dt,
    )
    key = jax.random.key(rng.integers(2**31))
    return check(claim, data, units={}, score=lambda _: np.nan, key=key).passed  # the score has no part in the verdict


def measure(name: str, trials: int, rng: np.random.Generator) -> dict[str, list[bool]]:
    setup, passed = SETUPS[name], {error: [] for error in ERRORS}
    for trial in tqdm(range(trials), name, leave=False):
        data = record(setup, rng)
        for error in list(ERRORS)[: 1 if trial % _WRONG_EVERY else None]:
            passed[error].append(passes(setup, setup.model(*ERRORS[error]), data, rng))
    return passed


def figure(outcomes: Mapping[str, Mapping[str, list[bool]]]) -> Figure:
    drawing, ax = plt.subplots(figsize=(8.5, 1.2 + 0.45 * len(outcomes)), layout="constrained")
    for place, error in enumerate(ERRORS):
        rates = [np.mean(passed[error]) for passed in outcomes.values()]
        ax.plot(rates, np.arange(len(rates)) + 0.2 * (place - 1), "os^"[place], color=COLOURS[place], label=error)
    ax.axvline(0.95, color="grey", linewidth=0.8)
    ax.set_yticks(range(len(outcomes)), outcomes)
    ax.set(xlim=(-0.03, 1.03), ylim=(len(outcomes) - 0.5, -0.5), xlabel="share of recordings that pass")
    drawing.legend(loc="outside upper center", ncols=3, frameon=False)
    return drawing


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line("checking", __doc__)
    parser.add_argument("--trials", type=whole_number(1), default=60, help="recordings for each set-up (default: 60)")
    options = parser.parse_args(argv)
    report, rng = Report("checking", parser, options), np.random.default_rng(options.seed)
    names, trials = (list(SETUPS)[:1], 1) if options.quick else (list(SETUPS), options.trials)
    outcomes = {name: measure(name, trials, rng) for name in names}

    rows = [[name, *(f"{sum(p)} of {len(p)}" for p in passed.values())] for name, passed in outcomes.items()]
    right = [outcome for passed in outcomes.values() for outcome in passed["true equation"]]
    low, high = binomtest(sum(right), len(right)).proportion_ci()
    report.block(
        "checking",
        table([f"recordings of {FRAMES} frames that pass", *ERRORS], rows),
        f"In all, the true equation passes {np.mean(right):.1%} of the time (95% interval: {low:.1%} to {high:.1%}).",
    )
    report.figure("checking", figure(outcomes))
    report.finish(passed=outcomes)


if __name__ == "__main__":
    main()
