"""`discover`: from an ensemble to a result."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .. import diagnostics
from ..data import Ensemble, lazy
from ..data.resolution import UNRESOLVED
from ..moments import Assumptions
from ..regression import SpikeSlab
from ..results import Concern, Discovery, Equation, Findings, Parameter, assumed, precisely
from ..terms import RATE, Library, check_terms, operators_of
from . import hidden as unseen
from .averaged import discover_averaged
from .candidates import default_library, resolvable_terms
from .estimation import Call
from .likelihood import refinement
from .parameters import check_constants, ranges_of
from .profiles import axes_of
from .request import Request, build_request
from .screening import check_against, check_shape
from .selection import Selector
from .task import last_digits

_FIRST_FRAMES = 6
_SLAB_VARIANCE = {"pooled": 1.0, "averaged": 10.0}


def _resolved(data: Ensemble, moments: Findings) -> list[str]:
    """The names in the likelihood's default library.

    They are the default terms that a few sensors can resolve, and any that the moments selected, unless the moments'
    answer is in doubt.
    """
    kept = {term.name for term in resolvable_terms(data)}
    if not refinement.is_in_doubt(data, moments):
        kept |= {term for equation in moments.equations.values() for term in equation.drift.coefficients}
    return [name for name in default_library(data).names if name in kept]


def checked_assumptions(assume: object) -> Assumptions:
    """The `assume` argument, with None as no assumption."""
    if assume is not None and not isinstance(assume, Assumptions):
        raise TypeError(f"assume must be an Assumptions, such as Assumptions(blur=2), got {type(assume).__name__}.")
    return assume or Assumptions()


def _first_frames(data: Ensemble, name: str) -> np.ndarray:
    """The first few frames of one field's first run."""
    return np.asarray(lazy.take(data.fields[name], (slice(1), slice(_FIRST_FRAMES))), float)[0]


def _without_rounding(data: Ensemble, name: str, equation: Equation) -> Equation:
    """The equation with `measurement_sd` set to zero if that is only rounding error, or if the field is hidden."""
    is_rounding = equation.hidden or equation.measurement_sd <= last_digits(_first_frames(data, name))
    return dataclasses.replace(equation, measurement_sd=0.0) if is_rounding else equation


def _doubts_about_terms(data: Ensemble, findings: Findings, moments: str) -> Iterator[Concern]:
    """The warnings that any estimator's equations can raise."""
    for name, equation in findings.equations.items():
        yield from diagnostics.of_emptiness(name, equation.drift)
        yield from diagnostics.of_selection(f"the drift of {name}", equation.drift)
        if not equation.hidden:
            yield from diagnostics.of_frame_means(name, _first_frames(data, name), equation, data.dt)
        if moments == "averaged":
            yield from diagnostics.of_step_size(name, equation.drift, data.grid.ndim, data.dt)
        yield from diagnostics.of_stability(name, equation.drift, data.grid.ndim)
        if equation.diffusion.selected.any():
            yield from diagnostics.of_selection(f"the g² of {name}", equation.diffusion)
    if all(equation.estimator == "moments" for equation in findings.equations.values()):
        yield from diagnostics.of_data(data)


def result_of(
    data: Ensemble, findings: Findings, method: str, moments: str, constants: Mapping[str, Parameter]
) -> Discovery:
    """The `Discovery` that holds an estimator's findings, with the warnings and notes that all estimators share."""
    equations = {name: _without_rounding(data, name, equation) for name, equation in findings.equations.items()}
    findings, concerns = findings._replace(equations=equations), findings.concerns
    if not refinement.shows_no_dynamics(findings):
        concerns = [*concerns, *_doubts_about_terms(data, findings, moments)]
    about_data = data.notes
    if any(equation.estimator == "likelihood" for equation in equations.values()) and refinement.is_bench(data):
        # The likelihood read the sensors where they stand, so nothing was interpolated.
        about_data = tuple(note for note in data.notes if not note.startswith(UNRESOLVED))
    found = Discovery(
        equations=equations,
        warnings=tuple(dict.fromkeys(concerns)),
        notes=(*about_data, *findings.notes),
        assumptions=findings.assumptions,
        method=method,
        moments=moments,
        grid=data.grid,
        dt=data.dt,
        t0=float(data.times[0]),
        units=data.units,
        parameters=constants,
    )
    return dataclasses.replace(found, notes=(*found.notes, *assumed(found)))


