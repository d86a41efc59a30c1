"""Simulate every equation of jaxspde.gallery, rediscover it with the default settings, and draw a contact sheet."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from _report import COLOURS, Report, command_line, score, table, timed
from matplotlib.axes import Axes
from tqdm.auto import tqdm

import jaxspde
from jaxspde import gallery

_QUICK = ["cahn_hilliard_cook"]
_COLUMNS = 4
_DRAWN_FRAMES = 500
# A drift or a g² counts as recovered if it has the true terms, and errs by less than this share of its norm.
_TOLERANCE = 0.05
# The truth as `discover` writes it: a profile as its average, and a constant by its name.
_AS_FOUND = {
    "patchy_growth": jaxspde.SPDE("u_xx + 0.5*u - u^3", "0.49"),
    "michaelis_menten": jaxspde.SPDE("0.5*u_xx + 1.5 - 3*u/(K + u)", "0.01"),
    "unequal_samples": jaxspde.SPDE("u_xx - u", "0.25"),
}
_RENAMED = {"delay(u, 1)": "delay(u, T)"}
_CONSTANTS = {"K": 0.8, "T": 1.0}


def spelled(truth: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
    """The true coefficients, under the library's spelling of each term."""
    return {
        next((name for name in names if term in jaxspde.Library([name])), term): value for term, value in truth.items()
    }


def compare(model: jaxspde.SPDE, found: jaxspde.Discovery) -> dict[str, Any]:
    """The largest relative error of a drift and of a g² over the fields, and all that is wrong, in words."""
    errors: dict[str, list[float]] = {"drift": [], "g²": []}
    faults = []
    for field, equation in found.equations.items():
        for side, fit, true in ("drift", equation.drift, model.drift), ("g²", equation.diffusion, model.diffusion):
            truth = spelled({_RENAMED.get(term, term): c for term, c in true[field].items()}, fit.names)
            result = score(fit.coefficients, truth)
            errors[side].append(error := result.error / (math.hypot(*truth.values()) or 1))
            wrong = [f"{how} {', '.join(t)}" for how, t in (("false", result.false), ("missing", result.missing)) if t]
            if wrong or error > _TOLERANCE:
                faults.append(f"{side} of {field}: " + (" and ".join(wrong) or f"{error:.0%} off"))
        if type(equation.noise) is not type(model.noise[field]):
            faults.append(f"noise of {field}: taken for {type(equation.noise).__name__}")
    return {"drift_error": max(errors["drift"]), "diffusion_error": max(errors["g²"]), "faults": faults}


def as_found(found: jaxspde.Discovery) -> list[str]:
    """Each field's drift and g² as they were selected, with a profile as its average and a constant by its name."""

    def written(fit: Any) -> str:
        return " ".join(f"{value:+.4g} [{term}]" for term, value in fit.coefficients.items()) or "0"

    return [f"{name}: drift {written(e.drift)}; g² {written(e.diffusion)}" for name, e in found.equations.items()]


def wider_parts(example: gallery.Example, found: jaxspde.Discovery) -> Iterator[tuple[str, str]]:
    """Each profile, constant, memory and correlation in words, and the same again if it is off."""
    equation, parts = next(iter(found.equations.values())), []
    if example.options.get("vary") == "run":
        profile = equation.drift.profiles.get("u_xx")
        error = np.sqrt(np.mean(((profile.mean if profile else 0) - example.model.drift["u"]["u_xx"]) ** 2))
        parts.append((f"the runs' diffusivities are {error:.3f} off (rms)", error))
    elif "vary" in example.options:
        profile = equation.drift.profiles.get("u")
        error = np.sqrt(np.mean(((profile.mean if profile else 0) - 0.5 - np.sin(np.pi * example.grid.x / 10)) ** 2))
        parts.append((f"the profile of u is {error:.3f} off (rms)", error))
    for name in example.options.get("parameters", ()):
        mean, sd = found.parameters.get(name, (0.0, 0.0))
        parts.append((f"{name} = {mean:.3f} ± {sd:.3f}", abs(mean / _CONSTANTS[name] - 1)))
    if true := example.model.noise_time.get("u"):
        mean, sd = equation.noise_time or (0.0, 0.0)
        parts.append((f"the noise's memory is {mean:.3f} ± {sd:.3f}", abs(mean / true - 1)))
    for other, true in example.model.noise_correlation.get("u", {}).items():
        seen = equation.noise_correlation.get(other, 0.0)
        parts.append((f"the noises' correlation is {seen:.3f}", abs(seen - true)))
    return ((text, text * bool(error > _TOLERANCE)) for text, error in parts)


