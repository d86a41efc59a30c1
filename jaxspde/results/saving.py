"""A result as versioned JSON."""

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..moments import Assumptions
from ..preprocessing import FAULTS
from ..regression import Regression
from ..simulation import noise_from_dict, noise_to_dict
from ..space import AXES, grid_from_dict, grid_to_dict, needs_format
from ..terms import Library, Operator, check_field_name, format_needed, parse_term, velocity_names
from .models import fits_of, functions_of
from .runs import run_inputs
from .summary import (
    ESTIMATORS,
    GIVEN,
    METHODS,
    RUN,
    Concern,
    Equation,
    Fit,
    Instrument,
    LagProfile,
    NoiseSpectrum,
    Parameter,
    Profile,
    ResidualProfile,
    Rival,
    Summand,
    velocity_of,
)

FORMAT = 3  # the newest; a result is written in the oldest format that can hold it
_LARGEST_FILE = 2**30
_OPTIONAL_ASSUMPTIONS = ("lag", "background", *FAULTS)
_SIDES = ("drift", "diffusion")
_INSTRUMENT_NUMBERS = ("offset_sd", "gain_sd", "level")
_SENSOR_COLUMNS = ("offsets", "offset_errors", "gains", "gain_errors")


def _plain(value: Any) -> Any:
    """An array or a NumPy scalar as JSON's lists and numbers. None stays None."""
    return None if value is None else np.asarray(value).tolist()


def _terms_to_dict(fit: Fit) -> dict[str, Any]:
    """By term: its mean, sd, inclusion probability, whether it is selected, and any profile."""
    columns = {"mean": fit.mean, "sd": fit.sd, "pip": fit.pip, "selected": fit.selected}
    terms = {}
    for k, name in enumerate(fit.names):
        terms[name] = {key: None if column is None else column[k].item() for key, column in columns.items()}
    for name, (varies, mean, sd, positions) in fit.profiles.items():
        terms[name] |= {
            "varies": list(varies),
            "profile": {"mean": mean.tolist(), "sd": sd.tolist(), "positions": [a.tolist() for a in positions]},
        }
    return terms


def _regression_to_dict(regression: Regression) -> dict[str, Any]:
    return {field.name: _plain(getattr(regression, field.name)) for field in dataclasses.fields(regression)}


def _posterior_to_dict(fit: Fit) -> dict[str, Any]:
    """What a fit holds beyond its single terms. The covariance is saved for the selected terms only."""
    covariance = None if fit.covariance is None else fit.covariance[np.ix_(fit.selected, fit.selected)].tolist()
    saved: dict[str, Any] = {
        # JSON objects have no order, and the matrices need one.
        "names": list(fit.names),
        "covariance": covariance,
        "rivals": [{"terms": list(terms), "probability": probability} for terms, probability in fit.rivals],
        "regression": _regression_to_dict(fit._regression) if fit._regression else None,
    }
    if fit.shifted:
        saved["shifted"] = [summand._asdict() for summand in fit.shifted]
    if fit._expansion:
        saved["expansion"] = {"terms": _terms_to_dict(fit._expansion), **_posterior_to_dict(fit._expansion)}
    return saved


def _instrument_to_dict(instrument: Instrument) -> dict[str, Any]:
    return {
        **{key: float(getattr(instrument, key)) for key in _INSTRUMENT_NUMBERS},
        **{key: _plain(getattr(instrument, key)) for key in ("positions", *_SENSOR_COLUMNS)},
        "filter": {name: float(value) for name, value in instrument._filter.items()},
    }


def _equation_to_dict(equation: Equation) -> dict[str, Any]:
    """One field's equation as JSON values. An optional part is written only if it differs from its default."""
    saved: dict[str, Any] = {
        **{side: _terms_to_dict(getattr(equation, side)) for side in _SIDES},
        "measurement_sd": float(equation.measurement_sd),
        "noise": noise_to_dict(equation.noise),
        "continuum_factor": float(equation.continuum_factor),
        "time_rules": dict(equation.time_rules),
        "discrepancy": float(equation.discrepancy),
        "posterior": {side: _posterior_to_dict(getattr(equation, side)) for side in _SIDES},
        "residuals": equation._residuals._asdict() if equation._residuals else None,
    }
    if equation.lags:
        saved["lags"] = equation.lags._asdict()
    if equation.spectrum:
        saved["spectrum"] = equation.spectrum._asdict()
    if equation.time_order != 1:
        saved["time_order"] = equation.time_order
    if equation.noise_correlation:
        saved["noise_correlation"] = dict(equation.noise_correlation)
    if equation.instrument:
        saved["instrument"] = _instrument_to_dict(equation.instrument)
    if equation.estimator != "moments":
        saved["estimator"] = equation.estimator
    if equation.noise_time:
        saved["noise_time"] = equation.noise_time._asdict()
    if equation._expansion:
        saved["expansion"] = {name: _equation_to_dict(white) for name, white in equation._expansion.items()}
    if equation.incompressible:
        saved["incompressible"] = list(equation.incompressible)
    if equation.hidden:
        saved["hidden"] = {"size": equation._hidden_size}
    if equation.forecast_share is not None:
        saved["forecast_share"] = float(equation.forecast_share)
    return saved


