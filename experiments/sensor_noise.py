"""How much sensor noise can be borne? Two deterministic equations, beside PySINDy's weak form on the same data.

PySINDy comes with the bench extra. A --quick run leaves it out.
"""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from _report import COLOURS, Report, command_line, score, table, whole_number
from matplotlib.figure import Figure
from tqdm.auto import tqdm

import jaxspde

LIBRARY = jaxspde.Library.polynomial(degree=2, derivatives=4)
LEVELS = (0.01, 0.1, 0.25, 0.5, 1.0)
FRAMES = 256
_THRESHOLDS = np.geomspace(0.003, 1, 16)
_DOMAINS = 300


class Case(NamedTuple):
    drift: dict[str, float]
    grid: jaxspde.Grid
    start: Callable[[np.ndarray], np.ndarray]
    dt: float
    substeps: int


CASES = {
    "Kuramoto-Sivashinsky": Case(
        {"u*u_x": -1.0, "u_xx": -1.0, "u_xxxx": -1.0}, jaxspde.Grid(256, length=32 * np.pi),
        lambda x: np.cos(x / 16) * (1 + np.sin(x / 8)), 0.5, 200,
    ),
    "Korteweg-de Vries": Case(
        {"u*u_x": -1.0, "u_xxx": -1.0}, jaxspde.Grid(256, length=64.0),
        lambda x: 3 / np.cosh((x - 12) / 2) ** 2 + 1.08 / np.cosh(0.3 * (x - 30)) ** 2, 0.2, 400,
    ),
}  # fmt: skip


def solve(case: Case) -> np.ndarray:
    run = jaxspde.simulate(
        jaxspde.SPDE(case.drift), case.grid, case.start(case.grid.x), dt=case.dt / case.substeps,
        steps=(FRAMES - 1) * case.substeps, save_every=case.substeps, stepper="exponential", spectral=True,
    )  # fmt: skip
    return np.asarray(run.fields["u"][0], float)


def ours(case: Case, u: np.ndarray) -> dict[str, float]:
    data = jaxspde.Ensemble.on_grid(u[None], case.grid, case.dt * np.arange(FRAMES))
    return jaxspde.discover(data, LIBRARY).equations["u"].drift.coefficients


def weak_form(case: Case, u: np.ndarray) -> dict[str, float]:
    """STLSQ on `WeakPDELibrary`. It is given the threshold that turns out best, which a user would not know."""
    import pysindy as ps

    def term(feature: str) -> str:
        power, _, axes = feature.partition("u_")
        return "*".join(filter(None, [power, axes and "u_" + "x" * len(axes)]))

    points = np.stack(np.meshgrid(case.grid.x, case.dt * np.arange(FRAMES), indexing="ij"), -1)
    library = ps.WeakPDELibrary(
        ps.PolynomialLibrary(2, include_bias=False), 4, points, include_bias=True, K=_DOMAINS,
        H_xt=np.ptp(points, (0, 1)) / 10, p=6,
    )  # fmt: skip
    model = ps.SINDy(ps.STLSQ(), library).fit(u.T[..., None], t=case.dt, feature_names=["u"])
    names, target = [term(name) for name in model.get_feature_names()], library.convert_u_dot_integral(u.T[..., None])
    assert set(names) == set(LIBRARY.names)
    fits = (ps.STLSQ(threshold, alpha=0).fit(model.optimizer.Theta_, target).coef_[0] for threshold in _THRESHOLDS)
    found = [{name: float(c) for name, c in zip(names, fit, strict=True) if c} for fit in fits]
    return min(found, key=lambda drift: (not score(drift, case.drift).exact, score(drift, case.drift).error))


def figure(cells: dict[tuple[str, str], np.ndarray], levels: Sequence[float]) -> Figure:
    names, methods = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    drawing, axes = plt.subplots(2, len(names), figsize=(9, 5.6), sharex=True, squeeze=False, layout="constrained")
    for (name, method), outcomes in cells.items():
        top, bottom = axes[:, names.index(name)]
        style = {
            "marker": "os"[(k := methods.index(method))],
            "color": COLOURS[k],
            "label": method,
            "fillstyle": "none",
        }
        top.plot(levels, outcomes[..., 0].mean(1), **style)
        bottom.loglog(levels, np.median(outcomes[..., 1], 1), **style)
        top.set(title=name, ylim=(-0.05, 1.05), ylabel="share with exactly the true terms")
        bottom.set(xlabel="sd of the sensor noise over the field's rms", ylabel="median relative error")
    axes[0, 0].legend(frameon=False)
    return drawing


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line("sensor_noise", __doc__)
    parser.add_argument("--draws", type=whole_number(1), default=5, help="of the noise at each level (default: 5)")
    options = parser.parse_args(argv)
    if not (options.quick or find_spec("pysindy")):
        parser.error('PySINDy is not installed. Run pip install ".[bench]" in your clone, or pass --quick.')
    report, rng = Report("sensor_noise", parser, options), np.random.default_rng(options.seed)
    methods = {"jaxspde": ours} | ({} if options.quick else {"PySINDy, weak form": weak_form})
    names, levels, draws = (list(CASES)[:1], (0.25,), 1) if options.quick else (list(CASES), LEVELS, options.draws)
    np.random.seed(options.seed)  # noqa: NPY002 - PySINDy places its domains with the global generator

    cells: dict[tuple[str, str], Any] = {(n, m): np.zeros((len(levels), draws, 2)) for n in names for m in methods}
    for name in names:
        case, clean = CASES[name], solve(CASES[name])
        for level, draw in tqdm(list(np.ndindex(len(levels), draws)), name, leave=False):
            u = clean + rng.normal(0, levels[level] * np.sqrt(np.mean(clean**2)), clean.shape)
            for method, fit in methods.items():
                found = score(fit(case, u), case.drift)
                cells[name, method][level, draw] = found.exact, found.error / np.linalg.norm(list(case.drift.values()))

    rows = [
        [*key, *(f"{at[:, 0].sum():.0f} of {draws}, {100 * np.median(at[:, 1]):.2g}%" for at in outcomes)]
        for key, outcomes in cells.items()
    ]
    report.block("sensor-noise", table(["equation", "method", *(f"noise {level:.0%}" for level in levels)], rows))
    report.figure("sensor_noise", figure(cells, levels))
    report.finish(levels=levels, outcomes={", ".join(key): outcomes for key, outcomes in cells.items()})


if __name__ == "__main__":
    main()
