"""`discover`: from an ensemble to a result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..data import Ensemble
from ..moments import Assumptions
from ..regression import SpikeSlab
from ..results import RUN, Discovery, Findings, Parameter, precisely
from ..terms import RATE, Library, check_terms, operators_of, parse_term, pasts_of, velocity_names
from . import flow
from . import hidden as hidden_fields
from .assembly import joint_result, result_of
from .averaged import discover_averaged
from .candidates import default_library, flow_libraries, resolvable_terms
from .estimation import Call
from .likelihood import refinement
from .parameters import check_constants, ranges_of
from .profiles import axes_of, axis_names
from .request import Request, build_request
from .scan import Range
from .screening import check_against, ensembles_of
from .selection import Selector

_SLAB_VARIANCE = {"pooled": 1.0, "averaged": 10.0}


def _likelihood_library(data: Ensemble, moments: Findings) -> list[str]:
    """The names in the likelihood's default library.

    They are the default terms that a few sensors can resolve, and any that the moments selected, unless the moments'
    answer is in doubt.
    """
    kept = {term.name for term in resolvable_terms(data)}
    if not refinement.is_in_doubt(data, moments):
        for equation in moments.equations.values():
            kept.update(equation.drift.coefficients)
    return [name for name in default_library(data).names if name in kept]


def _shared_library(ensembles: Sequence[Ensemble], time_order: int) -> list[str]:
    """The default terms that every ensemble can resolve."""
    libraries = [default_library(own, time_order).names for own in ensembles]
    if time_order == 1:
        for ensemble in filter(refinement.is_scarce, ensembles):
            libraries.append(tuple(term.name for term in resolvable_terms(ensemble)))
    term_sets = [set(map(parse_term, library)) for library in libraries]
    return [name for name in libraries[0] if all(parse_term(name) in terms for terms in term_sets)]


def _default_terms(
    ensembles: Sequence[Ensemble], time_order: int, hidden: Sequence[str], velocity: tuple[str, ...], is_shared: bool
) -> Library | list[str] | Mapping[str, Iterable[str]]:
    """The candidate terms of the drift when no library is given."""
    first = ensembles[0]
    if hidden:
        return hidden_fields.default_libraries(first, hidden)
    if velocity:
        return flow_libraries(first, velocity)
    if is_shared:
        return _shared_library(ensembles, time_order)
    return default_library(first, time_order)


def _library_note(findings: Findings, request: Request) -> str:
    """The note that lists the default terms which the first field was offered."""
    name, equation = next(iter(findings.equations.items()))
    tried = equation.drift.names
    if len(tried) >= len(request.drifts[name].terms):
        tried = request.drifts[name].names
    return f"No library was given, so these {len(tried)} terms were tried: {', '.join(tried)}."


def checked_assumptions(assume: object) -> Assumptions:
    """The `assume` argument, with None as no assumption."""
    if assume is not None and not isinstance(assume, Assumptions):
        raise TypeError(f"assume must be an Assumptions, such as Assumptions(blur=2), got {type(assume).__name__}.")
    return assume or Assumptions()


def _check_moments(moments: str, mesh: Mesh | None) -> None:
    """Refuses an unknown kind of moments, and a mesh for averaged ones."""
    if moments not in _SLAB_VARIANCE:
        raise ValueError(f"Unknown moments {moments!r}. Use 'pooled' or 'averaged'.")
    if mesh is not None and moments == "averaged":
        raise ValueError("Only pooled moments can be shared over a mesh. Leave out mesh=, or use moments='pooled'.")


def _check_wider_options(method: str, is_averaged: bool, time_order: int, vary: Any, parameters: Any) -> None:
    """Refuses a `time_order`, `vary` or `parameters` that the chosen method and moments cannot fit."""
    if time_order not in (1, 2):
        raise ValueError(f"time_order is 1 or 2, got {time_order!r}. Give a higher order as several fields.")
    if is_averaged and (vary or parameters or time_order == 2):
        raise ValueError("vary=, parameters= and time_order=2 need pooled moments. Leave out moments='averaged'.")
    if method != "vb" and (vary or parameters):
        raise ValueError(f"vary= and parameters= weigh evidence, which method={method!r} does not. Use method='vb'.")


def _is_by_run(vary: Any, ensembles: Sequence[Ensemble]) -> bool:
    """Whether `vary=` asks for a coefficient for each run. That is refused beside an axis, or for a single run."""
    names = axis_names(vary)
    if RUN not in names:
        return False
    if len(names) > 1:
        raise ValueError(f"vary= takes 'run', or axes of the data, but not both. Got {vary!r}.")
    if sum(ensemble.realizations for ensemble in ensembles) < 2:
        raise ValueError("vary='run' needs two runs or more, and the data has one. Leave it out.")
    return True


def _refuse_together(what: str, others: Mapping[str, Any]) -> None:
    """Refuses the first of the `others` that was given, since it cannot be combined with `what`."""
    if given := [name for name, value in others.items() if value]:
        raise ValueError(f"{what}, which takes no {given[0]}. Leave one of them out.")


def _check_combination(
    request: Request,
    assume: Assumptions,
    *,
    method: str,
    is_averaged: bool,
    is_shared: bool,
    vary: Any,
    by_run: bool,
    axes: Sequence[str] | None,
    ranges: Mapping[str, Range],
    time_order: int,
    hidden: Sequence[str],
    velocity: Sequence[str],
) -> None:
    """Refuses options that cannot be combined with hidden fields, with several ensembles, or with averaged moments."""
    other_estimators = {"method=": method != "vb", "moments=": is_averaged}
    has_delay = bool(pasts_of(request.terms))
    if hidden:
        excluded = {
            "vary=": vary,
            "parameters=": ranges,
            "time_order=": time_order == 2,
            "incompressible=": velocity,
            "list of ensembles": is_shared,
            "delay": has_delay,
        }
        _refuse_together("A hidden field is fitted by the likelihood", other_estimators | excluded)
        hidden_fields.check_assumptions(assume)
    if is_shared:
        excluded = {"vary= along an axis": axes, "parameters= beside vary='run'": ranges and by_run}
        _refuse_together("Several ensembles or runs are pooled by their evidence", other_estimators | excluded)
    if is_averaged:
        excluded = {"incompressible=": velocity, "delay": has_delay}
        _refuse_together("Averaged moments are the paper's regression", excluded)


def discover(
    data: Ensemble | Sequence[Ensemble],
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
    incompressible: str | Sequence[str] | None = None,
) -> Discovery:
    """Find du = f dt + g dW for each field, with f and g² sparse sums of the library's terms.

    Faults of the instrument, such as hot pixels, are mended first. The equations are then fitted by the moments. The
    likelihood takes over where sensors or frames are few, or where the moments' answer is in doubt. Last, the answer's
    forecasts are tested. The data is streamed in chunks. Totals are kept in float64 whatever JAX's own setting.

    Args:
        data: The recordings, [realization, time, *space] for each field. Or a list of ensembles with the same fields,
            each with its own grid, times and instrument, which then get one law.
        library: The candidate terms, or a dict of them by field. By default, the usual ones for the data.
        method: "vb" (variational Bayes; for pooled moments, refined by a search over sets of terms), "gibbs"
            or "sindy" (thresholded least squares).
        moments: "pooled" uses every increment; "averaged" is the paper's regression on ensemble means.
        prior: By default p₀ = 0.1, with v_s = 1 for pooled moments and the paper's 10 for averaged ones.
            Off a solver's lattice, the default p₀ is lowered for high powers and derivatives.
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
            With "run", they may differ between the runs instead.
        time_order: With 2, f is the acceleration u_tt, and terms may hold `u_t` and `u_xxt`.
        parameters: The range of each constant inside a term, as `{"K": (0.1, 10)}` for `u/(K + u)`.
        functions: Your own functions that terms call, by name. With `{"net": module}` a term may be `net(u, u_x)`. Each
            is a JAX function or an equinox module of one scalar for each argument, or a `Multiplier`. Nothing inside
            one is fitted.
        hidden: Fields that were not recorded, as "v" or "v,w". Each gets an equation, and terms may hold it. A `known`
            coefficient of such a term sets its scale; otherwise one is set to 1, with a note.
        incompressible: The fields that are a velocity without divergence, in the order of the axes, as "u,v". Their
            equations hold up to a pressure, which need not be known. Terms that turn into one another when the axes
            do, such as `lap(u)` and `lap(v)`, share one coefficient.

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
    # Check the arguments, and turn them into a request: the terms and priors of each side of each equation.
    ensembles = ensembles_of(data)
    first = ensembles[0]
    _check_moments(moments, mesh)
    is_averaged = moments == "averaged"
    assume = checked_assumptions(assume)
    selector = Selector(method, pip_threshold, sindy_threshold, key)
    _check_wider_options(method, is_averaged, time_order, vary, parameters)
    by_run = _is_by_run(vary, ensembles)
    is_shared = by_run or len(ensembles) > 1
    axes = [axis.name for axis in axes_of(vary, first)] if vary and not by_run else None
    ranges = ranges_of(parameters or {}, first.fields)
    operators = operators_of(functions)
    hidden = hidden_fields.names_of(hidden, first)
    recorded = [name for name in first.fields if name not in first.inputs]
    velocity = velocity_names(incompressible, recorded, first.grid.ndim)
    slab = SpikeSlab(slab_variance=_SLAB_VARIANCE[moments]) if prior is None else prior

    def request_of(terms: Any) -> Request:
        """The request with these candidate terms for the drift."""
        request = build_request(
            [*recorded, *hidden],
            terms,
            diffusion_library,
            slab,
            prior is not None,
            force,
            inclusion,
            known,
            constants=[*ranges, *hidden],
            functions=operators,
            any_variance=is_averaged,
        )
        return flow.with_plain_noise(request, velocity) if diffusion_library is None else request

    def default_request(order: int) -> Request:
        """The request with the default terms for this order in time."""
        return request_of(_default_terms(ensembles, order, hidden, velocity, is_shared))

    request = default_request(time_order) if library is None else request_of(library)
    request, scale_notes = hidden_fields.with_scales(request, hidden)
    rates = [name + RATE for name in request.drifts] if time_order == 2 else []
    check_terms(request.terms, [*first.fields, *hidden, *rates], first.grid.ndim, ranges)
    _check_combination(
        request,
        assume,
        method=method,
        is_averaged=is_averaged,
        is_shared=is_shared,
        vary=vary,
        by_run=by_run,
        axes=axes,
        ranges=ranges,
        time_order=time_order,
        hidden=hidden,
        velocity=velocity,
    )
    hidden_fields.check_noises(request, hidden)
    check_constants(request, ranges)
    for ensemble in ensembles:
        check_against(ensemble, request.terms, ranges)

    def request_for(order: int) -> Request:
        """What the moments are asked to fit at this order in time. Hidden fields are left out of it."""
        if hidden:
            return hidden_fields.seen_part(request, hidden)
        if library is None and order != time_order:
            return default_request(order)
        return request

    def result(data: Ensemble, findings: Findings, constants: Mapping[str, Parameter]) -> Discovery:
        """The `Discovery` of these findings, with the notes on the request first."""
        library_notes = [_library_note(findings, request)] if library is None else []
        notes = [*library_notes, *scale_notes, *findings.notes]
        return result_of(data, findings._replace(notes=notes), method, moments, constants)

    call = Call(request_for, selector, assume, ranges, axes, time_order, mesh, progress, velocity)
    with precisely():
        # The paper's regression is a single step. Several ensembles or runs take the steps below part by part.
        if is_averaged:
            return result(first, discover_averaged(first, request, selector, assume, progress), {})
        if is_shared:
            settings = [call.setting(ensemble) for ensemble in ensembles]
            law, constants = call.one_law(settings, by_run)
            each = zip(ensembles, call.in_each(settings, law), strict=True)
            return joint_result(law, [result(ensemble, findings, constants) for ensemble, findings in each])

        # Start from the moments.
        setting = call.setting(first)
        start, constants = call.by_moments(setting)

        # Refine by the likelihood, whose answer comes with its own tests.
        if hidden:
            return result(first, call.with_hidden_fields(setting, start, request), constants)
        may_narrow_library = library is None and not velocity and np.ndim(slab.inclusion_probability) == 0
        likelihood_request = request_of(_likelihood_library(first, start)) if may_narrow_library else request
        refined = call.by_likelihood(setting, start, likelihood_request)
        if refined is not None:
            return result(first, refined, constants)

        # The moments' answer stands. Test its forecasts, and try coloured noise if its residuals keep a memory.
        tested = call.tested(setting, start)
        return result(first, call.with_memory(setting, tested, request), constants)