def _format(equations: Mapping[str, Equation], method: str) -> int:
    """The oldest format that holds these equations.

    It is 3 for a given equation, the likelihood's parts, a flow or a coefficient for each run. It is 2 for an expanded
    fit, a second order in time or correlated noises. It is never less than what the names of the terms need.
    """

    def is_wider(equation: Equation) -> bool:
        is_expanded = bool(equation.drift._expansion or equation.diffusion._expansion)
        return is_expanded or equation.time_order != 1 or any(equation.noise_correlation.values())

    if method == GIVEN or any(e.instrument or e.estimator != "moments" for e in equations.values()):
        return 3
    if velocity_of(equations) or run_inputs(equations):
        return 3
    names = (name for fit in fits_of(equations) for name in (*fit.names, *fit._expanded.names))
    least = 2 if any(map(is_wider, equations.values())) else 1
    return max(least, *map(format_needed, names))


def _kind(function: Operator) -> str:
    return "function" if function.pointwise else "Multiplier"


def _assumptions_to_dict(assumptions: Assumptions) -> dict[str, Any]:
    """The assumptions as JSON values, without the optional ones that are None."""
    saved = {}
    for name, value in vars(assumptions).items():
        if value is None and name in _OPTIONAL_ASSUMPTIONS:
            continue
        saved[name] = noise_to_dict(value) if name == "noise" and value else _plain(value)
    return saved


def to_dict(parts: Mapping[str, Any]) -> dict[str, Any]:
    """A result as JSON values, from the attributes of its `Discovery`."""
    functions = {name: _kind(function) for name, function in functions_of(parts["equations"]).items()}
    experiments = [to_dict(vars(own)) for own in parts["experiments"]]
    if experiments:
        oldest_format = FORMAT
    else:
        oldest_format = max(_format(parts["equations"], parts["method"]), needs_format(parts["grid"]))
    saved = {
        "format": oldest_format,
        "equations": {name: _equation_to_dict(equation) for name, equation in parts["equations"].items()},
        "warnings": [concern._asdict() for concern in parts["warnings"]],
        "notes": list(parts["notes"]),
        "assumptions": _assumptions_to_dict(parts["assumptions"]),
        "method": parts["method"],
        "moments": parts["moments"],
        "grid": grid_to_dict(parts["grid"]),
        "dt": float(parts["dt"]),
        "t0": float(parts["t0"]),
        "units": dict(parts["units"]),
    }
    optional = {
        "experiments": experiments,
        "functions": functions,
        "provenance": dict(parts["provenance"]),
        "parameters": {name: parameter._asdict() for name, parameter in parts["parameters"].items()},
    }
    return saved | {key: part for key, part in optional.items() if part}


def _numbers(values: Any) -> np.ndarray:
    """Saved numbers as an array. Any that is null or not finite is refused."""
    array = np.array(values, float)
    if not np.isfinite(array).all():
        raise ValueError("a number is missing or not finite")
    return array


def _mean_and_sd(saved: Mapping[str, Any]) -> list[float]:
    return _numbers([saved["mean"], saved["sd"]]).tolist()


def _regression_from_dict(saved: Mapping[str, Any]) -> Regression:
    statistics: dict[str, Any] = {key: None if value is None else _numbers(value) for key, value in saved.items()}
    return Regression(**statistics)


