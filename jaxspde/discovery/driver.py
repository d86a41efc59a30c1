"""`discover`: from an ensemble to a result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .. import diagnostics
from ..data import Ensemble
from ..data.resolution import UNRESOLVED
from ..moments import Assumptions
from ..regression import SpikeSlab
from ..results import Discovery, Findings, Parameter, precisely
from ..terms import RATE, Library, check_terms
from .averaged import discover_averaged
from .candidates import default_library, resolvable_terms
from .likelihood import refinement
from .likelihood.sizes import noise_by_likelihood
from .parameters import check_constants, ranges_of, with_parameters
from .pooled import discover_pooled
from .profiles import Axis, axes_of, sparing, with_profiles
from .request import Request, build_request
from .scan import Range
from .screening import check_shape
from .selection import Selector
from .setting import Setting

_SLAB_VARIANCE = {"pooled": 1.0, "averaged": 10.0}


def _pooled(
    setting: Setting, request: Request, axes: tuple[Axis, ...], ranges: Mapping[str, Range]
) -> tuple[Findings, dict[str, Parameter]]:
    """Profiles and constants are more columns for the one estimator, so each is a short loop around it."""
    data, velocities = setting.mended.data, setting.velocities

    def plain(request: Request, constants: Mapping[str, float]) -> Findings:
        if velocities is None:
            return discover_pooled(setting, request, constants)
        return velocities.answered(discover_pooled(setting, velocities.asked(request), constants))

    def varied(request: Request, constants: Mapping[str, float]) -> Findings:
        rows = data.realizations * (data.frames - 1) * data.grid.size
        return with_profiles(lambda wider: plain(wider, constants), request, axes, rows)

    estimate = varied if axes else plain
    if not ranges:
        return estimate(request, {}), {}
    return with_parameters(estimate, data, request, ranges, setting.selector)


def _resolved(data: Ensemble, moments: Findings) -> list[str]:
    """The default library of the likelihood: what sensors can resolve, and whatever else the moments are sure of."""
    is_sure = not refinement.is_in_doubt(data, moments)
    sure = {term for equation in moments.equations.values() for term in equation.drift.coefficients if is_sure}
    return [term.name for term in default_library(data)._terms if term in resolvable_terms(data) or term.name in sure]


def _refined(setting: Setting, request: Request, moments: Findings, sparse: Request) -> Findings:
    """The moments' answer, refined by the likelihood. That selects among the terms of the `sparse` request."""
    data, assume = setting.mended.data, setting.assume
    if refinement.is_on_lattice(data, moments):
        return moments
    if refinement.leaves_the_choice(assume):
        probes = resolvable_terms(data, linear=not refinement.is_bench(data))
        if found := refinement.drift_by_likelihood(
            data, sparse, assume, moments, probes, setting.selector.pip_threshold
        ):
            return found._replace(notes=list(dict.fromkeys([*setting.mended.notes, *found.notes])))
    return noise_by_likelihood(data, request, assume, moments)


def checked_assumptions(assume: object) -> Assumptions:
    """The `assume` argument, with None as no assumption."""
    if assume is not None and not isinstance(assume, Assumptions):
        raise TypeError(f"assume must be an Assumptions, such as Assumptions(blur=2), got {type(assume).__name__}.")
    return assume or Assumptions()


def result_of(
    data: Ensemble, findings: Findings, method: str, moments: str, constants: Mapping[str, Parameter]
) -> Discovery:
    """The result, with the warnings that any estimator's equations can raise."""
    equations, concerns, notes, assumed = findings
    for name, equation in equations.items():
        concerns += diagnostics.of_selection(f"the drift of {name}", equation.drift)
        if moments == "averaged":
            concerns += diagnostics.of_step_size(name, equation.drift, data.grid.ndim, data.dt)
        concerns += diagnostics.of_stability(name, equation.drift, data.grid.ndim)
        if equation.diffusion.selected.any():
            concerns += diagnostics.of_selection(f"the g² of {name}", equation.diffusion)
    about_data = data.notes
    if all(equation.estimator == "moments" for equation in equations.values()):
        concerns += diagnostics.of_data(data)
    elif refinement.is_bench(data):  # the likelihood read the sensors where they stand
        about_data = tuple(note for note in data.notes if not note.startswith(UNRESOLVED))
    return Discovery(
        equations=equations,
        warnings=tuple(dict.fromkeys(concerns)),
        notes=(*about_data, *notes),
        assumptions=assumed,
        method=method,
        moments=moments,
        grid=data.grid,
        dt=data.dt,
        t0=float(data.times[0]),
        units=data.units,
        parameters=constants,
    )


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
        diffusion_library: The candidate terms of g². By default the library, with the constant.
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
    axes, ranges = axes_of(vary, data) if vary else (), ranges_of(parameters or {}, data.fields)
    fields = [name for name in data.fields if name not in data.inputs]
    terms = default_library(data, time_order) if library is None else library
    slab = SpikeSlab(slab_variance=_SLAB_VARIANCE[moments]) if prior is None else prior

    def request_for(terms: Any) -> Request:
        return build_request(fields, terms, diffusion_library, slab, prior is not None, force, inclusion, known, ranges)

    request = request_for(terms)
    rates = [name + RATE for name in fields] * (time_order == 2)
    check_terms(request.terms, [*data.fields, *rates, *ranges], data.grid.ndim)
    check_constants(request, ranges)

    constants: dict[str, Parameter] = {}
    with precisely():
        if moments == "averaged":
            findings = discover_averaged(data, request, selector, assume, progress)
        else:
            setting = Setting.of(data, request, selector, sparing(assume, axes), time_order, mesh, progress)
            findings, constants = _pooled(setting, request, axes, ranges)
            if not (axes or ranges or time_order == 2 or method != "vb"):
                is_default = library is None and np.ndim(slab.inclusion_probability) == 0
                sparse = request_for(_resolved(data, findings)) if is_default else request
                findings = _refined(setting, request, findings, sparse)
    if library is None:
        tried = next(iter(findings.equations.values())).drift.names
        tried = tried if len(tried) < len(default := default_library(data, time_order)) else default.names
        findings.notes.insert(0, f"No library was given, so these {len(tried)} terms were tried: {', '.join(tried)}.")
    return result_of(data, findings, method, moments, constants)
