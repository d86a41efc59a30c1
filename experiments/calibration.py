"""Can the uncertainty be believed? Discovery on many data sets, each from its own random sparse equation.

Measures the coverage of the intervals, the reliability of the PIPs, false alarms, and exact recovery against the
number of realizations.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
from _random_equations import DT, GRID, LIBRARY, RULES, STEPS, Truth, draw_equation, draw_pure_noise, record
from _report import COLOURS, Report, command_line, kept, score, table, whole_number
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import binomtest, norm
from tqdm.auto import tqdm

import jaxspde

SIZES = (1, 5, 20, 100, 500, 2000)
SIDES = {"drift": "drift", "diffusion": "g²"}
METHODS = ("pooled VB", "pooled e-SINDy", "the paper's VB", "the paper's e-SINDy")
_PIP_EDGES = (0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1)
_MARKERS = "osD^"

Run = dict[str, Any]


class Share(NamedTuple):
    """So many of so many."""

    hits: int
    total: int

    @classmethod
    def of(cls, outcomes: Iterable[Any]) -> "Share":
        flags = [bool(outcome) for outcome in outcomes]
        return cls(sum(flags), len(flags))

    @property
    def value(self) -> float:
        return self.hits / self.total if self.total else np.nan

    def __str__(self) -> str:
        return f"{self.value:.1%} ({self.hits} of {self.total})" if self.total else "none"


def measure(truth: Truth, rule: str, size: int, rng: np.random.Generator, *, baselines: bool) -> Run:
    """What `discover` says of each term on one recording, and which methods select exactly the true drift."""
    data = record(truth, rule, size, rng)
    found = jaxspde.discover(data, LIBRARY)
    equation = found.equations["u"]
    drifts = {"pooled VB": equation.drift.coefficients}
    if baselines:
        paper = jaxspde.discover(data, LIBRARY, moments="averaged")
        drifts["the paper's VB"] = paper.equations["u"].drift.coefficients
        for method, result in ("pooled e-SINDy", found), ("the paper's e-SINDy", paper):
            fit = jaxspde.fit_sindy(result.regression())
            drifts[method] = kept(LIBRARY, fit.mean, fit.selected)
    terms = [
        {
            "side": side,
            "term": term,
            "true": true.get(term, 0.0),
            "mean": mean,
            "sd": sd,
            "pip": pip,
            "selected": chosen,
        }
        for side, fit, true in (
            ("drift", equation.drift, truth.drift),
            ("diffusion", equation.diffusion, truth.diffusion),
        )
        for term, mean, sd, pip, chosen in zip(fit.names, fit.mean, fit.sd, fit.pip, fit.selected, strict=True)
    ]
    return {
        "rule": rule,
        "realizations": size,
        "terms": terms,
        "exact": {method: score(drift, truth.drift).exact for method, drift in drifts.items()},
        "warnings": sorted({warning.code for warning in found.warnings}),
    }


def plan(count: int, sizes: Sequence[int], rules: Sequence[str]) -> list[tuple[int, str]]:
    """A size and a time rule for each data set, so that every pairing gets its share."""
    return [(sizes[i % len(sizes)], rules[i // len(sizes) % len(rules)]) for i in range(count)]


def terms_of(runs: Iterable[Run], side: str | None = None) -> Iterator[dict[str, Any]]:
    return (term for run in runs for term in run["terms"] if side in (None, term["side"]))


def coverage(runs: Iterable[Run], side: str, level: float = 0.95) -> Share:
    """Over every interval that a user is shown. That of a false term covers only if it holds 0."""
    reach = norm.ppf((1 + level) / 2)
    return Share.of(abs(t["mean"] - t["true"]) <= reach * t["sd"] for t in terms_of(runs, side) if t["selected"])


def warned(runs: Iterable[Run], code: str) -> Share:
    return Share.of(code in run["warnings"] for run in runs)


def overview(runs: Sequence[Run], noise_runs: Sequence[Run]) -> dict[str, Share]:
    return {
        **{f"95% intervals that cover, {label}": coverage(runs, side) for side, label in SIDES.items()},
        "terms with a PIP over 0.9 that are true": Share.of(t["true"] for t in terms_of(runs) if t["pip"] > 0.9),
        "pure-noise data sets that yield a drift term": Share.of(not run["exact"]["pooled VB"] for run in noise_runs),
    }


def by_size(runs: Sequence[Run]) -> dict[int, list[Run]]:
    sizes = sorted({run["realizations"] for run in runs})
    return {size: [run for run in runs if run["realizations"] == size] for size in sizes}


def coverage_table(runs: Sequence[Run]) -> str:
    groups = {f"{size} realization{'s' * (size > 1)}": group for size, group in by_size(runs).items()}
    groups |= {f"{rule} time": [run for run in runs if run["rule"] == rule] for rule in RULES}
    groups["with no warning"] = [run for run in runs if not run["warnings"]]
    groups["drift terms exactly right"] = [run for run in runs if run["exact"]["pooled VB"]]
    groups["drift terms not right"] = [run for run in runs if not run["exact"]["pooled VB"]]
    rows = [[name, len(group), *(coverage(group, side) for side in SIDES)] for name, group in groups.items()]
    return table(["data sets", "count", "drift intervals that cover", "g² intervals that cover"], rows)


def warnings_table(runs: Sequence[Run]) -> str:
    """Apart for right and wrong answers, since only a wrong one needs a warning."""
    right = [run for run in runs if all(term["selected"] == bool(term["true"]) for term in run["terms"])]
    groups = right, [run for run in runs if run not in right]
    codes = sorted({"library_incomplete", *itertools.chain(*(run["warnings"] for run in runs))})
    rows = [[f"`{code}`", *(warned(group, code) for group in groups)] for code in codes]
    rows.append(["any", *(Share.of(run["warnings"] for run in group) for group in groups)])
    return table(["warning", "when all terms are right", "when a term is false or missing"], rows)


def recovery(runs: Sequence[Run], method: str) -> list[Share]:
    return [Share.of(run["exact"][method] for run in group) for group in by_size(runs).values()]


def recovery_table(runs: Sequence[Run]) -> str:
    rows = [[method, *(f"{s.hits} of {s.total}" for s in recovery(runs, method))] for method in METHODS]
    return table(["realizations", *map(str, by_size(runs))], rows)


def draw_shares(ax: Axes, x: Sequence[float], shares: Sequence[Share], series: int, label: str) -> None:
    """With Wilson's 95% intervals."""
    seen = [(place, share) for place, share in zip(x, shares, strict=True) if share.total]
    places, values = [place for place, _ in seen], np.array([share.value for _, share in seen])
    bounds = np.reshape([binomtest(*share).proportion_ci(method="wilson") for _, share in seen], (-1, 2))
    reach = np.abs(bounds.T - values)
    ax.errorbar(
        places, values, reach, marker=_MARKERS[series], color=COLOURS[series], ms=5, elinewidth=0.8, label=label
    )