def _fit_from_dict(terms: Mapping[str, Any], posterior: Mapping[str, Any], functions: Sequence[Operator]) -> Fit:
    """The `Fit` that `_terms_to_dict` and `_posterior_to_dict` wrote."""
    names = Library(posterior["names"]).names if posterior["names"] else ()
    selected = np.array([terms[name]["selected"] for name in names], bool)
    covariance = pip = None
    if posterior["covariance"] is not None:
        pip = _numbers([terms[name]["pip"] for name in names])
        covariance = np.zeros((len(names), len(names)))
        count = selected.sum()
        covariance[np.ix_(selected, selected)] = _numbers(posterior["covariance"]).reshape(count, count)
    statistics = posterior["regression"]
    expansion = posterior.get("expansion")
    return Fit(
        names=names,
        mean=_numbers([terms[name]["mean"] for name in names]),
        covariance=covariance,
        pip=pip,
        selected=selected,
        rivals=tuple(Rival(tuple(map(str, r["terms"])), float(r["probability"])) for r in posterior["rivals"]),
        _regression=statistics and _regression_from_dict(statistics),
        shifted=tuple(Summand(parse_term(s["term"]).name, *_mean_and_sd(s)) for s in posterior.get("shifted", ())),
        profiles={name: _profile_from_dict(terms[name]) for name in names if terms[name].get("varies")},
        _expansion=_fit_from_dict(expansion["terms"], expansion, functions) if expansion else None,
        _functions=tuple(functions),
    )


def _profile_from_dict(term: Mapping[str, Any]) -> Profile:
    """The profile of a saved term. One whose arrays do not match its axes is refused."""
    varies = tuple(term["varies"])
    saved = term["profile"]
    mean, sd, *positions = map(_numbers, [saved["mean"], saved["sd"], *saved["positions"]])
    has_known_axes = set(varies) <= {"t", RUN, *AXES}
    shape = tuple(map(len, positions))
    if not has_known_axes or len(varies) != mean.ndim or not mean.shape == sd.shape == shape:
        raise ValueError("a profile does not match its axes")
    return Profile(varies, mean, sd, tuple(positions))


def _lags_from_dict(saved: Mapping[str, Any]) -> LagProfile:
    mean, sd = (_numbers(saved[key]).tolist() for key in ("mean", "sd"))
    return LagProfile(list(map(int, saved["lags"])), list(map(str, saved["terms"])), mean, sd)


def _spectrum_from_dict(saved: Mapping[str, Any]) -> NoiseSpectrum:
    return NoiseSpectrum(*(_numbers(saved[key]).tolist() for key in NoiseSpectrum._fields))


def _instrument_from_dict(saved: Mapping[str, Any], ndim: int) -> Instrument:
    """The saved `Instrument` on a grid of `ndim` axes. Columns of unequal length and negative sds are refused."""
    offset_sd, gain_sd, level = (float(_numbers(saved[key]).reshape(())) for key in _INSTRUMENT_NUMBERS)
    columns = [_numbers(saved[key]) for key in _SENSOR_COLUMNS]
    offsets, offset_errors, gains, gain_errors = columns
    positions = np.empty((0, ndim)) if saved["positions"] == [] else _numbers(saved["positions"])
    if positions.shape[1:] != (ndim,) or any(column.shape != positions.shape[:1] for column in columns):
        raise ValueError("the sensors' positions, offsets and gains do not match each other or the grid")
    if min(offset_sd, gain_sd, *offset_errors, *gain_errors) < 0:
        raise ValueError("a standard deviation of the instrument is negative")
    others = {name: float(_numbers(value).reshape(())) for name, value in saved["filter"].items()}
    return Instrument(offset_sd, gain_sd, level, positions, offsets, offset_errors, gains, gain_errors, others)


def _equation_from_dict(name: str, saved: Mapping[str, Any], ndim: int, functions: Sequence[Operator]) -> Equation:
    """The `Equation` of the field `name` that `_equation_to_dict` wrote, with defaults for the parts left out."""
    check_field_name(name)
    estimator = saved.get("estimator", "moments")
    if estimator not in ESTIMATORS:
        raise ValueError(f"the estimator of {name} is none of {', '.join(ESTIMATORS)}")
    drift, diffusion = (_fit_from_dict(saved[side], saved["posterior"][side], functions) for side in _SIDES)
    residuals = saved["residuals"]
    noise_time = saved.get("noise_time")
    expansion = saved.get("expansion", {})
    return Equation(
        drift=drift,
        diffusion=diffusion,
        continuum_factor=float(saved["continuum_factor"]),
        noise=noise_from_dict(saved["noise"]),
        measurement_sd=float(saved["measurement_sd"]),
        time_rules={rule: float(weight) for rule, weight in saved["time_rules"].items()},
        discrepancy=float(saved["discrepancy"]),
        _residuals=residuals and ResidualProfile(**{key: _numbers(value).tolist() for key, value in residuals.items()}),
        lags=_lags_from_dict(saved["lags"]) if "lags" in saved else None,
        spectrum=_spectrum_from_dict(saved["spectrum"]) if "spectrum" in saved else None,
        time_order={1: 1, 2: 2}[saved.get("time_order", 1)],  # any other order is a KeyError, and so counts as damage
        noise_correlation={other: float(_numbers(c)) for other, c in saved.get("noise_correlation", {}).items()},
        instrument=_instrument_from_dict(saved["instrument"], ndim) if "instrument" in saved else None,
        estimator=estimator,
        forecast_share=float(_numbers(saved["forecast_share"])) if "forecast_share" in saved else None,
        noise_time=Parameter(*_mean_and_sd(noise_time)) if noise_time else None,
        _expansion={own: _equation_from_dict(own, white, ndim, functions) for own, white in expansion.items()} or None,
        incompressible=tuple(map(str, saved.get("incompressible", ()))),
        _hidden_size=float(_numbers(saved["hidden"]["size"])) if "hidden" in saved else 0.0,
    )