def discover(
    data: Ensemble,
    library: Library | Iterable[str] | Mapping[str, Iterable[str]] | None = None,
    *,
    method: str = "vb",
    moments: str = "pooled",
    prior: SpikeSlab | None = None,
    diffusion_library: Library | Iterable[str] | Mapping[str, Iterable[str]] | None = None,
    force: Iterable[str] | Mapping[str, Iterable[str]] = (),
    inclusion: Mapping[str, float] | Mapping[str, Mapping[str, float]] | None = None,
    known: Mapping[str, float] | Mapping[str, Mapping[str, float]] | None = None,
    pip_threshold: float | None = None,
    sindy_threshold: float = 0.3,
    assume: Assumptions | None = None,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    vary: str | Sequence[str] | None = None,
    time_order: int = 1,
    parameters: Mapping[str, tuple[float, float]] | None = None,
    functions: Mapping[str, Any] | None = None,
    hidden: str | Sequence[str] | None = None,
) -> Discovery:
    """Find du = f dt + g dW for each field, with f and g² sparse sums of the library's terms.

    The data is streamed in chunks, and summed in float64 whatever JAX's own setting.

    Args:
        data: The recordings, [realization, time, *space] for each field.
        library: The candidate terms, or a dict of them by field. By default, the usual ones for the data.
        method: "vb" (variational Bayes; for pooled moments, refined by an exact search), "gibbs"
            or "sindy" (thresholded least squares).
        moments: "pooled" uses every increment; "averaged" is the paper's regression on ensemble means.
        prior: By default p₀ = 0.1, with v_s = 1 for pooled moments and the paper's 10 for averaged ones.
        diffusion_library: The candidate terms of g². By default the constant, and the library's terms that hold no
            derivative; for averaged moments, all of them.
        force: Terms that are in the drift for sure.
        inclusion: The prior probability of particular terms of the drift.
        known: Terms of the drift whose coefficient is known. With several fields, this and the two arguments
            above are given by field, as in `known={"v": {"v_xx": 0.2}}`. Their terms need not be in the library.
        pip_threshold: Keep only terms with a higher PIP. By default pooled VB keeps its most probable set of terms,
            and the other Bayesian fits keep those over 0.5.
        sindy_threshold: The smallest coefficient that e-SINDy keeps.
        assume: Decisions to make by hand instead of from the data.
        key: The random key of the Gibbs sampler. By default a fixed one.
        mesh: Devices, of one process or several, to share each pass over pooled moments between.
        progress: Show a bar on stderr during long passes.
        vary: Axes along which any coefficient of f or g² may vary, as "x", "t" or "x,y". The data decides which do.
        time_order: With 2, f is the acceleration u_tt, and terms may hold `u_t` and `u_xxt`.
        parameters: The range of each constant inside a term, as `{"K": (0.1, 10)}` for `u/(K + u)`.
        functions: Your own functions that terms call, by name. With `{"net": module}` a term may be `net(u, u_x)`. Each
            is a JAX function or an equinox module of one scalar for each argument, or a `Multiplier`. Nothing inside
            one is fitted.
        hidden: Fields that were not recorded, as "v" or "v,w". Each gets an equation, and terms may hold it. A `known`
            coefficient of such a term sets its scale; otherwise one is set to 1, with a note.

    Returns:
        The equations, with each term's probability and interval, and any reasons to distrust them.

    >>> import jax, jaxspde, numpy as np
    >>> grid = jaxspde.Grid(32, length=10.0)
    >>> truth = jaxspde.SPDE("u_xx - 2*u", diffusion="0.5")
    >>> key = jax.random.key(0)
    >>> data = jaxspde.simulate(truth, grid, np.sin(grid.x), dt=0.01, steps=100, realizations=100, key=key)
    >>> found = jaxspde.discover(data, ["1", "u", "u^2", "u_x", "u_xx"])
    >>> {name: round(value) for name, value in found.equations["u"].drift.coefficients.items()}
    {'u': -2, 'u_xx': 1}
    """
    check_shape(data)
    if moments not in _SLAB_VARIANCE:
        raise ValueError(f"Unknown moments {moments!r}. Use 'pooled' or 'averaged'.")
    if mesh is not None and moments == "averaged":
        raise ValueError("Only pooled moments can be shared over a mesh. Leave out mesh=, or use moments='pooled'.")
    assume = checked_assumptions(assume)
    selector = Selector(method, pip_threshold, sindy_threshold, key)
    if time_order not in (1, 2):
        raise ValueError(f"time_order is 1 or 2, got {time_order!r}. Give a higher order as several fields.")
    if moments == "averaged" and (vary or parameters or time_order == 2):
        raise ValueError("vary=, parameters= and time_order=2 need pooled moments. Leave out moments='averaged'.")
    if method != "vb" and (vary or parameters):
        raise ValueError(f"vary= and parameters= weigh evidence, which method={method!r} does not. Use method='vb'.")
    if vary:
        vary = [axis.name for axis in axes_of(vary, data)]
    ranges, operators = ranges_of(parameters or {}, data.fields), operators_of(functions)
    hidden = unseen.names_of(hidden, data)
    if hidden:
        if moments == "averaged" or method != "vb" or vary or ranges or time_order == 2:
            raise ValueError(
                "A hidden field is fitted by the likelihood, which takes no method=, moments=, vary=, parameters= or "
                "time_order=. Leave those out."
            )
        unseen.check_assumptions(assume)
    fields = [*(name for name in data.fields if name not in data.inputs), *hidden]
    slab = SpikeSlab(slab_variance=_SLAB_VARIANCE[moments]) if prior is None else prior

    def request_of(terms: Any) -> Request:
        stated, not_in_g2 = (prior is not None, force, inclusion, known), [*ranges, *hidden]
        return build_request(
            fields, terms, diffusion_library, slab, *stated, not_in_g2, operators, moments == "averaged"
        )

    def by_default(order: int) -> Any:
        return unseen.default_libraries(data, hidden) if hidden else default_library(data, order)

    request, notes = unseen.with_scales(request_of(by_default(time_order) if library is None else library), hidden)
    rates = [name + RATE for name in fields] * (time_order == 2)
    check_terms(request.terms, [*data.fields, *hidden, *rates], data.grid.ndim, ranges)
    unseen.check_noises(request, hidden)
    check_constants(request, ranges)
    check_against(data, request.terms, {name: bounds.at(0.5) for name, bounds in ranges.items()})

    def request_for(order: int) -> Request:
        """What the moments are asked to fit at this order in time. Hidden fields are left out of it."""
        is_asked = library is not None or order == time_order
        return unseen.seen_part(request, hidden) if hidden else request if is_asked else request_of(by_default(order))

    constants: dict[str, Parameter] = {}
    with precisely():
        if moments == "averaged":
            findings = discover_averaged(data, request, selector, assume, progress)
        else:
            call = Call(request_for, selector, assume, ranges, vary, time_order, mesh, progress)
            setting = call.setting(data)
            start, constants = call.by_moments(setting)
            if hidden:
                findings = call.with_hidden_fields(setting, start, request)
            else:
                is_default = library is None and np.ndim(slab.inclusion_probability) == 0
                resolved = request_of(_resolved(data, start)) if is_default else request
                refined = call.by_likelihood(setting, start, resolved)
                findings = refined or call.with_memory(setting, call.tested(setting, start), request)
    if library is None:
        tried = next(iter(findings.equations.values())).drift.names
        tried = tried if hidden or len(tried) < len(default := default_library(data, time_order)) else default.names
        notes.insert(0, f"No library was given, so these {len(tried)} terms were tried: {', '.join(tried)}.")
    findings = findings._replace(notes=[*notes, *findings.notes])
    return result_of(data, findings, method, moments, constants)