def rediscover(example: gallery.Example, seed: int, quick: bool, ax: Axes) -> dict[str, Any]:
    sizes = {"steps": 100, "realizations": min(example.realizations, 50)} if quick else {}
    data = example.simulate(key=jax.random.key(seed), **sizes)
    found, seconds = timed(lambda: jaxspde.discover(data, example.library, **example.options))
    outcome = compare(_AS_FOUND.get(example.name, example.model), found)
    remarks, faults = zip(("", ""), *wider_parts(example, found), strict=True)
    outcome["faults"] += filter(None, faults)

    # Counted back from the last frame, which is the one shown in 2D.
    frames = np.arange(data.frames)[:: -math.ceil(data.frames / _DRAWN_FRAMES)][::-1]
    field = example.model.fields[0]
    jaxspde.plot.field(np.asarray(data.fields[field])[0, frames], data.grid, data.times[frames], label=field, ax=ax)
    caption = "; ".join(outcome["faults"]) or f"recovered, drift error {outcome['drift_error']:.1%}"
    heading = ", ".join(filter(None, [example.name, ax.get_title()]))
    lines = [heading, *textwrap.wrap(caption, 38, max_lines=3)]
    ax.set_title("\n".join(lines), fontsize="medium", color=COLOURS[1] if outcome["faults"] else "black")
    return outcome | {
        "shape": data.fields[field].shape,
        "library": list(dict.fromkeys(name for e in found.equations.values() for name in e.drift.names)),
        "true": repr(example.model),
        "discovered": "\n".join([*as_found(found), *filter(None, remarks)]),
        "assumptions": repr(found.assumptions),
        "time_rules": {field: dict(equation.time_rules) for field, equation in found.equations.items()},
        "warnings": [warning._asdict() for warning in found.warnings],
        "seconds_with_compilation": seconds,
    }


def results_table(results: Mapping[str, dict[str, Any]]) -> str:
    rows = [
        [
            f"`{name}`",
            " × ".join(map(str, result["shape"])),
            len(result["library"]),
            "**fails**: " + "; ".join(f"`{fault}`" for fault in result["faults"]) if result["faults"] else "recovered",
            f"{result['drift_error']:.2%}",
            f"{result['diffusion_error']:.2%}",
            ", ".join(sorted({f"`{warning['code']}`" for warning in result["warnings"]})),
        ]
        for name, result in results.items()
    ]
    return table(["example", "runs × frames × nodes", "terms", "outcome", "drift error", "g² error", "warnings"], rows)


def equations_listing(results: Mapping[str, dict[str, Any]]) -> str:
    lines = []
    for name, result in results.items():
        lines.append(name)
        lines += [f"  {kind:<11} {line}" for kind in ("true", "discovered") for line in result[kind].splitlines()]
    return "\n".join(lines)


def main(argv: Sequence[str] | None = None) -> None:
    examples = {example.name: example for example in gallery.examples(wider=True)}
    parser = command_line("gallery", __doc__)
    parser.add_argument("--only", nargs="+", choices=examples, metavar="NAME", help=f"some of {', '.join(examples)}")
    options = parser.parse_args(argv)
    report = Report("gallery", parser, options)
    names = list(dict.fromkeys(options.only or (_QUICK if options.quick else examples)))

    columns, rows = min(len(names), _COLUMNS), math.ceil(len(names) / _COLUMNS)
    figure = plt.figure(figsize=(3.3 * columns, 2.8 * rows), layout="constrained")
    with jax.enable_x64(True):
        results = {
            name: rediscover(examples[name], options.seed, options.quick, figure.add_subplot(rows, columns, place))
            for place, name in enumerate(tqdm(names, "Equations", leave=False), 1)
        }

    recovered = sum(not result["faults"] for result in results.values())
    report.figure("gallery", figure)
    report.block(
        "gallery",
        f"{recovered} of {len(results)} are recovered: exactly the true terms, the true kind of noise, and each drift "
        f"and g² within {_TOLERANCE:.0%} of its norm. With two fields, the errors are the larger of the two.",
        results_table(results),
    )
    print(f"\n{equations_listing(results)}")
    report.finish(examples=results)


if __name__ == "__main__":
    main()