def _require_functions(needed: Any, functions: Sequence[Operator]) -> None:
    """Refuse to open a result without the user's functions that its equations call, since they are never saved."""
    if not isinstance(needed, Mapping):
        raise ValueError(
            "The saved result is damaged: its functions are not by name. Save it again from the discovery."
        )
    given = {function.name: _kind(function) for function in functions}
    for name, kind in needed.items():
        if given.get(name) != kind:
            raise ValueError(
                f"The result's equations call your own {kind} {name!r}, which is never saved. Pass it again, as in "
                f"Discovery.load(path, functions={{{name!r}: ...}})."
            )


def from_dict(saved: Any, functions: Sequence[Operator]) -> dict[str, Any]:
    """The attributes of a `Discovery` but its `experiments`, whose terms may call these functions of the user's."""
    if not isinstance(saved, Mapping) or type(saved.get("format")) is not int or "equations" not in saved:
        raise ValueError("This is not a jaxspde result: it has no 'format' and 'equations'. Use a file from save().")
    if saved["format"] > FORMAT:
        raise ValueError(
            f"The result has format {saved['format']}, newer than this jaxspde reads ({FORMAT}). Upgrade jaxspde."
        )
    _require_functions(saved.get("functions", {}), functions)
    try:
        assumed = saved["assumptions"]
        grid = grid_from_dict(saved["grid"])
        if saved["method"] not in (*METHODS, GIVEN) or not saved["equations"]:
            raise ValueError("it has no equation or no known method")
        equations = {name: _equation_from_dict(name, e, grid.ndim, functions) for name, e in saved["equations"].items()}
        velocity_names(velocity_of(equations), equations, grid.ndim)  # refuses a velocity that does not fit them
        if any("experiments" in own for own in saved.get("experiments", ())):
            raise ValueError("an experiment holds further experiments")
        if undefined := [name for name, function in functions_of(equations).items() if function.rule is None]:
            raise ValueError(f"it calls the unknown function {undefined[0]!r}")
        return {
            "equations": equations,
            "warnings": tuple(Concern(str(w["code"]), str(w["message"])) for w in saved["warnings"]),
            "notes": tuple(map(str, saved["notes"])),
            "assumptions": Assumptions(**assumed | {"noise": assumed["noise"] and noise_from_dict(assumed["noise"])}),
            "method": saved["method"],
            "moments": str(saved["moments"]),
            "grid": grid,
            "dt": float(saved["dt"]),
            "t0": float(saved["t0"]),
            "units": {name: str(unit) for name, unit in saved["units"].items()},
            "provenance": {name: str(text) for name, text in saved.get("provenance", {}).items()},
            "parameters": {
                parse_term(name).name: Parameter(*_mean_and_sd(parameter))
                for name, parameter in saved.get("parameters", {}).items()
            },
        }
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"The saved result is damaged: {cause}. Save it again from the discovery.") from error


def read_json(path: str | os.PathLike[str]) -> Any:
    """The contents of a JSON file. One that is too large to be a result is refused unread."""
    file = Path(path).expanduser()
    if file.stat().st_size > _LARGEST_FILE:
        raise ValueError(f"'{path}' is over {_LARGEST_FILE >> 30} GiB, too large for a result. Read data with load().")
    try:
        return json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"'{path}' is not a whole JSON file ({error}). Use a file that save() or --out wrote."
        ) from None