def calibration_figure(runs: Sequence[Run]) -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
    levels = [0.1, 0.3, 0.5, 0.68, 0.8, 0.9, 0.95, 0.99]
    for series, (side, label) in enumerate(SIDES.items()):
        draw_shares(left, levels, [coverage(runs, side, level) for level in levels], series, label)
        pips, true = np.array([(term["pip"], term["true"] != 0) for term in terms_of(runs, side)]).T
        bins = np.digitize(pips, _PIP_EDGES[1:-1])
        members = [bins == index for index in np.unique(bins)]
        draw_shares(right, [pips[m].mean() for m in members], [Share.of(true[m]) for m in members], series, label)
    left.set(title="coverage of the intervals", xlabel="stated probability", ylabel="share that hold the true value")
    right.set(title="reliability of the PIPs", xlabel="mean PIP in the bin", ylabel="share of terms that are true")
    for ax in left, right:
        ax.plot([0, 1], [0, 1], "--", color="0.5", lw=1, label="calibrated")
    left.legend(loc="lower right", frameon=False)
    return figure


def recovery_figure(runs: Sequence[Run]) -> Figure:
    figure, ax = plt.subplots(figsize=(8, 4.4), layout="constrained")
    sizes = np.array(list(by_size(runs)))
    for series, method in enumerate(METHODS):
        # A nudge keeps the bars apart.
        draw_shares(ax, sizes * 1.05 ** (series - 1.5), recovery(runs, method), series, method)
    ax.set(xscale="log", xlabel="realizations", ylabel="share with exactly the true drift terms", ylim=(-0.03, 1.03))
    ax.set_xticks(sizes, map(str, sizes))
    ax.minorticks_off()
    figure.legend(loc="outside upper center", ncols=len(METHODS), frameon=False)
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = command_line("calibration", __doc__)
    parser.add_argument("--sets", type=whole_number(1), help="data sets with a random equation (default: 216)")
    parser.add_argument("--noise-sets", type=whole_number(1), help="data sets of pure noise (default: 60)")
    options = parser.parse_args(argv)
    report = Report("calibration", parser, options)
    sizes, sets, noise_sets = ((50,), 3, 1) if options.quick else (SIZES, 216, 60)
    work = [(draw_equation, *cell) for cell in plan(options.sets or sets, sizes, RULES)]
    # Without a drift the time rules are all one, and chance passes for a term most easily in little data.
    work += [(draw_pure_noise, *cell) for cell in plan(options.noise_sets or noise_sets, sizes[:4], ["explicit"])]

    runs: list[Run] = []
    noise_runs: list[Run] = []
    blown_up = 0
    with jax.enable_x64(True):
        for draw, size, rule in tqdm(work, "Data sets", leave=False):
            drifting = draw is draw_equation
            done = runs if drifting else noise_runs
            rng = np.random.default_rng([options.seed, drifting, len(done)])
            while True:
                try:
                    done.append(measure(draw(rng), rule, size, rng, baselines=drifting))
                    break
                except jaxspde.BlowUpError:
                    blown_up += 1

    shares = overview(runs, noise_runs)
    report.block(
        "calibration",
        f"{len(runs)} data sets with a random equation and {len(noise_runs)} of pure noise. "
        f"Equations that blew up and were drawn again: {blown_up}.",
        table(["what", "measured"], shares.items()),
    )
    report.headline(
        "[Random equations on a clean 1D lattice](docs/calibration.md): of the drift's 95% intervals, "
        f"{coverage(runs, 'drift')} cover the truth."
    )
    report.block("calibration-coverage", coverage_table(runs))
    report.block("calibration-warnings", warnings_table(runs))
    print(f"\n{recovery_table(runs)}")
    report.figure("calibration", calibration_figure(runs))
    report.figure("recovery", recovery_figure(runs))
    design = {"library": LIBRARY.names, "nodes": GRID.size, "dx": GRID.dx[0], "steps": STEPS, "dt": DT}
    report.finish(design=design, overview=shares, blown_up=blown_up, runs=runs, noise_runs=noise_runs)


if __name__ == "__main__":
    main()
