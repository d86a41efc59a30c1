"""The notes on how a result was reached: its estimator, lag, stencils and time rules."""

from collections.abc import Iterator

from .contents import Contents
from .summary import GIVEN, Equation

_METHODS = {"vb": "variational Bayes", "gibbs": "Gibbs sampling", "sindy": "thresholded least squares (e-SINDy)"}
_RULES = {
    "continuous": "continuously",
    "explicit": "by one explicit solver step",
    "semi-implicit": "by one semi-implicit solver step",
}
_LEAST_RULE_PROBABILITY = 0.01  # a less probable time rule is not named
_LIKELIHOOD = "the likelihood of a model of field and instrument, computed by a Kalman filter"


def remarks(found: Contents) -> list[str]:
    """The result's own notes, then any of `assumed` that they lack, as those saved by earlier releases do."""
    return list(dict.fromkeys([*found.notes, *assumed(found)]))


def assumed(found: Contents) -> Iterator[str]:
    """How the result was reached, a sentence or two each."""
    by_likelihood = [name for name, equation in found.equations.items() if equation.estimator == "likelihood"]
    by_moments = [name for name in found.equations if name not in by_likelihood]
    if found.method == GIVEN:
        yield "The equation was given, so no terms were selected."
    if by_likelihood:
        what = "The coefficients" if found.method == GIVEN else "The terms and coefficients"
        whose = f" for {', '.join(by_likelihood)}" if by_moments else ""
        yield f"{what}{whose} come from {_LIKELIHOOD}."
    if by_likelihood and by_moments:
        yield f"What follows holds for {', '.join(by_moments)}."
    if by_moments:
        yield from _assumed_by_moments(found, by_moments)


def _assumed_by_moments(found: Contents, names: list[str]) -> Iterator[str]:
    """The method, lag, stencils and time rules with which the moments gave the equations of these fields."""
    assumptions = found.assumptions
    lag = assumptions.lag
    is_pooled = found.moments == "pooled"
    yield _method(found)
    if is_pooled and lag == 0:
        yield "Lag 0: each change was matched to the frame that it starts from, which suits clean data from a grid."
    elif is_pooled and lag:
        frames = "frames" if lag > 1 else "frame"
        yield (
            f"Lag {lag}: each change was matched to the field {lag} {frames} earlier, so sensor noise "
            "and detail that fades sooner have no say. The model speaks for the patterns that last longer."
        )
    elif assumptions.sensor_noise:
        yield "Each change was matched to an earlier frame, so sensor noise has no say."
    if assumptions.blur:
        yield f"Detail finer than about {assumptions.blur:g} nodes was smoothed away in that matching."
    if assumptions.background:
        yield "A fixed pattern lies under the field, or a steady source acts on it (see vary=). It was left out."
    sharp = "spectral" if all(found.grid.periodic) else "nine-point differences, or spectral on a periodic axis"
    yield f"Derivatives are {sharp if assumptions.spectral else 'central differences'}."
    if is_pooled:
        yield from (_time_rules(name, found.equations[name]) for name in names)


def _method(found: Contents) -> str:
    """The sentence on how the moments gave the equation."""
    if found.method == GIVEN:
        return "The coefficients come from the changes between frames at all nodes."
    method = _METHODS[found.method]
    if found.moments != "pooled":
        return f"Terms were chosen by {method}, from changes averaged over the runs, as in the paper."
    if found.method == "vb":  # results from before the lag was recorded did not start from variational Bayes
        search = "a search over sets of terms, each weighed exactly"
        method = search if found.assumptions.lag is None else f"the paper's {method}, refined by {search}"
    return f"Terms were chosen by {method}, from the changes between frames at all nodes."


def _time_rules(name: str, equation: Equation) -> str:
    """The note on how a field was taken to step between frames, and on the model discrepancy that was allowed."""
    rules = sorted(equation.time_rules.items(), key=lambda pair: -pair[1])
    likely = [(_RULES.get(rule, rule), weight) for rule, weight in rules if weight >= _LEAST_RULE_PROBABILITY]
    ways = [f"{way} ({weight:.0%} probable)" if len(likely) > 1 else way for way, weight in likely]
    note = f"From frame to frame, {name} was taken to move {' or '.join(ways)}."
    if equation.discrepancy:
        note += f" No term was added merely to explain the last {100 * equation.discrepancy:.2g}% of its drift."
    return note
