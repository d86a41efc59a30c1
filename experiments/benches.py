"""Can the answer be believed on a bench? Discovery on random rods, channels and spots, through unequal sensors.

Every field is an exact solution, so none was made by the solver that the likelihood uses.
"""

from collections.abc import Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from _report import COLOURS, Report, command_line, score, table, whole_number
from calibration import Share
from cameras import misses
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import jaxspde

KINDS = ("rod", "channel", "spot")
LINE, PLANE = ["1", "u", "u^2", "u_x", "u*u_x", "u_xx"], ["1", "u", "u_x", "u_y", "lap(u)"]
SENSORS, FRAMES, PIXELS = 7, 300, 32
PHOTOGRAPHS = np.array([0, 1, 2.5, 4.5, 7, 10.5, 15])

Run = dict[str, Any]


def driven_line(drift: dict[str, float], x: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Five waves that enter at x = 0, as [time, x]. Each is exp(iωt − kx), with D k² − v k + r = iω."""
    d, v, r = (drift.get(term, 0.0) for term in ("u_xx", "u_x", "u"))
    omega = np.exp(rng.uniform(np.log(0.04), np.log(0.6), (5, 1, 1)))
    k = (v + np.sqrt(v**2 - 4 * d * (r - 1j * omega))) / (2 * d)
    return np.exp(1j * (omega * t[:, None] + rng.uniform(0, 2 * np.pi, omega.shape)) - k * x).real.sum(0)


def spreading_spot(d: float, rng: np.random.Generator) -> np.ndarray:
    """A Gaussian dip that fills in, as [time, x, y]."""
    x, y = np.ix_(*(np.arange(PIXELS) - centre for centre in rng.uniform(13, 18, 2)))
    variance = 6 + 2 * d * PHOTOGRAPHS[:, None, None]
    return -variance[0] / variance * np.exp(-(x**2 + y**2) / (2 * variance))


def measure(kind: str, rng: np.random.Generator) -> Run:
    size, times = 2 ** rng.uniform(-0.7, 0.7, 2), 0.5 * np.arange(FRAMES)
    x = np.arange(SENSORS) + rng.uniform(-0.2, 0.2, SENSORS)
    drift = {
        "rod": {"u_xx": size[0], **({"u": -0.04 * size[1]} if rng.random() < 0.5 else {})},
        "channel": {"u_xx": 0.5 * size[0], "u_x": -0.4 * size[1]},
        "spot": {"lap(u)": 0.6 * size[0]},
    }[kind]
    u = spreading_spot(drift["lap(u)"], rng) if kind == "spot" else driven_line(drift, x, times, rng)

    offset_sd, gain_sd, noise_sd = np.exp(rng.uniform(np.log([0.005, 0.002, 0.005]), np.log([0.05, 0.02, 0.05])))
    offsets, gains = u.std() * offset_sd * rng.normal(size=u.shape[1:]), 1 + gain_sd * rng.normal(size=u.shape[1:])
    readings = (20 + gains * u + offsets + u.std() * noise_sd * rng.normal(size=u.shape))[None]
    if kind == "spot":
        found = jaxspde.discover(jaxspde.Ensemble(readings, times=PHOTOGRAPHS, dx=1), PLANE)
    else:
        found = jaxspde.discover(jaxspde.Ensemble.from_points(readings, x[:, None], times=times), LINE)

    fit, instrument = found.equations["u"].drift, found.equations["u"].instrument
    estimates = dict(zip(fit.names, zip(fit.mean, fit.sd, strict=True), strict=True))
    has_sensors = instrument is not None and len(instrument.positions) > 0
    return {
        "kind": kind,
        "drift": drift,
        "estimates": {term: estimates[term] for term in drift},
        "exact": score({term: c for term, c in fit.coefficients.items() if term != "1"}, drift).exact,
        "gain_misses": (instrument.gains - gains) / instrument.gain_errors if has_sensors else [],
        "warnings": sorted({warning.code for warning in found.warnings}),
    }


def summary(name: str, runs: Sequence[Run]) -> list[Any]:
    shares, sds = abs(misses(runs))
    gains = [abs(miss) < 1.96 for run in runs for miss in run["gain_misses"]]
    return [
        name,
        Share.of(run["exact"] for run in runs),
        sum(not (run["exact"] or run["warnings"]) for run in runs),
        sum(bool(run["exact"] and run["warnings"]) for run in runs),
        Share.of(sds < 1.96),
        f"{np.median(shares):.1%}",
        Share.of(gains) if gains else "",
    ]


def figure(groups: dict[str, list[Run]]) -> Figure:
    drawing, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    errors = [misses(group)[1].clip(-4.9, 4.9) for group in groups.values()]
    ax.hist(
        errors, np.linspace(-5, 5, 21), density=True, stacked=True, label=list(groups), color=COLOURS[: len(groups)]
    )
    z = np.linspace(-5, 5, 200)
    ax.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), "--", color="0.3", label="calibrated")
    ax.set(xlabel="error of a coefficient, in its own sds", ylabel="density")
    ax.legend(frameon=False)
    return drawing


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line("benches", __doc__)
    parser.add_argument("--sets", type=whole_number(1), default=15, help="benches, a third of each kind (default: 15)")
    options = parser.parse_args(argv)
    report, rng = Report("benches", parser, options), np.random.default_rng(options.seed)
    runs = []
    for index in tqdm(range(1 if options.quick else options.sets), "Benches", leave=False):
        runs.append(measure(KINDS[index % len(KINDS)], rng))
        if index % 12 == 11:  # each layout of sensors has its own compiled code
            jax.clear_caches()

    groups = {kind: group for kind in KINDS if (group := [run for run in runs if run["kind"] == kind])}
    header = ["benches", "exactly the true terms", "wrong, no warning", "right, warned", "95% intervals that cover"]
    header += ["median error", "gains' intervals that cover"]
    report.block("benches", table(header, (summary(*pair) for pair in ({"all": runs} | groups).items())))
    _, exact, silent, *_ = summary("all", runs)
    report.headline(
        "[Random benches with unequal sensors](docs/calibration.md#benches-with-unequal-sensors): exactly the true "
        f"terms in {exact}, and wrong with no warning in {silent}."
    )
    report.figure("benches", figure(groups))
    report.finish(runs=runs)


if __name__ == "__main__":
    main()
