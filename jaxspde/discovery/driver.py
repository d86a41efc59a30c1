"""`discover`: from an ensemble to a result."""

from collections.abc import Iterable, Mapping

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray
from threadpoolctl import threadpool_limits

from .. import diagnostics
from ..data import Ensemble
from ..moments import Assumptions
from ..regression import SpikeSlab
from ..results import Discovery
from ..terms import Library
from .averaged import discover_averaged
from .candidates import default_library
from .pooled import discover_pooled
from .request import build_request
from .screening import check_shape
from .selection import Selector

_SLAB_VARIANCE = {"pooled": 1.0, "averaged": 10.0}


def discover(
    data: Ensemble,
    library: Library | Iterable[str] | None = None,
    *,
    method: str = "vb",
    moments: str = "pooled",
    prior: SpikeSlab | None = None,
    diffusion_library: Library | Iterable[str] | None = None,
    force: Iterable[str] | Mapping[str, Iterable[str]] = (),
    inclusion: Mapping[str, float] | Mapping[str, Mapping[str, float]] | None = None,
    known: Mapping[str, float] | Mapping[str, Mapping[str, float]] | None = None,
    pip_threshold: float | None = None,
    sindy_threshold: float = 0.3,
    assume: Assumptions | None = None,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Discovery:
    """Find du = f dt + g dW for each field, with f and g² sparse sums of the library's terms.

    The data is streamed in chunks, and summed in float64 whatever JAX's own setting.

    Args:
        data: The recordings, [realization, time, *space] for each field.
        library: The candidate terms. By default, the usual ones for the data's fields and dimension.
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
    assume = Assumptions() if assume is None else assume
    if not isinstance(assume, Assumptions):
        raise TypeError(f"assume must be an Assumptions, such as Assumptions(blur=2), got {type(assume).__name__}.")
    selector = Selector(method, pip_threshold, sindy_threshold, key)
    terms = default_library(data) if library is None else Library(library)
    slab = SpikeSlab(slab_variance=_SLAB_VARIANCE[moments]) if prior is None else prior
    request = build_request(data, terms, diffusion_library, slab, prior is not None, force, inclusion, known)

    # NumPy's matrices are small here, and its idle threads would spin on the cores that the kernels need.
    with jax.enable_x64(True), threadpool_limits(1, "blas"):
        if moments == "pooled":
            equations, concerns, notes, assumed = discover_pooled(data, request, selector, assume, mesh, progress)
        else:
            equations, concerns, notes, assumed = discover_averaged(data, request, selector, assume, progress)
    for name, equation in equations.items():
        concerns += diagnostics.of_selection(f"the drift of {name}", equation.drift)
        if moments == "averaged":
            concerns += diagnostics.of_step_size(name, equation.drift, data.grid.ndim, data.dt)
        concerns += diagnostics.of_stability(name, equation.drift, data.grid.ndim)
        if equation.diffusion.selected.any():
            concerns += diagnostics.of_selection(f"the g² of {name}", equation.diffusion)
    concerns += diagnostics.of_data(data)
    if library is None:
        notes.insert(0, f"No library was given, so these {len(terms)} terms were tried: {', '.join(terms)}.")
    return Discovery(
        equations=equations,
        warnings=tuple(dict.fromkeys(concerns)),
        notes=(*data.notes, *notes),
        assumptions=assumed,
        method=method,
        moments=moments,
        grid=data.grid,
        dt=data.dt,
        t0=float(data.times[0]),
        units=data.units,
    )
