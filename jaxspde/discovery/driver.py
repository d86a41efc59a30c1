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
from . import hidden as unseen
from .assembly import joint_result, result_of
from .averaged import discover_averaged
from .candidates import default_library, flow_libraries, resolvable_terms
from .estimation import Call
from .likelihood import refinement
from .parameters import check_constants, ranges_of
from .profiles import axes_of, axis_names
from .request import Request, build_request
from .screening import check_against, ensembles_of
from .selection import Selector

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


def _shared_library(ensembles: Sequence[Ensemble], time_order: int) -> list[str]:
    """The default terms that every ensemble can resolve."""
    libraries = [default_library(own, time_order).names for own in ensembles]
    if time_order == 1:
        libraries += [
            tuple(term.name for term in resolvable_terms(own)) for own in ensembles if refinement.is_sparse(own)
        ]
    return [name for name in libraries[0] if all(parse_term(name) in map(parse_term, own) for own in libraries)]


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


def _is_by_run(vary: Any) -> bool:
    """Whether `vary=` asks for a coefficient for each run."""
    names = axis_names(vary)
    if RUN in names and len(names) > 1:
        raise ValueError(f"vary= takes 'run', or axes of the data, but not both. Got {vary!r}.")
    return RUN in names


def _refuse_together(what: str, others: Mapping[str, Any]) -> None:
    """Refuses the first of the `others` that was given, since it cannot be combined with `what`."""
    if given := [name for name, value in others.items() if value]:
        raise ValueError(f"{what}, which takes no {given[0]}. Leave one of them out.")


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

    The data is streamed in chunks, and summed in float64 whatever JAX's own setting.

    Args:
        data: The recordings, [realization, time, *space] for each field. Or a list of ensembles with the same fields,
            each with its own grid, times and instrument, which then get one law.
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
    ensembles = ensembles_of(data)
    first = ensembles[0]
    if moments not in _SLAB_VARIANCE:
        raise ValueError(f"Unknown moments {moments!r}. Use 'pooled' or 'averaged'.")
    is_averaged = moments == "averaged"
    if mesh is not None and is_averaged:
        raise ValueError("Only pooled moments can be shared over a mesh. Leave out mesh=, or use moments='pooled'.")
    assume = checked_assumptions(assume)
    selector = Selector(method, pip_threshold, sindy_threshold, key)
    if time_order not in (1, 2):
        raise ValueError(f"time_order is 1 or 2, got {time_order!r}. Give a higher order as several fields.")
    if is_averaged and (vary or parameters or time_order == 2):
        raise ValueError("vary=, parameters= and time_order=2 need pooled moments. Leave out moments='averaged'.")
    if method != "vb" and (vary or parameters):
        raise ValueError(f"vary= and parameters= weigh evidence, which method={method!r} does not. Use method='vb'.")
    by_run = _is_by_run(vary)
    if by_run and sum(own.realizations for own in ensembles) < 2:
        raise ValueError("vary='run' needs two runs or more, and the data has one. Leave it out.")
    axes = [axis.name for axis in axes_of(vary, first)] if vary and not by_run else None
    ranges, operators = ranges_of(parameters or {}, first.fields), operators_of(functions)
    hidden = unseen.names_of(hidden, first)
    recorded = [name for name in first.fields if name not in first.inputs]
    velocity = velocity_names(incompressible, recorded, first.grid.ndim)
    slab = SpikeSlab(slab_variance=_SLAB_VARIANCE[moments]) if prior is None else prior

    def request_of(terms: Any) -> Request:
        stated, not_in_g2 = (prior is not None, force, inclusion, known), [*ranges, *hidden]
        fields = [*recorded, *hidden]
        request = build_request(fields, terms, diffusion_library, slab, *stated, not_in_g2, operators, is_averaged)
        return flow.with_plain_noise(request, velocity) if diffusion_library is None else request

    def by_default(order: int) -> Any:
        if hidden:
            return unseen.default_libraries(first, hidden)
        if velocity:
            return flow_libraries(first, velocity)
        return _shared_library(ensembles, order) if is_shared else default_library(first, order)

    is_shared = by_run or len(ensembles) > 1
    request, notes = unseen.with_scales(request_of(by_default(time_order) if library is None else library), hidden)
    rates = [name + RATE for name in request.drifts] if time_order == 2 else []
    check_terms(request.terms, [*first.fields, *hidden, *rates], first.grid.ndim, ranges)

    by_others = {"method=": method != "vb", "moments=": is_averaged}
    has_delay = bool(pasts_of(request.terms))
    if hidden:
        wider = {"vary=": vary, "parameters=": ranges, "time_order=": time_order == 2, "incompressible=": velocity}
        wider |= {"list of ensembles": is_shared, "delay": has_delay}
        _refuse_together("A hidden field is fitted by the likelihood", by_others | wider)
        unseen.check_assumptions(assume)
    if is_shared:
        wider = {"vary= along an axis": axes, "parameters= beside vary='run'": ranges and by_run}
        _refuse_together("Several ensembles or runs are pooled by their evidence", by_others | wider)
    if is_averaged:
        _refuse_together(
            "Averaged moments are the paper's regression", {"incompressible=": velocity, "delay": has_delay}
        )
    unseen.check_noises(request, hidden)
    check_constants(request, ranges)
    for own in ensembles:
        check_against(own, request.terms, ranges)

    def request_for(order: int) -> Request:
        """What the moments are asked to fit at this order in time. Hidden fields are left out of it."""
        is_asked = library is not None or order == time_order
        return unseen.seen_part(request, hidden) if hidden else request if is_asked else request_of(by_default(order))

    def result(data: Ensemble, findings: Findings, constants: Mapping[str, Parameter]) -> Discovery:
        listed = [_library_note(findings, request)] if library is None else []
        return result_of(data, findings._replace(notes=[*listed, *notes, *findings.notes]), method, moments, constants)

    call = Call(request_for, selector, assume, ranges, axes, time_order, mesh, progress, velocity)
    with precisely():
        if is_averaged:
            return result(first, discover_averaged(first, request, selector, assume, progress), {})
        if is_shared:
            settings = list(map(call.setting, ensembles))
            law, constants = call.one_law(settings, by_run)
            each = zip(ensembles, call.in_each(settings, law), strict=True)
            return joint_result(law, [result(own, findings, constants) for own, findings in each])

        setting = call.setting(first)
        start, constants = call.by_moments(setting)
        if hidden:
            return result(first, call.with_hidden_fields(setting, start, request), constants)
        is_default = library is None and not velocity and np.ndim(slab.inclusion_probability) == 0
        refined = call.by_likelihood(setting, start, request_of(_resolved(first, start)) if is_default else request)
        return result(first, refined or call.with_memory(setting, call.tested(setting, start), request), constants)
