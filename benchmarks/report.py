"""Markdown tables of the results."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from cases import FILTER_CALLS, FILTER_SIZES, SOLVERS, Case

Results = Mapping[str, Mapping[str, Any]]
GIB = 2**30
# Each peer's case, with its name and our case on the same data.
SIMULATORS = {
    "plain_scan": ("plain scan", "simulate"),
    "diffrax": ("diffrax", "simulate"),
    "py_pde": ("py-pde", "simulate"),
    "exponax_large_grid": ("exponax", "simulate_large_grid"),
}
DISCOVERERS = {
    "sfi": ("StochasticForceInference", "discover_tenth"),
    "pysindy": ("PySINDy, weak form", "discover_smooth"),
    "fastddm": ("fastddm", "discover_particles"),
}
FITTERS = {"fastddm": ("fastddm", "fit_particles")}
_DATA = {"discovery": "Allen-Cahn", "weak_form": "Allen-Cahn with sensor noise alone", "particles": "particles"}


class Figure(NamedTuple):
    """A number that lies between `low` and `high`. They differ when a cap cut a measurement short."""

    low: float = 0
    high: float = math.inf

    def __truediv__(self, other: "Figure") -> "Figure":
        return Figure(self.low / other.high, self.high / other.low if other.low else math.inf)

    def show(self, unit: str = "") -> str:
        if self.low == self.high:
            return f"{_digits(self.low)}{unit}"
        if self.low:
            return f"over {_digits(self.low)}{unit}"
        return f"under {_digits(self.high)}{unit}" if self.high < math.inf else "–"


def _digits(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _exactly(value: float | None) -> Figure:
    return Figure() if value is None else Figure(value, value)


def _time(result: Mapping[str, Any], warm: bool = True) -> Figure:
    """The first call, or the fastest later one."""
    seconds = result.get("seconds", [])
    if done := seconds[1:] if warm else seconds[:1]:
        return _exactly(min(done))
    return Figure(result.get("unfinished_seconds", 0) if len(seconds) == warm else 0)


def _memory(result: Mapping[str, Any]) -> Figure:
    return _exactly(result.get("bytes_beyond_data")) / _exactly(GIB)


def _table(header: str, rows: Iterable[Iterable[str]]) -> str:
    lines = [header, "|".join(["---"] * (header.count("|") + 1)), *(" | ".join(row) for row in rows)]
    return "\n".join(f"| {line} |" for line in lines)


def _answer(result: Mapping[str, Any]) -> str:
    verdicts, parts = result.get("verdicts", []), []
    if verdicts:
        right = sum(verdicts)
        parts.append("right" if all(verdicts) else f"right in {right} of {len(verdicts)}" if right else "wrong")
    if "capped" in result:
        parts.append(f"hit the cap of {result['capped']}")
    if "error" in result:
        parts.append("failed")
    return ", ".join(parts) or "not run"


def _timings(results: Results, rows: Iterable[tuple[str, str, Any]], unit: str = "s") -> str:
    def row(name: str, label: str, size: Any) -> list[str]:
        result = results[name]
        warm = (_time(result) / _exactly({"s": 1, "ms": 1e-3}[unit])).show(f" {unit}")
        return [label, str(size), _time(result, False).show(" s"), warm, _memory(result).show(" GiB"), _answer(result)]

    return _table("contender | work | cold | warm | memory | answer", (row(*each) for each in rows))


def _fastest(result: Mapping[str, Any]) -> Figure:
    return _time(result, warm=len(result.get("seconds", [])) > 1)


def _ratios(results: Results, cases: Mapping[str, Case]) -> str:
    def row(verb: str, name: str, label: str, ours: str) -> list[str]:
        theirs, own = _fastest(results[name]), _fastest(results[ours])
        return [label, verb, str(cases[name].argument), theirs.show(" s"), own.show(" s"), (theirs / own).show("×")]

    groups = {"`simulate`": SIMULATORS, "`discover`": DISCOVERERS, "`fit`": FITTERS}
    rows = (row(verb, name, *pair) for verb, peers in groups.items() for name, pair in peers.items())
    return _table("peer | beside | work | its fastest call | ours | its time over ours", rows)


def _discovery(results: Results, cases: Mapping[str, Case]) -> str:
    def row(name: str, label: str) -> list[str]:
        result, case = results[name], cases[name]
        times = [_time(result, False).show(" s"), _time(result).show(" s"), _memory(result).show(" GiB")]
        error = f"{result['coefficient_error']:.1%}" if "coefficient_error" in result else "–"
        terms = result.get("selection") or _answer(result)
        return [label, f"{_DATA[case.setup.partition('.')[0]]}, {case.argument}", *times, terms, error]

    pairs = [each for name, (label, ours) in DISCOVERERS.items() for each in ((ours, "`discover`"), (name, label))]
    on_disk = [(name, "`discover`, from HDF5") for name in ("disk", "disk_tenfold", "film_quarter", "film")]
    rows = (row(*each) for each in [*pairs, ("fit_particles", "`fit`"), ("discover", "`discover`"), *on_disk])
    return _table("contender | data | cold | warm | memory | terms | largest error of a coefficient", rows)


def _roofline(results: Results, cases: Mapping[str, Case]) -> str:
    from roofline import step_counts

    def rate(result: Mapping[str, Any], of: str) -> Figure:
        return _exactly(result.get(of)) / _time(result) / _exactly(1e9)

    limits = {"flops": rate(results["matmul"], "flops"), "bytes": rate(results["bandwidth"], "bytes")}

    def row(label: str, result: Mapping[str, Any]) -> list[str]:
        rates = {of: rate(result, of) for of in limits}
        gaps = {"arithmetic": limits["flops"] / rates["flops"], "memory": limits["bytes"] / rates["bytes"]}
        nearer = min(gaps, key=gaps.__getitem__)
        gap = f"{gaps[nearer].show('×')} ({nearer})" if gaps[nearer].low else "–"
        return [label, _time(result).show(" s"), rates["flops"].show(), rates["bytes"].show(), gap]

    rows = [
        ["the machine's limits", "", limits["flops"].show(), limits["bytes"].show(), ""],
        row("the solver's steps", {**results["simulate"], **step_counts(cases["simulate"].argument)}),
        row("the pass over the data", results["data_pass"]),
        row("the sample's matrix products", results["sample_products"]),
    ]
    return _table("loop | warm | GFLOP/s | GB/s | slower than the nearer limit by", rows)


def _traffic(results: Results, cases: Mapping[str, Case]) -> str:
    def row(name: str, label: str) -> list[str]:
        result = results[name]
        calls, uploads, steps = (_exactly(result.get(of)).show() for of in ("kernel_calls", "uploads", "scan_steps"))
        size = (_exactly(result.get("uploaded_bytes")) / _exactly(2**20)).show(" MiB")
        share = (_exactly(result.get("host_share")) / _exactly(0.01)).show("%")
        return [f"{label}, {cases[name].argument}", calls, uploads, size, steps, share]

    rows = [row("traffic", "Allen-Cahn"), row("traffic_film", "particles")]
    return _table("data | kernel calls | uploads | uploaded | scan steps | host's share", rows)


def _filters(results: Results, cases: Mapping[str, Case]) -> str:
    def row(name: str, kind: str, suffix: str) -> list[str]:
        case = f"{name}_{kind}{suffix}"
        result, size = results[case], cases[case].argument
        each = _time(result) / _exactly(1e-9 * size.increments)
        return [name, kind, str(size), each.show(" ns"), _memory(result).show(" GiB")]

    rows = (row(*each) for each in itertools.product(("dense", "spectral"), FILTER_CALLS, FILTER_SIZES))
    return _table("filter | call | data | warm, per value | memory", rows)


def _grids(results: Results, cases: Mapping[str, Case]) -> str:
    def row(name: str, verb: str) -> list[str]:
        result, size = results[name], cases[name].argument
        each = _time(result) / _exactly(1e-9 * size.increments)
        work = f"{size}, {result['terms']} terms" if "terms" in result else str(size)
        cold, memory = _time(result, False).show(" s"), _memory(result).show(" GiB")
        return [f"`{verb}`", work, cold, each.show(" ns"), memory, _answer(result)]

    rows = [row(f"{verb}_{grid}_grid", verb) for verb in ("simulate", "discover") for grid in ("small", "large")]
    return _table("call | work | cold | warm, per node and step | memory | answer", rows)


def tables(results: Results, cases: Mapping[str, Case]) -> dict[str, str]:
    """Each table by the name of its block in the docs."""
    from solvers import CHAINS, DRAWS

    results = {name: results.get(name, {}) for name in cases}
    line = cases["discover"].argument
    simulators = {"simulate": "`simulate`", "plain_scan": "plain scan", "diffrax": "diffrax", "py_pde": "py-pde"}
    on_a_plane = {"simulate": "`simulate`", "exponax": "exponax", "py_pde": "py-pde"}
    plane = cases["simulate_large_grid"].argument
    solves = dict.fromkeys(SOLVERS, "42 terms") | {"fit_gibbs": f"42 terms, {CHAINS} chains of {DRAWS} draws"}
    machines = dict.fromkeys(result["machine"] for result in results.values() if "machine" in result)
    return {
        "machine": f"Measured on: {' and '.join(machines)}.",
        "ratios": _ratios(results, cases),
        "simulation": _timings(results, [(name, label, line) for name, label in simulators.items()]),
        "plane": _timings(results, [(f"{name}_large_grid", label, plane) for name, label in on_a_plane.items()]),
        "discovery": _discovery(results, cases),
        "grids": _grids(results, cases),
        "solvers": _timings(results, [(name, f"`{name}`", work) for name, work in solves.items()], "ms"),
        "roofline": _roofline(results, cases),
        "traffic": _traffic(results, cases),
        "filters": _filters(results, cases),
    }


def filled(page: str, blocks: Mapping[str, str]) -> str:
    """The page with each block put between its `<!-- name -->` and `<!-- /name -->`."""
    for name, block in blocks.items():
        if not (old := re.search(f"(?<=<!-- {name} -->).*?(?=<!-- /{name} -->)", page, re.DOTALL)):
            raise ValueError(f"The page has no block between <!-- {name} --> and <!-- /{name} -->.")
        page = f"{page[: old.start()]}\n\n{block}\n\n{page[old.end() :]}"
    return page
