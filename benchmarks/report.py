"""Markdown tables of the results, with each target marked met or missed."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from cases import SOLVERS, Case
from discovery import PARTS

Results = Mapping[str, Mapping[str, Any]]
GIB = 2**30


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

    def verdict(self, least: float = 0, most: float = math.inf) -> str:
        if least <= self.low and self.high <= most:
            return "met"
        return "**missed**" if self.high < least or self.low > most else "not shown"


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


def _targets(results: Results) -> str:
    def ratio(a: str, b: str, warm: bool = True) -> Figure:
        return _time(results[a], warm) / _time(results[b], warm)

    def at_least(what: str, figure: Figure, least: float) -> list[str]:
        return [what, f"at least {least:g}×", figure.show("×"), figure.verdict(least=least)]

    def at_most(what: str, figure: Figure, most: float, unit: str = "×") -> list[str]:
        return [what, f"at most {most:g}{unit}", figure.show(unit), figure.verdict(most=most)]

    # The peer has time for one warm call, so only our first one is on the same data.
    first_warm = {"seconds": results["discover_tenth"].get("seconds", [])[:2]}
    compilations = _exactly(max(results["discover_tenth"].get("compilations", [])[1:], default=None))
    rows = [
        at_least("`simulate`, speed over the plain scan", ratio("plain_scan", "simulate"), 1.5),
        at_least("`simulate`, speed over diffrax", ratio("diffrax", "simulate"), 1),
        at_least("`simulate`, speed over py-pde", ratio("py_pde", "simulate"), 1),
        at_most("`discover`, time over the plain scan's", ratio("discover", "plain_scan"), 5),
        at_most("`discover`, memory", _memory(results["discover"]), 1, " GiB"),
        at_least("`discover`, speed over StochasticForceInference", ratio("sfi", "discover_tenth"), 50),
        at_least("the same, on the one data set that both had", _time(results["sfi"]) / _time(first_warm), 50),
        at_least("the same, cold", ratio("sfi", "discover_tenth", warm=False), 10),
        at_most("a second `discover` on new data, compilations", compilations, 0, ""),
        at_most("10 times the realizations from disk, time", ratio("disk_tenfold", "disk"), 11),
        at_most("the same, memory", _memory(results["disk_tenfold"]), 1, " GiB"),
        *(
            at_most(f"`{verb}`, large grid over small, time", ratio(f"{verb}_large_grid", f"{verb}_small_grid"), 2)
            for verb in ("simulate", "discover")
        ),
        at_most("`discover` on one large film, memory", _memory(results["film"]), 1, " GiB"),
    ]
    return _table("what | target | measured | verdict", rows)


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


def _grids(results: Results, cases: Mapping[str, Case]) -> str:
    def row(name: str, verb: str) -> list[str]:
        result, size = results[name], cases[name].argument
        each = _time(result) / _exactly(1e-9 * size.increments)
        work = f"{size}, {result['terms']} terms" if "terms" in result else str(size)
        cold, memory = _time(result, False).show(" s"), _memory(result).show(" GiB")
        return [f"`{verb}`", work, cold, each.show(" ns"), memory, _answer(result)]

    rows = [row(f"{verb}_{grid}_grid", verb) for verb in ("simulate", "discover") for grid in ("small", "large")]
    return _table("call | work | cold | warm, per node and step | memory | answer", [*rows, row("film", "discover")])


def tables(results: Results, cases: Mapping[str, Case]) -> dict[str, str]:
    """Each table by the name of its block in the docs."""
    from solvers import CHAINS, DRAWS

    results = {name: results.get(name, {}) for name in cases}
    line = cases["discover"].argument
    part = line._replace(realizations=line.realizations // PARTS)
    simulators = {"simulate": "`simulate`", "plain_scan": "plain scan", "diffrax": "diffrax", "py_pde": "py-pde"}
    discoverers = [
        ("discover_tenth", "`discover`", part),
        ("sfi", "StochasticForceInference", part),
        ("pysindy", "PySINDy", part),
        ("discover", "`discover`", line),
        *((name, "`discover`, from HDF5", cases[name].argument) for name in ("disk", "disk_tenfold")),
    ]
    solves = dict.fromkeys(SOLVERS, "42 terms") | {"fit_gibbs": f"42 terms, {CHAINS} chains of {DRAWS} draws"}
    machines = dict.fromkeys(result["machine"] for result in results.values() if "machine" in result)
    return {
        "machine": f"Measured on: {' and '.join(machines)}.",
        "targets": _targets(results),
        "simulation": _timings(results, [(name, label, line) for name, label in simulators.items()]),
        "discovery": _timings(results, discoverers),
        "grids": _grids(results, cases),
        "solvers": _timings(results, [(name, f"`{name}`", work) for name, work in solves.items()], "ms"),
        "roofline": _roofline(results, cases),
    }


def filled(page: str, blocks: Mapping[str, str]) -> str:
    """The page with each block put between its `<!-- name -->` and `<!-- /name -->`."""
    for name, block in blocks.items():
        if not (old := re.search(f"(?<=<!-- {name} -->).*?(?=<!-- /{name} -->)", page, re.DOTALL)):
            raise ValueError(f"The page has no block between <!-- {name} --> and <!-- /{name} -->.")
        page = f"{page[: old.start()]}\n\n{block}\n\n{page[old.end() :]}"
    return page
